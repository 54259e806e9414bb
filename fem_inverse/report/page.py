"""One self-contained HTML page. All text is escaped here."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff }
body { max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dde4 }
img { max-width: 100%; height: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15rem 1.5rem .15rem 0; overflow-wrap: break-word; max-width: 40rem }
th { border-bottom: 1px solid #d8dde4 }
.answer { font-size: 1.15rem; font-weight: 600; margin: .4rem 0 }
.good, .warning, .failure { padding: .5rem 1rem; margin: .5rem 0; border-left: 4px solid }
.good { border-color: #2b8a3e; background: #ebf7ee }
.warning { border-color: #d9930d; background: #fff7e3 }
.failure { border-color: #c92a2a; background: #fdecec }
"""


def shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {shown(entry)}" for key, entry in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(shown, value))
    return f"{value:.{4 if abs(value) < 100 else 7}g}" if isinstance(value, float) else str(value)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def literal(text: str) -> str:
    """Users' text for a figure, where a dollar sign would start a formula."""
    return text[:60].replace("$", r"\$")


class Page:
    def __init__(self, title: str) -> None:
        self.title, self.parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self.parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, style: str = "") -> None:
        self.parts.append(f'<p class="{style}">{escape(text)}</p>')

    def table(self, rows: Iterable[Iterable[Any]], header: Sequence[str] = ()) -> None:
        def line(tag: str, cells: Iterable[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(shown(cell))}</{tag}>" for cell in cells) + "</tr>\n"

        head = line("th", header) if header else ""
        self.parts.append(f"<table>{head}{''.join(line('td', row) for row in rows)}</table>")

    def figure(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        self.parts.append(f'<img src="{source}" alt="{escape(description)}">')

    def html(self) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
            + "\n".join(self.parts)
            + "\n</body>\n</html>\n"
        )
