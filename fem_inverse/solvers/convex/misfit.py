"""The data term of the interior-point method: the residual r lies in a ball of radius c.

Either c costs `price`·c²/2, or it is driven to a given level. The part of the Newton matrix that is
not diagonal has rank one, so each step needs one more solve, for `border`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import largest, total
from fem_inverse.solvers.convex.cones import Cones


class Ball(ABC):
    """Vectors here hold only the readings in use."""

    cones: Cones
    radius: float

    def __init__(self, comm: MPI.Comm, level: float | None) -> None:
        self.comm, self.level, self.price = comm, level, 0.0

    def tail(self, array: Array) -> Array:
        return array[:, 1:].ravel()

    def joined(self, head: Any, tail: Array) -> Array:
        rows = len(self.cones.s)
        return np.column_stack([np.broadcast_to(head, rows), tail.reshape(rows, self.cones.s.shape[1] - 1)])

    def shift(self, aim: Array) -> float:
        """The multiple of the border to take off before solving, where it would otherwise cancel afterwards."""
        return 0.0

    @abstractmethod
    def heads(self, array: Array) -> float:
        """Their sum over all ranks."""

    @abstractmethod
    def linearised(self) -> tuple[Array, Array]:
        """The diagonal of the Newton matrix, and the border."""

    @abstractmethod
    def close(self, on_radius: float, change: Array, reaction: Array, shift: float) -> tuple[float, float]:
        """The change of c, and the multiple of the border's solution to take off.

        Args:
            on_radius: The dual residual of c.
            change: The change of r that the step would make alone.
            reaction: The ζ of the border's solution.
            shift: What was taken off already.
        """

    @abstractmethod
    def head_response(self, dc: float, multiple: float, tails: Array) -> Array:
        """The heads of W⁻²·ds, from its tails and from what `close` found."""


class Box(Ball):
    """The maximum norm: a cone for each reading."""

    def __init__(self, comm: MPI.Comm, residual: Array, level: float | None) -> None:
        super().__init__(comm, level)
        self.radius = 1.5 * largest(comm, np.abs(residual), 0.01) + (level or 0.0)
        weights = np.full(len(residual), 1 / total(comm, len(residual)))
        self.cones = Cones(np.column_stack([np.full(len(residual), self.radius), residual]), weights)

    def heads(self, array: Array) -> float:
        return float(total(self.comm, array[:, 0].sum()))

    def linearised(self) -> tuple[Array, Array]:
        cones = self.cones
        return cones.stiffness * cones.stretch, -2 * cones.stiffness * cones.w.prod(axis=1)

    def close(self, on_radius: float, change: Array, reaction: Array, shift: float) -> tuple[float, float]:
        if self.level is not None:
            return (self.level - self.radius,) * 2
        diagonal, border = self.linearised()
        curvature = np.sum(self.cones.stiffness / self.cones.stretch - border * reaction / diagonal)
        sums = total(self.comm, np.array([border @ change, curvature]))
        return ((on_radius - sums[0]) / (self.price + sums[1]),) * 2

    def head_response(self, dc: float, multiple: float, tails: Array) -> Array:
        cones = self.cones
        return (cones.stiffness * dc - 2 * cones.w.prod(axis=1) * tails) / cones.stretch


class Sphere(Ball):
    """The Euclidean norm: one cone for all readings."""

    def __init__(self, comm: MPI.Comm, residual: Array, level: float | None) -> None:
        super().__init__(comm, level)
        self.radius = 1.5 * max(total(comm, residual @ residual) ** 0.5, 0.01) + (level or 0.0)
        self.cones = Cones(np.r_[self.radius, residual][None], np.ones(1), comm)

    def heads(self, array: Array) -> float:
        return float(array[0, 0])

    def linearised(self) -> tuple[Array, Array]:
        stiffness, tail = self.cones.stiffness[0], self.tail(self.cones.w)
        return np.full(len(tail), stiffness), 2 * stiffness * tail

    def shift(self, aim: Array) -> float:
        return total(self.comm, self.tail(self.cones.w) @ aim) / (self.cones.stiffness[0] * self.cones.stretch[0])

    def close(self, on_radius: float, change: Array, reaction: Array, shift: float) -> tuple[float, float]:
        stiffness, head, tail = self.cones.stiffness[0], self.cones.w[0, 0], self.tail(self.cones.w)
        along, resisted = total(self.comm, np.array([tail @ change, tail @ reaction]))
        spread = self.cones.stretch[0] + resisted / stiffness
        if self.level is None:
            on_radius += 2 * stiffness * head * shift
            dc = (on_radius * spread + 2 * stiffness * head * (along - shift)) / (
                self.price * spread + stiffness - resisted
            )
        else:
            dc = self.level - self.radius
        return dc, (along - shift - head * dc) / spread

    def head_response(self, dc: float, multiple: float, tails: Array) -> Array:
        return -self.cones.stiffness * (dc + 2 * self.cones.w[:, 0] * multiple)
