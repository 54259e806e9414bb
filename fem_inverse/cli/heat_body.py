"""The body that the settings of `fem-inverse heat` describe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import FileArray, constant_or_by_region, spelled
from fem_inverse.cli.values import Values
from fem_inverse.core.errors import InputError
from fem_inverse.core.formula import parse, variables
from fem_inverse.fem.spaces import coefficient
from fem_inverse.io.mesh.read import read_mesh
from fem_inverse.models.heat.bodies import AUTO, Body, HalfSpace, Solid, Wall, is_auto

_OF_SOME_BODIES = "depth diffusivity conductivity thickness layer back heated position dirichlet velocity gradient"
_MAY_VARY = ("diffusivity", "conductivity", "robin", "flux", "dirichlet", "convection")
_REMEDIES = {
    "velocity": "water flows only through a half-space",
    "gradient": "its gradient follows from the far side's condition",
}


def body_of(job: Job) -> tuple[Body, Any]:
    """The body, and the sensors' places in it. What is to be estimated is "auto"."""
    settings, on_mesh = job.settings, job.settings["mesh"] is not None
    _require_plain_values(settings, on_mesh)
    if settings["layer"] is not None and not on_mesh:
        _expect(settings, "a layered wall", ("depth", "layer"), ("back",))
        return _wall(settings, settings["layer"]), settings["depth"]
    if settings["conductivity"] is None:
        if settings["unknown"] == "flux" or settings["flux"] or is_auto(settings["back"]):
            raise InputError("a heat flux needs --conductivity, in W/(m·K)")
        if settings["robin"] or settings["convection"] is not None:
            raise InputError("a transfer coefficient needs --conductivity, in W/(m·K)")
    if on_mesh:
        _expect(settings, "a mesh", ("diffusivity", "heated", "position"), ("conductivity", "dirichlet"))
        return _solid(job), settings["position"]

    slab = settings["thickness"] is not None
    allowed = ("thickness", "back") if slab else ("velocity", "gradient")
    _expect(settings, "a slab" if slab else "a half-space", ("depth", "diffusivity"), ("conductivity", *allowed))
    diffusivity, conductivity = (
        constant_or_by_region(settings[name] or {"*": 1.0}) for name in ("diffusivity", "conductivity")
    )
    if isinstance(diffusivity, dict) or isinstance(conductivity, dict):
        raise InputError("values by region need --mesh; for a wall of layers use --layer")
    if slab:
        capacity = AUTO if is_auto(diffusivity) else conductivity / diffusivity
        return _wall(settings, [(settings["thickness"], conductivity, capacity)]), settings["depth"]
    convection, robin, flux = _conditions(settings, "surface")
    if robin or flux:
        raise InputError(
            f"a half-space takes no --{'robin with a temperature' if robin else 'flux'}; give --thickness for a slab, "
            "or --convection H to find the fluid's temperature"
        )
    flow: dict[str, Any] = {"velocity": settings["velocity"] or 0.0, "gradient": _gradient(settings)}
    return HalfSpace(diffusivity, conductivity, convection=convection, **flow), settings["depth"]


def per_degree(body: Body, kelvins: float) -> Body:
    """The same body with its properties for each degree of the log, so that fluxes are in W/m²."""

    def scaled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: scaled(each) for key, each in value.items()}
        return value if value is None or is_auto(value) else kelvins * value

    body = replace(body, convection=scaled(body.convection))
    if isinstance(body, HalfSpace):
        return replace(body, conductivity=scaled(body.conductivity))
    robin: Any = {key: (scaled(transfer), outside) for key, (transfer, outside) in body.robin.items()}
    if isinstance(body, Wall):
        return replace(body, layers=[(*layer[:1], *map(scaled, layer[1:])) for layer in body.layers], robin=robin)
    return replace(body, conductivity=scaled(body.conductivity), capacity=scaled(body.capacity), robin=robin)


def _expect(settings: dict[str, Any], kind: str, needed: tuple[str, ...], allowed: tuple[str, ...]) -> None:
    for name in _OF_SOME_BODIES.split():
        is_given = settings[name] is not None and settings[name] != "none"
        if not is_given if name in needed else is_given and name not in allowed:
            remedy = _REMEDIES.get(name, "see fem-inverse heat --help")
            raise InputError(f"{kind} {'needs' if name in needed else 'takes no'} --{name}; {remedy}")


def _components(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _components(each)
    else:
        yield value


def _require_plain_values(settings: dict[str, Any], on_mesh: bool) -> None:
    for name in _MAY_VARY:
        for value in _components(settings[name]):
            is_formula = isinstance(value, str) and not is_auto(value)
            if is_formula and "t" in variables(parse(value)):
                raise InputError(f"--{name} {value} depends on t, but in heat only the unknowns do; leave t out")
            if not on_mesh and (is_formula or isinstance(value, FileArray)):
                raise InputError(f"--{name} {spelled(value)} is no number, and a formula or an array needs --mesh")


def _gradient(settings: dict[str, Any]) -> float | str:
    """Runs that estimate or have a flow look for one unasked. Others assume none, as they always have."""
    given, at_rest = settings["gradient"], settings["initial"] is not None
    if given is None:
        is_wanted = AUTO in settings["diffusivity"].values() or settings["velocity"] is not None
        return AUTO if is_wanted and len(set(settings["depth"])) > 1 and not at_rest else 0.0
    if at_rest and given not in ("none", 0.0):
        raise InputError("a body at rest at --initial has no --gradient; leave one of them out")
    return 0.0 if given == "none" else given


def _conditions(settings: dict[str, Any], heated: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The heated surface's transfer coefficient, if its fluid is the unknown, and the other conditions by group."""
    convection, robin, flux = settings["convection"], dict(settings["robin"] or {}), dict(settings["flux"] or {})
    if "*" in robin or "*" in flux:
        example = "GROUP" if settings["mesh"] else "back"
        raise InputError(f"say where it applies, as in --robin {example}=H,VALUE or --flux {example}=VALUE")
    for group in [group for group, (_, outside) in robin.items() if is_auto(outside)]:
        if group.casefold() not in ("surface", str(heated).casefold()):
            raise InputError(f"--robin {group} needs H,VALUE; only the fluid on {heated} can be the unknown")
        if convection is not None:
            raise InputError(f"--convection and --robin {group} both give the transfer coefficient; keep one")
        convection = robin.pop(group)[0]
    if convection is not None and settings["unknown"] == "flux":
        raise InputError(
            "behind a convective surface the unknown is the fluid's temperature, so leave out --unknown flux; or for "
            f"a flux beside a known fluid, give a slab or a mesh and --robin {heated}=H,VALUE"
        )
    return convection, robin, flux


def _wall(settings: dict[str, Any], layers: Any) -> Wall:
    (convection, robin, flux), back = _conditions(settings, "surface"), settings["back"]
    robin, flux = ({side.casefold(): value for side, value in each.items()} for each in (robin, flux))
    if back is not None and ("back" in flux or ("back" in robin and not is_auto(back))):
        raise InputError(f"--back and --{'flux' if 'back' in flux else 'robin'} both describe the far side; keep one")
    if is_auto(back):
        back, flux["back"] = None, AUTO
    return Wall(layers, back, robin=robin, flux=flux, convection=convection)


def _solid(job: Job) -> Solid:
    settings, heated = job.settings, job.settings["heated"]
    diffusivity, conductivity = settings["diffusivity"], settings["conductivity"]
    is_open = AUTO in diffusivity.values()
    if is_open and (list(diffusivity) != ["*"] or not _is_uniform(conductivity or {"*": 1.0})):
        raise InputError("--diffusivity auto is for one material; name no region, and give one --conductivity at most")
    if conductivity is None and not is_open and not (len(diffusivity) == 1 and _is_plain(diffusivity)):
        raise InputError("regions of different diffusivity also need --conductivity, as does one that varies")
    (convection, robin, flux), conductivity = _conditions(settings, heated), conductivity or {"*": 1.0}
    domain = read_mesh(settings["mesh"])
    values = Values(job, domain)
    conducting, capacity = values.by_region("conductivity", conductivity, kind="positive"), AUTO
    if _is_plain(diffusivity) and _is_plain(conductivity):
        try:
            capacities = {
                region: (conductivity.get(region) or conductivity["*"]) / (diffusivity.get(region) or diffusivity["*"])
                for region in conductivity | diffusivity
            }
        except KeyError:
            raise InputError("give --diffusivity and --conductivity for the same regions") from None
        capacity = constant_or_by_region(capacities)
    elif not is_open:
        diffusing = coefficient(
            domain, "the diffusivity", values.by_region("diffusivity", diffusivity, None, "positive")
        )
        capacity = coefficient(domain, "the conductivity", conducting) / diffusing
    return Solid(
        domain,
        heated,
        conducting,
        capacity,
        {group: values.of("dirichlet", value, group) for group, value in (settings["dirichlet"] or {}).items()},
        robin={group: values.robin("robin", pair, group) for group, pair in robin.items()},
        flux={group: value if is_auto(value) else values.of("flux", value, group) for group, value in flux.items()},
        convection=None if convection is None else values.of("convection", convection, heated, "positive"),
    )


def _is_plain(by_region: dict[str, Any]) -> bool:
    return all(isinstance(value, float) for value in by_region.values())


def _is_uniform(by_region: dict[str, Any]) -> bool:
    return list(by_region) == ["*"] and _is_plain(by_region)
