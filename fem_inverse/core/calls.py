"""The functions that users hand in."""

from __future__ import annotations

import inspect
from typing import Any


def takes_time(function: Any) -> bool:
    """Whether it is a plain function of x and t, and not of x alone."""
    if not callable(function) or hasattr(function, "ufl_shape"):
        return False
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(each.kind in kinds and each.default is each.empty for each in parameters) == 2
