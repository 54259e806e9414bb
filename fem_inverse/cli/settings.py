"""Settings, defined once. A flag and an entry of a case file are two spellings of the same one.

Nothing here imports NumPy, so `--help` is instant.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Takes a flag's text or a TOML value. Raises ValueError with what it expected.
Convert = Callable[[Any], Any]


class Repeated(ValueError):
    """Two values were given for one thing."""


class Unreadable(ValueError):
    """Says what was expected, like any converter's error, and also what is wrong with the given text."""

    def __init__(self, expected: str, fault: str) -> None:
        super().__init__(expected)
        self.fault = fault


def complaint(name: str, error: ValueError, given: Any) -> str:
    return f"{name} must be {error}, not {given!r}" + (f"; {error.fault}" if isinstance(error, Unreadable) else "")


@dataclass(frozen=True)
class FileArray:
    """FILE:ARRAY. A file with only one array needs no name for it."""

    path: Path
    array: str | None = None

    def __str__(self) -> str:
        path, array = str(self.path), self.array or ""
        is_plain = re.fullmatch(r"[^][(),=:*^]*[^\W\d]\w*\.[A-Za-z]\w*", path) and path == path.strip()
        array = f'"{array}"' if re.search("[][(),=]", array) else array
        return (path if is_plain else f'"{path}"') + f":{array}" * bool(array)


def spelled(value: Any) -> str:
    """A value of one or more components, as its flag takes it."""
    parts = value if isinstance(value, list) else [value]
    return ",".join(repr(part).removesuffix(".0") if isinstance(part, float) else str(part) for part in parts)


@dataclass(frozen=True)
class Setting:
    """`repeats` lets a flag come several times; `convert` then gets the list of its values."""

    name: str
    convert: Convert
    metavar: str
    help: str
    default: Any = None
    positional: bool = False
    required: bool = False
    repeats: bool = False

    @property
    def flag(self) -> str:
        return self.metavar if self.positional else "--" + self.name.replace("_", "-")


@dataclass(frozen=True)
class Command:
    """`module` is imported only when the command runs, and has a function `run(job)`.

    Attributes:
        fields: What its solution is written as: a "mesh" or "images".
        names_files: Whether its report may show the names of the inputs. Those of scans often name a patient.
    """

    name: str
    summary: str
    module: str
    settings: tuple[Setting, ...]
    fields: str = "mesh"
    names_files: bool = True


def number(value: Any) -> float:
    try:
        result = math.nan if isinstance(value, bool) else float(str(value).replace("−", "-"))
    except ValueError:
        result = math.nan
    if not math.isfinite(result):
        raise ValueError("a number, written with a decimal point")
    return result


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise ValueError("a positive number")
    return number(value)


def word_or_number(*words: str) -> Convert:
    return rule_or_number(*words, kind=number)


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("text in quotes")
    return value


def whole(value: Any) -> int:
    if number(value) % 1 or number(value) < 1:
        raise ValueError("a whole number from 1")
    return int(number(value))


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def file_path(value: Any) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("a path")
    return Path(value)


def name_or_number(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("a name or a whole number")
    return value


def one_of(*choices: str) -> Convert:
    def convert(value: Any) -> str:
        if str(value).strip().lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return str(value).strip().lower()

    return convert


def rule_or_number(*rules: str, kind: Convert = positive) -> Convert:
    def convert(value: Any) -> str | float:
        try:
            return str(value).strip().lower() if str(value).strip().lower() in rules else kind(value)
        except ValueError:
            raise ValueError(f"a {'positive ' * (kind is positive)}number or one of " + ", ".join(rules)) from None

    return convert


def numbers(value: Any) -> list[float]:
    parts = value if isinstance(value, list) else [value]
    return [number(piece) for part in parts for piece in (part.split(",") if isinstance(part, str) else [part])]


def lengths(value: Any) -> float | list[float]:
    try:
        found = [positive(each) for each in numbers(value)]
        return found if len(found) > 1 else found[0]
    except (ValueError, IndexError):
        raise ValueError("a positive number, or one for each axis") from None


def by_group(convert: Convert, rest: str = "*") -> Convert:
    """VALUE or GROUP=VALUE, any number of times, as a dict in which `rest` keys the bare value."""

    def merged(value: Any) -> dict[str, Any]:
        if isinstance(value, dict):
            return {rest if key == "*" else key: convert(entry) for key, entry in value.items()}
        if not (isinstance(value, list) and all(isinstance(entry, str) for entry in value)):
            value = [value]
        pairs = (_group_and_value(entry) if isinstance(entry, str) else ("", entry) for entry in value)
        found: dict[str, Any] = {}
        for group, entry in pairs:
            name, converted = group.strip(), convert(entry)
            if found.setdefault(rest if name in ("", "*") else name, converted) != converted:
                raise Repeated(f"given only once{f' for {name}' * bool(name)}")
        return found

    return merged


def _group_and_value(text: str) -> tuple[str, str]:
    """A group's name may hold any sign. A value holds = only within double quotes."""
    cut = max((sign.start() for sign in re.finditer("=", text) if text.count('"', sign.end()) % 2 == 0), default=-1)
    return text[: max(cut, 0)], text[cut + 1 :]


def conditions(value: Any) -> dict[str, list[str]]:
    """COLUMN=VALUE, any number of times, as each column's values."""
    if isinstance(value, dict):
        return {key: several(moment)(entry) for key, entry in value.items()}
    found: dict[str, list[str]] = {}
    for entry in value if isinstance(value, list) else [value]:
        name, sign, wanted = str(entry).partition("=")
        if not (sign and name.strip()):
            raise ValueError("COLUMN=VALUE")
        found.setdefault(name.strip(), []).append(wanted.strip())
    return found


def constant_or_by_region(values: dict[str, Any]) -> Any:
    return values["*"] if list(values) == ["*"] else values


def several(convert: Convert) -> Convert:
    """One value, or a list of them."""
    return lambda value: [convert(entry) for entry in (value if isinstance(value, list) else [value])]


def rows_of_numbers(value: Any) -> list[list[float]]:
    """Each row is a list, or text with commas. A flat list of numbers is one row."""
    flat = not isinstance(value, list) or not any(isinstance(entry, list | str) for entry in value)
    rows = [numbers(row) for row in ([value] if flat else value)]
    if len({len(row) for row in rows}) != 1:
        raise ValueError("the same count of numbers each time")
    return rows


def moment(value: Any) -> str:
    """A stamp or a number; only the log can tell which it must be."""
    if isinstance(value, bool | list | dict):
        raise ValueError("a time stamp or a number")
    return str(value)


def time_spans(value: Any) -> list[list[str]]:
    """Each is START,END or a list of the two. A flat list of two times is one span."""
    entries = value if isinstance(value, list) else [value]
    if not any(isinstance(entry, list) or "," in str(entry) for entry in entries):
        entries = [entries]
    spans = [entry if isinstance(entry, list) else str(entry).split(",") for entry in entries]
    if any(len(span) != 2 for span in spans):
        raise ValueError("two times with a comma between them")
    return [[moment(end).strip() for end in span] for span in spans]


def choice(name: str, options: tuple[str, ...], help: str, default: str | None = None) -> Setting:
    return Setting(name, one_of(*options), "|".join(options), help, default)


def column(name: str, help: str) -> Setting:
    return Setting(name, name_or_number, "COLUMN", help)
