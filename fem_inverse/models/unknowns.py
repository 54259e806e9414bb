"""The kinds of unknown that a PDE can have."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.priors.prior import Prior


class Unknown:
    guess: Any
    positive: bool
    lower: Any
    upper: Any
    scale: float | None

    def __post_init__(self) -> None:
        if self.scale is not None:
            require_positive("an unknown's scale", self.scale)


@dataclass(frozen=True)
class Scalar(Unknown):
    """An unknown number. It needs no prior, and the result has its standard deviation.

    Args:
        guess: Where the fit starts.
        positive: Whether it is above zero. It is then fitted by its logarithm, so a guess far off will do.
        lower, upper: Bounds, which are met exactly.
        scale: The size of a fair change of it. By default the guess's, or the distance between the bounds.
    """

    guess: float
    _: KW_ONLY
    positive: bool = False
    lower: float | None = None
    upper: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.guess, Real) and math.isfinite(self.guess)):
            raise InputError(f"a Scalar's guess must be one finite number, not {self.guess!r}")


@dataclass(frozen=True)
class Field(Unknown):
    """An unknown function of the place, and with `times` of the time too.

    Args:
        space: Any DOLFINx function space, or its element, such as ("DG", 0). By default continuous elements of the
            mesh's degree, or the state's if it is a value of that.
        guess: The prior guess: a constant, a function of x, a DOLFINx function or UFL. By default 0, or 1 if positive.
        on: The region or the part of the boundary on which it is unknown. Elsewhere it keeps its guess.
            By default a Dirichlet value lives on its group.
        prior: A `Prior` or its name. By default the model's.
        positive: Whether it is above zero. The prior and the standard deviation are then those of its logarithm.
        lower, upper: Bounds, in any form that the guess may have.
        scale: By how much it may differ from the guess, beside the other fields. By default each field gets the
            same say in the readings.
        times: For a `TransientProblem`: the times between which it is linear, or their number.
    """

    space: Any = None
    _: KW_ONLY
    guess: Any = None
    on: Any = None
    prior: Prior | str | None = None
    positive: bool = False
    lower: Any = None
    upper: Any = None
    scale: float | None = None
    times: Any = None


@dataclass(frozen=True)
class History(Unknown):
    """An unknown number that varies in time, for a `TransientProblem`. In a form it stands for its value at t.

    Args:
        guess: A number or a function of t. By default 0, or 1 if positive.
        times: Those between which it is linear, or their number. By default they are evenly spaced, about as
            closely as the readings.
        prior, positive, lower, upper, scale: As for a `Field`.
    """

    guess: Any = None
    _: KW_ONLY
    times: Any = None
    prior: Prior | str | None = None
    positive: bool = False
    lower: Any = None
    upper: Any = None
    scale: float | None = None
