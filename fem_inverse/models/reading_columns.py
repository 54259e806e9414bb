"""The columns of fit.csv that tell the readings of a PDE in UFL apart."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import joined_on_root
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.nodes import Nodes
from fem_inverse.models.form_model import FormModel


def reading_columns(model: FormModel, times: Array | None) -> tuple[dict[str, Array], Array | None]:
    """An export's `positions` and `order`, on rank 0. Whatever is numbered counts from 1. Collective."""
    observation, space = model.observation, model.range
    count = 1 if times is None else len(times)
    points: Array | None
    if isinstance(observation.readings, LagrangeSpace):
        nodes = Nodes(observation.readings)
        points, components = nodes.points, nodes.width
        # The writers hold the readings in the order of their labels.
        labels = nodes.table(space.labels(), count).ravel()
        order = np.searchsorted(np.sort(joined_on_root(space.comm, space.labels())), labels)
    else:
        points, components, order = observation.points, observation.components, None
    places = observation.readings.size if points is None else len(points)
    shape = count, places * (space.comm.rank == 0), len(model.equations), components
    time, place, experiment, component = np.indices(shape).reshape(4, -1)
    columns = {} if times is None else {"time": times[time]}
    columns |= {"integral": place + 1} if points is None else dict(zip("xyz", points[place].T, strict=False))
    names = np.array(model.experiment_names, object)[experiment] if model.experiment_names else experiment + 1
    columns |= {"experiment": names} if len(model.equations) > 1 else {}
    columns |= {"component": component + 1} if components > 1 else {}
    if order is None:
        return columns, None
    rows = np.argsort(order)
    return {name: column[rows] for name, column in columns.items()}, order
