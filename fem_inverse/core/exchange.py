"""Moving rows of arrays between ranks, so that no rank needs them all. Every function is collective."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's run of `count` rows that are dealt out evenly and in order."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def routed(comm: MPI.Comm, ranks: Array, *arrays: Array) -> list[Array]:
    """Send each row of the arrays to its entry of `ranks`. Rows arrive by sender, and then in their order."""
    if comm.size == 1:
        return list(arrays)
    order, sent = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))
    arrived = []
    for array in arrays:
        arrived.append(np.empty((received.sum(), *array.shape[1:]), array.dtype))
        # MPI counts in 32 bits, so it counts rows and not bytes.
        row = MPI.BYTE.Create_contiguous(array.itemsize * int(np.prod(array.shape[1:]))).Commit()
        comm.Alltoallv([np.ascontiguousarray(array[order]), sent, row], [arrived[-1], received, row])
        row.Free()
    return arrived


def fetched(comm: MPI.Comm, rows: Array, wanted: Array) -> Array:
    """Of a table that the ranks hold in runs, with `rows` here, the rows with the ascending numbers `wanted`."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    asked, askers = routed(comm, np.searchsorted(starts, wanted, "right") - 1, wanted, np.full(len(wanted), comm.rank))
    return routed(comm, askers, rows[asked - starts[comm.rank]])[0]


def delivered(comm: MPI.Comm, rows: Array, held: Array) -> Array:
    """Send each row to all ranks that have its first entry among their `held` numbers."""
    # A row and the ranks that want it meet on a rank that both can work out.
    numbers, holders = routed(comm, held % comm.size, held, np.full(len(held), comm.rank))
    (rows,) = routed(comm, rows[:, 0] % comm.size, rows)
    order = np.argsort(numbers)
    first, last = (np.searchsorted(numbers[order], rows[:, 0], side) for side in ("left", "right"))
    copies = np.repeat(np.arange(len(rows)), last - first)
    places = np.arange(len(copies)) + (last - np.cumsum(last - first))[copies]
    return routed(comm, holders[order[places]], rows[copies])[0]


def distinct_count(comm: MPI.Comm, integers: Array) -> int:
    values = np.unique(integers).astype(np.int64)
    return comm.allreduce(len(np.unique(routed(comm, values % comm.size, values)[0])))


def by_labels(comm: MPI.Comm, rows: Array, labels: Array, wanted: Array) -> Array | None:
    """The rows with this rank's `wanted` labels, or None if any rank's is missing or ambiguous."""
    if not anywhere(comm, not np.array_equal(labels, wanted)):
        return rows

    def meeting_place(some: Array) -> Array:
        # By a hash, so that no rank holds more than its share.
        return ((some.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)).astype(np.int64) % comm.size

    held, rows = routed(comm, meeting_place(labels), labels, rows)
    requests = wanted, np.full(len(wanted), comm.rank), np.arange(len(wanted))
    asked, askers, slots = routed(comm, meeting_place(wanted), *requests)
    order = np.argsort(held)
    held = held[order]
    if anywhere(comm, (np.diff(held) == 0).any() or not np.array_equal(held, np.sort(asked))):
        return None
    slots, answers = routed(comm, askers, slots, rows[order[np.searchsorted(held, asked)]])
    return answers[np.argsort(slots)]
