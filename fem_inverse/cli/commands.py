"""The commands and their settings."""

from __future__ import annotations

from fem_inverse.cli.settings import (
    Command,
    Setting,
    boundary_values,
    by_group,
    choice,
    column,
    file_path,
    lengths,
    moment,
    name_or_number,
    number,
    numbers,
    one_of,
    positive,
    rows_of_numbers,
    rule_or_number,
    several,
    switch,
    text,
    time_spans,
    whole,
    word_or_number,
)

OUT = Setting("out", file_path, "DIR", "folder for the results (default: results)")
# They do not change the answer, so neither a case file nor a checkpoint records them.
OF_A_RUN = (
    OUT,
    Setting("resume", switch, "", "go on from the checkpoint in --out, if there is one"),
    Setting("checkpoint_every", positive, "SECONDS", "time between checkpoints (default: 60)"),
)

_TABLE = (
    column("error", "a column with each reading's own error bound (with --fit l2, standard deviation)"),
    Setting("missing", numbers, "CODE", "a number that means no reading, besides -9999 and the like", repeats=True),
    choice("decimal", ("point", "comma"), "the decimal mark, where a table's numbers do not show it"),
)

_FIT = (
    choice(
        "fit",
        ("auto", "linf", "l2", "huber"),
        "linf for bounded errors such as rounding, l2 for least squares, huber for errors with tails "
        "(default: auto, from the residuals; linf with --noise, --error, --alpha or --interval)",
    ),
    Setting(
        "alpha",
        rule_or_number("auto", "balance", "balance-paper", "discrepancy", "evidence"),
        "RULE|NUMBER",
        "weight of the prior: auto, balance, balance-paper, discrepancy, evidence or a number",
        "auto",
    ),
    Setting("noise", positive, "NUMBER", "the errors' bound (with --fit l2, standard deviation), if known"),
    Setting("sigma", positive, "NUMBER", "the constant of --alpha balance-paper (default: 0.008)"),
    Setting(
        "guess",
        number,
        "NUMBER",
        "the prior guess, from which the penalty counts (default: 0; for a surface temperature, the mean)",
    ),
    Setting("keep_outliers", switch, "", "fit even the readings that no smooth solution can meet", False),
    choice("method", ("auto", "working-set", "state", "matrix-free"), "form of the Newton step", "auto"),
)

_NONLINEAR_FIT = choice(
    "fit",
    ("l2", "linf", "huber", "auto"),
    "l2 for least squares, linf for bounded errors such as rounding, huber for errors with tails, or auto",
    "l2",
)
_NONLINEAR_ALPHA = Setting(
    "alpha",
    rule_or_number("auto", "evidence", "discrepancy"),
    "RULE|NUMBER",
    "weight of the prior: auto, evidence, discrepancy or a number",
    "auto",
)

_BOUNDS = (
    Setting("lower", number, "NUMBER", "the least value that the unknown may take"),
    Setting("upper", number, "NUMBER", "the greatest value that it may take"),
)

_UNCERTAINTY = (
    Setting("uncertainty", switch, "", "find the solution's standard deviation, for least squares"),
    Setting("samples", whole, "N", "also draw N solutions that the readings and the prior allow"),
)

_CANDIDATES = Setting("candidates", file_path, "FILE", "a table of positions, to rank by what a sensor there would add")
_NAMED_PRIORS = ("l2", "h1", "matern", "tv", "l1")
_PRIORS = ("auto", *_NAMED_PRIORS)
_WEIGHTING = choice("weighting", ("none", "sensitivity"), "weigh the prior by how strongly the sensors see each place")


def _prior_sizes(unit: str, default: str) -> tuple[Setting, ...]:
    return (
        Setting(
            "prior_length",
            lengths,
            unit,
            f"scale of the h1 prior, or matern's correlation length, or one for each axis (default: {default})",
        ),
        Setting(
            "prior_deviation",
            positive,
            "NUMBER",
            "matern's standard deviation around the guess (default: from the readings)",
        ),
        _WEIGHTING,
    )


_SURVEY = (
    Setting(
        "mesh",
        file_path,
        "MESH",
        "a Gmsh, XDMF, VTU or Abaqus mesh, or an outline as a table",
        positional=True,
        required=True,
    ),
    Setting(
        "sensors",
        file_path,
        "SENSORS",
        "a table of positions and readings, or a VTU or XDMF field",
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
    *_prior_sizes("LENGTH", "that of the mesh"),
    column("value", "the readings' column, by name or by number from 1"),
    *_TABLE,
    column("x", "the column of the x coordinate"),
    column("y", "the column of the y coordinate"),
    column("z", "the column of the z coordinate"),
    Setting("drop_outside", switch, "", "leave out sensors that lie outside the mesh", False),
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
        *_FIT,
        choice(
            "prior",
            _PRIORS,
            "for a source that is small (l2), smooth (h1, matern), sharp (tv) or a few points (l1) "
            "(default: auto, from the readings; l2 with --alpha)",
        ),
        *_BOUNDS,
        Setting(
            "interval",
            several(name_or_number),
            "REGION|all",
            "find the least and greatest total emission of a region that the readings allow; needs --fit linf",
            repeats=True,
        ),
        *_UNCERTAINTY,
        _CANDIDATES,
        *_ON_A_MESH,
    ),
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
            "time", several(name_or_number), "COLUMN", "the time's column; twice for date and time of day", repeats=True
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
        Setting("initial", number, "TEMPERATURE", "the body was at rest at this temperature (default: unknown state)"),
        Setting("thickness", positive, "METRES", "the body is a slab this thick (default: a half-space)"),
        Setting(
            "layer",
            rows_of_numbers,
            "M,W_PER_M_K,J_PER_M3_K",
            "a wall's layer: thickness, conductivity, heat capacity; repeat from the heated side",
            repeats=True,
        ),
        Setting("back", number, "TEMPERATURE", "the far side of the slab or wall is held at this (default: insulated)"),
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
        *_FIT,
        choice(
            "prior", _PRIORS, "for a history that is small (l2), smooth (h1, matern), steps (tv) or pulses (l1)", "h1"
        ),
        *_BOUNDS,
        Setting(
            "interval",
            time_spans,
            "START,END",
            "find the least and greatest mean over this time that the readings allow; needs --fit linf",
            repeats=True,
        ),
        *_UNCERTAINTY,
        *_prior_sizes("SECONDS", "depth squared over diffusivity"),
        *_TABLE,
        choice("date_order", ("dmy", "mdy", "ymd"), "the order of day, month and year, where the dates do not show it"),
        choice(
            "time_unit",
            ("ms", "s", "min", "h", "d"),
            "unit of times that are plain numbers (default: the heading's, or s)",
        ),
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
        _NONLINEAR_FIT,
        _NONLINEAR_ALPHA,
        Setting("noise", positive, "NUMBER", "the errors' standard deviation (with --fit linf, their bound), if known"),
        Setting("guess", positive, "NUMBER", "the prior guess of the conductivity (default: the best constant)"),
        choice("method", ("auto", "r", "s", "t", "tigra"), "the fixed-point iteration, or TIGRA", "auto"),
        Setting("as_printed", switch, "", "run the method as its paper prints it, with no safeguard", False),
        Setting("tau", positive, "NUMBER", "stop at this many times the noise (default: 1.05; the paper has 5)"),
        choice(
            "prior", _PRIORS, "for ln(a / guess) small (l2), smooth (h1, matern), sharp (tv) or a few spots (l1)", "h1"
        ),
        Setting("lower", number, "NUMBER", "the least conductivity"),
        Setting("upper", positive, "NUMBER", "the greatest conductivity"),
        *_UNCERTAINTY,
        _CANDIDATES,
        *_ON_A_MESH,
    ),
)

SPECT = Command(
    "spect",
    "find the activity from SPECT projections (research software, not a medical device)",
    "spect",
    (
        Setting(
            "projections",
            file_path,
            "PROJECTIONS",
            "an Interfile header, or a DICOM NM, NIfTI or NumPy file",
            positional=True,
            required=True,
        ),
        *OF_A_RUN,
        Setting("attenuation", file_path, "MAP", "a map of mu or density, or a CT series' folder"),
        choice("attenuation_units", ("auto", "1/cm", "1/mm", "1/m", "density", "hu"), "what the map holds", "auto"),
        Setting("attenuation_flip", text, "AXES|none", "mirror the map along these of x, y and z, such as y or x,z"),
        Setting("energy", positive, "KEV", "the photons' energy (default: the window's, or 140.5)"),
        choice(
            "correction",
            ("joint", "outline", "none", "map"),
            "with no map: estimate mu with the activity, fill the body's outline with water, "
            "or ignore attenuation (default: joint); map uses --attenuation even on corrected projections",
        ),
        Setting("blur", numbers, "MM,SLOPE", "model a collimator whose FWHM is MM + SLOPE * distance"),
        Setting("scatter", file_path, "FILE", "an estimate of the scattered counts, shaped like the projections"),
        Setting(
            "scatter_windows",
            several(name_or_number),
            "WINDOW",
            "estimate the scatter from this energy window; once or twice",
            repeats=True,
        ),
        Setting(
            "window",
            name_or_number,
            "WINDOW",
            "the energy window, by number from 1 or by name (default: the photopeak)",
        ),
        Setting("start_angle", number, "DEGREES", "the first view's angle: 0 is behind the patient, 90 at the left"),
        Setting("extent", positive, "DEGREES", "each head's arc"),
        Setting("direction", one_of("cw", "cc", "ccw"), "cw|cc", "the direction of rotation; cc raises the angle"),
        Setting("pixel_size", numbers, "MM[,MM]", "the bins' width, and the rows' height if it differs"),
        Setting("radius", positive, "MM", "from the axis to the collimator's face"),
        Setting("axes", text, "ORDER", "an array's axes, such as views,rows,bins; a minus reverses one"),
        choice(
            "writer",
            ("stir", "simind", "gate", "medcon", "standard"),
            "whose start angles an Interfile header has (default: by its keys)",
        ),
        Setting("centre", numbers, "X,Y,Z", "the middle of the scan in the map's patient coordinates, in mm"),
        choice(
            "method",
            ("auto", "osem", "mlem", "r", "s", "t", "tigra", "itp"),
            "expectation maximisation, or a Tikhonov solver",
            "auto",
        ),
        choice("fit", ("poisson", "l2"), "the data term (default: the method's; poisson for auto)"),
        Setting("iterations", whole, "N", "of OSEM or MLEM (default: by cross-validation)"),
        Setting("subsets", whole, "N", "of OSEM (default: up to 10)"),
        Setting(
            "alpha",
            rule_or_number("auto", "discrepancy"),
            "RULE|NUMBER",
            "weight of the prior (default: auto)",
        ),
        Setting("noise", positive, "NUMBER", "one standard deviation for all counts (default: Poisson's)"),
        Setting("lower", word_or_number("none"), "NUMBER|none", "the least activity (default: 0)"),
        Setting("upper", number, "NUMBER", "the greatest activity, for a Tikhonov solver or with --prior"),
        choice(
            "prior",
            _NAMED_PRIORS,
            "for an image that is smooth (h1, matern) or has edges (tv) (default: none, or a Tikhonov solver's l2)",
        ),
        Setting(
            "prior_length",
            lengths,
            "MM",
            "scale of the h1 prior, or matern's correlation length (default: the image's size)",
        ),
    ),
    fields="images",
    names_files=False,
)

GRAVITY = Command(
    "gravity",
    "find the depth of a density interface from a gravity profile or survey",
    "gravity",
    (
        Setting(
            "stations",
            file_path,
            "STATIONS",
            "a table of x[, y] and the anomaly in mGal",
            positional=True,
            required=True,
        ),
        *OF_A_RUN,
        Setting("density_contrast", number, "KG_PER_M3", "the body's density less its surroundings'", required=True),
        Setting("km", switch, "", "lengths in the tables and flags are in km; results stay in metres", False),
        Setting(
            "reference_depth",
            positive,
            "LENGTH",
            "the base of a buried body, whose top is the interface (default: a basin, from the surface down to it)",
        ),
        column("value", "the anomaly's column, by name or by number from 1"),
        column("x", "the column of the x coordinate"),
        column("y", "the column of the y coordinate, for a map"),
        column("height", "the column of the stations' elevations, or none (default: one so headed)"),
        Setting("surface", number, "LENGTH", "the elevation from which depths count (default: the ground)"),
        Setting("profile", switch, "", "project a map's stations onto their line, and fit a section", False),
        Setting(
            "regional",
            word_or_number("none", "offset", "trend"),
            "offset|trend|MGAL",
            "fit a regional field too, or give it",
        ),
        Setting("boreholes", file_path, "FILE", "a table of x[, y] and known depths, which the interface must meet"),
        Setting("check_boreholes", file_path, "FILE", "the same, but only to compare with"),
        *_TABLE,
        _NONLINEAR_FIT,
        _NONLINEAR_ALPHA,
        Setting("noise", positive, "NUMBER", "the errors' standard deviation, if known"),
        Setting("guess", number, "LENGTH", "the prior guess of the depth (default: 0, or the reference depth)"),
        Setting("lower", number, "LENGTH", "the least depth (default: 0)"),
        Setting("upper", positive, "LENGTH", "the greatest depth"),
        choice(
            "method",
            ("auto", "flow", "inverse-free", "irgn", "inverse-free-irgn"),
            "Gauss-Newton with a safeguard, a continuous flow, or its discrete version",
            "auto",
        ),
        Setting("epsilon", numbers, "C0[,C1,A]", "a flow's schedule C0 * (C1 + t)^-A (default: to suit the problem)"),
        Setting("end", positive, "TIME", "stop the flow at this time (default: at the noise level)"),
        choice("integrator", ("implicit", "adaptive", "rk4", "euler"), "a flow's time stepper (default: implicit)"),
        Setting("step", positive, "TIME", "its fixed or first step (default: 0.1)"),
        Setting(
            "tau", positive, "NUMBER", "a flow or --alpha discrepancy stops at this many times --noise (default: 1.05)"
        ),
        choice(
            "prior",
            _PRIORS,
            "for an interface that is shallow (l2), smooth (h1, matern), faulted (tv) or mostly level (l1)",
            "h1",
        ),
        *_UNCERTAINTY,
        *_prior_sizes("LENGTH", "that of the survey"),
        Setting("mesh_size", positive, "LENGTH", "the cells' width (default: about two cells to a station)"),
    ),
)

COMMANDS = {command.name: command for command in (SOURCE, HEAT, COEFFICIENT, SPECT, GRAVITY)}
