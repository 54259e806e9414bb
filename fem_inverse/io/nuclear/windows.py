"""Choosing the photopeak among the energy windows, and estimating its scatter from the others."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import Acquisition, Window

# In keV, by mass number: Tl, Ho, Ga, Sm, Lu, Co, Tc, I, In and I.
_LINES = {
    201: (71, 167),
    166: (81,),
    67: (93, 185, 300),
    153: (103,),
    177: (113, 208),
    57: (122,),
    99: (140.5,),
    123: (159,),
    111: (171, 245),
    131: (364,),
}
_SCATTER_NAME = re.compile(r"scat|transm|(?<![a-z])(sc|lower|upper)(?![a-z])", re.IGNORECASE)
# A photopeak's window is seldom wider than this share of its energy, or narrower than half of it.
_WIDEST = 0.22
# Even with I-131 in a large patient, scatter stays below this share of the counts.
_MOST_SCATTER = 0.8


def _describe(raw: Acquisition, index: int) -> str:
    ranges = " and ".join(f"{lower:g}–{upper:g}" for lower, upper in raw.windows[index].ranges)
    return f"{index + 1} ({ranges} keV)" if ranges else str(index + 1)


def _listing(raw: Acquisition) -> str:
    return ", ".join(_describe(raw, index) for index in range(len(raw.windows)))


def _find(raw: Acquisition, wanted: int | str, flag: str) -> int:
    text = str(wanted).strip().casefold()
    names = [window.name.casefold() for window in raw.windows]
    matches = [index for index in range(len(names)) if text == str(index + 1)]
    matches = matches or [index for index, name in enumerate(names) if text and text == name]
    if len(matches) != 1:
        raise InputError(f"{flag} {wanted} is not one energy window; choose from {_listing(raw)}", raw.files[0])
    return matches[0]


def scatter_indices(raw: Acquisition, wanted: Sequence[int | str] | int | str | None) -> list[int]:
    if wanted is None:
        return []
    entries = np.atleast_1d(np.array(wanted, object))
    parts = [part for entry in entries for part in (entry.split(",") if isinstance(entry, str) else [entry])]
    indices = [_find(raw, part, "--scatter-windows") for part in parts]
    if len(indices) > 2 or len(set(indices)) < len(indices):
        raise InputError("--scatter-windows takes one window, or two different ones")
    return indices


def _gap(window: Window, peak: Window) -> float:
    """From the photopeak to the window, in the photopeak's widths: negative below it, and 0 if they touch."""
    gaps = [max(low - top, 0) + min(high - bottom, 0) for low, high in window.ranges for bottom, top in peak.ranges]
    return min(gaps, key=abs) / peak.width


def _on_line(window: Window) -> bool:
    return any(abs((window.energy or 0) / line - 1) < 0.025 for lines in _LINES.values() for line in lines)


def _is_below_peak(raw: Acquisition, totals: Array, index: int) -> bool:
    """Scatter from one nuclide's line can fill a window that is centred on another's."""
    window = raw.windows[index]
    for peak, total in zip(raw.windows, totals, strict=True):
        if window.energy and peak.energy and peak.energy > window.energy and _on_line(peak):
            # Above a photopeak the counts per keV fall by more than half.
            full = total / peak.width > 0.5 * totals[index] / window.width
            wide = window.width / window.energy > _WIDEST > peak.width / peak.energy > _WIDEST / 2
            if _gap(window, peak) > -0.5 and (full or wide):
                return True
    return False


def photopeak(raw: Acquisition, wanted: int | str | None, scatter: list[int]) -> int:
    totals = raw.frames.sum(axis=(1, 2, 3), dtype=float)
    emitted = [line for mass in re.findall(r"\d{2,3}", raw.nuclide) for line in _LINES.get(int(mass), ())]

    def merit(index: int) -> tuple[float, ...]:
        window = raw.windows[index]
        return (
            index not in scatter,
            not _SCATTER_NAME.search(window.name),
            any(low < line < high for low, high in window.ranges for line in emitted),
            not _is_below_peak(raw, totals, index),
            _on_line(window),
            totals[index],
        )

    index = max(range(len(raw.windows)), key=merit) if wanted is None else _find(raw, wanted, "--window")
    if index in scatter:
        raise InputError(f"--scatter-windows includes the photopeak's window; the file has {_listing(raw)}")
    if wanted is None and len(raw.windows) > 1:
        raw.warnings.append(
            f"Energy window {_describe(raw, index)} was taken as the photopeak. "
            f"The file has {_listing(raw)}; choose with --window."
        )
    if len(raw.windows[index].ranges) > 1:
        raw.warnings.append(f"Window {_describe(raw, index)} has several ranges. μ is for the first; see --energy.")
    return index


def _misplaced(raw: Acquisition, peak: int, sides: list[int]) -> list[str]:
    """Why these windows do not show the scatter under the photopeak."""
    main, faults = raw.windows[peak], []
    for side in sides:
        window, name = raw.windows[side], _describe(raw, side)
        shared = sum(max(min(b, d) - max(a, c), 0) for a, b in window.ranges for c, d in main.ranges)
        if abs(_gap(window, main)) > 0.5:
            faults.append(f"scatter window {name} is far from the photopeak, {_describe(raw, peak)}")
        elif shared > 0.25 * min(window.width, main.width):
            faults.append(f"scatter window {name} overlaps the photopeak, {_describe(raw, peak)}")
    below = [raw.windows[side].ranges[0] < main.ranges[0] for side in sides]
    if below == [True, True] and len(main.ranges) == 1:
        faults.append("both scatter windows are below the photopeak")
    elif not any(below):
        faults.append("no scatter window is below the photopeak, where most scatter is")
    return faults


def check_scatter(scatter: Array, counts: Array, faults: list[str], remedy: str, raw: Acquisition) -> None:
    share = scatter.sum(dtype=float) / (counts.sum(dtype=float) or 1)
    cause = f"estimate of the scatter is {share:.0%} of the counts" + "".join(f", and {fault}" for fault in faults)
    if share >= 1:
        raise InputError(f"the {cause}; that leaves no activity, so {remedy}", raw.files[0])
    if faults or share > _MOST_SCATTER:
        raw.warnings.append(f"The {cause}. It is likely to be wrong: {remedy}.")


def estimate_scatter(raw: Acquisition, peak: int, sides: list[int]) -> Array:
    """The trapezium under the photopeak, from the counts per keV at each side. A missing side has none."""
    widths = [raw.windows[index].width for index in (peak, *sides)]
    faults = _misplaced(raw, peak, sides) if all(widths) else []
    if not all(widths):
        if len(sides) == 2:
            raise InputError("the windows' widths are not given, so --scatter-windows can take only one", raw.files[0])
        raw.warnings.append("The windows' widths are not given. Scatter was taken as half the scatter window's counts.")
        widths = [1, 1]
    parts = [np.maximum(raw.frames[side], 0) * (widths[0] / w / 2) for side, w in zip(sides, widths[1:], strict=True)]
    scatter = np.sum(parts, axis=0)
    check_scatter(scatter, raw.frames[peak], faults, "give --scatter-windows that adjoin the photopeak", raw)
    return scatter
