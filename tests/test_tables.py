"""Sensor tables as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import real_input

from fem_inverse import InputError, read_sensors
from fem_inverse.io import table

ROWS = [[0.25, 1500.5, -3.75], [0.5, 20.0, 4.5], [0.75, 30.125, 1e-3]]
CLEAN = "x,y,value\n0.25,1500.5,-3.75\n0.5,20,4.5\n0.75,30.125,1e-3\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "wells.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sensors(path, **options)


SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "windows": CLEAN.replace("value", "Température °C").replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "blanks": CLEAN.replace(",", "   "),
    "blanks and units": "x (m) y (m) lead (ppm)\n" + BODY.replace(",", " "),
    "decimal comma": GERMAN,
    "decimal comma and blanks": GERMAN.replace(";", " "),
    "thousands": GERMAN.replace("1500", "1.500"),
    "quoted thousands": CLEAN.replace("1500.5", '"1,500.5"'),
    "all quoted": "".join('"' + row.replace(";", '","') + '"\n' for row in GERMAN.splitlines()),
    "excel hint": "sep=;\n" + GERMAN,
    "titles": "Survey of 2024, site 7, north\nOperator:,B,\n,,\n" + CLEAN,
    "units row": "X,Y,Zinc\n[m],[m],[ppm]\n" + BODY,
    "comment header": "# a survey\n# x, y, value\n" + BODY.replace(",", " "),
    "no header": BODY,
    "empty rows and a footer": CLEAN.replace("\n", "\n\n,,\n") + "End of data\n",
    "total row": "well,x,y,v\n" + "".join(f"W,{x},{y},{v}\n" for x, y, v in ROWS) + "Total,1.5,1550.6,0.75\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "minus sign": CLEAN.replace("-3.", "−3."),
    "fortran": CLEAN.replace("1e-3", "1.0D-03"),
    "other order": 'id,Lat,note,Lon,lead\n1,1500.5,"a, b",0.25,-3.75\n2,20,"two\nlines",0.5,4.5\n3,30.125,,0.75,1e-3\n',
    "row names": '"x" "y" "v"\n' + "".join(f'"{n}" {x} {y} {v}\n' for n, (x, y, v) in enumerate(ROWS)),
    "pandas index": ",x,y,v\n" + "".join(f"{n},{x},{y},{v}\n" for n, (x, y, v) in enumerate(ROWS)),
    "flat z": "x,y,z,v\n" + "".join(f"{x},{y},0,{v}\n" for x, y, v in ROWS),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_readings(tmp_path, name):
    sensors = read(tmp_path, SPELLINGS[name], axes="xy")
    assert np.column_stack([sensors.points, sensors.values]).tolist() == ROWS


def test_missing_readings_are_skipped_and_counted(tmp_path):
    sensors = read(tmp_path, CLEAN + "1,1,NA\n1,2,\n1,3,-9999\n,4,nan\n1,5,777\n1,6,8\n", missing=[777])
    assert (sensors.missing, sensors.lines.tolist()) == (5, [2, 3, 4, 10])
    assert "lines 5, 6, 7, 8, 9" in sensors.warnings[0]


def test_columns_by_name_and_by_number(tmp_path):
    text = "a,b,Zinc (ppm),lead,tolerance\n1,2,3,4,0.5\n5,6,7,8,0.25\n"
    for value in ("zinc", "ZINC (PPM)", 3, "3"):
        sensors = read(tmp_path, text, value=value, x="b", y=1, error="tolerance")
        assert (sensors.points.tolist(), sensors.values.tolist()) == ([[2, 1], [6, 5]], [3, 7])
        assert sensors.errors.tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y,value\n", "no rows"),
        (b"PK\x03\x04sheet", "workbook"),
        (CLEAN + "1,2,~0.5\n", r"line 5: '~0\.5' in value is not a number"),
        ("x,y,value\n1,oops,2\n" + BODY, "line 2: 'oops' in y"),
        ("x,y,value\nnear 1,?,2\n" + BODY, "line 2: 'near 1' in x"),
        ("x,y,value\n#REF!,1,2\n" + BODY, "line 2: '#REF!' in x"),
        (CLEAN + "1,2,inf\n", "line 5: 'inf'"),
        (CLEAN + "1,2,1e999\n", "line 5: '1e999'"),
        (CLEAN + "1,,3\n", "line 5: a coordinate is missing"),
        (CLEAN + "1,2,3,5\n", "line 5: this row has 4 fields"),
        (CLEAN.replace(",", " ") + "1 3\n", "line 5: this row has 2 fields"),
        ("x,y,v\n0,5,0,25,3,5\n0,6,0,75,4,5\n", "line 1: the header names 3 columns but the rows have 6"),
        ("x;y;v\n1;2;1,234\n3;4;5,678\n", "line 2: .*--decimal"),
        (GERMAN + "1;2;3.5\n", "line 5: .*mixes decimal points and commas"),
        ("x,y,zinc,lead\n1,2,3,4\n2,3,4,5\n", r"3 \(zinc\), 4 \(lead\); choose one with --value"),
        ("x,y\n1,2\n2,3\n", "no column of numbers is left"),
        ("x,b,c\n1,2,3\n2,3,4\n", "cannot tell which columns"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=r"wells\.csv.*" + message):
        read(tmp_path, content)


def test_a_doubtful_comma_is_settled_by_the_flag(tmp_path):
    text = "x;y;v\n1;2;1,234\n3;4;5,678\n"
    assert read(tmp_path, text, decimal="comma").values.tolist() == [1.234, 5.678]
    assert read(tmp_path, text, decimal="point").values.tolist() == [1234, 5678]


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.SIZE_LIMIT + 1)
    with pytest.raises(InputError, match="limit for this kind of file is 200 MB"):
        read_sensors(tmp_path / "huge.csv")


@given(
    st.lists(st.tuples(*[st.floats(-1e7, 1e7).filter(lambda v: v > -999)] * 3), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_numbers_survive_a_round_trip(tmp_path_factory, rows, marks, encoding):
    lines = [
        ("x", "y", "value"),
        *([f"{number:.17e}".replace(".", marks[1]) for number in row] for row in rows),
    ]
    sensors = read(tmp_path_factory.getbasetemp(), "\n".join(map(marks[0].join, lines)).encode(encoding))
    assert np.array_equal(np.column_stack([sensors.points, sensors.values]), rows)


@given(st.lists(st.sampled_from([*'xy,;\t "\n\n\n#-.e12', "NA", "1.5,2,3\n", "value"]), max_size=40))
def test_any_text_gives_readings_or_a_refusal(tmp_path_factory, pieces):
    try:
        sensors = read(tmp_path_factory.getbasetemp(), "".join(pieces))
    except InputError as error:
        assert "wells.csv" in str(error)
    else:
        assert np.isfinite(sensors.points).all() and np.isfinite(sensors.values).all()


def test_real_tables():
    meuse = read_sensors(real_input("sensors/meuse.txt"), "om")
    assert (len(meuse.values), meuse.missing, meuse.points[0].tolist()) == (153, 2, [181072, 333611])
    weather = read_sensors(real_input("sensors/temp_obs.txt"))
    assert (len(weather.values), weather.name, weather.points[0].tolist()) == (493, "temp", [8.237, 52.9336])
