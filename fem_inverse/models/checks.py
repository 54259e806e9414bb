"""Checks that an operator's derivative and adjoint are what they claim to be."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import CheckFailed
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import Operator
from fem_inverse.core.watch import one_call


def _point(model: Operator, x: Any) -> Array:
    return model.domain.vector(model.default_point() if np.isscalar(x) and x == 0 else model.entries(x))


def adjoint_mismatch(model: Operator, x: Array, seed: int = 0) -> float:
    """Relative difference of ⟨F′u, v⟩ and ⟨u, F′*v⟩ for random u and v."""
    u, v = model.sizes(x) * model.domain.random(seed), model.range.random(seed + 1)
    forward = multiply(model.derivative(x), u)
    difference = model.range.inner(forward, v) - model.domain.inner(u, model.adjoint(x, v))
    return abs(difference) / (model.range.norm(forward) * model.range.norm(v) or 1.0)


def taylor_remainders(model: Operator, x: Array, direction: Array, steps: Array) -> Array:
    """‖F(x + h·d) − F(x) − h·F′(x)d‖ / ‖F′(x)d‖ for each step h. It falls as h² if F′ is right."""
    value, slope = model(x), multiply(model.derivative(x), direction)
    remainders = [model.range.norm(model(x + h * direction) - value - h * slope) for h in steps]
    return np.array(remainders) / (model.range.norm(slope) or 1.0)


def _diagnosis(ratios: list[float], subject: str, otherwise: str) -> str:
    """`ratios` of what the model gave to what it should have, from independent trials."""
    if not (np.isfinite(ratios).all() and np.ptp(ratios) <= 1e-3 * abs(ratios[0])):
        return f"{subject} {otherwise}"
    return (
        f"{subject} has the wrong sign"
        if abs(ratios[0] + 1) < 1e-3
        else f"{subject} is {ratios[0]:.4g} times what it should be"
    )


@one_call()
def check_adjoint(model: Operator, x: Any = 0.0, tolerance: float = 1e-8) -> float:
    """Check that the transpose of F′(x) matches F′(x), and return their relative mismatch. Collective.

    For unknowns with names, x may be a dict, and 0 stands for their guesses.

    Raises:
        CheckFailed: If the mismatch is above `tolerance`, saying how they differ.
    """
    x = _point(model, x)
    mismatch = max(adjoint_mismatch(model, x, seed) for seed in (0, 2))
    if mismatch <= tolerance:
        return mismatch
    ratios = []
    for seed in (0, 2, 4):
        u, v = model.domain.random(seed), model.range.random(seed + 1)
        wanted = model.range.inner(multiply(model.derivative(x), u), v)
        ratios.append(model.domain.inner(u, model.adjoint(x, v)) / (wanted or np.nan))
    otherwise = "does not match the derivative; it must be the plain transpose, with no weights or mass matrix in it"
    raise CheckFailed(f"{_diagnosis(ratios, 'the transpose', otherwise)} (relative mismatch {mismatch:.1e})")


@one_call()
def check_derivative(model: Operator, x: Any = 0.0, size: float | None = None) -> float:
    """Check F′(x) against F by Taylor's theorem, and return the order of the remainder. Collective.

    The order is 2, or infinite for a linear model. `size` is that of a modest change of an entry of x;
    by default the greatest entry's, or 1. x is as for `check_adjoint`.

    Raises:
        CheckFailed: If the remainder falls only as fast as the step, saying how the derivative differs.
    """
    x = _point(model, x)
    size = size or model.sizes(x)
    steps = 1e-2 / 4.0 ** np.arange(6)
    remainders = taylor_remainders(model, x, size * model.domain.random(0), steps)
    if remainders[0] <= 1e-8 * steps[0]:
        return np.inf
    # The shortest steps that are still clear of rounding error tell the truth.
    clear = max(int(np.sum(remainders > 1e-5 * steps)), 2)
    order = float(np.log(remainders[clear - 2] / remainders[clear - 1]) / np.log(4))
    if order > 1.7:
        return order
    ratios = []
    for seed in (0, 1, 2):
        d, v = 1e-5 * size * model.domain.random(seed), model.range.random(seed + 3)
        wanted = model.range.inner(model(x + d) - model(x - d), v) / 2
        ratios.append(model.range.inner(multiply(model.derivative(x), d), v) / (wanted or np.nan))
    otherwise = (
        "does not match the model; look for a missing term, a stale point of linearisation or a loose inner solve"
    )
    raise CheckFailed(f"{_diagnosis(ratios, 'the derivative', otherwise)} (the remainder has order {order:.1f}, not 2)")
