"""The numbers in dx(2), ds(3) and dS(4): which cells and facets they stand for."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere
from fem_inverse.fem.domain import Domain

_NAMES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
# The name in a measure's metadata, and a number that no mesh gives to a group.
_GROUP, _FIRST_FREE = "group", 2**31 - 10_000
_AS_GIVEN = "as given"


def over(group: str | int, degree: int | None = None) -> ufl.Measure:
    """The measure of a region or a group of facets by its name, for a model's forms: `flux * v * over("xmax")`.

    Args:
        degree: That of the quadrature.
    """
    return ufl.dx(metadata={_GROUP: group} | ({} if degree is None else {"quadrature_degree": degree}))


def on_facets(domain: Domain, key: str | int, integrand: Any, degree: int) -> ufl.Form:
    """Over a group of facets, whether they are on the boundary, inside or both. Collective."""
    group, metadata = domain.part(key), {_GROUP: key, _AS_GIVEN: True, "quadrature_degree": degree}
    is_outer = np.isin(_own(domain, group.dimension, group.entities), domain.boundary())
    forms = [integrand * ufl.ds(metadata=metadata)] if anywhere(domain.mesh.comm, is_outer) else []
    forms += [ufl.avg(integrand) * ufl.dS(metadata=metadata)] if anywhere(domain.mesh.comm, ~is_outer) else []
    return sum(forms[1:], forms[0])


def _own(domain: Domain, dimension: int, entities: Array) -> Array:
    domain.mesh.topology.create_entities(dimension)
    return entities[entities < domain.mesh.topology.index_map(dimension).size_local]


def _numbered(domain: Domain, form: ufl.Form) -> tuple[Domain, ufl.Form]:
    """Each group of `over` gets a number, in a domain that has it."""
    notes = [each.metadata() for each in form.integrals() if _GROUP in each.metadata()]
    keys = {note[_GROUP]: domain.part if _AS_GIVEN in note else domain.place for note in notes}
    groups = {key: replace(find(key), number=_FIRST_FREE + k) for k, (key, find) in enumerate(keys.items())}
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        if (group := groups.get(metadata.pop(_GROUP, None))) is None:
            if keys and integral.subdomain_data() is not None:
                raise InputError("a form cannot have both over(…) and subdomain_data; put the tags in Domain.from_tags")
            integrals.append(integral)
            continue
        kind = {domain.dimension: "cell", domain.dimension - 1: "exterior_facet"}.get(group.dimension)
        if kind is None:
            raise InputError(f"over({group.name!r}) needs a region or a group of facets")
        if metadata.pop(_AS_GIVEN, False):
            kind = integral.integral_type()
        elif kind != "cell" and not anywhere(domain.mesh.comm, np.isin(group.entities, domain.boundary())):
            kind = "interior_facet"
        integrals.append(integral.reconstruct(integral_type=kind, subdomain_id=group.number, metadata=metadata))
    return (replace(domain, groups=[*domain.groups, *groups.values()]), ufl.Form(integrals)) if keys else (domain, form)


def with_groups(domain: Domain, form: ufl.Form) -> ufl.Form:
    """Numbers that come with no tags of their own become those of the mesh's groups. Each must hold something."""
    integrals: list[ufl.Integral] = []
    domain, form = _numbered(domain, form)
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        integrals += _resolved(domain, kind, form.integrals_by_type(kind))
    return ufl.Form(integrals)


def boundary_terms(domain: Domain, form: ufl.Form) -> dict[str, Array]:
    """This rank's facets for each ds of a form that has not been through `with_groups`."""
    domain, form = _numbered(domain, form)
    integrals = form.integrals_by_type("exterior_facet")
    names = {each.number: f"over({each.name!r})" for each in domain.groups if (each.number or 0) >= _FIRST_FREE}
    if not isinstance(tags := _own_tags(integrals), dolfinx.mesh.MeshTags | None):
        return {}
    return {
        "ds" if isinstance(number, str) else names.get(number, f"ds({number})"): _entities(
            domain, "exterior_facet", tags, number
        )
        for number in sorted({integral.subdomain_id() for integral in integrals}, key=str)
    }


def _own_tags(integrals: tuple[ufl.Integral, ...]) -> Any:
    given = [tags for integral in integrals if (tags := integral.subdomain_data()) is not None]
    if any(tags is not given[0] for tags in given):
        raise InputError(f"all {integrals[0].integral_type()} integrals of a form must share one subdomain_data")
    return given[0] if given else None


def _resolved(domain: Domain, kind: str, integrals: tuple[ufl.Integral, ...]) -> list[ufl.Integral]:
    if kind == "interior_facet":
        require_ghosts(domain)
    tags = _own_tags(integrals)
    numbers = sorted({number for integral in integrals if not isinstance(number := integral.subdomain_id(), str)})
    parts = {number: [number] for number in numbers}
    if numbers and isinstance(tags, dolfinx.mesh.MeshTags | None):
        members = [_entities(domain, kind, tags, number) for number in numbers]
        if tags is None:
            tags, pieces = _tagged(domain, _dimension(domain, kind), members)
            parts = dict(zip(numbers, pieces, strict=True))
    return [
        integral.reconstruct(subdomain_id=part, subdomain_data=tags)
        for integral in integrals
        for part in parts.get(integral.subdomain_id(), [integral.subdomain_id()])
    ]


def _dimension(domain: Domain, kind: str) -> int:
    return {"cell": domain.dimension, "vertex": 0, "ridge": domain.dimension - 2}.get(kind, domain.dimension - 1)


def _entities(domain: Domain, kind: str, tags: Any, number: int | str) -> Array:
    """Those of this rank's own that an integral runs over."""
    if isinstance(number, str):
        return domain.boundary()
    dimension, name = _dimension(domain, kind), f"{_NAMES.get(kind, kind)}({number})"
    if tags is not None and tags.dim != dimension:
        raise InputError(f"{name} needs tags of dimension {dimension}, and its subdomain_data has {tags.dim}")
    groups = (domain if tags is None else Domain.from_tags(domain.mesh, tags)).groups
    groups = [each for each in groups if each.dimension == dimension and each.number is not None]
    if not (found := [each.entities for each in groups if each.number == number]):
        known = ", ".join(map(str, groups)) or "none; use read_mesh or Domain.from_tags, or give subdomain_data"
        raise InputError(f"{name} names no group of dimension {dimension}; the groups there are: {known}")
    entities = _own(domain, dimension, np.unique(np.concatenate(found)))
    if kind.endswith("facet"):
        entities = entities[np.isin(entities, domain.boundary()) == (kind == "exterior_facet")]
    if not anywhere(domain.mesh.comm, len(entities)):
        hint = "; ds is for facets on the boundary, and dS for those inside" * kind.endswith("facet")
        raise InputError(f"{name} integrates over nothing{hint}")
    return entities


def _tagged(domain: Domain, dimension: int, members: list[Array]) -> tuple[Any, list[list[int]]]:
    """Groups may overlap and tags may not, so each combination of groups gets a tag. Also each group's tags."""
    entities = np.unique(np.concatenate(members)).astype(np.int32)
    here, which = np.unique(np.column_stack([np.isin(entities, each) for each in members]), axis=0, return_inverse=True)
    combinations = sorted(set().union(*domain.mesh.comm.allgather([*map(tuple, here.tolist())])))
    values = np.array([combinations.index(tuple(row)) for row in here.tolist()], np.int32)[which.ravel()]
    domain.mesh.topology.create_connectivity(dimension, domain.dimension)
    pieces = [[tag for tag, row in enumerate(combinations) if row[k]] for k in range(len(members))]
    return dolfinx.mesh.meshtags(domain.mesh, dimension, entities, values), pieces


def require_ghosts(domain: Domain) -> None:
    topology, comm = domain.mesh.topology, domain.mesh.comm
    topology.create_entities(domain.dimension - 1)
    shared, ghosts = (topology.index_map(domain.dimension - k).num_ghosts for k in (1, 0))
    if anywhere(comm, shared) and not anywhere(comm, ghosts):
        raise InputError(
            "on several ranks dS needs ghost cells; build the mesh with GhostMode.shared_facet, or use read_mesh"
        )
