"""Choosing the reader for a table."""

from __future__ import annotations

from pathlib import Path

from fem_inverse.core.errors import InputError
from fem_inverse.io.delimited import parse_table
from fem_inverse.io.table import SIZE_LIMIT, Table
from fem_inverse.io.text import read_lines


def read_table(path: Path, decimal: str | None = None, sheet: str | int | None = None) -> Table:
    """Read a table. `decimal` is "point" or "comma", for a file whose numbers do not show which."""
    if decimal not in (None, "point", "comma"):
        raise InputError(f"the decimal mark is 'point' or 'comma', not {decimal!r}")
    table = parse_table(read_lines(path, SIZE_LIMIT), path)
    table.decimal = {"point": ".", "comma": ",", None: None}[decimal]
    return table
