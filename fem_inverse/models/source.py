"""The source of a steady advection–diffusion–reaction equation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply, shell_matrix
from fem_inverse.core.operator import LinearOperator, StateEquation
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.sparse import Entries, SparseForm
from fem_inverse.fem import compat, inputs
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.domain import Domain, GroupKey, as_domain
from fem_inverse.fem.equation import Equation
from fem_inverse.fem.fields import export_fields, uncertainty_fields, within_bounds
from fem_inverse.fem.forcing import Forcing
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.observation import Observation
from fem_inverse.fem.spaces import assemble, coefficient, require_degree
from fem_inverse.fem.transport import Transport
from fem_inverse.fem.variables import Variable
from fem_inverse.fem.wells import Wells
from fem_inverse.priors.names import with_prior
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

_HIGHEST_DEGREE = 4


class SourceProblem(LinearOperator):
    """From a source x to readings of the state y, where −∇·(a∇y) + b·∇y + r·y = x.

    Each coefficient is a constant, a UFL expression, or a dict from regions to either, in which the
    key "*" stands for all other cells. Every rank passes the same arguments. The model follows later
    changes of the DOLFINx constants and functions in the coefficients and the Dirichlet values.

    Args:
        mesh: From `read_mesh`, or any DOLFINx mesh.
        points: The sensors, one row each. With None, the readings are the whole field y.
        diffusion: a, a positive number or a matrix.
        velocity: b.
        reaction: r.
        dirichlet: The value of y on groups of the mesh: numbers, functions of x or UFL expressions.
            The rest of the boundary has no diffusive flux. With None, y is zero on the whole boundary, unless
            there is a `flux` or a `robin`.
        flux: The diffusive inflow per unit of boundary, on groups of facets. They may lie inside, as a river does.
        robin: A pair (H, value) on such groups, for the inflow H·(value − y).
        source: A source that is known, beside x. In a dict, a group of points gives each point that rate.
        wells: Point sources that are known, as `Wells`.
        region: The group of cells to which the source is confined.
        prior: "l2" for the penalty ∫x², "h1" for ∫x² + prior_length²·|∇x|², "tv" for ∫|∇x|, which keeps
            edges sharp, "l1" for ∫|x|, which finds a few point-like sources, "matern", or a `Prior`.
        prior_length: By default, the side of a square or cube of the region's size.
        degree: Of the Lagrange elements. By default the mesh's own, raised if no node would be free.
        solver: "direct" (MUMPS), "multigrid" (GAMG), or "auto" to choose by size.

    Attributes:
        space: The DOLFINx function space of the source and the state.
    """

    domain: LagrangeSpace

    def __init__(
        self,
        mesh: Domain | dolfinx.mesh.Mesh,
        points: Any = None,
        *,
        diffusion: Any = 1.0,
        velocity: Any = None,
        reaction: Any = 0.0,
        dirichlet: Mapping[GroupKey, Any] | None = None,
        region: GroupKey | None = None,
        prior: Prior | str = "l2",
        prior_length: float | None = None,
        degree: int | None = None,
        solver: str = "auto",
        flux: Mapping[GroupKey, Any] | None = None,
        robin: Mapping[GroupKey, Any] | None = None,
        source: Any = None,
        wells: Wells | None = None,
    ) -> None:
        self.geometry = as_domain(mesh)
        self.comm = self.geometry.mesh.comm
        self.warnings: list[str] = list(self.geometry.warnings)
        with self.building(), noting(self.warnings):
            self._transport = transport = Transport(self.geometry, diffusion, velocity, reaction)
            self._choose_space(degree, dirichlet=dirichlet, flux=flux, robin=robin, source=source, wells=wells)
            sources = LagrangeSpace(self.geometry, self.space, region, solver)
            self.domain = self.own(with_prior(sources, prior, prior_length))
            self.fixed_unknowns = self._fixed[sources.inside]
            self._state, self._source = (Variable(dolfinx.fem.Function(self.space)) for _ in range(2))
            self.observation = seen = self.own(Observation(self.geometry, self._state, points, plain=sources))
            assert seen.probe is not None
            self._whole_probe, self._probe = seen.probe, self._without_fixed_nodes(seen.probe, points is not None)
            self._solver, self._factors = solver, self.own(Owner())
            self._factorise()
        shape = (seen.readings.local_size, sources.local_size)
        matrix = self.own(shell_matrix(self.comm, shape, self._forward, self._backward))
        super().__init__(matrix, self.domain, seen.readings, self.background)
        given = [transport.a, transport.b, transport.r, self._forcing.expressions]
        followed = [*inputs.sources(given), *self._dirichlet.sources]
        self.watch = inputs.watching(self.geometry.mesh, followed, self._factorise)

    def _choose_space(self, degree: int | None, **forcing: Any) -> None:
        mesh = self.geometry.mesh
        require_degree(degree, _HIGHEST_DEGREE)
        first = degree or compat.coordinate_element(mesh).degree
        for self.degree in range(first, (degree or max(first, _HIGHEST_DEGREE)) + 1):
            self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", self.degree))
            self._forcing = self.own(
                Forcing(self.geometry, self.space, self._transport.measure(self.degree), **forcing)
            )
            self._forcing.require_steady()
            self._dirichlet = Dirichlet(self.geometry, self.space, self._forcing.dirichlet)
            self._fixed = self._dirichlet.fixed
            if anywhere(self.comm, ~self._fixed):
                break
        else:
            raise InputError("every node of the mesh has a Dirichlet value; refine it, or fix fewer groups")
        if self.degree > first:
            self.warnings.append(
                f"Every node of this mesh has a Dirichlet value, so the elements were raised to degree "
                f"{self.degree}. The values at its vertices say little; a finer mesh would."
            )

    def _without_fixed_nodes(self, whole: PETSc.Mat, sensors: bool) -> PETSc.Mat:
        """They are cut out of the system, so hiding them from the probe is all that K needs."""
        probe = self.own(whole.copy())
        with Owner() as scope:
            free = scope.own(probe.createVecRight())
            free.array_w[:] = ~self._fixed
            probe.diagonalScale(None, free)
        if blind := total(self.comm, int(np.sum(multiply(probe, np.ones(len(self._fixed))) == 0))) * sensors:
            self.warnings.append(
                f"{blind} of the sensors sit where the state has a Dirichlet value, so no source can change "
                "them. Check that value against their readings."
            )
        return probe

    def _factorise(self) -> None:
        """All that depends on the coefficients and the Dirichlet values."""
        transport, forcing, sources, kept = self._transport, self._forcing, self.domain, self._factors
        kept.close()
        transport.evaluate()
        if not (transport.has_reaction or forcing.robin or anywhere(self.comm, self._fixed)):
            raise InputError("with no Dirichlet value and no reaction there is no steady state; give one")
        tau, self.peclet = transport.upwinding(self.degree)
        y, v = self._state.symbol, ufl.TestFunction(self.space)
        form = transport.residual(y, sources.indicator * self._source.symbol + forcing.density, v, tau)
        form = forcing.with_boundary(form, y, v)
        # Without upwinding or a region, the load is the mass matrix, which is at hand.
        varied = [] if tau is None and sources.is_whole else [self._source]
        options: dict[str, Any] = {"solver": self._solver, "diffusive": self.peclet <= 1}
        equation = kept.own(Equation(self.geometry, form, self._state, self._dirichlet, varied, **options))
        with noting(self.warnings):
            self._system = equation.system.solver
            if equation.system.floating or not equation.system.is_regular():
                raise InputError(
                    "the equation has no unique steady state; give a Dirichlet value on each separate part of "
                    "the mesh and where the flow enters, or a positive reaction"
                )
            lift = self._dirichlet.lift()
            self._lift = equation.solve() if anywhere(self.comm, lift) or forcing.is_active else lift
        self._is_symmetric, load = equation.system.symmetric, sources.mass.matrix
        if varied:
            load = kept.own(equation.load_matrix(self._source, sources))
        self.state_equation = StateEquation(self._probe, self._system, load, sources)
        self.background = multiply(self._whole_probe, self._lift)

    def _forward(self, block: Array) -> Array:
        equation = self.state_equation
        return multiply(equation.probe, self._system.solve(multiply(equation.load, block)))

    def _adjoint_states(self, block: Array) -> Array:
        return self._system.solve(multiply(self._probe, block, transpose=True), not self._is_symmetric)

    def _backward(self, block: Array) -> Array:
        return multiply(self.state_equation.load, self._adjoint_states(block), transpose=True)

    def representers(self, block: Array) -> Array:
        self.catch_up()
        if self.state_equation.load is self.domain.mass.matrix and self.domain.metric is self.domain.mass:
            return self._adjoint_states(block)  # M⁻¹Bᵀ is the identity
        return super().representers(block)

    def sparse_form(self, x: Array) -> SparseForm:
        self.catch_up()
        equation = self.state_equation
        probe, system, load = map(Entries.of, (equation.probe, equation.system.matrix, equation.load))
        return SparseForm(probe, system, load, len(self._fixed))

    def state(self, source: Any) -> dolfinx.fem.Function:
        """The state y for a source: a vector such as `result.solution`, a function of x, or UFL."""
        self.catch_up()
        y = self._system.solve(multiply(self.state_equation.load, self.domain.vector(source)))
        return as_function(self.space, y * ~self._fixed + self._lift, "state")

    def total(self, region: GroupKey | None = None) -> Array:
        """This rank's entries of ℓ, where ℓ·x is the source's integral over a region or the whole mesh."""
        return region_totals(self.domain, region)

    def sensitivities(self, x: Array, points: Any) -> Array:
        """The rows of K that sensors at `points` would add, indexed by entry of x, point and experiment."""
        self.catch_up()
        with Observation(self.geometry, self._state, points) as seen:
            loads = (multiply(seen.probe, units, transpose=True) * ~self._fixed[:, None] for units in seen.units())
            states = (self._system.solve(block, not self._is_symmetric) for block in loads)
            return np.hstack([multiply(self.state_equation.load, block, transpose=True) for block in states])[..., None]

    def export(self, result: FitRecord) -> Export:
        fields = {"source": result.function, "state": self.state(result.solution)} | uncertainty_fields(result)
        facts = {
            "model": "source",
            "unknowns": self.domain.size,
            "degree": self.degree,
            "cell_peclet": self.peclet,
        }
        facts["linear_solver"] = "direct" if self._system.is_direct else "multigrid"
        export = export_fields(self.geometry, fields, facts)
        if export.solution is not None:
            export.solution["value"] = within_bounds(result, export.solution["value"])
        return export


def region_totals(sources: LagrangeSpace, region: GroupKey | None) -> Array:
    weight, space = sources.indicator, sources.space
    if region is not None:
        weight = weight * coefficient(sources.geometry, "the region", {"*": 0.0, region: 1.0})
    with Owner() as scope:
        mass = scope.own(assemble(weight * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx))
        integrals = multiply(mass, np.ones(len(sources.inside)))[sources.inside]
    if not anywhere(sources.comm, integrals):
        raise InputError(f"the source is confined to a region apart from {region!r}, so its total there is zero")
    return integrals
