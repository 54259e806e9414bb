"""The rules by name."""

from __future__ import annotations

from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.fitting.rules.balancing import PAPER_SIGMA, Balancing, PrintedBalancing
from fem_inverse.fitting.rules.discrepancy import TAU, Discrepancy
from fem_inverse.fitting.rules.evidence import Evidence
from fem_inverse.fitting.rules.given import Given
from fem_inverse.fitting.rules.rule import Rule


def as_rule(alpha: str | float, sigma: float = PAPER_SIGMA, tau: float = TAU) -> Rule:
    sigma, tau = require_positive("sigma", sigma), require_positive("tau", tau)
    if not isinstance(alpha, str):
        return Given(require_positive("alpha", alpha))
    rules = (Automatic(tau), Balancing(), PrintedBalancing(sigma=sigma), Discrepancy(tau), Evidence())
    for rule in rules:
        if rule.name == alpha:
            return rule
    raise InputError(f"unknown rule {alpha!r} for alpha; give a number or one of {', '.join(r.name for r in rules)}")
