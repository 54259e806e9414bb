"""All that a fit found. `Result` adds the means to save it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.core.space import Space
from fem_inverse.priors.bounds import Bounds
from fem_inverse.priors.prior import Prior
from fem_inverse.records.scan import Activity


@dataclass
class FitRecord:
    """A solution, why the solver stopped, and how it got there. Arrays hold this rank's entries.

    Attributes:
        model: The operator that was inverted.
        solution: The unknown, a vector of `model.domain`.
        measured: The readings, a vector of `model.range`; NaN where one is missing.
        fitted: The readings that the solution predicts.
        used: Which readings took part in the fit.
        alpha: The weight of the prior. It is infinite if the prior guess meets the readings, and NaN
            for a method that has none.
        converged: False only in the result that `NotConverged` carries.
        reason: Why the solver stopped.
        seconds: Wall time of the solve.
        history: One record for each α that was tried, in order.
        details: What the method adds, such as `duality_gap`. It goes into summary.json.
        warnings: What the user should know before trusting the solution.
        errors: What each residual was divided by: the readings' own errors, or ones.
        bounds: Those that the solution had to keep, if any.
        deviation: The solution's standard deviation, once `laplace` has found it.
        samples: Other solutions for `save` to write, such as those of `Laplace.samples`.
        prior: The prior that the fit used, if any.
        limits: The low and the high end of each reading, if some are intervals. `measured` then has the
            middle of each, or its finite end, and a residual is the distance from the interval.
        image: A SPECT image as `quantify` made it, which `save` then writes in place of the solution.
        covariance: Of the unknowns that are numbers, in their order and their own units.
        residual_max: Greatest |fitted − measured| over the readings used.
        residual_rms: Root mean square of the same.
    """

    model: Operator
    solution: Array
    measured: Array
    fitted: Array
    used: Array
    alpha: float
    converged: bool
    reason: str
    seconds: float
    history: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    errors: Array = field(default_factory=lambda: np.ones(0))
    bounds: Bounds | None = None
    deviation: Array | None = None
    samples: list[Array] = field(default_factory=list)
    prior: Prior | None = None
    limits: tuple[Array, Array] | None = None
    image: Activity | None = None
    covariance: Array | None = None
    residual_max: float = field(init=False)
    residual_rms: float = field(init=False)

    def __post_init__(self) -> None:
        comm = self.model.range.comm
        self.errors = self.errors if len(self.errors) else np.ones(len(self.measured))
        nearest = self.measured if self.limits is None else np.clip(self.fitted, *self.limits)
        residual = (self.fitted - nearest)[self.used]
        self.residual_max = largest(comm, np.abs(residual))
        self.residual_rms = float(np.sqrt(total(comm, residual @ residual) / total(comm, len(residual))))
        self._mark = self.model.catch_up()
        self._prior_space: Space | None = None

    def _is_outdated(self) -> bool:
        """Whether the model has changed since the fit. Collective."""
        return anywhere(self.model.range.comm, self.model.catch_up() != self._mark)

    @property
    def function(self) -> Any:
        """The solution as a `dolfinx.fem.Function`. Collective."""
        fields = [each for each in self.unknowns.values() if not isinstance(each, float)]
        return fields[0] if len(fields) == 1 else self.model.domain.function(self.solution)

    @property
    def unknowns(self) -> dict[str, Any]:
        """Each unknown by its name: a float, a `dolfinx.fem.Function` or a `TimeSeries`. Collective."""
        return self.model.named(self.solution)

    def error(self, truth: Any) -> Any:
        """The relative L² distance from the true values: a number, or for a dict, one for each name. Collective."""
        return self.model.distance(self.solution, truth)

    @property
    def deviations(self) -> dict[str, Any]:
        """The standard deviation of each number, and after `laplace` of the other unknowns too. Collective."""
        others = {} if self.deviation is None else self.model.named_deviations(self.deviation)
        return others | {name: number["deviation"] for name, number in self.details.get("numbers", {}).items()}
