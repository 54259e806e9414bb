"""Second derivatives of Φ: the contraction threshold of S, saddles, and the radius of convexity."""

from __future__ import annotations

from typing import cast

import numpy as np
from numpy.polynomial import Polynomial

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Bilinear
from fem_inverse.core.parallel import largest
from fem_inverse.solvers.nonlinear.functional import Functional, State


def spectrum(functional: Functional, state: State, steps: int) -> tuple[Array, Array]:
    """Lanczos estimates of the eigenvalues, rising, and eigenvectors of half the misfit's Hessian.

    Half the Hessian of Φ is this plus α, and the derivative of S is this over −α.
    """
    domain, x = functional.domain, state.x
    back_projection = functional.transposed(x, state.residual)
    # The difference of two derivatives is exact at any distance for a bilinear model.
    reach = (1.0 if isinstance(functional.model, Bilinear) else 1e-6) * _size(functional, state, back_projection)
    basis: list[Array] = []
    images: list[Array] = []
    vector = domain.random(0)
    for _ in range(min(steps, domain.size)):
        size = domain.norm(vector)
        for earlier in basis + basis:
            vector = vector - domain.inner(earlier, vector) * earlier
        if domain.norm(vector) <= 1e-10 * size:
            break
        basis.append(vector / domain.norm(vector))
        step = reach / largest(domain.comm, np.abs(basis[-1]))
        curved = functional.transposed(x, functional.tangent(x, basis[-1]))
        functional.work["forward"] += 1  # the derivative at another point needs the state there
        images.append(curved - (functional.transposed(x + step * basis[-1], state.residual) - back_projection) / step)
        vector = domain.riesz(images[-1])
    projected = np.array([[functional.dot(u, image) for image in images] for u in basis])
    values, vectors = domain.comm.bcast(np.linalg.eigh((projected + projected.T) / 2))
    return values, np.column_stack(basis) @ vectors


def _size(functional: Functional, state: State, back_projection: Array) -> float:
    """Of x; or, at zero, of the step down the gradient that would account for the misfit."""
    comm = functional.comm
    if size := largest(comm, np.abs(state.x)):
        return size
    gradient = functional.domain.riesz(back_projection)
    slope = functional.dot(gradient, back_projection)
    return largest(comm, np.abs(gradient)) * state.misfit**2 / slope if slope > 0 else 1.0


def contraction_threshold(functional: Functional, state: State) -> float:
    """The c for which S contracts by c/α near this state: a sharp, local form of the 2004 paper's (3.4)."""
    return float(np.abs(spectrum(functional, state, 8)[0]).max())


def quartic(functional: Functional, state: State, alpha: float, direction: Array) -> Polynomial:
    """Φ(x + t·direction) − Φ(x) for a bilinear model."""
    slope, r, domain = functional.tangent(state.x, direction), state.residual, functional.domain
    bend = cast(Bilinear, functional.model).bilinear_part(direction) / functional.errors

    def inner(u: Array, v: Array) -> float:
        return functional.dot(functional.weights * u, v)

    first = 2 * (alpha * domain.inner(state.x - functional.guess, direction) - inner(r, slope))
    second = inner(slope, slope) - 2 * inner(r, bend) + alpha * domain.inner(direction, direction)
    return Polynomial([0.0, first, second, 2 * inner(slope, bend), inner(bend, bend)])


def lowest_point(line: Polynomial, both_ways: bool = False) -> float:
    """The t, positive unless `both_ways`, at which a quartic is least."""
    slope = line.deriv()
    candidates: list[float] = np.real(slope.trim().roots()).tolist()
    if line.coef[2] > 0:
        # Near a minimum the quartic terms are tiny, and the roots of the cubic lose the small one.
        candidates.append(-line.coef[1] / (2 * line.coef[2]))
    return float(min([t for t in candidates if both_ways or t > 0], key=line, default=0.0))


def convexity_radius(functional: Functional, state: State, alpha: float, directions: Array) -> float:
    """How far along any of these unit directions Φ stays convex, as the 2001 paper measures it."""
    roots = np.concatenate([quartic(functional, state, alpha, d).deriv(2).trim().roots() for d in directions.T])
    return float(np.abs(roots[np.isreal(roots)]).min(initial=np.inf))


def guaranteed_radius(functional: Functional, state: State, noise: float, source_norm: float) -> float | None:
    """The lower bound (46) of the 2001 paper, as η → 0. None where it assumes more: ‖ω‖ < 1/6, ‖A‖ + 2‖B‖ ≤ 1."""
    A, B = cast(Bilinear, functional.model).norms()
    room = 2 * (1 / source_norm - 6)
    if room <= 0 or A + 2 * B > 1 or not functional.same_errors:
        return None
    return float(
        (room * noise / (A + 2 * B * functional.domain.norm(state.x)) + np.sqrt(room * noise)) / (3 + np.sqrt(3))
    )


def squared_norm(functional: Functional, state: State) -> float:
    """‖F′‖², by the power method."""
    domain, size = functional.domain, 0.0
    vector = domain.riesz(domain.weights * (domain.random(0) + 1))
    for _ in range(8):
        vector = vector / domain.norm(vector)
        vector = domain.riesz(functional.transposed(state.x, functional.tangent(state.x, vector)))
        if not (size := domain.norm(vector)) > 0:
            raise InputError("no reading depends on the unknown at the start; check the model, or give another guess")
    return size
