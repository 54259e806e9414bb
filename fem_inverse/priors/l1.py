"""The prior that keeps the unknown sparse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty
from fem_inverse.priors.prior import Prior


@dataclass(frozen=True)
class L1(Prior):
    """R(x) = ∫|x|, by quadrature at the nodes, for a few point-like sources or pulses. Its name is "l1"."""

    name = "l1"

    def penalty(self, space: Space) -> Penalty:
        return Penalty(space.volumes[:, None, None], space.offset + np.arange(space.local_size)[:, None], space.volumes)
