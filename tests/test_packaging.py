"""The package as it is installed, and the shape of its code."""

import ast
import graphlib
import re
import runpy
import shutil
import subprocess
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from support import ROOT, launch, summary

import fem_inverse

PACKAGE = ROOT / "fem_inverse"
# What each part may import of the package, besides itself.
ALLOWED = {
    "core": set(),
    "kernels": {"core"},
    "priors": {"core"},
    "records": {"core", "priors"},
    "solvers": {"core", "kernels", "priors"},
    "fem": {"core", "records"},
    "models": {"core", "fem", "kernels", "priors", "records"},
    "report": {"core", "records"},
    "io": {"core", "fem", "records", "report", "_version"},
    "fitting": {"core", "io", "priors", "records", "solvers"},
    "uncertainty": {"core", "fitting", "priors", "solvers"},
    "pipelines": {"core", "fitting", "io", "models", "records"},
}
# A summary names DOLFINx's version.
EXCEPTIONS = {("io/results.py", "dolfinx")}


def git(*arguments, cwd):
    subprocess.run(
        ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", *arguments], cwd=cwd, check=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_package_runs_its_demo_outside_the_checkout(tmp_path, origin):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "results"))
    if origin == "wheel":
        assert launch(["-m", "build", "--wheel", "--no-isolation", source]).returncode == 0
        (target,) = (source / "dist").glob("*.whl")
    else:
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
            git(*command, cwd=source)
        target = f"git+{source.as_uri()}"
    job = launch(["-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, target])
    assert job.returncode == 0, job.stderr
    shutil.rmtree(source)
    where = launch(["-c", "import fem_inverse; print(fem_inverse.__file__)"], cwd=tmp_path, PYTHONPATH=str(site))
    assert where.stdout.startswith(str(site))
    job = launch([site / "bin/fem-inverse", "demo"], cwd=tmp_path, PYTHONPATH=str(site))
    assert job.stdout.splitlines()[-1].endswith("results/source/report.html"), job.stderr
    assert summary(tmp_path / "results/source")["converged"]


def test_without_dolfinx_the_command_says_what_to_do(tmp_path):
    script = (
        "import sys; sys.modules['dolfinx'] = None; from fem_inverse.cli.main import main; sys.exit(main(['demo']))"
    )
    job = launch(["-c", script], cwd=tmp_path)
    assert job.returncode == 1
    assert "[fenicsx]" in job.stderr and "Traceback" not in job.stderr


def test_where_nothing_can_work_the_installer_says_what_to_do(tmp_path):
    job = subprocess.run(
        ["sh", ROOT / "scripts/install.sh"],
        cwd=tmp_path,
        env={"PYTHON": "false", "PATH": "/usr/bin:/bin"},
        capture_output=True,
        text=True,
    )
    assert job.returncode == 1
    assert "apt-get install" in job.stderr


def test_only_the_extra_brings_any_part_of_a_sites_stack():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    waiting, brought = project["dependencies"] + project["optional-dependencies"]["dev"], set()
    while waiting:
        needed = Requirement(waiting.pop())
        if needed.name not in brought and (needed.marker is None or needed.marker.evaluate({"extra": ""})):
            brought.add(needed.name)
            for installed in metadata.distributions(name=needed.name):
                waiting += installed.requires or []
    assert "llvmlite" in brought  # so the search reaches what the dependencies depend on
    assert [name for name in brought if re.search("dolfinx|fenics|petsc|slepc|mpi4py|mpich|openmpi", name)] == []


def test_the_image_takes_every_dependency_from_debian_or_at_its_pinned_version():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    recipe, names = (ROOT / "Dockerfile").read_text(), {Requirement(line).name for line in needed}
    lacking = {name for name in names if f"python3-{name}" not in recipe.split()}
    assert lacking == set(re.findall(r"grep '\^(\w+)=='", recipe))
    assert lacking <= set(re.findall(r"(?m)^(\w+)==", (ROOT / "constraints.txt").read_text()))


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(fem_inverse, name).__doc__ for name in fem_inverse.__all__)


def test_the_api_reference_is_that_of_the_docstrings():
    reference = runpy.run_path(str(ROOT / "scripts/api_reference.py"))["reference"]()
    assert reference == (ROOT / "docs/api.md").read_text(), "run `make docs`"


def imports(node):
    """Those inside functions too, and those for the type checker."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_go_one_way(part):
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*ALLOWED, "cli"}
    for path in (PACKAGE / part).rglob("*.py"):
        for name in imports(ast.parse(path.read_text())):
            if (path.relative_to(PACKAGE).as_posix(), name) not in EXCEPTIONS:
                top, inner = f"{name}.".split(".")[:2]
                assert top != "fem_inverse" or inner in ALLOWED[part] | {part}, f"{path} imports {name}"
                assert top not in ("dolfinx", "ufl", "basix") or part in ("fem", "models"), f"{path} imports {name}"


def test_no_import_runs_in_a_circle():
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    needs = {
        module: {each for name in imports(ast.parse(path.read_text())) for each in (name, name.rpartition(".")[0])}
        for module, path in files.items()
    }
    order = [*graphlib.TopologicalSorter({module: needs[module] & files.keys() for module in files}).static_order()]
    assert order.index("fem_inverse.io.results") < order.index("fem_inverse.fitting.result")  # a lazy import
    assert not any("fem_inverse" in needed for needed in needs.values())  # the public names would hide a circle
