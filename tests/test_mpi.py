"""Starts the jobs that need several ranks."""

import re

import pytest
from support import ROOT, launch

ON_THREE_RANKS = """test_meshes error_on_one_rank physics0 physics1 any_ranks_and_any_units a_wave_comes_back
derivatives_and_ranks osem_does_not_depend emission_on_any_ranks test_scale rows_find test_forms test_readings
any_options take_up mean_zero too_small be_definite pairs_the_pivots condition_on first_call all_ranks_take
source-linf source-auto priors_on_an_image source-l2-h1 heat-linf spect-osem gravity-buried matrix-linf
share_a_fact between_the_nodes
rollers poiseuille any_expression stops_at_its_edge slopes_in_every fit_of_the_formula""".split()  # noqa: SIM905


@pytest.mark.timeout(700)
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_parallel_tests_pass(ranks):
    arguments = ["-m", "pytest", "-m", "parallel", "-q", "-p", "no:cacheprovider", "--capture=sys"]
    # With more ranks than cores each collective call is slow, so three run only a few tests of each model.
    arguments += ["-k", " or ".join(ON_THREE_RANKS)] * (ranks > 2)
    job = launch(arguments, ranks, timeout=660, cwd=ROOT)
    assert job.returncode == 0, job.stdout[-3000:] + job.stderr[-6000:]
    assert len(re.findall(r"\d+ passed", job.stdout)) == ranks


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_rank_that_dies_inside_a_solve_ends_the_job(ranks):
    script = """
from mpi4py import MPI
import dolfinx, fem_inverse
model = fem_inverse.SourceProblem(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6), [[0.5, 0.5]])
if MPI.COMM_WORLD.rank == 1:
    model.representers = lambda block: 1 / 0
fem_inverse.fit_linf(model, [1.0], alpha=1.0)
"""
    job = launch(["-c", script], ranks, timeout=90)
    assert job.returncode != 0
    assert job.stderr.count("ZeroDivisionError") == 1
