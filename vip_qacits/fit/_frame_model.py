"""What the training hands to the fit of each frame, and what that fit finds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vip_qacits._records import PerFrame
from vip_qacits.fit._resampler import Camera, Resampler
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit._solver import Scatter, images
from vip_qacits.fit.model._long_exposure import Expansions
from vip_qacits.fit.model._templates import GLOW, PROBES, is_two_sided
from vip_qacits.frames._cutouts import Cutouts


@dataclass(frozen=True)
class Schedule:
    """The pose at which each frame of the sequence is expected: what was given, plus a smooth offset.

    `given` [frame, 3] has zeros for what was not given. The `offsets` [time, 3] are known at some frame numbers,
    the `times`, and are interpolated between those.
    """

    given: np.ndarray
    times: np.ndarray
    offsets: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the poses [n, 3] at frame numbers, which need not be whole."""
        given = self.given[np.rint(times).astype(int)]
        offsets = np.transpose([np.interp(times, self.times, offset) for offset in self.offsets.T])
        if np.ptp(self.offsets[:, 2]):  # a pupil goes on turning beyond the first and the last training frame
            pace = (self.offsets[-1, 2] - self.offsets[0, 2]) / np.ptp(self.times)
            offsets[:, 2] += pace * (times - times.clip(self.times[0], self.times[-1]))
        return given + offsets


@dataclass(frozen=True, eq=False)
class FrameModel:
    """What all frames of a sequence share. Images are on the points of the fitting region, in the cube's units.

    Attributes
    ----------
    camera, resampler, step
        The frames, the points and the sampling that the fit ended with, and the Nyquist step in lambda/D.
    expansions
        The templates, with the fitted optics and the static speckles.
    schedule, scatter
        Where each frame is expected, and by how much the frames scatter about that.
    amplitudes, modes, tilt
        The mean amplitudes, their independent 1-sigma changes [mode, template], and the mean tilt.
    fixed_pattern
        What is static and does not scale with the star's flux: the detector's pattern, and the glow's.
    covariance, noise, companions
        The covariance of a frame's errors, and its parts that come from the pixels' noise and from companions.
    open_flux
        Each template's flux without the mask, in the window in which a PSF is measured.
    source_tilts, sources
        Tilts beyond the usual ones, and the image of a point source at each.
    """

    camera: Camera
    resampler: Resampler
    step: float
    expansions: Expansions
    schedule: Schedule
    scatter: Scatter
    amplitudes: np.ndarray
    modes: np.ndarray
    tilt: np.ndarray
    fixed_pattern: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray
    companions: np.ndarray
    open_flux: np.ndarray
    source_tilts: np.ndarray
    sources: np.ndarray

    def images_at(self, tilts: np.ndarray) -> np.ndarray:
        """Return [tilt, point]: the images of the mean amplitudes."""
        return images(self.expansions, np.tile(self.amplitudes, (len(tilts), 1)), tilts)

    @cached_property
    def is_two_sided(self) -> bool:
        """Whether opposite tilts look alike and a centred star is dark, as behind a clear pupil."""
        return is_two_sided(self.images_at(PROBES))

    @cached_property
    def tells_flux(self) -> bool:
        """Whether one frame can tell its flux. A clear pupil's image is only the flux times a power of the tilt."""
        return self.expansions.instrument.coronagraph.is_obstructed and not self.is_two_sided

    @cached_property
    def image(self) -> np.ndarray:
        """The image of the mean amplitudes at the mean tilt."""
        return self.images_at(self.tilt[None])[0]

    @cached_property
    def glow(self) -> np.ndarray:
        """The part of that `image` that is the mask's glow."""
        return self.amplitudes[GLOW] @ self.expansions((0, 0))[0, 0, GLOW]

    @cached_property
    def is_glowing(self) -> bool:
        """Whether the glow is bright enough to be the mask's own, which no cloud dims."""
        return bool(self.glow.max() > SETTINGS.frame.bright_glow * (self.image - self.glow).max())


@dataclass
class Batch(PerFrame):
    """Some frames: their numbers, their cutouts, and the poses at which they are `expected` and were read."""

    frames: np.ndarray
    cutouts: Cutouts
    expected: np.ndarray


@dataclass
class Estimates(PerFrame):
    """Per frame: the parameters, and how well they are known and fit.

    Attributes
    ----------
    amplitudes, tilt, pose
    variance : ndarray, shape (frame, 2)
        Of the star's position along the model's axes, in (lambda/D)^2.
    region, residual : ndarray, shape (frame, point)
        The fitting region, and what the model leaves of it.
    cost : ndarray
        Minus the log-likelihood, by which the explanations of one frame are ranked.
    seen : ndarray of bool
        Whether there is a star at all.
    lost, clipped : ndarray
        The share of the points that could not be used, and the number of saturated pixels.
    """

    amplitudes: np.ndarray
    tilt: np.ndarray
    pose: np.ndarray
    variance: np.ndarray
    region: np.ndarray
    residual: np.ndarray
    cost: np.ndarray
    seen: np.ndarray
    lost: np.ndarray
    clipped: np.ndarray

    def keep_better(self, chosen: np.ndarray, rivals: "Estimates", price: float = 0.0) -> None:
        """Take the `rivals` of the `chosen` frames wherever they have the lower cost, with their `price`."""
        rivals = replace(rivals, cost=rivals.cost + price)
        better = rivals.cost < np.nan_to_num(self.cost[chosen], nan=np.inf)
        self[chosen[better]] = rivals[better]
