"""A distributed vector layout with an inner product."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real, by_row
from fem_inverse.core.errors import InputError
from fem_inverse.core.ksp_options import Options
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import anywhere, joined, together, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.sparse import Entries, Penalty


@cache
def _agree_on_cleaning_up() -> PETSc.Vec:
    """At exit, PETSc cleans up collectively, but only on ranks that have a list of dropped objects.

    A model that was not closed may be dropped on some ranks alone, which would then wait for ever. So all get
    such a list, and it lasts as long as this vector.
    """
    keeper = PETSc.Vec().create(MPI.COMM_WORLD)
    PETSc.garbage_cleanup(MPI.COMM_WORLD)
    return keeper


class Space(Owner):
    """Vectors spread over the ranks, with the inner product Σ wᵢ uᵢ vᵢ.

    A vector is a NumPy array of this rank's entries, in PETSc's layout. They keep the order of the whole
    vector, so that a rank which has them all cannot take the one for the other.

    Args:
        comm: The ranks that share the vectors.
        weights: This rank's weights. Their number is its share of each vector.
        points: Where each of this rank's entries sits, if anywhere, one row each.

    Attributes:
        penalty: The prior, if that is not half the squared norm.
    """

    penalty: Penalty | None = None

    def __init__(self, comm: MPI.Comm, weights: Array, points: Array | None = None) -> None:
        self.comm, self.weights, self.points = comm, np.asarray(weights, dtype=float), points
        self.local_size = len(weights)
        counts = comm.allgather(self.local_size)
        if comm.size == MPI.COMM_WORLD.size > 1:
            _agree_on_cleaning_up()
        self.size: int = sum(counts)
        self.offset: int = sum(counts[: comm.rank])

    @property
    def owned(self) -> slice:
        return slice(self.offset, self.offset + self.local_size)

    def gram(self, block: Array) -> Array:
        """The Gram matrix of the inner product times a vector or a block."""
        return block * by_row(self.weights, block)

    def gram_entries(self) -> Entries:
        indices = self.offset + np.arange(self.local_size)
        return Entries(indices, indices, self.weights)

    def riesz(self, block: Array) -> Array:
        """The inverse of `gram`: it turns a derivative into a gradient."""
        return block / by_row(self.weights, block)

    def shifted_riesz(self, shift: Any, scope: Owner) -> Callable[[Array], Array]:
        """The inverse of the Gram matrix plus `shift` times the weights. `scope` takes what must be freed."""
        return lambda block: self.riesz(block) / (1 + shift)

    def inner(self, u: Array, v: Array) -> float:
        return float(total(self.comm, u @ self.gram(v)))

    def norm(self, u: Array) -> float:
        return max(self.inner(u, u), 0.0) ** 0.5

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, of a whole vector that every rank holds, or of a vector. Collective."""
        with together(self.comm):
            array = as_real(values, "the values")
        if not anywhere(self.comm, array.shape not in ((), (self.local_size,))):
            return np.full(self.local_size, array)
        with together(self.comm):
            entries = self._share_of(array)
        return entries

    def _share_of(self, whole: Array) -> Array:
        if whole.shape != (self.size,):
            raise InputError(f"expected {self.size} values, but got an array of shape {whole.shape}")
        return whole[self.owned].copy()

    def gather(self, vector: Array) -> Array:
        """The whole vector on every rank."""
        return joined(self.comm, vector)

    def function(self, vector: Array) -> Any:
        """The vector as a DOLFINx function, in a space that lives on a mesh."""
        raise TypeError("this space has no mesh, so its vectors are not functions")

    def labels(self) -> Array:
        """An integer for each entry that does not depend on the number of ranks."""
        return np.arange(self.offset, self.offset + self.local_size)

    def identities(self) -> Array | None:
        """Like `labels`, but also free of the order of the input; or None if only a model can tell entries apart."""
        return None if self.points is None else self.labels()

    def random(self, seed: int, labels: Array | None = None) -> Array:
        """Uniform noise in [−1, 1), the same on any number of ranks. Other `labels` deal it out in their way."""
        # SplitMix64 gives random access to one stream; NumPy's generators only run through theirs.
        start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        z = (self.labels() if labels is None else labels).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-52 - 1


class GramSpace(Space):
    """A space whose inner product is a sparse matrix, which it owns: a mass matrix, or that of H¹."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, options: Options, weights: Array, points: Array) -> None:
        super().__init__(comm, weights, points)
        self.matrix, self._options = self.own(matrix), options
        self._solver: LinearSolver | None = None

    def gram(self, block: Array) -> Array:
        return multiply(self.matrix, block)

    def gram_entries(self) -> Entries:
        return Entries.of(self.matrix)

    def riesz(self, block: Array) -> Array:
        if self._solver is None:
            self._solver = self.own(LinearSolver(self.matrix, "riesz_", self._options))
        return self._solver.solve(block)

    def shifted_riesz(self, shift: Any, scope: Owner) -> Callable[[Array], Array]:
        matrix = scope.own(self.matrix.copy())
        diagonal = scope.own(matrix.getDiagonal())
        diagonal.array[:] += shift * self.weights
        matrix.setDiagonal(diagonal)
        return scope.own(LinearSolver(matrix, "riesz_", self._options)).solve
