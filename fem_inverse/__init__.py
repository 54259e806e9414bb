"""Inverse problems on DOLFINx, PETSc and MPI.

The names in `__all__` are the public API. They load on first use, so that `--help` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fem_inverse._version import __version__
from fem_inverse.core.errors import (
    Caution,
    CheckFailed,
    EvaluationError,
    FemInverseError,
    InputError,
    Interrupted,
    LinearSolveError,
    NotConverged,
)

if TYPE_CHECKING:
    from fem_inverse.core.between import Between
    from fem_inverse.core.block_space import BlockSpace
    from fem_inverse.core.history_space import TimeSeries
    from fem_inverse.core.operator import LinearOperator, Operator
    from fem_inverse.core.space import Space
    from fem_inverse.core.sparse import Penalty
    from fem_inverse.core.table_space import TableSpace
    from fem_inverse.fem.domain import Domain
    from fem_inverse.fem.lagrange import LagrangeSpace
    from fem_inverse.fem.measures import over
    from fem_inverse.fem.wells import Wells
    from fem_inverse.fitting.data_terms import Huber
    from fem_inverse.fitting.fits import fit, fit_em, fit_flow, fit_l2, fit_linf, fit_nonlinear
    from fem_inverse.fitting.result import Result
    from fem_inverse.io.checkpoint import checkpointing
    from fem_inverse.io.logs import Log, read_log
    from fem_inverse.io.mesh.read import read_mesh
    from fem_inverse.io.nuclear.attenuation import read_attenuation
    from fem_inverse.io.nuclear.labels import read_labels
    from fem_inverse.io.nuclear.projections import read_projections
    from fem_inverse.io.sensors import Sensors, read_sensors
    from fem_inverse.io.site import Site, read_site
    from fem_inverse.models.arrays import ArrayOperator, as_operator
    from fem_inverse.models.bilinear import BlindDeconvolution, TwoVariables
    from fem_inverse.models.checks import check_adjoint, check_derivative
    from fem_inverse.models.coefficient import CoefficientProblem
    from fem_inverse.models.feigenbaum import Feigenbaum
    from fem_inverse.models.gravity.problem import GravityProblem
    from fem_inverse.models.gravity.regional import WithRegional
    from fem_inverse.models.heat.bodies import HalfSpace, Solid, Wall
    from fem_inverse.models.heat.estimate import BodyEstimate, estimate_body
    from fem_inverse.models.heat.problem import HeatProblem
    from fem_inverse.models.pde import PDEProblem
    from fem_inverse.models.source import SourceProblem
    from fem_inverse.models.spect.joint import BilinearSpectProblem, JointSpectProblem
    from fem_inverse.models.spect.problem import SpectProblem
    from fem_inverse.models.spect.quantify import quantify
    from fem_inverse.models.synthetic import simulate
    from fem_inverse.models.transient import TransientProblem
    from fem_inverse.models.unknowns import Field, History, Scalar
    from fem_inverse.pipelines.points import fit_points
    from fem_inverse.pipelines.spect import estimate_attenuation
    from fem_inverse.priors.h1 import H1
    from fem_inverse.priors.l1 import L1
    from fem_inverse.priors.l2 import L2
    from fem_inverse.priors.matern import Matern
    from fem_inverse.priors.prior import Prior
    from fem_inverse.priors.total_variation import TotalVariation
    from fem_inverse.priors.weighted import Weighted
    from fem_inverse.records.scan import Scan
    from fem_inverse.uncertainty.intervals import Interval, guaranteed_interval
    from fem_inverse.uncertainty.laplace import Laplace, laplace
    from fem_inverse.uncertainty.placement import Ranking, rank_positions

__all__ = [
    "H1",
    "L1",
    "L2",
    "ArrayOperator",
    "Between",
    "BilinearSpectProblem",
    "BlindDeconvolution",
    "BlockSpace",
    "BodyEstimate",
    "Caution",
    "CheckFailed",
    "CoefficientProblem",
    "Domain",
    "EvaluationError",
    "Feigenbaum",
    "FemInverseError",
    "Field",
    "GravityProblem",
    "HalfSpace",
    "HeatProblem",
    "History",
    "Huber",
    "InputError",
    "Interrupted",
    "Interval",
    "JointSpectProblem",
    "LagrangeSpace",
    "Laplace",
    "LinearOperator",
    "LinearSolveError",
    "Log",
    "Matern",
    "NotConverged",
    "Operator",
    "PDEProblem",
    "Penalty",
    "Prior",
    "Ranking",
    "Result",
    "Scalar",
    "Scan",
    "Sensors",
    "Site",
    "Solid",
    "SourceProblem",
    "Space",
    "SpectProblem",
    "TableSpace",
    "TimeSeries",
    "TotalVariation",
    "TransientProblem",
    "TwoVariables",
    "Wall",
    "Weighted",
    "Wells",
    "WithRegional",
    "__version__",
    "as_operator",
    "check_adjoint",
    "check_derivative",
    "checkpointing",
    "estimate_attenuation",
    "estimate_body",
    "fit",
    "fit_em",
    "fit_flow",
    "fit_l2",
    "fit_linf",
    "fit_nonlinear",
    "fit_points",
    "guaranteed_interval",
    "laplace",
    "over",
    "quantify",
    "rank_positions",
    "read_attenuation",
    "read_labels",
    "read_log",
    "read_mesh",
    "read_projections",
    "read_sensors",
    "read_site",
    "simulate",
]

_HOMES = {
    "core.between": ("Between",),
    "core.block_space": ("BlockSpace",),
    "core.operator": ("LinearOperator", "Operator"),
    "core.space": ("Space",),
    "core.sparse": ("Penalty",),
    "core.table_space": ("TableSpace",),
    "fem.domain": ("Domain",),
    "fem.lagrange": ("LagrangeSpace",),
    "fitting.data_terms": ("Huber",),
    "fitting.fits": ("fit", "fit_em", "fit_flow", "fit_l2", "fit_linf", "fit_nonlinear"),
    "fitting.result": ("Result",),
    "io.checkpoint": ("checkpointing",),
    "io.logs": ("Log", "read_log"),
    "io.mesh.read": ("read_mesh",),
    "io.nuclear.attenuation": ("read_attenuation",),
    "io.nuclear.labels": ("read_labels",),
    "io.nuclear.projections": ("read_projections",),
    "io.sensors": ("Sensors", "read_sensors"),
    "io.site": ("Site", "read_site"),
    "models.arrays": ("ArrayOperator", "as_operator"),
    "models.bilinear": ("BlindDeconvolution", "TwoVariables"),
    "models.checks": ("check_adjoint", "check_derivative"),
    "models.coefficient": ("CoefficientProblem",),
    "models.feigenbaum": ("Feigenbaum",),
    "models.gravity.problem": ("GravityProblem",),
    "models.gravity.regional": ("WithRegional",),
    "models.heat.estimate": ("BodyEstimate", "estimate_body"),
    "models.heat.bodies": ("HalfSpace", "Solid", "Wall"),
    "models.heat.problem": ("HeatProblem",),
    "fem.measures": ("over",),
    "fem.wells": ("Wells",),
    "models.pde": ("PDEProblem",),
    "models.transient": ("TransientProblem",),
    "models.unknowns": ("Scalar", "Field", "History"),
    "models.synthetic": ("simulate",),
    "core.history_space": ("TimeSeries",),
    "models.source": ("SourceProblem",),
    "models.spect.joint": ("BilinearSpectProblem", "JointSpectProblem"),
    "models.spect.problem": ("SpectProblem",),
    "models.spect.quantify": ("quantify",),
    "pipelines.points": ("fit_points",),
    "pipelines.spect": ("estimate_attenuation",),
    "priors.h1": ("H1",),
    "priors.l1": ("L1",),
    "priors.l2": ("L2",),
    "priors.matern": ("Matern",),
    "priors.prior": ("Prior",),
    "priors.total_variation": ("TotalVariation",),
    "priors.weighted": ("Weighted",),
    "records.scan": ("Scan",),
    "uncertainty.intervals": ("Interval", "guaranteed_interval"),
    "uncertainty.laplace": ("Laplace", "laplace"),
    "uncertainty.placement": ("Ranking", "rank_positions"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            importlib.import_module("mpi4py.MPI")  # first, or the DOLFINx wheel cannot find libmpi
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
