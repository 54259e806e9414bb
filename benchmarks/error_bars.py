"""How often a synthetic truth lies within two deviations of the least-squares solution, with automatic α."""

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_inverse import CoefficientProblem, HalfSpace, HeatProblem, SourceProblem, fit_l2, fit_nonlinear, laplace

TRIALS, SENSORS, NOISE = 10, 100, 0.01


def bump(x):
    return np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.03)


def block(x):
    return 1.0 * ((np.abs(x[0] - 0.5) < 0.2) & (np.abs(x[1] - 0.5) < 0.2))


def on_a_square(kind, **options):
    def build(random):
        points = random.uniform(0.04, 0.96, (SENSORS, 2))
        # The readings come from the finer mesh.
        return [kind(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n), points, **options) for n in (67, 32)]

    return build


def under_a_surface(_):
    return [HeatProblem(np.arange(300.0), [1.0], HalfSpace(0.1), initial=0.0, comm=MPI.COMM_SELF) for _ in range(2)]


CASES = {
    "source, bump, h1": (on_a_square(SourceProblem, prior="h1"), bump, fit_l2),
    "source, block, h1": (on_a_square(SourceProblem, prior="h1"), block, fit_l2),
    "source, bump, l2": (on_a_square(SourceProblem, prior="l2"), bump, fit_l2),
    "conductivity, bump, h1": (on_a_square(CoefficientProblem, source=1.0), bump, fit_nonlinear),
    "conductivity, block, h1": (on_a_square(CoefficientProblem, source=1.0), block, fit_nonlinear),
    "heat, sine, h1": (under_a_surface, lambda t: np.sin(t / 15), fit_l2),
    "heat, steps, h1": (under_a_surface, lambda t: t // 50 % 2, fit_l2),
}

if __name__ == "__main__":
    print(f"{'case':25} within  worst trial  RMS error / RMS deviation")
    for name, (build, truth, fit) in CASES.items():
        shares, ratios = [], []
        for seed in range(TRIALS):
            random = np.random.default_rng(seed)
            fine, model = build(random)
            with fine, model:
                exact = fine(fine.domain.vector(truth))
                result = fit(model, exact + NOISE * np.abs(exact).max() * random.normal(size=len(exact)))
                errors, deviation = result.solution - model.domain.vector(truth), laplace(result).deviation
            shares.append(np.mean(np.abs(errors) <= 2 * deviation))
            ratios.append(np.linalg.norm(errors) / np.linalg.norm(deviation))
        print(f"{name:25} {np.mean(shares):6.1%} {min(shares):12.1%} {np.mean(ratios):10.2f}")
