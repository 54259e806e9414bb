"""Decks that include other files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.source import Source
from fem_inverse.io.text import split_lines

# A file, the number of a line in it, and that line.
Line = tuple[Path, int, str]


def with_includes(source: Source, pattern: re.Pattern[str]) -> Iterator[Line]:
    """The deck's lines. One that matches is followed by those of the file that the pattern's last group names."""
    seen = {source.path.resolve()}

    def lines_of(path: Path) -> Iterator[Line]:
        for number, line in enumerate(split_lines(source.text(path)), 1):
            yield path, number, line
            if found := pattern.match(line):
                name = found[found.lastindex or 0].strip().replace("\\", "/")
                other = next((f / name for f in (source.path.parent, path.parent) if (f / name).is_file()), None)
                if other is None:
                    raise InputError(f"it includes {name}, which is missing; copy that file too", path, number)
                if other.resolve() in seen:
                    raise InputError(
                        f"it includes {name} a second time; export the mesh as one flat file", path, number
                    )
                seen.add(other.resolve())
                yield from lines_of(other)

    return lines_of(source.path)


def included(path: Path, pattern: re.Pattern[str]) -> list[Path]:
    return list(dict.fromkeys(file for file, _, _ in with_includes(Source(path), pattern)))
