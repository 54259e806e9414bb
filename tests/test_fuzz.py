"""Any input gives a result or a clear refusal, within a cap on time and memory."""

import re

import pytest
from support import ROOT, launch

from fem_inverse import InputError, read_sensors


@pytest.mark.slow
def test_damaged_files_are_read_or_refused():
    job = launch([ROOT / "tests/fuzz.py", 0, 20])
    assert re.fullmatch(r"read \d{4} files\n", job.stdout), job.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,v\n1,2,1e308\n", "line 2.*too large"),
        ("x,y,v\n1,2,3\n" + "\r" * 500_000 + "4,5,abc\n1,2,3\n", "line 500003"),
        ("x,y,v" + " " * 1_000_000 + "w\n1,2,3\n4,5,abc\n", "line 3"),
    ],
    ids=["overflow", "returns", "blanks"],
)
def test_tables_that_could_overflow_or_take_hours(tmp_path, text, message):
    (tmp_path / "a.csv").write_bytes(text.encode())
    with pytest.raises(InputError, match=message):
        read_sensors(tmp_path / "a.csv", axes="xy")
