"""Whether a row with more or fewer fields than the others still has its cells in their columns."""

from __future__ import annotations

from bisect import bisect
from dataclasses import dataclass, replace
from itertools import pairwise

from fem_inverse.io.layout import BLANKS, Layout, could_be_one_number, filled, is_value, is_word
from fem_inverse.io.numbers import LARGEST, is_missing, is_number, loose_number

# On each side of a row.
_NEIGHBOURS = 6
_MOST_EXTRA_FIELDS, _FURTHER_DECIMALS = 100, 4


def _decimals(cell: str) -> int:
    return len(cell.partition(".")[2]) if is_number(cell) else 0


@dataclass(frozen=True)
class _Column:
    """What one column holds in some rows."""

    numbers: list[float]
    has_gaps: bool
    has_text: bool
    decimals: int

    @staticmethod
    def of(rows: list[list[str]], j: int) -> _Column:
        cells = [row[j] for row in rows if j < len(row) and not is_missing(row[j])]
        numbers = [number for cell in cells if (number := loose_number(cell)) is not None]
        return _Column(
            numbers, len(cells) < len(rows), len(numbers) < len(cells), max(map(_decimals, cells), default=0)
        )

    def unbounded(self) -> _Column:
        return replace(self, numbers=[-LARGEST, LARGEST]) if self.numbers else self

    def fits(self, cell: str) -> bool:
        if is_missing(cell):
            return self.has_gaps
        if (number := loose_number(cell)) is None:
            return self.has_text or not self.numbers or is_value(cell)
        if not self.numbers:
            return False
        low, high = min(self.numbers), max(self.numbers)
        margin = max(high - low, 0.05 * abs(high), 0.05 * abs(low))
        return low - margin <= number <= high + margin


def misplaced_rows(rows: list[list[str]], uneven: list[int], layout: Layout) -> list[int]:
    """Those of the `uneven` rows that a stray or lost separator, or a decimal comma, could have made so."""
    doubtful = [k for k in uneven if not _is_plain(rows[k], layout)]
    if not doubtful:
        return []
    even, plain = sorted(set(range(len(rows))) - set(uneven)), sorted(set(uneven) - set(doubtful))

    def around(index: int, among: list[int]) -> list[list[str]]:
        place = bisect(among, index)
        return [rows[k] for k in among[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]]

    return [k for k in doubtful if not _is_in_place(rows[k], around(k, even), around(k, plain), layout)]


def _slips(row: list[str], layout: Layout) -> dict[int, str]:
    """For each field that may have been one with the next, what they would have been together."""
    found, shape = {}, layout.shape
    for i, (left, right) in enumerate(pairwise(row[: layout.width + 1])):
        if layout.separator == "," and could_be_one_number(left, right):
            found[i] = left + right if "." in right else f"{left}.{right}"
        elif layout.separator == BLANKS and len(right.partition(".")[0]) == 3 and is_number(f"{left} {right}"):
            found[i] = left + right
        elif not left and any(map(is_value, row[i + 1 : max(shape.valued) + 2])):
            found[i] = right
        elif i in shape.labels and i < max(shape.valued):
            found[i] = f"{left}, {right}"
    return {i: cell for i, cell in found.items() if i < max(shape.filled, max(shape.valued) + 1) + len(found)}


def _keeps_its_kinds(row: list[str], layout: Layout) -> bool:
    shape = layout.shape
    return not any(is_value(cell) for j, cell in enumerate(row) if j in shape.labels)


def _has_only_remarks_beyond(row: list[str], layout: Layout) -> bool:
    """Whether what lies beyond the last column, if anything, starts with a word or after a gap."""
    beyond = row[layout.width :]
    return not any(beyond) or not beyond[0] or is_word(beyond[0])


def _is_plain(row: list[str], layout: Layout) -> bool:
    longer = len(row) >= layout.shape.fields
    return longer and _has_only_remarks_beyond(row, layout) and not _slips(row, layout)


def _is_in_place(row: list[str], neighbours: list[list[str]], alike: list[list[str]], layout: Layout) -> bool:
    """`neighbours` are even rows nearby, and `alike` uneven ones that leave no doubt."""
    shape, last = layout.shape, filled(row) - 1
    if not neighbours or last > shape.fields + _MOST_EXTRA_FIELDS:
        return False
    columns = [_Column.of(neighbours, j) for j in range(max(shape.filled, max(shape.valued) + 1))]
    fits = all(is_missing(cell) or column.fits(cell) for cell, column in zip(row, columns, strict=False))
    # Only in a log do the neighbours show what a row should hold.
    times = columns[shape.valued[0]].numbers
    steps = {(later > earlier) - (later < earlier) for earlier, later in pairwise(times)}
    in_order = len(neighbours) >= _NEIGHBOURS and (bool(shape.stamped) or steps in ({1}, {-1}))
    if len(row) < shape.fields:
        lacking = [columns[j] for j in shape.valued if len(row) <= j < len(columns)]
        return fits and (not lacking or (in_order and not any(column.fits(row[-1]) for column in lacking)))
    if not _has_only_remarks_beyond(row, layout):
        return fits and in_order and not _fits_if_joined(row, columns, layout)
    if fits and (extra := _Column.of(alike, last)).numbers and is_number(row[last]) and extra.fits(row[last]):
        return True
    remark = in_order and any(row[layout.width :]) and _keeps_its_kinds(row, layout)
    # Among scattered sensors, a reading of any size could be the true one.
    columns = columns if in_order else [column.unbounded() for column in columns]
    return (fits or remark) and not _fits_if_joined(row, columns, layout)


def _fits_if_joined(row: list[str], columns: list[_Column], layout: Layout) -> bool:
    """Whether mending some slips gives a row like its neighbours."""
    slips, reached = _slips(row, layout), {0}
    for column in columns:
        kept = {i + 1 for i in reached if column.fits(row[i] if i < len(row) else "")}
        # A serial number after a whole reading is too long for its decimals.
        mended = {i for i in reached if i in slips and _decimals(slips[i]) <= column.decimals + _FURTHER_DECIMALS}
        reached = kept | {i + 2 for i in mended if column.fits(slips[i])}
    too_long = filled(row) > layout.width and not _has_only_remarks_beyond(row, layout)
    rests = ([cell for cell in row[i:] if cell] for i in reached if i > len(columns))
    return any(too_long or not rest or not is_value(rest[0]) for rest in rests)
