"""How much a finite element function varies: ∫∇u·T∇v, and the total variation ∫|∇x|. Jumps between cells count."""

from __future__ import annotations

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.sparse import Entries, Penalty
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_expression
from fem_inverse.fem.elements import cell_entries


def middles(mesh: dolfinx.mesh.Mesh) -> Array:
    """Of this rank's cells, ghosts too."""
    return mesh.geometry.x[compat.cell_nodes(mesh)[:, : compat.corner_count(mesh)]].mean(axis=1)[:, : mesh.topology.dim]


def jump_factor(mesh: dolfinx.mesh.Mesh, tensor: Any) -> Any:
    """On an inner facet, what the square of a jump counts for: as a slope between the middles of the two cells."""
    middle = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (mesh.topology.dim,))))
    places = middles(mesh)
    middle.x.array[cell_entries(middle.function_space, slice(None))] = places
    normal = ufl.FacetNormal(mesh)("+")
    return ufl.dot(normal, tensor * normal) / abs(ufl.dot(ufl.jump(middle), normal))


def jumps(areas: PETSc.Mat, volumes: Array) -> Penalty:
    """For functions that are constant on each cell, from the matrix of ∫[u]·[v] over the inner facets."""
    entries = Entries.of(areas)
    kept = (entries.columns > entries.rows) & (entries.values < 0)
    rows, sizes = entries.rows[kept], -entries.values[kept]
    measures = np.full(len(rows), volumes.mean() if len(rows) else 1.0)
    return Penalty(sizes[:, None, None] * [1.0, -1.0], np.column_stack([rows, entries.columns[kept]]), measures)


def total_variation(space: dolfinx.fem.FunctionSpace, cells: Array, numbers: Array) -> Penalty:
    """Over these of this rank's own cells. `numbers` has the global index of the unknown at each entry, ghosts too."""
    mesh, element = space.mesh, space.element.basix_element
    # Exact for linear simplices. Elsewhere enough points that only a constant has no variation.
    simplex = len(basix.geometry(element.cell_type)) == mesh.topology.dim + 1
    points, weights = basix.make_quadrature(element.cell_type, 2 * (element.degree - simplex))
    volume, width = abs(ufl.JacobianDeterminant(mesh)), space.dofmap.bs

    def evaluated(expression: ufl.core.expr.Expr, *shape: int) -> Array:
        values = compile_expression(expression, points, mesh.comm).eval(mesh, cells.astype(np.int32))
        return values.reshape(len(cells) * len(weights), *shape)

    shares = np.tile(weights, len(cells))
    slopes = evaluated(ufl.grad(ufl.TrialFunction(space)) * volume, mesh.geometry.dim * width, element.dim * width)
    indices = np.repeat(numbers[cell_entries(space, cells)], len(weights), axis=0)
    return Penalty(slopes * shares[:, None, None], indices, evaluated(volume) * shares)


def along_facets(entries: Entries, weights: Array) -> Penalty:
    """For functions on facets, from the matrix of ∫∇u·∇v: the difference along each edge, by the share it stands for.

    `weights` is the length of the edge of each of the matrix's entries. On a curve of linear elements this is exact.
    """
    kept = (entries.columns > entries.rows) & (entries.values < -1e-9 * np.abs(entries.values).max(initial=0.0))
    sizes = -entries.values[kept] * weights[kept]
    indices = np.column_stack([entries.rows[kept], entries.columns[kept]])
    return Penalty(sizes[:, None, None] * [1.0, -1.0], indices, sizes * weights[kept])
