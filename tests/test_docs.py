"""The manual's snippets run."""

import re
import shlex
import shutil

import pytest
from support import ROOT, real_input

from fem_inverse.cli.main import main

SNIPPETS = [
    pytest.param(language, text, id=f"{page.stem}-{number}")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for number, (language, text) in enumerate(re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL))
    if language != "sh" or re.match(r"(\.venv/bin/)?fem-inverse ", text)
]


def located(word):
    """The examples name public data by file name alone."""
    if "/" in word or not re.search(r"\.(csv|txt|dat|hs|gz|xg)$", word):
        return word
    return str(next(real_input("").rglob(word)))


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
