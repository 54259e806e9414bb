"""Libraries that only some files need."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

from fem_inverse.core.errors import InputError


def optional(module: str, extra: str, path: Path | None = None) -> Any:
    """The module, which that extra of the package installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = f"this needs the package {module}, which cannot be loaded; run: pip install 'fem-inverse[{extra}]'"
        raise InputError(cause, path) from error
