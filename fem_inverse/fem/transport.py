"""The form of −∇·(a∇y) + b·∇y + r·y = x, stabilised where advection dominates."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, largest
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.spaces import cell_values, coefficient

# It stands for no diffusion at all.
_MOST_PECLET = 1e15


class Transport:
    """The coefficients a, b and r, checked at the middle of each cell, and the forms they give.

    Streamline-upwind Petrov–Galerkin terms act only in cells with a Péclet number above one. So a mesh
    that resolves the flow gets the plain Galerkin method.
    """

    def __init__(self, domain: Domain, diffusion: Any, velocity: Any, reaction: Any) -> None:
        self.domain, dimension = domain, domain.dimension
        self.a = coefficient(domain, "the diffusion", diffusion)
        self.b = coefficient(domain, "the velocity", np.zeros(dimension) if velocity is None else velocity)
        self.r = coefficient(domain, "the reaction", reaction)
        if self.a.ufl_shape not in ((), (dimension, dimension)) or self.r.ufl_shape != ():
            raise InputError("the diffusion must be a number or a square matrix, and the reaction a number")
        if self.b.ufl_shape != (dimension,):
            raise InputError(f"the mesh is {dimension}D, so the velocity needs {dimension} components")
        self._cells = np.arange(domain.mesh.topology.index_map(dimension).size_local, dtype=np.int32)

    def evaluate(self) -> None:
        """Check the coefficients' present values, and learn from them what the other methods need."""
        mesh, comm, dimension = self.domain.mesh, self.domain.mesh.comm, self.domain.dimension
        a, self._b, r = (cell_values(mesh, value) for value in (self.a, self.b, self.r))
        if anywhere(comm, not all(np.isfinite(values).all() for values in (a, self._b, r))):
            raise InputError("the diffusion, the velocity and the reaction must be finite everywhere")
        # A number stays a 1 × 1 matrix, as nine of them to a cell would outweigh the mesh.
        side = dimension if self.a.ufl_shape else 1
        self._a = a.reshape(-1, side, side)
        sizes = a if side == 1 else np.linalg.eigvalsh(self._a + self._a.transpose(0, 2, 1))
        # A flow can carry the state along an axis that has no diffusion.
        flows = anywhere(comm, self._b.any())
        is_sound = (sizes[:, 0] >= -1e-12 * sizes[:, -1]) & (sizes[:, -1] > 0) if flows else sizes[:, 0] > 0
        if anywhere(comm, ~is_sound):
            raise InputError("the diffusion must be positive everywhere" + ", or zero along the flow" * (side > 1))
        self.has_reaction = anywhere(comm, r != 0)
        self.symmetric = not anywhere(comm, self._b.any() or (self._a != self._a.transpose(0, 2, 1)).any())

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
        carried = np.where(np.isfinite(speed), speed, 0.0) * length
        peclet = np.divide(carried, np.maximum(2 * spread, carried / _MOST_PECLET), where=carried > 0, out=0 * length)
        greatest = largest(mesh.comm, peclet)
        if greatest <= 1:
            return None, greatest
        tau = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        rows = tau.function_space.dofmap.list[self._cells, 0]
        tau.x.array[rows] = length / (2 * speed) * (1 - 1 / np.maximum(peclet, 1.0))
        tau.x.scatter_forward()
        return tau, greatest

    def residual(self, u: Any, source: Any, v: Any, tau: Any) -> ufl.Form:
        lower_order = ufl.dot(self.b, ufl.grad(u)) + self.r * u - source
        form = ufl.dot(self.a * ufl.grad(u), ufl.grad(v)) + lower_order * v
        if tau is not None:
            form += (lower_order - ufl.div(self.a * ufl.grad(u))) * tau * ufl.dot(self.b, ufl.grad(v))
        return form * self.measure(u.function_space.ufl_element().degree)

    def measure(self, degree: int) -> ufl.Measure:
        # UFL's own estimate runs to hundreds of points on curved cells.
        plain = all(isinstance(value, dolfinx.fem.Constant) for value in (self.a, self.b, self.r))
        flat = compat.coordinate_element(self.domain.mesh).dim == self.domain.dimension + 1
        return ufl.dx(degree=2 * degree + (0 if plain and flat else 2))
