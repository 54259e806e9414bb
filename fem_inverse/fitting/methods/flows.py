"""The continuous Gauss–Newton flows of Ramm and Smirnova, and their discrete versions. Their α is ε(t)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.methods.ramlau import SMOOTH, Ramlau
from fem_inverse.fitting.methods.surrogates import pilot_fit
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.fitting.rules.discrepancy import TAU
from fem_inverse.fitting.rules.rule import LEVELLED, Choice, Outcome, Rule
from fem_inverse.solvers.flows.following import Following
from fem_inverse.solvers.flows.stepper import INTEGRATORS, Stepper
from fem_inverse.solvers.flows.systems import InverseFree, Regularised, Schedule
from fem_inverse.solvers.minimiser import Stalled
from fem_inverse.solvers.nonlinear.curvature import squared_norm
from fem_inverse.solvers.nonlinear.functional import Functional
from fem_inverse.solvers.setting import Setting

METHODS = ("flow", "inverse-free", "irgn", "inverse-free-irgn")
# B has this many entries squared, and each of its columns costs a derivative and an adjoint.
MOST_UNKNOWNS = 2000
# The fall of ε in one step of "irgn" that a single Gauss–Newton step still keeps up with.
_IRGN_RATIO = 0.6


@dataclass
class Flow(Method):
    """The fields are the arguments of `fit_flow` that have these names."""

    name: str = "flow"
    epsilon: Any = None
    end: float | None = None
    integrator: str | None = None
    step: float | None = None
    tolerance: float = 1e-3
    tau: float = TAU
    exact_start: bool = True
    monitor: Callable[[float, Array], None] | None = None

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise InputError(f"unknown method {self.name!r}; choose from {', '.join(METHODS)}")
        if self.name.endswith("irgn"):
            if self.integrator not in (None, "euler"):
                raise InputError(f"the method {self.name!r} takes Euler steps; leave the integrator out")
            self.integrator, self.step = "euler", self.step or 1.0
        if self.integrator not in (None, *INTEGRATORS):
            raise InputError(f"unknown integrator {self.integrator!r}; choose from {', '.join(INTEGRATORS)}")
        for name in ("end", "step", "tolerance", "tau"):
            if (number := getattr(self, name)) is not None:
                require_positive(name if name == "tau" else f"the {name}", number)

    @property
    def needs(self) -> tuple[str, ...]:
        return *SMOOTH, "α to be left to it"

    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome:
        if self.name.startswith("inverse-free") and setting.domain.size > MOST_UNKNOWNS:
            raise InputError(
                f"the inverse-free flow stores a dense matrix, so it takes at most {MOST_UNKNOWNS:,} unknowns, not "
                f"{setting.domain.size:,}; use the matrix-free flow (2.1), which is the method 'flow', "
                "or a coarser mesh"
            )
        functional, integrator = Functional(setting), self.integrator or "implicit"
        level, source = None if noise is None else self.tau * noise, "given"
        if noise is None and self.end is None:
            pilot = pilot_fit(setting, Automatic(), None, Ramlau())
            if pilot.choice.failure:
                return pilot
            noise = pilot.choice.noise or functional.origin.misfit
            level = 1.01 * pilot.choice.point.misfit
            source = "estimated"
        system = self._system(functional)
        first = system.first(functional.origin.x)
        try:
            with Stepper(system, first, integrator, self.step or 0.1, self.end or 1e300) as stepper:
                point = Following(stepper, self.end, level, (noise or 0.0) * functional.chance(), self.monitor).run()
            failure, stop = None, "" if level is None else f", by the discrepancy principle for the {source} noise"
        except Stalled as stalled:
            point, failure, stop = stalled.point, str(stalled), ""
        explanation = f"α is ε(t) at t = {point.details['time']:.4g}, where the flow stopped{stop}."
        reason = "it reached the end time" if level is None else f"the RMS residual fell to {level:.4g}"
        reason = LEVELLED if level is not None and point.misfit > level else reason
        details = {"method": self.name, "integrator": integrator, "work": dict(functional.work)}
        return Outcome(Choice(point, explanation, noise, [], failure), functional, point.rows or [], details, reason)

    def _system(self, functional: Functional) -> Regularised:
        scale = squared_norm(functional, functional.origin)
        if not self.name.startswith("inverse-free"):
            return Regularised(functional, self._schedule(scale), scale, self.tolerance)
        system = InverseFree(functional, self._schedule(scale), scale, self.tolerance)
        # With bounds, their penalty is as stiff again as the model.
        system.rate = 1.0 if self.epsilon is not None else (1.0 if functional.bounds is None else 0.6) / scale
        system.exact_start = self.exact_start
        return system

    def _schedule(self, scale: float) -> Schedule:
        if callable(self.epsilon):
            return lambda t: require_positive(f"ε({t:g})", self.epsilon(t))
        if self.epsilon is None and self.name == "irgn":
            return lambda t: scale * _IRGN_RATIO**t
        given = np.ravel(scale if self.epsilon is None else self.epsilon)
        if len(given) not in (1, 3):
            raise InputError("the schedule is c₀, or c₀, c₁ and a, for ε(t) = c₀(c₁ + t)^(−a)")
        first, offset, power = (require_positive("each constant of ε(t)", number) for number in (*given, 1.0, 1.0)[:3])
        return lambda t: first * (offset + t) ** -power
