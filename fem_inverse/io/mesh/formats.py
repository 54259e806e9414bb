"""Telling which kind of mesh a file is, and choosing its reader."""

from __future__ import annotations

import gzip
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh import abaqus, comsol, dolfin, generic, nastran, tetgen, vtu, xdmf
from fem_inverse.io.mesh.cells import put_in_order
from fem_inverse.io.mesh.cgns import read_cgns
from fem_inverse.io.mesh.exodus import read_exodus
from fem_inverse.io.mesh.fluent import read_fluent
from fem_inverse.io.mesh.gmsh import read_gmsh
from fem_inverse.io.mesh.includes import included
from fem_inverse.io.mesh.kratos import read_kratos
from fem_inverse.io.mesh.med import read_med
from fem_inverse.io.mesh.medit import read_medit
from fem_inverse.io.mesh.netgen import read_netgen
from fem_inverse.io.mesh.permas import read_permas
from fem_inverse.io.mesh.raw import RawMesh
from fem_inverse.io.mesh.sms import read_2dm
from fem_inverse.io.mesh.source import Source
from fem_inverse.io.text import decode, explained

Reader = Callable[[Source], RawMesh]

_SUFFIXES: dict[Reader, str] = {
    read_gmsh: ".msh .msh.gz",
    xdmf.read_xdmf: ".xdmf .xmf",
    vtu.read_vtu: ".vtu .pvtu .vtp .pvtp",
    generic.read_vtk: ".vtk",
    abaqus.read_abaqus: ".inp",
    read_exodus: ".e .exo .ex2 .exii .gen .g",
    read_med: ".med .rmed",
    nastran.read_nastran: ".bdf .nas .fem",
    tetgen.read_tetgen: ".node .ele",
    read_medit: ".mesh .meshb",
    dolfin.read_dolfin: ".xml .xml.gz",
    comsol.read_comsol: ".mphtxt",
    read_2dm: ".2dm",
    read_fluent: ".cas .cas.gz",
    read_cgns: ".cgns",
    read_netgen: ".vol .vol.gz",
    read_kratos: ".mdpa",
    read_permas: ".post .post.gz .dato .dato.gz",
    generic.read_avs: ".avs",
    generic.read_flac3d: ".f3grid",
    generic.read_hdf5: ".h5m .hmf",
    generic.read_su2: ".su2",
    generic.read_tecplot: ".tec",
    generic.read_ugrid: ".ugrid",
    generic.read_obj: ".obj",
    generic.read_off: ".off",
    generic.read_ply: ".ply",
    generic.read_stl: ".stl",
}
_READERS = {suffix: reader for reader, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
MESH_SUFFIXES = tuple(_READERS)

# Suffixes that several kinds of file share, a pattern in the start of one kind, and its reader.
_PLAIN = ".txt .dat .blk"
_CONTENTS: tuple[tuple[str, str, Reader], ...] = (
    (".msh .msh.gz", r"\A\s*\(\s*\d", read_fluent),
    (".inp", r"\A(?:#.*\n)*+[ \t]*+\d++(?:[ \t]++\d++){4}[ \t\r]*$", generic.read_avs),
    (_PLAIN, r"^0 0 1\b.*\n\s{0,9}4 Mesh\b", comsol.read_comsol),
    (_PLAIN, r"^% Elements:.*\n(?:%.*\n){0,20}% Coordinates", comsol.read_sectionwise),
    (_PLAIN, r"\AMESH2D\b", read_2dm),
    (_PLAIN, r"^ {0,20}\$(?:ENTER COMPONENT|COOR)\b", read_permas),
    (_PLAIN, r"(?i:\b(?:ZONETYPE|F) {0,9}= {0,9}FE(?:POINT|BLOCK|TRI|QUAD|TETRA|BRICK))", generic.read_tecplot),
    (
        _PLAIN,
        r"^ {0,8}(?i:BEGIN +BULK|CEND)\b|^(?:GRID|CTRIA3|CQUAD4|CTETRA|CHEXA)\*?[ \t,]+\d+[ \t,]+[-+.\d]",
        nastran.read_nastran,
    ),
)
_START = 65_536

_COMPANIONS: dict[Reader, Callable[[Path], list[Path]]] = {
    xdmf.read_xdmf: xdmf.heavy_files,
    vtu.read_vtu: lambda path: vtu.piece_files(path) if path.suffix.lower().startswith(".p") else [],
    abaqus.read_abaqus: partial(included, pattern=abaqus.INCLUDE),
    nastran.read_nastran: partial(included, pattern=nastran.INCLUDE),
    tetgen.read_tetgen: tetgen.siblings,
    dolfin.read_dolfin: dolfin.marker_files,
}


def _reader(path: Path) -> Reader | None:
    packed = path.suffix.lower() == ".gz"
    suffix = "".join(path.suffixes[-1 - packed :]).lower()
    kinds = [(pattern, reader) for suffixes, pattern, reader in _CONTENTS if suffix in suffixes.split()]
    with suppress(Exception):  # whichever reader gets the file will say what is wrong with it
        if kinds and path.is_file():
            with gzip.open(path) if packed else path.open("rb") as file:
                start = file.read(_START)
            text = decode(start, path) if suffix in _PLAIN.split() else start.decode("latin-1")
            for pattern, reader in kinds:
                if re.search(pattern, text, re.MULTILINE):
                    return reader
    return _READERS.get(suffix)


def is_mesh(path: Path) -> bool:
    """By its suffix, or by its content if tables have that suffix too."""
    return _reader(path) is not None


def mesh_files(path: Path) -> list[Path]:
    """The other files that reading this mesh touches. It never raises."""
    with suppress(Exception):  # reading the mesh will say what is wrong
        if (reader := _reader(path)) in _COMPANIONS:
            return [file for file in dict.fromkeys(_COMPANIONS[reader](path)) if file != path and file.is_file()]
    return []


def read_raw_mesh(path: Path, arrays: bool = False) -> RawMesh:
    with explained(path, "mesh"), np.errstate(all="ignore"):  # the clean-up refuses what is not finite
        source = Source(path, arrays)
        if (reader := _reader(path)) is None:
            raise InputError(f"unknown kind of mesh; give one of {', '.join(MESH_SUFFIXES)}", path)
        raw = reader(source)
        if not arrays:  # they would keep the blocks in memory
            raw.point_arrays, raw.cell_arrays = {}, {}
        if reader not in (read_gmsh, xdmf.read_xdmf):
            put_in_order(raw)
        return raw
