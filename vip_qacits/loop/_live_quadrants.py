"""A quadrant estimator on one frame at a time, which still points the right way beyond its range."""

from typing import Any

import numpy as np

from vip_qacits.centering._flags import Flag
from vip_qacits.frames._cube import Cube, plain
from vip_qacits.frames._cutouts import SYMMETRIC
from vip_qacits.loop._reading import Reading, no_position
from vip_qacits.loop._trained_model import Vortex
from vip_qacits.quadrants._calibration import ideal_curve
from vip_qacits.quadrants._estimators import Estimator
from vip_qacits.quadrants._sequence import reference_sums
from vip_qacits.quadrants._zones import INNER, OUTER, WHOLE, Quadrants

_CAPTURE_RANGE = 2.25  # lambda/D: the outer zone's asymmetry grows until the star is about in the middle of it


def outer_curve(estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """Return the ideal outer asymmetry, as far as it rises, and the tilts that give it. The images are cached."""
    curve = ideal_curve(estimator.system, estimator.sampling, estimator.zones, 0.0, _CAPTURE_RANGE)[:, OUTER, 0]
    rising = slice(0, curve.argmax() + 1)
    return np.maximum.accumulate(curve[rising]), np.linspace(0, _CAPTURE_RANGE, len(curve))[rising]


class LiveQuadrants:
    """A quadrant estimator for frames like those of `cube`, which are centred if it `is_reference`."""

    def __init__(self, estimator: Estimator, vortex: Vortex, cube: Cube, is_reference: bool) -> None:
        self._estimator = estimator
        self._quadrants = Quadrants(estimator.system, estimator.zones, estimator.sampling, cube.shape)
        self.move_vortex(vortex)
        self._offset = np.zeros((3, 3))
        self._floor = estimator.leaks[0, INNER]
        if is_reference:
            sums = reference_sums(estimator, self._quadrants, cube, vortex.xy)
            self._offset[:, :2] = sums[:, :2]
            self._floor = max(sums[INNER, 2] / estimator.flux, self._floor)
        self._outer_curve = outer_curve(estimator)

    def move_vortex(self, vortex: Vortex) -> None:
        """Let the quadrants meet at this place."""
        self._weights, self._window = self._quadrants.weights(vortex.xy, float)
        self._vortex = vortex.xy

    def __call__(self, frame: Any) -> Reading:
        estimator = self._estimator
        pixels = plain(frame[self._window]).ravel()
        low = pixels[pixels.argmin()]  # faster than min and max, and NaN if any is
        high = pixels[pixels.argmax()]
        has_gaps = np.zeros(3, bool)
        if -np.inf < low <= high < np.inf and pixels.all() and np.count_nonzero(pixels == high) <= SYMMETRIC:
            sums = (pixels @ self._weights).reshape(3, 3)
        else:
            cube = Cube(plain(frame[:, :])[None])
            (sums,), (has_gaps,), (clipped,) = self._quadrants.sums(cube, self._vortex[None])
            if has_gaps[estimator.used].any():
                return no_position(Flag.SATURATED if clipped else Flag.BAD_PIXELS)
        tilt = estimator.tilt(sums - self._offset)
        leak = sums[:, 2] / estimator.flux
        flags = Flag(int(estimator.flags(tilt, leak, self._floor)))
        if flags is Flag.NO_STAR:
            return no_position(flags)
        if flags is Flag.OUT_OF_RANGE and estimator.method != "cubic":
            if has_gaps[OUTER]:
                return no_position(flags)
            # The linear laws would make a loop run away here. The inner asymmetry changes sign, and the outer one grows
            # far faster than its slope at zero says. But the outer one keeps its sign, so its ideal curve is inverted.
            asymmetry = (sums - self._offset)[OUTER, :2] / estimator.flux
            size = np.hypot(*asymmetry)
            tilt = asymmetry * (np.interp(size, *self._outer_curve) / size if size else 0.0)
        error = np.full(2, np.nan) if flags else estimator.guess_error(tilt, leak)
        star = self._vortex + tilt * estimator.sampling
        return Reading(tilt, flags, star, error * estimator.sampling, float(leak[WHOLE]))
