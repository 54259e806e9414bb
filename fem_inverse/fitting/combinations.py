"""The one place that refuses a combination: a method or a rule needs what the other parts do not offer."""

from __future__ import annotations

from collections.abc import Iterable, Set
from typing import Protocol

from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Bilinear
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.solvers.setting import Setting

# What a part may need, and what the user can do if nothing offers it.
REMEDIES = {
    "a linear model": "for counts and a nonlinear model, use fit(..., term='poisson')",
    "a bilinear model": "leave paper_step out",
    "least squares": "use the method 'auto', or the data term l2",
    "a likelihood": "use the rule 'auto', or the data term l2",
    "counts": "use the method 'auto', or the data term poisson",
    "readings that are numbers": "for intervals, use the method 'auto'",
    "a squared norm as its prior": "use the method and the rule 'auto', or the prior l2, h1 or matern",
    "a noise level": "give it, or use the rule 'auto'",
    "α to be left to it": "use the rule 'auto', or the method 'auto'",
}


class Part(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def needs(self) -> tuple[str, ...]: ...


def offers_of(setting: Setting, term: DataTerm, noise: float | None, follows_noise: bool) -> set[str]:
    held = {
        "a linear model": setting.model.is_linear,
        "a bilinear model": isinstance(setting.model, Bilinear),
        "readings that are numbers": setting.limits is None,
        "a squared norm as its prior": setting.domain.penalty is None,
        "a noise level": noise is not None,
        "α to be left to it": follows_noise,
    }
    return {name for name, is_held in held.items() if is_held} | term.offers


def require_compatible(parts: Iterable[Part], offers: Set[str]) -> None:
    for part in parts:
        for need in part.needs:
            if need not in offers:
                raise InputError(f"{part.title} needs {need}; {REMEDIES[need]}")
