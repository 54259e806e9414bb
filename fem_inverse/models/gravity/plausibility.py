"""Whether a body of this contrast can give the anomaly at all, and what to tell the user if not."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import largest
from fem_inverse.models.gravity.problem import GRAVITATION, GravityProblem
from fem_inverse.records.fit import FitRecord

_REGIONAL = "or take a regional field off with --regional"


def check_anomaly(model: GravityProblem, anomaly: Array, level_known: bool) -> list[str]:
    """Raises InputError for what is impossible, and returns warnings. No body pulls harder than an endless slab."""
    contrast, reference, warnings = model.contrast, model.reference_depth, []
    slab = anomaly / (2 * np.pi * GRAVITATION * contrast)
    if level_known:
        right, wrong = np.sum(slab.clip(0) ** 2), np.sum(slab.clip(max=0) ** 2)
        signs = ("negative", "positive") if contrast > 0 else ("positive", "negative")
        cause = "the anomaly is mostly {}, but a body with a {} density contrast gives only that sign".format(*signs)
        remedy = f"the contrast is the body's density less its surroundings', so try {-contrast:g}, {_REGIONAL}"
        if wrong > 2 * right and reference is None:
            raise InputError(f"{cause}; {remedy}")
        if wrong > 2 * right:
            warnings.append(f"The interface lies below the reference depth, since {cause}; {remedy}.")
        elif wrong > 0.02 * right and reference is None:
            warnings.append(
                f"Part of the anomaly is {signs[0]}, which this basin cannot give; check the contrast, {_REGIONAL}."
            )
    needed = slab.max() if level_known else np.ptp(slab) / 2
    extent = np.ptp(model.points, axis=0).max()
    if needed > (reference or extent) and (level_known or reference is None):
        room = f"the reference depth leaves {reference:.4g} m" if reference else f"the survey spans {extent:.4g} m"
        units = " (in kg/m³, not g/cm³)" if abs(contrast) < 10 else ""
        lengths = (
            "a greater --reference-depth"
            if reference
            else "--km if the coordinates are in km (--crs 4326 if in degrees)"
        )
        raise InputError(
            f"the anomaly is too large for a density contrast of {contrast:g} kg/m³: even an endless slab would be "
            f"{needed:.4g} m thick, and {room}; give a stronger contrast{units} or {lengths}, {_REGIONAL}"
        )
    return warnings


def result_warnings(model: GravityProblem, result: FitRecord) -> list[str]:
    """The signs that the anomaly was too large, or too sharp, for the contrast."""
    comm, extent, warnings = model.comm, np.ptp(model.points, axis=0).max(), []
    deepest, shallowest = largest(comm, result.solution), -largest(comm, -result.solution, -np.inf)
    cause = f"The anomaly may be too large or too sharp for a contrast of {model.contrast:g} kg/m³."
    if deepest - (model.reference_depth or 0.0) > extent / 2:
        warnings.append(f"The interface goes down to {deepest:.4g} m, deeper than this survey can see. {cause}")
    if model.reference_depth is not None and shallowest <= 0:
        warnings.append(f"The interface reaches the surface, and is held there. {cause}")
    measured = result.measured[result.used]
    spread = largest(comm, measured, -np.inf) + largest(comm, -measured, -np.inf)
    # A level anomaly has no range, and is still fitted only to the model's own error.
    if result.residual_rms > max(0.1 * spread, 2 * model.least_noise * largest(comm, np.abs(measured))):
        warnings.append(f"The fit is poor, with residuals above a tenth of the anomaly's range. {cause}")
    return warnings
