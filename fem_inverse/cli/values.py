"""A site's coefficients and boundary values, from the settings to what a form can hold."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import FileArray, constant_or_by_region, spelled
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.formula import parse, variables
from fem_inverse.core.parallel import joined
from fem_inverse.fem.domain import Domain, Group, GroupKey
from fem_inverse.fem.formulas import as_ufl, at_points, piecewise, poles
from fem_inverse.fem.interpolation import as_expression
from fem_inverse.fem.places import nodes_in, samples, values_in
from fem_inverse.fem.spaces import coefficient
from fem_inverse.io.charts import Chart
from fem_inverse.io.site import Site
from fem_inverse.io.site_arrays import SiteArrays

Place = GroupKey | Group | None
_BLOCK, _TIMES_CHECKED = 100_000, 12


class Values:
    """Every method is collective, and `name` is that of the setting. Plain numbers stay floats.

    `on` is the group where a value applies, by default all cells. Only there is it checked.

    Attributes:
        clock: Stands for t.
        times: Formulas in t are checked at t = 0 and at some of these.
    """

    def __init__(self, job: Job, site: Site | Domain, in_time: bool = False, times: Sequence[float] = ()) -> None:
        self._job, self._in_time, self.times = job, in_time, times
        self._domain = site if isinstance(site, Domain) else site.domain
        self._chart = Chart(site.crs, plain=site.crs) if isinstance(site, Domain) else site._chart
        self._arrays = SiteArrays(self._domain, self._chart, job.settings.get("decimal"))
        self._said: set[str] = set()
        self.clock = coefficient(self._domain, "the time", 0.0)

    def of(self, name: str, value: Any, on: Place = None, kind: str | None = None) -> Any:
        """A float, a list of floats or UFL.

        Args:
            kind: "scalar", "positive", "nonnegative", "vector" (a component for each axis) or "diffusion". By
                default a list may have any length.
        """
        flag, group = "--" + name.replace("_", "-"), self._group(on)
        given = value if isinstance(value, list) else [value]
        parts = [part for each in given for part in self._parts(flag, each, group, kind, len(given))]
        self._require_count(flag, value, len(parts), kind, on is not None)
        self._check(flag, value, parts, group, kind)
        if not all(isinstance(part, float) for part in parts):
            parts = [part if _is_array(part) else as_ufl(self._domain, part, self.clock) for part in parts]
        if kind == "diffusion" and len(parts) > 1:
            return self._matrix(flag, value, parts)
        if kind == "vector" or (kind is None and isinstance(value, list)):
            return parts if isinstance(parts[0], float) else as_expression(parts)
        return parts[0]

    def diffusion(self, name: str, value: Any, on: Place = None) -> Any:
        """A scalar or a matrix."""
        return self.of(name, value, on, "diffusion")

    def robin(self, name: str, value: list[Any], on: Place = None) -> tuple[Any, Any]:
        return self.of(name, value[0], on, "nonnegative"), self.of(name, value[1], on, "scalar")

    def by_region(self, name: str, values: Mapping[str, Any] | None, rest: Any = None, kind: str = "scalar") -> Any:
        """One coefficient from values by region. `rest` is for cells that have none, which None makes an error."""
        domain = self._domain
        values = {**({} if rest is None else {"*": rest}), **(values or {})}
        if list(values) == ["*"]:
            return self.of(name, values["*"], None, kind)
        # As in `coefficient`, the later of two regions that overlap wins.
        index = coefficient(domain, f"the {name}", {key: float(number) for number, key in enumerate(values)})
        numbers = index.x.array[index.function_space.dofmap.list[:, 0]]
        found = {}
        for number, (key, value) in enumerate(values.items()):
            cells = Group(key, None, domain.dimension, np.flatnonzero(numbers == number).astype(np.int32))
            found[key] = self.of(name, value, cells, kind)
        if all(as_expression(part) is None for part in found.values()):
            if any(np.ndim(part) == 2 for part in found.values()):
                unit = np.eye(domain.dimension)
                found = {key: part if np.ndim(part) else (part * unit).tolist() for key, part in found.items()}
            return constant_or_by_region(found)
        return piecewise(index, [coefficient(domain, f"the {name}", part) for part in found.values()])

    def _group(self, on: Place) -> Group:
        if on is not None:
            return on if isinstance(on, Group) else self._domain.part(on)
        count = self._domain.mesh.topology.index_map(self._domain.dimension).size_local
        return Group(None, None, self._domain.dimension, np.arange(count, dtype=np.int32))

    def _say(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self._job.announce(line)

    def _parts(self, flag: str, value: Any, group: Group, kind: str | None, among: int) -> list[Any]:
        """Parsed formulas or functions, from one of `among` given components. A lone array may have several."""
        if isinstance(value, FileArray):
            has_direction = kind == "vector" or (kind == "diffusion" and among > 1)
            found = self._arrays.placed(value.path, value.array, group, kind if among == 1 else None, has_direction)
            self._say(found.account)
            self._domain.warnings += [each for each in found.warnings if each not in self._domain.warnings]
            return found.functions
        tree, axes = parse(value) if isinstance(value, str) else float(value), self._domain.axes
        if "t" in variables(tree) and not self._in_time:
            raise InputError(f"{flag} {value} depends on t, but the run is steady; give --time, or leave t out")
        if foreign := sorted(variables(tree) - {*axes, "t"}):
            raise InputError(f"{flag} {value} uses {foreign[0]}, which this mesh lacks; write it in {', '.join(axes)}")
        if variables(tree) & {"x", "y"} and self._chart.own not in (None, self._chart.crs):
            self._say(f"In {flag}, x and y are in {self._chart.unit} on the site's map, and not in degrees.")
        return [tree]

    def _require_count(self, flag: str, value: Any, count: int, kind: str | None, is_by_region: bool) -> None:
        size, axes = self._domain.dimension, ", ".join(self._domain.axes)
        has = f"{flag} {spelled(value)} has {count} component{'s' * (count > 1)}"
        if kind == "vector" and count != size:
            alike = ", in a value of the same kind for each region" * is_by_region
            raise InputError(f"{has}, but the mesh is {size}D, so it needs {size} components ({axes}){alike}")
        if kind == "diffusion" and count not in (1, size, size**2):
            others = f", or one for each of {axes}, or {size**2} for a matrix" * (size > 1)
            raise InputError(f"{has}, but the mesh is {size}D; give one, with a decimal point{others}")
        if kind not in (None, "vector", "diffusion") and count != 1:
            raise InputError(f"{has}; give one")

    def _matrix(self, flag: str, value: Any, parts: list[Any]) -> Any:
        size = self._domain.dimension
        if len(parts) == size:
            if isinstance(value, list):  # 1,5 may have been meant as one number
                along = (f"{spelled(each)} along {axis}" for each, axis in zip(value, self._domain.axes, strict=True))
                self._say(f"Took {flag} as {' and '.join(along)}.")
            parts = [parts[row] if row == column else 0.0 for row in range(size) for column in range(size)]
        rows = [parts[start : start + size] for start in range(0, size**2, size)]
        return rows if isinstance(parts[0], float) else as_expression(rows)

    def _check(self, flag: str, value: Any, parts: list[Any], group: Group, kind: str | None) -> None:
        domain, times = self._domain, [0.0]
        is_plain = all(isinstance(part, float) for part in parts)
        if is_plain and len(parts) < 4:  # the converters have seen all there is to see
            return
        if any("t" in variables(part) for part in parts) and len(self.times):
            times += np.quantile(self.times, np.linspace(0, 1, _TIMES_CHECKED), method="nearest").tolist()
        nodes = nodes_in(domain, group)[: 1 if is_plain else None]
        arrays = [values_in(domain, part, group, nodes) if _is_array(part) else None for part in parts]
        # A Dirichlet value is taken at the nodes; all else is integrated.
        closed = flag == "--dirichlet"
        for time in dict.fromkeys(times):
            faults: dict[str, list[list[float]]] = {}
            for start in range(0, max(len(nodes), 1), _BLOCK):
                block = slice(start, start + _BLOCK)
                points = samples(domain.mesh.geometry.x[nodes[block], : domain.dimension], closed)
                sampled = [p if a is None else samples(a[block], closed) for p, a in zip(parts, arrays, strict=True)]
                for fault, places in _faults(sampled, domain.axes, points, time, kind):
                    faults.setdefault(fault, []).extend(places[np.lexsort(places.T[::-1])[:1]].tolist())
            for fault, found in faults.items():
                if len(places := joined(domain.mesh.comm, np.reshape(found, (-1, domain.dimension)))):
                    at = [f"{axis} = {x:.7g}" for axis, x in zip(domain.axes, min(places.tolist()), strict=True)]
                    where = "" if is_plain else f" at {', '.join([*at, *[f't = {time:g}'] * (len(times) > 1)])}"
                    raise InputError(f"{flag} {spelled(value)} {fault.format(where)}")


def _is_array(part: Any) -> bool:
    return not isinstance(part, float | str | tuple)


def _faults(parts: list[Any], axes: str, points: Array, time: float, kind: str | None) -> Iterator[tuple[str, Array]]:
    """What may be wrong, and the points at which it is. A part is a parsed formula, or its values at the points."""
    columns = [part if isinstance(part, np.ndarray) else at_points(part, axes, points, time) for part in parts]
    values, size = np.stack(columns, axis=-1), len(axes)
    finite = np.isfinite(values).all(axis=-1)
    infinite = np.vstack(
        [points[~finite], *(poles(part, axes, points, time) for part in parts if isinstance(part, tuple))]
    )
    yield "has no finite value{}; correct it, or keep it from there with max or min", infinite
    values, points = values[finite], points[finite]
    floor = ", or give it a floor with max" * any(isinstance(part, tuple | str) for part in parts)
    if kind == "diffusion" and len(parts) > size:
        matrices = values.reshape(-1, size, size)
        skew = np.abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2))
        yield "is not symmetric{}; give the matrix row by row", points[skew > 1e-5 * np.abs(values).max(axis=1)]
        least, *_, most = np.linalg.eigvalsh(matrices).T
        yield "is not positive definite{}; check the entries", points[(least < -1e-9 * most) | (most <= 0)]
    elif kind in ("positive", "diffusion"):
        wrong = (values.min(axis=1) < 0) | (values.max(axis=1) <= 0)
        yield "is not positive{}; correct it" + floor, points[wrong]
    elif kind == "nonnegative":
        yield "is negative{}; correct it" + floor, points[values.min(axis=1) < 0]
