"""The Gaussian that a linear model, its readings and one α leave of the prior.

With J the derivative, each row scaled by the root of its weight over its error, the covariance is
(M + JᵀJ/α)⁻¹ = M⁻¹ − F·Fᵀ in units of the prior's. F has a column for each combination of readings that
is kept. Leaving some out is the same as not having measured them, so it can only raise the variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import Stage
from fem_inverse.core.matrices import BlockMap
from fem_inverse.core.parallel import joined, on_root, total
from fem_inverse.core.progress import progress
from fem_inverse.core.space import Space, white_noise
from fem_inverse.fitting.result import Result
from fem_inverse.priors.names import prior_of
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.linearised import Linearised
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting
from fem_inverse.uncertainty.gaussian import prior_samples

# Numbers in one block of vectors, over all ranks.
MOST_NUMBERS = 50_000_000
# Their dense eigenproblem takes a second.
_MOST_COLUMNS = 1500
# Past this rank, a model with a fast least-squares solver does better with that.
_LOW_RANK = 512
# A sketch starts one block wide, and its last few directions are not to be trusted.
_FIRST_RANK, _SPARE, _BLOCK = 64, 10, 64
# A direction whose eigenvalue is this share of α takes about as much off its variance.
_NEGLIGIBLE = 0.01


def linearised(result: Result, guess: Any = 0.0) -> Problem:
    """The fit's prior and readings, and the model's tangent at the solution, until the model is next evaluated."""
    model = result.model
    tangent = None if model.is_linear else Linearised(model, result.solution, result.fitted)
    setting = Setting(tangent or model, np.where(result.used, result.measured, np.nan), result.errors, guess)
    setting.domain, setting.limits = prior_space(result), result.limits
    # Each reading has an error of its own, also where the fit weighs a field's nodes by their volumes.
    setting.used = setting.binding(result.fitted)
    setting.weights = setting.used / setting.count
    return Problem(setting)


def prior_space(result: Result) -> Space:
    """The domain with the fit's prior. The model keeps it, for samples to be drawn later."""
    model = result.model
    if result.prior is None or result.prior == prior_of(model.domain):
        return model.domain
    if result._prior_space is None:
        result._prior_space = model.own(result.prior.on(model.domain))
    return result._prior_space


class Posterior:
    """Collective. With no `rank`, it keeps all that the readings tell.

    Attributes:
        factor: F, or None if no low rank is enough. Each product then solves a least-squares problem.
        eigenvalues: Those of JM⁻¹Jᵀ/α that were kept, falling.
        complete: Whether what was left out is negligible.
    """

    eigenvalues: Array
    _factor: Array

    def __init__(self, problem: Problem, alpha: float, rank: int | None = None) -> None:
        self.problem, self.alpha, self.space = problem, alpha, problem.domain
        self._roots = np.sqrt(problem.weights / alpha)[:, None]
        self._system = DualSystem(problem)
        can_solve = rank is None and self._system.whole.inverse is not None
        room = max(min(_MOST_COLUMNS, MOST_NUMBERS // max(self.space.size, problem.space.size)), _FIRST_RANK)
        if problem.count <= (room if rank is None else 2 * rank + _SPARE):
            self._condition(self._each_reading())
            self.complete = True
        else:
            self._sketch(2 * rank + _SPARE if rank else min(room, _LOW_RANK) if can_solve else room, can_solve)
        if rank is not None:
            self.complete &= bool(np.all(self.eigenvalues[rank:] < _NEGLIGIBLE))
            self.eigenvalues, self._factor = self.eigenvalues[:rank], self._factor[:, :rank]
        self.factor = None if can_solve and not self.complete else self._factor
        self.complete |= can_solve
        del self._factor

    def _each_reading(self) -> Array:
        problem = self.problem
        mine, before = np.flatnonzero(problem.used), problem.comm.allgather(int(problem.used.sum()))
        units = np.zeros((len(problem.used), problem.count))
        units[mine, sum(before[: problem.comm.rank]) + np.arange(len(mine))] = 1
        return units

    def _representers(self, block: Array) -> Array:
        return self.problem.representers(self._roots * block)

    def _sketch(self, most: int, may_give_up: bool) -> None:
        """Combinations from the range of JM⁻¹Jᵀ on random vectors, twice as many each time until they suffice."""
        problem, width, self.complete = self.problem, 0, False
        images = np.zeros((len(problem.used), 0))
        while width < min(most, problem.count) and not self.complete:
            old, width = width, min(max(2 * width, _FIRST_RANK), most, problem.count)
            draws = white_noise(problem.space, range(old, width))
            found = by_blocks(
                lambda block: self._roots * problem.observe(self._representers(block)),
                draws,
                problem.space,
                problem.space,
            )
            images = np.hstack([images, found])
            self._condition(_orthonormal(problem.comm, images))
            self.complete = width == problem.count or bool(self.eigenvalues[-_SPARE] < _NEGLIGIBLE)
            if may_give_up and not self.complete:
                # If each doubling gains only what the last did, the widest sketch will fall far short too.
                last = self.eigenvalues[-_SPARE]
                fall = self.eigenvalues[-_SPARE] / self.eigenvalues[width // 2 - _SPARE]
                if last * fall ** np.log2(most / width) > 100 * _NEGLIGIBLE:
                    return

    def _condition(self, combinations: Array) -> None:
        representers = by_blocks(self._representers, combinations, self.problem.space, self.space)
        gram = total(self.space.comm, representers.T @ self.space.gram(representers))
        values, vectors = on_root(self.space.comm, lambda: np.linalg.eigh((gram + gram.T) / 2))
        self.eigenvalues = values[::-1].clip(0)
        self._factor = representers @ (vectors[:, ::-1] / np.sqrt(1 + self.eigenvalues))

    def _fitted(self, readings: Array) -> Array:
        problem = self.problem
        return problem.representers(self._system.whole.solve(problem.ridge(self.alpha), readings))

    def covariance(self, block: Array) -> Array:
        """The covariance times a block."""
        prior = by_blocks(self.space.riesz, block, self.space, self.space)
        if self.factor is None:
            return prior - self._fitted(self.problem.observe(prior))
        return prior - self.factor @ total(self.space.comm, self.factor.T @ block)

    def samples(self, seeds: Sequence[int]) -> Array:
        """A column of mean zero for each seed."""
        prior = prior_samples(self.space, [2 * seed for seed in seeds])
        if self.factor is None:
            # The error of a fit to made-up readings of a sample of the prior is a sample of the posterior.
            noise = white_noise(self.problem.space, [2 * seed + 1 for seed in seeds])
            noise /= np.where(self._roots > 0, self._roots, np.inf)
            return prior - self._fitted(self.problem.observe(prior) + noise)
        parts = total(self.space.comm, self.factor.T @ self.space.gram(prior))
        return prior - self.factor @ (parts / (1 + (1 + self.eigenvalues[:, None]) ** -0.5))


def by_blocks(function: BlockMap, block: Array, source: Space, target: Space) -> Array:
    """A map between two spaces on a few columns at a time, which bounds the solvers' workspace."""

    def key() -> Array:
        return total(source.comm, source.random(0) @ block)

    stage, parts = Stage(source.comm, "sensitivities", key, part=target.labels), []
    for start in range(0, block.shape[1], _BLOCK):
        progress(f"sensitivities for the uncertainty: {start} of {block.shape[1]}")
        if (part := stage.saved.get(f"part.{start}")) is None:
            part = function(block[:, start : start + _BLOCK])
            stage.reach(**{f"part.{start}": part})
        parts.append(part)
    return np.hstack(parts)


def _orthonormal(comm: MPI.Comm, block: Array) -> Array:
    """By QR on each rank and then of the triangles. Through the Gram matrix it would lose half the digits."""
    mine, triangle = np.linalg.qr(block)
    triangles, start = joined(comm, triangle), sum(comm.allgather(len(triangle))[: comm.rank])
    return mine @ on_root(comm, lambda: np.linalg.qr(triangles)[0])[start : start + len(triangle)]
