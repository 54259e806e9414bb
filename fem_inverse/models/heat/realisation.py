"""A response as a short recursion, so that convolving with it costs a few operations a step.

The kernel's tail is too long to cut off, but a few tens of damped modes match all of it. They come from
the singular vectors of its Hankel matrix (the eigensystem realisation algorithm), sampled ever more
sparsely at long lags.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cdf2rdf

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError

# Of the sum of each sensor's weights, for the sum of their errors.
_TOLERANCE, _WORST = 1e-6, 1e-4
_MOST_MODES = 120
# Far below the tolerance. The root of a smaller pole would lose too many digits.
_LEAST_POLE = 1e-8

# From lags, to a row for each and a column for each sensor.
Weights = Callable[[Array], Array]


@dataclass(frozen=True)
class Realisation:
    """z ← A·z + B·x, and the readings are C·z + D·x. A has blocks of size one and two on its diagonal."""

    A: Array
    B: Array
    C: Array
    D: Array


def sparse_lags(count: int, dense: int, growth: float) -> tuple[Array, Array]:
    """Lags from 0 to about `count`, all at first and then spreading out, and how many each stands for."""
    far = dense * growth ** np.arange(max(np.log(count / dense) / np.log(growth) + 1, 1))
    lags = np.unique(np.r_[np.arange(dense), np.rint(far)]).astype(int)
    return lags, np.gradient(lags)


def realise(weights: Weights, count: int, alike: bool = False) -> Realisation:
    """A recursion that matches the weights at lags below `count`. With `alike`, all columns have the same tolerance."""
    lags, widths = sparse_lags(max(count, 32), 16, 1.12)
    checked, spans = sparse_lags(max(count, 32), 64, 1.03)
    D, wanted = weights(np.zeros(1, int))[0], weights(checked + 1)
    sizes = np.abs(D) + spans @ np.abs(wanted)
    sizes = np.maximum(sizes, alike * sizes.max())
    if not (sizes > 0).all():
        raise InputError(
            "no heat reaches a sensor within the record; check the depth and the diffusivity, and their units"
        )
    sums, roots = (lags[:, None] + lags).ravel(), np.sqrt(widths)
    rows = np.outer(roots, 1 / sizes)

    def hankel(shift: int) -> Array:
        entries = weights(sums + shift).reshape(len(lags), len(lags), -1)
        return (entries.transpose(0, 2, 1) * rows[:, :, None] * roots).reshape(-1, len(lags))

    now, later = hankel(1), hankel(2)
    U, singular, Vt = np.linalg.svd(now, full_matrices=False)
    best: tuple[float, Realisation | None] = (np.inf, None)
    for order in range(1, min(max(int(np.sum(singular > 1e-14 * singular[0])), 1), _MOST_MODES) + 1):
        root = np.sqrt(singular[:order] + 1e-300)
        left, right = U[:, :order] / root, Vt[:order].T / root
        # Taking the change in one step keeps the digits of poles that are all but one.
        changes, vectors = np.linalg.eig(left.T @ (later - now) @ right)
        if np.abs(1 + changes).max() > 1 + 0.1 / count:
            continue
        B, C = left.T @ now[:, 0], (now[: len(D)] * sizes[:, None]) @ right
        found = ((1 + changes + 0j) ** checked[:, None] * np.linalg.solve(vectors, B)) @ (C @ vectors).T
        error = float(np.max(spans @ np.abs(found - wanted) / sizes))
        if error < best[0]:
            blocks, basis = cdf2rdf(changes, vectors)
            best = error, Realisation(np.eye(order) + blocks, np.linalg.solve(basis, B), C @ basis, D)
        if error < _TOLERANCE:
            break
    if best[1] is None or best[0] > _WORST:
        raise InputError(
            "hardly any heat reaches a sensor within the record; check the depth and the diffusivity, and their units"
        )
    return best[1]


def realise_in_turns(front: Weights, back: Weights, count: int) -> Realisation:
    """For two inputs that take turns, at half steps. The modes then have the two roots of each pole.

    Their sum follows one input, and their difference the other. C and D have a row for each reading one step ago,
    and then for each now. D has a column for the latest value of either input, which the modes have not yet taken in.
    """

    def all_four(lags: Array) -> Array:
        earlier = [weights((lags - 1).clip(0)) * (lags > 0)[:, None] for weights in (front, back)]
        return np.hstack([earlier[0], front(lags), earlier[1], back(lags)])

    whole = realise(all_four, count, alike=True)
    poles, vectors = np.linalg.eig(whole.A)
    of_front, of_back = np.split(whole.C @ vectors * np.linalg.solve(vectors, whole.B), 2)
    roots = np.sqrt(np.where(np.abs(poles) < _LEAST_POLE, poles + 2 * _LEAST_POLE, poles) + 0j)
    residues = np.hstack([of_back + of_front / roots, of_back - of_front / roots]) / 2
    blocks: list[Any] = []
    B: list[float] = []
    C: list[Array] = []
    for root, residue in zip(np.r_[roots, -roots], residues.T, strict=True):
        if root.imag == 0:
            blocks, B, C = [*blocks, root.real], [*B, 1.0], [*C, residue.real]
        elif root.imag > 0:
            blocks.append([[root.real, -root.imag], [root.imag, root.real]])
            B, C = [*B, 1.0, 0.0], [*C, 2 * residue.real, -2 * residue.imag]
    return Realisation(block_diag(*blocks), np.array(B), np.column_stack(C), whole.D.reshape(2, -1).T)
