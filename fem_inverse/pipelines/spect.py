"""What small trial reconstructions tell of a scan. They run on one rank, so every rank count gets the same."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.ndimage import zoom

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import NotConverged
from fem_inverse.core.result import Result
from fem_inverse.core.scan import AttenuationMap, Scan
from fem_inverse.io.nuclear.units import TECHNETIUM, water_mu
from fem_inverse.models.spect import counts
from fem_inverse.models.spect.joint import UNTRUSTED, JointSpectProblem
from fem_inverse.models.spect.outline import body
from fem_inverse.models.spect.problem import SpectProblem
from fem_inverse.solvers.emission import fit_em
from fem_inverse.solvers.nonlinear.fit import fit_nonlinear

# The bins of a trial reconstruction, and of the joint one. Coarse voxels also keep that μ smooth.
_TRIAL_BINS, _JOINT_BINS, _SLABS = 64, 32, 4
# One fit is far better than another if its deviance is smaller by this factor.
_FAR_BETTER = 2.0


def _trial(scan: Scan, mu: Array | None, iterations: int) -> Result:
    with SpectProblem(scan, mu, comm=MPI.COMM_SELF) as model:
        return fit_em(model, scan.counts, iterations=iterations)


def _deviance(scan: Scan, mu: Array | None) -> float:
    return float(_trial(scan, mu, 6).details["deviance"])


def _resized(image: Array, scan: Scan) -> Array:
    """On the scan's grid: averaged where that is coarser, and interpolated where it is finer."""
    for axis, count in enumerate(scan.grid.shape):
        if count < image.shape[axis]:
            means = counts.shares(image.shape[axis], count) * count / image.shape[axis]
            image = np.moveaxis(np.tensordot(means, image, (1, axis)), 0, axis)
    return zoom(image, np.divide(scan.grid.shape, image.shape), order=1, mode="nearest", grid_mode=True)


def _water(scan: Scan) -> Array:
    small = counts.coarsened(scan, _TRIAL_BINS)
    inside = body(_trial(small, None, 2).solution.reshape(small.grid.shape))
    return _resized(inside * water_mu(scan.energy or TECHNETIUM), scan)


def estimate_attenuation(scan: Scan, *, joint: bool = True) -> AttenuationMap:
    """A stand-in for a missing attenuation map. It improves the activity, but is itself not to be trusted.

    The body's outline is found from the activity and filled with water. With `joint`, Rα then reconstructs
    activity and attenuation together from there, on coarse voxels. This is serial: call it on one rank.
    """
    mu, coarse = _water(scan), counts.coarsened(scan, _JOINT_BINS)
    guess = _resized(mu, coarse)
    if _FAR_BETTER * _deviance(coarse, None) < _deviance(coarse, guess):
        warning = "The projections show no attenuation, as of a source in air, so none was assumed."
        return AttenuationMap(np.zeros_like(mu), [UNTRUSTED, warning], estimated=True)
    if joint:
        errors = counts.deviations(coarse, counts.gain(scan))
        with JointSpectProblem(coarse, guess, comm=MPI.COMM_SELF) as model:
            try:
                result = fit_nonlinear(model, coarse.counts, errors=errors, lower=model.lower, tolerance=0.1)
            except NotConverged as failure:
                result = failure.result  # the closest fit is still better than the outline alone
            mu = (mu + _resized(model.parts(result.solution)[1] - guess, scan)).clip(0)
    return AttenuationMap(mu, [UNTRUSTED], estimated=True)


def direction_warnings(scan: Scan, mu: Array | None) -> list[str]:
    """Only attenuation tells the two directions apart: without it, the mirror image fits as well."""
    if len(scan.angles) < 4:
        return []
    # Thick slabs take the noise down, which would hide the difference.
    stated = counts.coarsened(scan, _JOINT_BINS, _SLABS)
    trials = stated, replace(stated, angles=counts.reversed_rotation(scan.angles))
    given, opposite = (_deviance(trial, _water(trial) if mu is None else _resized(mu, trial)) for trial in trials)
    if given <= _FAR_BETTER * opposite:
        return []
    other = "cw" if np.median((np.diff(scan.angles) + 180) % 360 - 180) > 0 else "cc"
    return [
        f"The opposite direction of rotation fits far better, with 1/{given / opposite:.1f} of the deviance. "
        f"The image may be mirrored: check the header, or give --direction {other}."
    ]
