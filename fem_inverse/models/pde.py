"""A parameter field in any steady PDE that is written in UFL."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply, shell_matrix
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.sparse import Entries, SparseForm
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem import compat
from fem_inverse.fem.dirichlet import Boundary
from fem_inverse.fem.domain import Domain, as_domain
from fem_inverse.fem.equation import Equation
from fem_inverse.fem.fields import export_fields, uncertainty_fields
from fem_inverse.fem.forms import Residual
from fem_inverse.fem.inputs import watching
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.observation import Observation
from fem_inverse.fem.probes import as_points
from fem_inverse.fem.spaces import LagrangeSpace, require_degree
from fem_inverse.models.point_loads import point_loads
from fem_inverse.priors.names import with_prior
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

HIGHEST_DEGREE = 20


class PDEProblem(Operator):
    """From a scalar field m to readings of the scalar state u, where residual(u, m, v) = 0 for all v.

    The derivative and its adjoint are derived from the form, and reuse the state's factorisation. For
    several experiments, give a list of residuals, of Dirichlet values, or of both. The readings then
    have a row for each sensor and a column for each experiment.

    The model follows later changes of the DOLFINx constants and functions in the form and the Dirichlet values.

    Args:
        mesh: From `read_mesh`, or any DOLFINx mesh.
        residual: A function of u, m and v that returns a UFL form. It may be nonlinear in u and m.
            The numbers in dx(2), ds(3) and dS(4) are those of the mesh's groups.
        points: The sensors, one row each. With None, the readings are the whole field u.
        dirichlet: The value of u on groups of the mesh. With None, u is zero on the whole boundary. With {},
            it is fixed nowhere; if nothing else then sets its level, its mean is zero.
        prior: "h1" for the penalty ∫m² + prior_length²·|∇m|², "l2" for ∫m², "tv" for ∫|∇m|, "l1" for ∫|m|,
            "matern", or a `Prior`.
        prior_length: By default, the side of a square or cube of the mesh's size.
        degree: Of the state's Lagrange elements. By default the mesh's own, which m always has.
        solver: "direct", "multigrid" or "auto". A matrix that is not symmetric is always factorised.
    """

    def __init__(
        self,
        mesh: Domain | dolfinx.mesh.Mesh,
        residual: Residual | Sequence[Residual],
        points: Any = None,
        *,
        dirichlet: Boundary | Sequence[Boundary] | None = None,
        prior: Prior | str = "h1",
        prior_length: float | None = None,
        degree: int | None = None,
        solver: str = "auto",
    ) -> None:
        self.geometry = geometry = as_domain(mesh)
        self.comm, own_degree = geometry.mesh.comm, compat.coordinate_element(geometry.mesh).degree
        residuals = [residual] if callable(residual) else list(residual)
        boundaries = [dirichlet] if dirichlet is None or isinstance(dirichlet, Mapping) else list(dirichlet)
        count = max(len(residuals), len(boundaries))
        if not {len(residuals), len(boundaries)} <= {1, count} or (count > 1 and points is None):
            raise InputError("several experiments need sensors, and one residual and one boundary each, or one for all")
        require_degree(degree, HIGHEST_DEGREE)
        self.space = dolfinx.fem.functionspace(geometry.mesh, ("Lagrange", int(degree or own_degree)))
        self._parameter = dolfinx.fem.Function(dolfinx.fem.functionspace(geometry.mesh, ("Lagrange", own_degree)))
        self._at: Array | None = None
        self.warnings: list[str] = list(geometry.warnings)
        with self.building(), noting(self.warnings):
            fields = LagrangeSpace(geometry, self._parameter.function_space, None, solver, smooth=True)
            self.domain = self.own(with_prior(fields, prior, prior_length))
            seen = self.own(Observation(geometry, self.space, points))
            parts = ((residuals[k % len(residuals)], boundaries[k % len(boundaries)]) for k in range(count))
            self.equations = [
                self.own(Equation(geometry, self.space, self._parameter, *part, solver)) for part in parts
            ]
        self._probe = seen.probe
        self.range = seen.readings if count == 1 else TableSpace(self.comm, as_points(geometry, points), columns=count)
        followed = [source for equation in self.equations for source in equation.sources]
        self.watch = watching(geometry.mesh, followed, self._restart)
        shape = (self.range.local_size, self.domain.local_size)
        self._matrix = self.own(shell_matrix(self.comm, shape, self._tangent, self._transposed))

    def _restart(self) -> None:
        self._at = None
        for equation in self.equations:
            equation.restart()

    def _solve(self, parameter: Any) -> None:
        self.catch_up()
        x = self.domain.vector(parameter)
        if anywhere(self.comm, self._at is None or not np.array_equal(self._at, x)):
            self._at = None
            self._parameter.x.array[: len(x)] = x
            self._parameter.x.scatter_forward()
            with noting(self.warnings):
                for equation in self.equations:
                    equation.solve()
            self._at = x

    def _observed(self, states: list[Array]) -> Array:
        rows = np.stack([multiply(self._probe, state) for state in states], axis=1)
        return rows.reshape(self.range.local_size, *rows.shape[2:])

    def __call__(self, x: Array) -> Array:
        self._solve(x)
        return self._observed([equation.values for equation in self.equations])

    def derivative(self, x: Array) -> PETSc.Mat:
        self._solve(x)
        return self._matrix

    def _tangent(self, block: Array) -> Array:
        return self._observed([equation.tangent(block) for equation in self.equations])

    def _transposed(self, block: Array) -> Array:
        count = len(self.equations)
        loads = (multiply(self._probe, block[k::count], transpose=True) for k in range(count))
        return np.sum([equation.transposed(load) for equation, load in zip(self.equations, loads, strict=True)], axis=0)

    def sparse_form(self, x: Array) -> SparseForm | None:
        self._solve(x)
        count, probe, parts = len(self.equations), Entries.of(self._probe), []
        for k, equation in enumerate(self.equations):
            if (linearised := equation.linearised()) is None:
                return None
            # The experiments take turns, among the states as among the readings.
            system, load = linearised
            both = [Entries(count * part.rows + k, count * part.columns + k, part.values) for part in (probe, system)]
            parts.append([*both, replace(load, rows=count * load.rows + k)])
        probes, systems, loads = map(Entries.added, zip(*parts, strict=True))
        return SparseForm(probes, systems, loads, count * self._probe.getLocalSize()[1])

    def state(self, parameter: Any, experiment: int = 0) -> dolfinx.fem.Function:
        """The state u for a parameter: a vector such as `result.solution`, a function of x, or UFL."""
        self._solve(parameter)
        return as_function(self.space, self.equations[experiment].values, "state")

    def sensitivities(self, x: Array, points: Any) -> Array:
        """The rows of F′(x) that sensors at `points` would add, indexed by entry of x, point and experiment."""
        self._solve(x)
        blocks = point_loads(self.geometry, self.space, points)
        return np.hstack([np.stack([each.transposed(loads) for each in self.equations], axis=2) for loads in blocks])

    def _shown(self, solution: Array) -> tuple[str, Array]:
        return "parameter", solution

    def export(self, result: FitRecord) -> Export:
        name, values = self._shown(result.solution)
        fields = {name: self.domain.function(values), "state": self.state(result.solution)}
        fields |= uncertainty_fields(result, lambda sample: self._shown(sample)[1])
        export = export_fields(self.geometry, fields, {"model": name, "unknowns": self.domain.size})
        count = len(self.equations)
        if count == 1 or self.range.points is None:
            return export
        positions = dict(zip("xyz", self.range.gather(self.range.points).T, strict=False))
        return replace(export, positions=positions | {"experiment": np.arange(self.range.size) % count + 1})
