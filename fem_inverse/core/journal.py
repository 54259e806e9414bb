"""What the solvers have done so far, for checkpoints.

A fit is a sequence of stages, such as the minimisation for one α, and each notes its latest state here.
To resume, the fit runs again from its start. Each stage finds its state and goes on from there, so a
finished one returns at once, and the rules between the stages take the same turns as before.
"""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, Interrupted
from fem_inverse.core.parallel import working_alone

# An integer for each of this rank's rows that does not depend on the number of ranks. Collective.
Labels = Callable[[], Array]

_logger = logging.getLogger("fem_inverse")
_GO_ON, _SAVE, _STOP = range(3)
# Writing takes at most about the reciprocal of this share of a run with the default interval.
_WORK_PER_WRITE = 10
# Outside the solvers nothing pauses. SIGTERM then waits this many seconds for a solver or for the block's end.
_GRACE = 5.0


@dataclass
class Entry:
    """One stage. `fresh` has the values that are not written yet, and `written` is the store's note of the rest."""

    name: str
    key: list[float]
    written: dict[str, Any] = field(default_factory=dict)
    fresh: dict[str, Any] = field(default_factory=dict)
    layouts: dict[str, Labels] = field(default_factory=dict)

    def layout(self, name: str) -> Labels | None:
        """The parts "block.0", "block.1" and so on all have the layout of "block"."""
        return self.layouts.get(name.partition(".")[0])


class Store(Protocol):
    """All methods are collective."""

    comm: MPI.Comm
    # True while it continues a checkpoint whose stages drew their random numbers in the order of the input.
    draws_by_label: bool

    def entries(self, resume: bool) -> list[Entry]: ...

    def read(self, entry: Entry) -> dict[str, Any] | None: ...

    def write(self, entries: list[Entry]) -> None: ...

    def refusal(self, what: str) -> InputError: ...


class Journal:
    def __init__(self, store: Store, resume: bool, every: float, patient: bool) -> None:
        self.store, self._resume, self._every, self._patient = store, resume, every, patient
        self._entries: list[Entry] | None = None
        self._cursor, self._due, self._signalled = 0, time.monotonic() + every, False
        self._handler: Any = None
        self._working, self._stopping = 0, False
        self._timer: threading.Timer | None = None

    def enter(self, name: str, key: list[float], tolerance: float, required: bool) -> Entry:
        """The next entry if it is this stage's. If not, the run has taken another turn, and the rest is of no use."""
        if self._entries is None:
            self._entries = self.store.entries(self._resume)
            # Until now there was nothing to save, and SIGTERM could end the run at once.
            if threading.current_thread() is threading.main_thread():
                self._handler = signal.signal(signal.SIGTERM, self._note_signal) or signal.SIG_DFL
        if self._cursor < len(self._entries):
            found = self._entries[self._cursor]
            same = found.name == name and len(found.key) == len(key)
            if not self.store.comm.bcast(same and np.allclose(found.key, key, tolerance, 0.0, equal_nan=True)):
                if required and found.name.split()[0] == name.split()[0]:
                    raise self.store.refusal("model, other readings or other arguments")
                _logger.info("the rest of the checkpoint does not apply, so that work is done again")
                del self._entries[self._cursor :]
        if self._cursor == len(self._entries):
            self._entries.append(Entry(name, key))
        self._cursor += 1
        return self._entries[self._cursor - 1]

    def _note_signal(self, *_: object) -> None:
        overdue, self._signalled = self._signalled, True
        if self._working:
            return
        if overdue:
            self._pass_signal_on()
        else:
            self._timer = threading.Timer(_GRACE, os.kill, (os.getpid(), signal.SIGTERM))
            self._timer.daemon = True
            self._timer.start()

    def _pass_signal_on(self) -> None:
        """Put the earlier handler back, and give it a SIGTERM that has not been acted on."""
        if self._timer is not None:
            self._timer.cancel()
        if self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)
            if self._signalled and not self._stopping:
                self._signalled = False
                signal.raise_signal(signal.SIGTERM)

    @contextmanager
    def working(self) -> Iterator[None]:
        """For a solver, which pauses from time to time. A SIGTERM after its last pause takes effect at its end."""
        self._working += 1
        try:
            yield
            self._act(_STOP * self._signalled)
        finally:
            self._working -= 1

    def pause(self) -> None:
        self._act(_STOP if self._signalled else _SAVE if time.monotonic() >= self._due else _GO_ON)

    def _act(self, wish: int) -> None:
        started = time.monotonic()
        if self._entries is None or (wish := self.store.comm.allreduce(wish, MPI.MAX)) == _GO_ON:
            return
        outcome = "The checkpoint is written; --resume goes on from it"
        try:
            self.store.write(self._entries)
        except OSError as error:
            outcome = f"The checkpoint could not be written ({error.strerror}); any earlier one is whole"
            if wish == _SAVE:
                _logger.warning("warning: %s.", outcome)
        if wish == _STOP:
            self._stopping = True
            raise Interrupted(f"SIGTERM arrived. {outcome}")
        now = time.monotonic()
        self._due = now + max(self._every, self._patient * _WORK_PER_WRITE * (now - started))

    @contextmanager
    def active(self) -> Iterator[None]:
        before = _journal.set(self)
        try:
            yield
            with self.working():
                pass
        finally:
            _journal.reset(before)
            self._pass_signal_on()


_journal: ContextVar[Journal | None] = ContextVar("journal", default=None)


def journal_of(comm: MPI.Comm) -> Journal | None:
    """None outside `checkpointing`, and for work that not all of its ranks share."""
    journal = _journal.get()
    return journal if journal and not working_alone.get() and comm.size == journal.store.comm.size else None


def pause(comm: MPI.Comm) -> None:
    """Collective. Write the checkpoint if one is due; after SIGTERM, write it and raise `Interrupted`."""
    if journal := journal_of(comm):
        journal.pause()


class Stage:
    """Collective, and false if no checkpoints are kept. `key` gives the numbers that tell it from its like.

    A value is an array, a list of vectors (which comes back as columns), or anything that JSON holds. Those
    named in `layouts` have this rank's rows, and the others are the same on all ranks. None may change later.

    Attributes:
        saved: The values that an earlier run left, if any.
    """

    def __init__(self, comm: MPI.Comm, name: str, key: Callable[[], Iterable[Any]], **layouts: Labels) -> None:
        self._journal = journal_of(comm)
        self.saved: dict[str, Any] = {}
        if self._journal:
            numbers = [np.nan if number is None else float(number) for number in key()]
            self._entry = self._journal.enter(name, numbers, 1e-6, required=False)
            self._entry.layouts = layouts
            self.saved = self._journal.store.read(self._entry) or {}
            if not self.saved:
                self._entry.written = {}

    def __bool__(self) -> bool:
        return self._journal is not None

    def saved_or(self, **start: Any) -> dict[str, Any]:
        return start | self.saved

    def keep(self, **values: Any) -> None:
        if self._journal:
            self._entry.fresh |= values

    def reach(self, **values: Any) -> None:
        """`keep`, and `pause`."""
        if self._journal:
            self.keep(**values)
            self._journal.pause()
