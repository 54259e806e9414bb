"""The same answers on any number of ranks, and nothing left behind. test_mpi.py runs these on 2 and 3."""

import gc
import re
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc
from support import SELF, WORLD, bump, relative, rounded, scattered, square, summary, synthetic, table

from fem_inverse import InputError, SourceProblem, fit_l2, fit_linf
from fem_inverse.core.parallel import together

pytestmark = pytest.mark.parallel


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "sensors", "physics", "options"),
    [
        (fit_linf, 60, {}, {}),
        (fit_linf, 2, {}, {"alpha": 1e-4}),
        (fit_linf, 60, {"prior": "h1", "dirichlet": {"xmin": 0.002}}, {"alpha": "balance"}),
        (fit_linf, 60, {"solver": "multigrid"}, {"alpha": 1e-4}),
        (fit_linf, 60, {"diffusion": 0.01}, {"alpha": 1e-3, "method": "state"}),
        (fit_linf, 60, {}, {"alpha": 1e-3, "method": "state"}),
        (fit_linf, None, {}, {}),
        (fit_l2, 60, {}, {}),
        (fit_l2, None, {}, {"method": "state"}),
    ],
)
@pytest.mark.usefixtures("no_pictures")
def test_all_ranks_agree_with_one(shared_path, fit, sensors, physics, options):
    points, physics = sensors and scattered(sensors), physics | {"velocity": (-2, 1)}
    for comm in (WORLD, SELF)[: 2 if WORLD.rank == 0 else 1]:
        with SourceProblem(square(14, comm), points, **physics) as model:
            if sensors:
                values = rounded(synthetic(points, velocity=(-2, 1)), 15)[0]
            else:
                values = model(model.domain.vector(bump)) + 5e-4 * model.range.random(7)
            fit(model, values, **options).save(shared_path / str(comm is WORLD))
    WORLD.barrier()
    many, one = shared_path / "True", shared_path / "False"
    assert summary(many)["ranks"] == WORLD.size
    assert summary(many)["alpha"] == pytest.approx(summary(one)["alpha"], rel=1e-6)
    for name in ("solution.csv", "fit.csv"):
        ours, theirs = table(many / name), table(one / name)
        assert all(relative(ours[column], theirs[column]) < 1e-6 for column in ours.dtype.names)


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(InputError, match=r"wells\.csv, line 3: bad"), together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise InputError("bad", "wells.csv", 3)

    def fails_on_one_rank(x):
        return x[0] / (1 / (WORLD.size - 1 - WORLD.rank))

    with pytest.raises(ZeroDivisionError):
        SourceProblem(square(4), dirichlet={"boundary": fails_on_one_rank})
    with SourceProblem(square(4)) as model, pytest.raises(InputError, match="infinite"):
        fit_linf(model, np.full(model.range.local_size, np.inf if WORLD.rank == 0 else 1.0))


def megabytes():
    gc.collect()
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


@pytest.mark.slow
def test_many_solves_leak_nothing(capfd):
    if WORLD.size > 2:
        pytest.skip("one and two ranks cover both of PETSc's ways of freeing objects")
    mesh, points = square(6), scattered(6)
    values = synthetic(points)

    def solves(count):
        for _ in range(count // 10):
            with SourceProblem(mesh, points, velocity=(1, 0), prior="h1") as model:
                fit_l2(model, values, alpha=1e-4, method="state")
                for alpha in np.logspace(-4, -1, 9):
                    fit_linf(model, values, alpha=alpha)

    # Memory is judged on one rank. On two a leak shows on PETSc's list at once, and solves are slow.
    count = 1000 if WORLD.size == 1 else 50
    solves(count // 5)
    PETSc.garbage_cleanup(WORLD)
    before = megabytes()
    solves(count)
    assert megabytes() - before < 4
    # In parallel, an object that was dropped without `destroy` waits on this list.
    capfd.readouterr()
    PETSc.garbage_view(WORLD)
    assert set(re.findall(r"Total entries: (\d+)", capfd.readouterr().out)) <= {"0"}
