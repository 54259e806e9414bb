"""Feigenbaum's equation of period doubling, a test problem of Ramm and Smirnova."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.models.arrays import ArrayOperator


class Feigenbaum(ArrayOperator):
    """The residual of g(1)·g(x) = g(g(g(1)·x)), for g(x) = 1 + u·Σ cₖTₖ(2u − 1) with u = |x|^z. Fit it to zero.

    The unknown is the Chebyshev coefficients c; those of plain powers would be ill-conditioned. Even so the
    equation has solutions that are not smooth, so the prior weighs cₖ by 3ᵏ. Nine digits need ε near 10⁻¹⁸.

    Args:
        z: The order of the maximum, above 1.
        terms: The number of coefficients. Higher orders need more.
    """

    def __init__(self, z: float = 2.0, terms: int = 20, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        if not (1 < z < np.inf and 1 <= terms <= 100):
            raise InputError(f"the order must be above 1, with 1 to 100 terms, not {z:g} with {terms}")
        self.z, self._points = z, (chebyshev.chebpts1(2 * terms) + 1) / 2
        super().__init__(
            lambda c: self._linearise(c)[0],
            lambda c: self._linearise(c)[1],
            (2 * terms, terms),
            weights=9.0 ** np.arange(terms),
            comm=comm,
        )

    def default_guess(self, measured: Array) -> Array:
        """The single term that meets the equation to first order in u."""
        shrinking = brentq(lambda a: self.z * (1 + a) * a ** (self.z - 1) - 1, 0, 1)
        return -(1 + shrinking) * np.eye(self.domain.size)[0]

    def constant(self, x: Array) -> float:
        """−1/g(1), the factor by which the orbit shrinks at each doubling. Collective."""
        return float(-1 / (1 + self.domain.gather(x).sum()))

    def _linearise(self, c: Array) -> tuple[Array, Array]:
        def g(u: Array, by_c: Array) -> tuple[Array, Array]:
            """Its values at u, and their derivatives in c, given those of u."""
            basis = chebyshev.chebvander(2 * u - 1, len(c) - 1)
            slope = basis @ c + 2 * u * chebyshev.chebval(2 * u - 1, chebyshev.chebder(c))
            return 1 + u * (basis @ c), u[:, None] * basis + slope[:, None] * by_c

        def power(y: Array, by_c: Array) -> tuple[Array, Array]:
            return np.abs(y) ** self.z, (self.z * np.sign(y) * np.abs(y) ** (self.z - 1))[:, None] * by_c

        with np.errstate(over="ignore", invalid="ignore"):
            u, fixed = self._points, np.zeros((1, len(c)))
            (end, end_by_c), (plain, plain_by_c) = g(np.ones(1), fixed), g(u, fixed)
            scale, scale_by_c = power(end, end_by_c)
            twice, twice_by_c = g(*power(*g(scale * u, u[:, None] * scale_by_c)))
            return end * plain - twice, end * plain_by_c + plain[:, None] * end_by_c - twice_by_c
