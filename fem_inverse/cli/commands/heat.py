"""The settings of `fem-inverse heat`."""

from __future__ import annotations

from fem_inverse.cli.commands.shared import (
    BOUNDS,
    FIT,
    OF_A_RUN,
    PRIORS,
    TABLE,
    UNCERTAINTY,
    prior_sizes,
)
from fem_inverse.cli.settings import (
    Command,
    Setting,
    boundary_values,
    by_group,
    choice,
    column,
    file_path,
    moment,
    name_or_number,
    number,
    numbers,
    positive,
    rows_of_numbers,
    several,
    time_spans,
)

HEAT = Command(
    "heat",
    "find a surface's temperature or heat flux over time from sensors under it",
    "heat",
    (
        Setting("log", file_path, "LOG", "a logger's table of times and temperatures", positional=True, required=True),
        *OF_A_RUN,
        Setting("depth", numbers, "METRES", "the sensor's depth; repeat it and --value for several", repeats=True),
        Setting("diffusivity", by_group(positive), "[REGION=]M2_PER_S", "thermal diffusivity", repeats=True),
        Setting(
            "value", several(name_or_number), "COLUMN", "the sensor's column, by name or by number from 1", repeats=True
        ),
        Setting(
            "time",
            several(name_or_number),
            "COLUMN",
            "the time's column; repeat it for date and time of day",
            repeats=True,
        ),
        column("truth", "a column with the true surface value, to report the error"),
        Setting("start", moment, "TIME", "use no reading before this ISO stamp or number"),
        Setting("end", moment, "TIME", "use no reading after this one"),
        choice("unknown", ("temperature", "flux"), "what to find at the surface", "temperature"),
        Setting(
            "conductivity",
            by_group(positive),
            "[REGION=]W_PER_M_K",
            "thermal conductivity; a flux needs it",
            repeats=True,
        ),
        Setting(
            "initial", number, "TEMPERATURE", "the body was at rest at this, in the log's unit (default: unknown state)"
        ),
        Setting("thickness", positive, "METRES", "the body is a slab this thick (default: a half-space)"),
        Setting(
            "layer",
            rows_of_numbers,
            "M,W_PER_M_K,J_PER_M3_K",
            "a wall's layer: thickness, conductivity, heat capacity; repeat from the heated side",
            repeats=True,
        ),
        Setting(
            "back",
            number,
            "TEMPERATURE",
            "the far side of the slab or wall is held at this, in the log's unit (default: insulated)",
        ),
        Setting("mesh", file_path, "MESH", "the body is this mesh, in metres"),
        Setting("heated", name_or_number, "GROUP", "the mesh's boundary group on which the unknown acts"),
        Setting(
            "position", rows_of_numbers, "X,Y[,Z]", "a sensor's place in the mesh, instead of --depth", repeats=True
        ),
        Setting(
            "dirichlet",
            boundary_values,
            "GROUP=VALUE",
            "a fixed temperature on the mesh (default: insulated)",
            repeats=True,
        ),
        *FIT,
        choice(
            "prior", PRIORS, "for a history that is small (l2), smooth (h1, matern), steps (tv) or pulses (l1)", "h1"
        ),
        *BOUNDS,
        Setting(
            "interval",
            time_spans,
            "START,END",
            "find the least and greatest mean over this time that the readings allow; needs --fit linf",
            repeats=True,
        ),
        *UNCERTAINTY,
        *prior_sizes("SECONDS", "depth squared over diffusivity"),
        *TABLE,
        choice("date_order", ("dmy", "mdy", "ymd"), "the order of day, month and year, where the dates do not show it"),
        choice(
            "time_unit",
            ("ns", "us", "ms", "s", "min", "h", "d", "hhmm", "hhmmss"),
            "unit of times that are plain numbers, or of the first part of 12:30 (default: as the log shows, or s)",
        ),
    ),
)
