"""VTK's XML files: unstructured grids and polygonal data, whole or in pieces.

meshio keeps only one piece, unpacks without a limit, and on recent Pythons misreads arrays that are encoded in runs.
"""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem.distribute import distinct_rows
from fem_inverse.io.mesh.raw import FACET_SHAPES, Block, RawMesh, combined, region_tags, scalar_fields
from fem_inverse.io.mesh.source import Source, parse_xml

_CODES = {
    "vertex": (1,),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 74),
}
_SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes}
_POLYGON, _ROW_BY_ROW = 7, (8, 11)
_UNPACKERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
# The marks of a cell that belongs to another piece, or is blanked.
_GHOST = 1 | 32


class _File:
    """It counts what its arrays will unpack to, and unpacks them only when asked."""

    def __init__(self, source: Source, path: Path) -> None:
        data, appended = source.data(path), b""
        # Raw appended data are not XML. Like encoded ones, they start after an underscore.
        if start := re.search(rb"(<AppendedData[^<>]{0,200}>)\s*_", data):
            end = data.rindex(b"</AppendedData>")
            data, appended = data[: start.end(1)] + data[end:], data[start.end() : end]
        self.root = root = parse_xml(data, path)
        order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.order, self.word = order, np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
        self.compressor = root.get("compressor")
        self.contents = {tag: _decoded((tag.text or "").encode()) for tag in root.iterfind(".//*[@format='binary']")}
        starts = {tag: int(tag.attrib["offset"]) for tag in root.iterfind(".//*[@format='appended']")}
        ends = dict(pairwise(sorted({*starts.values(), len(appended)})))
        encoded = root.find("AppendedData[@encoding='base64']") is not None
        parts = {at: _decoded(appended[at:end]) if encoded else appended[at:end] for at, end in ends.items()}
        self.contents |= {tag: parts.get(at, b"") for tag, at in starts.items()}
        for content in self.contents.values() if self.compressor else ():
            source.grow(sum(self._blocks(content)[0]) - len(content))

    def _blocks(self, content: bytes) -> tuple[list[int], list[int]]:
        """The size of each block when unpacked, and where the blocks start and end."""
        if (count := int(np.frombuffer(content, self.word, 1)[0])) == 0:
            return [], [0]
        _, full, last, *packed = np.frombuffer(content, self.word, 3 + count).tolist()
        return [full] * (count - 1) + [last or full], np.cumsum([(3 + count) * self.word.itemsize, *packed]).tolist()

    def array(self, tag: Element | None) -> Array:
        if tag is None:
            raise ValueError("a piece lacks its points or a list of its cells")
        kind = np.dtype(tag.attrib["type"].lower())
        if tag not in self.contents:
            return np.array((tag.text or "").split(), float if kind.kind == "f" else np.int64)
        content = self.contents[tag]
        if not self.compressor:
            count = int(np.frombuffer(content, self.word, 1)[0]) // kind.itemsize
            return np.frombuffer(content, kind.newbyteorder(self.order), count, self.word.itemsize)
        if self.compressor not in _UNPACKERS:
            raise ValueError(f"{self.compressor} is not supported, but zlib and LZMA are")
        sizes, offsets = self._blocks(content)
        blocks = []
        for size, (start, end) in zip(sizes, pairwise(offsets), strict=True):
            blocks.append(_UNPACKERS[self.compressor]().decompress(content[start:end], size + 1))
            if len(blocks[-1]) != size:
                raise ValueError(f"the array {tag.get('Name')} does not unpack to the size that it announces")
        return np.frombuffer(b"".join(blocks), kind.newbyteorder(self.order))

    def scalars(self, piece: Element, kind: str) -> dict[str, Array]:
        return {tag.get("Name", ""): self.array(tag) for tag, width in _numeric(piece, kind) if width in ("", "1")}

    def rows(self, piece: Element, kind: str) -> dict[str, Array]:
        return {tag.get("Name", ""): self.array(tag).reshape(-1, int(n or 1)) for tag, n in _numeric(piece, kind)}

    def cells(self, piece: Element) -> Iterator[tuple[Block, Array]]:
        """The cells of each kind, and their positions in the piece's list."""
        before = 0
        for section in ("Cells", "Verts", "Lines", "Strips", "Polys"):
            if not (count := int(piece.get(f"NumberOf{section}", 0))):
                continue
            if section == "Strips":
                raise ValueError("triangle strips are not supported, but triangles are")
            arrays = {tag.get("Name"): tag for tag in piece.iterfind(f"{section}/DataArray")}
            nodes, ends = (self.array(arrays.get(name)).astype(np.int64) for name in ("connectivity", "offsets"))
            codes = self.array(arrays.get("types")).astype(int) if section == "Cells" else np.full(len(ends), _POLYGON)
            widths = np.diff(ends, prepend=0)
            if not len(ends) == len(codes) == count or widths.min() < 1 or widths.max() > 9999 or ends[-1] > len(nodes):
                raise ValueError("the lists of its cells do not agree")
            kinds = codes * 10_000 + widths
            for code, width in (divmod(kind, 10_000) for kind in np.unique(kinds).tolist()):
                if code in (2, 4) or (section in ("Verts", "Lines") and width > 2):
                    continue  # clouds of points and polylines only decorate a mesh
                if not (shape := FACET_SHAPES.get(width) if code == _POLYGON else _SHAPES.get(code)):
                    raise ValueError(f"cells of VTK's type {code} with {width} nodes are not supported")
                chosen = np.flatnonzero(kinds == code * 10_000 + width)
                block = Block(shape, nodes[ends[chosen, None] + np.arange(-width, 0)])
                yield block.from_rows() if code in _ROW_BY_ROW else block, before + chosen
            before += count


def _numeric(piece: Element, kind: str) -> Iterator[tuple[Element, str]]:
    """Its arrays of numbers, each with its count of components."""
    for tag in piece.iterfind(f"{kind}/DataArray"):
        if re.fullmatch(r"(U?Int|Float)\d+", tag.attrib["type"]):
            yield tag, tag.get("NumberOfComponents", "1")


def _decoded(text: bytes) -> bytes:
    """A header and its data may be encoded apart."""
    return b"".join(map(base64.b64decode, re.findall(b"[^=]+=*", b"".join(text.split()))))


def piece_files(path: Path, root: Element | None = None) -> list[Path]:
    root = parse_xml(Source(path).data(), path) if root is None else root
    return [path.parent / piece.attrib["Source"] for piece in root.iterfind("*/Piece[@Source]")]


def read_vtu(source: Source) -> RawMesh:
    files = [_File(source, source.path)]
    paths = piece_files(source.path, files[0].root)
    for path in paths:
        source.count(path)
    files = [_File(source, path) for path in paths] or files
    pieces = [(f, piece) for f in files for piece in f.root.iterfind("*/Piece") if int(piece.get("NumberOfPoints", 0))]
    data = [file.scalars(piece, "CellData") for file, piece in pieces]
    # All pieces must take their regions from the same array.
    names = [name for name in (data or [{}])[0] if all(name in d for d in data) and not name.startswith("vtk")]
    tags = region_tags({name: np.concatenate([arrays[name] for arrays in data]) for name in names})
    parts, start = [], 0
    for (file, piece), arrays in zip(pieces, data, strict=True):
        points = file.array(piece.find("Points/DataArray")).reshape(int(piece.attrib["NumberOfPoints"]), -1)
        parts.append(RawMesh(points, [], scalar_fields(file.scalars(piece, "PointData"), len(points))))
        cells = []
        for block, positions in file.cells(piece):
            if "vtkGhostType" in arrays:
                own = arrays["vtkGhostType"][positions].astype(int) & _GHOST == 0
                block, positions = block.part(own), positions[own]
            parts[-1].blocks += [block] if tags is None else block.by_tag(tags[start + positions])
            cells += [(block, positions)] * source.wants_arrays
        if source.wants_arrays:
            parts[-1].add_arrays(file.rows(piece, "PointData"), file.rows(piece, "CellData"), cells)
        start += len(arrays[names[0]]) if names else 0
    return _with_borders_attached(combined(parts)) if len(parts) > 1 else combined(parts)


def _with_borders_attached(raw: RawMesh) -> RawMesh:
    """A piece may have a boundary element without the cell behind it. Such nodes move to the cell's own."""
    top = max((block.dimension for block in raw.blocks), default=0)
    if borders := [block for block in raw.blocks if block.dimension < top]:
        used = np.zeros(len(raw.points), bool)
        for block in raw.blocks:
            used[block.nodes] |= block.dimension == top
        order = np.argsort(~used, kind="stable")
        first, places = distinct_rows(raw.points[order])
        twins = order[first[places]][np.argsort(order)]
        for block in borders:
            block.nodes = np.where(used[block.nodes], block.nodes, twins[block.nodes])
    return raw
