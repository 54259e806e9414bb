"""Is the inverse-free flow the more accurate at small ε, as Ramm and Smirnova claim?

The problem is their gravimetry: an interface (1 − s²)² above a depth of 2, on 41 nodes, from the guess 1.
The data are exact and made on the same nodes, as a test of the flows alone. ε = ε₀/(1 + t), up to t = 3000.
"""

from pathlib import Path

import numpy as np

from fem_inverse import ArrayOperator, NotConverged, fit_flow
from fem_inverse.io.pages import publish_page
from fem_inverse.report.page import Page, new_figure

NODES, DEPTH = np.linspace(-1, 1, 41), 2.0
WEIGHTS = np.r_[0.5, np.ones(39), 0.5] / 20
TRUTH, SQUARES = (1 - NODES**2) ** 2, np.subtract.outer(NODES, NODES) ** 2
# With these factors on the readings, and half the weights in the prior, both norms are those of L² over √2.
FACTORS = np.sqrt(WEIGHTS * 41 / 2)


def forward(x):
    return FACTORS * (np.log((SQUARES + DEPTH**2) / (SQUARES + (DEPTH - x) ** 2)) @ WEIGHTS) / (4 * np.pi)


def jacobian(x):
    return FACTORS[:, None] * WEIGHTS * (DEPTH - x) / (SQUARES + (DEPTH - x) ** 2) / (2 * np.pi)


def errors_along(method, epsilon, end=3000.0, **options):
    """Rows of t and the relative L² error, and the result."""
    rows = []
    with ArrayOperator(forward, jacobian, (41, 41), weights=WEIGHTS / 2) as model:

        def monitor(time, x):
            rows.append((time, np.sqrt(WEIGHTS @ (model.domain.gather(x) - TRUTH) ** 2 / (WEIGHTS @ TRUTH**2))))

        try:
            result = fit_flow(
                model, forward(TRUTH), method=method, epsilon=epsilon, end=end, guess=1.0, monitor=monitor, **options
            )
        except NotConverged as failure:
            result = failure.result
    return np.array(rows), result


def run(out: Path, starts=(0.1, 0.01, 1e-3)) -> dict:
    page, figure, found = Page("The two Gauss–Newton flows"), new_figure(10.5, 4), {}
    axes = figure.subplots()
    for number, start in enumerate(starts):
        (plain, _), (free, result) = (
            errors_along(method, start, tolerance=3e-4) for method in ("flow", "inverse-free")
        )
        found[start] = (plain[-1, 1], free[-1, 1], plain[:, 1].min(), free[:, 1].min(), result.details["inverse_error"])
        found[start] += (
            max(row["inverse_norm"] / (1 / row["alpha"] + result.history[0]["inverse_norm"]) for row in result.history),
        )
        axes.semilogx(*plain.T, color=f"C{number}", label=f"ε₀ = {start:g}")
        axes.semilogx(*free.T, "--", color=f"C{number}")
    axes.set(xlabel="t", ylabel="relative L² error", ylim=(0, 1), title="solid: flow (2.1); dashed: inverse-free")
    axes.legend()
    better, worse = ([f"{start:g}" for start, row in found.items() if row[k] > 1.05 * row[1 - k]] for k in (0, 1))
    verdict = (
        f"At t = 3000 the inverse-free flow is the more accurate for ε₀ = {', '.join(better) or 'none of these'}, "
        f"and the less accurate for {', '.join(worse) or 'none'}. Its B is by then far from the true inverse."
    )
    page.text(" ".join(__doc__.split()))
    page.text(verdict, "good")
    page.figure(figure, "The error of each flow over time")
    header = ["ε₀", "Error of (2.1)", "Of (2.3)–(2.4)", "Least of (2.1)", "Of (2.3)–(2.4)", "B's relative error"]
    header += ["‖B‖ over its bound (3.11)"]
    page.table(([start, *row] for start, row in found.items()), header)
    publish_page(page, out)
    return found


if __name__ == "__main__":
    run(Path("results/flows"))
