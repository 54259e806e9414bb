"""A parsed formula as UFL, and as numbers at points."""

from __future__ import annotations

import math
import operator
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.formula import Tree, branches, evaluate
from fem_inverse.fem.domain import Domain

_ALIKE = ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh")
_INVERSES = ("sin", "cos", "tan", "tan2")
_IN_UFL = {
    **{name: getattr(ufl, name) for name in (*_ALIKE, "ln", "erf", *("a" + name for name in _INVERSES))},
    "^": operator.pow,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "erfc": lambda a: 1 - ufl.erf(a),
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "step": lambda a: ufl.conditional(ufl.gt(a, 0), 1.0, 0.0),
    # UFL's derivative of it overflows far from zero, where it is 1 to the last bit.
    "tanh": lambda a: ufl.tanh(ufl.max_value(ufl.min_value(a, 40.0), -40.0)),
}
_IN_NUMPY = {
    **{name: getattr(np, name) for name in (*_ALIKE, "tanh", "log10", "abs", "hypot")},
    **{"a" + name: getattr(np, "arc" + name) for name in _INVERSES},
    **{name: np.vectorize(getattr(math, name), otypes=[float]) for name in ("erf", "erfc")},
    "^": np.power,
    "ln": np.log,
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda a: np.heaviside(a, 0.0),
}
# Close to a pole, a value is this many times those around it.
_POLE = 1e6


def as_ufl(domain: Domain, tree: Tree, clock: dolfinx.fem.Constant) -> Any:
    """Each number is a constant of its own, so that the compiled forms serve for any numbers."""
    places = dict(zip(domain.axes, ufl.SpatialCoordinate(domain.mesh), strict=True))
    return evaluate(tree, _IN_UFL | places | {"t": clock}, lambda number: dolfinx.fem.Constant(domain.mesh, number))


def piecewise(index: dolfinx.fem.Function, parts: list[Any]) -> Any:
    """In each cell, the part that the `index` names. A scalar among matrices becomes one."""
    if sizes := [part.ufl_shape[0] for part in parts if len(part.ufl_shape) == 2]:
        parts = [part if part.ufl_shape else part * ufl.Identity(sizes[0]) for part in parts]
    # A sum of products would carry a formula's NaN beyond its region.
    whole, *others = parts
    for number, part in enumerate(others, 1):
        whole = ufl.conditional(ufl.gt(index, number - 0.5), part, whole)
    return whole


def at_points(tree: Tree, axes: str, points: Array, time: float = 0.0) -> Array:
    """The last index of `points` is the axis."""
    places = dict(zip(axes, np.moveaxis(points, -1, 0), strict=True))
    with np.errstate(all="ignore"):
        values = evaluate(tree, _IN_NUMPY | places | {"t": np.float64(time)}, np.float64)
    return np.broadcast_to(values, points.shape[:-1])


def poles(tree: Tree, axes: str, points: Array, time: float = 0.0) -> Array:
    """Places where it divides by zero between the `points` of one cell. These are indexed by cell, point and axis."""
    found = [np.empty((0, len(axes)))]
    for divisor in filter(None, map(_divisor, branches(tree))):
        values = at_points(divisor, axes, points, time)
        crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
        if not crossed.any():
            continue
        low, high = (points[crossed, pick(values[crossed], axis=1)] for pick in (np.argmin, np.argmax))
        for _ in range(40):
            middle = (low + high) / 2
            below = at_points(divisor, axes, middle, time)[:, None] < 0
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        usual = np.median(np.abs(at_points(tree, axes, points[crossed], time)), axis=1)
        found.append(low[np.abs(at_points(tree, axes, low, time)) > _POLE * usual])
    return np.vstack(found)


def _divisor(tree: Any) -> Tree | None:
    name = tree[0] if isinstance(tree, tuple) else None
    if name == "^" and isinstance(tree[2], float) and tree[2] < 0:
        return tree[1]
    return tree[2] if name == "/" else ("cos", tree[1]) if name == "tan" else None
