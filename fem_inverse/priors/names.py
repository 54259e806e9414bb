"""The priors by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.space import Space
from fem_inverse.priors.h1 import H1
from fem_inverse.priors.l1 import L1
from fem_inverse.priors.l2 import L2
from fem_inverse.priors.matern import Matern
from fem_inverse.priors.prior import AnySpace, Prior
from fem_inverse.priors.total_variation import TotalVariation

# Each is made from a length, which it need not use.
PRIORS: dict[str, Callable[[Any], Prior]] = {
    "l2": lambda length: L2(),
    "h1": H1,
    "matern": Matern,
    "tv": TotalVariation,
    "l1": lambda length: L1(),
}


def as_prior(prior: Prior | str, length: Any = None) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if not (isinstance(prior, str) and prior in PRIORS):
        hint = ", which is for a fit and not for a model" * (isinstance(prior, str) and prior == "auto")
        raise InputError(f"unknown prior {prior!r}{hint}; choose from {', '.join(PRIORS)}, or give a Prior")
    return PRIORS[prior](length)


def with_prior(space: AnySpace, prior: Prior | str, length: float | None) -> AnySpace:
    """A model's domain: `space`, which it takes over, with the model's own prior."""
    with space.building():
        chosen = as_prior(prior, length)
        domain = chosen.on(space)
    domain.own(space)
    if length is not None and (chosen is prior or domain.metric is space.mass):
        cause = "is an object" if chosen is prior else "has no length"
        caution(space.comm, f"The prior {chosen.name} {cause}, so the length given plays no part.")
    return domain


def prior_of(space: Space) -> Prior:
    return space.prior or L2()
