"""The conductivity of a diffusion equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import EvaluationError, InputError
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, as_domain
from fem_inverse.fem.forcing import Forcing, each_of, forcings_of
from fem_inverse.fem.spaces import cell_values, coefficient, require_degree
from fem_inverse.models.form_model import HIGHEST_DEGREE, FormModel, boundaries_of
from fem_inverse.models.pde import PDEProblem
from fem_inverse.models.site_in_time import STORAGE
from fem_inverse.models.unknowns import Scalar
from fem_inverse.models.zones import ALL, Zones
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

CONDUCTIVITY = "conductivity"
WRONG_WAY = (
    "the readings differ from the {level} in the other direction than the {cause} pushes, so no positive "
    "conductivity fits; check the {cause}'s sign and the Dirichlet values"
)
OF_WELLS = ". A pumping well has a negative rate, and a drawdown is a negative head"
_ONLY_RATIOS = "With no source the readings set only the ratios of the conductivity. Its level is that of the guess, 1."
# The best constant is sought among so many powers of ten to either side of what the units suggest.
_DECADES = 7


class Conducting(FormModel):
    """What the steady model and that in time share.

    Attributes:
        zones: Those that each have one value, if the conductivity is not a field.
    """

    def _prepare(self, domain: Domain, options: dict[str, Any]) -> None:
        """Take its own arguments out of `options`, and put in those that follow from them."""
        require_degree(options.get("degree"), HIGHEST_DEGREE)
        degree, self._notes = options.get("degree") or compat.coordinate_element(domain.mesh).degree, list[str]()
        self._dx = ufl.dx(degree=2 * degree)
        experiments = {name: each_of(options.pop(name, None)) for name in ("source", "flux", "robin", "wells")}
        boundaries, zones = boundaries_of(options.get("dirichlet")), options.pop("zones", False)
        with noting(self._notes):
            self.forcings = forcings_of(self, domain, degree, self._dx, dirichlet=boundaries, **experiments)
            self.zones = Zones(domain, zones == ALL, (STORAGE,)) if zones else None
        options["dirichlet"] = [each.dirichlet for each in self.forcings]
        if self.zones is not None:
            self.title = "Conductivity by zone"
            options["unknown"] = dict.fromkeys(self.zones.names, Scalar(1.0, positive=True))
        self._reaction, self._shape = (
            None if (given := options.pop(name, None)) is None else coefficient(domain, f"the {name}", given)
            for name in ("reaction", "anisotropy")
        )
        if self._reaction is not None and self._reaction.ufl_shape:
            raise InputError("the reaction must be scalar")
        if self._shape is not None:
            self._check_shape(domain)

    def _check_shape(self, domain: Domain) -> None:
        assert self._shape is not None
        if self._shape.ufl_shape not in ((), (domain.dimension,) * 2):
            raise InputError("the anisotropy must be a number or a square matrix")
        side = domain.dimension if self._shape.ufl_shape else 1
        matrices = np.nan_to_num(cell_values(domain.mesh, self._shape)).reshape(-1, side, side)
        if anywhere(domain.mesh.comm, np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1)) <= 0):
            raise InputError("the anisotropy must be positive along every axis, everywhere")

    def _conductivity(self, m: Any) -> Any:
        if self.zones is not None:
            return self.zones.coefficient(m)
        return m[CONDUCTIVITY] if isinstance(m, Mapping) else ufl.exp(m)

    def derived(self, x: Array) -> dict[str, dolfinx.fem.Function]:
        zones = self.zones
        return {CONDUCTIVITY: zones.function(self.named(x))} if zones and len(zones.names) > 1 else {}

    def _form(self, forcing: Forcing, u: Any, stored: Any, m: Any, v: Any) -> ufl.Form:
        slope = ufl.grad(u) if self._shape is None else self._shape * ufl.grad(u)
        source = forcing.density - stored - (0 if self._reaction is None else self._reaction * u)
        form = (self._conductivity(m) * ufl.dot(slope, ufl.grad(v)) - source * v) * self._dx
        return forcing.with_boundary(form, u, v)

    def _rough_level(self, measured: Array) -> float:
        """By its units, a is about f·length²/u. Far from there, the source's effect could be lost in rounding."""
        low, high = self.geometry.box()
        strength = max(each.strength() for each in self.forcings)
        reading = largest(self.comm, np.abs(measured[~np.isnan(measured)]))
        return float(np.log(strength * np.sum((high - low) ** 2) / reading)) if strength > 0 and reading > 0 else 0.0


class CoefficientProblem(Conducting, PDEProblem):
    """From m to readings of u, where −∇·(a∇u) + r·u = f and a = exp(m), so that a stays positive.

    A result's `solution` and `function` hold m; its files hold a. Its deviation is that of m in both.
    For several experiments, `source`, `flux`, `robin`, `wells` and `dirichlet` may each be a list. Those that have
    the same matrix share its factorisation.

    Args:
        source: f, as a number, a UFL expression or a dict from regions to either. In a dict, a group of points
            gives each point that rate.
        options: `flux`, `robin`, `wells` and `reaction`, as for `SourceProblem`. `anisotropy` is a known matrix by
            which a is multiplied. With `zones=True`, a is one number in each region, and `result.unknowns` has
            these by name. `dirichlet`, `prior`, `prior_length`, `degree` and `solver` are as for `PDEProblem`.
    """

    def __init__(self, mesh: Any, points: Any = None, *, source: Any = 0.0, **options: Any) -> None:
        domain, options = as_domain(mesh), options | {"source": source}
        with self.building():
            self._prepare(domain, options)
            self._leaks = self._reaction is not None and anywhere(
                domain.mesh.comm, cell_values(domain.mesh, self._reaction) != 0
            )
            for forcing in self.forcings:
                forcing.require_steady()
                if not (forcing.dirichlet or forcing.robin or self._leaks):
                    raise InputError("with no Dirichlet value there is no steady state; give one")
            residuals = [partial(self._steady, each) for each in self.forcings]
            PDEProblem.__init__(self, domain, residuals, points, **options)
        self.warnings += self._notes

    def _steady(self, forcing: Forcing, u: Any, m: Any, v: Any) -> ufl.Form:
        return self._form(forcing, u, 0, m, v)

    def default_guess(self, measured: Array) -> float:
        """The best constant, so that the units do not matter. For a constant a, u is linear in 1/a."""
        used, level = ~np.isnan(measured), self._rough_level(measured)
        self.warnings[:] = [warning for warning in self.warnings if warning != _ONLY_RATIOS]
        if self._leaks or any(each.robin for each in self.forcings):
            return self._sought(measured, used, level)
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
                cause = WRONG_WAY.format(level="boundary values", cause="source")
                raise InputError(cause + OF_WELLS * any(each.wells for each in self.forcings))
            level -= np.log(overlap / square)
        return float(level)

    def _sought(self, measured: Array, used: Array, level: float) -> float:
        """Leakage and Robin terms do not scale with a, so it takes a search."""
        from scipy.optimize import minimize_scalar  # late: SciPy takes a while

        def misfit(trial: float) -> float:
            try:
                return float(total(self.comm, np.sum((self(self.domain.vector(trial)) - measured)[used] ** 2)))
            except EvaluationError:
                return np.inf

        if not any(each.strength() for each in self.forcings):
            level = self._exchange_level()
        trials = level + np.log(10) * np.arange(-_DECADES, _DECADES + 1)
        misfits = np.array([misfit(trial) for trial in trials])
        if (best := int(misfits.argmin())) in (0, len(trials) - 1) or misfits[best] > (1 - 1e-6) * misfits[-1]:
            if misfits[np.isfinite(misfits)].max(initial=0.0) > (1 + 1e-6) * misfits[best]:
                advice = "check the signs and units of the sources, and the boundary values"
                wells = OF_WELLS * any(each.wells for each in self.forcings)
                raise InputError(f"no positive, finite conductivity fits the readings best; {advice}{wells}")
            return level
        bounds = trials[best - 1], trials[best + 1]
        return float(minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 0.01}).x)

    def _exchange_level(self) -> float:
        """With no source, a is about H·length or r·length²."""
        mesh, length = self.geometry.mesh, float(np.linalg.norm(np.subtract(*self.geometry.box())))
        pairs = [(transfer, length) for each in self.forcings for transfer, _ in each.robin.values()]
        pairs += [(self._reaction, length**2)] * self._leaks
        sizes = [largest(self.comm, np.nan_to_num(np.abs(cell_values(mesh, value)))) * unit for value, unit in pairs]
        return float(np.log(max(sizes) or 1.0))

    def _shown(self, solution: Array) -> tuple[str, Array]:
        return CONDUCTIVITY, np.exp(solution)

    def export(self, result: FitRecord) -> Export:
        return replace(super().export(result), logarithmic=self.zones is None)
