"""A synthetic torso made of ellipses, whose attenuated projections are known in closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.records.scan import Scan


class Ellipse(NamedTuple):
    """Centre and half-axes in mm, and what it adds to the activity and to μ in 1/cm."""

    x: float
    y: float
    width: float
    height: float
    activity: float
    mu: float


def torso(background: float = 0.1) -> list[Ellipse]:
    """Soft tissue with this share of the heart wall's activity, two lungs, the spine, and the heart as a ring."""
    return [
        Ellipse(0, 0, 165, 115, background, 0.15),
        Ellipse(-85, 0, 48, 70, -0.7 * background, -0.105),
        Ellipse(100, 15, 36, 56, -0.7 * background, -0.105),
        Ellipse(0, 78, 19, 19, -background, 0.12),
        Ellipse(22, -38, 40, 40, 1 - background, 0.0),
        Ellipse(22, -38, 24, 24, background - 1, 0.0),
    ]


def rasterised(ellipses: list[Ellipse], size: int, voxel: float) -> tuple[Array, Array]:
    """The activity and μ, averaged over each pixel of a centred square."""
    places = (np.arange(8 * size) - (8 * size - 1) / 2) * voxel / 8
    fields = np.zeros((2, 8 * size, 8 * size))
    for e in ellipses:
        inside = ((places[:, None] - e.x) / e.width) ** 2 + ((places - e.y) / e.height) ** 2 <= 1
        fields += np.multiply.outer([e.activity, e.mu], inside)
    activity, mu = fields.reshape(2, size, 8, size, 8).mean(axis=(2, 4)).clip(0)
    return activity, mu


def projected(ellipses: list[Ellipse], angles: Array, size: int, voxel: float) -> Scan:
    """A scan of one slice from exact line integrals, eight to a bin. No grid of pixels is involved."""
    phi, offsets = np.radians(angles)[:, None, None], (np.arange(8 * size) - (8 * size - 1) / 2)[:, None] * voxel / 8
    x, y, width, height, activity, mu = np.array(ellipses, float).T
    # Each ray is offset·(−cos, sin) + t·(sin, cos), and meets an ellipse where a·t² + 2b·t + c = 0.
    px, py = (-offsets * np.cos(phi) - x) / width, (offsets * np.sin(phi) - y) / height
    dx, dy = np.sin(phi) / width, np.cos(phi) / height
    a, b, c = dx**2 + dy**2, px * dx + py * dy, px**2 + py**2 - 1
    middle, half = -b / a, np.sqrt(np.maximum(b**2 - a * c, 0)) / a
    ends = -np.sort(-np.concatenate([middle - half, middle + half], axis=-1))
    lengths, centres = ends[..., :-1] - ends[..., 1:], (ends[..., :-1] + ends[..., 1:]) / 2
    inside = np.abs(centres[..., None] - middle[..., None, :]) < half[..., None, :]
    depths = np.maximum(inside @ mu / 10 * lengths, 1e-300)
    arriving = np.exp(depths - depths.cumsum(axis=-1)) * -np.expm1(-depths) / depths
    counts = (inside @ activity * lengths * arriving).sum(axis=-1).clip(0) / voxel
    return Scan(counts.reshape(len(phi), size, 8, 1).mean(axis=2), np.asarray(angles, float), voxel, voxel)
