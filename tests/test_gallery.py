"""Each script of the gallery is held to a number."""

import ast
import importlib

import pytest
from support import ROOT, summary

import fem_inverse as fi

SCRIPTS = {path.stem.split("_")[1]: path for path in sorted((ROOT / "demos").glob("gallery_*.py"))}
# For each fit of a script, the greatest relative L² error. Each is about a fifth above what was measured,
# or for two plain numbers, whose errors are all noise, one or two of their deviations.
LIMITS = {
    "01": [0.06],
    "02": [0.06],
    "03": [0.09],
    "04": [0.085],
    "05": [0.0045],
    "06": [0.095],
    "08": [0.1],
    "09": [0.022],
    "10": [0.13],
    "11": [0.042],
    "12": [0.06],
    "13": [0.062],
    "14": [0.013],
    "15": [0.024],
    "16": [0.042],
    "17": [0.078],
    "18": [0.005],
    "19": [0.155],
    "20": [{"k": 0.003, "r": 0.0015}, {"k": 0.0085, "r": 0.04}],
}

pytestmark = pytest.mark.slow


def by_name(values):
    return values if isinstance(values, dict) else {"m": values}


def check(result, truth, limits):
    model = result.model
    errors, guessed = by_name(result.error(truth)), by_name(model.distance(model.default_point(), truth))
    assert errors.keys() == by_name(limits).keys()
    for name, limit in by_name(limits).items():
        assert errors[name] < limit < guessed[name] / 5, name
        if isinstance(found := result.unknowns[name], float):
            assert abs(found - truth[name]) < 3 * result.deviations[name], name
    assert fi.check_adjoint(model, result.solution) < 1e-10
    assert fi.check_derivative(model, result.solution) > 1.9


@pytest.mark.parametrize("number", sorted(SCRIPTS | LIMITS))
def test_the_script_finds_its_unknown(number, tmp_path, monkeypatch, capsys, no_pictures):
    script, waiting = importlib.import_module(SCRIPTS[number].stem), list(LIMITS[number])
    solve = script.solve

    def solve_and_check(model, *truth):
        result = solve(model, *truth)
        check(result, truth[0] if truth else script.truth, waiting.pop(0))
        return result

    monkeypatch.setattr(script, "solve", solve_and_check)
    script.run(tmp_path)
    reports, said = list(tmp_path.rglob("report.html")), capsys.readouterr().out
    assert not waiting and len(reports) == len(LIMITS[number])
    assert all(str(report) in said and summary(report.parent)["converged"] for report in reports)


@pytest.mark.parametrize("number", SCRIPTS)
def test_the_script_stands_alone_on_public_names(number):
    libraries = {"pathlib", "mpi4py", "numpy", "dolfinx", "ufl", "basix.ufl"}
    tree = ast.parse(SCRIPTS[number].read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert {alias.name for alias in node.names} <= libraries
        elif isinstance(node, ast.ImportFrom) and node.module not in libraries:
            assert node.module == "fem_inverse" and {alias.name for alias in node.names} <= set(fi.__all__)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
    assert "synthetic" in ast.get_docstring(tree)
    assert f"(../demos/{SCRIPTS[number].name})" in (ROOT / "docs/gallery.md").read_text()
