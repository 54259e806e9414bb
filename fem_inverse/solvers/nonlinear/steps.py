"""One step of each method. Each returns the full step that it proposes."""

from __future__ import annotations

from typing import cast

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.operator import Bilinear
from fem_inverse.solvers.nonlinear.curvature import lowest_point, quartic
from fem_inverse.solvers.nonlinear.functional import Functional, State


def descent_step(functional: Functional, state: State, alpha: float, descent: Array, exact: bool) -> Array:
    """To the minimum along the gradient: on the quartic of a bilinear model, else of the linearised one.

    With `exact`, that last estimate is refined on Φ itself.
    """
    if isinstance(functional.model, Bilinear):
        unit = descent / functional.domain.norm(descent)
        return lowest_point(quartic(functional, state, alpha, unit)) * unit
    square = functional.domain.inner(descent, descent)
    length = square / (functional.rms(functional.tangent(state.x, descent)) ** 2 + alpha * square)
    for _ in range(10 * exact):
        # The parabola with Φ's value and slope at the start, and its value here.
        trial = functional.attempt(state.x + length * descent)
        rise = np.inf if trial is None else trial.value(alpha) - state.value(alpha) + 2 * square * length
        if square * length < 1e-10 * state.value(alpha):
            break
        change = float(np.clip(square * length / rise, 0.1, 4)) if rise > 0 else 4.0
        length *= change
        if abs(change - 1) < 0.05:
            break
    return length * descent


def paper_descent_step(functional: Functional, state: State, alpha: float, descent: Array, noise: float) -> Array:
    """The step size (64) of the 2001 paper, which provably nears the minimiser, and is very short.

    Its ε is taken as large as the convexity theorem allows. Printed as a minimum, (56) is negative
    unless t_max > 1; the two cases of its proof are used instead.
    """
    A, B = (norm / functional.smallest_error for norm in cast(Bilinear, functional.model).norms())
    domain = functional.domain
    size, gradient = domain.norm(state.x), domain.norm(descent)
    epsilon = alpha - 6 * B * noise if alpha > 6 * B * noise else alpha
    reach = (state.value(alpha) / alpha) ** 0.5
    slope = A + 2 * B * size
    k = 2 * slope * B * (reach + state.norm)
    t = min(2 * epsilon / (3 * k), 1.0) if k > 0 else 1.0
    c = (4 * epsilon * t - 3 * k * t**2) / 2
    far_slope = A + 2 * B * (reach + domain.norm(functional.guess))
    c_1, c_2 = far_slope**2 + alpha + 6 * B * noise, 2 * far_slope * B
    M = slope**2 + B * state.misfit + alpha + 12 * gradient * slope * B + 12 * (gradient * B) ** 2
    return min(c / gradient**2, c / ((c_1 + c_2 + B) * gradient**2), 1 / M) * descent
