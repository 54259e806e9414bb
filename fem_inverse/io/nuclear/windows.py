"""Choosing the photopeak among the energy windows."""

from __future__ import annotations

import re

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


def describe(raw: Acquisition, index: int) -> str:
    span = raw.windows[index].span
    return f"{index + 1} ({span})" if span else str(index + 1)


def listing(raw: Acquisition) -> str:
    return ", ".join(describe(raw, index) for index in range(len(raw.windows)))


def find_window(raw: Acquisition, wanted: int | str, flag: str, expected: str = "one energy window") -> int:
    text = str(wanted).strip().casefold()
    names = [window.name.casefold() for window in raw.windows]
    matches = [index for index in range(len(names)) if text == str(index + 1)]
    matches = matches or [index for index, name in enumerate(names) if text and text == name]
    if len(matches) != 1:
        raise InputError(f"{flag} {wanted} is not {expected}; choose from {listing(raw)}", raw.files[0])
    return matches[0]


def gap(window: Window, peak: Window) -> float:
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
            if gap(window, peak) > -0.5 and (full or wide):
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

    index = max(range(len(raw.windows)), key=merit) if wanted is None else find_window(raw, wanted, "--window")
    if index in scatter:
        raise InputError(f"--scatter-windows includes the photopeak's window; the file has {listing(raw)}")
    if wanted is None and len(raw.windows) > 1:
        raw.warnings.append(
            f"Energy window {describe(raw, index)} was taken as the photopeak. "
            f"The file has {listing(raw)}; choose with --window."
        )
    if len(raw.windows[index].ranges) > 1:
        raw.warnings.append(f"Window {describe(raw, index)} has several ranges. μ is for the first; see --energy.")
    return index
