"""Minimisers of ½ mean(|Kx − y|²) + ½α‖x‖²."""

from __future__ import annotations

from functools import partial

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import on_root, total
from fem_inverse.core.progress import progress
from fem_inverse.solvers.linear.forms import Forms
from fem_inverse.solvers.linear.problem import Point, Stalled
from fem_inverse.solvers.linear.search import falling_root
from fem_inverse.solvers.linear.systems import DenseSystem

_PROBES = 6


class LeastSquaresPath:
    linf = False

    def __init__(self, forms: Forms) -> None:
        self.forms, self.problem = forms, forms.problem
        self.history: list[dict] = []
        self.dense = forms.holds_all
        if self.dense:
            forms.columns.add_all()
        self._spectrum: Array | None = None

    @property
    def scale(self) -> float:
        return self.problem.scale

    def measure(self, values: Array) -> float:
        return self.problem.rms(values)

    def solve(self, alpha: float, count_freedom: bool = False) -> Point:
        """With `count_freedom`, the details give the trace of the map from readings to fitted values."""
        problem = self.problem
        stage = problem.stage("least squares", alpha, count_freedom, pair=problem.space.labels)
        if stage.saved:
            (q, u), details = stage.saved["pair"].T.copy(), stage.saved["details"]
        else:
            q, u, details = self._minimise(alpha, count_freedom)
            stage.reach(pair=[q, u], details=details)
        method = "working-set" if self.dense else self.forms.whole_name
        point = problem.point(alpha, q, u, self.measure(u - problem.data), method=method, **details)
        self.history.append(point.record())
        progress(f"least squares at α = {alpha:.3g}: RMS residual {point.misfit:.4g}")
        return point

    def _minimise(self, alpha: float, count_freedom: bool) -> tuple[Array, Array, dict[str, float]]:
        problem, columns, details = self.problem, self.forms.columns, {}
        ridge = np.divide(alpha, problem.weights, out=np.full(len(problem.used), np.inf), where=problem.used)
        if self.dense:
            with DenseSystem(columns.gram) as system:
                short = on_root(problem.comm, partial(system.solve, columns.pick(ridge), columns.pick(problem.data)))
            q, u = columns.spread(short), columns.predict(short)
            if count_freedom:
                details["freedom"] = float(np.sum(self._eigenvalues() / (self._eigenvalues() + alpha)))
        else:
            probes = problem.probes(_PROBES if count_freedom else 0)
            block = self.forms.whole.solve(ridge, np.column_stack([problem.data, probes]))
            q, u = block[:, 0], problem.predict(block[:, 0])
            if count_freedom:
                fitted = probes - np.where(problem.used, ridge, 0.0)[:, None] * block[:, 1:]
                details["freedom"] = float(total(problem.comm, np.sum(probes * fitted))) / _PROBES
        return q, u, details

    def _eigenvalues(self) -> Array:
        if self._spectrum is None:
            roots, gram = np.sqrt(self.forms.columns.pick(self.problem.weights)), self.forms.columns.gram
            self._spectrum = on_root(
                self.problem.comm, lambda: np.linalg.eigvalsh(gram * np.outer(roots, roots)).clip(0)
            )
        return self._spectrum

    def meet(self, level: float) -> Point:
        """The discrepancy principle: the α at which the RMS residual is `level`."""
        point, found = falling_root(self.solve, lambda p: np.log(p.misfit / level), self.problem.scale, 1e-6)
        if not found and point.misfit > level:
            raise Stalled(self.problem.unreachable(level), point)
        return point
