"""Moving labelled rows to whichever ranks want them now."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere


def by_labels(comm: MPI.Comm, rows: Array, labels: Array, wanted: Array) -> Array | None:
    """The rows with this rank's `wanted` labels, or None if any rank's is missing or ambiguous. Collective.

    A label's hash names the rank at which its row and the request for it meet, so none holds more than its share.
    """
    if not anywhere(comm, not np.array_equal(labels, wanted)):
        return rows
    offers, requests = (_by_meeting_place(each, comm.size) for each in (labels, wanted))
    held = np.concatenate(comm.alltoall([labels[some] for some in offers]))
    rows = np.concatenate(comm.alltoall([rows[some] for some in offers]))
    asked = comm.alltoall([wanted[some] for some in requests])
    order = np.argsort(held)
    held = held[order]
    if anywhere(comm, (np.diff(held) == 0).any() or not np.array_equal(held, np.sort(np.concatenate(asked)))):
        return None
    found = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    answers = comm.alltoall([rows[order[np.searchsorted(held, some)]] for some in asked])
    found[np.concatenate(requests)] = np.concatenate(answers)
    return found


def _by_meeting_place(labels: Array, ranks: int) -> list[Array]:
    places = ((labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)).astype(np.int64) % ranks
    return np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places, minlength=ranks))[:-1])
