"""Synthetic workbooks, grids and outlines, as other programs write them."""

import json
import struct
import zipfile

import numpy as np

from fem_inverse.io.earth import load_pyproj

SQUARE = [[0, 0], [40, 0], [40, 30], [0, 30], [0, 0]]
POND = [[5, 5], [5, 10], [10, 10], [10, 5], [5, 5]]
# Its corner at (40, 10) lies on the square's side.
ANNEX = [[40, 10], [60, 10], [60, 30], [40, 30], [40, 10]]
AREAS = {"Süd": [SQUARE, POND], "annex": [ANNEX]}
# Rows from south to north, on x = 10, 12, 14 and y = 100, 102.
GRID = [[1.5, 2.5, None], [4.5, 5.5, 6.5]]
NODES = [[10, 100, 1.5], [10, 102, 4.5], [12, 100, 2.5], [12, 102, 5.5], [14, 102, 6.5]]


def write_workbook(path, sheets):
    """A cell that is a pair has a value and a number format."""
    if path.suffix == ".xls":
        import xlwt

        book = xlwt.Workbook()
    else:
        import openpyxl

        book = openpyxl.Workbook()
        book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.add_sheet(name) if path.suffix == ".xls" else book.create_sheet(name)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                value, style = cell if isinstance(cell, tuple) else (cell, "General")
                if path.suffix == ".xls":
                    sheet.write(i, j, value, xlwt.easyxf(num_format_str=style))
                else:
                    sheet.cell(i + 1, j + 1, value).number_format = style
    book.save(str(path))
    return path


def wkt(rings):
    return "POLYGON (" + ", ".join("(" + ", ".join(f"{x!r} {y!r}" for x, y in ring) + ")" for ring in rings) + ")"


def write_outline(path, areas=AREAS, crs=None):
    if path.suffix == ".geojson":
        features = [
            {
                "type": "Feature",
                "properties": {"area": 1.5, "Name": name},
                "geometry": {"type": "Polygon", "coordinates": rings},
            }
            for name, rings in areas.items()
        ]
        stated = {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{crs}"}}} if crs else {}
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **stated}))
    elif path.suffix in (".shp", ".zip"):
        _write_shapefile(path, areas, crs)
    elif path.suffix == ".txt":
        rows = [f"{name}\t{x}\t{y}\n" for name, rings in areas.items() for ring in rings for x, y in ring]
        path.write_text("zone\tx\ty\n" + "".join(rows), "utf-8")
    else:
        prefix = f"SRID={crs};" if crs else ""
        rows = [f'"{prefix}{wkt(rings)}",{name}\n' for name, rings in areas.items()]
        path.write_text("WKT,name\n" * (path.suffix == ".csv") + "".join(rows), "utf-8")
    return path


def esri_wkt(crs):
    return load_pyproj().CRS(crs).to_wkt("WKT1_ESRI")


def _write_shapefile(path, areas, crs):
    import shapefile

    with shapefile.Writer(path.with_suffix(".shp"), encoding="cp1252") as file:
        file.field("NAME", "C")
        for name, rings in areas.items():
            file.poly([ring[::-1] for ring in rings])  # outer rings run clockwise
            file.record(name)
    if crs:
        path.with_suffix(".prj").write_text(esri_wkt(crs))
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for part in filter(lambda part: part != path, path.parent.glob(path.stem + ".*")):
                archive.write(part, f"layers/{part.name}")


def _rows(rows, blank):
    return "\n".join(" ".join(str(blank if value is None else value) for value in row) for row in rows)


_FLAT = np.array([1.70141e38 if value is None else value for row in GRID for value in row])
SURVEYS = {
    "surfer.grd": f"DSAA\n3 2\n10 14\n100 102\n1.5 6.5\n{_rows(GRID, '1.70141e+038')}\n",
    "surfer6.grd": b"DSBB" + struct.pack("<2h6d", 3, 2, 10, 14, 100, 102, 1.5, 6.5) + _FLAT.astype("<f4").tobytes(),
    "surfer7.grd": struct.pack("<4s2i4s3i8d", b"DSRB", 4, 1, b"GRID", 72, 2, 3, 10, 100, 2, 2, 1.5, 6.5, 0, 1.70141e38)
    + struct.pack("<4si", b"DATA", 48)
    + _FLAT.tobytes(),
    "corner.asc": f"ncols 3\nnrows 2\nxllcorner 9\nyllcorner 99\ncellsize 2\nNODATA_value -1\n{_rows(GRID[::-1], -1)}",
    "centre.txt": "NCOLS 3\nNROWS 2\nXLLCENTER 10\nYLLCENTER 100\nCELLSIZE 2\nNODATA_VALUE -3,4028235e+38\n"
    + _rows(GRID[::-1], "-3.40282346e+38").replace(".", ","),
    "gslib.dat": "Site 7\n3\nnorthing  m\neasting   m\nzinc      ppm\n"
    + _rows([[y, x, value] for x, y, value in [*NODES, [14, 100, 1e31]]], ""),
    "geosoft.xyz": f"/ An export of a survey\n/ X Y Mag\n/==== ==== ====\nLine 10\n{_rows(NODES[:2], '')}\n"
    f"//Flight 3\nTie 20\n14 100 *\n{_rows(NODES[2:], '')}\n",
}


def write_survey(folder, name):
    content = SURVEYS[name]
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def write_samples(folder):
    """For the fuzzer. A stem begins with the name of its reader."""
    for name in SURVEYS:
        write_survey(folder, name).rename(folder / f"sensors-{name}")
    rows = [["well", "x", "y", "lead"], ["a", 1, 2.5, "<0.5"], ["b", 3, 4, 7.25]]
    paths = [write_workbook(folder / f"sensors-book{suffix}", {"data": rows}) for suffix in (".xlsx", ".xls")]
    for number, suffix in enumerate((".geojson", ".wkt", ".csv", ".txt", ".shp", ".zip")):
        paths.append(write_outline(folder / f"outline-{number}{suffix}", crs=32632))
    (folder / "sensors-long.csv").write_text(
        "well,lon,lat,analyte,result,unit,flag,MDL\n"
        "a,7°30'E,46.5,lead,ND,ug/l,,2\nb,7.6,46°40'N,lead,0.5,mg/l,U,\nc,7.7,46.7,lead,>9,ug/l,,\n",
        "utf-8",
    )
    return [*(f"sensors-{name}" for name in SURVEYS), *(path.name for path in paths), "sensors-long.csv"]
