"""The answer does not depend on the units, on the order of the readings or on the number of ranks."""

import zlib
from functools import partial

import numpy as np
import pytest
from support import SELF, WORLD, assert_same_field
from units import Statement, answer, basin, buried, coefficient, heat, matrix, own_pde, source, spect

import fem_inverse as fi

# Shares of the answer's range, by how closely the method finds its minimiser.
NEWTON, ITERATED, INTERIOR = 1e-5, 1e-4, 3e-3
# The blur rounds distances to a power of ten, which is at most a hundredth of the scan's width.
ROUNDED = 3e-3
linf, l2, nonlinear = fi.fit_linf, fi.fit_l2, fi.fit_nonlinear
CASES = {
    "source-linf": (source, linf, NEWTON, {}),
    "source-l2-h1": (partial(source, prior="h1"), l2, NEWTON, {}),
    "source-balance": (source, linf, NEWTON, {"alpha": "balance"}),
    "source-state-form": (source, linf, NEWTON, {"noise": 2.0, "method": "state"}),
    "source-state-form-h1": (partial(source, prior="h1"), l2, NEWTON, {"noise": 1.0, "method": "state"}),
    "source-matrix-free": (source, l2, NEWTON, {"noise": 1.0, "method": "matrix-free"}),
    "source-flow": (partial(source, flow=True), l2, NEWTON, {}),
    "source-flow-multigrid": (partial(source, flow=True, solver="multigrid"), l2, NEWTON, {}),
    "source-cube-multigrid": (partial(source, dimension=3, solver="multigrid", prior="h1"), l2, NEWTON, {}),
    "source-bounded": (source, l2, INTERIOR, {"lower": 0.1, "upper": 1.3}),
    "source-tv": (partial(source, prior="tv"), l2, INTERIOR, {}),
    "source-l1-linf": (partial(source, prior="l1"), linf, INTERIOR, {"noise": 2.0, "lower": 0.0}),
    "source-auto": (source, partial(fi.fit, prior="auto"), NEWTON, {}),
    "source-matern-weighted": (source, l2, NEWTON, {"prior": "matern", "weighting": "sensitivity"}),
    "source-huber": (source, partial(fi.fit, term="huber"), INTERIOR, {}),
    "coefficient": (coefficient, nonlinear, ITERATED, {}),
    "coefficient-multigrid": (partial(coefficient, solver="multigrid"), nonlinear, ITERATED, {"noise": 1.0}),
    "coefficient-bounded": (coefficient, nonlinear, ITERATED, {"noise": 1.0, "lower": 0.0, "upper": 0.7}),
    "coefficient-tv": (partial(coefficient, prior="tv"), nonlinear, INTERIOR, {"noise": 1.0}),
    "coefficient-linf": (coefficient, linf, INTERIOR, {"noise": 2.0}),
    "pde": (own_pde, nonlinear, ITERATED, {}),
    "heat-linf": (heat, linf, NEWTON, {}),
    "heat-flux": (partial(heat, unknown="flux"), l2, NEWTON, {}),
    "heat-wall": (partial(heat, body="wall"), l2, NEWTON, {}),
    "heat-solid": (partial(heat, body="solid"), l2, NEWTON, {}),
    "heat-tv-bounded": (partial(heat, prior="tv"), l2, INTERIOR, {"noise": 1.0, "upper": 17.9}),
    "gravity": (basin, nonlinear, ITERATED, {}),
    "gravity-regional": (partial(basin, regional=True), nonlinear, ITERATED, {"noise": 1.0}),
    "gravity-tv": (partial(basin, prior="tv"), nonlinear, INTERIOR, {"noise": 1.0}),
    "gravity-buried": (buried, nonlinear, ITERATED, {}),
    "gravity-flow": (buried, fi.fit_flow, INTERIOR, {"noise": 1.0}),
    "gravity-irgn": (buried, fi.fit_flow, ITERATED, {"noise": 1.0, "method": "irgn"}),
    # Half a turn, since two opposite views go into the subsets in the order of the input.
    "spect-osem": (partial(spect, rows=3, views=6), fi.fit_em, NEWTON, {"iterations": 4, "subsets": 3}),
    "spect-blur": (partial(spect, rows=3, blur=(8.0, 0.1)), fi.fit_em, ROUNDED, {"iterations": 12, "subsets": 1}),
    "spect-tv": (partial(spect, rows=3), fi.fit_em, INTERIOR, {"iterations": 8, "subsets": 1, "prior": "tv"}),
    "spect-poisson-h1": (spect, partial(fi.fit, term="poisson"), INTERIOR, {"prior": "h1"}),
    "spect-l2": (spect, l2, NEWTON, {"noise": 1.0}),
    "spect-joint": (partial(spect, kind=fi.JointSpectProblem), nonlinear, ITERATED, {"noise": 1.0}),
    "spect-bilinear": (partial(spect, kind=fi.BilinearSpectProblem), nonlinear, ITERATED, {"noise": 1.0}),
    "matrix-linf": (matrix, linf, NEWTON, {}),
    "matrix-em": (matrix, fi.fit_em, NEWTON, {"iterations": 10}),
    "arrays": (partial(matrix, bent=True), nonlinear, ITERATED, {}),
    "arrays-tigra": (partial(matrix, bent=True), nonlinear, INTERIOR, {"noise": 2.0, "method": "tigra"}),
    "arrays-inverse-free": (
        partial(matrix, bent=True),
        fi.fit_flow,
        INTERIOR,
        {"noise": 2.0, "method": "inverse-free"},
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_other_units_order_and_ranks_give_the_same_answer(name):
    """The first statement is plain, on one rank. Each case draws its own units, and then has their reciprocals."""
    build, fit, tolerance, options = CASES[name]
    expected, rng = (
        answer(build, fit, Statement(comm=SELF), **options),
        np.random.default_rng(zlib.crc32(name.encode())),
    )
    factors = rng.uniform(0.5, 2, 4) * 1e15 ** rng.choice([-1, 1], 4)
    for units in (factors, 1 / factors)[: 2 if WORLD.size == 1 else 1]:
        found = answer(build, fit, Statement(*units, shuffle=rng.integers(1000)), **options)
        for ours, theirs in zip(found, expected, strict=True):
            assert_same_field(ours, theirs, tolerance)
