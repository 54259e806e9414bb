"""Point sources, in any linear model of a source field.

A unit source at p is the field M⁻¹·δ_p, with M the mass matrix. Its readings are then the values at p of the
fields G = M⁻¹Kᵀ, whatever the model does with its source, upwinding included.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import largest, peaks
from fem_inverse.core.progress import progress
from fem_inverse.core.responses import Responses
from fem_inverse.fem import compat
from fem_inverse.fem.drawing import outline
from fem_inverse.fem.elements import degree_of, is_discontinuous, owned_count, shape_of, with_ghosts
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.probes import places_in
from fem_inverse.fem.search_region import search_region
from fem_inverse.fem.wells import too_near
from fem_inverse.records.export import Export, PointsView, SourceMaps
from fem_inverse.records.fit import FitRecord

# The responses that one rank keeps, which take 1.6 GB, and the readings, each of which costs a solve.
_MOST_NUMBERS, _MOST_READINGS = 200_000_000, 5000
_BLOCK_NUMBERS = 4_000_000
# Responses below this share of their greatest in the mesh are the solvers' rounding.
_UNSEEN = 1e-9


class PointSources(Operator):
    """The model itself, but for what a search needs and for how its result is written.

    Attributes:
        maps: How well other places fit, once a fit has ended.
    """

    is_linear = True
    domain: LagrangeSpace
    maps: SourceMaps

    def __init__(self, model: Any, region: Any = None) -> None:
        field = model.domain
        if not (model.is_linear and isinstance(field, LagrangeSpace) and hasattr(model, "geometry")):
            raise InputError("point sources need a model that is linear in one unknown field, such as a SourceProblem")
        if shape_of(field.space) or is_discontinuous(field.space):
            raise InputError("point sources need a source field that is a scalar, in continuous Lagrange elements")
        if not field.is_whole:
            raise InputError("point sources need a source field on the whole mesh; give the region to the fit instead")
        self.model, self.domain, self.range, self.geometry = model, field, model.range, model.geometry
        self.warnings, self.watch, self.least_noise = model.warnings, model.watch, model.least_noise
        self._degree, self._pieces = degree_of(field.space), search_region(self.geometry, region)
        self._is_flat = field.space.dofmap.list.shape[1] == self.geometry.dimension + 1
        self._is_flat &= compat.coordinate_element(self.geometry.mesh).degree == 1
        self.freedom = self._pieces.dimension + 1
        if self._degree > 1:
            self._pieces = self._pieces.halved()

    def __call__(self, x: Array) -> Array:
        return self.model(x)

    def derivative(self, x: Array) -> Any:
        return self.model.derivative(x)

    @property
    def background(self) -> Array:
        return self.model.background

    def state(self, source: Any, *more: Any, **named: Any) -> dolfinx.fem.Function:
        return self.model.state(source, *more, **named)

    def expect(self, measured: Array, errors: Array) -> None:
        self.model.expect(measured, errors)

    def sharpen(self, x: Array, errors: Array, noise: float) -> bool:
        return self.model.sharpen(x, errors, noise)

    def facts(self) -> dict[str, Any]:
        return self.model.facts()

    def responses(self, readings: Array) -> Responses:
        pieces, by_cell = self._pieces, self.domain.space.dofmap.list
        nodes = np.unique(by_cell[pieces.parents])
        self._require_room(len(nodes) + len(pieces.points), len(readings))
        table, rows = np.empty((len(nodes), len(readings))), np.zeros(by_cell.max(initial=0) + 1, int)
        rows[nodes] = np.arange(len(nodes))
        mine, width = self.range.offset + np.arange(self.range.local_size), max(_BLOCK_NUMBERS // self.domain.size, 1)
        greatest = np.zeros(len(readings))
        for start in range(0, len(readings), width):
            progress(f"sensitivities of the readings: {start} of {len(readings)}")
            block = self._fields(1.0 * (mine[:, None] == readings[start : start + width]))
            greatest[start : start + width] = peaks(self.domain.comm, block)
            for index, column in enumerate(block.T, start):
                table[:, index] = with_ghosts(self.domain.space, column)[nodes]

        def within(cells: Array, points: Array) -> Array:
            found, step = np.empty((len(cells), len(readings))), _BLOCK_NUMBERS // by_cell.shape[1] // len(readings) + 1
            for some in (slice(start, start + step) for start in range(0, len(cells), step)):
                found[some] = (self._basis(cells[some], points[some])[:, None] @ table[rows[by_cell[cells[some]]]])[
                    :, 0
                ]
            return found

        homes = np.zeros(len(pieces.points), int)
        homes[pieces.corners] = pieces.parents[:, None]
        values, mesh = within(homes, pieces.points), self.geometry.mesh
        if not (peaks(self.domain.comm, values) > _UNSEEN * greatest).any():
            raise InputError(
                "no sensor would notice a source in the region; check it, the flow and the boundary values"
            )
        sizes = np.column_stack(
            [np.ptp(x[compat.cell_nodes(mesh)], axis=1) for x in mesh.geometry.x.T[: mesh.geometry.dim]]
        )
        return Responses(pieces, values, None if self._is_flat else within, sizes, self._degree)

    def _require_room(self, places: int, readings: int) -> None:
        if readings > _MOST_READINGS:
            raise InputError(
                f"the search for point sources takes a solve for each reading, and {_MOST_READINGS:,} readings at "
                f"most; thin out or average these {readings:,}"
            )
        if (numbers := largest(self.domain.comm, np.array([places * readings]))) > _MOST_NUMBERS:
            raise InputError(
                f"the search for point sources would keep {8e-9 * numbers:.1f} GB on one rank, and may keep "
                f"{8e-9 * _MOST_NUMBERS:.1f} GB; confine it to a region, or use fewer readings or more ranks"
            )

    def _fields(self, units: Array) -> Array:
        if self.domain.metric is self.domain.mass:
            return self.model.representers(units)  # which may spare the solves with M
        return self.domain.mass.solve(multiply(self.model.matrix, units, transpose=True))

    def _basis(self, cells: Array, points: Array) -> Array:
        return self.domain.space.element.basix_element.tabulate(0, places_in(self.geometry, points, cells))[0, ..., 0]

    def field(self, cells: Array, points: Array, rates: Array) -> Array:
        space = self.domain.space
        load = dolfinx.fem.Function(space).x
        if len(cells):
            np.add.at(load.array, space.dofmap.list[cells], rates[:, None] * self._basis(cells, points))
        load.scatter_reverse(dolfinx.la.InsertMode.add)
        # One load does not pay for factorising M.
        with LinearSolver(self.domain.mass.matrix, "riesz_", ksp_options.krylov("cg", "jacobi")) as solver:
            return solver.solve(load.array[: owned_count(space)].copy())

    def doubts(self, sources: list[dict[str, Any]]) -> list[str]:
        sensors = self.model.observation.points
        if not sources or sensors is None:
            return []
        if not too_near(self.geometry, np.array([each["position"] for each in sources]), sensors, 1.0).any():
            return []
        return ["A source is within a cell of a sensor, so its errors may be too small; refine the mesh there."]

    def export(self, result: FitRecord) -> Export:
        own, geometry, maps, sources = self.model.export(result), self.geometry, self.maps, result.details["sources"]
        positions = np.reshape([source["position"] for source in sources], (-1, geometry.dimension))
        solution = dict(zip("xyz", positions.T, strict=False)) | {"value": np.array([each["rate"] for each in sources])}
        likelihood = dolfinx.fem.Function(dolfinx.fem.functionspace(geometry.mesh, ("DG", 0)), name="likelihood")
        rows = likelihood.function_space.dofmap.list[: len(maps.by_cell), 0]
        likelihood.x.array[rows] = np.exp(-maps.by_cell.clip(0) / 2)

        def write(folder: Path) -> None:
            own.write_fields(folder)
            with dolfinx.io.XDMFFile(geometry.mesh.comm, folder / "solution.xdmf", "a") as file:
                file.write_function(likelihood, 0.0)

        tables = (
            {}
            if maps.table is None
            else {"map.csv": dict(zip([*list(solution)[:-1], "excess", "rate"], maps.table.T, strict=True))}
        )
        return replace(
            own,
            title="Point sources",
            solution=solution,
            write_fields=write,
            facts={name: fact for name, fact in own.facts.items() if name not in ("files", "unknowns")},
            tables=tables,
            points=PointsView(maps, geometry.axes, np.array(geometry.box()), outline(geometry)),
        )
