"""Choosing the photopeak among the energy windows, and estimating its scatter from the others."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import Acquisition

# In keV: Tl-201, Ho-166, Ga-67, Sm-153, Lu-177, Co-57, Tc-99m, I-123, In-111 and I-131.
_LINES = (71, 167, 81, 93, 185, 300, 103, 113, 208, 122, 140.5, 159, 171, 245, 364)
_SCATTER_NAME = re.compile(r"scat|(?<![a-z])(sc|lower|upper)(?![a-z])", re.IGNORECASE)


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


def photopeak(raw: Acquisition, wanted: int | str | None, scatter: list[int]) -> int:
    def merit(index: int) -> tuple[bool, bool, bool, float]:
        window = raw.windows[index]
        on_line = any(abs((window.energy or 0) / line - 1) < 0.025 for line in _LINES)
        return index not in scatter, not _SCATTER_NAME.search(window.name), on_line, raw.frames[index].sum(dtype=float)

    index = max(range(len(raw.windows)), key=merit) if wanted is None else _find(raw, wanted, "--window")
    if index in scatter:
        raise InputError(f"--scatter-windows includes the photopeak's window; the file has {_listing(raw)}")
    if wanted is None and len(raw.windows) > 1:
        raw.warnings.append(
            f"Energy window {_describe(raw, index)} was taken as the photopeak. "
            f"The file has {_listing(raw)}; choose with --window."
        )
    return index


def estimate_scatter(raw: Acquisition, peak: int, sides: list[int]) -> Array:
    """The trapezium under the photopeak, from the counts per keV at each side. A missing side has none."""
    widths = [raw.windows[index].width for index in (peak, *sides)]
    if not all(widths):
        if len(sides) == 2:
            raise InputError("the windows' widths are not given, so --scatter-windows can take only one", raw.files[0])
        raw.warnings.append("The windows' widths are not given. Scatter was taken as half the scatter window's counts.")
        widths = [1, 1]
    parts = [np.maximum(raw.frames[side], 0) * (widths[0] / w / 2) for side, w in zip(sides, widths[1:], strict=True)]
    return np.sum(parts, axis=0)
