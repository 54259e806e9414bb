"""The settings of `fem-inverse spect`."""

from __future__ import annotations

from fem_inverse.cli.commands.shared import (
    NAMED_PRIORS,
    OF_A_RUN,
)
from fem_inverse.cli.settings import (
    Command,
    Setting,
    choice,
    file_path,
    lengths,
    name_or_number,
    number,
    numbers,
    one_of,
    positive,
    rule_or_number,
    several,
    text,
    whole,
    word_or_number,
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
            NAMED_PRIORS,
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
