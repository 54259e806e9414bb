"""Checkpoints: stopping, killing and resuming, on other numbers of ranks too."""

import errno
import json
import os
import shutil
import signal
import time
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from resuming import CASES, POINTS, run, stopped_at
from support import (
    ROOT,
    SELF,
    WORLD,
    launch,
    outcome,
    python_on,
    relative,
    square,
    start_job,
    summary,
    synthetic,
    table,
)

from fem_inverse import InputError, Interrupted, SourceProblem, checkpointing, fit_l2, fit_linf
from fem_inverse.cli.main import main
from fem_inverse.core.exchange import by_labels
from fem_inverse.io import checkpoint
from fem_inverse.solvers.flows import following

pytestmark = pytest.mark.usefixtures("no_pictures")

MESH, WELLS = ROOT / "meshes/aquifer.msh", ROOT / "meshes/aquifer_wells.csv"
PHYSICS = ["--velocity=0.5,0", "--diffusion", "sand=40", "--diffusion", "silt=15", "--dirichlet", "inflow=0"]
# It leaves its process number, and waits a little at each pause, so that any machine is in time to kill it.
RANK = """
import os, pathlib, sys, time
from fem_inverse.cli.main import main
from fem_inverse.core.journal import Journal
from fem_inverse.report.page import Page
Page.figure, pause = lambda *_: None, Journal.pause
Journal.pause = lambda journal: (time.sleep(float(os.environ["DELAY"])), pause(journal))
pathlib.Path(f"{os.getpid()}.pid").touch()
sys.exit(main(sys.argv[1:]))
"""


def source(out, *flags, wells=WELLS):
    return ["source", str(MESH), str(wells), *PHYSICS, "--out", str(out), *flags]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def same_solution(first, second):
    return relative(table(first / "solution.csv")["value"], table(second / "solution.csv")["value"]) < 1e-6


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fem_inverse.report.page.Page.figure", lambda *_: None)
        assert main(source(out)) == 0
    return out


@pytest.fixture
def stopped(tmp_path):
    """The folder of a run that SIGTERM stopped."""
    with stopped_at(4, SELF):
        assert main(source(tmp_path / "out")) == 143
    return tmp_path / "out"


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_a_stopped_solver_goes_on_to_the_same_answer(shared_path, name):
    """It stops on all ranks, goes on and stops again on one, and ends on all."""

    def alone(stop_at=None):
        return WORLD.bcast(run(name, shared_path, SELF, stop_at) if WORLD.rank == 0 else None)

    expected, pauses = alone()
    assert run(name, shared_path, WORLD, stop_at=(pauses + 1) // 2)[0] is None
    assert alone(stop_at=max(pauses // 5, 1))[0] is None
    found, left = run(name, shared_path, WORLD)
    # These stop at a gap of 1e-8, which fixes the solution to about its root.
    assert relative(found, expected) < (1e-4 if name in ("total-variation", "least-squares-l1") else 1e-6)
    # TAO forgets its curvature, and a flow can only be taken up where its multistep method starts afresh.
    assert name == "tao" or left <= 0.5 * pauses + (following._STEPS_BETWEEN_RESTARTS if name == "flow" else 2)
    assert not (shared_path / checkpoint.FOLDER).exists()


@pytest.mark.slow
def test_a_run_that_is_killed_at_random_moments_loses_nothing(tmp_path, unbroken):
    out, rng = shutil.copytree(unbroken, tmp_path / "out"), np.random.default_rng(0)
    index, earlier = out / checkpoint.FOLDER / "index.json", contents(out)
    flags = ["--prior", "l2", "--lower", "0", "--noise", "0.6"]
    command = ["-c", RANK, *source(out, *flags, "--resume", "--checkpoint-every", "1e-6")]
    assert main(source(tmp_path / "whole", *flags)) == 0

    def stages():
        return json.loads(index.read_text())["stages"] if index.exists() else []

    for ranks, number in ((2, signal.SIGKILL), (1, signal.SIGKILL), (3, signal.SIGTERM), (1, signal.SIGKILL)):
        before, job = stages(), start_job([*python_on(ranks), *command], tmp_path, DELAY="0.05")
        while stages() == before and job.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.25))
        processes = sorted(tmp_path.glob("*.pid"))
        with suppress(ProcessLookupError):
            os.kill(int(rng.choice(processes).stem), number)
        ended = outcome(job)
        assert ended.returncode == 143 if number == signal.SIGTERM else ended.returncode != 0, ended.stderr
        assert ("resuming from" in ended.stderr) == bool(before) and "done again" not in ended.stderr
        assert len(stages()) >= len(before) and contents(out) == earlier
        for process in processes:
            process.unlink()
    ended = outcome(start_job([*python_on(2), *command], tmp_path, DELAY="0"))
    assert ended.returncode == 0 and "resuming from" in ended.stderr, ended.stderr
    assert same_solution(out, tmp_path / "whole") and not index.parent.exists()
    assert summary(out)["alpha"] == pytest.approx(summary(tmp_path / "whole")["alpha"], rel=1e-6)


@pytest.mark.slow
def test_a_case_file_resumes_too_and_the_inputs_may_move(stopped, unbroken, tmp_path, capsys):
    moved = shutil.copy(WELLS, tmp_path / "moved.csv")
    shutil.copytree(stopped, tmp_path / "other")
    assert main(source(stopped, "--resume", wells=moved)) == 0
    assert main(["run", str(unbroken / "case.toml"), "--out", str(tmp_path / "other"), "--resume"]) == 0
    assert capsys.readouterr().err.count("resuming from") == 2
    assert same_solution(stopped, unbroken) and same_solution(tmp_path / "other", unbroken)
    assert "resume =" not in (stopped / "case.toml").read_text()


def test_a_checkpoint_of_other_inputs_or_settings_is_refused_and_kept(stopped, tmp_path, capsys):
    kept, changed = contents(stopped / checkpoint.FOLDER), tmp_path / WELLS.name
    changed.write_text("".join(WELLS.read_text().splitlines(keepends=True)[:-1]))
    assert main(source(stopped, "--resume", wells=changed)) == 2
    assert "differs in sensors" in capsys.readouterr().err
    assert main(source(stopped, "--resume", "--reaction", "1e-3", "--keep-outliers")) == 2
    assert "differs in keep-outliers, reaction" in capsys.readouterr().err
    assert contents(stopped / checkpoint.FOLDER) == kept


@pytest.mark.parametrize("change", ["mesh", "diffusion", "readings", "noise", "fit"])
def test_in_python_another_fit_is_refused(tmp_path, change):
    def fit(mesh=6, diffusion=1.0, readings=1.0, noise=1e-3, fit=fit_linf):
        model = SourceProblem(square(mesh, SELF), POINTS, diffusion=diffusion)
        with model, checkpointing(tmp_path, resume=True, comm=SELF):
            return fit(model, readings * synthetic(POINTS), noise=noise)

    with stopped_at(2, SELF), pytest.raises(Interrupted):
        fit()
    with pytest.raises(InputError, match="this checkpoint is of another"):
        fit(**{change: {"mesh": 7, "diffusion": 1.01, "readings": 1.001, "noise": 2e-3, "fit": fit_l2}[change]})


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["index", "cut", "missing", "newer"])
def test_a_damaged_checkpoint_is_refused(stopped, capsys, damage):
    index = stopped / checkpoint.FOLDER / "index.json"
    if damage in ("index", "newer"):
        text = index.read_text()
        index.write_text(text[:99] if damage == "index" else text.replace('version": 1', 'version": 2'))
    for path in index.parent.glob("*.npz") if damage in ("cut", "missing") else ():
        path.write_bytes(path.read_bytes()[:-50]) if damage == "cut" else path.unlink()
    assert main(source(stopped, "--resume")) == 2
    assert ("upgrade" if damage == "newer" else "damaged") in capsys.readouterr().err
    assert main(source(stopped)) == 0 and not index.parent.exists()


def test_a_checkpoint_of_format_1_is_read(tmp_path):
    """The stored one is of `CASES["working-set"]`, stopped on two ranks."""
    expected, pauses = run("working-set", tmp_path, SELF)
    shutil.copytree(ROOT / "tests/stored/checkpoint-1", tmp_path / checkpoint.FOLDER)
    found, left = run("working-set", tmp_path, SELF)
    assert relative(found, expected) < 1e-6 and left < 0.6 * pauses


SIGNALLED = """
import os, signal, sys, time
import numpy as np
import fem_inverse as fi
from fem_inverse.core import journal
journal._GRACE = 0.2
try:
    with fi.checkpointing("."):
        fi.fit_l2(fi.as_operator(np.eye(3)), [1, 2, 3], noise=0.1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(float(sys.argv[1]))
except fi.Interrupted:
    sys.exit(143)
"""


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 100])
def test_sigterm_after_the_last_pause_still_ends_the_process(tmp_path, seconds):
    ended = launch(["-c", SIGNALLED, seconds], cwd=tmp_path, timeout=60)
    assert ended.returncode == (-signal.SIGTERM if seconds else 143), ended.stderr


def no_space(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.slow
@pytest.mark.parametrize("full_at", [1, 2, 3])
def test_a_full_disk_leaves_the_last_checkpoint_whole(stopped, unbroken, monkeypatch, capsys, full_at):
    calls, fsync = [], os.fsync

    def filling(descriptor):
        calls.append(None)
        return fsync(descriptor) if len(calls) < full_at else no_space()

    with monkeypatch.context() as patch, stopped_at(3, SELF):
        patch.setattr(os, "fsync", filling)
        assert main(source(stopped, "--resume", "--checkpoint-every", "1e-6")) == 143
    assert "No space left on device" in capsys.readouterr().err
    assert main(source(stopped, "--resume")) == 0
    assert "resuming from" in capsys.readouterr().err and same_solution(stopped, unbroken)


@pytest.mark.parallel
@given(st.integers(0, 40), st.integers(0, 2**32 - 1))
def test_rows_find_their_labels_on_any_rank(count, seed):
    rng = np.random.default_rng(seed)
    labels, rows = rng.choice(2**62, count, replace=False), rng.normal(size=(count, 2))
    held, wanted = (rng.permutation(count)[rng.integers(0, WORLD.size, count) == WORLD.rank] for _ in range(2))
    assert np.array_equal(by_labels(WORLD, rows[held], labels[held], labels[wanted]), rows[wanted])
    assert by_labels(WORLD, rows[held], labels[held], np.r_[labels[wanted], -1]) is None
