"""The units of a log's readings."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fem_inverse.io import headings
from fem_inverse.io.logger.preamble import preamble_units
from fem_inverse.io.table import Table
from fem_inverse.io.units import conversion, usual

CELSIUS, FAHRENHEIT, KELVIN, FLUX = "°C", "°F", "K", "W/m²"
ABSOLUTE_ZERO = {CELSIUS: -273.15, FAHRENHEIT: -459.67, KELVIN: 0.0}
_SYMBOLS = {"degC": CELSIUS, "degF": FAHRENHEIT, "kelvin": KELVIN}
# Sizes and zeros on the Celsius scale, so that the usual three need no library.
_SCALES = {CELSIUS: (1.0, 0.0), FAHRENHEIT: (5 / 9, -160 / 9), KELVIN: (1.0, -273.15)}
_MARKED = re.compile(
    r"(?:[°º˚]|(?<![a-z])deg(?:rees?)?[ ._]?|(?<=[a-z])(?-i:Deg))([cfk])(?![a-z])|(celsius|fahrenheit|kelvin)|(℃|℉)",
    re.I,
)
_SUFFIX = re.compile(r"(?i:(?:.*temp[a-z]*|t)[ _.]?\d*)(?:[ _.]([CFcf])|([CF]))")
_FLUX_SUFFIX = re.compile(r"_([kM]?W)(?:_per)?[_/]?([cm]?m)[_^-]*2$")
_FACTOR = re.compile(r"(?:0[.,](0*)1|1/1(0*)0) ?[°º]|[°º]\w ?[x×*/] ?1(0*)0(?!\d)")
_OTHER_UNIT = re.compile(
    r"[mµμuk]?(v|volts?|ohms?|Ω)(dc)?|ma|% ?(rh)?|rh|[hkm]?pa|m?bar|psi|counts?|lux|hz|ppm|ml|.+/.+|.+-[123]", re.I
)
_OTHER_NAME = re.compile(
    r"(?<![a-z])(rh|humid[a-z]*|volt(age|s)?|v?batt?(ery)?|pressure|resistance|[mµμu]v|ohms?)(?![a-z])", re.I
)
_LABEL = re.compile(r"avg|smp|min|max|top|mid|bot|low|air|in|out|raw|cal|ref|tc|rtd|ntc|type.*|ch.*|[a-z]|.*\d.*", re.I)
_LENGTHS = ("meter", "centimeter", "millimeter", "foot")


def symbol(unit: str) -> str:
    """°C, °F or K for a spelling of one, and else the unit as it is."""
    return "degR" if unit in ("°R", "ºR") else _SYMBOLS.get(usual(unit) or "", unit)


def _heading_unit(table: Table, column: int) -> str:
    name, stated = table.names[column][:200], table.unit(column)[:40]
    if symbol(stated) in _SCALES or (table.units[column].strip("[]()- ") and not _LABEL.fullmatch(stated)):
        return symbol(stated)
    if marked := _MARKED.search(name):
        return symbol(marked[1] or marked[2] or marked[3])
    if flux := _FLUX_SUFFIX.search(name):
        return f"{flux[1]}/{flux[2]}²"
    # T_C is the third sensor if there is a T_B.
    if (suffix := _SUFFIX.fullmatch(name)) and not {name[:-1] + letter for letter in "BbEe"} & set(table.names):
        return symbol(suffix[1] or suffix[2])
    # A length tells where the sensor is.
    return "" if usual(stated) in _LENGTHS or (_LABEL.fullmatch(stated) and not is_foreign(stated)) else symbol(stated)


def is_temperature(table: Table, column: int) -> bool:
    return _heading_unit(table, column) in _SCALES


def is_foreign(unit: str) -> bool:
    """Whether it is a usual unit of something other than temperature."""
    return _OTHER_UNIT.fullmatch(unit) is not None


def is_something_else(table: Table, column: int) -> bool:
    """Whether its heading shows that it is no temperature."""
    unit, name = _heading_unit(table, column), table.names[column][:200]
    return bool(is_foreign(unit) or (not unit and _OTHER_NAME.search(name) and "temp" not in name.lower()))


def row_units(table: Table, column: int) -> Sequence[str]:
    """Each reading's unit, or one for all, from the heading, a column of units or the lines above; or empty."""
    if unit := _heading_unit(table, column):
        return [unit]
    for listed in sorted(table.headed(headings.UNIT), key=lambda j: abs(j - column - 0.25))[:1]:
        symbols = {cell: symbol(cell[:40]) for cell in set(table.columns[listed])}
        if any(unit in _SCALES or is_foreign(unit) for unit in symbols.values()):
            return [symbols[cell] for cell in table.columns[listed]]
    stated = {symbol(unit) for unit in preamble_units(table)} & set(_SCALES)
    return list(stated) if len(stated) == 1 and not is_something_else(table, column) else [""]


def divisor(table: Table, column: int) -> float:
    """Ten for a heading such as "T (0.1 °C)" or "°C x 10"."""
    found = _FACTOR.search(f"{table.names[column][:200]} {table.units[column][:200]}")
    return 10.0 ** (1 + len("".join(found.groups("")))) if found else 1.0


def converter(unit: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset from one unit to the other, or None if there are none."""
    if unit in _SCALES and target in _SCALES and unit != target:
        (size, zero), (goal_size, goal_zero) = _SCALES[unit], _SCALES[target]
        return size / goal_size, (zero - goal_zero) / goal_size
    return conversion(unit, target)


def kelvins_per_degree(unit: str) -> float | None:
    """None unless it is a unit of temperature."""
    found = None if not unit or is_foreign(unit) else converter(unit, KELVIN)
    return found[0] if found else None
