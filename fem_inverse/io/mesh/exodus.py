"""Exodus II, in netCDF's classic and HDF5 forms. meshio needs netCDF4, and drops blocks and side sets."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.raw import Block, Label, RawMesh, node_set
from fem_inverse.io.mesh.source import Source, characters, stored

# By the first letters of an element's name.
_SHAPES = {"TRI": "triangle", "QUA": "quadrilateral", "SHE": "quadrilateral", "TET": "tetrahedron", "PYR": "pyramid"}
_SHAPES |= {"WED": "wedge", "HEX": "hexahedron", "SPH": "vertex", "CIR": "vertex"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "interval")


def read_exodus(source: Source) -> RawMesh:
    if (head := source.head()).startswith(b"CDF\x05"):
        raise InputError("netCDF's CDF-5 form is not supported; convert it with: nccopy -k netCDF-4", source.path)
    if head.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(source.data()), mmap=False) as file:
            variables = file.variables
            raw = _mesh(variables, lambda name: variables[name].data, lambda name: variables[name].elem_type)
            return _with_arrays(raw, variables, lambda name: variables[name].data) if source.wants_arrays else raw
    with source.hdf5() as file:
        raw = _mesh(file, lambda name: stored(file[name]), lambda name: file[name].attrs["elem_type"])
        return _with_arrays(raw, file, lambda name: stored(file[name])) if source.wants_arrays else raw


def _with_arrays(raw: RawMesh, variables: Mapping[str, Any], array: Callable[[str], Array]) -> RawMesh:
    times = array("time_whole") if "time_whole" in variables else np.zeros(0)
    places = sorted(int(name[7:]) for name in variables if name.rstrip("0123456789") == "connect")
    for kind in ("nod", "elem"):
        names: Any = array(f"name_{kind}_var") if f"name_{kind}_var" in variables and len(times) else []
        for number, name in enumerate(map(characters, names), 1):
            raw.took_last(name, len(times), f"{times[-1]:g}")
            if kind == "elem":
                keys = [
                    (block, f"vals_elem_var{number}eb{place}") for block, place in zip(raw.blocks, places, strict=False)
                ]
                raw.cell_arrays[name] = [
                    (block, array(key)[-1].reshape(len(block.nodes), 1)) for block, key in keys if key in variables
                ]
            elif "vals_nod_var" in variables:
                raw.add_arrays({name: array("vals_nod_var")[-1, number - 1]}, {}, [])
            else:
                raw.add_arrays({name: array(f"vals_nod_var{number}")[-1]}, {}, [])
    return raw


def _mesh(variables: Mapping[str, Any], array: Callable[[str], Array], element_type: Callable[[str], Any]) -> RawMesh:
    def labels(kind: str, variable: str) -> Iterator[tuple[int, Label]]:
        """Of those blocks or sets that have members, with their places in the file."""
        numbers = array(f"{kind}_prop1").tolist() if f"{kind}_prop1" in variables else []
        names = [characters(row) for row in array(f"{kind}_names")] if f"{kind}_names" in variables else []
        for place in sorted(int(name[len(variable) :]) for name in variables if name.rstrip("0123456789") == variable):
            name = names[place - 1] if place <= len(names) else ""
            yield place, (name or None, numbers[place - 1] if place <= len(numbers) else place)

    axes = array("coord") if "coord" in variables else [array(f"coord{a}") for a in "xyz" if f"coord{a}" in variables]
    raw, kinds = RawMesh(np.transpose(axes), []), []
    for place, label in labels("eb", "connect"):
        kinds.append(kind := np.asarray(element_type(f"connect{place}"), "S").item().decode().upper())
        nodes = array(f"connect{place}").astype(np.int64) - 1
        if kind[:3] not in _SHAPES:
            raise ValueError(f"elements of type {kind} are not supported")
        raw.blocks.append(
            Block("interval" if kind.startswith("SHELL") and nodes.shape[1] < 4 else _SHAPES[kind[:3]], nodes, [label])
        )

    blocks, starts = list(raw.blocks), np.cumsum([0, *(len(block.nodes) for block in raw.blocks)])
    sets = [(array(f"elem_ss{k}").astype(int) - 1, array(f"side_ss{k}"), label) for k, label in labels("ss", "elem_ss")]
    if any(elements.min(initial=0) < 0 or elements.max(initial=0) >= starts[-1] for elements, _, _ in sets):
        raise ValueError("a side set refers to an element that the file does not define")
    for block, kind, start in zip(blocks, kinds, starts, strict=False):
        here = [(elements >= start) & (elements < start + len(block.nodes)) for elements, _, _ in sets]
        used = {
            side for (_, sides, _), mine in zip(sets, here, strict=True) for side in np.unique(sides[mine]).tolist()
        }
        # A shell's sides 1 and 2 are its faces. Triangles in space are shells, but some programs count them as plane.
        shell = "SHELL" in kind
        if block.shape == "triangle" and len(axes) == 3 and not shell:
            shell = max(used, default=0) > 3 or any(other.dimension == 3 for other in blocks)
            shell = shell or (used == {3} and _more_on_the_rim(block, sets, here, start))
        for (elements, sides, label), mine in zip(sets, here, strict=True):
            for side in np.unique(sides[mine]).tolist():
                part = block.part(elements[mine & (sides == side)] - start, label)
                raw.blocks.append(part if shell and side in (1, 2) else part.side(side - 1 - 2 * shell))
    raw.blocks += [node_set(array(f"node_ns{place}") - 1, label) for place, label in labels("ns", "node_ns")]
    return raw


def _more_on_the_rim(block: Block, sets: list[tuple[Array, Array, Label]], here: list[Array], start: int) -> bool:
    """Whether more of the triangles in the sets have their first edge on the block's boundary than their third."""
    edges = np.sort(block.corners[:, [[0, 1], [1, 2], [2, 0]]]) @ [block.nodes.max() + 1, 1]
    _, numbers, counts = np.unique(edges, return_inverse=True, return_counts=True)
    chosen = np.concatenate([elements[mine] for (elements, _, _), mine in zip(sets, here, strict=True)]) - start
    first, _, third = (counts[numbers.reshape(-1, 3)[chosen]] == 1).sum(axis=0)
    return bool(first > third)
