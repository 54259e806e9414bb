"""Store what this release promises, for `test_released.py` to hold later ones to. All inputs are synthetic.

Run `python tests/record_release.py` on one rank, at the commit that is released. It writes
`tests/stored/release-VERSION`, which must never change afterwards.
"""

import inspect
import json
import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import released_fits as fits
from released import ABSENT, STORED, command, complaints, has_constructor, helped, instances, is_taken, parameters
from resuming import stopped_at

import fem_inverse as fi

ON_THE_SITE = "inputs/site.msh inputs/wells.csv"
SCAN = "inputs/scan.npy --axes views,bins,rows --start-angle 30 --extent 360 --direction cc --pixel-size 20"
# Each with how closely its numbers are held.
RUNS = {
    "source": (
        f"source {ON_THE_SITE} --diffusion sand=1 --diffusion clay=0.7 --velocity=0.5,-0.2 --reaction 0.1 "
        "--dirichlet boundary=0 --noise 2e-3",
        fits.ITERATED,
    ),
    "source-interval": (
        f"source {ON_THE_SITE} --prior tv --alpha 1e-6 --noise 5e-3 --lower 0 --upper 2 --interval clay",
        fits.INTERIOR,
    ),
    "source-uncertainty": (
        f"source {ON_THE_SITE} --fit l2 --prior h1 --alpha 1e-6 --noise 1e-3 --samples 2 --candidates inputs/sites.csv",
        fits.NEWTON,
    ),
    "coefficient": (f"coefficient {ON_THE_SITE} --source 1 --alpha 1e-5 --lower 1.2", fits.ITERATED),
    "heat": ("heat inputs/log.csv --depth 0.03 --diffusivity 5e-7 --alpha 1e-7 --keep-outliers", fits.NEWTON),
    "gravity": ("gravity inputs/stations.csv --density-contrast=-400 --alpha 1e-11 --mesh-size 400", 1e-4),
    "gravity-flow": (
        "gravity inputs/stations.csv --density-contrast=-400 --method irgn --epsilon 1e-9 --end 8 --mesh-size 400",
        fits.ITERATED,
    ),
    "spect": (f"spect {SCAN} --attenuation inputs/mu.npy --attenuation-units 1/cm --iterations 6 --subsets 2", 1e-5),
}
STOPPED_FITS = (
    "source-linf-matrix-free",
    "heat-l2-prior-l1",
    "pde-two-experiments",
    "arrays-inverse-free-rk4",
    "spect-mlem",
)

# Each command's files, and what it cannot do without. Where that has several forms, the first that fits is taken.
BODIES = [{"diffusivity": 5e-7, "depth": 0.1}, {"layer": [2, 1, 2e6], "depth": 0.1}]
BODIES += [{"diffusivity": 5e-7, "mesh": ABSENT, "heated": "top", "position": [1, 1]}]
COMMANDS = {
    "source": (["mesh", "sensors"], [{}]),
    "coefficient": (["mesh", "sensors"], [{}]),
    "heat": (["log"], BODIES),
    "gravity": (["stations"], [{"density_contrast": -400}]),
    "spect": (["projections"], [{}]),
}
COMPANIONS = [{}, {"fit": "l2"}, {"conductivity": 1}, {"thickness": 2}]
# What gives a setting its meaning. A later release is free to refuse it alone.
PARTNERS = {
    "sigma": {"alpha": "balance-paper"},
    "prior_length": {"prior": "h1"},
    "attenuation_units": {"attenuation": ABSENT},
    "tau": {"noise": 2},
    "discrepancy": {"noise": 2},
}
# Values to try, by the help's placeholder. Those that the release takes are stored.
VALUES = {
    "": [True],
    "COLUMN|REGION|GROUP|WINDOW": ["name", 2],
    "REGION.all": ["name", 2, "all"],
    "FILE|MAP|MESH|DIR": [ABSENT],
    r"\[REGION=\]BX.*": [[1, -2], {"sand": [1, 2, 3]}],
    r".*M2_PER_S": [5e-7, {"*": 5e-7}],
    r"\[REGION=\].*": [2, {"*": 0.5}, {"sand": 0.5}],
    "GROUP=VALUE": [{"inflow": -1.5}, 2, "none"],
    "START,END": [[1, 2], ["2024-05-01T00:00", "2024-05-02T00:00"]],
    "ORDER": ["views,-rows,bins"],
    "TIME": [2, "2024-05-01T00:00"],
    "M,W_PER_M_K.*": [[2, 1, 2e6]],
    "MM,SLOPE": [[4, 0.1]],
    "X,Y.*": [[2, 1], [2, 1, 1]],
    "MM.,MM.": [2, [2, 1]],
    "C0.*": [2, [2, 1, 1]],
    "[a-z0-9/|-]+": [],
    ".*": [2],
}
# Of what is only reached through a public name, the manual promises this much.
REACHED = {
    r".*\.(domain|range)": ("vector", "norm", "gather", "function", "whole"),
    r"Scan\.grid": ("axis", "shape", "spacing"),
    r"Result\.bounds": ("lower", "upper"),
    r"read_attenuation\(\)": ("values",),
}


def write_inputs(folder):
    def write_table(name, header, *columns):
        np.savetxt(folder / name, np.column_stack(columns), "%.6g", ",", header=header, comments="")

    folder.mkdir()
    write_table("wells.csv", "x,y,level", fits.POINTS, fits.LEVELS)
    write_table("sites.csv", "x,y", fits.spread(34)[30:])
    write_table("log.csv", "time,temperature", fits.TIMES, fits.TEMPERATURES)
    write_table("stations.csv", "x,anomaly", fits.STATIONS, fits.ANOMALY)
    scan, mu = fits.scan()
    np.save(folder / "scan.npy", scan.counts.astype("<f4"))
    np.save(folder / "mu.npy", mu.astype("<f4"))
    nodes = [f"{7 * row + place + 1} {place / 6} {row / 6} 0" for row in range(7) for place in range(7)]
    corners = [(7 * row + place + 1, 1 + place // 3) for row in range(6) for place in range(6)]
    cells = [f"2 2 {tag} {tag} {n} {n + turn} {n + 8}" for n, tag in corners for turn in (1, 7)]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "PhysicalNames": ["2", '2 1 "sand"', '2 2 "clay"'],
        "Nodes": [str(len(nodes)), *nodes],
        "Elements": [str(len(cells)), *(f"{number} {cell}" for number, cell in enumerate(cells, 1))],
    }
    text = "".join("\n".join([f"${name}", *lines, f"$End{name}\n"]) for name, lines in sections.items())
    (folder / "site.msh").write_text(text)


def python_surface(inputs):
    def signature(function):
        return parameters(function) if inspect.isroutine(function) else None

    def members(path, instance):
        names = [name for name in dir(instance) if not name.startswith("_") and not hasattr(Exception, name)]
        names += [name for name in ("__call__", "__enter__", "__exit__") if name in dir(instance)]
        promised = next((kept for pattern, kept in REACHED.items() if re.fullmatch(pattern, path)), names)
        return {name: signature(getattr(type(instance), name, None)) for name in names if name in promised}

    names = {}
    for name in fi.__all__:
        value = getattr(fi, name)
        names[name] = {"parameters": signature(value)}
        if inspect.isclass(value):
            bases = [base.__name__ for base in value.__mro__[1:] if issubclass(base, Exception)]
            names[name] = {"parameters": parameters(value) if has_constructor(value) else None, "errors": bases}
    with instances(inputs) as found:
        lacking = [name for name in names if names[name].get("errors") == [] and name not in found]
        assert not lacking, f"add {lacking} to `instances`"
        return names, {path: members(path, instance) for path, instance in found.items()}


def settings_of(name):
    """For each flag and each form of its value, settings with it that the command takes."""
    files, needs = COMMANDS[name]
    for flag, placeholder in helped(name).items():
        key, taken = flag[2:].replace("-", "_"), []
        if key == "quiet":
            continue
        refusal = command(name, *files, *["--density-contrast=1"] * (name == "gravity"), f"{flag}=?")[1]
        words = re.search("one of (.*), not", refusal)
        values = next(values for pattern, values in VALUES.items() if re.fullmatch(pattern, placeholder))
        for value in [*(words[1].split(", ") if words else []), *values]:
            given = PARTNERS.get(key, PARTNERS.get(str(value), {})) | {key: value}
            trials = (need | companion | given for companion in COMPANIONS for need in needs)
            found = next((each for each in trials if all(is_taken(*c) for c in complaints(name, files, each))), None)
            assert found or value in values, f"{name} {flag} {value} needs a companion"
            taken += [found] if found else []
        assert taken, f"{name} {flag} needs a value or a companion"
        yield from taken


def stop_halfway(run):
    """`run` writes into the folder that it is given."""
    with TemporaryDirectory() as whole, stopped_at(None, MPI.COMM_WORLD) as pauses:
        run(Path(whole))
    return stopped_at((len(pauses) + 1) // 2, MPI.COMM_WORLD)


def record_command(name, line):
    status, said = command(*line, "--out", f"finished/{name}")
    assert status == 0, said
    with stop_halfway(lambda out: command(*line, "--out", out)):
        assert command(*line, "--out", f"stopped/{name}")[0] == 143


def record_stopped_fit(name):
    def run(folder):
        with fi.checkpointing(folder):
            fits.numbers(name)

    with stop_halfway(run), suppress(fi.Interrupted):
        run(f"stopped-fits/{name}")


def write_json(name, entries):
    """An entry to a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record():
    write_inputs(Path("inputs"))
    names, members = python_surface(Path("inputs"))
    write_json("names.json", names)
    write_json("members.json", members)
    listed = {name: list(helped(*name.split())) for name in ("", *COMMANDS, "run", "demo", "doctor")}
    demos = re.search(r"\{(.*?)\}", command("demo", "--help")[1])[1].split(",")
    write_json("flags.json", listed | {f"demo {name}": [] for name in demos})
    write_json("settings.json", {name: [COMMANDS[name][0], *settings_of(name)] for name in COMMANDS})
    Path("case.toml").unlink()
    write_json("runs.json", {name: [line.split(), tolerance] for name, (line, tolerance) in RUNS.items()})
    for name, (line, _) in RUNS.items():
        record_command(name, line.split())
    write_json("fits.json", {name: fits.numbers(name) for name in fits.FITS})
    fits.numbers("source-l2-state", "saved/source-l2-state")
    for name in STOPPED_FITS:
        record_stopped_fit(name)


if __name__ == "__main__":
    release = STORED / f"release-{fi.__version__}"
    if release.exists():
        sys.exit(f"{release} is recorded already; raise the version first")
    # The reports' pictures would be most of what is stored.
    with TemporaryDirectory() as scratch, patch("fem_inverse.report.page.Page.figure", lambda *_: None):
        os.chdir(scratch)
        record()
        shutil.copytree(scratch, release)
