"""The bodies in which sensors may sit. Lengths are in metres and times in seconds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.fem.conduction import conduction_modes, layered
from fem_inverse.fem.domain import GroupKey, as_domain
from fem_inverse.fem.probes import as_points
from fem_inverse.models.heat.response import HalfSpaceResponse, ModalResponse, Response


def _depths(sensors: Any, flux: bool, bottom: float = np.inf) -> Array:
    depths = np.atleast_1d(as_real(sensors, "the depths").copy())
    if depths.ndim != 1 or len(depths) == 0 or not np.isfinite(depths).all() or (depths < 0).any():
        raise InputError("give each sensor's depth as one number, zero or more")
    if not flux and (depths == 0).any():
        raise InputError("a sensor at depth zero reads the surface temperature itself; leave it out")
    if (depths > bottom * (1 + 1e-9)).any():
        raise InputError(f"a sensor at depth {depths.max():g} is beyond the wall, which is {bottom:g} thick")
    return np.minimum(depths, bottom)


@dataclass(frozen=True)
class HalfSpace:
    """Uniform ground, or a body too thick for its far side to matter. Sensors are given by their depths.

    Args:
        diffusivity: In m²/s.
        conductivity: In W/(m·K). Only a heat flux needs it.
    """

    diffusivity: float
    conductivity: float | None = None

    def response(self, sensors: Any, flux: bool, times: tuple[float, float]) -> Response:
        if flux and self.conductivity is None:
            raise InputError("a heat flux needs the conductivity")
        conductivity = require_positive("the conductivity", self.conductivity or 0.0) if flux else None
        return HalfSpaceResponse(
            _depths(sensors, flux), require_positive("the diffusivity", self.diffusivity), conductivity
        )


@dataclass(frozen=True)
class Solid:
    """A body on a mesh. Sensors are given by their coordinates, one row each.

    Args:
        mesh: From `read_mesh`, or any DOLFINx mesh.
        heated: The boundary group on which the unknown acts, the same all over it.
        conductivity: In W/(m·K): a number, or a dict from regions to numbers.
        capacity: Density times specific heat, in J/(m³·K), given likewise.
        dirichlet: Constant temperatures on other groups. The rest of the boundary is insulated.
    """

    mesh: Any
    heated: GroupKey
    conductivity: Any
    capacity: Any
    dirichlet: Mapping[GroupKey, float] = field(default_factory=dict)

    def response(self, sensors: Any, flux: bool, times: tuple[float, float]) -> Response:
        domain = as_domain(self.mesh)
        for name, value in (("the conductivity", self.conductivity), ("the heat capacity", self.capacity)):
            for entry in value.values() if isinstance(value, Mapping) else [value]:
                require_positive(name, entry)
        points = as_points(domain, np.atleast_2d(sensors))
        modes = conduction_modes(
            domain, points, self.conductivity, self.capacity, self.heated, self.dirichlet, flux, times
        )
        parts = modes.loads[:, None] * modes.shapes
        if flux:
            return ModalResponse(modes.rates, parts, modes.lifted, modes.lifted, modes.steady)
        instant = modes.lifted - parts.sum(axis=0)
        return ModalResponse(modes.rates, modes.rates[:, None] * parts, instant, modes.lifted, modes.steady)


@dataclass(frozen=True)
class Wall:
    """A slab, or layers of them. Sensors are given by their depths.

    Args:
        layers: From the heated side on, each layer's thickness, its conductivity in W/(m·K), and its
            density times specific heat in J/(m³·K).
        back: The constant temperature of the far side. With None it is insulated.
    """

    layers: Sequence[Sequence[float]]
    back: float | None = None

    @property
    def dirichlet(self) -> dict[GroupKey, float]:
        return {} if self.back is None else {"xmax": self.back}

    def response(self, sensors: Any, flux: bool, times: tuple[float, float]) -> Response:
        if not self.layers or any(len(layer) != 3 for layer in self.layers):
            raise InputError("each layer needs a thickness, a conductivity and a heat capacity")
        thicknesses = np.array([require_positive("a layer's thickness", layer[0]) for layer in self.layers])
        conductivity, capacity = ({n: layer[j] for n, layer in enumerate(self.layers)} for j in (1, 2))
        solid = Solid(layered(thicknesses), "xmin", conductivity, capacity, self.dirichlet)
        return solid.response(_depths(sensors, flux, thicknesses.sum())[:, None], flux, times)


Body = HalfSpace | Wall | Solid
