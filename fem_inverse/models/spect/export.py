"""A SPECT result on its way out."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.models.spect.camera import Camera
from fem_inverse.records.export import Export, ImageView
from fem_inverse.records.scan import Activity

# Past this many voxels there is no solution.csv; the images hold the same.
MOST_VOXELS = 300_000
NOTICE = "This is research software, not a medical device. Do not use it for diagnosis or treatment."


class Images(NamedTuple):
    """What a solution stands for, as vectors of `camera.images`, and whether its μ in 1/cm is an estimate."""

    camera: Camera
    activity: Array
    mu: Array | None
    estimated: bool


def export_images(images: Images, reported: Activity | None) -> Export:
    """Collective. `reported`, if given, takes the place of the bare activity."""
    camera, activity, mu, estimated = images
    scan, grid, facts = camera.scan, camera.scan.grid, {"unknowns": camera.images.size, "notice": NOTICE}
    image, attenuation = camera.images.on_root(activity), None if mu is None else camera.images.on_root(mu)
    if image is None:
        return Export("Activity", None, facts=facts)
    reported, solution = reported or Activity(image, grid), None
    if image.size <= MOST_VOXELS:
        places = np.meshgrid(*map(grid.axis, range(3)), indexing="ij")
        columns = zip((*"xyz", "value"), (*places, reported.values), strict=True)
        solution = {name: values.ravel() for name, values in columns}
    view, bins, rows = np.indices(scan.counts.shape, np.int32).reshape(3, -1)
    positions = {"angle": np.asarray(scan.angles)[view], "bin": bins, "row": rows[::-1]}
    # Files run through the views, the rows from the head down, and then the bins.
    order = np.arange(len(view)).reshape(scan.counts.shape).transpose(0, 2, 1)[:, ::-1].ravel()
    pictures = ImageView(reported, attenuation, estimated, np.asarray(scan.angles))
    tables = {"regions.csv": _region_columns(reported)} if reported.regions else {}
    return Export("Activity", solution, pictures, None, facts | _facts(reported), positions, order, tables=tables)


def _facts(image: Activity) -> dict[str, Any]:
    names = "unit", "total", "total_unit", "sensitivity", "view_time", "post_filter", "regions"
    return {name: getattr(image, name) for name in names if getattr(image, name) not in (None, [])}


def _region_columns(image: Activity) -> dict[str, Array]:
    """The headings carry the units, so that a script cannot take counts for becquerels."""
    unit = image.unit.replace("/", "_per_")
    headings = {"total": f"total_{image.total_unit}", "mean": f"mean_{unit}", "maximum": f"maximum_{unit}"}
    return {
        headings.get(key, key): np.array([row[key] for row in image.regions], int if key == "label" else float)
        for key in image.regions[0]
    }
