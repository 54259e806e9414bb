"""The covariance of unknowns that are numbers, and what the user should know of it."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import on_root, total, triangle
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.resources import Owner
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.result import Result
from fem_inverse.priors.joint import Joint
from fem_inverse.solvers.nonlinear.functional import Functional
from fem_inverse.solvers.nonlinear.gauss_newton import GaussNewton
from fem_inverse.solvers.setting import Setting

# A combination of numbers that moves the readings by less than this share of what each does alone is left open.
_OPEN = 1e-6
# A number has a part in such a combination from this share on.
_INVOLVED = 1e-3
# In deviations: the pull of a tether that does not matter.
_PULL = 0.05
_CLOSE_CORRELATION = 0.995
# Of the residuals of neighbours. From here on they show a pattern.
_PATTERN = 0.4
_NOT_GAUSSIAN = "This fit is not Gaussian, so the numbers' errors are those of least squares with smooth priors."


def report_numbers(
    result: Result, term: DataTerm, centre: Array | None = None, smooth_alpha: float = np.inf
) -> Array | None:
    """Put their values and errors into the result. If a tether to `centre` holds them back, returns their goal.

    `smooth_alpha` is that of a least-squares fit with smooth priors, which stands in for a fit that is not Gaussian.
    """
    model, space = result.model, result.model.domain
    assert isinstance(space, ProductSpace)
    names, x, declared = space.numbers, space.gather_numbers(result.solution), model.declared()
    is_logarithm = np.array([declared[name].positive for name in names])
    values = np.where(is_logarithm, np.exp(np.where(is_logarithm, x, 0.0)), x)
    result.details["numbers"] = {
        name: {"value": float(value), "deviation": np.nan} for name, value in zip(names, values, strict=True)
    }
    setting = Setting(model, np.where(result.used, result.measured, np.nan), result.errors, result.solution)
    setting.limits, alpha = result.limits, result.alpha
    with Owner() as scope:
        if space.fields:
            assert result.prior is not None
            setting.domain = scope.own(result.prior.on(space))
            if setting.domain.penalty is not None or result.details["fit"] == "linf":
                result.warnings.append(_NOT_GAUSSIAN)
                alpha, centre = smooth_alpha, None
        functional = Functional(setting)
        fitted, residual = result.fitted, functional.origin.residual
        factors = term.precisions(setting, fitted) * setting.binding(fitted)
        functional.weights = weights = setting.weights * factors
        slopes = functional.tangent(result.solution, space.number_units()) * setting.used[:, None]
        alone = triangle(space.comm, slopes * np.sqrt(weights)[:, None])
        root = _beside_fields(result, functional, slopes, names, alpha) if space.fields and alpha < np.inf else alone
    kept = setting.weights * (factors > 0)
    # Readings of unequal weight count for fewer.
    share, squares = total(space.comm, np.array([kept.sum(), kept @ kept]))
    noise = _noise(result, functional, share, share**2 / (squares or 1.0), len(names))
    effects = np.linalg.norm(alone, axis=0)
    inverse, groups = on_root(space.comm, lambda: _inverse(root, effects))
    covariance = inverse * noise**2 * squares / (share or 1.0)
    shift = np.zeros(len(names))
    if centre is not None and isinstance(result.prior, Joint) and result.alpha < np.inf:
        shift = inverse @ (result.alpha * np.asarray(result.prior.tether) @ (x - space.gather_numbers(centre)))
    elif centre is not None:
        shift = inverse @ total(space.comm, slopes.T @ (weights * residual))  # the fit has left them at the centre
    freed = result.solution + space.number_units() @ shift
    freed = freed if result.bounds is None else result.bounds.clip(freed)
    is_held = (np.abs(space.gather_numbers(freed) - x) > _PULL * np.sqrt(covariance.diagonal())).any()
    _state(result, names, covariance, np.where(is_logarithm, values, 1.0), groups)
    result.warnings += _of_bounds(result, names) + pattern_warnings(setting, residual * np.sqrt(factors))
    return freed if is_held and noise > 0 else None


def _beside_fields(result: Result, functional: Functional, slopes: Array, names: list[str], alpha: float) -> Array:
    """The root of the numbers' precision, once the fields have taken up what they can of each one's effect."""
    space, x = functional.domain, result.solution
    assert isinstance(space, ProductSpace)
    free, system = ~space.number_units().any(axis=1), GaussNewton(functional, recycle=True)
    descents = space.riesz(functional.transposed(x, slopes) * free[:, None])
    copies = np.column_stack([system.solve(x, alpha, descent, 1e-7, free) for descent in descents.T])
    left = slopes - functional.tangent(x, copies)
    by_readings = total(space.comm, left.T @ (left * functional.weights[:, None]))
    by_prior = alpha * total(space.comm, copies.T @ space.gram(copies))
    for name in np.array(names)[by_prior.diagonal() > 9 * by_readings.diagonal()].tolist():
        result.warnings.append(
            f"The readings can hardly tell {name!r} from a change of {' and '.join(map(repr, space.fields))}, so its "
            "value and its error rest on the prior and the guess of that."
        )
    units = np.sqrt((by_readings + by_prior).diagonal())
    units[units == 0] = 1.0
    values, vectors = on_root(space.comm, lambda: np.linalg.eigh((by_readings + by_prior) / np.outer(units, units)))
    return np.sqrt(values.clip(0))[:, None] * vectors.T * units


def _noise(result: Result, functional: Functional, share: float, count: float, unknowns: int) -> float:
    """The standard deviation of a reading. An estimate goes into the result."""
    squares = functional.rms(functional.origin.residual) ** 2 / (share or 1.0)
    if result.alpha < np.inf and result.details["fit"] != "linf":
        squares += result.alpha * result.details["solution_norm"] ** 2
    estimate = (squares * count / (count - unknowns)) ** 0.5 if count > unknowns + 0.5 else np.nan
    stated = None if result.details["fit"] == "linf" else result.details["noise_level"] or result.details["noise_given"]
    if (
        stated
        and result.details["noise_given"]
        and np.isnan(result.alpha)
        and estimate > stated * max(1.5, functional.chance())
    ):
        result.warnings.append(
            f"The residuals are {estimate / stated:.1f} times the given noise, so the model or that noise is wrong. "
            "The numbers' errors go by the residuals."
        )
        return estimate
    if not stated and np.isnan(estimate):
        result.warnings.append("There are no more readings than numbers, so their errors are unknown; give the noise.")
    elif not stated and result.details["fit"] != "linf":
        result.details["noise_level"] = estimate
    return stated or estimate


def _inverse(root: Array, effects: Array) -> tuple[Array, list[list[int]]]:
    """Of rootᵀ·root, as far as it has one. Also the groups of numbers in which it has none."""
    units = np.where(effects > 0, effects, 1.0)
    _, values, vectors = np.linalg.svd(root / units)
    known, projection = values > _OPEN, vectors[values <= _OPEN].T @ vectors[values <= _OPEN]
    groups = {tuple(np.flatnonzero(np.abs(row) > _INVOLVED**2).tolist()) for row in projection}
    inverse = vectors[known].T @ (vectors[known] / values[known, None] ** 2) / np.outer(units, units)
    return inverse, [list(group) for group in sorted(groups) if group]


def _state(result: Result, names: list[str], covariance: Array, slopes: Array, groups: list[list[int]]) -> None:
    """`slopes` are those of the values by the entries."""
    for group in groups:
        covariance[group], covariance[:, group] = np.nan, np.nan
        listed = " and ".join(repr(names[k]) for k in group)
        result.warnings.append(
            f"No reading depends on {listed}, so its value says nothing."
            if len(group) == 1
            else f"The readings cannot tell {listed} apart: they determine only a combination, and the values given "
            "are one choice of many. Fix one of them, or add readings of another kind."
        )
    left_open = [k for group in groups for k in group]
    covariance[left_open, left_open] = np.inf
    deviations = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        correlation = covariance / np.outer(deviations, deviations)
    for i, j in combinations(range(len(names)), 2):
        if abs(correlation[i, j]) > _CLOSE_CORRELATION:
            result.warnings.append(
                f"The readings can hardly tell {names[i]!r} and {names[j]!r} apart: their errors have a correlation "
                f"of {correlation[i, j]:.4f}, so a combination of them is known far better than either."
            )
    for k, name in enumerate(names):
        result.details["numbers"][name]["deviation"] = float(deviations[k] * slopes[k])
        if 1 < deviations[k] < np.inf and result.model.declared()[name].positive:
            result.warnings.append(f"The readings do not determine {name!r} even to a factor of 3.")
    result.covariance = covariance * np.outer(slopes, slopes)
    result.details |= {"covariance": result.covariance.tolist(), "correlation": correlation.tolist()}


def _of_bounds(result: Result, names: list[str]) -> list[str]:
    space, bounds = result.model.domain, result.bounds
    assert isinstance(space, ProductSpace)
    if bounds is None:
        return []
    near = 1e-9 * result.model.sizes(result.solution)
    held = space.gather_numbers((result.solution <= bounds.lower + near) | (result.solution >= bounds.upper - near))
    text = "{!r} lies on its bound, so the readings would take it farther; its error bar ignores the bound."
    return [text.format(name) for name, is_held in zip(names, held, strict=True) if is_held]


def pattern_warnings(setting: Setting, residual: Array) -> list[str]:
    """Error bars hold for independent errors. Where neighbours miss alike, the model is what is wrong."""
    space = setting.space
    if not isinstance(space, TableSpace) or len(space.places) < 3 or setting.count < 30:
        return []
    from scipy.spatial import KDTree  # late: SciPy takes a while

    table, used = (space.gather(each).reshape(len(space.places), -1) for each in (residual, setting.used))

    def overlap() -> float:
        """Each column has the neighbours of its own readings."""
        found, (masks, kinds) = 0.0, np.unique(used.T, axis=0, return_inverse=True)
        for kind, rows in enumerate(masks.astype(bool)):
            if rows.sum() > 1:
                places, part = space.places[rows], table[rows][:, kinds.ravel() == kind]
                nearest = KDTree(places).query(places, 2)[1]
                found += np.sum(part * part[np.where(nearest[:, 1] == np.arange(len(part)), *nearest.T)])
        return found

    size = np.sum(table**2)
    correlation = on_root(space.comm, overlap) / size if size > 0 else 0.0
    if correlation <= _PATTERN + 2 / setting.count**0.5:
        return []
    return [
        f"Neighbouring residuals are alike (correlation {correlation:.2f}), so the model misses something, and the "
        "numbers' errors, which take the readings' for independent, are too small."
    ]
