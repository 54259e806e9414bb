"""The source of `SourceProblem`'s equation from several experiments, or from readings in time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, GroupKey
from fem_inverse.fem.forcing import Forcing, each_of, forcings_of
from fem_inverse.fem.spaces import require_degree
from fem_inverse.fem.transport import Transport
from fem_inverse.fem.variables import Variable, among
from fem_inverse.models.form_model import HIGHEST_DEGREE, FormModel
from fem_inverse.models.pde import PDEProblem
from fem_inverse.models.site_in_time import STORAGE, SiteInTime
from fem_inverse.models.source import region_totals
from fem_inverse.models.unknowns import Field, Scalar

SOURCE = "source"
_FORCING = ("dirichlet", "source", "flux", "robin", "wells")
# Coefficients that follow the time are checked at so many times.
_MOMENTS = 9


class _Sources(FormModel):
    """What the two have in common. They take the arguments of `SourceProblem`, with a list for each experiment."""

    title = "Source"

    def _prepare(self, domain: Domain, options: dict[str, Any]) -> None:
        """Take its own arguments out of `options`, and put in those that follow from them."""
        self._notes = list[str]()
        require_degree(options.get("degree"), HIGHEST_DEGREE)
        self.degree = options["degree"] = options.get("degree") or compat.coordinate_element(domain.mesh).degree
        coefficients = options.pop("diffusion", 1.0), options.pop("velocity", None), options.pop("reaction", 0.0)
        self._transport = Transport(domain, *coefficients)
        experiments = {name: each_of(options.pop(name, None)) for name in _FORCING}
        with noting(self._notes):
            self.forcings = forcings_of(self, domain, self.degree, self._transport.measure(self.degree), **experiments)
        region = options.pop("region", None)
        self._field = Field(("Lagrange", self.degree), on=None if region is None else domain.region(region))
        options["dirichlet"] = [each.dirichlet for each in self.forcings]
        options["prior"] = options.get("prior") or "l2"

    def _upwinding(self) -> tuple[Any, float]:
        self._transport.evaluate()
        return self._transport.upwinding(self.degree)

    def _form(self, forcing: Forcing, tau: Any, u: Any, source: Any, v: Any) -> ufl.Form:
        return forcing.with_boundary(self._transport.residual(u, source + forcing.density, v, tau), u, v)

    def _complete(self) -> None:
        self.warnings += self._notes
        (self._unknown, *_) = self.parameters.each.values()
        assert self._unknown.field is not None
        self.sources, self.span = self._unknown.field, self._unknown.span
        if self.is_linear:
            fixed = np.all([each.dirichlet.fixed for each in self.equations], axis=0)
            self.fixed_unknowns = fixed[self.sources.inside]

    def total(self, region: GroupKey | None = None) -> Array:
        """As for `SourceProblem`."""
        vector = np.zeros(self.domain.local_size)
        vector[self.span] = region_totals(self.sources, region)
        return vector


class SourceExperiments(_Sources, PDEProblem):
    """One source that was read under several sets of wells or boundary values."""

    def __init__(self, domain: Domain, points: Array, **options: Any) -> None:
        with self.building():
            self._prepare(domain, options)
            tau, _ = self._upwinding()
            for forcing in self.forcings:
                forcing.require_steady()
                if not (self._transport.has_reaction or forcing.robin or forcing.dirichlet):
                    raise InputError("with no Dirichlet value and no reaction there is no steady state; give one")
            residuals = [partial(self._form, each, tau) for each in self.forcings]
            PDEProblem.__init__(self, domain, residuals, points, unknown=self._field, **options)
            self._complete()

    def _shown(self, solution: Array) -> tuple[str, Array]:
        return SOURCE, solution


class _Switch:
    """Nought at the start, and one after it."""

    jumps: Sequence[float] = ()

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.variable = Variable(dolfinx.fem.Constant(mesh, 1.0))

    def move_to(self, time: float) -> None:
        self.variable.set(float(time > 0), time > 0)


class SourceInTime(_Sources, SiteInTime):
    """S·∂y/∂t − ∇·(a∇y) + b·∇y + r·y = x, for a source x that is switched on at t = 0 and stays as it is."""

    def __init__(self, domain: Domain, points: Array, times: Array, *, storage: Any = 1.0, **options: Any) -> None:
        with self.building():
            self._prepare(domain, options)
            switch, clock = _Switch(domain.mesh), options.get("clock")
            tau, _ = self._upwinding() if clock is None else self._strongest_upwinding(clock, float(np.max(times)))

            def residual(forcing: Forcing, u: Any, stored: Any, m: Mapping[str, Any], v: Any) -> ufl.Form:
                return self._form(forcing, tau, u, switch.variable.symbol * m[SOURCE] - stored, v)

            unknown = {SOURCE: self._field} | ({STORAGE: storage} if isinstance(storage, Scalar) else {})
            SiteInTime.__init__(self, domain, residual, points, times, unknown, storage, [switch], **options)
            self._complete()
        moving = any(self._time in each.systems.variables for each in self.equations)
        if self.is_linear and not moving:
            self._tabulation.use(self._responses)

    def _strongest_upwinding(self, clock: dolfinx.fem.Constant, end: float) -> tuple[Any, float]:
        transport, found = self._transport, []
        is_moving = among([Variable(clock)], [transport.a, transport.b, transport.r])
        for time in np.linspace(end, 0, _MOMENTS) if is_moving else [0.0]:
            clock.value = time
            found.append(self._upwinding())
        return max(found, key=lambda pair: pair[1])

    def _responses(self) -> Array:
        """Kᵀ, by one run for each sensor and not one for each reading."""
        variable, inside, probe = self._unknown.variable, self.sources.inside, self.observation.probe
        count, sensors = len(self.equations), self.observation.readings.size
        table = np.zeros((self.domain.local_size, len(self.times), sensors, count))
        self._keep(True)
        probes = np.hstack([multiply(probe, units, transpose=True) for units in self.observation.units()])
        for k, stepper in enumerate(self._steppers):
            first = [each.systems for each in self.equations].index(stepper.equation.systems)
            if first < k:
                table[..., k] = table[..., first]
                continue
            for (rows, shares), response in zip(self._stencils[1:], stepper.responses(probes, variable), strict=True):
                table[..., k][:, rows] += shares[:, None] * response[inside, None]
        return table.reshape(len(table), self.range.size)
