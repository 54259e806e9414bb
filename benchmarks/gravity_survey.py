"""10,000 synthetic gravity stations over a mesh of 100² cells: a whole default inversion on one rank and on two."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import launch, peak_gigabytes, spread, timed  # isort: skip

from mpi4py import MPI

import gravity
import numpy as np

from fem_inverse import GravityProblem, fit_nonlinear

ROUNDS = int(os.environ.get("ROUNDS", 3))


def invert(points, anomaly):
    with GravityProblem(None, points, gravity.CONTRAST) as model:
        result = fit_nonlinear(model, anomaly, tolerance=0.01)
        error = np.abs(model.domain.gather(result.solution - model.domain.vector(gravity.depth))).max() / 1500
        return {"unknowns": model.domain.size, "error": error, "products": sum(result.details["work"].values())}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        seconds, facts = timed(lambda: invert(**np.load(sys.argv[1])))
        facts |= {"seconds": seconds, "gigabytes": MPI.COMM_WORLD.allreduce(peak_gigabytes())}
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(facts))
    else:
        with tempfile.TemporaryDirectory() as folder:
            path, times = Path(folder) / "survey.npz", {1: [], 2: []}
            np.savez(path, **dict(zip(("points", "anomaly"), gravity.survey(10_000, cells=157), strict=True)))
            for ranks in [1, 2] * ROUNDS:  # in turns, since the machine's speed drifts
                facts = json.loads(
                    subprocess.run([*launch(ranks), __file__, path], check=True, stdout=subprocess.PIPE).stdout
                )
                times[ranks].append(facts["seconds"])
                print(f"{ranks} ranks:", ", ".join(f"{key} {value:.4g}" for key, value in facts.items()), flush=True)
        print(f"two ranks: {spread(times[1], times[2])}")
