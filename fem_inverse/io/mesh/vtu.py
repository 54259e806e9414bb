"""Rewriting the binary arrays of a VTU file so that meshio reads them on any Python.

meshio counts on base64 decoding to stop at the first padding. Recent Pythons go on into what follows: the next
of the appended arrays, or the data behind a header that was encoded apart.
"""

from __future__ import annotations

import base64
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_inverse.core.errors import InputError


@contextmanager
def with_arrays_apart(path: Path) -> Iterator[Path]:
    """The file itself if it will do, else a temporary copy with each array in its own tag."""
    root = _rewritten(path.read_bytes())
    with ExitStack() as held:
        if root is not None:
            try:
                copy = Path(held.enter_context(tempfile.TemporaryDirectory()), "mesh.vtu")
                ElementTree.ElementTree(root).write(copy)
            except OSError as error:
                remedy = "set TMPDIR to a folder with room for one"
                raise InputError(f"reading it needs a temporary copy: {error.strerror}; {remedy}", path) from error
            path, root = copy, None  # frees the tree before meshio builds its own
        yield path


def _rewritten(data: bytes) -> Element | None:
    """None if nothing needs to change, or if the fault is one that meshio will name."""
    try:
        root = ElementTree.fromstring(data)
        appended: str | bytes = root.findtext("AppendedData", "").strip()[1:]
    except ElementTree.ParseError:
        # Raw appended data are not XML. Like encoded ones, they start after an underscore.
        start, end = re.search(rb"(<AppendedData[^>]*>)[^_]*_", data), data.rfind(b"</AppendedData>")
        if start is None or end < start.end():
            return None
        root, appended = ElementTree.fromstring(data[: start.end(1)] + data[end:]), data[start.end() : end]
    if len(root.findall("*/Piece")) > 1:  # meshio would keep only the last one's cells
        raise ValueError("it has several pieces; merge them into one, as ParaView's Clean to Grid does")
    arrays = [*_appended(root, appended), *_with_header_apart(root)]
    for tag, content in arrays:
        _put(root, tag, content if isinstance(content, bytes) else _decoded(content))
    for section in root.findall("AppendedData"):
        root.remove(section)
    return root if arrays else None


def _appended(root: Element, appended: str | bytes) -> Iterator[tuple[Element, str | bytes]]:
    starts = {tag: int(tag.attrib["offset"]) for tag in root.iterfind(".//*[@format='appended']")}
    offsets = sorted({*starts.values(), len(appended)})
    ends = dict(pairwise(offsets))
    for tag, start in starts.items():
        yield tag, appended[start : ends.get(start)]


def _with_header_apart(root: Element) -> Iterator[tuple[Element, str]]:
    """Of a compressed array, meshio cuts the header off before it decodes."""
    if "compressor" not in root.attrib:
        for tag in root.iterfind(".//*[@format='binary']"):
            if "=" in (text := (tag.text or "").strip()).rstrip("="):
                yield tag, text


def _decoded(text: str) -> bytes:
    return b"".join(base64.b64decode(run) for run in re.findall("[^=]+=*", text))


def _put(root: Element, tag: Element, content: bytes) -> None:
    """Encode the array into its tag: in one run, or if it is compressed its header and its blocks in one each."""
    runs = [content]
    if "compressor" in root.attrib:
        word = np.dtype(root.get("header_type", "UInt32").lower()).itemsize
        blocks = int.from_bytes(content[:word], "big" if root.get("byte_order") == "BigEndian" else "little")
        if blocks == 0:  # meshio takes an empty array only as text
            tag.attrib["format"], tag.text = "ascii", " "
            return
        header = (3 + blocks) * word
        runs = [content[:header], content[header:]]
    tag.attrib["format"], tag.text = "binary", b"".join(map(base64.b64encode, runs)).decode()
