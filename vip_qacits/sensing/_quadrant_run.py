"""A quadrant estimator applied to a whole cube."""

import numpy as np

from vip_qacits._work import map_chunks
from vip_qacits.centering._flags import Flag
from vip_qacits.frames._cube import Cube, spread
from vip_qacits.sensing._estimators import Estimator
from vip_qacits.sensing._measurement import Measurement, Readings
from vip_qacits.sensing._quadrant_doubts import Review, off_scale, robust_spread
from vip_qacits.sensing._quadrants import Quadrants, reader_for
from vip_qacits.sensing._zones import INNER, WHOLE, zone_weights

_CHUNK_PIXELS = 400_000
_ALWAYS_MENDED = 200  # frames: in a cube this short, speed does not matter
_SAMPLE = 1024
_HALO = 0.03  # of the star's flux: a background below this may be the star's own light, and is left alone
_FELT_SLOPE = 0.02  # lambda/D


def _sums(
    estimator: Estimator, cube: Cube, vortex: np.ndarray, saturation: float | None, nproc: int | None, title: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sums, which zones have holes, and which frames are clipped.

    Plain sums are one matrix product. Frames are mended only if they stand out, or if most of a sample need it.
    """
    zones, sampling, count = estimator.zones, estimator.sampling, len(cube)
    quadrants = Quadrants(zones, sampling, cube.shape)
    quadrants.corners(vortex)
    reader = reader_for(estimator.system, cube.shape, zones.radius, sampling, saturation)
    size, sample = max(1, _CHUNK_PIXELS // int(np.prod(reader.shape))), spread(count, 8)
    windows = reader.read(cube, sample, vortex[sample])
    sums, suspects = np.empty((count, 3, 3)), np.arange(count)
    if count > _ALWAYS_MENDED and np.mean(windows.mended + windows.clipped > 0) < 0.5:
        sums = np.concatenate(map_chunks(lambda part: quadrants.sums(cube, part, vortex[part]), count, size, nproc, title))
        usual = np.nan_to_num(sums[spread(count, _SAMPLE // 4)])
        ordinary = abs(sums - np.median(usual, axis=0)) <= 5 * robust_spread(usual) + 1e-5 * estimator.flux
        suspects = np.flatnonzero(~ordinary.all(axis=(1, 2)))
    holed, clipped = np.zeros((count, 3), bool), np.zeros(count, bool)

    def mend(part: slice) -> None:
        frames = suspects[part]
        sums[frames], holed[frames], clipped[frames] = quadrants.mended_sums(reader, cube, frames, vortex[frames])

    map_chunks(mend, len(suspects), size, nproc, title)
    return sums, holed, clipped


def _background(estimator: Estimator, cube: Cube, vortex: np.ndarray) -> np.ndarray:
    """Return the sums [zone, (x, y, total)] of a plane fitted well outside the zones, where it is large enough to tell."""
    sampling, planes = estimator.sampling, [np.zeros(3)]
    near, far, stride = (estimator.zones.radius + 2) * sampling, (estimator.zones.radius + 5) * sampling, int(sampling)
    for frame in spread(len(cube), 5).tolist():
        centre = vortex[frame]
        reach = int(min(far, centre.min(), (np.array(cube.shape[:0:-1]) - 1 - centre).min()) - 0.5)
        left, top = np.round(centre).astype(int) - reach
        image = cube.read(slice(frame, frame + 1), np.s_[top : top + 2 * reach + 1], np.s_[left : left + 2 * reach + 1])
        image = image[0, ::stride, ::stride]
        y, x = np.indices(image.shape) * stride + np.array([top - centre[1], left - centre[0]])[:, None, None]
        ring = (np.hypot(x, y) > near) & np.isfinite(image)
        if ring.sum() > 20:
            design, values = np.c_[x[ring], y[ring], np.ones(ring.sum())], image[ring].astype(float)
            miss = abs(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])
            kept = miss <= np.percentile(miss, 80)  # not hot pixels, nor a companion
            planes.append(np.linalg.lstsq(design[kept], values[kept], rcond=None)[0])
    slope_x, slope_y, level = np.median(planes[len(planes) > 1 :], axis=0)
    weights = zone_weights(estimator.zones, sampling, (0, 0))
    along = np.arange(weights.shape[-1]) - weights.shape[-1] // 2
    sums = np.tensordot(weights, level + slope_x * along + slope_y * along[:, None])
    felt = np.hypot(*estimator.tilt(sums[None])[0]) > (0.15 if estimator.method == "cubic" else _FELT_SLOPE)
    return sums * [felt, felt, abs(sums[WHOLE, 2]) > _HALO * estimator.flux]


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
    count, flux = len(cube), estimator.flux
    sums, holed, clipped = _sums(estimator, cube, vortex, saturation, nproc, "Measuring" if progress else None)
    offset = _background(estimator, cube, vortex)
    if reference is not None:
        centres = np.tile(np.median(vortex, axis=0), (len(reference), 1))
        offset[:, :2] = _sums(estimator, reference, centres, saturation, nproc, None)[0][:, :, :2].mean(axis=0)
    sums -= offset
    tilt, leak, unusable = estimator.tilt(sums), sums[:, :, 2] / flux, holed[:, estimator.used].any(axis=1)
    usual = np.flatnonzero(~unusable)
    usual = usual[spread(len(usual), _SAMPLE)]
    if not len(usual) or not _holds_light(estimator, sums[usual]):
        raise ValueError(
            "No coronagraphic star can be measured in the zones: they are empty, NaN or saturated. Check the cube and "
            "vortex_xy. With a saturated core, use method='outer' and zones=Zones(boundary=...) outside it."
        )

    least, growth = estimator.leaks[0, INNER], estimator.inner_growth(np.hypot(*tilt[usual].T))
    floor = max(float(np.percentile(leak[usual, INNER] - growth, 30)), least)
    both_zones = not holed[usual].any()
    # A sequence that is far off the mask throughout must not set its own standard.
    flags = estimator.flags(tilt, leak, min(floor, least + 0.15) if both_zones else np.inf)
    flags[leak[:, WHOLE] < 0.4 * np.percentile(leak[usual, WHOLE], 20) - 0.01] = Flag.NO_STAR
    if wrong_scale := off_scale(estimator, leak[usual]):
        flags[:] = Flag.OUT_OF_RANGE
    flags[unusable] = np.where(clipped[unusable], Flag.SATURATED, Flag.BAD_PIXELS)
    good = usual[flags[usual] == 0] if (flags[usual] == 0).any() else usual
    review = Review(estimator, sums[good], leak[good], floor)
    changing, common = review.errors(tilt, both_zones)
    blank = np.where(unusable | (flags == Flag.NO_STAR), np.nan, 1)
    readings = Readings(
        tilt=tilt * blank[:, None],
        vortex_xy=vortex,
        star_err=changing * blank[:, None] * estimator.sampling,
        flags=flags,
        jitter=np.full(count, np.nan),
        leak=leak[:, WHOLE] * blank,
        flux=np.full(count, flux),
        misfit=np.full(count, np.nan),
    )
    findings = {"zones": vars(estimator.zones), "slopes": estimator.slopes.tolist()}
    return Measurement(readings, common * estimator.sampling, findings, [wrong_scale] if wrong_scale else review.doubts(both_zones))


def _holds_light(estimator: Estimator, sums: np.ndarray) -> bool:
    """Say whether the zones hold more than noise. Behind a clear pupil, a centred star leaves nothing to see."""
    totals = sums[:, estimator.used[-1], 2]
    return estimator.method == "cubic" or bool(np.percentile(totals, 80) > 3 * np.median(abs(sums[:, estimator.used[-1], :2])) / 2)
