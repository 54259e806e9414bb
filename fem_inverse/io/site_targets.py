"""Wells, sensors and limits in the model's coordinates, taken back to those of the outline that is to be meshed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from fem_inverse.core.arrays import Array
from fem_inverse.io import earth
from fem_inverse.io.charts import Chart
from fem_inverse.io.mesh.grading import Targets
from fem_inverse.io.mesh.outline_files import Outline
from fem_inverse.io.sensors import Sensors

# A straight line on the map is curved in degrees.
_PIECES = 64


def targets_on(outline: Outline, chart: Chart, wells: Sensors | None, sensors: Sensors, focus: Any) -> Targets:
    def back(points: Array) -> Array:
        return chart.as_written(points, outline.box[:, 0].mean())

    if isinstance(focus, Mapping):
        corners = np.concatenate([polygon for polygons in outline.regions.values() for polygon in polygons])
        corners = earth.transformed(corners, chart.own or "", chart.crs or "") * chart.stretch
        shape = _within_limits(corners, focus)
        if chart.own != chart.crs and shape.length:
            shape = shapely.segmentize(shape, shape.length / _PIECES)
        focus = shapely.transform(shape, back)
    return Targets(np.zeros((0, 2)) if wells is None else back(wells.points), back(sensors.points), focus)


def _within_limits(corners: Array, limits: Mapping[str, Any]) -> shapely.Geometry:
    """A point, a line or a box, no larger than that around the corners."""
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    for index, axis in enumerate("xy"):
        if axis in limits:
            box[:, index] = np.clip([np.min(limits[axis]), np.max(limits[axis])], *box[:, index])
    return shapely.convex_hull(shapely.multipoints([(x, y) for x in box[:, 0] for y in box[:, 1]]))
