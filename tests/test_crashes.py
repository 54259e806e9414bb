"""Results and compile caches when a job is killed, the disk fills, or jobs run at once."""

import errno
import os
import signal
import time
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import SELF, outcome, python_on, square, start_job

from fem_inverse import InputError, SourceProblem, fit_l2
from fem_inverse.io.folder import check_folder, publishing

pytestmark = pytest.mark.slow
OLD = {"summary.json": "old", "solution.csv": "old", "deviation.csv": "old"}
NEW = {"summary.json": "new", "solution.csv": "new", "fit.csv": "new"}
FORM = """
from mpi4py import MPI
import dolfinx, ufl
from fem_inverse.fem.compiling import compile_form
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
print(MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx))))
"""
KERNEL = """
import sys
from fem_inverse.kernels.compiler import compiler
@compiler()
def doubled(x):
    return 2 * x
print([doubled(eval(word)) for word in sys.argv[1:]])
"""


def publish(folder, files):
    with publishing(SELF, folder) as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text)


def shown(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_of_writing_leaves_the_old_results_or_the_new(tmp_path, monkeypatch):
    for step in count():
        folder, steps = tmp_path / str(step), count()
        publish(folder, OLD)

        def mortal(call, step=step, steps=steps):
            def called(*arguments, **options):
                if next(steps) >= step:  # the dead do not tidy up either
                    raise Killed
                return call(*arguments, **options)

            return called

        try:
            with monkeypatch.context() as patch:
                for owner, name in (
                    (Path, "replace"),
                    (Path, "rename"),
                    (Path, "unlink"),
                    (os, "rmdir"),
                    (os, "fsync"),
                ):
                    patch.setattr(owner, name, mortal(getattr(owner, name)))
                publish(folder, NEW)
            break
        except Killed:
            assert shown(folder) in (OLD, NEW) or "summary.json" not in shown(folder)
        check_folder(SELF, folder, list(NEW))
        assert shown(folder) in (OLD, NEW)
        publish(folder, NEW)
        assert shown(folder) == NEW and len(list(folder.iterdir())) == len(NEW) + 1
    assert step > 10


@pytest.mark.parametrize("full_at", range(5))
def test_a_full_disk_leaves_the_old_results(tmp_path, monkeypatch, full_at):
    def fsync(_, calls=count()):  # noqa: B008
        if next(calls) >= full_at:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    publish(tmp_path, OLD)
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left"):
        publish(tmp_path, NEW)
    assert shown(tmp_path) == OLD and len(list(tmp_path.iterdir())) == len(OLD) + 1


@pytest.mark.parallel
def test_fields_that_the_disk_cannot_hold_are_refused_on_all_ranks(shared_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=20_000))
    with SourceProblem(square(4), [[0.5, 0.5]]) as model, pytest.raises(InputError, match="No space left"):
        fit_l2(model, [1.0], alpha=1.0).save(shared_path)


def test_two_jobs_finish_on_the_cache_of_one_that_was_killed_while_compiling(tmp_path):
    stuck = tmp_path / "compiler"
    stuck.write_text(f"#!/bin/sh\ntouch '{tmp_path}/compiling'\nsleep 200\n")
    stuck.chmod(0o755)
    killed = start_job([*python_on(1), "-c", FORM], XDG_CACHE_HOME=str(tmp_path), CC=str(stuck))
    while not (tmp_path / "compiling").exists():
        assert killed.poll() is None
        time.sleep(0.02)
    os.killpg(killed.pid, signal.SIGKILL)
    assert outcome(killed).returncode != 0 and list(tmp_path.rglob("*.c"))
    jobs = [start_job([*python_on(ranks), "-c", FORM], XDG_CACHE_HOME=str(tmp_path)) for ranks in (1, 2)]
    for ended in [outcome(job, timeout=100) for job in jobs]:
        assert ended.returncode == 0 and ended.stdout.startswith("0.5"), ended.stderr


def test_two_jobs_fill_one_cache_of_kernels(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    command = [*python_on(1), tmp_path / "kernel.py"]
    jobs = [start_job([*command, word], NUMBA_CACHE_DIR=str(tmp_path)) for word in ("3", "0.25")]
    assert [outcome(job).stdout for job in jobs] == ["[6]\n", "[0.5]\n"]
    assert outcome(start_job([*command, "3", "0.25"], NUMBA_CACHE_DIR=str(tmp_path))).stdout == "[6, 0.5]\n"
