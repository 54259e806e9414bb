"""The forward map that solvers see, and the extra structure that some models can offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import BlockMap, multiply
from fem_inverse.core.parallel import anywhere, largest
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.watch import Watch


class Operator(Owner, ABC):
    """A map F from the unknown to the readings. Close it, or use `with`, to free its PETSc objects.

    Attributes:
        domain: The space of the unknown. Its norm is that of the model's own prior.
        range: The space of the readings.
        warnings: What the user should know of this model. Results repeat them.
        least_noise: No estimate of the noise goes below this share of the signal; the model is not that good.
        prefers_evidence: Whether the rule "auto" of a nonlinear fit is "evidence", and not the discrepancy principle.
        watch: Over what the model was built from, if the user can still change that.
    """

    domain: Space
    range: Space
    is_linear = False
    warnings: Sequence[str] = ()
    least_noise: float = 1e-4
    prefers_evidence: bool = False
    watch: Watch | None = None

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """F(x), from and to this rank's entries."""

    @abstractmethod
    def derivative(self, x: Array) -> PETSc.Mat:
        """F′(x), with `mult` and a plain `multTranspose`. The operator owns it until the next call."""

    def catch_up(self) -> Any:
        """Take in any change of what the model was built from, and return a mark of its present values. Collective."""
        if self.watch is None:
            return None
        self.watch.catch_up()
        return self.watch.mark

    def expect(self, measured: Array, errors: Array) -> None:
        """A fit of these readings begins. Collective."""

    def default_guess(self, measured: Array) -> Any:
        """The prior guess when the user gives none. Collective."""
        return 0.0

    def default_bounds(self) -> dict[str, Any]:
        """`lower` and `upper`, for a model that means nothing beyond them. A solver's own arguments replace them."""
        return {}

    def default_point(self) -> Any:
        """Where the checks look, unless told. Collective."""
        return 0.0

    def entries(self, values: Any, role: str = "guess") -> Any:
        """What `domain.vector` takes, from the user's "guess", "lower" or "upper" of the unknowns. Collective."""
        return values

    def sizes(self, x: Array) -> Any:
        """Of a fair change of each entry, or of all. Collective."""
        return largest(self.domain.comm, np.abs(x)) or 1.0

    def declared(self) -> Mapping[str, Any]:
        """What the user said of each unknown, if they have names."""
        return {}

    def named(self, x: Array) -> dict[str, Any]:
        """The value of each of those. Collective."""
        return {}

    def named_deviations(self, deviation: Array) -> dict[str, Any]:
        return {}

    def distance(self, x: Array, truth: Any) -> Any:
        """As a share of the truth's size. Collective."""
        return self.domain.relative(x, self.domain.vector(truth))

    def sharpen(self, x: Array, errors: Array, noise: float) -> bool:
        """A fit has ended at x. Returns whether the model had to be made more accurate for its noise. Collective."""
        return False

    def facts(self) -> dict[str, Any]:
        """What a result's details say of the model."""
        return {}

    def adjoint(self, x: Array, residual: Array) -> Array:
        """F′(x)* applied to `residual`, in the inner products of the two spaces."""
        return self.domain.riesz(multiply(self.derivative(x), self.range.gram(residual), transpose=True))


class LinearOperator(Operator):
    """F(x) = Kx + background, for a PETSc matrix K, assembled or shell, that the caller owns.

    Args:
        matrix: Its rows and columns are spread over the ranks as the entries of `range` and `domain` are.
        background: The readings for x = 0.
    """

    is_linear = True

    def __init__(self, matrix: PETSc.Mat, domain: Space, range: Space, background: Any = 0.0) -> None:
        if anywhere(domain.comm, matrix.getLocalSize() != (range.local_size, domain.local_size)):
            raise InputError("on each rank the matrix needs a row for each reading and a column for each unknown")
        self.matrix, self.domain, self.range = matrix, domain, range
        self.background = range.vector(background)

    def __call__(self, x: Array) -> Array:
        self.catch_up()
        return multiply(self.matrix, self.domain.vector(x)) + self.background

    def derivative(self, x: Array) -> PETSc.Mat:
        self.catch_up()
        return self.matrix

    def representers(self, block: Array) -> Array:
        """M⁻¹Kᵀ times a vector or a block, with M the Gram matrix of the domain."""
        return self.domain.riesz(multiply(self.matrix, block, transpose=True))


@dataclass(frozen=True)
class StateEquation:
    """K = probe · system⁻¹ · load, with all three sparse. `load` may be the domain's own mass matrix."""

    probe: PETSc.Mat
    system: LinearSolver
    load: PETSc.Mat
    domain: Space


@runtime_checkable
class HasStateEquation(Protocol):
    """A linear model that solves a PDE. The state form of the Newton method needs it."""

    state_equation: StateEquation


@runtime_checkable
class HasFixedState(Protocol):
    """A model that marks the entries of its unknown at which the state has a Dirichlet value."""

    fixed_unknowns: Array


@dataclass(frozen=True)
class Subset:
    """Some `rows` of this rank's readings, with the part of K that gives them and its transpose, both collective."""

    rows: Array
    forward: BlockMap
    backward: BlockMap


@runtime_checkable
class HasSubsets(Protocol):
    """A linear model that can give a part of its readings for a part of the work, as OSEM needs."""

    def subsets(self, count: int | None = None) -> list[Subset]: ...


@runtime_checkable
class HasColumnNorms(Protocol):
    """A model that can give the diagonal of F′ᵀ·diag(weights)·F′, which makes a preconditioner."""

    def column_norms(self, x: Array, weights: Array) -> Array: ...


@runtime_checkable
class Bilinear(Protocol):
    """F(f, μ) = A·f + B(f, μ). Along a line Φ is then a quartic, which descent minimises exactly."""

    def bilinear_part(self, x: Array) -> Array:
        """B(f, μ) for x = (f, μ)."""

    def norms(self) -> tuple[float, float]:
        """Upper bounds of ‖A‖ and ‖B‖."""
