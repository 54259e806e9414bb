"""A sum of norms as a smooth prior, so that it can stand beside smooth ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import block_rows
from fem_inverse.core.parallel import total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.priors.prior import Prior
from fem_inverse.priors.terms import Terms

# The kink of each norm is rounded off at this share of their mean.
_ROUNDED = 0.01
# A share of the L² norm, which makes the matrix definite.
_SMOOTH = 0.01


@dataclass(frozen=True, eq=False)
class Reweighted(Prior):
    """The parabola that touches `prior` at the change `near` from the guess, as large there as its smooth norm."""

    prior: Prior
    near: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.prior.name)

    def matrix(self, space: Space) -> PETSc.Mat:
        with Owner() as scope:
            plain = scope.own(self.prior.on(space))
            penalty = plain.penalty
            assert penalty is not None
            sizes = np.linalg.norm(scope.own(Terms(plain, penalty))(self.near), axis=1)
            value, volume = total(space.comm, np.array([sizes.sum(), penalty.measures.sum()]))
            matrix = space.mass_matrix()
            if value > 0:
                roots = np.hypot(sizes, _ROUNDED * value / volume * penalty.measures) ** -0.5
                rows = scope.own(
                    block_rows(space.comm, space.local_size, penalty.blocks * roots[:, None, None], penalty.indices)
                )
                matrix.scale(_SMOOTH)
                matrix.axpy(plain.inner(self.near, self.near) / value, scope.own(rows.transposeMatMult(rows)))
        return matrix
