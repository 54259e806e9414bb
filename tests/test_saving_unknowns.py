"""The files of results with any kind of unknown, against `result.unknowns`."""

import csv
from dataclasses import replace
from html import escape
from xml.etree import ElementTree

import dolfinx
import h5py
import numpy as np
import pytest
from support import SELF, WORLD, scattered, square, summary
from ufl import ds, dx, grad, inner

from fem_inverse import Domain, Field, History, PDEProblem, Scalar, TransientProblem, fit_l2, laplace, simulate
from fem_inverse.models.form_export import keys_of

FORMULA, MARKUP = '=k,"1"', "../<b>$q^$"
SENSORS, TIMES = scattered(5), np.array([0.2, 0.1, 0.3])


def line(comm):
    return dolfinx.mesh.create_unit_interval(comm, 6)


def numbers(comm):
    def residual(u, m, v):
        return (m[FORMULA] * inner(grad(u), grad(v)) - v) * dx

    unknown = {FORMULA: Scalar(1.0, positive=True)}
    model = PDEProblem(line(comm), residual, unknown=unknown, observe=lambda u, m: [u * dx, u * dx])
    return model, {FORMULA: 2.0}, {"integral": [1, 2]}


def in_time(comm, points=SENSORS[:, :1]):
    def residual(u, rate, m, v, t):
        return (rate * v + inner(grad(u), grad(v)) - m["state"] * v) * dx

    unknown = {MARKUP: History(times=3, positive=True), "state": Field(times=2)}
    model = TransientProblem(line(comm), residual, points, TIMES, unknown=unknown, dirichlet={"xmin": MARKUP}, step=0.1)
    places = np.linspace(0, 1, 7) if points is None else points[:, 0]
    columns = {"time": np.repeat(TIMES, len(places)), "x": np.tile(places, len(TIMES))}
    return model, {MARKUP: lambda t: 1 + t, "state": lambda x, t: 9 * x[0] * t}, columns


def vectors(comm):
    def residual(u, m, v):
        return (inner(grad(u), grad(v)) - m["f"] * v[0] - m["k"] * v[1]) * dx - inner(m["F"], v) * ds

    mesh = square(4, comm)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    domain = Domain.from_tags(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, np.ones(len(cells), np.int32)))
    unknown = {"k": Scalar(1.0), "f": Field(("DG", 0), on=1), "F": Field(guess=(0.0, 0.0), on="ymax")}
    held = [{"xmin": 0.0}, {"xmax": 0.0}]
    model = PDEProblem(domain, residual, SENSORS, state=("Lagrange", 1, (2,)), unknown=unknown, dirichlet=held)
    columns = dict(zip("xy", np.repeat(SENSORS, 4, axis=0).T, strict=True))
    columns |= {"experiment": [1, 1, 2, 2] * 5, "component": [1, 2] * 10}
    return model, {"k": 2.0, "f": lambda x: x[1], "F": lambda x: x[:2]}, columns


TRANSIENT = {MARKUP: ("solution.csv", 3), "state": ("solution_state_2.csv", 14)}
# Each case has the file and the rows of each field and history, and the times of the state.
CASES = [
    pytest.param(numbers, {}, [0], id="numbers"),
    pytest.param(in_time, TRANSIENT, [0, 0.1, 0.2, 0.3], id="traces", marks=pytest.mark.slow),
    pytest.param(lambda comm: in_time(comm, None), TRANSIENT, [0, 0.1, 0.2, 0.3], id="film", marks=pytest.mark.slow),
    pytest.param(
        vectors, {"f": ("solution.csv", 16), "F": ("solution_F_2.csv", 5)}, [0], id="vectors", marks=pytest.mark.slow
    ),
]


def columns_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    cells = zip(names, zip(*rows, strict=True), strict=True)
    return {name: np.array(column, str if name == "name" else float) for name, column in cells}


def at_rows(unknown, rows):
    """The components of a function or a `TimeSeries` at each row's time and place."""
    if "x" not in rows:
        return unknown(rows["time"])[:, None]
    places, found = np.column_stack([rows[axis] for axis in "xy" if axis in rows]), []
    for row, place in enumerate(places):
        function = unknown(rows["time"][row]) if "time" in rows else unknown
        nodes = function.function_space.tabulate_dof_coordinates()[:, : len(place)]
        (node,) = np.flatnonzero(np.abs(nodes - place).max(axis=1) < 1e-12)
        found.append(function.x.array.reshape(len(nodes), -1)[node])
    return np.array(found)


def components(rows, name):
    return np.column_stack([rows[key] for key in rows if key.startswith(f"{name}_")] or [rows[name]])


def frames(folder, name):
    """The times and the values of a function in solution.xdmf."""
    grids = ElementTree.parse(folder / "solution.xdmf").findall(f".//Grid[@Name='{name}']/Grid")
    with h5py.File(folder / "solution.h5") as file:
        values = [file[grid.find("Attribute/DataItem").text.partition(":")[2]][:] for grid in grids]
    return [float(grid.find("Time").get("Value")) for grid in grids], values


def fitted(model, truth):
    options = {} if len(truth) == 1 else {"alpha": 1e-4}
    result = fit_l2(model, simulate(model, truth, noise=1e-3), noise=1e-3, **options)
    result.samples = laplace(result).samples([0])
    return result


@pytest.mark.parallel
@pytest.mark.parametrize(("make", "files", "times"), CASES)
def test_the_files_hold_the_unknowns_as_one_rank_finds_them(make, files, times, shared_path, no_pictures):
    model, truth, identities = make(WORLD)
    with model:
        result = fitted(model, truth)
        result.save(shared_path)
    if WORLD.size > 1:
        with make(SELF)[0] as model:
            result = fitted(model, truth)
    unknowns, deviations, facts = result.unknowns, result.deviations, summary(shared_path)
    sample = replace(result, solution=result.samples[0]).unknowns
    close = {"rel": 1e-4, "abs": 1e-5} if WORLD.size > 1 else {"rel": 1e-12}

    assert {name: each["solution"] for name, each in facts["files"].items()} == {n: f for n, (f, _) in files.items()}
    for name, entry in facts["files"].items():
        for file, column, expected in (
            ("solution", "value", unknowns),
            ("deviation", "deviation", deviations),
            ("samples", "sample_1", sample),
        ):
            rows = columns_of(shared_path / entry[file])
            assert len(components(rows, column)) == files[name][1]
            assert components(rows, column) == pytest.approx(at_rows(expected[name], rows), **close)
        assert entry["deviation_of"] == ("logarithm" if name == MARKUP else "value")
        if "xdmf" in entry:
            peak = np.abs(components(columns_of(shared_path / entry["solution"]), "value")).max()
            assert np.abs(frames(shared_path, entry["xdmf"])[1]).max() == pytest.approx(peak)
    for name in unknowns.keys() - files.keys():
        rows = columns_of(shared_path / "numbers.csv")
        assert rows["name"].tolist() == ["'" * (name == FORMULA) + name]
        assert [*rows["value"], *rows["deviation"]] == pytest.approx([unknowns[name], deviations[name]], **close)
        assert facts["covariance"][0] == pytest.approx([deviations[name] ** 2], **close)
    assert "value" in columns_of(shared_path / "solution.csv")
    assert frames(shared_path, "state")[0] == pytest.approx(times)

    rows = columns_of(shared_path / "fit.csv")
    assert list(rows) == [*identities, "measured", "fitted"]
    for name, column in identities.items():
        assert rows[name] == pytest.approx(column)
    if model.observation.points is None and "x" in rows:
        film = dict(zip(TIMES, model.range.function(result.fitted).values, strict=True))
        assert rows["fitted"] == pytest.approx(at_rows(film.get, rows)[:, 0], **close)
    else:
        assert rows["fitted"] == pytest.approx(result.fitted, **close)

    page = (shared_path / "report.html").read_text(encoding="utf-8")
    assert all(escape(name) in page for name in unknowns) and "<b>" not in page
    assert ("How α was chosen" in page) == bool(files)


@pytest.mark.slow
def test_a_last_iterate_is_drawn_and_a_later_result_removes_only_our_files(tmp_path):
    (tmp_path / "solution_mine.csv").write_text("mine")
    model, truth, _ = in_time(SELF)
    with model:
        replace(fitted(model, truth), converged=False).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Not converged" in page and page.count("<img") >= 5
    model, truth, _ = numbers(SELF)
    with model:
        fitted(model, truth).save(tmp_path)
    tables = {path.name for path in tmp_path.glob("*.csv")}
    assert tables == {"fit.csv", "numbers.csv", "samples.csv", "solution.csv", "solution_mine.csv"}


def test_names_become_safe_and_distinct_in_files():
    names = ["k", "K", "k_2", "../k", "State", "..", "κ 1", "a" * 300]
    assert keys_of(names) == ["k", "K_2", "k_2_2", "k_3", "State_2", "unknown", "κ_1", "a" * 40]
