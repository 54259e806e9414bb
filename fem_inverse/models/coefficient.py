"""The conductivity of a steady diffusion equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import largest, total
from fem_inverse.fem import compat
from fem_inverse.fem.domain import as_domain
from fem_inverse.fem.spaces import cell_values, coefficient
from fem_inverse.models.pde import PDEProblem
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

_ONLY_RATIOS = "With no source the readings set only the ratios of the conductivity. Its level is that of the guess, 1."


class CoefficientProblem(PDEProblem):
    """From m to readings of u, where −∇·(a∇u) = f and a = exp(m), so that a stays positive.

    A result's `solution` and `function` hold m; its files hold a. Its deviation is that of m in both.

    Args:
        source: f, as a number, a UFL expression or a dict from regions to numbers; or a list of these,
            one for each experiment.
        options: As for `PDEProblem`: `dirichlet`, `prior`, `prior_length`, `degree` and `solver`.
    """

    def __init__(self, mesh: Any, points: Any = None, *, source: Any = 0.0, **options: Any) -> None:
        domain = as_domain(mesh)
        boundaries = options.get("dirichlet")
        if boundaries is not None and not all([boundaries] if isinstance(boundaries, Mapping) else boundaries):
            raise InputError("with no Dirichlet value there is no steady state; give one")
        dx = ufl.dx(degree=2 * (options.get("degree") or compat.coordinate_element(domain.mesh).degree))

        def residual(f: Any, u: Any, m: Any, v: Any) -> ufl.Form:
            return (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * dx

        given = source if isinstance(source, list | tuple) else [source]
        self._sources = [coefficient(domain, "the source", f) for f in given]
        if any(f.ufl_shape != () for f in self._sources):
            raise InputError("the source must be scalar; for several experiments, give a list of sources")
        super().__init__(domain, [partial(residual, f) for f in self._sources], points, **options)

    def default_guess(self, measured: Array) -> float:
        """The best constant, so that the units do not matter. For a constant a, u is linear in 1/a."""
        used, (low, high) = ~np.isnan(measured), self.geometry.box()
        self.warnings[:] = [warning for warning in self.warnings if warning != _ONLY_RATIOS]
        # By its units, a is about f·length²/u. Far from there, the source's effect could be lost in rounding.
        strength = max(largest(self.comm, np.abs(cell_values(self.geometry.mesh, f))) for f in self._sources)
        reading = largest(self.comm, np.abs(measured[used]))
        level = np.log(strength * np.sum((high - low) ** 2) / reading) if strength > 0 and reading > 0 else 0.0
        # A second pass wins back the digits that a start far from the answer loses.
        for _ in range(2):
            here = self(self.domain.vector(level))[used]
            driven = self(self.domain.vector(level - np.log(2)))[used] - here
            sums = [driven @ (measured[used] - here + driven), driven @ driven, here @ here]
            overlap, square, size = total(self.comm, np.array(sums))
            if square <= 1e-24 * size:
                self.warnings.append(_ONLY_RATIOS)
                return 0.0
            if overlap <= 0:
                raise InputError(
                    "the readings differ from the boundary values in the other direction than the source "
                    "pushes, so no positive conductivity fits; check the source's sign and the Dirichlet values"
                )
            level -= np.log(overlap / square)
        return float(level)

    def _shown(self, solution: Array) -> tuple[str, Array]:
        return "conductivity", np.exp(solution)

    def export(self, result: FitRecord) -> Export:
        return replace(super().export(result), logarithmic=True)
