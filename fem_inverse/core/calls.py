"""The functions that users hand in."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any


def arity(function: Callable[..., Any]) -> int | None:
    """How many arguments it needs, if it says."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(each.kind in kinds and each.default is each.empty for each in parameters)
