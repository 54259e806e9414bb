"""What `fem-inverse heat` can check because its flags are in SI units and its readings are temperatures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.fitting.noise import rounding_step
from fem_inverse.fitting.result import Result
from fem_inverse.io.logger.temperatures import ABSOLUTE_ZERO, CELSIUS, FAHRENHEIT, FLUX, is_foreign, kelvins_per_degree
from fem_inverse.io.logs import Log

# For each property its unit, the least and the most that a material has, and the units that tables give it in.
# The ends are a little beyond rubber and diamond, an evacuated panel and diamond, and thin air and water.
_PROPERTIES = {
    "diffusivity": ("m²/s", 2e-8, 1.5e-3, {"mm²/s": 1e-6, "cm²/s": 1e-4, "m²/h": 1 / 3600, "m²/day": 1 / 86400}),
    "conductivity": ("W/(m·K)", 2e-3, 2500.0, {"mW/(m·K)": 1e-3, "W/(mm·K)": 1e3}),
    "heat capacity": ("J/(m³·K)", 200.0, 1e7, {"MJ/(m³·K)": 1e6, "kJ/(m³·K)": 1e3}),
}
# Sensors contradict a body if the residuals are many times their own scatter, and also a large share of their
# differences or of their changes. Real ground and boards, which are never quite uniform, leave smaller shares.
_TIMES_THE_SCATTER, _SHARE_OF_DIFFERENCES, _SHARE_OF_CHANGES = 5.0, 0.5, 0.15
_FEWEST_READINGS = 10


def require_fitting_units(log: Log, flux: bool, has_flux: bool, path: Path) -> None:
    """`flux`: whether the surface's unknown is one. `has_flux`: whether any is given or sought."""
    if has_flux and log.foreign:
        raise InputError(f"{log.foreign[0]} is no temperature, so it gives no flux in {FLUX}; check --value", path)
    unit = log.truth_unit
    if (unit not in ("", FLUX)) if flux else (is_foreign(unit) and unit != log.value_unit):
        other = "temperature" if kelvins_per_degree(unit) else "flux" if unit == FLUX else ""
        raise InputError(
            f"the truth is in {unit}, but the unknown is a {'heat flux' if flux else 'temperature'}; check --truth"
            + f", or give --unknown {other}" * bool(other),
            path,
        )


def unit_statement(log: Log, flux: bool, has_flux: bool) -> list[str]:
    """Nothing if the log states no unit and none matters."""
    known = kelvins_per_degree(log.value_unit) is not None
    if not has_flux:
        return [f"Temperatures in the flags and the results are in {log.value_unit}."] * known
    if known:
        where = "the flags" if flux else "the flags and the results"
        return [f"Temperatures in {where} are in {log.value_unit}, and the flux is in {FLUX}."]
    return [f"The log names no unit of temperature; the flux is in {FLUX} if that is °C or K."]


def _doubt(name: str, value: float, where: str, typed: bool = True) -> list[str]:
    """A value that was not `typed` follows from two others, so no one slip explains it."""
    unit, least, most, others = _PROPERTIES[name]
    if least <= value <= most:
        return []
    slips = [(other, value * size) for other, size in others.items() if typed and least <= value * size <= most]
    slip = f"If that is in {slips[0][0]}, give {slips[0][1]:.3g}." if slips else "Check the units."
    return [f"No material has a {name} of {value:.4g} {unit} ({where}); the range is {least:g} to {most:g}. {slip}"]


def _layer_doubts(where: str, conductivity: float, capacity: float) -> list[str]:
    if doubts := _doubt("conductivity", conductivity, where) + _doubt("heat capacity", capacity, where):
        return doubts
    # Only a gas holds so little heat, and no gas conducts so well.
    if capacity < 1e4 and conductivity > 0.5:
        return [
            f"No material has a conductivity of {conductivity:g} W/(m·K) and a heat capacity of {capacity:g} J/(m³·K) "
            f"({where}). If that is the specific heat, multiply it by the density."
        ]
    return _doubt("diffusivity", conductivity / capacity, where, typed=False)


def material_doubts(settings: dict[str, Any]) -> list[str]:
    """Warnings of properties that no material has."""
    given = {name: settings[name] or {} for name in ("diffusivity", "conductivity")}
    doubts = [
        text
        for name in given
        for value in given[name].values()
        if isinstance(value, float | int)
        for text in _doubt(name, value, f"--{name}")
    ]
    for region in () if doubts else given["diffusivity"] | given["conductivity"]:
        diffusivity, conductivity = (values.get(region, values.get("*")) for values in given.values())
        if isinstance(diffusivity, float | int) and isinstance(conductivity, float | int):
            doubts += _doubt("heat capacity", conductivity / diffusivity, "--conductivity over --diffusivity", False)
    for number, layer in enumerate(settings["layer"] or (), 1):
        if len(layer) == 3 and min(layer) > 0:
            doubts += _layer_doubts(f"layer {number}", *layer[1:])
    return list(dict.fromkeys(doubts))


def estimate_doubts(numbers: dict[str, dict[str, float]], settings: dict[str, Any]) -> list[str]:
    doubts = []
    if "diffusivity" in numbers:
        doubts = _doubt("diffusivity", numbers["diffusivity"]["value"], "as estimated, for lengths in metres", False)
    if settings["uncertainty"] or settings["samples"] or settings["interval"]:
        doubts.append(
            f"The history's error bars take the estimated {' and '.join(numbers)} as exact, so they are too small. "
            "To see by how much, run again with values that are one deviation off."
        )
    return doubts


def _scatter(values: Array) -> float:
    """The deviation of one sensor's noise, from its third differences or its rounding."""
    values = values[~np.isnan(values)]
    rough = 1.4826 * float(np.median(np.abs(np.diff(values, 3)))) / 20**0.5
    return max(rough, (rounding_step(MPI.COMM_SELF, values) or 0.0) / 12**0.5)


def _residuals(log: Log, result: Result) -> tuple[Array, Array]:
    """The readings that were used, and what the fit exceeds them by, in the order of time. Collective."""
    space, order = result.model.range, np.argsort(log.times)
    used, fitted = (space.gather(each).reshape(log.values.shape) for each in (1.0 * result.used, result.fitted))
    values = np.where(used > 0, log.values, np.nan)[order]
    return values, fitted[order] - values


def missed_gradient(log: Log, result: Result, settings: dict[str, Any]) -> list[str]:
    """A warning if the residuals are mostly a lasting slope with depth. Collective."""
    (values, residuals), depths = _residuals(log, result), np.array(settings["depth"])
    if (
        np.ptp(depths) == 0
        or settings["initial"] is not None
        or (~np.isnan(values)).sum(axis=0).min() < _FEWEST_READINGS
    ):
        return []
    offsets, depths = np.nanmean(residuals, axis=0), depths - depths.mean()
    slope = -(offsets @ depths) / (depths @ depths)
    least = max(np.nanvar(residuals, axis=0).mean() / 2, (1e-6 * np.nanmax(np.abs(values))) ** 2)
    if np.mean((slope * depths) ** 2) <= least:
        return []
    return [
        f"The deeper readings stay {'warmer' if slope > 0 else 'colder'} than the fit, by about {abs(slope):.2g} a "
        "metre. That is a steady gradient or a sensor's offset, and shifts the result; give --gradient auto."
    ]


def rising_water(settings: dict[str, Any]) -> list[str]:
    """For a run with no gradient, given or estimated."""
    if (settings["velocity"] or 0.0) >= 0 or settings["initial"] is not None:
        return []
    return [
        "The rising water was taken to be as warm as the readings' mean, and the result shifts if it is not. A second "
        "sensor shows that; or give --gradient."
    ]


def contradiction(log: Log, result: Result, settings: dict[str, Any]) -> list[str]:
    """A warning if the residuals are far above the readings' own noise. Collective."""
    values, residuals = _residuals(log, result)
    counts = (~np.isnan(values)).sum(axis=0)
    # With α given, the misfit is the user's choice.
    if not result.converged or not isinstance(settings["alpha"], str) or counts.min() < _FEWEST_READINGS:
        return []
    stated = max(settings["noise"] or 0.0, 0.0 if log.errors is None else float(np.nanmedian(log.errors)))
    scatter, misfit = max(map(_scatter, values.T)), np.sqrt(np.nanmean(residuals**2))
    # The unknown can follow any one sensor. What tests the body is how the others differ from it.
    together = values[(~np.isnan(values)).sum(axis=1) > 1]
    differences = np.sqrt(np.nanvar(together, axis=1).mean()) if len(together) >= _FEWEST_READINGS else np.inf
    changes, rounding = np.sqrt(np.nanvar(values, axis=0).mean()), 1e-6 * np.nanmax(np.abs(values))
    tolerated = min(_SHARE_OF_DIFFERENCES * differences, _SHARE_OF_CHANGES * changes)
    if misfit <= max(_TIMES_THE_SCATTER * scatter, 2 * stated, tolerated, rounding):
        return []
    peaks, several = np.nanmax(np.abs(residuals), axis=0), len(log.names) > 1
    suspects = "the depths and their order, the far side" if several else "the depth, any bounds"
    return [
        f"The {'sensors contradict' if several else 'sensor contradicts'} the body: the residuals are {misfit:.3g} "
        f"RMS, and up to {peaks.max():.3g} in {log.names[peaks.argmax()]}, but the readings' own scatter is only "
        f"{scatter:.2g}. Do not trust the result; check {suspects}, the material and any --initial."
    ]


def too_cold(log: Log, history: Array) -> list[str]:
    """A warning if the surface is below absolute zero. Kelvins may be a rise, so they are judged as °C are."""
    zero = min(ABSOLUTE_ZERO.get(log.value_unit, ABSOLUTE_ZERO[FAHRENHEIT]), ABSOLUTE_ZERO[CELSIUS])
    if log.foreign or not (history < zero).any() or (log.values < zero).any():
        return []
    return [
        f"The surface comes out at {history.min():.4g}, which is below absolute zero. Look for a wrong reading, and "
        "check the depth and the diffusivity."
    ]
