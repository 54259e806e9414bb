"""The manual's snippets run."""

import re
import shlex
import shutil

import pytest
from support import ROOT, real_input, run_job

from fem_inverse.cli.main import _parser, main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = [
    pytest.param(language, text, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, (language, text) in enumerate(re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL))
    if language != "sh" or re.match(r"(\.venv/bin/)?fem-inverse ", text)
]


def located(word):
    """The examples name public data by file name alone."""
    if "/" in word or not re.search(r"\.(csv|txt|dat|hs|gz|xg)$", word):
        return word
    return str(next(real_input("").rglob(word)))


@pytest.mark.slow
@pytest.mark.parametrize(("language", "text"), SNIPPETS)
def test_snippet(tmp_path, monkeypatch, language, text):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    if language == "python":
        names = {}
        exec(text, names)
        assert "model" in names
    elif language == "toml":
        (tmp_path / "case.toml").write_text(text)
        assert main(["run", "case.toml"]) == 0
    else:
        for line in text.splitlines():
            assert main([located(word) for word in shlex.split(line)[1:]]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles], name


@pytest.mark.parametrize("status", [0, 143])
def test_the_slurm_script_queues_itself_again_when_stopped(tmp_path, status):
    """Slurm's commands are stand-ins, which only note their arguments."""
    script = re.search(r"#!/bin/bash.*?(?=```)", (ROOT / "docs/clusters.md").read_text(), re.DOTALL)[0]
    stand_ins = f'srun() {{ echo "$@"; return {status}; }}; scontrol() {{ echo "$@"; }}; module() {{ :; }}\n'
    job = run_job(["bash", "-c", stand_ins + script], HOME=str(tmp_path), SLURM_JOB_ID="7")
    command, *after = job.stdout.splitlines()
    assert job.returncode == status and after == ["requeue 7"] * bool(status)
    assert _parser().parse_args(command.split()[2:]).resume


def test_commands_behind_a_launcher_are_valid():
    lines = re.findall(r"(?m)^ *mpiexec .*?fem-inverse (.*)", "".join(page.read_text() for page in PAGES))
    assert lines and all(_parser().parse_args(shlex.split(line)).command for line in lines)
