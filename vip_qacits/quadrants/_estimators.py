"""The paper's estimators: from quadrant sums [frame, zone, (x, y, total)] to tilts, flags and errors."""

import numpy as np

from vip_qacits.centering._flags import Flag
from vip_qacits.optics._optics import Optics
from vip_qacits.quadrants._calibration import CALIBRATION_RANGE, Calibration, calibrate, ideal_curve, is_clear
from vip_qacits.quadrants._zones import INNER, WHOLE, ZONES, Zones, for_stop
from vip_qacits.theory._models import cubic_tilt

METHODS = {"dual": ("inner", "outer"), "inner": ("inner",), "outer": ("outer",), "cubic": ("whole",)}
_RANGES = {"dual": 0.25, "inner": 0.21, "outer": 0.5, "cubic": 0.55}  # lambda/D
_LEAST_READING = 0.6  # of the true tilt: below this, a linear estimator is out of its range
_LEAST_SLOPE_ERROR = 0.03  # that of the linear law itself, within its range
LEAST_ERROR = 1e-4  # lambda/D: keeps the weight of a noise-free frame finite
_USUAL_TILT = 0.2  # lambda/D: the leak is quadratic in the tilt up to about here
_LEAST_TILT = 0.05  # lambda/D: the cubic law has no slope at zero, and is judged no nearer than this
# The tilt error, in lambda/D, for each unit of the square root of the light that aberrations add: from the paper's
# experiment with f^-2 screens.
_SPECKLE_ERROR = 0.13
_NO_STAR = int(Flag.NO_STAR)
_OUT_OF_RANGE = int(Flag.OUT_OF_RANGE)


def zones_in_use(system: Optics, zones: Zones | None, calibration: Calibration | None) -> Zones:
    """Return the zones given, or else the calibration's."""
    if calibration is None:
        return for_stop(zones, system.lyot_outer)
    if not isinstance(calibration, Calibration):
        raise TypeError(f"calibration must be a vip_qacits.Calibration, not {type(calibration).__name__}.")
    own = for_stop(calibration.zones, system.lyot_outer)
    if zones is not None and for_stop(zones, system.lyot_outer) != own:
        raise ValueError("zones differs from the calibration's own zones. Give the zones to the Calibration alone.")
    return own


class Estimator:
    """One method, with its slopes and the star's `flux` in the whole zone.

    `ideal` holds the system's own slopes, and `leaks` [step, zone] its flux over the star's at each of `tilts`.
    """

    def __init__(
        self,
        system: Optics,
        method: str,
        sampling: float,
        zones: Zones,
        calibration: Calibration | None,
        flux: float | None,
    ) -> None:
        if flux is None:
            raise ValueError(f"The {method!r} method needs the star's flux: pass psf= or flux=, or use method='fit'.")
        self.system = system
        self.method = method
        self.sampling = sampling
        self.zones = zones
        self.flux = flux
        self.ideal = calibrate(system, zones=zones, sampling=sampling)
        self.given = calibration
        self.used = [ZONES.index(zone) for zone in METHODS[method]]
        names = [f"{'beta' if method == 'cubic' else 'gamma'}_{zone}" for zone in METHODS[method]]
        self.slopes = np.array([getattr(calibration or self.ideal, name) or 0.0 for name in names])
        if not self.slopes.all():
            raise ValueError(f"The {method!r} method needs {' and '.join(names)}; give them to the Calibration.")
        if method != "cubic" and calibration is None and is_clear(system):
            raise ValueError(f"A clear pupil has no linear term for the {method!r} method. Use 'cubic' or 'fit'.")
        if method == "cubic" and (points := (calibration or self.ideal).points):
            tilts, whole = np.transpose(points)[:2]
            self.slopes[0] = tilts**3 @ whole / (tilts**6).sum()  # the estimator has no linear term to lean on
        curve = ideal_curve(system, sampling, zones, 0.0, CALIBRATION_RANGE)
        self.leaks = curve[:, :, 1]
        self.tilts = np.linspace(0, CALIBRATION_RANGE, len(self.leaks))
        self._gains = np.zeros(len(ZONES))
        self._gains[self.used] = 1 / (self.slopes * flux * len(self.used))
        self._range = _RANGES[method]
        reach = 1.3 * _RANGES[method]
        if method != "cubic" and not is_clear(system):
            # Behind a small obstruction, the cubic term overtakes the linear one early.
            tilts = np.linspace(0.02, CALIBRATION_RANGE, 100)
            linear = [getattr(self.ideal, name) for name in names]
            ratios = (curve[1:, self.used, 0] / linear).mean(axis=1) / self.tilts[1:]
            if (bent := np.interp(tilts, self.tilts[1:], ratios) < _LEAST_READING).any():
                self._range = min(self._range, tilts[bent][0])
                reach = min(reach, tilts[bent][0])
        self._least_leak = 0.5 * self.leaks[0, self.used[-1]] - 1e-4
        self._most_leak = self.inner_growth(reach)
        self._betas = np.array([getattr(self.ideal, f"beta_{zone}") for zone in METHODS[method]])

    def inner_growth(self, radius: np.ndarray | float) -> np.ndarray:
        """Return what a tilt of this size adds to the inner zone's leak."""
        growth = (self.leaks[1:, INNER] - self.leaks[0, INNER]) / self.tilts[1:] ** 2
        return np.interp(radius, self.tilts[1:], growth) * radius**2

    def guess_jitter(self, floor: float) -> float:
        """Return the jitter per axis that explains the inner leak at zero tilt. It leaks as a tilt sqrt(2) as large."""
        excess = max(floor - self.leaks[0, INNER], 0)
        return _USUAL_TILT * float(np.sqrt(excess / self.inner_growth(_USUAL_TILT) / 2))

    def guess_slope_error(self, floor: float, radius: float) -> float:
        """Return the relative error of the slope at a tilt of this `radius`. Jitter adds 4 beta sigma^2 to gamma."""
        known = self.given.jitter if self.given else 0.0
        change = 4 * self._betas * max(self.guess_jitter(floor) ** 2 - known**2, 0)
        slopes = self._betas * max(radius, _LEAST_TILT) ** 2 if self.method == "cubic" else self.slopes
        return max(float(abs(np.mean(change / slopes))), _LEAST_SLOPE_ERROR)

    def guess_speckle_error(self, radius: np.ndarray, leak: np.ndarray) -> float:
        """Return the error in lambda/D that speckles give, from the `leak` [frame, zone] beyond that of each tilt."""
        excess = np.median(leak[..., WHOLE] - np.interp(radius, self.tilts, self.leaks[:, WHOLE]))
        return _SPECKLE_ERROR * max(float(excess), 0) ** 0.5

    def guess_error(self, tilt: np.ndarray, leak: np.ndarray) -> np.ndarray:
        """Return the rough error, in lambda/D, of one frame on its own."""
        radius = np.hypot(*tilt)
        slope_error = self.guess_slope_error(leak[INNER] - self.inner_growth(radius), radius)
        return np.hypot(self.guess_speckle_error(radius, leak), slope_error * tilt) + LEAST_ERROR

    def tilt(self, sums: np.ndarray) -> np.ndarray:
        """Return [..., 2], in lambda/D, for the sums of one frame or of many."""
        if self.method == "cubic":
            return cubic_tilt(sums[..., WHOLE, :2] / self.flux, self.slopes[0])
        return self._gains @ sums[..., :2]

    def flags(self, tilt: np.ndarray, leak: np.ndarray, floor: float) -> np.ndarray:
        """Return flags, given each frame's `leak` [..., zone] and the inner zone's with the star centred.

        The inner asymmetry turns back at large tilts, so that they look small; the leak does not.
        """
        beyond = (np.hypot(*tilt.T) > self._range) | (leak.T[INNER] > 1.5 * floor + self._most_leak)
        return np.where(leak.T[self.used[-1]] < self._least_leak, _NO_STAR, beyond * _OUT_OF_RANGE)
