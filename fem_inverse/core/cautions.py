"""Telling the user what was converted, dropped or overridden."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from fem_inverse.core.errors import Caution

_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


def caution(comm: MPI.Comm, text: str) -> None:
    """Add `text` to the warnings of the model or the fit at work, and show it once. Every rank calls it."""
    for record in _records.get():
        if text not in record:
            record.append(text)
    if comm.rank == 0:
        warnings.warn(text, Caution, stacklevel=2)


@contextmanager
def noting(record: list[str]) -> Iterator[None]:
    """Cautions within the block go into `record` too."""
    before = _records.set((*_records.get(), record))
    try:
        yield
    finally:
        _records.reset(before)
