"""How much of each voxel of a grid each label of another image fills. Label numbers are never interpolated."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import MAX_VALUES, Volume
from fem_inverse.io.nuclear.resampling import parallel_axes
from fem_inverse.records.scan import Grid

# Headers round positions by up to this share of a voxel.
_ROUNDING = 2e-3
# A tilted image's voxels are cut into pieces of an eighth of the grid's, if that makes no more than this many.
_FEW_PIECES = 2**24


def _cuts(volume: Volume, to_grid: Array, grid: Grid) -> list[Array]:
    """Along each of the volume's axes, in its voxels. Each piece lies in one of the grid's voxels, or is small."""
    shape, sources = volume.values.shape, parallel_axes(volume.values.shape, volume.affine, grid)
    if sources is None:
        sizes = np.abs(to_grid[:3, :3]).max(axis=0)
        choices = [np.ceil(fineness * sizes) for fineness in (8, 4, 2)]
        parts = next((each for each in choices if np.prod(each * shape) <= _FEW_PIECES), choices[-1])
        if np.prod(parts * shape) > 2 * MAX_VALUES:
            raise InputError("it is tilted, and too large to be placed; crop it, or reslice it", volume.files[0])
        return [np.linspace(0, count, count * int(each) + 1) for count, each in zip(shape, parts, strict=True)]
    cuts = []
    for count, (source, axis) in zip(shape, enumerate(np.argsort(sources)), strict=True):
        step = to_grid[axis, source]
        faces = (np.arange(grid.shape[axis] + 1) - to_grid[axis, 3]) / step
        within = (faces > 0) & (faces < count) & (np.abs(faces - faces.round()) > _ROUNDING / max(1, abs(step)))
        cuts.append(np.union1d(np.arange(count + 1), faces[within]))
    return cuts


def overlaps(volume: Volume, numbers: Array, grid: Grid) -> tuple[sparse.csr_array, Array]:
    """The shares [label, voxel], and each label's ml outside the grid. `numbers` are the volume's values but 0."""
    # From here on, both images count their voxels from a corner.
    to_grid = np.linalg.solve(grid.affine, volume.affine)
    to_grid[:3, 3] += 0.5 - to_grid[:3, :3].sum(axis=1) / 2
    cuts, voxels = _cuts(volume, to_grid, grid), int(np.prod(grid.shape))
    (across, down, along), lengths = ((cut[1:] + cut[:-1]) / 2 for cut in cuts), [np.diff(cut) for cut in cuts]
    scale, found = abs(np.linalg.det(to_grid)), []
    # A slice at a time, since a CT's grid can fill much of the memory.
    for height, thickness in zip(along, lengths[2], strict=True):
        plane = volume.values[:, :, int(height)][np.ix_(across.astype(int), down.astype(int))]
        i, j = np.nonzero(plane)
        places = np.floor(to_grid[:3, :2] @ [across[i], down[j]] + to_grid[:3, 2:] @ [[height], [1]]).astype(int)
        inside = ((places >= 0) & (places < np.array(grid.shape)[:, None])).all(axis=0)
        # One more voxel stands for all that is outside.
        columns = np.where(inside, np.ravel_multi_index(tuple(places), grid.shape, "clip"), voxels)
        keys, key_of = np.unique(np.searchsorted(numbers, plane[i, j]) * (voxels + 1) + columns, return_inverse=True)
        found.append((keys, np.bincount(key_of, lengths[0][i] * lengths[1][j]) * (thickness * scale)))
    keys, shares = map(np.concatenate, zip(*found, strict=True))
    matrix = sparse.csr_array((shares, np.divmod(keys, voxels + 1)), (len(numbers), voxels + 1))
    return matrix[:, :voxels], matrix[:, [voxels]].toarray().ravel() * grid.millilitres
