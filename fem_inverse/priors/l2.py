"""The prior that keeps the unknown small."""

from dataclasses import dataclass

from fem_inverse.priors.prior import Prior


@dataclass(frozen=True)
class L2(Prior):
    """R(x) = ½∫x², for an unknown that is small. Its name is "l2"."""

    name = "l2"
