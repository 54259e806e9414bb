"""Settings that imply others, and those that cannot go together. Both are settled before any file is read."""

from __future__ import annotations

from typing import Any

from fem_inverse.cli.settings import Command
from fem_inverse.core.errors import InputError

MOST_SAMPLES = 1000


def implied(command: Command, settings: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """The data term and the prior, where "auto" is their default. A resumed run keeps those that it began with."""
    given, has_alpha = settings.get, settings.get("alpha") != "auto"
    fit = "linf" if has_alpha or given("noise") or given("error") is not None else "auto"
    if given("uncertainty") or given("samples") or given("alpha") == "evidence" or given("prior_deviation"):
        fit = "l2"
    prior = "matern" if given("prior_deviation") else "l2" if has_alpha or given("prior_length") else "auto"
    defaults = {"fit": "linf" if given("interval") else fit, "prior": prior}
    choices = {each.name: each.metavar.split("|") for each in command.settings}
    return {
        name: earlier[name] if earlier.get(name) in choices[name] else default
        for name, default in defaults.items()
        if settings[name] is None and "auto" in choices[name]
    }


def check_combinations(settings: dict[str, Any]) -> None:
    """Of the flags. What a fit's own parts cannot do together, the fit refuses."""
    given = settings.get
    fit, prior, lower, upper = given("fit"), given("prior"), given("lower"), given("upper")
    if isinstance(lower, float) and upper is not None and lower > upper:
        raise InputError(
            f"the lower bound ({lower:g}) must be below the upper one ({upper:g}); check --lower and --upper"
        )
    if prior != "matern" and (given("prior_deviation") or isinstance(given("prior_length"), list)):
        raise InputError("only --prior matern takes a --prior-deviation, or a --prior-length for each axis")
    for name in ("uncertainty", "samples"):
        if given(name) and fit != "l2":
            other = ", or ask for an --interval" * ("interval" in settings)
            raise InputError(f"--{name} is for least squares; add --fit l2{other}")
    for name in ("uncertainty", "samples", "candidates"):
        if given(name) and prior in ("tv", "l1"):
            raise InputError(f"--{name} needs a Gaussian prior, which {prior} is not; use --prior h1")
    if (given("samples") or 0) > MOST_SAMPLES:
        raise InputError(f"--samples may be {MOST_SAMPLES} at most; draw more in Python")
    if given("interval") and fit != "linf":
        raise InputError("--interval needs errors with a bound; use --fit linf, or --uncertainty for least squares")
