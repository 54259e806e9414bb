"""The default method: whichever minimiser suits what the model, the data term and the prior offer."""

from __future__ import annotations

from dataclasses import dataclass, field

from fem_inverse.core.errors import InputError
from fem_inverse.fitting.data_terms import DataTerm, Linf, Undecided
from fem_inverse.fitting.methods.linear import screened, solve_linear
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.methods.ramlau import Ramlau
from fem_inverse.fitting.methods.surrogates import pilot_fit, solve_by_surrogates
from fem_inverse.fitting.noise import Noise, estimate_scatter
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.fitting.rules.rule import Outcome, Rule
from fem_inverse.fitting.term_choice import TAILS, choose_term
from fem_inverse.solvers.linear.dual import FORMS, DualSystem
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting


@dataclass(frozen=True)
class Default(Method):
    """`name` is the form of the Newton step. With `local`, even a linear model is followed down in α by `smooth`."""

    name: str = "auto"
    smooth: Ramlau = field(default_factory=Ramlau)
    local: bool = False

    def __post_init__(self) -> None:
        if self.name not in FORMS:
            raise InputError(f"unknown method {self.name!r}; choose from {', '.join(FORMS)}")

    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome:
        is_linear, is_norm = setting.model.is_linear and not self.local, term.is_norm and setting.limits is None
        if is_linear and is_norm:
            return self._linear(setting, term, rule, noise)
        if is_norm and not term.linf and setting.domain.penalty is None and self.name == "auto":
            return self.smooth.solve(setting, term, rule, noise)
        pilot = None
        if not is_linear:
            # Errors spread evenly within their bound have this deviation.
            deviation = noise / (3**0.5 if term.linf else 1.0) if noise and is_norm else None
            is_same = is_norm and not term.linf and rule.rests_on_noise
            pilot = pilot_fit(setting, rule if is_same else Automatic(), deviation, self.smooth)
            if is_same and pilot.choice.failure:
                return pilot
        if isinstance(term, Undecided):
            residual = 0 * setting.errors if pilot is None else pilot.choice.point.state.residual
            term, why = choose_term(setting, residual, 0.0, Noise.of(setting, noise))
            return _told(self.solve(setting, term, rule, noise), term, why)
        return solve_by_surrogates(setting, term, rule, Noise.of(setting, noise), self.name, pilot)

    def _linear(self, setting: Setting, term: DataTerm, rule: Rule, level: float | None) -> Outcome:
        system = DualSystem(problem := Problem(setting), self.name)
        noise, has_tails, why = Noise.of(setting, level), False, None
        has_signal = problem.peak(problem.data) > 0
        if isinstance(term, Linf) and (isinstance(rule, Automatic) or not term.keep_outliers) and has_signal:
            noise, has_tails = screened(system, term, noise)
        if isinstance(term, Undecided):
            residual, taken = 0 * problem.data, 0.0
            if has_signal:
                noise.scatter = scatter = noise.scatter or estimate_scatter(system)
                residual, taken = scatter.fit.predicted - problem.data, scatter.fit.degrees_of_freedom / problem.count
            term, why = choose_term(problem, residual, taken, noise)
        outcome = solve_linear(system, term.linf, rule, noise)
        outcome.choice.warnings[:0] = [TAILS] * (has_tails and term.linf)
        return _told(outcome, term, why)


def _told(outcome: Outcome, term: DataTerm, why: str | None) -> Outcome:
    outcome.details |= {} if why is None else {"fit": term.name, "fit_explanation": why}
    return outcome
