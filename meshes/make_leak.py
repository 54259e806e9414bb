"""Writes leak_wells.csv: synthetic readings of two leaks, from the exact plume in a uniform flow, with 5% of noise."""

from pathlib import Path

import numpy as np
from scipy.special import k0

SPEED, DIFFUSION, LEAKS = 1.0, 10.0, {(20, 45): 50.0, (-40, -60): 30.0}

random = np.random.default_rng(0)
wells = np.array([(x, y) for x in (100, 220, 400) for y in np.linspace(-140, 140, 10)])
wells = (wells + random.normal(0, 8, wells.shape)).round()
scale, values = 2 * DIFFUSION / SPEED, np.zeros(len(wells))
for place, rate in LEAKS.items():
    x, y = (wells - place).T / scale
    values += rate * np.exp(x) * k0(np.hypot(x, y)) / (2 * np.pi * DIFFUSION)
values *= 1 + 0.05 * random.normal(size=len(wells))
table, headings = np.column_stack([wells, values]), "x (m),y (m),concentration (g/m2)"
np.savetxt(Path(__file__).with_name("leak_wells.csv"), table, "%.3g", ",", header=headings, comments="")
