"""Finite element functions as the solvers' vectors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core import linear_solver
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import bounding_box, together, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import GramSpace
from fem_inverse.core.sparse import Penalty
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_expression, compile_form
from fem_inverse.fem.domain import Domain, GroupKey
from fem_inverse.fem.variation import total_variation

# Up to these numbers of unknowns, by dimension, a factorisation fits a laptop and beats multigrid.
_DIRECT_LIMITS = {1: np.inf, 2: 1_500_000, 3: 150_000}
# Below this, PETSc's own serial Cholesky factorises about as fast as MUMPS, and solves much faster.
_NATIVE_LIMIT = 20_000
SOLVERS = ("auto", "direct", "multigrid")
PRIORS = ("l2", "h1", "tv", "l1")


def solver_options(
    space: dolfinx.fem.FunctionSpace, choice: str, symmetric: bool, diffusive: bool = False
) -> linear_solver.Options:
    if choice not in SOLVERS:
        raise InputError(f"unknown linear solver {choice!r}; choose from {', '.join(SOLVERS)}")
    dimension, size = space.mesh.topology.dim, space.dofmap.index_map.size_global
    small = size <= _DIRECT_LIMITS[dimension]
    if choice == "direct" or (choice == "auto" and small):
        if symmetric and dimension < 3 and space.mesh.comm.size == 1 and size <= _NATIVE_LIMIT:
            return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        return linear_solver.direct(symmetric, planar=dimension < 3)
    return linear_solver.multigrid(symmetric, diffusive)


def assemble(form: ufl.Form) -> PETSc.Mat:
    """The matrix of a bilinear form. The caller owns it."""
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def owned_count(space: dolfinx.fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local


def as_function(space: dolfinx.fem.FunctionSpace, owned: Array, name: str = "f") -> dolfinx.fem.Function:
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def interpolated(space: dolfinx.fem.FunctionSpace, value: Any) -> Array:
    """This rank's nodal values of a number, a function of x, a DOLFINx function or a UFL expression."""
    function = dolfinx.fem.Function(space)
    if isinstance(value, dolfinx.fem.Function):
        if value.function_space.mesh.topology.dim != space.mesh.topology.dim or (
            value.ufl_function_space().ufl_domain() != space.mesh.ufl_domain()
        ):
            raise InputError("a function lives on another mesh; interpolate it onto the model's mesh first")
        function.interpolate(value)
    elif isinstance(value, ufl.core.expr.Expr):
        points = compat.interpolation_points(space)
        function.interpolate(compile_expression(value, points, space.mesh.comm))
    else:
        with together(space.mesh.comm):
            function.x.array[:] = value(space.tabulate_dof_coordinates().T) if callable(value) else value
    return function.x.array[: owned_count(space)].copy()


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
    if isinstance(value, ufl.core.expr.Expr):
        return value
    mesh = domain.mesh
    if not isinstance(value, Mapping):
        return dolfinx.fem.Constant(mesh, np.asarray(value, dtype=float))
    shapes = {np.shape(entry) for entry in value.values()}
    if len(shapes) != 1:
        raise InputError(f"{name} needs a value of the same kind for each region")
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, shapes.pop())))
    space = function.function_space
    entries = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    entries[:] = value.get("*", np.nan)
    for key, entry in value.items():
        if key != "*":
            entries[space.dofmap.list[domain.region(key).entities, 0]] = entry
    function.x.scatter_forward()
    if missing := total(mesh.comm, int(np.isnan(entries[: owned_count(space), 0]).sum())):
        raise InputError(f"{name} has no value in {missing} cells; name their regions too, or give a default")
    return function


class FunctionSpace(GramSpace):
    """Lagrange functions on a mesh or on one region of it, with the L² or the H¹ inner product.

    The H¹ norm is ∫x² + length²·|∇x|², so that it does not depend on the unit of length. `length`
    defaults to the side of a square or cube of the region's size.

    The priors "tv" and "l1" add a penalty. The inner product is then L², or H¹ if `smooth`: it serves the
    preliminary fit that measures the noise.
    """

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        prior: str = "l2",
        length: float | None = None,
        region: GroupKey | None = None,
        solver: str = "auto",
        smooth: bool = False,
    ) -> None:
        if prior not in PRIORS:
            raise InputError(f"unknown prior {prior!r}; choose from {', '.join(PRIORS)}")
        mesh, self.space = domain.mesh, space
        self.inside = np.ones(owned_count(space), bool)
        self.indicator: Any = 1
        if region is not None:
            self.inside = nodes_of(space, domain.dimension, domain.region(region).entities)
            self.indicator = coefficient(domain, "the region", {"*": 0.0, region: 1.0})
        self.is_whole = region is None

        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        matrix = assemble(self.indicator * u * v * ufl.dx)
        volume = total(mesh.comm, multiply(matrix, np.ones(len(self.inside))).sum())
        # The scaled diagonal lumps the mass with positive weights at any degree.
        with Owner() as scope:
            diagonal = scope.own(matrix.getDiagonal()).array_r[self.inside]
        weights = diagonal * volume / total(mesh.comm, diagonal.sum())
        options = solver_options(space, solver, symmetric=True)
        self.is_plain = not (prior == "h1" or (smooth and prior == "tv"))
        if not self.is_plain:
            self.length = volume ** (1 / domain.dimension) if length is None else length
            square = dolfinx.fem.Constant(mesh, require_positive("the prior's length", self.length) ** 2)
            matrix.destroy()
            matrix = assemble(self.indicator * (u * v + square * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx)
        elif options["ksp_type"] != "preonly":
            options = linear_solver.krylov("cg", "jacobi")
        points = space.tabulate_dof_coordinates()[: len(self.inside), : domain.dimension][self.inside]
        super().__init__(mesh.comm, self.restricted(matrix, rows=True), options, weights, points)
        if prior == "l1":
            self.penalty = Penalty.of_values(weights, self.offset)
        elif prior == "tv":
            owned = np.arange(mesh.topology.index_map(domain.dimension).size_local)
            cells = owned if region is None else np.intersect1d(owned, domain.region(region).entities)
            numbers = self.function(self.offset + np.arange(self.local_size)).x.array.astype(np.int64)
            self.penalty = total_variation(space, cells, numbers)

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
        if callable(values):
            return interpolated(self.space, values)[self.inside]
        with together(self.comm):
            # The numbering of nodes depends on the ranks, so a whole vector would mean nothing.
            if np.shape(values) not in ((), (self.local_size,)):
                raise InputError("give a field as a DOLFINx function, a function of x, or this rank's entries")
        return super().vector(values)

    def function(self, vector: Array) -> dolfinx.fem.Function:
        whole = np.zeros(len(self.inside))
        whole[self.inside] = vector
        return as_function(self.space, whole)

    def labels(self) -> Array:
        assert self.points is not None
        low, high = bounding_box(self.comm, self.points)
        # An irrational offset keeps the nodes of regular grids away from rounding ties.
        cells = ((self.points - low) / np.max(high - low) * 2**20 + np.pi % 1).astype(np.int64)
        return cells @ (2**21) ** np.arange(cells.shape[1])
