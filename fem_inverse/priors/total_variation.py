"""The prior that keeps edges sharp."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty
from fem_inverse.priors.h1 import H1
from fem_inverse.priors.prior import Prior


@dataclass(frozen=True)
class TotalVariation(Prior):
    """R(x) = ∫|∇x|, for an unknown with edges or steps. Its name is "tv".

    Args:
        length: That of the H¹ fit which measures the noise first, for an unknown that is smooth by default.
    """

    length: float | None = None
    name = "tv"

    def matrix(self, space: Space) -> PETSc.Mat | None:
        return H1(self.length).matrix(space) if space.smooth else None

    def penalty(self, space: Space) -> Penalty:
        return space.gradient()
