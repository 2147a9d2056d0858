"""The image of a companion in each frame.

The PSF's diffraction core goes through the optics, at each frame's own offset from the vortex and averaged over that
frame's jitter. The speckles pinned to its rings are dimmed as it is. The halo is dimmed where it lies near the vortex.

Coma, trefoil and the other odd aberrations make the image lopsided, so the vortex takes more light from a source on one
side than on the other. With 0.15 radians rms in all, that is up to 4% of the flux at 2 lambda/D. Even aberrations are
left out: they matter far less behind a vector vortex, and the fit hardly tells them from those after the mask.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits._work import chunks, serial_blas
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import static_phase
from vip_qacits.centering._measured_cube import positions_of
from vip_qacits.centering._photometry import FLUX_WINDOW, image_sampling, sky_to_detector, usual_value
from vip_qacits.companions._exposures import Exposures
from vip_qacits.companions._off_axis_images import (
    MAX_JITTER,
    MAX_OFFSET,
    OffAxisImages,
    off_axis_images,
    placed,
)
from vip_qacits.frames._psf import PSF_RADIUS, Psf, core_fwhm
from vip_qacits.frames._registration import middle_square
from vip_qacits.frames._rotation import angle_list, rotate
from vip_qacits.instruments._systems import SystemLike
from vip_qacits.optics._optics import coarse_train

_HALO_WIDTHS = (0.6, 1.2, 2.5, 5.0)  # lambda/D rms, of the Gaussians that describe the AO halo
_CENTRED = 0.15  # pixels; a core this near the middle pixel was put there, and is left where it is, as VIP leaves it
_MOST_UNEXPLAINED = 0.25  # of the PSF's norm; the aberrated PSF of the NACO sequence leaves half of this

_LEAST_HALO = 0.02  # of the star's flux; changes of a fainter halo are mostly errors of the model
_SEEING_RANGE = (0.3, 4.0)  # times the usual phase variance; beyond it the frame is flagged or mismeasured
_ON_MASK = 0.6  # lambda/D; further out the core leaks so much that it hides the halo

_BLEND = 2.0  # lambda/D, over which the propagated core gives way to a dimmed PSF
_LEAST_TURN = 0.2  # degrees; a smaller turn of the pupil moves the tenth ring by under 0.04 lambda/D
_CHUNK_PIXELS = 500_000


class SplitPsf(NamedTuple):
    """A PSF's `image` as the sum of three, each with the star on its middle pixel.

    The core is `flux` times the `ideal` image, blurred by `jitter` (lambda/D), and has the share `strehl` of the light.
    The `halo` is smooth. The `speckles` are the rest: mostly the marks that static aberrations leave on the
    diffraction rings, beyond those of `ideal`.
    """

    image: np.ndarray
    flux: float
    jitter: float
    strehl: float
    ideal: np.ndarray
    halo: np.ndarray
    speckles: np.ndarray


def split_psf(psf: Psf, images: OffAxisImages, sampling: float, integrate: bool) -> SplitPsf:
    """Fit a PSF's position, core and halo. The fit stands in for pixels that the PSF lacks."""
    half = math.ceil(PSF_RADIUS * sampling)
    shape = (2 * half + 1,) * 2
    middle = np.full(2, half)
    ideal = images.train.frame(np.zeros((1, 2)), shape, middle, sampling, integrate, images.phase[None], masked=False)
    halos = [ndimage.gaussian_filter(ideal, width * sampling, mode="constant") for width in _HALO_WIDTHS]

    data = middle_square(np.pad(psf.image, half, constant_values=np.nan), half)
    known = np.isfinite(data)
    scale = np.nanmax(data)
    values = data[known] / scale

    def components(parameters: np.ndarray) -> np.ndarray:
        """Return the core and the halos, for an (x, y) offset and a squared jitter."""
        core = placed(ideal, middle + parameters[None, :2], shape, np.sqrt(parameters[2:]) * sampling)
        return np.concatenate([core, *(placed(halo, middle + parameters[None, :2], shape) for halo in halos)])

    def linear_fit(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the components' fluxes, and the residuals."""
        design = components(parameters)[:, known].T.astype(float)
        fluxes = optimize.nnls(design, values)[0]
        return fluxes, values - design @ fluxes

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        # The steps are long enough for single-precision images.
        return optimize.approx_fprime(parameters, lambda trial: linear_fit(trial)[1], [0.01, 0.01, 1e-3])

    bounds = [-sampling, -sampling, 0], [sampling, sampling, MAX_JITTER**2]
    best = optimize.least_squares(
        lambda trial: linear_fit(trial)[1], [0, 0, 0.01], jacobian, bounds, x_scale=[1, 1, 0.05], ftol=1e-5, max_nfev=20
    ).x
    fluxes, residuals = linear_fit(best)
    unexplained = np.zeros(shape)
    unexplained[known] = residuals
    near = known & (np.hypot(*np.indices(shape) - half) < 2 * sampling)
    if np.linalg.norm(unexplained[near]) > _MOST_UNEXPLAINED * np.linalg.norm(data[near] / scale) or not fluxes[0]:
        warn(
            WarningRecord(
                "psf_shape",
                "The psf does not look like this system's image of a star off the mask, so the companion's model may "
                "be wrong.",
                "Check that it is unsaturated, and taken through the same Lyot stop, filter and camera.",
            )
        )
    # Coma moves the core a little from the star's position, and does the same to a companion's.
    centre = np.zeros(2) if psf.was_centred and np.hypot(*best[:2]) < _CENTRED else best[:2]
    fluxes *= scale
    image = placed(unexplained * scale + np.tensordot(fluxes, components(best), 1), middle - centre[None], shape)[0]
    core, *wide = fluxes[:, None, None] * components(np.r_[0, 0, best[2]])
    halo = np.sum(wide, axis=0)
    in_core = fluxes[0] * ideal.sum()
    strehl = float(in_core / (in_core + halo.sum()))
    return SplitPsf(image, fluxes[0], math.sqrt(best[2]), strehl, ideal, halo, image - core - halo)


class CompanionModel:
    """Images of a companion as bright as the star, on pixels up to `reach` from the star along x and y.

    `exposures` describes the frames as they were measured. `sampling` and `fwhm` are in pixels. A companion
    over `max_offset` lambda/D from the vortex is a dimmed PSF, which is much quicker to form. The static aberration
    that the fit found doubles the time, and is left out unless `aberrated`.
    """

    def __init__(
        self,
        centering: Centering,
        psf: Psf,
        angles: ArrayLike,
        system: SystemLike | None,
        reach: float,
        aberrated: bool = True,
    ) -> None:
        self.optics = optics = centering.fitted_system(system)
        self.max_offset = MAX_OFFSET
        self.sampling = image_sampling(centering)
        self.fwhm = self.sampling / optics.lyot_outer
        turns = np.nan_to_num((centering.pupil_angle - optics.rotation + 180) % 360 - 180)
        self._turning = (abs(turns) > _LEAST_TURN).any()
        self._pupil_turns = np.radians(turns) * self._turning
        if optics.mask == "fqpm" and self._turning:
            statement = "The pupil turns, and the model turns the four-quadrant mask's edges with it."
            remedy = "If the mask stayed fixed, leave out the frames in which the source is near an edge."
            warn(WarningRecord("turning_quadrants", statement, remedy))
        pointing = np.nan_to_num(abs(centering.tilt)).max()
        extent = (reach / self.sampling + pointing) * (math.sqrt(2) if self._turning else 1)
        with serial_blas():
            train = coarse_train(optics)
            phase = static_phase(centering, train, optics.rotation, odd_only=True) * aberrated
            self.images = off_axis_images(train, phase, np.clip(extent, FLUX_WINDOW, MAX_OFFSET + PSF_RADIUS))
            self.psf = split_psf(psf, self.images, self.sampling, optics.pixel_integration)
            self.set_exposures(centering, angles)

    def set_exposures(self, centering: Centering, angles: ArrayLike) -> None:
        """Describe the frames as they were measured. What a frame lacks is taken from the median frame.

        The PSF's blur may exceed the frames' jitter, since it includes that of aberrations after the mask. It may also
        fall short of it, since short exposures freeze the jitter. The median frame gets the larger of the two.
        """
        jitter = centering.jitter
        # The leak that pointing and jitter do not explain is in proportion to the wavefront's variance.
        known = np.isfinite(jitter + centering.leak) & (np.hypot(*centering.tilt.T) < _ON_MASK)
        halo = np.where(known, centering.leak, np.nan)
        if known.any():
            halo[known] -= self.images.leak(centering.tilt[known], jitter[known].clip(0, MAX_JITTER), FLUX_WINDOW)
        usual_halo = usual_value(centering, halo, 0.0)
        usual_jitter = usual_value(centering, jitter, 0.0)
        variance = max(self.psf.jitter, usual_jitter) ** 2 + np.nan_to_num(jitter**2 - usual_jitter**2)
        angles = angle_list(angles, len(centering))
        self.exposures = Exposures(
            star=positions_of(centering, "star"),
            vortex=positions_of(centering, "vortex"),
            flux=centering.relative_flux(),
            seeing=(1 + np.nan_to_num(halo - usual_halo) / max(usual_halo, _LEAST_HALO)).clip(*_SEEING_RANGE),
            jitter=np.sqrt(variance.clip(0, MAX_JITTER**2)),
            angle=angles,
            pupil_turn=self._pupil_turns,
            to_detector=sky_to_detector(centering, angles),
        )

    def psf_fwhm(self) -> float:
        """Return the width of the user's PSF in pixels. Jitter makes it more than the optics' `fwhm`."""
        return core_fwhm(self.psf.image, self.sampling)

    def core_flux(self, exposures: Exposures) -> np.ndarray:
        """Return the flux of each frame's core over the PSF's. The Strehl ratio is exp(-variance of the wavefront)."""
        return exposures.flux * self.psf.strehl ** (exposures.seeing - 1)

    def halo_flux(self, exposures: Exposures) -> np.ndarray:
        """Return the same for each frame's halo, which gains the light that the core loses."""
        return (exposures.flux - self.core_flux(exposures) * self.psf.strehl) / max(1 - self.psf.strehl, 1e-9)

    def frames(self, exposures: Exposures, sky_xy: np.ndarray, shape: tuple[int, ...], pixels: Any = ...) -> np.ndarray:
        """Return frames of that shape, or [frame, pixel] for those of their `pixels` that a mask selects."""
        positions = exposures.positions(sky_xy)
        # Only the part of each frame that holds the companion is formed.
        size = np.minimum(shape[::-1], len(self.psf.ideal))
        corners = (np.round(positions).astype(int) - size // 2).clip(0, shape[::-1] - size)
        source = positions - corners
        vortex = exposures.vortex - corners
        render = self._with_turned_pupil if self._turning else self._with_fixed_pupil
        values = np.empty((len(exposures), *np.empty(shape)[pixels].shape), np.float32)
        for part in chunks(len(exposures), max(1, _CHUNK_PIXELS // size.prod())):
            images = render(source[part], vortex[part], exposures[part], tuple(size[::-1]))
            for row, image, (x, y) in zip(values[part], images, corners[part]):
                frame = np.zeros(shape, np.float32)
                frame[y : y + size[1], x : x + size[0]] = image
                row[:] = frame[pixels]
        return values

    def _with_fixed_pupil(
        self, source: np.ndarray, vortex: np.ndarray, exposures: Exposures, shape: tuple[int, ...]
    ) -> np.ndarray:
        psf = self.psf
        table = self.images
        offsets = (source - vortex) / self.sampling
        x = (np.arange(shape[1]) - vortex[:, :1]) / self.sampling
        y = (np.arange(shape[0]) - vortex[:, 1:]) / self.sampling
        jitter = exposures.jitter
        core = self.core_flux(exposures)
        radius = np.hypot(*offsets.T)
        propagated = ((self.max_offset - radius) / _BLEND).clip(0, 1)
        dimmed = core * table.transmission(radius)

        images = _scaled(placed(psf.halo, source, shape), self.halo_flux(exposures))
        images *= table.halo_transmission(np.sqrt(x[:, None] ** 2 + y[:, :, None] ** 2))
        images += _scaled(placed(psf.speckles, source, shape), dimmed)
        if (near := propagated > 0).any():
            pixels = x[near], y[near], 1 / self.sampling, self.optics.pixel_integration
            images[near] += _scaled(
                table.frames(offsets[near], jitter[near], *pixels), (psf.flux * core * propagated)[near]
            )
        if (far := propagated < 1).any():
            ideal = psf.ideal
            if self.optics.mask == "fqpm":  # whose edges reshape a source at any separation
                ideal = np.array([self._through_mask(offset) for offset in offsets[far]])
                dimmed = core
            blurred = placed(ideal, source[far], shape, jitter[far] * self.sampling)
            images[far] += _scaled(blurred, (psf.flux * dimmed * (1 - propagated))[far])
        return images

    def _through_mask(self, offset: np.ndarray) -> np.ndarray:
        """Return the ideal PSF of a source at an offset from the mask in lambda/D, with the source in its middle."""
        shape = self.psf.ideal.shape
        pixels = shape, shape[0] // 2 - offset * self.sampling, self.sampling, self.optics.pixel_integration
        return self.images.train.frame(offset[None], *pixels, self.images.phase[None])

    def _with_turned_pupil(
        self, source: np.ndarray, vortex: np.ndarray, exposures: Exposures, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Form each image on pixels that are aligned with the pupil, and then turn it onto the detector's."""
        side = math.ceil(math.hypot(*shape)) + 2
        centre = (np.array(shape[::-1]) - 1) / 2
        turn = exposures.pupil_turn
        source = rotate(source - centre, -turn) + side // 2
        vortex = rotate(vortex - centre, -turn) + side // 2
        aligned = self._with_fixed_pupil(source, vortex, exposures, (side, side))
        pixels = np.indices(shape).T[..., ::-1] - centre
        return np.array(
            [
                ndimage.map_coordinates(image, (rotate(pixels, -angle) + side // 2).T[::-1], order=5)
                for image, angle in zip(aligned, turn)
            ]
        )


def _scaled(images: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return images * factors.astype(np.float32)[:, None, None]
