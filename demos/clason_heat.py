"""The heat experiments of Clason, "L∞ fitting for inverse problems with uniform noise", section 5.1.

The data are synthetic, with uniform noise of d times their maximum. As in the paper they come from the
matrix that inverts them, so that its tables can be compared. L∞ fitting balances α as the paper does.
"""

from itertools import groupby
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse import HalfSpace, HeatProblem, fit_l2, fit_linf
from fem_inverse.io.pages import publish_page
from fem_inverse.report.page import Page, new_figure
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting

TIMES = np.arange(1, 301) / 300
LEVELS = [d / 10 for d in range(1, 10)]
COLUMNS = ["δ", "c", "balanced α", "its error", "best α", "its error", "error of auto", "least squares, best α"]
TRUTH = np.select(
    [TIMES <= 0.1, TIMES <= 0.15, TIMES <= 0.5],
    [75 * TIMES**2, 0.75 + (20 * TIMES - 2) * (3 - 20 * TIMES), 0.75 * np.exp(-2 * (20 * TIMES - 3))],
)


def paper_model():
    """Small enough that each rank keeps its own."""
    return HeatProblem(TIMES, 1.0, HalfSpace(1.0), prior="l2", midpoint=True, comm=MPI.COMM_SELF)


def noise(model, level, seed):
    return level * model(TRUTH).max() * np.random.default_rng([seed, round(100 * level)]).uniform(-1, 1, len(TIMES))


def error(result):
    return result.model.domain.norm(result.solution - TRUTH)


def best_fits(model, data, alpha):
    """The L∞ and the least-squares results with the least error, which takes the truth to find."""
    linf = (fit_linf(model, data, alpha=alpha * factor, keep_outliers=True) for factor in np.logspace(-1, 1, 17))
    l2 = (fit_l2(model, data, alpha=alpha * factor) for factor in np.logspace(-2, 0.5, 11))
    return min(linf, key=error), min(l2, key=error)


def table_1_row(model, level, seed):
    errors = noise(model, level, seed)
    data = model(TRUTH) + errors
    balanced = fit_linf(model, data, alpha="balance-paper")
    best, l2 = best_fits(model, data, balanced.alpha)
    row = [np.abs(errors).max(), balanced.residual_max, balanced.alpha, error(balanced), best.alpha, error(best)]
    return [*row, error(fit_linf(model, data)), error(l2)]


def newton_changes(model, data, alpha, gammas):
    """For each γ in turn, how many readings entered or left the active set at each step."""
    problem = Problem(Setting(model, data))
    newton = Newton(DualSystem(problem, "matrix-free").whole, problem.data, problem.weights, alpha, problem.scale)
    state = Iterate.at(0 * data, 0 * data, 0.0, problem.data)
    for gamma in gammas:
        state, _ = newton.settle(state, gamma, steps=30)
    return {gamma: [int(n) for _, n in steps] for gamma, steps in groupby(newton.log, lambda entry: entry[0])}


def run(out: Path, levels=LEVELS, draws: int = 10) -> dict:
    page = Page("Inverse heat conduction with uniform noise")
    page.text(" ".join(__doc__.split()))
    with paper_model() as model:
        table = {level: np.array([table_1_row(model, level, seed) for seed in range(draws)]) for level in levels}
        figure = new_figure(10.5, 3.6)
        for axes, level in zip(figure.subplots(1, 2), (0.6, 0.3), strict=True):
            data = model(TRUTH) + noise(model, level, 0)
            balanced = fit_linf(model, data, alpha="balance-paper")
            curves = {
                "truth": TRUTH,
                "L∞": balanced.solution,
                "L², best α": best_fits(model, data, balanced.alpha)[1].solution,
            }
            for label, values in curves.items():
                axes.plot(TIMES, values, label=label)
            axes.set_title(f"d = {level}")
            axes.legend()
        fixed = newton_changes(model, data, balanced.alpha, [100.0])
        continued = newton_changes(model, data, balanced.alpha, [10.0**k for k in range(7)])

    page.figure(figure, "The true surface temperature and both fits")
    page.heading(f"Table 1: mean ± standard deviation of {draws} draws")
    rows = ([level, *(f"{v.mean():.3g} ± {v.std():.1g}" for v in values.T)] for level, values in table.items())
    page.table(rows, ["d", *COLUMNS])
    for title, changes in (("Table 2: one γ, from zero", fixed), ("Table 3: continuation in γ", continued)):
        page.heading(title)
        page.table(changes.items(), ["γ", "Changes of the active set at each step, for d = 0.3"])
    publish_page(page, out)
    return {"table 1": table, "table 2": fixed[100.0], "table 3": continued}


if __name__ == "__main__":
    run(Path("results/clason-heat"))
