"""Damages good files at random, and reads them. Each must give a sound result or a refusal that names the file.

`python tests/fuzz.py FIRST_SEED COUNT [SAMPLE ...]` prints each failure. It runs in a process of its own, so
that it can cap its memory and each reading's processor time.
"""

import re
import resource
import signal
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from random import Random

from mpi4py import MPI  # noqa: F401

import log_files
import mesh_files
import meshio
import numpy as np
import site_files
import spect_files
from support import SELF
from test_meshes import DECK, PARTLY_GROUPED, WRITERS, unit_cells

from fem_inverse import InputError, Scan, read_labels, read_log, read_projections, read_sensors
from fem_inverse.cli.case import read_case
from fem_inverse.io.mesh.clean import clean
from fem_inverse.io.mesh.formats import read_raw_mesh
from fem_inverse.io.mesh.outline import mesh_outline
from fem_inverse.io.mesh.outline_files import read_outline
from fem_inverse.io.stations import read_stations

SECONDS, GIGABYTES = 10, 1
WORDS = """0 -1 1 2 3 17 1e308 -1e308 1e-320 nan inf 1e999 2000000000 99999999999999999999 1,5 1.234,5 0x10 1_0 ² ٣ −4
" ' , ; # * = : / - [ ] { } < > & $End true 31.02.2020 24:00 9999-12-31 0001-01-01 +99:99 generate""".split()  # noqa: SIM905
WORDS += ["", " ", "\n", "\t", "\r", "\0", "\ufeff", "9" * 5000, "(" * 5000, " " * 20_000, '"' * 2001, "1," * 3000]
WORDS += ["\r" * 200_000, "\t" * 20_000, "\u00a0" * 20_000, "%" * 20_000, "a" * 50_000]
TEXTS = {
    "grouped.msh": PARTLY_GROUPED,
    "deck.inp": DECK,
    "outline.csv": "x,y\n0,0\n4,0\n4,3\n0,3\n0,0\n1,1\n2,1\n2,2\n1,1\n",
    "sensors.csv": 'Site A\nwell;x [m];y [m];head\n"a";1,5;2,25;3\nb;4;5;NA\nc;1.000,5;8;-9,5\n',
    "stations.csv": "x (km),y (km),height,anomaly (mGal)\n" + "".join(f"{k},{k * k % 7},5,-{k}.5\n" for k in range(9)),
    "iso-log.csv": "time,T\n" + "".join(f"2020-03-0{k}T10:00:00+01:00,{k}.5\n" for k in range(1, 9)),
    "dmy-log.csv": "date;time;T (°C)\n" + "".join(f"2{k}.03.2020;0{k}:15 PM;{k},5\n" for k in range(1, 9)),
    "plain-log.csv": "t (min)\tT\n" + "".join(f"{k}\t{k}.5\n" for k in range(9)),
    "case.toml": 'format_version = 1\ncommand = "source"\nmesh = "a.msh"\nsensors = "b.csv"\nvelocity = [0.5, 0]\n'
    'alpha = 1e-3\ndegree = 2\nkeep_outliers = true\nmissing = [-1]\n[diffusion]\nsand = 40\n[dirichlet]\n"in" = 0\n',
}


def samples(folder):
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    points, cells = unit_cells("quadrilateral", 1)
    for name, write in WRITERS.items():
        write(folder / name, meshio.Mesh(points, [("quad", cells)]))
    mixed = meshio.Mesh(points, [("quad", cells[1:]), ("triangle", cells[:1, :3])], cell_data={"a": [[1] * 8, [2]]})
    meshio.xdmf.write(folder / "inline.xdmf", mixed, data_format="XML")
    projector = spect_files.blob_projector(bins=8, rows=2)
    spect_files.write_interfile_scan(folder / "scan.hs", projector, views=3)
    spect_files.write_interfile_scan(folder / "lower.hs", projector, views=3, windows=((119.0, 126.0, 0.1),))
    spect_files.write_interfile_scan(folder / "peak.hs", projector, views=3)
    labels = np.arange(128).reshape(8, 8, 2) % 3
    spect_files.write_interfile_map(folder / "labels.hv", labels, (3, 3, 3))
    spect_files.write_nifti_image(folder / "labels.nii", lambda p: 1 + (p[..., 0] > 0), (3, 3, 2), (3, 3, 3), (1, 2, 3))
    others = [name for files in (site_files, log_files, mesh_files) for name in files.write_samples(folder)]
    return [*TEXTS, *WRITERS, "inline.xdmf", "scan.hs", "lower.hs", "labels.hv", "labels.nii", *others]


def read(path):
    """The numbers that must be finite."""
    if path.suffix == ".toml":
        return [len(read_case(path))]
    if path.stem == "labels":
        return read_labels(path, Scan(np.ones((3, 8, 2)), np.arange(3.0), 4.0, 5.0, centre=(1.0, 2.0, 3.0))).shares.data
    if path.stem == "lower":
        return read_projections(path.with_name("peak.hs"), scatter_windows=path).scatter
    if path.suffix == ".hs":
        return read_projections(path).counts
    if path.stem.startswith("sensors"):
        sensors = read_sensors(path, axes="xy")
        return np.column_stack([sensors.points, sensors.values])
    if path.stem == "stations":
        return read_stations(path, 1.0).readings.points
    if path.stem.endswith("log"):
        return np.asarray(read_log(path).times, float)
    is_outline = path.stem.startswith("outline")
    mesh = clean(SELF, mesh_outline(read_outline(path), path, 3.0) if is_outline else read_raw_mesh(path), path)
    return mesh.points[mesh.cells]


def damaged(data, random):
    for _ in range(random.randint(1, 3)):
        pattern = random.choice([rb"[-+]?[\d.]+", rb"[-+]?\d+", rb"\w+", rb"[^\n]+\n?", rb"(?s)."])
        spans = [match.span() for match in re.finditer(pattern, data)] or [(0, 0)]
        (start, end), other = random.choice(spans), slice(*random.choice(spans))
        word = random.choice(WORDS).encode()
        new = random.choice([word, word, word, b"", data[other], data[start:end] * 2, random.randbytes(1)])
        data = data[:start] + new + (data[end:] if random.random() < 0.95 else b"")
    return data


class TooSlow(BaseException):
    pass


def give_up(*_):
    raise TooSlow


def fault(path):
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        return None if np.isfinite(read(path)).all() else "a result that is not finite"
    except InputError as error:
        unclear = error.file is None or len(str(error)) > 2000
        return repr(error)[:200] if unclear or isinstance(error.__cause__, MemoryError) else None
    except (Exception, TooSlow) as error:
        place = error.__traceback__
        while place.tb_next and place.tb_next.tb_frame.f_code is not give_up.__code__:
            place = place.tb_next
        return f"{repr(error)[:200]} at {Path(place.tb_frame.f_code.co_filename).name}:{place.tb_lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main(first, count, *only):
    signal.signal(signal.SIGPROF, give_up)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in samples(Path(folder)) if name in only or not only]
        for path in paths:
            read(path)
        with suppress(FileNotFoundError):  # only Linux tells
            size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (size + GIGABYTES * 2**30,) * 2)
        warnings.simplefilter("error")
        for path in paths:
            intact = path.read_bytes()
            for seed in range(int(first), int(first) + int(count)):
                path.write_bytes(damaged(intact, Random(seed)))
                if found := fault(path):
                    print(f"{path.name}, seed {seed}: {found}", flush=True)
            path.write_bytes(intact)
    print(f"read {len(paths) * int(count)} files")


if __name__ == "__main__":
    main(*sys.argv[1:])
