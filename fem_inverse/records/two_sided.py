"""What the report needs of a wall with an unknown on either side."""

from __future__ import annotations

from dataclasses import dataclass

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import SeriesView


@dataclass(frozen=True)
class TwoSidedView(SeriesView):
    """With the flux into the far side at the same times, the span in which that is determined, and any deviation."""

    back: Array
    back_determined: Array
    back_deviation: Array | None
