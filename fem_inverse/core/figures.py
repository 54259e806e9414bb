"""Numbers as a sentence gives them."""

from __future__ import annotations

import math


def with_error(value: float, deviation: float | None) -> str:
    """Such as "462.6 ± 11.5": enough digits of the value to show a change by its deviation."""
    if deviation is None or not 0 < deviation < math.inf:
        return f"{value:.4g}"
    digits = math.floor(math.log10(abs(value) or deviation)) - math.floor(math.log10(deviation)) + 2
    return f"{_spelled(value, min(max(digits, 2), 12))} ± {_spelled(deviation, 2)}"


def _spelled(value: float, digits: int) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:#.{digits}g}"
