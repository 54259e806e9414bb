"""Case files: a command's settings as TOML. They are data; nothing in them is executed."""

from __future__ import annotations

import difflib
import os
import re
import tomllib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from fem_inverse.cli.commands import COMMANDS
from fem_inverse.cli.commands.shared import OF_A_RUN
from fem_inverse.cli.settings import Command, FileArray, Repeated, Setting, complaint, constant_or_by_region, spelled
from fem_inverse.core.errors import InputError
from fem_inverse.io.text import MEGABYTE, read_lines

FORMAT_VERSION = 1


def read_case(path: Path) -> tuple[str, dict[str, Any]]:
    """The command's name and its converted settings. Paths are relative to the case file."""
    lines = read_lines(path, MEGABYTE)
    try:
        document = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line (\d+).*", str(error))
        cause = str(error).removesuffix(place[0] if place else "")
        hint = "put text in straight quotes, use / in paths, and write numbers with a decimal point"
        raise InputError(f"this is not valid TOML: {cause}; {hint}", path, int(place[1]) if place else None) from error

    def refuse(key: str, cause: str) -> InputError:
        pattern = re.compile(
            rf"""[\s\["']*{key.replace("_", "[-_]")}\b""" if key.isidentifier() else re.escape(key), re.I
        )
        return InputError(cause, path, next((n for n, line in enumerate(lines, 1) if pattern.match(line)), None))

    entries: dict[str, Any] = {}
    for spelling, value in document.items():
        key = spelling.strip().lower().replace("-", "_")
        if key in entries:
            raise refuse(key, f"{key} is set twice; delete one")
        entries[key] = value
    version = entries.pop("format_version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise refuse(
            "format_version",
            f"this release reads format_version {FORMAT_VERSION}, not {version!r}; upgrade fem-inverse",
        )
    name = str(entries.pop("command", "")).strip().lower()
    if name not in COMMANDS:
        raise refuse("command", f'it needs a line such as command = "source"; the commands are {", ".join(COMMANDS)}')

    known, values = {setting.name: setting for setting in COMMANDS[name].settings}, {}
    for key, value in entries.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            raise refuse(
                key,
                f"unknown setting {key!r}; "
                + (f"did you mean {close[0]}?" if close else f"see fem-inverse {name} --help"),
            )
        try:
            converted = _converted(known[key], value)
        except ValueError as error:
            raise refuse(key, complaint(key, error, value)) from error
        values[key] = with_paths(converted, path.parent.joinpath)
    if lacking := [key for key, setting in known.items() if setting.required and key not in values]:
        raise InputError(f"it does not set {' or '.join(lacking)}; add a line for it", path)
    return name, values


def _converted(setting: Setting, value: Any) -> Any:
    try:
        return setting.convert(value)
    except Repeated:
        if any("=" in str(entry) for entry in value):
            raise
        return setting.convert({"*": value})  # not a repeated flag, but components: ["-y", "x"]


def paths_in(value: Any) -> list[Path]:
    """A setting may be a path, or hold some in its lists and groups."""
    if isinstance(value, list | dict):
        return [path for entry in (value.values() if isinstance(value, dict) else value) for path in paths_in(entry)]
    return [value.path] if isinstance(value, FileArray) else [value] if isinstance(value, Path) else []


def with_paths(value: Any, change: Callable[[Path], Any]) -> Any:
    """The setting with each of its paths changed."""
    if isinstance(value, list):
        return [with_paths(entry, change) for entry in value]
    if isinstance(value, dict):
        return {key: with_paths(entry, change) for key, entry in value.items()}
    if isinstance(value, FileArray):
        return replace(value, path=Path(change(value.path)))
    return change(value) if isinstance(value, Path) else value


def written(value: Any, change: Callable[[Path], str]) -> Any:
    """The setting in TOML's types, with each of its paths changed to text."""

    def plain(entry: Any) -> Any:
        parts = entry if isinstance(entry, list) else [entry]
        return spelled(entry) if any(isinstance(part, FileArray) for part in parts) else entry

    value = with_paths(value, change)
    if not isinstance(value, dict):
        return plain(value)
    groups = {key: plain(entry) for key, entry in value.items()}
    bare = constant_or_by_region(groups)
    # A list of texts would be read as a repeated flag.
    return spelled(bare) if isinstance(bare, list) and any(isinstance(part, str) for part in bare) else bare


def stored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The settings in TOML's types, for a case file in `folder`."""

    def relative(path: Path) -> str:
        # Relative within the working folder, so that a project can move as a whole.
        here, base = Path.cwd().resolve(), folder.resolve()
        path = path.absolute().parent.resolve() / path.name
        inside = path.is_relative_to(here) and base.is_relative_to(here) and here != here.parent
        return os.path.relpath(path, base) if inside else str(path)

    passing = {setting.name for setting in OF_A_RUN}
    return {
        name: written(value, relative) for name, value in values.items() if value is not None and name not in passing
    }


def case_text(command: Command, settings: dict[str, Any]) -> str:
    return tomli_w.dumps({"format_version": FORMAT_VERSION, "command": command.name, **settings})
