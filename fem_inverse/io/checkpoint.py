"""Checkpoints on disk. Arrays go into new files, and only then does a new index take the old one's place."""

from __future__ import annotations

import json
import logging
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, NotConverged, require_positive
from fem_inverse.core.exchange import by_labels
from fem_inverse.core.journal import Entry, Journal, Labels
from fem_inverse.core.parallel import on_root, together
from fem_inverse.io.folder import flush

FORMAT_VERSION = 1
FOLDER = "fem-inverse.checkpoint"
SECONDS_BETWEEN = 60.0
_INDEX = "index.json"
_AFRESH = "start afresh without --resume, or choose another --out"
_logger = logging.getLogger("fem_inverse")


def checkpointing(
    folder: str | PathLike[str], *, resume: bool = False, every: float = SECONDS_BETWEEN, comm: MPI.Comm | None = None
) -> AbstractContextManager[None]:
    """A `with` block whose fits write checkpoints into `folder`, and on SIGTERM raise `Interrupted`. Collective.

    The checkpoint is deleted when the block ends well, so save the results inside it.

    Args:
        resume: Go on from the checkpoint, if there is one, on any number of ranks. The block must make the
            same fits as before. Another model, other readings or other arguments raise `InputError`.
        every: The seconds between checkpoints.
        comm: The ranks of the fits; by default all.
    """
    checkpoint = Checkpoint(MPI.COMM_WORLD if comm is None else comm, Path(folder), dict)
    return keeping(checkpoint, resume, require_positive("the time between checkpoints", every))


@contextmanager
def keeping(checkpoint: Checkpoint, resume: bool, every: float) -> Iterator[None]:
    try:
        with Journal(checkpoint, resume, every, patient=every >= SECONDS_BETWEEN).active():
            yield
    except NotConverged:
        checkpoint.delete()  # going on from it would end the same way
        raise
    checkpoint.delete()


def earlier_settings(parent: Path) -> dict[str, Any]:
    """Those of the run that left a checkpoint in this folder. Opening it reports any damage."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        return dict(json.loads((parent / FOLDER / _INDEX).read_bytes())["identity"])
    return {}


class Checkpoint:
    """The journal's store. `identity` is called on rank 0, and describes the inputs and settings for JSON."""

    def __init__(self, comm: MPI.Comm, parent: Path, identity: Callable[[], dict[str, Any]]) -> None:
        self.comm, self.folder, self._opened = comm, parent / FOLDER, False
        self.draws_by_label = False
        self._identity = cache(lambda: json.loads(_as_json(identity())))

    def refusal(self, what: str) -> InputError:
        return InputError(f"this checkpoint is of another {what}; put them back, {_AFRESH}", self.folder)

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"this checkpoint is damaged ({cause}); {_AFRESH}", self.folder)

    def entries(self, resume: bool) -> list[Entry]:
        entries = on_root(self.comm, lambda: self._read_index(resume))
        self._opened, self.draws_by_label = True, self.comm.bcast(self.draws_by_label)
        return entries

    def _read_index(self, resume: bool) -> list[Entry]:
        identity, path = self._identity(), self.folder / _INDEX
        if not path.exists():
            if resume:
                _logger.info("there is no checkpoint in %s, so the run starts from the beginning", self.folder.parent)
            return []
        if not resume:
            _logger.warning("warning: this run will replace the checkpoint %s; --resume goes on from it", self.folder)
            return []
        try:
            index = json.loads(path.read_bytes())
            if (version := index["format_version"]) != FORMAT_VERSION:
                cause = f"this release reads format_version {FORMAT_VERSION}, not {version!r}; upgrade fem-inverse"
                raise InputError(cause, path)
            before = index["identity"]
            if changed := [name for name in before | identity if before.get(name) != identity.get(name)]:
                raise self.refusal(f"run, which differs in {', '.join(changed).replace('_', '-')}")
            stages, self.draws_by_label = index["stages"], index.get("draws", "by label") == "by label"
            entries = [Entry(str(each["name"]), [*map(float, each["key"])], dict(each["values"])) for each in stages]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise self._damaged(f"{_INDEX} cannot be read") from error
        _logger.info("resuming from %s", self.folder)
        return entries

    def read(self, entry: Entry) -> dict[str, Any] | None:
        """None if its rows cannot be told apart, as when a mesh has two nodes in one place."""
        values = {}
        for name, note in entry.written.items():
            if "value" in note:
                values[name] = note["value"]
            elif (layout := entry.layout(name)) is None:
                with together(self.comm):
                    values[name] = self._part(note, 0, name)
            else:
                with together(self.comm):
                    mine = range(self.comm.rank, note["ranks"], self.comm.size)
                    parts = [self._part(note, rank, name) for rank in mine]
                    labels = [self._part(note, rank, f"{name} labels") for rank in mine]
                # A rank that read no file needs the shape of a row all the same.
                none = self.comm.bcast(parts[0][:0] if parts else None)
                rows, held = np.concatenate([none, *parts]), np.concatenate([np.zeros(0, np.int64), *labels])
                values[name] = by_labels(self.comm, rows, held, layout())
                if values[name] is None:
                    _logger.warning("warning: part of the checkpoint does not fit these ranks, and is computed again")
                    return None
        return values

    def _part(self, note: dict[str, Any], rank: int, name: str) -> Array:
        file = f"{Path(str(note.get('file'))).name}.{rank}.npz"
        try:
            with (self.folder / file).open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                return arrays[name]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise self._damaged(f"{file} cannot be read") from error

    def write(self, entries: list[Entry]) -> None:
        """If this raises OSError, the entries and the last checkpoint are as they were."""
        files: dict[str, dict[str, Array]] = {}
        labels_of = cache(_called)
        notes = [entry.written | self._sort_out(entry, files, labels_of) for entry in entries]
        stages = [{"name": e.name, "key": e.key, "values": note} for e, note in zip(entries, notes, strict=True)]
        on_root(self.comm, lambda: self.folder.mkdir(parents=True, exist_ok=True))
        try:
            with together(self.comm):
                for stem, arrays in files.items():
                    self._write_arrays(self._path(stem), arrays)
            on_root(self.comm, lambda: self._write_index(stages))
        except OSError:
            for stem in files:
                with suppress(OSError):
                    self._path(stem).unlink()
            raise
        for entry, note in zip(entries, notes, strict=True):
            entry.written, entry.fresh = note, {}
        on_root(self.comm, lambda: self._sweep({each.get("file") for note in notes for each in note.values()}))

    def _sort_out(self, entry: Entry, files: dict[str, dict[str, Array]], labels_of: Any) -> dict[str, Any]:
        """Put the fresh arrays into `files`, and return the notes of all fresh values."""
        notes: dict[str, Any] = {}
        stem = self.comm.bcast(uuid.uuid4().hex[:16]) if entry.fresh else ""
        for name, value in entry.fresh.items():
            layout = entry.layout(name)
            if value is None or (layout is None and not isinstance(value, np.ndarray)):
                notes[name] = {"value": value}
                continue
            # A numbered part is never written again, and in a shared file it would keep outdated arrays alive.
            file = stem + "-".join(["", *name.split(".")[1:]])
            notes[name], arrays = {"file": file, "ranks": self.comm.size}, files.setdefault(file, {})
            if layout is not None:
                arrays[name] = np.column_stack(value) if isinstance(value, list) else value
                arrays[f"{name} labels"] = labels_of(layout)
            elif self.comm.rank == 0:
                arrays[name] = value
        return notes

    def _path(self, stem: str) -> Path:
        return self.folder / f"{stem}.{self.comm.rank}.npz"

    def _write_arrays(self, path: Path, arrays: dict[str, Any]) -> None:
        np.savez(path, **arrays)
        flush(path)

    def _write_index(self, stages: list[dict[str, Any]]) -> None:
        new = self.folder / f"{_INDEX}.new"
        index = {"format_version": FORMAT_VERSION, "identity": self._identity(), "stages": stages}
        new.write_text(_as_json(index | {"draws": "by label" if self.draws_by_label else "by place"}))
        flush(new)
        new.replace(self.folder / _INDEX)

    def _sweep(self, needed: set[str]) -> None:
        with suppress(OSError):
            flush(self.folder)  # the new index must be on the disk before the old one's files go
            for path in self.folder.glob("*.npz"):
                if path.name.partition(".")[0] not in needed:
                    path.unlink()

    def delete(self) -> None:
        def remove() -> None:
            with suppress(OSError):
                for name in (_INDEX, f"{_INDEX}.new"):
                    (self.folder / name).unlink(missing_ok=True)
                self._sweep(set())
                self.folder.rmdir()

        if self._opened:
            on_root(self.comm, remove)


def _called(layout: Labels) -> Array:
    return np.asarray(layout(), np.int64)


def _as_json(value: Any) -> str:
    return json.dumps(value, default=lambda each: each.item() if isinstance(each, np.generic) else str(each))
