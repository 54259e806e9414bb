"""A 3D source with 500 sensors, from the mesh file to the report, at two sizes and on 1, 2 and 4 ranks.

`python benchmarks/scale.py [CELLS_ALONG_A_SIDE]`; 99 gives a million unknowns. The data are synthetic.
"""

import harness  # isort: skip

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SENSORS, NOISE = 500, 0.1


def write_mesh(path, cells):
    """The unit cube in tetrahedra, with its inner nodes moved at random so that no matrix entry vanishes."""
    import meshio

    side = np.arange(cells + 1)
    grid = np.stack(np.meshgrid(side, side, side, indexing="ij"), axis=-1).reshape(-1, 3)
    points = (grid + np.random.default_rng(0).uniform(-0.15, 0.15, grid.shape) * (grid % cells != 0)) / cells
    x, y, z = (cells + 1) ** 2, cells + 1, 1
    routes = np.cumsum([[0, x, y, z], [0, x, z, y], [0, y, x, z], [0, y, z, x], [0, z, x, y], [0, z, y, x]], axis=1)
    tetrahedra = np.flatnonzero((grid < cells).all(axis=1))[:, None, None] + routes
    meshio.xdmf.write(path, meshio.Mesh(points, [("tetra", tetrahedra.reshape(-1, 4))]), compression=None)


def source(x):
    return np.prod(np.sin(np.pi * x), axis=1) + np.prod(np.sin(np.pi * x * [2, 1, 1]), axis=1)


def write_sensors(path):
    """The source is a sum of two eigenfunctions, so its state is known. Returns the bound on the noise."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0.05, 0.95, (SENSORS, 3))
    state = (np.prod(np.sin(np.pi * x), axis=1) / 3 + np.prod(np.sin(np.pi * x * [2, 1, 1]), axis=1) / 6) / np.pi**2
    bound = NOISE * state.max()
    rows = np.column_stack([x, state + rng.uniform(-bound, bound, SENSORS)])
    np.savetxt(path, rows, delimiter=",", header="x,y,z,value", comments="")
    return bound


def work(folder, bound):
    """One rank of the job."""
    from mpi4py import MPI

    import h5py  # noqa: F401
    from petsc4py import PETSc

    from fem_inverse.cli.main import main

    PETSc.Log.begin()
    flags = [
        "--alpha",
        "discrepancy",
        "--noise",
        bound,
        "--keep-outliers",
        "--solver",
        "multigrid",
        "--quiet",
        "--out",
        f"{folder}/out",
    ]
    status = main(["source", f"{folder}/cube.xdmf", f"{folder}/sensors.csv", *flags])
    solves = MPI.COMM_WORLD.gather(PETSc.Log.Event("KSPSolve").getPerfInfo())
    peaks, cycles = MPI.COMM_WORLD.gather(harness.peak_gigabytes()), PETSc.Log.Event("PCApply").getPerfInfo()
    if peaks:
        Path(folder, "facts.json").write_text(json.dumps({"peaks": peaks, "solves": solves, "cycles": cycles}))
    sys.exit(status)


def measure(folder, bound, ranks):
    started = time.perf_counter()
    crowded = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} if ranks > os.cpu_count() else {}
    command = [*harness.launch(ranks), __file__, "work", folder, str(bound)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | crowded)
    seconds, out = time.perf_counter() - started, Path(folder, "out")
    facts, summary = (json.loads(path.read_text()) for path in (Path(folder, "facts.json"), out / "summary.json"))
    solution = np.loadtxt(out / "solution.csv", delimiter=",", skiprows=1)
    truth, solves = source(solution[:, :3]), facts["solves"]
    print(
        f"{summary['unknowns']:,} unknowns on {ranks}: {seconds:.0f} s, of which {summary['seconds']:.0f} s fit; "
        f"{sum(facts['peaks']):.2f} GB in all, {max(facts['peaks']):.2f} GB on the largest rank; "
        f"α = {summary['alpha']:.8g}, error {np.linalg.norm(solution[:, 3] - truth) / np.linalg.norm(truth):.3f}; "
        f"report {(out / 'report.html').stat().st_size / 1e6:.2f} MB\n  in KSPSolve: "
        f"{facts['cycles']['count']} preconditioner calls, {solves[0]}",
        flush=True,
    )
    return seconds, facts["peaks"]


def many_readings():
    """Building a model, most of which is finding its sensors."""
    from mpi4py import MPI

    import dolfinx

    from fem_inverse import SourceProblem

    mesh, points = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 256, 256), np.random.default_rng(0).random((10**6, 2))
    SourceProblem(mesh, points[:1]).close()
    times = harness.in_turns(*(lambda n=n: SourceProblem(mesh, points[:n]).close() for n in (10**6, 10**5)))
    harness.ratio("A model with a million sensors, 256²", "a tenth of them", *times, within=15)


def main(cells=99):
    with tempfile.TemporaryDirectory() as folder:
        bound, job = write_sensors(f"{folder}/sensors.csv"), f"3D source, {(cells + 1) ** 3:,} unknowns"
        write_mesh(f"{folder}/cube.xdmf", round((cells + 1) / 10 ** (1 / 3)) - 1)
        tenth = measure(folder, bound, 1)
        write_mesh(f"{folder}/cube.xdmf", cells)
        one, two = (measure(folder, bound, ranks) for ranks in (1, 2))
        harness.ratio(job, "a tenth of them", [one[0]], [tenth[0]], within=15)
        harness.ratio(f"{job}, GB", "a tenth of them", one[1], tenth[1], within=15)
        harness.ratio(f"{job}, two ranks", "one rank", [one[0]], [two[0]], aim=1.7)
        measure(folder, bound, 4)
    many_readings()


if __name__ == "__main__":
    work(*sys.argv[2:]) if sys.argv[1:2] == ["work"] else main(*map(int, sys.argv[1:]))
