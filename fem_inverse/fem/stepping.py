"""Steps in time by Alexander's two-stage SDIRK method, with their exact derivative and its transpose.

It has second order and is L-stable, and its last stage is the new state, so it also suits constraints such as
incompressibility. Each stage is a steady equation, in which the rate is (u − base)/(γ·step). Both have one matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import pause
from fem_inverse.fem.equation import Equation
from fem_inverse.fem.quantities import Changes
from fem_inverse.fem.time_grid import TimeGrid
from fem_inverse.fem.variables import Variable

_GAMMA = 1 - 0.5**0.5
# The second stage's base lies this far along the way from the old state to the first stage.
_REACH = (1 - _GAMMA) / _GAMMA
# Steps between chances to write a checkpoint, or to stop at a signal.
_PAUSE = 64


class Schedule(Protocol):
    """A variable whose value is known at each time, and constant between its `jumps`."""

    variable: Variable
    jumps: Sequence[float]

    def move_to(self, time: float) -> None: ...


@dataclass(frozen=True)
class Step:
    """The state before it and after each stage, with their marks. A model that is linear needs none of them."""

    number: int
    states: tuple[Array, Array, Array] | None = None
    marks: tuple[Hashable, Hashable] = (None, None)

    @property
    def end(self) -> Array:
        assert self.states is not None
        return self.states[2]


@dataclass
class Stepper:
    """For one equation on one grid. `move_to` sets all that depends on the time."""

    equation: Equation
    grid: TimeGrid
    base: Variable
    shift: Variable
    move_to: Callable[[float], None]

    def __post_init__(self) -> None:
        ends = self.grid.ends
        self.times = np.column_stack([ends[:-1] + _GAMMA * self.grid.sizes, ends[1:]]).tolist()

    def _shift_of(self, number: int) -> float:
        return 1 / (_GAMMA * float(self.grid.sizes[number]))

    def _begin(self, number: int, stage: int) -> float:
        if stage == 0 and number % _PAUSE == _PAUSE - 1:
            pause(self.equation.comm)
        shift, time = self._shift_of(number), self.times[number][stage]
        self.shift.set(shift, shift)
        self.move_to(time)
        return time

    def advance(self, number: int, before: Array) -> Step:
        """Afterwards the variables are those of the step's end."""
        equation = self.equation
        self._begin(number, 0)
        self.base.set(before)
        middle, first = equation.solve(before), equation.state.mark
        self._begin(number, 1)
        self.base.set(before + _REACH * (middle - before))
        after = equation.solve(middle)
        return Step(number, (before, middle, after), (first, equation.state.mark))

    def run(self, before: Array, start: int = 0, stop: int | None = None) -> Iterator[Step]:
        for number in range(start, len(self.times) if stop is None else stop):
            step = self.advance(number, before)
            before = step.end
            yield step

    def revisit(self, step: Step, stage: int) -> float:
        """Put the variables as they were at the end of a stage, and return its time."""
        time = self._begin(step.number, stage)
        if step.states is not None:
            before, middle, _ = step.states
            self.base.set(before + _REACH * (middle - before) if stage else before, (step.marks[stage],))
            self.equation.state.set(step.states[stage + 1], step.marks[stage])
        return time

    def tangent(self, step: Step, before: Array, changes: Callable[[float], Changes]) -> Array:
        width = before.shape[1]
        middle = self.equation.tangent(changes(self.revisit(step, 0)) | {self.base: before}, width)
        base = before + _REACH * (middle - before)
        return self.equation.tangent(changes(self.revisit(step, 1)) | {self.base: base}, width)

    def transposed(self, step: Step, after: Array, take: Callable[[Changes, float], None]) -> Array:
        """From the adjoint of the state after the step to that before. `take` gets the other variables' shares."""
        base = self._stage_back(step, 1, after, take)
        return (1 - _REACH) * base + self._stage_back(step, 0, _REACH * base, take)

    def _stage_back(self, step: Step, stage: int, block: Array, take: Callable[[Changes, float], None]) -> Array:
        time, sums = self.revisit(step, stage), Changes()
        self.equation.transposed(block, sums)
        take(sums, time)
        return sums[self.base]

    def responses(self, probes: Array, load: Variable) -> Iterator[Array]:
        """After each step, the derivative of probesᵀ·state by a variable that acts from the start on.

        For a linear equation whose coefficients do not change with time. All its steps then commute, so the
        transposed equation may run forwards, once for all times.
        """

        def stage(number: int, index: int, stored: Array) -> tuple[Array, Array]:
            self._begin(number, index)
            shift, sums = self._shift_of(number), Changes()
            self.equation.transposed(probes + shift * stored, sums)
            return sums[self.base] / shift, sums[load]

        stored = np.zeros(probes.shape)
        for number in range(len(self.times)):
            middle, _ = stage(number, 0, stored)
            stored, response = stage(number, 1, stored + _REACH * (middle - stored))
            yield response

    def backwards(self, start: Array, room: int) -> Iterator[Step]:
        """The steps from last to first, worked out again from no more than `room` stored states.

        The schedule is the binomial one of Griewank and Walther, which repeats the fewest steps.
        """
        import checkpoint_schedules as schedules  # late: it loads Numba

        stored, state, step = dict[int, Array](), start, Step(0)
        for action in schedules.MultistageCheckpointSchedule(
            len(self.times), max(min(room, len(self.times) - 1), 1), 0
        ):
            if isinstance(action, schedules.Forward):
                stored |= {action.n0: state} if action.write_ics else {}
                for step in self.run(state, action.n0, action.n1):
                    state = step.end
            elif isinstance(action, schedules.Reverse):
                yield step
            elif isinstance(action, schedules.Move):
                state = stored.pop(action.n)
            elif isinstance(action, schedules.Copy):
                state = stored[action.n]
            elif isinstance(action, schedules.EndReverse):
                return
