"""The linear system of a T step, (F′*F′ + α)·d = g, solved matrix-free by conjugate gradients."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import Stage, pause
from fem_inverse.core.ksp_options import krylov
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import for_blocks, shell_matrix
from fem_inverse.core.operator import HasColumnNorms
from fem_inverse.core.parallel import anywhere, largest, on_root, total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.residuals import Accuracy, Check
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.nonlinear.functional import Functional

# Directions that are kept, and the numbers that they may take over all ranks.
_REMEMBERED, _REMEMBERED_NUMBERS = 30, 30_000_000
# Each cut is another inexact solve, and the next step goes on from where this one ends.
_MOST_CUTS = 4
# As a share of the prior's own weight, enough to hold an entry still in the preconditioner.
_FIXED = 1e12


class GaussNewton:
    """The Riesz map makes this CG in the domain's own inner product, so its counts do not depend on the mesh.

    With `recycle`, the directions of earlier solves correct that preconditioner, as in L-BFGS. F′ changes
    little from step to step, and the stored products serve for any α.
    """

    def __init__(self, functional: Functional, recycle: bool) -> None:
        self.functional = functional
        self._room = room = int(np.clip(_REMEMBERED_NUMBERS // (3 * functional.domain.size), 3, _REMEMBERED))
        self._memory: deque[tuple[Array, Array, Array]] = deque(maxlen=room if recycle else 0)
        self._columns: tuple[Any, Any] = (None, None)
        self._stage = Stage(functional.comm, "directions", lambda: [room], vectors=functional.domain.labels)
        if (vectors := self._stage.saved.pop("vectors", None)) is not None:
            self._memory.extend(zip(*[iter(vectors.T.copy())] * 3, strict=True))

    def keep(self) -> None:
        """Note the directions for a checkpoint. Inexact steps depend on them."""
        self._stage.keep(vectors=[vector for triple in self._memory for vector in triple] or None)

    def solve(
        self, x: Array, alpha: float, descent: Array, tolerance: float, free: Array | None = None, penalty: Any = 0.0
    ) -> Array:
        """The step in the `free` entries, by default in all. `penalty` adds to the diagonal."""
        functional, domain, dot = self.functional, self.functional.domain, self.functional.dot

        def kept(vector: Array) -> Array:
            return vector if free is None else vector * free

        pairs = [(s, y := curved + alpha * weighed + penalty * s, dot(s, y)) for s, curved, weighed in self._memory]

        products: deque[tuple[Array, Array]] = deque(maxlen=self._room)

        def times(direction: Array, remember: bool = True) -> Array:
            pause(domain.comm)
            curved, weighed = functional.transposed(x, functional.tangent(x, direction)), domain.gram(direction)
            product = kept(curved + alpha * weighed + penalty * direction)
            if remember:
                self._memory.append((direction := direction.copy(), curved, weighed))
                products.append((direction, product))
            return product

        def times_step(step: Array) -> Array:
            product = _combined(domain.comm, products, step)
            return times(step, remember=False) if product is None else product

        def norms(block: Array) -> Array:
            return np.array([abs(dot(column, precondition(column))) ** 0.5 for column in block.T])

        def precondition(residual: Array) -> Array:
            residual, factors = residual.copy(), []
            for s, y, product in reversed(pairs):
                factors.append(dot(s, residual) / product)
                residual -= factors[-1] * y
            direction = riesz(residual) / alpha
            for (s, y, product), factor in zip(pairs, reversed(factors), strict=True):
                direction += (factor - dot(y, direction) / product) * s
            return kept(direction)

        options = krylov("cg", "python", 5000) | {"ksp_rtol": tolerance, "ksp_norm_type": "natural"}
        # Where rounding keeps the step from being better, the next one makes up for it.
        aim, least = (Accuracy(share=max(1.5 * tolerance, floor)) for floor in (1e-5, 0.03))
        check = Check(domain.comm, for_blocks(times_step), None, aim, least, norms)
        with Owner() as scope:
            riesz = self._riesz(x, alpha, free, scope)
            matrix = scope.own(shell_matrix(domain.comm, (domain.local_size,) * 2, times, times))
            solver = scope.own(LinearSolver(matrix, "gauss_newton_", options, precondition, check=lambda: check))
            step = solver.solve(kept(domain.gram(descent)))
            functional.work["krylov"] += solver.iterations
        return step

    def solve_within(self, x: Array, alpha: float, descent: Array, tolerance: float, free: Array) -> Array:
        """A step that stays within the bounds. Merely cutting it off there would upset the fit of the rest."""
        functional, domain, bounds = self.functional, self.functional.domain, self.functional.bounds
        assert bounds is not None
        right = domain.gram(descent)
        first = step = self.solve(x, alpha, descent, tolerance, free)
        for _ in range(_MOST_CUTS):
            passing = (x + step < bounds.lower) | (x + step > bounds.upper)
            if not anywhere(domain.comm, passing & free):
                break
            step, free = bounds.clip(x + step) - x, free & ~passing
            left = right - functional.transposed(x, functional.tangent(x, step)) - alpha * domain.gram(step)
            step = step + self.solve(x, alpha, domain.riesz(left * free), max(tolerance, 0.1), free)
        return step if functional.dot(right, step) > 0.1 * functional.dot(right, first) else first

    def _riesz(self, x: Array, alpha: float, free: Array | None, scope: Owner) -> Callable[[Array], Array]:
        """The inverse of the prior's matrix plus a diagonal, which stands for the misfit and for what is held fixed."""
        shift = (self._curvature(x) + self._of_numbers(x)) / alpha
        if free is not None and not self.functional.domain.metric.is_diagonal:
            shift = shift + _FIXED * ~free
        domain = self.functional.domain
        return domain.shifted_riesz(shift, scope) if anywhere(domain.comm, shift) else domain.riesz

    def _of_numbers(self, x: Array) -> Any:
        """The misfit's curvature along each. Their tether is far weaker, and alone would have CG mind nothing else."""
        functional, domain = self.functional, self.functional.domain
        if not (isinstance(domain, ProductSpace) and domain.numbers):
            return 0.0
        units = domain.number_units()
        return units @ total(domain.comm, functional.weights @ functional.tangent(x, units) ** 2)

    def _curvature(self, x: Array) -> Any:
        """Few readings leave most directions to the prior alone. Dense ones act on all, much as a mass matrix does.

        Unless the model knows better, its weight is the misfit's curvature along the latest directions, the hard ones.
        """
        functional, domain = self.functional, self.functional.domain
        if self._memory.maxlen and isinstance(functional.model, HasColumnNorms):
            if self._columns[0] is not x:
                self._columns = x, functional.model.column_norms(x, functional.weights / functional.errors**2)
            return self._columns[1] / domain.weights
        if 4 * functional.count < domain.size:
            return 0.0
        ratios = [
            functional.dot(s, curved) / functional.dot(s, domain.weights * s)
            for s, curved, _ in list(self._memory)[-5:]
        ]
        return float(np.median(ratios)) if ratios else 0.0


def _combined(comm: MPI.Comm, products: Sequence[tuple[Array, Array]], step: Array) -> Array | None:
    """The matrix times `step`, with no solve, if that is a sum of directions whose products are known."""
    if not products:
        return None
    directions, images = (np.array(part) for part in zip(*products, strict=True))
    gram, parts = total(comm, directions @ images.T), total(comm, images @ step)
    if not (np.isfinite(gram).all() and np.isfinite(parts).all() and (gram.diagonal() > 0).all()):
        return None
    roots = np.sqrt(gram.diagonal())
    factors = on_root(comm, lambda: np.linalg.lstsq(gram / np.outer(roots, roots), parts / roots, None)[0] / roots)
    missed = largest(comm, np.abs(factors @ directions - step))
    return factors @ images if missed <= 1e-10 * largest(comm, np.abs(step)) else None
