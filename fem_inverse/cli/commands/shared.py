"""Settings that several commands have."""

from __future__ import annotations

from fem_inverse.cli.settings import (
    Setting,
    choice,
    column,
    conditions,
    file_path,
    lengths,
    name_or_number,
    number,
    numbers,
    positive,
    rule_or_number,
    switch,
    whole,
)

OUT = Setting("out", file_path, "DIR", "folder for the results (default: results)")
# They do not change the answer, so neither a case file nor a checkpoint records them.
OF_A_RUN = (
    OUT,
    Setting("resume", switch, "", "go on from the checkpoint in --out, if there is one"),
    Setting("checkpoint_every", positive, "SECONDS", "time between checkpoints (default: 60)"),
)

TABLE = (
    column("error", "a column with each reading's own error bound (with --fit l2, standard deviation)"),
    Setting("missing", numbers, "CODE", "a number that means no reading, besides -9999 and the like", repeats=True),
    choice("decimal", ("point", "comma"), "the decimal mark, where a table's numbers do not show it"),
    Setting("sheet", name_or_number, "SHEET", "a workbook's sheet, by name or by number from 1"),
    Setting(
        "where",
        conditions,
        "COLUMN=VALUE",
        "keep only these rows; repeat it for other values and columns",
        repeats=True,
    ),
)

DATE_ORDER = choice(
    "date_order", ("dmy", "mdy", "ymd"), "the order of day, month and year, where the dates do not show it"
)

FIT = (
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

PLACES = (
    Setting("positions", file_path, "FILE", "take the coordinates from this table, by the names that both have"),
    Setting("positions_sheet", name_or_number, "SHEET", "the sheet that has them, if that is a workbook"),
    Setting(
        "crs",
        name_or_number,
        "CODE|auto|none",
        "the map that x and y are on, such as EPSG:32632, and to which degrees are projected "
        "(default: auto, the file's, or one centred on the site); none takes degrees as lengths",
    ),
    Setting("geotiff", switch, "", "also write a 2D result as solution.tif, for GIS"),
)

NONLINEAR_FIT = choice(
    "fit",
    ("l2", "linf", "huber", "auto"),
    "l2 for least squares, linf for bounded errors such as rounding, huber for errors with tails, or auto",
    "l2",
)
NONLINEAR_ALPHA = Setting(
    "alpha",
    rule_or_number("auto", "evidence", "discrepancy"),
    "RULE|NUMBER",
    "weight of the prior: auto, evidence, discrepancy or a number",
    "auto",
)

BOUNDS = (
    Setting("lower", number, "NUMBER", "the least value that the unknown may take"),
    Setting("upper", number, "NUMBER", "the greatest value that it may take"),
)

UNCERTAINTY = (
    Setting("uncertainty", switch, "", "find the solution's standard deviation, for least squares"),
    Setting("samples", whole, "N", "also draw N solutions that the readings and the prior allow"),
)

CANDIDATES = Setting("candidates", file_path, "FILE", "a table of positions, to rank by what a sensor there would add")
NAMED_PRIORS = ("l2", "h1", "matern", "tv", "l1")
PRIORS = ("auto", *NAMED_PRIORS)
WEIGHTING = choice("weighting", ("none", "sensitivity"), "weigh the prior by how strongly the sensors see each place")


def prior_sizes(unit: str, default: str) -> tuple[Setting, ...]:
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
        WEIGHTING,
    )
