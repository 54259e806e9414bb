"""Elastic constants from displacements that were measured on a steel strip."""

import runpy

import numpy as np
import pytest
from support import ROOT, real_input

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "benchmarks/steel_strip.py"))


@pytest.fixture(scope="module")
def table():
    return np.loadtxt(real_input("elasticity/20231116_displacements_raw.csv"), delimiter=",", skiprows=1)


def test_the_strip_is_of_steel(script, table):
    found, _, points, residuals = script["calibrate"](table)
    # The handbook's values. One face alone gives E no more closely, since the strip may bend.
    assert found["E"] == pytest.approx(210e3, rel=0.1) and found["nu"] == pytest.approx(0.3, abs=0.02)
    assert len(points) > 0.8 * len(table)
    assert np.sqrt(np.mean(residuals**2)) < 0.015 * np.ptp(np.percentile(table[:, 2], [1, 99]))


def test_known_constants_come_back_within_their_errors(script, table):
    """Synthetic readings at the measured points, from a finer mesh and with independent noise."""
    points = script["calibrate"](table)[2][::8]
    truth = {"E": 7e4, "nu": 0.34, "shift_x": 0.02, "shift_y": -0.01, "turn": 2e-4, "bending": 5.0}
    with script["strip"](points, size=1.0) as model:
        exact = model.range.gather(model(truth)).reshape(-1, 2)
    noisy = exact + np.random.default_rng(0).normal(0, 4e-3, exact.shape)
    found, errors, *_ = script["calibrate"](np.c_[points, noisy], centre=(0, 0))
    assert all(abs(found[name] - value) < 3 * errors[name] for name, value in truth.items())
    assert errors["E"] < 0.01 * truth["E"]
