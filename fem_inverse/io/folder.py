"""The output folder. Files appear in it whole, and replace only what this package wrote there."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root

# Lists each file that we wrote, with its checksums.
_MANIFEST = ".fem-inverse.json"
_MANIFEST_VERSION = 1
# Moved in last, so that whoever waits for it finds the rest in place.
_LAST = "summary.json"
# A scratch folder takes the second name once it is complete. From then on, any run may finish moving its files in.
_WRITING, _WRITTEN = ".writing-", ".fem-inverse.written"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def flush(path: Path) -> None:
    """Wait until a file or a folder is on the disk. Some file systems report that it is full only now."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _manifest(folder: Path) -> dict[str, list[str]]:
    try:
        files = json.loads((folder / _MANIFEST).read_text())["files"]
        return {name: list(sums) for name, sums in files.items() if Path(name).name == name}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _is_ours(path: Path, manifest: dict[str, list[str]]) -> bool:
    return path.is_file() and not path.is_symlink() and checksum(path) in manifest.get(path.name, ())


def is_among(path: Path, inputs: Sequence[Path]) -> bool:
    return path.exists() and any(other.exists() and path.samefile(other) for other in inputs)


def _check(folder: Path, names: Sequence[str], inputs: Sequence[Path]) -> None:
    manifest = _manifest(folder)
    for path in (folder / name for name in names):
        if is_among(path, inputs):
            raise InputError("this input would be overwritten by the results; choose another --out", path)
        if (path.exists() or path.is_symlink()) and not _is_ours(path, manifest):
            cause = (
                "was changed since fem-inverse wrote it" if path.name in manifest else "was not written by fem-inverse"
            )
            raise InputError(f"this file {cause}, and would be overwritten; move it or choose another --out", path)


def _writing(comm: MPI.Comm, folder: Path, work: Callable[[], Path | None]) -> Path | None:
    try:
        return on_root(comm, work)
    except OSError as error:
        raise InputError(f"cannot write the results: {error.strerror}; choose another --out", folder) from error


def check_folder(comm: MPI.Comm, folder: Path, names: Sequence[str], inputs: Sequence[Path] = ()) -> None:
    """Refuse now, before a long solve, what `publishing` would refuse after it. Nothing is left behind."""

    def check() -> None:
        _finish_moving(folder, inputs)
        _check(folder, names, inputs)
        nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()

    _writing(comm, folder, check)


@contextmanager
def publishing(comm: MPI.Comm, folder: Path, inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """Collective. Yields a scratch folder; if the body succeeds, its files move into `folder`."""

    def prepare() -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        _finish_moving(folder, inputs)
        for abandoned in folder.glob(_WRITING + "?" * 8):
            shutil.rmtree(abandoned, ignore_errors=True)
        return Path(tempfile.mkdtemp(prefix=_WRITING, dir=folder))

    scratch = _writing(comm, folder, prepare)
    assert scratch is not None
    try:
        yield scratch
        _writing(comm, folder, lambda: _move_in(scratch, folder, inputs))
    except OSError as error:
        raise InputError(f"cannot write the results: {error.strerror}", folder) from error
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


def _move_in(scratch: Path, folder: Path, inputs: Sequence[Path]) -> None:
    new = {path.name: [checksum(path)] for path in scratch.iterdir()}
    _check(folder, list(new), inputs)
    old = _manifest(folder)
    kept = {name: sums for name, sums in old.items() if name not in new and is_among(folder / name, inputs)}

    _record(kept | new, scratch)
    for name in new:
        flush(scratch / name)
    # Until all have moved, both the old and the new contents count as ours.
    _record({name: old.get(name, []) + new.get(name, []) for name in old | new}, folder, scratch)
    scratch.rename(folder / _WRITTEN)
    _finish_moving(folder, inputs, checked=True)


def _record(files: dict[str, list[str]], folder: Path, scratch: Path | None = None) -> None:
    draft = (scratch or folder) / f"{_MANIFEST}.new"
    draft.write_text(json.dumps({"format_version": _MANIFEST_VERSION, "files": files}))
    flush(draft)
    draft.replace(folder / _MANIFEST)


def _finish_moving(folder: Path, inputs: Sequence[Path], checked: bool = False) -> None:
    """It only renames and deletes, so a full disk cannot stop it. Old and new files never stand beside a summary."""
    written = folder / _WRITTEN
    if not written.is_dir():
        return
    if new := _manifest(written):
        old, waiting = _manifest(folder), [name for name in new if (written / name).exists()]
        if not checked:
            _check(folder, waiting, inputs)
        if _LAST in waiting:
            (folder / _LAST).unlink(missing_ok=True)
        for name in old.keys() - new.keys():
            if _is_ours(folder / name, old) and not is_among(folder / name, inputs):
                (folder / name).unlink()
        for name in sorted(waiting, key=lambda name: name == _LAST):
            (written / name).replace(folder / name)
        (written / _MANIFEST).replace(folder / _MANIFEST)
    written.rmdir()
