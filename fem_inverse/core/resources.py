"""Explicit release of PETSc objects. Their destruction is collective, so it cannot wait for `__del__`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Owner:
    """Holds PETSc objects and other owners until `close()`, or the end of a `with` block."""

    _owned: list[Any]

    def own(self, item: T) -> T:
        self.__dict__.setdefault("_owned", []).append(item)
        return item

    def release(self, item: Any) -> None:
        """Free one item early."""
        self.__dict__["_owned"] = [held for held in self.__dict__["_owned"] if held is not item]
        _free(item)

    def close(self) -> None:
        """Free all that is held. Collective, and safe to repeat."""
        for item in reversed(self.__dict__.pop("_owned", [])):
            _free(item)

    @contextmanager
    def building(self) -> Iterator[None]:
        """If the block fails, nobody gets the object to close it, so that is done here."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _free(item: Any) -> None:
    if isinstance(item, Owner):
        item.close()
    else:
        item.destroy()
