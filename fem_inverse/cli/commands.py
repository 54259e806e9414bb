"""The commands and their settings."""

from __future__ import annotations

from fem_inverse.cli.settings import (
    Command,
    Setting,
    alpha_rule,
    boundary_values,
    by_group,
    choice,
    column,
    file_path,
    name_or_number,
    number,
    numbers,
    positive,
    switch,
    whole,
)

OUT = Setting("out", file_path, "DIR", "folder for the results (default: results)")

_TABLE = (
    column("value", "the readings' column, by name or by number from 1"),
    column("error", "a column with each reading's own error bound (with --fit l2, standard deviation)"),
    Setting("missing", numbers, "CODE", "a number that means no reading, besides -9999 and the like", repeats=True),
    choice("decimal", ("point", "comma"), "the decimal mark, where a table's numbers do not show it"),
)

_FIT = (
    choice("fit", ("linf", "l2"), "linf for bounded errors such as rounding, l2 for least squares", "linf"),
    Setting(
        "alpha",
        alpha_rule,
        "RULE|NUMBER",
        "weight of the prior: auto, balance, balance-paper, discrepancy or a number",
        "auto",
    ),
    Setting("noise", positive, "NUMBER", "the errors' bound (with --fit l2, standard deviation), if known"),
    Setting("sigma", positive, "NUMBER", "the constant of --alpha balance-paper (default: 0.008)"),
    Setting("guess", number, "NUMBER", "the prior guess, from which the penalty is measured (default: 0)"),
    choice("method", ("auto", "working-set", "state", "matrix-free"), "form of the Newton step", "auto"),
)

SOURCE = Command(
    "source",
    "find the source of an advection-diffusion-reaction equation from sensor readings",
    "source",
    (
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
        OUT,
        Setting(
            "diffusion",
            by_group(positive),
            "[REGION=]A",
            "diffusion coefficient (default: 1); repeat for regions",
            repeats=True,
        ),
        Setting("velocity", by_group(numbers), "[REGION=]BX,BY[,BZ]", "flow velocity (default: none)", repeats=True),
        Setting("reaction", by_group(number), "[REGION=]R", "decay rate (default: 0)", repeats=True),
        Setting(
            "dirichlet",
            boundary_values,
            "GROUP=VALUE",
            "the state on a group, by name or number; the rest of the boundary then has no flux. "
            "'none' fixes nothing (default: boundary=0)",
            repeats=True,
        ),
        Setting("region", name_or_number, "REGION", "confine the source to this region"),
        *_FIT,
        choice("prior", ("l2", "h1"), "penalise the source's size, or its size and slope", "l2"),
        Setting("prior_length", positive, "LENGTH", "length scale of the h1 prior (default: that of the mesh)"),
        *_TABLE,
        column("x", "the column of the x coordinate"),
        column("y", "the column of the y coordinate"),
        column("z", "the column of the z coordinate"),
        Setting("drop_outside", switch, "", "leave out sensors that lie outside the mesh", False),
        Setting("mesh_size", positive, "LENGTH", "edge length when meshing an outline (default: about 6,000 vertices)"),
        Setting("degree", whole, "N", "degree of the elements (default: that of the mesh)"),
        choice("solver", ("auto", "direct", "multigrid"), "linear solver of the PDE", "auto"),
    ),
)

COMMANDS = {command.name: command for command in (SOURCE,)}
