"""Second-order cones, head ≥ |tail|, with their Nesterov–Todd scaling.

An array has one cone in each row, head first. With no tail, a cone is a plain inequality.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import total


class Cones:
    """Slacks `s` and multipliers `z`, which start on the central path s∘z = `weights`.

    Weights that follow the mesh's measure keep the step count apart from its size. With `shared`, there
    is a single cone: every rank holds its head and a part of its tail.
    """

    def __init__(self, s: Array, weights: Array, shared: MPI.Comm | None = None) -> None:
        self.s, self.weights, self._shared = s, weights, shared
        self.z = _mirrored(s) * (weights / self._determinant(s))[:, None]

    def _tails(self, u: Array, v: Array) -> Array:
        local = np.einsum("ij,ij->i", u[:, 1:], v[:, 1:])
        return local if self._shared is None else total(self._shared, local)

    def _determinant(self, u: Array) -> Array:
        length = np.sqrt(self._tails(u, u))
        return (u[:, 0] - length) * (u[:, 0] + length)

    def dot(self, u: Array, v: Array) -> float:
        """This rank's share of the inner product."""
        counts_heads = self._shared is None or self._shared.rank == 0
        return float(np.vdot(u, v) if counts_heads else np.vdot(u[:, 1:], v[:, 1:]))

    def rescale(self) -> None:
        """Find the W with W·z = W⁻¹·s. It is η times the hyperbolic rotation that takes the axis to `w`."""
        sizes = [np.sqrt(self._determinant(u)) for u in (self.s, self.z)]
        s, z = self.s / sizes[0][:, None], self.z / sizes[1][:, None]
        self.w = (s + _mirrored(z)) / np.sqrt(2 + 2 * (s[:, 0] * z[:, 0] + self._tails(s, z)))[:, None]
        # W⁻² is stiffness·(2ŵŵᵀ − J), with ŵ the mirror image of w. Its corner is stiffness·stretch.
        self.stiffness, self.stretch = sizes[1] / sizes[0], 1 + 2 * self._tails(self.w, self.w)
        self._middle, self._middle_determinant = self._scaled(self.z, 1), sizes[0] * sizes[1]

    def _scaled(self, u: Array, power: int) -> Array:
        w, along = self.w, self._tails(self.w, u)
        result = u + (power * u[:, 0] + along / (1 + w[:, 0]))[:, None] * w
        result[:, 0] = w[:, 0] * u[:, 0] + power * along
        return result * (self.stiffness ** (-power / 2))[:, None]

    def aim(self, mu: float, ds: Array, dz: Array) -> Array:
        """The change of z at fixed s that leads to s∘z = mu·weights, with Mehrotra's term for the step (ds, dz)."""
        wanted = -self._product(self._scaled(ds, -1), self._scaled(dz, 1))
        wanted[:, 0] += mu * self.weights
        return self._towards(wanted) - self.z

    def recentred(self, mu: float, ds: Array, dz: Array) -> Array:
        """What to add to the aim so that the step (ds, dz) ends nearer the path, by Gondzio's rule."""
        product = self._product(self._middle + self._scaled(ds, -1), self._middle + self._scaled(dz, 1))
        length, target = np.sqrt(self._tails(product, product)), mu * self.weights
        eigenvalues = product[:, 0] + np.array([length, -length])
        high, low = np.maximum(eigenvalues.clip(target / 10, 10 * target) - eigenvalues, -10 * target)
        wanted = product * ((high - low) / np.maximum(2 * length, 1e-300))[:, None]
        wanted[:, 0] = (high + low) / 2
        return self._towards(wanted)

    def _product(self, u: Array, v: Array) -> Array:
        result = u[:, :1] * v + v[:, :1] * u
        result[:, 0] = u[:, 0] * v[:, 0] + self._tails(u, v)
        return result

    def _towards(self, wanted: Array) -> Array:
        """The change of z that changes the scaled s∘z by `wanted`."""
        middle = self._middle
        head = (middle[:, 0] * wanted[:, 0] - self._tails(middle, wanted)) / self._middle_determinant
        quotient = (wanted - head[:, None] * middle) / middle[:, :1]
        quotient[:, 0] = head
        return self._scaled(quotient, -1)

    def urgency(self, ds: Array, dz: Array) -> Array:
        """For each cone, one over the step length at which s or z would leave it."""
        return np.maximum(self._urgency(self.s, ds), self._urgency(self.z, dz))

    def _urgency(self, u: Array, du: Array) -> Array:
        size = np.sqrt(self._determinant(u))[:, None]
        u, du = u / size, du / size
        head = u[:, 0] * du[:, 0] - self._tails(u, du)
        tail = du - ((head + du[:, 0]) / (u[:, 0] + 1))[:, None] * u
        return np.sqrt(self._tails(tail, tail)) - head


def _mirrored(u: Array) -> Array:
    return np.concatenate([u[:, :1], -u[:, 1:]], axis=1)
