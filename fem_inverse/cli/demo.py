"""Finding and running the demo scripts, in a checkout or in an installed package."""

from __future__ import annotations

import argparse
import runpy
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_FOLDER = _PACKAGE / "demos" if (_PACKAGE / "demos").is_dir() else _PACKAGE.parent / "demos"


def demos() -> dict[str, Path]:
    return {path.stem.replace("_", "-"): path for path in sorted(_FOLDER.glob("[a-z]*.py"))}


def add_names(parser: argparse.ArgumentParser) -> None:
    """The gallery's names are too many for the line of usage, so the help lists them at its end."""
    names = list(demos())
    gallery = [name for name in names if name.startswith("gallery-")]
    shown = ",".join(name for name in names if name not in gallery)
    parser.add_argument(
        "name", nargs="?", default="source", choices=names, metavar=f"{{{shown}}}|GALLERY", help="default: source"
    )
    parser.epilog = "\n  ".join(["GALLERY is one of these short scripts, each with a PDE written in UFL:", *gallery])
    parser.formatter_class = argparse.RawDescriptionHelpFormatter


def run_demo(name: str, out: Path | None) -> None:
    runpy.run_path(str(demos()[name]))["run"](out or Path("results") / name)
