"""The promises of each release, as `record_release.py` stored them. Anything may be added, and nothing taken away.

These tests use the public API and the command line alone. If one fails, mend the code and not what is stored.
"""

import builtins
import hashlib
import logging
import shutil
import tomllib

import numpy as np
import pytest
import released_fits as fits
from released import (
    ABSENT,
    CHECKPOINT,
    STORED,
    command,
    complaints,
    folder_numbers,
    helped,
    instances,
    is_taken,
    parameters,
    read_json,
)

import fem_inverse as fi

pytestmark = pytest.mark.usefixtures("no_pictures")

RELEASES = sorted(STORED.glob("release-*"))
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def each_of(where, marks=lambda name: ()):
    """A test for each entry of a stored table or folder."""
    cases = []
    for release in RELEASES:
        path = release / where
        for name in read_json(path) if path.is_file() else sorted(entry.name for entry in path.iterdir()):
            cases.append(pytest.param(release, name, id=f"{release.name}-{name}", marks=marks(name)))
    assert cases
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture
def project(release, tmp_path, monkeypatch):
    """A copy of the stored files, as the working folder."""
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "project"))
    return tmp_path / "project"


def broken_calls(before, now):
    """The parameters for which a call of the release would now fail, or mean something else."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    broken = []
    for place, (name, kind, default) in enumerate(before):
        new_place, new_kind, new_default = places.pop(name, (None, None, None))
        reachable = new_kind == kind or (new_kind == "POSITIONAL_OR_KEYWORD" and not kind.startswith("VAR"))
        if not reachable or (kind in BY_PLACE and new_place != place) or default not in (None, new_default):
            broken.append(name)
    return broken + [name for name, (_, kind, default) in places.items() if not (default or kind.startswith("VAR"))]


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a=0, b=1, c=2, **more: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b, *, c=2, d: 0, ["b", "d"]),
        (lambda z, b=1: 0, ["a", "c", "z"]),
    ],
)
def test_additions_to_a_signature_are_told_from_breaks(changed, broken):
    assert broken_calls(parameters(lambda a, b=1, *, c=2: 0), parameters(changed)) == broken


@each_release
def test_every_name_takes_the_same_calls(release):
    for name, promised in read_json(release / "names.json").items():
        assert name in fi.__all__
        value = getattr(fi, name)
        if promised["parameters"] is not None:
            assert broken_calls(promised["parameters"], parameters(value)) == [], name
        for base in promised.get("errors", ()):
            assert issubclass(value, getattr(builtins, base, None) or getattr(fi, base)), name


@each_release
def test_every_object_has_its_methods_and_attributes(release):
    with instances(release / "inputs") as found:
        for path, members in read_json(release / "members.json").items():
            for name, promised in members.items():
                member = getattr(found[path], name)
                assert promised is None or broken_calls(promised, parameters(member)) == [], f"{path}.{name}"


@each_release
def test_the_help_lists_every_command_demo_and_flag(release):
    for words, flags in read_json(release / "flags.json").items():
        assert set(flags) <= set(helped(*words.split())), words
    assert command("--version") == (0, f"fem-inverse {fi.__version__}\n")


@pytest.mark.slow
@each_of("settings.json")
def test_every_setting_is_taken_as_a_flag_and_in_a_case_file(release, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files, *taken = read_json(release / "settings.json")[name]
    for settings in taken:
        for status, said in complaints(name, files, settings):
            assert is_taken(status, said), (settings, said)
    for wrong in ({"fit": "unheard-of"}, {"unheard_of": 1}):
        assert not any(is_taken(*each) for each in complaints(name, files, taken[0] | wrong))
    assert is_taken(*command("run", ABSENT, "--out", "results", "--resume", "--checkpoint-every", "5", "--quiet"))


def differences(found, stored):
    return {key: np.abs(np.subtract(found[key], stored[key])).max() / np.abs(stored[key]).max() for key in stored}


def assert_close(found, stored, tolerance):
    assert all(each <= tolerance for each in differences(found, stored).values()), differences(found, stored)


def on_several_ranks(name):
    """One of each model, and the methods that share their work out in ways of their own."""
    few = "source-linf-state source-l2-matrix-free source-linf-prior-tv-bounded source-regions source-field-l2 "
    few += "heat-linf-prior-h1 heat-wall pde-two-experiments gravity-regional spect-osem-blur spect-mlem matrix-l2"
    return [pytest.mark.parallel] * (name in few.split())


@each_of("fits.json", on_several_ranks)
def test_a_fit_keeps_its_numbers(release, name):
    assert_close(fits.numbers(name), read_json(release / "fits.json")[name], fits.FITS[name].tolerance)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def keys(value, path=""):
    """The paths of all keys in a summary, but for the records of a method's steps."""
    if isinstance(value, list):
        return {key for entry in value for key in keys(entry, path)}
    inner = {f"{path}/{key}": entry for key, entry in value.items()} if isinstance(value, dict) else {}
    return set(inner).union(*(keys(entry, key) for key, entry in inner.items() if key not in ("/history", "/work")))


def assert_replaces(old, folder, project, run):
    """`run` writes into `folder`, a copy of `old` that gets a file of the user's."""
    (folder / "notes.txt").write_text("mine")
    before = contents(project)
    stamps = {path.name: (folder / path.name).stat().st_ino for path in old.iterdir()}
    run()
    after = contents(project)
    assert all(after[path] == before[path] for path in before if path.parent != folder or path.name not in stamps)
    assert all(path.parent == folder for path in after.keys() - before.keys())
    manifest = read_json(folder / ".fem-inverse.json")["files"]
    for name in read_json(old / ".fem-inverse.json")["files"]:
        assert (folder / name).stat().st_ino != stamps[name], f"{name} is still the old file"
        assert hashlib.sha256(after[folder / name]).hexdigest() in manifest[name]
    assert keys(read_json(old / "summary.json")) <= keys(read_json(folder / "summary.json"))
    for table in old.glob("*.csv"):
        was, now = (path.read_text().splitlines() for path in (table, folder / table.name))
        assert len(now) == len(was) and f"{now[0]},".startswith(f"{was[0]},"), table.name


def succeeds(*arguments):
    status, said = command(*arguments)
    assert status == 0, said
    return said


@each_of("runs.json")
def test_an_old_case_file_runs_and_replaces_the_old_results_alone(release, name, project):
    old, folder = release / "finished" / name, project / "finished" / name
    case = shutil.copytree(folder, project / "finished" / "copy") / "case.toml"
    assert_replaces(old, folder, project, lambda: succeeds("run", case, "--out", folder))
    assert_close(folder_numbers(folder), folder_numbers(old), read_json(release / "runs.json")[name][1])
    was, now = (tomllib.loads((each / "case.toml").read_text()) for each in (old, folder))
    assert was.keys() <= now.keys()


@each_of("saved")
def test_saving_replaces_the_old_results_alone(release, name, project):
    old, folder = release / "saved" / name, project / "saved" / name
    assert_replaces(old, folder, project, lambda: fits.numbers(name, folder))
    assert_close(folder_numbers(folder), folder_numbers(old), fits.FITS[name].tolerance)


@each_release
def test_old_files_that_a_run_does_not_write_go_unless_they_were_edited(release, project):
    folder, line = project / "finished/source-uncertainty", read_json(release / "runs.json")["heat"][0]
    (folder / "samples.csv").write_text("edited")
    succeeds(*line, "--out", folder)
    assert (folder / "samples.csv").read_text() == "edited"
    assert not (folder / "deviation.csv").exists() and not (folder / "candidates.csv").exists()
    (folder / "fit.csv").write_text("edited")
    assert command(*line, "--out", folder)[0] == 2 and (folder / "fit.csv").read_text() == "edited"


def spoil(checkpoint):
    for path in checkpoint.glob("*.npz"):
        with np.load(path) as arrays:
            changed = {key: each * -0.9 if each.dtype.kind == "f" else each for key, each in arrays.items()}
        np.savez(path, **changed)


def lose_the_last_stage(checkpoint):
    stages = read_json(checkpoint / "index.json")["stages"]
    files = [{note["file"] for note in stage["values"].values() if "file" in note} for stage in stages]
    for stem in [each for each in files if each][-1]:
        (checkpoint / f"{stem}.0.npz").unlink()


def assert_resumes(folder, run, expected, tolerance):
    """`run` goes on in the folder that it is given. It returns the numbers, or None if it fails, and what it said."""

    def after(damage):
        copy = shutil.copytree(folder, folder.with_name(damage.__name__))
        damage(copy / CHECKPOINT)
        return run(copy)

    # A run that started afresh would notice neither.
    (spoilt, remark), (lost, complaint) = after(spoil), after(lose_the_last_stage)
    found, said = run(folder)
    assert found and "resuming from" in said and " again" not in said, said
    assert_close(found, expected, tolerance)
    assert not (folder / CHECKPOINT).exists()
    assert lost is None and "damaged" in complaint
    if spoilt and " again" not in remark and not any(differences(spoilt, found).values()):
        # Newton's method can end on the same bits from anywhere, but not in as many steps.
        steps = [read_json(each / "summary.json").get("newton_steps") for each in (folder, folder.with_name("spoil"))]
        assert steps[0] != steps[1]


@pytest.mark.slow
@each_of("runs.json")
def test_a_command_goes_on_from_an_old_checkpoint(release, name, project):
    line, tolerance = read_json(release / "runs.json")[name]

    def run(folder):
        status, said = command(*line, "--out", folder, "--resume")
        return folder_numbers(folder) if status == 0 else None, said

    assert_resumes(project / "stopped" / name, run, folder_numbers(release / "finished" / name), tolerance)


@each_of("stopped-fits")
def test_a_fit_goes_on_from_an_old_checkpoint(release, name, project, caplog):
    def run(folder):
        caplog.clear()
        try:
            with caplog.at_level(logging.INFO, "fem_inverse"), fi.checkpointing(folder, resume=True):
                return fits.numbers(name, folder), caplog.text
        except fi.FemInverseError as error:
            return None, str(error)

    expected = read_json(release / "fits.json")[name]
    assert_resumes(project / "stopped-fits" / name, run, expected, fits.FITS[name].tolerance)
