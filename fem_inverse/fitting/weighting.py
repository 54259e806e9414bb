"""Weights for the prior from how strongly the readings see each place.

A plain norm is least where a source has most effect, which is at the sensors. With these weights, a source costs
what it does to the readings, wherever it is.
"""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.journal import pause
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import HasFixedState
from fem_inverse.core.parallel import largest, total
from fem_inverse.core.progress import progress
from fem_inverse.solvers.linear.linearised import Linearised
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.nonlinear.functional import Functional
from fem_inverse.solvers.setting import Setting

WEIGHTINGS = ("none", "sensitivity")
# Up to this many readings get a solve each. For more, as many random combinations give the weights to 3%.
_MOST_SOLVES, _BLOCK = 512, 64
# Where no sensor sees, a source would cost nothing. No weight goes below this share of their RMS.
_FLOOR = 0.01


def sensitivity_weights(setting: Setting, span: slice = slice(None)) -> Array:
    """The norm of each column of F′(guess), for a unit of the unknown's integral. Their RMS is about one.

    With `span`, they are those of one unknown among several.
    """
    model, space = setting.model, setting.domain
    state = None if model.is_linear else Functional(setting).origin
    problem = Problem(setting, None if state is None else Linearised(model, state.x, state.fitted))
    roots, squares = np.sqrt(problem.weights) / problem.errors, np.zeros(space.local_size)
    places = np.cumsum(problem.used) - 1 + sum(problem.comm.allgather(int(problem.used.sum()))[: problem.comm.rank])
    for start in range(0, count := min(problem.count, _MOST_SOLVES), _BLOCK):
        progress(f"sensitivity of each place: {start} of {count}")
        pause(problem.comm)
        numbers = np.arange(start, min(start + _BLOCK, count))
        each = count == problem.count
        block = places[:, None] == numbers if each else np.sign([problem.draws(int(seed)) for seed in numbers]).T
        squares += np.sum(multiply(problem.model.matrix, roots[:, None] * block, transpose=True) ** 2, axis=1)
    weights, shares = (np.sqrt(squares) / space.volumes)[span], space.weights[span]
    if not (peak := largest(space.comm, weights)) > 0:
        raise InputError("no reading depends on the unknown; do all sensors sit where the value is fixed?")
    square, volume = total(space.comm, np.array([shares @ (weights / peak) ** 2, shares.sum()]))
    if isinstance(model, HasFixedState):
        # A source on a Dirichlet boundary all but vanishes into it, and must not be cheap for that.
        weights[model.fixed_unknowns] = peak
    return np.maximum(weights / peak / (square / volume) ** 0.5, _FLOOR)
