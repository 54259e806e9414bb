"""Our choices of PETSc's linear solvers, and how they give way to the user's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

Options = dict[str, Any]

FACTORISATIONS = ("lu", "cholesky")
_prefixes: set[str] = set()


def direct(symmetric: bool, planar: bool = False) -> Options:
    """MUMPS. On plane meshes approximate minimum fill orders as well as dissection, and much sooner."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        **({"mat_mumps_icntl_7": 2} if planar else {}),
    }


def saddle_point(comm: MPI.Comm, paired: bool = True) -> Options:
    """MUMPS for a symmetric matrix with zeros on its diagonal, with room for the pivots that it puts off.

    Pairing each state with its adjoint before ordering avoids most of those. MUMPS can do that only with
    the whole matrix on one rank (ICNTL(18) = 0), and PETSc hands it a distributed matrix on several.
    """
    pairing = {"mat_mumps_icntl_6": 5, "mat_mumps_icntl_12": 2} if paired and comm.size == 1 else {}
    return direct(symmetric=True) | pairing | {"mat_mumps_icntl_14": 200}


def krylov(method: str, preconditioner: str, steps: int = 1000) -> Options:
    """Tight enough that a duality gap or a comparison of rank counts does not notice, and with no absolute limit."""
    return {"ksp_type": method, "pc_type": preconditioner, "ksp_rtol": 1e-12, "ksp_atol": 0.0, "ksp_max_it": steps}


def multigrid(symmetric: bool, diffusive: bool = False) -> Options:
    if symmetric:
        # Dropping weak couplings makes better aggregates, and saves a quarter of the iterations.
        return krylov("cg", "gamg") | {"pc_gamg_threshold": 0.02}
    # Chebyshev smoothing assumes a real spectrum, and smoothed aggregation one that diffusion keeps nearly so.
    return krylov("fgmres", "gamg") | {
        "ksp_gmres_restart": 60,
        "pc_gamg_agg_nsmooths": int(diffusive),
        "mg_levels_ksp_type": "gmres",
        "mg_levels_ksp_max_it": 3,
        "mg_levels_pc_type": "bjacobi",
    }


def suited_to_user(prefix: str, options: Options) -> Options:
    """If the user has put a mere preconditioner in place of our exact solver, it needs a Krylov method around it."""
    chosen = PETSc.Options(prefix).getString("pc_type", options["pc_type"])
    if options["ksp_type"] != "preonly" or chosen in (options["pc_type"], *FACTORISATIONS):
        return options
    return krylov("gmres", chosen, 10_000) | {"ksp_gmres_restart": 60}


def users_options() -> list[str]:
    """The names of those that are set for a solver that has run."""
    return sorted(f"-{name}" for name in PETSc.Options().getAll() if name.startswith(tuple(_prefixes)))


@contextmanager
def default_options(prefix: str, options: Options) -> Iterator[None]:
    """For the time of the block, set those of these PETSc options that the user has not."""
    database = PETSc.Options(prefix)
    _prefixes.add(prefix)
    ours = [name for name in options if not database.hasName(name)]
    for name in ours:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in ours:
            del database[name]
