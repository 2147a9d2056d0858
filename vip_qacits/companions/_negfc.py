"""The negative fake companion method: remove a model of the companion, and adjust it until PCA leaves only noise.

Let X be the matrix [frame, pixel] of the annulus less the companion, and e_1 > e_2 > ... the variances of its
principal components. The usual merit drops the first `ncomp` and sums the rest. That has two faults near the star:
speckles put most of the sum in the next few components, and a wrongly removed companion can hide in the dropped ones,
which makes false minima. The merit here is

    sum over j > 1 of log(1 + e_j / e_0),

where e_0 is the median variance beyond `ncomp`. This is the Gaussian likelihood when the noise's covariance is unknown
and has a floor of e_0. Its gradient weights each component by 1 / (e_j + e_0), so the strong ones are all but removed,
yet nothing hides in them. The first component is the star's mean image, which is not noise, and is dropped.

With reference frames (RDI), the components do not depend on the companion, and the merit is the usual sum of squares.

A companion may lie on light that turns with the sky but is not a point. The edge of a disk or a spiral arm is then a
ridge, and a wide disk is a mound. If one of these shapes is much stronger at the companion than elsewhere at its
separation, they are all fitted together with it. The change that this makes shows how far the point source was biased.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from vip_qacits.companions._exposures import Exposures
from vip_qacits.companions._reduction import Stack, map_items, pca_residuals
from vip_qacits.frames._registration import fill_missing
from vip_qacits.frames._rotation import rotate

_LEAST_FLOOR = 0.1  # of the mean eigenvalue, for data with so little noise that the median one is almost zero
_NOISE_SMOOTHING = 0.25  # FWHM rms; speckle noise is pinned to the rings, so its map must stay nearly as sharp

# Gaussian widths, in FWHM.
_RIDGE_WIDTH = 0.5  # a thin disk, as the PSF blurs it
_RIDGE_LENGTH = 2.5
_MOUND_WIDTH = 1.2
_DIRECTIONS = 6  # any ridge is within 15 degrees of one, and so overlaps it across the annulus
_FALSE_ALARM = 1e-3  # for each of the 13 shapes, so about one lone companion in a hundred is doubted

# These lengths are in FWHM.
HALF_WIDTH = 1.5  # of the annulus: the core and the first ring
SEARCH_RADIUS = 1.0  # from the first guess; a source further away is another one
_SEARCH_STEP = 0.35
_LONGEST_STEP = 0.25  # over which the image is still nearly linear in its position
_DERIVATIVE_STEP = 0.01
_CONVERGED = 0.003

_MOST_STEPS = 12
_INJECTIONS = 24  # about twice the independent places at 2 lambda/D; further out they give errors good to 15%
_WIDEST_GAP = 60.0  # degrees on each side of the companion that the injections leave free
_POOREST_PLACE = 4.0  # times the companion's formal error; a worse place is mostly outside the frames


class Merit:
    """Fits companions to `data` [frame, pixel], whose values are first multiplied by `scale`."""

    def __init__(self, data: np.ndarray, ncomp: int, scale: np.ndarray | float) -> None:
        self._data = data * scale
        self._scale = scale
        self._gram = self._data @ self._data.T
        variances = np.linalg.eigvalsh(self._gram)[::-1].clip(0)
        rest = variances[ncomp : min(data.shape)]
        # The last term is the rounding error of single-precision frames.
        self._floor = max(np.median(rest), _LEAST_FLOOR * rest.mean(), 1e-14 * variances[0], 1e-300)
        self._weights = self._weigh(self._gram)[1]

    def _weigh(self, gram: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the merit and the inverse covariance of the frames, given X X^T. The mean image comes last."""
        variances, series = np.linalg.eigh(gram)
        variances = variances[:-1].clip(0)
        kept = series[:, :-1]
        return float(np.log1p(variances / self._floor).sum()), kept / (variances + self._floor) @ kept.T

    def fit(self, images: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Return the multiples of `images` [image, frame, pixel] to remove, the merit then, and their formal errors.

        The formal errors are right only in proportion to one another, from one place in the annulus to the next.
        """
        count, frames = images.shape[:2]
        flat = (images * self._scale).reshape(count * frames, -1).astype(float)
        # X X^T is a quadratic in the multiples, so the search never returns to the pixels.
        cross = (flat @ self._data.T).reshape(count, frames, frames)
        own = (flat @ flat.T).reshape(count, frames, count, frames).swapaxes(1, 2).copy()
        curvature = np.tensordot(own, self._weights, 2)
        if not (np.diag(curvature) > 0).all():  # the images miss the annulus
            return np.zeros(count), np.inf, np.full(count, np.inf)
        values, vectors = np.linalg.eigh(curvature)
        steps = vectors / np.sqrt(values.clip(1e-12 * values[-1]))  # each changes the merit by about one

        def merit(position: np.ndarray) -> tuple[float, np.ndarray]:
            multiples = steps @ position
            removed = np.tensordot(multiples, own, (0, 1))
            change = np.tensordot(multiples, cross - removed / 2, 1)
            value, weights = self._weigh(self._gram - change - change.T)
            return value, -2 * np.tensordot(cross - removed, weights, 2) @ steps

        best = optimize.minimize(merit, np.zeros(count), jac=True, method="BFGS", options={"gtol": 1e-4, "maxiter": 40})
        return steps @ best.x, float(best.fun), np.linalg.norm(steps, axis=1)

    def normal_equations(self, signal: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A and b, where A x = b gives the multiples of `images` that a faint `signal` would be taken for."""
        scaled = images * self._scale
        weighted = (self._weights @ scaled).reshape(len(images), -1)
        return weighted @ scaled.reshape(len(images), -1).T, weighted @ (signal * self._scale).ravel()


class ReferenceMerit:
    """Fits companions to `data` [frame, pixel], once `project` has removed the references' starlight."""

    def __init__(self, data: np.ndarray, project: Callable[[np.ndarray], np.ndarray]) -> None:
        self._project = project
        self._residuals = project(data)

    def fit(self, images: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Return what `Merit.fit` does."""
        curvature, gradient = self.normal_equations(self._residuals, images)
        if not (np.diag(curvature) > 0).all():  # the images miss the annulus
            return np.zeros(len(images)), np.inf, np.full(len(images), np.inf)
        covariance = _inverse_of(curvature)
        multiples = covariance @ gradient
        return multiples, float((self._residuals**2).sum() - multiples @ gradient), np.sqrt(np.diag(covariance))

    def normal_equations(self, signal: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `Merit.normal_equations` does."""
        reduced = self._project(images).reshape(len(images), -1)
        return reduced @ reduced.T, reduced @ signal.ravel()


def _inverse_of(curvature: np.ndarray) -> np.ndarray:
    """Invert normal equations whose images may differ greatly in scale, or be nearly alike."""
    norms = np.sqrt(np.diag(curvature).clip(1e-300))
    scales = np.outer(norms, norms)
    return np.linalg.pinv(curvature / scales, 1e-10, hermitian=True) / scales


class Source(NamedTuple):
    """A companion: its (x, y) from the star in the derotated image, in pixels, and its contrast."""

    xy: np.ndarray
    contrast: float


class Scatter(NamedTuple):
    """The rms errors of companions injected at one separation.

    `free` is for (contrast, contrast times the outward error, contrast times the sideways one), in pixels, and `fixed`
    for the contrast at a known position. `places` is the number of independent resolution elements behind them.
    `extended` says whether the source has significantly more extended light about it than they have.
    """

    free: np.ndarray
    fixed: float
    places: float
    extended: bool


class Annulus:
    """Fits companions in the annulus about one separation.

    In ADI, given a `source`, the noise is measured with it removed, and then weights the pixels and frames.
    """

    def __init__(self, stack: Stack, separation: float, source: Source | None = None) -> None:
        self.stack = stack
        self._fwhm = stack.model.fwhm
        self._pixels = (abs(stack.radius - separation) < HALF_WIDTH * self._fwhm) & stack.usable
        ncomp = stack.ncomp
        if self._pixels.sum() <= max(2 * ncomp, self._fwhm**2):
            raise ValueError(
                f"Only {self._pixels.sum()} pixels about a separation of {separation:.3g} pixels have values in most "
                f"frames, which is too few for ncomp={ncomp}. Check the separation and the cube's NaN, or lower ncomp."
            )
        self._data = stack.frames[:, self._pixels].astype(float)
        self._scale: np.ndarray | float = 1.0
        self._project = stack.projection(self._pixels)
        if self._project is None and source is not None:
            self._scale = self._inverse_noise(self._data - source.contrast * self._image(source.xy))

    def _inverse_noise(self, cleaned: np.ndarray) -> np.ndarray:
        """Return [frame, pixel]: one over the noise after PCA, as the product of a map and a level for each frame."""
        pixels = self._pixels
        variance = np.zeros(pixels.shape)
        variance[pixels] = (pca_residuals(cleaned, self.stack.ncomp) ** 2).mean(axis=0)
        width = _NOISE_SMOOTHING * self._fwhm
        total, share = ndimage.gaussian_filter([variance, pixels], (0, width, width))[:, pixels]
        per_pixel = np.maximum(total / share, 1e-6 * total.mean() + 1e-300) ** -0.5
        level = (pca_residuals(cleaned * per_pixel, self.stack.ncomp) ** 2).mean(axis=1)
        # A frame that PCA happens to describe well is not that much better than the rest, so the median is added.
        return per_pixel / np.sqrt(level + np.median(level) + 1e-300)[:, None]

    def _image(self, xy: np.ndarray, exposures: Exposures | None = None) -> np.ndarray:
        return self.stack.companion(xy, self._pixels, exposures).astype(float)

    def _merit(self, removed: np.ndarray | float = 0.0) -> Merit | ReferenceMerit:
        if self._project is not None:
            return ReferenceMerit(self._data - removed, self._project)
        return Merit(self._data - removed, self.stack.ncomp, self._scale)

    def _linearised(self, xy: np.ndarray) -> np.ndarray:
        """Return a companion's image, and its change for each pixel that it moves outwards and sideways."""
        image = self._image(xy)
        step = _DERIVATIVE_STEP * self._fwhm
        return np.array([image, *((self._image(xy + step * way) - image) / step for way in _directions(xy))])

    def _with_extended_light(self, images: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Return a companion's `images`, then a mound beneath it, ridges through it, and their slopes sideways.

        These shapes of a disk have the companion's peak.
        """
        exposures = self.stack.exposures
        offsets = np.argwhere(self._pixels)[:, ::-1] - exposures.positions(xy)[:, None]
        offsets = offsets.astype(np.float32, order="C") / np.float32(self._fwhm)
        squared = (offsets**2).sum(axis=2)
        shapes = [np.exp(-squared / (2 * _MOUND_WIDTH**2))]
        for step in range(_DIRECTIONS):
            normal = rotate(xy / np.hypot(*xy), math.pi * step / _DIRECTIONS - np.radians(exposures.angle))
            across = (offsets @ normal[:, :, None].astype(np.float32))[..., 0]
            ridge = np.exp(-(across**2) / (2 * _RIDGE_WIDTH**2) - (squared - across**2) / (2 * _RIDGE_LENGTH**2))
            shapes += [ridge, ridge * across]
        peak = abs(images[0]).max()
        known = self.stack.known[:, self._pixels]
        return np.array([*images, *(fill_missing(shape, known) * peak for shape in shapes)])

    def search(self, guess: np.ndarray) -> Source:
        """Return the best source on a hexagonal grid about a guess. If none is positive, return one without flux."""
        cells = [(i + j / 2, j * math.sqrt(0.75)) for i in range(-2, 3) for j in range(-2, 3) if abs(i + j) < 3]
        merit = self._merit()
        step = _SEARCH_STEP * self._fwhm
        best = Source(guess, 0.0)
        lowest = math.inf
        for xy in guess + step * np.array(cells):
            if np.hypot(*xy) > step:
                (contrast,), value, _ = merit.fit(self._image(xy)[None])
                if contrast > 0 and value < lowest:
                    best = Source(xy, contrast)
                    lowest = value
        return best

    def refine(self, source: Source, guess: np.ndarray) -> Source | None:
        """Return the best fit near a source, or None if the fit loses its flux or strays from the `guess`."""
        xy, contrast = source
        fwhm = self._fwhm
        longest = _LONGEST_STEP * fwhm
        previous = np.zeros(2)
        for _ in range(_MOST_STEPS):
            images = self._linearised(xy)
            change = self._merit(contrast * images[0]).fit(images)[0]
            if contrast + change[0] <= 0:
                return None
            contrast += change[0]
            step = change[1:] @ _directions(xy) / contrast
            if step @ previous < 0:  # the last step overshot
                longest = min(longest, np.hypot(*previous) / 2)
            previous = step * min(1, longest / (np.hypot(*step) + 1e-30))
            xy = xy + previous
            if np.hypot(*(xy - guess)) > SEARCH_RADIUS * fwhm or np.hypot(*xy) < _LONGEST_STEP * fwhm:
                return None
            if np.hypot(*previous) < _CONVERGED * fwhm:
                break
        return Source(xy, contrast)

    def at_fixed_position(self, xy: np.ndarray) -> Source:
        """Return the source that fits best at one position."""
        return Source(xy, self._merit().fit(self._image(xy)[None])[0][0])

    def scatter(self, source: Source, progress: bool) -> Scatter:
        """Remove a source, inject it at other position angles, and return how far the fit is from each injection.

        Removing an injection exactly gives back the cleaned frames, so each fit starts from those. Speckle noise is
        not the same all around the star, and each error is scaled to the noise at the source's own place.
        """
        removed = source.contrast * self._image(source.xy)
        merit = self._merit(removed)
        around = np.hypot(*source.xy) / self._fwhm
        # The fit has absorbed the noise within one FWHM of the source.
        gap = min(math.degrees(1 / around), _WIDEST_GAP)
        turns = np.r_[0, np.linspace(gap, 360 - gap, _INJECTIONS)]

        def inject(turn: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            xy = rotate(source.xy, math.radians(turn))
            images = self._linearised(xy)
            free, _, free_error = merit.fit(images)
            fixed, _, fixed_error = merit.fit(images[:1])
            curvature, gradient = merit.normal_equations(self._data - removed, self._with_extended_light(images, xy))
            # A shape's strength is its multiple over its formal error, when it alone is fitted with the companion.
            own = len(images)
            absorbed = curvature[own:, :own] @ _inverse_of(curvature[:own, :own])
            information = np.diag(curvature[own:, own:] - absorbed @ curvature[:own, own:])
            strengths = (gradient[own:] - absorbed @ gradient[:own]) / np.sqrt(information.clip(1e-300))
            return np.r_[free, fixed], np.r_[free_error, fixed_error], strengths

        misses, formal, strengths = map_items(inject, turns, progress, "Injecting companions", "companion")
        others = 1 + np.flatnonzero(formal[1:, -1] < _POOREST_PLACE * formal[0, -1])
        if len(others) < _INJECTIONS // 6 or not np.isfinite(formal[0]).all():
            raise ValueError(
                "Too little of the circle at this separation is in the frames to measure the noise. Use larger frames."
            )
        rms = np.sqrt(np.mean((misses[others] / formal[others]) ** 2, axis=0)) * formal[0]
        places = min((math.radians(360 - 2 * gap) * around + 1) * len(others) / _INJECTIONS, len(others))
        # The shapes' scatter is a median, since a disk also crosses the ring opposite the source.
        usual = np.median(abs(strengths[others])) / special.ndtri(0.75)
        extended = abs(strengths[0]).max() > usual * special.stdtrit(places, 1 - _FALSE_ALARM / 2)
        return Scatter(rms[:3], rms[3], places, bool(extended))

    def biases(self, source: Source, error_xy: np.ndarray, extended: bool) -> np.ndarray:
        """Return three changes of the fit, each in the units of `Scatter.free`.

        They are those for the star's error along x, for that along y, and for a disk that is fitted beneath the source.
        The last is zero unless there is `extended` light.
        """
        images = self._linearised(source.xy)
        merit = self._merit(source.contrast * images[0])
        step = _DERIVATIVE_STEP * self._fwhm
        changes = np.zeros((3, 3))
        for axis, move in enumerate(step * np.eye(2)):
            moved = self.stack.exposures.moved(move)
            curvature, gradient = merit.normal_equations(self._image(source.xy, moved) - images[0], images)
            changes[axis] = _inverse_of(curvature) @ gradient * error_xy[axis] / step * abs(source.contrast)
        if extended:
            changes[2] = merit.fit(self._with_extended_light(images, source.xy))[0][:3]
        return changes


def _directions(xy: np.ndarray) -> np.ndarray:
    """Return unit vectors outwards from the star, and towards a larger position angle."""
    outwards = xy / np.hypot(*xy)
    return np.array([outwards, rotate(outwards, math.pi / 2)])
