"""A prior that counts for more in some places than in others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import BlockMap, Shell, scaled_rows
from fem_inverse.core.metric import Metric
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty
from fem_inverse.priors.prior import Prior
from fem_inverse.priors.terms import sums_by_term


@dataclass(frozen=True, eq=False)
class Weighted(Prior):
    """R(w·x) for another prior R. Of a sum of norms, each term is multiplied by its mean w.

    Args:
        weights: w, positive, in any form that the space's `vector` takes. Where it is small, x may be large.
    """

    prior: Prior
    weights: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.prior.name)

    def _vector(self, space: Space) -> Array:
        weights = space.vector(self.weights)
        if anywhere(space.comm, ~(np.isfinite(weights) & (weights > 0))):
            raise InputError("a prior's weights must be positive numbers")
        return weights

    def penalty(self, space: Space) -> Penalty | None:
        if (terms := self.prior.penalty(space)) is None:
            return None
        means = sums_by_term(space, terms.indices, self._vector(space)) / terms.indices.shape[1]
        return replace(terms, blocks=terms.blocks * means[:, None, None])

    def _metric(self, space: Space) -> Metric:
        weights = self._vector(space)
        plain = self.prior.on(space)
        scaled = _Scaled(plain.metric, weights)
        scaled.own(plain)
        return scaled

    def _facts(self, space: Space) -> dict[str, Any]:
        return self.prior._facts(space) | {"weighting": "given"}

    def _alpha_per_variance(self, space: Space) -> float | None:
        return self.prior._alpha_per_variance(space)


class _Scaled(Metric):
    """D·M·D, for the diagonal D of `factors`."""

    def __init__(self, plain: Metric, factors: Array) -> None:
        self._plain, self._factors, self.is_diagonal = plain, factors, plain.is_diagonal
        if (root := plain.root) is not None:
            self.root = Shell(
                lambda block: root.forward(block) / by_row(factors, block),
                lambda block: root.backward(block / by_row(factors, block)),
            )

    def _assembled(self) -> PETSc.Mat:
        return scaled_rows(self._plain.matrix, self._factors, columns_too=True)

    def times(self, block: Array) -> Array:
        return _between(self._factors, self._plain.times, block)

    def solve(self, block: Array) -> Array:
        return _between(1 / self._factors, self._plain.solve, block)

    def shifted_solver(self, diagonal: Any, scope: Owner) -> BlockMap:
        solve = self._plain.shifted_solver(diagonal / self._factors**2, scope)
        return lambda block: _between(1 / self._factors, solve, block)


def _between(factors: Array, function: BlockMap, block: Array) -> Array:
    return function(block * by_row(factors, block)) * by_row(factors, block)
