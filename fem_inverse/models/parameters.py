"""A model's unknowns, tied to its mesh: from the solvers' vector to the variables of the forms, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.calls import takes_time
from fem_inverse.core.errors import InputError
from fem_inverse.core.history_space import HistorySpace, TimeSeries, shares_at
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.core.product_space import Numbers, ProductSpace
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.elements import FunctionSpace, is_nodal
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.moments import ONLY_LAGRANGE, MomentSpace
from fem_inverse.fem.quantities import Changes
from fem_inverse.fem.variables import SymbolicConstant, SymbolicFunction, Variable
from fem_inverse.models.unknowns import Field, History, Scalar, Unknown
from fem_inverse.priors.joint import Joint
from fem_inverse.priors.names import with_prior
from fem_inverse.priors.prior import Prior

# The name of an unknown that was given none.
NAMELESS = "m"


@dataclass(frozen=True)
class Role:
    """Where an unknown stands for values of the state: in which space, and on which group if only on one."""

    space: FunctionSpace
    group: Any = None


class Parameter(Owner):
    """One unknown. Its entries of the solvers' vector are its values, or their logarithms if it is positive.

    Attributes:
        space: Of those entries.
        field: The space of its values at one time, unless it is a number.
        symbol: What stands for it in UFL.
        span: Where the entries stand in this rank's vector.
    """

    span: slice

    def __init__(
        self, name: str, declared: Unknown, variable: Variable, space: Space, field: LagrangeSpace | None
    ) -> None:
        self.name, self.declared, self.variable, self.space, self.field = (
            name,
            declared,
            variable,
            self.own(space),
            field,
        )
        self.times = space.times if isinstance(space, HistorySpace) else None
        self._outside: Any = 0.0
        self.symbol = variable.symbol

    def read_limits(self) -> None:
        declared, name = self.declared, self.name
        guess = float(declared.positive) if declared.guess is None else declared.guess
        self.guess = self.entries(guess)
        self.lower, self.upper = (
            self.space.vector(end) if given is None else self.entries(given, is_bound=True)
            for given, end in ((declared.lower, -np.inf), (declared.upper, np.inf))
        )
        if anywhere(self.space.comm, ~(self.lower <= self.upper)):
            raise InputError(f"the lower bound of {name!r} must be a number that is not above the upper one")
        if declared.guess is not None and anywhere(
            self.space.comm, (self.guess < self.lower) | (self.guess > self.upper)
        ):
            raise InputError(f"the guess of {name!r} lies outside its bounds")
        if self.field is not None and not self.field.is_whole:
            in_time = isinstance(guess, list | TimeSeries) or (self.times is not None and takes_time(guess))
            elsewhere = self.field.whole_vector(float(declared.positive) if in_time else guess)
            self._outside = elsewhere * ~self.field.inside
            if not self.field.missing_dimensions:
                # Its values at the region's edge would reach into the cells beyond.
                inside = self.field.indicator
                self.symbol = inside * self.symbol + (1 - inside) * as_function(self.field.space, elsewhere)

    def entries(self, given: Any, is_bound: bool = False) -> Array:
        """Of its values in the user's terms."""
        try:
            is_constant = isinstance(self.space, MomentSpace) and np.isscalar(given) and not is_bound
            values = self.space.vector((lambda x: given) if is_constant else given)
        except InputError as error:
            raise InputError(f"for the unknown {self.name!r}, {error}") from error
        if not self.declared.positive:
            return values
        if not is_bound and anywhere(self.space.comm, ~(values > 0)):
            raise InputError(f"the unknown {self.name!r} is positive, so its values must be above zero")
        with np.errstate(divide="ignore"):
            return np.log(values.clip(0))

    def values(self, entries: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(entries) if self.declared.positive else entries

    def shown(self, values: Array) -> Any:
        """A float, a DOLFINx function or a `TimeSeries`."""
        if isinstance(self.declared, Scalar):
            return float(self.space.gather(values)[0])
        return self.space.function(values)

    def result(self, entries: Array) -> Any:
        values = self.values(entries)
        if self.field is not None and not self.field.is_whole and self.times is None:
            function = self.field.function(values)
            function.x.array[: len(self._outside)] += self._outside
            function.x.scatter_forward()
            return function
        return self.shown(values)

    def size(self, entries: Array) -> float:
        """Of a fair change of an entry."""
        if self.declared.positive:
            return 1.0
        comm, width = self.space.comm, self.upper - self.lower
        spread = largest(comm, width[np.isfinite(width)])
        return self.declared.scale or largest(comm, np.abs([entries, self.guess])) or spread or 1.0

    def table(self, block: Array) -> Array:
        """A block of its entries as the variable has them, indexed by entry, time and column."""
        count = 1 if self.times is None else len(self.times)
        table = block.reshape(len(block) // count, count, block.shape[1])
        return self.space.comm.bcast(table) if self.field is None else self.field.spread(table)

    def untabled(self, table: Array) -> Array:
        """The transpose of `table`."""
        rows = (
            total(self.space.comm, table)[: self.space.comm.rank == 0]
            if self.field is None
            else table[self.field.inside]
        )
        return rows.reshape(-1, table.shape[2])

    def shares(self, time: float) -> list[tuple[int, float]]:
        return [(0, 1.0)] if self.times is None else shares_at(self.times, time)

    def at(self, table: Array, time: float) -> Array:
        return table[:, 0] if self.times is None else sum(share * table[:, k] for k, share in self.shares(time))  # type: ignore[return-value]

    def take(self, entries: Array) -> None:
        self._values, self._mark = self.values(entries), object()
        self._table = self.table(self._values[:, None])
        self._put(0.0)

    def _put(self, time: float) -> None:
        values = self.at(self._table, time)[:, 0]
        self.variable.set(values[0] if self.field is None else values + self._outside, (self._mark, time))

    def move_to(self, time: float) -> None:
        if self.times is not None:
            self._put(time)

    def chained(self, block: Array) -> Array:
        """From a change of the entries to that of the values, or back for a gradient."""
        return block * by_row(self._values, block) if self.declared.positive else block


class _Names(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise InputError(f"there is no unknown {name!r}; the unknowns are {', '.join(map(repr, self))}")


class Parameters(Owner):
    """All unknowns of a model.

    Args:
        roles: Of those that stand for values of the state.
        history_times: Turns what an unknown gives as its times into an array; None for a steady model.

    Attributes:
        names: Each one's own function or constant.
        symbols: What the user's functions get as m.
        domain: The space of the solvers' vector, with the model's priors.
    """

    def __init__(
        self,
        geometry: Domain,
        unknown: Unknown | Mapping[str, Unknown],
        roles: Mapping[str, Role],
        prior: Prior | str,
        prior_length: float | None,
        solver: str,
        history_times: Callable[[Any], Array] | None,
    ) -> None:
        self._geometry, self.comm, self._solver, self._times = geometry, geometry.mesh.comm, solver, history_times
        declared = dict(unknown) if isinstance(unknown, Mapping) else {NAMELESS: unknown}
        if not all(isinstance(n, str) and n and isinstance(each, Unknown) for n, each in declared.items()):
            raise InputError("unknown must be a Scalar, a Field or a History, or a dict from names to those")
        with self.building():
            self.each = {name: self.own(self._bound(name, each, roles.get(name))) for name, each in declared.items()}
            self.domain = self._domain(prior, prior_length)
            for parameter in self.each.values():
                parameter.read_limits()
        self.variables = [parameter.variable for parameter in self.each.values()]
        self.names = _Names({name: parameter.variable.symbol for name, parameter in self.each.items()})
        symbols = _Names({name: parameter.symbol for name, parameter in self.each.items()})
        self.symbols = symbols if isinstance(unknown, Mapping) else symbols[NAMELESS]
        self.domain.by_name = self.entries

    def _bound(self, name: str, declared: Unknown, role: Role | None) -> Parameter:
        mesh = self._geometry.mesh
        if isinstance(declared, Scalar):
            return Parameter(name, declared, Variable(SymbolicConstant(mesh, 0.0)), Numbers(self.comm, [name]), None)
        assert isinstance(declared, Field | History)
        varies = isinstance(declared, History) or declared.times is not None
        if varies and self._times is None:
            raise InputError(f"the unknown {name!r} varies in time, which needs a TransientProblem")
        times = self._times(declared.times) if varies and self._times else None
        if isinstance(declared, History):
            assert times is not None
            return Parameter(
                name, declared, Variable(SymbolicConstant(mesh, 0.0)), HistorySpace(self.comm, times), None
            )
        space, on = self._space_of(name, declared, role), role.group if declared.on is None and role else declared.on
        kind, limits = LagrangeSpace if is_nodal(space) else MomentSpace, (declared.lower, declared.upper)
        if kind is MomentSpace and (declared.positive or times is not None or any(each is not None for each in limits)):
            raise InputError(f"to have bounds or times, or be positive, the unknown {name!r} {ONLY_LAGRANGE}")
        field = kind(self._geometry, space, None if on is None else self._geometry.place(on), self._solver, True)
        variable = Variable(SymbolicFunction(space, name=name))
        if times is None:
            return Parameter(name, declared, variable, field, field)
        return Parameter(name, declared, variable, HistorySpace(self.comm, times, self.own(field)), field)

    def _space_of(self, name: str, declared: Field, role: Role | None) -> FunctionSpace:
        mesh = self._geometry.mesh
        if declared.space is not None:
            return function_space(mesh, declared.space, f"the space of {name!r}")
        shape = np.shape(declared.guess) if isinstance(declared.guess, tuple) else None
        own = ("Lagrange", compat.coordinate_element(mesh).degree, shape)
        return dolfinx.fem.functionspace(mesh, own if role is None else role.space.ufl_element())

    def _domain(self, prior: Prior | str, length: float | None) -> Space:
        if not self.each:
            return self.own(Numbers(self.comm, []))
        numbers = [each for each in self.each.values() if isinstance(each.declared, Scalar)]
        parts: dict[str, Space] = {
            name: self.own(
                with_prior(each.space, each.declared.prior or prior, None if each.declared.prior else length)
            )
            for name, each in self.each.items()
            if isinstance(each.declared, Field | History)
        }
        if len(self.each) == len(parts) == 1:
            next(iter(self.each.values())).span = slice(None)
            return next(iter(parts.values()))
        priors = {name: part.prior for name, part in parts.items()}
        product = self.own(
            ProductSpace(parts | ({"": Numbers(self.comm, [n.name for n in numbers])} if numbers else {}))
        )
        for name in parts:
            self.each[name].span = product.spans[name]
        for index, number in enumerate(numbers):
            start = product.spans[""].start + index * number.space.local_size
            number.span = slice(start, start + number.space.local_size)
        return self.own(Joint(priors).on(product))

    def joined(self, part: Callable[[Parameter], Any]) -> Array:
        vector = np.empty(self.domain.local_size)
        for parameter in self.each.values():
            vector[parameter.span] = part(parameter)
        return vector

    def entries(self, given: Any, role: str = "guess") -> Array:
        """The solvers' vector, from values in the user's terms. An unknown that is left out has its own `role`."""
        if isinstance(given, np.ndarray) and given.ndim:
            return self.domain.vector(given)
        if not isinstance(given, Mapping):
            if len(self.each) != 1:
                raise InputError(f"give the unknowns as a dict, with the names {', '.join(map(repr, self.each))}")
            given = dict.fromkeys(self.each, given)
        for name in given:
            self.names[name]
        return self.joined(
            lambda each: each.entries(given[each.name], role != "guess") if each.name in given else getattr(each, role)
        )

    def bounds(self) -> dict[str, Array]:
        ends = {"lower": self.joined(lambda each: each.lower), "upper": self.joined(lambda each: each.upper)}
        return {name: end for name, end in ends.items() if anywhere(self.comm, np.isfinite(end))}

    def sizes(self, x: Array) -> Array:
        return self.joined(lambda each: each.size(x[each.span]))

    def named(self, x: Array) -> dict[str, Any]:
        return {name: each.result(x[each.span]) for name, each in self.each.items()}

    def take(self, x: Array) -> None:
        for parameter in self.each.values():
            parameter.take(x[parameter.span])

    def move_to(self, time: float) -> None:
        for parameter in self.each.values():
            parameter.move_to(time)

    def changes(self, block: Array) -> Callable[[float], Changes]:
        """What a block of changes of the vector does to the variables, at any time."""
        tables = [(each, each.table(each.chained(block[each.span]))) for each in self.each.values()]
        return lambda time: {each.variable: each.at(table, time) for each, table in tables}


class Gradient:
    """The transpose of `Parameters.changes`, summed over times."""

    def __init__(self, parameters: Parameters, width: int) -> None:
        self._parameters, self._each = parameters, list(parameters.each.values())
        self._tables = [each.table(np.zeros((each.space.local_size, width))) for each in self._each]

    def add(self, sums: Changes, time: float = 0.0) -> None:
        for parameter, table in zip(self._each, self._tables, strict=True):
            for index, share in parameter.shares(time) if parameter.variable in sums else ():
                table[:, index] += share * sums[parameter.variable]

    def block(self) -> Array:
        block = np.empty((self._parameters.domain.local_size, self._tables[0].shape[2]))
        for parameter, table in zip(self._each, self._tables, strict=True):
            block[parameter.span] = parameter.chained(parameter.untabled(table))
        return block


def function_space(mesh: dolfinx.mesh.Mesh, given: Any, name: str) -> FunctionSpace:
    """From a space on this mesh, or an element."""
    if not isinstance(given, dolfinx.fem.FunctionSpace):
        try:
            return dolfinx.fem.functionspace(mesh, given)
        except (TypeError, ValueError, AttributeError, RuntimeError) as error:
            remedy = "; a guess goes by its name, as in Field(guess=1.0)" * np.isscalar(given)
            raise InputError(
                f"{name} must be a DOLFINx function space or an element such as ('DG', 0){remedy}"
            ) from error
    if given.ufl_domain() != mesh.ufl_domain():
        raise InputError(f"{name} lives on another mesh; build it on the model's, which for a Domain is its .mesh")
    if given.component():
        raise InputError(f"{name} is a view into a mixed space; collapse it first")
    return given
