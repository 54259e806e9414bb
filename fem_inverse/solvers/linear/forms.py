"""Which form of the linear algebra suits a model."""

from __future__ import annotations

from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import HasStateEquation
from fem_inverse.solvers.linear.columns import Columns
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.linear.state_form import StateInverse
from fem_inverse.solvers.linear.systems import KrylovSystem

METHODS = ("auto", "working-set", "state", "matrix-free")
# Around this size a dense factorisation starts to cost more than a sparse one of the state form.
_SMALL_SET = 1500
_LARGEST_SET = 8000


class Forms:
    """`columns` may grow to `capacity` readings; past that, `whole` works on all of them at once."""

    def __init__(self, problem: Problem, method: str) -> None:
        if method not in METHODS:
            raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        model = problem.model
        if method == "state" and not isinstance(model, HasStateEquation):
            raise InputError("the state form needs a model that solves a PDE; use the method 'auto'")
        # A PDE too large to factorise has a state form that is larger still.
        factorised = isinstance(model, HasStateEquation) and model.state_equation.system.is_direct
        sparse = method == "state" or (factorised and method != "matrix-free")
        self.problem, self.columns = problem, Columns(problem)
        self.whole = KrylovSystem(problem, StateInverse if sparse else None)
        self.whole_name = "state" if sparse else "matrix-free"
        capacities = {"auto": _SMALL_SET if sparse else _LARGEST_SET, "working-set": _LARGEST_SET}
        self.capacity = capacities.get(method, 0)

    @property
    def holds_all(self) -> bool:
        """Whether G for all readings is worth storing."""
        return self.problem.count <= min(self.capacity, _SMALL_SET)
