"""The diffusivity of a soil from each pair of a probe's sensors, and how well it predicts a third.

`python benchmarks/soil.py 21031_Statistics_AmeriFlux37.dat [PICTURE.png]`
The log is from Inkenbrandt's soil_heat (MIT): https://github.com/inkenbrandt/soil_heat.
"""

import itertools
import sys
import warnings

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from PIL import Image

from fem_inverse import HalfSpace, HeatProblem, estimate_body, fit, read_log

CENTIMETRES, GIVEN = np.array([5, 10, 20, 30]), 6.6e-7
# The top sensor stands for the surface.
DEPTHS = (CENTIMETRES - 5) / 100


def predicted(log, pair, body):
    """The index of the shallowest sensor outside the pair, its predicted readings, and their RMS error."""
    third = min({0, 1, 2, 3} - set(pair))
    sensors = pair + [third] * (third > 0)
    with HeatProblem(log.times, DEPTHS[sensors], body) as model:
        result = fit(model, np.where(np.isin(sensors, pair), log.values[:, sensors], np.nan))
        found = model.range.gather(result.fitted)[2::3] if third else model.history(result.solution)
        inside = (model.seconds >= model.determined[0]) & (model.seconds <= model.determined[1])
    return third, found, np.sqrt(np.mean((found - log.values[:, third])[inside] ** 2))


def draw(log, pair, found, path):
    figure = Figure((9, 4.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for sensor, colour in zip(pair, ("C0", "C2"), strict=True):
        above.plot(log.times, log.values[:, sensor], colour, linewidth=0.9, label=f"used: {CENTIMETRES[sensor]} cm")
    above.plot(log.times, found, "C3", linewidth=1.3, label="recovered: 5 cm")
    above.plot(log.times, log.values[:, 0], "k--", linewidth=0.7, label="withheld: 5 cm")
    above.set(ylabel="temperature (°C)")
    above.legend(ncols=2, frameon=False, loc="upper left")
    below.axhline(0, color="0.7", linewidth=0.7)
    below.plot(log.times, found - log.values[:, 0], "C3", linewidth=0.8)
    below.set(ylabel="error (K)", xlim=log.times[[0, -1]], ylim=(-1.5, 1.5))
    below.xaxis.set_major_formatter(ConciseDateFormatter(below.xaxis.get_major_locator()))
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(64, dither=Image.Dither.NONE).save(path, optimize=True)


def main(path, picture=None):
    log = read_log(path, [f"T_1_{number}_1" for number in (1, 2, 3, 4)])
    print(
        "| Sensors (cm) | Diffusivity (10⁻⁷ m²/s) | Predicts (cm) | RMS error (K) | With 6.6·10⁻⁷ |\n"
        + "|---" * 5
        + "|"
    )
    for pair in map(list, itertools.combinations(range(4), 2)):
        estimate = estimate_body(log.times, DEPTHS[pair], HalfSpace("auto", gradient="auto"), log.values[:, pair])
        value, deviation = (1e7 * each for each in estimate.numbers["diffusivity"].values())
        third, found, error = predicted(log, pair, estimate.body)
        cells = [" and ".join(map(str, CENTIMETRES[pair])), f"{value:.1f} ± {deviation:.1f}", str(CENTIMETRES[third])]
        print("|", " | ".join([*cells, f"{error:.2f}", f"{predicted(log, pair, HalfSpace(GIVEN))[2]:.2f}"]), "|")
        if picture and pair == [1, 3]:
            draw(log, pair, found, picture)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
