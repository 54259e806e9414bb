"""The discrepancy principle: the least R that fits the readings to their noise."""

from __future__ import annotations

from dataclasses import dataclass

from fem_inverse.core.errors import InputError
from fem_inverse.fitting.noise import Noise, estimate_scatter
from fem_inverse.fitting.path import Levelled, Path
from fem_inverse.fitting.rules.rule import LEVELLED, Choice, Rule, tangent_system
from fem_inverse.solvers.linear.least_squares import LeastSquares
from fem_inverse.solvers.minimiser import Stalled

# Continuation nears the level from above in strides, so it stops this far short.
TAU = 1.05


@dataclass(frozen=True)
class Discrepancy(Rule):
    """`tau` is for a local minimiser; the others meet the level exactly."""

    tau: float = TAU
    name, rests_on_noise, follows_noise = "discrepancy", True, True

    def choose(self, path: Path, noise: Noise) -> Choice:
        if noise.level is not None:
            level = f"the given noise level, {noise.level:.4g}" if path.problem.same_errors else "each reading's error"
            return self._within(
                path, noise.level, f"Discrepancy principle: the smallest solution that fits within {level}."
            )
        if not noise.step:
            raise InputError(
                "the discrepancy principle needs a noise level, and the readings show no rounding step; "
                "give the noise level, or use the rule 'auto'"
            )
        floor = noise.of_rounding(path.minimiser.linf)
        return self._within(
            path,
            floor,
            f"The readings are rounded to steps of {noise.step:.4g}. Discrepancy principle: the smallest "
            f"solution that fits within the rounding error, {floor:.4g}.",
        )

    def _within(self, path: Path, level: float, explanation: str) -> Choice:
        """A bound on the errors holds for certain, but their RMS may well come out above their deviation."""
        if path.minimiser.linf:
            return Choice(path.within(level), explanation, level)
        ceiling, point = level * path.problem.chance(), None
        try:
            if path.is_local:
                explanation = f"Discrepancy principle: α fell until the RMS residual was {self.tau * level:.4g}."
                return Choice(path.within(self.tau * level), explanation, level)
            point = path.within(level)
            # Where the misfit is steep in α, what chance adds to it cannot have mattered.
            if (
                point.norm == 0
                or path.relaxed
                or LeastSquares(tangent_system(path)).at(30 * point.alpha).misfit > ceiling
            ):
                return Choice(point, explanation, level)
        except Levelled as levelled:
            if levelled.point.misfit > ceiling:
                raise Stalled(path.problem.unreachable(level), levelled.point) from None
            return Choice(path.finished(), f"Discrepancy principle: α fell until {LEVELLED}.", level)
        except Stalled as stalled:
            if path.is_local or not stalled.point.misfit <= ceiling:
                raise
        scatter = estimate_scatter(tangent_system(path))
        # The most likely α is too small to use, so a point far below it has fitted the noise.
        if point is not None and point.alpha >= scatter.fit.alpha / 3:
            return Choice(point, explanation, level)
        try:
            point = path.within(min(max(scatter.level(path.problem.count), level), ceiling))
        except Stalled:
            point = path.within(ceiling)  # the bounds cost some misfit too
        raised = (
            f"These readings scatter more, as chance allows, so the RMS residual was let rise to {point.misfit:.4g}."
        )
        return Choice(point, f"{explanation} {raised}", level)
