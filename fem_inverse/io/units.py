"""Units as tables spell them. Pint converts them, and is loaded only when two differ."""

from __future__ import annotations

import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

# Pint's name for each usual spelling, in any case. To Pint, "MG" is no mass, "F" a farad and "mgal" a volume.
_SPELLINGS = {
    "meter": "m|met(er|re)s?|m ?(asl|amsl|aod|bgl|bgs|nn)|m a\\.s\\.l\\.?",
    "kilometer": "km|kilomet(er|re)s?",
    "centimeter": "cm|centimet(er|re)s?",
    "millimeter": "mm|millimet(er|re)s?",
    "foot": "ft|feet|foot|ft ?(asl|amsl|msl|bgs)",
    "survey_foot": "us[- ]?ft|ft[- ]?us|us (survey )?f(oo|ee)t",
    "mile": "mi|miles?",
    "yard": "yd|yards?",
    "degree": "°|deg\\.?|degrees?|decimal degrees?|dd|(°|deg\\.? ?|degrees? ?)(e|w|n|s|east|west|north|south)",
    "degC": "(°|o|deg\\.?|degrees?|\\*)? ?c|(°|degrees? )?celsius",
    "degF": "(°|o|deg\\.?|degrees?|\\*)? ?f|(°|degrees? )?fahrenheit",
    "kelvin": "(°|deg\\.?|degrees?)? ?k|kelvins?",
    "galileo": "gal",
    "milligalileo": "mgals?|milligals?",
    "microgalileo": "[uμ]gals?|microgals?",
    "micrometer / second ** 2": "g\\.?u\\.?|gravity units?",
    "eotvos": "e[oö]tv[oö]s|eo",
    "percent": "%|percent|pct",
    "ppm": "ppm",
    "ppb": "ppb",
}
_MASS_PER = re.compile(r"(?P<mass>[kmuμnp]?g|mcg)(?:[/ ]|(?=l$))(?P<per>[dm]?l|k?g|[cd]?m\^?3)(?:\^?-1)?")
_BRACKETED = re.compile(r"[\[(]\s*([^\])]*?)\s*[\])]")
# Alone after a name, these more often number a sensor or mean a word than give a unit.
_DOUBTFUL = re.compile(r"[cfk]|mi|eo|(?-i:of|ok|OK)", re.IGNORECASE)
_NO_UNIT = re.compile(r"[^\W\d_]{4,}(?!.*/)|[^\W\d_]{2,}[ -]?\d{2}|^[\d\W]*$|^[xyz]$|[:#]")


def _normal(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°").replace("Â", ""))
    return text.replace("−", "-").replace("_", " ").strip()


@lru_cache(1024)
def usual(unit: str) -> str | None:
    """Pint's name for one of the usual spellings."""
    text = _normal(unit).lower()
    if match := _MASS_PER.fullmatch(text):
        mass, per = match["mass"].replace("mc", "u").replace("μ", "u"), re.sub(r"\^?3", "**3", match["per"])
        return f"{mass} / {per}"
    return next((name for name, spellings in _SPELLINGS.items() if re.fullmatch(spellings, text)), None)


def stated_unit(heading: str) -> str:
    """The unit in "x (km)", "Temp, °F", "depth_m" or "zinc mg/kg". Empty if there is none, as in "head (observed)"."""
    heading = heading[:200]
    bracketed = _BRACKETED.findall(heading)
    parts = [part for text in bracketed for part in (text, *re.split(r"[,;]\s*|\s+(?=\S{2})", text))]
    words = re.split(r"[\s_,:]+|(?<=[^\W\d])(?=°)", _BRACKETED.sub(" ", heading).strip())
    ends = [" ".join(words[k : k + n]) for k in range(len(words) - 1, 0, -1) for n in (2, 1)]
    ends = sorted(ends, key=lambda text: -text.count(" ")) + re.findall(r"^\w+ ?/ ?(\S+)$", heading)
    found = [text for text in (*parts, *(end for end in ends if not _DOUBTFUL.fullmatch(end))) if usual(text)]
    found += [text for text in bracketed if not _NO_UNIT.search(text) or (text.isalpha() and _parsed(text))]
    return (found or [word for word in words[1:] if "/" in word and _parsed(word)] or [""])[0]


@cache
def _registry() -> Any:
    import pint

    registry = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("ppb = 1e-9")
    registry.define("eotvos = 1e-9 / second ** 2")
    return registry


@cache
def _parsed(unit: str) -> Any:
    # Pint would work out a tower of powers, however long that takes.
    text = usual(unit) or re.sub(r"(?<=[^\W\d])(?:\^|\*\*)?(-?\d)(?!\d)", r"**\1", _normal(unit))
    if not re.fullmatch(r"(?:[^\W\d]{1,20}+(?:\*\*-?\d)?[ ·./]*| \*\* 2|\* |1/){1,8}", text):
        return None
    try:
        return _registry().Unit(text.replace(".", " ").replace("·", " "))
    except Exception:  # its parser raises many kinds
        return None


def is_unit(text: str) -> bool:
    """A single letter is more often a label."""
    return usual(text) is not None or "/" in text or (len(text) > 1 and _parsed(text) is not None)


def same_unit(unit: str, other: str) -> bool:
    return (usual(unit) or _normal(unit)) == (usual(other) or _normal(other))


def conversion(unit: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset that take a number in `unit` to `target`, or None if nothing does."""
    if same_unit(unit, target):
        return 1.0, 0.0
    source, goal = _parsed(unit), _parsed(target)
    if source is None or goal is None or source.dimensionality != goal.dimensionality:
        # "Level" and "LEVEL" are one label.
        return (1.0, 0.0) if source is None and unit.casefold() == target.casefold() else None
    zero, one = (float(_registry().Quantity(number, source).to(goal).magnitude) for number in (0.0, 1.0))
    return float(f"{one - zero:.12g}"), float(f"{zero:.12g}")


def factor(unit: str, target: str, default: float = 1.0) -> float:
    """That of `conversion`, or `default` if `unit` is empty or nothing converts it."""
    found = conversion(unit, target) if unit else None
    return default if found is None else found[0]
