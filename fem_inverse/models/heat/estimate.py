"""Finding what a body leaves open from the readings of several sensors in it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import caution, noting
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.fem.domain import as_domain
from fem_inverse.models.heat.bodies import AUTO, Body, HalfSpace, Solid, Wall, as_depths, is_auto
from fem_inverse.models.heat.prediction import Record
from fem_inverse.models.heat.response import Response
from fem_inverse.models.heat.search import SHOWN, Column, search
from fem_inverse.models.heat.times import as_times, seconds_and_step

# In a body whose diffusivity is one, the times that can matter, as shares of its size squared.
_TIMES = np.array([1e-8, 1e2])
# Sensors whose distances from the surface differ by less than this share are equally deep.
_APART = 0.02
# Beyond this share of the diffusivity, its deviation is warned of.
_VAGUE = 0.15
# Layers in real ground pass for a flow with up to about this velocity·distance/diffusivity.
_SLOW_FLOW = 0.2


@dataclass(frozen=True)
class BodyEstimate:
    """What `estimate_body` found.

    Attributes:
        body: The same body, with numbers in place of "auto". A gradient that the sensors do not show is left out.
        numbers: For each of "diffusivity", "velocity" and "gradient" that was open, its "value" and "deviation".
        misfit: The RMS error with which the sensors predict each other.
        at_rest: Whether the body was taken to be at rest when the record began.
        warnings: What the user should know.
    """

    body: Body
    numbers: dict[str, dict[str, float]]
    misfit: float
    at_rest: bool
    warnings: list[str]


def open_numbers(body: Body) -> list[str]:
    """The names of those that are "auto"."""
    if isinstance(body, HalfSpace):
        return [name for name in ("diffusivity", "velocity", "gradient") if is_auto(getattr(body, name))]
    capacities = [body.capacity] if isinstance(body, Solid) else [each for layer in body.layers for each in layer[2:]]
    return ["diffusivity"] * any(map(is_auto, capacities))


def estimate_body(
    times: Any,
    sensors: Any,
    body: Body,
    readings: Any,
    *,
    unknown: str = "temperature",
    at_rest: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> BodyEstimate:
    """Find the numbers that are "auto" in a body, from two or more sensors. Every rank passes the same arguments.

    They are those with which the sensor nearest to the surface best predicts the others. Each sensor may have
    an offset, and the temperatures before the record are unknown. The deviations allow for correlated residuals.

    Args:
        times: As for `HeatProblem`.
        sensors: Likewise.
        body: A `HalfSpace`, a `Wall` of one layer, or a `Solid` of one material.
        readings: A row for each time and a column for each sensor; NaN marks a missing one.
        unknown: As for `HeatProblem`. It matters only in a `Solid`.
        at_rest: Whether the body is known to be at rest at the first time.
    """
    if not (names := open_numbers(body)):
        raise InputError('nothing in this body is "auto", so there is nothing to estimate')
    seconds, values, warnings = seconds_and_step(as_times(times))[0], as_real(readings, "the readings"), list[str]()
    count, leaders = len(np.atleast_2d(sensors) if isinstance(body, Solid) else as_depths(sensors)), 1
    leaders += body.back_group is not None
    if count <= leaders:
        raise _too_few(names[0], leaders)
    if values.shape != (len(seconds), count):
        raise InputError(f"expected readings of shape {(len(seconds), count)}, but got {values.shape}")
    with noting(warnings):
        order, column = _column(body, sensors, unknown == "flux", names[0])
        found = on_root(comm, lambda: search(column, Record.of(seconds, values[:, order], leaders), at_rest))
        numbers = {name: _rounded(*found.numbers[name]) for name in names}
        if "diffusivity" in numbers and (share := np.divide(*found.numbers["diffusivity"][::-1])) > _VAGUE:
            caution(
                comm,
                f"The diffusivity is known only to {share:.0%}. The record may be too short or too steady, or the "
                "body not as uniform as described; check the depths and the far side.",
            )
        velocity, deviation = found.numbers["velocity"]
        slow = _SLOW_FLOW * found.numbers["diffusivity"][0] / column.reach
        if "velocity" in numbers and SHOWN * deviation < abs(velocity) < slow and found.is_drifting:
            caution(comm, "Ground that changes with depth looks like a flow as slow as this one, so it may be none.")
    return BodyEstimate(_filled(body, numbers, found.has_offset), numbers, found.misfit, found.at_rest, warnings)


def _too_few(name: str, leaders: int) -> InputError:
    if leaders > 1:
        cause = "three or more depths if the far side's flux is unknown too, since two fit any diffusivity"
    else:
        cause = f"two or more depths, since some surface history fits one sensor with any {name}"
    return InputError(f"an estimate of the {name} needs sensors at {cause}; add a sensor, or give the {name}")


def _rounded(value: float, deviation: float) -> dict[str, float]:
    """To a hundredth of the deviation, so that rounding errors cannot tell a resumed run from the first."""
    digits = 2 - math.floor(math.log10(max(deviation, 1e-5 * abs(value), 1e-300)))
    return {"value": round(value, digits), "deviation": float(f"{deviation:.3g}")}


def _filled(body: Body, numbers: dict[str, dict[str, float]], has_offset: bool) -> Body:
    values: dict[str, Any] = {name: number["value"] for name, number in numbers.items()}
    if isinstance(body, Solid):
        return replace(body, capacity=body.conductivity / values["diffusivity"])
    if isinstance(body, Wall):
        ((thickness, conductivity, _),) = body.layers
        return replace(body, layers=[(thickness, conductivity, conductivity / values["diffusivity"])])
    if "gradient" in values and not has_offset:
        values["gradient"] = 0.0
    return replace(body, **values)


def _column(body: Body, sensors: Any, flux: bool, name: str) -> tuple[Array, Column]:
    """The order of the sensors that puts the leaders first, and how they answer. Collective."""
    if isinstance(body, HalfSpace):
        depths = as_depths(sensors)
        order, reach = _leaders_first(depths, None, name)
        known: list[Any] = [None if is_auto(each) else each for each in (body.diffusivity, body.velocity)]
        diffusivity, velocity = known
        given = HalfSpace(1.0 if diffusivity is None else diffusivity, velocity=velocity or 0.0)
        checked = given.response(depths, False, (1.0, 1.0))
        diffusivity = None if diffusivity is None else checked.diffusivity
        return order, Column(reach, diffusivity, None if velocity is None else checked.velocity, depths[order])
    unit: Wall | Solid
    if isinstance(body, Wall):
        if len(body.thicknesses) > 1:
            raise InputError("the diffusivity is estimated only in a wall of one layer")
        # Between the leaders, what happens beyond them plays no part.
        depths, (thickness, conductivity, _) = as_depths(sensors, body.thicknesses[0]), body.layers[0]
        order, reach = _leaders_first(depths, None if body.back_group is None else -depths, name)
        robin = {key: pair for key, pair in body.robin.items() if key != "surface"}
        if body.back_group is None:
            unit = Wall([(thickness - depths.min(), conductivity, conductivity)], body.back, robin=robin)
        else:
            unit = Wall([(np.ptp(depths), conductivity, conductivity)], flux={"back": AUTO})
        sensors, flux, size = depths - depths.min(), False, unit.thicknesses[0]
    else:
        if not isinstance(body.conductivity, Real):
            raise InputError("the diffusivity is estimated only in one material; give the conductivity as one number")
        low, high = as_domain(body.mesh).box()
        unit, size = replace(body, capacity=body.conductivity), np.linalg.norm(high - low)
    shortest, longest = size**2 * _TIMES
    responses = [unit.response(sensors, flux, (shortest, longest))]
    responses += [] if unit.back_group is None else [unit.back_response(sensors, flux, (shortest, longest))]
    if isinstance(body, Solid):
        front, *back = (_distances(each, size) for each in responses)
        order, reach = _leaders_first(front, back[0] if back else None, name)
    return order, Column(reach, None, at_unit=lambda s: np.stack([each.transfer(s)[:, order] for each in responses], 1))


def _distances(response: Response, size: float) -> Array:
    """Of the sensors from a side, by how a disturbance that grows as exp(st) fades on its way to them."""
    s = np.geomspace(1, 1 / _TIMES[0], 25) / size**2
    losses = -np.log(np.abs(response.transfer(s)).clip(1e-300))
    # The nearest sensor's own loss shows in how it grows with √s, as a flux has no natural unit to compare with.
    nearest = 2 * np.gradient(losses.min(axis=1), np.log(s))
    fading = losses + (nearest - losses.min(axis=1))[:, None]
    # The slowest that tells them apart, since a coarse mesh gets quick ones wrong.
    clear = (np.ptp(fading, axis=1) > 1) | (nearest > 5)
    row = int(clear.argmax()) if clear.any() else -1
    return fading[row] / np.sqrt(s[row])


def _leaders_first(depths: Array, from_back: Array | None, name: str) -> tuple[Array, float]:
    """Also the distance that the sensors span."""
    order, leaders = np.argsort(depths, kind="stable"), 1 + (from_back is not None)
    if np.sum(np.diff(depths[order]) > _APART * depths[order][1:]) < leaders:
        raise _too_few(name, leaders)
    if from_back is not None:
        second = order[1:][from_back[order[1:]].argmin()]
        order = np.r_[order[0], second, order[1:][order[1:] != second]]
    return order, float(np.ptp(depths))
