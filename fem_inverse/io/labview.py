"""LabVIEW measurement files (.lvm), as one table with a time in seconds and a column for each channel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io import stamps
from fem_inverse.io.numbers import loose_number
from fem_inverse.io.table import NOTES, Table, notes_warnings

_MAGIC, _TIME, _REMARKS = "LabVIEW Measurement", "X_Value", "Comment"
_MOST_CHANNELS = 1000


@dataclass
class _Segment:
    """`fields` holds the rows of its header by their keys, with an entry for each column. `rows` go by their lines."""

    fields: dict[str, list[str]]
    names: list[str]
    line: int
    rows: dict[int, list[str]] = field(default_factory=dict)

    def entry(self, key: str, column: int) -> str:
        entries = self.fields.get(key, [])
        # Where each channel has its own column of times, its entries stand one place later or earlier.
        return next((entries[j] for j in (column, column - 1) if 0 < j < len(entries) and entries[j]), "")

    @property
    def channels(self) -> list[int]:
        return [j for j, name in enumerate(self.names) if name and name not in (_TIME, _REMARKS)]


def is_labview(lines: list[str]) -> bool:
    return bool(lines) and lines[0].lstrip('"').startswith(_MAGIC)


def _segments(lines: list[str], path: Path) -> tuple[list[_Segment], list[int]]:
    """Also the lines of notes among the rows."""
    separator = "," if any(line.startswith("Separator,") for line in lines[:20]) else "\t"
    segments: list[_Segment] = []
    fields: dict[str, list[str]] = {}
    notes, in_header, special = [], True, False
    for number, line in enumerate(lines, 1):
        row = [cell.strip() for cell in line.split(separator)]
        if special or row[0] == "***Start_Special***":
            special = row[0] != "***End_Special***"
        elif row[0] == _TIME:
            segments.append(_Segment(fields, row, number))
            fields, in_header = {}, False
        elif row[0] in ("Channels", "Notes", "Test_Name", _MAGIC) or in_header:
            fields[row[0]], in_header = row, True
        elif row[0][:1].isalpha():
            notes.append(number)
        elif any(row):
            segments[-1].rows[number] = row
    segments = [segment for segment in segments if segment.rows and 0 < len(segment.channels) <= _MOST_CHANNELS]
    if not segments:
        raise InputError(f"this LabVIEW file has no rows under a line that starts with {_TIME}", path)
    return segments, notes


def _samples(segment: _Segment, path: Path) -> Iterator[tuple[int, int, float, str]]:
    """The column, the line, the time and the text of each reading. A time that cannot be read is NaN."""
    first = segment.channels[0]
    counted = not any(row[0] for row in segment.rows.values())
    for j in segment.channels:
        if (dimension := segment.entry("X_Dimension", j)) not in ("", "Time"):
            raise InputError(f"its rows go by {dimension[:40]}, and not by time", path, segment.line)
        own = max(k for k in range(j) if segment.names[k] == _TIME)
        start, step = (loose_number(segment.entry(key, j)) for key in ("X0", "Delta_X"))
        # A shared column of times holds for the first channel, and for those with its step.
        other = (
            own == 0 and step != loose_number(segment.entry("Delta_X", first)) and segment.entry("Samples", j) != "1"
        )
        if counted and not step:
            raise InputError("it has neither times nor a Delta_X; save it with a column of times", path, segment.line)
        for count, (line, row) in enumerate(segment.rows.items()):
            if j < len(row) and row[j]:
                time = (start or 0.0) + count * step if step and (counted or other) else loose_number(row[own])
                yield j, line, np.nan if time is None else time, row[j]


def _clock(segment: _Segment) -> float:
    text = " ".join(segment.entry(key, segment.channels[0]) for key in ("Date", "Time"))
    return stamps.stamp(text)


def labview_table(lines: list[str], path: Path) -> Table:
    segments, notes = _segments(lines, path)
    warnings = notes_warnings(path, notes)
    keys: dict[tuple[str, int, str], int] = {}
    rows: list[tuple[float, int, dict[int, str]]] = []
    origin, latest = np.nan, -np.inf
    for segment in segments:
        samples = list(_samples(segment, path))
        times = [time for _, _, time, _ in samples if time == time] or [0.0]
        origin = _clock(segment) - times[0] if segment is segments[0] else origin
        # Each segment may count from zero again. The clock in its header then tells when it began.
        shift = float(np.nan_to_num(_clock(segment) - origin - times[0])) if times[0] <= latest else 0.0
        latest = max(times) + shift
        places = {}
        for j in segment.channels:
            key = segment.names[j], segment.names[:j].count(segment.names[j]), segment.entry("Y_Unit_Label", j)
            places[j] = keys.setdefault(key, len(keys))
        if len(keys) > _MOST_CHANNELS:
            raise InputError(f"it has over {_MOST_CHANNELS} different channels", path, segment.line)
        found: dict[tuple[str, int], tuple[float, int, dict[int, str]]] = {}
        repeats: dict[tuple[int, str], int] = {}
        for j, line, time, text in samples:
            moment = f"{time:.13g}"
            count = repeats[j, moment] = repeats.get((j, moment), 0) + 1
            found.setdefault((moment, count), (time + shift, line, {}))[2][places[j]] = text
        rows += sorted(found.values(), key=lambda row: row[1])
    if not rows:
        raise InputError("found no rows of numbers", path)
    first = segments[0]
    if len(first.rows) > 1 and first.entry("Samples", 1) == "1" and not any(row[0] for row in first.rows.values()):
        warnings.append(
            f"{path.name}: it has no times, so its rows were taken to be {first.entry('Delta_X', 1)} s apart. "
            "For single samples LabVIEW may write that Delta_X whatever their true step; check it."
        )
    mark = "," if any("," in text for _, _, cells in rows[:100] for text in cells.values()) else "."
    columns: list[Sequence[str]] = [[f"{time:.15g}".replace(".", mark) for time, _, _ in rows]]
    columns += [[cells.get(j, "") for _, _, cells in rows] for j in range(len(keys))]
    names = [_TIME, *(name for name, _, _ in keys)]
    units = [first.entry("X_Unit_Label", 1) or "s", *(unit for _, _, unit in keys)]
    numbers = np.array([line for _, line, _ in rows])
    return Table(path, names, units, columns, numbers, mark, warnings, {NOTES: len(notes)})
