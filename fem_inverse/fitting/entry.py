"""What happens around every public solver, whatever its method."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from fem_inverse.core.cautions import noting
from fem_inverse.core.errors import InputError, NotConverged
from fem_inverse.core.journal import journal_of
from fem_inverse.core.ksp_options import users_options
from fem_inverse.core.operator import Operator
from fem_inverse.core.table_space import TableSpace
from fem_inverse.core.watch import current_call, one_call
from fem_inverse.fitting.result import Result
from fem_inverse.fitting.resumable import OF_READINGS, OF_UNKNOWNS, arrays_of, identify

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


@contextmanager
def _at_work(model: Operator, warnings: list[str]) -> Iterator[None]:
    journal = journal_of(model.range.comm)
    with one_call(), noting(warnings), journal.working() if journal else nullcontext():
        yield


def public_fit(fit: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The model takes in any change, doubtful readings are questioned, and a checkpoint is matched to the fit."""
    signature = inspect.signature(fit)

    @wraps(fit)
    def entered(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        given = dict(signature.bind(*positional, **named).arguments)
        model, said = given.pop("model"), list[str]()
        if not isinstance(model, Operator):
            raise InputError(f"a {type(model).__name__} is not a model; as_operator and ArrayOperator make one")
        work: Callable[..., Result] = fit
        for name in OF_UNKNOWNS if model.declared() else ():
            if given.get(name) is not None:
                with noting(said):
                    given[name] = model.entries(given[name], "guess" if name == "start" else name)
        if isinstance(priors := given.get("prior"), dict) and [*priors] == [*model.declared()] and len(priors) == 1:
            (given["prior"],) = priors.values()
        if current_call.get() is not None:
            return work(model, **given)
        try:
            with _at_work(model, said):
                model.catch_up()
                for name in OF_READINGS:
                    for array in arrays_of(given.get(name)):
                        if isinstance(model.range, TableSpace):
                            model.range.question(array, "errors" if name == "errors" else "readings")
                identify(fit.__name__, signature, model, given)
                return _told(work(model, **given), said)
        except NotConverged as stopped:
            _told(stopped.result, said)
            if options := users_options():
                stopped.result.reason += f"; or the cause may be the PETSc options {', '.join(options)}"
                stopped.args = (stopped.result.reason,)
            raise

    return entered


def _told(result: Result, said: list[str]) -> Result:
    result.warnings += [text for text in said if text not in result.warnings]
    return result


def follows_fit(work: Callable[Concatenate[Result, Arguments], T]) -> Callable[..., T]:
    """For what uses a result's model again, which must still be the one that was fitted."""

    @wraps(work)
    def entered(result: Result, *positional: Any, **named: Any) -> T:
        with after_fit(result):
            return work(result, *positional, **named)

    return entered


@contextmanager
def after_fit(result: Result) -> Iterator[None]:
    with _at_work(result.model, result.warnings):
        if result._is_outdated():
            raise InputError("the model has changed since this fit; put its values back, or fit again")
        yield
