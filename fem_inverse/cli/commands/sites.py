"""The settings of the commands that take a mesh and the sensors on it."""

from __future__ import annotations

from fem_inverse.cli.commands.shared import (
    BOUNDS,
    CANDIDATES,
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
    boundary_values,
    by_group,
    choice,
    column,
    file_path,
    name_or_number,
    number,
    numbers,
    positive,
    several,
    switch,
    text,
    whole,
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

_DIRICHLET = Setting(
    "dirichlet",
    boundary_values,
    "GROUP=VALUE",
    "the state on a group, by name or number; the rest of the boundary then has no flux. "
    "'none' fixes nothing (default: boundary=0)",
    repeats=True,
)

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
    Setting("degree", whole, "N", "degree of the elements (default: that of the mesh)"),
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
            by_group(positive),
            "[REGION=]A",
            "diffusion coefficient (default: 1); repeat for regions",
            repeats=True,
        ),
        Setting("velocity", by_group(numbers), "[REGION=]BX,BY[,BZ]", "flow velocity (default: none)", repeats=True),
        Setting("reaction", by_group(number), "[REGION=]R", "decay rate (default: 0)", repeats=True),
        _DIRICHLET,
        Setting("region", name_or_number, "REGION", "confine the source to this region"),
        *FIT,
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
    "find the conductivity of a steady diffusion equation from sensor readings",
    "coefficient",
    (
        *_SURVEY,
        *OF_A_RUN,
        Setting(
            "source",
            by_group(number),
            "[REGION=]VALUE",
            "the source f (default: 0, or 1 if nothing else drives a flow)",
            repeats=True,
        ),
        _DIRICHLET,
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
