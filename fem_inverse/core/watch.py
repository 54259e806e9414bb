"""Noticing that something a model was built from has changed, so that nothing cached outlives it."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere

# Each gives the present values of one input on this rank.
Sources = Sequence[Callable[[], Any]]

# Stands for the call of the library that is under way, if any. Until it returns, the user changes nothing.
current_call: ContextVar[object | None] = ContextVar("current_call", default=None)


@contextmanager
def one_call() -> Iterator[None]:
    before = current_call.set(current_call.get() or object())
    try:
        yield
    finally:
        current_call.reset(before)


def _checksums(sources: Sources) -> list[int]:
    return [zlib.crc32(np.ascontiguousarray(source(), dtype=float).data) for source in sources]


class Watch:
    """After a change in `followed` it calls `rebuild`. A change in `fixed`, which `name` describes, is an error.

    Attributes:
        mark: Stands for the values of `followed` that the model now has.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        fixed: Sources = (),
        name: str = "the mesh",
        followed: Sources = (),
        rebuild: Callable[[], None] = lambda: None,
    ) -> None:
        self._comm, self._fixed, self._name, self._followed, self._rebuild = comm, fixed, name, followed, rebuild
        self._first, self._call = _checksums(fixed), current_call.get()
        self.mark: list[int] | None = _checksums(followed)

    def catch_up(self) -> None:
        """Collective."""
        if (call := current_call.get()) is not None and call is self._call:
            return
        if anywhere(self._comm, _checksums(self._fixed) != self._first):
            raise InputError(f"{self._name} has changed since the model was built; build the model again")
        if anywhere(self._comm, (mark := _checksums(self._followed)) != self.mark):
            self.mark = None  # if the rebuild fails half way, the next call must try again
            self._rebuild()
            self.mark = mark
        self._call = call
