"""Expectation maximisation for counts: MLEM, and OSEM, which updates after each subset of the readings."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.journal import Stage, pause
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import HasSubsets, LinearOperator, Subset
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.core.progress import progress
from fem_inverse.core.result import Result
from fem_inverse.solvers.entry import public_fit
from fem_inverse.solvers.readings import Readings

# Automatic stopping ends here at the latest, as it does on data without noise.
_MOST_UPDATES = 200
# The subsets' sensitivities are kept if that takes no more numbers than this, over all ranks.
_KEPT_NUMBERS = 50_000_000
_NUDGE = 1e-2


class _Updates:
    def __init__(self, model: LinearOperator, readings: Readings, subsets: list[Subset]) -> None:
        self.model, self.readings, self.subsets = model, readings, subsets
        self._keeps, self._kept = len(subsets) * model.domain.size <= _KEPT_NUMBERS, dict[int, tuple[Array, Array]]()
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

    def sweep(self, runs: list[tuple[Array, Array]]) -> None:
        """One iteration, in place, for each pair of an iterate and its counts."""
        for number, subset in enumerate(self.subsets):
            pause(self.readings.comm)
            reciprocal, blind = self._sensitivity(number)
            for x, counts in runs:
                expected = subset.forward(x) + self.model.background[subset.rows]
                ratio = np.divide(counts[subset.rows], expected, out=np.zeros_like(expected), where=expected > 0)
                factor = subset.backward(np.minimum(ratio, 1e20))
                factor *= reciprocal
                factor[blind] = 1
                x *= factor


def deviance(readings: Readings, fitted: Array) -> float:
    """Twice the mean log-likelihood ratio. It is about 1 for true counts that are well fitted."""
    counts, least = readings.measured[readings.used], 1e-9 * readings.peak(readings.measured) or 1e-300
    fitted = np.maximum(fitted[readings.used], least)
    terms = fitted - counts + counts * np.log(np.maximum(counts, least) / fitted)
    return 2 * float(total(readings.comm, terms.sum())) / readings.count


@public_fit
def fit_em(
    model: LinearOperator, counts: Any, *, iterations: int | None = None, subsets: int | None = None, start: Any = None
) -> Result:
    """Raise the Poisson likelihood of `counts` by OSEM, or with `subsets=1` by MLEM. Collective.

    Choose it for emission data. The solution is never negative, and stopping early is what keeps it smooth.

    Args:
        model: A linear model with no negative entries. Its background, such as scatter, is added to the counts.
        counts: The readings, in any unit. NaN marks a missing one.
        iterations: Passes through all subsets. By default it stops where generalised cross-validation
            levels off, which takes twice the work, or after 200 updates.
        subsets: By default the model's choice; for SPECT up to 10, of at least 8 views each.
        start: The first iterate; by default a constant. An entry that starts at zero stays there.
    """
    if not isinstance(model, LinearOperator):
        raise InputError(f"this fit needs a linear model, not a {type(model).__name__}")
    for name, number in (("iterations", iterations), ("subsets", subsets)):
        if number is not None and not (number >= 1 and number % 1 == 0):
            raise InputError(f"{name} must be a whole number from 1, not {number}")
    started = time.perf_counter()
    readings = Readings(model, counts, None, 1.0 if start is None else start)
    comm, x, data = readings.comm, readings.guess, np.where(readings.used, readings.measured, 0.0)
    if anywhere(comm, (data < 0).any() or (x < 0).any() or (model.background < 0).any()):
        raise InputError("the counts, the background and the start must not be negative")
    updates = _Updates(model, readings, _subsets(model, subsets and int(subsets)))
    x[updates.unseen()] = 0
    if start is None:
        x *= total(comm, data.sum()) / (total(comm, updates.gains.sum()) or 1.0)
    if iterations is None and anywhere(comm, data):
        x, fitted, history, reason = _cross_validated(updates, x, data)
    else:
        stage = Stage(comm, "EM", lambda: [iterations], x=model.domain.labels)
        x = stage.saved.get("x", x)
        for iteration in range(stage.saved.get("iterations", 0), int(iterations or 1)):
            updates.sweep([(x, data)])
            if stage:
                stage.reach(x=x.copy(), iterations=iteration + 1)
            progress(f"iteration {iteration + 1} of {iterations}")
        fitted, reason = model(x), "it ran the given number of iterations"
        history = [{"iterations": int(iterations or 1), "deviance": deviance(readings, fitted), "chosen": True}]
    (best,) = [row for row in history if row.pop("chosen")]
    count = len(updates.subsets)
    details = {"fit": "poisson", "method": "osem" if count > 1 else "mlem", "subsets": count, **best}
    of_subsets = f", with {count} subsets" * (count > 1)
    details["alpha_explanation"] = f"Stopped after iteration {best['iterations']}{of_subsets}: {reason}."
    seconds = comm.bcast(time.perf_counter() - started)
    return Result(
        model, x, readings.measured, fitted, readings.used, np.nan, True, reason, seconds, history, details,
        list(model.warnings),
    )  # fmt: skip


def _subsets(model: LinearOperator, count: int | None) -> list[Subset]:
    if isinstance(model, HasSubsets):
        return model.subsets(count)
    if count not in (None, 1):
        raise InputError("this model has no subsets; leave them out")
    forward = partial(multiply, model.matrix)
    return [Subset(np.arange(model.range.local_size), forward, partial(forward, transpose=True))]


def _cross_validated(updates: _Updates, x: Array, data: Array) -> tuple[Array, Array, list[dict[str, Any]], str]:
    """A twin runs on nudged counts. How much of the nudge its fit follows is the share of the noise that is fitted."""
    model, readings, count = updates.model, updates.readings, len(updates.subsets)
    peak = readings.peak(data)
    # Shaped like Poisson noise, but never so large that a count turns negative.
    nudge = np.sign(model.range.random(0)) * np.minimum(_NUDGE * np.sqrt(data * peak), data / 2)
    twin, nudged, stride = x.copy(), data + nudge, -(-5 // count)
    layouts = dict.fromkeys(("x", "twin", "best"), model.domain.labels) | dict.fromkeys(
        ("weights", "fit"), model.range.labels
    )
    stage = Stage(readings.comm, "cross-validated EM", lambda: [count], **layouts)
    saved = stage.saved_or(x=x, twin=twin, best=x, fit=data, weights=None, history=[])
    x, twin, best, fit, weights, history = (saved[name] for name in ("x", "twin", "best", "fit", "weights", "history"))
    scores = [row["cross_validation"] for row in history]
    for iteration in range(stride * (len(history) + 1), max(_MOST_UPDATES // count, 1) + 1, stride):
        if _levelled(scores):
            break
        for _ in range(stride):
            updates.sweep([(x, data), (twin, nudged)])
        fitted = model(x)
        if weights is None:
            weights = readings.used / (fitted + 0.02 * readings.peak(fitted) + 1e-300)
        followed = readings.dot(weights * nudge, model(twin) - fitted) / readings.dot(weights * nudge, nudge)
        scores.append(readings.dot(weights, (data - fitted) ** 2) / max(1 - followed, 1e-3) ** 2 / readings.count)
        row = {"iterations": iteration, "deviance": deviance(readings, fitted), "cross_validation": scores[-1]}
        history = [*history, row]
        progress(f"iteration {iteration}: deviance {row['deviance']:.4g}")
        if np.argmin(scores) == len(scores) - 1:
            best, fit = x.copy(), fitted
        if stage:
            stage.reach(x=x.copy(), twin=twin.copy(), history=history, weights=weights, best=best, fit=fit)
    reason = "by cross-validation, more iterations would fit little but noise"
    if not _levelled(scores):
        reason = f"the fit still improved at the limit of {_MOST_UPDATES} updates"
    chosen = np.argmin(scores)
    return best, fit, [row | {"chosen": number == chosen} for number, row in enumerate(history)], reason


def _levelled(scores: list[float]) -> bool:
    return len(scores) > 1 and scores[-1] >= 0.99 * min(scores[:-1])
