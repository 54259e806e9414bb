"""Images on a grid of voxels, and their way to and from DOLFINx functions."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.block_space import BlockSpace
from fem_inverse.core.errors import InputError
from fem_inverse.records.scan import Grid


class VoxelSpace(BlockSpace):
    """Images [x, y, z] on `grid`. DOLFINx loads only when a function is asked for or given."""

    def __init__(self, comm: MPI.Comm, grid: Grid, axis: int) -> None:
        self.grid = grid
        super().__init__(comm, grid.shape, axis, spacing=grid.spacing)

    def function(self, vector: Array, space: Any = None) -> Any:
        """The image as a function with a cell for each voxel, or interpolated into a scalar `space`. In mm."""
        import dolfinx
        from scipy.ndimage import map_coordinates

        from fem_inverse.fem.grids import regular_mesh

        grid, linear = self.grid, space is not None
        low = np.array([grid.axis(axis)[0] for axis in range(3)])
        if space is None:
            corners = np.array([low, low + np.multiply(grid.shape, grid.spacing)]) - np.divide(grid.spacing, 2)
            axes = slice(2 if grid.shape[2] == 1 else 3)
            mesh = regular_mesh(self.comm, corners[0, axes], corners[1, axes], grid.shape[axes])
            space = dolfinx.fem.functionspace(mesh, ("DG", 0))
        self._check(space)
        places = ((space.tabulate_dof_coordinates() - low) / grid.spacing).T
        if space.mesh.geometry.dim == 2:
            places[2] = 0
        inside = ((places > -0.5 - 1e-9) & (places < np.array(grid.shape)[:, None] - 0.5 + 1e-9)).all(axis=0)
        function = dolfinx.fem.Function(space, name="activity")
        function.x.array[:] = inside * map_coordinates(self.whole(vector), places, order=int(linear), mode="nearest")
        return function

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, the whole image, or a DOLFINx function, which is zero off its mesh."""
        if not hasattr(values, "function_space"):
            return super().vector(values)
        from fem_inverse.fem.domain import Domain
        from fem_inverse.fem.probes import locate

        space = values.function_space
        self._check(space)
        domain = Domain(space.mesh)
        centres = np.stack(np.meshgrid(*map(self.grid.axis, range(3)), indexing="ij"), axis=-1).reshape(-1, 3)
        location, image = locate(domain, centres[:, : domain.dimension], snap=False), np.zeros(self.size)
        if len(location.mine):
            basis = space.element.basix_element.tabulate(0, location.reference)[0, ..., 0]
            image[location.mine] = (basis * values.x.array[space.dofmap.list[location.cells]]).sum(axis=1)
        space.mesh.comm.Allreduce(MPI.IN_PLACE, image)
        return super().vector(image.reshape(self.shape))

    def _check(self, space: Any) -> None:
        dimension = space.mesh.geometry.dim
        if space.dofmap.index_map_bs != 1 or not (dimension == 3 or (dimension, self.shape[2]) == (2, 1)):
            raise InputError("an image needs a scalar function on a 3D mesh, or on a 2D one if it has one slice")
