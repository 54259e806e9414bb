"""Choosing the data term from the residuals of a least-squares fit."""

from __future__ import annotations

from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.rules.rule import Outcome
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.setting import Setting

TAILS = "The residuals do not look bounded: the largest few decide an L∞ fit. Least squares (--fit l2) may do better."


def decide_linear(system: DualSystem, noise: Noise) -> tuple[DataTerm, str]:
    return DataTerm(), ""


def decide_nonlinear(setting: Setting, pilot: Outcome | None) -> tuple[DataTerm, str]:
    return DataTerm(), ""
