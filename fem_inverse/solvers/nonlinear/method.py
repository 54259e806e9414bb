"""The choices that set one of Ramlau's methods apart from another."""

from __future__ import annotations

from dataclasses import dataclass

from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.operator import Bilinear, Operator

# Each method's steps, and whether it reaches a given α by continuation.
_METHODS = {
    "auto": ("R", True),
    "r": ("R", True),
    "s": ("S", False),
    "t": ("T", False),
    "tigra": ("descent", True),
    "itp": ("descent", True),
    "descent": ("descent", False),
}


@dataclass
class Method:
    """The arguments of `fit_nonlinear` that have these names."""

    tolerance: float
    name: str = "auto"
    as_printed: bool = False
    paper_step: bool = False
    tau: float | None = None
    ratio: float | None = None
    first_alpha: float | None = None
    source_norm: float | None = None

    def __post_init__(self) -> None:
        if self.name not in _METHODS:
            raise InputError(f"unknown method {self.name!r}; choose from {', '.join(_METHODS)}")
        self.kind, self.continues = _METHODS[self.name]
        require_positive("the tolerance", self.tolerance)
        for name in ("tau", "first_alpha", "source_norm"):
            if (number := getattr(self, name)) is not None:
                require_positive(name, number)
        if self.ratio is not None and not 0 < self.ratio < 1:
            raise InputError(f"the ratio must be between 0 and 1, not {self.ratio:g}")

    def steps(self, model: Operator) -> str:
        if self.paper_step and not (self.kind == "descent" and isinstance(model, Bilinear)):
            raise InputError("the paper's step size is for steepest descent on a bilinear model")
        return "paper" if self.paper_step else self.kind

    def fall(self, model: Operator, alpha: str | float) -> float:
        """The ratio of one α to the last."""
        # On the way to a given α nothing is decided, so the strides can be longer.
        hurried = not isinstance(alpha, str) and not isinstance(model, Bilinear)
        return self.ratio or (0.7 if self.as_printed or self.kind == "descent" else 0.01 if hurried else 0.1)

    def level(self, noise: float | None) -> float:
        """The misfit at which the discrepancy principle stops."""
        return (noise or 0.0) * (self.tau or (5.0 if self.as_printed else 1.05))
