"""Finite element functions as the solvers' vectors."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.exchange import fetched
from fem_inverse.core.matrices import multiply
from fem_inverse.core.metric import SparseMetric
from fem_inverse.core.parallel import anywhere, bounding_box, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space, interleaved
from fem_inverse.core.sparse import Entries, Penalty
from fem_inverse.fem import variation
from fem_inverse.fem.domain import Domain, Group, GroupKey
from fem_inverse.fem.elements import (
    cell_entries,
    degree_of,
    is_discontinuous,
    is_nodal,
    may_jump,
    own_cells,
    owned_count,
    shape_of,
)
from fem_inverse.fem.interpolation import as_function, interpolated, is_kept
from fem_inverse.fem.measures import require_ghosts
from fem_inverse.fem.spaces import assemble, nodes_of, solver_options


class LagrangeSpace(Space):
    """Lagrange functions on a mesh, on one region of it or on some of its facets, with the L² inner product.

    Args:
        domain: The mesh, with its groups.
        space: A DOLFINx function space on it: scalar, vector or tensor, and continuous or not.
        region: The name or number of the cells to which the functions are confined, or any group of the mesh.
        solver: For the matrices of priors: "direct", "multigrid", or "auto" to choose by size.
        smooth: Whether the fit that measures the noise before a total-variation fit uses the H¹ prior.
    """

    points: Array
    # Whether its entries are the function's values at `points`.
    holds_values = True

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        region: GroupKey | Group | None = None,
        solver: str = "auto",
        smooth: bool = False,
    ) -> None:
        mesh, self.space, self.smooth, self.geometry = domain.mesh, space, smooth, domain
        self.group = group = region if region is None or isinstance(region, Group) else domain.region(region)
        self.is_whole, self._width = group is None, space.dofmap.index_map_bs
        self._require_element()
        self._confine(group)
        self.solver_options = options = solver_options(space, solver, symmetric=True)

        matrix = assemble(self._integral(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))))
        one = self.whole_vector(1.0)
        volume = total(mesh.comm, one @ multiply(matrix, one))
        # The scaled diagonal lumps the mass with positive weights at any degree.
        with Owner() as scope:
            diagonal = scope.own(matrix.getDiagonal()).array_r[self.inside]
        scale = volume / total(mesh.comm, diagonal @ one[self.inside] ** 2)
        super().__init__(mesh.comm, diagonal * scale, self._entry_points()[self.inside])
        options = options if options["ksp_type"] == "preonly" else ksp_options.krylov("cg", "jacobi")
        self.mass = self.metric = self.own(SparseMetric(self.restricted(matrix, rows=True), options))
        self.missing_dimensions = int(self._on_facets)
        self.length = float(volume / np.prod(shape_of(space))) ** (1 / max(domain.dimension - self._on_facets, 1))
        self.has_neighbours, self.fills_grid = True, self.holds_values and self._width == 1 and not self._on_facets

    def _require_element(self) -> None:
        if not is_nodal(self.space):
            raise InputError("a LagrangeSpace needs Lagrange elements that are not mixed")

    def _entry_points(self) -> Array:
        nodes = self.space.tabulate_dof_coordinates()[: len(self.inside) // self._width, : self.geometry.dimension]
        return np.repeat(nodes, self._width, axis=0)

    def whole_vector(self, values: Any) -> Array:
        # This rank's entries of the whole DOLFINx space.
        return interpolated(self.space, values)

    def _confine(self, group: Group | None) -> None:
        space, dimension = self.space, self.geometry.dimension
        self.inside, self._cells = np.ones(owned_count(space), bool), own_cells(space)
        self._on_facets = group is not None and group.dimension < dimension
        self.indicator: Any = 1
        if group is None:
            return
        self.inside = nodes_of(space, group.dimension, group.entities)
        if group.dimension < dimension - 1 or not anywhere(space.mesh.comm, self.inside):
            raise InputError(f"a field on {group} needs a region, or facets and continuous elements")
        if not self._on_facets:
            self._cells = np.intersect1d(self._cells, group.entities)
            self.indicator = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, ("DG", 0)))
            self.indicator.x.array[self.indicator.function_space.dofmap.list[group.entities, 0]] = 1.0
            self.indicator.x.scatter_forward()

    def _integral(self, integrand: Any) -> ufl.Form:
        if not self._on_facets:
            return self.indicator * integrand * ufl.dx
        assert self.group is not None
        mesh, facets = self.space.mesh, np.unique(self.group.entities).astype(np.int32)
        tags = dolfinx.mesh.meshtags(mesh, self.group.dimension, facets, np.ones(len(facets), np.int32))
        form = integrand * ufl.ds(1, subdomain_data=tags)
        owned = facets[facets < mesh.topology.index_map(self.group.dimension).size_local]
        if anywhere(mesh.comm, ~np.isin(owned, self.geometry.boundary())):
            require_ghosts(self.geometry)
            form += integrand("+") * ufl.dS(1, subdomain_data=tags)
        return form

    def _jumps(self, factor: Any) -> ufl.Form:
        require_ghosts(self.geometry)
        both = 1 if self.is_whole else self.indicator("+") * self.indicator("-")
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        return both * factor * ufl.inner(u("+") - u("-"), v("+") - v("-")) * ufl.dS(degree=2 * degree_of(self.space))

    def stiffness(self, tensor: Any = None) -> PETSc.Mat:
        mesh = self.space.mesh
        u, v = ufl.grad(ufl.TrialFunction(self.space)), ufl.grad(ufl.TestFunction(self.space))
        T = dolfinx.fem.Constant(mesh, np.eye(mesh.geometry.dim) if tensor is None else np.array(tensor, float))
        if self._on_facets:
            normal = ufl.FacetNormal(mesh)
            u, v = (ufl.dot(each, ufl.Identity(len(normal)) - ufl.outer(normal, normal)) for each in (u, v))
        forms = [self._integral(ufl.inner(ufl.dot(u, T), v))] if degree_of(self.space) else []
        forms += [self._jumps(variation.jump_factor(mesh, T))] if may_jump(self.space) and not self._on_facets else []
        return self.restricted(assemble(sum(forms[1:], forms[0])), rows=True)

    def gradient(self) -> Penalty:
        with Owner() as scope:
            if self._on_facets:
                entries = Entries.of(scope.own(self.stiffness()))
                wanted, places = np.unique(entries.columns, return_inverse=True)
                edges = fetched(self.comm, self.points, wanted)[places] - self.points[entries.rows - self.offset]
                return variation.along_facets(entries, np.linalg.norm(edges, axis=1))
            if degree_of(self.space) == 0:
                return variation.jumps(scope.own(self.restricted(assemble(self._jumps(1)), rows=True)), self.volumes)
        if is_discontinuous(self.space):
            raise InputError("the prior tv needs continuous elements, or discontinuous ones of degree 0")
        numbers = self.function(self.offset + np.arange(self.local_size)).x.array.astype(np.int64)
        return variation.total_variation(self.space, self._cells, numbers)

    def coordinates(self) -> Array:
        return self.points

    def density(self) -> float:
        return 1.0

    def restricted(self, matrix: PETSc.Mat, rows: bool = False) -> PETSc.Mat:
        """The columns, and if asked the rows, that belong to the region. It takes `matrix` over."""
        if self.is_whole:
            return matrix
        with Owner() as scope:
            scope.own(matrix)
            columns = np.arange(*matrix.getOwnershipRangeColumn(), dtype=PETSc.IntType)[self.inside]
            kept_rows, kept_columns = (
                scope.own(PETSc.IS().createGeneral(indices, comm=matrix.comm))
                for indices in (
                    columns if rows else np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType),
                    columns,
                )
            )
            return matrix.createSubMatrix(kept_rows, kept_columns)

    def vector(self, values: Any) -> Array:
        """This rank's entries of a constant, a function of x, a DOLFINx function or a UFL expression."""
        if not (callable(values) or (isinstance(values, tuple) and shape_of(self.space))):
            return super().vector(values)
        nodal = interpolated(self.space, values)
        if not is_kept(self.space, values, nodal):
            kind = "discontinuous" if is_discontinuous(self.space) else "continuous"
            caution(
                self.comm,
                f"A field was given that {kind} elements of degree {degree_of(self.space)} cannot hold, "
                "so it was interpolated: only its values at their nodes count, and at a jump the mean of the cells.",
            )
        return nodal[self.inside]

    def _share_of(self, whole: Array) -> Array:
        # The numbering of nodes depends on the ranks, so a whole vector would mean nothing.
        raise InputError("give a field as a DOLFINx function, a function of x, or this rank's entries")

    def spread(self, block: Array) -> Array:
        """A vector or a block as this rank's entries of the whole DOLFINx space, zero outside the region."""
        if self.is_whole:
            return block
        whole = np.zeros((len(self.inside), *block.shape[1:]))
        whole[self.inside] = block
        return whole

    def function(self, vector: Array) -> dolfinx.fem.Function:
        return as_function(self.space, self.spread(vector))

    def places(self) -> Array:
        """`points`; but where several cells have a node each in one place, moved a little into their cells."""
        if not is_discontinuous(self.space):
            return self.points
        cells, middles = own_cells(self.space), np.zeros((len(self.inside), self.points.shape[1]))
        middles[cell_entries(self.space, cells)] = variation.middles(self.space.mesh)[cells, None]
        return self.points + 0.1 * (middles[self.inside] - self.points)

    def labels(self) -> Array:
        points = self.places()
        low, high = bounding_box(self.comm, points)
        # An irrational offset keeps the nodes of regular grids away from rounding ties.
        cells = ((points - low) / (np.max(high - low) or 1.0) * 2**20 + np.pi % 1).astype(np.int64)
        labels = cells @ (2**21) ** np.arange(cells.shape[1])
        return interleaved(labels, np.arange(len(labels)) % self._width, self._width)
