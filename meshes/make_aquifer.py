"""Writes aquifer.msh, aquifer_wells.csv and aquifer_heads.csv. All are synthetic.

The readings come from a mesh three times as fine as the one that is saved.
"""

from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import shapely

from fem_inverse import SourceProblem, read_mesh
from fem_inverse.io.mesh.outline import triangulate

HERE = Path(__file__).parent
LENGTH = 1000.0
PHYSICS = {"diffusion": {"sand": 40.0, "silt": 15.0}, "velocity": (0.5, 0.0), "dirichlet": {"inflow": 0.0}}


def spills(x: np.ndarray) -> np.ndarray:
    """Two spills, in mg/l per day."""
    first = np.exp(-((x[0] - 280) ** 2 + (x[1] - 400) ** 2) / 70**2)
    second = np.exp(-((x[0] - 650) ** 2 + (x[1] - 170) ** 2) / 60**2)
    return 0.5 * first + 0.4 * second


def write_mesh(path: Path, edge: float) -> None:
    site = shapely.Polygon([(0, 0.05), (0.45, 0), (1, 0), (1, 0.55), (0.6, 0.62), (0, 0.6)])
    angles = np.linspace(0, 2 * np.pi, 28, endpoint=False)
    lens = shapely.Polygon(np.column_stack([0.7 + 0.12 * np.cos(angles), 0.44 + 0.08 * np.sin(angles)]))
    (outer, sand), (inner, silt) = (triangulate(area, edge / LENGTH, path) for area in (site - lens, lens))
    corners = np.round(np.concatenate([outer[sand], inner[silt]]).reshape(-1, 2) * LENGTH, 3)
    points, numbers = np.unique(corners, axis=0, return_inverse=True)
    inflow = np.flatnonzero(points[:, 0] == 0)
    lines = np.column_stack([inflow[:-1], inflow[1:]])
    tags = [np.full(len(lines), 1), np.repeat([2, 3], [len(sand), len(silt)])]
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 1))),
        [("line", lines), ("triangle", numbers.reshape(-1, 3))],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"inflow": [1, 1], "sand": [2, 2], "silt": [3, 2]},
    )
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=False, float_fmt=".7g")


def main() -> None:
    assert MPI.COMM_WORLD.size == 1
    grid = np.stack(np.meshgrid(np.linspace(70, 950, 15), np.linspace(80, 520, 8)), axis=-1).reshape(-1, 2)
    wells = np.round(grid + np.random.default_rng(1).uniform(-22, 22, grid.shape), 1)
    write_mesh(HERE / "aquifer.msh", 6.0)
    with SourceProblem(read_mesh(HERE / "aquifer.msh"), wells, **PHYSICS) as model:
        readings = np.round(model(model.domain.vector(spills)) * 2) / 2
    # The head under a recharge of 1 mm a day, with the same numbers as transmissivities.
    with SourceProblem(
        read_mesh(HERE / "aquifer.msh"), wells, diffusion=PHYSICS["diffusion"], dirichlet={"inflow": 50.0}
    ) as model:
        heads = np.round(model(model.domain.vector(1e-3)), 2)
    write_mesh(HERE / "aquifer.msh", 18.0)
    for file, name, values, step in (("wells", "nitrate", readings, "0.5 mg/l"), ("heads", "head", heads, "0.01 m")):
        rows = (
            f"W{n:03},{x},{y},{value + 0}\n" for n, ((x, y), value) in enumerate(zip(wells, values, strict=True), 1)
        )
        (HERE / f"aquifer_{file}.csv").write_text(
            f"# Synthetic readings, rounded to {step}\nwell,x,y,{name}\n" + "".join(rows)
        )


if __name__ == "__main__":
    main()
