"""The vortex from its thermal glow in sky frames, with an error that allows for dust and for the flat field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, ndimage, optimize

from vip_qacits._work import serial_blas
from vip_qacits.fit._resampler import REGION_RADIUS, disc_grid, project_out
from vip_qacits.fit.model._coronagraph import coronagraph_of
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import Instrument
from vip_qacits.frames._bad_pixels import outliers, pixel_noise
from vip_qacits.frames._cube import Cube, LazyCube, open_one_channel, spread
from vip_qacits.frames._fields import given_or_grid_sampling
from vip_qacits.frames._peaks import strongest_peak
from vip_qacits.instruments._systems import SystemLike, get_optics
from vip_qacits.observation._calibration import Calibration
from vip_qacits.observation._detector import combine
from vip_qacits.observation._sky import Sky
from vip_qacits.optics._optics import Optics, optical_train, sampling_of

_MOST_FRAMES = 256  # more would not lower the noise below the flat field's
_MOST_SPOTS = 4  # that are tried, since hot clusters or a nodded star may outshine the glow
_STAR_FRAMES = 5  # their median shows where the star is, even if two are clouded or have it off the mask
_GLOW_FLOOR = 0.005  # lambda/D, assumed: a stop that is warmer on one side moves the glow, and leaves it round
_RADIUS = 3.0  # lambda/D, for a stop as wide as the pupil: the glow has faded by then
_WIDTHS = (0.4, 0.7, 1.2)  # lambda/D, of the Gaussians that take up what a real glow has beside the ideal one
_JITTERS = (0.0, 0.2, 0.4)  # lambda/D: a mixture of images with these is close to any star off the mask
_DUST_WIDTH = 0.25  # lambda/D: smoothing a flat by this much leaves its dust, without its pixels' own gains
_LEAST_SIGNIFICANCE = 8.0  # S/N of the glow; the best fit to pure noise has less
_CHANCE = 3.0  # standard deviations, within which noise can make a glow look like a star
_LEAST_PIXELS = 30  # three for each unknown
_MOST_UNEXPLAINED = 0.1  # of the spot's variance: a round model misses more of a star's speckles than this
_PEAKED = 0.8  # a glow is highest in its middle, where a masked star has under this share of its ring's height
# A step of this share of a spot's height between two pixels is the rim of a hot cluster. In coarse frames, the second
# number over the sampling takes its place; the narrowest glow has 1.5.
_ABRUPT = 0.7
_STEEPEST = 2.5


@dataclass(frozen=True)
class Spot:
    """A fitted spot: its centre and error (x, y) in pixels, and whether it is rather the image of a star."""

    xy: np.ndarray
    error: np.ndarray
    is_star: bool


class GlowModel:
    """The radial profiles of a system's ideal glow and of its unmasked star."""

    def __init__(self, optics: Optics, sampling: float) -> None:
        self.sampling = sampling
        self.radius = _RADIUS / optics.lyot_outer
        self._radii = np.arange(0, self.radius + 1, 0.02)
        directions = np.exp(1j * np.radians(np.arange(0, 180, 7.5)))
        points = self._radii[:, None] * directions

        # The glow is sampled at Nyquist's step, so sinc functions interpolate it.
        with serial_blas():
            coronagraph = coronagraph_of(optical_train(optics))
            grid = disc_grid(coronagraph.step, REGION_RADIUS * coronagraph.step)
            glow = Fields(Instrument.ideal(coronagraph), grid, np.zeros(2)).glow()[0, 0]
        along_x = np.sinc((points.real[..., None] - grid[:, 0]) / coronagraph.step)
        along_y = np.sinc((points.imag[..., None] - grid[:, 1]) / coronagraph.step)
        self._glow = np.mean(along_x * along_y @ glow, axis=1) / glow.max()

        fine = 8.0  # pixels per lambda/D
        half = int(fine * self._radii[-1]) + 2
        psf = optics.psf(sampling=fine, size=2 * half + 1)
        places = [half + fine * points.imag, half + fine * points.real]
        images = [ndimage.gaussian_filter(psf / psf.max(), fine * jitter) for jitter in _JITTERS]
        self._stars = [ndimage.map_coordinates(image, places).mean(axis=1) for image in images]

    def glow(self, radius: np.ndarray) -> np.ndarray:
        """Return [point, term]: the ideal glow, and the Gaussians. The radius is in lambda/D."""
        gaussians = [np.exp(-((radius / width) ** 2) / 2) for width in _WIDTHS]
        return np.column_stack([np.interp(radius, self._radii, self._glow), *gaussians])

    def star(self, radius: np.ndarray) -> np.ndarray:
        """Return [point, term]: the star off the mask, steady and shaken."""
        return np.column_stack([np.interp(radius, self._radii, profile) for profile in self._stars])


@dataclass(frozen=True)
class _Patch:
    """The usable pixels about a spot: their places [pixel, (x, y)], their values, and the terms of their background."""

    places: np.ndarray
    values: np.ndarray
    background: np.ndarray


def _patch(sky: np.ndarray, flat: np.ndarray | None, centre: np.ndarray, model: GlowModel) -> _Patch | None:
    """Return the pixels about a centre; None if they are too few, all alike, or hold a cluster of hot ones."""
    reach = model.radius * model.sampling
    box = tuple(slice(max(round(middle - reach), 0), max(round(middle + reach) + 1, 0)) for middle in centre[::-1])
    image = np.array(sky[box], float)
    if min(image.shape) < 3 or np.isfinite(image).sum() < _LEAST_PIXELS:
        return None
    image[np.isinf(image)] = np.nan
    image[outliers(image, pixel_noise(image))] = np.nan
    y, x = np.indices(image.shape) + np.array([part.start for part in box])[:, None, None]
    distance = np.hypot(x - centre[0], y - centre[1])
    used = np.isfinite(image) & (distance < reach)
    if used.sum() < _LEAST_PIXELS:
        return None
    places = np.column_stack([x[used], y[used]])
    background = [np.ones(len(places)), *((places - centre) / reach).T]
    if flat is not None:
        # A flat that is wrong leaves some of its own pattern. How much is fitted, so the error allows for it.
        correction = np.nan_to_num(1 / flat[box].astype(float), nan=1)
        background.append(correction[used])
        background.append(ndimage.gaussian_filter(correction, _DUST_WIDTH * model.sampling)[used])

    smooth = ndimage.median_filter(np.where(np.isfinite(image), image, np.median(image[used])), 3)
    core = distance < 1.5 * model.sampling
    rim = max(abs(np.diff(smooth, axis=0))[core[1:]].max(initial=0), abs(np.diff(smooth))[core[:, 1:]].max(initial=0))
    values = image[used] - np.median(image[used])
    if not values.any() or rim > max(_ABRUPT, _STEEPEST / model.sampling) * np.ptp(smooth[used]):
        return None
    unit = abs(values).max()
    return _Patch(places, values / unit, linalg.orth(np.column_stack(background), 1e-6))


def _lopsided_patterns(offsets: np.ndarray) -> np.ndarray:
    """Return [pattern, pixel]: smooth patterns that change sign across the centre, as a shift of the glow does."""
    place = offsets[:, 0] + 1j * offsets[:, 1]
    patterns = [place**order * np.exp(-(abs(place / width) ** 2) / 2) for order in (1, 3) for width in _WIDTHS]
    return np.vstack([np.real(patterns), np.imag(patterns)])


def _centre(patch: _Patch, model: GlowModel, start: np.ndarray) -> np.ndarray:
    def residuals(centre: np.ndarray) -> np.ndarray:
        radius = np.hypot(*(patch.places - centre).T) / model.sampling
        return project_out(np.column_stack([model.glow(radius), patch.background]).T, patch.values)

    bounds = (start - model.sampling, start + model.sampling)
    return optimize.least_squares(residuals, start, bounds=bounds, gtol=None, xtol=1e-6, max_nfev=30).x


def fit_spot(sky: np.ndarray, start: np.ndarray, model: GlowModel, flat: np.ndarray | None) -> Spot | None:
    """Fit the spot near the pixel `start`. Return None if there is only noise, or a cluster of hot pixels."""
    first = _patch(sky, flat, start, model)
    centre = _centre(first, model, start) if first else start
    patch = first and _patch(sky, flat, centre, model)  # which is centred on the spot
    if patch is None:
        return None
    centre = _centre(patch, model, centre)

    offsets = (patch.places - centre) / model.sampling
    radius = np.hypot(*offsets.T)
    terms = np.column_stack([model.glow(radius), patch.background])
    amplitudes = np.linalg.lstsq(terms, patch.values, rcond=None)[0]
    residuals = patch.values - terms @ amplitudes
    variance = residuals @ residuals / (len(residuals) - terms.shape[1] - 2)

    def profile(radius: np.ndarray) -> np.ndarray:
        return model.glow(radius) @ amplitudes[: len(_WIDTHS) + 1]

    signal = np.sum(project_out(patch.background.T, profile(radius)) ** 2)
    heights = profile(np.linspace(0, model.radius, 50)) - profile(np.array([model.radius]))
    noise = pixel_noise(residuals) ** 2
    if signal < _LEAST_SIGNIFICANCE**2 * noise or heights.max() < -heights.min():
        return None

    step = 0.01  # lambda/D
    slope = (profile(radius + step) - profile(radius)) / (step * model.sampling)
    shifts = project_out(terms.T, slope * offsets.T / np.maximum(radius, step))
    # Dust that shifts the centre also leaves other lopsided patterns. As much as those hold may hide in the shift.
    others = linalg.orth(project_out(np.vstack([terms.T, shifts]), _lopsided_patterns(offsets)).T, 1e-3)
    count = others.shape[1]
    lopsided = np.sum((others.T @ residuals) ** 2) - (count + np.sqrt(2 * count)) * variance
    error = np.sqrt((variance + max(lopsided, 0)) * np.linalg.pinv(shifts @ shifts.T).diagonal())

    as_star = project_out(np.column_stack([model.star(radius), patch.background]).T, patch.values)
    point_like = as_star @ as_star < residuals @ residuals - _CHANCE**2 * variance
    structure = (variance - noise) * len(residuals) - _CHANCE * np.sqrt(2 * len(residuals)) * noise
    speckled = structure > _MOST_UNEXPLAINED * signal
    hollow = heights[0] < _PEAKED * heights.max()
    return Spot(centre, error, bool(point_like or speckled or hollow))


def find_vortex(sky: Any, system: SystemLike, *, sampling: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Locate the vortex from frames without a star.

    In the thermal infrared, the mask sends light from the warm surroundings of the pupil through the Lyot stop,
    which makes a spot on the vortex. Unlike the star's image, it does not depend on the wavefront.

    Parameters
    ----------
    sky : array-like
        A sky frame, or a cube of them, not sky-subtracted. Raw ones will do; a flat field lowers the error.
        NaN and hot pixels are left out. The brightest spot that can be a glow is taken, so crop away any warm dust
        that outshines it.
    system : str or VortexSystem
        The coronagraph.
    sampling : float, optional
        Pixels per lambda/D; by default that of an HCIPy Field's grid, or else the system's.

    Returns
    -------
    vortex_xy, error : ndarray, shape (2,)
        In pixels. The error is 1 sigma. It grows with whatever makes the spot lopsided, such as dust beside it.
    """
    optics = get_optics(system)
    frames = open_one_channel(sky, "sky")
    scale = sampling_of(optics, given_or_grid_sampling(sampling, frames.grid, optics))
    with np.errstate(invalid="ignore"):  # of infinite pixels
        mean = combine(frames.frame, spread(len(frames), _MOST_FRAMES))
    spot = _first_glow(mean, [mean], GlowModel(optics, scale))
    return spot.xy, spot.error


@dataclass(frozen=True)
class Glow:
    """The glow in the `mean` sky, and its `rows` of (frame number, x, y, error) in each set of skies."""

    mean: Spot
    rows: np.ndarray


def measure_glow(cube: LazyCube, calibration: Calibration, sky: Sky, optics: Optics, sampling: float) -> Glow | None:
    """Measure the glow that the sky frames have at the star's place, if they have one."""
    mean_sky = np.where(calibration.bad, np.nan, sky.mean)
    stars = np.array([cube.frame(number) for number in spread(len(cube), _STAR_FRAMES)])
    if "sky" not in calibration.applied:
        stars -= mean_sky
    model = GlowModel(optics, sampling)
    guides = [np.median(stars, axis=0), stars.mean(axis=0)]  # the mean serves if most frames are of blank sky
    try:
        mean = _first_glow(mean_sky, guides, model, calibration.flat)
    except ValueError:
        return None

    spots = [mean]
    frames = [np.mean(sky.frame_numbers)]
    if len(sky.frame_numbers) > 1:
        images = (np.where(calibration.bad, np.nan, sky.add_up({index: 1})) for index in range(len(sky.frame_numbers)))
        fitted = (fit_spot(image, mean.xy, model, calibration.flat) for image in images)
        clear = [(frame, spot) for frame, spot in zip(sky.frame_numbers, fitted) if spot and not spot.is_star]
        frames = [frame for frame, _ in clear] or frames
        spots = [spot for _, spot in clear] or spots
    # The flat and the dust are the same in every set, so their error must not average out when the sets are weighed.
    shared = (len(spots) - 1) * mean.error.max() ** 2 + len(spots) * (_GLOW_FLOOR * sampling) ** 2
    errors = [np.sqrt(spot.error.max() ** 2 + shared) for spot in spots]
    return Glow(mean, np.column_stack([frames, [spot.xy for spot in spots], errors]))


def _first_glow(sky: np.ndarray, guides: list[np.ndarray], model: GlowModel, flat: np.ndarray | None = None) -> Spot:
    """Return the first glow that a sky image has at the place of a source in one of the images `guides`."""
    problem = (
        "No glow of a vortex was found in the sky frames. They must not be sky-subtracted, and a faint glow needs a "
        "flat field. Crop away anything brighter, or leave them out."
    )
    for guide in guides:
        tried: list[np.ndarray] = []
        for _ in range(_MOST_SPOTS):  # the brightest first
            start = strongest_peak(Cube(guide[None]), 0, model.sampling, tried)[0]
            if not np.isfinite(start).all():
                break
            tried.append(start)
            spot = fit_spot(sky, start, model, flat)
            if spot and not spot.is_star:
                return spot
            if spot:
                problem = "The sky frames show a star behind the vortex, which hides its glow. Give frames without."
    raise ValueError(problem)
