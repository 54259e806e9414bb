"""The minimiser of ½ mean(|Kx − y|²) + ½α‖x‖², which is one linear solve."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import on_root, total
from fem_inverse.core.progress import progress
from fem_inverse.solvers.linear.dual import DualSystem, LinearMinimiser
from fem_inverse.solvers.linear.systems import DenseSystem
from fem_inverse.solvers.minimiser import Point

# Hutchinson's estimate of a trace in the hundreds is then good to a few per cent.
_PROBES = 6


class LeastSquares(LinearMinimiser):
    """With `traces`, each point has its degrees of freedom."""

    def __init__(self, system: DualSystem, traces: bool = False) -> None:
        super().__init__(system)
        self.traces, self.dense = traces, system.holds_all
        if self.dense:
            system.columns.add_all(self.problem.used)

    def at(self, alpha: float, near: Point | None = None, tolerance: float = 0.0) -> Point:
        problem = self.problem
        stage = problem.stage("least squares", alpha, self.traces, pair=problem.space.labels)
        if stage.saved:
            (q, u), trace = stage.saved["pair"].T.copy(), stage.saved["details"].get("freedom", np.nan)
        else:
            q, u, trace = self._solve(alpha)
            stage.reach(pair=[q, u], details={"freedom": trace} if self.traces else {})
        method = "working-set" if self.dense else self.system.whole_name
        point = problem.point(alpha, q, u, self.measure(u - problem.data), method=method)
        point.degrees_of_freedom = trace
        progress(f"least squares at α = {alpha:.3g}: RMS residual {point.misfit:.4g}")
        return point

    def _solve(self, alpha: float) -> tuple[Array, Array, float]:
        problem, columns, ridge = self.problem, self.system.columns, self.problem.ridge(alpha)
        if self.dense:
            with DenseSystem(columns.gram) as system:
                short = on_root(problem.comm, partial(system.solve, columns.pick(ridge), columns.pick(problem.data)))
            trace = np.sum(self.eigenvalues / (self.eigenvalues + alpha)) if self.traces else np.nan
            return columns.spread(short), columns.predict(short), float(trace)
        probes = problem.probes(_PROBES * self.traces)
        block = self.system.whole.solve(ridge, np.column_stack([problem.data, probes]))
        fitted = probes - np.where(problem.used, ridge, 0.0)[:, None] * block[:, 1:]
        trace = total(problem.comm, np.sum(probes * fitted)) / _PROBES if self.traces else np.nan
        return block[:, 0], problem.predict(block[:, 0]), float(trace)

    @cached_property
    def eigenvalues(self) -> Array:
        """Of G, with its rows and columns weighted."""
        roots, gram = np.sqrt(self.system.columns.pick(self.problem.weights)), self.system.columns.gram
        return on_root(self.problem.comm, lambda: np.linalg.eigvalsh(gram * np.outer(roots, roots)).clip(0))
