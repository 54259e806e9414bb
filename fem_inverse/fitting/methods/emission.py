"""MLEM and OSEM. With no prior, stopping early is what keeps the solution smooth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import HasSubsets, LinearOperator, Subset
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.path import Path
from fem_inverse.fitting.rules.rule import Choice, Outcome, Rule, attempted, follow
from fem_inverse.solvers.emission import MOST_UPDATES, Counted, CrossValidated, Updates, deviance
from fem_inverse.solvers.minimiser import Point
from fem_inverse.solvers.penalised_emission import PenalisedEmission
from fem_inverse.solvers.setting import Setting

# A prior may cost at least this factor in the misfit, against as many iterations without it.
_ROOM = 1.02


@dataclass(frozen=True)
class Emission(Method):
    """The fields are the arguments of `fit_em` that have these names. Unless `penalised`, it leaves the prior out."""

    name: str = "osem"
    iterations: int | None = None
    subsets: int | None = None
    start: Any = None
    penalised: bool = True

    def __post_init__(self) -> None:
        for name in ("iterations", "subsets"):
            if (number := getattr(self, name)) is not None and not (number >= 1 and number % 1 == 0):
                raise InputError(f"{name} must be a whole number from 1, not {number}")

    @property
    def title(self) -> str:
        return "expectation maximisation"

    @property
    def needs(self) -> tuple[str, ...]:
        return "a linear model", "counts"

    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome:
        updates, first = self._begin(setting)
        count, reason = len(updates.subsets), "it ran the given number of iterations"
        details: dict[str, Any] = {"method": "osem" if count > 1 else "mlem", "subsets": count}
        if self.penalised:
            return self._with_prior(updates, first, rule, noise, details)
        if self.iterations is None and anywhere(setting.comm, updates.counts):
            x, fitted, levelled = (method := CrossValidated(updates)).run(first)
            history, best = method.history, min(method.history, key=lambda row: row["cross_validation"])
            reason = "by cross-validation, more iterations would fit little but noise"
            reason = reason if levelled else f"the fit still improved at the limit of {MOST_UPDATES} updates"
        else:
            fitted = setting.model(x := Counted(updates, int(self.iterations or 1)).run(first))
            history = [best := {"iterations": int(self.iterations or 1), "deviance": deviance(setting, fitted)}]
        explanation = (
            f"Stopped after iteration {best['iterations']}{f', with {count} subsets' * (count > 1)}: {reason}."
        )
        point = Point(np.nan, max(best["deviance"], 0.0) ** 0.5, np.nan, fitted, solution=x)
        return Outcome(Choice(point, explanation), setting, history, details | best, reason)

    def _begin(self, setting: Setting) -> tuple[Updates, Array]:
        model, comm = cast(LinearOperator, setting.model), setting.comm
        x = setting.domain.vector(1.0 if self.start is None else self.start)
        if anywhere(comm, not (x >= 0).all() or (model.background < 0).any() or np.isinf(x).any()):
            raise InputError("the background and the start must not be negative")
        if setting.bounds is not None and anywhere(comm, setting.bounds.upper < 0):
            raise InputError(
                "expectation maximisation gives no negative value, so the upper bound must not be negative"
            )
        if anywhere(comm, setting.errors != 1):
            raise InputError("expectation maximisation takes the errors from the counts; leave them out")
        wanted = 1 if self.name == "mlem" else self.subsets and int(self.subsets)
        if isinstance(model, HasSubsets):
            subsets = model.subsets(wanted)
        elif wanted in (None, 1):
            forward = partial(multiply, model.matrix)
            subsets = [Subset(np.arange(model.range.local_size), forward, partial(forward, transpose=True))]
        else:
            raise InputError("this model has no subsets; leave them out")
        updates = Updates(setting, model.background, subsets)
        x[updates.unseen() & (not self.penalised)] = 0
        if self.start is None:
            x *= total(comm, updates.counts.sum()) / (total(comm, updates.gains.sum()) or 1.0)
        return updates, x if setting.bounds is None else setting.bounds.clip(x)

    def _with_prior(
        self, updates: Updates, first: Array, rule: Rule, noise: float | None, details: dict[str, Any]
    ) -> Outcome:
        setting, iterations = updates.readings, int(self.iterations or max(MOST_UPDATES // len(updates.subsets), 1))
        plain = first if rule.fixed_alpha else Counted(updates, iterations).run(first)
        with Path(PenalisedEmission(updates, first, iterations, plain)) as path:
            if not rule.follows_noise or not anywhere(setting.comm, updates.counts):
                choice = follow(rule, path, Noise()).choice
            else:
                found = f"Discrepancy principle, for the given root of the deviance, {noise}."
                if noise is None:
                    stopped, least = CrossValidated(updates).run(first)[1], deviance(setting, setting.model(plain))
                    noise = max(deviance(setting, stopped), _ROOM**2 * least) ** 0.5
                    found = "A fit with no prior came first, and stopped by cross-validation. "
                    found += f"This fit has the least prior at the same deviance, {noise**2:.4g}."
                level = noise
                choice = attempted(lambda: Choice(path.within(level), found, level))
        details |= {"iterations": iterations, "deviance": choice.point.misfit**2}
        return Outcome(choice, setting, path.history, details, f"it ran {iterations} iterations")
