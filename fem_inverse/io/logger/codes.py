"""Telling the numbers that a logger writes for "no reading" from its readings.

Any of them could be a reading in some log, so it counts as a code only where the record leaps to it and back.
"""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array

_REPEATED = [
    float(digit * count + tail)
    for digit in "1789"
    for count in range(4, 10)
    for tail in ("", *(f".{digit * n}" for n in (1, 2, 3, 4)))
]
_FULL_SCALE = [(2**bits - less) / scale for bits in (15, 16, 31, 32) for less in (0, 1, 2) for scale in (1, 10)]
_LARGE = [number for number in (*_REPEATED, *_FULL_SCALE, 6999, 7999, 9998, 99998) if number > 3000]
_COLD = [127, 196.6, 273.1, 273.15, 273.2, 327.68, 459.67, 888, 888.8, 888.88, 999.99, 1111]
# No thermometer is likely to show exactly these, and a column may have nothing else.
_UNLIKELY = np.r_[_LARGE, np.negative(_LARGE + _COLD)]
# These can be true. A DS18B20 starts at 85 °C, which is 185 °F; the others fill a display or a converter.
_DISPLAYS = [99.9, 99.99, 888, 888.8, 888.88, 999, 999.9, 999.99, -99, -99.9, -99.99, -273]
_POSSIBLE = np.r_[85, 185, _DISPLAYS, 127, -128, 255, 327.67, 655.35, 1023.75, 2047.75]
# Overloads, such as 9.9e37.
_OVERLOAD = 1e15
# An open thermistor reads colder than any weather, and no sensor in a body survives the heat.
_COLDEST, _HOTTEST, _BELOW_ANY_ZERO = -100.0, 6000.0, -460.0
# A leap is this many times the steps beside it; more, if those die away in its direction, as after a quench.
_LEAP, _LEAP_INTO_A_DECAY, _BESIDE = 5.0, 30.0, 3


def scattered_codes(values: Array) -> Array:
    """The same for readings of any quantity and in no order: known codes that dwarf all the other values."""
    suspects = np.isin(np.abs(values), _LARGE) | (np.abs(values) >= _OVERLOAD**2)
    rest = np.abs(values[~suspects & ~np.isnan(values)]).max(initial=0.0) or np.inf
    is_known = np.abs(values) < _OVERLOAD**2
    return suspects & (np.abs(values) > np.where(is_known, 2 * _LEAP, _OVERLOAD) * rest)


def fill_codes(values: Array, lowest: float, is_sensor: bool) -> Array:
    """Which of the values, in the order of time, are codes. None can be `lowest` or less.

    A sensor within a body cannot leap and return. The truth at its surface can, so there only known codes count.
    """
    codes = (np.abs(values) >= _OVERLOAD) | (values <= lowest)
    for test in (_known, *(_out_of_range, _stuck) * is_sensor):
        rest = np.flatnonzero(~codes & ~np.isnan(values))
        codes[rest] = test(values[rest]) if len(rest) else []
    return codes


def _known(values: Array) -> Array:
    unlikely = np.isin(values, _UNLIKELY)
    listed = unlikely | np.isin(values, _POSSIBLE)
    return unlikely if listed.all() else _standing_out(values, listed, unlikely, at_ends=True)


def _stuck(values: Array) -> Array:
    """Any one number to which the record leaps, more than once or for some time."""
    steps = np.abs(np.diff(values))
    changes = np.flatnonzero(steps)
    if len(changes) < 2 * _BESIDE:
        return np.zeros(len(values), bool)
    leaps = steps[changes] > 4 * _LEAP * np.median(steps[changes])
    suspects = np.isin(values, values[changes[1:][leaps[:-1] & leaps[1:]]])
    found = _standing_out(values, suspects, np.zeros(len(values), bool), at_ends=False)
    levels, counts = np.unique(values[found], return_counts=True)
    repeated = np.isin(values, levels[counts > 1])
    return _standing_out(values, repeated, np.zeros(len(values), bool), at_ends=True)


def _out_of_range(values: Array) -> Array:
    """Rows that are far apart from all others, with nothing on the way there, and need not be all alike."""
    found = np.zeros(len(values), bool)
    for far, impossible in ((values > _HOTTEST, True), (values < _BELOW_ANY_ZERO, True), (values < _COLDEST, False)):
        far, rest = far & ~found, values[~far & ~found & (values <= _HOTTEST)]
        if far.any() and len(rest):
            gap = max(values[far].min() - rest.max(), rest.min() - values[far].max())
            # One long stay in the cold may be a plunge into liquid nitrogen.
            brief = far.mean() < (0.1 if np.count_nonzero(np.diff(far, prepend=False) & far) == 1 else 0.5)
            if gap > np.ptp(rest) and (far.mean() < 0.5 if impossible else brief and np.ptp(values[far]) < 0.1 * gap):
                found |= far
    return found


def _standing_out(values: Array, suspects: Array, unlikely: Array, at_ends: bool) -> Array:
    """The runs of one suspect value that the other values do not lead to on either side."""
    others = values[~suspects]
    if not suspects.any() or not len(others):
        return np.zeros(len(values), bool)
    fresh = suspects & (np.diff(values, prepend=np.nan) != 0)
    starts, run = np.flatnonzero(fresh), np.cumsum(fresh) - 1
    level, length = values[starts], np.bincount(run[suspects])
    changes = np.abs(np.diff(others))
    usual = np.median(changes[changes > 0]) if changes.any() else 0.0
    place, padded = np.cumsum(~suspects)[starts], np.pad(others, _BESIDE + 1, constant_values=np.nan)
    outward = np.arange(_BESIDE + 1)
    sides = padded[place[:, None] + _BESIDE - outward], padded[place[:, None] + _BESIDE + 1 + outward]
    jumps, apart = [side[:, 0] - level for side in sides], np.ones(len(starts), bool)
    for side, jump in zip(sides, jumps, strict=True):
        steps = np.nan_to_num(np.diff(side))
        returns = (jumps[0] * jumps[1] > 0) & (length == 1)
        decays = (
            (steps[:, 0] * jump > 0) & (np.abs(steps[:, 1]) < 0.85 * np.abs(steps[:, 0])) & ~unlikely[starts] & ~returns
        )
        least = np.maximum(
            _LEAP * np.maximum(np.abs(steps).max(axis=1), usual), _LEAP_INTO_A_DECAY * decays * np.abs(steps[:, 0])
        )
        apart &= np.where(np.isnan(jump), at_ends, np.abs(jump) > least)
    # A record of flat stretches is one of true steps, and so is a stair on the way up.
    apart &= (unlikely[starts] | (length <= 2) | (len(np.unique(others)) > _BESIDE)) & ~(jumps[0] * jumps[1] < 0)
    apart |= unlikely[starts] & (np.maximum(level - others.max(), others.min() - level) > np.ptp(others))
    return suspects & apart[run]
