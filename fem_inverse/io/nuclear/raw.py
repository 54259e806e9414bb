"""What the readers return, before flags and conventions are applied, and the limits that they share."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.text import check_size

MAX_PIXELS = 512
MAX_VIEWS = 1440
MAX_VALUES = 2**28
MAX_BYTES = 2**31
RECONSTRUCTED = "this is an already reconstructed image, not projections; give the acquired (raw) data"
TRANSMISSION = "this is a transmission scan, which shows attenuation and not activity; give the emission scan"


@dataclass(frozen=True)
class Orbit:
    """One sweep of one head. `start` is DICOM's φ, and `sign` is +1 if φ rises. None is unknown.

    `offset` leads from a stored frame's middle to the axis, in mm to the right and down. `reversed` tells whether
    its bins, and its rows, run against those of a frame as the detector sees it with the head at the top.
    """

    views: int
    start: float | None = None
    extent: float | None = None
    sign: int | None = None
    radii: Array | None = None
    head: int = 0
    turn: int = 0
    offset: tuple[float, float] = (0.0, 0.0)
    reversed: tuple[bool, bool] = (False, False)


@dataclass(frozen=True)
class Reading:
    """One way to understand a file's geometry, and what it assumes of the start angle and of the frames."""

    orbits: list[Orbit]
    start_doubt: str = ""
    frame_doubt: str = ""


@dataclass(frozen=True)
class Window:
    """An energy window's ranges in keV. The name is free text, so it is matched but never shown."""

    ranges: tuple[tuple[float, float], ...] = ()
    name: str = ""

    @property
    def width(self) -> float:
        return sum(upper - lower for lower, upper in self.ranges)

    @property
    def span(self) -> str:
        return " and ".join(f"{lower:g}–{upper:g}" for lower, upper in self.ranges) + " keV" * bool(self.ranges)

    @property
    def energy(self) -> float | None:
        return sum(self.ranges[0]) / 2 if self.ranges else None


@dataclass
class Acquisition:
    """`frames` is indexed [window, view, row, bin]. The likeliest of the `readings` is first.

    `backwards` lists the axes of a window's frames that the user reverses. `nuclide` is matched but never shown.
    """

    frames: Array
    readings: list[Reading]
    windows: list[Window]
    pixel: tuple[float, float] | None
    files: list[Path]
    warnings: list[str] = field(default_factory=list)
    centre: tuple[float, float, float] | None = None
    centre_doubt: str = ""
    corrected: tuple[str, ...] = ()
    nuclide: str = ""
    backwards: tuple[int, ...] = ()
    view_time: float | None = None
    format: str = ""


@dataclass
class Volume:
    """`affine` takes indices to DICOM's axes in mm. Its origin is the patient's only if `placed`.

    Otherwise `shift`, if known, leads from the scan's centre to the volume's. `doubt` is about its directions.
    """

    values: Array
    affine: Array
    files: list[Path]
    placed: bool = False
    units: str | None = None
    warnings: list[str] = field(default_factory=list)
    shift: Array | None = None
    doubt: str = ""
    description: str = ""


def one_time(seconds: Sequence[float], notes: list[str]) -> float | None:
    """The time per view, if all sweeps have the same. Files hold 0 where they know none."""
    if not seconds or min(seconds) <= 0:
        return None
    if max(seconds) > 1.01 * min(seconds):
        notes.append(
            f"The views took {min(seconds):g} to {max(seconds):g} s each, but were fitted as if all were alike."
        )
        return None
    return seconds[0]


def apart(first: float, second: float) -> float:
    """The angle between two directions, from 0° to 180°."""
    return abs((first - second + 180) % 360 - 180)


def energy_ranges(*pairs: tuple[float | None, float | None]) -> tuple[tuple[float, float], ...]:
    """The ranges that make sense. Files hold zeros and blanks where they know none."""
    return tuple((low, high) for low, high in pairs if low is not None and high is not None and 0 <= low < high)


def check_frames(path: Path, bins: int, rows: int, views: int, sets: int = 1) -> None:
    for count, name, limit in ((bins, "bins", MAX_PIXELS), (rows, "rows", MAX_PIXELS), (views, "views", MAX_VIEWS)):
        if not 1 <= count <= limit:
            raise InputError(f"it has {count} {name}, and 1 to {limit} can be read; check the sizes, or rebin", path)
    if views == 1 or bins == 1:
        raise InputError("it has one view or one bin; give a tomographic acquisition, not a planar image", path)
    check_values(path, (sets, views, rows, bins))


def check_values(path: Path, shape: Sequence[int]) -> None:
    count = math.prod(int(size) for size in shape)
    if not 0 < count <= MAX_VALUES:
        raise InputError(f"it has {count:,} values, and 1 to {MAX_VALUES:,} can be read; crop or rebin it", path)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's failure into an InputError. Its own words are dropped, as they may quote the patient's."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read it: {error.strerror}", path) from None
        raise InputError(f"this {kind} file is damaged or cut short; copy or export it again", path) from None


@contextmanager
def silenced(logger: str) -> Iterator[None]:
    """Libraries quote the header's odd values in their warnings and logs."""
    log = logging.getLogger(logger)
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.setLevel(level)


def first_bytes(path: Path, count: int) -> bytes:
    with reading(path, "data"):
        check_size(path, MAX_BYTES)
        with path.open("rb") as stream:
            return stream.read(count)
