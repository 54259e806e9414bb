"""Synthetic logs from closed forms: sums of waves in flowing ground (Stallman, 1965) and in a slab."""

import numpy as np

DAY = 86400.0
# Periods in days, amplitudes and phases of a day's shape and of some weather.
WEATHER = [(1, 5, 0.3), (0.5, 1.2, 1.0), (3.7, 2, 2.0), (6.1, 1.5, 4.0)]


def waves(t, answer, parts=WEATHER, day=DAY):
    """`answer(s)` is what each sensor makes of exp(st)."""
    rates = [(2j * np.pi / (period * day), size, phase) for period, size, phase in parts]
    return sum((size * np.multiply.outer(np.exp(s * t + 1j * phase), answer(s))).real for s, size, phase in rates)


def decay(s, diffusivity, velocity=0.0):
    """The root of diffusivity·k² + velocity·k = s with which exp(st − kz) fades with depth."""
    return max(np.roots([diffusivity, velocity, -s]), key=np.real)


def ground(t, depths, diffusivity, velocity=0.0, gradient=0.0, **options):
    depths = np.array(depths, float)
    steady = depths if velocity == 0 else diffusivity / velocity * (np.exp(velocity * depths / diffusivity) - 1)
    return 12 + gradient * steady + waves(t, lambda s: np.exp(-decay(s, diffusivity, velocity) * depths), **options)


def slab(s, depths, thickness, diffusivity, front, back, loads):
    """Each side has (a, b), and there a·T + b·∂T/∂n is its load, with n the outward normal."""
    k, depths = np.sqrt(s / diffusivity), np.array(depths, float)
    far = np.exp(-k * thickness)
    (a, b), (c, d) = front, back
    A, B = np.linalg.solve([[a + b * k, (a - b * k) * far], [(c - d * k) * far, c + d * k]], loads)
    return A * np.exp(-k * depths) + B * np.exp(-k * (thickness - depths))


def noisy(values, size=0.02, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=values.shape)
