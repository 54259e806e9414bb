"""What recording a release and holding to it have in common. It uses the public API and the command line alone."""

import inspect
import io
import json
import re
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import is_dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import released_fits as fits
import tomli_w

import fem_inverse as fi
from fem_inverse.cli.main import main

STORED = Path(__file__).resolve().parent / "stored"
CHECKPOINT = "fem-inverse.checkpoint"
# No file has this name. A command that complains of it has taken all its settings.
ABSENT = "absent"


def command(*arguments):
    """The exit status, and all that was printed."""
    with io.StringIO() as said, redirect_stdout(said), redirect_stderr(said):
        try:
            status = main([*map(str, arguments)])
        except SystemExit as stop:
            status = stop.code
        return status, said.getvalue()


def helped(*words):
    """The flags that the help lists, each with the placeholder of its value."""
    status, text = command(*words, "--help")
    assert status == 0, text
    return dict(re.findall(r"^  (--[\w-]+) ?(\S*)", text, re.MULTILINE))


def as_flags(settings):
    def spelled(value):
        if isinstance(value, dict):
            return ",".join(f"{group}={spelled(entry)}" for group, entry in value.items())
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)

    flags = {"--" + key.replace("_", "-"): value for key, value in settings.items()}
    return [word for flag, value in flags.items() for word in ([flag] if value is True else [flag, spelled(value)])]


def complaints(name, files, settings):
    """What a command says of these settings and absent files: as flags, and as a case file in the working folder."""
    Path("case.toml").write_text(tomli_w.dumps({"command": name, **dict.fromkeys(files, ABSENT), **settings}))
    return [command(name, *[ABSENT] * len(files), *as_flags(settings)), command("run", "case.toml")]


def is_taken(status, said):
    return status == 2 and f"error: {ABSENT}: " in said


def parameters(function):
    """Name, kind and default of each. A default that is an object goes by its type."""

    def shown(default):
        if isinstance(default, MPI.Comm):
            return default.name
        return repr(default) if isinstance(default, str | int | float | tuple | None) else type(default).__name__

    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_") and each.name != "self"
    ]


def has_constructor(kind):
    return is_dataclass(kind) or inspect.isfunction(kind.__init__)


@contextmanager
def instances(inputs):
    """One of each public class by its name, and what is reached through them by its path."""
    with ExitStack() as stack:
        builders = (fits.source, fits.heat, fits.coefficient, fits.own_pde, fits.basin, fits.regional, fits.spect)
        builders += (fits.arrays, fits.two_variables, fits.deconvolution, fits.feigenbaum)
        scan = fits.scan()[0]
        models = [build()[0] for build in builders] + [fi.JointSpectProblem(scan), fi.BilinearSpectProblem(scan)]
        named = {type(model).__name__: stack.enter_context(model) for model in models}
        named["as_operator()"] = stack.enter_context(fits.matrix()[0])
        found = {f"{name}.{side}": getattr(named[name], side) for name in named for side in ("domain", "range")}
        source, domain = named["SourceProblem"], fi.read_mesh(inputs / "site.msh")
        result = fi.fit_l2(source, fits.LEVELS, alpha=1e-5)
        bounded = fi.fit_linf(source, fits.LEVELS, noise=5e-3, lower=0, upper=2)
        others = [
            *(scan, domain, result, fi.read_sensors(inputs / "wells.csv"), fi.read_log(inputs / "log.csv")),
            *(fi.HalfSpace(1.0), fi.Wall([(1.0, 1.0, 1.0)]), fi.Solid(domain, "xmin", 1.0, 1.0)),
            *(fi.laplace(result), fi.rank_positions(result, fits.POINTS[:2] / 2)),
            *(fi.guaranteed_interval(bounded, source.total()), fi.NotConverged(result), fi.InputError("cause")),
        ]
        found |= {"Scan.grid": scan.grid, "Result.bounds": bounded.bounds}
        found["read_attenuation()"] = fi.read_attenuation(inputs / "mu.npy", scan)
        yield named | {type(each).__name__: each for each in others} | found


def column(path, name):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")[name]


def folder_numbers(folder):
    """The solution and the fitted readings in a folder of results."""
    if (folder / "solution.v").exists():
        solution = np.fromfile(folder / "solution.v", "<f4")
    else:
        solution = column(folder / "solution.csv", "value")
    return {"solution": solution, "fitted": column(folder / "fit.csv", "fitted")}


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))
