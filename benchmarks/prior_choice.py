"""The default of `fem-inverse source` against an L∞ fit with the prior l2, on synthetic sources."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import in_turns, ratio, timed
from sources import KINDS, cases

from fem_inverse import fit, fit_linf


def compared(case):
    """The ratios of the errors and of the seconds. Each fit builds its own model."""
    values = case.readings()

    def solved(method):
        with case.model() as model:
            return case.error(method(model, values))

    (slow, ours), (fast, theirs) = timed(lambda: solved(partial(fit, prior="auto"))), timed(lambda: solved(fit_linf))
    return ours / theirs, slow / fast


def row(job, ratios, mean_aim, worst_aim):
    mean, worst = np.exp(np.mean(np.log(ratios))), max(ratios)
    met = "met" if mean <= mean_aim and worst <= worst_aim else "missed"
    print(
        f"| {job} | prior l2 | | | {mean:.2f}×, at worst {worst:.2f}× | {mean_aim}× and {worst_aim}×, {met} |",
        flush=True,
    )


def commands(folder, case, size):
    (folder / "site.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n")
    np.savetxt(
        folder / "wells.csv", np.c_[case.points(), case.readings()], delimiter=",", header="x,y,value", comments=""
    )
    line = [
        sys.executable,
        "-m",
        "fem_inverse",
        "source",
        "site.csv",
        "wells.csv",
        "--velocity",
        "3,0",
        "--mesh-size",
        size,
    ]
    jobs = [
        partial(subprocess.run, line + flags, cwd=folder, check=True, capture_output=True)
        for flags in ([], ["--prior", "l2", "--fit", "linf"])
    ]
    jobs[0]()
    return in_turns(*jobs)


if __name__ == "__main__":
    for suite in ("development", "held-out", "stress"):
        found = cases(suite)
        errors, costs = np.transpose([compared(case) for case in found])
        for kind in KINDS * (suite == "held-out"):
            of_kind = errors[[case.kind == kind for case in found]]
            print(f"{kind}: {np.exp(np.mean(np.log(of_kind))):.2f}, at worst {of_kind.max():.2f}")
        row(f"Error of the prior auto, {len(found)} sources, {suite}", errors, 0.65, 1.25)
        row("Its seconds in Python, on those small meshes", costs, 3, 3)
    with tempfile.TemporaryDirectory() as folder:
        for size, vertices in (("0.014", "6,000"), ("0.003", "130,000")):
            ratio(
                f"`source`, 150 sensors, {vertices} vertices",
                "`--prior l2 --fit linf`",
                *commands(Path(folder), cases()[1], size),
                within=3,
            )
