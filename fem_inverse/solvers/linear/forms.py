"""Which form of the linear algebra suits a model."""

from __future__ import annotations

from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import HasStateEquation
from fem_inverse.core.recursion import HasRecursion
from fem_inverse.solvers.linear.columns import Columns
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.linear.state_form import StateInverse
from fem_inverse.solvers.linear.systems import Inverse, KrylovSystem

METHODS = ("auto", "working-set", "state", "matrix-free")
# Around this size a dense factorisation starts to cost more than a sparse one of the state form.
_SMALL_SET = 1500
_LARGEST_SET = 8000
# A recursion in time is quicker than all but a tiny set, and in a long record more readings than that bind.
_TINY_SET, _SHORT_RECORD = 150, 5000


class Forms:
    """`columns` may grow to `capacity` readings; past that, `whole` works on all of them at once."""

    def __init__(self, problem: Problem, method: str) -> None:
        if method not in METHODS:
            raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        model = problem.model
        inverse: type[Inverse] | None = None
        if isinstance(model, HasRecursion):
            from fem_inverse.solvers.linear.smoother import SmootherInverse  # late: Numba takes a while

            inverse = SmootherInverse
        # A PDE too large to factorise has a state form that is larger still.
        elif isinstance(model, HasStateEquation) and (model.state_equation.system.is_direct or method == "state"):
            inverse = StateInverse
        elif method == "state":
            raise InputError("the state form needs a model that solves a PDE; use the method 'auto'")
        if method == "matrix-free":
            inverse = None
        self.problem, self.columns = problem, Columns(problem)
        self.whole, self.whole_name = KrylovSystem(problem, inverse), "state" if inverse else "matrix-free"
        self._quick = isinstance(model, HasRecursion) and inverse is not None
        automatic = 0 if self._quick else _SMALL_SET if inverse else _LARGEST_SET
        self.capacity = {"auto": automatic, "working-set": _LARGEST_SET}.get(method, 0)
        # How large a set an L∞ fit may try first, and drop at any sign of trouble.
        self.trial = _TINY_SET if self._quick and method == "auto" and problem.space.size <= _SHORT_RECORD else 0

    @property
    def holds_all(self) -> bool:
        """Whether G for all readings is worth storing."""
        return self.problem.count <= min(self.capacity, _SMALL_SET)

    @property
    def least_squares_is_cheap(self) -> bool:
        return self._quick or self.problem.count <= _SMALL_SET
