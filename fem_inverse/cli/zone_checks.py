"""Causes of a wrong value of a zone that its residuals need not show."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.cli.survey import Survey
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import on_root, total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.fem.elements import degree_of, total_count
from fem_inverse.fitting.result import Result
from fem_inverse.io.mesh.formats import is_mesh
from fem_inverse.models.coefficient import Conducting
from fem_inverse.models.site_in_time import STORAGE, SiteInTime
from fem_inverse.models.zones import ALL

_LEAST_STORAGE = 1e-8
# In lengths of diffusion. An edge that is nearer changes the storage by a percent or more.
_REACHES = 2
# The share by which finer elements must move a value for a warning, and the most nodes at which they are tried.
_MOVED, _MOST_NODES = 0.02, {1: 1_000_000, 2: 100_000, 3: 10_000}


def mesh_warnings(job: Job, result: Result, model: Conducting, build: Callable[..., Conducting]) -> list[str]:
    """One run with quadratic elements shows how far they would move the values. A graded outline needs none."""
    space, x, comm = model.domain, result.solution, job.comm
    is_graded = job.settings["grading"] == "auto" and not on_root(comm, lambda: is_mesh(job.settings["mesh"]))
    if is_graded or degree_of(model.space) > 1 or total_count(model.space) > _MOST_NODES[model.geometry.dimension]:
        return []
    assert isinstance(space, ProductSpace)
    with build(degree=2) as finer, finer.same_steps() if isinstance(finer, SiteInTime) else nullcontext():
        change = result.fitted - finer(x)
    rows = np.column_stack([multiply(model.derivative(x), space.number_units()), change]) / result.errors[:, None]
    products = total(comm, rows[result.used].T @ rows[result.used])
    shifts = np.expm1(np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], 1e-10)[0].clip(-3, 3))
    moved = [
        f"{'the conductivity' if name == ALL else name} by {shift:+.0%}"
        for (name, number), shift in zip(result.details["numbers"].items(), shifts, strict=True)
        if abs(shift) > max(_MOVED, number["deviation"] / number["value"] / 2)
    ]
    if not moved:
        return []
    return [f"The mesh is too coarse: --degree 2 would change {' and '.join(moved)}. Give that, or refine the mesh."]


def aquifer_warnings(job: Job, survey: Survey, found: dict[str, Any]) -> list[str]:
    """A wrong datum, a wrong unit or too small an outline can each fit a pumping test well."""
    wells, times = survey.site.wells, survey.layout.times
    if wells is None or times is None or STORAGE not in found:
        return []
    storage, warnings = found[STORAGE]["value"], []
    if storage < _LEAST_STORAGE or (storage > 1 and survey.timing.amount.endswith("³")):
        warnings.append(
            f"No aquifer has a storage of {storage:.2g}. Check the units of the times and the rates, and that the "
            "heads before pumping are those of --dirichlet, by default 0."
        )
    if list(found.get("zones", ())) == [ALL] and not job.chosen("dirichlet", "flux", "robin"):
        (low, high), level = survey.site.domain.box(), found["zones"][ALL]["value"]
        leakage, span = (job.settings["reaction"] or {}).get("*", 0.0), times.max() - np.min(survey.timing.start)
        reach = (level / (storage / span + (max(leakage, 0.0) if isinstance(leakage, float) else 0.0))) ** 0.5
        if np.minimum(wells.points - low, high - wells.points).min() < _REACHES * reach:
            warnings.append(
                "The wells are felt at the edge of the site, which was held at 0, so the answer depends on that edge. "
                f"For an aquifer with no bounds, move it at least {2 * _REACHES * reach:.2g} away from them."
            )
    return warnings
