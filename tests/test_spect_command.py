"""`fem-inverse spect`, from files to files."""

import gzip

import nibabel
import numpy as np
import pytest
import spect_files as files
from support import WORLD, real_input, relative, summary, table

from fem_inverse.cli import spect
from fem_inverse.cli.commands import SPECT
from fem_inverse.cli.job import Job
from fem_inverse.cli.main import main
from fem_inverse.models.spect import phantom

WRITERS = {
    "stir.hs": (files.write_interfile_scan, {}),
    "simind.h00": (files.write_interfile_scan, {"dialect": "simind", "byte_order": None}),
    "siemens.dcm": (files.write_dicom_scan, {"order": "shuffled"}),
    "ge.dcm": (files.write_dicom_scan, {"vendor": "ge", "slope": 0.25}),
    "array.nii.gz": (files.write_array_scan, {}),
    "array.npy": (files.write_array_scan, {}),
}
LAYOUTS = [
    {"views": 24},
    {"views": 12, "extent": 180.0, "heads": (0, 180)},
    {"views": 8, "extent": 90.0, "heads": (0, 90)},
]
BODY = [phantom.Ellipse(0, 0, 110, 80, 1, 0.15), phantom.Ellipse(50, -25, 25, 25, 4, 0)]


def run(*arguments):
    return main(["spect", *map(str, arguments), "--quiet"])


def in_patient(folder, name="solution.nii.gz"):
    """The voxels' values, and their places in DICOM's axes, by the file's own affine."""
    image = nibabel.load(folder / name)
    places = nibabel.affines.apply_affine(image.affine, np.indices(image.shape).reshape(3, -1).T)
    return image.get_fdata().ravel(), places * [-1, -1, 1]


def body_scan(folder, writer=files.write_dicom_scan, name="scan.dcm", **options):
    def project(angles):
        return 20 * phantom.projected(BODY, angles, 32, 8.0).counts * np.ones(3)

    return WORLD.bcast(WORLD.rank or writer(folder / name, project, views=32, pixel=(8.0, 8.0), **options))


def body_error(folder):
    truth = 20 * phantom.rasterised(BODY, 32, 8.0)[0][:, :, None] * np.ones(3)
    return np.linalg.norm(in_patient(folder)[0] - truth.ravel()) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.slow
def test_the_phantom_comes_back_in_place_for_every_orbit(tmp_path, monkeypatch, name):
    from fem_inverse.io.nuclear.images import write_nifti

    def image_only(job, result, *_, **__):
        write_nifti(tmp_path / "solution.nii.gz", result.model.domain.whole(result.solution), result.model.domain.grid)

    monkeypatch.setattr(Job, "finish", image_only)  # the report would take most of the time
    writer, options = WRITERS[name]
    for layout in LAYOUTS[: 1 if "array" in name else 3]:
        for start, direction in ((0.0, "cw"), (0.0, "cc"), (90.0, "cc"), (217.0, "cw"), (300.0, "cc")):
            path = writer(tmp_path / name, files.blob_projector(), start=start, direction=direction, **layout | options)
            flags = {"start_angle": start, "direction": direction, "pixel_size": [4, 5]} if "array" in name else {}
            spect.run(
                Job(
                    SPECT, flags | {"projections": path, "out": tmp_path / "out", "correction": "none", "iterations": 5}
                )
            )
            values, places = in_patient(tmp_path)
            for *centre, _, _ in files.BLOBS:
                near = values**2 * (np.linalg.norm(places - centre, axis=1) < 16)
                assert np.abs(near @ places / near.sum() - centre).max() < 1, (layout, start, direction)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.usefixtures("no_pictures")
def test_the_command_with_a_ct_repeats_and_tells_nothing_of_the_patient(shared_path):
    scan, ct, out = (
        body_scan(shared_path, name=f"{files.IDENTIFIER}.dcm", centre=(5, -20, 300)),
        shared_path / "ct",
        shared_path / "out",
    )
    if WORLD.rank == 0:

        def water(x, y, _):
            return np.where(((x - 5) / 110) ** 2 + ((y + 20) / 80) ** 2 <= 1, 0, -1000)

        files.write_ct_series(ct, water, shape=(100, 90, 10), spacing=(3.0, 2.5, 4.0), centre=(15, -10, 302))
    WORLD.barrier()
    assert run(scan, "--attenuation", ct, "--out", out) == 0
    assert body_error(out) < 0.12 and summary(out)["warnings"] == []
    assert in_patient(out)[1].mean(axis=0) == pytest.approx([5, -20, 300])
    assert "not a medical device" in (out / "report.html").read_text()
    for path in set(out.iterdir()) - {out / "case.toml"}:  # which must name the input as it was given
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert not any(secret.encode() in content.lower() for secret in files.SECRETS), path
    assert main(["run", str(out / "case.toml"), "--out", str(shared_path / "again")]) == 0
    assert relative(table(shared_path / "again/solution.csv")["value"], in_patient(out)[0]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "r", "tigra", "itp"])
@pytest.mark.usefixtures("no_pictures")
def test_without_a_map_the_activity_is_better_than_uncorrected_and_mu_is_disowned(tmp_path, method):
    assert run(body_scan(tmp_path), "--method", method, "--out", tmp_path / "out") == 0
    # With no correction, the activity is under half of the truth.
    assert body_error(tmp_path / "out") < 0.35 and in_patient(tmp_path / "out")[0].min() >= 0
    assert "not to be trusted" in (tmp_path / "out/report.html").read_text()


@pytest.mark.usefixtures("no_pictures")
def test_scatter_from_a_window_is_taken_off_and_fit_csv_is_in_file_order(tmp_path):
    windows = ((126.0, 154.0, 1.25), (98.0, 126.0, 0.5))
    scan = body_scan(tmp_path, files.write_interfile_scan, "scan.hs", windows=windows)
    np.save(tmp_path / "mu.npy", phantom.rasterised(BODY, 32, 8.0)[1])
    assert run(scan, "--attenuation", tmp_path / "mu.npy", "--scatter-windows", 2, "--out", tmp_path / "out") == 0
    assert body_error(tmp_path / "out") < 0.12
    measured = table(tmp_path / "out/fit.csv")["measured"]
    assert measured == pytest.approx(np.fromfile(tmp_path / "scan.s", "<f4")[: len(measured)])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method mlem --subsets 4", "one subset"),
        ("--method osem --alpha 1", "--alpha does not go"),
        ("--alpha 1 --iterations 3", "--iterations does not go"),
        ("--subsets 33 --correction none", "more than the 32 views"),
        ("--correction map", "need a map"),
        ("--axes bins,rows,views", "can only reverse"),
        ("--blur 4 --correction none", "two numbers"),
        ("--lower 2 --upper 1 --correction none", "lower bound"),
    ],
)
def test_flags_that_contradict_are_refused(tmp_path, capsys, flags, message):
    assert run(body_scan(tmp_path), *flags.split(), "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_rods_show_and_the_wrong_direction_is_noticed(tmp_path):
    across = files.centred(128, 3.32)
    np.save(tmp_path / "disc.npy", 0.15 * (np.hypot(across[:, None], across) < 100))
    assert run(real_input("spect/input.hs"), "--attenuation", tmp_path / "disc.npy", "--out", tmp_path / "out") == 0
    assert summary(tmp_path / "out")["warnings"] == []
    values, places = in_patient(tmp_path / "out")

    def mean(x, y, z):
        return values[(np.hypot(places[:, 0] - x, places[:, 1] - y) < 10) & (np.abs(places[:, 2] - z) < 15)].mean()

    assert mean(35, -60, 20) < 0.4 * mean(0, 0, 20) and mean(35, -60, -55) > 10 * mean(0, 0, -55)
    assert mean(0, 0, 60) == pytest.approx(mean(-70, 0, 60), rel=0.1)  # uncorrected, the middle would sag
    job = Job(
        SPECT,
        {
            "projections": real_input("spect/input.hs"),
            "attenuation": tmp_path / "disc.npy",
            "direction": "cc",
            "out": tmp_path / "out",
        },
    )
    scan, mu = spect._read(job)
    assert "opposite direction" in spect.direction_warnings(scan, mu.values)[0]
