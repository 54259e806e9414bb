"""Work against error for TIGRA, Sα and Rα: the comparison that Ramlau's 2004 paper leaves open.

A conductivity is recovered from 150 synthetic readings with 1% noise, made on a finer mesh. Every method
stops at the same discrepancy. Work counts the solves of the PDE, of its derivative and of its adjoint.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_inverse import CoefficientProblem, NotConverged, fit_nonlinear
from fem_inverse.io.pages import publish_page
from fem_inverse.report.page import Page, new_figure

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (150, 2))
METHODS = {
    "TIGRA, as printed": {"method": "tigra", "as_printed": True},
    "Sα, as printed": {"method": "s", "as_printed": True},
    "Rα, as printed": {"method": "r", "as_printed": True},
    "default": {},
}


def truth(x):
    return np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2) / 0.05)


def model_on(cells):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return CoefficientProblem(mesh, POINTS, source=1.0, prior_length=0.3)


def run(out: Path, levels=(5.0, 2.0, 1.05)) -> dict:
    with model_on(57) as fine:
        exact = fine.range.gather(fine(fine.domain.vector(truth)))
    noise = 0.01 * exact.max()
    data = exact + noise * np.random.default_rng(1).normal(size=len(exact))
    found = {name: [] for name in METHODS}
    with model_on(24) as model:
        wanted, weights = model.domain.vector(truth), model.domain.weights
        for name, options in METHODS.items():
            for tau in levels:
                try:
                    result = fit_nonlinear(model, data, noise=noise, guess=0.0, tau=tau, tolerance=1e-3, **options)
                except NotConverged as failure:
                    result = failure.result
                squares = model.comm.allreduce(
                    np.array([weights @ (result.solution - wanted) ** 2, weights @ wanted**2])
                )
                work = sum(count for kind, count in result.details["work"].items() if kind != "krylov")
                found[name].append(
                    (tau, work, (squares[0] / squares[1]) ** 0.5, "converged" if result.converged else result.reason)
                )

    page, figure = Page("Fixed-point iterations against TIGRA"), new_figure(10.5, 4)
    page.text(" ".join(__doc__.split()))
    axes = figure.subplots()
    for name, rows in found.items():
        axes.semilogx([row[1] for row in rows], [row[2] for row in rows], "o-", label=name)
    axes.set(xlabel="PDE solves", ylabel="relative L² error")
    axes.legend()
    page.figure(figure, "Error against work for each method")
    page.table(
        ([name, *row] for name, rows in found.items() for row in rows), ["Method", "τ", "Solves", "Error", "Outcome"]
    )
    publish_page(page, out)
    return found


if __name__ == "__main__":
    run(Path("results/fixed-point"))
