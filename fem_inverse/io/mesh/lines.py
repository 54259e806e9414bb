"""Reading a text mesh line by line or word by word, so that an error can name its line."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.text import split_lines


class Lines:
    """The words of each line that has any before a `comment` mark. As a context it explains what goes wrong."""

    def __init__(self, text: str, path: Path, comment: str) -> None:
        self.path, self.number, self.text = path, 0, ""
        self._comment, self._lines = comment, enumerate(split_lines(text), 1)
        self._left: Iterator[str] = iter(())

    def __enter__(self) -> Lines:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, ValueError | LookupError | OverflowError) and not isinstance(error, InputError):
            causes = {IndexError: "too few entries", KeyError: f"{error} is unknown or not supported"}
            cause = next((text for kind, text in causes.items() if isinstance(error, kind)), error)
            raise InputError(f"cannot read this: {cause}; export the mesh again", self.path, self.number) from error

    def __iter__(self) -> Iterator[list[str]]:
        for number, text in self._lines:
            if words := text.partition(self._comment)[0].split():
                self.number, self.text, self._left = number, text, iter(())
                yield words

    def line(self) -> list[str]:
        for words in self:
            return words
        raise ValueError("the file holds fewer entries than it announces")

    def word(self, at_end: str | None = None) -> str:
        """The next word, on this line or a later one."""
        if (word := next(self._left, None)) is None:
            word, *rest = self.line() if at_end is None else next(iter(self), [at_end])
            self._left = iter(rest)
        return word

    def peek(self) -> str:
        """The next word, which stays to be read. At the end of the file it is "end"."""
        word = self.word("end")
        self._left = iter([word, *self._left])
        return word

    def count(self) -> int:
        if (count := int(self.word())) < 0:
            raise ValueError(f"{count} is not a count")
        return count

    def table(self, rows: int, width: int, kind: type = int) -> Array:
        """The next numbers, however they are spread over lines."""
        if rows < 0 or not 0 < width < 1000:
            raise ValueError(f"it announces {rows} rows of {width} numbers")
        numbers, words = array("q" if kind is int else "d"), list(self._left)
        while len(numbers) + len(words) < rows * width:
            numbers.extend(map(kind, words))
            words = self.line()
        missing = rows * width - len(numbers)
        numbers.extend(map(kind, words[:missing]))
        self._left = iter(words[missing:])
        return np.array(numbers).reshape(rows, width)


def whole(values: Array) -> Array:
    """Node numbers or tags that were read among real numbers."""
    if not ((np.abs(values) < 2**53) & (values == np.round(values))).all():
        raise ValueError("a node's number or a tag is not a whole number")
    return values.astype(np.int64)
