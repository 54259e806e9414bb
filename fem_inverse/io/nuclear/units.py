"""From a map's units to μ in 1/cm, and telling those units from its soft tissue."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import Volume

UNITS = ("auto", "1/cm", "1/mm", "1/m", "density", "hu")
# NIST's mass attenuation coefficients in cm²/g, for water and for ICRU-44 cortical bone.
ENERGIES = (20, 30, 40, 50, 60, 80, 100, 150, 200, 300, 400, 500, 600)
_WATER = (0.8096, 0.3756, 0.2683, 0.2269, 0.2059, 0.1837, 0.1707, 0.1505, 0.1370, 0.1186, 0.1061, 0.09687, 0.08956)
_BONE = (4.001, 1.331, 0.6655, 0.4242, 0.3148, 0.2229, 0.1855, 0.1480, 0.1309, 0.1113, 0.09908, 0.09022, 0.08332)
_BONE_DENSITY = 1.92
# The effective energy of a CT beam of about 120 kVp.
_CT_ENERGY = 70.0
# Wide enough for fat, and for the smaller μ that allows for scatter.
_NEAR = 1.45
# The energy that is assumed, in keV.
TECHNETIUM = 140.5


def _lookup(table: tuple[float, ...], energy: float) -> float:
    return float(np.exp(np.interp(np.log(energy), np.log(ENERGIES), np.log(table))))


def water_mu(energy: float) -> float:
    return _lookup(_WATER, energy)


def _from_hounsfield(values: Array, energy: float) -> Array:
    """Mixtures of air and water below 0, and of water and bone above."""
    water = water_mu(energy)
    bone_number = 1000 * (_BONE_DENSITY * _lookup(_BONE, _CT_ENERGY) / water_mu(_CT_ENERGY) - 1)
    slope = (_BONE_DENSITY * _lookup(_BONE, energy) - water) / bone_number
    mu = np.empty_like(values)
    # A slice at a time, since a CT can fill much of the memory.
    for k in range(values.shape[2]):
        plane = values[:, :, k]
        mu[:, :, k] = water + np.minimum(plane, 0) * (water / 1000) + np.maximum(plane, 0) * slope
    return mu


def _sample(values: Array) -> Array:
    step = max(1, round((values.size / 1e6) ** (1 / 3)))
    return values[::step, ::step, ::step].ravel()


def _tissue(values: Array) -> float:
    """The typical value in the body, leaving out air and lung."""
    body = _sample(values)
    body = body[body > 0]
    if not body.size:
        return 0.0
    body = body[body > 0.1 * np.percentile(body, 99)]
    return float(np.median(body[body > 0.5 * np.percentile(body, 75)]))


def _likely(values: Array, water: float) -> str | None:
    if np.mean(_sample(values) < -500) > 0.01:
        return "hu"
    tissue = _tissue(values)
    expected = (("1/cm", water), ("1/mm", water / 10), ("1/m", water * 100), ("density", 1), ("density", 1000))
    return next((name for name, value in expected if value / _NEAR < tissue < value * _NEAR), None)


def to_mu(volume: Volume, units: str, energy: float) -> tuple[Array, str]:
    """μ, and the units that the volume was read in."""
    values, water = volume.values, water_mu(energy)
    likely, chosen = _likely(values, water), units
    if units == "auto":
        chosen = volume.units or likely or "1/cm"
        if chosen not in (volume.units, "1/cm"):
            volume.warnings.append(
                f"The map's values do not look like μ in 1/cm, and were read in the units '{chosen}'. "
                "Confirm or change this with --attenuation-units."
            )
    if chosen == "hu":
        mu = _from_hounsfield(values, energy)
    elif chosen == "density":
        mu = values * np.float32(water / (1000 if _tissue(values) > 30 else 1))
    else:
        mu = values * np.float32({"1/cm": 1, "1/mm": 10, "1/m": 0.01}[chosen])
    if chosen != "hu" and mu.min() < -0.1 * water:
        volume.warnings.append("The map's negative values became 0. If it is a CT, give --attenuation-units hu.")
    np.maximum(mu, 0, out=mu)
    tissue = _tissue(mu)
    found = f"soft tissue has μ = {tissue:.3g}/cm, and water at {energy:g} keV has {water:.3g}/cm"
    if units == "auto" and tissue > 30 * water:
        raise InputError(f"its units are unknown: {found}; rescale it, or give --attenuation-units", volume.files[0])
    if not water / _NEAR < tissue < water * _NEAR or (chosen == "hu" and likely not in ("hu", None)):
        remedy = f"give --attenuation-units {likely}" if likely and likely != chosen else "check --attenuation-units"
        volume.warnings.append(f"The map may be in the wrong units: {found}. If so, {remedy}.")
    return mu, chosen
