"""Faults of an installation under which no command may run."""

from __future__ import annotations

import time

from fem_inverse.cli.launcher import launch

NO_STACK = (
    "it needs DOLFINx with petsc4py and mpi4py. On x86_64 Linux with Python 3.12 or later, install the "
    "package with its extra: pip install '.[fenicsx]'. Elsewhere use Debian 13's python3-dolfinx-real or "
    "conda-forge's fenics-dolfinx"
)


class StackError(Exception):
    """The installation or the launcher is at fault, not the input."""


def wrong_scalars(name: str) -> str:
    return (
        f"PETSc was built with {name} scalars, and fem-inverse needs real ones of double precision. Load a real "
        "build: on Debian install python3-dolfinx-real and unset PETSC_DIR; with conda ask for 'petsc=*=real*'"
    )


def foreign_launcher(launcher: str, size: int, library: str) -> str:
    return (
        f"{launcher} started {size} processes that do not know of each other, so each would do the whole job "
        f"and write the same files. Use the mpiexec of the MPI that mpi4py is linked to, {library}, "
        "or give srun the --mpi option that suits it"
    )


def mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def require_sound_stack() -> None:
    from mpi4py import MPI

    started = launch()
    if started is not None and started.size > 1 and MPI.COMM_WORLD.size == 1:
        if started.rank > 0:
            time.sleep(2)  # a launcher may end the job at the first failure, before rank 0 has said why
        raise StackError(foreign_launcher(started.launcher, started.size, mpi_library()))

    import numpy as np
    from petsc4py import PETSc

    if (scalars := np.dtype(PETSc.ScalarType).name) != "float64":
        raise StackError(wrong_scalars(scalars))
