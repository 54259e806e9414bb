"""An Interfile header's keys, and the numbers in its data file. Messages name keys and never quote text."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import first_bytes, reading
from fem_inverse.io.numbers import parse_number
from fem_inverse.io.text import MEGABYTE, decode, split_lines

_TYPES = {
    "unsignedinteger": ("u", (1, 2, 4, 8)),
    "signedinteger": ("i", (1, 2, 4, 8)),
    "float": ("f", (4, 8)),
    "shortfloat": ("f", (4,)),
    "longfloat": ("f", (8,)),
}
_BLOCK = 2048


def _plain(text: str) -> str:
    return re.sub(r"""[\s_!%#"'\u200b-]""", "", text.casefold()).replace("center", "centre")


def _number(text: str) -> float | None:
    # No writer groups thousands, so a comma is a decimal mark.
    text = re.sub(r"(mm|deg(rees?)?|°|kev)$", "", text.strip("{}\"' "), flags=re.IGNORECASE).rstrip()
    value = parse_number(text, "," if "," in text and "." not in text else ".")
    return value if value is not None and math.isfinite(value) else None


def _statements(lines: list[str]) -> list[tuple[int, str]]:
    """Each with its first line's number. One goes on after a backslash or in a list, unless a new key follows."""
    statements: list[tuple[int, list[str]]] = []
    continued = listing = False
    for number, line in enumerate(lines, 1):
        text = line.rstrip()
        if ":=" in text:
            continued = listing = False
        if not (continued or listing):
            statements.append((number, []))
        continued, listing = text.endswith("\\"), (listing or "{" in text) and "}" not in text
        statements[-1][1].append(text[:-1] if continued else text + " ")
    return [(number, "".join(parts)) for number, parts in statements]


class Header:
    """Keys are given as the standard spells them. SIMIND keeps some in comments: ask for those with a leading ';'."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._entries: dict[str, list[tuple[str, int]]] = defaultdict(list)
        data = first_bytes(path, MEGABYTE)
        # The numbers may follow in the same file.
        end = re.search(rb"(?im)^[ \t!]*end *of *interfile", data)
        for line, text in _statements(split_lines(decode(data[: end.start()] if end else data, path))):
            key, mark, value = text.partition(":=")
            value = value.partition(";")[0].strip()
            if mark and value:
                self._entries[_plain(key)].append((value, line))

    def _all(self, keys: tuple[str, ...]) -> tuple[str, list[tuple[str, int]]]:
        return next(((key, self._entries[_plain(key)]) for key in keys if self.has(key)), (keys[0], []))

    def has(self, key: str) -> bool:
        return _plain(key) in self._entries

    def error(self, key: str, cause: str) -> InputError:
        entries = self._all((key,))[1]
        return InputError(cause, self.path, entries[0][1] if entries else None)

    def text(self, *keys: str) -> str:
        entries = self._all(keys)[1]
        return entries[0][0].strip("\"'") if entries else ""

    def words(self, *keys: str) -> list[str]:
        return [_plain(value) for value, _ in self._all(keys)[1]]

    def word(self, *keys: str) -> str:
        return _plain(self.text(*keys))

    def lists(self, *keys: str) -> list[list[float]]:
        """The numbers at each repeat of a key. A list has braces, or more than one comma."""
        key, entries = self._all(keys)
        found = []
        for value, line in entries:
            several = value.startswith("{") or value.count(",") > 1
            numbers = [_number(part) for part in (re.findall(r"[^\s,{}]+", value) if several else [value])]
            if None in numbers or not numbers:
                raise InputError(f"'{key.lstrip(';')}' must be a number; correct the header", self.path, line)
            found.append([number for number in numbers if number is not None])
        return found

    def numbers(self, *keys: str) -> list[float]:
        return [number for numbers in self.lists(*keys) for number in numbers]

    def number(self, *keys: str) -> float | None:
        """A key that has one value, however often it is repeated."""
        numbers = self.numbers(*keys)
        if len(set(numbers)) > 1:
            key = self._all(keys)[0]
            raise self.error(key, f"'{key}' has different values; keep one data set to a header")
        return numbers[0] if numbers else None

    def count(self, *keys: str, default: int | None = None, least: int = 1) -> int:
        key, value = self._all(keys)[0], self.number(*keys)
        if value is None:
            if default is None:
                raise InputError(f"the header has no '{key}'; add it", self.path)
            return default
        if not least <= value < 2**40 or value % 1:
            raise self.error(key, f"'{key}' must be a whole number from {least}, not {value:g}; correct the header")
        return int(value)

    def beside(self, key: str) -> Path | None:
        """The file that a key names, which may be a path on another system or in another letter case."""
        name = Path(self.text(key).replace("\\", "/"))
        folder = self.path.parent
        with reading(self.path, "Interfile"):
            near = [p for p in sorted(folder.iterdir()) if p.name.casefold() == name.name.casefold()]
        for path in [folder / name] * (not name.is_absolute()) + [folder / name.name, *near, folder / name]:
            try:
                if path.is_file():
                    return path
            except OSError:
                continue
        return None

    def data_file(self) -> Path:
        key = "name of data file"
        if not self.has(key):
            raise InputError(f"the header has no '{key}'; add it", self.path)
        path = self.beside(key)
        if path is None:
            raise self.error(key, f"the data file is missing; put it beside the header, or correct '{key}'")
        return path

    def _type(self) -> np.dtype:
        key, order = "number format", self.word("imagedata byte order") or "bigendian"
        kind, sizes = _TYPES.get(self.word(key) or "unsignedinteger", ("", ()))
        if not kind:
            raise self.error(key, f"'{key}' must be float, short float, long float, or signed or unsigned integer")
        size = self.count("number of bytes per pixel", default=sizes[0] if kind == "f" else None)
        if size not in sizes:
            raise self.error("number of bytes per pixel", f"this '{key}' cannot have {size} bytes; correct the header")
        if order not in ("bigendian", "littleendian"):
            raise self.error("imagedata byte order", "the byte order must be BIGENDIAN or LITTLEENDIAN")
        return np.dtype(f"{'>' if order == 'bigendian' else '<'}{kind}{size}")

    def _offset(self) -> int:
        blocks = self.count("data starting block", default=0, least=0)
        return self.count("data offset in bytes", "data offset in bytes [1]", default=_BLOCK * blocks, least=0)

    def stored(self) -> float:
        """How many values the data file has room for."""
        return (self.data_file().stat().st_size - self._offset()) / self._type().itemsize

    def values(self, shape: tuple[int, ...]) -> Array:
        for key in ("data compression", "data encode"):
            if self.word(key) not in ("", "none"):
                raise self.error(key, "compressed or encoded data cannot be read; export them plain")
        path, dtype, offset, count = self.data_file(), self._type(), self._offset(), math.prod(shape)
        if self.stored() != count:
            raise InputError(
                f"its size disagrees with its header {self.path.name}: it has {path.stat().st_size:,} bytes, and "
                f"{' × '.join(str(n) for n in shape if n > 1)} values of {dtype.itemsize} bytes"
                f"{f' after {offset:,} bytes' if offset else ''} need {offset + count * dtype.itemsize:,}; "
                "copy it again, or correct the header's sizes and number format",
                path,
            )
        with reading(path, "data"):
            values = np.fromfile(path, dtype, count, offset=offset).reshape(shape)
        self._check_order(values)
        slope = self.number("image scaling factor [1]", "data rescale slope", "NUD/rescale slope", "rescale slope")
        intercept = self.number("data rescale offset", "NUD/rescale intercept", "rescale intercept")
        if slope is None and self.has("quantification units"):
            # The standard has a word here, and STIR and MedCon a factor.
            slope = _number(self.text("quantification units"))
        with np.errstate(all="ignore"):
            return values.astype(np.float32) * np.float32(slope or 1) + np.float32(intercept or 0)

    def _check_order(self, values: Array) -> None:
        """Swapped floats have absurd exponents, and swapped integers are far larger than they should be."""
        sample = values.ravel()[:: values.size // 100_000 | 1]
        with np.errstate(all="ignore"):
            read, swapped = (np.abs(v[v != 0].astype(float)) for v in (sample, sample.byteswap()))
        remedy = f"set 'imagedata byte order := {'LITTLE' if values.dtype.str[0] == '>' else 'BIG'}ENDIAN'"
        if not (read.size and swapped.size):
            return
        if values.dtype.kind == "f":
            if not 1e-30 < read.max() < 1e30 and 1e-30 < swapped.max() < 1e30:
                raise self.error("imagedata byte order", f"the data make sense only in the other byte order; {remedy}")
        elif read.mean() > 8 * swapped.mean():
            self.warnings.append(f"The data look as if they had the other byte order. If so, {remedy}.")
