"""What small trial reconstructions tell of a scan. They run on one rank, so every rank count gets the same."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.ndimage import center_of_mass, shift, zoom

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import NotConverged
from fem_inverse.fitting.fits import fit_em, fit_nonlinear
from fem_inverse.fitting.result import Result
from fem_inverse.io.nuclear.units import TECHNETIUM, water_mu
from fem_inverse.models.spect import counts
from fem_inverse.models.spect.joint import UNTRUSTED, JointSpectProblem
from fem_inverse.models.spect.outline import body
from fem_inverse.models.spect.problem import SpectProblem
from fem_inverse.records.scan import AttenuationMap, Scan

# The bins of a trial reconstruction, and of the joint one. Coarse voxels also keep that μ smooth.
_TRIAL_BINS, _JOINT_BINS, _SLABS = 64, 32, 4
# One fit is far better than another if its deviance is smaller by the first factor, and as good within the second.
_FAR_BETTER, _AS_GOOD = 2.0, 1.25
# Coarse voxels leave errors of about this share of the counts.
_VOXEL_ERROR = 0.02
_WIDEST_ORBIT = 700.0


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


def _misfit(scan: Scan, mu: Array | None) -> float:
    """The deviance with this map, or with water in the outline. Thick slabs take down the noise, which hides faults."""
    small = counts.coarsened(scan, _JOINT_BINS, _SLABS)
    # Without noise, one of two right geometries could fit far better by the luck of the voxels.
    floor = _VOXEL_ERROR**2 * float(small.counts.mean())
    return floor + _deviance(small, _water(small) if mu is None else _resized(mu, small))


def _far_better(given: float, others: dict[str, float]) -> tuple[str, list[str]]:
    """The gain in words, and those of `others` that are far better than `given` and about as good as the best."""
    best = min(others.values())
    names = [name for name, misfit in others.items() if misfit < min(given / _FAR_BETTER, _AS_GOOD * best)]
    return f"with 1/{given / best:.1f} of the deviance", names


def _flipped(scan: Scan, axis: int) -> Scan:
    scatter = None if scan.scatter is None else np.flip(scan.scatter, axis)
    return replace(scan, counts=np.flip(scan.counts, axis), scatter=scatter)


def best_supported(scans: list[Scan], mu: Array | None) -> Scan:
    """The first of these readings of one file, unless the counts fit another far better."""

    def only_turned(scan: Scan, other: Scan) -> bool:
        turns = np.exp(1j * np.radians(scan.angles - other.angles))
        return np.allclose(turns, turns[0]) and np.array_equal(scan.counts, other.counts)

    if mu is None:
        # An outline turns with the activity, so it cannot tell which way the patient faces.
        scans = [scan for k, scan in enumerate(scans) if not any(only_turned(scan, other) for other in scans[:k])]
    if len(scans) == 1:
        return scans[0]
    given, *others = (_misfit(scan, mu) for scan in scans)
    gain, better = _far_better(given, {str(number): misfit for number, misfit in enumerate(others, 1)})
    if not better:
        return scans[0]
    scan = scans[int(better[0])]
    scan.warnings.append(f"That is not the usual reading of such a file, but it fits the counts far better, {gain}.")
    return scan


def direction_warnings(scan: Scan, mu: Array | None) -> list[str]:
    """Only attenuation tells the two directions apart: without it, the mirror image fits as well."""
    if len(scan.angles) < 4:
        return []
    other = "cw" if np.median((np.diff(scan.angles) + 180) % 360 - 180) > 0 else "cc"
    trials = {
        f"the opposite direction of rotation (--direction {other})": replace(
            scan, angles=counts.reversed_rotation(scan.angles)
        ),
        "mirrored frames (a minus before bins in --axes, as in views,rows,-bins)": _flipped(scan, 1),
    }
    gain, better = _far_better(_misfit(scan, mu), {name: _misfit(trial, mu) for name, trial in trials.items()})
    if not better:
        return []
    either = " The two give different images, so check which is true of the camera." * (len(better) > 1)
    return [f"The image may be mirrored: the counts fit {' or '.join(better)} far better, {gain}.{either}"]


def alignment_warnings(scan: Scan, mu: Array) -> list[str]:
    """Whether the counts fit a measured map far better if it or the scan is turned, mirrored or moved."""
    if len(scan.angles) < 4 or not mu.any():
        return []
    start, scan = scan.angles[0], counts.coarsened(scan, _JOINT_BINS, _SLABS)
    mu, trials = _resized(mu, scan), {}
    for turn in (180, 90, 270):
        name = f"the scan turned by {turn}° (--start-angle {(start + turn) % 360:g})"
        trials[name] = _misfit(replace(scan, angles=scan.angles + turn), mu)
    for axis, letter in enumerate("xyz"):
        trials[f"the map mirrored in {letter} (--attenuation-flip {letter})"] = _misfit(scan, np.flip(mu, axis))
    if (outline := _water(scan)).any():
        voxels = np.subtract(center_of_mass(outline), center_of_mass(mu)) * [1, 1, 0]
        x, y, _ = voxels * scan.bin_size
        name = f"the map moved by about {x:.0f} mm in x and {y:.0f} mm in y (see --centre)"
        trials[name] = _misfit(scan, shift(mu, voxels, order=1))
    gain, better = _far_better(_misfit(scan, mu), trials)
    return [f"The scan and the map do not align: the counts fit {' or '.join(better)} far better, {gain}."] * bool(
        better
    )


def orbit_warnings(scan: Scan, mu: Array | None) -> list[str]:
    """Whether the radii can be a camera's, around the map's body or else the activity's."""
    small = counts.coarsened(scan, _TRIAL_BINS)
    mu = _water(small) if mu is None or not mu.any() else _resized(mu, small)
    across, phi = small.grid.axis(0) - small.grid.centre[0], np.radians(scan.angles)
    x, y = across[np.argwhere((mu > 0.5 * water_mu(scan.energy or TECHNETIUM)).any(axis=2)).T]
    radii = np.asarray(scan.radii)
    reach = (np.outer(np.sin(phi), x) + np.outer(np.cos(phi), y)).max(axis=1, initial=0)
    view, remedy = np.argmax(reach - radii), "so the blur is wrong. If it is not in mm, give --radius."
    if reach[view] - radii[view] > small.bin_size:
        return [
            f"The orbit's radius of {radii[view]:g} mm is inside the body, which reaches {reach[view]:.0f} mm, {remedy}"
        ]
    return [f"The orbit's radius of {radii.max():g} mm is beyond any camera's, {remedy}"] * bool(
        radii.max() > _WIDEST_ORBIT
    )
