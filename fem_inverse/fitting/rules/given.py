"""α without a look at the residuals."""

from __future__ import annotations

from dataclasses import dataclass

from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.path import Path
from fem_inverse.fitting.rules.rule import Choice, Rule


@dataclass(frozen=True)
class Given(Rule):
    alpha: float

    @property
    def fixed_alpha(self) -> float:
        return self.alpha

    def choose(self, path: Path, noise: Noise) -> Choice:
        return Choice(path.at(self.alpha), "α was given.")


@dataclass(frozen=True)
class APriori(Given):
    """Ramlau's α = noise / ‖ω‖, for the ω of the source condition."""

    name, needs = "a-priori", ("a noise level", "a squared norm as its prior")

    def choose(self, path: Path, noise: Noise) -> Choice:
        return Choice(path.at(self.alpha), "A priori: α = noise / ‖ω‖.")
