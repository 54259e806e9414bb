"""What is read of a state: any expression of it, at sensors, on a group or everywhere; or integrals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space, unit_blocks
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem import forms
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.fem.elements import degree_of, is_nodal, may_jump, owned_count, shape_of, with_ghosts
from fem_inverse.fem.inputs import require_usable, terminals
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.probes import as_points, locate_inside, probe_matrix
from fem_inverse.fem.quantities import Integrals, Probed, Quantity
from fem_inverse.fem.sampling import at_nodes, at_points
from fem_inverse.fem.variables import Variable

_BLOCK = 64


class Observation(Owner):
    """The space of the `readings`, and the `quantity` that gives them.

    Args:
        places: Sensors; or a group, or None for the whole mesh, on which the readings are then a field.
        observed: An expression, or a list of forms. By default the state.
        plain: The L² space of the state's functions, if one is at hand.

    Attributes:
        points: The sensors, if any.
        components: How many numbers are read at each place.
        probe: The matrix that takes the state to the readings, if they are no more than its values.
    """

    def __init__(
        self,
        domain: Domain,
        state: Variable,
        places: Any,
        observed: Any = None,
        variables: Sequence[Variable] = (),
        plain: LagrangeSpace | None = None,
    ) -> None:
        self.readings: Space
        self.points: Array | None = None
        self.probe: PETSc.Mat | None = None
        self._domain, self._state, self._variables = domain, state, [state, *variables]
        self.observed = _checked(domain, state.symbol if observed is None else observed)
        with self.building():
            if isinstance(self.observed, list):
                quantity = self._integrals(places)
            elif places is None or isinstance(places, str | int | Group):
                quantity = self._field(None if places is None else domain.place(places), plain)
            else:
                quantity = self._at_sensors(as_points(domain, places))
        self.quantity = self.own(quantity)

    @property
    def components(self) -> int:
        return 1 if isinstance(self.observed, list) else int(np.prod(self.observed.ufl_shape))

    @property
    def _is_nodal_state(self) -> bool:
        return self.observed is self._state.symbol and is_nodal(self.observed.function_space)

    def units(self) -> Iterator[Array]:
        """The unit vector of each reading in turn, a few at a time."""
        return unit_blocks(self.readings, _BLOCK)

    def _integrals(self, places: Any) -> Quantity:
        if places is not None:
            raise InputError("observe gives integrals, which have no place; give None for the points")
        comm, degree = self._domain.mesh.comm, degree_of(self._state.symbol.function_space)
        self.readings = TableSpace(comm, np.arange(len(self.observed), dtype=float)[:, None])
        return Integrals(comm, [forms.prepared(self._domain, form, degree) for form in self.observed], self._variables)

    def _field(self, group: Group | None, plain: LagrangeSpace | None) -> Quantity:
        space = self._state.symbol.function_space
        if not self._is_nodal_state:
            element = ("Lagrange", max(degree_of(space), 1), self.observed.ufl_shape)
            space = dolfinx.fem.functionspace(space.mesh, element if element[2] else element[:2])
        if plain is None or not plain.is_whole or group is not None or plain.space != space:
            plain = self.own(LagrangeSpace(self._domain, space, group))
        self.readings, size = plain, plain.local_size
        if not self._is_nodal_state:
            targets = np.full(len(plain.inside), -1)
            targets[plain.inside] = plain.offset + np.arange(size)
            return at_nodes(space, self.observed, self._variables, with_ghosts(space, targets).astype(np.int64), size)
        columns = np.flatnonzero(plain.inside) + space.dofmap.index_map.local_range[0] * space.dofmap.index_map_bs
        self.probe = self.own(
            sparse_matrix(plain.comm, owned_count(space), np.arange(size + 1), columns, np.ones(size))
        )
        return Probed(self.probe, self._state)

    def _at_sensors(self, points: Array) -> Quantity:
        domain, space = self._domain, self._state.symbol.function_space
        self.points, self.readings = points, TableSpace(domain.mesh.comm, points, columns=self.components)
        if not self._is_nodal_state or shape_of(space) or may_jump(space):
            return at_points(domain, self.observed, self._variables, points, self.readings.local_size)
        self.probe = self.own(probe_matrix(space, locate_inside(domain, points), self.readings))
        return Probed(self.probe, self._state)


def _checked(domain: Domain, observed: Any) -> Any:
    """A list of forms, or one expression."""
    parts = list(observed) if isinstance(observed, list | tuple) else [observed]
    require_usable(domain.mesh, parts, "observe")
    if any(isinstance(each, ufl.classes.Argument) for each in terminals(parts)):
        raise InputError("observe must hold no test or trial function")
    if parts and all(isinstance(part, ufl.Form) for part in parts):
        return parts
    if not parts or not all(isinstance(part, ufl.core.expr.Expr) and not part.ufl_free_indices for part in parts):
        raise InputError(
            "observe must return a UFL expression, such as exp(m) * u, or a list of forms, such as [u * dx]"
        )
    if any(isinstance(each, ufl.classes.GeometricFacetQuantity) for each in terminals(parts)):
        raise InputError(
            "a point has no facet normal; observe an integral such as [dot(grad(u), n) * ds], or write n out"
        )
    if len(parts) == 1:
        return parts[0]
    return ufl.as_vector([part[index] if index else part for part in parts for index in np.ndindex(part.ufl_shape)])
