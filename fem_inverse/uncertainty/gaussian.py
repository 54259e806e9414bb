"""The Gaussian whose covariance is M⁻¹, for the Gram matrix M of a space."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import Stage, pause
from fem_inverse.core.parallel import total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.progress import progress
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space, white_noise

# The relative error of a sample's size, in every direction.
_ROOT_ERROR = 1e-4
# These get within a factor of 3 of each end of the spectrum.
_POWER_STEPS = 12
# Solves at once.
_BLOCK = 128


def prior_variance(space: Space) -> Array:
    """The diagonal of M⁻¹, exactly, for one solve to an entry."""
    variance = np.empty(space.local_size)
    for start in range(0, space.size, _BLOCK):
        progress(f"variance of the prior: {start} of {space.size}")
        pause(space.comm)
        stop = min(start + _BLOCK, space.size)
        mine = np.arange(max(start, space.offset), min(stop, space.offset + space.local_size))
        units = np.zeros((space.local_size, stop - start), order="F")
        units[mine - space.offset, mine - start] = 1
        variance[mine - space.offset] = space.riesz(units)[mine - space.offset, mine - start]
    return variance


def prior_samples(space: Space, seeds: Sequence[int]) -> Array:
    """W^(−½)·A^(−½)·noise, where W has the space's weights and A = W^(−½)·M·W^(−½).

    A Cholesky factor would be cheaper, but it depends on the numbering, and so on the ranks.
    """
    if isinstance(space, ProductSpace):
        parts, count = space.parts.items(), len(space.parts)
        draws = (prior_samples(part, [count * seed + k for seed in seeds]) for k, (_, part) in enumerate(parts))
        return np.vstack([draw / space.factors[name] ** 0.5 for name, draw in zip(space.parts, draws, strict=True)])
    if (root := space.metric.root) is not None:
        return root.forward(white_noise(space, seeds))
    loads = white_noise(space, seeds) * np.sqrt(space.weights)[:, None]
    low = 1 / _spectral_radius(space, lambda x: space.riesz(space.weights * x))
    high = _spectral_radius(space, lambda x: space.gram(x) / space.weights)
    stage = Stage(space.comm, "samples", lambda: [low, high, *seeds], samples=space.labels)
    samples, done = stage.saved.get("samples", np.zeros_like(loads)), stage.saved.get("terms", 0)
    # The power method falls short of both ends.
    for shift, weight in np.transpose(_inverse_root(low / 3, 3 * high))[done:]:
        progress(f"drawing {len(seeds)} samples")
        with Owner() as scope:
            samples, done = samples + weight * space.shifted_riesz(shift, scope)(loads), done + 1
        stage.reach(samples=samples, terms=done)
    return samples


def _spectral_radius(space: Space, times: Callable[[Array], Array]) -> float:
    x, size = 1 + 2 * space.random(0), 1.0
    for _ in range(_POWER_STEPS):
        x = times(x / size)
        size = float(total(space.comm, space.weights @ x**2)) ** 0.5
    return size


def _inverse_root(low: float, high: float) -> tuple[Array, Array]:
    """Shifts s and weights w with Σ w/(a + s) ≈ a^(−½) for a from `low` to `high`.

    It is the midpoint rule for (2/π)·∫dt/(a + t²), after the substitution t = √low·sn(u)/cn(u).
    """
    from scipy import special

    half = int(np.ceil(np.log(4 / _ROOT_ERROR) * (np.log(high / low) + 3) / (4 * np.pi**2)))
    step = special.ellipkm1(low / high) / (2 * half)
    sn, cn, dn, _ = special.ellipj((np.arange(half) + 0.5) * step, 1 - low / high)
    shifts, weights = low * (sn / cn) ** 2, 2 / np.pi * step * low**0.5 * dn / cn**2
    # The upper half mirrors the lower, and cn would have no digits left there.
    return np.r_[shifts, low * high / shifts], np.r_[weights, weights * (low * high) ** 0.5 / shifts]
