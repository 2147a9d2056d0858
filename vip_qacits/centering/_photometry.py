"""What the photometry and astrometry of sources take from a `Centering`: its scales, its usual values, and a PSF."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from vip_qacits._arguments import SAMPLING_RANGE, floats, positive
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._selection import in_lambda_over_d, known_values
from vip_qacits.frames._cube import open_channels
from vip_qacits.frames._fields import pixel_step
from vip_qacits.frames._psf import Psf, read_psf
from vip_qacits.frames._rotation import angle_list, rotate
from vip_qacits.instruments._systems import preset_pixel_matrix

if TYPE_CHECKING:
    from vip_qacits.centering._centering import Centering


FLUX_WINDOW = 3.0  # half-width, in lambda/D, of the square in which `Centering.flux` is counted
_PSF_FACTOR = 3.0  # on real data a PSF and the fitted flux can differ by a factor of 2, but not by this
_APERTURE_FACTOR = 2.0  # apertures further than this from the PSF's FWHM are no longer resolution elements
_RESCALED = 0.1  # a measured sampling this far from the centering's dates from before its frames were rescaled


def in_pixels(centering: "Centering", distance: Any, name: str = "separation") -> float:
    """Return a distance in pixels, from a plain number of them or from a Quantity in pixels or an angle."""
    return in_lambda_over_d(distance, name, 1.0, centering.pixel_scale)  # a sampling of 1 gives pixels


def all_in_pixels(centering: "Centering", distances: Any, name: str) -> np.ndarray:
    """Return the same for an array or a list of distances."""
    per_mas = {"mas": 1 / centering.pixel_scale} if centering.pixel_scale else {}
    return floats(distances, name, "pix", {"": 1.0} | per_mas)


def good_frames(centering: "Centering") -> np.ndarray:
    """Return which frames are good, if any is."""
    if not centering.good.any():
        raise ValueError("No frame is good, so there is nothing to use. The flags say why; see Centering.reject.")
    return centering.good


def good_angles(centering: "Centering", angles: Any) -> np.ndarray:
    """Return the good frames' derotation angles, given those of all frames or of the good ones alone."""
    good = good_frames(centering)
    angles = floats(angles, "angles", "deg")
    if angles.size == good.sum():
        return angle_list(angles, good.sum())
    return angle_list(angles, len(good))[good]


def image_sampling(centering: "Centering") -> float:
    """Return the pixels per lambda/D that the fit measured, or else those that it was given."""
    measured = float(centering.parameters.get("instrument", {}).get("sampling", [centering.sampling])[0])
    return measured if abs(measured / centering.sampling - 1) < _RESCALED else centering.sampling


def usual_value(centering: "Centering", values: np.ndarray, otherwise: float = math.nan) -> float:
    """Return the median over the good frames, or over all if none of those has a value."""
    known = known_values(values, centering.good)
    return float(np.median(known)) if known.size else otherwise


def usual_flux(centering: "Centering") -> float:
    """Return the median flux. It is NaN if no frame has one."""
    return usual_value(centering, np.where(centering.flux > 0, centering.flux, np.nan))


def checked_psf(centering: "Centering", psf: Any, exposure_ratio: Any = None, cube_factor: float = 1.0) -> Psf:
    """Return a PSF on the cube's pixels and flux scale, or refuse one that would give wrong contrasts.

    The cube has been multiplied by `cube_factor` since it was measured.
    """
    step = 1.0  # the cube's pixels in those of the PSF, which differ if the two are Fields on different grids
    grid = open_channels(psf, "psf")[0][0].grid
    if grid is not None and (lambda_over_d := centering.parameters.get("lambda_over_d_on_grid")):
        sampling = lambda_over_d / pixel_step(grid, "psf")
        in_the_same_unit = SAMPLING_RANGE[0] <= sampling <= SAMPLING_RANGE[1]
        if in_the_same_unit and abs(sampling / centering.sampling - 1) >= 1e-3:
            step = sampling / centering.sampling
    star = read_psf(psf, step * centering.sampling)
    if star.clipped:
        raise ValueError(
            "The psf's core is flat on top, as if saturated or clipped, so it does not give the star's flux. Give a "
            "shorter exposure of the star as psf=, or set the saturated pixels to NaN to have them fitted."
        )
    if step != 1:
        star = star.resampled(step)
    if exposure_ratio is not None:
        star = star._replace(image=star.image * positive(exposure_ratio, "exposure_ratio"))

    from_middle = abs(np.arange(len(star.image)) - len(star.image) // 2)
    window = (FLUX_WINDOW * centering.sampling + 0.5 - from_middle).clip(0, 1)
    ratio = window @ np.nan_to_num(star.image) @ window / (usual_flux(centering) * cube_factor)
    if ratio < 1 / _PSF_FACTOR or ratio > _PSF_FACTOR:
        statement = f"The psf holds {ratio:.3g} times the flux that the star seems to have in the cube."
        if exposure_ratio is None:
            raise ValueError(
                f"{statement} It may be normalised, or of another exposure or filter. Give the factor that brings it "
                "to the cube's scale as exposure_ratio=, which is 1 if you know that it is on that scale."
            )
        warn(WarningRecord("psf_scale", statement, "Check exposure_ratio=, with any neutral density filter."))
    return star


def aperture_diameter(centering: "Centering", fwhm: Any, of_psf: float) -> float:
    """Return a `fwhm` in pixels, if it is near that of the PSF."""
    diameter = in_pixels(centering, fwhm, "fwhm")
    if not of_psf / _APERTURE_FACTOR <= diameter <= of_psf * _APERTURE_FACTOR:
        raise ValueError(
            f"fwhm= is {diameter:.3g} pixels, but the psf is {of_psf:.1f} pixels wide. Give it in pixels, or with a "
            "unit."
        )
    return diameter


def sky_to_detector(centering: "Centering", angles: np.ndarray) -> np.ndarray:
    """Return [frame, 2, 2]: the matrix from an offset on the sky to one on the detector, at each derotation angle.

    Both are in pixels, but those on the sky are square, and have the centering's `pixel_scale`.
    """
    turns = rotate(np.eye(2), -np.radians(angles)[:, None]).swapaxes(1, 2)
    matrix = centering.parameters.get("pixel_matrix") or preset_pixel_matrix(centering.system, centering.pixel_scale)
    return centering.pixel_scale * np.linalg.solve(matrix, turns) if matrix and centering.pixel_scale else turns
