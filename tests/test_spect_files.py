"""Nuclear-medicine files, against exact projections of off-centre blobs and maps with known values."""

import gzip
import itertools
from dataclasses import replace
from random import Random

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spect_files import (
    SECRETS,
    blob_projector,
    item,
    scan_angles,
    write_array_scan,
    write_ct_series,
    write_dataset,
    write_dicom_map,
    write_dicom_scan,
    write_interfile_map,
    write_interfile_scan,
)
from support import real_input

from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.attenuation import read_attenuation
from fem_inverse.io.nuclear.images import write_interfile, write_nifti
from fem_inverse.io.nuclear.projections import read_projections
from fem_inverse.records.scan import Grid, Scan

PROJECT = blob_projector()
ANGLES = scan_angles()
SCAN = Scan(PROJECT(ANGLES), ANGLES, 4.0, 5.0, energy=140.5)
PLACED = replace(SCAN, centre=(6.0, -140.0, 310.0))
TRIPLE = ((119.0, 126.0, 0.3), (126.0, 154.0, 1.0), (154.0, 168.0, 0.1))
WRITERS = [write_interfile_scan, write_dicom_scan]
DIALECTS = ["stir", "simind", "gate", "medcon", "some camera"]
WATER = 0.1536
# Files of integers round to the nearest count, and the others to float32.
ROUNDED, SINGLE = 0.5001, 1e-4


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("spect")


def check(scan, angles=ANGLES, tolerance=ROUNDED):
    assert np.abs((scan.angles - angles + 180) % 360 - 180).max() < 1e-6
    assert np.abs(scan.counts - PROJECT(angles)).max() < tolerance
    assert (scan.bin_size, scan.row_size) == (4, 5)


def said(result):
    text = " ".join(result.warnings)
    assert not any(secret in text.lower() for secret in SECRETS)
    return text


def refusal(read, *arguments, **flags):
    with pytest.raises(InputError) as caught:
        read(*arguments, **flags)
    assert not any(secret in str(caught.value).lower() for secret in SECRETS)
    return str(caught.value)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


def body(x, y, z):
    """1 in a box that no mirror or turn maps to itself. Its faces lie between the scan's voxels."""
    return 1.0 * ((x > -20) & (x < 40) & (y > -40) & (y < 20) & (z > -10) & (z < 15))


def sampled(function, grid):
    return function(*np.meshgrid(*(grid.axis(k) - grid.centre[k] for k in range(3)), indexing="ij"))


BODY = sampled(body, SCAN.grid)
GEOMETRY = st.fixed_dictionaries(
    {
        "start": st.integers(-1440, 1440).map(lambda quarter: quarter / 4),
        "direction": st.sampled_from(["cw", "cc"]),
        "extent": st.sampled_from([90.0, 102.0, 180.0, 360.0]),
        "views": st.integers(2, 9),
    }
)
HEADS = st.sampled_from([(0,), (0, 180), (0, 90), (0, -76), (0, 120, 240), (0, -120, -240)])


@given(GEOMETRY, HEADS, st.sampled_from(DIALECTS), st.sampled_from(["little", "big", None]))
def test_interfile_geometry(scratch, geometry, heads, dialect, byte_order):
    options = {"dialect": dialect, "byte_order": byte_order, "heads": heads, "windows": TRIPLE}
    scan = read_projections(write_interfile_scan(scratch / "a.hs", PROJECT, **geometry, **options))
    check(scan, scan_angles(**geometry, heads=heads), SINGLE)
    assert scan.energy == 140 and set(scan.radii) == {150}


@settings(max_examples=40)
@given(
    GEOMETRY,
    HEADS,
    st.sampled_from(["siemens", "ge", "oriented"]),
    st.sampled_from(["standard", "shuffled", "no vectors"]),
    st.sampled_from(["little", "big"]),
)
def test_dicom_geometry(scratch, geometry, heads, vendor, order, byte_order):
    options = {"vendor": vendor, "order": order, "byte_order": byte_order, "heads": heads, "windows": TRIPLE}
    path = write_dicom_scan(scratch / "IM1", PROJECT, **geometry, **options, slope=0.125, centre=PLACED.centre)
    scan = read_projections(path)
    check(scan, scan_angles(**geometry, heads=heads), ROUNDED / 8)
    assert scan.energy == 140 and set(scan.radii) == {150}
    assert scan.centre == pytest.approx(PLACED.centre)
    assert len(scan.warnings) == 1 and "2 (126–154 keV) was taken" in said(scan)


@given(GEOMETRY, st.sampled_from(["a.nii", "a.nii.gz", "a.npy", "a.npz"]), st.permutations(["views", "rows", "bins"]))
def test_array_geometry(scratch, geometry, name, axes):
    path = write_array_scan(scratch / name, PROJECT, **geometry, axes=",".join(axes))
    flags = {"start_angle": geometry["start"], "extent": geometry["extent"], "direction": geometry["direction"]}
    scan = read_projections(path, **flags, axes=",".join(axes), pixel_size=None if "nii" in name else [4, 5])
    check(scan, scan_angles(**geometry), SINGLE)
    assert not scan.warnings


def test_a_front_view_is_stored_as_one_faces_the_patient(tmp_path):
    """Without the test writers: the left shoulder is at the top right of the first frame."""
    frames = np.zeros((2, 3, 5), ">u2")
    frames[0, 0, 4] = 257
    (tmp_path / "A.IMG").write_bytes(frames.tobytes())
    keys = "matrix_size[1]:=5\nMATRIX SIZE [2] := 3\nnumber of projections:=2 ; two\nnumber of bytes per pixel:=2\n"
    (tmp_path / "a.hdr").write_text(f"!INTERFILE:=\nname of data file:=C:\\scans\\a.img\nstart angle:=0,0\n{keys}")
    scan = read_projections(tmp_path / "a.hdr")
    _, across, row = np.argwhere(scan.counts)[0]
    assert scan.angles[0] == 180 and row == 2 and scan.grid.axis(0)[across] * -np.cos(np.pi) > 0


def test_real_projections():
    scan = read_projections(real_input("spect/input.hs"))
    assert scan.counts.shape == (120, 128, 64) and not scan.warnings and set(scan.radii) == {150}
    assert np.array_equal(scan.angles, 180 - 3.0 * np.arange(120)) and scan.bin_size == scan.row_size == 3.32
    head = read_projections(real_input("spect/sinogram_01.nii.gz"))
    assert head.counts.shape == (120, 128, 128) and head.bin_size == head.row_size == 2.946
    # The rows below the neck are blank.
    assert not head.counts[:, :, :20].any() and "360°" in said(head)


@pytest.mark.parametrize("write", WRITERS)
def test_flags_override_a_header_and_keep_the_offsets_of_heads(tmp_path, write):
    path = write(tmp_path / "a.hs", PROJECT, start=10, extent=180, heads=(0, 90), views=6)
    scan = read_projections(path, start_angle=45, direction="CC", extent=90, pixel_size=2, radius=99)
    assert scan.angles == pytest.approx(scan_angles(6, 45, "cc", 90, (0, 90)))
    assert (scan.bin_size, scan.row_size, set(scan.radii)) == (2, 2, {99})


@pytest.mark.parametrize("write", WRITERS)
def test_windows_scatter_and_radii(tmp_path, write):
    radii = 150.0 + np.arange(24)
    path = write(tmp_path / "a.hs", PROJECT, windows=TRIPLE, heads=(0, 180), extent=180, radius=radii, slope=0.02)
    exact = PROJECT(scan_angles(extent=180, heads=(0, 180)))
    assert np.array_equal(read_projections(path).radii, radii)
    assert np.abs(read_projections(path, window=3).counts - 0.1 * exact).max() < 0.02 * ROUNDED
    for sides, share in (([1, 3], 0.7), ("1,3", 0.7), (1, 0.6)):
        assert np.abs(read_projections(path, scatter_windows=sides).scatter - share * exact).max() < 0.06 * ROUNDED
    assert "3 (154–168 keV)" in refusal(read_projections, path, window=4)
    assert "photopeak" in refusal(read_projections, path, window=2, scatter_windows=[2])


def test_the_photopeak_need_not_have_the_most_counts(tmp_path):
    path = write_dicom_scan(tmp_path / "a", PROJECT, windows=((92.0, 125.0, 1.5), (126.0, 154.0, 1.0)))
    check(read_projections(path))
    assert read_projections(path, window="zyxwer a").energy == 108.5


@pytest.mark.parametrize(("heads", "extent"), [((0, 180), 180), ((0, 180), 360), ((0, -90), 90)])
def test_heads_without_start_angles_are_placed_with_a_warning(tmp_path, heads, extent):
    scan = read_projections(write_dicom_scan(tmp_path / "a", PROJECT, vendor="bare", heads=heads, extent=extent))
    check(scan, scan_angles(extent=extent, heads=heads))
    assert f"{abs(heads[1])}° apart" in said(scan)


def test_heads_counted_as_one_orbit(tmp_path):
    check(read_projections(edit(write_interfile_scan(tmp_path / "a.hs", PROJECT), "heads := 1", "heads := 2")))
    dataset = pydicom.dcmread(write_dicom_scan(tmp_path / "a", PROJECT, vendor="bare"))
    dataset.DetectorVector = [1] * 6 + [2] * 6
    dataset.save_as(tmp_path / "a")
    scan = read_projections(tmp_path / "a")
    check(scan)
    assert not scan.warnings


def test_a_second_rotation_that_returns(tmp_path):
    there, back = scan_angles(6, 20, "cw", 180), scan_angles(6, 215, "cc", 180)
    dataset = pydicom.dcmread(write_dicom_scan(tmp_path / "a", lambda _: PROJECT(np.r_[there, back]), start=20))
    dataset.RotationVector, dataset.AngularViewVector = [1] * 6 + [2] * 6, [1, 2, 3, 4, 5, 6] * 2
    dataset.RotationInformationSequence = [
        item(StartAngle=start, AngularStep=30, RotationDirection=way) for start, way in ((20, "CW"), (215, "CC"))
    ]
    dataset.save_as(tmp_path / "a")
    check(read_projections(tmp_path / "a"), np.r_[there, back])


def test_gates_real_world_values_and_feet_first(tmp_path):
    scan = read_projections(write_dicom_scan(tmp_path / "a", PROJECT, gates=4, slope=0.25, order="shuffled"))
    check(scan)
    assert "4 gates" in said(scan)
    dataset = pydicom.dcmread(write_dicom_scan(tmp_path / "a", lambda a: 4 * PROJECT(a)[:, ::-1, ::-1]))
    dataset.RealWorldValueMappingSequence = [item()]
    dataset.RealWorldValueMappingSequence[0].RealWorldValueSlope = 0.25
    dataset.DetectorInformationSequence[0].ImageOrientationPatient = [1, 0, 0, 0, 0, 1]
    dataset.PatientPosition = "FFS"
    dataset.save_as(tmp_path / "a")
    scan = read_projections(tmp_path / "a")
    check(scan)
    assert "left and right" in said(scan)


def test_dicom_without_a_preamble_and_compressed(tmp_path):
    dataset = pydicom.dcmread(write_dicom_scan(tmp_path / "a", PROJECT))
    dataset.compress(pydicom.uid.RLELossless)
    dataset.save_as(tmp_path / "a")
    check(read_projections(tmp_path / "a"))
    dataset = pydicom.dcmread(write_dicom_scan(tmp_path / "a", PROJECT))
    dataset.preamble, dataset.file_meta = None, pydicom.dataset.FileMetaDataset()
    write_dataset(tmp_path / "a", dataset, implicit=True)
    check(read_projections(tmp_path / "a"))


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "f8"])
def test_interfile_number_formats_and_the_data_file_in_place_of_its_header(tmp_path, dtype):
    path = write_interfile_scan(tmp_path / "a.h00", PROJECT, dialect="simind", dtype=dtype, offset=512, slope=0.5)
    scan = read_projections(str(tmp_path / "a.a00"))
    check(scan, tolerance=ROUNDED / 2)
    assert scan.files == [path, tmp_path / "a.a00"] and not scan.warnings


def test_interfile_in_one_file_or_in_utf16(tmp_path):
    path = write_interfile_scan(tmp_path / "a.hs", PROJECT)
    text = path.read_text()
    path.write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    check(read_projections(path))
    text = text.replace("a.s", "a.hs").replace("data offset in bytes := 0", "data starting block := 1")
    path.write_bytes(text.encode().ljust(2048, b"\x1a") + (tmp_path / "a.s").read_bytes())
    check(read_projections(path))


def test_simind_radii(tmp_path):
    path = write_interfile_scan(tmp_path / "a.h00", PROJECT, dialect="simind", radius=400)
    assert set(read_projections(edit(path, "V7.0.1", "V8.0")).radii) == {40}
    (tmp_path / "a.cor").write_text("".join(f" {15 + k}.0  65\n" for k in range(12)))
    edit(path, "Radius := 40.0", ";# Non-Uniform Orbit File := a.cor")
    assert np.array_equal(read_projections(path).radii, 150 + 10 * np.arange(12))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("projections := 12", "projections := 13", "a.s: its size disagrees"),
        ("projections := 12", "projections := 11", "a.s: its size disagrees"),
        ("projections := 12", "projections := 99999999", "1 to 1440"),
        ("[1] := 24", "[1] := 24.5", "line 20: 'matrix size [1]' must be a whole number"),
        ("!matrix size [2] := 8", "", "no 'matrix size [2]'"),
        ("acquired\n", "Reconstructed\n", "already reconstructed"),
        ("angle := 0.0", "angle := Zyxwer", "'start angle' must be a number"),
        ("a.s", "Zyxwer.s", "line 5: the data file is missing"),
        ("LITTLE", "BIG", "other byte order"),
        (":= CW", ":= left", "CW or CCW"),
        (":= float", ":= ASCII", "'number format' must be"),
        ("Tomographic", "Static", "not Tomographic"),
        ("!imaging modality := nucmed", "exam type := Transmission", "line 2: this is a transmission scan"),
        ("!imaging modality := nucmed", "matrix axis label [2] := view", "line 2: its axes must be"),
        ("!imaging modality := nucmed", "X_offset := 60", "axis outside the frames"),
    ],
)
def test_bad_interfile_headers(tmp_path, old, new, cause):
    assert cause in refusal(read_projections, edit(write_interfile_scan(tmp_path / "a.hs", PROJECT), old, new))


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"ImageType": ["DERIVED", "PRIMARY", "RECON TOMO"]}, "already reconstructed"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "STATIC"]}, "planar"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "TOMO", "TRANSMISSION"]}, "transmission scan"),
        ({"Modality": "RTDOSE"}, "not nuclear medicine"),
        ({"NumberOfFrames": 11}, "size disagrees"),
        ({"NumberOfFrames": 10**8}, "can be read"),
        ({"AngularViewVector": [1] * 12}, "one view"),
        ({"DetectorVector": [1] * 5}, "5 entries for 12 frames"),
        ({"DetectorInformationSequence": [item(CollimatorType="FANB")]}, "parallel holes"),
    ],
)
def test_bad_dicom(tmp_path, attributes, cause):
    assert cause in refusal(
        read_projections, write_dicom_scan(tmp_path / "a", PROJECT, order="no vectors", **attributes)
    )


def test_pydicom_does_not_quote_a_bad_uid(tmp_path, caplog, recwarn):
    first = write_ct_series(tmp_path, body, shape=(4, 4, 2)) / "S1I000"
    first.write_bytes(first.read_bytes().replace(b"7734.2.1", b"7734.Z.1"))
    assert read_attenuation(first, SCAN).files == [first]
    assert not caplog.records and not recwarn.list


def test_arrays_with_defaults_and_bad_values(tmp_path):
    path, frames = tmp_path / "a.npy", PROJECT(ANGLES).transpose(0, 2, 1)
    np.save(path, frames - 0.01)
    scan = read_projections(path, axes="views,-rows,bins", pixel_size=(4, 5))
    check(scan, tolerance=0.01 + SINGLE)
    assert scan.counts.min() == 0 and "negative" in said(scan) and "--start-angle" in said(scan)
    np.save(path, frames[:, 3])
    assert read_projections(path).counts.shape == (12, 24, 1) and "4 mm was assumed" in said(read_projections(path))
    bad = {"NaN": frames * np.nan, "negative": frames - 50, "zero": 0 * frames, "real numbers": frames.astype(object)}
    for cause, values in (bad | {"reconstructed": BODY, "dimensions": np.ones((2, 2, 2, 2))}).items():
        np.save(path, values)
        assert cause in refusal(read_projections, path)
    np.savez(tmp_path / "a.npz", frames, ANGLES)
    assert "2 arrays" in refusal(read_projections, tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", projections=frames, angles=ANGLES)
    assert read_projections(tmp_path / "a.npz").counts.shape == (12, 24, 8)


@pytest.mark.parametrize(
    "flags",
    [
        {"axes": "x,y,z"},
        {"direction": "up"},
        {"extent": 0},
        {"pixel_size": [1, 2, 3]},
        {"start_angle": np.nan},
        {"writer": "stir"},
        {"centre": [1, 2]},
    ],
)
def test_bad_flags_are_named(tmp_path, flags):
    path = write_array_scan(tmp_path / "a.npy", PROJECT)
    assert "--" + next(iter(flags)).replace("_", "-") in refusal(read_projections, path, **flags)


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    small = blob_projector(bins=8, rows=2, pixel=(12, 12))
    layout = {"views": 3, "heads": (0, 90), "windows": TRIPLE[:2]}
    write_nifti(folder / "m.nii", WATER * BODY, SCAN.grid)
    scans = [write_interfile_scan(folder / "a.hs", small, **layout), write_dicom_scan(folder / "b", small, **layout)]
    scans += [write_array_scan(folder / name, small) for name in ("c.nii", "d.nii.gz", "e.npy", "f.npz")]
    maps = [folder / "m.nii", write_interfile_map(folder / "n.hv", WATER * BODY, (4, 4, 5))]
    maps += [write_dicom_map(folder / "o", WATER * BODY, (4, 4, 5))]
    maps += [write_ct_series(folder / "ct", body, shape=(4, 4, 3)) / "S1I001"]
    files = [(path, path.read_bytes(), path in scans) for path in scans + maps]
    return lambda index: files[index]


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_a_damaged_file_is_read_or_refused(intact, seed):
    random = Random(seed)
    path, data, is_scan = intact(random.randrange(10))
    data = bytearray(data if random.random() < 0.8 else data[: random.randrange(len(data))])
    for _ in range(random.randint(1, 3) if data else 0):
        place = random.randrange(min(len(data), 350 if path.suffix == ".nii" else 1500))
        data[place] = random.choice([random.randrange(256), random.choice(b"0123456789-.e\n\x00\xff")])
    path.write_bytes(data)
    try:
        result = read_projections(path) if is_scan else read_attenuation(path, PLACED)
    except InputError as error:
        assert not any(secret in str(error).lower() for secret in SECRETS)
        assert error.file is not None
    else:
        values = result.counts if is_scan else result.values
        assert np.isfinite(values).all() and values.min() >= 0
        assert not any(secret in " ".join(result.warnings).lower() for secret in SECRETS)
        assert np.isfinite(result.angles).all() if is_scan else values.shape == PLACED.grid.shape


@pytest.mark.parametrize("scan", [SCAN, PLACED])
@pytest.mark.parametrize(
    ("write", "name"), [(write_nifti, "a.nii.gz"), (write_nifti, "a.nii"), (write_interfile, "a.hv")]
)
def test_images_come_back_as_maps_but_not_as_projections(tmp_path, scan, write, name):
    values = np.random.default_rng(0).uniform(0.14, 0.16, scan.grid.shape).astype("f4")
    write(str(tmp_path / name), values, scan.grid)
    back = read_attenuation(tmp_path / name, scan)
    assert np.array_equal(back.values, values) and not back.warnings
    assert "already reconstructed" in refusal(read_projections, tmp_path / name)


def test_written_images_have_left_and_right(tmp_path):
    grid, values = Grid((4, 3, 2), (2.0, 3.0, 5.0), (10.0, 20.0, 30.0)), np.zeros((4, 3, 2))
    values[3, 0, 1] = 7
    write_nifti(tmp_path / "a.nii.gz", values, grid)
    image = nibabel.load(tmp_path / "a.nii.gz")
    for affine in (image.get_sform(), image.get_qform()):
        assert affine @ [*np.argwhere(image.get_fdata())[0], 1] == pytest.approx([-13, -17, 32.5, 1])
    assert image.header.get_zooms() == (2, 3, 5) and image.header.get_xyzt_units()[0] == "mm"
    data = (tmp_path / "a.nii.gz").read_bytes()
    assert data[4:8] == bytes(4) and len(gzip.decompress(data)) == 352 + 4 * values.size
    write_interfile(tmp_path / "a.hv", values, grid)
    assert np.fromfile(tmp_path / "a.v", "<f4").reshape(2, 3, 4)[0, 0, 3] == 7


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_finer_nifti_map_in_any_orientation(tmp_path, order):
    fine = Grid((60, 50, 20), (2.0, 2.0, 2.5), PLACED.centre)
    affine = np.diag([-2, -2, 2.5, 1])
    affine[:3, 3] = -fine.axis(0)[0], -fine.axis(1)[0], fine.axis(2)[0]
    image = nibabel.Nifti1Image(WATER * sampled(body, fine), affine)
    for flips in ((1, 1, 1), (-1, 1, -1), (1, -1, 1)):
        nibabel.save(image.as_reoriented(np.column_stack([order, flips])), tmp_path / "a.nii")
        assert np.abs(read_attenuation(tmp_path / "a.nii", PLACED).values - WATER * BODY).max() < 1e-6


def test_maps_in_other_formats(tmp_path):
    np.save(tmp_path / "a.npy", WATER * BODY)
    paths = [
        tmp_path / "a.npy",
        write_interfile_map(tmp_path / "a.hv", WATER * BODY, (4, 4, 5)),
        write_interfile_map(tmp_path / "a.hct", 1000 * BODY, (4, 4, 5), dialect="simind", dtype="u2"),
        write_dicom_map(tmp_path / "a.dcm", WATER * BODY, (4, 4, 5), centre=PLACED.centre),
    ]
    for path in paths:
        assert np.abs(read_attenuation(path, PLACED).values - WATER * BODY).max() < 1e-4
    np.save(tmp_path / "a.npy", WATER * BODY[:, :, 4])
    assert np.abs(read_attenuation(tmp_path / "a.npy", PLACED).values - WATER * BODY[:, :, 4:5]).max() < 1e-6
    np.save(tmp_path / "a.npy", BODY.T)
    assert "(24, 24, 8)" in refusal(read_attenuation, tmp_path / "a.npy", SCAN)
    for write in WRITERS:
        assert "projections" in refusal(read_attenuation, write(tmp_path / "b.hs", PROJECT), SCAN)


@pytest.mark.parametrize(
    ("units", "air", "tissue"),
    [("1/mm", 0, WATER / 10), ("1/m", 0, WATER * 100), ("density", 0, 1), ("density", 0, 1000), ("hu", -1000, 0)],
)
def test_units(tmp_path, units, air, tissue):
    np.save(tmp_path / "a.npy", air + (tissue - air) * BODY)
    told, guessed = (read_attenuation(tmp_path / "a.npy", SCAN, units=name) for name in (units, "auto"))
    assert np.abs(told.values - WATER * BODY).max() < 1e-4 and not told.warnings
    assert np.array_equal(told.values, guessed.values) and f"'{units}'" in said(guessed)
    assert f"--attenuation-units {units}" in said(read_attenuation(tmp_path / "a.npy", SCAN, units="1/cm"))


def test_strange_maps(tmp_path):
    path = tmp_path / "a.npy"
    for values, warning in (
        (0.05 * BODY, "wrong units"),
        (WATER * BODY * (SCAN.grid.axis(1) < -30)[:, None], "aligned"),
    ):
        np.save(path, values)
        assert warning in said(read_attenuation(path, SCAN))
    for values, cause in ((150 * BODY, "units are unknown"), (np.nan * BODY, "NaN")):
        np.save(path, values)
        assert cause in refusal(read_attenuation, path, SCAN)
    assert "--energy" in refusal(read_attenuation, path, SCAN, energy=140500)


def hounsfield(x, y, z):
    return 1000 * body(*(value - middle for value, middle in zip((x, y, z), PLACED.centre, strict=True))) - 1000


@pytest.mark.parametrize("orientation", [(1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, 1, 0), (0, 1, 0, 1, 0, 0)])
def test_a_ct_is_placed_by_its_coordinates(tmp_path, orientation):
    centre = np.add(PLACED.centre, (10, -10, 2.5))
    layout = {"shape": (48, 48, 20), "spacing": (2.0, 2.0, 2.5), "orientation": orientation, "padding": 30000}
    folder = write_ct_series(tmp_path / "ct", hounsfield, centre=centre, **layout)
    (folder / "notes.txt").write_text("not DICOM")
    write_dicom_scan(folder / "projections", PROJECT)
    scout = pydicom.dcmread(folder / "S1I000")
    scout.ImageType, scout.PixelData = ["ORIGINAL", "PRIMARY", "LOCALIZER"], bytes(len(scout.PixelData))
    scout.save_as(folder / "scout")
    result = read_attenuation(folder, PLACED)
    assert np.abs(result.values - WATER * BODY).max() < 1e-4 and not result.warnings and len(result.files) == 20


def test_an_oblique_ct(tmp_path):
    def smooth(x, y, z):
        return np.exp(-((x - 12) ** 2 + (y + 8) ** 2 + (z - 3) ** 2) / 400)

    orientation, layout = (0.8, 0.6, 0, -0.6, 0.8, 0), {"shape": (70, 70, 20), "spacing": (2.0, 2.0, 2.5)}
    write_ct_series(tmp_path, lambda *point: 1000 * smooth(*point) - 1000, orientation=orientation, **layout)
    mu = read_attenuation(tmp_path, replace(SCAN, centre=(0.0, 0.0, 0.0))).values
    # Averaging over a voxel lowers the peak by 1.2%, and interpolation by as much again.
    assert np.abs(mu / WATER - sampled(smooth, SCAN.grid)).max() < 0.03


def test_ct_bone_gaps_and_several_series(tmp_path):
    write_ct_series(tmp_path, lambda x, y, z: 1000.0 * (x > 0), shape=(48, 40, 8))
    result = read_attenuation(tmp_path, SCAN)
    assert "cover 4 of the 8" in said(result) and "centred" in said(result) and not result.values[:, :, :2].any()
    assert result.values[[3, 20], 12, 4] == pytest.approx([WATER, 0.24], rel=0.02)
    assert read_attenuation(tmp_path, SCAN, energy=364).values[3, 12, 4] == pytest.approx(0.110, rel=0.01)
    assert "miss the scan's" in said(read_attenuation(tmp_path, PLACED))
    write_ct_series(tmp_path, body, shape=(6, 6, 3), series=2)
    assert "2 series, of 8, 3 slices" in refusal(read_attenuation, tmp_path, SCAN)
    files = sorted(tmp_path.glob("S1*"), key=lambda path: pydicom.dcmread(path).ImagePositionPatient[2])
    files[3].unlink()
    gapped = read_attenuation(files[0], SCAN)
    assert np.abs(gapped.values - result.values).max() < 1e-6 and "none is missing" in said(gapped)
