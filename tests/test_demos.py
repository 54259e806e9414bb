"""Each demo is held to a number."""

import clason_2d
import numpy as np
import pytest
from support import table

from fem_inverse.cli.main import main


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
