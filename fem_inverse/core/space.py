"""A distributed vector layout with an inner product."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError
from fem_inverse.core.ksp_options import Options, direct
from fem_inverse.core.matrices import BlockMap, block_rows
from fem_inverse.core.metric import Metric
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


def interleaved(labels: Array, index: Any, count: int) -> Array:
    """Labels for `count` copies of some entries. An odd factor keeps them apart even where the product overflows."""
    return labels if count == 1 else labels * (count | 1) + index


def unit_blocks(space: Space, width: int) -> Iterator[Array]:
    """The unit vector of each entry in turn, so many at a time."""
    mine = np.arange(space.offset, space.offset + space.local_size)[:, None]
    for start in range(0, space.size, width):
        yield 1.0 * (mine == np.arange(start, min(start + width, space.size)))


def white_noise(space: Space, seeds: Sequence[int]) -> Array:
    """Standard normal numbers, a column for each seed, the same on any number of ranks."""
    from scipy import special  # late: SciPy takes a while

    return special.ndtri((np.column_stack([space.random(seed) for seed in seeds]) + 1) / 2)


class Space(Owner):
    """Vectors spread over the ranks, with the inner product Σ wᵢ uᵢ vᵢ until a prior gives it another.

    A vector is a NumPy array of this rank's entries, in PETSc's layout. They keep the order of the whole
    vector, so that a rank which has them all cannot take the one for the other.

    Args:
        comm: The ranks that share the vectors.
        weights: This rank's weights. Their number is its share of each vector.
        points: Where each of this rank's entries sits, if anywhere, one row each.
        shape: That of the array which a vector is, flattened. It tells the priors which entries are neighbours;
            by default, those that follow each other.
        spacing: The distance between neighbours along each axis, by default 1. An axis with 0 has no neighbours.

    Attributes:
        size, local_size, offset: The number of all entries, of this rank's, and of those before them.
        length: The default length of the priors that have one.
        volumes: What each of this rank's entries counts for in an integral.
    """

    prior: Any = None
    # R, if that is not half the squared norm.
    penalty: Penalty | None = None
    # Whether a fit that only measures the noise should take the unknown for smooth.
    smooth = False
    # By how many dimensions its entries fall short of filling the space of their coordinates, as on a boundary.
    missing_dimensions = 0
    # Whether it has one number to a place, which a grid over its bounding box could stand for.
    fills_grid = True
    # Gives the vector of a dict, if the unknowns have names.
    by_name: Callable[[Any], Array] | None = None
    # For the matrices of priors.
    solver_options: Options = direct(symmetric=True)

    def __init__(
        self,
        comm: MPI.Comm,
        weights: Array,
        points: Array | None = None,
        *,
        shape: tuple[int, ...] | None = None,
        spacing: Any = 1.0,
    ) -> None:
        self.comm, self.weights, self.points = comm, np.asarray(weights, dtype=float), points
        self.local_size, self.volumes = len(weights), self.weights
        counts = comm.allgather(self.local_size)
        if comm.size == MPI.COMM_WORLD.size > 1:
            _agree_on_cleaning_up()
        self.size: int = sum(counts)
        self.offset: int = sum(counts[: comm.rank])
        self.mass = self.metric = self.own(Metric(comm, self.weights))
        self.shape: tuple[int, ...] = shape or (self.size,)
        if math.prod(self.shape) != self.size:
            raise InputError(f"an array of shape {self.shape} does not have the {self.size} entries of the weights")
        steps = np.broadcast_to(spacing, len(self.shape))
        self._steps = {axis: float(step) for axis, step in enumerate(steps) if step > 0 and self.shape[axis] > 1}
        self.has_neighbours = bool(self._steps) and (shape is not None or points is None)
        extent = math.prod(self.shape[axis] * step for axis, step in self._steps.items())
        self.length = extent ** (1 / max(len(self._steps), 1))

    @property
    def owned(self) -> slice:
        """This rank's part of a whole vector."""
        return slice(self.offset, self.offset + self.local_size)

    def with_norm(self, prior: Any, metric: Metric, penalty: Penalty | None) -> Self:
        # It shares all else with this space, which must outlive it.
        space = copy.copy(self)
        space._owned, space.prior, space.metric, space.penalty = [], prior, metric, penalty
        if metric not in (self.mass, self.metric):
            space.own(metric)
        return space

    def gram(self, block: Array) -> Array:
        """The Gram matrix of the inner product times a vector or a block."""
        return self.metric.times(block)

    def gram_row_sums(self) -> Array:
        # Sums of absolute values, so that as a diagonal matrix they bound the Gram matrix from above.
        gram = self.gram_entries()
        return np.bincount(gram.rows - self.offset, np.abs(gram.values), self.local_size)

    def gram_entries(self) -> Entries:
        return Entries.of(self.metric.matrix)

    def riesz(self, block: Array) -> Array:
        """The inverse of `gram`: it turns a derivative into a gradient."""
        return self.metric.solve(block)

    def shifted_riesz(self, shift: Any, scope: Owner) -> BlockMap:
        # The inverse of the Gram matrix plus `shift` times the weights. `scope` takes what must be freed.
        return self.metric.shifted_solver(shift * self.weights, scope)

    def mass_matrix(self) -> PETSc.Mat:
        """A new matrix of ∫u·v, for a prior to build on. Collective."""
        return self.mass.matrix.copy()

    def stiffness(self, tensor: Any = None) -> PETSc.Mat:
        """A new matrix of ∫∇u·T∇v, for a constant matrix T that is by default the identity. Collective."""
        terms = self.gradient()
        factor = np.eye(terms.blocks.shape[1]) if tensor is None else np.linalg.cholesky(tensor).T
        blocks = factor @ terms.blocks / np.sqrt(terms.measures)[:, None, None]
        with Owner() as scope:
            rows = scope.own(block_rows(self.comm, self.local_size, blocks, terms.indices))
            return rows.transposeMatMult(rows)

    def gradient(self) -> Penalty:
        """The terms of ∫|∇x|. For an array they are the differences from the entry before, along each axis."""
        places, axes = np.array(self._multi_index()), list(self._steps)
        blocks, indices = np.zeros((self.local_size, len(axes), len(axes) + 1)), [self._index_of(places)]
        for row, axis in enumerate(axes):
            has_neighbour, beside = places[axis] > 0, places.copy()
            beside[axis] += np.where(has_neighbour, -1, 1)
            blocks[:, row, 0] = has_neighbour * self.weights / self._steps[axis]
            blocks[:, row, row + 1] = -blocks[:, row, 0]
            indices.append(self._index_of(beside))
        kept = blocks.any(axis=(1, 2))
        return Penalty(blocks[kept], np.column_stack(indices)[kept], self.weights[kept])

    def coordinates(self) -> Array:
        # Of this rank's entries, along the axes of `gradient`.
        places = self._multi_index()
        return np.column_stack([places[axis] * step for axis, step in self._steps.items()])

    def density(self) -> float:
        # The weight of a unit of volume.
        return float(total(self.comm, self.weights.sum()) / self.size / math.prod(self._steps.values()))

    def _multi_index(self) -> tuple[Array, ...]:
        if not self.has_neighbours:
            raise InputError(
                "this prior needs to know which unknowns are neighbours; give their space a shape of several "
                "entries, or use the prior l2 or l1"
            )
        return np.unravel_index(self.labels(), self.shape)

    def _index_of(self, places: Array) -> Array:
        return np.ravel_multi_index(tuple(places), self.shape)

    def inner(self, u: Array, v: Array) -> float:
        return float(total(self.comm, u @ self.gram(v)))

    def norm(self, u: Array) -> float:
        return max(self.inner(u, u), 0.0) ** 0.5

    def relative(self, u: Array, reference: Array) -> float:
        # The L² distance, whatever the prior, as a share of the reference's size.
        gap, size = total(self.comm, np.array([self.weights @ (u - reference) ** 2, self.weights @ reference**2]))
        return float(gap / size) ** 0.5 if size else math.inf if gap else 0.0

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, of a whole vector that every rank holds, or of a vector. Collective."""
        if isinstance(values, Mapping) and self.by_name is not None:
            return self.by_name(values)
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
