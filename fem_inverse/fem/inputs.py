"""What the user builds a model from: checked to be real, and watched for changes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fem_inverse.core.errors import InputError
from fem_inverse.core.watch import Sources, Watch


def expressions(thing: Any) -> Iterator[Any]:
    """All UFL expressions and integrands in it, however it is nested in dicts and lists."""
    if isinstance(thing, ufl.Form):
        thing = [integral.integrand() for integral in thing.integrals()]
    if isinstance(thing, ufl.core.expr.Expr):
        yield thing
    elif isinstance(thing, Mapping | list | tuple):
        for part in thing.values() if isinstance(thing, Mapping) else thing:
            yield from expressions(part)


def terminals(thing: Any) -> Iterator[Any]:
    for expression in expressions(thing):
        yield from traverse_unique_terminals(expression)


def _values(terminal: Any) -> Any:
    if isinstance(terminal, dolfinx.fem.Function):
        return terminal.x.array
    return terminal.value if isinstance(terminal, dolfinx.fem.Constant) else None


def require_usable(mesh: dolfinx.mesh.Mesh, thing: Any, name: str) -> None:
    for terminal in terminals(thing):
        if isinstance(terminal, ufl.classes.ComplexValue) or np.iscomplexobj(_values(terminal)):
            raise InputError(f"{name} must be real, not complex; treat the real and the imaginary part separately")
        if isinstance(terminal, dolfinx.fem.Function) and (
            terminal.ufl_function_space().ufl_domain() != mesh.ufl_domain()
        ):
            raise InputError(f"in {name}, a function lives on another mesh; interpolate it onto the model's mesh first")


def sources(thing: Any, ours: tuple[Any, ...] = ()) -> Sources:
    """The values of its constants and functions, other than `ours`."""
    found = {id(each): each for each in terminals(thing) if _values(each) is not None}
    return [partial(_values, each) for key, each in found.items() if key not in map(id, ours)]


def geometry(mesh: dolfinx.mesh.Mesh) -> Sources:
    return [lambda: mesh.geometry.x]


def watching(mesh: dolfinx.mesh.Mesh, followed: Sources, rebuild: Callable[[], None]) -> Watch:
    """A model can follow its coefficients, but its spaces and its sensors' cells are tied to the mesh."""
    return Watch(mesh.comm, geometry(mesh), followed=followed, rebuild=rebuild)
