"""The regional field: a part of the anomaly that does not come from the interface."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply, shell_matrix
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.models.gravity.problem import GravityProblem
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord


class WithRegional(Operator):
    """A gravity model plus a regional field. For each interface, that field is the one that fits `values` best.

    A level slab and an offset have the same anomaly, so without a borehole the prior decides between them:
    a basin comes up to the surface somewhere, and a buried interface stays near its reference depth.

    Args:
        values, errors: Those that the solver gets. A fit of others takes their place.
        regional: "offset", "trend", or a known offset in mGal.
    """

    least_noise, prefers_evidence = GravityProblem.least_noise, GravityProblem.prefers_evidence

    def __init__(self, model: GravityProblem, values: Any, regional: str | float, errors: Any = None) -> None:
        if isinstance(regional, str) and regional not in ("offset", "trend"):
            raise InputError(f"the regional field is 'offset', 'trend' or a number, not {regional!r}")
        self.model, self.domain, self.range, self.warnings = model, model.domain, model.range, model.warnings
        self._centre, self._extent = model.points.mean(axis=0), np.ptp(model.points, axis=0).max() or 1.0
        basis = np.column_stack([np.ones(self.range.size), (model.points - self._centre) / self._extent])
        self._whole_basis = basis[:, : {"offset": 1, "trend": 3}.get(str(regional), 0)]
        self._basis, self._known = self._whole_basis[self.range.owned], 0.0 if isinstance(regional, str) else regional
        self._take(self.range.vector(values), self.range.vector(1.0 if errors is None else errors))
        shape = (self.range.local_size, self.domain.local_size)
        self._matrix = self.own(shell_matrix(model.comm, shape, self._tangent, self._transposed))

    def _take(self, measured: Array, errors: Array) -> None:
        self._measured, self._roots = _weighed(measured, errors)
        roots = self.range.gather(self._roots)
        if np.count_nonzero(roots) <= self._basis.shape[1] + 1:
            raise InputError("there are too few stations to fit a regional field as well")
        self._fit = (np.linalg.pinv(self._whole_basis * roots[:, None], 1e-9) * roots)[:, self.range.owned]

    def expect(self, measured: Array, errors: Array) -> None:
        same = np.array_equal(_weighed(measured, errors), (self._measured, self._roots))
        if self._basis.shape[1] and anywhere(self.model.comm, not same):
            self._take(measured, errors)
            caution(self.model.comm, "The regional field now goes by this fit's readings and errors, which are new.")

    def catch_up(self) -> Any:
        return self.model.catch_up(), zlib.crc32(self._measured.tobytes() + self._roots.tobytes())

    def default_guess(self, measured: Array) -> float:
        return self.model.default_guess(measured)

    def default_bounds(self) -> dict[str, Any]:
        return self.model.default_bounds()

    def column_norms(self, x: Array, weights: Array) -> Array:
        return self.model.column_norms(x, weights)

    def _coefficients(self, anomaly: Array) -> Array:
        return total(self.model.comm, self._fit @ anomaly)

    def __call__(self, x: Array) -> Array:
        anomaly = self.model(x)
        return anomaly + self._known + self._basis @ self._coefficients(self._measured - anomaly)

    def derivative(self, x: Array) -> PETSc.Mat:
        self._plain = self.model.derivative(x)
        return self._matrix

    def _tangent(self, block: Array) -> Array:
        anomaly = multiply(self._plain, block)
        return anomaly - self._basis @ self._coefficients(anomaly)

    def _transposed(self, block: Array) -> Array:
        return multiply(
            self._plain, block - self._fit.T @ total(self.model.comm, self._basis.T @ block), transpose=True
        )

    def export(self, result: FitRecord) -> Export:
        export = self.model.export(result)
        offset, *slopes = self._coefficients(self._measured - self.model(result.solution)).tolist() or [self._known]
        regional = {"mGal": offset} | (
            {"at": self._centre.tolist(), "mGal per km": [1000 * s / self._extent for s in slopes]} if slopes else {}
        )
        return replace(export, facts=export.facts | {"regional": regional})


def _weighed(measured: Array, errors: Array) -> tuple[Array, Array]:
    """The readings and the roots of their weights, both zero where one is missing."""
    return np.nan_to_num(measured), np.divide(1, errors, out=np.zeros(len(errors)), where=~np.isnan(measured))
