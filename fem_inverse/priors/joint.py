"""The prior of several unknowns at once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import total
from fem_inverse.core.product_space import BlockMetric, DenseMetric, ProductSpace
from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty
from fem_inverse.priors.l1 import L1
from fem_inverse.priors.prior import AnySpace, Prior

# Beside a sum of norms, a number's term is this much weaker again, as it would hold the number fast up to a threshold.
_SLACK = 0.01


@dataclass(frozen=True, eq=False)
class Joint(Prior):
    """The sum of each field's own prior, times its factor.

    Args:
        priors: By the names of the fields and histories.
        factors: On their squared norms; by default 1.
        tether: The matrix of the numbers' squared norm. A fit makes it too weak to matter.
        is_smooth: Whether to go by the fields' squared norms, even if their priors are sums of norms.
    """

    priors: dict[str, Prior]
    factors: dict[str, float] = field(default_factory=dict)
    tether: Array | None = None
    is_smooth: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "name", ", ".join(dict.fromkeys(prior.name for prior in self.priors.values())) or "none"
        )

    def on(self, space: AnySpace) -> AnySpace:
        assert isinstance(space, ProductSpace)
        parts = {name: prior.on(space.parts[name]) for name, prior in self.priors.items()}
        if numbers := space.parts.get(""):
            metric = numbers.mass if self.tether is None else DenseMetric(space.comm, self.tether)
            parts[""] = numbers.with_norm(None, metric, None)
        factors = dict.fromkeys(parts, 1.0) | self.factors
        metric = BlockMetric(space, {name: part.metric for name, part in parts.items()}, factors)
        for part in parts.values():
            metric.own(part)
        with metric.building():
            normed = space.with_norm(self, metric, None if self.is_smooth else self._penalty(space, parts, factors))
        normed.parts, normed.factors = parts, factors
        return normed

    def _penalty(self, space: ProductSpace, parts: dict[str, Space], factors: dict[str, float]) -> Penalty | None:
        terms = {name: part.penalty for name, part in parts.items() if part.penalty is not None}
        if not terms:
            return None
        if len(terms) < len(self.priors):
            return None  # a fit then reweighs them

        def per_norm(name: str) -> float:
            """What a field's terms sum to, if its norm is one and its features are as large as its domain."""
            part = parts[name]
            return total(part.comm, part.weights.sum()) ** 0.5 / (part.length if self.priors[name].name == "tv" else 1)

        unit = per_norm(next(iter(terms)))
        weights: dict[str, Any] = {name: unit * factors[name] ** 0.5 / per_norm(name) for name in terms}
        if numbers := parts.get(""):
            roots = np.sqrt(numbers.vector(1.0 if self.tether is None else self.tether.diagonal()))
            typical = total(space.comm, sum(each.measures.sum() for each in terms.values()))
            typical /= total(space.comm, sum(len(each.measures) for each in terms.values()))
            terms[""] = replace(L1().penalty(numbers), measures=np.full(numbers.local_size, typical))
            weights[""] = _SLACK * unit * roots[:, None, None]
        placed = [
            Penalty(each.blocks * weights[name], space.renumbered(name, each.indices), each.measures)
            for name, each in terms.items()
        ]
        return Penalty.added(placed, space.size)

    def _facts(self, space: Space) -> dict[str, Any]:
        assert isinstance(space, ProductSpace)
        each = {name: prior._facts(space.parts[name]) for name, prior in self.priors.items()}
        weighed = {name: facts | {"factor": self.factors.get(name, 1.0)} for name, facts in each.items()}
        return {"prior": self.name, "priors": weighed} | (next(iter(each.values())) if len(each) == 1 else {})

    def stated(self, space: ProductSpace) -> dict[str, float]:
        """`_alpha_per_variance` of those priors that state a deviation."""
        found = {name: prior._alpha_per_variance(space.parts[name]) for name, prior in self.priors.items()}
        return {name: value for name, value in found.items() if value is not None}

    def _alpha_per_variance(self, space: Space) -> float | None:
        assert isinstance(space, ProductSpace)
        return next((value / self.factors.get(name, 1.0) for name, value in self.stated(space).items()), None)


def on_each_field(prior: Prior, space: Space) -> Prior:
    """A fit's prior, for a space that may have several parts."""
    return (
        Joint(dict.fromkeys(space.fields, prior))
        if isinstance(space, ProductSpace) and not isinstance(prior, Joint)
        else prior
    )
