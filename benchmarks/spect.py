"""The SPECT projector against PyTomography (a volume) and ASTRA (a slice), and on two ranks.

The peers live in an environment of their own, whose Python SPECT_PEERS names. It needs `pytomography`,
a CPU build of `torch`, and `astra-toolbox`. Without it, only our own times are printed.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from harness import ROUNDS, launch, measured, peak_gigabytes, ratio, skipped, timed  # isort: skip

import numpy as np

SIZE, VOXEL, ANGLES = 128, 3.0, 3.0 * np.arange(120)
ITERATIONS, SUBSETS = 4, 10
JOBS = {
    "pair": ("SPECT, 128³, forward and back", "PyTomography", 40),
    "osem": (f"SPECT, 128³, OSEM {ITERATIONS} × {SUBSETS}", "PyTomography", 40),
    "slice": ("SPECT, 128², forward and back", "ASTRA, no attenuation", None),
}
# PyTorch otherwise spends much of its time asking the kernel for memory.
PEER_SETTINGS = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "4000000000"}


def error(found, exact):
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def ours(data, dtype):
    from fem_inverse import Scan, SpectProblem, fit_em
    from fem_inverse.core.matrices import multiply

    def pair(model, x):
        model.domain.comm.barrier()
        multiply(model.matrix, model(x), transpose=True)
        model.domain.comm.barrier()

    found = {}
    for name, rows in (("slice", 1), ("pair", SIZE)):
        counts, activity = (np.repeat(data[key][:, :, None], rows, axis=2) for key in ("counts", "activity"))
        with SpectProblem(Scan(counts, ANGLES, VOXEL, VOXEL), data["mu"], dtype=dtype) as model:
            x = model.domain.vector(activity)
            pair(model, x)  # compiles, or loads what was compiled
            found[name] = timed(lambda: pair(model, x), 9 if rows == 1 else 5)[0]  # noqa: B023
            if rows > 1:
                found["error"] = error(model.range.whole(model(x)), counts)
                found["osem"], result = timed(lambda: fit_em(model, counts, iterations=ITERATIONS, subsets=SUBSETS))  # noqa: B023
                found["image error"] = error(model.domain.whole(result.solution), activity)
    return found | {"gigabytes": peak_gigabytes()} if model.domain.comm.rank == 0 else None


def peers(data):
    import astra
    import torch
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform

    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    counts, activity, mu = (
        torch.tensor(np.repeat(data[key][:, :, None], SIZE, axis=2), dtype=torch.float32)
        for key in ("counts", "activity", "mu")
    )
    # Its angles start at the front.
    views = SPECTProjMeta((SIZE, SIZE), [VOXEL / 10] * 2, (180 + ANGLES) % 360)
    system = SPECTSystemMatrix([SPECTAttenuationTransform(mu)], [], SPECTObjectMeta([VOXEL / 10] * 3, mu.shape), views)
    found = {"error": error(system.forward(activity).numpy(), counts.numpy())}
    found["pair"] = timed(lambda: system.backward(system.forward(activity)))[0]
    found["osem"], image = timed(lambda: OSEM(PoissonLogLikelihood(system, counts))(ITERATIONS, SUBSETS))
    found["image error"] = error(image.numpy(), activity.numpy())

    geometry = astra.create_proj_geom("parallel", 1.0, SIZE, np.radians(ANGLES)), astra.create_vol_geom(SIZE, SIZE)
    image, times = data["activity"].astype("f4").ravel(), []
    for kind in ("line", "linear", "strip"):
        operator = astra.OpTomo(astra.create_projector(kind, *geometry))
        times.append(timed(lambda: operator.T @ (operator @ image), 9)[0])  # noqa: B023
    return found | {"slice": min(times)}


def compare(path):
    runs, python = {}, os.environ.get("SPECT_PEERS")
    for _ in range(ROUNDS):  # in turns, since the machine's speed drifts
        for dtype, ranks in (("float32", 1), ("float64", 1), ("float64", 2)):
            runs.setdefault((dtype, ranks), []).append(measured([*launch(ranks), __file__, path, dtype]))
        if python:
            runs.setdefault("peers", []).append(measured([python, __file__, path, "peers"], **PEER_SETTINGS))
    for name, rows in runs.items():
        print(name, ", ".join(f"{key} {np.median([row[key] for row in rows]):.3g}" for key in rows[0]))
    for key, (job, against, aim) in JOBS.items():
        seconds = {name: [row[key] for row in rows] for name, rows in runs.items()}
        if not python:
            skipped(job, against, "SPECT_PEERS is not set; see benchmarks/spect.py")
        for dtype in ("float32", "float64") if python else ():
            ratio(f"{job}, {dtype}", against, seconds["peers"], seconds[dtype, 1], aim)
        if aim:
            ratio(f"{job}, two ranks", "one rank", seconds["float64", 1], seconds["float64", 2], 1.7)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        arrays = dict(np.load(sys.argv[1]))
        if outcome := peers(arrays) if sys.argv[2] == "peers" else ours(arrays, sys.argv[2]):
            print(json.dumps(outcome))
    else:
        from fem_inverse.models.spect import phantom

        activity, mu = phantom.rasterised(phantom.torso(), SIZE, VOXEL)
        exact = phantom.projected(phantom.torso(), ANGLES, SIZE, VOXEL).counts[:, :, 0]
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder) / "torso.npz", activity=activity, mu=mu, counts=exact)
            compare(Path(folder) / "torso.npz")
