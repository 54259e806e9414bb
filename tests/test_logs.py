"""Logger files as they come."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import real_input

from fem_inverse import InputError, read_log

TIMES = [datetime(2024, 2, 1, 11) + timedelta(minutes=30 * k) for k in range(40)]
VALUES = [10.25 + k % 7 for k in range(40)]


def rows(form, times=TIMES, separator=","):
    return "".join(f"{time:{form}}{separator}{value}\n" for time, value in zip(times, VALUES, strict=False))


def read(tmp_path, content, **options):
    path = tmp_path / "soil.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path, **options)


ISO = rows("%Y-%m-%d %H:%M:%S")
TOA5 = '"TOA5","station","CR1000"\n"TIMESTAMP","RECORD","T"\n"TS","RN","Deg C"\n"","","Avg"\n'
HOBO = '"Plot Title: 123"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 1)","Coupler Attached"\n'
SPELLINGS = {
    "iso": "time,T\n" + ISO,
    "no header": ISO,
    "iso with a zone": "time,T\n" + rows("%Y-%m-%dT%H:%M:%S.000+01:00"),
    "compact": "TIMESTAMP_START,TIMESTAMP_END,T\n" + rows("%Y%m%d%H%M,%Y%m%d%H%M"),
    "compact with seconds": rows("%Y%m%dT%H%M%SZ"),
    "day first": ("Datum;Temp °C\n" + rows("%d.%m.%Y %H:%M", separator=";").replace(".25", ",25")).encode("cp1252"),
    "month first, 12 hours": "When,T\n" + rows("%m/%d/%y %I:%M:%S %p"),
    "day first with slashes": "When,T\n" + rows("%d/%m/%Y %H:%M"),
    "month's name": "When,T\n" + rows("%d-%b-%Y %H:%M"),
    "long date": "When,T\n" + rows('"%B %d, %Y %I:%M %p"'),
    "two columns": "Date,Time,T\n" + rows("%Y/%m/%d,%H:%M"),
    "time before date": "Time,Date,T\n" + rows("%H:%M:%S,%d.%m.%Y"),
    "blanks": rows("%m/%d/%Y %I:%M %p", separator=" "),
    "campbell": TOA5 + "".join(f'"{t}",{k},{v}\n' for k, (t, v) in enumerate(zip(TIMES, VALUES, strict=True))),
    "hobo": (
        HOBO
        + "".join(
            f"{k + 1},{t:%m/%d/%y %I:%M:%S %p},{v},\n" for k, (t, v) in enumerate(zip(TIMES, VALUES, strict=True))
        )
        + "41,02/02/24 06:41:07 AM,,Logged\n"
    ).encode("utf-8-sig"),
    "events": "time,T\n"
    + ISO.replace(
        "\n", "\n2024-02-01 11:07:00,Battery low\nLogger restarted\n2024-02-01 11:09:00,Door open, closed\n", 1
    ),
    "codes": "time,T\n" + ISO + '2024-02-03 00:00:00,"NAN"\n2024-02-03 00:30:00,-9999\n',
    "overlapping downloads": "time,T\n" + ISO + "time,T\n" + "".join(ISO.splitlines(True)[-5:]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_record(tmp_path, name):
    log = read(tmp_path, SPELLINGS[name])
    assert (log.times.tolist(), log.values.ravel().tolist()) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("header", "factor"), [("t,T", 1), ("Time (min),T", 60), ("Time,T\n[h],[K]", 3600), ("elapsed_ms,T", 1e-3), ("", 1)]
)
def test_plain_times_and_their_units(tmp_path, header, factor):
    log = read(tmp_path, header + "\n" + "".join(f"{2 * k},{v}\n" for k, v in enumerate(VALUES)), start=4, end=10)
    assert log.times == pytest.approx(np.array([4, 6, 8, 10]) * factor)


def test_times_of_day_run_on_past_midnight(tmp_path):
    assert set(np.diff(read(tmp_path, rows("%H:%M:%S")).times)) == {1800}


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_repeated_hour_is_unfolded(tmp_path, minutes, newest_first):
    true = [datetime(2024, 10, 27) + timedelta(minutes=minutes * k) for k in range(40)]
    lines = rows("%d.%m.%Y %H:%M", [t - timedelta(hours=t >= datetime(2024, 10, 27, 3)) for t in true]).splitlines(True)
    log = read(tmp_path, "".join(lines[:: -1 if newest_first else 1]))
    assert sorted(log.times.tolist()) == true
    assert "the clock changes by an hour" in log.warnings[0]


def test_zones_that_change_need_no_mending(tmp_path):
    stamps = ["02:00+02:00", "02:30+02:00", "02:00+01:00", "02:30+01:00"]
    log = read(tmp_path, "".join(f"2024-10-27T{stamp},{k}.5\n" for k, stamp in enumerate(stamps)))
    assert set(np.diff(log.times).tolist()) == {timedelta(minutes=30)} and not log.warnings


def test_day_and_month_in_doubt_need_the_flag(tmp_path):
    for times in (TIMES[:20], [datetime(2024, 2, day) for day in range(1, 9)]):
        with pytest.raises(InputError, match=r"line 1: day and month cannot be told apart.*--date-order dmy"):
            read(tmp_path, rows("%d/%m/%Y %H:%M", times))
        assert read(tmp_path, rows("%d/%m/%Y %H:%M", times), date_order="dmy").times.tolist() == times


def test_a_window_several_sensors_and_repeated_names(tmp_path):
    text = "time,T,T,top\n" + "".join(
        f"{t},{v},{'' if v == 11.25 else v + 1},{v + 2}\n" for t, v in zip(TIMES, VALUES, strict=True)
    )
    with pytest.raises(InputError, match=r"could be column 2 \(T\), 3 \(T\); give its number"):
        read(tmp_path, text, value="T")
    log = read(tmp_path, text, value=[2, 3], truth="top", start="2024-02-01T11:30", end="2024-02-01 12:30")
    assert (log.lines.tolist(), log.truth.tolist(), log.missing) == ([3, 4, 5], [13.25, 14.25, 15.25], 1)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (ISO + "2024-02-30 00:00:00,1\n", {}, "line 41: '2024-02-30 00:00:00' is not a date"),
        (ISO + "2024-02-03 25:00:00,1\n", {}, "line 41: .* is not a time stamp"),
        (ISO + "2024-02-01 12:00:00,1\n", {}, "line 41: line 3 has the same time and another reading"),
        (ISO + "2024-02-03 00:00:00,1..5\n", {}, "line 41: '1..5'"),
        (ISO, {"start": "2025-01-01"}, "the log runs from 2024-02-01T11:00:00 to"),
        ("a,b,c\n3,1,2\n1,2,3\n2,3,4\n", {}, "name it with --time"),
        ("time,T\n45000.25,1\n45000.26,2\n45000.27,3\n", {}, "--time-unit d"),
    ],
)
def test_faults_are_named(tmp_path, content, options, message):
    with pytest.raises(InputError, match=r"soil\.csv.*" + message):
        read(tmp_path, content, **options)


@given(
    st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1)),
    st.integers(1, 2000),
    st.sampled_from(["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M", "%Y%m%d%H%M", "%Y.%m.%d %H:%M"]),
)
def test_stamps_are_read_rightly_or_not_at_all(tmp_path_factory, start, minutes, form):
    times = [start.replace(second=0, microsecond=0) + timedelta(minutes=minutes * k) for k in range(40)]
    try:
        assert read(tmp_path_factory.getbasetemp(), rows(form, times)).times.tolist() == times
    except InputError as error:
        assert "--date-order" in str(error)


def test_real_logs():
    tomst = read_log(real_input("heat/data_94184102_0.csv"), 4)
    assert (tomst.values.shape, str(tomst.times[-1])[:16], tomst.warnings) == ((17580, 1), "2021-04-07T11:45", [])
    board = read_log(real_input("heat/Black-Insulation_q50_Temp.csv"), "Temperature_x_11-44mm")
    assert (board.times[-1], board.values[0, 0], board.lines[0]) == (1200, 290.3, 3)
