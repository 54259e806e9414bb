"""Each demo is held to a number."""

import clason_2d
import clason_heat
import fixed_point
import numpy as np
import pytest
import spect
import spect_descent
import spect_fixed_point
from support import table

from fem_inverse.cli.main import main

pytestmark = pytest.mark.slow


def test_the_source_demo_finds_both_spills(tmp_path):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    solution = table(tmp_path / "solution.csv")
    x, y = solution["x"], solution["y"]
    truth = 0.5 * np.exp(-((x - 280) ** 2 + (y - 400) ** 2) / 70**2) + 0.4 * np.exp(
        -((x - 650) ** 2 + (y - 170) ** 2) / 60**2
    )
    assert np.linalg.norm(solution["value"] - truth) < 0.25 * np.linalg.norm(truth)


def test_clason_2d_agrees_with_finite_differences(tmp_path):
    # α, the L∞ error and the least-squares error of a finite-difference code on the same 128² points.
    expected = {
        "10 levels": (2.6e-4, 0.225, 0.271),
        "5 levels": (4.5e-4, 0.230, 0.317),
        "checkerboard 0.8": (3.7e-3, 0.220, None),
    }
    rows = clason_2d.run(tmp_path, cases=list(expected))
    for case, (alpha, linf, l2) in expected.items():
        assert rows[case][0] == pytest.approx(alpha, rel=0.05)
        assert rows[case][3] == pytest.approx(linf, rel=0.05)
        assert l2 is None or rows[case][4] == pytest.approx(l2, rel=0.05)


def test_clason_heat_agrees_with_the_papers_tables(tmp_path):
    # Table 1: the mean and the standard deviation over ten draws of c, the balanced α and its error.
    printed = {
        0.1: [(7.79e-3, 1.6e-4), (2.26e-3, 1.3e-4), (4.06e-2, 1.7e-2)],
        0.3: [(2.35e-2, 2.8e-4), (7.56e-3, 7.0e-4), (6.81e-2, 1.6e-2)],
        0.9: [(7.03e-2, 6.4e-4), (2.60e-2, 4.2e-3), (1.15e-1, 3.0e-2)],
    }
    found = clason_heat.run(tmp_path, levels=list(printed))
    for level, columns in printed.items():
        means = found["table 1"][level].mean(axis=0)
        assert all(abs(ours - mean) <= scatter for ours, (mean, scatter) in zip(means[1:4], columns, strict=True))
        assert means[3] < 0.8 * means[7]  # against least squares with its best α
    at_three_tenths = found["table 1"][0.3].mean(axis=0)
    assert at_three_tenths[6] <= 1.15 * at_three_tenths[5]  # `auto` against the best α
    # Tables 2 and 3: the paper takes 8 steps at γ = 100, and at most 5 for each γ in turn.
    assert found["table 2"][-1] == 0 and len(found["table 2"]) <= 12
    assert all(steps[-1] == 0 and len(steps) <= 8 for steps in found["table 3"].values())


def test_the_default_wins_the_fixed_point_comparison(tmp_path):
    found = {name.split(",")[0]: rows[0] for name, rows in fixed_point.run(tmp_path, levels=[1.05]).items()}
    assert 10 * found["default"][1] < found["Rα"][1] < found["TIGRA"][1]
    assert found["default"][2] < 1.05 * min(found["Rα"][2], found["TIGRA"][2])
    assert "S diverges" in found["Sα"][3]


def test_the_joint_reconstruction_beats_ignoring_attenuation(tmp_path):
    errors = spect.run(tmp_path, size=32)
    plain, default = errors["OSEM, no correction"], errors["OSEM, joint μ (default)"]
    assert errors["Joint Rα from zero"] < 0.95 * plain and errors["Joint Rα from the outline"] < 0.5 * plain
    assert default == min(error for name, error in errors.items() if "true" not in name) < 0.3
    assert errors["OSEM, true μ"] == min(errors.values()) < 0.2


def test_contraction_factors_in_spect_agree_with_the_2004_paper(tmp_path):
    found = spect_fixed_point.run(tmp_path, size=32)
    assert len(found["S"]) == 3 and len(found["T"]) == 4
    assert all(abs(product - 1) < 0.03 and abs(factor - paper) < 0.02 for _, factor, product, paper in found["S"])
    assert all(factor < 0.1 for _, _, factor, _, _ in found["T"])


def test_in_spect_continuation_escapes_the_local_minimum(tmp_path):
    plain, continued = spect_descent.run(tmp_path, size=20, only="f < 0").values()
    assert plain[3] and continued[3] and plain[0] > 3 * continued[0]
