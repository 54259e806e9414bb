"""From the history of a surface's temperature or heat flux to the readings of sensors under it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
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
from fem_inverse.fem.timeline import TimeSpace
from fem_inverse.models.heat import convolution
from fem_inverse.models.heat.bodies import Body, Solid
from fem_inverse.models.heat.export import export_histories
from fem_inverse.models.heat.far_side import back_scales, roughness
from fem_inverse.models.heat.realisation import realise, realise_in_turns
from fem_inverse.models.heat.response import HalfSpaceResponse, Response, response_times
from fem_inverse.models.heat.times import (
    as_text,
    as_times,
    caution_if_brief,
    determined_span,
    require_few_nodes,
    resting_level,
    seconds_and_step,
)
from fem_inverse.priors.names import with_prior
from fem_inverse.priors.prior import Prior
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord

# Up to this many entries the matrix is assembled.
_ASSEMBLED_ENTRIES = 100_000
_MOST_MIDPOINTS = 5000
# In response times: how long before the record the unknown starts, and the time scale of the H¹ prior.
_LEAD, _PRIOR_LENGTH = 10.0, 1.0
# The first node stands for all earlier time, and weighs as this many leads. Left free, it could tilt the
# body's whole past at no cost, and offset the surface temperature for the whole record.
_PAST = 1000.0


class HeatProblem(LinearOperator):
    """From the surface's history x(t) to the temperatures in a body. Every rank passes the same arguments.

    Readings have a row for each time and a column for each sensor; NaN marks a missing one. If the body has a flux
    that is "auto", x holds that too, as `back_history` gives it. A fit's guess and bounds are for the surface alone.

    Args:
        times: Seconds, `numpy.timedelta64` spans or `numpy.datetime64` stamps, in any order. Steps may be
            uneven, and may have gaps.
        sensors: A depth in metres for each sensor, or for a `Solid` its coordinates.
        body: A `HalfSpace`, a `Wall` or a `Solid`.
        unknown: "temperature", which behind convection is the fluid's, or "flux" for the heat flux into the
            surface in W/m².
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
        back_determined: The same for a second unknown, or None.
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
        self.unknown, self.comm, self.times = unknown, comm, as_times(times)
        if not same_everywhere(comm, self.times):
            raise InputError("the ranks were given different times; every rank must pass them all")
        self.seconds, step = seconds_and_step(self.times)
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
            background = self._background(response, body.is_held, ambient)
            back = None if body.back_group is None else body.back_response(sensors, flux, span)
        self.title = "Surface heat flux" if flux else f"{'Surface' if body.convection is None else 'Fluid'} temperature"
        delays = response_times(response, step, last - first)
        self._nearest, self._step = int(delays.argmin()), step
        self.response_time, self._at_rest = float(delays.min()), initial is not None or midpoint
        self._parts, self._resting = 1 + (back is not None), response.resting
        self._back_unit, back_time = (1.0, 0.0) if back is None else back_scales(response, back, step, last - first)
        if max(self.response_time, back_time) > 6 * (last - first):
            raise InputError(
                f"heat {'from the far side ' * (back_time > self.response_time)}takes longer to reach the sensors than "
                f"the record lasts ({last - first:g} s); check the depth and the diffusivity, and their units"
            )
        slowest = max(delays.max(), back_time)
        lead = 0 if self._at_rest else int(np.ceil(min(_LEAD * slowest, 10 * (last - first)) / step - 1e-6))
        count = lead + int(np.ceil((last - first) / step - 1e-6)) + 1
        require_few_nodes(count, step)
        if count <= comm.size:
            raise InputError(f"a record of {count} steps is too short for {comm.size} ranks; use fewer")
        self.determined = determined_span(self.seconds, self.response_time, self._at_rest)
        self.back_determined = None if back is None else determined_span(self.seconds, back_time, self._at_rest)
        self._midpoint = midpoint
        length = _PRIOR_LENGTH * max(self.response_time, step)
        with self.building(), noting(self.warnings):
            caution_if_brief(comm, self.determined, last - first, self.response_time, "history")
            if self.back_determined is not None:
                caution_if_brief(comm, self.back_determined, last - first, back_time, "far side's flux")
            start, past = first - (lead + midpoint / 2) * step, _PAST * lead * step * (not flux)
            timeline = TimeSpace(comm, start, step, count, length, past, midpoint, self._parts)
            self._timeline = history = self.own(with_prior(timeline, prior, prior_length))
            self._in_front = history.labels() % self._parts == 0
            self.recorded = self._in_front & (history.labels() >= lead * self._parts)
            self._grid = grid = convolution.Grid.of(history, lead + (self.seconds - first) / step)
            readings = TableSpace(comm, self.seconds[:, None], grid.rows, len(response.gain), delays)
            # Before its first node, an unknown temperature has stayed at its first value for ever.
            steady = None if flux or self._at_rest else response.gain
            if midpoint:
                if not (isinstance(response, HalfSpaceResponse) and count == len(self.seconds) <= _MOST_MIDPOINTS):
                    raise InputError(f"the midpoint rule needs a half-space and up to {_MOST_MIDPOINTS} even steps")
                matrix = grid.assembled(step * response.kernel((np.arange(count) + 0.5) * step), None)
            else:
                weights = partial(response.weights, step=step)
                if back is None:
                    modes = on_root(comm, partial(realise, weights, count))
                else:
                    behind = partial(back.weights, step=step)
                    modes = on_root(
                        comm, partial(realise_in_turns, weights, lambda n: self._back_unit * behind(n), count)
                    )
                self.recursion = grid.recursion(modes, steady)
                short = back is None and count * readings.size <= _ASSEMBLED_ENTRIES
                matrix = (
                    grid.assembled(weights(np.arange(count)), steady) if short else convolution.shell(self.recursion)
                )
            super().__init__(self.own(matrix), history, readings, np.tile(background, (len(self.seconds), 1)))
            # The unknown stood at this level before the record, and counts from there.
            if level := self._resting if flux else self._initial:
                self.background -= multiply(matrix, level * self._in_front)

    def _background(self, response: Response, held: bool, ambient: float | None) -> Array:
        """What the sensors read while nothing has changed. `held`: part of the boundary is tied to a temperature."""
        level = ambient if self._initial is None else self._initial
        if self.unknown == "temperature":
            background = response.background + response.gain * (self._initial or 0.0)
        elif level is None and not held:
            raise InputError("a flux sets only changes of temperature; give `ambient`, such as the first reading")
        else:
            background = response.background + (0.0 if held or level is None else level - response.background.mean())
        if ambient is not None and (self.unknown == "temperature" or held or self._initial is not None):
            caution(self.comm, "The ambient temperature plays no part: it is for a flux into a body of unknown level.")
        is_uneven = held or response.background.any()
        if is_uneven and self._initial is not None and not np.allclose(background, self._initial, 1e-6, 0.0):
            cause = "a fixed temperature on its boundary cannot rest at another"
            cause = cause if held else "heat flowing through it cannot rest at one temperature"
            caution(
                self.comm,
                f"A body with {cause}, so it was taken to start in "
                f"its steady state, in which the sensors read {', '.join(f'{each:.6g}' for each in background)}.",
            )
        return background

    def expect(self, measured: Array, errors: Array) -> None:
        self.least_noise = type(self).least_noise

    def default_guess(self, measured: Array) -> Any:
        guess = self._guess(measured)
        if self._parts > 1:
            # Two histories can follow the noise of two sensors, so a fit alone would find none.
            table = self.range.gather(measured).reshape(len(self.times), -1)
            signal = float(np.sqrt(np.nanmean(self.range.gather(measured - self(guess)) ** 2)))
            self.least_noise = max(type(self).least_noise, min(roughness(self.seconds, table) / (signal or 1.0), 0.5))
        return guess

    def _guess(self, measured: Array) -> Any:
        """For a temperature, the constant that fits best, so that °C and K agree; for a flux, the steady one.

        The guess is all that is known of the time before the record. A record that starts flat at its
        lowest or highest, as a heating test does, was more likely there before than at its mean.
        """
        if self.unknown == "flux" or self._initial is not None:
            return self.entries(self._resting if self.unknown == "flux" else self._initial)
        used = ~np.isnan(measured)
        unit, changes = multiply(self.matrix, 1.0 * self._in_front), measured - self.background
        overlap, square = total(self.comm, np.array([unit[used] @ changes[used], unit[used] @ unit[used]]))
        if not square > 0:
            return 0.0
        mean, sensors = overlap / square, self.range.size // len(self.times)
        levels = self.range.gather(changes / np.where(unit > 0, unit, np.nan)).reshape(-1, sensors)[:, self._nearest]
        start, first = resting_level(self.seconds, levels, self.response_time), self.seconds.min()
        if start is None:
            return mean if self._parts == 1 else self._steady_guess(unit, changes)
        scale = max(self.response_time, self._step)
        return self.entries(lambda t: mean + (start - mean) * np.exp(-(t - first).clip(0) / scale))

    def _steady_guess(self, unit: Array, changes: Array) -> Array:
        """Heat may pass through the body all the time. The two constants that fit best tell how much."""
        units, used = np.column_stack([unit, multiply(self.matrix, 1.0 * ~self._in_front)]), ~np.isnan(changes)
        sums = total(self.comm, units[used].T @ np.column_stack([units, changes])[used])
        return np.where(self._in_front, *np.linalg.lstsq(sums[:, :2], sums[:, 2], 1e-12)[0])

    def declared(self) -> Mapping[str, Any]:
        return dict.fromkeys([self.unknown, "back"]) if self._parts > 1 else {}

    def entries(self, values: Any, role: str = "guess") -> Any:
        """A number or a function of time is for the surface. A dict may also have one for "back"."""
        if self._parts == 1 or (isinstance(values, np.ndarray | list) and np.ndim(values) > 0):
            return values
        given = values if isinstance(values, Mapping) else {self.unknown: values}
        if strangers := [name for name in given if name not in self.declared()]:
            raise InputError(f"{strangers[0]!r} is no unknown; those are {self.unknown!r} and 'back'")
        free = {"lower": -np.inf, "upper": np.inf}.get(role, 0.0)
        front, back = (self.domain.vector(given.get(name, free)) for name in self.declared())
        return np.where(self._in_front, front, back / self._back_unit)

    def named(self, x: Array) -> dict[str, Any]:
        scaled = np.where(self._in_front, x, self._back_unit * x)
        return {name: self._timeline.function(scaled, part) for part, name in enumerate(self.declared())}

    def named_deviations(self, deviation: Array) -> dict[str, Any]:
        return self.named(deviation)

    def sparse_form(self, x: Array) -> SparseForm | None:
        return self.recursion.sparse_form() if hasattr(self, "recursion") else None

    def history(self, solution: Array) -> Array:
        """The unknown at each of the times, in their order, on every rank."""
        return self._at_times(self.domain.vector(solution)[self._in_front])

    def back_history(self, solution: Array) -> Array:
        """Likewise the second unknown: the heat flux into the far side, in W/m²."""
        if self._parts == 1:
            raise InputError('there is no second unknown; give the body a flux that is "auto"')
        return self._back_unit * self._at_times(self.domain.vector(solution)[~self._in_front])

    def _at_times(self, nodal: Array) -> Array:
        values = self._grid.interpolated(nodal)
        return joined(self.comm, values)[np.argsort(joined(self.comm, self._grid.rows))]

    def mean(self, start: Any, end: Any) -> Array:
        """This rank's entries of ℓ, where ℓ·x is the unknown's mean from `start` to `end`, given as the times are."""
        stamped, step = np.issubdtype(self.times.dtype, np.datetime64), self._step
        try:
            ends = np.array([start, end], "datetime64[us]") if stamped else as_times([start, end]).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"give the start and the end as {'stamps' if stamped else 'seconds'}") from None
        low, high = (ends - self.times.min()) / np.timedelta64(1, "s") if stamped else ends
        if not self.seconds.min() - 1e-6 * step <= low < high <= self.seconds.max() + 1e-6 * step:
            limits = np.array([self.times.min(), self.times.max()])
            first, last = as_text(limits) if stamped else (f"{limit:.10g} s" for limit in limits)
            raise InputError(f"an interval must end after it starts, and lie within the record, from {first} to {last}")
        assert self.domain.points is not None
        # The integral of each node's basis function up to either end, in steps.
        reach = (np.array([low, high]) - self.domain.points) / step
        hat = reach.clip(-1, 1)
        areas = reach.clip(-0.5, 0.5) if self._midpoint else hat - hat * np.abs(hat) / 2
        return self._in_front * (areas[:, 1] - areas[:, 0]) * step / (high - low)

    def export(self, result: FitRecord) -> Export:
        return export_histories(self, result)
