"""`fem-inverse doctor`: what this installation consists of, and what is wrong with it."""

from __future__ import annotations

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fem_inverse._version import __version__
from fem_inverse.cli.launcher import Launch, launch, launched_rank
from fem_inverse.cli.stack import NO_STACK, StackError, foreign_launcher, wrong_scalars
from fem_inverse.cli.trials import MARK, TRIALS, Facts, usable_cores

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# The trial is of the library, not of Open MPI's rules about root and free cores.
_LENIENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_REMEDIES = {
    "Packages": "Install the package again with pip, into the environment that has DOLFINx",
    "Cache": "Set XDG_CACHE_HOME to a folder that all ranks can write",
    "Compiler": "DOLFINx needs a C compiler and Python's headers where it runs. On Debian: apt-get install gcc "
    "python3-dev. On a cluster load the compiler's module, or name one in CC",
}


@dataclass(frozen=True)
class Finding:
    topic: str
    found: str
    fault: str | None = None


def run_doctor(timeout: float) -> None:
    """Print the findings, once in a job of any size. Raises StackError if there is a fault among them."""
    started = launch()
    # Under a launcher every rank takes part, so that the trial is of that launcher and its hosts.
    facts = _tried(list(TRIALS), timeout)
    if launched_rank() > 0:
        return
    findings = [Finding("fem-inverse", f"{__version__} on Python {platform.python_version()}, {sys.executable}")]
    findings += [_judged(name, found, started) for name, found in facts.items()]
    findings += [Finding(name, "not tried") for name in TRIALS if name not in facts]
    if "error" not in facts["MPI"]:
        findings += _parallel(facts["MPI"], started, timeout)
    for finding in findings:
        print(f"{'FAULT' if finding.fault else '':7}{finding.topic:13}{finding.found}")
    faults = [finding for finding in findings if finding.fault]
    for finding in faults:
        print(f"\n{finding.topic}: {finding.fault}.")
    sys.stdout.flush()
    if faults:
        raise StackError(f"the doctor found {len(faults)} fault{'s' * (len(faults) > 1)}")
    print("\nNo fault found.")


def _tried(names: list[str], timeout: float, mpiexec: str | None = None) -> dict[str, Facts]:
    """The outcome of each trial that began. A crash or a hang is the error of the trial that it cut short."""
    command = [sys.executable, "-m", "fem_inverse.cli.trials", *names]
    with subprocess.Popen(
        [mpiexec, "-n", "2", *command] if mpiexec else command,
        env=_LENIENT | dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        close_fds=False,  # MPICH reaches its launcher through an inherited socket
    ) as job:
        output, ending = _waited(job, timeout)
    lines = [line.strip() for line in output.decode(errors="replace").splitlines()]
    facts = dict(json.loads(line.partition(MARK)[2]) for line in lines if MARK in line)
    left = [name for name in names if name not in facts]
    if left and not any("error" in found for name, found in facts.items() if name != "Packages"):
        said = " ".join(line for line in lines if MARK not in line and re.search(r"\w", line))
        facts[left[0]] = {"error": f"{ending}: {said}" if said else ending}
    return facts


def _waited(job: subprocess.Popen[bytes], timeout: float) -> tuple[bytes, str]:
    try:
        output = job.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired as late:
        job.terminate()  # unlike a kill, this lets an mpiexec end its ranks
        try:
            job.wait(5)
        except subprocess.TimeoutExpired:
            job.kill()
        return late.output or b"", f"no answer within {timeout:g} s"
    return output, f"ended with status {job.returncode}" if job.returncode >= 0 else f"died of signal {-job.returncode}"


def _judged(name: str, facts: Facts, started: Launch | None) -> Finding:
    if "error" in facts:
        return Finding(name, facts["error"][:400], _remedy(name, facts["error"], started))
    if name == "MPI":
        return Finding(name, f"{facts['library']}, mpi4py {facts['mpi4py']}")
    if name == "PETSc":
        found = f"{facts['version']}, {facts['scalars']} scalars, {facts['bits']}-bit indices, "
        faults = [wrong_scalars(facts["scalars"])] * (facts["scalars"] != "float64")
        faults += ["The direct solves need MUMPS. Load a PETSc that was built with it"] * (not facts["mumps"])
        return Finding(name, found + ("MUMPS" if facts["mumps"] else "no MUMPS"), ". ".join(faults) or None)
    if name == "DOLFINx":
        old = [int(part) for part in re.findall(r"\d+", facts["version"])[:2]] < [0, 9]
        return Finding(name, f"{facts['version']} in {facts['folder']}", "Load version 0.9 or later" if old else None)
    if name == "Packages":
        return Finding(name, ", ".join(f"{package} {version}" for package, version in facts.items()))
    return Finding(name, facts["folder"] if name == "Cache" else "compiled and loaded a form")


def _remedy(name: str, error: str, started: Launch | None) -> str:
    if name in _REMEDIES:
        return _REMEDIES[name]
    if error.startswith("ModuleNotFoundError"):
        return f"Part of the stack is missing; {NO_STACK}"
    if name == "MPI" and started is not None:
        return f"MPI did not start under {started.launcher}. Run the doctor alone to see which MPI it needs"
    return (
        "It is there but does not load. DOLFINx, petsc4py and mpi4py must come from one stack, built with one MPI; "
        "look for strays in PYTHONPATH, LD_LIBRARY_PATH and PETSC_DIR"
    )


def _parallel(mpi: Facts, started: Launch | None, timeout: float) -> Iterator[Finding]:
    if started is None and mpi["size"] == 1:
        yield _mpiexec(mpi["library"], timeout)
        yield _threads([(2, len(usable_cores()))])
        return
    if started is not None and started.size > 1 and mpi["size"] == 1:
        fault = foreign_launcher(started.launcher, started.size, mpi["library"])
        yield Finding("Launcher", f"{started.size} copies of rank 0", fault)
    else:
        yield Finding("Launcher", f"ranks: {mpi['size']}, hosts: {len(mpi['hosts'])}")
    yield _threads(mpi["hosts"])


def _mpiexec(library: str, timeout: float) -> Finding:
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    mpiexec = shutil.which("mpiexec") or beside
    if mpiexec is None:
        return Finding("Launcher", "no mpiexec on PATH; to try another launcher, start the doctor with it")
    facts = _tried(["MPI"], timeout, mpiexec)["MPI"]
    hint = f". Try {beside}" if beside not in (None, mpiexec) else ""
    if "error" in facts:
        fault = f"It could not start 2 ranks. Check that it belongs to {library}, and may start jobs on this host"
        return Finding("Launcher", f"{mpiexec}: {facts['error'][:400]}", fault + hint)
    if facts["size"] != 2:
        return Finding("Launcher", f"{mpiexec} starts copies of rank 0", foreign_launcher(mpiexec, 2, library) + hint)
    return Finding("Launcher", f"{mpiexec} started 2 ranks that know of each other")


def _threads(hosts: list[tuple[int, int]]) -> Finding:
    """`hosts` has the number of ranks and of usable cores on each."""
    counts = {name: int(match[0]) for name in _THREADS if (match := re.match(r"\d+", os.environ.get(name, "")))}
    threads = max([1, *counts.values()])
    ranks, cores = max(hosts, key=lambda host: host[0] / host[1])
    found = f"{threads} for each rank; cores: {cores}"
    if threads == 1 or ranks * threads <= cores:
        return Finding("BLAS threads", found)
    settings = " ".join(f"{name}=1" for name, count in counts.items() if count > 1)
    fault = f"{ranks} × {threads} threads would fight for the cores, which makes a job many times slower"
    return Finding("BLAS threads", found, f"{fault}. Set {settings}")
