"""Numba's compiler, with a cache that several ranks and jobs can fill at once."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

from numba import njit


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit(cache=True, fastmath=True, **options)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            kernel: Any = njit(cache=True, fastmath=True, **options)(function)
        except RuntimeError:  # no folder can be written, as in a container with no home
            return njit(fastmath=True, **options)(function)
        # Numba numbers a function's files from 1, so two writers can leave one's code under the other's
        # signature. With names of its own, a writer can at worst make the other compile again.
        files = getattr(getattr(kernel, "_cache", None), "_cache_file", None)
        if files is not None and hasattr(files, "_data_name_pattern"):
            files._data_name_pattern = files._data_name_pattern.replace(".nbc", f".{uuid.uuid4().hex[:12]}.nbc")
        return kernel

    return decorate
