"""`TiltSensor`: one frame in, one tilt out, for a control loop."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import pair
from vip_qacits._warnings import warn
from vip_qacits.centering._flags import Flag
from vip_qacits.frames._cube import Cube, open_channels, plain
from vip_qacits.optics._registry import SystemLike, get_system
from vip_qacits.sensing._calibration import Calibration
from vip_qacits.sensing._estimate import check_method, inside_frame
from vip_qacits.sensing._estimators import Estimator, zones_in_use
from vip_qacits.sensing._fit import Fit, view_of
from vip_qacits.sensing._flux import star_flux
from vip_qacits.sensing._quadrants import Quadrants, reader_for
from vip_qacits.sensing._rough import rough_fit
from vip_qacits.sensing._verdicts import Typical, verdicts
from vip_qacits.sensing._zones import INNER, Zones

_FIRST = np.zeros(1, int)


class Reading(NamedTuple):
    """What a `TiltSensor` makes of one frame.

    Attributes
    ----------
    tilt : ndarray, shape (2,)
        The star's (x, y) offset from the vortex, in lambda/D; NaN if it cannot be measured.
    flags : Flag
        Any reasons not to trust it.
    """

    tilt: np.ndarray
    flags: Flag


class TiltSensor:
    """An estimator that is prepared once, and then called with each new frame.

    The first call, and any with another frame size, takes longer. Hot pixels are mended by ``fit`` but, for speed,
    not by the quadrant methods.

    Parameters
    ----------
    system : str or VortexSystem
        The coronagraph.
    vortex_xy : (x, y)
        The vortex, in pixels: from `find_vortex`, or from an `estimate_centering` of earlier frames.
    method : {"fit", "dual", "inner", "outer", "cubic"}, optional
        The estimator.
    psf, flux, exposure_ratio, sampling, zones, calibration : optional
        As for `estimate_centering`.
    reference : array-like, optional
        Earlier frames. The quadrant methods take them as centred, and subtract their asymmetry. ``fit`` learns the
        static speckles and the noise from them, whatever their tilts, and is then several times more accurate.
    """

    def __init__(
        self,
        system: SystemLike,
        vortex_xy: ArrayLike,
        *,
        method: str = "fit",
        psf: Any = None,
        flux: float | None = None,
        exposure_ratio: float = 1.0,
        sampling: float | None = None,
        zones: Zones | None = None,
        calibration: Calibration | None = None,
        reference: Any = None,
    ) -> None:
        check_method(method, zones=zones, calibration=calibration)
        self._system = optics = get_system(system)
        self._sampling, self._vortex = optics._sampling(sampling), pair(vortex_xy, "vortex_xy", "pix")[None]
        zones = zones_in_use(optics, zones, calibration)
        self._flux = star_flux(psf, flux, exposure_ratio, optics, self._sampling, zones)
        self._estimator = None if method == "fit" else Estimator(optics, method, self._sampling, zones, calibration, self._flux)
        self._shape: tuple[int, ...] = ()
        self._fit: Fit | None = None
        self._offset, self._floor = np.zeros((3, 3)), self._estimator.leaks[0, INNER] if self._estimator else 0.0
        self._fixed = False
        if reference is not None:
            self._learn(reference)

    def _prepare(self, frame: Any) -> Cube:
        (cube, *others), shape = open_channels(frame, "frame")
        if others or (self._fixed and shape[-2:] != self._shape):
            raise ValueError(f"The frame has shape {shape}; it must be [y, x], and as large as the reference frames.")
        inside_frame(self._vortex, shape)
        if self._estimator is None:
            self._view = view_of(self._system, shape, self._sampling, None, False)
        else:
            zones = self._estimator.zones
            self._quadrants = Quadrants(zones, self._sampling, shape)
            self._weights, self._window = self._quadrants.weights(self._vortex[0], float)
            self._reader = reader_for(self._system, shape, zones.radius, self._sampling, None)
        self._shape = shape[-2:]
        return cube

    def _learn(self, reference: Any) -> None:
        cube = self._prepare(reference)
        centres, self._fixed = np.repeat(self._vortex, len(cube), axis=0), True
        if self._estimator is None:
            self._fit = Fit(self._view, cube, centres, self._flux)
            for doubt in self._fit.doubts:
                warn(doubt)
        else:
            sums = self._quadrants.mended_sums(self._reader, cube, np.arange(len(cube)), centres)[0].mean(axis=0)
            self._offset[:, :2], self._floor = sums[:, :2], max(sums[INNER, 2] / self._estimator.flux, self._floor)

    def __call__(self, frame: Any) -> Reading:
        """Measure one frame.

        Parameters
        ----------
        frame : array, shape (y, x)
            For the quadrant methods, with its background subtracted.

        Returns
        -------
        Reading
        """
        if np.shape(frame) != self._shape or not self._shape:
            if np.ndim(frame) != 2:
                raise ValueError(f"The frame has shape {np.shape(frame)}; give one [y, x], or use estimate_centering.")
            self._prepare(frame)
        if not hasattr(frame, "dtype"):
            frame = np.asarray(frame)
        return self._fitted(Cube(frame[None])) if self._estimator is None else self._summed(frame, self._estimator)

    def _summed(self, frame: Any, estimator: Estimator) -> Reading:
        pixels = plain(frame[self._window]).ravel()
        if np.isfinite(pixels).all():
            sums = (pixels @ self._weights).reshape(1, 3, 3)
        else:
            sums, holed, _ = self._quadrants.mended_sums(self._reader, Cube(frame[None]), _FIRST, self._vortex)
            if holed[0, estimator.used].any():
                return Reading(np.full(2, np.nan), Flag.BAD_PIXELS)
        tilt = estimator.tilt(sums - self._offset)
        flags = Flag(int(estimator.flags(tilt, sums[:, :, 2] / estimator.flux, self._floor)[0]))
        return Reading(tilt[0] * np.nan if flags & Flag.NO_STAR else tilt[0], flags)

    def _fitted(self, cube: Cube) -> Reading:
        if self._fit is not None:
            found, flags, placed = self._fit.track(cube, _FIRST, self._vortex)
            tilt = found.tilt[0] * self._fit.learned.zoom
        else:
            found = rough_fit(self._view, self._view.reader.read(cube, _FIRST, self._vortex), self._vortex, False)
            found.misfit[:], found.lost[:] = 0, found.lost * (found.lost > 0.5)  # there is no usual frame to go by
            flags, placed = verdicts(self._view.model, found, Typical(self._flux or 0.0))
            tilt = found.tilt[0]
        return Reading(tilt if placed[0] else np.full(2, np.nan), Flag(int(flags[0])))
