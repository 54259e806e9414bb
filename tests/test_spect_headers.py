"""What a header says besides angles: radii, windows, corrections, and a map's offsets and units."""

import nibabel
import numpy as np
import pydicom
import pytest
from spect_files import (
    blob_projector,
    item,
    write_ct_series,
    write_dataset,
    write_dicom_scan,
    write_interfile_map,
    write_interfile_scan,
)
from test_spect_files import BODY, PLACED, PROJECT, SCAN, WATER, check, edit, hounsfield, refusal, said
from test_spect_geometry import detectors, registered

from fem_inverse.io.nuclear.attenuation import read_attenuation
from fem_inverse.io.nuclear.geometry import Geometry
from fem_inverse.io.nuclear.images import write_nifti
from fem_inverse.io.nuclear.projections import possible_scans, read_projections
from fem_inverse.io.nuclear.scatter import ScatterRequest

RADII = 150.0 + np.arange(12)
SPACING = (4, 4, 5)


def changed(path, *changes):
    dataset = pydicom.dcmread(path)
    for change in changes:
        change(dataset)
    dataset.save_as(path)
    return path


def rotation(**attributes):
    return lambda dataset: dataset.RotationInformationSequence[0].update(item(**attributes))


@pytest.mark.parametrize("gap", [",\\\n", ", \\  \r\n   ", ",\n"])
def test_a_list_goes_on_over_lines(tmp_path, gap):
    path = edit(write_interfile_scan(tmp_path / "a.hs", PROJECT, radius=RADII), ", ", gap)
    # A path's last backslash does not swallow the next key.
    edit(path, "!direction", "data folder := C:\\scans\\\n!direction")
    scan = read_projections(path)
    assert np.array_equal(scan.radii, RADII) and not scan.warnings
    path.write_text(path.read_text().replace("!END", "X_offset := none\n!END"))
    line = path.read_text().splitlines().index("X_offset := none") + 1
    assert f"line {line}:" in refusal(read_projections, path)


@pytest.mark.parametrize(("version", "radius"), [("V7.0.1", 20), ("V8.0", 200), ("V10.1", 200)])
def test_simind_keeps_its_radius_in_a_comment(tmp_path, version, radius):
    path = edit(write_interfile_scan(tmp_path / "a.h00", PROJECT, dialect="simind"), "V7.0.1", version)
    assert set(read_projections(edit(path, "Radius := 15.0", f";# Radius := {radius}")).radii) == {200}


@pytest.mark.parametrize(
    ("listed", "radii"),
    [(RADII, RADII), (RADII[:4], np.tile(RADII[:4], 3)), (RADII[:3], RADII[:3].repeat(4)), (RADII[:7], None)],
)
def test_the_radii_of_several_heads_in_one_list(tmp_path, listed, radii):
    path = write_dicom_scan(tmp_path / "a", PROJECT, vendor="oriented", heads=(0, 120, 240), views=4, extent=120)
    scan = read_projections(changed(path, rotation(RadialPosition=listed.tolist())))
    assert np.array_equal(scan.radii, radii) and ("radii do not match" in said(scan)) == (radii is None)


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (rotation(StartAngle=90), "(0°) and the rotation's (90°) disagree"),
        (rotation(ScanArc=180), "arc of 180° disagrees"),
        (detectors(GantryDetectorTilt=15), "tilted by 15°"),
        (detectors(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]), "not a projection's"),
    ],
)
def test_dicom_that_cannot_be_followed_in_full_says_so(tmp_path, change, says):
    scan = read_projections(changed(write_dicom_scan(tmp_path / "a", PROJECT), change))
    check(scan)
    assert says in said(scan)


def test_swivelling_detectors_are_refused(tmp_path):
    path = write_dicom_scan(tmp_path / "a", PROJECT, Manufacturer="GE MEDICAL SYSTEMS")
    assert "swivel" in refusal(read_projections, changed(path, lambda dataset: dataset.add_new(0x00991053, "FD", 3.0)))


@pytest.mark.parametrize("rows", [8, 24])
def test_stirs_converter_is_doubted_unless_the_frames_are_square(tmp_path, rows):
    keys = ["calibration factor:= -1", "matrix axis label [1] := bin coordinate"]
    path = write_interfile_scan(tmp_path / "a.hdr", lambda angles: np.ones((len(angles), 24, rows)), keys=keys)
    assert ("exchange the matrix sizes" in said(read_projections(path))) == (rows != 24)


def test_the_registration_in_a_file_without_types(tmp_path):
    dataset = pydicom.dcmread(write_dicom_scan(tmp_path / "a", PROJECT, centre=(0, -100, 50)))
    registered(move=(3, 4, 5))(dataset)
    dataset.preamble, dataset.file_meta = None, pydicom.dataset.FileMetaDataset()
    write_dataset(tmp_path / "a", dataset, implicit=True)
    assert read_projections(tmp_path / "a").centre == pytest.approx((3, -96, 55))


def test_each_head_has_its_own_offset_and_it_need_not_be_whole_bins(tmp_path):
    def shifted(angles):
        # Twice as many bins, of which every other is taken: 6 mm to the right for the first head.
        fine = blob_projector(bins=53, pixel=(2.0, 5.0))(angles)
        return np.concatenate([fine[:6, 0:48:2], fine[6:, 3:51:2]])

    path = write_dicom_scan(tmp_path / "a", shifted, heads=(0, -180), views=6, extent=180)
    scan = read_projections(changed(path, detectors(0, CenterOfRotationOffset=6)))
    # Linear interpolation is off by an eighth of the second difference: 900 × (4 / 6)² / 8.
    check(scan, tolerance=50)


@pytest.mark.parametrize(
    ("windows", "nuclide", "energy"),
    [
        ([(129, 150, 1), (100, 126, 1.5)], None, 139.5),
        ([(100, 126, 4), (126, 154, 1)], None, 140),
        ([(114, 130, 1), (130, 151, 0.9)], None, 140.5),
        ([(156, 187, 1.4), (187, 229, 1), (229, 250, 0.1)], None, 208),
        ([(126, 154, 1), (154, 168, 0.1)], None, 140),
        ([(102, 124, 1), (126, 154, 0.4)], None, 113),
        ([(104, 122, 3), (143, 175, 1)], "^123^Iodine", 159),
    ],
)
def test_a_scatter_window_on_another_nuclides_line_is_not_the_photopeak(tmp_path, windows, nuclide, energy):
    drug = item(RadionuclideCodeSequence=[item(CodeMeaning=nuclide)])
    in_dicom = write_dicom_scan(tmp_path / "a", PROJECT, windows=windows, RadiopharmaceuticalInformationSequence=[drug])
    in_interfile = write_interfile_scan(tmp_path / "a.hs", PROJECT, windows=windows, keys=[f"isotope := {nuclide}"])
    assert read_projections(in_dicom).energy == read_projections(in_interfile).energy == energy


def test_scatter_that_cannot_be_right(tmp_path):
    windows = [(187, 229, 1), (166, 187, 0.2), (102, 124, 0.2), (229, 250, 0.1), (180, 200, 0.2), (60, 80, 2)]
    path = write_dicom_scan(tmp_path / "a", PROJECT, windows=windows)
    for sides, says in (("3", "is far from"), ("2,3", "both scatter"), ("4", "no scatter window"), ("5", "overlaps")):
        assert says in said(read_projections(path, window=1, scatter_windows=sides))
    assert not read_projections(path, window=1, scatter_windows="2,4").warnings
    assert "230% of the counts" in refusal(read_projections, path, window=1, scatter_windows="2,6")
    path = write_dicom_scan(tmp_path / "a", PROJECT, windows=windows, CorrectedImage="SCAT")
    assert "corrected for scatter" in refusal(read_projections, path, scatter_windows=2)


def test_a_scatter_file_is_checked_and_reversed_with_the_scan(tmp_path):
    def read(share, axes=None, **options):
        estimate = write_interfile_scan(tmp_path / "b.hs", lambda angles: share * PROJECT(angles), **options)
        return next(possible_scans(path, Geometry(axes=axes), request=ScatterRequest(estimate=estimate)))

    path = write_interfile_scan(tmp_path / "a.hs", PROJECT)
    scan = read(0.25, "views,-rows,-bins")
    assert np.array_equal(scan.scatter, 0.25 * scan.counts) and not scan.warnings
    assert np.abs(scan.counts - SCAN.counts[:, ::-1, ::-1]).max() < 1e-4
    assert "90% of the counts" in said(read(0.9)) and "in its angles" in said(read(0.25, direction="cc"))
    assert "no activity" in refusal(read, 1.5) and "6 × 24 × 8 views" in refusal(read, 0.25, views=6)


@pytest.mark.parametrize(
    ("offsets", "voxels"),
    [
        ((-38, -54, 0), (2, -2, 0)),
        ((-46, -42, -17.5), (0, 1, 0)),
        ((-46, -46, 5), (0, 0, -1)),
        ((-46, -46, -22.5), (0, 0, 1)),
        ((-48, -48, 0), (0, 0, 0)),  # STIR's own, for a centred image
    ],
)
def test_a_map_is_moved_by_its_first_pixel_offset(tmp_path, offsets, voxels):
    keys = [f"first pixel offset (mm) [{axis}] := {offset}" for axis, offset in enumerate(offsets, 1)]
    values = np.roll(WATER * BODY, np.negative(voxels), (0, 1, 2))
    path = write_interfile_map(tmp_path / "a.hv", values, SPACING, keys=keys)
    assert "STIR's SPECT projector is mirrored in x" in said(read_attenuation(path, PLACED))
    result = read_attenuation(path, PLACED, flip="none")
    assert np.abs(result.values - WATER * BODY).max() < 1e-6 and bool(result.warnings) == bool(voxels[2])


BONE = BODY * (SCAN.grid.axis(0) > 30)[:, None, None]
HOUNSFIELD = 1000 * (BODY + BONE - 1)


@pytest.mark.parametrize(
    ("values", "keys", "bone"),
    [
        (HOUNSFIELD + 1024, ["Units of data (ECT) := HU", "CT Rescale Intercept := -1024"], 0.242),
        (HOUNSFIELD / 2 + 500, ["CT Rescale Slope := 2", "CT Rescale Intercept := -1000"], 0.242),
        (HOUNSFIELD, ["Units of data (ECT) := HU", "CT Rescale Intercept := -1024"], 0.242),
        (HOUNSFIELD + 1000, ["Units of data (ECT) := g/cm3*1000"], 2 * WATER),
        (WATER / 10 * (BODY + BONE), ["Units of data (ECT) := mm-1"], 2 * WATER),
    ],
)
def test_a_map_is_read_in_the_units_that_its_header_states(tmp_path, values, keys, bone):
    path = write_interfile_map(tmp_path / "a.hct", values, SPACING, dialect="simind", keys=[f";# {k}" for k in keys])
    result = read_attenuation(path, SCAN, flip="none")
    assert np.abs(result.values - WATER * (BODY - BONE) - bone * BONE).max() < 1e-3 and "units" not in said(result)
    assert "--attenuation-flip" in said(read_attenuation(path, SCAN))


def test_maps_whose_directions_or_place_are_in_doubt(tmp_path):
    def interfile(*keys):
        return read_attenuation(write_interfile_map(tmp_path / "a.hv", WATER * BODY, SPACING, keys=keys), SCAN)

    assert "not transverse" in refusal(interfile, "slice orientation := Coronal")
    assert "order x, y, z" in refusal(interfile, "matrix axis label [2] := z")
    assert "left and right" in said(interfile("patient orientation := feet_in"))
    assert "4 mm was assumed" in said(read_attenuation(edit(tmp_path / "a.hv", "[3] := 5", "[3] := -5"), SCAN))
    write_nifti(tmp_path / "a.nii", WATER * BODY, PLACED.grid)
    assert "not at (6, -140, 310) mm in them, give --centre" in said(read_attenuation(tmp_path / "a.nii", SCAN))
    image = nibabel.load(tmp_path / "a.nii")
    image.set_qform(image.affine * [-1, 1, 1, 1])
    nibabel.save(image, tmp_path / "b.nii")
    assert "sform and qform disagree" in said(read_attenuation(tmp_path / "b.nii", PLACED))
    assert "--attenuation-flip" in refusal(read_attenuation, tmp_path / "a.nii", SCAN, flip="up")
    np.savez(tmp_path / "a.npz", mu=WATER * BODY, spacing=[1, 1, 1])
    assert "other arrays" in said(read_attenuation(tmp_path / "a.npz", SCAN))


def test_medisos_ct_counts_y_from_the_table(tmp_path):
    def from_the_table(dataset):
        x, y, z = dataset.ImagePositionPatient
        dataset.update(item(Manufacturer="Mediso", TableHeight=60, ImagePositionPatient=[x, y + 60, z]))

    for path in write_ct_series(tmp_path, hounsfield, centre=PLACED.centre).iterdir():
        changed(path, from_the_table)
    result = read_attenuation(tmp_path, PLACED)
    assert np.abs(result.values - WATER * BODY).max() < 1e-4 and said(result).count("unconfirmed") == 1
