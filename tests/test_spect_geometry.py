"""Every writer's geometry, by where an off-centre spot comes back in a body that no mirror or turn maps to itself."""

import numpy as np
import pydicom
import pytest
import spect_files as files
from spect_files import item
from support import WORLD, summary, table

from fem_inverse.cli import spect
from fem_inverse.cli.commands import SPECT
from fem_inverse.cli.job import Job
from fem_inverse.cli.main import main
from fem_inverse.models.spect.phantom import Ellipse, projected, rasterised

BINS, ROWS, SIZE = 24, 4, 12.0
HALF, TOP = (BINS - 1) * SIZE / 2, (ROWS - 1) * SIZE / 2
BODY = [Ellipse(10, 14, 92, 72, 1, 0.154), Ellipse(-35, 30, 30, 34, -0.7, -0.11)]
SPOT, HEIGHT = np.array([48.0, -24.0, 6.0]), 8.0
# The spot is in the third slice from the feet, and the first has no lung.
SLICES = [BODY[:1], BODY, [*BODY, Ellipse(*SPOT[:2], 17, 17, HEIGHT, 0)], BODY]
ACTIVITY, MU = np.stack([rasterised(parts, BINS, SIZE) for parts in SLICES], axis=-1)
NEAR = np.s_[13:19, 7:13]
AXIS = np.array([4.0, -130.0, 200.0])


def project(angles, slices=SLICES):
    return 40 * np.concatenate([projected(parts, angles, BINS, SIZE).counts for parts in slices], axis=2)


def interfile(folder, name="scan.hs", source=project, replace=(), **options):
    options = {"views": 24, "pixel": (SIZE, SIZE)} | options
    path = files.write_interfile_scan(folder / name, source, **options)
    for old, new in replace:
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
    return path


def dicom(folder, *changes, source=project, **options):
    options = {"views": 24, "pixel": (SIZE, SIZE), "vendor": "siemens", "start": 180.0} | options
    dataset = pydicom.dcmread(files.write_dicom_scan(folder / "scan.dcm", source, **options))
    for change in changes:
        change(dataset)
    dataset.save_as(folder / "scan.dcm")
    return folder / "scan.dcm"


def detectors(*heads, **attributes):
    def change(dataset):
        for head in heads or range(len(dataset.DetectorInformationSequence)):
            dataset.DetectorInformationSequence[head].update(item(**attributes))

    return change


def stored(bins=1, rows=1, heads=None, sideways=False):
    """Store the frames with these axes reversed, and say so in each head's orientation and position."""

    def change(dataset):
        frames = dataset.pixel_array.copy()
        for head, detector in enumerate(dataset.DetectorInformationSequence):
            if heads is None or head in heads:
                own = np.array(dataset.DetectorVector) == head + 1
                frames[own] = frames[own][:, ::rows, ::bins]
                along, down = np.array(detector.ImageOrientationPatient, float).reshape(2, 3)
                axes = [bins * along, rows * down][:: -1 if sideways else 1]
                detector.update(item(ImageOrientationPatient=np.ravel(axes).tolist()))
                if "ImagePositionPatient" in detector:
                    first = (1 - bins) * HALF * along + (1 - rows) * TOP * down + detector.ImagePositionPatient
                    detector.update(item(ImagePositionPatient=first.tolist()))
        if sideways:
            frames, dataset.Rows, dataset.Columns = frames.transpose(0, 2, 1), BINS, ROWS
        dataset.PixelData = frames.tobytes()

    return change


def registered(turn=0.0, move=(0, 0, 0), stretch=1.0):
    def change(dataset):
        cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        matrix = np.eye(4)
        matrix[:2, :2], matrix[:3, 3] = [[stretch * cos, -sin], [sin, cos]], move
        dataset.private_block(0x0043, "SIEMENS MED NM", create=True).add_new(0x02, "FD", matrix.ravel().tolist())

    return change


def rolled(bins):
    return lambda angles: np.roll(project(angles), bins, axis=1)


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    files.write_dicom_map(folder / "placed.dcm", MU, (SIZE,) * 3, centre=AXIS)
    files.write_dicom_map(folder / "level.dcm", MU, (SIZE,) * 3, centre=AXIS * [1, 0, 1])
    np.save(folder / "mu.npy", MU)
    return folder


@pytest.fixture
def reconstruct(tmp_path, monkeypatch, maps):
    """Run the command up to its report. Returns the spot's place, its activity over the truth's, and the warnings."""

    def run(path, attenuation="mu.npy", **flags):
        found = []

        def keep(job, result, *_, **__):
            image, grid = result.model.domain.whole(result.solution), result.model.domain.grid
            places = np.stack(np.meshgrid(*map(grid.axis, range(3)), indexing="ij"), axis=-1)
            hot = image > 0.5 * image.max()
            share = image[NEAR].sum(axis=(0, 1)).max() / (40 * ACTIVITY[NEAR][:, :, 2].sum())
            found.extend([np.average(places[hot], 0, image[hot]), share, " ".join(result.warnings)])

        monkeypatch.setattr(Job, "finish", keep)
        settings = {"projections": path, "out": tmp_path / "out", "iterations": 8}
        spect.run(Job(SPECT, settings | {"attenuation": attenuation and maps / attenuation} | flags))
        return found

    return run


def check(found, says, place=SPOT):
    spot, share, warnings = found
    assert spot == pytest.approx(place, abs=2) and share == pytest.approx(1, abs=0.03)
    assert says in warnings if says else not warnings
    assert ("far better" in warnings) == ("far better" in says)


UNNAMED = ("!originating system := stir", "orbit := circular")
FOUR = {"views": 6, "extent": 90.0}
INTERFILE = {
    "stir": ({"start": 30.0}, ""),
    "stir by its keys": ({"start": 250.0, "direction": "cc", "replace": [UNNAMED]}, ""),
    "stir by its suffix": ({"start": 70.0, "replace": [(UNNAMED[0], "")]}, "read as in STIR"),
    "simind": ({"dialect": "simind", "start": 180.0, "direction": "cc"}, ""),
    "simind off the front": ({"dialect": "simind", "start": 120.0}, "sign of SIMIND's"),
    "simind converted for stir": ({"start": 180.0, "replace": [(":= stir", ":= simind")]}, "read as in STIR"),
    "medcon": ({"dialect": "medcon", "start": 30.0, "direction": "cc"}, ""),
    "medcon, two heads": ({"dialect": "medcon", "start": 135.0, "heads": (0, -90), "extent": 90.0}, ""),
    "medcon, which leaves the second head's start blank": (
        {"dialect": "medcon", "start": 135.0, "heads": (0, -90), "extent": 90.0, "replace": [(":= 135.0", ":=")]},
        "taken to be 90° apart",
    ),
    "gate, cw": ({"dialect": "gate", "start": 180.0, "heads": (0, -90, -180, -270), **FOUR}, "GATE does not"),
    "gate, ccw": (
        {"dialect": "gate", "start": 180.0, "heads": (0, -120, -240), "views": 8, "extent": 120.0, "direction": "cc"},
        "GATE does not",
    ),
    "the standard": (
        {"dialect": "camera", "start": 140.0},
        "as in the Interfile standard. The first view was put at 140",
    ),
    "unnamed, and not as it seems": ({"start": 60.0, "name": "a.hdr", "replace": [(UNNAMED[0], "")]}, "far better"),
    "first angle": (
        {
            "dialect": "camera",
            "start": 100.0,
            "replace": [("start angle := 80.0", "start angle := 0\nfirst projection angle in data set := 80")],
        },
        "disagree, and the second was used",
    ),
    "first angle alone": (
        {"dialect": "camera", "start": 100.0, "replace": [("start angle", "first projection angle in data set")]},
        "no start angle",
    ),
    "first angle that is wrong": (
        {"dialect": "camera", "start": 100.0, "keys": ["first projection angle in data set := 0"]},
        "far better",
    ),
    "centre of rotation": ({"source": rolled(-2), "keys": ["X_offset := -24"]}, "24 mm across"),
    "centre corrected": ({"keys": ["X_offset := 24", "Centre_of_rotation := Corrected"]}, "was not applied"),
    "prone": ({"keys": ["patient rotation := prone"]}, "left and right"),
}


@pytest.mark.parametrize("case", INTERFILE)
def test_interfile(tmp_path, reconstruct, case):
    options, says = INTERFILE[case]
    check(reconstruct(interfile(tmp_path, **options)), says)


def test_without_a_map_the_heads_of_an_unknown_writer_are_put_in_the_order_that_fits(tmp_path, reconstruct):
    options = {"start": 180.0, "heads": (0, -90, -180, -270), "dialect": "simind", **FOUR}
    path = interfile(tmp_path, replace=[(":= simind", ":= camera")], **options)
    spot, _, warnings = reconstruct(path, None, correction="outline")
    assert spot == pytest.approx(SPOT, abs=2) and "as in SIMIND" in warnings and "far better" in warnings
    assert "start at 0°, 90°, 180°, 270°" not in reconstruct(path, start_angle=180.0, writer="simind")[2]
    assert "start at 0°, 270°, 180°, 90°" in reconstruct(path, start_angle=180.0)[2]


TWO = {"heads": (0, 180), "views": 12, "extent": 180.0}
STANDARD = {"vendor": "oriented", "centre": AXIS}


def position(x, y):
    return detectors(ImagePositionPatient=[float(x), float(y), AXIS[2] + TOP])


CORNER = position(*AXIS[:2] - HALF)
DICOM = {
    "first pixel": ([], STANDARD | {"start": 50.0}, ""),
    "ge's corner": ([CORNER], STANDARD | {"Manufacturer": "GE MEDICAL SYSTEMS"}, ""),
    "ge's corner, from the side": ([CORNER], STANDARD | {"Manufacturer": "GE", "start": 100.0}, ""),
    "ge, by the standard": ([], STANDARD | {"Manufacturer": "GEMS", "start": 0.0}, "unlike this vendor's habit"),
    "another's corner": ([CORNER], STANDARD, "taken as the corner"),
    "another's corner, from behind": ([CORNER], STANDARD | {"start": 10.0}, "taken as the corner"),
    "siemens's table": ([position(AXIS[0], 0)], {"centre": AXIS, **TWO}, ""),
    "siemens's matrix": (
        [position(0, 0), registered(move=(4, -30, 0))],
        {"centre": (0, -100, AXIS[2])},
        "moved the scan by 30.3 mm",
    ),
    # Turning by 90° from x to y takes the axis from (−130, 0) to (0, −130), and a detector at 270° to 180°.
    "siemens's matrix with a turn": (
        [registered(90, (4, 0, -15))],
        {"centre": (-130, 0, AXIS[2] + 15), "start": 270.0, "source": lambda angles: project(angles - 90)},
        "turned it by 90°",
    ),
    "a matrix that stretches": ([registered(stretch=2)], {"centre": AXIS}, "not a rigid motion"),
    "columns reversed": ([stored(bins=-1)], STANDARD | {"start": 70.0}, "They were reversed"),
    "rows reversed, prone": ([stored(rows=-1)], STANDARD | {"PatientPosition": "HFP"}, "They were reversed"),
    "both, feet first": ([stored(-1, -1)], STANDARD | TWO | {"PatientPosition": "FFS"}, "left and right"),
    "on their side": ([stored(sideways=True)], STANDARD | {"start": 20.0, "direction": "cc"}, ""),
    "one head mirrored": ([stored(bins=-1, heads=[1])], {"centre": AXIS, **TWO}, "head 2 are mirror images"),
    "one orientation for all heads": (
        [detectors(ImageOrientationPatient=[1, 0, 0, 0, 0, -1])],
        {"centre": AXIS, **TWO},
        "left as they are. That is not the usual reading of such a file, but it fits the counts far better",
    ),
    "an orientation off the start angle": (
        [detectors(ImageOrientationPatient=[1, 0, 0, 0, 0, -1])],
        {"centre": AXIS, "start": 90.0},
        "disagrees with the start angle",
    ),
    "no start angle": (
        [lambda dataset: delattr(dataset.RotationInformationSequence[0], "StartAngle")],
        STANDARD | {"start": 300.0},
        "first view at 300°",
    ),
    "zoom centre": ([detectors(ZoomCenter=[0, 24])], {"centre": AXIS, "source": rolled(-2)}, "24 mm across"),
    "zoom centre, mirrored": (
        [stored(bins=-1), detectors(ZoomCenter=[0, -24]), CORNER],
        {"centre": AXIS, "source": rolled(-2)},
        "24 mm across",
    ),
    "centre of rotation": ([detectors(CenterOfRotationOffset=12)], {"centre": AXIS, "source": rolled(1)}, "12 mm"),
    "centre corrected": ([detectors(CenterOfRotationOffset=12)], {"centre": AXIS, "CorrectedImage": "COR"}, ""),
}


@pytest.mark.parametrize("case", DICOM)
def test_dicom(tmp_path, reconstruct, case):
    changes, options, says = DICOM[case]
    check(reconstruct(dicom(tmp_path, *changes, **options), "placed.dcm"), says, AXIS + SPOT)


def test_mediso_and_the_flag_that_overrules_it(tmp_path, reconstruct):
    path = dicom(tmp_path, position(AXIS[0] - HALF, 55), Manufacturer="Mediso")
    check(reconstruct(path, "level.dcm"), "unconfirmed", AXIS * [1, 0, 1] + SPOT)
    check(reconstruct(path, "placed.dcm", centre=list(AXIS)), "", AXIS + SPOT)


def test_a_zoom_centre_along_the_axis_loses_no_rows(tmp_path, reconstruct):
    def lower(angles):
        return project(angles, [BODY, *SLICES[:3]])

    path = dicom(tmp_path, detectors(ZoomCenter=[SIZE, 0]), source=lower)
    np.save(tmp_path / "mu.npy", MU[:, :, [1, 0, 1, 2, 3, 3]])
    check(reconstruct(path, tmp_path / "mu.npy"), "12 mm along")


@pytest.mark.parametrize(
    ("source", "mu", "advice", "remedy"),
    [
        (lambda a: project(a + 180), MU, "--start-angle 210", {"start_angle": 210.0}),
        (lambda a: project(a - 90), MU, "--start-angle 300", {"start_angle": 300.0}),
        (lambda a: project(60 - a), MU, "--direction cc", {"direction": "cc"}),
        (lambda a: project(a)[:, ::-1], MU, "views,rows,-bins", {"axes": "views,rows,-bins"}),
        (project, MU[::-1], "--attenuation-flip x", {"attenuation_flip": "x"}),
        (project, MU[:, ::-1], "--attenuation-flip y", {"attenuation_flip": "y"}),
    ],
)
def test_a_wrong_header_is_noticed_and_the_advice_mends_it(tmp_path, reconstruct, source, mu, advice, remedy):
    path, other = interfile(tmp_path, source=source, start=30.0), tmp_path / "mu.npy"
    np.save(other, mu)
    warnings = reconstruct(path, other)[2]
    assert advice in warnings.partition(" or ")[0]
    check(reconstruct(path, other, **remedy), "")


def test_a_map_that_is_out_of_place_is_noticed(tmp_path, reconstruct):
    np.save(tmp_path / "mu.npy", np.roll(MU, -3, axis=1))
    assert "the map moved by about" in reconstruct(interfile(tmp_path), tmp_path / "mu.npy")[2]


def test_corrected_counts_are_not_corrected_again(tmp_path, reconstruct):
    def unattenuated(angles):
        return project(angles, [[part._replace(mu=0) for part in parts] for parts in SLICES])

    in_dicom = dicom(tmp_path, source=unattenuated, CorrectedImage=["UNIF", "ATTN"])
    in_interfile = interfile(tmp_path, source=unattenuated, keys=["method of attenuation correction := Chang"])
    for path in (in_dicom, in_interfile):
        check(reconstruct(path), "The map was not used")
        check(reconstruct(path, None), "corrected for attenuation already")
    _, share, warnings = reconstruct(in_dicom, correction="map")
    assert share > 2 and "twice" in warnings


@pytest.mark.parametrize(
    ("radius", "flags", "says"),
    [
        (20.0, {}, "20 mm is inside the body"),
        (20.0, {"attenuation": None, "correction": "none"}, "20 mm is inside the body"),
        (np.r_[[150.0] * 23, 60.0], {}, "60 mm is inside the body"),
        (1500.0, {}, "beyond any camera's"),
        (110.0, {}, None),
    ],
)
def test_an_orbit_that_cannot_be(tmp_path, reconstruct, radius, flags, says):
    warnings = reconstruct(interfile(tmp_path, radius=radius), blur=[4.0, 0.02], iterations=1, **flags)[2]
    assert says in warnings if says else not warnings


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.usefixtures("no_pictures")
def test_all_ranks_take_the_reading_that_fits_and_the_case_file_keeps_the_new_flags(shared_path):
    if WORLD.rank == 0:
        interfile(shared_path, **INTERFILE["unnamed, and not as it seems"][0])
        np.save(shared_path / "mu.npy", MU[:, ::-1])
    WORLD.barrier()
    flags = f"--attenuation {shared_path}/mu.npy --attenuation-flip y --centre 1,2,3 --iterations 8 --quiet".split()
    assert main(["spect", str(shared_path / "a.hdr"), *flags, "--out", str(shared_path / "first")]) == 0
    assert main(["run", str(shared_path / "first/case.toml"), "--out", str(shared_path / "again")]) == 0
    image = table(shared_path / "again/solution.csv")
    hot = image[image["value"] > 0.5 * image["value"].max()]
    assert [hot[axis].mean() for axis in "xyz"] == pytest.approx(np.add(SPOT, (1, 2, 3)), abs=2)
    assert "as in STIR" in summary(shared_path / "again")["warnings"][0]
