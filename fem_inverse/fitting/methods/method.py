"""What every method is."""

from __future__ import annotations

from abc import ABC, abstractmethod

from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.rules.rule import Outcome, Rule
from fem_inverse.solvers.setting import Setting


class Method(ABC):
    name: str

    @property
    def title(self) -> str:
        return f"the method {self.name!r}"

    @property
    def needs(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome: ...
