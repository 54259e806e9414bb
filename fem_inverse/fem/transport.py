"""The matrices of −∇·(a∇y) + b·∇y + r·y = x, stabilised where advection dominates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, largest
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_expression
from fem_inverse.fem.domain import Domain, GroupKey
from fem_inverse.fem.spaces import assemble, coefficient, interpolated, nodes_of, owned_count


def fixed_values(
    domain: Domain, space: dolfinx.fem.FunctionSpace, dirichlet: Mapping[GroupKey, Any]
) -> tuple[Array, Array]:
    """Which of this rank's nodes are fixed, and to what. Where groups overlap, the later one wins."""
    fixed, values = np.zeros(owned_count(space), bool), np.zeros(owned_count(space))
    for key, value in dirichlet.items():
        group = domain.part(key)
        nodes = nodes_of(space, group.dimension, group.entities)
        if not anywhere(space.mesh.comm, nodes):
            raise InputError(f"the group {key!r} holds no node of the mesh")
        values[nodes] = interpolated(space, value)[nodes]
        fixed |= nodes
    if anywhere(space.mesh.comm, ~np.isfinite(values)):
        raise InputError("every Dirichlet value must be finite")
    return fixed, values


class Transport:
    """The coefficients a, b and r, checked at the middle of each cell, and the forms they give.

    Streamline-upwind Petrov–Galerkin terms act only in cells with a Péclet number above one. So a mesh
    that resolves the flow gets the plain Galerkin method.
    """

    def __init__(self, domain: Domain, diffusion: Any, velocity: Any, reaction: Any) -> None:
        self.domain, comm, dimension = domain, domain.mesh.comm, domain.dimension
        self.a = coefficient(domain, "the diffusion", diffusion)
        self.b = coefficient(domain, "the velocity", _as_vector(velocity, dimension))
        self.r = coefficient(domain, "the reaction", reaction)
        if self.a.ufl_shape not in ((), (dimension, dimension)) or self.r.ufl_shape != ():
            raise InputError("the diffusion must be a number or a square matrix, and the reaction a number")
        if self.b.ufl_shape != (dimension,):
            raise InputError(f"the mesh is {dimension}D, so the velocity needs {dimension} components")
        self._cells = np.arange(domain.mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        a, self._b, r = (self._in_cells(value) for value in (self.a, self.b, self.r))
        if anywhere(comm, not all(np.isfinite(values).all() for values in (a, self._b, r))):
            raise InputError("the diffusion, the velocity and the reaction must be finite everywhere")
        # A number stays a 1 × 1 matrix, as nine of them to a cell would outweigh the mesh.
        side = dimension if self.a.ufl_shape else 1
        self._a = a.reshape(-1, side, side)
        least = a if side == 1 else np.linalg.eigvalsh(self._a + self._a.transpose(0, 2, 1))
        if anywhere(comm, least <= 0):
            raise InputError("the diffusion must be positive everywhere")
        self.has_reaction = anywhere(comm, r != 0)
        self.symmetric = not anywhere(comm, self._b.any() or (self._a != self._a.transpose(0, 2, 1)).any())

    def _in_cells(self, value: Any) -> Array:
        """One row of components for each of this rank's cells, or a single row if all have the same."""
        mesh, width = self.domain.mesh, int(np.prod(value.ufl_shape))
        if isinstance(value, dolfinx.fem.Constant):
            return np.reshape(value.value, (1, width))
        middle = compat.coordinate_element(mesh).points.mean(axis=0, keepdims=True)
        values = compile_expression(value, middle, mesh.comm).eval(mesh, self._cells)
        return values.reshape(len(self._cells), width)

    def upwinding(self, degree: int) -> tuple[dolfinx.fem.Function | None, float]:
        """The weight τ of the upwind terms in each cell, or None if none needs it, and the greatest Péclet number."""
        mesh = self.domain.mesh
        if self.symmetric:
            return None, 0.0
        speed = np.linalg.norm(self._b, axis=1)
        speed[speed == 0] = np.inf
        along = self._b / speed[:, None]
        low, high = np.full(len(self._cells), np.inf), np.full(len(self._cells), -np.inf)
        for nodes in compat.cell_nodes(mesh)[: len(self._cells)].T:
            reach = sum(mesh.geometry.x[nodes, axis] * part for axis, part in enumerate(along.T))
            low, high = np.minimum(low, reach), np.maximum(high, reach)
        length = (high - low) / degree
        spread = self._a[:, 0, 0] if self._a.shape[1] == 1 else np.einsum("...d,...de,...e", along, self._a, along)
        peclet = np.divide(
            np.where(np.isfinite(speed), speed, 0.0) * length, 2 * spread, out=np.zeros(len(length)), where=spread > 0
        )
        greatest = largest(mesh.comm, peclet)
        if greatest <= 1:
            return None, greatest
        tau = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        rows = tau.function_space.dofmap.list[self._cells, 0]
        tau.x.array[rows] = length / (2 * speed) * (1 - 1 / np.maximum(peclet, 1.0))
        tau.x.scatter_forward()
        return tau, greatest

    def system(self, space: dolfinx.fem.FunctionSpace, tau: Any) -> PETSc.Mat:
        """A, before any Dirichlet condition. The caller owns it."""
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        lower_order = ufl.dot(self.b, ufl.grad(u)) + self.r * u
        form = ufl.dot(self.a * ufl.grad(u), ufl.grad(v)) + lower_order * v
        if tau is not None:
            form += (lower_order - ufl.div(self.a * ufl.grad(u))) * tau * ufl.dot(self.b, ufl.grad(v))
        return assemble(form * self._measure(space))

    def load(self, space: dolfinx.fem.FunctionSpace, tau: Any, indicator: Any) -> PETSc.Mat:
        """The matrix that turns a source into a right-hand side. The caller owns it."""
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        test = v if tau is None else v + tau * ufl.dot(self.b, ufl.grad(v))
        return assemble(indicator * u * test * self._measure(space))

    def _measure(self, space: dolfinx.fem.FunctionSpace) -> ufl.Measure:
        # UFL's own estimate runs to hundreds of points on curved cells.
        degree = space.ufl_element().degree
        plain = all(isinstance(value, dolfinx.fem.Constant) for value in (self.a, self.b, self.r))
        flat = compat.coordinate_element(space.mesh).dim == self.domain.dimension + 1
        return ufl.dx(degree=2 * degree + (0 if plain and flat else 2))


def _as_vector(velocity: Any, dimension: int) -> Any:
    if velocity is None:
        return np.zeros(dimension)
    if isinstance(velocity, tuple | list) and any(isinstance(part, ufl.core.expr.Expr) for part in velocity):
        return ufl.as_vector(velocity)
    return velocity
