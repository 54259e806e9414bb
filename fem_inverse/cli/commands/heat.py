"""The settings of `fem-inverse heat`."""

from __future__ import annotations

from typing import Any

from fem_inverse.cli.commands.shared import (
    BOUNDS,
    DATE_ORDER,
    FIT,
    OF_A_RUN,
    PRIORS,
    TABLE,
    UNCERTAINTY,
    prior_sizes,
)
from fem_inverse.cli.settings import (
    Command,
    Convert,
    Setting,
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
    word_or_number,
)
from fem_inverse.cli.site_values import boundary_values, positive_value, robin_value, scalar_value


def _or_auto(convert: Convert) -> Convert:
    def converted(value: Any) -> Any:
        try:
            return "auto" if str(value).strip().lower() == "auto" else convert(value)
        except ValueError as error:
            error.args = (f"{error.args[0]}, or auto",)
            raise

    return converted


def _film(value: Any) -> list[Any]:
    """H,VALUE. With H alone, or auto for the value, the fluid's temperature is the unknown."""
    parts = value if isinstance(value, list) else str(value).rsplit(",", 1)
    is_open = len(parts) == 2 and str(parts[1]).strip().lower() == "auto"
    try:
        return [positive_value(parts[0] if is_open else value), "auto"]
    except ValueError:
        return robin_value(value)


HEAT = Command(
    "heat",
    "find a surface's temperature or heat flux over time from sensors under it",
    "heat",
    (
        Setting("log", file_path, "LOG", "a logger's table of times and temperatures", positional=True, required=True),
        *OF_A_RUN,
        Setting("depth", numbers, "METRES", "the sensor's depth; repeat it and --value for several", repeats=True),
        Setting(
            "diffusivity",
            by_group(_or_auto(positive_value)),
            "[REGION=]M2_PER_S",
            "thermal diffusivity, or auto to find it from two or more sensors",
            repeats=True,
        ),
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
            by_group(positive_value),
            "[REGION=]W_PER_M_K",
            "thermal conductivity; a flux or a transfer coefficient needs it",
            repeats=True,
        ),
        Setting(
            "initial", number, "TEMPERATURE", "the body was at rest at this, in the log's unit (default: unknown state)"
        ),
        Setting(
            "velocity",
            word_or_number("auto"),
            "M_PER_S|auto",
            "of heat carried down into a half-space: the Darcy flux, times water's heat capacity over the ground's",
        ),
        Setting(
            "gradient",
            word_or_number("auto", "none"),
            "PER_METRE|auto|none",
            "a half-space's steady rise of temperature with depth "
            "(default: auto with --velocity or --diffusivity auto, else none)",
        ),
        Setting(
            "convection",
            positive_value,
            "W_PER_M2_K",
            "the surface's transfer coefficient; the unknown is then the fluid's temperature",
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
            word_or_number("auto"),
            "TEMPERATURE|auto",
            "the far side of the slab or wall is held at this, in the log's unit; auto finds the flux into it too "
            "(default: insulated)",
        ),
        Setting(
            "robin",
            by_group(_film),
            "GROUP=H,VALUE",
            "the inflow H·(VALUE − temperature) on a mesh's group, or on a wall's back or surface",
            repeats=True,
        ),
        Setting(
            "flux",
            by_group(_or_auto(scalar_value)),
            "GROUP=W_PER_M2",
            "a known inflow there; auto makes it a second unknown",
            repeats=True,
        ),
        Setting(
            "mesh", file_path, "MESH", "the body is this mesh, in metres; its values may then be formulas or FILE:ARRAY"
        ),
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
        DATE_ORDER,
        choice(
            "time_unit",
            ("ns", "us", "ms", "s", "min", "h", "d", "hhmm", "hhmmss"),
            "unit of times that are plain numbers, or of the first part of 12:30 (default: as the log shows, or s)",
        ),
    ),
)
