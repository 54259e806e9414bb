"""Bq/ml, the post-filter, and totals over labels. All scans and labels are synthetic."""

import itertools
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import spect_files as files
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from support import SELF, WORLD, summary, table

import fem_inverse as fi
from fem_inverse.cli.main import main
from fem_inverse.models.spect.smoothing import smoothed
from fem_inverse.records.scan import Grid

pytestmark = pytest.mark.filterwarnings("ignore::fem_inverse.Caution")

CENTRE = np.array([5.0, -20.0, 300.0])
SCAN = fi.Scan(np.ones((4, 12, 6)), 45.0 * np.arange(4), 4.0, 5.0, centre=tuple(CENTRE), view_time=10.0)
BARE = replace(SCAN, centre=None)
# It rises at another rate along each axis, so a region's mean tells where that region lies.
SLOPES = np.array([1.0, 3.0, 9.0])
RAMP = 500 + SLOPES @ np.stack(np.meshgrid(*map(BARE.grid.axis, range(3)), indexing="ij"), axis=2)
# The lowest and the highest corner of each label, from the scan's middle. Their faces are those of every grid below.
BOXES = {3: ((-16, -8, -10), (0, 8, 0)), 700: ((0, -8, -5), (8, 16, 10))}


def boxes(points, corners=BOXES):
    return sum(label * ((points > low) & (points < high)).all(axis=-1) for label, (low, high) in corners.items())


def quantified(scan=SCAN, mu=None, **choices):
    with fi.SpectProblem(scan, mu, comm=SELF) as model:
        return fi.quantify(
            fi.Result(model, RAMP.ravel(), *[np.ones(1, int)] * 2, np.ones(1, bool), 0, True, "", 0), **choices
        )


def assert_boxes(labels, scan=SCAN, tolerance=1e-5):
    for row, (label, (low, high)) in zip(quantified(scan, labels=labels).regions, BOXES.items(), strict=True):
        volume, mean = np.prod(np.subtract(high, low)) / 1000, 500 + SLOPES @ np.add(low, high) / 2
        top = 500 + SLOPES @ (high - np.divide(scan.grid.spacing, 2))
        expected = [label, volume, mean * volume / 0.08, mean, top, 0]
        assert list(row.values()) == pytest.approx(expected, rel=tolerance)


def write_boxes(path, shape=(30, 40, 24), steps=(2.0, 1.0, 1.25), middle=(6, -2, 2.5), origin=CENTRE, corners=BOXES):
    return files.write_nifti_image(path, lambda points: boxes(points - origin, corners), shape, steps, origin + middle)


@pytest.mark.parametrize(
    ("shape", "steps", "middle", "tolerance"),
    [
        ((12, 12, 6), (4, 4, 5), (0, 0, 0), 1e-5),
        ((30, 40, 24), (2, -1, 1.25), (6, -2, 2.5), 1e-5),
        ((15, 9, 24), (8 / 3, 8 / 3, 1), (4, 4, 0), 1e-5),
        ((3, 3, 4), (8, 8, -5), (-4, 4, 0), 1e-5),
        ((24, 30, 40), [[0, 2, 0], [0, 0, -1], [1.25, 0, 0]], (6, -2, 2.5), 1e-5),
        ((60, 60, 50), 0.8 * Rotation.from_euler("zx", [20, 10], degrees=True).as_matrix(), (0, 0, 0), 0.01),
    ],
    ids=["own", "finer", "uneven", "coarser crop", "sagittal", "tilted"],
)
def test_labels_on_any_grid_give_the_boxes_volumes_and_means(tmp_path, shape, steps, middle, tolerance):
    labels = fi.read_labels(write_boxes(tmp_path / "a.nii", shape, steps, middle), SCAN)
    assert_boxes(labels, tolerance=tolerance)
    assert not labels.warnings


def test_labels_without_coordinates_lie_on_the_image_or_on_the_map_of_their_size(tmp_path):
    own = boxes(files.places((12, 12, 6), (4, 4, 5)))
    np.savez(tmp_path / "a.npz", labels=own, other=own[0])
    np.save(tmp_path / "mirrored.npy", own[:, ::-1])
    assert_boxes(fi.read_labels(tmp_path / "a.npz", SCAN))
    assert_boxes(fi.read_labels(tmp_path / "mirrored.npy", SCAN, flip="y"))
    assert_boxes(fi.read_labels(files.write_interfile_map(tmp_path / "a.hv", own, (4, 4, 5), dtype="u2"), SCAN))
    shape, steps, middle = (30, 40, 24), (2, 1, 1.25), (6, -2, 2.5)
    ct = files.write_nifti_image(tmp_path / "mu.nii", lambda at: 0.15 + 0 * at[..., 0], shape, steps, CENTRE + middle)
    path = files.write_interfile_map(tmp_path / "b.hv", boxes(files.places(shape, steps) + middle), steps)
    assert_boxes(fi.read_labels(path, SCAN, fi.read_attenuation(ct, SCAN)))
    with pytest.raises(fi.InputError, match="--labels-flip x,z if they were drawn on it"):
        fi.read_labels(path, SCAN, fi.read_attenuation(ct, SCAN, flip="x,z"))


def test_with_a_scan_without_coordinates_a_crop_follows_the_map_or_the_result(tmp_path):
    ct = files.write_nifti_image(tmp_path / "mu.nii", lambda at: 0.15 + 0 * at[..., 0], (9, 9, 9), (6, 6, 6), CENTRE)
    mu, crop = fi.read_attenuation(ct, BARE), {"shape": (3, 3, 4), "steps": (8, 8, 5), "middle": (-4, 4, 0)}
    assert_boxes(fi.read_labels(write_boxes(tmp_path / "a.nii", **crop), BARE, mu), BARE)
    on_result = write_boxes(tmp_path / "b.nii", (6, 6, 4), (4, 4, 5), (-4, 4, 0), np.zeros(3))
    assert_boxes(fi.read_labels(on_result, BARE, mu), BARE)
    with pytest.raises(fi.InputError, match="--centre 0,0,0 if"):
        fi.read_labels(write_boxes(tmp_path / "c.nii", **crop, origin=np.zeros(3)), BARE)


def test_labels_outside_the_field_of_view_are_named_and_a_small_one_is_kept(tmp_path):
    corners = {1: ((0, 0, 0), (2, 1, 1.25)), 2: ((20, -4, 0), (30, 4, 5)), 5: ((30, 0, 0), (34, 5, 5))}
    labels = fi.read_labels(
        write_boxes(tmp_path / "a.nii", corners=corners | {9: ((-24, -22, 0), (-20, -20, 5))}), SCAN
    )
    small, cut, beyond, _ = quantified(labels=labels).regions
    assert (small["volume_ml"], cut["volume_ml"], cut["outside_ml"]) == pytest.approx((0.0025, 0.16, 0.24))
    assert small["maximum"] == pytest.approx(RAMP[6, 6, 3])
    assert (beyond["total"], beyond["mean"], beyond["outside_ml"]) == (None, None, pytest.approx(0.1))
    assert [(text.split()[0], text[-2]) for text in labels.warnings] == [
        ("Wholly", "5"),
        ("Partly", "2"),
        ("Partly", "9"),
    ]


@pytest.mark.parametrize(
    ("values", "middle", "message"),
    [
        (lambda at: at[..., 0] / 3, 0, "whole numbers"),
        (lambda at: np.nan * at[..., 0], 0, "NaN"),
        (lambda at: -1000 * (at[..., 0] > 0), 0, "run from -1000"),
        (lambda at: 2**24 + 0 * at[..., 0], 0, "labels from 1"),
        (lambda at: 0 * at[..., 0], 0, "all its values are 0"),
        (lambda at: np.arange(8000).reshape(at.shape[:3]), 0, "over 2,000"),
        (lambda at: 1 + 0 * at[..., 0], 100, "no label lies within"),
    ],
)
def test_an_image_that_is_no_labels_of_this_scan_is_refused(tmp_path, values, middle, message):
    path = files.write_nifti_image(tmp_path / "a.nii", values, (20, 20, 20), (2, 2, 2), CENTRE + middle)
    with pytest.raises(fi.InputError, match=message) as caught:
        fi.read_labels(path, SCAN)
    assert caught.value.file == path


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((41, 41, 21), (2.0, 2.0, 4.0)), ((31, 31, 9), (3.0, 3.0, 14.0)), ((41, 41, 1), (2.0, 2.0, 2.0))],
)
def test_the_filter_has_its_width_along_each_axis_and_keeps_the_total(shape, spacing):
    grid, point, deviation = Grid(shape, spacing), np.zeros(shape), 12 / 2.35482
    point[tuple(np.array(shape) // 2)] = 1
    spread = smoothed(point, grid, 12.0)
    variances = np.einsum("xyz,xyza->a", spread, files.places(shape, spacing) ** 2)
    assert variances == pytest.approx(deviation**2 * (np.array(shape) > 1), rel=1e-4)
    noise = np.random.default_rng(0).random(shape)
    assert smoothed(noise, grid, 30.0).sum() == pytest.approx(noise.sum(), rel=1e-12)
    assert smoothed(noise, grid, 30.0) == pytest.approx(
        gaussian_filter(noise, 2.5 * deviation / np.array(spacing)), abs=1e-3
    )


@pytest.mark.parametrize(
    ("changes", "mu", "choices", "message"),
    [
        ({}, 0.15, {}, None),
        ({"corrected": ("scatter", "attenuation")}, None, {}, None),
        ({}, None, {}, "without attenuation correction"),
        ({}, 0.0, {}, "without attenuation correction"),
        ({"corrected": ()}, 0.15, {}, "Scatter was not corrected"),
        ({"pixel_assumed": True}, 0.15, {}, "size was assumed"),
        ({}, 0.15, {"sensitivity": 9e-5}, "Check its unit"),
        ({"view_time": 20_000.0}, 0.15, {}, "unlike a scan's"),
        ({}, 0.15, {"view_time": 5}, "The file gives 10 s"),
    ],
)
def test_numbers_that_cannot_be_quantitative_say_so(changes, mu, choices, message):
    scan = replace(SCAN, **{"corrected": ("scatter",)} | changes)
    warnings = quantified(scan, mu, **{"sensitivity": 90} | choices).warnings
    assert [message in text for text in warnings] == [True] * bool(message)


def test_the_time_per_view_is_the_headers_if_it_has_one_for_all_views(tmp_path):
    def read(writer, **options):
        return fi.read_projections(writer(tmp_path / "a.hs", files.blob_projector(), heads=(0, 180), **options))

    for writer, time in itertools.product((files.write_interfile_scan, files.write_dicom_scan), (12.5, 0.0, None)):
        assert read(writer, view_time=time).view_time == (time or None)
    assert read(files.write_dicom_scan, view_time=12.5, gates=2).view_time is None
    assert read(files.write_interfile_scan, keys=["time per projection (sec) := long"]).view_time is None
    uneven = read(files.write_interfile_scan, view_time=10.0, keys=["time per projection (sec) := 20"])
    assert uneven.view_time is None and "10 to 20 s" in uneven.warnings[-1]
    assert "decay" in read(files.write_dicom_scan, CorrectedImage=["UNIF", "DECY"]).corrected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sensitivity 90", "give --view-time"),
        ("--view-time 20", "give --sensitivity"),
        ("--post-filter 500", "wider than"),
        ("--labels-flip x", "give --labels"),
        ("--labels halves.npy", "whole numbers"),
        ("--labels scan.dcm", "convert these to NIfTI"),
        ("--labels ones.npy --out .", "regions.csv: this file was not written by fem-inverse"),
    ],
)
def test_the_command_refuses_before_it_fits(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("fem_inverse.cli.job.Job.solved")
    files.write_dicom_scan(tmp_path / "scan.dcm", files.blob_projector())
    np.save("halves.npy", np.full((24, 24, 8), 0.5))
    np.save("ones.npy", np.ones((24, 24, 8)))
    (tmp_path / "regions.csv").write_text("mine")
    assert main(["spect", "scan.dcm", *flags.split()]) == 2 and message in capsys.readouterr().err


# A water cylinder with a warm core and a hot ball, in mm and Bq/ml, before a camera of 90 cps/MBq for 15 s a view.
WATER, CORE, BALL, PLACE, WARM, HOT, SENSITIVITY, SECONDS = 80, 70, 20, (30, -20, 5), 20e3, 160e3, 90, 15


def regions(points):
    core = (np.hypot(points[..., 0], points[..., 1]) < CORE) & (np.abs(points[..., 2]) < 32)
    from_ball = np.linalg.norm(points - PLACE, axis=-1)
    return core, from_ball


def counted(angles):
    """Each 2 mm cube sends its decays straight to the detector, through the exact length of water."""
    points = files.places((70, 70, 32), (2, 2, 2)).reshape(-1, 3)
    core, from_ball = regions(points)
    megabecquerels = np.where(from_ball < BALL, HOT, WARM)[core] * 0.008 / 1e6
    (x, y, z), frames = points[core].T, []
    edges = files.centred(33, 6.0), files.centred(11, 8.0)
    for phi in np.radians(angles):
        across, towards = y * np.sin(phi) - x * np.cos(phi), x * np.sin(phi) + y * np.cos(phi)
        arriving = np.exp(-0.015 * (np.sqrt(WATER**2 - across**2) - towards))
        frames.append(np.histogram2d(across, z, edges, weights=megabecquerels * arriving * SENSITIVITY * SECONDS)[0])
    return np.array(frames)


def write_study(folder):
    def labels(points):
        core, from_ball = regions(points - CENTRE)
        quiet = (
            core & (from_ball > 40) & (np.linalg.norm(points - CENTRE, axis=-1) < 55) & (abs(points[..., 2] - 300) < 16)
        )
        return 1 * (from_ball < 10) + 2 * quiet + 4 * (points[..., 2] > 345)

    def water(points):
        return 0.15 * (np.linalg.norm((points - CENTRE)[..., :2], axis=-1) < WATER)

    orbit = {"views": 20, "start": 4.0, "extent": 180.0, "heads": (0, 180), "pixel": (6.0, 8.0), "view_time": SECONDS}
    files.write_dicom_scan(folder / "scan.dcm", counted, centre=CENTRE, slope=0.01, **orbit)
    for name, values in (("mu", water), ("labels", labels)):
        files.write_nifti_image(
            folder / f"{name}.nii", values, (120, 120, 40), (1.5, -1.5, 2.5), np.add(CENTRE, (3, 2, 1))
        )


@pytest.mark.slow
@pytest.mark.parallel
def test_a_phantom_of_known_activity_comes_back_in_becquerels(shared_path, monkeypatch, capsys):
    monkeypatch.chdir(shared_path)
    WORLD.bcast(WORLD.rank or write_study(shared_path))
    flags = f"--attenuation mu.nii --labels labels.nii --sensitivity {SENSITIVITY} --post-filter 6 --iterations 8"
    assert main(["spect", "scan.dcm", *flags.split(), "--quiet"]) == 0
    out, injected = shared_path / "results", np.pi * (WARM * CORE**2 * 64 + (HOT - WARM) * 4 / 3 * BALL**3) / 1000
    found, image = summary(out), nibabel.load(out / "solution.nii.gz")
    hot, warm, beyond = found["regions"]
    assert found["total"] == pytest.approx(injected, rel=0.01) and (found["unit"], found["total_unit"]) == (
        "Bq/ml",
        "Bq",
    )
    assert (hot["mean"], warm["mean"]) == pytest.approx((HOT, WARM), rel=0.03) and beyond["mean"] is None
    assert hot["total"] == pytest.approx(HOT * 4 / 3 * np.pi, rel=0.04)
    assert image.get_fdata().sum() * 0.288 == pytest.approx(found["total"], rel=1e-5)
    assert image.header["intent_name"] == b"Bq/ml" and ":= Bq/ml" in (out / "solution.hv").read_text()
    assert table(out / "regions.csv")["mean_Bq_per_ml"][:2].tolist() == [hot["mean"], warm["mean"]]
    for text in [(out / "report.html").read_text(), *[capsys.readouterr().out] * (WORLD.rank == 0)]:
        assert f"{hot['mean']:,.0f}" in text and "Decay is not corrected" in text and "unfiltered" in text

    scan = fi.read_projections("scan.dcm")
    mu = fi.read_attenuation("mu.nii", scan)
    with fi.SpectProblem(scan, mu, comm=SELF) as model:
        result = fi.fit_em(model, scan.counts, iterations=8)
        plain = fi.quantify(result, sensitivity=SENSITIVITY, view_time=1)
        again = fi.quantify(
            result, sensitivity=SENSITIVITY, post_filter=6, labels=fi.read_labels("labels.nii", scan, mu)
        )
    assert again.regions[0] == pytest.approx(hot) and result.warnings == found["warnings"]
    assert plain.total == pytest.approx(SECONDS * again.total) and plain.values.max() > SECONDS * again.values.max()
    assert np.sort(table(out / "fit.csv")["fitted"]) == pytest.approx(np.sort(result.fitted))


@pytest.mark.slow
@pytest.mark.parallel
def test_a_single_slice_is_filtered_and_summed_in_counts(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    if WORLD.rank == 0:
        files.write_interfile_scan(shared_path / "a.hs", files.blob_projector(rows=1))
        np.save("halves.npy", 1 + (np.indices((24, 24))[0] >= 12))
    WORLD.barrier()
    assert main(["spect", "a.hs", "--correction=none", "--post-filter=10", "--labels=halves.npy", "--quiet"]) == 0
    rows, image = table(shared_path / "results/regions.csv"), table(shared_path / "results/solution.csv")
    assert rows["total_counts"] == pytest.approx([image["value"][side * image["x"] > 0].sum() for side in (-1, 1)])
    assert image["value"].sum() == pytest.approx(files.blob_projector(rows=1)(np.zeros(1)).sum(), rel=0.01)
    assert rows["volume_ml"] == pytest.approx([12 * 24 * 0.08] * 2)
