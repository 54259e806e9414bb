"""Meshes of equal intervals, rectangles or bricks."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_inverse.core.parallel import private


def regular_mesh(comm: MPI.Comm, low: Any, high: Any, cells: Any) -> dolfinx.mesh.Mesh:
    """DOLFINx refuses a side below 2e-16, whatever its unit, so this stretches a unit mesh."""
    counts, kinds = [*map(int, cells)], dolfinx.mesh.CellType
    if len(counts) == 1:
        mesh = dolfinx.mesh.create_unit_interval(private(comm), *counts)
    elif len(counts) == 2:
        mesh = dolfinx.mesh.create_unit_square(private(comm), *counts, kinds.quadrilateral)
    else:
        mesh = dolfinx.mesh.create_unit_cube(private(comm), *counts, kinds.hexahedron)
    nodes = mesh.geometry.x[:, : len(counts)]
    nodes[:] = low + nodes * np.subtract(high, low)
    return mesh
