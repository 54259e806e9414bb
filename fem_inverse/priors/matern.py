"""The Matérn prior, whose precision is the square of an elliptic operator.

See Lindgren, Rue and Lindström, "An explicit link between Gaussian fields and Gaussian Markov random fields".
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real, by_row
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.ksp_options import direct
from fem_inverse.core.matrices import Shell, add_diagonal, multiply, scaled_rows
from fem_inverse.core.metric import Metric, SparseMetric
from fem_inverse.core.parallel import bounding_box
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.priors.prior import Prior

# With a free boundary the variance doubles there. These Robin coefficients keep it even, by dimension. The first is
# exact, and the other that of Roininen, Huttunen and Lasanen, "Whittle-Matérn priors for Bayesian statistical
# inversion".
ROBIN = {1: 2**0.5 - 1, 2: 1 / 1.42, 3: 1 / 1.42}
# So many times more stands for a Dirichlet condition.
PINNED = 1e3


@dataclass(frozen=True)
class Matern(Prior):
    """A Gaussian field with a correlation length, and the same variance everywhere on any mesh. Its name is "matern".

    R(x) = ½∫(x − ∇·T∇x)², with a Robin condition on the boundary. In d dimensions its smoothness ν is 2 − d/2,
    and T = length²/8ν.

    Args:
        length: The distance at which the correlation has fallen to about 0.14, or one for each axis. By default
            the space's own: for a mesh, the side of a square or cube of its size.
        deviation: The unknown's standard deviation around the guess. With it, the rule "auto" of a
            least-squares fit takes the α that it implies. By default the readings decide.
        axes: The directions of the lengths, one row each, if they are not those of the coordinates.
    """

    length: float | Sequence[float] | None = None
    deviation: float | None = None
    axes: Sequence[Sequence[float]] | None = None
    name = "matern"

    def __post_init__(self) -> None:
        # As tuples, so that two priors can be compared.
        if self.length is not None:
            lengths = [require_positive("the prior's length", each) for each in as_real(self.length, "lengths").flat]
            object.__setattr__(self, "length", lengths[0] if len(lengths) == 1 else tuple(lengths))
        if self.axes is not None:
            object.__setattr__(self, "axes", tuple(map(tuple, np.atleast_2d(as_real(self.axes, "the axes")).tolist())))
        if self.deviation is not None:
            require_positive("the prior's deviation", self.deviation)

    def _tensor(self, space: Space) -> Array:
        dimension = space.coordinates().shape[1]
        lengths, axes = np.atleast_1d(self.length or space.length), np.array(self.axes or np.eye(dimension))
        if dimension > 3 or len(lengths) not in (1, dimension):
            raise InputError(
                f"a Matérn prior has up to three axes, with one length or one for each; this space has {dimension}"
            )
        with np.errstate(all="ignore"):
            axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        if axes.shape != (dimension, dimension) or not np.allclose(axes @ axes.T, np.eye(dimension), atol=1e-3):
            raise InputError(f"the prior's axes must be {dimension} directions at right angles, one in each row")
        return (axes.T * lengths**2) @ axes / (16 - 4 * _dimension(space))

    def _metric(self, space: Space) -> Metric:
        tensor, normals = self._tensor(space), boundary_normals(space)
        robin = (
            self._robin_factor()
            * ROBIN[_dimension(space)]
            * np.sqrt(np.einsum("ki,ij,kj->k", normals, tensor, normals))
        )
        operator = add_diagonal(space.stiffness(tensor), space.volumes + robin)
        return _Squared(SparseMetric(operator, space.solver_options), space.volumes)

    def _robin_factor(self) -> Any:
        return 1.0

    def _facts(self, space: Space) -> dict[str, Any]:
        stated = {"prior_deviation": self.deviation, "prior_axes": self.axes}
        facts = {"prior": self.name, "prior_length": self.length or space.length}
        return facts | {name: value for name, value in stated.items() if value is not None}

    def _alpha_per_variance(self, space: Space) -> float | None:
        if self.deviation is None:
            return None
        tensor, dimension = self._tensor(space), _dimension(space)
        variance = math.gamma(2 - dimension / 2) / np.linalg.det(4 * np.pi * tensor) ** (dimension / len(tensor) / 2)
        return float(variance / space.density() / self.deviation**2)


@dataclass(frozen=True, eq=False)
class Pinned(Matern):
    """It fades out towards the part of the boundary that `held` marks."""

    held: Any = False
    __eq__, __hash__ = object.__eq__, object.__hash__

    def _robin_factor(self) -> Any:
        return 1 + PINNED * self.held


def _dimension(space: Space) -> int:
    return max(space.coordinates().shape[1] - space.missing_dimensions, 1)


def boundary_normals(space: Space) -> Array:
    """At each node, times its share of the boundary. They are all that the Laplacian of a linear function leaves."""
    points = space.coordinates()
    with Owner() as scope:
        return multiply(scope.own(space.stiffness()), points - np.mean(bounding_box(space.comm, points), axis=0))


class _Squared(SparseMetric):
    """M = A·W⁻¹·A. Two solves with A are far cheaper and better conditioned than one with M."""

    def __init__(self, factor: SparseMetric, weights: Array) -> None:
        self._factor, self.weights, self.options = self.own(factor), weights, direct(symmetric=True)
        self.root = Shell(
            lambda block: factor.solve(block * by_row(np.sqrt(weights), block)),
            lambda block: factor.solve(block) * by_row(np.sqrt(weights), block),
        )

    @cached_property
    def matrix(self) -> PETSc.Mat:
        with Owner() as scope:
            return self.own(self._factor.matrix.matMult(scope.own(scaled_rows(self._factor.matrix, 1 / self.weights))))

    def times(self, block: Array) -> Array:
        return self._factor.times(self._factor.times(block) / by_row(self.weights, block))

    def solve(self, block: Array) -> Array:
        return self._factor.solve(self._factor.solve(block) * by_row(self.weights, block))
