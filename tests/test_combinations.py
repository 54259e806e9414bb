"""Every model with every data term, prior, method and rule: each works, or is refused for what it lacks."""

import itertools

import numpy as np
import pytest
import released_fits as cases
from support import SELF, relative, scattered, square

import fem_inverse as fi
from fem_inverse.fitting.fits import METHODS

POINTS = scattered(20)
TIMES = np.linspace(0, 1, 16)
BLUR = np.exp(-((TIMES[:, None] - TIMES) ** 2) / 0.02) / 16
RISE = 1 + np.sin(5 * TIMES) ** 2


def image():
    scan, mu = cases.scan()
    across = np.linspace(-1, 1, 10)
    return fi.SpectProblem(scan, mu, comm=SELF), 5 + 20 * np.exp(-3 * (across[:, None] ** 2 + across**2))


MODELS = {
    "mesh": lambda: (fi.SourceProblem(square(5, SELF), POINTS), lambda x: 1 + x[0]),
    "time": lambda: (
        fi.HeatProblem(cases.TIMES[:20], [0.02], fi.HalfSpace(5e-7), comm=SELF),
        lambda t: 15 + np.sin(t / 3e3),
    ),
    "image": image,
    "array": lambda: (fi.as_operator(BLUR, comm=SELF), RISE),
    "nonlinear-mesh": lambda: (fi.CoefficientProblem(square(4, SELF), POINTS, source=1.0), lambda x: 0.6 + 0.4 * x[0]),
    "nonlinear-array": lambda: (
        fi.ArrayOperator(lambda x: BLUR @ np.exp(x), lambda x: BLUR * np.exp(x), (16, 16), comm=SELF),
        np.log(RISE),
    ),
}
TERMS, PRIORS = ("linf", "l2", "huber", "poisson", "auto"), ("l2", "h1", "matern", "tv", "l1", "auto")


def made(name):
    """The readings are the model's own, since this tests what goes together and not how well."""
    model, truth = MODELS[name]()
    truth = model.domain.vector(truth)
    exact = model(truth)
    return model, exact + 0.01 * exact.max() * model.range.random(3) * (exact > 0.02 * exact.max()), truth


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("name", MODELS)
def test_every_model_term_and_prior_go_together(name, term):
    model, values, truth = made(name)
    limit = np.quantile(values, 0.2)
    extras = [
        (values, {}),
        (values, {"lower": truth.min(), "upper": truth.max()}),
        (fi.Between(np.where(values < limit, -np.inf, values), np.maximum(values, limit)), {}),
        (values, {"weighting": "sensitivity"}),
    ]
    with model:
        # Each prior gets two of the extras, and over the terms every one.
        for (k, prior), shift in itertools.product(enumerate(PRIORS), (0, 2)):
            readings, options = extras[(k + shift + TERMS.index(term)) % 4]
            result = fi.fit(model, readings, term=term, prior=prior, **options)
            assert result.residual_rms < 0.03 * values.max(), (prior, options)
            assert prior == "auto" or result.details["prior"] == prior
            assert (
                "lower" not in options or truth.min() <= result.solution.min() <= result.solution.max() <= truth.max()
            )


def lack(method, is_linear, term, prior):
    if method in ("osem", "mlem"):
        return "a linear model" if not is_linear else "counts" if term != "poisson" else None
    if method in ("auto", "working-set", "matrix-free"):
        return None
    if method == "state":
        return "a model that solves a PDE"
    return "least squares" if term != "l2" else "a squared norm" if prior == "tv" else None


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_works_or_says_what_it_lacks(method):
    for name, term, prior in itertools.product(("array", "nonlinear-array"), TERMS[:4], ("h1", "tv")):
        model, values, truth = made(name)
        options = {"term": term, "prior": prior, "method": method, "guess": truth.mean()}
        # Without continuation, S and plain descent serve only at a large α.
        options |= {"alpha": 1e-3} if method in ("s", "descent") else {"noise": 0.03 * values.max()}
        with model:
            if missing := lack(method, model.is_linear, term, prior):
                with pytest.raises(fi.InputError, match=f"needs {missing}"):
                    fi.fit(model, values, **options)
            elif method == "s":
                assert fi.fit(model, values, **options | {"alpha": 1.0}).converged
            else:
                assert fi.fit(model, values, **options).residual_rms < 0.2 * values.max(), options


@pytest.mark.parametrize("name", ["array", "nonlinear-array"])
@pytest.mark.parametrize("rule", ["discrepancy", "evidence", "balance"])
@pytest.mark.slow
def test_every_rule_serves_every_model(name, rule):
    model, values, _ = made(name)
    with model:
        for term, prior in (("l2", "l2"), ("l2", "l2" if rule == "balance" else "tv"), ("linf", "l2"), ("huber", "l2")):
            options = {"term": term, "prior": prior, "alpha": rule, "noise": 0.012 * values.max()}
            if (rule, term) == ("evidence", "linf"):
                with pytest.raises(fi.InputError, match="needs a likelihood"):
                    fi.fit(model, values, **options)
            else:
                result = fi.fit(model, values, **options)
                assert result.details["alpha_rule"] == rule and result.residual_rms < 0.1 * values.max()


def test_least_squares_is_the_same_fit_by_every_name():
    model, values, _ = made("nonlinear-array")
    with model:
        expected = fi.fit_nonlinear(model, values, alpha=1e-5).solution
        assert relative(fi.fit_l2(model, values, alpha=1e-5).solution, expected) < 1e-9
        assert relative(fi.fit(model, values, term="l2", alpha=1e-5, method="working-set").solution, expected) < 1e-2
        for wrong in ({"term": "l3"}, {"prior": "h2"}, {"weighting": "depth"}, {"alpha": 1.0, "method": "flow"}):
            with pytest.raises(fi.InputError, match=r"unknown|α to be left"):
                fi.fit(model, values, **wrong)
