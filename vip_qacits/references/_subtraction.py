"""`subtract_references`: RDI on the vortex, with the residuals moved onto the star."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, spatial

from vip_qacits._arguments import choice, integer
from vip_qacits._work import map_chunks
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import static_phase
from vip_qacits.centering._measured_cube import measured_frames, positions_of, registered_frames
from vip_qacits.centering._photometry import FLUX_WINDOW, good_frames, image_sampling
from vip_qacits.frames._cube import spread
from vip_qacits.frames._registration import middle_square, usable_pixels
from vip_qacits.frames._rotation import angle_list, rotate
from vip_qacits.frames._shift import shift_block
from vip_qacits.optics._optics import optical_train
from vip_qacits.references._library import ReferenceLibrary, Setup

_SAMPLE_FRAMES = 25  # enough to tell which pixels most frames have
_CHUNK_PIXELS = 1_000_000

_USUAL_COMPONENTS = 10
_SPARE_COMPONENTS = 20  # carried along in the randomised SVD, so that those wanted converge in a few rounds
_SVD_ROUNDS = 4

# These lengths are in lambda/D.
_DITHER_STEP = 0.03  # MIRI's 10 mas; tilts that differ by much less show little but their own errors
_FURTHEST = 0.1  # from the nearest reference; there the optical model errs by 4% of the peak on real MIRI frames
_MODEL_RADIUS = 20.0  # further out, pointing changes a frame by less than its noise
_SPECKLE_SCALES = (0.25, 0.5)  # Gaussian widths; noise is finer than the first, and most of a disk wider than the last
_SCALE_RADIUS = 8.0  # of a circle with as many pixels as set the scale; fainter speckles would add only noise

_PUPIL_PIXELS = 96  # these resolve the rim that a wide stop leaves
# How much of 1, x, y, x^2, xy and y^2 the optical model may miss over one step of a dither, in units of a frame's
# noise. On real MIRI frames, any values within a factor of three of these serve as well.
_TERM_PRIORS = np.array([1e3, 3, 3, 0.3, 0.3, 0.3])
_OUTLIER = 2.2  # median residuals (1.5 sigma), at which a pixel counts half in the scale
_REWEIGHTINGS = 12


def subtract_references(
    cube: Any,
    centering: Centering,
    library: ReferenceLibrary,
    *,
    ncomp: int | None = None,
    progress: bool = False,
    method: str = "pca",
    exclude: ArrayLike | None = None,
    angles: ArrayLike | None = None,
) -> np.ndarray:
    """Subtract the starlight with a reference library.

    Each frame is registered on the vortex, as the library is, and loses its starlight and a constant level. What is
    left is then moved so that the star is on pixel ``n // 2``.

    Parameters
    ----------
    cube : array-like, shape (n, y, x)
        The frames that `centering` describes: calibrated and without their sky, but not selected.
    centering : Centering
        Of that cube.
    library : ReferenceLibrary
        From `reference_library`.
    ncomp : int, optional
        How many principal components ``method="pca"`` subtracts: by default 10, or all that a smaller library has.
    progress : bool, optional
        Show a progress bar.
    method : {"pca", "pointing"}, optional
        ``"pca"`` fits the library's principal components, which can follow changing speckles, but also take up part
        of a disk. ``"pointing"`` interpolates the library to each frame's measured `tilt`, and fits only its scale.
        That keeps a disk's flux, and suits a stable telescope such as JWST.
    exclude : array of bool, shape (y, x) or (n, y, x), optional
        True on a known disk or companion, with the star on pixel ``n // 2``. These pixels lose their starlight too,
        but are not fitted.
    angles : array, shape (n,), optional
        VIP's derotation angles, in degrees. With them `exclude` has north up, and may be of any size.

    Returns
    -------
    ndarray, shape (n, y, x)
        All frames, good or not, in the cube's units and ready for `Centering.select` and VIP's ``cube_derotate``.
        Pixels that are NaN or saturated, or that the library lacks, hold no residual.

    Raises
    ------
    ValueError
        If ``method="pointing"`` is asked of a target that was pointed over 0.1 lambda/D from every reference.
    """
    frames = measured_frames(cube, centering)
    references = ReferenceModel(library, centering, method, ncomp)
    half = max(centering.frame_shape) // 2
    offsets = positions_of(centering, "star") - positions_of(centering, "vortex")
    turns = np.radians(np.zeros(len(frames)) if angles is None else angle_list(angles, len(frames)))
    masks = None if exclude is None else _checked_masks(exclude, frames.shape, any_size=angles is not None)

    good = np.flatnonzero(good_frames(centering))
    sample = registered_frames(frames, centering, "vortex", good[spread(len(good), _SAMPLE_FRAMES)], half, False)
    pixels = usable_pixels(np.isfinite(sample)) & middle_square(library.usable, half)
    from_vortex = np.argwhere(pixels)[:, ::-1] - half
    images = references.images_on(pixels)
    result = np.empty(frames.shape, frames.dtype)
    rows, columns = (slice(half - length // 2, half - length // 2 + length) for length in centering.frame_shape)

    def subtract(part: slice) -> None:
        numbers = np.arange(part.start, part.stop)
        block = registered_frames(frames, centering, "vortex", numbers, half, False)
        residuals = np.zeros_like(block)
        for number, values, residual in zip(numbers, block[:, pixels], residuals):
            known = np.isfinite(values)
            if not known.any():
                continue
            fitted = known
            if masks is not None:
                on_sky = rotate(from_vortex - offsets[number], turns[number])
                places = (on_sky[:, ::-1] + np.array(masks.shape[1:]) // 2).T
                fitted = known & ~ndimage.map_coordinates(masks[number], places, order=0, mode="grid-constant")
                references.check_pixels(fitted.sum(), "Make exclude= smaller; it is True where the signal is.")
            starlight = references.fit_starlight(images, pixels, np.where(fitted, values, 0), fitted, offsets[number])
            residual[pixels] = np.where(known, values - starlight, 0)
        shift_block(residuals, -offsets[part], block)
        result[part] = block[:, rows, columns]

    size = max(1, _CHUNK_PIXELS // pixels.size)
    map_chunks(subtract, len(frames), size, 1, "Subtracting references" if progress else None)
    return result


def _checked_masks(exclude: ArrayLike, shape: tuple[int, ...], any_size: bool) -> np.ndarray:
    """Return [frame, y, x]: the pixels to exclude from each frame of a cube of that shape."""
    masks = np.asarray(exclude)
    if not np.isin(masks, (0, 1)).all():
        raise ValueError("exclude= must be True or 1 on the pixels to leave out of the fit, and False or 0 elsewhere.")
    if masks.ndim < 2 or masks.shape[:-2] not in ((), shape[:1]) or not (any_size or masks.shape[-2:] == shape[1:]):
        raise ValueError(f"exclude= has shape {masks.shape}; give one image or one for each frame, as in {shape}.")
    return np.broadcast_to(masks.astype(bool), (shape[0], *masks.shape[-2:]))


class ReferenceModel:
    """What a library says that a target's starlight looks like, by one of the methods of `subtract_references`.

    Its methods take `pixels`, a square mask about the vortex, and the star's offsets from the vortex in pixels.
    """

    def __init__(self, library: ReferenceLibrary, centering: Centering, method: str, ncomp: int | None) -> None:
        if not isinstance(library, ReferenceLibrary):
            raise TypeError(f"library must be what reference_library returns, not {type(library).__name__}.")
        Setup.of("the target", centering).check_like(library.setup)
        self._library = library
        self._sampling = centering.sampling
        self.usable = library.usable
        self.method = choice(method, ("pca", "pointing"), "method")
        self.ncomp = 0
        if method == "pointing":
            self._fit_pointing(centering.tilt[good_frames(centering)])
            return
        self.ncomp = min(_USUAL_COMPONENTS, len(library)) if ncomp is None else integer(ncomp, "ncomp", 1)
        if self.ncomp > len(library):
            raise ValueError(f"The library has {len(library)} frames, which are too few for ncomp={ncomp}. Lower it.")

    def check_pixels(self, count: int, advice: str = "Build the library from larger frames, or a larger crop.") -> None:
        """Refuse to fit so few pixels that nothing would be left of them."""
        if count <= self.ncomp + 2:
            raise ValueError(f"Only {count} pixels of the target can be fitted with the library. {advice}")

    def images_on(self, pixels: np.ndarray) -> np.ndarray:
        """Return [image, pixel]: what each of the `_terms` multiplies; or a level and the principal components.

        The latter are orthonormal. A randomised SVD takes a time in proportion to the library, and not to its square.
        """
        self.check_pixels(pixels.sum())
        if self.method == "pointing":
            return middle_square(self._images, len(pixels) // 2)[:, pixels]
        from sklearn.utils.extmath import randomized_svd  # slow to import

        matrix = _less_level(middle_square(self._library.frames, len(pixels) // 2)[:, pixels].astype(float))
        _, strengths, components = randomized_svd(
            matrix, self.ncomp, n_oversamples=_SPARE_COMPONENTS, n_iter=_SVD_ROUNDS, random_state=0
        )
        real = strengths > 1e-6 * strengths[0]  # the rest are the rounding errors of single precision
        level = np.full(pixels.sum(), pixels.sum() ** -0.5)
        return np.vstack([level, components[real]])

    def projection(self, pixels: np.ndarray, offsets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the linear function that takes the starlight and a level from values [..., frame, pixel]."""
        images = self.images_on(pixels)
        if self.method == "pca":
            return lambda values: values - values @ images.T @ images
        stars = _less_level(self._terms(offsets / self._sampling) @ images)
        stars /= np.linalg.norm(stars, axis=1, keepdims=True)
        return lambda values: _less_level(values) - stars * (values * stars).sum(axis=-1, keepdims=True)

    def fit_starlight(
        self, images: np.ndarray, pixels: np.ndarray, values: np.ndarray, fitted: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        """Return one frame's starlight and level, given the `images_on` some pixels and the frame's values there.

        The values that are not to be `fitted` are zero.
        """
        if self.method == "pca":
            absent = images[:, ~fitted]
            # The components are orthonormal, so these are the normal equations of the fitted pixels.
            normal = np.eye(len(images)) - absent @ absent.T
            return np.linalg.lstsq(normal, images @ values, rcond=1e-8)[0] @ images
        star = self._terms(offset / self._sampling) @ images
        used = pixels.copy()
        used[pixels] = fitted
        star *= _speckle_ratio(values[fitted], star[fitted], used, self._sampling)
        return star + np.median((values - star)[fitted])

    def _terms(self, tilts: np.ndarray) -> np.ndarray:
        """Return [..., term] of a quadratic in the tilt, which is counted from the library's mean."""
        x, y = ((tilts - self._mean_tilt) / self._tilt_unit).T
        return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)

    def _fit_pointing(self, tilts: np.ndarray) -> None:
        """Find each pixel's quadratic in the tilt, for a target with these `tilts`.

        The optical model gives a first quadratic, and the library corrects it by ridge regression. Nine points of a
        dither thus set every term, five set the slopes, and a single frame sets only the constant.
        """
        library = self._library
        gap = np.median(spatial.KDTree(library.tilt).query(tilts)[0])
        if gap > _FURTHEST:
            raise ValueError(
                f"The target was pointed {gap:.2f} lambda/D from the nearest reference, and method='pointing' holds "
                f"within {_FURTHEST}. Add references that were pointed more like it, or use method='pca'."
            )
        self._mean_tilt = library.tilt.mean(axis=0)
        self._tilt_unit = max(library.tilt.std(axis=0).max(), _DITHER_STEP)
        nodes = self._mean_tilt + 2 * self._tilt_unit * (np.indices((3, 3)).reshape(2, -1).T - 1)
        stars = middle_square(_model_stars(library.centering, nodes), len(library.usable) // 2)
        model = np.tensordot(np.linalg.pinv(self._terms(nodes)), stars, 1)
        terms = self._terms(library.tilt)
        weights = np.linalg.solve(terms.T @ terms + np.diag(_TERM_PRIORS**-2), terms.T)
        measured = np.tensordot(weights.astype(np.float32), library.frames, 1)
        self._images = model + measured - np.tensordot(weights @ terms, model, 1)


def _less_level(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)


def _model_stars(centering: Centering, tilts: np.ndarray) -> np.ndarray:
    """Return the fitted optics' images of a star of unit `flux` at each tilt, with the vortex on the middle pixel."""
    optics = centering.fitted_system()
    train = optical_train(optics, _PUPIL_PIXELS)
    before, after = (static_phase(centering, train, optics.rotation, side) for side in ("before_mask", "after_mask"))
    train = dataclasses.replace(train, stop=train.stop * np.exp(1j * after))
    sampling = image_sampling(centering)

    def image(tilt: np.ndarray, radius: float, masked: bool) -> np.ndarray:
        half = round(radius * sampling)
        pixels = (2 * half + 1, 2 * half + 1), np.full(2, half), sampling, optics.pixel_integration
        return train.frame(tilt[None] * centering.sampling / sampling, *pixels, before[None], masked)

    flux = image(np.zeros(2), FLUX_WINDOW, masked=False).sum()
    return np.array([image(tilt, _MODEL_RADIUS, masked=True) for tilt in tilts]) / flux


def _speckle_ratio(target: np.ndarray, reference: np.ndarray, pixels: np.ndarray, sampling: float) -> float:
    """Return how many times brighter the target's speckles are than the reference's. Both are values on `pixels`.

    Least squares would take a disk for more starlight. So only the structure on the scale of speckles is compared,
    and with Cauchy weights, which set aside the pixels where the disk is as sharp as they are.
    """

    def blur(values: np.ndarray, width: float) -> np.ndarray:
        image = np.zeros(pixels.shape)
        image[pixels] = values
        return ndimage.gaussian_filter(image, width * sampling)[pixels]

    # Dividing by the blurred mask keeps its edges from looking like structure.
    fine, coarse = (
        np.array([blur(target, width), blur(reference, width)]) / blur(np.ones(len(target)), width)
        for width in _SPECKLE_SCALES
    )
    speckles = fine - coarse
    count = round(math.pi * (_SCALE_RADIUS * sampling) ** 2)
    brightest = np.argsort(blur(speckles[1] ** 2, 1))[-count:]
    target, reference = speckles[:, brightest]
    weighted = reference
    for _ in range(_REWEIGHTINGS):
        ratio = weighted @ target / (weighted @ reference)
        misses = abs(target - ratio * reference)
        if not np.median(misses):
            break
        weighted = reference / (1 + (misses / (_OUTLIER * np.median(misses))) ** 2)
    return float(ratio)
