"""Collective helpers, and the rule that an error on one rank ends all ranks."""

from __future__ import annotations

import pickle
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import TracebackType
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import FemInverseError

T = TypeVar("T")

# True inside `on_root`, on one rank too, so that such work is the same on any number of ranks.
working_alone = ContextVar("working_alone", default=False)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local code; if it raises anywhere, raise the lowest rank's error everywhere.

    The body must make no collective call.
    """
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.size if error is None else comm.rank
    first = first if comm.size == 1 else comm.allreduce(first, MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, first)
    raise error if error is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 and give every rank its outcome, value or error."""
    before = working_alone.set(True)
    try:
        if comm.size == 1:
            return work()
        with together(comm):
            value = work() if comm.rank == 0 else None
        return comm.bcast(value)
    finally:
        working_alone.reset(before)


def total(comm: MPI.Comm, local: Any) -> Any:
    """Sum of a number or a small array over the ranks, the same to the last bit on each."""
    return local if comm.size == 1 else comm.allreduce(local)


def largest(comm: MPI.Comm, values: Array, empty: float = 0.0) -> float:
    """Greatest of `empty` and all ranks' values. NaN counts as infinite, so that the ranks agree."""
    local = float(np.max(values, initial=empty))
    return comm.allreduce(np.inf if np.isnan(local) else local, MPI.MAX)


def peaks(comm: MPI.Comm, block: Array) -> Array:
    """The greatest size in each column, over all ranks. NaN counts as infinite."""
    sizes = np.abs(block).max(axis=0, initial=0.0)
    sizes[np.isnan(sizes)] = np.inf
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return sizes


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    here = bool(np.any(flags))
    return here if comm.size == 1 else comm.allreduce(here, MPI.LOR)


def same_everywhere(comm: MPI.Comm, array: Array) -> bool:
    return comm.size == 1 or len(set(comm.allgather((array.shape, zlib.crc32(array.tobytes()))))) == 1


@cache
def _duplicate_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def private(comm: MPI.Comm) -> MPI.Comm:
    """A duplicate on which our messages cannot meet the user's. It lasts as long as `comm`. Collective."""
    if comm.size == 1:
        return comm
    if not isinstance(duplicate := comm.Get_attr(_duplicate_key()), MPI.Comm):
        comm.Set_attr(_duplicate_key(), duplicate := comm.Dup())
    return duplicate


def joined(comm: MPI.Comm, local: Array) -> Array:
    """All ranks' rows, in rank order, on every rank."""
    return np.concatenate(comm.allgather(local))


def joined_on_root(comm: MPI.Comm, local: Array) -> Array:
    """All ranks' rows on rank 0; none on the others."""
    parts = comm.gather(local)
    return local[:0] if parts is None else np.concatenate(parts)


def triangle(comm: MPI.Comm, block: Array) -> Array:
    """The square R of a block's QR factorisation, on every rank. Through the Gram matrix it would lose digits."""
    width = block.shape[1]
    parts = joined(comm, np.linalg.qr(np.vstack([block, np.zeros((width, width))]), mode="r"))
    return on_root(comm, lambda: np.linalg.qr(parts, mode="r"))


def bounding_box(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    low = joined(comm, points.min(axis=0, initial=np.inf)[None]).min(axis=0)
    high = joined(comm, points.max(axis=0, initial=-np.inf)[None]).max(axis=0)
    return low, high


def _end_all_ranks_on_uncaught_errors() -> None:
    """Otherwise a rank that dies alone leaves the others waiting in their next collective call."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        world = MPI.COMM_WORLD
        if isinstance(error, FemInverseError) and world.rank > 0:
            # Rank 0 has most likely met the same error, and will report it and end the job.
            time.sleep(2)
        previous(kind, error, trace)
        sys.stderr.flush()
        world.Abort(1)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    _end_all_ranks_on_uncaught_errors()
