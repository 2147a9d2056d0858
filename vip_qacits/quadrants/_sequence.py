"""A quadrant estimator applied to a whole cube."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.stats import mad_std

from vip_qacits._warnings import WarningRecord
from vip_qacits.centering._flags import Flag
from vip_qacits.centering._measurement import Measurement, Readings
from vip_qacits.frames._cube import Cube, spread
from vip_qacits.frames._cutouts import masked_by_zeros
from vip_qacits.quadrants._calibration import is_clear
from vip_qacits.quadrants._estimators import LEAST_ERROR, Estimator
from vip_qacits.quadrants._zones import INNER, OUTER, WHOLE, Quadrants, zone_weights

_SAMPLE = 1024
_HALO = 0.03  # of the star's flux: a background below this may be the star's own light, and is left alone
_FELT_SLOPE = 0.02  # lambda/D
_MOST_SLOPE_ERROR = 0.3
_MOST_DISAGREEMENT = 0.15  # lambda/D
_FEWEST_FRAMES = 10  # that show how the two zones vary


def _background(estimator: Estimator, cube: Cube, vortex: np.ndarray) -> np.ndarray:
    """Return the sums [zone, (x, y, total)] of a plane fitted well outside the zones, if it is no mere halo."""
    sampling = estimator.sampling
    planes = [np.zeros(3)]
    near = (estimator.zones.radius + 2) * sampling
    far = (estimator.zones.radius + 5) * sampling
    stride = int(sampling)
    for frame in spread(len(cube), 5).tolist():
        centre = vortex[frame]
        reach = int(min(far, centre.min(), (np.array(cube.shape[:0:-1]) - 1 - centre).min()) - 0.5)
        left, top = np.round(centre).astype(int) - reach
        image = cube.read(slice(frame, frame + 1), np.s_[top : top + 2 * reach + 1], np.s_[left : left + 2 * reach + 1])
        image = np.where(masked_by_zeros(image[0]), np.nan, image[0])[::stride, ::stride]
        y, x = np.indices(image.shape) * stride + np.array([top - centre[1], left - centre[0]])[:, None, None]
        ring = (np.hypot(x, y) > near) & np.isfinite(image)
        if ring.sum() > 20:
            design = np.c_[x[ring], y[ring], np.ones(ring.sum())]
            values = image[ring].astype(float)
            miss = abs(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])
            kept = miss <= np.percentile(miss, 80)  # not hot pixels, nor a companion
            plane = np.linalg.lstsq(design[kept], values[kept], rcond=None)[0]
            error = np.percentile(miss, 68) * np.sqrt(np.linalg.pinv(design.T @ design).diagonal())
            planes.append(plane * (abs(plane) > 4 * error))
    slope_x, slope_y, level = np.median(planes[len(planes) > 1 :], axis=0)
    weights = zone_weights(estimator.zones, sampling, (0, 0))
    along = np.arange(weights.shape[-1]) - weights.shape[-1] // 2
    sums = np.tensordot(weights, level + slope_x * along + slope_y * along[:, None])
    felt = np.hypot(*estimator.tilt(sums[None])[0]) > (0.15 if estimator.method == "cubic" else _FELT_SLOPE)
    return sums * [felt, felt, abs(sums[WHOLE, 2]) > _HALO * estimator.flux]


def reference_sums(estimator: Estimator, quadrants: Quadrants, reference: Cube, vortex: np.ndarray) -> np.ndarray:
    """Return the mean sums [zone, (x, y, total)] of those reference frames whose zones are whole."""
    sums, masked, _ = quadrants.sums(reference, np.tile(vortex, (len(reference), 1)))
    if not (whole := ~masked[:, estimator.used].any(axis=1)).any():
        raise ValueError("The reference is NaN or saturated in the zones. Give other frames, or leave it out.")
    return sums[whole].mean(axis=0)


def measure_quadrants(
    estimator: Estimator,
    cube: Cube,
    vortex: np.ndarray,
    reference: Cube | None,
    saturation: float | None,
    nproc: int | None,
    progress: bool,
) -> Measurement:
    """Measure every frame, less the asymmetry of a `reference` taken with the star centred."""
    count = len(cube)
    flux = estimator.flux
    quadrants = Quadrants(estimator.system, estimator.zones, estimator.sampling, cube.shape, saturation)
    sums, masked, clipped = quadrants.sums(cube, vortex, nproc, "Measuring" if progress else None)
    offset = _background(estimator, cube, vortex)
    if reference is not None:
        offset[:, :2] = reference_sums(estimator, quadrants, reference, np.median(vortex, axis=0))[:, :2]
    sums -= offset
    tilt = estimator.tilt(sums)
    leak = sums[:, :, 2] / flux
    unusable = masked[:, estimator.used].any(axis=1)
    usual = np.flatnonzero(~unusable)
    usual = usual[spread(len(usual), _SAMPLE)]
    of_gaps = np.where(clipped, Flag.SATURATED, Flag.BAD_PIXELS)
    unknown = np.full(count, np.nan)
    pairs = np.c_[unknown, unknown]
    unmeasured = Readings(pairs, vortex, pairs, of_gaps, unknown, unknown, np.full(count, flux), unknown, unknown)
    if not len(usual) and clipped.any():
        advice = "Use method='outer' with zones=Zones(boundary=...) outside the saturated area, or method='fit'."
        warning = WarningRecord(
            "saturated_zones", "The zones are saturated, so no frame can be measured.", advice, True
        )
        return Measurement(unmeasured, pairs[0], {}, [warning])
    # Noise alone has no more flux than asymmetry. Behind a clear pupil, a centred star leaves nothing else to see.
    last = sums[usual, estimator.used[-1]]
    if not len(usual) or not (estimator.method == "cubic" or np.median(last[:, 2]) > np.median(abs(last[:, :2]))):
        raise ValueError(
            "No coronagraphic star can be measured in the zones: they are empty or NaN. Check the cube and vortex_xy."
        )

    least = estimator.leaks[0, INNER]
    growth = estimator.inner_growth(np.hypot(*tilt[usual].T))
    floor = max(float(np.percentile(leak[usual, INNER] - growth, 30)), least)
    both_zones = not masked[usual].any()
    # A sequence that is far off the mask throughout must not set its own standard.
    flags = estimator.flags(tilt, leak, min(floor, least + 0.15) if both_zones else np.inf)
    flags[leak[:, WHOLE] < 0.4 * np.percentile(leak[usual, WHOLE], 20) - 0.01] = Flag.NO_STAR
    typical = np.median(last[:, 2]) / flux
    ideal = estimator.leaks[0, estimator.used[-1]]
    if wrong_scale := not 0.4 * ideal - 1e-4 <= typical <= 1.5:  # no star behind this mask leaks so little or so much
        flags[:] = Flag.OUT_OF_RANGE
    flags[unusable] = of_gaps[unusable]
    good = usual[flags[usual] == 0] if (flags[usual] == 0).any() else usual
    changing, common, doubts = _review(estimator, tilt, good, sums[good], floor, both_zones)
    if wrong_scale:
        statement = (
            f"The frames hold {typical:.3g} of the star's flux, where {ideal:.2g} to 1 is possible, so psf or flux is "
            "not on the cube's flux scale and the tilts are wrong."
        )
        remedy = "Give exposure_ratio or an unnormalised PSF, or use method='fit', which needs neither."
        doubts = [WarningRecord("wrong_flux_scale", statement, remedy, True)]
    blank = np.where(unusable | (flags == Flag.NO_STAR), np.nan, 1)
    readings = replace(
        unmeasured,
        tilt=tilt * blank[:, None],
        star_err=changing * blank[:, None] * estimator.sampling,
        flags=flags,
        leak=leak[:, WHOLE] * blank,
    )
    findings = {"zones": vars(estimator.zones), "slopes": estimator.slopes.tolist()}
    return Measurement(readings, common * estimator.sampling, findings, doubts)


def _review(
    estimator: Estimator, tilt: np.ndarray, good: np.ndarray, sums: np.ndarray, floor: float, both_zones: bool
) -> tuple[np.ndarray, np.ndarray, list[WarningRecord]]:
    """Return rough 1-sigma errors in lambda/D, of each frame's `tilt` and common to all; and the warnings.

    `sums` are those of the `good` frames, and `floor` is the inner leak at zero tilt. Without `both_zones`, the inner
    one is saturated or missing.
    """
    radius = np.hypot(*tilt[good].T)
    changing: Any
    changing = common = estimator.guess_speckle_error(radius, sums[:, :, 2] / estimator.flux)
    gain = estimator.guess_slope_error(floor, float(np.median(radius)))
    doubts = []
    if estimator.method == "cubic" and not is_clear(estimator.system):
        statement = "The cubic estimator is for a clear pupil, and this one is obstructed."
        doubts.append(WarningRecord("cubic_unsuited", statement, "Use 'dual' or 'fit'.", True))
    if estimator.method == "cubic" and estimator.system.mask == "fqpm":
        statement = (
            "The cubic estimator has a vortex's cross term, so behind a four-quadrant mask it reads up to 50% too "
            "high on the diagonals."
        )
        doubts.append(WarningRecord("cubic_unsuited", statement, "Use method='fit'.", True))
    if both_zones and gain > _MOST_SLOPE_ERROR:
        statement = (
            f"The core leaks as it would with a jitter of {estimator.guess_jitter(floor):.2f} lambda/D, which changes "
            f"the estimator's slope by {gain:.0%}."
        )
        remedy = "Use method='fit', or calibrate(system, jitter=...)."
        doubts.append(WarningRecord("jitter_changes_slope", statement, remedy, True))

    names = "gamma_inner", "gamma_outer"
    slopes = [getattr(estimator.given, name, None) or getattr(estimator.ideal, name) for name in names]
    if both_zones and estimator.method != "cubic" and all(slopes):
        inner, outer = (sums[:, [INNER, OUTER], :2] / np.c_[slopes] / estimator.flux).swapaxes(0, 1)
        apart = np.median(np.hypot(*(inner - outer).T))
        opposed = False
        if len(good) >= _FEWEST_FRAMES:
            changing = mad_std(inner - outer, axis=0) / np.sqrt(2)
            inner -= inner.mean(axis=0)
            outer -= outer.mean(axis=0)
            opposed = (inner * outer).sum() < -0.5 * np.linalg.norm(inner) * np.linalg.norm(outer)
        if apart > _MOST_DISAGREEMENT or (opposed and outer.std() > 0.01):
            statement = (
                f"The inner and outer zones disagree by {apart:.2f} lambda/D"
                f"{', and move in opposite directions' if opposed else ''}, so the linear slopes do not hold."
            )
            doubts.append(WarningRecord("zones_disagree", statement, "Check vortex_xy, or use method='fit'.", True))
    middle = np.median(tilt[good], axis=0)
    return (
        np.hypot(changing, gain * (tilt - middle)) + LEAST_ERROR,
        np.hypot(common, gain * middle) + LEAST_ERROR,
        doubts,
    )
