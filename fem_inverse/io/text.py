"""The one place where an input file becomes bytes or lines of text."""

from __future__ import annotations

import codecs
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fem_inverse.core.errors import InputError

MEGABYTE = 2**20
ZIP, OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_size(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError("this is not a file" if path.exists() else "no such file; check the path", path)
    size = path.stat().st_size
    if size > limit:
        raise InputError(
            f"it has {size // MEGABYTE} MB, and the limit for this kind of file is {limit // MEGABYTE} MB",
            path,
        )
    if size == 0:
        raise InputError("the file is empty", path)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        check_size(path, limit)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}", path) from error


@contextmanager
def explained(path: Path, kind: str) -> Iterator[None]:
    """Whatever goes wrong in reading this kind of file becomes an `InputError`."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # libraries raise many kinds on a damaged file
        cause = str(error) or "it is damaged, or not what its name says"
        raise InputError(f"cannot read this {kind}: {cause}; export it again", path) from error


def unzipping(data: bytes, path: Path, limit: int) -> zipfile.ZipFile:
    """The archive, unless it unpacks to more than `limit`. No member is read past the size that it states."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if (size := sum(member.file_size for member in archive.infolist())) > limit:
        raise InputError(
            f"it unpacks to {size // MEGABYTE} MB, and the limit for this kind of file is {limit // MEGABYTE} MB", path
        )
    return archive


def decode(data: bytes, path: Path) -> str:
    """Text in the encoding that the file marks; else UTF-8; else the Western Windows code page."""
    if data.startswith((ZIP, OLD_OFFICE, b"\x1f\x8b")):
        raise InputError("this is a workbook or an archive; save or unpack it as a text file", path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    # Loggers and old editors pad the end of a file.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is not a text file", path, text.count("\n", 0, text.index("\x00")) + 1)
    return text


def read_lines(path: Path, limit: int) -> list[str]:
    return split_lines(decode(read_bytes(path, limit), path))


def split_lines(text: str) -> list[str]:
    # `str.splitlines` also breaks at characters that editors do not count as line ends.
    return re.split(r"(?<!\r)\r*+\n|\r", text)
