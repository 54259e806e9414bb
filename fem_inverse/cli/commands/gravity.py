"""The settings of `fem-inverse gravity`."""

from __future__ import annotations

from fem_inverse.cli.commands.shared import (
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
    choice,
    column,
    file_path,
    number,
    numbers,
    positive,
    switch,
    word_or_number,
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
            "a table or a grid of x[, y] and the anomaly, by default in mGal",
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
        *TABLE,
        *PLACES,
        Setting("drop_outside", switch, "", "leave out stations that --positions does not list"),
        NONLINEAR_FIT,
        NONLINEAR_ALPHA,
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
            PRIORS,
            "for an interface that is shallow (l2), smooth (h1, matern), faulted (tv) or mostly level (l1)",
            "h1",
        ),
        *UNCERTAINTY,
        *prior_sizes("LENGTH", "that of the survey"),
        Setting("mesh_size", positive, "LENGTH", "the cells' width (default: about two cells to a station)"),
    ),
)
