"""`Optics`: a coronagraph as numbers and plain arrays, which is all that measuring a cube needs.

Importing HCIPy and drawing a telescope's pupil take longer than measuring a short cube. So the package works with
this base class of `VortexSystem` where it can, and reads a preset's from the cache.
"""

import base64
import math
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import MAX_PUPIL_SIDE, SAMPLING_RANGE, floats, in_unit, integer, number, pair
from vip_qacits.optics._imaging import OpticalTrain, throughput

_MAS_PER_RADIAN = math.degrees(1) * 3.6e6
_MAX_IMAGE_SIDE = 2048

_LEVELS = 4095  # from dark to clear: rounding to these changes an image by under 1e-4 of its peak
_MOST_BYTES = 2 * 2 * MAX_PUPIL_SIDE**2  # of the largest complex map


class Optics:
    """A coronagraph's numbers and images. `VortexSystem` describes the attributes.

    Whatever needs the masks at full resolution calls `build`, once, for the whole system.
    """

    name: str
    sources: Mapping[str, str]
    charge: int
    mask: str
    mask_angle: float
    mask_wavelength: float | None
    mask_width: float | None
    phase_step: float
    leakage: float
    bandwidth: float
    diameter: float | None
    wavelength: float | None
    pixel_scale: float | None
    focal_length: float | None
    pixel_integration: bool
    rotation: float
    pupil_pixels: int
    sampling: float | None
    lyot_outer: float
    _train: OpticalTrain
    _description: dict[str, Any]

    def __init__(self, numbers: dict[str, Any], train: OpticalTrain, build: Callable[[], Any]) -> None:
        vars(self).update(numbers)
        self._train = train
        self._build = cache(build)

    def image(
        self,
        tilt: ArrayLike = (0, 0),
        *,
        sampling: float | None = None,
        size: int | None = None,
        phase: ArrayLike | None = None,
    ) -> np.ndarray:
        """Compute the image of a star behind the mask.

        Parameters
        ----------
        tilt : (x, y), optional
            The star's offset from the vortex, in lambda/D, or as a Quantity in pixels or an angle.
        sampling : float, optional
            Pixels per lambda/D; by default the system's.
        size : int, optional
            Pixels a side, up to 2048; by default enough for 8 lambda/D each way.
        phase : Field or array, optional
            Aberration, in radians at the central wavelength, or a Quantity of optical path. A Field may be on any
            grid that `forward` takes, and is interpolated, so it must not be wrapped. An array is on `pupil_grid`.

        Returns
        -------
        ndarray
            The fraction of the light entering the pupil that each pixel receives. The vortex is on pixel
            ``size // 2``.
        """
        offset = pair(tilt, "tilt", "", in_lambda_over_d(self, sampling_of(self, sampling)))
        return self._frame(offset, sampling, size, phase, masked=True)

    def psf(
        self, *, sampling: float | None = None, size: int | None = None, phase: ArrayLike | None = None
    ) -> np.ndarray:
        """Compute the image without the mask, through the Lyot stop, on the flux scale of `image`.

        Parameters
        ----------
        sampling, size, phase : optional
            As for `image`.

        Returns
        -------
        ndarray
            The star is on pixel ``size // 2``.
        """
        return self._frame(np.zeros(2), sampling, size, phase, masked=False)

    def transmission(
        self, separations: ArrayLike | None = None, *, sampling: float | None = None, aperture: float | None = None
    ) -> np.ndarray:
        """Compute the mask's throughput for a companion, as VIP's ``transmission`` arguments take it.

        Parameters
        ----------
        separations : array or Quantity, optional
            In pixels, or an angle. By default from 0 to where the mask no longer matters.
        sampling : float, optional
            Pixels per lambda/D; by default the system's. With 1, separations are in lambda/D.
        aperture : float, optional
            Diameter of the photometric aperture on the companion, in lambda/D. By default one FWHM, as in VIP's
            photometry. ``numpy.inf`` counts all the light, which defines the inner working angle.

        Returns
        -------
        ndarray, shape (2, n)
            Separations in pixels, and the flux with the mask over the flux without, averaged in azimuth.
        """
        scale = sampling_of(self, sampling)
        worth = in_lambda_over_d(self, scale)
        if (aperture := in_unit(aperture, "", "aperture", worth)) is not None and aperture != math.inf:
            aperture = number(aperture, "aperture", 0.01, 20)
        if separations is None:
            radii = np.r_[0:3:0.125, 3:6:0.25, 6:10, 10:25:5]
            curve = throughput(self._train, radii, aperture)
            # VIP interpolates out to the corner of the frame, so the curve must reach beyond any frame.
            return np.array([np.r_[radii, 60, 1e4] * scale, np.r_[curve, 1, 1]])
        pixels = np.atleast_1d(floats(separations, "separations", "pix", {u: f * scale for u, f in worth.items()}))
        if pixels.ndim != 1 or not np.all(np.isfinite(pixels) & (pixels >= 0)):
            raise ValueError("separations must be a list of finite distances in pixels, none negative.")
        return np.array([pixels, throughput(self._train, pixels / scale, aperture)])

    def _frame(
        self, tilt: np.ndarray, sampling: float | None, size: int | None, phase: ArrayLike | None, masked: bool
    ) -> np.ndarray:
        scale = sampling_of(self, sampling)
        side = 2 * round(8 * scale) + 1 if size is None else integer(size, "size", 1, _MAX_IMAGE_SIDE, "pix")
        reach = 0.5 / self._train.step
        if max(side // 2 / scale, abs(tilt).max()) > reach:
            raise ValueError(
                f"A pupil of {self.pupil_pixels} pixels forms images out to {reach:.0f} lambda/D. Reduce the size "
                "or the tilt, or raise the system's pupil_pixels."
            )
        phases = None if phase is None else whole_system(self)._phase_map(phase)[None]  # noqa: SLF001
        centre = np.full(2, side // 2)
        return self._train.frame(tilt[None], (side, side), centre, scale, self.pixel_integration, phases, masked)


def numbers_of(system: Optics) -> dict[str, Any]:
    """Return the attributes of `Optics` other than its arrays, in a form that JSON can hold."""
    numbers = {name: getattr(system, name) for name in Optics.__annotations__ if name != "_train"}
    return numbers | {"sources": dict(system.sources)}


def description_of(system: Optics) -> dict[str, Any]:
    """Return what rebuilds a system: its plain `arguments`, its packed `masks`, their `grid_width`, and `sources`."""
    return system._description  # noqa: SLF001


def whole_system(system: Optics) -> Any:
    """Return the `VortexSystem` that optics from the cache were taken from. Any other system is its own."""
    return system._build() if type(system) is Optics else system  # noqa: SLF001


def optical_train(system: Optics, pixels: int | None = None) -> OpticalTrain:
    """Return a system's masks as plain arrays: on its own working grid, or on one of that many pixels."""
    return system._train if pixels is None else whole_system(system)._sampled(pixels)  # noqa: SLF001


def coarse_train(system: Optics, least: int = 0) -> OpticalTrain:
    """Return a system on few pixels, but at `least` so many. That is much faster, and resolves a wide stop's rim."""
    return optical_train(system, max(64 if system.lyot_outer < 0.92 else 96, least))


def resolution_of(system: Optics) -> float | None:
    """Return lambda/D in milliarcseconds, if the system has a wavelength and a diameter."""
    return system.wavelength / system.diameter * _MAS_PER_RADIAN if system.diameter and system.wavelength else None


def sampling_of(system: Optics, sampling: float | None) -> float:
    """Return the sampling given, or else the system's own, in pixels per lambda/D."""
    if sampling is None and system.sampling is None:
        raise ValueError(
            f"The system {system.name!r} has no pixel scale. Pass sampling= (pixels per lambda/D), or give the "
            "system its diameter, wavelength and pixel_scale."
        )
    return number(system.sampling if sampling is None else sampling, "sampling", *SAMPLING_RANGE, "", {"pix": 1.0})


def in_lambda_over_d(system: Optics, sampling: float) -> dict[str, float]:
    """Return what a pixel and, if it is known, a milliarcsecond are in lambda/D, as `in_unit` takes them."""
    resolution = resolution_of(system) or (system.pixel_scale and system.pixel_scale * sampling)
    return {"pix": 1 / sampling} | ({"mas": 1 / resolution} if resolution else {})


def packed(values: np.ndarray) -> str:
    """Return a square mask, real or complex, as text for a FITS header. Steps along its rows are mostly zero."""
    levels = np.round(np.array([values.real, values.imag]) * _LEVELS).astype(int)
    steps = np.diff(levels, prepend=0).astype("<i2")
    return base64.b64encode(zlib.compress(steps.tobytes())).decode()


def unpacked(text: str) -> np.ndarray:
    """Undo `packed`."""
    steps = np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), _MOST_BYTES), "<i2")
    side = round(np.sqrt(steps.size / 2))
    real, imaginary = np.cumsum(steps.reshape(2, side, side), axis=-1) / _LEVELS
    return real + 1j * imaginary if imaginary.any() else real
