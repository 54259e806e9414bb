"""GeoTIFFs: a field on a plan written for GIS, and the bands of one that GIS wrote."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import earth
from fem_inverse.io.extras import optional
from fem_inverse.io.text import MEGABYTE, explained, read_bytes
from fem_inverse.records.export import MeshView

_MOST_PIXELS = 4_000_000
_PIXELS_AT_ONCE = 1_000_000
MOST_READ = 25_000_000


def read_geotiff(path: Path) -> tuple[dict[str, Array], Array, Array, str | None]:
    """The bands by name, the middle of the first pixel, a step along a row and one to the next, and the system."""
    data, rasterio = read_bytes(path, 500 * MEGABYTE), optional("rasterio", "gis", path)
    # From memory and with this one driver, GDAL opens nothing that a file may point to.
    with (
        explained(path, "GeoTIFF"),
        warnings.catch_warnings(action="ignore"),
        rasterio.MemoryFile(data) as memory,
        memory.open(driver="GTiff") as file,
    ):
        if file.count * file.width * file.height > MOST_READ:
            raise InputError(f"it has more than the limit of {MOST_READ:,} values; crop it to the site", path)
        if (place := file.transform).is_identity or not (np.isfinite(place[:6]).all() and place.determinant):
            raise InputError("it does not say where it lies; export it as a GeoTIFF, not with a world file", path)
        names = [name or str(number) for number, name in enumerate(file.descriptions, 1)]
        names = names if len(set(names)) == len(names) else list(map(str, file.indexes))
        images = file.read(masked=True).astype(float).filled(np.nan)
        bands = {n: a * image + b for n, image, a, b in zip(names, images, file.scales, file.offsets, strict=True)}
        crs = earth.stated_crs(file.crs.to_wkt(), path) if file.crs else None
        return bands, np.array(place * (0.5, 0.5)), np.array([[place.a, place.d], [place.b, place.e]]), crs


def require_plan(axes: str | None) -> None:
    """Refuse a result on these axes, or an installation that could not write it."""
    if axes != "xy":
        raise InputError("a GeoTIFF needs a result on a 2D site in x and y, of 2,000,000 vertices at most")
    optional("rasterio", "gis")


def write_geotiffs(folder: Path, view: MeshView, fields: dict[str, Array], crs: str | None) -> None:
    """A file for each name, with square pixels of about half a cell, and NaN outside the mesh."""
    rasterio, (low, high) = optional("rasterio", "gis"), (view.points.min(axis=0), view.points.max(axis=0))
    sides = np.linalg.norm(view.points[view.simplices[:, 0]] - view.points[view.simplices[:, 1]], axis=1)
    size = min(np.median(sides) / 2, (high - low).max() / 200)
    size = float(f"{max(size, np.sqrt(np.prod(high - low) / _MOST_PIXELS), (high - low).max() / 20_000):.2g}")
    width, height = np.ceil((high - low) / size - 1e-9).astype(int).tolist()
    # In these units the pixels' centres are whole numbers, and rows run down from the top.
    corners = ((view.points - [low[0], high[1]]) / [size, -size] - 0.5)[view.simplices]
    pixels, cells, weights = _sampled(corners, width, height)
    place = rasterio.Affine(size, 0, low[0], 0, -size, high[1])
    style = {"driver": "GTiff", "count": 1, "dtype": "float64", "nodata": np.nan, "compress": "deflate"}
    for name, values in fields.items():
        image = np.full(width * height, np.nan)
        image[pixels] = (values[view.simplices[cells]] * weights).sum(axis=1)
        # GDAL may only log a full disk, so Python writes the bytes.
        with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as memory:
            with memory.open(width=width, height=height, crs=crs, transform=place, **style) as file:
                file.write(image.reshape(height, width), 1)
            (folder / f"{name}.tif").write_bytes(memory.read())


def _sampled(corners: Array, width: int, height: int) -> tuple[Array, Array, Array]:
    """The pixels in the mesh, the triangle of each, and its corners' weights there."""
    first = np.ceil(corners.min(axis=1) - 1e-9).clip(0).astype(int)
    spans = (np.minimum(np.floor(corners.max(axis=1) + 1e-9), [width - 1, height - 1]).astype(int) - first + 1).clip(0)
    counts, found = spans.prod(axis=1), []
    batches = np.flatnonzero(np.diff(np.cumsum(counts) // _PIXELS_AT_ONCE)) + 1
    for batch in np.split(np.arange(len(corners)), batches):
        cells = np.repeat(batch, counts[batch])
        steps = np.arange(len(cells)) - np.repeat(np.cumsum(counts[batch]) - counts[batch], counts[batch])
        centres = first[cells] + np.column_stack(np.divmod(steps, spans[cells, 0])[::-1])
        x, y = np.moveaxis(corners[cells] - centres[:, None], 2, 0)
        areas = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(x, -2, 1) * np.roll(y, -1, 1)
        weights = areas / areas.sum(axis=1, keepdims=True)
        inside = (weights >= -1e-9).all(axis=1)
        found.append((centres[inside] @ [1, width], cells[inside], weights[inside]))
    pixels, cells, weights = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return pixels, cells, weights
