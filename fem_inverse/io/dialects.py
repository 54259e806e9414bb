"""Geo-EAS and Geosoft XYZ files, rewritten line for line as plain tables."""

from __future__ import annotations

import re

from fem_inverse.io.numbers import is_number
from fem_inverse.io.qualifiers import is_reading

_SURVEY_LINE = re.compile(r"\s*(line|tie|trend|base|test|random|special|flight|date)\s+\S+\s*", re.IGNORECASE)
# Geo-EAS and GSLIB write 1e31 and ±1e21 for no value, and Geosoft writes a star or −1e32.
_DUMMY = re.compile(r"\*|[-+]?(1(\.0*)?e\+?(21|3[0-2])|0?\.10*e\+?(22|3[1-3]))", re.IGNORECASE)


def as_plain_table(lines: list[str]) -> list[str]:
    """Any other file stays as it is."""
    return _geo_eas(lines) or _geosoft(lines) or lines


def _row(line: str) -> str:
    cells = line.split(",") if re.search(r"\.\d*\s*,|,\s", line) or len(line.split()) == 1 else line.split()
    return "\t".join("NA" if _DUMMY.fullmatch(cell.strip()) else cell.strip() for cell in cells)


def _geo_eas(lines: list[str]) -> list[str] | None:
    """A title, the number of columns, and a line with the name of each."""
    counted = re.fullmatch(r"\s*(\d{1,3})(\s.*)?", lines[1]) if len(lines) > 4 else None
    count = int(counted[1]) if counted else 0
    names, rows = [line.strip() for line in lines[2 : 2 + count]], lines[2 + count :]
    first = _row(next((row for row in rows if row.strip()), "")).split("\t")
    if count < 2 or len(first) != count or not all(name and not is_number(name.split()[0]) for name in names):
        return None
    if not any(map(is_reading, first)) or any(
        len(_row(name).split("\t")) == count and is_reading(_row(name).split("\t")[-1]) for name in names
    ):
        return None
    # After a gap, the line of a name may have its unit.
    header = [re.sub(r"\s{2,}([^\s(\[].*)", r" (\1)", name.expandtabs(8).replace('"', "")) for name in names]
    return [""] * (1 + count) + ["\t".join(header), *map(_row, rows)]


def _geosoft(lines: list[str]) -> list[str] | None:
    """Remarks begin with a slash, and one of them has the names. Rows are grouped under "Line 10" and the like."""
    start = next((k for k, line in enumerate(lines) if line.strip() and not _is_remark(line)), None)
    above = [line.strip() for line in lines[:start] if line.strip()]
    has_lines = any(line.lower().startswith("line") for line in above)
    if start is None or not (has_lines or any(re.match(r"/(?!/)", line) for line in above)):
        return None
    rows = ["" if _is_remark(line) else _row(line) for line in lines]
    if not any(map(is_reading, first := rows[start].split("\t"))):
        return None
    for index in range(start - 1, -1, -1):
        names = _row(lines[index].strip().lstrip("/")).split("\t")
        if (
            lines[index].lstrip().startswith("/")
            and len(names) == len(first)
            and all(name[:1].isalpha() for name in names)
        ):
            rows[index] = "\t".join(names)
            break
    return rows


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith("/") or (
        len(line) < 200 and _SURVEY_LINE.fullmatch(line) is not None and any(map(str.isdigit, line))
    )
