"""The bodies in which sensors may sit. Lengths are in metres and times in seconds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.fem.conduction import Conditions, conduction_modes, layered
from fem_inverse.fem.domain import GroupKey, as_domain
from fem_inverse.fem.interpolation import as_expression
from fem_inverse.fem.probes import as_points
from fem_inverse.models.heat.response import HalfSpaceResponse, ModalResponse, Response

AUTO = "auto"
# Of velocity·depth/diffusivity. Beyond it heat only drifts, and its answer to a pulse is too sharp for the recursion.
MOST_PECLET = 100.0
Span = tuple[float, float]


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _given(name: str, value: Any) -> Any:
    if isinstance(value, str):
        hint = "; estimate_body finds it first" * is_auto(value)
        raise InputError(f"{name} must be a number, not {value!r}{hint}")
    return value


def _positive(name: str, value: Any) -> Any:
    """Of a number, or of each in a dict. An expression passes."""
    for entry in value.values() if isinstance(value, Mapping) else [value]:
        if as_expression(_given(name, entry)) is None:
            require_positive(name, entry)
    return value


def _finite(name: str, value: Any) -> float:
    if not np.isfinite(_given(name, value)):
        raise InputError(f"{name} must be a finite number, not {value}")
    return float(value)


def _check_convection(convection: Any, flux: bool) -> None:
    if convection is not None:
        _positive("the transfer coefficient", convection)
        if flux:
            raise InputError("behind a convective surface the unknown is the fluid's temperature, and not a flux")


def as_depths(sensors: Any, bottom: float = np.inf, on_surface: bool = True) -> Array:
    """`on_surface`: whether they may all be at depth zero."""
    depths = np.atleast_1d(as_real(sensors, "the depths").copy())
    if depths.ndim != 1 or len(depths) == 0 or not np.isfinite(depths).all() or (depths < 0).any():
        raise InputError("give each sensor's depth as one number, zero or more")
    if not on_surface and (depths == 0).all():
        raise InputError("a sensor at depth zero reads the surface temperature itself; give one that lies deeper")
    if (depths > bottom * (1 + 1e-9)).any():
        raise InputError(f"a sensor at depth {depths.max():g} is beyond the wall, which is {bottom:g} thick")
    return np.minimum(depths, bottom)


@dataclass(frozen=True)
class HalfSpace:
    """Uniform ground, or a body too thick for its far side to matter. Sensors are given by their depths.

    For `estimate_body`, the diffusivity, the velocity and the gradient may each be "auto".

    Args:
        diffusivity: In m²/s.
        conductivity: In W/(m·K). Only a heat flux and convection need it.
        velocity: At which flowing water carries heat downwards, in m/s: the Darcy flux, times the heat capacity of
            a volume of water over that of the wet ground.
        gradient: By how much the steady temperature rises with depth at the surface, in K/m.
        convection: A transfer coefficient in W/(m²·K). The unknown is then the temperature of the fluid above.
    """

    diffusivity: float | str
    conductivity: float | None = None
    _: KW_ONLY
    velocity: float | str = 0.0
    gradient: float | str = 0.0
    convection: float | None = None
    is_held = False
    back_group = None

    def response(self, sensors: Any, flux: bool, times: Span) -> HalfSpaceResponse:
        _check_convection(self.convection, flux)
        conducts = flux or self.convection is not None
        if conducts and self.conductivity is None:
            raise InputError(f"{'a heat flux' if flux else 'convection'} needs the conductivity")
        response = HalfSpaceResponse(
            as_depths(sensors, on_surface=conducts),
            _positive("the diffusivity", self.diffusivity),
            _positive("the conductivity", self.conductivity) if conducts else None,
            _finite("the velocity", self.velocity),
            _finite("the gradient", self.gradient),
            self.convection,
        )
        if (peclet := abs(response.velocity) * response.depths.max() / response.diffusivity) > MOST_PECLET:
            raise InputError(
                f"velocity·depth/diffusivity is {peclet:.3g}, and the limit is {MOST_PECLET:g}; check that the "
                "velocity is in m/s (1 m/day is 1.16e-5)"
            )
        return response


@dataclass(frozen=True)
class Solid:
    """A body on a mesh. Sensors are given by their coordinates, one row each. Any value may be a UFL expression.

    Args:
        mesh: From `read_mesh`, or any DOLFINx mesh.
        heated: The boundary group on which the unknown acts, the same all over it.
        conductivity: In W/(m·K): a number, or a dict from regions to numbers.
        capacity: Density times specific heat, in J/(m³·K), given likewise. For `estimate_body`, "auto".
        dirichlet: Constant temperatures on other groups. Where nothing is given, the boundary is insulated.
        robin: For each of some groups (H, T), which gives the inflow H·(T − temperature) in W/m².
        flux: Constant inflows on groups, in W/m². One may be "auto", and its history is then a second unknown.
        convection: A transfer coefficient on the heated group. The unknown is then the temperature of the fluid.
    """

    mesh: Any
    heated: GroupKey
    conductivity: Any
    capacity: Any
    dirichlet: Mapping[GroupKey, Any] = field(default_factory=dict)
    _: KW_ONLY
    robin: Mapping[GroupKey, tuple[Any, Any]] = field(default_factory=dict)
    flux: Mapping[GroupKey, Any] = field(default_factory=dict)
    convection: Any = None

    @property
    def is_held(self) -> bool:
        """Whether the boundary ties the temperature to a known one."""
        return bool(self.dirichlet) or any(as_expression(h) is not None or h for h, _ in self.robin.values())

    @property
    def back_group(self) -> GroupKey | None:
        """The group whose flux is a second unknown."""
        groups = [key for key, value in self.flux.items() if is_auto(value)]
        if len(groups) > 1 or self.heated in groups:
            raise InputError('the flux may be "auto" on one group, which is not the heated one')
        return groups[0] if groups else None

    def response(self, sensors: Any, flux: bool, times: Span) -> Response:
        domain = as_domain(self.mesh)
        _check_convection(self.convection, flux)
        if any(as_expression(h) is None and not _finite("H", h) >= 0 for h, _ in self.robin.values()):
            raise InputError("a transfer coefficient must not be negative")
        material = _positive("the conductivity", self.conductivity), _positive("the heat capacity", self.capacity)
        inflows = {key: 0.0 if is_auto(value) else value for key, value in self.flux.items()}
        known = Conditions(self.dirichlet, self.robin, inflows, self.convection)
        points = as_points(domain, np.atleast_2d(sensors))
        modes = conduction_modes(domain, points, *material, self.heated, known, flux, times)
        parts = modes.loads[:, None] * modes.shapes
        if flux:
            return ModalResponse(modes.rates, parts, modes.lifted, modes.lifted, modes.steady, modes.resting)
        instant = modes.lifted - parts.sum(axis=0)
        return ModalResponse(modes.rates, modes.rates[:, None] * parts, instant, modes.lifted, modes.steady)

    def back_response(self, sensors: Any, flux: bool, times: Span) -> Response:
        """To the second unknown, while the first is zero."""
        assert self.back_group is not None
        dirichlet, robin = dict(self.dirichlet), dict(self.robin)
        if self.convection is not None:
            robin[self.heated] = (self.convection + robin.get(self.heated, (0.0,))[0], 0.0)
        elif not flux:
            dirichlet[self.heated] = 0.0
        turned = replace(self, heated=self.back_group, dirichlet=dirichlet, robin=robin, flux={}, convection=None)
        return turned.response(sensors, True, times)


@dataclass(frozen=True)
class Wall:
    """A slab, or layers of them. Sensors are given by their depths.

    Args:
        layers: From the heated side on, each layer's thickness, its conductivity in W/(m·K), and its
            density times specific heat in J/(m³·K). For `estimate_body`, that of a single layer may be "auto".
        back: The constant temperature of the far side. With None it is insulated, or has `robin` or `flux`.
        robin: As for a `Solid`, on the sides "back" and "surface".
        flux: Likewise. With {"back": "auto"}, the flux into the far side is a second unknown.
        convection: A transfer coefficient on the surface. The unknown is then the temperature of the fluid.
    """

    layers: Sequence[Sequence[Any]]
    back: float | None = None
    _: KW_ONLY
    robin: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    flux: Mapping[str, float | str] = field(default_factory=dict)
    convection: float | None = None

    @property
    def dirichlet(self) -> dict[GroupKey, float]:
        return {} if self.back is None else {"back": _given("the far side's temperature", self.back)}

    @property
    def is_held(self) -> bool:
        return self._solid(None).is_held

    @property
    def back_group(self) -> GroupKey | None:
        return self._solid(None).back_group

    @property
    def thicknesses(self) -> Array:
        if not self.layers or any(len(layer) != 3 for layer in self.layers):
            raise InputError("each layer needs a thickness, a conductivity and a heat capacity")
        return np.array([_positive("a layer's thickness", layer[0]) for layer in self.layers], float)

    def _solid(self, mesh: Any) -> Solid:
        if strangers := sorted({*self.robin, *self.flux} - {"surface", "back"}):
            raise InputError(f"a wall has no side {strangers[0]!r}; its sides are surface and back")
        conductivity, capacity = ({n: self.layers[n][j] for n in range(len(self.thicknesses))} for j in (1, 2))
        known: dict[str, Any] = {"robin": self.robin, "flux": self.flux, "convection": self.convection}
        return Solid(mesh, "surface", conductivity, capacity, self.dirichlet, **known)

    def _meshed(self) -> Solid:
        return self._solid(layered(self.thicknesses, self.back_group is not None))

    def response(self, sensors: Any, flux: bool, times: Span) -> Response:
        depths = as_depths(sensors, self.thicknesses.sum(), flux or self.convection is not None)
        return self._meshed().response(depths[:, None], flux, times)

    def back_response(self, sensors: Any, flux: bool, times: Span) -> Response:
        return self._meshed().back_response(as_depths(sensors, self.thicknesses.sum())[:, None], flux, times)


Body = HalfSpace | Wall | Solid
