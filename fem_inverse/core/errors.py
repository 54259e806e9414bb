"""The errors that the package raises on purpose. Each is raised on all ranks together."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any


class FemInverseError(Exception):
    """Base of every error below."""


class InputError(FemInverseError, ValueError):
    """A file or a setting that cannot be used. The message gives the cause and a remedy."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None) -> None:
        # A cause may quote a damaged file.
        cause = cause if len(cause) <= 1500 else f"{cause[:1000]} […] {cause[-400:]}"
        super().__init__(cause)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        if self.file is None:
            return self.cause
        return f"{self.file}{'' if self.line is None else f', line {self.line}'}: {self.cause}"


class LinearSolveError(FemInverseError):
    """A PETSc KSP did not converge."""


class EvaluationError(FemInverseError):
    """A model has no value at this argument, as when its PDE cannot be solved. Solvers then shorten their step."""


class CheckFailed(FemInverseError):
    """A model's derivative or adjoint is wrong. The message says how."""


class NotConverged(FemInverseError):
    """A solver stopped short. `result` holds its last iterate."""

    def __init__(self, result: Any) -> None:
        super().__init__(result.reason)
        self.result = result


class Interrupted(FemInverseError):
    """SIGTERM arrived during `checkpointing`. The message says whether the checkpoint was written."""


class Caution(UserWarning):
    """Something was converted, dropped or overridden. Models and results keep the text in their `warnings`."""


def require_positive(name: str, value: float) -> float:
    if isinstance(value, complex) or not (math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a positive number, not {value:g}")
    return float(value)
