"""The decaying modes of heat conduction in a body, by finite elements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import add_diagonal, multiply
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_form
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.domain import Domain, Group, GroupKey
from fem_inverse.fem.elements import owned_count
from fem_inverse.fem.probes import locate_inside, probe_matrix
from fem_inverse.fem.spaces import assemble, assembled_load, coefficient, nodes_of, solver_options

_VECTORS_FOR_EACH_SHIFT = 6


@dataclass(frozen=True)
class Modes:
    """Each sensor reads `steady` + `lifted`·g + Σ shapesⱼ·aⱼ, with aⱼ′ + ratesⱼ·aⱼ = loadsⱼ·u.

    For a temperature g, u is −g′. For a flux, u is what it exceeds `resting` by, and `lifted` is zero.
    """

    rates: Array
    loads: Array
    shapes: Array
    lifted: Array
    steady: Array
    resting: float


@dataclass(frozen=True)
class Conditions:
    """What is known on groups of the boundary: temperatures, (H, T) for the inflow H·(T − u), and inflows.

    With `convection`, that is H for the heated group, and the unknown is its T.
    """

    dirichlet: Mapping[GroupKey, Any]
    robin: Mapping[GroupKey, Any]
    flux: Mapping[GroupKey, Any]
    convection: Any


def layered(thicknesses: Array, both_sides: bool = False) -> Domain:
    """A serial mesh through a wall, with the regions 0, 1, … and the sides surface and back, finest where heated."""
    edges = np.r_[0, np.cumsum(thicknesses)]
    graded = edges[-1] * np.linspace(0, 1, 161) ** 2
    if both_sides:
        graded = np.r_[graded, 2 * edges[-1] - graded[-2::-1]] / 2
    apart = np.abs(graded[:, None] - edges).min(axis=1) > 1e-5 * edges[-1]
    nodes = np.union1d(graded[apart], edges)[:, None]
    cells = np.arange(len(nodes) - 1, dtype=np.int64)[:, None] + np.arange(2)
    mesh = compat.create_mesh(MPI.COMM_SELF, cells, nodes, basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    middles = mesh.geometry.x[compat.cell_nodes(mesh), 0].mean(axis=1)
    layers = np.searchsorted(edges, middles) - 1
    regions = [Group(None, n, 1, np.flatnonzero(layers == n).astype(np.int32)) for n in range(len(thicknesses))]
    plain = Domain(mesh)
    sides = [Group(name, None, 0, plain.part(end).entities) for name, end in (("surface", "xmin"), ("back", "xmax"))]
    return Domain(mesh, regions + sides)


def conduction_modes(
    domain: Domain,
    points: Array,
    conductivity: Any,
    capacity: Any,
    heated: GroupKey,
    known: Conditions,
    flux: bool,
    times: tuple[float, float],
) -> Modes:
    """The modes that matter between the shortest and the longest of `times`. Collective.

    They come from projecting on a rational Krylov space, which takes a few solves for each decade of time.
    """
    mesh, comm, surface = domain.mesh, domain.mesh.comm, domain.part(heated)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    is_held = not flux and known.convection is None
    if heated in known.dirichlet and is_held:
        caution(comm, f"The temperature of {heated!r} is the unknown, so its Dirichlet value plays no part.")
    _require_apart(domain, heated, known, flux)
    held = Dirichlet(domain, space, {**known.dirichlet, heated: 0.0} if is_held else known.dirichlet)
    fixed, values = held.fixed, held.lift()
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    with Owner() as scope:
        S = scope.own(
            assemble(
                coefficient(domain, "the conductivity", conductivity)
                * ufl.dot(ufl.grad(u), ufl.grad(v))
                * ufl.dx(degree=4)
            )
        )
        M = scope.own(assemble(coefficient(domain, "the heat capacity", capacity) * u * v * ufl.dx(degree=4)))
        films = [(key, *pair) for key, pair in known.robin.items()]
        films += [(heated, known.convection, 0.0)] * (known.convection is not None)
        inflow, is_anchored = np.zeros(owned_count(space)), anywhere(comm, fixed)
        for key, transfer, outside in films:
            film = coefficient(domain, "a transfer coefficient", transfer)
            S.axpy(1.0, scope.own(assemble(film * u * v * _on_facets(domain, key))))
            inflow += _surface_load(domain, space, key, film * coefficient(domain, "a fluid's temperature", outside))
            is_anchored |= anywhere(comm, _surface_load(domain, space, key, film))
        for key, value in known.flux.items():
            inflow += _surface_load(domain, space, key, value)
        readings = TableSpace(comm, points)
        probe = scope.own(probe_matrix(space, locate_inside(domain, points), readings))
        free = (~fixed)[:, None]

        def solver(shift: float) -> LinearSolver:
            A = scope.own(S.copy())
            A.axpy(shift, M)
            held.impose(A)
            if shift == 0 and not is_anchored:
                # The loads sum to zero, so tying one node down only sets the level.
                first = np.arange(*A.getOwnershipRange()) == 0
                add_diagonal(A, first * scope.own(A.getDiagonal()).array)
            return scope.own(LinearSolver(A, "conduction_", solver_options(space, "auto", symmetric=True)))

        def solve(shift: float, block: Array, repeats: int = 1) -> Array:
            factors, found = solver(shift), []
            for _ in range(repeats):
                found.append(factors.solve(block * free))
                block = multiply(M, found[-1])
                block /= np.sqrt(total(comm, np.sum(block**2))) or 1.0
            scope.release(factors)
            scope.release(factors.matrix)
            return np.hstack(found)

        lifts = np.column_stack([nodes_of(space, surface.dimension, surface.entities) * is_held, values])
        load = 0 * inflow if is_held else _surface_load(domain, space, heated, 1.0 if flux else known.convection)
        resting = 0.0 if is_anchored else -total(comm, inflow.sum()) / total(comm, load.sum())
        if is_anchored or anywhere(comm, inflow):
            lifts -= solve(0.0, multiply(S, lifts) - np.column_stack([load * (not flux), inflow + resting * load]))
        load = load if flux else multiply(M, lifts[:, 0])
        shifts = np.geomspace(1 / times[1], 10 / times[0], int(np.log10(10 * times[1] / times[0])) + 2)
        basis = np.zeros((owned_count(space), 0))
        for shift in shifts:
            for vector in solve(shift, load[:, None], _VECTORS_FOR_EACH_SHIFT).T:
                basis = _extended(comm, M, basis, vector)
        if basis.shape[1] == 0:
            raise InputError(f"no heat enters the body through {heated!r}")
        rates, vectors = comm.bcast(np.linalg.eigh(total(comm, basis.T @ multiply(S, basis))))
        basis = basis @ vectors
        lifted, steady = readings.gather(multiply(probe, lifts)).T
        return Modes(
            rates.clip(0),
            total(comm, basis.T @ (load * ~fixed)),
            readings.gather(multiply(probe, basis)).T,
            lifted,
            steady,
            resting,
        )


def _extended(comm: MPI.Comm, M: PETSc.Mat, basis: Array, vector: Array) -> Array:
    """`basis`, orthonormal in M, with what `vector` adds to it."""
    sizes = []
    for _ in range(3):
        dual = multiply(M, vector)
        sizes.append(np.sqrt(abs(total(comm, vector @ dual))))
        vector = vector - basis @ total(comm, basis.T @ dual)
    return np.column_stack([basis, vector / sizes[-1]]) if sizes[-1] > 1e-11 * sizes[0] else basis


def _require_apart(domain: Domain, heated: GroupKey, known: Conditions, flux: bool) -> None:
    """A known inflow would count for nothing where the temperature is fixed, and twice beside the fluid's."""
    taken = [*known.dirichlet, *[heated] * (not flux and known.convection is None)]
    for key in (*known.robin, *known.flux, *[heated] * (known.convection is not None)):
        part = domain.part(key)
        covered = [domain.part(other) for other in taken]
        facets = [other.entities for other in covered if other.dimension == part.dimension]
        if facets and not anywhere(domain.mesh.comm, ~np.isin(part.entities, np.concatenate(facets))):
            raise InputError(
                f"the temperature of {key!r} is fixed or is the unknown, so no inflow can be given there; keep one"
            )


def _on_facets(domain: Domain, key: GroupKey) -> ufl.Measure:
    mesh, surface = domain.mesh, domain.part(key)
    facets = np.unique(surface.entities).astype(np.int32)
    if surface.dimension != domain.dimension - 1 or not anywhere(mesh.comm, np.isin(facets, domain.boundary())):
        raise InputError(f"a flux needs a group of boundary facets, and {key!r} is not one")
    mesh.topology.create_connectivity(surface.dimension, mesh.topology.dim)
    tags = dolfinx.mesh.meshtags(mesh, surface.dimension, facets, np.ones(len(facets), np.int32))
    return ufl.ds(1, domain=mesh, subdomain_data=tags, degree=6)


def _surface_load(domain: Domain, space: dolfinx.fem.FunctionSpace, key: GroupKey, value: Any) -> Array:
    inflow = coefficient(domain, "a flux", value)
    return assembled_load(compile_form(inflow * ufl.TestFunction(space) * _on_facets(domain, key)))
