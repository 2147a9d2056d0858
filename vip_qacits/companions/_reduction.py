"""The frames that a companion is sought in, their reduction, and what that leaves of an injected companion."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from photutils.aperture import CircularAperture
from scipy import linalg, ndimage

from vip_qacits._arguments import floats, integer, unit_of
from vip_qacits._work import map_chunks
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._measured_cube import compare_with_fingerprint, registered_frames
from vip_qacits.centering._photometry import checked_psf
from vip_qacits.companions._companion_model import CompanionModel
from vip_qacits.companions._exposures import Exposures
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._psf import Psf, aperture_sum
from vip_qacits.frames._registration import fill_missing, middle_square, usable_pixels
from vip_qacits.frames._rotation import rotate
from vip_qacits.frames._shift import shift_block
from vip_qacits.references._library import ReferenceLibrary
from vip_qacits.references._subtraction import ReferenceModel

Algorithm = Callable[[np.ndarray, np.ndarray], Any]
Subtraction = tuple[ReferenceModel | None, int]  # the references, or None in ADI, and the number of components
Signal = Callable[[float], float]  # from a companion's contrast to what it adds to its aperture in the final image

# VIP's default, by Fourier transforms, takes many times as long. A throughput cancels what interpolation loses.
_DEROTATION = {"imlib": "skimage", "interpolation": "bicubic", "nproc": 1}
_SPLINE_MARGIN = 4  # pixels, beyond which a cubic spline feels under 1% of a value

_MOST_SMEAR = 0.15  # FWHM that a companion may move within a bin; this lowers its peak by 0.5%

_LEAST_MOTION = 0.1  # FWHM; PCA removes nearly all of a companion that moves less
_USUAL_COMPONENTS = 5
SPARE_FRAMES = 3  # beyond the components, to show the noise that they leave


def map_items(work: Callable[[Any], tuple], items: Any, progress: bool, title: str, unit: str) -> list[np.ndarray]:
    """Call `work` on each item under a progress bar, and return an array for each of the values that it returns."""
    results = map_chunks(lambda part: work(items[part.start]), len(items), 1, 1, title if progress else None, unit)
    return list(map(np.array, zip(*results)))


def frame_bins(angles: np.ndarray, wanted: int, separation_fwhm: float) -> list[np.ndarray]:
    """Group frames of similar angle into about `wanted` bins, or more if a companion would smear."""
    size = math.ceil(len(angles) / wanted)
    widest = math.degrees(_MOST_SMEAR / separation_fwhm)
    bins: list[list[int]] = []
    for frame in np.argsort(angles, kind="stable"):
        if not bins or len(bins[-1]) == size or angles[frame] - angles[bins[-1][0]] > widest:
            bins.append([])
        bins[-1].append(frame)
    return [np.array(frames) for frames in bins]


class Stack:
    """Square `frames`, the `exposures` that describe them, a `model` of companions, and how starlight is subtracted.

    The star is on their middle pixel; or the vortex is, if they are to be compared with `references`. A value that was
    not measured holds its pixel's mean over the other frames, and `known` is false there.
    """

    def __init__(
        self,
        cube: Cube,
        centering: Centering,
        model: CompanionModel,
        bins: list[np.ndarray],
        half: int,
        subtraction: Subtraction,
        progress: bool,
    ) -> None:
        self.model = model
        self.references, self.ncomp = subtraction
        on = "star" if self.references is None else "vortex"
        self.frames = registered_frames(cube, centering, on, bins, half, progress)
        self.known = np.isfinite(self.frames)
        self.usable = usable_pixels(self.known)
        if self.references is not None:
            self.usable &= middle_square(self.references.usable, half)
        fill_missing(self.frames, self.known)
        self.shape = self.usable.shape
        self.radius = np.hypot(*np.indices(self.shape) - half)
        self.exposures = model.exposures.moved(half - getattr(model.exposures, on)).binned(bins)

    def companion(self, sky_xy: np.ndarray, pixels: np.ndarray, exposures: Exposures | None = None) -> np.ndarray:
        """Return [frame, pixel]: a companion as bright as the star, on the `pixels` that a mask selects.

        It is filled as the frames were filled, so that it cancels where they have no value.
        """
        values = self.model.frames(exposures or self.exposures, sky_xy, self.shape, pixels)
        return fill_missing(values, self.known[:, pixels])

    def projection(self, pixels: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the function that takes the references' starlight from values [..., frame, pixel]; None in ADI."""
        if self.references is None:
            return None
        return self.references.projection(pixels, self.exposures.star - self.exposures.vortex)


def pca_residuals(frames: np.ndarray, ncomp: int, gram: np.ndarray | None = None) -> np.ndarray:
    """Return what VIP's PCA leaves of `frames` [frame, pixel]. If they are some pixels of X, give X X^T as `gram`."""
    gram = frames @ frames.T if gram is None else gram
    series = linalg.eigh(gram, subset_by_index=(len(gram) - ncomp, len(gram) - 1))[1]
    starlight = series @ (series.T @ frames)
    return np.subtract(frames, starlight, out=starlight)  # in place, to save a cube of memory


class Reduction:
    """The PCA of `data` [frame, pixel], which are the `pixels` of a stack that a mask selects.

    The starlight comes from the stack's references if it has any (RDI), and otherwise from the data themselves (ADI).
    """

    def __init__(self, stack: Stack, pixels: np.ndarray, data: np.ndarray) -> None:
        self.stack = stack
        self.pixels = pixels
        self.data = data.astype(float)
        self.project = stack.projection(pixels)
        if self.project is None:
            self.gram = self.data @ self.data.T
            self.residuals = pca_residuals(self.data, stack.ncomp, self.gram)
        else:
            self.residuals = self.project(self.data)

    @property
    def image(self) -> np.ndarray:
        """The median of the derotated residuals, with the star on the middle pixel."""
        from vip_hci.preproc import cube_collapse, cube_derotate

        exposures = self.stack.exposures
        frames = np.zeros((len(self.data), *self.stack.shape), np.float32)
        frames[:, self.pixels] = self.residuals
        if self.project is not None:
            shift_block(frames.copy(), len(self.pixels) // 2 - exposures.star, frames)
        return cube_collapse(cube_derotate(frames, exposures.angle, **_DEROTATION), "median")

    def inject(self, sky_xy: np.ndarray, fwhm: float) -> Signal:
        """Return the signal of a companion at `sky_xy`, in an aperture on it.

        This is what reducing the whole cube again would give. Only the pixels that the aperture passes over are
        reduced, and X X^T is a quadratic in the contrast, so each further contrast costs little.
        """
        companion = self.stack.companion(sky_xy, self.pixels)
        passed, final_flux = self._follow_aperture(sky_xy, fwhm)
        residuals = self.residuals[:, passed]
        without = final_flux(residuals)
        if self.project is not None:
            left = self.project(companion)[:, passed]
            return lambda contrast: final_flux(residuals + contrast * left) - without
        lit = companion.any(axis=0)
        cross = companion[:, lit] @ self.data[:, lit].T
        quadratic = companion[:, lit].astype(float) @ companion[:, lit].T
        companion = companion[:, passed]

        def signal(contrast: float) -> float:
            gram = self.gram + contrast * (cross + cross.T) + contrast**2 * quadratic
            data = self.data[:, passed] + contrast * companion
            return final_flux(pca_residuals(data, self.stack.ncomp, gram)) - without

        return signal

    def _follow_aperture(self, sky_xy: np.ndarray, fwhm: float) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
        """Return the pixels that an aperture passes over, and the function from their residuals to its final sum."""
        exposures = self.stack.exposures
        mask = CircularAperture(sky_xy, fwhm / 2).to_mask()
        weights = mask.data[mask.data != 0]
        offsets = np.argwhere(mask.data)[:, ::-1] + np.array([mask.bbox.ixmin, mask.bbox.iymin])
        track = exposures.star[:, None] + rotate(offsets, -np.radians(exposures.angle)[:, None])

        # Each frame has its own small square of pixels about the aperture.
        side = math.ceil(fwhm) + 2 * _SPLINE_MARGIN
        corners = np.round(track.mean(axis=1)).astype(int) - side // 2
        x, y = (corners.T[:, :, None] + np.arange(side)).clip(0, len(self.pixels) - 1)
        squares = y[:, :, None], x[:, None]
        index_of_pixel = np.cumsum(self.pixels).reshape(self.pixels.shape) - 1
        passed, places = np.unique(index_of_pixel[squares].clip(0).ravel(), return_inverse=True)
        # One tall image holds all the squares, which their margins keep apart.
        usable = np.vstack(self.pixels[squares])
        x, y = np.moveaxis(track - corners[:, None], -1, 0)
        y = y + side * np.arange(len(y))[:, None]

        def final_flux(residuals: np.ndarray) -> float:
            tall = np.take_along_axis(residuals, places.reshape(len(y), -1), axis=1).reshape(usable.shape) * usable
            return float(np.median(ndimage.map_coordinates(tall, [y, x], mode="nearest"), axis=0) @ weights)

        return passed, final_flux


def run_algorithm(algo: Algorithm, frames: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the final image of the user's `algo`, with zero where it has no value. It gets copies, to change."""
    image = algo(np.array(frames, float, order="C"), angles.copy())
    if getattr(image, "shape", None) != frames.shape[1:]:
        raise ValueError(
            f"algo= must return the final image alone, of shape {frames.shape[1:]}. It returned "
            f"{getattr(image, 'shape', type(image).__name__)}."
        )
    return np.nan_to_num(np.ma.filled(image, 0), posinf=0, neginf=0)


class UserReduction:
    """The same, by the user's `algo`. That takes frames of a `shape`, with the star on pixel ``n // 2``."""

    def __init__(self, stack: Stack, data: np.ndarray, algo: Algorithm, shape: tuple[int, ...]) -> None:
        self.stack = stack
        self._data = data
        self._algo = algo
        middle = len(stack.usable) // 2
        self._window = tuple(slice(middle - length // 2, middle - length // 2 + length) for length in shape)
        self.image = self._reduce(data)

    def _reduce(self, data: np.ndarray) -> np.ndarray:
        frames = np.zeros((len(data), *self.stack.shape), data.dtype)
        frames[:, self.stack.usable] = data
        image = np.zeros(self.stack.shape)
        image[self._window] = run_algorithm(self._algo, frames[:, *self._window], self.stack.exposures.angle)
        return image

    def inject(self, sky_xy: np.ndarray, fwhm: float) -> Signal:
        """Return what `Reduction.inject` does."""
        companion = self.stack.companion(sky_xy, self.stack.usable)
        return lambda contrast: aperture_sum(self._reduce(self._data + contrast * companion) - self.image, sky_xy, fwhm)


def psf_for(frames: Cube, centering: Centering, psf: Any, exposure_ratio: Any) -> Psf:
    """Return the PSF in the unit of these frames, and on their flux scale."""
    if frames.unit is not None and unit_of(psf) is not None:
        psf = floats(psf, "psf", frames.unit)
    return checked_psf(centering, psf, exposure_ratio, compare_with_fingerprint(frames, centering))


def choose_subtraction(
    centering: Centering,
    model: CompanionModel,
    ncomp: Any,
    library: ReferenceLibrary | None,
    method: str,
    radius: float,
) -> Subtraction:
    """Return the references, or None for ADI, and the number of components.

    Refuse a sequence whose starlight cannot be subtracted at a `radius` in pixels.
    """
    if library is not None:
        references = ReferenceModel(library, centering, method, ncomp)
        return references, references.ncomp
    if method != "pca":
        raise ValueError(f"method={method!r} needs reference stars, as library=. Without them the method is 'pca'.")
    ncomp = _USUAL_COMPONENTS if ncomp is None else integer(ncomp, "ncomp", 1)
    angles = model.exposures.angle[centering.good]
    needed = ncomp + SPARE_FRAMES
    if len(angles) < needed:
        raise ValueError(f"{len(angles)} good frames are too few for ncomp={ncomp}; at least {needed} are needed.")
    check_rotation(angles, radius / model.fwhm, "; or use reference stars, as library=")
    return None, ncomp


def check_rotation(angles: np.ndarray, separation_fwhm: float, other_way: str = "") -> None:
    """Refuse angles that move a companion at this separation so little that PCA cannot tell it from the star."""
    if math.radians(np.ptp(angles)) * separation_fwhm < _LEAST_MOTION:
        raise ValueError(
            f"The angles span {np.ptp(angles):.3g} degrees, which is too little for ADI. Check that they are in "
            f"degrees, and from a pupil-stabilised sequence{other_way}."
        )
