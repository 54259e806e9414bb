"""`fem-inverse source` and `run`, from files to files."""

import shutil
from html.parser import HTMLParser

import dolfinx
import numpy as np
import pytest
from support import ROOT, WORLD, launch, real_input, relative, summary, table

from fem_inverse import SourceProblem, fit_l2, fit_linf, read_mesh, read_sensors
from fem_inverse.cli.main import main
from fem_inverse.core.parallel import on_root
from fem_inverse.io import results
from fem_inverse.io.site import inside

SOURCE = ["source", "aquifer.msh", "aquifer_wells.csv", "--diffusion", "sand=40", "--diffusion", "silt=15"]
SOURCE += ["--velocity", "0.5,0", "--dirichlet", "inflow=0"]
QUICK = [*SOURCE, "--alpha", "0.01"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "meshes", tmp_path / "project")
    monkeypatch.chdir(folder)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_outputs_keep_their_contract(project, capsys):
    assert main(QUICK) == 0
    out = project / "results"
    assert capsys.readouterr().out.splitlines()[-1] == f"Report: {out / 'report.html'}"
    facts, solution, fit = summary(out), table(out / "solution.csv"), table(out / "fit.csv")
    assert facts.items() >= {"format_version": 1, "converged": True, "alpha": 0.01, "ranks": 1, "warnings": []}.items()
    assert facts["seconds"] > 0 and facts["duality_gap"] < 1e-8 and "dolfinx" in facts["versions"]
    assert (solution.dtype.names, fit.dtype.names) == (("x", "y", "value"), ("x", "y", "measured", "fitted"))
    wells = read_sensors("aquifer_wells.csv")
    assert np.array_equal(np.column_stack([fit["x"], fit["y"], fit["measured"]]), np.c_[wells.points, wells.values])
    residuals = fit["fitted"] - fit["measured"]
    assert (facts["residual_max"], facts["residual_rms"]) == pytest.approx(
        (abs(residuals).max(), np.mean(residuals**2) ** 0.5)
    )

    physics = {"diffusion": {"sand": 40, "silt": 15}, "velocity": (0.5, 0), "dirichlet": {"inflow": 0}}
    with SourceProblem(read_mesh("aquifer.msh"), wells.points, **physics) as model:
        expected = fit_linf(model, wells.values, alpha=0.01).solution[np.lexsort(model.domain.points.round(6).T[::-1])]
    assert relative(solution["value"], expected) < 1e-7  # this mesh file lists its vertices by x, then y
    assert sorted(read_sensors(out / "solution.xdmf", "source").values) == pytest.approx(sorted(expected), abs=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_case_file_repeats_its_run_after_the_project_moved(project, monkeypatch):
    assert main([*SOURCE, "--fit", "l2", "--prior", "h1", "--guess", "-1e-3", "--value", "4", "--region", "sand"]) == 0
    moved = project.rename(project.with_name("moved"))
    monkeypatch.chdir(moved)
    before = contents(moved / "results")
    for out in ("again", "results"):
        assert main(["run", "results/case.toml", "--out", out]) == 0
        after = contents(moved / out)
        assert (after["solution.csv"], after["case.toml"]) == (before["solution.csv"], before["case.toml"])


CASE = """format_version = 1\ncommand = "source"\nmesh = "aquifer.msh"\nsensors = "aquifer_wells.csv"
alpha = 0.01\nvelocity = [0.5, 0]\ndiffusion = { sand = 40, silt = 15 }\ndirichlet = ["inflow=0"]\nout = "typed"\n"""


@pytest.mark.slow
def test_a_typed_case_file_is_the_same_as_flags(project):
    (project / "case.toml").write_text(CASE.replace("alpha", "Alpha"), encoding="utf-16", newline="\r\n")
    assert main(["run", "case.toml"]) == main(QUICK) == 0
    assert contents(project / "typed")["solution.csv"] == contents(project / "results")["solution.csv"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha", "alhpa", "line 5: unknown setting 'alhpa'; did you mean alpha?"),
        ("0.01", "\"__import__('os')\"", "line 5: alpha must be a positive number"),
        ("0.01", "0,01", "line 5: this is not valid TOML"),
        ("version = 1", "version = 2", "line 1: this release reads format_version 1"),
        ('mesh = "aquifer.msh"', "", "does not set mesh"),
    ],
)
def test_faults_in_a_case_file_are_named(project, capsys, old, new, message):
    (project / "case.toml").write_text(CASE.replace(old, new))
    assert main(["run", "case.toml"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--alpha", "-1"], "--alpha must be a positive number"),
        (["--noise", "nan"], "--noise must be a number"),
        (["--velocity", "silt=1,2,3"], "same kind for each region"),
        (["--dirichlet", "north=1"], "choose from: inflow (1), sand (2)"),
        (["--value", "zinc"], "no column 'zinc'"),
        (["--x", "y", "--y", "x"], "lies outside the mesh"),
        (["--out", "aquifer.msh"], "cannot write the results"),
        (["--frobnicate"], "unrecognized arguments"),
    ],
)
def test_bad_flags_give_one_line_and_no_files(project, capsys, flags, message):
    assert main([*QUICK, *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (project / "results").exists()


@pytest.mark.slow
def test_a_sensor_outside_is_named_once_by_all_ranks_or_dropped(project):
    with (project / "aquifer_wells.csv").open("a") as file:
        file.write("far,5000,300,1.5\nlost,500,300,NA\n")
    job = launch(["-m", "fem_inverse", *QUICK], ranks=2, cwd=project)
    assert job.returncode == 2
    assert job.stderr.count("aquifer_wells.csv, line 123: the sensor at (5000, 300) lies outside") == 1
    assert "--drop-outside" in job.stderr and "Traceback" not in job.stderr
    assert main([*QUICK, "--drop-outside"]) == 0
    assert summary(project / "results").items() >= {"readings": 120, "outside": 1, "missing": 1}.items()


@pytest.mark.slow
def test_the_last_iterate_is_written_and_marked(project, capsys):
    wells = project / "aquifer_wells.csv"
    wells.write_text(wells.read_text() + "a,500,300,10\nb,500,300,40\n")
    assert main([*SOURCE, "--noise", "0.25", "--keep-outliers"]) == 3
    assert "no solution meets the readings" in capsys.readouterr().err
    assert summary(project / "results")["converged"] is False
    assert "Not converged" in (project / "results/report.html").read_text()


@pytest.mark.slow
def test_no_file_of_the_user_is_overwritten(project, capsys):
    out = project / "results"
    assert main(QUICK) == 0
    (out / "notes.txt").write_text("mine")
    assert main(QUICK) == 0
    before = contents(out)
    assert main([*QUICK[:2], "results/fit.csv", *QUICK[3:]]) == 2
    assert "this input would be overwritten" in capsys.readouterr().err
    assert contents(out) == before and before["notes.txt"] == b"mine"
    (out / "solution.csv").write_text("edited")
    (project / "summary.json").write_text("{}")
    assert main(QUICK) == main([*QUICK, "--out", "."]) == 2
    assert ((out / "solution.csv").read_text(), (project / "summary.json").read_text()) == ("edited", "{}")


def test_a_failed_write_leaves_the_earlier_results_whole(project, monkeypatch, capsys):
    assert main(QUICK) == 0
    before = contents(project / "results")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(results, "result_page", full_disk)
    assert main([*SOURCE, "--alpha", "1"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert contents(project / "results") == before


@pytest.mark.slow
def test_the_report_is_self_contained_and_keeps_text_as_text(project):
    name = r"<script>$\oops{$"
    wells = project / "aquifer_wells.csv"
    wells.write_text(wells.read_text().replace("nitrate", name))
    assert main([*SOURCE, "--value", name, "--alpha", "balance"]) == 0
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((project / "results/report.html").read_text())
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:14] for tag, attributes in tags if tag == "img"] == ["data:image/png"] * 3


@pytest.mark.slow
def test_long_runs_show_progress(project, monkeypatch, capsys):
    monkeypatch.setattr("fem_inverse.core.progress._SECONDS_BETWEEN_LINES", 0)
    for flags, shown in (([], True), (["--quiet"], False)):
        assert main([*QUICK, *flags]) == 0
        assert ("working set" in capsys.readouterr().err) == shown


def test_help_imports_nothing_heavy():
    job = launch(["-X", "importtime", "-m", "fem_inverse", "source", "--help"])
    assert "--drop-outside" in job.stdout
    assert not any(name in job.stderr for name in ("numpy", "mpi4py", "dolfinx", "matplotlib"))


MESHES = """2D_CPE3.inp 2D_single_fracture_HT_2D_single_fracture_0_0.vtu abaqus_tet.inp circle.xdmf cylinder_stokes.msh
elder.xdmf geolayers_2d.msh gmsh-3d-binary-32.msh gmsh-3d-binary-64.msh gmsh-qua-8node.msh hybrid_triquad.msh
square_bin_physnames.msh square_quad.msh t1.msh tets-q2.msh"""


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES.split())
@pytest.mark.usefixtures("no_pictures")
def test_every_real_mesh_runs_an_inversion(shared_path, name):
    path = real_input("meshes/" + name)
    domain = read_mesh(path)
    mesh, dimension = domain.mesh, domain.dimension
    mesh.topology.create_connectivity(dimension, dimension)
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    points = np.concatenate(WORLD.allgather(dolfinx.mesh.compute_midpoints(mesh, dimension, cells)[:, :dimension]))
    points = np.random.default_rng(0).permutation(np.unique(points.round(9), axis=0))[:40]
    with SourceProblem(domain, points) as model:
        exact = model.range.gather(model(model.domain.vector(1)))
    step = exact.max() / 50
    rows = np.column_stack([points, np.round(exact / step) * step])
    header = ",".join([*domain.axes, "value"])
    on_root(WORLD, lambda: np.savetxt(shared_path / "s.csv", rows, delimiter=",", header=header, comments=""))
    assert main(["source", str(path), str(shared_path / "s.csv"), "--out", str(shared_path / "out")]) == 0
    assert summary(shared_path / "out")["residual_max"] < 1.5 * step
    assert len(table(shared_path / "out/solution.csv")) == mesh.topology.index_map(0).size_global


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_zinc_in_metres_and_in_kilometres(tmp_path):
    outline, zinc = (
        real_input("sensors/meuse_outline.csv"),
        read_sensors(real_input("sensors/meuse.txt"), "zinc"),
    )
    solutions = []
    for length, unit in ((1, 1), (1e-3, 1e3)):
        np.savetxt(tmp_path / "outline.txt", np.loadtxt(outline, delimiter=",", skiprows=1) * length)
        np.savetxt(tmp_path / "zinc.txt", np.c_[zinc.points * length, zinc.values * unit])
        flags = [
            "--diffusion",
            str(1e4 * length**2),
            "--reaction",
            "1",
            "--dirichlet",
            "none",
            "--out",
            str(tmp_path / "out"),
        ]
        assert main(["source", str(tmp_path / "outline.txt"), str(tmp_path / "zinc.txt"), *flags]) == 0
        solutions.append(table(tmp_path / "out/solution.csv")["value"] / unit)
    assert relative(*solutions) < 1e-4


def test_temperatures_predict_withheld_stations():
    domain, stations = (
        read_mesh(real_input("sensors/de_borders.txt")),
        read_sensors(real_input("sensors/temp_obs.txt")),
    )
    stations = inside(domain, stations, ROOT, drop=True)
    withheld = np.arange(len(stations.values)) % 5 == 0
    with SourceProblem(domain, stations.points, diffusion=0.25, reaction=1, dirichlet={}) as model:
        result = fit_l2(model, np.where(withheld, np.nan, stations.values), guess=15)
    assert np.std((result.fitted - stations.values)[withheld]) < 0.65 * np.std(stations.values[withheld])
