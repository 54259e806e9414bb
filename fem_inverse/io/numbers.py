"""Numbers as people spell them in tables."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Beyond this, the product of three lengths could overflow.
LARGEST = 1e100
_MISSING = frozenset(
    {
        "",
        "na",
        "nan",
        "-nan",
        "n/a",
        "n.a.",
        "n.d.",
        "nd",
        "null",
        "none",
        "nil",
        "missing",
        "nodata",
        "no data",
    }
    | {"-", "--", "---", "–", "—", "?", ".", "#n/a", "#nv", "#na", "<na>"}
)
_GROUPING = "[ \u00a0\u202f\u2009'’]"


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{_GROUPING}|{thousands})\d{{3}})+"
    return re.compile(rf"[-+−–]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eEdD][-+−]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_COMMON = {"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(_GROUPING[1:-1])
_CLEANERS = {".": str.maketrans(_COMMON | {",": None}), ",": str.maketrans(_COMMON | {".": None, ",": "."})}


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def parse_number(text: str, decimal: str) -> float | None:
    return float(text.translate(_CLEANERS[decimal])) if _PATTERNS[decimal].fullmatch(text) else None


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark shown by the first number that can be read in only one way. "1,234" shows none."""
    for text in texts:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None
