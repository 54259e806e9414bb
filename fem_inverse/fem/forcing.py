"""All that is known to drive a scalar state in one experiment: sources, wells, and what the boundary does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.resources import Owner
from fem_inverse.fem.domain import Domain, Group, GroupKey
from fem_inverse.fem.measures import on_facets
from fem_inverse.fem.spaces import cell_values, coefficient
from fem_inverse.fem.wells import WellLoad, Wells, is_of_points, points_of


class Forcing(Owner):
    """Its arguments are those of `SourceProblem`. Everything is collective.

    Args:
        space: One like the state's.
        measure: That by which the model integrates `density` times v.
        transfers: The Robin coefficients that other experiments have made, by their values. Those that are
            the same object give the same matrix, and so share a factorisation.

    Attributes:
        dirichlet: What is left for the model to hold.
        spread: The known source but for the wells, if there is one.
        wells: Those of the table and of the mesh's points, if there are any.
        expressions: All of the user's that it holds.
    """

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        measure: ufl.Measure,
        *,
        dirichlet: Any = None,
        source: Any = None,
        flux: Mapping[GroupKey, Any] | None = None,
        robin: Mapping[GroupKey, Any] | None = None,
        wells: Wells | None = None,
        transfers: dict[Any, Any] | None = None,
    ) -> None:
        if not isinstance(wells, Wells | None):
            raise InputError("give the wells as Wells(points, rates)")
        self._domain, self._degree = domain, 2 * space.ufl_element().degree + 2
        self._points = [] if wells is None else [wells.checked(domain)]
        source, flux = self._less_points(source), self._less_points(flux or {})
        self.spread = (
            None
            if source is None or (isinstance(source, Mapping) and not source)
            else self._scalar("the source", source)
        )
        self.flux = {key: self._scalar("a flux", value) for key, value in flux.items()}
        transfers = {} if transfers is None else transfers
        self.robin = {key: self._exchange(pair, transfers) for key, pair in (robin or {}).items()}
        self.dirichlet = self._held(dirichlet)
        self.expressions = [self.spread, self.flux, self.robin]
        self.wells = self.own(WellLoad(domain, Wells.together(self._points), space, measure)) if self._points else None

    def _scalar(self, name: str, value: Any) -> Any:
        if (found := coefficient(self._domain, name, value)).ufl_shape != ():
            raise InputError(f"{name} must be scalar; for several experiments, give a list with one entry for each")
        return found

    def _exchange(self, pair: Any, transfers: dict[Any, Any]) -> tuple[Any, Any]:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError("a Robin condition is a pair (H, value), for the inflow H·(value − u)")
        key = pair[0] if isinstance(pair[0], Real) else (id(pair[0]),)
        if key not in transfers:
            transfers[key] = self._scalar("a Robin coefficient", pair[0])
            if isinstance(pair[0], Real) and not float(pair[0]) >= 0:
                raise InputError("a Robin coefficient H cannot be negative; the inflow is H·(value − u)")
        return transfers[key], self._scalar("a Robin value", pair[1])

    def _less_points(self, values: Any) -> Any:
        """Groups of points become wells."""
        if not isinstance(values, Mapping):
            return values
        rest = {}
        for key, rate in values.items():
            if not is_of_points(self._domain, key):
                rest[key] = rate
            elif isinstance(rate, Real):
                self._points.append(Wells(points_of(self._domain, self._domain.part(key)), rate).checked(self._domain))
            else:
                raise InputError(f"{key!r} is a group of points, whose rate must be a number; list others as wells")
        return rest

    def _facets(self, key: GroupKey) -> Group:
        if (group := self._domain.part(key)).dimension != self._domain.dimension - 1:
            raise InputError(f"a flux or a Robin condition needs a group of facets, which {key!r} is not")
        return group

    def _held(self, dirichlet: Any) -> Any:
        """A group with a flux is no part of "boundary", where a Dirichlet value would cancel it."""
        open_groups = {key: self._facets(key) for key in (*self.flux, *self.robin)}
        if not open_groups or not isinstance(dirichlet, Mapping | None):
            return {"boundary": 0.0} if dirichlet is None else dirichlet
        domain, comm, held = self._domain, self._domain.mesh.comm, dict[Any, Any]()
        opened = np.concatenate([group.entities for group in open_groups.values()])
        for key, value in (dirichlet or {}).items():
            group = domain.part(key)
            if group.dimension != domain.dimension - 1:
                held[key] = value
                continue
            left = np.setdiff1d(group.entities, opened).astype(np.int32)
            if not anywhere(comm, len(left)):
                raise InputError(f"{key!r} has both a Dirichlet value and a flux or Robin condition; keep one")
            held[replace(group, entities=left)] = value
        return held

    def require_steady(self) -> None:
        if self.wells is not None and any(0 < time < np.inf for time in self.wells.jumps):
            raise InputError("wells that start or end need readings in time; give those, or leave the times out")

    @property
    def is_active(self) -> bool:
        return bool(self.spread is not None or self.wells or self.flux or self.robin)

    @property
    def density(self) -> Any:
        """The known source, with the wells."""
        parts = [self.spread, self.wells and self.wells.variable.symbol]
        return sum(part for part in parts if part is not None)

    def with_boundary(self, form: ufl.Form, u: Any, v: Any) -> ufl.Form:
        """The residual, less what flows in through facets."""
        for key, value in self.flux.items():
            form -= on_facets(self._domain, key, value * v, self._degree)
        for key, (transfer, value) in self.robin.items():
            form += on_facets(self._domain, key, transfer * (u - value) * v, self._degree)
        return form

    def strength(self) -> float:
        """Roughly the greatest known source, as if that of wells and fluxes were spread over the mesh."""
        mesh, (low, high) = self._domain.mesh, self._domain.box()
        length = float(np.linalg.norm(high - low))
        pairs = [(self.spread, 1.0)] * (self.spread is not None) + [(value, length) for value in self.flux.values()]
        sizes = [np.nanmax(np.abs(cell_values(mesh, value)), initial=0.0) / width for value, width in pairs]
        rate = 0.0 if self.wells is None else np.abs(self.wells.wells.rates).max() / length**self._domain.dimension
        return float(max(mesh.comm.allgather(max([rate, *sizes]))))


def forcings_of(
    owner: Owner, domain: Domain, degree: int, measure: ufl.Measure, **experiments: list[Any]
) -> list[Forcing]:
    """One for each experiment. Each argument of `Forcing` has an entry for every experiment, or one for all."""
    count, space = max(map(len, experiments.values())), dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
    if odd := [name for name, entries in experiments.items() if len(entries) not in (1, count)]:
        raise InputError(f"several experiments need one {odd[0]} each, or one for all")
    given = ({name: entries[k % len(entries)] for name, entries in experiments.items()} for k in range(count))
    transfers: dict[Any, Any] = {}
    return [owner.own(Forcing(domain, space, measure, transfers=transfers, **each)) for each in given]


def each_of(given: Any) -> list[Any]:
    """An argument for one experiment, or a list for several."""
    return list(given) if isinstance(given, list | tuple) else [given]
