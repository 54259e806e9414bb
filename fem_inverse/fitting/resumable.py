"""Telling whether a checkpoint is of this fit: of its model, its readings and its arguments."""

from __future__ import annotations

import inspect
from numbers import Real
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.between import Between
from fem_inverse.core.errors import EvaluationError, LinearSolveError
from fem_inverse.core.journal import journal_of
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import LinearOperator, Operator
from fem_inverse.core.parallel import total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.space import Space
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.priors.joint import on_each_field
from fem_inverse.priors.names import as_prior
from fem_inverse.priors.prior import Prior
from fem_inverse.priors.terms import prior_value
from fem_inverse.solvers.setting import measured_values

OF_READINGS, OF_UNKNOWNS = ("values", "counts", "errors"), ("guess", "start", "lower", "upper")
# Rounding, which differs with the ranks, stays below this.
_TOLERANCE = 1e-8


def identify(fit: str, signature: inspect.Signature, model: Operator, given: dict[str, Any]) -> None:
    """Under `checkpointing`, open the fit's own stage. It costs one more application of the model."""
    if (journal := journal_of(model.range.comm)) is None:
        return
    given = {name: given[name] for name in sorted(given) if not _is_default(given[name], signature.parameters[name])}
    words = ["fit", fit, "norm" if model.domain.penalty is None else model.domain.prior.name]
    numbers = _response(model, given)
    for name, value in given.items():
        if name in OF_READINGS + OF_UNKNOWNS:
            space = model.range if name in OF_READINGS else model.domain
            numbers += [number for array in arrays_of(value) for number in _sums(space, space.vector(array))]
        elif isinstance(value, Prior):
            numbers += _of_prior(on_each_field(value, model.domain), model.domain)
        elif isinstance(value, dict) and isinstance(space := model.domain, ProductSpace):
            numbers += [
                n for key in space.fields if key in value for n in _of_prior(as_prior(value[key]), space.parts[key])
            ]
        elif isinstance(value, DataTerm):
            value = repr(value).replace(" ", "")
        elif isinstance(value, Real | tuple | list):
            numbers += np.array(value, float).ravel().tolist()
        words.append(f"{name}={value}" if isinstance(value, str) else name)
    journal.enter(" ".join(words), numbers, _TOLERANCE, required=True)


def _of_prior(prior: Prior, space: Space) -> list[float]:
    with prior.on(space) as normed:
        return [prior_value(normed, 2 + normed.random(0)), prior._alpha_per_variance(space) or 0.0]


def arrays_of(values: Any) -> list[Any]:
    return [] if values is None else [values.low, values.high] if isinstance(values, Between) else [values]


def _is_default(value: Any, parameter: inspect.Parameter) -> bool:
    return value is parameter.default or (isinstance(value, str | Real) and value == parameter.default)


def _response(model: Operator, given: dict[str, Any]) -> list[float]:
    """What the prior and the model make of one seeded vector."""
    probe = 2 + model.domain.random(0)
    numbers = [model.domain.size, model.range.size, model.domain.norm(probe)]
    if isinstance(model, LinearOperator):
        outputs = [model.background, multiply(model.matrix, probe)]
    else:
        values = measured_values(model.range, given.get("values", 0.0))[0]
        at = model.domain.vector(given["guess"] if "guess" in given else model.default_guess(values))
        try:
            outputs = [model(at), multiply(model.derivative(at), probe)]
        except (EvaluationError, LinearSolveError):
            outputs = []
    return numbers + [number for output in outputs for number in _sums(model.range, output)]


def _sums(space: Space, vector: Array) -> list[float]:
    """With seeded weights, so that the order counts, and with no term that could cancel another."""
    weights, finite = 2 + space.random(1), np.where(np.isfinite(vector), vector, 0.0)
    sums = [weights @ np.abs(finite), weights @ (np.abs(finite) + finite / 2), weights @ np.isfinite(vector)]
    return list(total(space.comm, np.array(sums)))
