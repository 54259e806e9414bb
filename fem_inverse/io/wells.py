"""A table of wells: a position and a rate in each row, and perhaps an experiment, a start and an end."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.coordinates import columns_by_name, coordinate_columns, data_columns, degree_columns
from fem_inverse.io.moments import Moments, moments_of, time_unit
from fem_inverse.io.sensors import Choices, Sensors, placed_rows
from fem_inverse.io.table import Table, plain
from fem_inverse.io.table_formats import read_tables, table_of_places

MOST_WELLS = 10_000
_UNIT = r"( (in )?\w{1,7}){0,3}"
_OUTWARD = "pump(ing|ed|age)?|extraction|abstraction|withdrawal|discharge|production|yield"
_RATE = rf"(({_OUTWARD}|injection|flow|well|mass|emission) ?)?rate{_UNIT}", rf"(q|flow|{_OUTWARD}){_UNIT}"
_START = rf"(t ?|time ?)?(start|begin|on|from)( ?(time|date))?{_UNIT}|t0"
_END = rf"(t ?|time ?)?(end|stop|off|to|until)( ?(time|date))?{_UNIT}|t1"
_EXPERIMENT = "(experiment|test|exp)( ?(id|name|no|nr|number))?"
# Rates whose unit of time is part of a word.
_WORDS = {"gpm": ("gal", "min"), "gpd": ("gal", "d"), "lps": ("L", "s"), "lpm": ("L", "min"), "cfs": ("ft3", "s")}
_WORDS |= {"cms": ("m3", "s"), "cmd": ("m3", "d"), "cmh": ("m3", "h"), "mgd": ("Mgal", "d"), "w": ("J", "s")}


@dataclass(frozen=True)
class WellTable:
    """`rows` has the rates as its values, and the experiments. The rates are in `amount` per `per`, where known."""

    rows: Sensors
    start: Moments | None
    end: Moments | None
    amount: str
    per: str


def read_wells(path: Path, axes: str, degrees: bool, choices: Choices) -> WellTable:
    """`choices` are the readings'. The names of their columns serve here too, where this table has them."""
    table = table_of_places(read_tables(path, choices.decimal), "a file of its own")
    if len(table.lines) > MOST_WELLS:
        raise InputError(f"it has {len(table.lines):,} rows, and {MOST_WELLS:,} are the most; merge some", path)
    own = re.escape(plain(str(choices.experiment or "")))
    start, end, experiment = (_column(table, form) for form in (_START, _END, f"{_EXPERIMENT}|{own}".rstrip("|")))
    rate = next((found for form in _RATE if (found := _column(table, form)) is not None), None)
    named = {**columns_by_name(table, choices.coordinates), **(degree_columns(table) if degrees else {})}
    columns = coordinate_columns(table, axes, named, (rate, start, end, experiment))
    left = [j for j in data_columns(table) if j not in (*columns, rate, start, end, experiment)]
    if rate is None and not any(table.names) and len(left) == 1:
        rate = left.pop()
    if rate is None:
        raise InputError(f"no column is headed rate; the columns are {table.described(range(len(table.names)))}", path)
    if timed := [j for j in table.headed(r"(\w+ )?(time|date|duration|t|day)( \w+)?") if j not in (start, end)]:
        raise InputError(f"{table.label(timed[0])} would be passed over; head a well's times start and end", path)
    if left:
        table.warnings.append(f"{path.name}: column {table.described(left)} was not used.")
    rates = table.numbers(rate)
    if np.isnan(rates).any():
        raise table.refuse("this well has no rate; fill it in, or delete the row", np.isnan(rates))
    if table.headed(rf"({_OUTWARD}).*", [rate]) and (rates > 0).any():
        table.warnings.append(
            f"{path.name}: a positive rate injects, even under {table.label(rate)}; make it negative if the well pumps."
        )
    times = [None if j is None else moments_of(table, j, choices.date_order) for j in (start, end)]
    uses = {"rates": rate, "experiments": experiment, "starts": start, "ends": end}
    use = ", ".join(f"{what} from {table.label(j)}" for what, j in uses.items() if j is not None)
    rows = placed_rows(table, columns, axes, rates, table.label(rate), use)
    names = None if experiment is None else np.array(table.columns[experiment], object)
    return WellTable(replace(rows, experiments=names), times[0], times[1], *_rate_unit(table, rate))


def _column(table: Table, form: str) -> int | None:
    if len(found := table.headed(form)) > 1:
        raise InputError(f"columns {table.described(found)} seem to mean the same; keep one of them", table.path)
    return found[0] if found else None


def _rate_unit(table: Table, column: int) -> tuple[str, str]:
    heading = unicodedata.normalize("NFKC", table.names[column]).replace("−", "-")
    bracketed = re.findall(r"[\[(]\s*([^\])]*?)\s*[\])]", heading)
    after_name = re.sub(r"(?i)^(.*rate|[^\W\d_]+)[\s_,:]*(in )?", "", heading).replace("_", " ")
    unit = unicodedata.normalize("NFKC", table.units[column].strip("[]() -")) or (bracketed or [after_name])[0]
    if not unit:
        return "", ""
    if unit.casefold() in _WORDS:
        return _WORDS[unit.casefold()]
    parts = re.fullmatch(r"(.+?)(?:\s*/\s*|\s+per\s+|[\s·.*]+|(?<=3))([^\W\d]+)(?:\^?-1)?", unit)
    if parts is None or (per := time_unit(parts[2])) is None:
        raise InputError(
            f"the unit {unit!r} of {table.label(column)} is not an amount per time; write it as m3/d, L/s or kg/h, "
            "or leave it out",
            table.path,
        )
    return parts[1], per
