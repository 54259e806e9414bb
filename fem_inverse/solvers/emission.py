"""Expectation maximisation for counts: MLEM, and OSEM, which updates after each subset of the readings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.journal import Stage, pause
from fem_inverse.core.operator import Subset
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.solvers.loop import Iteration, iterate
from fem_inverse.solvers.setting import Setting

# Automatic stopping ends here at the latest, as it does on data without noise.
MOST_UPDATES = 200
# The subsets' sensitivities are kept if that takes no more numbers than this, over all ranks.
_KEPT_NUMBERS = 50_000_000
# The twin's counts differ by this share of a Poisson deviation: little enough to act linearly, far above rounding.
_NUDGE = 1e-2

# From x, its update and the reciprocal of the sensitivity, to the next iterate.
Correction = Callable[[Array, Array, Array], Array]


class Updates:
    def __init__(self, readings: Setting, background: Array, subsets: list[Subset]) -> None:
        self.model, self.readings, self.background, self.subsets = readings.model, readings, background, subsets
        self.counts = np.where(readings.used, readings.measured, 0.0)
        self._keeps = len(subsets) * self.model.domain.size <= _KEPT_NUMBERS
        self._kept = dict[int, tuple[Array, Array]]()
        # This rank's part of the counts that each subset would have from an unknown of one.
        self.gains = np.zeros(len(subsets))

    def _sensitivity(self, number: int) -> tuple[Array, Array]:
        """Its reciprocal, and the entries that the subset does not see."""
        if number in self._kept:
            return self._kept[number]
        subset = self.subsets[number]
        sensitivity = subset.backward(self.readings.used[subset.rows].astype(float))
        peak = largest(self.readings.comm, sensitivity)
        if anywhere(self.readings.comm, sensitivity < -1e-12 * peak):
            raise InputError("expectation maximisation needs a model in which no reading falls as the unknown grows")
        blind = np.flatnonzero(sensitivity <= 1e-9 * peak)
        self.gains[number] = sensitivity.sum()
        sensitivity[blind] = np.inf
        found = np.reciprocal(sensitivity, out=sensitivity), blind
        if self._keeps:
            self._kept[number] = found
        return found

    def unseen(self) -> Array:
        misses = np.zeros(self.model.domain.local_size, int)
        for number in range(len(self.subsets)):
            misses[self._sensitivity(number)[1]] += 1
        return misses == len(self.subsets)

    def sweep(self, runs: list[tuple[Array, Array]], correction: Correction | None = None) -> None:
        """One iteration, in place, for each pair of an iterate and its counts."""
        limits, bounds = self.readings.limits, self.readings.bounds
        for number, subset in enumerate(self.subsets):
            pause(self.readings.comm)
            (reciprocal, blind), rows = self._sensitivity(number), subset.rows
            for x, counts in runs:
                expected, seen = subset.forward(x) + self.background[rows], counts[rows]
                if limits is not None:
                    low, high = (np.where(self.readings.used, end, 0.0)[rows] for end in limits)
                    seen = np.where(low < high, np.clip(expected, low, high), seen)
                with np.errstate(over="ignore"):
                    ratio = np.divide(seen, expected, out=np.zeros_like(expected), where=expected > 0)
                factor = subset.backward(np.minimum(ratio, 1e20))
                factor *= reciprocal
                factor[blind] = 1
                if correction is None:
                    x *= factor
                else:
                    x[:] = correction(x, x * factor, reciprocal)
                if bounds is not None:
                    x[:] = bounds.clip(x)


def deviance(readings: Setting, fitted: Array) -> float:
    """Twice the mean log-likelihood ratio. It is about 1 for true counts that are well fitted."""
    counts, least = readings.nearest(fitted)[readings.used], 1e-9 * readings.peak(readings.measured) or 1e-300
    fitted = np.maximum(fitted[readings.used], least)
    terms = fitted - counts + counts * np.log(np.maximum(counts, least) / fitted)
    return 2 * float(total(readings.comm, terms.sum())) / readings.count


@dataclass
class Counted(Iteration[Array]):
    """A given number of iterations."""

    updates: Updates
    most_steps: int
    correction: Correction | None = None
    title: str = "iteration"

    def run(self, start: Array) -> Array:
        self.comm, labels = self.updates.readings.comm, self.updates.model.domain.labels
        return iterate(self, start.copy(), Stage(self.comm, "EM", lambda: [self.most_steps], x=labels))[0]

    def is_done(self, x: Array) -> bool:
        return self.steps == self.most_steps

    def step(self, x: Array) -> Array:
        self.updates.sweep([(x, self.updates.counts)], self.correction)
        return x

    def describe(self, x: Array) -> str:
        return f"{self.title} {self.steps} of {self.most_steps}"

    def snapshot(self, x: Array) -> dict[str, Any] | None:
        # A correction has a memory of its own, so only its outcome is of use.
        return {"x": x.copy(), "iterations": self.steps} if self.correction is None or self.is_done(x) else None

    def restored(self, saved: dict[str, Any]) -> Array:
        self.steps = saved["iterations"]
        return saved["x"]


class CrossValidated(Iteration[dict[str, Any]]):
    """A twin runs on nudged counts. How much of the nudge its fit follows is the share of the noise that is fitted."""

    def __init__(self, updates: Updates) -> None:
        self.updates, self.comm, counts = updates, updates.readings.comm, updates.counts
        # Shaped like Poisson noise, but never so large that a count turns negative.
        sizes = np.minimum(_NUDGE * np.sqrt(counts * updates.readings.peak(counts)), counts / 2)
        self._nudge, self._stride = np.sign(updates.model.range.random(0)) * sizes, -(-5 // len(updates.subsets))
        self.most_steps = max(MOST_UPDATES // len(updates.subsets), 1) // self._stride

    def run(self, x: Array) -> tuple[Array, Array, bool]:
        """The best iterate, its fitted counts, and whether the score levelled off."""
        model = self.updates.model
        layouts = dict.fromkeys(("x", "twin", "best"), model.domain.labels)
        layouts |= dict.fromkeys(("weights", "fit"), model.range.labels)
        stage = Stage(self.comm, "cross-validated EM", lambda: [len(self.updates.subsets)], **layouts)
        state, levelled = iterate(self, {"x": x, "twin": x, "weights": None}, stage)
        return state["best"], state["fit"], levelled

    def is_done(self, state: dict[str, Any]) -> bool:
        scores = [row["cross_validation"] for row in self.history]
        return len(scores) > 1 and scores[-1] >= 0.99 * min(scores[:-1])

    def step(self, state: dict[str, Any]) -> dict[str, Any]:
        model, readings, counts, nudge = self.updates.model, self.updates.readings, self.updates.counts, self._nudge
        x, twin, weights = state["x"].copy(), state["twin"].copy(), state["weights"]
        for _ in range(self._stride):
            self.updates.sweep([(x, counts), (twin, counts + nudge)])
        fitted = model(x)
        weights = readings.used / (fitted + 0.02 * readings.peak(fitted) + 1e-300) if weights is None else weights
        followed = readings.dot(weights * nudge, model(twin) - fitted) / readings.dot(weights * nudge, nudge)
        score = readings.dot(weights, readings.residual(fitted) ** 2) / max(1 - followed, 1e-3) ** 2 / readings.count
        self._row = {"deviance": deviance(readings, fitted), "cross_validation": score}
        is_best = all(score < row["cross_validation"] for row in self.history)
        return state | {"x": x, "twin": twin, "weights": weights} | ({"best": x, "fit": fitted} if is_best else {})

    def record(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"iterations": self._stride * self.steps, **self._row}

    def describe(self, state: dict[str, Any]) -> str:
        return f"iteration {self._stride * self.steps}: deviance {self._row['deviance']:.4g}"

    def snapshot(self, state: dict[str, Any]) -> dict[str, Any]:
        return state

    def restored(self, saved: dict[str, Any]) -> dict[str, Any]:
        self.steps = len(self.history)
        return {name: saved[name] for name in ("x", "twin", "best", "fit", "weights")}
