"""The functions and constants that a model sets in its forms, and what is worked out from them and kept."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, Protocol, TypeVar

import dolfinx

from fem_inverse.core.errors import InputError
from fem_inverse.core.resources import Owner
from fem_inverse.fem.inputs import terminals


def _no_number(_: Any) -> float:
    # Python's math would otherwise take the value of the moment, or search for one without end.
    raise InputError(
        "u, m and t are symbols; use the functions of ufl, such as ufl.exp, and not those of math or NumPy"
    )


class SymbolicFunction(dolfinx.fem.Function):
    __float__ = __complex__ = _no_number


class SymbolicConstant(dolfinx.fem.Constant):
    __float__ = __complex__ = _no_number


class Variable:
    """A change of it is a block of this rank's entries; or, for a constant, one row that every rank holds.

    Attributes:
        symbol: What stands for it in UFL.
        mark: Stands for its present value. It is the same on all ranks.
    """

    def __init__(self, symbol: dolfinx.fem.Function | dolfinx.fem.Constant) -> None:
        self.symbol: Any = symbol
        self.is_constant = isinstance(symbol, dolfinx.fem.Constant)
        self.mark: Hashable = None
        self._pending: Any = None

    def set(self, values: Any, mark: Hashable = None) -> None:
        """The values reach the forms only if something has to be worked out from them."""
        self._pending, self.mark = values, object() if mark is None else mark

    def load(self) -> None:
        """Collective."""
        values, self._pending = self._pending, None
        if values is not None and self.is_constant:
            self.symbol.value[...] = values
        elif values is not None:
            self.symbol.x.array[: len(values)] = values
            self.symbol.x.scatter_forward()


def among(variables: Iterable[Variable], thing: Any) -> list[Variable]:
    """Those that a form or an expression holds."""
    held = {id(terminal) for terminal in terminals(thing)}
    return [variable for variable in variables if id(variable.symbol) in held]


def load(variables: Iterable[Variable]) -> None:
    for variable in variables:
        variable.load()


class Keepable(Protocol):
    def cost(self, budget: float) -> float:
        """What it takes of a budget of bytes, over all ranks and the same on each."""


Kept = TypeVar("Kept", bound=Keepable)


class Allowance:
    """The bytes that a model's memos may still take."""

    def __init__(self, size: float) -> None:
        self.left = self.size = size

    def resize(self, size: float) -> None:
        self.left, self.size = self.left + size - self.size, size


class Memo(Owner, Generic[Kept]):
    """What `build` makes of some variables, until one of them changes. `build` may refill the last one in place."""

    def __init__(self, variables: list[Variable], build: Callable[[Kept | None], Kept], allowance: Allowance) -> None:
        self.variables, self._build, self._allowance = variables, build, allowance
        self._kept: dict[Hashable, Kept] = {}
        self._last: Kept | None = None
        self._last_key: Hashable = None
        self.is_full, self._spent = False, 0.0

    def _key(self) -> Hashable:
        return tuple(variable.mark for variable in self.variables)

    @property
    def is_ready(self) -> bool:
        return (key := self._key()) == self._last_key or key in self._kept

    def get(self, keep: bool = False) -> Kept:
        """With `keep` it lasts until `forget`, if there is room. Collective."""
        if (key := self._key()) in self._kept:
            return self._kept[key]
        if key != self._last_key:
            load(self.variables)
            self._last_key, before = None, self._last
            try:
                self._last = self._build(before)
            except BaseException:
                self.drop()
                raise
            if before is not None and before is not self._last:
                self.release(before)
            if before is not self._last:
                self.own(self._last)
            self._last_key = key
        item = self._last
        assert item is not None
        if keep and self.variables and not self.is_full:
            cost = item.cost(self._allowance.size)
            self.is_full = cost > self._allowance.left
            if not self.is_full:
                self._allowance.left, self._spent = self._allowance.left - cost, self._spent + cost
                self._kept[key], self._last, self._last_key = item, None, None
        return item

    def drop(self) -> None:
        """Free the last one, which is of no more use."""
        if self._last is not None:
            self.release(self._last)
        self._last = self._last_key = None

    def forget(self, changed: Iterable[Variable] | None = None) -> None:
        """If it depends on any of `changed`; by default, at any rate."""
        if changed is not None and not any(variable in self.variables for variable in changed):
            return
        self._allowance.left, self._spent = self._allowance.left + self._spent, 0.0
        self._owned = [] if self._last is None else [self._last]
        for item in self._kept.values():
            assert isinstance(item, Owner)
            item.close()
        self._kept, self._last_key, self.is_full = {}, None, False
