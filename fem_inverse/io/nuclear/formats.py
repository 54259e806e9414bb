"""Which format a file has. Its content decides, since DICOM and Interfile have no fixed suffix."""

from __future__ import annotations

import zlib
from pathlib import Path

from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.header import Header
from fem_inverse.io.nuclear.raw import first_bytes, reading

NAMES = {"interfile": "Interfile", "dicom": "DICOM", "nifti": "NIfTI", "numpy": "NumPy"}


def sniff(path: Path) -> str | None:
    head = first_bytes(path, 8192)
    # Old DICOM files have no preamble, and begin with an early element of group 2 or 8.
    bare = head[:2] in (b"\x02\x00", b"\x08\x00") and b"1.2.840.10008." in head
    if head[128:132] == b"DICM" or bare:
        return "dicom"
    if head.startswith(b"\x93NUMPY") or (head.startswith(b"PK\x03\x04") and b".npy" in head[:300]):
        return "numpy"
    if head.startswith(b"\x1f\x8b\x08"):
        with reading(path, "gzip"):
            head = zlib.decompressobj(wbits=31).decompress(head, 600)
    if head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0":
        return "nifti"
    text = head.replace(b"\0", b"").lower()
    return "interfile" if b":=" in text and (b"interfile" in text or b"matrix" in text) else None


def identify(path: Path) -> tuple[str, Path]:
    """The format, and the file to open: for an Interfile data file, its header."""
    kind = sniff(path)
    if kind:
        return kind, path
    with reading(path, "data"):
        siblings = sorted(p for p in path.parent.iterdir() if p.stem.casefold() == path.stem.casefold())
    # SIMIND and STIR pair .a00 with .h00, .ict with .hct and .s with .hs, and one stem may have several pairs.
    partners = {".h" + path.suffix[1:].lower(), ".h" + path.suffix[2:].lower()}
    headers = [p for p in siblings if p.suffix.lower().startswith(".h") and p != path and holds(p, "interfile")]
    for header in sorted(headers, key=lambda p: p.suffix.lower() not in partners):
        if Header(header).data_file().samefile(path):
            return "interfile", header
    raise InputError(
        "this is not Interfile, DICOM, NIfTI (.nii, .nii.gz) or NumPy (.npy, .npz); "
        "if it holds an Interfile's data, give its header (.hs, .hv, .h00, .hdr)",
        path,
    )


def holds(path: Path, kind: str) -> bool:
    try:
        return sniff(path) == kind
    except InputError:
        return False
