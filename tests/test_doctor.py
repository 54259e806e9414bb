"""`fem-inverse doctor`, and the faults under which other commands refuse to run."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from support import MPIEXEC, launch

from fem_inverse.cli import doctor
from fem_inverse.cli.main import main

DOCTOR = ["-m", "fem_inverse", "doctor"]
# What the mpiexec of another MPI comes to: copies that have its variables, but no way to reach each other.
FOREIGN = """#!/bin/sh
shift 2
SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 "$@" &
SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0 "$@"
status=$?
wait
exit $status
"""


@pytest.fixture
def mpiexec(tmp_path, monkeypatch):
    """Puts a script of that name first on PATH."""

    def install(text):
        (tmp_path / "mpiexec").write_text(text)
        (tmp_path / "mpiexec").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    return install


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Gives new processes another module of some name."""
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *filter(None, [os.getenv("PYTHONPATH")])]))
    return lambda name, text: (tmp_path / f"{name}.py").write_text(text)


@pytest.fixture
def trials(monkeypatch):
    """Leaves the other trials out, to save their time."""
    return lambda *names: monkeypatch.setattr(doctor, "TRIALS", dict.fromkeys(("MPI", *names)))


def faults(text):
    return re.findall(r"^FAULT +(\w+)", text, re.MULTILINE)


@pytest.mark.slow
def test_a_sound_installation_is_described_once_under_mpiexec():
    job = launch(DOCTOR, ranks=2)
    assert job.returncode == 0, job.stdout + job.stderr
    for fact in ("float64 scalars", "-bit indices, MUMPS", "fenics/fem_inverse", "compiled", "ranks: 2", "No fault"):
        assert job.stdout.count(fact) == 1


def test_the_right_mpiexec_passes_and_too_many_threads_do_not(trials, monkeypatch, capsys):
    trials()
    monkeypatch.setenv("PATH", f"{Path(MPIEXEC).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("MKL_NUM_THREADS", str(os.cpu_count() + 1))
    assert main(["doctor"]) == 1
    out = capsys.readouterr().out
    assert faults(out) == ["BLAS"] and "Set MKL_NUM_THREADS=1." in out
    assert "2 ranks that know of each other" in out


@pytest.mark.parametrize(("hosts", "sound"), [([(4, 16), (4, 16)], True), ([(4, 16), (4, 8)], False)])
def test_threads_are_judged_on_the_most_crowded_host(monkeypatch, hosts, sound):
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert (doctor._threads(hosts).fault is None) == sound


def test_no_compiler_and_a_foreign_mpiexec_are_both_named(trials, mpiexec, monkeypatch, capsys):
    trials("Cache", "Compiler")
    mpiexec(FOREIGN)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert main(["doctor"]) == 1
    out, err = capsys.readouterr()
    assert faults(out) == ["Compiler", "Launcher"] and "2 faults" in err
    assert "no-such-compiler" in out and "apt-get install gcc" in out and "do not know of each other" in out


def test_complex_scalars_and_a_cache_that_cannot_be_written(trials, module, mpiexec, tmp_path, monkeypatch, capsys):
    trials("PETSc", "Cache", "Compiler")
    module("sitecustomize", "from mpi4py import MPI\nfrom petsc4py import PETSc\nPETSc.ScalarType = complex")
    mpiexec("#!/bin/sh\necho no slots; exit 9")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "mpiexec"))
    assert main(["doctor"]) == 1
    out = capsys.readouterr().out
    assert faults(out) == ["PETSc", "Cache", "Launcher"]
    assert "complex128" in out and "Set XDG_CACHE_HOME" in out and "status 9: no slots" in out


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("import no_such_module", "[fenicsx]"),
        ("raise ImportError('undefined symbol')", "undefined symbol"),
        ("import os; os.kill(os.getpid(), 9)", "died of signal 9"),
    ],
)
def test_the_doctor_outlives_a_broken_dolfinx(trials, module, monkeypatch, capsys, text, said):
    trials("DOLFINx", "Compiler")
    monkeypatch.setattr(doctor, "_parallel", lambda *_: [])
    module("dolfinx", text)
    assert main(["doctor"]) == 1
    out = capsys.readouterr().out
    assert faults(out) == ["DOLFINx"] and said in out and re.search("Compiler +not tried", out)


def test_the_doctor_needs_no_mpi_and_outlives_a_hang(module):
    module("mpi4py", "import time; time.sleep(60)")
    job = launch([*DOCTOR, "--timeout", "0.3"], timeout=30)
    assert job.returncode == 1 and faults(job.stdout) == ["MPI"] and "no answer within 0.3 s" in job.stdout


@pytest.mark.parametrize(
    "names",
    [
        ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
        ("PMI_SIZE", "PMI_RANK"),
        ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ],
)
def test_under_a_foreign_launcher_commands_refuse_and_one_copy_says_why(tmp_path, monkeypatch, capsys, names):
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setenv(names[0], "3")
    for rank in "012":
        monkeypatch.setenv(names[1], rank)
        assert main(["demo", "--out", str(tmp_path / "out")]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "3 processes that do not know of each other" in message and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_NTASKS=8 SLURM_PROCID=0",  # a serial command in a batch script
        "SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0",  # srun -n 1
        "SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=0 SLURM_PTY_PORT=4000",  # an interactive shell
        "SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 PMI_SIZE=1 PMI_RANK=0",  # mpiexec -n 1, whose daemons srun started
    ],
)
def test_a_serial_run_in_an_allocation_is_not_refused(monkeypatch, capsys, variables):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    assert main(["run", "absent.toml"]) == 2
    assert "absent.toml" in capsys.readouterr().err


@pytest.mark.parametrize("scalars", [np.complex128, np.float32])
def test_commands_refuse_other_scalars(monkeypatch, capsys, scalars):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", scalars)
    assert main(["run", "absent.toml"]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert f"{scalars.__name__} scalars" in message
