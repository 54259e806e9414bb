"""A sedimentary basin from 400 synthetic gravity stations with 1% noise, made on a finer mesh."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_inverse import GravityProblem, fit_nonlinear

SIDE, CONTRAST = 20_000.0, -400.0


def depth(x):
    """Two troughs, down to 1,500 m."""
    east, north = x[0] / SIDE - 0.5, x[1] / SIDE - 0.5
    deep = 1500 * np.exp(-(((east + 0.1) / 0.17) ** 2) - ((north + 0.05) / 0.22) ** 2)
    return deep + 700 * np.exp(-(((east - 0.22) / 0.1) ** 2) - ((north - 0.15) / 0.12) ** 2)


def survey(count, cells=91):
    points = np.random.default_rng(0).uniform(0, SIDE, (count, 2))
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-0.2 * SIDE] * 2, [1.2 * SIDE] * 2], [cells, cells])
    with GravityProblem(mesh, points, CONTRAST) as fine:
        exact = fine.range.gather(fine(fine.domain.vector(depth)))
    return points, exact + 0.01 * np.abs(exact).max() * np.random.default_rng(1).normal(size=count)


def run(out: Path) -> float:
    points, anomaly = survey(400)
    with GravityProblem(None, points, CONTRAST) as model:
        holes = SIDE * np.array([[0.4, 0.45], [0.72, 0.65], [0.55, 0.3]])
        model.add_boreholes(holes, depth(holes.T), withheld=True)
        result = fit_nonlinear(model, anomaly, tolerance=0.01)
        report = result.save(out)
        error = np.abs(model.domain.gather(result.solution - model.domain.vector(depth))).max() / 1500
    if MPI.COMM_WORLD.rank == 0:
        print(f"Largest error: {error:.1%} of the greatest depth\nReport: {report.absolute()}")
    return error


if __name__ == "__main__":
    run(Path("results/gravity"))
