"""One run of a command: what every model does between its settings and its results."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.cli.case import case_text, paths_in, stored, written
from fem_inverse.cli.combinations import check_combinations, implied
from fem_inverse.cli.settings import Command
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import FemInverseError, InputError, NotConverged
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, on_root
from fem_inverse.fitting.fits import fit, fit_l2, fit_linf
from fem_inverse.fitting.outliers import outlier_warning
from fem_inverse.fitting.result import Result
from fem_inverse.io.checkpoint import SECONDS_BETWEEN, Checkpoint, earlier_settings, keeping
from fem_inverse.io.folder import check_folder, checksum, is_among
from fem_inverse.io.mesh.formats import mesh_files
from fem_inverse.io.mesh.outline_files import outline_files
from fem_inverse.io.results import FIELD_FILES, FILES, Line, Origin, save_result
from fem_inverse.io.table import listed_lines
from fem_inverse.priors.matern import Matern
from fem_inverse.report.uncertainty import uncertainty_lines

_logger = logging.getLogger("fem_inverse")


class Job:
    """`settings` has every setting of the command, None where it is not set and has no default."""

    def __init__(self, command: Command, given: dict[str, Any], case_file: Path | None = None) -> None:
        PETSc.Sys.popSignalHandler()  # it would turn a closed pipe into a crash report
        self.command, self.comm, self.case_file = command, MPI.COMM_WORLD, case_file
        self.settings = {setting.name: setting.default for setting in command.settings} | given
        # What went wrong after the fit. It is raised once that is safely written.
        self.late_error: FemInverseError | None = None
        self._read: list[str] = []
        # Only a case file that a run wrote has every default spelled out.
        self.is_repeat = case_file is not None and all(
            s.name in given for s in command.settings if s.default is not None
        )
        # What the case file needs, besides the settings, to repeat this run.
        self.resolved: dict[str, Any] = {}
        self.out: Path = self.settings["out"] or Path("results")
        earlier = on_root(self.comm, lambda: earlier_settings(self.out)) if self.settings["resume"] else {}
        self.settings |= implied(command, self.settings, earlier, self.is_repeat)
        check_combinations(self.settings)
        self.inputs = [path for name, value in self.settings.items() if name != "out" for path in paths_in(value)]
        if command.fields == "mesh":
            files = self.inputs
            self.inputs = files + on_root(
                self.comm, lambda: [o for p in files for o in mesh_files(p) + outline_files(p)]
            )
        # A run from the case file of its own output folder leaves that file as it is.
        self._writes_case = self.comm.bcast(case_file is None or not is_among(self.out / "case.toml", [case_file]))
        self.inputs += [case_file] if case_file else []
        self.also_reads([])

    def also_reads(self, files: list[Path]) -> None:
        """Count these among the inputs, and check again that the results can be written."""
        self.inputs += files
        names = [*FIELD_FILES[self.command.fields], *["case.toml"] * self._writes_case]
        asked = self.settings.get
        names += ["deviation.csv"] * bool(asked("uncertainty") or asked("samples"))
        names += [f"{name}.csv" for name in ("samples", "candidates") if asked(name)]
        if asked("geotiff"):
            names += ["solution.tif", *["deviation.tif"] * ("deviation.csv" in names)]
        names += ["map.csv"] * bool(asked("points"))
        names += ["numbers.csv"] * bool(asked("zones") or (asked("time") is not None and "storage" in self.settings))
        names += ["regions.csv"] * bool(asked("labels"))
        check_folder(self.comm, self.out, [*FILES, *names], self.inputs)

    def announce(self, *lines: str) -> None:
        """Say what was read: now, and in the summary and the report."""
        self._read += lines
        if self.comm.rank == 0:
            print(*lines, sep="\n", flush=True)

    def checkpointing(self) -> AbstractContextManager[None]:
        every, resume = self.settings["checkpoint_every"] or SECONDS_BETWEEN, bool(self.settings["resume"])
        return keeping(Checkpoint(self.comm, self.out, self._identity), resume, every)

    def _identity(self) -> dict[str, Any]:
        """Files count by their contents, so that a project can move between two runs."""
        # No map at all is what the first release's checkpoints had.
        settings = stored({k: v for k, v in self.settings.items() if (k, v) != ("crs", "none")}, self.out)
        named = {name: value for name, value in self.settings.items() if name in settings and paths_in(value)}
        identity = {
            name: written(value, lambda path: checksum(path) if path.is_file() else "folder")
            for name, value in named.items()
        }
        counted = [self.case_file, *(path for value in named.values() for path in paths_in(value))]
        others = [path for path in self.inputs if path.is_file() and path not in counted]
        return settings | identity | {"command": self.command.name, "data files": sorted(map(checksum, others))}

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of these settings that have a value, as keyword arguments."""
        return {name: self.settings[name] for name in names if self.settings.get(name) is not None}

    def prior(self, unit: float = 1.0) -> dict[str, Any]:
        """A model's arguments for it, with lengths and a deviation times `unit`. "auto" is left to the fit."""
        name, length, deviation = (self.settings.get(key) for key in ("prior", "prior_length", "prior_deviation"))
        length = None if length is None else (unit * np.array(length)).tolist()
        if name == "matern":
            return {"prior": Matern(length, deviation and unit * deviation)}
        return {"prior_length": length} | ({} if name == "auto" else {"prior": name})

    def fit(self, model: Operator, values: Any, errors: Any, **options: Any) -> Result:
        """The fit that the settings ask for. `options` replace those of the settings."""
        term = self.settings["fit"]
        names = "alpha", "noise", "guess", "method", "sigma", "lower", "upper", "weighting"
        options = self.chosen(*names, *["keep_outliers"] * (term != "l2")) | options
        # Checkpoints go by these functions' names.
        function: Any = {"linf": fit_linf, "l2": fit_l2}.get(term, partial(fit, term=term))
        return self.solved(function, model, values, errors=errors, **options)

    def require_least_squares(self, *names: str) -> None:
        """If any of these is set. No other data term's fit has them."""
        for name in names:
            if self.settings[name] and self.settings["fit"] != "l2":
                raise InputError(
                    f"--{name.replace('_', '-')} does not go with --fit {self.settings['fit']}; leave one of them out"
                )

    def solved(self, fit: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        """The result, or the last iterate if the solver stops short."""
        options |= {"prior": "auto"} if self.settings.get("prior") == "auto" and not self.settings.get("points") else {}
        try:
            return fit(*arguments, **options)
        except NotConverged as failure:
            return failure.result

    def finish(
        self,
        result: Result,
        names: list[str],
        lines: Array | None,
        facts: dict[str, Any],
        truth: Array | None = None,
        findings: Sequence[str] = (),
        line: Line | None = None,
    ) -> None:
        """Write the result and tell the user, who also gets the lines of `findings`.

        Raises NotConverged, after writing, if it is only a last iterate.
        """
        if (outliers := result.details.get("outliers")) and lines is not None:
            where = result.warnings.index(outlier_warning(len(outliers)))
            result.warnings[where] = outlier_warning(len(outliers), f", on {listed_lines(np.unique(lines[outliers]))}")
        if result.bounds is not None:
            for name, bound in (("lower", result.bounds.lower), ("upper", result.bounds.upper)):
                if self.settings[name] is not None and not anywhere(self.comm, result.solution != bound):
                    result.warnings.append(f"The solution lies on its {name} bound everywhere; check --{name}.")
        settings = stored(self.settings, self.out)
        case = case_text(self.command, self.resolved | settings) if self._writes_case else None
        shown = {
            name: written(self.settings[name], lambda path: path.name) if paths_in(self.settings[name]) else value
            for name, value in settings.items()
            if self.command.names_files or not paths_in(self.settings[name])
        }
        facts = {"read": self._read} | facts
        origin = Origin(self.inputs, case, shown, names, lines, truth, facts, line)
        report = save_result(result, self.out, origin, geotiff=bool(self.settings.get("geotiff")))
        if self.comm.rank == 0 and result.converged and (answer := result.details.get("answer")):
            print(*answer, sep="\n", flush=True)
        for warning in result.warnings:
            _logger.warning("warning: %s", warning)
        if self.comm.rank == 0:
            for choice in ("prior", "fit", "alpha"):
                if explanation := result.details.get(f"{choice}_explanation"):
                    print(explanation)
            print(
                f"{'Largest' if np.isnan(result.alpha) else f'α = {result.alpha:.4g}, largest'} residual "
                f"{result.residual_max:.4g}, "
                f"RMS {result.residual_rms:.4g}, {result.seconds:.1f} s"
            )
            if "truth_rms" in facts:
                print(f"Error against the true value: {facts['truth_rms']:.3g} RMS, {facts['truth_max']:.3g} at most")
            for finding in (*uncertainty_lines(result.details), *findings):
                print(finding)
            print(f"Report: {report.absolute()}", flush=True)
        if not result.converged:
            raise NotConverged(result)
        if self.late_error is not None:
            raise self.late_error
