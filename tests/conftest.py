import os
import re

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

from mpi4py import MPI  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def shared_path(tmp_path):
    """A scratch folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def no_pictures(monkeypatch):
    """Figures are made but not drawn, which is most of a small run's time."""
    monkeypatch.setattr("fem_inverse.report.page.Page.figure", lambda *_: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # One worker compiles each set of kernels. Numba's cache is not safe against two that compile at once.
    for item in items:
        for group, pattern in (
            ("spect", r"spect(?![a-z])|joint_rec"),
            ("heat", "heat|outliers"),
            ("gravity", "gravity|flow"),
        ):
            if re.search(pattern, item.nodeid):
                item.add_marker(pytest.mark.xdist_group(group))
                break


def pytest_runtest_logreport(report):
    # A rank that fails alone would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"{report.nodeid} failed on rank {MPI.COMM_WORLD.rank}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
