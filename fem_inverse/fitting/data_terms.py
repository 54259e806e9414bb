"""The data terms: how a fit measures the misfit of the readings. It minimises ½·misfit² + α·R."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.parallel import anywhere, joined
from fem_inverse.solvers.setting import Setting

# Huber's threshold, in deviations, at which a fit of Gaussian errors keeps 95% of its efficiency.
_HUBER = 1.345
# No more than this share of the readings count as gross errors, or the noise would shrink with each that is left out.
_MOST_GROSS = 0.2
# Expected counts below this share of the greatest reading cost as a parabola does, so that zero is no barrier.
_LEAST_COUNT = 1e-4


@dataclass(frozen=True)
class DataTerm:
    """The RMS residual. The others say how they differ from it.

    Attributes:
        is_norm: Whether the convex minimisers have it as it is. If not, they fit it by reweighting.
        offers: What methods and rules may ask of it.
    """

    name = "l2"
    linf, is_norm, needs_scale = False, True, False
    offers = frozenset({"least squares", "a likelihood"})

    def misfit(self, setting: Setting, fitted: Array) -> float:
        return setting.rms(setting.residual(fitted))

    def factors(self, setting: Setting, fitted: Array) -> Array:
        """On the weights of a fit by a norm, which then has this term's gradient at `fitted`."""
        return np.ones(len(fitted))

    def precisions(self, setting: Setting, fitted: Array) -> Array:
        """On the weights of a least-squares fit whose residuals are then alike, so that they show the noise."""
        return self.factors(setting, fitted)

    def scaled(self, deviation: float) -> DataTerm:
        """For noise of this size."""
        return self

    def facts(self) -> dict[str, float | None]:
        """What a result's details say of it, besides its name."""
        return {}

    def check(self, setting: Setting) -> None:
        """Refuse readings that this term cannot take."""


@dataclass(frozen=True)
class Linf(DataTerm):
    """The largest residual. Unless `keep_outliers`, a linear fit sets aside the few that no smooth solution meets."""

    keep_outliers: bool = False
    name, linf, offers = "linf", True, frozenset[str]()

    def misfit(self, setting: Setting, fitted: Array) -> float:
        return setting.peak(setting.residual(fitted))


@dataclass(frozen=True)
class Undecided(Linf):
    """The residuals of a least-squares fit decide."""

    name = "auto"


@dataclass(frozen=True)
class Huber(DataTerm):
    """The data term for errors with tails: a residual r costs r² up to the threshold δ, and 2δ|r| − δ² beyond.

    Give it to `fit` as the term. Its name is "huber".

    Args:
        threshold: δ, in the readings' unit or as a multiple of their errors. By default 1.345 times the noise.
    """

    threshold: float | None = None
    name, is_norm, offers = "huber", False, frozenset({"a likelihood"})

    def __post_init__(self) -> None:
        if self.threshold is not None:
            require_positive("Huber's threshold", self.threshold)
        object.__setattr__(self, "needs_scale", self.threshold is None)

    def _shares(self, setting: Setting, fitted: Array) -> tuple[Array, Array]:
        sizes = np.abs(setting.residual(fitted))
        if self.threshold is None:
            return sizes, np.ones(len(sizes))
        return sizes, self.threshold / np.maximum(sizes, self.threshold)

    def misfit(self, setting: Setting, fitted: Array) -> float:
        sizes, shares = self._shares(setting, fitted)
        return setting.rms(sizes * np.sqrt(shares * (2 - shares)))

    def factors(self, setting: Setting, fitted: Array) -> Array:
        return self._shares(setting, fitted)[1]

    def precisions(self, setting: Setting, fitted: Array) -> Array:
        # Beyond twice the threshold lie under 1% of Gaussian errors, and all the gross ones.
        shares = self.factors(setting, fitted)
        return 1.0 * (shares >= min(0.5, np.quantile(joined(setting.comm, shares[setting.used]), _MOST_GROSS)))

    def facts(self) -> dict[str, float | None]:
        return {"huber_threshold": self.threshold}

    def scaled(self, deviation: float) -> Huber:
        return replace(self, threshold=_HUBER * deviation) if self.needs_scale and deviation > 0 else self


@dataclass(frozen=True)
class Poisson(DataTerm):
    """The root of the mean deviance, which is about 1 for true counts that are well fitted."""

    name, is_norm, offers = "poisson", False, frozenset({"counts", "a likelihood"})

    def _floored(self, setting: Setting, fitted: Array) -> Array:
        return np.maximum(np.nan_to_num(fitted), _LEAST_COUNT * setting.peak(setting.measured) or 1.0)

    def misfit(self, setting: Setting, fitted: Array) -> float:
        counts, floored = np.where(setting.used, setting.nearest(fitted), 0.0), self._floored(setting, fitted)
        # The integral of 2·(μ − counts)/max(μ, floor) over μ, from the counts to the fitted value.
        start = self._floored(setting, counts)
        above = 2 * (floored - start - counts * np.log(floored / start))
        floor = self._floored(setting, 0 * counts)
        below = ((np.minimum(fitted, floor) - counts) ** 2 - (np.minimum(counts, floor) - counts) ** 2) / floor
        return setting.rms(np.sqrt(np.where(setting.used, above + below, 0.0).clip(0)) / setting.errors)

    def factors(self, setting: Setting, fitted: Array) -> Array:
        return 1 / self._floored(setting, fitted)

    def precisions(self, setting: Setting, fitted: Array) -> Array:
        # By the fit alone, a few counts where it expects next to nothing would pass for a large error.
        variances = np.nan_to_num(fitted + setting.nearest(fitted)) / 2
        return 1 / np.maximum(variances, 0.02 * setting.peak(setting.measured) or 1.0)

    def check(self, setting: Setting) -> None:
        if anywhere(setting.comm, setting.measured < 0):
            raise InputError("the counts must not be negative")


TERMS = {term.name: term for term in (Undecided(), DataTerm(), Linf(), Huber(), Poisson())}


def as_term(term: DataTerm | str, keep_outliers: bool = False) -> DataTerm:
    if not isinstance(term, DataTerm):
        if not (isinstance(term, str) and term in TERMS):
            raise InputError(f"unknown data term {term!r}; choose from {', '.join(TERMS)}")
        term = TERMS[term]
    return replace(term, keep_outliers=True) if keep_outliers and isinstance(term, Linf) else term
