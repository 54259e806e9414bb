"""The readings of a table: their column, their unit, and the intervals that non-detects stand for."""

from __future__ import annotations

import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.io import headings
from fem_inverse.io.coordinates import coordinate_like, data_columns
from fem_inverse.io.logger.codes import scattered_codes
from fem_inverse.io.numbers import is_missing
from fem_inverse.io.qualifiers import ABOVE, BELOW, EXACT, qualified
from fem_inverse.io.selection import listed_values
from fem_inverse.io.stamps import is_stamp, is_time_of_day
from fem_inverse.io.table import Table, listed_lines, plain
from fem_inverse.io.units import conversion, is_unit, same_unit, usual

_YES, _NO = {"y", "yes", "true", "t", "1", "ja", "x", "left"}, {"n", "no", "false", "f", "0", "nein"}
_FLAGGED_BELOW = re.compile(r"<=?|≤|u[jb*]?|ju|lt|less than", re.IGNORECASE)
_FLAGGED_ABOVE = re.compile(r">=?|≥|gt|greater than", re.IGNORECASE)
_FLAGGED_BAD = re.compile(r"(?-i:R)|rejected|omit|invalid|bad", re.IGNORECASE)
_CONCENTRATION = r"(?i)[mµμun]?(g|mol)/(l|k?g|m[3³])|pp[mb]"
_NUMBER_FIRST = re.compile(r"[<>≤≥~ ]*[-+−]?[.,]?\d")


@dataclass(frozen=True)
class Measured:
    """The two ends of each reading, and its error, in `unit`. `use` is for the account of what was read."""

    low: Array
    high: Array
    errors: Array | None
    unit: str
    use: str


def value_column(table: Table, taken: list[int | None]) -> int:
    candidates = [j for j in data_columns(table) if j not in taken]
    if len(named := table.headed(headings.READING, set(candidates) | set(_spoilt(table, taken)))) == 1:
        return named[0]
    # A flat mesh's sensors may still list their third coordinate.
    context = {*table.headed(headings.CONTEXT), *coordinate_like(table)}
    # Readings with unreadable cells must not lose to a tidy column beside them.
    candidates = sorted({*candidates, *_spoilt(table, taken, empty=set(candidates) <= context)})
    candidates = (
        [j for j in candidates if j not in context]
        or [j for j in candidates if plain(table.names[j]) != "z"]
        or candidates
    )
    candidates = [j for j in candidates if _varies(table, j)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError("no column of numbers is left for the readings", table.path)
    raise InputError(
        f"the readings could be in column {table.described(named or candidates)}; choose one with --value", table.path
    )


def _varies(table: Table, column: int) -> bool:
    """Non-detects are readings even if all are alike."""
    cells = table.columns[column]
    return len(set(cells)) > 1 or qualified(cells[0]) is not None


def _spoilt(table: Table, taken: list[int | None], empty: bool = False) -> list[int]:
    """Named columns that are mostly text but have some numbers; with `empty`, also those with nothing."""

    def could_be(cells: Sequence[str]) -> bool:
        present = [cell for cell in cells[:: len(cells) // 200 + 1] if not is_missing(cell) or qualified(cell)]
        numbers = sum(
            bool(_NUMBER_FIRST.match(cell) or qualified(cell)) and not is_stamp(cell) and not is_time_of_day(cell)
            for cell in present
        )
        return 5 * numbers >= len(present) if present else empty

    others = {*taken, *table.numeric(), *table.headed(f"{headings.REMARK}|{headings.CONTEXT}|{headings.LABEL}|")}
    return [j for j, cells in enumerate(table.columns) if j not in others and could_be(cells)]


def measured(
    table: Table,
    column: int,
    error: int | None,
    codes: Sequence[float],
    detection_limit: float | None = None,
    unit: str | None = None,
) -> Measured:
    """In `unit`, by default the commonest of the column. So is `detection_limit`, which is for a bare ND."""
    sides, numbers = table.qualified(column, codes)
    _drop_codes(table, numbers, sides == EXACT)
    uses = _apply_flags(table, column, sides, numbers)
    own = _row_units(table, column, ~np.isnan(numbers))
    present = (sides != EXACT) | ~np.isnan(numbers)
    spellings, kinds = Counter(own[present].tolist()), Counter[str]()
    for each, count in spellings.items():
        kinds[usual(each) or each] += count
    target = unit or max(
        spellings, key=lambda each: (bool(each), kinds[usual(each) or each], spellings[each]), default=""
    )
    numbers = _converted(table, column, numbers, own, target)
    others = listed_values(each for each in spellings if each and conversion(each, target) != (1.0, 0.0))
    if others:
        uses.insert(0, f"converted from {others} to {target}")
    elif target and target not in table.names[column]:
        uses.insert(0, f"in {target}" if any(spellings) else f"taken as {target}")
    if others and unit is None:
        table.warnings.append(
            f"{table.path.name}: converted {others} to {target}, the unit of most rows and so of the flags; "
            "--unit chooses another."
        )
    if (bare := (sides == BELOW) & np.isnan(numbers)).any() and (
        listed := _companion(table, column, headings.LIMIT)
    ) is not None:
        limits = np.where(bare, table.limits(listed, codes)[1], np.nan)
        numbers[bare] = _converted(table, listed, limits, _or_own(table, listed, own), target)[bare]
        uses.append(f"limits from {table.label(listed)}")
    _assume_limits(table, sides, numbers, detection_limit)

    floor = -np.inf if ((numbers < 0) | ((numbers == 0) & (sides == BELOW))).any() else 0.0
    low, high = np.where(sides == BELOW, floor, numbers), np.where(sides == ABOVE, np.inf, numbers)
    errors = None if error is None else _errors(table, error, codes, numbers, own, target)
    use = f"readings from {table.label(column)}" + "".join(f", {each}" for each in uses)
    return Measured(low, high, errors, target, use + ("" if error is None else f"; errors from {table.label(error)}"))


def _drop_codes(table: Table, numbers: Array, exact: Array) -> None:
    """A spill may well read 9999, so such a number is only questioned."""
    found = scattered_codes(numbers) & exact
    for code in np.unique(numbers[found]).tolist():
        rows, is_doubtful = found & (numbers == code), 0 < code < 1e10
        verdict = (
            "was fitted; if it is a fill code, name it with --missing" if is_doubtful else "was taken as a fill code"
        )
        table.warnings.append(f"{table.path.name}: {code:.10g} on {listed_lines(table.lines[rows])} {verdict}.")
        numbers[rows & (not is_doubtful)] = np.nan


def _companions(table: Table, column: int, pattern: str, content: str = "") -> list[int]:
    """The columns of this kind that may go with the readings, nearest first: those that repeat their name, if any.

    Under any heading, a column is of the kind if all its cells have the form `content`.
    """
    name = re.escape(plain(table.names[column]))
    others = [j for j in range(len(table.names)) if j != column]
    if own := table.headed(f"{name} ?({pattern})|({pattern}) {name}", others):
        return own
    rivals = tuple(f"{plain(table.names[j])} " for j in data_columns(table) if j != column and len(table.names[j]) > 1)
    alike = [
        j
        for j in others
        if content and any(table.columns[j]) and all(re.fullmatch(content, cell) for cell in table.columns[j] if cell)
    ]
    general = [j for j in {*table.headed(pattern, others), *alike} if not plain(table.names[j]).startswith(rivals)]
    # A wide table may repeat the heading after each substance.
    return sorted(general, key=lambda j: abs(j - column - 0.25))


def _companion(table: Table, column: int, pattern: str, content: str = "") -> int | None:
    return next(iter(_companions(table, column, pattern, content)), None)


def _owned(table: Table, column: int, pattern: str, content: str) -> list[int]:
    """The companions that are not another's. A flag belongs to the substance before it, and a sign to the next."""
    found = _companions(table, column, pattern, content)
    substances = set(data_columns(table)) - {*table.headed(headings.CONTEXT), *coordinate_like(table)} | {column}
    if table.headed(headings.READING, [column]) or len(substances) == 1:
        return found

    def owner(flag: int) -> int:
        named = [j for j in substances if f" {plain(table.names[j])} " in f" {plain(table.names[flag])} "]
        return min(named or substances, key=lambda j: abs(flag - j + (0.25 if pattern == headings.SIGN else -0.25)))

    return [j for j in found if owner(j) == column]


def _apply_flags(table: Table, column: int, sides: Array, numbers: Array) -> list[str]:
    """Mark in `sides` the readings that another column calls non-detects or over range."""
    kinds: list[tuple[str, str, Collection[str]]] = [
        (headings.SIGN, "[<>]?=?|[≤≥]", ()),
        (headings.QUALIFIER, "", ()),
        (headings.DETECTED, "", _NO),
        (headings.CENSORED, "", _YES),
    ]
    uses = []
    for j, below in ((j, below) for name, form, below in kinds for j in _owned(table, column, name, form)):
        flags = np.array([_flag(cell, below) for cell in table.columns[j]])
        if (marked := (flags != EXACT) & (sides == EXACT)).any():
            sides[marked] = flags[marked]
            numbers[marked & (numbers == 0)] = np.nan  # a zero beside a flag is no limit
            uses.append(f"non-detects by {table.label(j)}")
        rejected = np.array([bool(_FLAGGED_BAD.fullmatch(cell)) for cell in table.columns[j]]) & ~np.isnan(numbers)
        if rejected.any():
            table.warnings.append(
                f"{table.path.name}: {table.label(j)} rejects the readings on {listed_lines(table.lines[rejected])}, "
                "but they were used; delete them, or keep the others with --where."
            )
    return uses


def _flag(cell: str, below: Collection[str]) -> int:
    if cell.casefold() in below or _FLAGGED_BELOW.fullmatch(cell):
        return BELOW
    return ABOVE if _FLAGGED_ABOVE.fullmatch(cell) else (qualified(cell) or (EXACT,))[0]


def _row_units(table: Table, column: int, numbered: Array) -> Array:
    """From a column of units, or else the heading."""
    heading, listed = table.unit(column), _companion(table, column, headings.UNIT, _CONCENTRATION)
    cells = ["" if is_missing(cell) else cell for cell in table.columns[listed]] if listed is not None else []
    kinds = {usual(cell) or cell.casefold(): cell for cell in cells if cell}
    # A "unit" may also be a layer of the ground.
    if listed is None or not any(is_unit(cell) for cell in kinds.values()):
        return np.full(len(numbered), heading or (next(iter(kinds.values())) if len(kinds) == 1 else ""), object)
    if listed not in _owned(table, column, headings.UNIT, _CONCENTRATION):
        if heading or len(kinds) == 1 or table.headed(headings.READING):
            return np.full(len(numbered), heading, object)
        raise InputError(
            f"the mixed units of {table.label(listed)} may or may not be those of {table.label(column)}; put its unit "
            f"in its heading, or head that column '{table.label(column)} unit'",
            table.path,
        )
    units = np.array(cells, object)
    if heading and any(not same_unit(heading, cell) for cell in kinds.values()):
        raise InputError(
            f"{table.label(column)} is headed {heading}, but {table.label(listed)} has "
            f"{listed_values(kinds.values())}; take the unit out of the heading, or correct the rows",
            table.path,
        )
    if len(kinds) > 1 and (lacking := (units == "") & numbered).any():
        raise table.refuse(
            f"this reading has no unit, and the others have {listed_values(kinds.values())}; fill it in", lacking
        )
    units[units == ""] = next(iter(kinds.values()))
    return units


def _or_own(table: Table, column: int, own: Array) -> Array:
    """The units of a column of limits or errors: by default those of the readings."""
    listed = (
        table.headed(f"({headings.LIMIT}) ?units?|detection\\w+ measureunitcode")
        if table.headed(headings.LIMIT, [column])
        else []
    )
    units = np.array(table.columns[listed[0]] if listed else [table.unit(column)] * len(own), object)
    return np.where(units == "", own, units)


def _converted(table: Table, column: int, numbers: Array, units: Array, target: str, spread: bool = False) -> Array:
    """A `spread` is a difference, which a scale's zero does not move. Numbers with no unit count as in `target`."""
    numbers = numbers.copy()
    for unit in dict.fromkeys(units[~np.isnan(numbers)].tolist()):
        rows = units == unit
        if (found := conversion(unit, target) if unit and target else (1.0, 0.0)) is None:
            remedy = "correct the unit" + ", or keep the rows of one kind with --where" * (not rows.all())
            raise table.refuse(
                f"{table.label(column)} is in {unit}, which cannot be converted to {target}; {remedy}", rows
            )
        if found != (1.0, 0.0):
            # Rounding in the product would hide the step to which the readings were rounded.
            numbers[rows] = [float(f"{number:.15g}") for number in numbers[rows] * found[0] + found[1] * (not spread)]
    return numbers


def _assume_limits(table: Table, sides: Array, numbers: Array, detection_limit: float | None) -> None:
    """Give each bare ND and "over range" a number."""
    plain_numbers = numbers[(sides == EXACT) & ~np.isnan(numbers)]
    if (bare := (sides == BELOW) & np.isnan(numbers)).any():
        stated, positive = numbers[(sides == BELOW) & ~bare], plain_numbers[plain_numbers > 0]
        if detection_limit is not None:
            numbers[bare] = require_positive("the detection limit", detection_limit)
        elif len(stated) or len(positive):
            limit = max(statistics.multimode(stated.tolist())) if len(stated) else positive.min()
            source = "the commonest limit in the table" if len(stated) else "the least reading"
            numbers[bare] = limit
            table.warnings.append(
                f"{table.path.name}: the non-detects on {listed_lines(table.lines[bare])} have no limit, so "
                f"{limit:g}, {source}, was taken; give the right one with --detection-limit."
            )
        else:
            raise table.refuse("this non-detect has no limit; give it with --detection-limit", bare)
    elif detection_limit is not None:
        table.warnings.append(f"{table.path.name}: no non-detect lacks a limit, so --detection-limit was not used.")
    if (bare := (sides == ABOVE) & np.isnan(numbers)).any():
        if not len(plain_numbers):
            raise table.refuse("this reading is over an unknown range; write it as > and that range", bare)
        numbers[bare] = plain_numbers.max()
        table.warnings.append(
            f"{table.path.name}: the readings on {listed_lines(table.lines[bare])} are over an unknown range, so they "
            f"were taken as above {plain_numbers.max():g}, the greatest; write > and the range to be exact."
        )


def _errors(table: Table, column: int, codes: Sequence[float], numbers: Array, own: Array, target: str) -> Array:
    errors = table.numbers(column, codes)
    if usual(table.unit(column)) == "percent" and usual(target) != "percent":
        return errors / 100 * np.abs(numbers)
    return _converted(table, column, errors, _or_own(table, column, own), target, spread=True)
