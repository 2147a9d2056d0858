"""The long-exposure model of one image, on the image's own pixels, for people to look at."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from vip_qacits._work import serial_blas
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import given_optics, zernikes
from vip_qacits.centering._photometry import usual_value
from vip_qacits.fit._resampler import REGION_RADIUS, background_planes, disc_grid, project_out
from vip_qacits.fit.model._coronagraph import coronagraph_of
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import AFTER_MASK, BEFORE_MASK, LEAK, OBSTRUCTION, STOP, Instrument
from vip_qacits.fit.model._templates import GAUSSIANS, GLOW, MOVED_X, MOVED_Y, TEMPLATES, UNOCCULTED, VIBRATION, WIND
from vip_qacits.frames._rotation import rotate
from vip_qacits.instruments._systems import SystemLike
from vip_qacits.optics._lyot_stop import STOP_TERMS
from vip_qacits.optics._optics import Optics, optical_train

_POSITIVE = np.r_[GAUSSIANS, UNOCCULTED, GLOW]
_SIGNED = np.r_[VIBRATION, WIND]


def model_image(image: np.ndarray, centering: Centering, vortex: np.ndarray, system: SystemLike | None) -> np.ndarray:
    """Return the fitted optics' best match to `image`, without the fine speckles; NaN outside the fitting region."""
    optics = given_optics(centering, system)
    recorded = centering.parameters
    found = recorded.get("instrument", {})
    handedness = np.array([-1 if found.get("mirrored") else 1, 1])
    sampling = found.get("sampling", [centering.sampling])[0]
    angle = np.radians(recorded.get("rotation_found", optics.rotation) * handedness[0] - optics.rotation)
    usual = np.array([usual_value(centering, values, 0.0) for values in centering.tilt.T])
    tilt = rotate(usual * handedness * centering.sampling / sampling, -angle)

    with serial_blas():
        instrument = _instrument(optics, centering)
        step = instrument.coronagraph.step
        points = disc_grid(step, REGION_RADIUS * step)
        templates = Fields(instrument, points, tilt).templates()
        on_points = templates.at(tilt[None])[0]
        # How the second template, a star with slight jitter, changes as the image moves in x and y.
        moved = templates.mixture(np.eye(1, TEMPLATES, 1), tilt[None])[0] @ templates.table[[MOVED_X, MOVED_Y]]

        offsets = np.moveaxis(np.indices(image.shape)[::-1], 0, -1) - vortex
        pixels = rotate(offsets * handedness, -angle) / sampling
        inside = np.linalg.norm(pixels, axis=-1) < (REGION_RADIUS - 1.5) * step
        used = np.isfinite(image[inside])
        model = np.full(image.shape, np.nan)
        if used.sum() < 2 * len(on_points):
            return model
        # The rim's level is taken off, since sinc functions would ring at the region's edge.
        rows = np.r_[on_points, moved]
        rim = rows[:, np.hypot(*points.T) > 0.9 * REGION_RADIUS * step].mean(axis=1, keepdims=True)
        rows = (rows - rim) @ np.sinc((points[:, None] - pixels[inside]) / step).prod(axis=2)
        free = np.r_[rows[_SIGNED], rows[-2:], background_planes(pixels[inside])]
        values = image[inside][used].astype(float)
        scale = abs(values).max() or 1.0
        positive = project_out(free[:, used], rows[_POSITIVE][:, used])
        amplitudes = optimize.nnls(positive.T, project_out(free[:, used], values) / scale, maxiter=1000)[0] * scale
        starlight = amplitudes @ rows[_POSITIVE]
        model[inside] = starlight + (values - starlight[used]) @ np.linalg.pinv(free[:, used]) @ free
    return model


def _instrument(optics: Optics, centering: Centering) -> Instrument:
    """Return the instrument with as much of what the fit found as the centering records."""
    recorded = centering.parameters
    instrument = Instrument.ideal(coronagraph_of(optical_train(optics)))
    coronagraph = instrument.coronagraph
    terms = instrument.terms.copy()
    terms[STOP] = [recorded.get("stop_changes", {}).get(name, 0) for name in STOP_TERMS]
    terms[OBSTRUCTION] = recorded.get("instrument", {}).get("obstruction_change", [0])[0]
    if "phase_step" in recorded.get("instrument", {}):
        terms[LEAK.start + 1] = (recorded["instrument"]["phase_step"][0] - coronagraph.train.phase_step()) / 2
    if wavefront := recorded.get("wavefront"):
        in_modes = coronagraph.entrance.overlaps @ zernikes(coronagraph.entrance.xy)  # the modes are orthonormal
        for side, phase in (("before_mask", BEFORE_MASK), ("after_mask", AFTER_MASK)):
            modes = coronagraph.modes[:, : phase.stop - phase.start]
            terms[phase] = modes.T @ in_modes @ np.array(wavefront[side]["zernike"])[:, 2]
        instrument = replace(instrument, polarised=wavefront["polarised"] or coronagraph.train.mask == "fqpm")
    return instrument.with_terms(terms)
