"""Each large case on one rank and on two, set-up included. The data are synthetic. SPECT and 3D have their own.

`python benchmarks/two_ranks.py [CASE ...]`
"""

import sys
import tempfile

from harness import on_two_ranks, tell  # isort: skip

from mpi4py import MPI

import conductivity
import dolfinx
import gravity
import linf_source
import numpy as np

from fem_inverse import (
    CoefficientProblem,
    GravityProblem,
    HalfSpace,
    HeatProblem,
    SourceProblem,
    fit_linf,
    fit_nonlinear,
)


def source(_):
    model, data = linf_source.problem(512)
    model.close()

    def work():
        with SourceProblem(model.geometry, velocity=linf_source.VELOCITY) as fresh:
            fit_linf(fresh, data, alpha=linf_source.ALPHA, keep_outliers=True)

    tell(work)


def heat(_):
    times = 900.0 * np.arange(50_000)
    values = np.round(16 * (10 + 3 * np.sin(times / 13751) + 5 * np.sin(times / 3e5))) / 16

    def work(count):
        with HeatProblem(times[:count], 0.08, HalfSpace(5e-7)) as model:
            fit_linf(model, values[:count])

    work(1000)  # compiles, or loads what was compiled
    tell(lambda: work(len(times)))


def coefficient(_):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 256, 256)
    with CoefficientProblem(mesh, dirichlet=conductivity.BOUNDARY) as model:
        data = model(model.domain.vector(conductivity.disc)) + 0.017 * model.range.random(0)
    tell(lambda: conductivity.ours(mesh, data, alpha=2e-7, tolerance=0.01))


def basin(path):
    def work(points, anomaly):
        with GravityProblem(None, points, gravity.CONTRAST) as model:
            result = fit_nonlinear(model, anomaly, tolerance=0.01)
            return {
                "error": np.abs(model.domain.gather(result.solution - model.domain.vector(gravity.depth))).max() / 1500
            }

    tell(lambda: work(**np.load(path)))


CASES = {
    "source": (source, "L∞ source, 512²"),
    "heat": (heat, "Heat, 50,000 rows"),
    "coefficient": (coefficient, "Conductivity, 256²"),
    "gravity": (basin, "Gravity, 10,000 stations"),
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        CASES[sys.argv[2]][0](sys.argv[3])
    else:
        with tempfile.TemporaryDirectory() as folder:
            for name in sys.argv[1:] or CASES:
                if name == "gravity":
                    points, anomaly = gravity.survey(10_000, cells=157)
                    np.savez(f"{folder}/survey.npz", points=points, anomaly=anomaly)
                on_two_ranks(CASES[name][1], [__file__, "work", name, f"{folder}/survey.npz"])
