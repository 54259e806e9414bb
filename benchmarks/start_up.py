"""The demo, once its forms are compiled, against loading the libraries that it cannot do without."""

import subprocess
import sys
import tempfile
from functools import partial

from harness import in_turns, ratio


def python(*arguments):
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        demo = partial(python, "-m", "fem_inverse", "demo", "--out", folder)
        demo()
        times = in_turns(demo, partial(python, "-c", "from mpi4py import MPI; import dolfinx, matplotlib.figure"))
        ratio("`fem-inverse demo`, second run", "importing DOLFINx and Matplotlib", *times, within=3)
