"""Settings that cannot go together, refused before any file is read."""

from __future__ import annotations

from typing import Any

from fem_inverse.core.errors import InputError

MOST_SAMPLES = 1000


def check_combinations(command: str, settings: dict[str, Any]) -> None:
    if command == "spect":
        return
    given = settings.get
    linf, prior = given("fit") == "linf", given("prior")
    sharp = prior in ("tv", "l1")
    lower, upper = given("lower"), given("upper")
    if lower is not None and upper is not None and lower >= upper and command != "gravity":
        raise InputError(f"--lower ({lower:g}) must be below --upper ({upper:g})")
    for name in ("uncertainty", "samples"):
        if given(name) and linf:
            other = ", or ask for an --interval" * ("interval" in settings)
            raise InputError(f"--{name} is for least squares; add --fit l2{other}")
    for name in ("uncertainty", "samples", "candidates"):
        if given(name) and sharp:
            raise InputError(f"--{name} needs a Gaussian prior, which {prior} is not; use --prior h1")
    if (given("samples") or 0) > MOST_SAMPLES:
        raise InputError(f"--samples may be {MOST_SAMPLES} at most; draw more in Python")
    if given("interval") and not linf:
        raise InputError("--interval needs errors with a bound; use --fit linf, or --uncertainty for least squares")

    if command in ("coefficient", "gravity"):
        of_methods = ("as_printed", "epsilon", "end", "integrator", "step")
        special = ["--method"] * (given("method") != "auto")
        special += ["--" + name.replace("_", "-") for name in of_methods if given(name)]
        if command == "gravity" and special and (given("uncertainty") or given("samples")):
            raise InputError(f"a flow stops short of a minimiser, so it has no uncertainty; leave {special[0]} out")
        special += ["--tau"] * bool(linf and given("tau")) + ["--alpha evidence"] * (given("alpha") == "evidence")
        if special and (linf or sharp):
            cause = "--fit linf" if linf else f"--prior {prior}"
            raise InputError(f"{special[0]} does not go with {cause}; leave one of them out")
