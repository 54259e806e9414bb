"""The prior that keeps the unknown smooth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from fem_inverse.core.errors import require_positive
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.priors.prior import Prior


@dataclass(frozen=True)
class H1(Prior):
    """R(x) = ½∫x² + length²·|∇x|², for an unknown that is smooth. Its name is "h1".

    Args:
        length: By default the space's own: for a mesh, the side of a square or cube of its size.
    """

    length: float | None = None
    name = "h1"

    def __post_init__(self) -> None:
        if self.length is not None:
            require_positive("the prior's length", self.length)

    def matrix(self, space: Space) -> PETSc.Mat:
        with Owner() as scope:
            matrix = space.mass_matrix()
            matrix.axpy((self.length or space.length) ** 2, scope.own(space.stiffness()))
        return matrix

    def _facts(self, space: Space) -> dict[str, Any]:
        return {"prior": self.name, "prior_length": self.length or space.length}
