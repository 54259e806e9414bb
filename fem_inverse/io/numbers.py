"""Numbers as people spell them in tables."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import islice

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
_WITNESSES = 15
_GROUPING = "[ \u00a0\u202f\u2009'’]"


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{_GROUPING}|{thousands})\d{{3}})+"
    digits = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)"
    # Some programs write the minus sign last.
    return re.compile(rf"[-+−–]?{digits}(?:[eEdD][-+−]?\d+)?|{digits}-", re.ASCII)


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_COMMON = {"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(_GROUPING[1:-1])
_CLEANERS = {".": str.maketrans(_COMMON | {",": None}), ",": str.maketrans(_COMMON | {".": None, ",": "."})}


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_number(text: str) -> bool:
    return (_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text)) is not None


def parse_number(text: str, decimal: str) -> float | None:
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    text = text.translate(_CLEANERS[decimal])
    return -float(text[:-1]) if text[-1] == "-" else float(text)


def loose_number(text: str) -> float | None:
    """A number on its own, where a comma can only mark decimals."""
    number = parse_number(text, "," if "," in text else ".")
    return number if number is not None and abs(number) < LARGEST else None


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark shown by most of the first numbers that can be read in only one way. "1,234" shows none."""
    marked = (text for text in texts if "." in text or "," in text)
    readings = ([mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)] for text in marked)
    shown = list(islice((marks[0] for marks in readings if len(marks) == 1), _WITNESSES))
    return max(shown, key=shown.count, default=None)
