"""What every prior is."""

from __future__ import annotations

from typing import Any, TypeVar

from petsc4py import PETSc

from fem_inverse.core.metric import Metric, SparseMetric
from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty

AnySpace = TypeVar("AnySpace", bound=Space)


class Prior:
    """The penalty R(x − guess) of a fit. It is a description, and serves on any space.

    To write your own, derive from it and give `matrix` for a Gaussian prior, or `penalty` for a sum of norms.

    Attributes:
        name: What results call it.
    """

    name = "own"

    def matrix(self, space: Space) -> PETSc.Mat | None:
        """A new sparse matrix M, symmetric and positive definite, for R(x) = ½·xᵀMx. None is the L² norm."""
        return None

    def penalty(self, space: Space) -> Penalty | None:
        """The terms of R, if that is a sum of norms. M then serves only the smooth fit that measures the noise."""
        return None

    def _metric(self, space: Space) -> Metric:
        matrix = self.matrix(space)
        return space.mass if matrix is None else SparseMetric(matrix, space.solver_options)

    def _facts(self, space: Space) -> dict[str, Any]:
        """What a result's details say of it."""
        return {"prior": self.name}

    def _alpha_per_variance(self, space: Space) -> float | None:
        """If it states the unknown's size: the α that this calls for, over the variance of the readings' mean."""
        return None

    def on(self, space: AnySpace) -> AnySpace:
        """The same vectors, with this prior's norm. Close it after use. Collective."""
        return space.with_norm(self, space.metric if space.prior == self else self._metric(space), self.penalty(space))
