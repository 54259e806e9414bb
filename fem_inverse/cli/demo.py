"""Finding and running the demo scripts, in a checkout or in an installed package."""

from __future__ import annotations

import runpy
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_FOLDER = _PACKAGE / "demos" if (_PACKAGE / "demos").is_dir() else _PACKAGE.parent / "demos"


def demos() -> dict[str, Path]:
    return {path.stem.replace("_", "-"): path for path in sorted(_FOLDER.glob("[a-z]*.py"))}


def run_demo(name: str, out: Path | None) -> None:
    runpy.run_path(str(demos()[name]))["run"](out or Path("results") / name)
