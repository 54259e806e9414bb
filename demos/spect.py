"""What each attenuation correction gains, on a synthetic torso with lungs, a spine and the heart as a ring.

The projections are exact line integrals with Poisson noise: a million counts in 60 views of one slice.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_inverse import JointSpectProblem, SpectProblem, estimate_attenuation, fit_em, fit_nonlinear
from fem_inverse.io.pages import publish_page
from fem_inverse.models.spect import counts, phantom
from fem_inverse.report.page import Page, new_figure


def osem(scan, attenuation):
    with SpectProblem(scan, attenuation) as model:
        return model.domain.whole(fit_em(model, scan.counts).solution)


def run(out: Path, total=1e6, size=64) -> dict:
    truth, mu = phantom.rasterised(phantom.torso(), size, 384 / size)
    scan = phantom.projected(phantom.torso(), 6.0 * np.arange(60), size, 384 / size)
    scale = total / scan.counts.sum()
    truth, scan = scale * truth, replace(scan, counts=np.random.default_rng(0).poisson(scale * scan.counts))
    outline = estimate_attenuation(scan, joint=False)
    tikhonov = {"errors": counts.deviations(scan, 1.0), "tolerance": 0.01}

    images = {"OSEM, true μ": osem(scan, mu)}
    with SpectProblem(scan, mu) as model:
        images["Rα, true μ"] = model.domain.whole(fit_nonlinear(model, scan.counts, lower=0, **tikhonov).solution)
    images["OSEM, no correction"] = osem(scan, None)
    images["OSEM, water in the outline"] = osem(scan, outline)
    for name, guess in (("zero", None), ("the outline", outline)):
        with JointSpectProblem(scan, guess) as model:
            result = fit_nonlinear(model, scan.counts, lower=model.lower, **tikhonov)
            images[f"Joint Rα from {name}"] = model.parts(result.solution)[0]
    images["OSEM, joint μ (default)"] = osem(scan, estimate_attenuation(scan))
    errors = {name: np.linalg.norm(image[:, :, 0] - truth) / np.linalg.norm(truth) for name, image in images.items()}

    page, figure = Page("Attenuation correction in SPECT"), new_figure(10.5, 5.6)
    page.text(" ".join(__doc__.split()))
    for axes, (name, image) in zip(figure.subplots(2, 4).flat, ({"Truth": truth} | images).items(), strict=True):
        axes.imshow(image.squeeze().T, cmap="inferno", vmin=0, vmax=1.2 * truth.max())
        axes.set(xticks=[], yticks=[])
        axes.set_title(name, fontsize=10)
    page.figure(figure, "The true activity and each reconstruction, on one scale")
    page.table(errors.items(), ["Method", "Relative L² error"])
    publish_page(page, out)
    return errors


if __name__ == "__main__":
    run(Path("results/spect"))
