"""Tables 1 and 2 of Ramlau's 2004 paper: the contraction factors p of Sα and Tα in SPECT.

Activity and attenuation are both unknown. The data are synthetic: exact projections of a torso whose heart
alone is active, with 5% noise. The paper's α values belong to its own phantom, so ours stand in the same
ratio to the threshold c below which Sα stops contracting.
"""

from pathlib import Path

import numpy as np

from fem_inverse import JointSpectProblem, NotConverged, fit_nonlinear
from fem_inverse.io.pages import publish_page
from fem_inverse.models.spect import phantom
from fem_inverse.report.page import Page

PAPER_THRESHOLD = 5436
PAPER_S = {20408: 0.2654, 10000: 0.5436, 7000: 0.7766}
PAPER_T = {4900: 0.045, 3430: 0.0656, 2401: 0.0656, 1680: 0.0394}


def run(out: Path, size=64) -> dict:
    scan = phantom.projected(phantom.torso(background=0), np.arange(size) * 360 / size, size, 384 / size)
    noise = 0.05 * np.sqrt(np.mean(scan.counts**2))
    data = scan.counts + noise * np.random.default_rng(0).normal(size=scan.counts.shape)
    found = {"S": [], "T": []}
    with JointSpectProblem(scan) as model:

        def printed(method, alpha, start):
            options = {"method": method, "as_printed": True, "start": start, "tolerance": 1e-9}
            return fit_nonlinear(model, data, alpha=alpha, **options)

        threshold = fit_nonlinear(model, data, alpha=1e9, method="s").details["contraction_threshold"]
        start = None
        for paper_alpha, paper_factor in (PAPER_S | PAPER_T).items():
            alpha = threshold * paper_alpha / PAPER_THRESHOLD
            try:
                result = printed("s", alpha, start)
                factor = result.history[-1]["contraction"]
                found["S"].append((alpha / threshold, factor, alpha * factor / threshold, paper_factor))
            except NotConverged:
                result = printed("t", alpha, start)
                row = result.history[-1]
                found["T"].append((alpha / threshold, "diverges", row["contraction"], row["steps"], paper_factor))
            start = result.solution

    page = Page("Fixed-point iterations in SPECT")
    page.text(" ".join(__doc__.split()))
    page.heading("Table 1: α·p is constant for Sα")
    page.table(found["S"], ["α / c", "p", "α·p / c", "The paper's p"])
    page.heading("Table 2: below c, Sα fails and Tα contracts fast")
    page.table(found["T"], ["α / c", "Sα", "p of Tα", "Steps", "The paper's p"])
    publish_page(page, out)
    return found


if __name__ == "__main__":
    run(Path("results/spect-fixed-point"))
