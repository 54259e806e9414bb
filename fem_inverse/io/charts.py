"""How the coordinates of a table become those of the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import earth
from fem_inverse.io.sensors import Sensors
from fem_inverse.io.units import conversion, factor

# As a `crs`: take degrees as plain lengths.
NO_MAP = "none"


@dataclass(frozen=True)
class Chart:
    """The systems of coordinates of one run.

    Attributes:
        crs: The map that the model is on, if any.
        unit: The model's unit of length, or empty if it is that of the tables.
        plain: The system of columns headed x and y.
        degrees: That of longitudes and latitudes; `NO_MAP` takes them as lengths.
        own: That of the mesh's file, if it is known.
        stretch: How many of the model's units make one of that file's, where it is on the same map.
    """

    crs: str | None = None
    unit: str = ""
    plain: str | None = None
    degrees: str = earth.DEGREES
    own: str | None = None
    stretch: float = 1.0

    @property
    def prefers_degrees(self) -> bool:
        """Of a table that has both kinds of coordinates."""
        return self.plain is not None and earth.is_geographic(self.plain)

    def as_written(self, points: Array, longitude: float) -> Array:
        """The model's points in the coordinates of the mesh's file; in degrees, within half a turn of `longitude`."""
        if self.own and self.crs and self.own != self.crs:
            return moved(points, self.crs, self.own, longitude)
        return points if self.stretch == 1 else points / self.stretch

    def placed(self, sensors: Sensors, path: Path) -> Sensors:
        if self.degrees == NO_MAP and sensors.degrees:
            sensors = replace(sensors, degrees=False, columns=f"{sensors.columns}, taken as lengths")
        sensors = checked_degrees(sensors, path)
        source = self.degrees if sensors.degrees else self.plain
        if source is not None and self.crs is None:
            raise InputError(
                "its positions are in degrees, and the other files' are not; name the map that those are on, "
                "such as --crs EPSG:32632",
                path,
            )
        in_degrees = source is not None and earth.is_geographic(source)
        if in_degrees and (any(sensors.length_units[:2]) or not earth.could_be_degrees(sensors.points)):
            raise InputError(
                "the site is in degrees, but this table's x and y are not; name their map with --crs", path
            )
        wanted = [self.unit if source is None or in_degrees else earth.unit_of(source)] * 2 + [self.unit]
        factors = [_factor(unit, target, path) for unit, target in zip(sensors.length_units, wanted, strict=False)]
        points, columns = sensors.points * (factors or 1.0), sensors.columns
        if source is not None and self.crs is not None:
            points = earth.transformed(points, source, self.crs)
        if (lost := ~np.isfinite(points).all(axis=1)).any():
            raise InputError("this place is off the map; check it, and --crs", path, int(sensors.lines[lost][0]))
        columns += ", projected" * (source != self.crs) or f", converted to {self.unit}" * any(f != 1 for f in factors)
        return replace(sensors, points=points, degrees=False, length_units=(), columns=columns)


def moved(points: Array, source: str, target: str, longitude: float) -> Array:
    """To another system. In degrees, they come to lie within half a turn of `longitude`."""
    points = earth.transformed(points, source, target).copy()
    if earth.is_geographic(target):
        points[:, 0] -= 360 * np.round(np.nan_to_num(points[:, 0] - longitude, posinf=0) / 360)
    return points


def _factor(unit: str, target: str, path: Path) -> float:
    if (found := conversion(unit, target) if unit and target else (1.0, 0.0)) is None:
        raise InputError(f"its lengths in {unit} cannot be converted to {target}; check --crs", path)
    return found[0]


def given_crs(crs: str | int | None) -> str | None:
    """What the user named, in its usual form."""
    text = "auto" if crs is None else str(crs).strip()
    return None if text.lower() == "auto" else NO_MAP if text.lower() == NO_MAP else earth.known_crs(text)


def chart_for(own: str | None, crs: str | None, extent: np.ndarray, unit: str = "") -> Chart:
    """`own` is the system of what spans `extent`, if that is known, and `crs` is from `given_crs`."""
    if crs == NO_MAP or own is None:
        return Chart(unit=unit, degrees=NO_MAP if crs == NO_MAP else earth.DEGREES)
    degrees = next((each for each in (crs, own) if each and earth.is_geographic(each)), earth.DEGREES)
    target = next((each for each in (own, crs) if each and not earth.is_geographic(each)), None)
    target = target or earth.local_map(extent)
    stretch = factor(unit, earth.unit_of(target)) if unit and own == target else 1.0
    return Chart(target, earth.unit_of(target), crs or own, degrees, own, stretch)


def checked_degrees(sensors: Sensors, path: Path) -> Sensors:
    """Numbers that are mostly far too large for degrees were projected already, and kept their old headings."""
    if not sensors.degrees or earth.could_be_degrees(sensors.points):
        return sensors
    if (np.abs(sensors.points[:, :2]).max(axis=1) > 360).mean() > 0.5:
        warning = f"{path.name}: its longitudes and latitudes are too large for degrees, and were taken as lengths."
        return replace(sensors, degrees=False, warnings=[*sensors.warnings, warning])
    row = int((np.abs(sensors.points[:, :2]) > [360, 90]).any(axis=1).argmax())
    east, north = sensors.points[row, :2]
    cause = f"no place has longitude {east:g} and latitude {north:g}; correct it, or swap the columns' headings"
    raise InputError(cause, path, int(sensors.lines[row]))
