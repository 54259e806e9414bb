"""Converters for a site's coefficients and boundary values. Nothing here imports NumPy.

A component is a float, a formula's text, or an array in a file. A value is a component or a list of them.
"""

from __future__ import annotations

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from fem_inverse.cli.settings import FileArray, Unreadable, by_group, number
from fem_inverse.core.errors import InputError
from fem_inverse.core.formula import parse

Component = float | str | FileArray

_KINDS = "a formula or FILE:ARRAY"
_FILES = (
    r'"([^"\0]+)"(?::"?(.+?)"?)?',
    r'([^*^"\0]+?\.(?:[A-Za-z]\w*|[23]dm))(?::"?(.+?)"?)?',
    r'((?:[A-Za-z]:[\\/])?[^*^"\0:<>?]+):(?![\\/])"?(.+?)"?',
)


def scalar_value(value: Any) -> Component:
    return _only(value, f"a number, written with a decimal point, {_KINDS}")


def positive_value(value: Any) -> Component:
    expected = f"a positive number, written with a decimal point, {_KINDS}"
    if isinstance(found := _only(value, expected), float) and found <= 0:
        raise ValueError(expected)
    return found


def vector_value(value: Any) -> list[Component]:
    return _components(value, f"for each axis a number, {_KINDS}, with commas between them")


def diffusion_value(value: Any) -> Component | list[Component]:
    """One value, one for each axis, or a matrix row by row."""
    expected = f"a positive number, {_KINDS}; or one for each axis, or a matrix row by row"
    found = _components(value, expected)
    diagonal = found[:: {1: 1, 2: 1, 3: 1, 4: 3, 9: 4}[len(found)]] if len(found) in (1, 2, 3, 4, 9) else [0.0]
    # A flow may carry all there is along one axis.
    if all(each == 0 for each in diagonal) or any(isinstance(each, float) and each < 0 for each in diagonal):
        raise ValueError(expected)
    return found if len(found) > 1 else found[0]


def robin_value(value: Any) -> list[Component]:
    expected = f"H,VALUE, where H is not negative and each is a number, {_KINDS}"
    found = _components(value, expected)
    if len(found) != 2 or (isinstance(found[0], float) and found[0] < 0):
        raise ValueError(expected)
    return found


def boundary_values(value: Any) -> dict[str, Component]:
    """A bare value is for the whole boundary, and "none" is for no group at all."""
    if [str(entry).lower() for entry in (value if isinstance(value, list) else [value])] == ["none"]:
        return {}
    expected = f"GROUP=VALUE with a number, {_KINDS}; one for the whole boundary; or none"
    return by_group(lambda entry: _only(entry, expected), "boundary")(value)


def _only(value: Any, expected: str) -> Component:
    if isinstance(value, list) or len(found := _components(value, expected)) != 1:
        raise ValueError(expected)
    return found[0]


def _components(value: Any, expected: str) -> list[Component]:
    if isinstance(value, list):
        return [each for entry in value for each in _components(entry, expected)]
    return [_component(part, expected) for part in (_parts(value) if isinstance(value, str) else [value])]


def _parts(text: str) -> list[str]:
    """Commas part components, unless they are in brackets or double quotes. Brackets may enclose the whole list."""
    text, level = text.strip(), 0
    commas: dict[int, list[int]] = {0: [], 1: []}
    is_enclosed = text[:1] + text[-1:] in ("()", "[]")
    for found in re.finditer(r'"[^"]*"|[][(),]', text):
        level += (found[0] in "([") - (found[0] in ")]")
        is_enclosed &= level > 0 or found.end() == len(text)
        if found[0] == ",":
            commas.setdefault(max(level, 0), []).append(found.start())
    cuts = [0, *commas[1], len(text) - 1] if is_enclosed and commas[1] else [-1, *commas[0], len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def _component(value: Any, expected: str) -> Component:
    try:
        return number(value)
    except ValueError:
        if not isinstance(value, str) or not value:
            raise ValueError(expected) from None
    try:
        tree = parse(value)
    except InputError as error:
        for pattern in _FILES if len(value) < 5000 else ():
            if found := re.fullmatch(pattern, value):
                return FileArray(Path(found[1]), found[2] and found[2].strip())
        raise Unreadable(expected, str(error)) from None
    return tree if isinstance(tree, float) else value
