"""The 2D experiments of Clason, "L∞ fitting for inverse problems with uniform noise", section 5.2.

A square source on [−1, 1]² is recovered from a synthetic field that is rounded to 10 or 5 levels, or
carries uniform or checkerboard noise. L∞ fitting balances α as the paper does. Least squares gets the
α with the least error, which takes the true source to find.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_inverse import SourceProblem, fit_l2, fit_linf
from fem_inverse.io.pages import publish_page
from fem_inverse.report.page import Page, new_figure

VELOCITY = (-2.0, 0.0)
CASES = ["10 levels", "5 levels", "uniform 0.3", *(f"checkerboard 0.{d}" for d in range(1, 10))]
PICTURED = ["10 levels", "5 levels", "checkerboard 0.9"]


def square(x):
    return 1.0 * (np.maximum(abs(x[0]), abs(x[1])) <= 1 / 3)


def grid(cells, comm=MPI.COMM_WORLD):
    return dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells])


def exact_field(model, points):
    """The state at the model's nodes, computed on another mesh, whose cells line up with the square."""
    fine = grid(3 * (points // 2), model.comm)
    with SourceProblem(fine, model.range.gather(model.range.points), velocity=VELOCITY) as truth:
        # Half the value on the square's edge makes the interpolant hold the right amount.
        source = truth.domain.vector(lambda x: np.prod(np.heaviside(np.round(1 / 3 - abs(x[:2]), 9), 0.5), axis=0))
        return truth.range.gather(truth(source))[model.range.owned]


def noisy(model, exact, case, points):
    top, (first, second) = model.range.gather(exact).max(), case.split()
    if second == "levels":
        return np.round(exact * int(first) / top) * top / int(first)
    parity = np.rint((model.range.points + 1) / 2 * (points - 1)).sum(axis=1)
    return exact + float(second) * top * (model.range.random(seed=1) if first == "uniform" else (-1) ** parity)


def compare(model, data):
    """The L∞ result, the best least-squares result, and their errors."""
    truth = model.domain.vector(square)

    def error(result):
        # By quadrature at the nodes: the square's interpolant has softer edges than the square.
        return model.comm.allreduce(model.domain.weights @ (result.solution - truth) ** 2) ** 0.5

    linf = fit_linf(model, data, alpha="balance-paper")
    best = fit_l2(model, data, alpha=1e-3)
    for factor in (10, 10**0.5, 10**0.25):
        for direction in (1 / factor, factor):
            while error(trial := fit_l2(model, data, alpha=best.alpha * direction)) < error(best):
                best = trial
    return linf, best, error(linf), error(best)


def run(out: Path, points: int = 128, cases=CASES) -> dict:
    rows, pictures = {}, {}
    with SourceProblem(grid(points - 1), velocity=VELOCITY) as model:
        exact = exact_field(model, points)
        order = np.lexsort(np.round(model.range.gather(model.range.points), 9).T)
        for case in cases:
            data = noisy(model, exact, case, points)
            linf, l2, *errors = compare(model, data)
            rows[case] = (linf.alpha, linf.residual_max, linf.details["binding"], *errors)
            if case in PICTURED:
                fields = (data, linf.solution, l2.solution)
                pictures[case] = [model.range.gather(field)[order].reshape(points, points) for field in fields]

    page = Page("L∞ and least-squares fits of a square source")
    page.text(" ".join(__doc__.split()))
    header = ["Data", "α", "bound c", "binding", "L∞ error", "L² error"]
    page.table(([case, *row] for case, row in rows.items()), header)
    for case, images in pictures.items():
        figure = new_figure(10.5, 3.1)
        for axes, image, title in zip(figure.subplots(1, 3), images, (case, "L∞ fit", "L² fit"), strict=True):
            figure.colorbar(axes.imshow(image, origin="lower", extent=(-1, 1, -1, 1)))
            axes.set_title(title)
        page.figure(figure, f"Data and both fits for {case}")
    publish_page(page, out)
    return rows


if __name__ == "__main__":
    run(Path("results/clason-2d"))
