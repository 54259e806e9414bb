"""Monitoring records: long tables, non-detects, units, workbooks and survey files. All are synthetic but the last."""

import re
import sys
import zipfile
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from site_files import NODES, SURVEYS, write_survey, write_workbook
from support import real_input
from test_tables import read

from fem_inverse import InputError, read_sensors
from fem_inverse.io.stations import read_stations

INF = np.inf
LONG = "well,date,analyte,result,unit\n" + "".join(
    f"{well},{day},{analyte},{scale * (k + 1) + day % 2},{unit}\n"
    for day in (45000, 45091)
    for k, well in enumerate(("MW-01", "MW-02", "MW-10"))
    for analyte, scale, unit in (("Benzene", 10, "ug/l"), ("Level", 100, "m"))
)
WELLS = "Well ID;Easting;Northing\nMW-10;5;6\nmw 2;3;4\nMW-01;1;2\nMW-11;7;8\n"


def ends(sensors):
    return np.column_stack(sensors.limits or (sensors.values,) * 2).tolist()


def with_positions(tmp_path, text=LONG, wells=WELLS, **options):
    (tmp_path / "places.csv").write_text(wells)
    return read(tmp_path, text, positions=tmp_path / "places.csv", **options)


@pytest.mark.parametrize(
    ("cells", "interval"),
    [
        ("<0.5|< 0.5|ND<0.5|nd < 0.5|ND (0.5)|ND(<0.5)|<=0.5|≤0.5|0.5 U|0.5UJ|<.5|<5e-1|LT 0.5|BDL(0.5)", [0, 0.5]),
        ("ND|n.d.|BDL|<LOD|<LOQ|< MDL|not detected|Non-detect|below detection limit|n.n.", [0, 0.25]),
        (">100|> 100|≥100|>=100|GT 100", [100, INF]),
        ("over range|TNTC|>ULOQ", [8, INF]),
        ("0.7 J|0.7J", [0.7, 0.7]),
    ],
)
def test_qualified_readings_become_intervals(tmp_path, cells, interval):
    for cell in cells.split("|"):
        text = f"well,x,y,depth,lead\nA,0,1,12,{cell}\nB,1,1,13,8\nC,2,1,14,{cell}\nD,3,1,11,{cell}\n"
        sensors = read(tmp_path, text, detection_limit=0.25)
        assert (sensors.name, ends(sensors)) == ("lead", [interval, [8, 8], interval, interval]), cell


@pytest.mark.parametrize(
    ("header", "rows", "expected", "said"),
    [
        ("v", "8 ND 0.1", [[8, 8], [0, 0.1], [0.1, 0.1]], "0.1, the least reading, was taken.*--detection-limit"),
        ("v", "8 ND <2", [[8, 8], [0, 2], [0, 2]], "2, the commonest limit"),
        ("v", "-8 <2", [[-8, -8], [-INF, 2]], "1 below a limit"),
        ("v;MDL", "8;1 ND;0,5 <0,2;1", [[8, 8], [0, 0.5], [0, 0.2]], "limits from MDL"),
        ("v;Qualifier", "8;J 2;U 5;> 3;", [[8, 8], [0, 2], [5, INF], [3, 3]], "non-detects by Qualifier"),
        ("flag;v;RL", ";8;1 ND;;2 U;0;3", [[8, 8], [0, 2], [0, 3]], "2 below a limit"),
        ("v;detect_flag", "8;Y 2;N", [[8, 8], [0, 2]], "by detect_flag"),
        ("v;censored", "8;FALSE 2;TRUE", [[8, 8], [0, 2]], "by censored"),
        ("v;lead;lead_flag", "8;1;U 2;3;", [[8, 8], [2, 2]], "0 skipped"),
        ("v;Q;lead;Q", "8;;1;U 2;;3;", [[8, 8], [2, 2]], "0 skipped"),
        ("lead;Q;v", "1;U;8 3;;2", [[8, 8], [2, 2]], "0 skipped"),
        (";v;in", "<;8;mg/l =;2;mg/l ;500;ug/l", [[0, 8], [2, 2], [0.5, 0.5]], "non-detects by column 3"),
        ("v", "8 dry NS 2 3", [[8, 8], [2, 2], [3, 3]], "2 with no reading"),
        ("v", "8 -11111 -3,4e38 2 9,9e37", [[8, 8], [2, 2]], "-11111 on line 3 was taken as a fill code"),
        ("v", "8 9999", [[8, 8], [9999, 9999]], "9999 on line 3 was fitted.*--missing"),
        ("v", "-9000 -11111", [[-9000, -9000], [-11111, -11111]], r"0 skipped\.$"),
        ("v;Units", "8;ug/L 2;MG/L <1;mg/l 5;µg/l 7;UG/L", [[8, 8], [2e3, 2e3], [0, 1e3], [5, 5], [7, 7]], "from MG/L"),
        ("v;unit", "10;°C 50;°F 300;K 12;degC", [[10, 10], [10, 10], [26.85, 26.85], [12, 12]], "°F, K to °C"),
        ("v;unit", "1;sand 2;clay 3;sand", [[1, 1], [2, 2], [3, 3]], "readings from v;"),
    ],
)
def test_columns_that_go_with_the_readings(tmp_path, header, rows, expected, said):
    text = f"x;y;{header}\n" + "".join(f"{k};{k * k};{row}\n" for k, row in enumerate(rows.split()))
    sensors = read(tmp_path, text, value="v")
    assert ends(sensors) == expected
    assert re.search(said, " ".join([sensors.account, *sensors.warnings]))


@given(st.lists(st.tuples(st.floats(1e-6, 1e6), st.sampled_from([0, 3, 6, 9]), st.booleans()), min_size=1, max_size=6))
def test_the_unit_of_a_row_does_not_matter(tmp_path_factory, rows):
    names = {0: "g/l", 3: "mg/L", 6: "µg/l", 9: "NG/L"}
    lines = [f"{k},1,{'<' * below}{v * 10**power!r},{names[power]}\n" for k, (v, power, below) in enumerate(rows)]
    sensors = read(tmp_path_factory.getbasetemp(), "x,y,result,units\n" + "".join(lines), unit="kg/m3")
    assert np.allclose(ends(sensors), [[0 if below else v, v] for v, _, below in rows], rtol=1e-11, atol=0)


def test_errors_and_coordinates_take_one_unit(tmp_path):
    text = "x (km),y [m],lead (mg/l),sd (ug/l),share (%)\n1,500,2,100,10\n2,250,4,300,5\n"
    sensors = read(tmp_path, text, value="lead", error="sd")
    assert (sensors.points.tolist(), sensors.errors.tolist()) == ([[1, 0.5], [2, 0.25]], [0.1, 0.3])
    assert read(tmp_path, text, value="lead", error="share").errors.tolist() == [0.2, 0.2]


@pytest.mark.parametrize("day", [45091, "45091.0", "2023-06-14", "2023-06", "14.06.2023"])
def test_a_long_table_with_its_positions_apart(tmp_path, day):
    sensors = with_positions(tmp_path, where={"ANALYTE": "ｂenzene.", "date": day})
    assert np.column_stack([sensors.points, sensors.values]).tolist() == [[1, 2, 11], [3, 4, 21], [5, 6, 31]]
    assert (sensors.unit, sensors.lines.tolist()) == ("ug/l", [8, 10, 12])
    assert "took MW-02 as mw 2" in sensors.warnings[0]
    assert sensors.account.endswith("by well; 3 rows used, 9 skipped (9 not chosen by --where).")


def test_several_dates_and_unknown_wells_are_named(tmp_path):
    where, lacking = {"analyte": "Level"}, WELLS.replace("MW-10", "MW-12")
    assert "2 values of date" in with_positions(tmp_path, where=where).warnings[-1]
    with pytest.raises(InputError, match=r"line 7: places\.csv has no position for MW-10.*--drop-outside"):
        with_positions(tmp_path, wells=lacking, where=where)
    assert with_positions(tmp_path, wells=lacking, where=where, drop_outside=True).skipped["with no position"] == 2
    with pytest.raises(InputError, match=r"places\.csv, line 6: 'MW-01' has another position on line 4"):
        with_positions(tmp_path, wells=WELLS + "MW-01;9;9\n", where=where)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"value": "result"}, "no coordinates.*--positions"),
        ("x,y,analyte,v\n1,2,lead,3\n2,2,zinc,4\n", {}, r"analyte has several values \(lead, zinc\).*--where"),
        ("x,y,what,v\n1,2,a,3\n1,2,b,4\n2,2,a,5\n2,2,b,6\n", {}, "what has several values"),
        ("x,y,parm_cd,v\n1,2,400,3\n1,2,10,4\n", {}, "parm_cd has several values"),
        ("x,y,kind,v\n1,2,a,3\n2,2,b,4\n", {"where": {"kind": "c"}}, "no row has 'c' in kind; its values are a, b"),
        ("x,y,v,unit\n1,2,3,mg/l\n2,2,4,mg/l\n3,2,4,m\n", {}, "line 4: v is in m, which cannot be converted to mg/l"),
        ("x,y,v,unit\n1,2,3,mg/l\n2,2,4,\n3,2,4,ug/l\n", {}, "line 3: this reading has no unit"),
        ("x,y,v,pb,unit\n1,2,3,1,mg/l\n2,2,4,2,ug/l\n", {"value": "v"}, "may or may not be those of v"),
        ("x,y,v (mg/l),unit\n1,2,3,ug/l\n2,2,4,ug/l\n", {}, "is headed mg/l, but unit has ug/l"),
        ("x (mg/l),y,v\n1,2,3\n2,2,4\n", {}, "which is no length"),
        ("x,y,v\n1,2,ND\n2,2,ND\n", {}, "line 2: this non-detect has no limit.*--detection-limit"),
        ("x,y,depth,lead\n1,2,9,5 mg/l\n2,2,8,7 mg/l\n", {}, "line 2: '5 mg/l' in lead is not a number"),
        ("x,y,depth,lead\n1,2,9,\n2,2,8,\n", {}, "lead holds no reading"),
        ("x,y,pH,lead\n1,2,7,<1\n2,2,8,<1\n", {}, "choose one with --value"),
        ("x,y,v\n1,2,3\n2,2,4\n", {"sheet": 1}, "only a workbook has sheets"),
        ("DSAA\n3 2\n0 1\n0 1\n0 1\n1 2 3 4 5\n", {}, "promises 6 values, but 5 follow"),
        ("ncols 90000\nnrows 90000\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n", {}, "limit of 2,000,000 nodes"),
    ],
)
def test_doubts_stop_the_run(tmp_path, text, options, message):
    with pytest.raises(InputError, match=r"wells\.csv.*" + message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize("name", SURVEYS)
def test_grids_and_survey_files(tmp_path, name):
    sensors = read_sensors(write_survey(tmp_path, name))
    assert sorted(np.column_stack([sensors.points, sensors.values]).tolist()) == NODES
    assert sum(sensors.skipped.values()) == 1


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("x (m),anomaly (gu)", "{k},-20", [[2], -2, None]),
        ("x_km,Bouguer [µGal]", "{k},-20", [[2000], -0.02, None]),
        ("distance (ft),g (m/s²),height (cm)", "{k},3e-5,50", [[0.6096], 3, 0.5]),
        ("x,gravity,units", "{k},40,um/s^2", [[2], 4, None]),
        ("X,Y,Z", "{k},5,-3", [[2, 5], -3, None]),
        ("X,Y,Z,Elev", "{k},5,-3,7", [[2, 5], -3, 7]),
        ("X,Y,Z,Bouguer", "{k},5,7,-3", [[2, 5], -3, 7]),
        ("X,Y,Z,Elev,Bouguer", "{k},5,7,8,-3", "heights could be in column 3 .*--height"),
        ("x,anomaly (nT)", "{k},5", "is in nT, which cannot be converted to mGal"),
        ("x,y,elevation", "{k},5,7", "no column of numbers is left"),
    ],
)
def test_gravity_columns_and_units(tmp_path, header, row, expected):
    (tmp_path / "a.csv").write_text("\n".join([header, row.format(k=2), row.format(k=3)]), "utf-8")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_stations(tmp_path / "a.csv", 1.0)
        return
    found = read_stations(tmp_path / "a.csv", 1.0)
    assert [*found.readings.points[0], found.readings.values[0]] == pytest.approx([*expected[0], expected[1]])
    assert expected[2] == (None if found.heights is None else found.heights[0])


DAY = (datetime(2023, 6, 14), "yyyy-mm-dd")
RESULTS = [["Well", "Date", "Lead"], ["a", DAY, 1.234], ["b", DAY, "<0,5"], ["c", DAY, (2, '"<"0.0')], ["a", 45000, 9]]
PLACES = [["Well", "X", "Y"], ["c", 5, 6], ["b", 3, 4.5], ["a", 1, 2]]


@pytest.mark.parametrize("suffix", [".xlsx", ".xls"])
def test_workbooks(tmp_path, suffix):
    beside = [[None, *left, None, *right] for left, right in zip(RESULTS, [*PLACES, []], strict=True)]
    for sheets in ({"Notes": [["Round 3"]], "Wells": PLACES, "Lab": RESULTS}, {"All": [["Site 7"], [], *beside]}):
        sensors = read_sensors(write_workbook(tmp_path / f"a{suffix}", sheets), where={"date": "2023-06-14"})
        assert (sensors.points.tolist(), ends(sensors)) == ([[1, 2], [3, 4.5], [5, 6]], [[1.234] * 2, [0, 0.5], [0, 2]])
    assert sensors.lines.tolist() == [4, 5, 6]
    path = write_workbook(tmp_path / f"b{suffix}", {"Wells": PLACES, "May": RESULTS[:3], "June": RESULTS[:4]})
    with pytest.raises(InputError, match="could be in sheet May or sheet June; choose a sheet with --sheet"):
        read_sensors(path)
    assert [len(read_sensors(path, sheet=sheet).values) for sheet in ("may", 3)] == [2, 3]


def test_a_workbook_needs_its_extra_and_counts_by_its_unpacked_size(tmp_path, monkeypatch):
    path = write_workbook(tmp_path / "a.xlsx", {"Wells": PLACES})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install 'fem-inverse\[excel\]'"):
        read_sensors(path)
    monkeypatch.setattr("fem_inverse.io.workbooks.SIZE_LIMIT", 2**20)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 2**21)
    with pytest.raises(InputError, match="unpacks to 2 MB, and the limit"):
        read_sensors(path)


def test_a_real_record_is_the_same_as_files_and_as_a_workbook():
    where = {"Constituent": "benzene", "SampleDate": "2002-10-31"}
    files = read_sensors(
        real_input("wells/BasicExample_WellData.csv"),
        positions=real_input("wells/BasicExample_WellCoords.csv"),
        where=where,
    )
    book = read_sensors(real_input("wells/Basic_Example.xlsx"), where=where)
    assert ends(files) == ends(book) == [[78, 78], [40000, 40000], [0, 10], [250, 250]]
    assert np.allclose(files.points, book.points) and files.points[2].round().tolist() == [23, 75]
