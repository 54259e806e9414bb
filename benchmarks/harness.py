"""What the benchmarks share. Import it first: it gives every contender one thread."""

import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[name] = "1"
sys.path.append(str(Path(__file__).resolve().parent.parent / "demos"))


def timed(work, repeats=1):
    """The median seconds, and the last outcome."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = work()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[len(seconds) // 2], outcome


def peak_gigabytes():
    # On Linux, ru_maxrss would include the process that started this one.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def in_own_process(script, *arguments):
    """So that the peak memory is that job's alone."""
    sys.stdout.flush()
    subprocess.run([sys.executable, script, *map(str, arguments)], check=True)


def launch(ranks):
    """The start of a command that runs Python on this many ranks."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [mpiexec, "-n", str(ranks)] * (ranks > 1) + [sys.executable]


def spread(slower, faster):
    """The median ratio of times that were taken in turns, with the least and the greatest."""
    ratios = sorted(a / b for a, b in zip(slower, faster, strict=True))
    return f"{ratios[len(ratios) // 2]:.3g}× ({ratios[0]:.3g} to {ratios[-1]:.3g})"
