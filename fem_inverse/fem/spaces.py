"""Assembling on a function space, its solvers, and coefficients by region."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from operator import add, mul
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import total
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_expression, compile_form
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.elements import owned_count, total_count
from fem_inverse.fem.inputs import require_usable, terminals
from fem_inverse.fem.interpolation import as_expression

# Up to these numbers of unknowns, by dimension, a factorisation fits a laptop and beats multigrid.
_DIRECT_LIMITS = {1: np.inf, 2: 1_500_000, 3: 150_000}
# Below this, PETSc's own serial code factorises about as fast as MUMPS, and solves much faster.
_NATIVE_LIMIT = 20_000
# Its own test of a pivot is absolute. The check of each answer serves in its place.
_NATIVE = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
SOLVERS = ("auto", "direct", "multigrid")


def solver_options(
    space: dolfinx.fem.FunctionSpace, choice: str, symmetric: bool, diffusive: bool = False
) -> ksp_options.Options:
    if choice not in SOLVERS:
        raise InputError(f"unknown linear solver {choice!r}; choose from {', '.join(SOLVERS)}")
    dimension, size = space.mesh.topology.dim, total_count(space)
    small = size <= _DIRECT_LIMITS[dimension]
    if choice == "direct" or (choice == "auto" and small):
        if dimension < 3 and space.mesh.comm.size == 1 and size <= _NATIVE_LIMIT:
            return _NATIVE if symmetric else _NATIVE | {"pc_type": "lu"}
        return ksp_options.direct(symmetric, planar=dimension < 3)
    return ksp_options.multigrid(symmetric, diffusive)


def refilled(matrix: PETSc.Mat | None, form: dolfinx.fem.Form) -> PETSc.Mat:
    """With no matrix, a new one, which the caller owns."""
    if matrix is None:
        matrix = dolfinx.fem.petsc.create_matrix(form)
    else:
        matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def assemble(form: ufl.Form) -> PETSc.Mat:
    """The matrix of a bilinear form. The caller owns it."""
    return refilled(None, compile_form(form))


def assembled_load(form: dolfinx.fem.Form) -> Array:
    """This rank's entries of a compiled linear form."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def require_degree(degree: Any, highest: int) -> None:
    if degree is not None and degree not in range(1, highest + 1):
        raise InputError(f"the degree must be a whole number from 1 to {highest}, not {degree!r}")


def nodes_of(space: dolfinx.fem.FunctionSpace, dimension: int, entities: Array) -> Array:
    """Which of this rank's nodes lie on these mesh entities."""
    topology = space.mesh.topology
    topology.create_connectivity(dimension, topology.dim)
    marks = dolfinx.fem.Function(space).x
    nodes = dolfinx.fem.locate_dofs_topological(space, dimension, entities, remote=False)
    marks.array.reshape(-1, space.dofmap.index_map_bs)[nodes] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    return marks.array[: owned_count(space)] > 0


def coefficient(domain: Domain, name: str, value: Any) -> Any:
    """A number, a UFL expression or values by region, as something that a form can hold.

    Among values by region, the key "*" stands for all cells not otherwise named.
    """
    mesh = domain.mesh
    require_usable(mesh, value, name)
    if not isinstance(value, Mapping):
        return _as_ufl(mesh, name, value)
    if any(True for _ in terminals(value)):
        # As a sum, it goes on following the constants and functions in it.
        parts = {key: _as_ufl(mesh, name, entry) for key, entry in value.items()}
        _one_shape(name, [part.ufl_shape for part in parts.values()])
        marks = [coefficient(domain, name, {other: float(other == key) for other in value}) for key in value]
        return reduce(add, map(mul, marks, parts.values()))
    value = {key: as_real(entry, name) for key, entry in value.items()}
    shape = _one_shape(name, [entry.shape for entry in value.values()])
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, shape)))
    space = function.function_space
    entries = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    entries[:] = np.ravel(value.get("*", np.nan))
    for key, entry in value.items():
        if key != "*":
            entries[space.dofmap.list[domain.region(key).entities, 0]] = entry.ravel()
    function.x.scatter_forward()
    if missing := total(mesh.comm, int(np.isnan(entries[: space.dofmap.index_map.size_local, 0]).sum())):
        raise InputError(f"{name} has no value in {missing} cells; name their regions too, or give a default")
    return function


def cell_values(mesh: dolfinx.mesh.Mesh, value: Any) -> Array:
    """A row of components for the middle of each of this rank's cells, or a single row if all have the same."""
    width = int(np.prod(value.ufl_shape))
    if isinstance(value, dolfinx.fem.Constant):
        return np.array(value.value, float).reshape(1, width)
    middle = compat.coordinate_element(mesh).points.mean(axis=0, keepdims=True)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return compile_expression(value, middle, mesh.comm).eval(mesh, cells).reshape(len(cells), width)


def _as_ufl(mesh: dolfinx.mesh.Mesh, name: str, value: Any) -> Any:
    if (expression := as_expression(value)) is not None:
        return expression
    return dolfinx.fem.Constant(mesh, as_real(value, name).copy())


def _one_shape(name: str, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(shapes)) != 1:
        raise InputError(f"{name} needs a value of the same kind for each region")
    return shapes[0]
