"""The method for unknowns that are all numbers. It needs no prior and no α."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.parallel import joined
from fem_inverse.fitting.data_terms import DataTerm, Undecided
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.methods.surrogates import MEDIAN_SIZE
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.rules.rule import Choice, Outcome, Rule
from fem_inverse.fitting.term_choice import choose_term
from fem_inverse.solvers.minimiser import Point
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.numbers import NumberFit
from fem_inverse.solvers.setting import Setting

# Huber's threshold and the fit depend on each other, and agree within these rounds.
_ROUNDS = 3


@dataclass
class OnlyNumbers(Method):
    """Afterwards `term` is the data term that was used."""

    start: Any = None
    name = "numbers"

    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome:
        self._functional = functional = Functional(setting, self.start)
        self._history: list[dict[str, Any]] = []
        details: dict[str, Any] = {"method": self.name}
        term = term if noise is None else term.scaled(noise)
        # Least squares comes first: it is smooth, and its residuals tell the other terms of the noise.
        state, failure = self._minimised(DataTerm(), functional.origin)
        if isinstance(term, Undecided):
            taken = setting.domain.size / setting.count
            term, why = choose_term(setting, state.residual, taken, Noise.of(setting, noise))
            details |= {"fit": term.name, "fit_explanation": why}
        self.term = term
        for _ in range(_ROUNDS if term.needs_scale else term.name != "l2"):
            if term.needs_scale:
                noise = float(np.median(joined(setting.comm, np.abs(state.residual[setting.used])))) / MEDIAN_SIZE
                self.term = term.scaled(noise)
            state, failure = self._minimised(self.term, state)
        point = Point(
            np.nan, self.term.misfit(functional, state.fitted), np.nan, state.fitted, solution=state.x, state=state
        )
        choice = Choice(point, "The unknowns are numbers, so the fit has no prior and no α.", noise, failure=failure)
        return Outcome(choice, functional, self._history, details | self.term.facts() | {"work": dict(functional.work)})

    def _minimised(self, term: DataTerm, state: State) -> tuple[State, str | None]:
        fit = NumberFit(self._functional, term)
        state, done = fit.minimised(state)
        self._history += fit.history
        return state, None if done else fit.failure or None
