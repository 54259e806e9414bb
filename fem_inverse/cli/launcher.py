"""What a launcher such as mpiexec or srun told this process, read without starting MPI."""

from __future__ import annotations

import os
from dataclasses import dataclass

# An mpiexec comes before Slurm, because inside an allocation it starts its own daemons through srun.
# SLURM_NTASKS will not do: a serial command in a batch script has it too.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpiexec"),
    ("PMI_SIZE", "PMI_RANK", "a PMI launcher (such as MPICH's mpiexec)"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun"),
)


@dataclass(frozen=True)
class Launch:
    size: int
    rank: int
    launcher: str


def launch() -> Launch | None:
    """None if no launcher started this process."""
    for size_name, rank_name, launcher in _VARIABLES:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "")
        # The shell of `srun --pty` or `salloc` is a step itself, and its commands inherit the step's size.
        interactive = launcher == "srun" and "SLURM_PTY_PORT" in os.environ
        if size.isdecimal() and rank.isdecimal() and not interactive:
            return Launch(int(size), int(rank), launcher)
    return None


def launched_rank() -> int:
    if (started := launch()) is not None:
        return started.rank
    rank = os.environ.get("PMIX_RANK", os.environ.get("PMI_RANK", ""))
    return int(rank) if rank.isdecimal() else 0
