"""A SPECT result on its way out."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.models.spect.camera import Camera
from fem_inverse.records.export import Export, ImageView

# Past this many voxels there is no solution.csv; the images hold the same.
MOST_VOXELS = 300_000
NOTICE = "This is research software, not a medical device. Do not use it for diagnosis or treatment."


def export_images(camera: Camera, activity: Array, mu: Array | None, estimated: bool) -> Export:
    """Collective. The arguments are vectors of `camera.images`."""
    scan, grid, facts = camera.scan, camera.scan.grid, {"unknowns": camera.images.size, "notice": NOTICE}
    image, attenuation = camera.images.on_root(activity), None if mu is None else camera.images.on_root(mu)
    if image is None:
        return Export("Activity", None, facts=facts)
    solution = None
    if image.size <= MOST_VOXELS:
        places = np.meshgrid(*map(grid.axis, range(3)), indexing="ij")
        solution = {name: values.ravel() for name, values in zip((*"xyz", "value"), (*places, image), strict=True)}
    view, bins, rows = np.indices(scan.counts.shape, np.int32).reshape(3, -1)
    positions = {"angle": np.asarray(scan.angles)[view], "bin": bins, "row": rows[::-1]}
    # Files run through the views, the rows from the head down, and then the bins.
    order = np.arange(len(view)).reshape(scan.counts.shape).transpose(0, 2, 1)[:, ::-1].ravel()
    pictures = ImageView(grid, image, attenuation, estimated, np.asarray(scan.angles))
    return Export("Activity", solution, pictures, None, facts, positions, order)
