"""Compiling forms and expressions, with a cache that survives other jobs and killed ones.

FFCx marks work in progress by a C file, and waits ten seconds for its owner. A slow owner fails the job
that waits, and a killed one fails every later job. A file lock has no time limit and dies with its owner.
"""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root

# On a file system without locks, work that is this many seconds old counts as abandoned.
_PATIENCE = 120


def compile_form(form: ufl.Form) -> dolfinx.fem.Form:
    with _cache(form.ufl_domains()[0].ufl_cargo().comm) as options:
        return dolfinx.fem.form(form, jit_options=options)


def compile_expression(expression: ufl.core.expr.Expr, points: Array, comm: MPI.Comm) -> dolfinx.fem.Expression:
    with _cache(comm) as options:
        return dolfinx.fem.Expression(expression, points, comm, jit_options=options)


def cache_folder() -> Path:
    # Other programs do not take our lock, so their work in progress must be in another folder.
    return dolfinx.jit.get_options()["cache_dir"] / "fem_inverse"


@contextmanager
def _cache(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    folder = cache_folder()
    comm.barrier()  # a rank that still compiles something on its own would wait for the lock for ever
    with ExitStack() as held:
        on_root(comm, lambda: _take(folder, held))
        yield {"cache_dir": folder, "timeout": _PATIENCE}


def _take(folder: Path, held: ExitStack) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("a"))
    except OSError as error:
        remedy = "set XDG_CACHE_HOME to a folder that all ranks can write"
        raise InputError(f"cannot keep the compiled forms here: {error.strerror}; {remedy}", folder) from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError:
        _wait_for_others(folder)
    for source in _unfinished(folder):
        for leftover in folder.glob(f"{source.stem}.*"):
            leftover.unlink(missing_ok=True)


def _unfinished(folder: Path) -> list[Path]:
    names = set(os.listdir(folder))  # noqa: PTH208, as a Path for each of thousands takes long
    return [folder / name for name in names if name.endswith(".c") and f"{name}.cached" not in names]


def _wait_for_others(folder: Path) -> None:
    started: dict[Path, float] = {}
    while any(
        time.monotonic() < started.setdefault(path, time.monotonic()) + _PATIENCE for path in _unfinished(folder)
    ):
        time.sleep(0.5)
