"""Two spills in an aquifer, found from 120 synthetic well readings that are rounded to 0.5 mg/l."""

from pathlib import Path

from fem_inverse.cli.main import execute

MESHES = Path(__file__).resolve().parent.parent / "meshes"
FLAGS = "--diffusion sand=40 --diffusion silt=15 --velocity=0.5,0 --dirichlet inflow=0"


def run(out: Path) -> None:
    files = [MESHES / "aquifer.msh", MESHES / "aquifer_wells.csv"]
    execute(["source", *map(str, files), *FLAGS.split(), "--out", str(out)])


if __name__ == "__main__":
    run(Path("results/source"))
