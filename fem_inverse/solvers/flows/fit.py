"""The entry point for the continuous Gauss–Newton flows and their discrete versions."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import EvaluationError, InputError, NotConverged, require_positive
from fem_inverse.core.journal import Stage, pause
from fem_inverse.core.operator import Operator
from fem_inverse.core.progress import progress
from fem_inverse.core.result import Result
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.entry import public_fit
from fem_inverse.solvers.flows.stepper import INTEGRATORS, Stepper
from fem_inverse.solvers.flows.systems import InverseFree, Regularised, Schedule
from fem_inverse.solvers.nonlinear.fit import fit_nonlinear
from fem_inverse.solvers.nonlinear.functional import Failure, Functional, State
from fem_inverse.solvers.readings import LEVELLED

METHODS = ("flow", "inverse-free", "irgn", "inverse-free-irgn")
# B has this many entries squared, and each of its columns costs a derivative and an adjoint.
MOST_UNKNOWNS = 2000
_MOST_STEPS = 100_000
_IRGN_RATIO = 0.6
# PETSc does not give out the earlier steps that BDF builds on. To take the same steps whether or not it was
# stopped, a run with checkpoints forgets them this often, and keeps its state only then.
_STEPS_BETWEEN_RESTARTS = 20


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
) -> Result:
    """Follow a Gauss–Newton flow of Ramm and Smirnova from the guess, while ε(t) falls. Collective.

    ε is the α of `fit_nonlinear`, which gets to the same solutions with less work. Choose a flow for its
    path, or to compare with the paper. It stops at `end`, or once the RMS residual is `tau`·noise.

    Args:
        values, errors, guess, lower, upper: As for `fit_nonlinear`.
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
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if method.endswith("irgn"):
        if integrator not in (None, "euler"):
            raise InputError(f"the method {method!r} takes Euler steps; leave the integrator out")
        integrator, step = "euler", step or 1.0
    if (integrator := integrator or "implicit") not in INTEGRATORS:
        raise InputError(f"unknown integrator {integrator!r}; choose from {', '.join(INTEGRATORS)}")
    if method.startswith("inverse-free") and model.domain.size > MOST_UNKNOWNS:
        raise InputError(
            f"the inverse-free flow stores a dense matrix, so it takes at most {MOST_UNKNOWNS:,} unknowns, not "
            f"{model.domain.size:,}; use the matrix-free flow (2.1), which is the method 'flow', or a coarser mesh"
        )
    numbers = {"the end": end, "the noise level": noise, "the step": step, "the tolerance": tolerance, "tau": tau}
    for name, number in numbers.items():
        if number is not None:
            require_positive(name, number)

    started = time.perf_counter()
    if model.domain.penalty is not None:
        raise InputError(f"the flows need the prior 'l2' or 'h1', not {model.domain.penalty.name!r}")
    functional = Functional(model, values, errors, guess, Bounds.of(model, lower, upper))
    state = functional.first(functional.guess)
    noise = 1.0 if noise is None and errors is not None and end is None else noise
    level, source = None if noise is None else tau * noise, "given"
    if noise is None and end is None:
        pilot = fit_nonlinear(model, values, guess=guess, lower=lower, upper=upper, tolerance=1e-2)
        noise, source = pilot.details.get("noise_level", state.misfit), "estimated"
        level = 1.01 * pilot.details["misfit"]
    scale = _squared_norm(functional, state)
    schedule = _schedule(epsilon, scale, geometric=method == "irgn")
    kind = InverseFree if method.startswith("inverse-free") else Regularised
    system = kind(functional, schedule, scale, tolerance)
    if isinstance(system, InverseFree):
        # With bounds, their penalty is as stiff again as the model.
        system.rate = 1.0 if epsilon is not None else (1.0 if functional.bounds is None else 0.6) / scale
        system.exact_start = exact_start

    history: list[dict[str, Any]] = []
    ceiling = (noise or 0.0) * functional.chance()
    try:
        with Stepper(system, system.first(state.x), integrator, step or 0.1, end or 1e300) as stepper:
            state, failure = _follow(stepper, end, level, ceiling, history, monitor), None
    except Failure as stopped:
        state, failure = stopped.state, str(stopped)
    last = history[-1]
    reason = "it reached the end time" if level is None else f"the RMS residual fell to {level:.4g}"
    reason = LEVELLED if level is not None and state.misfit > level else reason
    details = {"fit": "l2", "method": method, "integrator": integrator, "noise_level": noise, **last}
    details |= {"solution_norm": details.pop("norm"), "work": dict(functional.work)}
    rule = "" if level is None else f", by the discrepancy principle for the {source} noise"
    details["alpha_explanation"] = f"α is ε(t) at t = {last['time']:.4g}, where the flow stopped{rule * (not failure)}."
    result = Result(
        model, state.x, functional.measured, state.fitted, functional.used, details.pop("alpha"), failure is None,
        failure or reason, functional.comm.bcast(time.perf_counter() - started), history, details, list(model.warnings),
        functional.errors, functional.bounds,
    )  # fmt: skip
    if failure is not None:
        raise NotConverged(result)
    return result


def _squared_norm(functional: Functional, state: State) -> float:
    """‖F′‖², by the power method."""
    domain, size = functional.domain, 0.0
    vector = domain.riesz(domain.weights * (domain.random(0) + 1))
    for _ in range(8):
        vector = vector / domain.norm(vector)
        vector = domain.riesz(functional.transposed(state.x, functional.tangent(state.x, vector)))
        if not (size := domain.norm(vector)) > 0:
            raise InputError("no reading depends on the unknown at the start; check the model, or give another guess")
    return size


def _schedule(epsilon: Any, scale: float, geometric: bool) -> Schedule:
    if callable(epsilon):
        return lambda t: require_positive(f"ε({t:g})", epsilon(t))
    if epsilon is None and geometric:
        return lambda t: scale * _IRGN_RATIO**t
    given = np.ravel(scale if epsilon is None else epsilon)
    if len(given) not in (1, 3):
        raise InputError("the schedule is c₀, or c₀, c₁ and a, for ε(t) = c₀(c₁ + t)^(−a)")
    first, offset, power = (require_positive("each constant of ε(t)", number) for number in (*given, 1.0, 1.0)[:3])
    return lambda t: first * (offset + t) ** -power


def _follow(
    stepper: Stepper, end: float | None, level: float | None, ceiling: float, history: list[dict], monitor: Any
) -> State:
    """Until `end` or the misfit `level`; or until the misfit levels off, which may happen below `ceiling`."""
    system, steps = stepper.system, 0
    now, vector = 0.0, stepper.vector
    state = first = system.state(vector)

    def record() -> None:
        if not history or history[-1]["time"] < now:
            row = {
                "time": now,
                "steps": steps,
                "alpha": system.schedule(now),
                "misfit": state.misfit,
                "norm": state.norm,
            }
            history.append(row | system.facts(now, vector))

    rows = system.domain.labels
    stage = Stage(system.domain.comm, "flow", lambda: [end, level, first.misfit], x=rows, rows=rows)
    if saved := stage.saved:
        now, vector, steps, history[:] = saved["time"], system.from_parts(saved), saved["steps"], saved["history"]
        stepper.restart(now, vector, saved["step"])
        state, system.functional.work = system.state(vector), Counter(saved["work"])
    else:
        record()
    try:
        while level is None or state.misfit > level:
            if end is not None and now >= end * (1 - 1e-12):
                if level is None:
                    break
                raise Failure(f"the RMS residual is still above {level:.4g} at the end time; give a later one", state)
            if steps == _MOST_STEPS:
                raise Failure(
                    f"the flow is only at t = {now:.4g} after {steps:,} steps; use the integrator 'implicit'", state
                )
            if level is not None and _levelled(history):
                if state.misfit <= ceiling:
                    break
                raise Failure(system.functional.unreachable(level), state)
            try:
                following = system.state(stepper.vector) if stepper.advance() else None
            except EvaluationError:
                following = None
            if following is None or following.misfit > 1e3 * first.misfit + system.functional.rounding:
                remedy = "use a larger ε, a shorter step or the integrator 'implicit'"
                raise Failure(f"the flow diverges after t = {now:.4g}; {remedy}", state)
            state, now, vector, steps = following, stepper.time, stepper.vector, steps + 1
            progress(f"t = {now:.4g}, ε = {system.schedule(now):.3g}: misfit {state.misfit:.4g}")
            if monitor is not None:
                monitor(now, state.x)
            # A long run of short steps is recorded at even ratios of the time, or of ε if that falls faster.
            if now >= 1.3 * history[-1]["time"] or 1.3 * system.schedule(now) <= history[-1]["alpha"]:
                record()
            if stage and (not stepper.remembers or steps % _STEPS_BETWEEN_RESTARTS == 0):
                if stepper.remembers:
                    stepper.restart(now, vector, stepper.step)
                facts = {"time": now, "step": stepper.step, "steps": steps, "work": dict(system.functional.work)}
                stage.keep(**system.parts(vector), **facts, history=list(history))
            pause(system.domain.comm)
    finally:
        record()
    return state


def _levelled(history: list[dict[str, Any]]) -> bool:
    """The misfit has hardly moved while ε fell a hundredfold, long after the start."""
    first, last = history[0], history[-1]
    earlier = next((row for row in reversed(history) if row["alpha"] >= 100 * last["alpha"]), first)
    flat = earlier["alpha"] < first["alpha"] / 100 and last["misfit"] > 0.99 * earlier["misfit"]
    return bool(flat or last["alpha"] < 1e-14 * first["alpha"])
