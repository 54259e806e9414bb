"""What every model of a PDE in UFL has, steady or not: a state, unknowns, experiments and what is read."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution, noting
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import BlockMap, multiply, shell_matrix
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.core.tabulation import Tabulation
from fem_inverse.core.watch import current_call
from fem_inverse.fem import compat, forms
from fem_inverse.fem.dirichlet import Boundary, Dirichlet, pieces_of
from fem_inverse.fem.domain import Domain, as_domain
from fem_inverse.fem.elements import FunctionSpace, Part, is_discontinuous, is_nodal, total_count
from fem_inverse.fem.equation import Equation
from fem_inverse.fem.inputs import sources, watching
from fem_inverse.fem.observation import Observation
from fem_inverse.fem.quantities import Quantity
from fem_inverse.fem.spaces import require_degree
from fem_inverse.fem.variables import Allowance, SymbolicFunction, Variable, among
from fem_inverse.models.parameters import Gradient, Parameters, Role, function_space
from fem_inverse.models.unknowns import Field, Unknown
from fem_inverse.priors.prior import Prior

HIGHEST_DEGREE = 20
SEVERAL_EXPERIMENTS = "several experiments need sensors, and one residual and one boundary each, or one for all"
# The work around each solve takes about as long as solving for a state of this size.
_OVERHEAD = 3000


def experiments_of(*arguments: list[Any]) -> list[tuple[Any, ...]]:
    """Each argument has an entry for every experiment, or one for all."""
    count = max(map(len, arguments))
    if not {*map(len, arguments)} <= {1, count} or not all(arguments):
        raise InputError(SEVERAL_EXPERIMENTS)
    return [tuple(argument[k % len(argument)] for argument in arguments) for k in range(count)]


def residuals_of(residual: Any) -> list[Any]:
    return list(residual) if isinstance(residual, Sequence) else [residual]


def boundaries_of(dirichlet: Any) -> list[Any]:
    if isinstance(dirichlet, dolfinx.fem.DirichletBC):
        return [[dirichlet]]
    is_several = isinstance(dirichlet, Sequence) and not all(
        isinstance(each, dolfinx.fem.DirichletBC) for each in dirichlet
    )
    boundaries = (
        [[each] if isinstance(each, dolfinx.fem.DirichletBC) else each for each in dirichlet]
        if is_several
        else [dirichlet]
    )
    for each in boundaries:
        is_listed = isinstance(each, Sequence) and all(isinstance(entry, dolfinx.fem.DirichletBC) for entry in each)
        if not (each is None or is_listed or isinstance(each, Mapping) or callable(each)):
            raise InputError(
                'dirichlet must be a dict from groups to values, such as {"xmin": 0}, or a list of DirichletBC'
            )
    return boundaries


class FormModel(Operator):
    """A subclass builds its equations, and then calls `_finish`.

    Attributes:
        space: The DOLFINx function space of the state.
        is_linear: Whether the readings are linear in the unknowns. Fits then use the linear solvers.
    """

    warnings: list[str]
    equations: list[Equation]
    # What fit.csv calls the experiments, in place of their numbers.
    experiment_names: Sequence[str] = ()
    # Of its report, in place of the unknowns' names.
    title = ""

    def _begin(
        self, mesh: Domain | dolfinx.mesh.Mesh, state: Any, degree: int | None, solver: str, memory: float
    ) -> None:
        self.geometry = as_domain(mesh)
        self.comm, self.warnings, self._solver = self.geometry.mesh.comm, list(self.geometry.warnings), solver
        require_degree(degree, HIGHEST_DEGREE)
        if state is not None and degree is not None:
            raise InputError("give the state's space or its degree, and not both")
        own = ("Lagrange", int(degree or compat.coordinate_element(self.geometry.mesh).degree))
        self.space: FunctionSpace = function_space(
            self.geometry.mesh, own if state is None else state, "the state's space"
        )
        self._state, self._test = Variable(SymbolicFunction(self.space, name="u")), ufl.TestFunction(self.space)
        self._allowance = Allowance(memory)
        self._at: Array | None = None
        self._fitted: Array | None = None
        self.equations, self._starts = [], list[Dirichlet]()

    def _declare(
        self,
        unknown: Unknown | Mapping[str, Unknown] | None,
        given_values: list[Any],
        prior: Prior | str,
        prior_length: float | None,
        history_times: Callable[[Any], Array] | None = None,
    ) -> None:
        """`given_values` are those for the state, among which an unknown's name tells its space."""
        uses: dict[str, list[tuple[Any, Part]]] = {}
        for values in given_values:
            for key, part, value in pieces_of(self.space, values) if isinstance(values, Mapping) else ():
                if isinstance(value, str) and is_nodal(part.space):
                    uses.setdefault(value, []).append((key, part))
        roles = {}
        for name, found in uses.items():
            is_one_group = len({key for key, _ in found}) == 1 and isinstance(key := found[0][0], str | int)
            roles[name] = Role(found[0][1].space, self.geometry.part(key) if is_one_group else None)
        self._is_named, unknown = unknown is not None, Field() if unknown is None else unknown
        self.parameters = self.own(
            Parameters(self.geometry, unknown, roles, prior, prior_length, self._solver, history_times)
        )
        self.domain = self.parameters.domain

    def _observe(self, points: Any, observe: Any) -> Observation:
        self._observed = None
        if observe is not None:
            call = partial(forms.called, title="observe", u=self._state.symbol, m=self.parameters.symbols)
            self._observed = [call(each) for each in observe] if isinstance(observe, Sequence) else call(observe)
            if self._observed is None:
                raise InputError("observe returns nothing; it must return a UFL expression, or a list of forms")
        return self.own(self._observation_at(points))

    def _observation_at(self, points: Any) -> Observation:
        variables = self.parameters.variables
        observation = Observation(self.geometry, self._state, points, self._observed, variables)
        observation.quantity.vary([self._state, *variables], self._allowance)
        return observation

    def _default_boundary(self) -> Boundary:
        leaves = [part.space for part in Part(self.space).leaves()]
        if all(map(is_discontinuous, leaves)):
            return {}
        if len({leaf.ufl_element() for leaf in leaves}) > 1:
            raise InputError("a mixed state has no default boundary values; give dirichlet, or dirichlet={} for none")
        return {"boundary": 0.0}

    def _add_equation(
        self,
        form: ufl.Form,
        boundary: Any,
        varied: Sequence[Variable] = (),
        time: Variable | None = None,
        given: Sequence[Variable] = (),
        clock: Callable[[], float] | None = None,
    ) -> None:
        parameters, times = self.parameters, [] if time is None else [time]
        if not among([self._state], form) or not (
            self._is_named or self._observed is not None or among(parameters.variables, form)
        ):
            raise InputError("the residual must depend on both the state u and the parameter m")
        values = self._default_boundary() if boundary is None else boundary
        if callable(values):
            values = forms.called(values, "dirichlet", m=parameters.symbols, **({"t": time.symbol} if time else {}))
            if not isinstance(values, Mapping):
                raise InputError("dirichlet, as a function, must return a dict from groups to values")
        dirichlet = Dirichlet(
            self.geometry, self.space, values, [*parameters.variables, *times], parameters.names, clock
        )
        varied, given = [*parameters.variables, *varied], [*times, *given]
        options: dict[str, Any] = {"solver": self._solver, "allowance": self._allowance, "others": self.equations}
        equation = Equation(self.geometry, form, self._state, dirichlet, varied, given, **options)
        self.equations.append(self.own(equation))
        _ = equation.load.compiled  # a mistake in the form shows now, and not in the midst of a fit
        forms.check_boundary_terms(self.geometry, form, self.space, dirichlet.fixed, by_default=boundary is None)

    def _finish(self, observation: Observation) -> None:
        self.observation, self._seen, parameters = observation, observation.quantity, self.parameters
        extra: list[Quantity] = [self._seen, *(each for other in self._starts for each in other.quantities)]
        every = extra + [quantity for equation in self.equations for quantity in equation.quantities]
        for name, parameter in parameters.each.items():
            if not any(parameter.variable in quantity.slopes for quantity in every):
                raise InputError(f"nothing depends on the unknown {name!r}; use it in the residual, or leave it out")
            if isinstance(parameter.declared, Field) and parameter.field is not None and not parameter.field.is_whole:
                self._check_reach(parameter)
        varied = [self._state, *parameters.variables]
        self.is_linear = (
            not any(each.declared.positive for each in parameters.each.values())
            and all(equation.is_affine for equation in self.equations)
            and all(quantity.is_affine(varied) for quantity in extra)
        )
        followed = [source for each in self.equations for source in each.sources]
        followed += [source for start in self._starts for source in start.sources]
        followed += sources(self._observed, tuple(each.symbol for each in varied))
        self.watch = watching(self.geometry.mesh, followed, self._restart)
        shape = (self.range.local_size, self.domain.local_size)
        per_column = total_count(self.space) / _OVERHEAD
        maps = self._tangent, self._transposed
        self._tabulation = table = Tabulation(self.domain, self.range, *maps, per_column, len(self.equations))
        self._matrix = self.own(
            shell_matrix(self.comm, shape, _for_vectors(table.forward), _for_vectors(table.backward))
        )
        self._background: Array | None = None

    def _check_reach(self, parameter: Any) -> None:
        """A field on the boundary has values in the cells beside it too, which mean nothing."""
        in_cells = [equation.load.form.integrals_by_type("cell") for equation in self.equations]
        if parameter.field.missing_dimensions and among([parameter.variable], [ufl.Form(each) for each in in_cells]):
            caution(
                self.comm,
                f"The unknown {parameter.name!r} lives on facets, but stands in a dx term; should that be ds?",
            )

    def _restart(self) -> None:
        self._at = self._background = None
        self._seen.forget()
        self._tabulation.forget()
        for equation in self.equations:
            equation.restart()
        for start in self._starts:
            start.restart()

    def _solve(self, parameter: Any) -> None:
        self.catch_up()
        x = self.entries(parameter)
        if anywhere(self.comm, self._at is None or not np.array_equal(self._at, x)):
            self._at = None
            is_fitted = not anywhere(self.comm, self._fitted is None or not np.array_equal(self._fitted, x))
            for equation in self.equations:
                equation.forgives, equation.imbalance = is_fitted or current_call.get() is not None, 0.0
            with noting(self.warnings):
                self._readings = self._predict(x)
            self._at = x

    def _take(self, x: Array, *others: Variable) -> None:
        self.parameters.take(x)
        if not self.is_linear:
            self._tabulation.forget()
        changed = [self._state, *self.parameters.variables, *others]
        for equation in self.equations:
            equation.forget(changed)
        for quantity in (self._seen, *(each for start in self._starts for each in start.quantities)):
            quantity.forget(changed)

    @abstractmethod
    def _predict(self, x: Array) -> Array: ...

    @abstractmethod
    def _tangent(self, block: Array) -> Array: ...

    @abstractmethod
    def _transposed(self, block: Array) -> Array: ...

    def _summed(self, tables: list[Array], pull: Callable[[int, Array, Gradient], None]) -> Array:
        """The transposed product, from each experiment's part of a block. One reading's row needs only its own."""
        block = np.zeros((self.domain.local_size, tables[0].shape[-1]))
        counts = np.array([np.count_nonzero(table, axis=tuple(range(table.ndim - 1))) for table in tables])
        for k, columns in enumerate(total(self.comm, counts) > 0):
            if columns.any():
                pull(k, tables[k][..., columns], gradient := Gradient(self.parameters, int(columns.sum())))
                block[:, columns] += gradient.block()
        return block

    def __call__(self, x: Any) -> Array:
        """This rank's readings, for a vector such as `result.solution` or a dict from the unknowns' names to values."""
        self._solve(x)
        return self._readings.copy()

    def derivative(self, x: Any) -> PETSc.Mat:
        self._solve(x)
        return self._matrix

    # What the linear solvers ask of a linear model.

    @property
    def background(self) -> Array:
        self.catch_up()
        if self._background is None:
            self._background = self(self.domain.vector(0.0))
        return self._background

    @property
    def matrix(self) -> PETSc.Mat:
        self.catch_up()
        return self._matrix if self._at is not None else self.derivative(self.domain.vector(0.0))

    def representers(self, block: Array) -> Array:
        return self.domain.riesz(multiply(self.matrix, block, transpose=True))

    def entries(self, values: Any, role: str = "guess") -> Array:
        return self.parameters.entries(values, role) if self._is_named else self.domain.vector(values)

    def default_guess(self, measured: Array) -> Any:
        return self.parameters.joined(lambda each: each.guess)

    def default_point(self) -> Any:
        return self.parameters.joined(lambda each: each.guess.clip(each.lower, each.upper))

    def default_bounds(self) -> dict[str, Any]:
        return self.parameters.bounds()

    def sizes(self, x: Array) -> Any:
        return self.parameters.sizes(x)

    def named(self, x: Array) -> dict[str, Any]:
        return self.parameters.named(x)

    def named_deviations(self, deviation: Array) -> dict[str, Any]:
        each = self.parameters.each
        return {name: parameter.shown(deviation[parameter.span]) for name, parameter in each.items()}

    def distance(self, x: Array, truth: Any) -> Any:
        true = self.entries(truth)
        found = {
            name: each.space.relative(each.values(x[each.span]), each.values(true[each.span]))
            for name, each in self.parameters.each.items()
        }
        return (
            next(iter(found.values()))
            if len(found) == 1 and not isinstance(truth, Mapping)
            else {name: found[name] for name in (truth if isinstance(truth, Mapping) else found)}
        )

    def sharpen(self, x: Array, errors: Array, noise: float) -> bool:
        self._fitted = x.copy()
        self._solve(x)
        for equation in self.equations:
            equation.tell_of_imbalance()
        return False

    def derived(self, x: Array) -> dict[str, dolfinx.fem.Function]:
        """Fields that follow from the unknowns, for the files and the report."""
        return {}

    def declared(self) -> dict[str, Unknown]:
        return {name: each.declared for name, each in self.parameters.each.items()}


def _for_vectors(function: BlockMap) -> BlockMap:
    return lambda block: function(block[:, None])[:, 0] if block.ndim == 1 else function(block)
