"""How the time and the memory of an inverse heat run grow with the record.

The record is a TOMST soil log of 17,580 rows; the long one is that log ten times over, forwards and
backwards in turn. Each run has the default settings: outlier screening, an automatic α and an L∞ fit.
"""

import sys
from pathlib import Path

from harness import peak_gigabytes, timed  # isort: skip

import numpy as np

from fem_inverse import HalfSpace, HeatProblem, fit_linf, read_log

LOG = Path(__file__).resolve().parents[2] / "shared/data/heat/data_94184102_0.csv"


def invert(values):
    with HeatProblem(np.arange(len(values)) * 900.0, 0.08, HalfSpace(5e-7)) as model:
        return fit_linf(model, values)


if __name__ == "__main__":
    if not LOG.exists():
        print("skipped: the TOMST log is not part of the repository")
        sys.exit()
    short = read_log(LOG, 4).values.ravel()
    long = np.concatenate([short, short[::-1]] * 5)
    invert(short[:1000])  # compiles, or loads what was compiled
    # The short run goes before and after, since the machine's speed drifts.
    runs = [timed(lambda: invert(short), 3), timed(lambda: invert(long)), timed(lambda: invert(short), 3)]
    for rows, (seconds, result) in zip((short, long, short), runs, strict=True):
        facts = result.details
        print(f"{len(rows)} rows: {seconds:.1f} s, {facts['binding']} bind, {facts['newton_steps']} Newton steps")
    print(f"ten times the rows: {2 * runs[1][0] / (runs[0][0] + runs[2][0]):.1f}× the time, {peak_gigabytes():.2f} GB")
