"""Polygons from a table of corners, GeoJSON, WKT or a shapefile."""

from __future__ import annotations

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import earth
from fem_inverse.io.coordinates import complete, coordinate_columns, places
from fem_inverse.io.extras import optional
from fem_inverse.io.mesh.formats import MESH_SUFFIXES
from fem_inverse.io.numbers import LARGEST
from fem_inverse.io.table import SIZE_LIMIT, Table, plain
from fem_inverse.io.table_formats import read_table
from fem_inverse.io.text import decode, explained, read_bytes, split_lines, unzipping

_TEXTS = (".csv", ".tsv", ".txt", ".dat", ".xy", ".tab", ".wkt", ".geojson", ".json", "")
_WORKBOOKS, _SHAPEFILES = (".xlsx", ".xlsm", ".xls"), (".shp", ".zip")
_SHAPEFILE_PARTS = (".shp", ".dbf", ".prj", ".cpg")
_REGION = "region|zone|material"
_NAMES = (f"({_REGION}) ?name", "name", _REGION, "label|title|unit|layer|class|type")
_WKT = re.compile(
    r"(?:SRID=(\d+);\s*)?((?:MULTI)?(?:POLYGON|LINESTRING|POINT)|GEOMETRYCOLLECTION)\s*(?:Z?M?\s*\(|EMPTY)", re.I
)
# A geometry in the form of GeoJSON, and its attributes.
Feature = tuple[Any, dict[str, Any]]


@dataclass(frozen=True)
class Outline:
    """The areas of a site, in the coordinates of their file.

    Attributes:
        regions: For each name or number, its polygons. A polygon is its closed rings, one after the other.
        crs, unit: What the file says of its coordinates.
        headed_degrees: Whether they are headed as a longitude and a latitude.
        degrees_by_standard: Whether the format prescribes those, which not every file obeys.
        may_be_mirrored: Whether nothing says which of the two comes first.
    """

    regions: dict[str | int, list[Array]]
    warnings: list[str] = field(default_factory=list)
    crs: str | None = None
    unit: str = ""
    headed_degrees: bool = False
    degrees_by_standard: bool = False
    may_be_mirrored: bool = False

    @staticmethod
    def around(box: Array, crs: str | None) -> Outline:
        """What stands for a mesh in judging its coordinates."""
        return Outline({1: [box[:, :2]]}, crs=crs)

    @property
    def box(self) -> Array:
        corners = np.concatenate([polygon for polygons in self.regions.values() for polygon in polygons])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def looks_geographic(self) -> bool:
        if self.crs is not None:
            return earth.is_geographic(self.crs)
        if self.headed_degrees:
            return earth.could_be_degrees(self.box)
        return self.degrees_by_standard and not self.unit and earth.is_speck(self.box)

    def mirrored(self) -> Outline:
        warning = "The outline's first column was taken as the latitude, since the sensors then lie in it."
        return replace(self._moved(lambda corners: corners[:, ::-1]), warnings=[*self.warnings, warning])

    def unwrapped(self) -> Outline:
        """Of degrees: with longitudes that run on across the date line."""
        moved = self._moved(lambda corners: corners + np.outer(corners[:, 0] < 0, [360, 0]))
        return moved if np.ptp(moved.box[:, 0]) < np.ptp(self.box[:, 0]) - 180 > 0 else self

    def _moved(self, move: Callable[[Array], Array]) -> Outline:
        return replace(self, regions={name: list(map(move, polygons)) for name, polygons in self.regions.items()})


def outline_files(path: Path) -> list[Path]:
    """The other files that reading this outline may touch."""
    return [other for suffix in _SHAPEFILE_PARTS for other in _beside(path, suffix) if other != path]


def _beside(path: Path, suffix: str) -> list[Path]:
    return [other for each in (suffix, suffix.upper()) if path.name and (other := path.with_suffix(each)).is_file()]


def read_outline(path: Path, decimal: str | None = None) -> Outline:
    suffix = path.suffix.lower()
    if suffix not in (*_TEXTS, *_WORKBOOKS, *_SHAPEFILES):
        raise InputError(
            f"unknown kind of mesh; give one of {', '.join(MESH_SUFFIXES)}, or an outline as .csv, .txt, .geojson, "
            ".wkt or .shp",
            path,
        )
    if suffix in _SHAPEFILES:
        with explained(path, "shapefile"), warnings.catch_warnings(action="ignore"):
            return _from_shapefile(path)
    text = "" if suffix in _WORKBOOKS else decode(read_bytes(path, SIZE_LIMIT), path)
    if text.lstrip().startswith("{") or suffix in (".geojson", ".json"):
        with explained(path, "GeoJSON file"):
            return _from_geojson(text, path)
    if suffix == ".wkt" or _WKT.search(text):
        with explained(path, "WKT file"):
            return _from_wkt(text, path)
    return _from_table(path, decimal)


def _from_table(path: Path, decimal: str | None) -> Outline:
    table = read_table(path, decimal)
    columns = coordinate_columns(table, "xy", {})
    found = complete(table, places(table, columns))
    regions = _labelled_runs(table, columns, found.points) or {1: [found.points]}
    unit, crs = next(filter(None, found.units), ""), earth.crs_beside(path)
    return Outline(regions, table.warnings, crs, unit, found.degrees, may_be_mirrored=not any(table.names))


def _labelled_runs(table: Table, coordinates: list[int], corners: Array) -> dict[str | int, list[Array]] | None:
    """The polygons that a column of names parts the corners into, if one does."""
    import shapely

    zones = table.headed(f"({_REGION})( ?(name|id))?")
    for column in (*zones, *table.headed(r"((poly(gon)?|part|ring|shape) ?)?(name|id)?|layer|label")):
        runs = [
            (name, corners[list(rows)])
            for name, rows in groupby(range(len(corners)), table.columns[column].__getitem__)
        ]
        if column in coordinates or len(runs) < 2 or min(len(ring) for _, ring in runs) < 3:
            continue
        # A name may also be that of one stretch of a single ring.
        is_closed = all((ring[0] == ring[-1]).all() for _, ring in runs)
        if not (is_closed or column in zones or table.headed("(poly|ring|shape).*", [column])):
            continue
        shapes = [shapely.make_valid(shapely.Polygon(ring)) for _, ring in runs]
        inner, outer = shapely.STRtree(shapes).query(shapes, "within")
        if column not in zones and (inner != outer).any():
            name = table.label(column)
            table.warnings.append(
                f"{table.path.name}: inner rings were taken as holes; for regions, head {name} as zone."
            )
            return {1: [np.concatenate([np.vstack([ring, ring[:1]]) for _, ring in runs])]}
        regions: dict[str | int, list[Array]] = {}
        for number, (name, ring) in enumerate(runs, 1):
            regions.setdefault(_key(name, number), []).append(ring)
        return regions
    return None


def _from_geojson(text: str, path: Path) -> Outline:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error.msg}; export it again", path, error.lineno) from error
    if not isinstance(document, dict) or "type" not in document:
        raise InputError("this is JSON, but not GeoJSON; export the polygons as that", path)
    features = [
        (each["geometry"], {"id": each.get("id")} | (each.get("properties") or {}))
        if "geometry" in each
        else (each, {})
        for each in document.get("features", [document])
    ]
    stated = ((document.get("crs") or {}).get("properties") or {}).get("name")
    # Exporters write the standard's own system whatever the numbers are.
    stated = None if str(stated).upper().endswith("CRS84") else stated
    return replace(
        _from_features(features, path), crs=stated and earth.known_crs(stated, path), degrees_by_standard=True
    )


def _from_wkt(text: str, path: Path) -> Outline:
    """Bare geometries, or a table with a column of them."""
    import shapely

    found = list(_WKT.finditer(text))
    if not found:
        raise InputError("found no POLYGON in it; export the outline again", path)
    # With each geometry cut out, what is left is a plain table, whether or not they were in quotes.
    shapes, rest, end = [], "", 0
    for match in found:
        if match.start() >= end:
            rest += text[end : match.start()] + "\0"
            end = _closing(text, match.end() - 1) if match[0].endswith("(") else match.end()
            try:
                shapes.append(shapely.geometry.mapping(shapely.from_wkt(text[match.start(2) : end])))
            except shapely.errors.ShapelyError as error:
                line = len(split_lines(text[: match.start()]))
                raise InputError(f"this geometry is not valid WKT: {error}; correct it", path, line) from error
    lines = [line for line in split_lines(rest + text[end:]) if line.strip()]
    first = next(k for k, line in enumerate(lines) if "\0" in line)
    mark = max(",;\t|", key=lines[first].count)
    rows = list(csv.reader(lines[max(first - 1, 0) :], delimiter=mark, skipinitialspace=True))
    names = rows[0] if first else ["name"] * len(rows[0])
    attributes = [
        {name: cell.strip() for name, cell in zip(names, row, strict=False) if "\0" not in cell}
        for row in rows
        for _ in range("".join(row).count("\0"))
    ]
    outline = _from_features(list(zip(shapes, attributes, strict=True)), path)
    return replace(outline, crs=earth.known_crs(found[0][1], path) if int(found[0][1] or 0) else earth.crs_beside(path))


def _closing(text: str, start: int) -> int:
    """Just past the bracket that closes the one at `start`."""
    depth = 0
    for match in re.compile("[()]").finditer(text, start):
        if (depth := depth + (1 if match[0] == "(" else -1)) == 0:
            return match.end()
        if depth > 20:
            break
    return len(text) if depth <= 20 else start


def _from_shapefile(path: Path) -> Outline:
    data = read_bytes(path, SIZE_LIMIT)
    if path.suffix.lower() == ".zip":
        with unzipping(data, path, SIZE_LIMIT) as archive:
            names = {name.lower(): name for name in archive.namelist() if not name.startswith("__MACOSX")}
            stems = [name.removesuffix(".shp") for name in names if name.endswith(".shp")]
            if len(stems) != 1:
                raise InputError(f"it holds {len(stems)} shapefiles; unpack it, and give one .shp", path)
            parts = {end: archive.read(names[stems[0] + end]) for end in _SHAPEFILE_PARTS if stems[0] + end in names}
    else:
        parts = {
            other.suffix.lower(): read_bytes(other, SIZE_LIMIT) for other in outline_files(path) if other.stat().st_size
        } | {".shp": data}
    code = parts.get(".cpg", b"").decode("ascii", "ignore").strip()
    library = optional("shapefile", "gis", path)
    library.VERBOSE = False
    streams = {end[1:]: io.BytesIO(parts[end]) for end in (".shp", ".dbf") if end in parts}
    # In Latin-1 any bytes are text, and come back unchanged to be decoded properly.
    reader = library.Reader(**streams, encoding="latin-1")
    shapes = [shape.__geo_interface__ if shape.shapeType else None for shape in reader.iterShapes()]
    records = [reader.record(k) for k in range(len(shapes))] if ".dbf" in parts else [{}] * len(shapes)
    features = [
        (shape, {name: _decoded(value, code, path) for name, value in (record.as_dict() if record else {}).items()})
        for shape, record in zip(shapes, records, strict=True)
        if record is not None  # a deleted one
    ]
    return replace(_from_features(features, path), crs=earth.stated_crs(decode(parts.get(".prj", b""), path), path))


def _decoded(value: Any, code: str, path: Path) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return value.encode("latin-1").decode(re.sub(r"^(ANSI )?(?=\d{3,4}$)", "cp", code))
    except (LookupError, UnicodeError):
        return decode(value.encode("latin-1"), path)


def _from_features(features: list[Feature], path: Path) -> Outline:
    parts = [(list(_parts(geometry)), attributes) for geometry, attributes in features]
    # Drawing programs export an outline as a closed line.
    kind = "Polygon" if any(each == "Polygon" for found, _ in parts for each, _ in found) else "Ring"
    areas = [
        (polygons, attributes) for found, attributes in parts if (polygons := [p for each, p in found if each == kind])
    ]
    if not areas:
        raise InputError("it has no polygon, and no closed line; export the site's outline", path)
    if not all((np.abs(polygon) < LARGEST).all() for polygons, _ in areas for polygon in polygons):
        raise InputError("a corner's coordinates are not finite, or far too large; correct them", path)
    column = _naming([attributes for _, attributes in areas])
    regions: dict[str | int, list[Array]] = {}
    for number, (polygons, attributes) in enumerate(areas, 1):
        regions.setdefault(_key(attributes.get(column), number), []).extend(polygons)
    others = sum(each != kind for found, _ in parts for each, _ in found)
    return Outline(regions, [f"{path.name}: left out {others} points or lines, which are not areas."] * bool(others))


def _parts(geometry: Any) -> Iterator[tuple[str, Array]]:
    """Each single geometry's kind, and its rings in a row."""
    kind, coordinates = (geometry or {}).get("type", ""), (geometry or {}).get("coordinates") or []
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _parts(member)
    for part in coordinates if kind.startswith("Multi") else [coordinates] * bool(coordinates):
        if kind.endswith("Polygon"):
            rings = [np.array([corner[:2] for corner in ring], float).reshape(-1, 2) for ring in part]
            yield "Polygon", np.concatenate([np.vstack([ring, ring[:1]]) for ring in rings])
        elif kind.endswith("LineString") and len(part) > 3 and list(part[0]) == list(part[-1]):
            yield "Ring", np.array([corner[:2] for corner in part], float).reshape(-1, 2)
        else:
            yield kind, np.zeros((0, 2))


def _naming(attributes: list[dict[str, Any]]) -> str:
    """The attribute that names the regions: one with a usual name that tells some apart, else any text that does."""
    keys = list(dict.fromkeys(key for each in attributes for key, value in each.items() if value not in (None, "")))
    telling = [key for key in keys if len({str(each.get(key)) for each in attributes}) > 1]
    usual = [key for pattern in _NAMES for key in keys if re.fullmatch(pattern, plain(key))]
    texts = [key for key in telling if all(_is_text(each.get(key)) for each in attributes)]
    return next(
        iter([key for key in usual if key in telling] + texts + usual + [key for key in telling if plain(key) == "id"]),
        "",
    )


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r"[-+\d.,e ]*", value) is None


def _key(name: Any, number: int) -> str | int:
    text = "" if name is None else str(name).strip().removesuffix(".0")
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else text or number
