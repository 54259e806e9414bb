"""The only code that knows DOLFINx: meshes, function spaces, point probes and PDE matrices."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel finds libmpi only once this has loaded it)
