"""Settings that imply others, and those that cannot go together. Both are settled before any file is read."""

from __future__ import annotations

from typing import Any

from fem_inverse.cli.settings import Command
from fem_inverse.core.errors import InputError

MOST_SAMPLES = 1000
_OF_A_PRIOR = ("alpha", "prior_length", "prior_deviation", "weighting", "method")
_FOR_A_FIELD = {
    "points": (*_OF_A_PRIOR, "prior", "sigma", "guess", "samples", "interval", "candidates", "geotiff"),
    "zones": (*_OF_A_PRIOR, "as_printed", "tau", "candidates", "geotiff"),
}


def implied(command: Command, settings: dict[str, Any], earlier: dict[str, Any], is_repeat: bool) -> dict[str, Any]:
    """The data term, the prior and the grading. A resumed or repeated run keeps those that it began with."""
    given, has_alpha = settings.get, settings.get("alpha") != "auto"
    fit = "linf" if has_alpha or given("noise") or given("error") is not None else "auto"
    if given("uncertainty") or given("samples") or given("alpha") == "evidence" or given("prior_deviation"):
        fit = "l2"
    prior = "matern" if given("prior_deviation") else "l2" if has_alpha or given("prior_length") else "auto"
    defaults = {"fit": "linf" if given("interval") else fit, "prior": prior}
    defaults = {"fit": "l2"} if given("points") else defaults
    # The first release did not grade, and says nothing of it.
    defaults |= {} if is_repeat or (earlier and "grading" not in earlier) else {"grading": "auto"}
    choices = {each.name: each.metavar.split("|") for each in command.settings}
    return {
        name: earlier[name] if earlier.get(name) in choices[name] else default
        for name, default in defaults.items()
        if "auto" in choices.get(name, ()) and settings[name] is None
    }


def check_combinations(settings: dict[str, Any]) -> None:
    """Of the flags. What a fit's own parts cannot do together, the fit refuses."""
    given = settings.get
    fit, prior, lower, upper = given("fit"), given("prior"), given("lower"), given("upper")
    if isinstance(lower, float) and upper is not None and lower > upper:
        raise InputError(
            f"the lower bound ({lower:g}) must be below the upper one ({upper:g}); check --lower and --upper"
        )
    _check_site(settings)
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


def _check_site(settings: dict[str, Any]) -> None:
    given = settings.get
    for name in ("storage", "initial", "start") if "storage" in settings and given("time") is None else ():
        if given(name) is not None:
            raise InputError(f"--{name} is for readings in time; name their column with --time")
    if given("zones") and given("prior") not in ("h1", "auto"):
        raise InputError("--prior is for a field, and not for --zones; leave one out")
    if isinstance(given("noise"), str) and not given("points"):
        raise InputError("--noise in percent is for --points; otherwise give a number, or an --error column")
    for flag, names in _FOR_A_FIELD.items():
        for name in names if given(flag) else ():
            if given(name) not in (None, False, "auto"):
                raise InputError(f"--{name.replace('_', '-')} is for a field, and not for --{flag}; leave one out")
