"""What the fit found of the instrument and its wavefront. The records are the entries of `Centering.parameters`."""

from typing import Any, TypedDict

import numpy as np

from vip_qacits.centering._fitted_system import ORDERS, zernikes
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._parameters import (
    AFTER_MASK,
    ANGLE,
    BEFORE_MASK,
    DISPERSION,
    LEAK,
    OBSTRUCTION,
    SCALE,
    STOP,
    TABLE,
)
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.frames._rotation import rotate
from vip_qacits.optics._lyot_stop import STOP_TERMS


class Aberration(TypedDict):
    """A static phase in radians: its `rms` and the error of that, and `zernike` rows of n, m, value and error."""

    rms: list[float]
    zernike: list[list[float]]


class Wavefront(TypedDict):
    """The aberrations along the pupil's own axes, and the dispersion and its error in lambda/D."""

    before_mask: Aberration
    after_mask: Aberration
    dispersion: list[float]
    polarised: bool


class Findings(TypedDict):
    """All that the fit found of a whole sequence. Lengths on the detector are in pixels, and angles in degrees."""

    vortex_wander: float  # rms per axis
    rotation_found: float
    instrument: dict[str, Any]  # each quantity as [value, error]
    stop_changes: dict[str, float]
    wavefront: Wavefront
    converged: bool


def findings_of(minimiser: LevenbergMarquardt, pupil_angles: np.ndarray) -> Findings:
    """Return what was found. `pupil_angles` are those of every frame, in degrees."""
    solution = minimiser.solution
    track = solution.track
    sampling = solution.resampler.sampling
    drift = track.expected - minimiser.data.given_poses * (not minimiser.data.given.is_blind)
    return {
        "vortex_wander": _round(np.sqrt((track.scatter[0] * sampling) ** 2 + drift[:, :2].var(axis=0).mean())),
        "rotation_found": float(pupil_angles.mean()),
        "instrument": _describe_instrument(minimiser, pupil_angles),
        "stop_changes": {name: _round(value) for name, value in zip(STOP_TERMS, solution.shared[STOP])},
        "wavefront": _describe_wavefront(minimiser),
        "converged": minimiser.converged,
    }


def _round(value: float) -> float:
    """Return a plain number, in which a parameter that was held is exactly at its preset."""
    return round(float(value), 8) + 0.0


def _describe_instrument(minimiser: LevenbergMarquardt, pupil_angles: np.ndarray) -> dict[str, Any]:
    """Return each quantity as [value, error]. The error of one that was held is zero."""
    solution = minimiser.solution
    resampler = solution.resampler
    coronagraph = solution.instrument.coronagraph
    errors = np.sqrt(minimiser.covariance.diagonal())
    errors[np.isin(TABLE.hold, list(minimiser.data.given.hold))] = 0
    change = dict(zip(STOP_TERMS, solution.shared[STOP]))
    error = dict(zip(STOP_TERMS, errors[STOP]))
    stop_centre = rotate([change["x"], change["y"]], solution.poses[:, 2].mean()) * resampler.handedness
    found = {  # the value and its error
        "pupil_angle": (pupil_angles.mean(), np.degrees(errors[ANGLE])),
        "sampling": (resampler.sampling, errors[SCALE] * resampler.sampling),
        "stop_x": (stop_centre[0], max(error["x"], error["y"])),
        "stop_y": (stop_centre[1], max(error["x"], error["y"])),
        "stop_angle": (change["angle"] * resampler.handedness[0], error["angle"]),
    }
    for edge in ("outer", "inner"):
        found[f"stop_{edge}"] = getattr(coronagraph.stop, edge) + change[edge], error[edge]
        found[f"stop_{edge}_ripple"] = np.hypot(change[f"{edge}_cos6"], change[f"{edge}_sin6"]), error[f"{edge}_cos6"]
    if coronagraph.is_obstructed:
        found["obstruction_change"] = (solution.shared[OBSTRUCTION], errors[OBSTRUCTION])
    if coronagraph.stop.bare_spiders:
        found["stop_arms"] = (change["spiders"], error["spiders"])
    if np.ptp(pupil_angles):
        found["pupil_turn"] = (pupil_angles[-1] - pupil_angles[0], np.sqrt(2) * found["pupil_angle"][1])
    if errors[ANGLE] > Settings.Errors.measured_angle * TABLE.prior[ANGLE]:
        del found["pupil_angle"]
    if coronagraph.train.mask == "fqpm":  # the leak's imaginary part is half the error of the step
        imaginary = LEAK.start + 1
        step = coronagraph.train.phase_step() + 2 * solution.shared[imaginary]
        found["phase_step"] = (step, 2 * errors[imaginary])
    entries = {name: [_round(value), float(sigma)] for name, (value, sigma) in found.items()}
    return entries | {"mirrored": resampler.mirrored}


def _describe_wavefront(minimiser: LevenbergMarquardt) -> Wavefront:
    """Return the static aberrations in radians, along the pupil's own axes, and the dispersion in lambda/D."""
    solution = minimiser.solution
    coronagraph = solution.instrument.coronagraph
    # The polynomials that fit each mode best, beside a piston and a tilt.
    basis = coronagraph.entrance.without_plane(zernikes(coronagraph.entrance.xy))
    weighted = basis.T @ coronagraph.entrance.overlaps
    of_modes = np.linalg.solve(weighted @ basis, weighted @ coronagraph.modes)

    def aberration(terms: slice) -> Aberration:
        values = solution.shared[terms]
        covariance = minimiser.covariance[terms, terms]
        to_polynomials = of_modes[:, : len(values)]
        rms = minimiser.phase_rms(terms)
        rms_error = np.sqrt(values @ covariance @ values + np.sum(covariance**2) / 2) / rms
        errors = np.sqrt((to_polynomials @ covariance * to_polynomials).sum(axis=1))
        rows = zip(ORDERS, np.c_[to_polynomials @ values, errors].round(4).tolist())
        return {"rms": np.round([rms, rms_error], 4).tolist(), "zernike": [[*order, *row] for order, row in rows]}

    dispersion_error = np.sqrt(minimiser.covariance.diagonal()[DISPERSION].mean())
    return {
        "before_mask": aberration(BEFORE_MASK),
        "after_mask": aberration(AFTER_MASK),
        "dispersion": [_round(np.hypot(*solution.shared[DISPERSION])), _round(dispersion_error)],
        "polarised": solution.instrument.polarised and coronagraph.train.mask != "fqpm",
    }
