"""The settings of the commands that take a mesh and the sensors on it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fem_inverse.cli.commands.shared import (
    BOUNDS,
    CANDIDATES,
    DATE_ORDER,
    FIT,
    NONLINEAR_ALPHA,
    NONLINEAR_FIT,
    OF_A_RUN,
    PLACES,
    PRIORS,
    TABLE,
    UNCERTAINTY,
    prior_sizes,
)
from fem_inverse.cli.settings import (
    Command,
    Setting,
    by_group,
    choice,
    column,
    file_path,
    moment,
    name_or_number,
    number,
    positive,
    rule_or_number,
    several,
    switch,
    text,
    whole,
)
from fem_inverse.cli.site_values import (
    boundary_values,
    diffusion_value,
    positive_value,
    robin_value,
    scalar_value,
    vector_value,
)

_SURVEY = (
    Setting(
        "mesh",
        file_path,
        "MESH",
        "a mesh in any usual format, or an outline: a table, GeoJSON, WKT or a shapefile",
        positional=True,
        required=True,
    ),
    Setting(
        "sensors",
        file_path,
        "SENSORS",
        "a table, workbook or grid of positions and readings, or a field on a mesh",
        positional=True,
        required=True,
    ),
)

_DRIVERS = (
    Setting(
        "dirichlet",
        boundary_values,
        "GROUP=VALUE",
        "the state on a group, by name or number; the rest of the boundary then has no flux. "
        "'none' fixes nothing (default: boundary=0, unless there is a --flux or a --robin)",
        repeats=True,
    ),
    Setting(
        "flux",
        by_group(scalar_value, "boundary"),
        "GROUP=VALUE",
        "the inflow per unit of boundary, or of a line inside the mesh",
        repeats=True,
    ),
    Setting(
        "robin",
        by_group(robin_value, "boundary"),
        "GROUP=H,VALUE",
        "the inflow H·(VALUE − state), as from a river",
        repeats=True,
    ),
    Setting("wells", file_path, "FILE", "point sources: x, y[, z], rate[, experiment, start, end]; positive injects"),
    column("experiment", "which experiment each reading belongs to; NAME:GROUP=VALUE then sets a value for one"),
)

_REACTION = Setting(
    "reaction", by_group(scalar_value), "[REGION=]R", "rate of decay or leakage (default: 0)", repeats=True
)


def _in_time(storage: str) -> tuple[Setting, ...]:
    return (
        column("time", "when each reading was taken; the run starts at t = 0 from the steady state without wells"),
        Setting(
            "storage",
            _storage,
            "[REGION=]S|auto",
            f"the factor of the state's rate of change (default: {storage})",
            repeats=True,
        ),
        Setting("initial", scalar_value, "VALUE", "the state at t = 0, in place of the steady one"),
        Setting("start", moment, "TIME", "the ISO stamp or number at which t = 0 (default: 0, or the wells' start)"),
        choice(
            "time_unit",
            ("ms", "s", "min", "h", "d", "week", "month", "year"),
            "that of the coefficients and the results (default: that of the wells' rates, or of the times)",
        ),
        DATE_ORDER,
    )


def _storage(value: Any) -> Any:
    is_auto = [str(each).strip().lower() for each in (value if isinstance(value, list) else [value])] == ["auto"]
    return "auto" if is_auto else by_group(positive_value)(value)


def _noise(value: Any) -> float | str:
    share = str(value).strip()
    return f"{positive(share[:-1]):g}%" if share.endswith("%") else positive(value)


_ON_A_MESH = (
    *prior_sizes("LENGTH", "that of the mesh"),
    column("value", "the readings' column, by name or by number from 1"),
    *TABLE,
    Setting("detection_limit", positive, "NUMBER", "the limit of a bare ND or BDL; <0.5 and ND<0.5 carry their own"),
    Setting("unit", text, "UNIT", "convert the readings to this unit, that of the flags (default: most rows' own)"),
    *PLACES,
    Setting("mesh_unit", text, "UNIT", "the mesh's unit of length, to which the table's is converted"),
    column("x", "the column of the x coordinate"),
    column("y", "the column of the y coordinate"),
    column("z", "the column of the z coordinate"),
    Setting("drop_outside", switch, "", "leave out sensors that lie outside the mesh or have no position", False),
    Setting("mesh_size", positive, "LENGTH", "edge length when meshing an outline (default: about 6,000 vertices)"),
    choice("grading", ("auto", "none"), "make an outline's mesh finer towards wells and sensors (default: auto)"),
    Setting(
        "degree", whole, "N", "degree of the elements (default: the mesh's; 2 for --zones or --points if it is small)"
    ),
    choice("solver", ("auto", "direct", "multigrid"), "linear solver of the PDE", "auto"),
)

SOURCE = Command(
    "source",
    "find the source of an advection-diffusion-reaction equation from sensor readings",
    "source",
    (
        *_SURVEY,
        *OF_A_RUN,
        Setting(
            "diffusion",
            by_group(diffusion_value),
            "[REGION=]A[,AY[,AZ]]",
            "diffusion coefficient, or one for each axis (default: 1); repeat for regions",
            repeats=True,
        ),
        Setting(
            "velocity", by_group(vector_value), "[REGION=]BX,BY[,BZ]", "flow velocity (default: none)", repeats=True
        ),
        _REACTION,
        *_DRIVERS,
        Setting(
            "source",
            by_group(scalar_value),
            "[GROUP=]VALUE",
            "a source that is known, or the rate at each point of a group of points",
            repeats=True,
        ),
        *_in_time("1"),
        Setting(
            "points",
            rule_or_number("auto", kind=whole),
            "N|auto",
            "find so many point sources, with their errors, in place of a field",
        ),
        Setting(
            "region",
            name_or_number,
            "REGION",
            "confine the source to this region; with --points also to a line, or by limits such as y=0.5,x=0:40",
        ),
        *(replace(each, convert=_noise) if each.name == "noise" else each for each in FIT),
        choice(
            "prior",
            PRIORS,
            "for a source that is small (l2), smooth (h1, matern), sharp (tv) or a few points (l1) "
            "(default: auto, from the readings; l2 with --alpha)",
        ),
        *BOUNDS,
        Setting(
            "interval",
            several(name_or_number),
            "REGION|all",
            "find the least and greatest total emission of a region that the readings allow; needs --fit linf",
            repeats=True,
        ),
        *UNCERTAINTY,
        CANDIDATES,
        *_ON_A_MESH,
    ),
)

COEFFICIENT = Command(
    "coefficient",
    "find the conductivity of a diffusion equation, steady or in time, from sensor readings",
    "coefficient",
    (
        *_SURVEY,
        *OF_A_RUN,
        Setting(
            "source",
            by_group(scalar_value),
            "[GROUP=]VALUE",
            "the source f, or the rate at each point of a group of points (default: 0, or 1 if nothing drives a flow)",
            repeats=True,
        ),
        *_DRIVERS,
        _REACTION,
        Setting(
            "anisotropy",
            by_group(diffusion_value),
            "[REGION=]AX,AY[,AZ]",
            "known factors on the conductivity along the axes",
            repeats=True,
        ),
        *_in_time("auto"),
        Setting("zones", switch, "", "find one value for each region, with its error, in place of a field"),
        NONLINEAR_FIT,
        NONLINEAR_ALPHA,
        Setting("noise", positive, "NUMBER", "the errors' standard deviation (with --fit linf, their bound), if known"),
        Setting("guess", positive, "NUMBER", "the prior guess of the conductivity (default: the best constant)"),
        choice("method", ("auto", "r", "s", "t", "tigra"), "the fixed-point iteration, or TIGRA", "auto"),
        Setting("as_printed", switch, "", "run the method as its paper prints it, with no safeguard", False),
        Setting("tau", positive, "NUMBER", "stop at this many times the noise (default: 1.05; the paper has 5)"),
        choice(
            "prior", PRIORS, "for ln(a / guess) small (l2), smooth (h1, matern), sharp (tv) or a few spots (l1)", "h1"
        ),
        Setting("lower", number, "NUMBER", "the least conductivity"),
        Setting("upper", positive, "NUMBER", "the greatest conductivity"),
        *UNCERTAINTY,
        CANDIDATES,
        *_ON_A_MESH,
    ),
)
