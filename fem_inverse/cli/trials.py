"""The doctor's trials. They run in a process of their own, since a broken stack may crash or hang it.

`python -m fem_inverse.cli.trials NAME...` prints a marked line of JSON for each, and stops at the first failure.
"""

from __future__ import annotations

import importlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fem_inverse.cli.stack import mpi_library

MARK = "fem-inverse trial: "
Facts = dict[str, Any]


def _mpi() -> Facts:
    import mpi4py
    from mpi4py import MPI

    everyone = MPI.COMM_WORLD.allgather((MPI.Get_processor_name(), usable_cores()))
    hosts: dict[str, list[set[int]]] = {}
    for host, cores in everyone:
        hosts.setdefault(host, []).append(cores)
    return {
        "library": mpi_library(),
        "mpi4py": mpi4py.__version__,
        "size": MPI.COMM_WORLD.size,
        "hosts": [(len(ranks), len(set().union(*ranks))) for ranks in hosts.values()],
    }


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _petsc() -> Facts:
    import numpy as np
    from petsc4py import PETSc

    return {
        "version": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalars": np.dtype(PETSc.ScalarType).name,
        "bits": 8 * np.dtype(PETSc.IntType).itemsize,
        "mumps": bool(PETSc.Sys.hasExternalPackage("mumps")),
    }


def _dolfinx() -> Facts:
    import dolfinx.fem.petsc

    return {"version": dolfinx.__version__, "folder": str(Path(dolfinx.__file__).parent)}


def _cache() -> Facts:
    from fem_inverse.fem.compiling import cache_folder

    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return {"folder": str(folder)}


def _compiler() -> Facts:
    from mpi4py import MPI

    import dolfinx
    import ufl

    from fem_inverse.core.parallel import on_root
    from fem_inverse.fem.compiling import cache_folder

    comm = MPI.COMM_WORLD
    mesh = dolfinx.mesh.create_unit_interval(comm, 4 * comm.size)
    # An empty folder forces a compilation. Inside the cache, it also shows whether code may run from there.
    folder = on_root(comm, lambda: tempfile.mkdtemp(dir=cache_folder()))
    try:
        dolfinx.fem.form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, jit_options={"cache_dir": folder})
        comm.barrier()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return {}


def _packages() -> Facts:
    names = ("numpy", "scipy", "numba", "h5py", "meshio", "shapely", "matplotlib", "nibabel", "pydicom")
    return {name: importlib.import_module(name).__version__ for name in names}


TRIALS: dict[str, Callable[[], Facts]] = {
    "MPI": _mpi,
    "PETSc": _petsc,
    "Packages": _packages,  # before DOLFINx: with its wheel, h5py fails to load afterwards
    "DOLFINx": _dolfinx,
    "Cache": _cache,
    "Compiler": _compiler,
}


def _try(names: list[str]) -> None:
    for name in names:
        try:
            facts = TRIALS[name]()
        except Exception as error:
            facts = {"error": " ".join(f"{type(error).__name__}: {error}".split())}
        # One write, so that the lines of several ranks do not mingle.
        os.write(1, f"\n{MARK}{json.dumps([name, facts])}\n".encode())
        if "error" in facts and name != "Packages":
            return


if __name__ == "__main__":
    _try(sys.argv[1:])
