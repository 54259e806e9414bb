"""The user's forms: written out, checked, tied to the mesh's groups, and given one rule of quadrature."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.corealg.traversal import unique_pre_traversal

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import FemInverseError, InputError
from fem_inverse.core.parallel import anywhere
from fem_inverse.fem.compiling import compile_form
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.inputs import expressions, require_usable, terminals
from fem_inverse.fem.measures import boundary_terms, with_groups
from fem_inverse.fem.spaces import nodes_of

Residual = Callable[..., ufl.Form]
_ONE_TEST_FUNCTION = "the residual must return a UFL form that is linear in v, such as (…) * v * dx"
# A part of what UFL or Python says, and what the user can do about it.
_HINTS = {
    "__float__": "use the functions of ufl, such as ufl.exp, and not those of math",
    "ufunc": "use the functions of ufl, such as ufl.exp, and not those of NumPy",
    "cannot be evaluated as bool": "use ufl.conditional, ufl.max_value or ufl.min_value, and not if, max or min",
    "only integrate scalar": "an integrand must be scalar; join vectors with inner(…, v)",
    "Invalid ranks": "multiply vectors with dot or inner",
    "missing an integration domain": "a term has no u, m or v in it",
    "unpack": "ufl.split(u) gives the parts of a mixed state, and ufl.split(v) their test functions",
    "restrict": "in a dS term, take each function from one side, as in u('+'), avg(u) or jump(u)",
}


def _hint(error: BaseException) -> str:
    return next((f"; {hint}" for sign, hint in _HINTS.items() if sign in str(error)), "")


def _described(name: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(_described(f"{name}[{key!r}]", entry) for key, entry in value.items())
    return f"{name} has the shape {value.ufl_shape}" if value.ufl_shape else f"{name} is scalar"


def called(function: Callable[..., Any], title: str, **arguments: Any) -> Any:
    """What the user's function makes of these UFL objects. A mistake in it is named with its line."""
    if not callable(function):
        raise InputError(f"{title} must be a function of {', '.join(arguments)}, not a {type(function).__name__}")
    try:
        inspect.signature(function).bind(*arguments.values())
    except TypeError:
        raise InputError(f"{title} must take the {len(arguments)} arguments {', '.join(arguments)}") from None
    try:
        return function(*arguments.values())
    except (ValueError, TypeError, IndexError, KeyError, AttributeError, NotImplementedError) as error:
        if isinstance(error, FemInverseError):
            raise
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if "ufl" not in Path(frame.filename).parts]
        shapes = ", ".join(_described(name, value) for name, value in arguments.items() if name not in ("v", "t"))
        where = (own[-1].filename, own[-1].lineno) if own else ()
        cause = str(error).strip().rstrip(".")[:300]
        raise InputError(f"{title} cannot be written out: {cause}{_hint(error)}. Here {shapes}", *where) from error


def require_residual(form: Any, test: Any) -> ufl.Form:
    if isinstance(form, ufl.equation.Equation):
        raise InputError("the residual must return one form, and not an equation; write a - L in place of a == L")
    if not isinstance(form, ufl.Form):
        raise InputError(_ONE_TEST_FUNCTION + "; this has no measure" * isinstance(form, ufl.core.expr.Expr))
    if {each for each in terminals(form) if isinstance(each, ufl.classes.Argument)} != {test}:
        raise InputError(f"{_ONE_TEST_FUNCTION}, with the u and v that it is given and no trial function")
    require_usable(test.ufl_function_space().mesh, form, "the residual")
    return form


def compiled(form: ufl.Form, title: str) -> dolfinx.fem.Form:
    """UFL finds some mistakes only now, and then on one rank alone, so each rank looks for the cause."""
    try:
        return compile_form(form)
    except FemInverseError:
        raise
    except (ArityMismatch, Exception):
        try:
            ufl.algorithms.compute_form_data(form)
        except (ArityMismatch, ValueError) as error:
            # UFL 2024 fails while it words an ArityMismatch, so where it failed tells more than how.
            if traceback.extract_tb(error.__traceback__)[-1].filename.endswith("check_arities.py"):
                raise InputError(f"{_ONE_TEST_FUNCTION}; one of its terms lacks v, or is not linear in it") from error
            raise InputError(f"{title} cannot be compiled: {str(error).rstrip('.')[:300]}{_hint(error)}") from error
        raise


def prepared(domain: Domain, form: ufl.Form, degree: int) -> ufl.Form:
    """Each derivative would get a rule of quadrature of its own, and then not be the residual's derivative."""
    integrals, most = [], max(8, 2 * degree)  # UFL's estimate runs to hundreds of points
    for integral in with_groups(domain, form).integrals():
        needed = int(np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))))
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": min(needed, most)} | integral.metadata()))
    return ufl.Form(integrals)


def switches(thing: Any, symbol: Any) -> bool:
    """Whether it has a condition on that function or constant, whose jump no derivative shows."""
    nodes = (node for expression in expressions(thing) for node in unique_pre_traversal(expression))
    return any(
        isinstance(node, ufl.classes.Condition) and any(each is symbol for each in terminals(node)) for node in nodes
    )


def check_boundary_terms(
    domain: Domain, form: ufl.Form, space: dolfinx.fem.FunctionSpace, fixed: Array, by_default: bool
) -> None:
    """A Dirichlet value overrides whatever the form does on its facets."""
    for name, facets in boundary_terms(domain, form).items():
        nodes = nodes_of(space, domain.dimension - 1, facets)
        if anywhere(space.mesh.comm, nodes) and not anywhere(space.mesh.comm, nodes & ~fixed):
            cause, remedy = "u has a Dirichlet value on all its facets", "leave those out of dirichlet"
            if by_default:
                cause, remedy = "by default u is held at 0 on the whole boundary", "pass dirichlet={}"
            caution(
                space.mesh.comm, f"The residual's {name} term is cancelled, since {cause}. To let it act, {remedy}."
            )
