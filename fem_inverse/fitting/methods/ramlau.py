"""Ramlau's methods: Sα, Tα, Rα, TIGRA and ITP, which follow a local minimiser of Φ down in α."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.operator import Bilinear
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.path import Path
from fem_inverse.fitting.rules.rule import Outcome, Rule, attempted, follow
from fem_inverse.solvers.nonlinear.curvature import guaranteed_radius
from fem_inverse.solvers.nonlinear.functional import Functional
from fem_inverse.solvers.nonlinear.tikhonov import Tikhonov
from fem_inverse.solvers.setting import Setting

# Each method's steps, and whether it reaches a given α by continuation.
METHODS = {
    "auto": ("R", True),
    "r": ("R", True),
    "s": ("S", False),
    "t": ("T", False),
    "tigra": ("descent", True),
    "itp": ("descent", True),
    "descent": ("descent", False),
}
# What a method needs that follows the gradient of Φ.
SMOOTH = "least squares", "a squared norm as its prior", "readings that are numbers"
# The papers' stop at this many times the noise, and their ratio of one α to the last.
PAPER_TAU, _PAPER_RATIO = 5.0, 0.7


@dataclass(frozen=True)
class Ramlau(Method):
    """The fields are the arguments of `fit_nonlinear` that have these names; `signal` is the minimiser's."""

    name: str = "auto"
    tolerance: float = 1e-7
    as_printed: bool = False
    paper_step: bool = False
    ratio: float | None = None
    first_alpha: float | None = None
    source_norm: float | None = None
    start: Any = None
    signal: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise InputError(f"unknown method {self.name!r}; choose from {', '.join(METHODS)}")
        for name in ("tolerance", "first_alpha", "source_norm"):
            if (number := getattr(self, name)) is not None:
                require_positive(name, number)
        if self.ratio is not None and not 0 < self.ratio < 1:
            raise InputError(f"the ratio must be between 0 and 1, not {self.ratio:g}")
        if self.paper_step and METHODS[self.name][0] != "descent":
            raise InputError("the paper's step size is for steepest descent on a bilinear model")

    @property
    def title(self) -> str:
        return "the paper's step size" if self.paper_step else super().title + " as printed" * self.as_printed

    @property
    def needs(self) -> tuple[str, ...]:
        return (*SMOOTH, *["a bilinear model"] * self.paper_step)

    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome:
        functional = Functional(setting, None if self.start is None else setting.domain.vector(self.start))
        minimiser, bilinear = self._minimiser(functional, rule, noise), isinstance(setting.model, Bilinear)
        known = Noise.of(setting, None) if noise is None and rule.fixed_alpha is None else Noise(noise)
        with Path(minimiser) as path:
            choice = follow(rule, path, known).choice
            if bilinear and not (self.as_printed or choice.failure) and path.history and setting.bounds is None:
                end = choice
                choice = attempted(lambda: replace(end, point=path.found(lambda: minimiser.leave_saddles(end.point))))
        state = choice.point.state
        details: dict[str, Any] = {"method": self.name, "objective": state.value(choice.point.alpha)}
        if bilinear and noise and self.source_norm:
            details["guaranteed_radius"] = guaranteed_radius(functional, state, noise, self.source_norm)
        details |= {"contraction_threshold": minimiser.threshold, "work": dict(functional.work)}
        return Outcome(choice, functional, path.history, details)

    def _minimiser(self, functional: Functional, rule: Rule, noise: float | None) -> Tikhonov:
        (kind, continues), bilinear = METHODS[self.name], isinstance(functional.model, Bilinear)
        steps = "paper" if self.paper_step else kind
        minimiser = Tikhonov(functional, steps, self.as_printed, noise or 0.0, self.tolerance)
        # On the way to a given α nothing is decided, so the strides can be longer.
        stride = 0.01 if rule.name == "given" and not bilinear else 0.1
        minimiser.ratio = self.ratio or (_PAPER_RATIO if self.as_printed or kind == "descent" else stride)
        convex = minimiser.convex_alpha(self.name not in ("auto", "t") or self.as_printed or bilinear)
        given = None if continues else rule.fixed_alpha
        minimiser.first_alpha = self.first_alpha or given or convex / (minimiser.ratio if self.as_printed else 1)
        minimiser.guess_is_allowed, minimiser.signal = self.start is None, self.signal
        return minimiser
