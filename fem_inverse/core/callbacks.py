"""Errors from Python code that PETSc calls."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise what a callback raised, and not the PETSc error that petsc4py wraps it in."""
    try:
        yield
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None
