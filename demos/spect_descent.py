"""Table 2 of Ramlau's 2001 paper: steepest descent from several starts, against ITP/SD.

The model is the bilinear approximation around water in the body's outline. The data are synthetic: exact
projections of a torso whose heart alone is active, with 10% noise. α is set by the discrepancy principle.
As in the paper, ITP/SD first minimises at 500/7 times that α.
"""

from pathlib import Path

import numpy as np

from fem_inverse import BilinearSpectProblem, NotConverged, fit_nonlinear
from fem_inverse.io.pages import publish_page
from fem_inverse.models.spect import phantom
from fem_inverse.report.page import Page, new_figure


def run(out: Path, size=24, only="") -> dict:
    torso, voxel = phantom.torso(background=0), 384 / size
    (activity, mu), (_, water) = (phantom.rasterised(parts, size, voxel) for parts in (torso, torso[:1]))
    scan = phantom.projected(torso, np.arange(size) * 360 / size, size, voxel)
    noise = 0.1 * np.sqrt(np.mean(scan.counts**2))
    data = scan.counts + noise * np.random.default_rng(0).normal(size=scan.counts.shape)
    found, pictures = {}, {"True activity": activity, "True μ − μ₀": mu - water}
    with BilinearSpectProblem(scan, water) as model:
        alpha = fit_nonlinear(model, data, noise=noise, tolerance=0.01).alpha
        truth = np.array([activity, mu - water])
        # With μ − μ₀ so large that 1 − ∫(μ − μ₀) is negative, a negative activity also gives positive counts.
        starts = {
            "zero": 0 * truth,
            "the truth": truth,
            "f < 0, large μ": np.array([-activity, 0.5 * (activity > 0) + 2 * water]),
        }
        runs = {f"SD from {name}": {"method": "descent", "start": start} for name, start in starts.items()}
        two_stages = {"method": "itp", "first_alpha": alpha * 500 / 7, "ratio": 7 / 500}
        runs |= {f"ITP/SD from {name}": two_stages | {"start": starts[name]} for name in list(starts)[1:]}
        for name, options in runs.items():
            if only not in name:
                continue
            try:
                result = fit_nonlinear(model, data, alpha=alpha, as_printed=True, tolerance=0.03, **options)
            except NotConverged as failure:
                result = failure.result
            f, attenuation = (part[:, :, 0] for part in model.parts(result.solution))
            error = np.linalg.norm(f - activity) / np.linalg.norm(activity)
            found[name] = (
                result.details["objective"],
                error,
                sum(row["steps"] for row in result.history),
                result.converged,
            )
        pictures |= {"Activity by ITP/SD": f, "μ − μ₀ by ITP/SD": attenuation - water}

    page, figure = Page("Global minimisation in SPECT"), new_figure(10.5, 2.6)
    page.text(" ".join(__doc__.split()))
    page.table(([name, *row] for name, row in found.items()), ["Method", "Φ", "Error of f", "Steps", "Converged"])
    page.text("The paper has Φ = 3825 from zero and for ITP/SD, and a local minimum of 22956 from near the truth.")
    for axes, (name, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        reach = np.abs(picture).max()
        figure.colorbar(axes.imshow(picture.T, cmap="RdBu_r", vmin=-reach, vmax=reach), shrink=0.7)
        axes.set(title=name, xticks=[], yticks=[])
    page.figure(figure, "The truth, and the global minimiser, whose μ is far from it")
    publish_page(page, out)
    return found


if __name__ == "__main__":
    run(Path("results/spect-descent"))
