"""Checks that an operator's derivative and adjoint are what they claim to be."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import Operator


def adjoint_mismatch(model: Operator, x: Array, seed: int = 0) -> float:
    """Relative difference of ⟨F′u, v⟩ and ⟨u, F′*v⟩ for random u and v."""
    u, v = model.domain.random(seed), model.range.random(seed + 1)
    forward = multiply(model.derivative(x), u)
    difference = model.range.inner(forward, v) - model.domain.inner(u, model.adjoint(x, v))
    return abs(difference) / (model.range.norm(forward) * model.range.norm(v) or 1.0)


def taylor_remainders(model: Operator, x: Array, direction: Array, steps: Array) -> Array:
    """‖F(x + h·d) − F(x) − h·F′(x)d‖ / ‖F′(x)d‖ for each step h. It falls as h² if F′ is right."""
    value, slope = model(x), multiply(model.derivative(x), direction)
    remainders = [model.range.norm(model(x + h * direction) - value - h * slope) for h in steps]
    return np.array(remainders) / (model.range.norm(slope) or 1.0)
