"""Error bars for least squares, from the Laplace approximation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Protocol, runtime_checkable

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.parallel import anywhere, joined, largest, total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.space import white_noise
from fem_inverse.fitting.entry import after_fit, follows_fit
from fem_inverse.fitting.result import Result
from fem_inverse.uncertainty.gaussian import prior_variance
from fem_inverse.uncertainty.posterior import MOST_NUMBERS, Posterior, linearised, prior_space

# Up to this many unknowns, a solve for each costs little more than the samples would.
_EXACT_LIMIT = 12_000
# They leave an error of 5% in the deviation.
_SAMPLES = 200
_BOUNDS = "The uncertainty ignores the bounds: it is too large where they hold the solution, and samples may pass them."
_CHOSEN = (
    "The prior was chosen from these readings, and the uncertainty takes it as known. So it is too small, most of "
    "all where the solution is near zero. For error bars name a prior, such as --prior matern."
)
_WHITE_NOISE = (
    "The l2 prior takes the unknown for white noise, so its pointwise deviation grows without limit as the mesh "
    "is refined, and says little about the readings. For error bars use the h1 prior (--prior h1)."
)


@runtime_checkable
class HasRecord(Protocol):
    """A model whose unknown starts before its results do. `recorded` marks this rank's entries from then on."""

    recorded: Array


@dataclass
class Laplace:
    """A Gaussian around a least-squares solution. Its model must stay open while samples are drawn.

    Attributes:
        deviation: This rank's entries of the pointwise standard deviation.
        noise: The readings' standard deviation that it rests on; with `errors`, as a multiple of them.
        eigenvalues: For each direction that was kept, the readings' weight over the prior's, falling.
    """

    deviation: Array
    noise: float
    eigenvalues: Array
    _result: Result = field(repr=False)
    _draw: Callable[[Sequence[int]], list[Array]] = field(repr=False)

    def sample(self, seed: int = 0) -> Array:
        """A solution that the readings and the prior allow. Collective, and the same on any number of ranks."""
        return self.samples([seed])[0]

    def samples(self, seeds: Sequence[int]) -> list[Array]:
        """One for each seed. This is much quicker than one at a time."""
        if not all(isinstance(seed, Integral) and seed >= 0 for seed in seeds):
            raise InputError("a sample's seed must be a whole number from 0")
        with after_fit(self._result):
            return [self._result.solution + change for change in self._draw([*map(int, seeds)])]


@follows_fit
def laplace(result: Result, *, noise: float | None = None, rank: int | None = None) -> Laplace:
    """The uncertainty of a result of `fit_l2` or `fit_nonlinear`. Collective.

    It reads the fit as Bayesian: the errors are independent and Gaussian, the penalty at the fit's α is a
    Gaussian prior, and the model is linear around the solution. The deviation goes into `result.deviation`
    too, so that `result.save` writes it, and what limits it into `result.warnings`.

    Args:
        noise: The errors' standard deviation. By default the fit's, or if α was given, the most likely one.
        rank: How many directions to keep. By default all that the readings inform; fewer raise the deviation.
    """
    if result.details.get("fit") != "l2":
        raise InputError(
            "the Laplace approximation needs a least-squares fit; use fit_l2 or fit_nonlinear, "
            "or guaranteed_interval for an L∞ fit"
        )
    if "integrator" in result.details:
        raise InputError("a flow stops short of a minimiser, so it has no Laplace approximation; use fit_nonlinear")
    if rank is not None and not (isinstance(rank, Integral) and rank > 0):
        raise InputError(f"the rank must be a whole number from 1, not {rank!r}")
    if isinstance(domain := result.model.domain, ProductSpace) and not domain.fields:
        return _of_numbers(result, domain, noise)
    require_gaussian(result)
    noise, origin = noise_level(result, noise)
    posterior = Posterior(linearised(result), result.alpha, rank)
    space = posterior.space
    exact = posterior.factor is not None and space.size <= _EXACT_LIMIT
    if posterior.factor is not None and exact:
        variance = (prior_variance(space) - np.sum(posterior.factor**2, axis=1)).clip(0)
    else:
        # Samples of the prior alone would not do: its variance and the readings' share of it nearly cancel.
        blocks = map(posterior.samples, _in_parts(posterior, range(_SAMPLES)))
        variance = np.sum([np.sum(block**2, axis=1) for block in blocks], axis=0) / _SAMPLES
    scale = noise / (posterior.problem.count * result.alpha) ** 0.5
    result.deviation = deviation = scale * np.sqrt(variance)

    warnings = [_BOUNDS] * (result.bounds is not None) + [_WHITE_NOISE] * is_white(result)
    warnings += [_CHOSEN] * ("prior_explanation" in result.details)
    if not posterior.complete:
        warnings.append(
            f"The readings inform more than the {len(posterior.eigenvalues)} directions that the uncertainty "
            "keeps, so its deviation is too large; in Python, give laplace a higher rank."
        )
    result.warnings += [warning for warning in warnings if warning not in result.warnings]
    weights = space.weights * (result.model.recorded if isinstance(result.model, HasRecord) else 1)
    if isinstance(space, ProductSpace):  # the unknowns have different units
        weights = space.placed(space.fields[0], weights[space.spans[space.fields[0]]])
    square, volume = total(space.comm, np.array([weights @ deviation**2, weights.sum()]))
    result.details["uncertainty"] = {
        "noise": noise,
        "noise_from": origin,
        "rank": None if posterior.factor is None else len(posterior.eigenvalues),
        "deviation_rms": float(square / volume) ** 0.5,
        "deviation_max": largest(space.comm, deviation[weights > 0]),
        "sampling_error": 0.0 if exact else (2 * _SAMPLES) ** -0.5,
    }

    def draw(seeds: Sequence[int]) -> list[Array]:
        return [scale * column for part in _in_parts(posterior, seeds) for column in posterior.samples(part).T]

    return Laplace(deviation, noise, posterior.eigenvalues, result, draw)


def _of_numbers(result: Result, space: ProductSpace, noise: float | None) -> Laplace:
    """The fit has found their covariance already."""
    if result.covariance is None or not np.isfinite(result.covariance).all():
        raise InputError("the readings leave some of the numbers open, so they have no Gaussian; see result.warnings")
    found, declared = result.details["noise_level"], result.model.declared()
    noise = noise_level(result, noise)[0]
    slopes = np.array(
        [number["value"] if declared[name].positive else 1.0 for name, number in result.details["numbers"].items()]
    )
    covariance = result.covariance / np.outer(slopes, slopes) * (noise / found) ** 2
    sizes = np.sqrt(covariance.diagonal())
    root = (sizes[:, None] * np.linalg.cholesky(covariance / np.outer(sizes, sizes)))[space.owned]
    result.deviation = sizes[space.owned]

    def draw(seeds: Sequence[int]) -> list[Array]:
        return list((root @ joined(space.comm, white_noise(space, seeds))).T) if seeds else []

    return Laplace(result.deviation, noise, np.full(space.size, np.inf), result, draw)


def require_gaussian(result: Result) -> None:
    if prior_space(result).penalty is not None:
        raise InputError("the priors tv and l1 are not Gaussian, so they give no variance; use the prior h1 or matern")
    if result.details.get("fit") == "l2" and not 0 < result.alpha < np.inf:
        raise InputError(
            "the prior guess already meets the readings, so they say nothing of the prior's size; give α as a number"
        )


def noise_level(result: Result, given: float | None) -> tuple[float, str]:
    """The errors' standard deviation in a least-squares fit, and where it comes from."""
    if given is not None:
        return require_positive("the noise level", given), "given"
    if level := result.details.get("noise_level"):
        return level, "the fit"
    if anywhere(result.model.range.comm, result.errors != 1):
        return 1.0, "the readings' errors"
    # For a fixed α, this maximises the marginal likelihood.
    misfit, norm = result.details["misfit"], result.details["solution_norm"]
    if misfit == 0:
        raise InputError("the fit leaves no residual from which to estimate the noise; give the noise level")
    return (misfit**2 + result.alpha * norm**2) ** 0.5, "the residuals"


def is_white(result: Result) -> bool:
    """Whether the unknown is a field whose prior does not mind how rough it is."""
    space = prior_space(result)
    if space.points is None:
        return False
    # By a count, as a single node may carry a weight of its own.
    rough = space.random(0)
    stiff = np.abs(space.gram(rough)) > 2 * np.abs(space.gram(np.ones(len(rough))))
    return bool(total(space.comm, int(stiff.sum())) < space.size / 10)


def _in_parts(posterior: Posterior, seeds: Sequence[int]) -> list[Sequence[int]]:
    width = max(MOST_NUMBERS // max(posterior.space.size, posterior.problem.space.size) // 2, 1)
    return [seeds[start : start + width] for start in range(0, len(seeds), width)]
