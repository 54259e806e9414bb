"""Finite element functions as the solvers' vectors."""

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
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.metric import SparseMetric
from fem_inverse.core.parallel import bounding_box, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_expression, compile_form
from fem_inverse.fem.domain import Domain, GroupKey
from fem_inverse.fem.inputs import require_usable, terminals
from fem_inverse.fem.interpolation import as_function, interpolated, is_kept
from fem_inverse.fem.variation import total_variation

# Up to these numbers of unknowns, by dimension, a factorisation fits a laptop and beats multigrid.
_DIRECT_LIMITS = {1: np.inf, 2: 1_500_000, 3: 150_000}
# Below this, PETSc's own serial Cholesky factorises about as fast as MUMPS, and solves much faster.
_NATIVE_LIMIT = 20_000
# Its own test of a pivot is absolute. The check of each answer serves in its place.
_NATIVE = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
SOLVERS = ("auto", "direct", "multigrid")


def solver_options(
    space: dolfinx.fem.FunctionSpace, choice: str, symmetric: bool, diffusive: bool = False
) -> ksp_options.Options:
    if choice not in SOLVERS:
        raise InputError(f"unknown linear solver {choice!r}; choose from {', '.join(SOLVERS)}")
    dimension, size = space.mesh.topology.dim, space.dofmap.index_map.size_global
    small = size <= _DIRECT_LIMITS[dimension]
    if choice == "direct" or (choice == "auto" and small):
        if symmetric and dimension < 3 and space.mesh.comm.size == 1 and size <= _NATIVE_LIMIT:
            return _NATIVE
        return ksp_options.direct(symmetric, planar=dimension < 3)
    return ksp_options.multigrid(symmetric, diffusive)


def assemble(form: ufl.Form) -> PETSc.Mat:
    """The matrix of a bilinear form. The caller owns it."""
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def assembled_load(form: dolfinx.fem.Form) -> Array:
    """This rank's entries of a compiled linear form."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


def require_degree(degree: Any, highest: int) -> None:
    if degree is not None and degree not in range(1, highest + 1):
        raise InputError(f"the degree must be a whole number from 1 to {highest}, not {degree!r}")


def owned_count(space: dolfinx.fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local


def nodes_of(space: dolfinx.fem.FunctionSpace, dimension: int, entities: Array) -> Array:
    """Which of this rank's nodes lie on these mesh entities."""
    topology = space.mesh.topology
    topology.create_connectivity(dimension, topology.dim)
    marks = dolfinx.fem.Function(space).x
    marks.array[dolfinx.fem.locate_dofs_topological(space, dimension, entities, remote=False)] = 1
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
    if missing := total(mesh.comm, int(np.isnan(entries[: owned_count(space), 0]).sum())):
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
    if any(True for _ in terminals(value)):
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else value
    return dolfinx.fem.Constant(mesh, as_real(value, name).copy())


def _one_shape(name: str, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(shapes)) != 1:
        raise InputError(f"{name} needs a value of the same kind for each region")
    return shapes[0]


class LagrangeSpace(Space):
    """Lagrange functions on a mesh or on one region of it, with the L² inner product.

    Args:
        domain: The mesh, with its groups.
        space: A scalar DOLFINx function space on it.
        region: The group of cells to which the functions are confined.
        solver: For the matrices of priors: "direct", "multigrid", or "auto" to choose by size.
        smooth: Whether the fit that measures the noise before a total-variation fit uses the H¹ prior.
    """

    points: Array

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        region: GroupKey | None = None,
        solver: str = "auto",
        smooth: bool = False,
    ) -> None:
        mesh, self.space, self.smooth = domain.mesh, space, smooth
        self.inside = np.ones(owned_count(space), bool)
        self._cells = np.arange(mesh.topology.index_map(domain.dimension).size_local)
        self.indicator: Any = 1
        if region is not None:
            self.inside = nodes_of(space, domain.dimension, domain.region(region).entities)
            self.indicator = coefficient(domain, "the region", {"*": 0.0, region: 1.0})
            self._cells = np.intersect1d(self._cells, domain.region(region).entities)
        self.is_whole = region is None
        self.solver_options = options = solver_options(space, solver, symmetric=True)

        matrix = assemble(self.indicator * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
        volume = total(mesh.comm, multiply(matrix, np.ones(len(self.inside))).sum())
        # The scaled diagonal lumps the mass with positive weights at any degree.
        with Owner() as scope:
            diagonal = scope.own(matrix.getDiagonal()).array_r[self.inside]
        points = space.tabulate_dof_coordinates()[: len(self.inside), : domain.dimension][self.inside]
        super().__init__(mesh.comm, diagonal * volume / total(mesh.comm, diagonal.sum()), points)
        options = options if options["ksp_type"] == "preonly" else ksp_options.krylov("cg", "jacobi")
        self.mass = self.metric = self.own(SparseMetric(self.restricted(matrix, rows=True), options))
        self.length, self.has_neighbours = volume ** (1 / domain.dimension), True

    def stiffness(self, tensor: Any = None) -> PETSc.Mat:
        mesh = self.space.mesh
        u, v = ufl.grad(ufl.TrialFunction(self.space)), ufl.grad(ufl.TestFunction(self.space))
        T = dolfinx.fem.Constant(mesh, np.eye(mesh.geometry.dim) if tensor is None else np.array(tensor, float))
        return self.restricted(assemble(self.indicator * ufl.dot(T * u, v) * ufl.dx), rows=True)

    def gradient(self) -> Penalty:
        numbers = self.function(self.offset + np.arange(self.local_size)).x.array.astype(np.int64)
        return total_variation(self.space, self._cells, numbers)

    def coordinates(self) -> Array:
        return self.points

    def density(self) -> float:
        return 1.0

    def restricted(self, matrix: PETSc.Mat, rows: bool = False) -> PETSc.Mat:
        """The columns, and if asked the rows, that belong to the region. It takes `matrix` over."""
        if self.is_whole:
            return matrix
        with Owner() as scope:
            every = np.arange(*scope.own(matrix).getOwnershipRange(), dtype=PETSc.IntType)
            kept_rows, kept_columns = (
                scope.own(PETSc.IS().createGeneral(indices, comm=matrix.comm))
                for indices in (every[self.inside] if rows else every, every[self.inside])
            )
            return matrix.createSubMatrix(kept_rows, kept_columns)

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, a function of x, a DOLFINx function or a UFL expression."""
        if not callable(values):
            return super().vector(values)
        nodal = interpolated(self.space, values)
        if not is_kept(self.space, values, nodal):
            caution(
                self.comm,
                f"A field was given that continuous elements of degree {self.space.ufl_element().degree} cannot hold, "
                "so it was interpolated: only its values at their nodes count, and at a jump the mean of the cells.",
            )
        return nodal[self.inside]

    def _share_of(self, whole: Array) -> Array:
        # The numbering of nodes depends on the ranks, so a whole vector would mean nothing.
        raise InputError("give a field as a DOLFINx function, a function of x, or this rank's entries")

    def function(self, vector: Array) -> dolfinx.fem.Function:
        whole = np.zeros(len(self.inside))
        whole[self.inside] = vector
        return as_function(self.space, whole)

    def labels(self) -> Array:
        low, high = bounding_box(self.comm, self.points)
        # An irrational offset keeps the nodes of regular grids away from rounding ties.
        cells = ((self.points - low) / np.max(high - low) * 2**20 + np.pi % 1).astype(np.int64)
        return cells @ (2**21) ** np.arange(cells.shape[1])
