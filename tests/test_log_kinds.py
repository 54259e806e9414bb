"""Loggers' times, layouts, codes and units. Each file is written here, from a record that is known."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from log_files import COUNT, DAYS, SAMPLES, START, TIMES, UNIX, VALUES, labview, log, with_commas, write_samples
from support import real_input

from fem_inverse import InputError, read_log
from fem_inverse.io.delimited import parse_table
from fem_inverse.io.logger.codes import fill_codes

ISO = log("time,T", "{t},{v}")
HOURLY = [3600.0 * k for k in range(COUNT)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "probe.csv").write_text(content, encoding="utf-8")
        return read_log(tmp_path / "probe.csv", **options)

    return read


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=table)


def changed(text, line, new):
    """With `new` for that line, or what `new` makes of it."""
    lines = text.split("\n")
    lines[line - 1] = new(lines[line - 1]) if callable(new) else new
    return "\n".join(lines)


def hhmm(t):
    return 100 * t.hour + t.minute


STAMPED = {
    **{name: SAMPLES[f"{name}-log.csv"] for name in ("spreadsheet", "calendar", "parts", "uneven")},
    "details beside and below": SAMPLES["details-log.txt"],
    "times from the preamble": SAMPLES["preamble-log.dat"],
    "a counter and a preamble": log("Start time:,2023-12-30 19:00\nInterval:,60 min\nNo,T", "{k},{v}"),
    "days under any name": log("time,T", "{d:.5f},{v}"),
    "a day and its fraction": log("Date,Time,T", lambda d, v, **_: f"{d // 1:.0f},{d % 1:.6f},{v}"),
    "a day number and a clock": log("Date,Time,T", lambda d, t, v, **_: f"{d // 1:.0f},{t:%R},{v}"),
    "a date at midnight and a clock": log("Date,Time,T", "{t:%F}T00:00:00,{t:%T},{v}"),
    "a date and hhmm": log("Date,Time,T", "{t:%F,%H%M},{v}"),
    "a date and hhmmss": log("date,time,T", "{t:%Y%m%d,%H%M%S},{v}"),
    "a date and the hour": log("Date,Hour,T", "{t:%d.%m.%Y},{t.hour},{v}"),
    "a fractional day of the year": log(
        "Year,DOY,T", lambda t, v, **_: f"{t.year},{int(f'{t:%j}') + t.hour / 24:.5f},{v}"
    ),
    "midnight as 2400": log(
        "Year_RTM,Day_RTM,Hour_Minute_RTM,T",
        lambda t, v, **_: f"{t - timedelta(hours=1):%Y,%j},{hhmm(t) or 2400},{v}",
    ),
    "an array with no header": log("", lambda t, v, **_: f"101,{t:%Y},{int(f'{t:%j}')},{hhmm(t)},{v}"),
    "parts with no header": log("", "{t:%Y %m %d %H %M} {v}"),
    "a buoy's parts": log("#YY MM DD hh mm WTMP", "{t:%Y %m %d %H %M} {v}"),
    "parts and a clock": log("Day,Month,Year,Time,T", "{t:%d,%m,%y,%T},{v}"),
    "milliseconds after a colon": log("Time,T", "{t:%m/%d/%Y %T}:000,{v}"),
    "milliseconds in a column": log("No.,Date&Time,ms,CH1\nNo.,Time,ms,degC", "{k},{t},0,{v}"),
    "no padding": log("time,T", "{t.year}/{t.month}/{t.day} {t.hour}:0:0,{v}"),
    "as C writes it": log("time,T", "{t:%a %b %d %T %Y},{v}"),
    "the time first": log("time,T", "{t:%T %d.%m.%Y},{v}"),
    "as in a file's name": log("time,T", "{t:%Y-%m-%d_%H-%M-%S},{v}"),
    "a zone's name": log("time,T", "{t} CET,{v}"),
    "blanks within the stamp": log("Timestamp Temp(°C)", "{t} {v}"),
    "numbers beside the first row": changed(ISO, 2, lambda row: row + ",7.5,0.25"),
    "details on every row": log("time,T", "{t},{v},,Key {k}: 10/08/18 01:09:01"),
    "a second table below": ISO + "\ntime,Battery\n2023-12-30 19:00:00,3.6\n2023-12-31 19:00:00,3.5\n",
    "statistics below": ISO + "\nLowest,-1.5\nStd dev,0.9\nRead by,AB,2024-01-02,12\n",
    "a small table below": ISO + "\nLowest,Highest,Mean\n-1.5,4.5,1.25\n",
    "a table beside": log("time,T,,Property,Value", lambda k, t, v, **_: f"{t},{v}" + f",,p{k},7800" * (k < 3)),
    "a serial number in the first row": changed(
        log("time,T (°C),Alarm (V),Serial", "{t},{v},40"), 2, lambda row: row + ",010203040"
    ),
    "a long preamble": "".join(f"Setting {k},{k}\n" for k in range(90)) + "Started,2023-12-30,19:00\n" + ISO,
    "a table of channels above": "Channel,Depth\n1,0.1\n2,0.2\n\n" + ISO,
    "columns that change places": log("time,T,RH (%)", "{t},{v},50", VALUES[:20]).replace("T,", "T (°C),")
    + "time,RH (%),T (°C)\n"
    + "".join(f"{t},50,{v}\n" for t, v in zip(TIMES[20:], VALUES[20:], strict=True)),
    "a last row cut short": log("time,T,Bat (V)", "{t},{v},3.6").replace("T,", "T (°C),") + "2024-01-01 07:00:00,1",
    "a short row among blanks": log("date time T(°C) RH(%)", lambda k, t, v, **_: f"{t} {v}" + " 80" * (k != 7)),
    "negatives in brackets": log("time,T", lambda t, v, **_: f"{t},{v}" if v >= 0 else f"{t},({-v})"),
    "units in the cells": log("time,T", "{t},{v} °C"),
    "three decimals after a comma": with_commas(log("time,T", "{t},{v:.3f}", [v + 20 for v in VALUES])),
}


@cases(STAMPED)
def test_every_kind_gives_the_same_record(read, case):
    found = read(case)
    assert found.times.tolist() == TIMES and found.unit is None
    assert found.values.ravel() - 20 * (found.values[0, 0] > 20) == pytest.approx(VALUES)


@cases(
    {
        **{
            f"unix {unit}": (log("time,T", "{u}" + "0" * n + ",{v}"), {}, UNIX)
            for unit, n in zip(("s", "ms", "us", "ns"), (0, 3, 6, 9), strict=True)
        },
        "µs": (log("t (µs),T", "{k},{v}"), {}, 1e-6 * np.arange(COUNT)),
        "ns in a row of units": (log("t,T\nns,°C", "{k},{v}"), {}, 1e-9 * np.arange(COUNT)),
        "weeks": (log("Time [weeks],T", "{k},{v}"), {}, 604800 * np.arange(COUNT)),
        "a day of seconds": (log("timestamp,T", lambda k, v, **_: f"{2400 * k},{v}"), {}, 2400 * np.arange(COUNT)),
        "millis": (log("millis,T", "{k}000,{v}"), {}, range(COUNT)),
        "seconds of the day": (log("Time of day,T", "{k},{v}"), {}, range(COUNT)),
        "hours since": (log("hours since 2023-12-30,T", "{k},{v}"), {}, HOURLY),
        "days as released": (log("time,T", "{d},{v}"), {"time_unit": "d"}, 86400 * np.array(DAYS)),
        "a date beside elapsed time": (log("Date,Time (s),T", "2024-01-02,{k},{v}"), {}, range(COUNT)),
        "mm:ss by its heading": (log("Time (mm:ss),T", "00:{k:02},{v}"), {}, range(COUNT)),
        "mm:ss by its flag": (log("Time,T", "00:{k:02},{v}"), {"time_unit": "min"}, range(COUNT)),
        "hh:mm by its flag": (log("Time,T", "{k}:00,{v}"), {"time_unit": "h"}, HOURLY),
        "mm:ss by its fraction": (log("Time,T", "00:{k:02}.25,{v}"), {}, np.arange(COUNT) + 0.25),
        "mm:ss into the next hour": (
            log("Time,T", lambda k, v, **_: f"{2 * k % 60:02}:00,{v}"),
            {},
            120 * np.arange(COUNT),
        ),
        "mm:ss and then h:mm:ss": (
            log("Time,T", lambda k, v, **_: f"{'1:' * (k >= 30)}{2 * k % 60:02}:00,{v}"),
            {},
            120 * np.arange(COUNT),
        ),
        "hours past 24": (log("Time,T", "{k:02}:00:00,{v}"), {}, HOURLY),
        "days and hours": (log("Time,T", lambda k, v, **_: f"{k // 24} days {k % 24:02}:00:00,{v}"), {}, HOURLY),
        "unpadded milliseconds": (
            log("Time,T", lambda k, v, **_: f"0:00:00:{20 * k},{v}"),
            {},
            0.02 * np.arange(COUNT),
        ),
        "days into the next year": (log("Day,Time,T", "{t:%j,%H%M},{v}"), {}, np.add(HOURLY, 364 * 86400 + 19 * 3600)),
        "hhmm alone": (log("Time,T", lambda t, v, **_: f"{hhmm(t)},{v}"), {}, np.add(HOURLY, 19 * 3600)),
        **{
            f"labview {x} {n} {restart}": (
                labview(x, n, restart, mark, separator, ("A", "Probe")[x != "Multi" :]),
                {"value": "A" if x == "Multi" else None},
                HOURLY,
            )
            for x in ("No", "One", "Multi")
            for n, restart, mark, separator in ((1, False, ".", ","), (3, False, ",", "\t"), (3, True, ".", "\t"))
        },
    }
)
def test_counted_times_are_seconds(read, case):
    found = read(case[0], **case[1])
    assert found.times == pytest.approx(case[2], rel=1e-13) and found.values.ravel().tolist() == VALUES


@cases(
    {
        "unix, by numbers": (SAMPLES["unix-log.csv"], 1000 * UNIX[3], 1000 * UNIX[6]),
        "unix, by stamps": (SAMPLES["unix-log.csv"], "2023-12-30T23:00+01:00", "2023-12-31T01:00"),
        "days, by numbers": (SAMPLES["spreadsheet-log.csv"], DAYS[3] - 1e-4, DAYS[6] + 1e-4),
        "days, by stamps": (SAMPLES["spreadsheet-log.csv"], TIMES[3], TIMES[6]),
        "a stopwatch": (SAMPLES["stopwatch-log.csv"], "03:30", 390),
        "a clock past midnight": (log("time,T", "{t:%T},{v}", VALUES[:20]), "22:00", "01:00"),
    }
)
def test_a_window_is_given_as_the_log_counts_or_by_stamps(read, case):
    assert read(case[0], start=case[1], end=case[2]).values.ravel().tolist() == VALUES[3:7]


FAULTS = {
    "a garbled reading": (lambda row: row + "..5", "is not a number"),
    "a decimal comma": (lambda row: row.replace(".", ","), "this row has 3 fields"),
    "a stray separator": (lambda row: row.replace(",", ",,"), "this row has 3 fields"),
    "no such day": (lambda row: "2023-13-32" + row[10:], "is not a date"),
    "no time": (lambda row: row[19:], "has no time"),
    "the time before": (f"{TIMES[27]},9.75", "has the same time"),
}


@cases(FAULTS)
def test_a_bad_row_matters_only_within_the_window(read, case):
    text = changed(ISO, 30, case[0])
    with pytest.raises(InputError, match=rf"probe\.csv, line 30: .*{case[1]}"):
        read(text, start=TIMES[3])
    found = read(text, end=TIMES[25])
    assert (found.values.ravel().tolist(), found.warnings) == (VALUES[:26], [])
    assert found.account.endswith("26 rows used, 10 skipped (10 outside --start and --end).")


@cases(
    {
        "minutes or hours": (log("Time,T", "00:{k:02},{v}"), "--time-unit min for the first, or --time-unit h"),
        "a strange unit": (log("Time (ticks),T", "{k},{v}"), "'ticks' of Time .* give --time-unit"),
        "a strange unit below": (log("Time,T\nticks,°C", "{k},{v}"), "'ticks' of Time .* give --time-unit"),
        "a strange count": (log("time,T", "13{u}00000,{v}"), "cannot tell what the time .* --time-unit"),
        "a date and a count": (log("Date,Time,T", lambda k, v, **_: f"2024-01-02,{k % 20},{v}"), "--time-unit h or"),
        "hhmm or mmss": (log("Time,T", lambda k, v, **_: f"{k // 6}{k % 6}0,{v}"), "--time-unit hhmm, hhmmss"),
        "no time at all": (log("Temp Temp", "{v} {v}"), "name it with --time"),
        "decimal commas throughout": (log("time,T", "{k},{v:.3f}").replace(".", ","), "line 1: the header names 2"),
        "and a remark after them": (
            log("time,T,state", "{k},{v:.3f},ok").replace(".", ","),
            "line 1: the header names 3",
        ),
        "a decimal comma or a battery": (
            changed(SAMPLES["uneven-log.csv"], 6, lambda row: row[:-5] + row[-5:].replace(".", ",")),
            "line 6: this row has 4 fields",
        ),
        "a dead sensor": (log("time,T", "{t},-11111"), "T holds no reading, only rows with the fill code -11111"),
        "sensors at one time": (log("time,kind,T", "{t},a,{v}\n{t},b,7.5"), "--where 'kind=a'"),
        "sensors in turn": (log("time,sensor,T", "{k}.0,a,{v}\n{k}.5,b,7.5"), "--where 'sensor=a'"),
        "a spectrum": (labview("One").replace("X_Dimension\tTime", "X_Dimension\tFrequency"), "go by Frequency"),
    }
)
def test_doubts_name_their_remedy(read, case):
    with pytest.raises(InputError, match=r"probe\.csv.*" + case[1]):
        read(case[0])


def test_a_long_log_gives_a_column_for_each_sensor(read):
    text = log(
        "time,sensor,T", lambda k, t, v, **_: f"{t},a,{v}\n{t},c,7" + f"\n{t},b,{-127 if k == 4 else v + 9}" * (k != 2)
    )
    assert read(text, where={"sensor": "a"}).values.ravel().tolist() == VALUES
    found = read(text, where={"sensor": ["b", "a"]})
    expected = np.add.outer(VALUES, [9, 0])
    expected[[2, 4], 0] = np.nan
    assert found.values == pytest.approx(expected, nan_ok=True)
    assert (found.names, found.times.tolist()) == (["T of b", "T of a"], TIMES)


def test_rows_after_a_clock_was_corrected_are_skipped_until_it_has_caught_up(read):
    seconds = [*range(200), 198, 199, 200, 201]
    found = read("t,T\n" + "".join(f"{time},{k / 8}\n" for k, time in enumerate(seconds)))
    assert found.times.tolist() == list(range(202)) and "put back on line 202" in found.warnings[0]


CODES = ["-11111", "9.9E+37", "1e38", "-1.797e+308", "9999", "99999", "6999", "32767", "65535", "-3276.8", "-127", "85"]
CODES += ["-273.15", "888.88", "OVER", "OPEN", "INF", "-INF", "+OVER", "+++++", "#DIV/0!", "1.#QNAN", "(NoReply)"]


@pytest.mark.slow
@pytest.mark.parametrize("code", CODES)
def test_codes_are_skipped_and_named_anywhere(read, code):
    rows = {0, 1, 9, 17, 18, 19, 20, 35}
    text = log("time,T,top", lambda k, t, v, **_: f"{t},{code if k in rows else v},{code if k in (4, 5) else v}")
    found = read(text, value="T", truth="top")
    assert found.values.ravel().tolist() == [v for k, v in enumerate(VALUES) if k not in rows]
    assert np.flatnonzero(found.truth != found.values.ravel()).tolist() == [2, 3] and found.missing == 8
    named = code if code.lower() in found.account.lower() else f"{float(code):g}"
    assert f"{named}); 28 rows used, 8 skipped (8 ".lower() in found.account.lower()


NOISE = np.random.default_rng(0).normal(0, 0.1, 80).round(2)
STEPS = np.arange(80.0)
TRUE = {
    "a furnace that holds 999": np.minimum(20 + 30 * STEPS, 999),
    "a furnace about 999": (999 + 10 * NOISE).round(),
    "a quench from 999": 20 + 979 * np.exp(-2.5 * (STEPS - 9).clip(0)),
    "a quench into nitrogen": -196 + 216 * np.exp(-1.5 * (STEPS - 74).clip(0)) + NOISE,
    "a plunge into nitrogen": np.where(STEPS < 50, 20, -196) + NOISE,
    "a step to 85": np.where(STEPS < 30, 20.0, 85),
    "a pulse of 85": np.where(abs(STEPS - 30) < 9, 85, 20.0),
    "a noisy pulse": np.where(abs(STEPS - 30) < 9, 85, 20) + NOISE,
    "a bath that reaches 85": (85 - 65 * np.exp(-STEPS / 4)).round(1),
    "a cold stage through -127": 20 - 3 * STEPS,
    "a rest and then a step": np.where(STEPS < 5, 20, 100 + NOISE),
    "counts about 9999": 9960 + STEPS,
}


@cases(TRUE)
def test_true_readings_stay(case):
    assert not fill_codes(case, -273.15, True).any() and not fill_codes(case, -273.15, False).any()


@cases(
    {
        "a stuck channel": (537.25, range(20, 70)),
        "dropouts": (0, [7, 40]),
        "an open thermistor": (-141 + 9 * NOISE, [0, 1, 2, 79]),
    }
)
def test_unknown_codes_are_found_by_the_leap_to_them(case):
    bad = np.isin(STEPS, case[1])
    assert (fill_codes(np.where(bad, case[0], 21 + np.sin(STEPS / 6) + NOISE), -273.15, True) == bad).all()


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.floats(-60, 1300),
    st.floats(0.1, 300),
    st.floats(0.01, 0.5),
    st.sampled_from([0.0625, 0.1, 1.0]),
    st.sets(st.integers(0, 79), max_size=30),
)
def test_a_rounded_wave_loses_its_codes_and_nothing_else(level, height, rate, step, rows):
    wave, bad = ((level + height * (1 + np.sin(rate * STEPS))) / step).round() * step, np.isin(STEPS, list(rows))
    assert (fill_codes(np.where(bad, -11111, wave), -np.inf, True) == bad).all()


def test_readings_beyond_the_range_are_intervals(read):
    found = read(log("time,T", "{t},{v}", [">1372", *VALUES[1:-1], "< -40"]))
    assert found.readings.low.ravel().tolist() == [1372, *VALUES[1:-1], -np.inf]
    assert found.readings.high.ravel().tolist() == [np.inf, *VALUES[1:-1], -40]
    assert np.isnan(found.values[[0, -1]]).all() and "2 of the readings only as limits" in found.account


@cases(
    {
        "headings": ("time,A (°F),B [K],top (deg C)", ""),
        "suffixes": ("time,Temp1_F,Temp2_kelvin,TempC", ""),
        "a row of units": ("time,A,B,top\n,degF,K,°C", ""),
        "units and places": ("time,T 5 cm (°F),T (10 cm) °K,T0 ℃", ""),
    }
)
def test_temperatures_are_converted_to_the_first_sensors_unit(read, case):
    text = log(case[0], lambda t, v, **_: f"{t},{1.8 * v + 32:.4f},{v + 273.15:.4f},{v}")
    found, expected = read(text, value=[2, 3], truth=4), 1.8 * np.array(VALUES) + 32
    assert np.column_stack([found.values, found.truth]) == pytest.approx(np.tile(expected[:, None], 3))
    assert found.value_unit == found.truth_unit == "°F" and found.account.count("converted to °F") == 2


@cases(
    {
        "a column of units": (
            log("time,Unit,Value", lambda k, t, v, **_: f"{t},C,{v}" if k % 3 else f"{t},F,{1.8 * v + 32}"),
            "°C",
        ),
        "a line above": ("Temperature unit: Fahrenheit\n" + ISO, "°F"),
        "tenths": (log("time,T (0.1 °C)", lambda t, v, **_: f"{t},{10 * v}"), "°C"),
        "a depth": (ISO.replace("T", "T (10 cm)"), ""),
        "volts": (ISO.replace("T", "TC (mV)"), "mV"),
        "humidity": (ISO.replace("T", "Sensor\n,%RH"), "%RH"),
    }
)
def test_a_unit_is_found_wherever_it_stands(read, case):
    found = read(case[0])
    assert found.values.ravel() == pytest.approx(VALUES) and found.value_unit == case[1]
    assert bool(found.foreign) == bool(found.warnings) == (case[1] in ("mV", "%RH"))


WELLS = "well,analyte,result\nNorth,lead,{}\nNorth,zinc,4.5\nSouth,lead,{}\nSouth,zinc,2\nEast 2,lead,7\n"


@pytest.mark.parametrize("cell", ["ND", "<0.5", "", "dry", "not sampled"])
@pytest.mark.parametrize(
    "text", [WELLS, WELLS.replace(",lead", "").replace(",zinc", "").replace(",analyte", "")], ids=["long", "narrow"]
)
def test_a_well_with_no_number_is_a_row_and_a_remark_is_not(tmp_path, text, cell):
    lines = ["Spring round, 2024", *text.format(cell, cell).split("\n"), "Checked by the laboratory"]
    table = parse_table(lines, tmp_path)
    assert (table.names[-1], list(table.columns[-1])) == ("result", [cell, "4.5", cell, "2", "7"])
    assert table.skipped == {"notes or totals": 1}


@pytest.mark.parametrize(
    "row",
    [
        "W5,0,25,0.5,8",
        "W5,0.25,0.5,8,5",
        "W5,0.25,0.5,,800",
        "W5,0.25,,0.5,8",
        "W,5,0.25,0.5,8",
        "W5,0,25,0.5,8,ok",
        "W5, old,0.25,0.5,8,1",
    ],
)
@pytest.mark.parametrize("more", ["", ",depth"])
def test_a_slip_never_shifts_the_columns_of_a_table(tmp_path, row, more):
    lines = [f"well,x,y,v{more}", *(f"W{k},0.{k + 1},0.{8 - k},{3 * k}.5" for k in range(8)), row]
    with pytest.raises(InputError, match=r"line 10: this row has \d fields"):
        parse_table(lines, tmp_path)


def test_the_account_says_what_was_read(tmp_path):
    accounts = {name: read_log(tmp_path / name).account for name in write_samples(tmp_path)}
    assert accounts["codes-log.csv"] == (
        "Read codes-log.csv: time from time, readings from T (°C), 1 of the readings only as limits; 32 rows used, 4 "
        "skipped (1 with the fill code -11111, 1 with the fill code 85, 1 marked OVER, 1 with the fill code 9.9e+37)."
    )
    assert "timestamp (in Unix milliseconds, from 2023-12-30T19:00:00 UTC)" in accounts["unix-log.csv"]
    assert f"every 3600 s from {START:%FT%T}, as lines 1 and 2 say" in accounts["preamble-log.dat"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "count", "first", "last", "least"),
    [
        ("GP5W.csv", None, 1114, "2015-04-30T15", "2015-06-16T00", 17.7377),
        ("GP5W_270.csv", 3, 2206, "2015-03-22T11", "2016-03-23T20", None),
        ("RBR_01.dat", 1, 993, "2018-08-03T19", "2019-06-30T11", -39.3328),
        ("U23-001_HOBOware.csv", 3, 1000, "2017-01-13T01", "2017-02-23T16", 30.479),
        ("hobo-negative-2.txt", 2, 6395, "2010-08-18T14", "2013-02-08T16", -32.906),
        ("hobo-positive-number-3.csv", 4, 1131, "2010-08-18T14", "2010-10-04T16", 26.96),
        ("hobo2.csv", "cm_75", 4112, "2016-08-19T18", "2018-08-14T12", None),
        ("with_comments.lvm", None, 9, "0.0", "9.723275", 5.310735),
    ],
)
def test_real_loggers(name, value, count, first, last, least):
    found = read_log(real_input(f"loggers/{name}"), value)
    assert (len(found.times), str(found.times[0])[:13], str(found.times[-1])[:13]) == (count, first, last)
    assert found.values.max() < 70 and least in (None, found.values.min())
