"""From a reconstruction to the image that is reported: calibrated, filtered, and summed over labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution, noting
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.parallel import anywhere
from fem_inverse.models.spect.joint import JointSpectProblem
from fem_inverse.models.spect.problem import SpectProblem
from fem_inverse.models.spect.smoothing import smoothed
from fem_inverse.records.fit import FitRecord
from fem_inverse.records.scan import Activity, Labels, Scan

# Parallel-hole cameras lie well within these, in cps/MBq and in seconds. A number outside them is in another unit.
_SENSITIVITIES, _VIEW_TIMES = (1, 2000), (0.1, 900)


def quantify(
    result: FitRecord,
    *,
    sensitivity: float | None = None,
    view_time: float | None = None,
    post_filter: float | None = None,
    labels: Labels | None = None,
) -> Activity:
    """The image of a SPECT fit in Bq/ml, filtered, and summed over regions. Each step is optional.

    It also becomes `result.image`, which `result.save` writes. The solution and the fitted counts stay
    as they are. Nothing is corrected for decay or dead time. Collective; every rank gets the whole image.

    Args:
        result: A fit of `SpectProblem` or `JointSpectProblem`.
        sensitivity: The calibration factor in cps/MBq: one head's count rate in the photopeak's window,
            for each MBq of a source in air.
        view_time: The seconds for which each view was counted. By default the scan's.
        post_filter: The FWHM in mm of a Gaussian filter, which keeps the total.
        labels: The regions, from `read_labels`.

    Returns:
        An object with the `values` indexed [x, y, z], their `unit`, their `total` in `total_unit`, and
        `regions`: for each label a dict of `label`, `volume_ml`, `total`, `mean`, `maximum` and `outside_ml`.

    Raises:
        InputError: The time per view is not known, or an argument does not fit the scan.
    """
    if not isinstance(result.model, SpectProblem | JointSpectProblem):
        raise InputError("only a SPECT image can be quantified; give a fit of SpectProblem or JointSpectProblem")
    camera, activity, mu, estimated = result.model._images(result.solution)
    scan, values = camera.scan, np.array(camera.images.whole(activity), float)
    check_choices(scan, sensitivity=sensitivity, view_time=view_time, post_filter=post_filter, labels=labels)
    seconds, doubts = None, list(labels.warnings if labels else ())
    if sensitivity is not None and (seconds := view_time or scan.view_time):
        # A voxel holds the counts that it gives one head in one view, if nothing attenuates.
        values *= 1e6 / (sensitivity * seconds * scan.grid.millilitres)
        attenuates = mu is not None and anywhere(camera.comm, mu != 0)
        doubts += _model_doubts(scan, attenuates, estimated) + _factor_doubts(scan, sensitivity, seconds)
    if post_filter is not None:
        values = smoothed(values, scan.grid, post_filter)
    image = Activity(
        values, scan.grid, sensitivity, seconds, post_filter, "decay" in scan.corrected, [], doubts, labels
    )
    image.regions.extend(_regions(image, labels) if labels else ())
    outdated = result.image.warnings if result.image else ()
    result.image, result.warnings = image, [text for text in result.warnings if text not in outdated]
    with noting(result.warnings):
        for doubt in doubts:
            caution(camera.comm, doubt)
    return image


def check_choices(
    scan: Scan,
    *,
    sensitivity: float | None = None,
    view_time: float | None = None,
    post_filter: float | None = None,
    labels: Labels | None = None,
) -> None:
    """What `quantify` would refuse, so that a command can do so before its fit."""
    for flag, value in (("--sensitivity", sensitivity), ("--view-time", view_time), ("--post-filter", post_filter)):
        if value is not None:
            require_positive(flag, value)
    if sensitivity is None and view_time is not None:
        raise InputError("--view-time serves only the calibration; give --sensitivity too, or leave it out")
    if sensitivity is not None and not (view_time or scan.view_time):
        cause = "Bq/ml needs the time for which each view was counted, and the scan gives no single such time"
        raise InputError(f"{cause}; give --view-time in seconds", next(iter(scan.files), None))
    if post_filter is not None and post_filter > (width := scan.grid.shape[0] * scan.bin_size):
        raise InputError(f"--post-filter {post_filter:g} is wider than the image's {width:g} mm; give the FWHM in mm")
    if labels is not None and getattr(labels, "grid", None) != scan.grid:
        raise InputError("these labels were not placed on this scan's grid; get them from read_labels(path, scan)")


def _model_doubts(scan: Scan, attenuates: bool, estimated: bool) -> list[str]:
    doubts = []
    if not attenuates and "attenuation" not in scan.corrected:
        doubts.append(
            "The Bq/ml are not quantitative, unless the source was in air: without attenuation correction they are "
            "far too low. Give --attenuation."
        )
    elif estimated:
        doubts.append("The Bq/ml are not quantitative, since the attenuation was only estimated. Give --attenuation.")
    if scan.scatter is None and "scatter" not in scan.corrected:
        doubts.append(
            "Scatter was not corrected, so the Bq/ml are too high unless the map or the sensitivity allows for it. "
            "Give --scatter-windows or --scatter."
        )
    if scan.pixel_assumed:
        doubts.append("The Bq/ml are not quantitative, since the voxels' size was assumed. Give --pixel-size.")
    return doubts


def _factor_doubts(scan: Scan, sensitivity: float, seconds: float) -> list[str]:
    doubts = []
    if not _SENSITIVITIES[0] <= sensitivity <= _SENSITIVITIES[1]:
        doubts.append(f"A sensitivity of {sensitivity:g} cps/MBq is unlike a camera's. Check its unit.")
    if not _VIEW_TIMES[0] <= seconds <= _VIEW_TIMES[1]:
        doubts.append(f"A time of {seconds:g} s for each view is unlike a scan's. Check it, and see --view-time.")
    if scan.view_time and not np.isclose(seconds, scan.view_time, rtol=0.01):
        doubts.append(f"The file gives {scan.view_time:g} s for each view, but --view-time {seconds:g} was used.")
    return doubts


def _regions(image: Activity, labels: Labels) -> list[dict[str, Any]]:
    """A voxel counts by the share of it that a label fills."""
    rows, flat, starts = [], image.values.ravel(), labels.shares.indptr
    for number, outside, start, end in zip(labels.numbers, labels.outside, starts[:-1], starts[1:], strict=True):
        shares, values = labels.shares.data[start:end], flat[labels.shares.indices[start:end]]
        amounts = _amounts(shares, values, image.voxel_weight) if end > start else (None,) * 3
        volume = float(shares.sum() * image.grid.millilitres)
        found = dict(zip(("total", "mean", "maximum"), amounts, strict=True))
        rows.append({"label": int(number), "volume_ml": volume, **found, "outside_ml": float(outside)})
    return rows


def _amounts(shares: Array, values: Array, weight: float) -> tuple[float, float, float]:
    mean = float(np.average(values, weights=shares))
    # A hot neighbour that the label only grazes is not its maximum.
    maximum = float(values[shares > 0.499 * shares.max()].max())
    return float(shares @ values * weight), mean, max(maximum, mean)
