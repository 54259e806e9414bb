"""The dual system (G + diag(ridge))·q = target of a linear fit, in whichever form suits the model and the prior."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import HasStateEquation
from fem_inverse.kernels.recursion import HasRecursion
from fem_inverse.solvers.linear.columns import Columns
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.linear.state_form import StateInverse
from fem_inverse.solvers.linear.systems import Inverse, KrylovSystem
from fem_inverse.solvers.minimiser import Minimiser, Point

FORMS = ("auto", "working-set", "state", "matrix-free")
# Around this size a dense factorisation starts to cost more than a sparse one of the state form.
_SMALL_SET = 1500
# G on this many readings takes half a gigabyte.
_LARGEST_SET = 8000
# A recursion in time is quicker than all but a tiny set, and in a long record more readings than that bind.
_TINY_SET, _SHORT_RECORD = 150, 5000


class DualSystem:
    """`columns` may grow to `capacity` readings; past that, `whole` works on all of them at once."""

    def __init__(self, problem: Problem, form: str = "auto") -> None:
        model = problem.model
        inverse: Callable[[Array], Inverse] | None = None
        if isinstance(model, HasRecursion) and form != "matrix-free":
            from fem_inverse.solvers.linear.smoother import SmootherInverse, markov_chain  # late: Numba takes a while

            if chain := markov_chain(problem.domain, model.recursion):
                inverse = partial(SmootherInverse, model.recursion, chain, problem.errors)
        self._quick = inverse is not None
        # A PDE too large to factorise has a state form that is larger still.
        if isinstance(model, HasStateEquation) and (model.state_equation.system.is_direct or form == "state"):
            inverse = None if form == "matrix-free" else partial(StateInverse, model.state_equation, problem)
        if form == "state" and inverse is None:
            in_time = "in time the prior l2, h1 or matern"
            raise InputError(f"the state form needs a model that solves a PDE, and {in_time}; use the method 'auto'")
        known = problem.columns
        if (
            known is None
            or known.problem.model is not model
            or known.problem.domain.metric is not problem.domain.metric
        ):
            known = Columns(problem)
        self.problem, self.columns = problem, known
        self.whole, self.whole_name = KrylovSystem(problem, inverse), "state" if inverse else "matrix-free"
        automatic = 0 if self._quick else _SMALL_SET if inverse else _LARGEST_SET
        self.capacity = {"auto": automatic, "working-set": _LARGEST_SET}.get(form, 0)
        # How large a set an L∞ fit may try first, and drop at any sign of trouble.
        self.trial = _TINY_SET if self._quick and form == "auto" and problem.space.size <= _SHORT_RECORD else 0

    @property
    def holds_all(self) -> bool:
        """Whether G for all readings is worth storing."""
        return self.problem.count <= min(self.capacity, _SMALL_SET)

    @property
    def least_squares_is_cheap(self) -> bool:
        return self._quick or self.problem.count <= _SMALL_SET


class LinearMinimiser(Minimiser):
    problem: Problem

    def __init__(self, system: DualSystem) -> None:
        self.system, self.problem = system, system.problem

    @property
    def scale(self) -> float:
        return self.problem.scale

    @property
    def start(self) -> Point:
        zero = 0 * self.problem.data
        return Point(float("inf"), self.measure(self.problem.data), 0.0, zero, {}, zero, is_guess=True)
