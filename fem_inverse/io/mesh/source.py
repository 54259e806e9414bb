"""The files of one mesh, which share one size limit. Compressed data count by their unpacked size."""

from __future__ import annotations

import gzip
import importlib.util
import io
import math
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.lines import Lines
from fem_inverse.io.text import MEGABYTE, check_size, decode, read_bytes

SIZE_LIMIT = 2048 * MEGABYTE
_GZIP = b"\x1f\x8b\x08"
_SAMPLE = 16_384
# Deflate cannot pack data more tightly than this.
_TIGHTEST = 1032


def import_h5py() -> Any:
    """h5py. Its wheel must bind to the HDF5 that it carries, or it takes the symbols of PETSc's and fails."""
    flags = sys.getdlopenflags()
    spec = importlib.util.find_spec("h5py")
    if spec and spec.origin and Path(spec.origin).parent.with_name("h5py.libs").is_dir():
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import h5py
    finally:
        sys.setdlopenflags(flags)
    return h5py


def parse_xml(data: bytes, path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML: {error}; export it again", path, error.position[0]) from error


class Source:
    """Reads the file at `path` and those that belong to it. Vectors and cell data wait until it `wants_arrays`."""

    def __init__(self, path: Path, wants_arrays: bool = False) -> None:
        self.path, self.wants_arrays, self._size = path, wants_arrays, 0
        self._counted: set[Path] = set()
        self.count(path)

    def count(self, path: Path) -> None:
        """Count a file before it is read."""
        if not path.exists() and path != self.path:
            raise InputError(f"it needs the file {path}, which is missing; copy that file too", self.path)
        check_size(path, SIZE_LIMIT)
        self._counted.add(path)
        self.grow(path.stat().st_size)

    def grow(self, size: int) -> None:
        self._size += max(size, 0)
        if self._size > SIZE_LIMIT:
            raise InputError(
                f"unpacked and with all its parts it has {self._size // MEGABYTE} MB or more, and the limit for a mesh "
                f"is {SIZE_LIMIT // MEGABYTE} MB; save so large a mesh as XDMF with uncompressed HDF5 data",
                self.path,
            )

    def data(self, path: Path | None = None) -> bytes:
        """The bytes of a file, unpacked if it is gzipped. A file that is read twice counts twice."""
        path = path or self.path
        if path not in self._counted:
            self.count(path)
        self._counted.remove(path)
        data = read_bytes(path, SIZE_LIMIT)
        if not data.startswith(_GZIP):
            return data
        # The size at the end is quick to read. But it wraps at 4 GB, and a file that is cut short has none. So it only
        # counts as far as the start bears it out, and the rest is measured before anything is kept.
        likely = len(zlib.decompressobj(wbits=31).decompress(data[:_SAMPLE])) * (len(data) // _SAMPLE)
        self._size -= len(data)
        self.grow(stated := min(int.from_bytes(data[-4:], "little"), likely))
        self._size -= stated
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while part := file.read(MEGABYTE):
                self.grow(len(part))
        return gzip.decompress(data)

    def text(self, path: Path | None = None) -> str:
        return decode(self.data(path), path or self.path)

    def lines(self, comment: str, path: Path | None = None) -> Lines:
        return Lines(self.text(path), path or self.path, comment)

    def head(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(8)

    @contextmanager
    def hdf5(self) -> Iterator[Any]:
        """The open file, with all its datasets counted."""
        h5py = import_h5py()
        if not h5py.is_hdf5(self.path):
            raise InputError("this is not an HDF5 file, as its kind must be; export it again in that form", self.path)
        with h5py.File(self.path, "r") as file:
            file.visititems(lambda _, item: self.unpack(item) if isinstance(item, h5py.Dataset) else None)
            yield file

    def unpack(self, dataset: Any, share: float = 1.0) -> None:
        """Count what an HDF5 dataset, or a share of it, has beyond its size on disk."""
        size = max(math.prod(dataset.shape or ()), math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
        self.grow(int(share * (size - min(dataset.id.get_storage_size(), dataset.file.id.get_filesize()))))


def check_stored(dataset: Any) -> None:
    """HDF5 would fill what the file lacks with zeros."""
    size, stored = math.prod(dataset.shape) * dataset.dtype.itemsize, dataset.id.get_storage_size()
    if size > MEGABYTE and size > 100 * _TIGHTEST * stored and not dataset.is_virtual:
        raise ValueError(f"the array {dataset.name} holds fewer entries than it announces")


def stored(dataset: Any) -> Array:
    check_stored(dataset)
    return dataset[()]


def characters(codes: Any) -> str:
    """A name that is stored as an array of bytes."""
    return codes.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
