"""The public fits. Each only turns its arguments into a data term, a rule and a method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Operator
from fem_inverse.fitting.data_terms import DataTerm, Linf, Poisson, as_term
from fem_inverse.fitting.entry import public_fit
from fem_inverse.fitting.methods import flows, ramlau
from fem_inverse.fitting.methods.default import Default
from fem_inverse.fitting.methods.emission import Emission
from fem_inverse.fitting.methods.flows import Flow
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.methods.ramlau import PAPER_TAU, Ramlau
from fem_inverse.fitting.pipeline import run
from fem_inverse.fitting.result import Result
from fem_inverse.fitting.rules.balancing import PAPER_SIGMA
from fem_inverse.fitting.rules.discrepancy import TAU
from fem_inverse.fitting.rules.given import APriori
from fem_inverse.fitting.rules.names import as_rule
from fem_inverse.priors.names import prior_of
from fem_inverse.priors.prior import Prior
from fem_inverse.solvers.flows.systems import Schedule
from fem_inverse.solvers.linear.dual import FORMS

METHODS: dict[str, Callable[[str], Method]] = {
    **dict.fromkeys(ramlau.METHODS, Ramlau),
    **dict.fromkeys(FORMS, Default),
    **dict.fromkeys(flows.METHODS, Flow),
    **dict.fromkeys(("osem", "mlem"), Emission),
}


def as_method(name: str) -> Method:
    if not (isinstance(name, str) and name in METHODS):
        raise InputError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return METHODS[name](name)


def _shared(given: dict[str, Any]) -> dict[str, Any]:
    """Of a fit's arguments, those that every fit treats alike."""
    options = {name: given.get(name) for name in ("prior", "weighting", "noise", "errors", "guess", "lower", "upper")}
    # Residuals are divided by the errors, which leaves noise of one.
    is_one = options["noise"] is None and options["errors"] is not None and given.get("end") is None
    return options | ({"noise": 1.0} if is_one else {})


@public_fit
def fit(
    model: Operator,
    values: Any,
    *,
    term: DataTerm | str = "auto",
    prior: Prior | str | None = None,
    weighting: str | None = None,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    lower: Any = None,
    upper: Any = None,
    method: str = "auto",
    sigma: float = PAPER_SIGMA,
    keep_outliers: bool = False,
) -> Result:
    """Minimise ½·misfit(F(x) − values)² + α·R(x − guess), for any model, data term and prior. Collective.

    Args:
        values: All readings, on every rank; or a field, as a DOLFINx function; or intervals, as a `Between`.
            NaN marks a missing one.
        term: The misfit. "linf" is the largest residual, for bounded errors such as rounding. "l2" is their
            RMS. "huber" or a `Huber` is for errors with tails, and "poisson" for counts. "auto" chooses from the
            residuals, and says why in `result.details["fit_explanation"]`. A number for `alpha`, `noise` or
            `errors` means something else for each term, so with those it is better to name one.
        prior: R, as a `Prior` or one of "l2", "h1", "matern", "tv" and "l1". "auto" chooses from the readings,
            and says why in `result.details["prior_explanation"]`. By default the model's own. For unknowns with
            names, this, `guess`, `lower` and `upper` may be dicts.
        weighting: "sensitivity" weighs the prior by how strongly the readings see each place.
        alpha: A number, or a rule. "auto" needs no tuning. "discrepancy" fits to the noise level. "evidence"
            smooths less: it goes by the marginal likelihood. "balance" is the balancing principle, free of
            units, and "balance-paper" that of Clason.
        noise: The errors' standard deviation, or for "linf" their bound, if known.
        errors: The same for each reading. Residuals are divided by it, and `noise` defaults to 1.
        guess: The prior guess. By default the model's: zero, or for a surface temperature the readings' level.
        lower, upper: Bounds on the unknown, as numbers or vectors. They are met exactly.
        method: "auto"; or one form of the Newton step: "working-set", "state" or "matrix-free"; or a method of
            `fit_nonlinear`, of `fit_flow`, or "osem" or "mlem".
        sigma: The constant of "balance-paper".
        keep_outliers: Fit every reading. By default, with "linf" or "auto" and a linear model, the few that no
            smooth solution can meet are set aside, and `result.details["outliers"]` lists their indices.

    Raises:
        InputError: If the method or the rule needs what the other parts do not offer.
        NotConverged: If α runs away or nothing meets the noise level. It carries the last iterate.
    """
    options = _shared(locals())
    chosen = as_term(term, keep_outliers)
    how = as_method(method)
    rule = as_rule(alpha, sigma)
    if chosen.name == "auto":
        # A method or a rule that serves only one kind of errors implies it.
        needs = {*how.needs, *rule.needs}
        chosen = Poisson() if "counts" in needs else DataTerm() if needs & DataTerm.offers else chosen
    return run(model, values, chosen, rule, how, **options)


@public_fit
def fit_linf(
    model: Operator,
    values: Any,
    *,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    method: str = "auto",
    sigma: float = PAPER_SIGMA,
    keep_outliers: bool = False,
    lower: Any = None,
    upper: Any = None,
    prior: Prior | str | None = None,
    weighting: str | None = None,
) -> Result:
    """`fit` with the term "linf": minimise ½·max|F(x) − values|² + α·R(x − guess). Collective.

    Choose it when the errors are bounded, as those of rounding are. `noise` and `errors` are bounds, and with
    them the rule "auto" solves the Morozov form.
    """
    return run(model, values, Linf(keep_outliers), as_rule(alpha, sigma), as_method(method), **_shared(locals()))


@public_fit
def fit_l2(
    model: Operator,
    values: Any,
    *,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    method: str = "auto",
    sigma: float = PAPER_SIGMA,
    lower: Any = None,
    upper: Any = None,
    prior: Prior | str | None = None,
    weighting: str | None = None,
) -> Result:
    """`fit` with the term "l2": minimise ½·mean|F(x) − values|² + α·R(x − guess). Collective.

    `noise` and `errors` are standard deviations.
    """
    return run(model, values, DataTerm(), as_rule(alpha, sigma), as_method(method), **_shared(locals()))


@public_fit
def fit_nonlinear(
    model: Operator,
    values: Any,
    *,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    start: Any = None,
    method: str = "auto",
    as_printed: bool = False,
    paper_step: bool = False,
    tau: float | None = None,
    ratio: float | None = None,
    first_alpha: float | None = None,
    source_norm: float | None = None,
    tolerance: float = 1e-7,
    lower: Any = None,
    upper: Any = None,
    prior: Prior | str | None = None,
    weighting: str | None = None,
) -> Result:
    """Minimise Φ = mean|F(x) − values|² + α·‖x − guess‖² for any model. Collective.

    It starts at a large α, where Φ is convex, and follows the minimiser down. The default method suits
    every model; the others are there to compare with Ramlau's papers. If the prior R is the total
    variation or the L¹ norm, Φ is mean|F(x) − values|² + 2α·R(x − guess), as in `fit_l2`.

    Args:
        values, errors, guess, prior, weighting: As for `fit`.
        alpha: A number, or a rule. "discrepancy" stops once the RMS residual is `tau`·noise. "auto" is
            that if the noise is given, and else estimates it. "evidence" smooths less: it goes by the
            marginal likelihood, and is the "auto" of gravity. "a-priori" is noise / `source_norm`. The
            balancing rules are those of `fit`.
        noise: The errors' standard deviation, if known.
        start: The first iterate; by default the guess.
        method: "auto" or "r" for Rα, which is Sα at large α and Tα below. "s" and "t" for one of those.
            "tigra" and "itp" for steepest descent with continuation, and "descent" for it without.
        as_printed: Leave out all that the papers do not have: the step safeguard, inexact solves, the
            recycled preconditioner, the refinement of α and the check for saddles.
        paper_step: For descent on a bilinear model, take the 2001 paper's step size, not the best one.
        tau: 1.05 by default; the papers' 5 if `as_printed`.
        ratio: The q by which α falls: 0.7 for descent and as printed, else 0.1, or 0.01 towards a given α.
        first_alpha: Where the continuation starts. By default just above the contraction threshold of Sα.
        source_norm: ‖ω‖ in the source condition x − guess = F′(x)*ω.
        tolerance: The distance from the minimiser at which to stop, as a share of ‖x − guess‖.
        lower, upper: Bounds on the unknown, as numbers or vectors. They are met exactly.

    Raises:
        NotConverged: If the iteration diverges, or nothing meets the noise. It carries the last iterate.
    """
    options = _shared(locals())
    rule = as_rule(
        "auto" if alpha == "a-priori" else alpha, tau=(PAPER_TAU if as_printed else TAU) if tau is None else tau
    )
    smooth = Ramlau(method, tolerance, as_printed, paper_step, ratio, first_alpha, source_norm, start)
    if alpha == "a-priori":
        if source_norm is None:
            raise InputError("the rule 'a-priori' needs source_norm")
        rule = APriori((options["noise"] or 1.0) / source_norm)
    how = Default(smooth=smooth, local=True) if method == "auto" and not as_printed else smooth
    return run(model, values, DataTerm(), rule, how, **options)


@public_fit
def fit_flow(
    model: Operator,
    values: Any,
    *,
    method: str = "flow",
    epsilon: float | tuple[float, float, float] | Schedule | None = None,
    end: float | None = None,
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    lower: Any = None,
    upper: Any = None,
    integrator: str | None = None,
    step: float | None = None,
    tolerance: float = 1e-3,
    tau: float = 1.05,
    exact_start: bool = True,
    monitor: Callable[[float, Array], None] | None = None,
    prior: Prior | str | None = None,
    weighting: str | None = None,
) -> Result:
    """Follow a Gauss–Newton flow of Ramm and Smirnova from the guess, while ε(t) falls. Collective.

    ε is the α of `fit_nonlinear`, which gets to the same solutions with less work. Choose a flow for its
    path, or to compare with the paper. It stops at `end`, or once the RMS residual is `tau`·noise.

    Args:
        values, errors, guess, lower, upper, prior, weighting: As for `fit`.
        method: "flow" is (2.1), and "inverse-free" is (2.3)–(2.4), for up to 2,000 unknowns. "irgn", the
            iteratively regularised Gauss–Newton method, and "inverse-free-irgn" are their Euler steps of length 1.
        epsilon: c₀, or (c₀, c₁, a), for c₀(c₁ + t)^(−a) with c₁ = a = 1 by default; or a falling function of t.
            By default c₀ is ‖F′‖² at the guess and B's time runs in units of 1/c₀, so that the units of the
            problem do not matter. The default for "irgn" is c₀·0.6ᵗ.
        end: The latest time.
        noise: The errors' standard deviation. With neither it nor `end`, `fit_nonlinear` estimates it first.
        integrator: "implicit" (the default), whose steps grow with the time; or the explicit "adaptive",
            "rk4" and "euler", whose steps cannot exceed about 2. Only those leave out every inversion.
        step: The fixed step, or the first one.
        tolerance: The error of a step, as a share of x − guess and of B.
        exact_start: Whether B(0) is the true inverse, and not a multiple of the identity.
        monitor: Called with t and x after each step.

    Raises:
        NotConverged: If the flow diverges, or ends above the noise level. It carries the last iterate.
    """
    options, how = _shared(locals()), Flow(method, epsilon, end, integrator, step, tolerance, tau, exact_start, monitor)
    return run(model, values, DataTerm(), as_rule("auto"), how, **options)


@public_fit
def fit_em(
    model: Operator,
    counts: Any,
    *,
    iterations: int | None = None,
    subsets: int | None = None,
    start: Any = None,
    prior: Prior | str | None = None,
    weighting: str | None = None,
    alpha: str | float = "auto",
    lower: Any = None,
    upper: Any = None,
) -> Result:
    """Raise the Poisson likelihood of `counts` by OSEM, or with `subsets=1` by MLEM. Collective.

    Choose it for emission data. The solution is never negative. With a prior it minimises ½·deviance + α·R, for
    the mean deviance. Without one, stopping early is what keeps it smooth.

    Args:
        model: A linear model with no negative entries. Its background, such as scatter, is added to the counts.
        counts: The readings, in any unit, or a `Between`. NaN marks a missing one.
        iterations: Passes through all subsets. By default it stops where generalised cross-validation
            levels off, which takes twice the work, or after 200 updates. With a prior, it runs all 200.
        subsets: By default the model's choice; for SPECT up to 10, of at least 8 views each.
        start: The first iterate; by default a constant. An entry that starts at zero stays there.
        prior: As for `fit`. A model's own L² prior counts only if `alpha` or `weighting` is given.
        alpha: A number, or "auto" for the least R at the deviance where cross-validation would stop.
        weighting, lower, upper: As for `fit`.
    """
    options = _shared(locals())
    is_plain = prior is None and prior_of(model.domain).name == "l2" and alpha == "auto" and weighting in (None, "none")
    return run(
        model, counts, Poisson(), as_rule(alpha), Emission("osem", iterations, subsets, start, not is_plain), **options
    )
