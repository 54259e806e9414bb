"""The unknowns of any PDE in time that is written in UFL."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.history_space import HistorySpace
from fem_inverse.core.parallel import joined, same_everywhere, total
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem import forms
from fem_inverse.fem.dirichlet import EVERYWHERE, Dirichlet
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.elements import total_count
from fem_inverse.fem.equation import Equation
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.observation import Observation
from fem_inverse.fem.quantities import Changes
from fem_inverse.fem.stepping import Schedule, Step, Stepper
from fem_inverse.fem.time_grid import SIMULTANEOUS, TimeGrid, distinct_jumps, even_count
from fem_inverse.fem.variables import SymbolicConstant, SymbolicFunction, Variable, among
from fem_inverse.models.form_export import transient_export
from fem_inverse.models.form_model import SEVERAL_EXPERIMENTS, FormModel, boundaries_of, experiments_of, residuals_of
from fem_inverse.models.parameters import Gradient
from fem_inverse.models.step_choice import StepChoice
from fem_inverse.models.unknowns import Unknown
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

# By default a history has at least, and at most, so many spans.
_FEWEST_SPANS, _MOST_SPANS = 12, 200


class TransientProblem(FormModel):
    """From the unknowns m to readings of the state u, where residual(u, rate, m, v, t) = 0 and rate is ∂u/∂t.

    The run starts at t = 0. It takes implicit steps of second order, and its adjoint is that of those very steps.
    Write an equation of second order in time as a pair of first order. The readings have a row for each time and
    a column for each sensor, with further axes for several experiments and for components.

    Args:
        residual: A function of u, rate, m, v and t that returns a UFL form; or a list, for several experiments.
        points: As for `PDEProblem`. Readings that are a field are given as a list, with one for each time.
        times: Those of the readings, from 0 on, spaced in any way.
        unknown: As for `PDEProblem`, and each may also be a `History`, or a `Field` with times.
        initial: The state at t = 0: a constant, a function of x, UFL, an unknown's name, a tuple of those for
            the state's parts, or a list for several experiments.
        dirichlet: As for `PDEProblem`. A value may also be a function of x and t, and a function that returns
            the dict takes m and t.
        step: The time step. By default it is chosen, and after each fit checked against the noise.
        tolerance: For that choice: the error of the readings, as a share of how much they vary.
        memory: The bytes that stored states and factorisations may take, over all ranks. If the states need more,
            the adjoint works them out again from a few.
        mesh, state, observe, prior, prior_length, degree, solver: As for `PDEProblem`.
    """

    # For subclasses: a constant that is to be t, what else follows t, and what the start is like.
    _clock: dolfinx.fem.Constant | None = None
    _schedules: Sequence[Schedule] = ()
    _starts_steady = _starts_suddenly = False

    def __init__(
        self,
        mesh: Domain | dolfinx.mesh.Mesh,
        residual: forms.Residual | Sequence[forms.Residual],
        points: Any,
        times: Any,
        *,
        state: Any = None,
        unknown: Unknown | Mapping[str, Unknown] | None = None,
        initial: Any = 0.0,
        observe: Any = None,
        dirichlet: Any = None,
        step: float | None = None,
        tolerance: float = 1e-3,
        memory: float = 4e8,
        prior: Prior | str = "h1",
        prior_length: float | None = None,
        degree: int | None = None,
        solver: str = "auto",
    ) -> None:
        self._begin(mesh, state, degree, solver, require_positive("the memory", memory))
        self.times, self._memory, self._now = self._checked(times), memory, 0.0
        initials = [{EVERYWHERE: each} for each in (initial if isinstance(initial, list) else [initial])]
        experiments = experiments_of(residuals_of(residual), boundaries := boundaries_of(dirichlet), initials)
        self._base = Variable(SymbolicFunction(self.space))
        self._time, self._shift = (Variable(SymbolicConstant(self.geometry.mesh, 0.0)) for _ in range(2))
        self._time = self._time if self._clock is None else Variable(self._clock)
        with self.building(), noting(self.warnings):
            self._declare(unknown, [*initials, *boundaries], prior, prior_length, self._history_times)
            observation = self._observe(points, observe)
            self.range = self._range(observation, len(experiments))
            for function, boundary, start in experiments:
                self._add_start(start)
                given = [self._shift, *(each.variable for each in self._schedules)]
                self._add_equation(self._stage(function), boundary, [self._base], self._time, given, lambda: self._now)
                self.equations[-1].load.fleeting = [self._state, self._base]
            self._finish(observation)
        spans = [
            self.times.max() / np.median(np.diff(each.times))
            for each in self.parameters.each.values()
            if each.times is not None
        ]
        end = float(self.times.max())
        jumps = distinct_jumps([time for each in self._schedules for time in each.jumps], end)
        first = TimeGrid.first(self.times, round(max(spans, default=0)), jumps if self._starts_suddenly else None)
        even = None if step is None else TimeGrid.between(jumps, end, require_positive("the step", step), np.zeros(0))
        self._choice = StepChoice(
            self,
            self._run,
            len(self.times),
            even or first,
            even is None,
            require_positive("the tolerance", tolerance),
        )
        self._grid: TimeGrid | None = None

    @property
    def steps(self) -> Array:
        """The size of each time step, as chosen so far."""
        return self._choice.grid.sizes

    def _checked(self, given: Any) -> Array:
        times = np.atleast_1d(as_real(given, "the times")).copy()
        if not same_everywhere(self.comm, times):
            raise InputError("the ranks were given different times; every rank must pass them all")
        if times.ndim != 1 or not len(times) or not (np.isfinite(times).all() and times.min() >= 0 and times.max() > 0):
            raise InputError("the times must be a list of finite numbers, counted from the run's start at 0")
        return times

    def _history_times(self, given: Any) -> Array:
        if given is None:
            spans = even_count(self.times, _MOST_SPANS) or min(len(self.times), _MOST_SPANS)
            given = 1 + spans * -(-_FEWEST_SPANS // spans)
        times = np.linspace(0, self.times.max(), given) if isinstance(given, Integral) else as_real(given, "the times")
        if times.ndim != 1 or len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise InputError("an unknown's times must be at least two rising numbers, or how many there are")
        return times.copy()

    def _range(self, observation: Observation, count: int) -> Any:
        if isinstance(table := observation.readings, TableSpace):
            split = len(table.places), count, observation.components
            return TableSpace(self.comm, self.times[:, None], columns=int(np.prod(split)), split=split)
        if count > 1:
            raise InputError(SEVERAL_EXPERIMENTS)
        return self.own(HistorySpace(self.comm, self.times, observation.readings, evenly=True))

    def _add_start(self, values: Mapping[Any, Any]) -> None:
        parameters = self.parameters
        start = self.own(
            Dirichlet(self.geometry, self.space, values, parameters.variables, parameters.names, lambda: 0.0)
        )
        for quantity in start.quantities:
            quantity.vary(parameters.variables, self._allowance)
        self._starts.append(start)

    def _stage(self, residual: forms.Residual) -> ufl.Form:
        u, rate = self._state.symbol, SymbolicFunction(self.space)
        form = forms.called(
            residual, "the residual", u=u, rate=rate, m=self.parameters.symbols, v=self._test, t=self._time.symbol
        )
        if not among([Variable(rate)], forms.require_residual(form, self._test)):
            raise InputError("the residual must depend on the rate; for an equation that has none, use PDEProblem")
        return ufl.replace(form, {rate: self._shift.symbol * (u - self._base.symbol)})

    def _move_to(self, time: float) -> None:
        self._now = time
        self._time.set(time, time)
        self.parameters.move_to(time)
        for schedule in self._schedules:
            # A step that ends on a jump belongs to the time before it.
            schedule.move_to(time - SIMULTANEOUS * self.times.max() * (time > 0))

    # Tables of readings are indexed by time, experiment, an entry of one observation, and column.

    def _untabled(self, table: Array) -> Array:
        """From this rank's entries of each observation to its entries of the range."""
        times, count, _, width = table.shape
        if not isinstance(self.range, TableSpace):
            return table[:, 0].transpose(1, 0, 2).reshape(-1, width)
        whole = joined(self.comm, table.transpose(2, 0, 1, 3)).reshape(
            -1, self.observation.components, times, count, width
        )
        return whole.transpose(2, 0, 3, 1, 4).reshape(-1, width)[self.range.owned]

    def _tabled(self, block: Array) -> Array:
        times, count, width = len(self.times), len(self.equations), block.shape[1]
        if not isinstance(self.range, TableSpace):
            return block.reshape(-1, 1, times, width).transpose(2, 1, 0, 3)
        whole = joined(self.comm, block).reshape(times, -1, count, self.observation.components, width)
        return whole.transpose(0, 2, 1, 3, 4).reshape(times, count, -1, width)[:, :, self.observation.readings.owned]

    def _note(self, table: Array, end: int, observed: Array) -> None:
        rows, shares = self._stencils[end]
        table[rows] += shares[:, None, None] * observed

    def _predict(self, x: Array) -> Array:
        return self._choice.readings(x)

    def _use(self, grid: TimeGrid, x: Array) -> None:
        if grid is not self._grid:
            self._tabulation.forget()
            self._grid, self._stencils, self._background = grid, grid.stencils(self.times), None
            self._steppers = [Stepper(each, grid, self._base, self._shift, self._move_to) for each in self.equations]
            for equation in self.equations:
                # The factors for other steps may serve again, if there is room to spare.
                equation.forget([self._time, *[self._shift] * (self._allowance.left < self._memory / 2)])
        self._at, self._sweeps, self._steps = None, 0, list[list[Step]]()
        self._take(x, self._base)
        # A step has two states. What the steps leave of the memory goes to the matrices.
        self._room = int(self._memory / (8 * total_count(self.space)))
        self._stores = not self.is_linear and 2 * len(grid.sizes) * len(self.equations) <= self._room
        stored = 0 if self.is_linear else 2 * len(grid.sizes) * len(self.equations) if self._stores else self._room
        self._allowance.resize(self._memory - stored * 8 * total_count(self.space))

    def _keep(self, is_repeated: bool) -> None:
        """What goes with a state can serve again only if that is stored. A matrix that does not can at any rate."""
        self._seen.keeps = is_repeated and self._stores
        for equation in self.equations:
            equation.load.keeps = is_repeated and (self._stores or self.is_linear)
            is_lasting = not {self._state, self._base} & {*equation.systems.variables}
            equation.keeps = self._stores or is_lasting

    def _start(self, experiment: int) -> Array:
        self._move_to(0.0)
        if self._starts_steady:
            self._shift.set(0.0, 0.0)
            self._base.set(np.zeros(len(self.equations[experiment].values)))
            return self.equations[experiment].solve()
        self._state.set(values := self._starts[experiment].lift())
        return values

    def _origin(self, experiment: int) -> Equation | Dirichlet:
        """What gives the start. Its derivatives hold right after `_start`."""
        return self.equations[experiment] if self._starts_steady else self._starts[experiment]

    def _run(self, x: Array, grid: TimeGrid) -> Array:
        """This rank's readings on any grid."""
        self._use(grid, x)
        self._keep(False)
        table = np.zeros((len(self.times), len(self.equations), self._seen.size, 1))
        for k, stepper in enumerate(self._steppers):
            start, steps = self._start(k), list[Step]()
            if len(self._stencils[0][0]):
                self._note(table[:, k], 0, self._seen.value()[:, None])
            for step in stepper.run(start):
                steps += [step] * self._stores
                if len(self._stencils[step.number + 1][0]):
                    self._note(table[:, k], step.number + 1, self._seen.value()[:, None])
            self._steps.append(steps)
        return self._untabled(table)[:, 0]

    def _again(self, experiment: int, backwards: bool) -> Iterable[Step]:
        stepper, order = self._steppers[experiment], -1 if backwards else 1
        if self.is_linear:
            return [Step(number) for number in range(len(stepper.times))][::order]
        if self._stores:
            return self._steps[experiment][::order]
        start = self._start(experiment)
        return stepper.backwards(start, self._room) if backwards else stepper.run(start)

    def _restart(self) -> None:
        super()._restart()
        self._choice.doubt()

    def _tangent(self, block: Array) -> Array:
        changes, width = self.parameters.changes(block), block.shape[1]
        table = np.zeros((len(self.times), len(self.equations), self._seen.size, width))
        self._keep(True)

        def note(k: int, end: int, change: Array) -> None:
            if len(self._stencils[end][0]):
                self._note(table[:, k], end, self._seen.tangent(changes(self._now) | {self._state: change}, width))

        for k, stepper in enumerate(self._steppers):
            self._start(k)
            note(k, 0, change := self._origin(k).tangent(changes(0.0), width))
            for step in self._again(k, backwards=False):
                note(k, step.number + 1, change := stepper.tangent(step, change, changes))
        self._sweeps += 1
        return self._untabled(table)

    def _transposed(self, block: Array) -> Array:
        table = self._tabled(block)
        self._keep(self._sweeps > 0 or block.shape[1] > 1)
        found = self._summed([table[:, k] for k in range(len(self.equations))], self._swept_back)
        self._sweeps += 1
        return found

    def _swept_back(self, experiment: int, table: Array, gradient: Gradient) -> None:
        stepper, is_read = self._steppers[experiment], total(self.comm, np.count_nonzero(table, axis=(1, 2))) > 0
        last = max(end for end, (rows, _) in enumerate(self._stencils) if is_read[rows].any())

        def read(end: int) -> Any:
            """What the readings add to the adjoint of the state."""
            (rows, shares), sums = self._stencils[end], Changes()
            if len(rows):
                self._seen.transposed(np.tensordot(shares, table[rows], 1), sums)
                gradient.add(sums, self._now)
            return sums.get(self._state, 0.0)

        adjoint, sums = np.zeros((len(self._starts[experiment].fixed), table.shape[2])), Changes()
        for step in self._again(experiment, backwards=True):
            if step.number < last:
                stepper.revisit(step, 1)
                adjoint = stepper.transposed(step, adjoint + read(step.number + 1), gradient.add)
        self._start(experiment)
        self._origin(experiment).transposed(adjoint + read(0), sums)
        gradient.add(sums)

    def expect(self, measured: Array, errors: Array) -> None:
        # The step is settled now, since nothing may change it while the solvers work.
        self._choice.expect(self.default_point())

    def sharpen(self, x: Array, errors: Array, noise: float) -> bool:
        with noting(self.warnings):
            super().sharpen(x, errors, noise)
            return self._choice.sharpen(x, errors, noise)

    def facts(self) -> dict[str, Any]:
        return {"time_steps": len(self.steps), "time_step": float(self.steps.max()), "time_error": self._choice.error}

    def states(self, parameter: Any, experiment: int = 0, times: Any = None) -> list[dolfinx.fem.Function]:
        """The state at each of `times`, by default those of the readings. `parameter` is as for `PDEProblem.state`."""
        self._solve(parameter)
        times = self.times if times is None else np.atleast_1d(as_real(times, "the times"))
        if not ((times >= 0) & (times <= self.times.max())).all():
            raise InputError(f"the run lasts from 0 to {self.times.max():g}, so it has no state at other times")
        stencils, start = self._choice.grid.stencils(times), self._start(experiment)
        states = np.zeros((len(times), len(start)))
        states[stencils[0][0]] += stencils[0][1][:, None] * start
        with noting(self.warnings):
            for step in self._steps[experiment] or self._steppers[experiment].run(start):
                rows, shares = stencils[step.number + 1]
                states[rows] += shares[:, None] * step.end
        return [as_function(self.space, state, "state") for state in states]

    def state(self, parameter: Any, experiment: int = 0, time: float | None = None) -> dolfinx.fem.Function:
        """The state at one time, by default the last."""
        return self.states(parameter, experiment, self.times.max() if time is None else time)[0]

    def export(self, result: FitRecord) -> Export:
        return transient_export(self, result, self.times, lambda times: self.states(result.solution, 0, times))
