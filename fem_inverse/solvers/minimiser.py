"""What every minimiser is, and what it finds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.setting import Setting

# A relative duality gap above this is a failure. Well-scaled problems reach 1e-8.
WORST_GAP = 1e-4


@dataclass
class Point:
    """The minimiser for one α. `misfit` is in the measure of the data term, and `norm` is √(2R).

    Attributes:
        predicted: The change of the fitted readings from those of the start, divided by their errors.
        coefficients: The q of a linear fit, from which `solution` follows if that is None.
        state: What a local minimiser goes on from.
        degrees_of_freedom: The trace of the map from the readings to the fitted ones, if it was asked for.
        rows: What the history says of the way here, if not just `record`.
    """

    alpha: float
    misfit: float
    norm: float
    predicted: Array
    details: dict[str, Any] = field(default_factory=dict)
    coefficients: Array = field(default_factory=lambda: np.zeros(0))
    solution: Array | None = None
    state: Any = None
    degrees_of_freedom: float = np.nan
    rows: list[dict[str, Any]] | None = None
    is_guess: bool = False

    def record(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "misfit": self.misfit, "norm": self.norm, **self.details}


class Stalled(Exception):
    """A minimiser or a rule could go no further than `point`. The message is for the user."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Minimiser(Owner, ABC):
    """Minimises ½·misfit² + α·R(x − guess) for one problem.

    Attributes:
        ratio: For a local method, that of each α to the one before, on the way down. A global one has 0.
        accuracy: The share to which a misfit is worth meeting.
        exact: Whether every minimiser is found to full tolerance, even one that only starts the next.
        guess_is_allowed: Whether `start` may stand as the solution.
        signal: The misfit that there was to begin with, if an earlier fit has taken most of it from `start`.
    """

    problem: Setting
    linf, signal = False, 0.0
    ratio, accuracy, exact, guess_is_allowed = 0.0, 1e-6, True, True

    @property
    @abstractmethod
    def scale(self) -> float:
        """A large α."""

    @property
    @abstractmethod
    def start(self) -> Point:
        """The point of an infinite α."""

    @abstractmethod
    def at(self, alpha: float, near: Point, tolerance: float = 0.0) -> Point:
        """A local method goes on from `near`, and may stop at a `tolerance` above its own."""

    def within(self, level: float) -> Point | None:
        """The Morozov form: the least R with a misfit of at most `level`. None if only a search in α finds that."""
        return None

    def measure(self, values: Array) -> float:
        return self.problem.peak(values) if self.linf else self.problem.rms(values)


def has_levelled(trail: list[tuple[float, float]], first_alpha: float) -> int | None:
    """If the misfit has hardly moved while α fell a hundredfold, long after the start: since which entry.

    `trail` has pairs of α and misfit.
    """
    alpha, misfit = trail[-1]
    earlier = max((k for k, entry in enumerate(trail) if entry[0] >= 99 * alpha), default=len(trail) - 1)
    flat = 99 * alpha <= trail[earlier][0] < first_alpha / 99 and misfit > 0.99 * trail[earlier][1]
    return earlier if flat or alpha < 1e-14 * first_alpha else None


class Solutions(Protocol):
    """The minimisers of a simpler problem, on which another minimiser builds."""

    def at(self, alpha: float) -> Point: ...

    def within(self, level: float) -> Point: ...
