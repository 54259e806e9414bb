"""Formulas that a user writes: parsed into a tree of known names, and never executed. Nothing here imports NumPy."""

from __future__ import annotations

import difflib
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NoReturn

from fem_inverse.core.errors import InputError

# A number, a variable's name, or an operation's name followed by its arguments.
Tree = float | str | tuple[Any, ...]

LONGEST, DEEPEST = 1000, 50
VARIABLES = ("x", "y", "z", "t")
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_OPERATORS = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "^": math.pow}
FUNCTIONS: dict[str, Callable[..., float]] = {
    "ln": math.log,
    **{name: getattr(math, name) for name in ("log10", "exp", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(math, name) for name in ("atan2", "sinh", "cosh", "tanh", "erf", "erfc", "hypot")},
    "abs": abs,
    "min": min,
    "max": max,
    "step": lambda value: float(value > 0),
}
_OF_SEVERAL = ("min", "max", "hypot")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d²³][^\W²³]*|\*\*|\S")
_SPELLINGS = str.maketrans("−×·", "-**")
_HINTS = {
    "log": "write ln for the natural logarithm, or log10",
    "T": "the time is a small t",
    "r": "write a distance as hypot(x-X0,y-Y0), with numbers for X0 and Y0",
    "pow": "write a power as a^b",
    ",": "write numbers with a decimal point",
    **dict.fromkeys("²³", "write a power as x^2"),
    **dict.fromkeys("[]{}", "use round brackets"),
    **dict.fromkeys(("<", ">", "?", "if"), "for a condition use step(a), which is 1 where a > 0 and 0 elsewhere"),
}


def parse(text: str) -> Tree:
    """Whatever has no variable in it is worked out at once, so a constant formula gives a float."""
    if len(text) > LONGEST:
        raise InputError(f"a formula may have {LONGEST} characters at most; give the values in a file, as FILE:ARRAY")
    return _Parser(text).whole()


def branches(tree: Tree) -> Iterator[Tree]:
    """The tree and everything in it."""
    yield tree
    for argument in tree[1:] if isinstance(tree, tuple) else ():
        yield from branches(argument)


def variables(tree: Tree) -> set[str]:
    return {branch for branch in branches(tree) if isinstance(branch, str)}


def evaluate(tree: Tree, meanings: Mapping[str, Any], number: Callable[[float], Any]) -> Any:
    """`meanings` has the variables, the functions and "^". The other operators are Python's."""
    if isinstance(tree, str):
        return meanings[tree]
    if not isinstance(tree, tuple):
        return number(tree)
    name, *arguments = tree
    return (meanings.get(name) or _OPERATORS[name])(*(evaluate(each, meanings, number) for each in arguments))


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, tree[1:])) if isinstance(tree, tuple) else 0


class _Parser:
    """Recursive descent. A sign between two terms is a factor of ±1, so that it too is only a number."""

    def __init__(self, text: str) -> None:
        self._tokens = [(found[0], found.start()) for found in _TOKEN.finditer(text.translate(_SPELLINGS))]
        self._tokens.append(("", len(text)))
        self._text, self._index, self._level = text, 0, 0

    def whole(self) -> Tree:
        tree = self._sum()
        self._expect("")
        return tree

    def _fail(self, cause: str, index: int | None = None) -> NoReturn:
        token, start = self._tokens[self._index if index is None else index]
        where = f"at character {start + 1}" if token else "at the end"
        raise InputError(f"{where} of {self._text!r}, {cause}")

    def _take(self, *tokens: str) -> str:
        token = self._tokens[self._index][0]
        self._index += token in tokens
        return token if token in tokens else ""

    def _expect(self, closing: str) -> None:
        token = self._tokens[self._index][0]
        if token == closing:
            self._index += bool(closing)
        elif token in ("", ")"):
            self._fail("a bracket has no partner; pair each ( with a )")
        elif token not in _HINTS and (token == "(" or token[-1].isalnum()):
            self._fail(f"an operator is missing before {token!r}; write a product as 2*x, and leave out units")
        else:
            self._fail(f"{token!r} is not understood; {_HINTS.get(token, 'the operators are + - * / and ^')}")

    def _joined(self, index: int, name: str, *arguments: Tree) -> Tree:
        if name == "/" and arguments[1] == 0:
            self._fail("it divides by zero; correct the formula", index)
        if all(isinstance(each, float) for each in arguments):
            try:
                value = (FUNCTIONS.get(name) or _OPERATORS[name])(*arguments)
            except (ValueError, ArithmeticError):
                value = math.nan
            if not math.isfinite(value):
                self._fail(f"{name} gives no finite real number; correct the formula", index)
            return value
        if _depth(tree := (name, *arguments)) > DEEPEST:
            self._too_deep(index)
        return tree

    def _too_deep(self, index: int) -> NoReturn:
        self._fail(f"it is over {DEEPEST} operations deep; shorten it, or give the values as FILE:ARRAY", index)

    def _sum(self) -> Tree:
        tree = self._product()
        while sign := self._take("+", "-"):
            index = self._index - 1
            tree = self._joined(index, "+", tree, self._joined(index, "*", float(sign + "1"), self._product()))
        return tree

    def _product(self) -> Tree:
        tree = self._signed()
        while name := self._take("*", "/"):
            tree = self._joined(self._index - 1, name, tree, self._signed())
        return tree

    def _signed(self) -> Tree:
        index, self._level = self._index, self._level + 1
        if self._level > DEEPEST:
            self._too_deep(index)
        if sign := self._take("+", "-"):
            tree = self._joined(index, "*", float(sign + "1"), self._signed())
        else:
            tree = self._atom()
            if self._take("^", "**"):
                tree = self._joined(self._index - 1, "^", tree, self._signed())
        self._level -= 1
        return tree

    def _atom(self) -> Tree:
        index, token = self._index, self._tokens[self._index][0]
        name = token if token in _HINTS else token.lower()
        if self._take("("):
            tree = self._sum()
            self._expect(")")
            return tree
        if not (token[:1].isalpha() or re.match(r"\.?[0-9]", token)):
            self._fail(f"a number, a name or a bracket is missing; {_HINTS.get(token, 'complete the formula')}")
        self._index += 1
        if not token[0].isalpha():
            return self._joined(index, "*", 1.0, float(token))
        if name in FUNCTIONS:
            return self._call(index, name)
        if name not in VARIABLES and name not in _CONSTANTS:
            close = "".join(f"did you mean {each}? " for each in difflib.get_close_matches(name, FUNCTIONS, 1))
            known = f"{close}The names are {', '.join(VARIABLES)}, pi, e and the functions {', '.join(FUNCTIONS)}"
            self._fail(f"the name {token!r} is not known; {_HINTS.get(name, known[0].lower() + known[1:])}", index)
        return _CONSTANTS.get(name, name)

    def _call(self, index: int, name: str) -> Tree:
        if not self._take("("):
            self._fail(f"{name} needs brackets, as in {name}(x)", index)
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        if name in _OF_SEVERAL and len(arguments) > 1:
            return reduce(lambda first, second: self._joined(index, name, first, second), arguments)
        count = 2 if name in (*_OF_SEVERAL, "atan2") else 1
        if len(arguments) != count:
            wanted = "two values with a comma between them" if count == 2 else "one value; write decimals with a point"
            self._fail(f"{name} takes {wanted}", index)
        return self._joined(index, name, *arguments)
