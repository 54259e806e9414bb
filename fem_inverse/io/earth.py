"""Longitude and latitude, and the maps in metres that stand for them. pyproj is loaded only if a file has them."""

from __future__ import annotations

import re
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.text import MEGABYTE

DEGREES = "EPSG:4326"
METRES_PER_DEGREE = 111_195.0
# A map whose scale is off by more than this somewhere on the site is worth a warning.
_DISTORTED = 0.01


@cache
def load_pyproj() -> Any:
    with warnings.catch_warnings(action="ignore"):
        import pyproj

        try:
            pyproj.datadir.get_data_dir()
        except pyproj.exceptions.DataDirError:
            # A system's own pyproj looks for its data in the virtual environment, and not in the one beneath.
            pyproj.datadir.set_data_dir(Path(sys.base_prefix, "share", "proj"))
    return pyproj


@cache
def _system(crs: str, path: Path | None = None) -> Any:
    pyproj = load_pyproj()
    try:
        system = pyproj.CRS.from_user_input(f"EPSG:{crs}" if crs.isdecimal() else crs)
        if system.is_geographic or system.is_projected:
            return system.to_2d()
    except (pyproj.exceptions.CRSError, UnicodeError):
        pass
    raise InputError(f"{crs[:60]!r} is no known map or system of degrees; use a code such as EPSG:32632", path)


def known_crs(crs: str, path: Path | None = None) -> str:
    """Its code, if it has one."""
    system = _system(crs.strip(), path)
    return ":".join(code) if (code := system.to_authority(min_confidence=90)) else system.srs


def stated_crs(text: str, path: Path) -> str | None:
    """That in the text of a .prj file. A site's own grid is none."""
    return None if re.match(r"\s*($|LOCAL_CS|ENGCRS)", text, re.IGNORECASE) else known_crs(text, path)


def crs_beside(path: Path) -> str | None:
    """That of a .prj file with the same stem. Other programs use that suffix for their projects."""
    for other in (path.with_suffix(".prj"), path.with_suffix(".PRJ")) if path.name else ():
        if other.is_file() and 0 < other.stat().st_size < MEGABYTE:
            text = other.read_bytes().decode("utf-8-sig", "replace")
            return stated_crs(text, other) if re.match(r"\s*[A-Z]+\[", text) else None
    return None


def is_geographic(crs: str) -> bool:
    return _system(crs).is_geographic


def unit_of(crs: str) -> str:
    name = _system(crs).axis_info[0].unit_name
    return "m" if name == "metre" else name


def map_name(crs: str) -> str:
    system = _system(crs)
    if centre := re.fullmatch(r"\+proj=aeqd \+lat_0=(\S+) \+lon_0=(\S+) .*", crs):
        return f"a map centred on longitude {centre[2]}, latitude {centre[1]}"
    return crs if system.name == "unknown" else system.name + f" ({crs})" * (len(crs) < 20)


def could_be_degrees(points: Array) -> bool:
    return bool((np.abs(points[:, :2]) <= [360, 90]).all())


def is_speck(points: Array) -> bool:
    """Whether they look like degrees. A local grid begins near zero; a site on the Earth is a speck far off."""
    return could_be_degrees(points) and 2 * np.ptp(points, axis=0).max() < np.abs(points).min(axis=0).max()


def local_map(degrees: Array) -> str:
    """Centred on these points, where it has north up and true distances. It serves at the poles and the date line."""
    east, north = np.radians(degrees[:, :2]).T
    turn = np.angle(np.exp(1j * east).mean())
    offsets = np.angle(np.exp(1j * (east - turn)))
    middle = np.degrees([turn + (offsets.min() + offsets.max()) / 2, (north.min() + north.max()) / 2]).round(3) + 0.0
    return f"+proj=aeqd +lat_0={middle[1]:g} +lon_0={middle[0]:g} +datum=WGS84 +units=m"


def transformed(points: Array, source: str, target: str) -> Array:
    """x or the longitude comes first. Further columns stay as they are."""
    if source == target:
        return points
    mover = load_pyproj().Transformer.from_crs(_system(source), _system(target), always_xy=True)
    x, y = mover.transform(*points[:, :2].T.tolist())
    return np.column_stack([x, y, points[:, 2:]])


def distortion_warnings(points: Array, crs: str) -> list[str]:
    """Web Mercator, for one, stretches lengths by half at the latitude of Paris."""
    some, step = points[:: len(points) // 200 + 1, :2], 1 / _system(crs).axis_info[0].unit_conversion_factor
    start, *ends = (transformed(some + shift, crs, DEGREES) for shift in ([0, 0], [step, 0], [0, step]))
    metres = np.array([_system(DEGREES).get_geod().inv(*start.T.tolist(), *end.T.tolist())[2] for end in ends])
    if not np.isfinite(metres).all() or metres.min() == 0:
        raise InputError(f"the site is not on {map_name(crs)}; check --crs")
    error = np.abs(1 / metres - 1).max()
    return [f"Lengths on {map_name(crs)} are off by up to {error:.0%} on this site; --crs chooses the map."] * bool(
        error > _DISTORTED
    )
