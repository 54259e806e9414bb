"""Readings that are more than a number: non-detects, over-range readings and estimates; and angles."""

from __future__ import annotations

import re

from fem_inverse.io.numbers import is_number

BELOW, EXACT, ABOVE = -1, 0, 1
_LIMIT = r"l?lo[dq]|[mri]?dl|[ml]?rl|[pme]?ql|lor|nwg|bg|ng|l[dq]|(?:detection|reporting) limit|det\.? ?lim\.?|d\.l\.?"
_UNDER = (
    r"(?!(?-i:Nd))n\.? ?d\.?(?!-)|n\.n\.?|b\.?d\.?l\.?|bm?[drq]l|blo?[dq]|bmdl"
    r"|non[- ]?detect(?:ed|s)?|not detect(?:ed|able)|undetected"
    rf"|below (?:the )?(?:detection|{_LIMIT})|(?:<=?|≤) ?(?:{_LIMIT})|(?-i:trace)|under[- ]?range"
)
_OVER = r"(?:over|above)[- ]?range|off[- ]?scale|tntc|aql|alq|(?:>=?|≥) ?(?:u?loq|ul|uq?l|range|max)"
_NUMBER = r"(?P<number>[-+−.,]?\d(?:[\d.,'’ ]*\d)?\.?(?:e[-+]?\d+)?)"
# A letter after a number is a laboratory's flag. U: undetected. J, B, D: estimated, also in the blank, diluted.
_FORMS = [
    (side, re.compile(form, re.IGNORECASE))
    for side, form in (
        (BELOW, rf"(?:{_UNDER})(?: ?[(\[@:]? ?(?:<=?|≤)? ?{_NUMBER} ?[)\]]?)?"),
        (BELOW, rf"[(\[]?(?:<=?|≤|＜|lt|less than) ?{_NUMBER}[)\]]? ?\(?(?:u?j|u|nd|\*|{_LIMIT})?\)?"),
        (BELOW, rf"{_NUMBER} ?\(?(?-i:UJ?|ND)\)?"),
        (ABOVE, rf"(?:{_OVER})(?: ?[(\[]? ?(?:>=?|≥)? ?{_NUMBER} ?[)\]]?)?"),
        (ABOVE, rf"(?:>=?|≥|＞|gt|greater than|more than) ?{_NUMBER} ?[je*]?"),
        (EXACT, rf"{_NUMBER}(?: ?(?-i:J[-+BD]?)| (?-i:[BD]J?))"),
    )
]
_NOT_TAKEN = re.compile(r"n[smt]|n\.[sm]\.|dry|not (sampled|measured|analy[sz]ed|tested)|no sample", re.IGNORECASE)
_PART = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?:(?P<before>[NSEW]) ?|(?P<sign>[-−]))?(?P<d>{_PART}) ?(?P<mark>[°º˚])?"
    rf"(?:(?<!\d) ?(?P<m>{_PART}) ?['′’]?(?:(?<!\d) ?(?P<s>{_PART}) ?(?:[\"″”]|'')?)?)? ?(?P<after>[NSEW])?"
)


def qualified(text: str) -> tuple[int, str] | None:
    """On which side of its number the reading lies, and that number's text, which is empty for a bare word."""
    if len(text) < 60:
        for side, form in _FORMS:
            if (match := form.fullmatch(text.replace("\u00a0", " "))) and is_number(match["number"] or "0"):
                return side, match["number"] or ""
    return None


def is_not_taken(text: str) -> bool:
    """Whether a record says that there was no sample."""
    return _NOT_TAKEN.fullmatch(text) is not None


def angle(text: str) -> float | None:
    """The degrees in 45°30'15"N, S 33 52.5 or 7.25°E. A plain number is no angle."""
    match = _ANGLE.fullmatch(text) if len(text) < 40 else None
    if (
        match is None
        or not (match["before"] or match["after"] or match["mark"])
        or (match["before"] and match["after"])
    ):
        return None
    # "N1" and "12S" name wells.
    if text.isalnum():
        return None
    degrees, minutes, seconds = (float((match[part] or "0").replace(",", ".")) for part in ("d", "m", "s"))
    negative = match["sign"] or (match["before"] or match["after"]) in ("S", "W")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1) if max(minutes, seconds) <= 60 else None


def is_reading(text: str) -> bool:
    return is_number(text) or qualified(text) is not None or angle(text) is not None
