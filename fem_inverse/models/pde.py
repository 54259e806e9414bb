"""The unknowns of any steady PDE that is written in UFL."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import EvaluationError, InputError
from fem_inverse.core.operator import StateEquation
from fem_inverse.core.resources import Owner
from fem_inverse.core.sparse import Entries, SparseForm
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem import forms
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.equation import Equation
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.observation import Observation
from fem_inverse.fem.quantities import Changes, Quantity
from fem_inverse.models.form_export import steady_export
from fem_inverse.models.form_model import SEVERAL_EXPERIMENTS, FormModel, boundaries_of, experiments_of, residuals_of
from fem_inverse.models.parameters import Gradient
from fem_inverse.models.unknowns import Unknown
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

# Bytes for the derivatives of what is observed, which the experiments share.
_MEMORY = 2e8


class PDEProblem(FormModel):
    """From the unknowns m to readings of the state u, where residual(u, m, v) = 0 for all v.

    The derivative and its adjoint are derived from the form, and reuse the state's factorisation. The readings
    have a row for each sensor, and a column for each component of what is observed. For several experiments, give
    a list of residuals, of Dirichlet values, or of both; the readings are then indexed by sensor, experiment and
    component.

    The model follows later changes of the DOLFINx constants and functions in the form and the Dirichlet values.

    Args:
        mesh: From `read_mesh`, or any DOLFINx mesh.
        residual: A function of u, m and v that returns a UFL form. It may be nonlinear in u and m.
            The numbers in dx(2), ds(3) and dS(4) are those of the mesh's groups, and `over` takes their names.
        points: The sensors, one row each. With None, the readings are a field on the whole mesh, and with the
            name of a group, on that group.
        state: Any DOLFINx function space, or its element. By default scalar Lagrange elements.
        unknown: A `Scalar` or a `Field`; or a dict from names to those, and m is then a dict too. By default
            one scalar field. With {}, the model serves only to solve, by `state({})`.
        observe: A function of u and m that gives what is read, by default u; or a list of forms, for integrals.
        dirichlet: The value of u on groups of the mesh: a constant, a function of x, UFL, or an unknown's name.
            A tuple has an entry for each component or subspace, with None for a free one. It may also be a
            function of m that returns such a dict, or a list of `DirichletBC`. With None, u is zero on the whole
            boundary. With {}, it is fixed nowhere; if nothing then sets its level, its mean is zero.
        prior: For the fields that name none: "h1" for the penalty ∫m² + prior_length²·|∇m|², "l2" for ∫m², "tv"
            for ∫|∇m|, "l1" for ∫|m|, "matern", or a `Prior`.
        prior_length: By default, the side of a square or cube of the mesh's size.
        degree: Of the state's Lagrange elements, if `state` is not given. By default the mesh's own.
        solver: "direct", "multigrid" or "auto". A matrix that is mixed or not symmetric is always factorised.
    """

    state_equation: StateEquation

    def __init__(
        self,
        mesh: Domain | dolfinx.mesh.Mesh,
        residual: forms.Residual | Sequence[forms.Residual],
        points: Any = None,
        *,
        state: Any = None,
        unknown: Unknown | Mapping[str, Unknown] | None = None,
        observe: Any = None,
        dirichlet: Any = None,
        prior: Prior | str = "h1",
        prior_length: float | None = None,
        degree: int | None = None,
        solver: str = "auto",
    ) -> None:
        self._begin(mesh, state, degree, solver, _MEMORY)
        experiments = experiments_of(residuals_of(residual), boundaries := boundaries_of(dirichlet))
        with self.building(), noting(self.warnings):
            self._declare(unknown, boundaries, prior, prior_length)
            observation = self._observe(points, observe)
            self.range = self._range(observation, len(experiments))
            for function, boundary in experiments:
                form = forms.called(
                    function, "the residual", u=self._state.symbol, m=self.parameters.symbols, v=self._test
                )
                self._add_equation(forms.require_residual(form, self._test), boundary)
            self._finish(observation)
            self._seen.keeps = len(experiments) > 1
            self.is_linear = self.is_linear and self._solves_at_zero()

    def _range(self, observation: Observation, count: int) -> Any:
        if count == 1:
            return observation.readings
        if not isinstance(table := observation.readings, TableSpace):
            raise InputError(SEVERAL_EXPERIMENTS)
        split = count, observation.components
        return TableSpace(self.comm, table.places, columns=count * observation.components, split=split)

    def _solves_at_zero(self) -> bool:
        """The linear solvers start from there."""
        try:
            self._solve(self.domain.vector(0.0))
        except EvaluationError:
            return False
        self._offer_state_equation()
        return True

    def _offer_state_equation(self) -> None:
        """With it, the linear solvers' cost does not grow with the number of readings."""
        if "state_equation" in vars(self):
            self.release(self.state_equation.load)
        if len(self.equations) == 1 and self._is_sparse:
            (parameter,), probe = self.parameters.each.values(), self.observation.probe
            assert probe is not None and parameter.field is not None
            load = self.own(self.equations[0].load_matrix(parameter.variable, parameter.field))
            self.state_equation = StateEquation(probe, self.equations[0].system.solver, load, self.domain)

    def _restart(self) -> None:
        super()._restart()
        if "state_equation" in vars(self):
            self._take(self.domain.vector(0.0))
            self._offer_state_equation()

    @property
    def _is_sparse(self) -> bool:
        """Whether the derivative is probe · system⁻¹ · load, for plain matrices."""
        parameters = [*self.parameters.each.values()]
        is_one_field = len(parameters) == 1 and parameters[0].field is not None and not parameters[0].declared.positive
        if not is_one_field or self.observation.probe is None:
            return False
        return all(each.is_sparse for each in self._each_equation())

    def _each_equation(self) -> Iterator[Equation]:
        """Each with its own state in place."""
        for equation, (values, mark) in zip(self.equations, self._states, strict=True):
            self._state.set(values, mark)
            yield equation

    def _stacked(self, parts: list[Array]) -> Array:
        """From the readings of each experiment to all, which go by sensor first."""
        tail, components = parts[0].shape[1:], self.observation.components
        if len(parts) == 1:
            return parts[0]
        tables = [part.reshape(len(part) // components, components, *tail) for part in parts]
        return np.stack(tables, axis=1).reshape(self.range.local_size, *tail)

    def _predict(self, x: Array) -> Array:
        self._take(x)
        self._states, parts = [], []
        for equation in self.equations:
            self._states.append((equation.solve(), self._state.mark))
            parts.append(self._seen.value())
        return self._stacked(parts)

    def _tangent(self, block: Array) -> Array:
        changes, width = self.parameters.changes(block)(0.0), block.shape[1]
        states = (equation.tangent(changes, width) for equation in self._each_equation())
        return self._stacked([self._seen.tangent(changes | {self._state: state}, width) for state in states])

    def _transposed(self, block: Array) -> Array:
        count, components, width = len(self.equations), self.observation.components, block.shape[1]
        table = block.reshape(-1, count, components, width) if count > 1 else block[:, None, None]

        def pull(k: int, part: Array, gradient: Gradient) -> None:
            self._state.set(*self._states[k])
            gradient.add(self._pulled_back(self.equations[k], self._seen, part))

        return self._summed([table[:, k].reshape(-1, width) for k in range(count)], pull)

    def _pulled_back(self, equation: Equation, seen: Quantity, block: Array) -> Changes:
        sums: Changes = {}
        seen.transposed(block, sums)
        if self._state in sums:
            equation.transposed(sums.pop(self._state), sums)
        return sums

    def sparse_form(self, x: Array) -> SparseForm | None:
        self._solve(x)
        if not self._is_sparse:
            return None
        (parameter,), count, parts = self.parameters.each.values(), len(self.equations), []
        assert parameter.field is not None
        probe = Entries.of(self.observation.probe)
        for k, equation in enumerate(self._each_equation()):
            with Owner() as scope:
                load = Entries.of(scope.own(equation.load_matrix(parameter.variable, parameter.field)))
            system = Entries.of(equation.system.matrix)
            # The experiments take turns, among the states as among the readings.
            both = [Entries(count * part.rows + k, count * part.columns + k, part.values) for part in (probe, system)]
            parts.append([*both, replace(load, rows=count * load.rows + k)])
        probes, systems, loads = map(Entries.added, zip(*parts, strict=True))
        return SparseForm(probes, systems, loads, count * len(self.equations[0].values))

    def state(self, parameter: Any, experiment: int = 0) -> dolfinx.fem.Function:
        """The state u for `result.solution`, for a dict of the unknowns, or for the values of the only one."""
        self._solve(parameter)
        return as_function(self.space, self.equations[experiment].values, "state")

    def sensitivities(self, x: Array, points: Any) -> Array:
        """The rows of F′(x) that sensors at `points` would add, indexed by entry of x, point and their readings."""
        self._solve(x)
        with self._observation_at(points) as observation:
            count, blocks = observation.readings.size, []
            for equation in self._each_equation():
                for units in observation.units():
                    gradient = Gradient(self.parameters, units.shape[1])
                    gradient.add(self._pulled_back(equation, observation.quantity, units))
                    blocks.append(gradient.block())
        shape = (self.domain.local_size, len(self.equations), count // observation.components, observation.components)
        return np.hstack(blocks).reshape(shape).transpose(0, 2, 1, 3).reshape(shape[0], shape[2], shape[1] * shape[3])

    def _shown(self, solution: Array) -> tuple[str, Array]:
        return "parameter", solution

    def export(self, result: FitRecord) -> Export:
        return steady_export(self, result, self.state(result.solution), self._shown)
