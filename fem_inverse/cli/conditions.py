"""From the flags and the wells' table to a model's arguments: what drives the state in each experiment."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.cli.layout import experiment_key
from fem_inverse.cli.survey import Survey
from fem_inverse.cli.values import Values
from fem_inverse.core.errors import InputError
from fem_inverse.fem import compat
from fem_inverse.fem.wells import Wells, is_of_points, too_near
from fem_inverse.io.selection import listed_values
from fem_inverse.io.table import listed_lines

_BY_EXPERIMENT = ("dirichlet", "flux", "robin", "source")
# Up to so many vertices, a fit of a few numbers can afford elements of second degree: when steady, and in time.
_SMALL, _SMALL_IN_TIME = 20_000, 1200


class Conditions:
    """Collective.

    Attributes:
        each: For each experiment, the arguments that drive it.
    """

    def __init__(self, job: Job, survey: Survey) -> None:
        self._settings, self._survey, self._domain = job.settings, survey, survey.site.domain
        self._chosen, times = job.chosen, survey.layout.times
        self.values = Values(job, survey.site, times is not None, [] if times is None else times.tolist())
        self._made: dict[str, Any] = {}
        self.each = [self._of(name) for name in survey.layout.names]
        self._check_experiments()

    def arguments(self, few_numbers: bool) -> dict[str, Any]:
        """A model's. With several experiments, those that drive it are lists."""
        layout, mesh = self._survey.layout, self._domain.mesh
        options = self._chosen("degree", "solver")
        options |= self.each[0] if len(self.each) == 1 else {key: [e[key] for e in self.each] for key in self.each[0]}
        small = (_SMALL if layout.times is None else _SMALL_IN_TIME) / 10 ** (self._domain.dimension - 2)
        if few_numbers and mesh.topology.index_map(0).size_global <= small:
            options.setdefault("degree", max(2, compat.coordinate_element(mesh).degree))
        if layout.times is not None:
            initial = self._settings["initial"]
            options |= {"times": layout.times, "clock": self.values.clock}
            options |= {} if initial is None else {"initial": self.values.of("initial", initial, kind="scalar")}
        return options

    def storage(self) -> Any:
        """As a coefficient, if it is given."""
        given = self._settings["storage"]
        return None if given in (None, "auto") else self.values.by_region("storage", given, None, "positive")

    def _of(self, experiment: str) -> dict[str, Any]:
        given = {name: self._own(self._settings[name], experiment) for name in _BY_EXPERIMENT}
        found: dict[str, Any] = {"source": self._source(given.pop("source")), "wells": self._wells(experiment)}
        for name, values in given.items():
            found[name] = values and {key: self._on_group(name, key, value) for key, value in values.items()}
        return found

    def _own(self, values: dict[str, Any] | None, experiment: str) -> dict[str, Any] | None:
        """Those for all experiments, and then those that are headed with this one's name."""
        if values is None or self._survey.site.sensors.experiments is None:
            return values
        names, shared, own = {experiment_key(name) for name in self._survey.layout.names}, {}, {}
        for key, value in values.items():
            head, colon, group = key.partition(":")
            if not colon or self._domain.named(key):
                shared[key] = value
            elif experiment_key(head) not in names:
                known = listed_values(self._survey.layout.names)
                raise InputError(f"in {key!r}, there is no experiment {head!r}; the readings have {known}")
            elif experiment_key(head) == experiment_key(experiment):
                own[group.strip() or "*"] = value
        return {key: value for key, value in shared.items() if key not in own} | own

    def _on_group(self, name: str, key: str, value: Any) -> Any:
        """Experiments with the same value get the same object, and so the same matrix."""
        if (mark := repr((name, key, value))) not in self._made:
            self._made[mark] = (
                self.values.robin(name, value, key) if name == "robin" else self.values.of(name, value, key, "scalar")
            )
        return self._made[mark]

    def _source(self, given: dict[str, Any] | None) -> Any:
        if not given:
            return None
        at_points = {key: rate for key, rate in given.items() if is_of_points(self._domain, key)}
        for key in given.keys() - at_points.keys() - {"*"}:
            if (groups := self._domain.named(key)) and all(g.dimension < self._domain.dimension for g in groups):
                raise InputError(f"--source needs a region or a group of points; for the facets of {key}, give --flux")
        if not (rest := {key: value for key, value in given.items() if key not in at_points}):
            return at_points
        spread = self.values.by_region("source", rest, 0.0)
        return (spread if isinstance(spread, dict) else {"*": spread}) | at_points if at_points else spread

    def _rows(self, experiment: str) -> np.ndarray:
        """Those of the wells' table that run in it. One that names no experiment runs in all."""
        assert self._survey.wells is not None
        rows, wanted = self._survey.wells.rows, experiment_key(experiment)
        if rows.experiments is None or self._survey.site.sensors.experiments is None:
            return np.ones(len(rows.lines), bool)
        return np.array([not name or experiment_key(name) == wanted for name in rows.experiments])

    def _wells(self, experiment: str) -> Wells | None:
        survey, timing = self._survey, self._survey.timing
        if survey.wells is None or not (rows := self._rows(experiment)).any():
            return None
        rates, start, end = (each[rows] for each in np.broadcast_arrays(timing.rates, timing.start, timing.end))
        wells = Wells(survey.wells.rows.points[rows], rates, start=start, end=end)
        self._question(wells, experiment)
        return wells

    def _question(self, wells: Wells, experiment: str) -> None:
        survey, sensors = self._survey, self._survey.site.sensors
        is_near = too_near(self._domain, np.unique(wells.points, axis=0), sensors.points, 0.5)
        is_near &= survey.layout.experiments == survey.layout.names.index(experiment)
        if is_near.any():
            survey.warnings.append(
                f"The readings on {listed_lines(sensors.lines[is_near])} are within half a cell of a well, where the "
                "fitted value depends on the mesh. Refine it there; put a reading in the well at the well's radius."
            )

    def _check_experiments(self) -> None:
        survey, path = self._survey, self._settings["wells"]
        names, rows = survey.layout.names, survey.wells.rows if survey.wells else None
        named = [] if rows is None or rows.experiments is None else [name for name in rows.experiments if name]
        if survey.site.sensors.experiments is None:
            if len({*map(experiment_key, named)}) > 1:
                raise InputError(
                    f"it has the experiments {listed_values(named)}; name the readings' column for them with "
                    "--experiment, or keep the rows of one",
                    path,
                )
            return
        read = {experiment_key(name) for name in names}
        if unread := [name for name in named if experiment_key(name) not in read]:
            if len(unread) == len(named):
                cause = f"its experiments are {listed_values(named)}, but the readings' are {listed_values(names)}"
                raise InputError(f"{cause}; spell them alike", path)
            survey.warnings.append(f"{path.name}: no reading is of the experiment {listed_values(unread)}.")
        if named and (idle := [name for name, each in zip(names, self.each, strict=True) if each["wells"] is None]):
            survey.warnings.append(f"{path.name}: no well runs in the experiment {listed_values(idle)}.")
        flags = [repr([self._own(self._settings[flag], name) for flag in _BY_EXPERIMENT]) for name in names]
        if len(names) > 1 and not named and len(set(flags)) == 1:
            survey.warnings.append(
                "Nothing tells the experiments apart, so they were fitted as repeats of one. Give the wells a column "
                "headed experiment, or values such as --dirichlet NAME:GROUP=VALUE."
            )
