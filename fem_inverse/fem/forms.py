"""The user's residual: checked, tied to the mesh's groups, and given one rule of quadrature."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.inputs import require_usable, terminals
from fem_inverse.fem.measures import boundary_terms, with_groups
from fem_inverse.fem.spaces import nodes_of

Residual = Callable[[Any, Any, Any], ufl.Form]


def written_out(residual: Residual, state: dolfinx.fem.Function, parameter: dolfinx.fem.Function) -> ufl.Form:
    form = residual(state, parameter, ufl.TestFunction(state.function_space))
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError("the residual must return a UFL form that is linear in v, such as (…) * v * dx")
    if not {state, parameter} <= set(form.coefficients()):
        raise InputError("the residual must depend on both the state u and the parameter m")
    require_usable(state.function_space.mesh, form, "the residual")
    return form


def prepared(domain: Domain, form: ufl.Form, degree: int) -> ufl.Form:
    """Each derivative would get a rule of quadrature of its own, and then not be the residual's derivative."""
    integrals, most = [], max(8, 2 * degree)  # UFL's estimate runs to hundreds of points
    for integral in with_groups(domain, form).integrals():
        needed = int(np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))))
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": min(needed, most)} | integral.metadata()))
    return ufl.Form(integrals)


def switches(form: ufl.Form, state: dolfinx.fem.Function) -> bool:
    """Whether it has a condition on the state, whose jump no derivative shows."""
    nodes = (node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand()))
    return any(
        isinstance(node, ufl.classes.Condition) and any(each is state for each in terminals(node)) for node in nodes
    )


def check_boundary_terms(
    domain: Domain, form: ufl.Form, space: dolfinx.fem.FunctionSpace, fixed: Array, by_default: bool
) -> None:
    """A Dirichlet value overrides whatever the form does on its facets."""
    for name, facets in boundary_terms(domain, form).items():
        if not anywhere(space.mesh.comm, nodes_of(space, domain.dimension - 1, facets) & ~fixed):
            cause, remedy = "u has a Dirichlet value on all its facets", "leave those out of dirichlet"
            if by_default:
                cause, remedy = "by default u is held at 0 on the whole boundary", "pass dirichlet={}"
            caution(
                space.mesh.comm, f"The residual's {name} term is cancelled, since {cause}. To let it act, {remedy}."
            )
