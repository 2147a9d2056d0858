"""From the recentred frames of one target to one image without the star, with north up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from vip_qacits._arguments import integer
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import given_optics
from vip_qacits.centering._photometry import sky_to_detector, usual_flux
from vip_qacits.companions._reduction import pca_residuals
from vip_qacits.frames._registration import fill_missing, known_median
from vip_qacits.references._library import ReferenceLibrary, Setup, reference_library
from vip_qacits.references._subtraction import subtract_references

Night = tuple[np.ndarray, Centering, np.ndarray]  # good, recentred frames, with their centering and angles

_ADI_COMPONENTS = 5
_ROLL_WIDTH = 1.0  # degrees; a source at 6 lambda/D then moves by a tenth of its width
_MOST_ROLLS = 3  # a telescope in space takes no more, and a night that turns through more angles serves ADI
_SAME_FLUX = 2.0  # a factor beyond what clouds or the fit's error make of one star's flux


def reduce_to_image(
    nights: Sequence[Night],
    library: ReferenceLibrary | None,
    method: str | None,
    ncomp: int | None,
    exclude: np.ndarray | None,
) -> tuple[np.ndarray, str]:
    """Return the median of the derotated residuals, and the name of the method that left them.

    The starlight comes from the `library`, or else from the target's other rolls, or else from ADI. The other arguments
    are those of `subtract_references`, where `exclude` has north up. The image has the first night's `frame_shape`,
    square pixels and the star on ``n // 2``. It is NaN where no frame has a value.
    """
    first = nights[0][1]
    for number, (_, centering, _) in enumerate(nights, 1):
        Setup.of(f"folder {number}", centering).check_like(Setup.of("the first", first))
        ratio = usual_flux(centering) / usual_flux(first)
        if max(ratio, 1 / ratio) > _SAME_FLUX:
            raise ValueError(
                f"The star in folder {number} is {ratio:.2g} times as bright as "
                "in the first. Combine only frames of one star and exposure; give a reference star as reference=."
            )
    all_angles = np.concatenate([angles for *_, angles in nights])
    by_rolls = library is None and any(len(_roll_angles(angles)) <= _MOST_ROLLS for *_, angles in nights)
    if library is None and not by_rolls:
        if exclude is not None or method == "pointing":
            raise ValueError("ADI takes neither exclude= nor method='pointing'. Give reference stars, as reference=.")
        residuals = [_subtract_own_components(frames, ncomp) for frames, *_ in nights]
        name = "ADI with PCA"
    else:
        # Four-quadrant masks fly on JWST, whose speckles change with little but the pointing.
        method = method or ("pointing" if given_optics(first).mask == "fqpm" and ncomp is None else "pca")
        options: dict[str, Any] = {"method": method, "ncomp": ncomp, "exclude": exclude}
        if library is None:
            own = reference_library([night[:2] for night in nights])
            residuals = [_subtract_other_rolls(night, own, all_angles, options) for night in nights]
        else:
            residuals = [subtract_references(*night[:2], library, angles=night[2], **options) for night in nights]
        name = "roll subtraction" if by_rolls else "RDI"
        name += " with PCA" if method == "pca" else " at the measured pointing"
    images = []
    for (frames, centering, angles), left in zip(nights, residuals):
        matrices = sky_to_detector(centering, angles) * (first.pixel_scale or 1) / (centering.pixel_scale or 1)
        images += [_derotate(*each, first.frame_shape) for each in zip(left, np.isnan(frames), matrices)]
    return known_median(images), name


def _apart(angles: np.ndarray, angle: float) -> np.ndarray:
    """Return which `angles` belong to another roll than `angle`."""
    return abs((angles - angle + 180) % 360 - 180) > _ROLL_WIDTH


def _roll_angles(angles: np.ndarray) -> list[float]:
    """Return one angle of each roll."""
    rolls = []
    while len(angles):
        rolls.append(angles[0])
        angles = angles[_apart(angles, angles[0])]
    return rolls


def _subtract_other_rolls(
    night: Night, library: ReferenceLibrary, library_angles: np.ndarray, options: dict[str, Any]
) -> np.ndarray:
    frames, centering, angles = night
    residuals = np.empty_like(frames)
    for roll in _roll_angles(angles):
        others = library[_apart(library_angles, roll)]
        if not len(others):
            raise ValueError("The field does not turn, so ADI cannot work. Add another roll, or a star as reference=.")
        own = ~_apart(angles, roll)
        residuals[own] = subtract_references(frames[own], centering[own], others, angles=angles[own], **options)
    return residuals


def _subtract_own_components(frames: np.ndarray, ncomp: int | None) -> np.ndarray:
    """Return the residuals of a full-frame PCA."""
    count = min(_ADI_COMPONENTS, len(frames) // 2) if ncomp is None else integer(ncomp, "ncomp", 1)
    if not 0 < count < len(frames):
        raise ValueError(f"{len(frames)} good frames are too few for ADI. Lower ncomp=, or give a star as reference=.")
    matrix = fill_missing(frames.astype(float), np.isfinite(frames)).reshape(len(frames), -1)
    return pca_residuals(matrix, count).reshape(frames.shape)


def _derotate(frame: np.ndarray, missing: np.ndarray, to_detector: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return a frame with north up. VIP's derotation takes neither oblong frames nor oblong pixels."""
    matrix = np.flip(to_detector)
    offset = np.array(frame.shape) // 2 - matrix @ (np.array(shape) // 2)
    image = ndimage.affine_transform(np.where(missing, 0, frame), matrix, offset, shape, np.float32, order=5)
    image[ndimage.affine_transform(missing, matrix, offset, shape, order=0, cval=True)] = np.nan
    return image
