"""The times of a record, and how it starts."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError

MOST_NODES = 5_000_000
# With less of the record than this between its two undetermined ends, the user is warned.
_LEAST_DETERMINED = 0.25


def require_few_nodes(count: int, step: float) -> None:
    if count > MOST_NODES:
        raise InputError(
            f"the record spans {count:,} steps of {step:g} s, and the limit is {MOST_NODES:,}; "
            "look for a wrong time stamp, or choose a window of time"
        )


def determined_span(seconds: Array, response_time: float, at_rest: bool) -> tuple[float, float]:
    """The start depends on the initial state, and the end has not yet reached a sensor."""
    settled = min(seconds.min() + (0.0 if at_rest else response_time / 2), seconds.max())
    return settled, max(settled, seconds.max() - response_time / 4)


def caution_if_brief(
    comm: MPI.Comm, span: tuple[float, float], duration: float, response_time: float, what: str
) -> None:
    if (share := (span[1] - span[0]) / duration) < _LEAST_DETERMINED:
        nothing = "nothing" if what == "history" else f"none of the {what}"
        outcome = f"only {share:.0%} of the {what} is determined" if share >= 0.005 else f"{nothing} is determined"
        caution(
            comm,
            f"The record is too short for the depth, so {outcome}. It lasts {duration:.6g} s, and the response time is "
            f"{response_time:.6g} s. Check the depth and the diffusivity, or use a longer record.",
        )


def resting_level(seconds: Array, levels: Array, response_time: float) -> float | None:
    """The level at which the readings start, if they stay there a while and never pass it."""
    order = np.argsort(seconds)
    order = order[~np.isnan(levels[order])]
    if len(order) < 20:
        return None
    early = levels[order[: max(np.searchsorted(seconds[order], seconds.min() + response_time / 10), 4)]]
    low, high = np.quantile(levels[order], [0.005, 0.995])
    level, margin = float(np.median(early)), 0.02 * (high - low)
    flat = np.ptp(np.quantile(early, [0.1, 0.9])) <= margin
    return level if flat and min(level - low, high - level) <= margin else None


def as_text(stamps: Array) -> Array:
    whole = (stamps == stamps.astype("datetime64[s]")).all()
    return np.datetime_as_string(stamps, "s" if whole else "us")


def as_times(times: Any) -> Array:
    """A copy, as stamps or as seconds."""
    given = np.asanyarray(times)
    if given.dtype.kind == "m":
        return given / np.timedelta64(1, "s")
    return np.array(given if given.dtype.kind in "Mi" and not np.ma.is_masked(given) else as_real(given, "the times"))


def seconds_and_step(times: Array) -> tuple[Array, float]:
    """Stamps become seconds from the earliest. Readings between the nodes halve the step, as they are interpolated."""
    stamped = np.issubdtype(times.dtype, np.datetime64)
    seconds = (times - times.min()) / np.timedelta64(1, "s") if stamped else times.astype(float)
    if seconds.ndim != 1 or not np.isfinite(seconds).all() or len(np.unique(seconds)) < 3:
        raise InputError("a record needs at least three different times, all of them finite")
    gaps, span = np.diff(np.unique(seconds)), np.ptp(seconds)
    step = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    even = span / max(np.rint(gaps / step).sum(), 1)
    places = (seconds - seconds.min()) / even
    return seconds, even if np.abs(places - np.rint(places)).max() < 1e-3 else step / 2
