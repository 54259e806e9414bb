"""Logs of each kind that loggers write, all of one made-up record."""

from datetime import UTC, datetime, timedelta

START, COUNT = datetime(2023, 12, 30, 19), 36
TIMES = [START + timedelta(hours=k) for k in range(COUNT)]
VALUES = [round(1.5 + 0.25 * abs(k % 24 - 12) - 0.125 * k, 3) for k in range(COUNT)]
UNIX = [round(time.replace(tzinfo=UTC).timestamp()) for time in TIMES]
DAYS = [(time - datetime(1899, 12, 30)) / timedelta(days=1) for time in TIMES]


def log(header, row, values=VALUES):
    """`row` is a format of the count k, the stamp t, the reading v, the Unix time u and the spreadsheet's day d."""
    rows = [{"k": k, "t": TIMES[k], "v": value, "u": UNIX[k], "d": DAYS[k]} for k, value in enumerate(values)]
    return (
        header
        + "\n" * bool(header)
        + "".join((row(**each) if callable(row) else row.format(**each)) + "\n" for each in rows)
    )


def with_commas(text):
    return text.replace(",", ";").replace(".", ",")


def labview(x_columns, segments=1, restart=False, mark=".", separator="\t", channels=("Probe",)):
    """Each further channel reads one more."""
    text = "LabVIEW Measurement|\nWriter_Version|2\nSeparator|" + ("Tab" if separator == "\t" else "Comma")
    text += f"\nDecimal_Separator|.\nX_Columns|{x_columns}\nDate|{START:%Y/%m/%d}\n***End_of_Header***|\n"
    gap, size = "||" if x_columns == "Multi" else "|", COUNT // segments
    for first in range(0, COUNT, size):
        zero = 0 if restart else 3600 * first
        fields = {"Samples": size, "Date": f"{TIMES[first]:%Y/%m/%d}", "Time": f"{TIMES[first]:%T}.5"}
        fields |= {"Y_Unit_Label": "Deg C", "X_Dimension": "Time", "X0": f"{zero:.16E}", "Delta_X": "3600.000000"}
        text += f"|\nChannels|{len(channels)}|\n" + "".join(
            f"{key}|{gap.join([str(entry)] * len(channels))}|\n" for key, entry in fields.items()
        )
        text += (
            "***End_of_Header***|\nX_Value|"
            + ("|X_Value|" if x_columns == "Multi" else "|").join(channels)
            + "|Comment\n"
        )
        for k in range(size):
            x = "" if x_columns == "No" else f"{zero + 3600 * k:.6f}"
            readings = (f"{VALUES[first + k] + n:.6f}" for n in range(len(channels)))
            text += f"{x}|" + (f"|{x}|" if x_columns == "Multi" else "|").join(readings) + "|lid off" * (k == 2) + "\n"
    return text.replace(".", mark).replace("|", separator)


def _trailing_minus(value):
    return f"{abs(value):.3f}".replace(".", ",") + "-" * (value < 0)


SAMPLES = {
    "unix-log.csv": log("timestamp,T", "{u}000,{v}"),
    "spreadsheet-log.csv": log("Date,T (°F)", "{d:.6f},{v}"),
    "calendar-log.csv": log("Year,Day,Time,T", "{t:%Y,%j},{t.hour}00,{v}"),
    "parts-log.csv": log("year,month,day,hour,minute,T", "{t.year},{t.month},{t.day},{t.hour},0,{v}"),
    "stopwatch-log.csv": log("Time (mm:ss),T", "{k:02}:30,{v}"),
    "elapsed-log.csv": log("Elapsed;T\nhh:mm:ss;K", "{k}:00:00:250;{v}"),
    "uneven-log.csv": log(
        "Chain 4, north slope\nNo,Time,#1:oC,Bat:V",
        lambda k, t, v, **_: f"{k + 1},{t:%d.%m.%Y %T},{v}" + ",3.58" * (k % 9 == 0) + "\n(Settings read)" * (k == 20),
    ),
    "details-log.txt": log(
        "Date Time\tTemp (°C)\tEvent",
        lambda k, t, v, **_: f"{t:%m/%d/%y %T}.0\t{_trailing_minus(v)}\t" + f"\tMemory: {4096 * k}" * (k < 5),
    )
    + "\nSerial\t20417\n",
    "codes-log.csv": log(
        "time,T,Unit", "{t},{v},C", [-11111, *VALUES[1:9], 85, "OVER", "9.9E+37", ">60", *VALUES[13:]]
    ),
    "preamble-log.dat": log(
        f"Logging start {START:%Y/%m/%d %T}\nSample period 01:00:00\nUnit: Celsius\n\n  Temp", "{v:9.4f}"
    ),
    "labview-log.lvm": labview("One", segments=2, restart=True, mark=","),
    "counted-labview-log.lvm": labview("No"),
}


def write_samples(folder):
    for name, text in SAMPLES.items():
        (folder / name).write_text(text, encoding="utf-8")
    return list(SAMPLES)
