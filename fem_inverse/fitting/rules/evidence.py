"""α from where the readings are most likely, under the linearised model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.fitting.noise import Noise, estimate_scatter
from fem_inverse.fitting.path import ROUGH, Levelled, Path
from fem_inverse.fitting.rules.rule import Choice, Rule, least_noise, tangent_system, too_far
from fem_inverse.solvers.minimiser import Stalled

# Most unknowns are smoother than the prior expects, which makes the most likely α too small.
_FACTOR = 3.0
# Values of α in a decade. They count from the first α, which has the problem's units.
_GRID = 24
# Each may lower α a thousandfold, so these span more than double precision does.
_MOST_STAGES = 12


@dataclass(frozen=True)
class Evidence(Rule):
    name, needs, rests_on_noise = "evidence", ("a likelihood",), True

    def measures_noise(self, path: Path, noise: Noise) -> bool:
        return True

    def choose(self, path: Path, noise: Noise) -> Choice:
        scale, least = path.minimiser.scale, 0.0 if noise.level else max(least_noise(path), noise.of_rounding(False))
        for stage in range(_MOST_STAGES):
            system = tangent_system(path)
            scatter, alpha = estimate_scatter(system, known=noise.level), path.last.alpha if stage else scale
            if scatter.deviation < least:
                return _within_model_error(path, least)
            wanted = _FACTOR * scatter.fit.alpha * system.problem.count / path.problem.count
            # On a grid, so that rounding does not move it; and by stages, to keep each linearisation honest.
            wanted = max(scale * 10 ** (round(_GRID * np.log10(wanted / scale)) / _GRID), alpha / 1000 * path.is_local)
            settled = not path.is_local or (stage > 0 and wanted > alpha / 3)
            point = path.at(wanted, 0.0 if settled else ROUGH, leap=2)
            if settled:
                level, source = scatter.deviation, "the given" if noise.level else "estimated"
                found = f"Three times the α that makes the readings most likely, for {source} noise of {level:.4g} RMS."
                return Choice(point, found, level, too_far(point, level))
        raise Stalled("the most likely α keeps falling; give the noise level or α", path.last)


def _within_model_error(path: Path, level: float) -> Choice:
    """The model's own error is not random, so many readings do not average it away."""
    try:
        point = path.within(level)
    except Levelled:
        point = path.finished()
    found = f"The readings are smoother than the model is accurate, so they were fitted to {point.misfit:.4g} RMS."
    return Choice(point, found, point.misfit)
