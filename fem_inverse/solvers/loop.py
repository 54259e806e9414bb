"""The one loop that runs every iterative method. It owns stopping, progress, history and checkpoints."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from mpi4py import MPI

from fem_inverse.core.journal import Stage, pause
from fem_inverse.core.progress import progress

S = TypeVar("S")


class Iteration(ABC, Generic[S]):
    """A method, as a step over a state. The loop keeps `steps` and `history` up to date.

    Attributes:
        nested: Whether it is only a part of its stage, which then restores it and says when all is done.
        pauses: Whether a checkpoint may be written after each step. Steps that are stages see to that themselves.
    """

    comm: MPI.Comm
    most_steps: int
    steps: int
    history: list[dict[str, Any]]
    nested, pauses = False, True

    @abstractmethod
    def is_done(self, state: S) -> bool:
        """It is asked once of each state, before the step from there."""

    @abstractmethod
    def step(self, state: S) -> S | None:
        """None if the method can go no further."""

    @abstractmethod
    def describe(self, state: S) -> str:
        """A line of progress."""

    def record(self, state: S) -> dict[str, Any] | None:
        """A row for the history, if this step deserves one."""
        return None

    def snapshot(self, state: S) -> dict[str, Any] | None:
        """What `restored` needs, or None if the method could not go on from here."""
        return None

    def restored(self, saved: dict[str, Any]) -> S:
        raise NotImplementedError


def iterate(
    method: Iteration[S], state: S, stage: Stage | None = None, history: Sequence[dict[str, Any]] = ()
) -> tuple[S, bool]:
    """The last state, and whether the method is done there. Collective."""
    saved = stage.saved if stage and not method.nested else {}
    method.steps, method.history = saved.get("steps", 0), list(saved.get("history", history))
    state = method.restored(saved) if saved else state

    def keep(done: bool) -> None:
        if stage and (values := method.snapshot(state)) is not None:
            stage.keep(**values, steps=method.steps, history=list(method.history), done=done and not method.nested)

    while not (saved.get("done") or method.is_done(state)):
        if method.steps >= method.most_steps or (following := method.step(state)) is None:
            return state, False
        state, method.steps = following, method.steps + 1
        progress(method.describe(state))
        if row := method.record(state):
            method.history.append(row)
        keep(done=False)
        if method.pauses:
            pause(method.comm)
    if not saved.get("done"):
        keep(done=True)
    return state, True
