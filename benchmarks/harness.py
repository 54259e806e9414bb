"""What the benchmarks share. Import it first: it gives every contender one thread."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[name] = "1"
sys.path.append(str(Path(__file__).resolve().parent.parent / "demos"))

ROUNDS = int(os.environ.get("ROUNDS", 3))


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


def launch(ranks):
    """The start of a command that runs Python on this many ranks."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [mpiexec, "-n", str(ranks)] * (ranks > 1) + [sys.executable]


def measured(command, **variables):
    """What a job prints as JSON on its last line."""
    job = subprocess.run([*map(str, command)], env=os.environ | variables, check=True, stdout=subprocess.PIPE)
    return json.loads(job.stdout.splitlines()[-1])


def in_turns(*jobs):
    """Each job's seconds in each round. Taking turns, all meet the machine in the same state."""
    return list(zip(*([timed(job)[0] for job in jobs] for _ in range(ROUNDS)), strict=True))


def ratio(job, against, slower, faster, aim=None, within=None):
    """Print a row of the table: the median of the rounds' ratios, with the least and the greatest."""
    ratios = [a / b for a, b in zip(slower, faster, strict=True)]
    middle = median(ratios)
    found = f"{middle:.3g}×" + f" ({min(ratios):.3g} to {max(ratios):.3g})" * (len(ratios) > 1)
    goal = f"within {within:g}×" if within else f"{aim:g}×" if aim else ""
    met = middle <= within if within else middle >= (aim or 0)
    ours, theirs = (slower, faster) if within else (faster, slower)
    figures = [f"{median(values):.3g}" for values in (ours, theirs)]
    print("|", " | ".join([job, against, *figures, found, goal and f"{goal}, {'met' if met else 'missed'}"]), "|")
    sys.stdout.flush()


def skipped(job, against, reason):
    print(f"| {job} | {against} | | | skipped: {reason} | |", flush=True)


def on_two_ranks(job, arguments):
    """A script that prints its `seconds` as JSON, on one rank and on two."""
    rounds = [[measured([*launch(ranks), *arguments]) for ranks in (1, 2)] for _ in range(ROUNDS)]
    print(f"{job}: {rounds[-1]}")
    one, two = ([facts["seconds"] for facts in runs] for runs in zip(*rounds, strict=True))
    ratio(f"{job}, two ranks", "one rank", one, two, aim=1.7)


def tell(work):
    """For `on_two_ranks`: time `work` on all ranks. It may return more facts."""
    from mpi4py import MPI

    MPI.COMM_WORLD.barrier()
    seconds, more = timed(work)
    facts = {"seconds": seconds, "gigabytes": MPI.COMM_WORLD.allreduce(peak_gigabytes())}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(facts | (more if isinstance(more, dict) else {})))
