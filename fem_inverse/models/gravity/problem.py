"""The gravity anomaly of a body that has one density interface as its bottom or its top."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.matrices import multiply, shell_matrix
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import joined, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.table_space import TableSpace
from fem_inverse.core.watch import Watch
from fem_inverse.fem.domain import as_domain
from fem_inverse.fem.dual_cells import dual_intervals, dual_polygons
from fem_inverse.fem.fields import export_fields, uncertainty_fields
from fem_inverse.fem.inputs import geometry
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.probes import as_points, locate_inside, probe_matrix
from fem_inverse.models.gravity.ground import covering_mesh, ground_level, nearest
from fem_inverse.models.gravity.sheets import Polygons, Sheets, Strips
from fem_inverse.priors.names import with_prior
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export, InterfaceView, MeshView
from fem_inverse.records.fit import FitRecord

# Newton's constant, in mGal for each metre and kg/m³.
GRAVITATION = 6.6743e-6
# A derivative with more entries than this, over all ranks, is computed afresh for each product.
_KEPT_NUMBERS = 120_000_000


class GravityProblem(Operator):
    """From the depth of an interface, in metres and positive down, to the anomaly at the stations in mGal.

    Each vertex stands for a vertical prism. Those of a profile are endless across it, and its outermost go
    on beyond its ends. A map has no body outside its mesh.

    Args:
        mesh: A 1D or 2D mesh in metres, or None for one that covers the stations.
        points: The stations: distances along a profile, or rows of x and y.
        contrast: The body's density less that of the rock around it, in kg/m³.
        reference_depth: For a buried body, which lies between the interface above and this depth below.
            By default the body lies between the surface and the interface, as a sedimentary basin does.
        heights: The stations' elevations.
        surface: The elevation from which depths count. By default the ground through the stations, or for
            a buried body the level of the lowest.
        prior, prior_length: As for `SourceProblem`.
    """

    domain: LagrangeSpace
    # No real body has one density and one interface.
    least_noise = 0.01
    # The discrepancy principle would flatten the deepest part, to which the anomaly is least sensitive.
    prefers_evidence = True

    def __init__(
        self,
        mesh: Any,
        points: Any,
        contrast: float,
        *,
        reference_depth: float | None = None,
        heights: Any = None,
        surface: float | None = None,
        prior: Prior | str = "h1",
        prior_length: float | None = None,
    ) -> None:
        self.contrast, self.reference_depth = contrast, reference_depth
        require_positive("the size of the density contrast", abs(contrast))
        if reference_depth is not None:
            require_positive("the reference depth", reference_depth)
        points = _rows(points)
        self.mesh = as_domain(covering_mesh(MPI.COMM_WORLD, points) if mesh is None else mesh)
        if self.mesh.dimension > 2:
            raise InputError("the interface needs a 1D mesh for a profile, or a 2D one for a map")
        self.points, self.comm = np.ascontiguousarray(as_points(self.mesh, points)), self.mesh.mesh.comm
        self._space = dolfinx.fem.functionspace(self.mesh.mesh, ("Lagrange", 1))
        self.warnings: list[str] = list(self.mesh.warnings)
        with noting(self.warnings):
            self.domain = self.own(with_prior(LagrangeSpace(self.mesh, self._space, smooth=True), prior, prior_length))
        self.range = TableSpace(self.comm, self.points)

        vertices, standing = self.domain.points, self._set_surface(heights, surface)
        self._top = self.surface(vertices)
        if self._on_the_ground:
            # The modelled ground is a staircase, and each station must stand on its step, not inside it.
            standing = joined(self.comm, self._top)[nearest(joined(self.comm, vertices), self.points)]
        self._sheets: Sheets = (
            Strips(self.points, standing, dual_intervals(self._space), self.mesh.box())
            if self.mesh.dimension == 1
            else Polygons(self.points, standing, *dual_polygons(self._space), vertices)
        )
        self._neutral = self._sheets.potential(self._top - (reference_depth or 0.0))
        self._keeps = self.range.size * self.domain.size <= _KEPT_NUMBERS
        self._levels = np.full(len(vertices), np.nan)
        self._kept = np.empty((self.range.size * self._keeps, len(vertices)))
        shape = (self.range.local_size, self.domain.local_size)
        self._matrix = self.own(shell_matrix(self.comm, shape, self._tangent, self._transposed))
        self._boreholes: list[tuple[Array, Array, bool]] = []
        fixed = [*geometry(self.mesh.mesh), lambda: self.points, lambda: self.reference_depth or 0.0]
        self.watch = Watch(self.comm, fixed, "the mesh, a station or the reference depth", [lambda: self.contrast])

    @property
    def _factor(self) -> float:
        return GRAVITATION * self.contrast * (1 if self.reference_depth is None else -1)

    def _set_surface(self, heights: Any, surface: float | None) -> Array:
        self._heights = np.zeros(len(self.points)) + (
            (surface or 0.0) if heights is None else self.range.gather(self.range.vector(heights))
        )
        if not np.isfinite(self._heights).all():
            raise InputError("every station's height must be finite")
        if surface is not None and self._heights.min() < surface:
            raise InputError(
                f"the lowest station, at {self._heights.min():g} m, is under the surface; give a lower --surface"
            )
        self._on_the_ground = surface is None and self.reference_depth is None
        self._datum = float(self._heights.min() if surface is None else surface)
        return self._heights

    def surface(self, points: Any) -> Array:
        """The elevation from which depths count, at these points."""
        points = _rows(points)
        return (
            ground_level(self.points, self._heights, points)
            if self._on_the_ground
            else np.full(len(points), self._datum)
        )

    def default_guess(self, measured: Array) -> float:
        return self.reference_depth or 0.0

    def __call__(self, x: Array) -> Array:
        potential = self._sheets.potential(self._levels_of(x))
        return self._factor * total(self.comm, self._neutral - potential)[self.range.owned]

    def _levels_of(self, depths: Array) -> Array:
        self.catch_up()
        return self._top - self.domain.vector(depths)

    def derivative(self, x: Array) -> PETSc.Mat:
        if not np.array_equal(self._levels, levels := self._levels_of(x)):
            self._levels = levels
            if self._keeps:
                self._kept.fill(0.0)
                for rows, part in self._sheets.slopes(levels, np.arange(self.range.size), 1):
                    if isinstance(part, np.ndarray):
                        self._kept[rows[0] : rows[-1] + 1] += part
                    else:
                        entries = part.tocoo()
                        self._kept[entries.row, entries.col] += entries.data
        return self._matrix

    def _parts(self, rows: Array, block: Array) -> Any:
        if not self._keeps:
            return self._sheets.slopes(self._levels, rows, block[:1].size or 1)
        return [(slice(None), self._kept) if 4 * len(rows) > len(self._kept) else (rows, self._kept[rows])]

    def _tangent(self, block: Array) -> Array:
        out = np.zeros((self.range.size, *block.shape[1:]))
        for rows, part in self._parts(np.arange(len(out)), block):
            out[rows] += part @ block
        return self._factor * total(self.comm, out)[self.range.owned]

    def _transposed(self, block: Array) -> Array:
        whole, out = joined(self.comm, block), np.zeros((self.domain.local_size, *block.shape[1:]))
        for rows, part in self._parts(np.flatnonzero(whole.reshape(len(whole), -1).any(axis=1)), whole):
            out += part.T @ whole[rows]
        return self._factor * out

    def column_norms(self, x: Array, weights: Array) -> Array:
        self.derivative(x)
        whole, out = joined(self.comm, weights), np.zeros(len(x))
        for rows, part in self._parts(np.arange(len(whole)), whole):
            dense = isinstance(part, np.ndarray)
            out += np.einsum("i,ij,ij->j", whole[rows], part, part) if dense else part.multiply(part).T @ whole[rows]
        return self._factor**2 * out

    def _probe(self, points: Array, scope: Owner) -> tuple[PETSc.Mat, Space]:
        places = TableSpace(self.comm, as_points(self.mesh, points))
        return scope.own(
            probe_matrix(self._space, locate_inside(self.mesh, points, "boreholes or points"), places)
        ), places

    def depths(self, x: Array, points: Any) -> Array:
        """The interface's depth at these points, on every rank."""
        with Owner() as scope:
            probe, places = self._probe(_rows(points), scope)
            return places.gather(multiply(probe, self.domain.vector(x)))

    def add_boreholes(self, points: Any, depths: Any, *, withheld: bool = False) -> None:
        """Known depths. The report shows them, and unless they are `withheld`, a fit meets them."""
        points, depths = _rows(points), as_real(depths, "the depths").flatten()
        if len(points) != len(depths) or not (np.isfinite(depths) & (depths >= 0)).all():
            raise InputError("each borehole needs one depth, which counts down from the surface and is not negative")
        with noting(self.warnings):
            locate_inside(self.mesh, as_points(self.mesh, points), "boreholes or points")
        self._boreholes.append((points, depths, withheld))

    def default_bounds(self, lower: float = 0.0, upper: float = np.inf) -> dict[str, Array]:
        """`lower` and `upper` for a solver: no higher than the surface, and through the cells with a borehole."""
        if lower < 0:
            raise InputError("the interface cannot rise through the surface, so its least depth is 0")
        sums, weights = np.zeros((2, self.domain.local_size))
        for points, depths, withheld in self._boreholes:
            if not withheld:
                with Owner() as scope:
                    probe, places = self._probe(points, scope)
                    sums += multiply(probe, places.vector(depths), transpose=True)
                    weights += multiply(probe, places.vector(1.0), transpose=True)
        known = weights > 1e-9
        held = sums / np.where(known, weights, 1.0)
        return {"lower": np.where(known, held, lower), "upper": np.where(known, held, upper)}

    def export(self, result: FitRecord) -> Export:
        fields = {"depth": result.solution, "elevation": self._top - result.solution}
        facts: dict[str, Any] = {"unknowns": self.domain.size, "boreholes": []}
        for points, depths, withheld in self._boreholes:
            for point, known, found in zip(points, depths, self.depths(result.solution, points), strict=True):
                facts["boreholes"].append(
                    dict(zip("xy", point, strict=False)) | {"known": known, "recovered": found, "withheld": withheld}
                )
        if misses := [hole["recovered"] - hole["known"] for hole in facts["boreholes"] if hole["withheld"]]:
            facts["borehole_rms"] = float(np.sqrt(np.mean(np.square(misses))))
        functions = {name: self.domain.function(values) for name, values in fields.items()}
        export = export_fields(self.mesh, functions | uncertainty_fields(result), facts)
        if not isinstance(export.view, MeshView):
            return export
        return replace(
            export,
            title="Depth of the interface",
            view=InterfaceView(**vars(export.view), reference_depth=self.reference_depth),
        )


def _rows(points: Any) -> Array:
    points = as_real(points, "the points").copy()
    return points[:, None] if points.ndim == 1 else points
