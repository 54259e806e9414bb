"""The balancing principle of Clason, "L∞ fitting for inverse problems with uniform noise", section 3."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.progress import progress
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.path import LARGEST, SMALLEST, Path
from fem_inverse.fitting.rules.rule import Choice, Rule, least_noise
from fem_inverse.solvers.minimiser import Point, Stalled

PAPER_SIGMA, _PAPER_FIRST_ALPHA = 0.008, 0.1
# The paper's σ is a tenth of the signal in its first example. As a share of that, it is free of units.
_SIGMA_PER_SIGNAL = 0.1
# The paper's runs take 5 to 15.
_MOST_STEPS = 100


@dataclass(frozen=True)
class Balancing(Rule):
    """The fixed-point iteration α ← σ·misfit / R, from `first`. It gives up once the misfit is below `floor`."""

    first: float | None = None
    floor: float = 0.0
    name = "balance"

    def sigma_at(self, path: Path, point: Point) -> float:
        return _SIGMA_PER_SIGNAL * path.minimiser.measure(point.predicted)

    def explanation(self) -> str:
        return "Balancing principle, free of units: ½α‖x‖² = 0.1 · signal · misfit."

    def following(self, path: Path, point: Point) -> float:
        return 2 * self.sigma_at(path, point) * point.misfit / point.norm**2 if point.norm > 0 else np.inf

    def choose(self, path: Path, noise: Noise) -> Choice:
        scale, remedy = path.minimiser.scale, "use the rule 'auto', or give the noise level or α"
        alpha = self.first or scale
        for _ in range(_MOST_STEPS):
            point = path.at(alpha)
            progress(f"balancing: α = {alpha:.4g}, misfit {point.misfit:.4g}")
            following = self.following(path, point)
            if abs(following - alpha) <= 1e-3 * alpha or point.misfit < self.floor:
                return Choice(point, self.explanation())
            if following > max(alpha, LARGEST * scale):
                raise Stalled(
                    "α runs away to infinity, where the solution is just the prior guess: the balancing "
                    f"principle finds no signal above the noise, or its σ does not suit these units; {remedy}",
                    point,
                )
            if following < alpha and (following < SMALLEST * scale or point.misfit < 0.01 * least_noise(path)):
                raise Stalled(
                    "α runs away to zero: the model can meet these readings exactly, so the balancing "
                    f"principle cannot tell noise from signal; {remedy}",
                    point,
                )
            alpha = following
        raise Stalled(f"α still drifts after {_MOST_STEPS} balancing steps; {remedy}", point)


@dataclass(frozen=True)
class PrintedBalancing(Balancing):
    first: float | None = _PAPER_FIRST_ALPHA
    sigma: float = PAPER_SIGMA
    name = "balance-paper"

    def sigma_at(self, path: Path, point: Point) -> float:
        return self.sigma

    def explanation(self) -> str:
        return f"Balancing principle as Clason prints it, with σ = {self.sigma:g}. It depends on the units."
