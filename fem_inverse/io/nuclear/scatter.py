"""The scatter under the photopeak: from a file that holds an estimate, or from windows in any files."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.io.nuclear.acquisitions import clipped, read_acquisition
from fem_inverse.io.nuclear.formats import holds
from fem_inverse.io.nuclear.geometry import Geometry, view_angles
from fem_inverse.io.nuclear.raw import Acquisition, Window, apart, check_values
from fem_inverse.io.nuclear.windows import describe, find_window, gap, listing, photopeak

Source = int | str | PathLike[str]
# Even with I-131 in a large patient, scatter stays below this share of the counts.
_MOST_SCATTER = 0.8
_TOO_MANY = "--scatter-windows takes one window, or two different ones"


@dataclass(frozen=True)
class ScatterRequest:
    """What the user says of the scatter: windows as `sources` gives them, with any widths, or an estimate."""

    windows: Sequence[int | str | Path] = ()
    widths: Sequence[float] | None = None
    estimate: Path | None = None


@dataclass(frozen=True)
class _Side:
    """A scatter window. `name` is for messages, and `file` is its own, if it has one."""

    name: str
    window: Window
    frames: Array
    file: Path | None = None


def sources(wanted: Sequence[Source] | Source | None, folder: Path = Path()) -> list[int | str | Path]:
    """Each window's number, name or file. Text is a file if there is one in `folder`, unless it is a number."""

    def parts(entry: Source) -> list[int | str | Path]:
        if not isinstance(entry, str):
            return [Path(entry) if isinstance(entry, PathLike) else entry]
        with suppress(OSError):  # such as a name too long for a file
            if not entry.strip().isdigit() and (folder / entry).is_file():
                return [folder / entry]
        return [part for piece in entry.split(",") for part in parts(piece.strip())] if "," in entry else [entry]

    entries: Any = [] if wanted is None else np.atleast_1d(np.array(wanted, object))
    return [part for entry in entries for part in parts(entry)]


def own_windows(raw: Acquisition, request: ScatterRequest) -> list[int]:
    """The scatter windows that are in the photopeak's file."""
    indices = [_index(raw, source) for source in request.windows if not isinstance(source, Path)]
    if len(request.windows) > 2 or len(set(indices)) < len(indices):
        raise InputError(_TOO_MANY)
    return indices


def _index(raw: Acquisition, source: int | str) -> int:
    return find_window(raw, source, "--scatter-windows", "a file, nor one energy window")


def expected_scatter(raw: Acquisition, peak: int, request: ScatterRequest, flags: Geometry) -> tuple[Array | None, str]:
    """Laid out like the photopeak's frames, and a sentence on where it came from."""
    wanted = request.windows
    if request.widths is not None and not wanted:
        raise InputError("--window-widths serves only --scatter-windows; give that too, or leave it out")
    if not (wanted or request.estimate):
        return None, f"Scatter: {'corrected in the file' if 'scatter' in raw.corrected else 'no estimate'}."
    if "scatter" in raw.corrected:
        cause = "it is corrected for scatter already; leave out --scatter and --scatter-windows"
        raise InputError(cause, raw.files[0])
    if request.estimate:
        scatter, origin = _read_estimate(request.estimate, flags, raw, peak), "an estimate in a file of its own"
    else:
        sides = [side for source in wanted for side in _sides(source, flags, raw, peak)]
        scatter, origin = _from_windows(raw, peak, sides, request.widths)
    return scatter, f"Scatter: {_share(scatter, raw.frames[peak]):.1%} of the counts, from {origin}."


def _companion(path: Path, flags: Geometry, scan: Acquisition) -> Acquisition:
    """It is laid out like the projections' file, so it is centred and reversed with them."""
    raw = read_acquisition(path, flags if holds(path, "interfile") else replace(flags, writer=None))
    raw.frames = np.flip(raw.frames, tuple(axis + 1 for axis in set(raw.backwards) ^ set(scan.backwards)))
    if raw.frames.shape[1:] != scan.frames.shape[1:]:
        shapes = [f"{views} × {bins} × {rows}" for _, views, rows, bins in (raw.frames.shape, scan.frames.shape)]
        cause = "it has {} views, bins and rows, and the projections have {}; give the file for this scan"
        raise InputError(cause.format(*shapes), path)
    return raw


def _adopt(scan: Acquisition, raw: Acquisition) -> None:
    scan.warnings += [f"The scatter file: {note}" for note in raw.warnings if note not in scan.warnings]
    scan.files += raw.files


def _differences(raw: Acquisition, scan: Acquisition) -> list[str]:
    """In what the two files disagree, of all that both tell."""
    both = raw.readings[0].orbits, scan.readings[0].orbits
    radii = [
        np.concatenate([o.radii for o in each]) if all(o.radii is not None for o in each) else None for each in both
    ]
    pairs: dict[str, tuple[Any, Any, float]] = {
        "pixel size": (raw.pixel, scan.pixel, 0.005),
        "position": (raw.centre, scan.centre, 1.0),
        "orbit's radius": (radii[0], radii[1], 1.0),
        "time per view": (raw.view_time, scan.view_time, 0.01 * (scan.view_time or 0)),
    }
    if all(orbits[0].start is not None for orbits in both):
        own, theirs = (view_angles(orbits, Geometry(), raw.files[0], []) for orbits in both)
        pairs["angles"] = max(map(apart, own, theirs)), 0, 0.5
        layouts = [{(orbit.reversed, orbit.offset) for orbit in orbits} for orbits in both]
        pairs["frames' orientation or offset"] = int(layouts[0] != layouts[1]), 0, 0
    elif len(both[0]) == len(both[1]):
        pairs["arc"] = both[0][0].extent, both[1][0].extent, 0.5
        pairs["direction of rotation"] = both[0][0].sign, both[1][0].sign, 0
    told = {name: (a, b, most) for name, (a, b, most) in pairs.items() if a is not None and b is not None}
    return [name for name, (a, b, most) in told.items() if not np.allclose(a, b, 0, most)]


def _read_estimate(path: Path, flags: Geometry, scan: Acquisition, peak: int) -> Array:
    raw = _companion(path, flags, scan)
    frames = clipped(raw, photopeak(raw, None, []))
    if differences := _differences(raw, scan):
        raw.warnings.append(
            f"It differs from the scan in its {' and '.join(differences)}, but was used pixel by pixel."
        )
    _check(frames, scan.frames[peak], [], "check that --scatter is in this scan's counts", raw)
    _adopt(scan, raw)
    return frames


def _sides(source: int | str | Path, flags: Geometry, scan: Acquisition, peak: int) -> list[_Side]:
    """A file of its own gives all the windows that it has."""
    if not isinstance(source, Path):
        index = _index(scan, source)
        return [_Side(describe(scan, index), scan.windows[index], np.maximum(scan.frames[index], 0))]
    raw = _companion(source, flags, scan)
    if any(np.array_equal(frames, scan.frames[peak]) for frames in raw.frames):
        raise InputError("it holds the photopeak's own counts; give a scatter window's file, or its number", source)
    if len(raw.windows) > 2:
        raise InputError(f"it has the windows {listing(raw)}; export only one or two scatter windows", source)
    if differences := _differences(raw, scan):
        cause = f"it differs from the photopeak's file in its {' and '.join(differences)}"
        raise InputError(f"{cause}; give a window of the same acquisition, or correct the header", source)
    if set(raw.corrected) != set(scan.corrected):
        raw.warnings.append("It lists other corrections than the photopeak's file, so their counts may not compare.")
    check_values(source, (len(scan.frames) + len(raw.frames), *raw.frames.shape[1:]))
    sides = []
    for index, window in enumerate(raw.windows):
        # A narrow window above the photopeak can be empty in a simulation.
        empty = not raw.frames[index].any()
        raw.warnings += ["All the counts of a window are zero."] * empty
        frames = raw.frames[index] if empty else clipped(raw, index)
        sides.append(_Side(f"in a file of its own ({window.span or 'of unknown energy'})", window, frames, source))
    _adopt(scan, raw)
    return sides


def _widths(raw: Acquisition, main: Window, sides: list[_Side], given: Sequence[float] | None) -> list[float]:
    """In keV: the photopeak's, and then each side's. Empty if they are unknown and one window can do without."""
    stated, flag = [main.width, *(side.window.width for side in sides)], f"--window-widths PEAK{',SIDE' * len(sides)}"
    if given is not None:
        widths = [require_positive("--window-widths", width) for width in np.ravel(given)]
        if len(widths) != len(stated):
            raise InputError(f"give {flag}: the photopeak's width in keV, and then that of each scatter window")
        if clash := [f"{a:g} for {b:g}" for a, b in zip(widths, stated, strict=True) if b and abs(a / b - 1) > 0.01]:
            raw.warnings.append(f"--window-widths replaced the files' own widths: {', '.join(clash)} keV.")
        return widths
    if all(stated):
        return stated
    if len(sides) == 2 or sides[0].file:
        lacking = next((side.file for side in sides if not side.window.width), None) or raw.files[0]
        raise InputError(f"it does not give the width of an energy window; give {flag} in keV", lacking)
    raw.warnings.append(
        "The windows' widths are not given. Scatter was taken as half the scatter window's counts. See --window-widths."
    )
    return []


def _from_windows(raw: Acquisition, peak: int, sides: list[_Side], given: Sequence[float] | None) -> tuple[Array, str]:
    """The trapezium under the photopeak, from the counts per keV at each side. A missing side has none."""
    main, files = raw.windows[peak], [side.file for side in sides if side.file]
    if len(sides) > 2 or (files and len(sides) == 2 and np.array_equal(sides[0].frames, sides[1].frames)):
        raise InputError(_TOO_MANY, files[-1])
    for side in sides:
        if side.file and main.ranges and side.window.ranges == main.ranges and given is None:
            remedy = "if it holds the scatter in that window, give it as --scatter; else give --window-widths"
            raise InputError(f"it has the photopeak's own window, {main.span}; {remedy}", side.file)
    widths = _widths(raw, main, sides, given)
    wide, *narrow = widths or [1, 1]
    scatter = np.sum([side.frames * (wide / width / 2) for side, width in zip(sides, narrow, strict=True)], axis=0)
    known = all(window.ranges for window in (main, *(side.window for side in sides)))
    faults = _misplaced(main, describe(raw, peak), sides) if known else []
    _check(scatter, raw.frames[peak], faults, "give --scatter-windows that adjoin the photopeak", raw)
    if not widths:
        return scatter, "half of another window's counts"
    spans = [side.window.span if given is None else f"{width:g} keV" for side, width in zip(sides, narrow, strict=True)]
    method = "one window (dual-energy)" if len(sides) == 1 else "two windows (triple-energy)"
    return scatter, f"{method} of {' and '.join(spans)}" + f" beside a photopeak of {wide:g} keV" * (given is not None)


def _misplaced(main: Window, name: str, sides: list[_Side]) -> list[str]:
    """Why these windows do not show the scatter under the photopeak."""
    faults = []
    for side in sides:
        window = side.window
        shared = sum(max(min(b, d) - max(a, c), 0) for a, b in window.ranges for c, d in main.ranges)
        if abs(gap(window, main)) > 0.5:
            faults.append(f"scatter window {side.name} is far from the photopeak, {name}")
        elif shared > 0.25 * min(window.width, main.width):
            faults.append(f"scatter window {side.name} overlaps the photopeak, {name}")
    below = [side.window.ranges[0] < main.ranges[0] for side in sides]
    if below == [True, True] and len(main.ranges) == 1:
        faults.append("both scatter windows are below the photopeak")
    elif not any(below):
        faults.append("no scatter window is below the photopeak, where most scatter is")
    return faults


def _share(scatter: Array, counts: Array) -> float:
    return scatter.sum(dtype=float) / (np.maximum(counts, 0).sum(dtype=float) or 1)


def _check(scatter: Array, counts: Array, faults: list[str], remedy: str, raw: Acquisition) -> None:
    share = _share(scatter, counts)
    cause = f"estimate of the scatter is {share:.0%} of the counts" + "".join(f", and {fault}" for fault in faults)
    if not share < 1:
        raise InputError(f"the {cause}; that leaves no activity, so {remedy}", raw.files[0])
    if faults or share > _MOST_SCATTER:
        raw.warnings.append(f"The {cause}. It is likely to be wrong: {remedy}.")
