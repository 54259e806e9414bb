"""Coordinates from a second table, by the names of the places."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import headings
from fem_inverse.io.selection import listed_values
from fem_inverse.io.table import Table, plain


def _loose(name: str) -> str:
    """ "MW-01", "mw 1" and "MW1" are one well, but 1-12 and 11-2 are two."""
    return " ".join(
        part.lstrip("0") or "0" for part in re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", name).casefold())
    )


def name_columns(table: Table, other: Table, coordinates: Sequence[int]) -> tuple[int, int]:
    """The column of each that names the places: of the pairs that could, the one that tells most of them apart."""

    def candidates(of: Table) -> dict[int, set[str]]:
        measured = set(of.numeric()) - set(of.headed(headings.IDENTIFIER)) - ({0} if of is other else set())
        shared = {plain(name) for name in (other if of is table else table).names} - {""}
        columns = [j for j, name in enumerate(of.names) if j not in measured or plain(name) in shared]
        return {j: set(map(_loose, set(of.columns[j]))) - {""} for j in columns if of is table or j not in coordinates}

    here, there = candidates(table), candidates(other)
    texts = set(here) - set(table.numeric())
    places = len(set(zip(*(other.columns[j] for j in coordinates), strict=True)))
    # Two running numbers agree too, and mean nothing: so names come before numbers.
    scores = {
        (j, k): (j in texts and len(both) > 1, len(both), plain(table.names[j]) == plain(other.names[k]))
        for j in here
        for k in there
        if (both := here[j] & there[k]) and 2 * len(there[k]) > places
    }
    if not scores:
        raise InputError(
            f"no column has the names of the places in {other.path.name}; give both tables such a column. "
            f"This one has {table.described(range(len(table.names)))}",
            table.path,
        )
    top = max(scores.values())
    best = [pair for pair, score in scores.items() if score == top]
    if len({(tuple(table.columns[j]), tuple(other.columns[k])) for j, k in best}) > 1 and not scores[best[0]][0]:
        raise InputError(
            f"columns {table.described(sorted({j for j, _ in best}))} match those of {other.path.name} in several "
            "ways; give the column of the names, and it alone, the same heading in both tables",
            table.path,
        )
    return best[0]


def rows_by_name(table: Table, column: int, other: Table, key: int, points: Array) -> Array:
    """For each row of `table`, the row of `other` that has its name and one of the `points`, or −1."""
    known = ~np.isnan(points).any(axis=1)

    def rows_by(spelling: Callable[[str], str]) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row in np.flatnonzero(known).tolist():
            rows.setdefault(spelling(other.columns[key][row]), []).append(row)
        return rows

    exact, loose, found, respelled = rows_by(str), rows_by(_loose), {}, []
    for name in filter(None, dict.fromkeys(table.columns[column])):
        if rows := exact.get(name) or loose.get(_loose(name)):
            if (differs := (points[rows] != points[rows[0]]).any(axis=1)).any():
                cause = f"{name!r} has another position on line {other.lines[rows[0]]}; keep one of them"
                raise other.refuse(cause, rows[int(differs.argmax())])
            found[name] = rows[0]
            respelled += [f"{name} as {other.columns[key][rows[0]]}"] * (name not in exact)
    if respelled:
        table.warnings.append(f"{table.path.name}: took {listed_values(respelled, 5)} in {other.path.name}.")
    return np.array([found.get(name, -1) for name in table.columns[column]])


def require_placed(table: Table, column: int, other: Table, lacking: Array, drop: bool) -> None:
    """A row that is `lacking` a position is an error, unless `drop`."""
    if lacking.any():
        names = listed_values(np.array(table.columns[column])[lacking].tolist(), 8)
        if not drop or lacking.all():
            remedy = "add it there, or give --drop-outside to leave such rows out"
            raise table.refuse(f"{other.path.name} has no position for {names}; {remedy}", lacking)
        table.warnings.append(f"{table.path.name}: left out {names}, for which {other.path.name} has no position.")
