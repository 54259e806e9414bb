"""Scatter windows in files of their own. All scans are synthetic."""

import shutil
import tomllib

import pytest
from spect_files import IDENTIFIER, blob_projector, write_array_scan, write_dicom_scan, write_interfile_scan
from support import summary

from fem_inverse import InputError, read_projections
from fem_inverse.cli.main import main

PROJECT = blob_projector(bins=12, rows=4, pixel=(8.0, 10.0))
PEAK, LOWER, UPPER = (126.0, 154.0, 1.0), (119.0, 126.0, 0.1), (154.0, 158.0, 0.02)
# Half of 28 keV, times 0.1 in 7 keV and 0.02 in 4 keV.
DUAL, TRIPLE = 0.2, 0.27


def write(path, *windows, **options):
    if path.suffix in (".npy", ".nii"):
        return write_array_scan(path, lambda angles: windows[0][2] * PROJECT(angles), **options)
    if path.suffix in (".hs", ".h00"):
        dialect = "stir" if path.suffix == ".hs" else "simind"
        return write_interfile_scan(path, PROJECT, windows=windows, dialect=dialect, **options)
    return write_dicom_scan(path, PROJECT, windows=windows, slope=0.02, **options)


@pytest.mark.parametrize(
    ("main_suffix", "suffix"),
    [(".hs", ".hs"), (".h00", ".h00"), ("", ""), (".dcm", ".hs"), (".npy", ".npy"), (".hs", ".nii")],
)
def test_windows_in_their_own_files_give_the_trapezium(tmp_path, main_suffix, suffix):
    peak = write(tmp_path / f"peak{main_suffix}", PEAK)
    sides = [write(tmp_path / f"lower{suffix}", LOWER), write(tmp_path / f"upper{suffix}", UPPER)]
    for count, share in ((1, DUAL), (2, TRIPLE)):
        widths = [28, 7, 4][: count + 1] if suffix in (".npy", ".nii") else None
        scan = read_projections(peak, scatter_windows=",".join(map(str, sides[:count])), window_widths=widths)
        assert scan.scatter == pytest.approx(share * scan.counts, abs=0.07)
        assert set(sides[:count]) < set(scan.files) and f"{share:.1%} of the counts" in scan.description


def test_a_file_may_hold_both_sides_or_join_a_window_of_the_scan(tmp_path):
    both, upper = write(tmp_path / "both.hs", LOWER, UPPER), write(tmp_path / "upper.hs", UPPER)
    peak = write(tmp_path / "peak.hs", PEAK, LOWER)
    for sides in (both, [2, upper]):
        scan = read_projections(peak, window=1, scatter_windows=sides, axes="views,-rows,-bins")
        assert scan.scatter == pytest.approx(TRIPLE * scan.counts, abs=1e-3) and not scan.warnings
    scan = read_projections(peak, window=1, scatter_windows=2, window_widths=[28, 14])
    assert scan.scatter == pytest.approx(0.1 * scan.counts, abs=1e-3) and "14 for 7 keV" in scan.warnings[0]


@pytest.mark.parametrize(
    ("name", "windows", "options", "message"),
    [
        ("side.hs", [LOWER], {"views": 10}, "10 × 12 × 4 views"),
        ("side.hs", [LOWER], {"start": 30.0}, "in its angles"),
        ("side.hs", [LOWER], {"direction": "cc"}, "in its angles"),
        ("side.hs", [LOWER], {"pixel": (4.0, 4.0)}, "in its pixel size"),
        ("side.nii", [LOWER], {"pixel": (5.0, 5.0)}, "in its pixel size"),
        ("side.hs", [LOWER], {"radius": 200.0}, "radius"),
        ("side.hs", [LOWER], {"keys": ["X_offset := 4"]}, "offset"),
        ("side.dcm", [LOWER], {"view_time": 10.0}, "time per view"),
        ("side.npy", [LOWER], {}, "--window-widths PEAK,SIDE in keV"),
        ("side.hs", [(0, 0, 0.1)], {}, "--window-widths"),
        ("side.hs", [PEAK], {}, "photopeak's own counts"),
        ("side.hs", [(126.0, 154.0, 0.3)], {}, "as --scatter"),
        ("side.hs", [LOWER, UPPER, (90.0, 100.0, 0.2)], {}, "only one or two"),
    ],
)
def test_a_file_that_is_no_window_of_this_scan_is_refused(tmp_path, name, windows, options, message):
    peak, side = write(tmp_path / "peak.hs", PEAK, view_time=20.0), write(tmp_path / name, *windows, **options)
    with pytest.raises(InputError, match=message) as caught:
        read_projections(peak, scatter_windows=side)
    assert caught.value.file == side


def test_windows_and_widths_that_do_not_add_up_are_refused(tmp_path):
    peak, side = write(tmp_path / "peak.hs", PEAK), write(tmp_path / "side.hs", LOWER)
    for sides, widths, message in (
        ([side, side], None, "two different"),
        ("absent.hs", None, "is not a file, nor one energy window"),
        (side, [28], "PEAK,SIDE:"),
        (side, [28, 0], "positive"),
        (None, [28, 7], "serves only"),
    ):
        with pytest.raises(InputError, match=message):
            read_projections(peak, scatter_windows=sides, window_widths=widths)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_case_file_finds_its_windows_after_a_move_and_the_report_names_none(tmp_path, monkeypatch, capsys):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    write(tmp_path / "here/peak.hs", PEAK, UPPER)
    side = write(tmp_path / "here" / IDENTIFIER, LOWER).name
    flags = "--window 1 --correction none --iterations 1 --quiet --out out --scatter-windows 2 --scatter-windows"
    assert main(["spect", "peak.hs", *flags.split(), side]) == 0
    opening = capsys.readouterr().out.splitlines()[:2]
    assert "Interfile projections: 12 bins × 4 rows × 12 views" in opening[0] and "27.0% of the counts" in opening[0]
    monkeypatch.chdir(tmp_path)
    out = shutil.move(tmp_path / "here", tmp_path / "there") / "out"
    assert tomllib.loads((out / "case.toml").read_text())["scatter_windows"] == ["2", f"../{side}"]
    assert main(["run", "there/out/case.toml", "--out", "again", "--quiet"]) == 0
    assert summary(tmp_path / "again")["read"] == opening
    assert side not in (out / "report.html").read_text() + (out / "summary.json").read_text()
