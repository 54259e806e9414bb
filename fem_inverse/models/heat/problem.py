"""From the history of a surface's temperature or heat flux to the readings of sensors under it."""

from __future__ import annotations

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import caution, noting
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import LinearOperator
from fem_inverse.core.parallel import joined, on_root, same_everywhere, total
from fem_inverse.core.sparse import SparseForm
from fem_inverse.core.table_space import TableSpace
from fem_inverse.core.watch import Watch
from fem_inverse.fem import inputs
from fem_inverse.fem.domain import as_domain
from fem_inverse.fem.fields import uncertainty_fields, within_bounds, write_xdmf
from fem_inverse.fem.timeline import TimeSpace
from fem_inverse.models.heat import convolution
from fem_inverse.models.heat.bodies import Body, Solid
from fem_inverse.models.heat.realisation import realise
from fem_inverse.models.heat.response import HalfSpaceResponse, Response, response_times
from fem_inverse.priors.names import with_prior
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export, SeriesView
from fem_inverse.records.fit import FitRecord

MOST_NODES = 5_000_000
# Up to this many entries the matrix is assembled.
_ASSEMBLED_ENTRIES = 100_000
_MOST_MIDPOINTS = 5000
# In response times: how long before the record the unknown starts, and the time scale of the H¹ prior.
_LEAD, _PRIOR_LENGTH = 10.0, 1.0
# The first node stands for all earlier time, and weighs as this many leads. Left free, it could tilt the
# body's whole past at no cost, and offset the surface temperature for the whole record.
_PAST = 1000.0
# With less of the record than this between its two undetermined ends, the user is warned.
_LEAST_DETERMINED = 0.25


class HeatProblem(LinearOperator):
    """From the surface's history x(t) to the temperatures in a body. Every rank passes the same arguments.

    Readings have a row for each time and a column for each sensor; NaN marks a missing one.

    Args:
        times: Seconds, `numpy.timedelta64` spans or `numpy.datetime64` stamps, in any order. Steps may be
            uneven, and may have gaps.
        sensors: A depth in metres for each sensor, or for a `Solid` its coordinates.
        body: A `HalfSpace`, a `Wall` or a `Solid`.
        unknown: "temperature", or "flux" for the heat flux into the surface in W/m².
        initial: The body's uniform temperature at the first time, if it was at rest. By default that
            state is unknown, and x starts early enough to stand for it.
        ambient: For a flux and an unknown initial state, the body's temperature long before.
        prior: "h1" for the penalty ∫x² + prior_length²·x′², "l2" for ∫x², "tv" for ∫|x′|, "l1" for ∫|x|,
            "matern", or a `Prior`.
        prior_length: In seconds; by default the response time.
        midpoint: Discretise as Clason and Hansen do: x is constant on even steps up to each time, the
            kernel is sampled at their middles, and the body starts at rest at zero.

    Attributes:
        response_time: depth²/diffusivity for the shallowest sensor, or its like in another body.
        determined: The first and last time, in seconds, at which the readings determine x. They are equal if the
            record is too short to determine anything.
        recorded: Which of this rank's entries of x lie within the record, and not before it.
    """

    def __init__(
        self,
        times: Any,
        sensors: Any,
        body: Body,
        *,
        unknown: str = "temperature",
        initial: float | None = None,
        ambient: float | None = None,
        prior: Prior | str = "h1",
        prior_length: float | None = None,
        midpoint: bool = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if unknown not in ("temperature", "flux"):
            raise InputError(f"the unknown is 'temperature' or 'flux', not {unknown!r}")
        self.unknown, self.comm, self.times = unknown, comm, _as_times(times)
        if not same_everywhere(comm, self.times):
            raise InputError("the ranks were given different times; every rank must pass them all")
        self.seconds, step = _seconds_and_step(self.times)
        first, last, flux = self.seconds.min(), self.seconds.max(), unknown == "flux"
        span = (step, 100 * (last - first))
        self.warnings: list[str] = []
        fixed = inputs.sources(vars(body))
        if isinstance(body, Solid):
            domain = as_domain(body.mesh)
            self.warnings, fixed = list(domain.warnings), [*fixed, *inputs.geometry(domain.mesh)]
        self.watch = Watch(comm, fixed, "the body")
        with noting(self.warnings):
            response = body.response(sensors, flux, span)
            self._initial = 0.0 if midpoint and initial is None else initial
            background = self._background(response, bool(getattr(body, "dirichlet", None)), ambient)
        delays = response_times(response, step, last - first)
        self._nearest, self._step = int(delays.argmin()), step
        self.response_time, self._at_rest = float(delays.min()), initial is not None or midpoint
        if self.response_time > 6 * (last - first):
            raise InputError(
                f"heat takes longer to reach the sensors than the record lasts ({last - first:g} s); "
                "check the depth and the diffusivity, and their units"
            )
        lead = 0 if self._at_rest else int(np.ceil(min(_LEAD * delays.max(), 10 * (last - first)) / step - 1e-6))
        count = lead + int(np.ceil((last - first) / step - 1e-6)) + 1
        if count > MOST_NODES:
            raise InputError(
                f"the record spans {count:,} steps of {step:g} s, and the limit is {MOST_NODES:,}; "
                "look for a wrong time stamp, or choose a window of time"
            )
        if count <= comm.size:
            raise InputError(f"a record of {count} steps is too short for {comm.size} ranks; use fewer")
        settle = 0.0 if self._at_rest else self.response_time / 2
        settled = min(first + settle, last)
        self.determined = (settled, max(settled, last - self.response_time / 4))
        self._midpoint = midpoint
        length = _PRIOR_LENGTH * max(self.response_time, step)
        with self.building(), noting(self.warnings):
            _caution_if_brief(comm, np.ptp(self.determined) / (last - first), last - first, self.response_time)
            start = first - (lead + midpoint / 2) * step
            timeline = TimeSpace(comm, start, step, count, length, _PAST * lead * step * (not flux), midpoint)
            history = self.own(with_prior(timeline, prior, prior_length))
            self.recorded = history.labels() >= lead
            self._grid = grid = convolution.Grid.of(history, lead + (self.seconds - first) / step)
            readings = TableSpace(comm, self.seconds[:, None], grid.rows, len(response.gain), delays)
            # Before its first node, an unknown temperature has stayed at its first value for ever.
            steady = None if flux or self._at_rest else response.gain
            if midpoint:
                if not (isinstance(response, HalfSpaceResponse) and count == len(self.seconds) <= _MOST_MIDPOINTS):
                    raise InputError(f"the midpoint rule needs a half-space and up to {_MOST_MIDPOINTS} even steps")
                matrix = grid.assembled(step * response.kernel((np.arange(count) + 0.5) * step), None)
            else:
                modes = on_root(comm, partial(realise, response, step, count))
                self.recursion = grid.recursion(modes, steady)
                short = count * readings.size <= _ASSEMBLED_ENTRIES
                matrix = (
                    grid.assembled(response.weights(np.arange(count), step), steady)
                    if short
                    else convolution.shell(self.recursion)
                )
            super().__init__(self.own(matrix), history, readings, np.tile(background, (len(self.seconds), 1)))
            if self._initial is not None and not flux:
                # The surface stood at the initial temperature before the record, and x counts from there.
                self.background -= multiply(matrix, history.vector(self._initial))

    def _background(self, response: Response, held: bool, ambient: float | None) -> Array:
        """What the sensors read while nothing has changed. `held`: part of the boundary has a fixed temperature."""
        level = ambient if self._initial is None else self._initial
        if self.unknown == "temperature":
            background = response.background + response.gain * (self._initial or 0.0)
        elif level is None and not held:
            raise InputError("a flux sets only changes of temperature; give `ambient`, such as the first reading")
        else:
            background = response.background + (0.0 if held or level is None else level)
        if ambient is not None and (self.unknown == "temperature" or held or self._initial is not None):
            caution(self.comm, "The ambient temperature plays no part: it is for a flux into a body of unknown level.")
        if held and self._initial is not None and not np.allclose(background, self._initial, 1e-6, 0.0):
            caution(
                self.comm,
                "A body with a fixed temperature on its boundary cannot rest at another, so it was taken to start in "
                f"its steady state, in which the sensors read {', '.join(f'{each:.6g}' for each in background)}.",
            )
        return background

    def default_guess(self, measured: Array) -> Any:
        """For a temperature, the constant that fits best, so that °C and K give the same answer; for a flux, zero.

        The guess is all that is known of the time before the record. A record that starts flat at its
        lowest or highest, as a heating test does, was more likely there before than at its mean.
        """
        if self.unknown == "flux":
            return 0.0
        if self._initial is not None:
            return self._initial
        used = ~np.isnan(measured)
        unit = multiply(self.matrix, self.domain.vector(1.0))
        changes = measured - self.background
        overlap, square = total(self.comm, np.array([unit[used] @ changes[used], unit[used] @ unit[used]]))
        if not square > 0:
            return 0.0
        mean, sensors = overlap / square, self.range.size // len(self.times)
        levels = self.range.gather(changes / np.where(unit > 0, unit, np.nan)).reshape(-1, sensors)[:, self._nearest]
        start, first = _resting_level(self.seconds, levels, self.response_time), self.seconds.min()
        if start is None:
            return mean
        return lambda t: mean + (start - mean) * np.exp(-(t - first).clip(0) / max(self.response_time, self._step))

    def sparse_form(self, x: Array) -> SparseForm | None:
        return self.recursion.sparse_form() if hasattr(self, "recursion") else None

    def history(self, solution: Array) -> Array:
        """The unknown at each of the times, in their order, on every rank."""
        values = self._grid.interpolated(self.domain.vector(solution))
        return joined(self.comm, values)[np.argsort(joined(self.comm, self._grid.rows))]

    def mean(self, start: Any, end: Any) -> Array:
        """This rank's entries of ℓ, where ℓ·x is the unknown's mean from `start` to `end`, given as the times are."""
        stamped, step = np.issubdtype(self.times.dtype, np.datetime64), self._step
        try:
            ends = np.array([start, end], "datetime64[us]") if stamped else _as_times([start, end]).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"give the start and the end as {'stamps' if stamped else 'seconds'}") from None
        low, high = (ends - self.times.min()) / np.timedelta64(1, "s") if stamped else ends
        if not self.seconds.min() - 1e-6 * step <= low < high <= self.seconds.max() + 1e-6 * step:
            limits = np.array([self.times.min(), self.times.max()])
            first, last = _as_text(limits) if stamped else (f"{limit:.10g} s" for limit in limits)
            raise InputError(f"an interval must end after it starts, and lie within the record, from {first} to {last}")
        assert self.domain.points is not None
        # The integral of each node's basis function up to either end, in steps.
        reach = (np.array([low, high]) - self.domain.points) / step
        hat = reach.clip(-1, 1)
        areas = reach.clip(-0.5, 0.5) if self._midpoint else hat - hat * np.abs(hat) / 2
        return (areas[:, 1] - areas[:, 0]) * step / (high - low)

    def export(self, result: FitRecord) -> Export:
        history, sensors = within_bounds(result, self.history(result.solution)), self.range.size // len(self.times)
        stamped = np.issubdtype(self.times.dtype, np.datetime64)
        times = _as_text(self.times) if stamped else self.seconds
        positions = {"time": np.repeat(times, sensors)}
        if sensors > 1:
            positions["sensor"] = np.tile(np.arange(1, sensors + 1), len(times))
        ends: Any = np.array(self.determined)
        if stamped:
            ends = self.times.min().astype("datetime64[s]") + np.rint(ends).astype("timedelta64[s]")
        facts = {
            "model": "heat",
            "unknown": self.unknown,
            "unknowns": self.domain.size,
            "response_time": self.response_time,
        }
        facts["determined"] = (_as_text(ends) if stamped else ends).tolist()
        function = result.function
        function.name = self.unknown
        title = "Surface temperature" if self.unknown == "temperature" else "Surface heat flux"
        view = SeriesView(
            self.times if stamped else self.seconds, history, ends, sensors, self.unknown == "temperature"
        )
        return Export(
            title,
            {"time": times, "value": history},
            view,
            partial(write_xdmf, [function, *uncertainty_fields(result).values()]),
            facts,
            positions,
            deviation=None if result.deviation is None else self.history(result.deviation),
            samples=[self.history(sample) for sample in result.samples],
        )


def _caution_if_brief(comm: MPI.Comm, share: float, duration: float, response_time: float) -> None:
    """`share` is that of the record over which the unknown is determined."""
    if share < _LEAST_DETERMINED:
        outcome = f"only {share:.0%} of the history is determined" if share >= 0.005 else "nothing is determined"
        caution(
            comm,
            f"The record is too short for the depth, so {outcome}. It lasts {duration:.6g} s, and the response time is "
            f"{response_time:.6g} s. Check the depth and the diffusivity, or use a longer record.",
        )


def _resting_level(seconds: Array, levels: Array, response_time: float) -> float | None:
    """The level at which the readings start, if they stay there a while and never pass it."""
    order = np.argsort(seconds)
    order = order[~np.isnan(levels[order])]
    if len(order) < 20:
        return None
    early = levels[order[: max(np.searchsorted(seconds[order], seconds.min() + response_time / 10), 4)]]
    low, high = np.quantile(levels[order], [0.005, 0.995])
    level, margin = float(np.median(early)), 0.02 * (high - low)
    flat = np.ptp(np.quantile(early, [0.1, 0.9])) <= margin
    return level if flat and min(level - low, high - level) <= margin else None


def _as_text(stamps: Array) -> Array:
    whole = (stamps == stamps.astype("datetime64[s]")).all()
    return np.datetime_as_string(stamps, "s" if whole else "us")


def _as_times(times: Any) -> Array:
    """A copy, as stamps or as seconds."""
    given = np.asanyarray(times)
    if given.dtype.kind == "m":
        return given / np.timedelta64(1, "s")
    return np.array(given if given.dtype.kind in "Mi" and not np.ma.is_masked(given) else as_real(given, "the times"))


def _seconds_and_step(times: Array) -> tuple[Array, float]:
    """Stamps become seconds from the earliest. Readings between the nodes halve the step, as they are interpolated."""
    stamped = np.issubdtype(times.dtype, np.datetime64)
    seconds = (times - times.min()) / np.timedelta64(1, "s") if stamped else times.astype(float)
    if seconds.ndim != 1 or not np.isfinite(seconds).all() or len(np.unique(seconds)) < 3:
        raise InputError("a record needs at least three different times, all of them finite")
    gaps, span = np.diff(np.unique(seconds)), np.ptp(seconds)
    step = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    even = span / max(np.rint(gaps / step).sum(), 1)
    places = (seconds - seconds.min()) / even
    return seconds, even if np.abs(places - np.rint(places)).max() < 1e-3 else step / 2
