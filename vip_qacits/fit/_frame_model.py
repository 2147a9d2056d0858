"""What the training hands to the fit of each frame, and what that fit finds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vip_qacits._records import PerFrame
from vip_qacits.fit._given import Setup
from vip_qacits.fit._resampler import Resampler, background_planes
from vip_qacits.fit._settings import Settings
from vip_qacits.fit._solver import images
from vip_qacits.fit.model._long_exposure import Expansions
from vip_qacits.fit.model._templates import CORE, GLOW, PROBES, is_two_sided
from vip_qacits.fit.training._covariance import Whitener, whitener
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._cutouts import Cutouts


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
    region : ndarray, shape (frame, point)
        The fitting region. A last, slight motion of the frame is not taken up in it.
    chi2 : ndarray
        That of the residual, under the covariance of the training frames.
    cost : ndarray
        Minus the log-likelihood, by which the explanations of one frame are ranked.
    seen, usual, jumped : ndarray of bool
        Whether there is a star at all; whether the frame is like the training frames; and whether its residual has the
        shape that a jump of the vortex leaves.
    lost, clipped : ndarray
        The share of the points that could not be used, and the number of saturated pixels.
    """

    amplitudes: np.ndarray
    tilt: np.ndarray
    pose: np.ndarray
    variance: np.ndarray
    region: np.ndarray
    chi2: np.ndarray
    cost: np.ndarray
    seen: np.ndarray
    usual: np.ndarray
    jumped: np.ndarray
    lost: np.ndarray
    clipped: np.ndarray

    def keep_better(self, chosen: np.ndarray, rivals: "Estimates", price: float = 0.0) -> None:
        """Take the `rivals` of the `chosen` frames wherever they have the lower cost, with their `price`."""
        rivals.cost += price
        better = rivals.cost < np.nan_to_num(self.cost[chosen], nan=np.inf)
        self[chosen[better]] = rivals[better]


@dataclass(frozen=True, eq=False)
class FrameModel:
    """What all frames of a sequence share. Images are on the points of the fitting region, in the cube's units.

    Attributes
    ----------
    setup, resampler
        The system as it was described, and the points and the sampling that the fit ended with.
    expansions
        The templates, with the fitted optics and the static speckles.
    poses, scatter, vortex_variance
        Where each frame is expected, by how much the frames scatter about that, and the variance that this leaves out.
    amplitudes, modes, tilt
        The mean amplitudes, their independent 1-sigma changes [mode, template], and the mean tilt.
    fixed_pattern
        What is static and does not scale with the star's flux: the detector's pattern, and the glow's.
    covariance, noise, companions
        The covariance of a frame's errors, and its parts that come from the pixels' noise and from companions.
    open_flux
        Each template's flux without the mask, in the window in which a PSF is measured.
    sources
        The image of a point source at each of the `companion_places` about the mean star.
    """

    setup: Setup
    resampler: Resampler
    expansions: Expansions
    poses: np.ndarray
    scatter: tuple
    vortex_variance: float
    amplitudes: np.ndarray
    modes: np.ndarray
    tilt: np.ndarray
    fixed_pattern: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray
    companions: np.ndarray
    open_flux: np.ndarray
    sources: np.ndarray

    def read(self, cube: Cube, frames: np.ndarray, expected: np.ndarray) -> Batch:
        """Read some frames, which are `expected` at these poses."""
        return Batch(frames, self.resampler.reader.read(cube, frames, expected), expected)

    def regions(self, cutouts: Cutouts, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitting regions [frame, point] less the fixed pattern, and where they are known."""
        regions, known = self.resampler.region(cutouts, poses, slack=1)
        return regions - self.fixed_pattern, known

    def residuals(self, found: Estimates) -> np.ndarray:
        """Return [frame, point]: what the model leaves of the frames."""
        return found.region - images(self.expansions, found.amplitudes, found.tilt)

    def images_at(self, tilts: np.ndarray) -> np.ndarray:
        """Return [tilt, point]: the images of the mean amplitudes."""
        return images(self.expansions, np.tile(self.amplitudes, (len(tilts), 1)), tilts)

    @property
    def flux(self) -> float:
        """The mean flux in the star's core."""
        return self.amplitudes @ CORE

    @cached_property
    def planes(self) -> np.ndarray:
        """A flat background and its two slopes."""
        return background_planes(self.resampler.points)

    @cached_property
    def whitener(self) -> Whitener:
        """That of the `covariance`, apart from the background."""
        return whitener(self.covariance, self.planes)

    @cached_property
    def is_two_sided(self) -> bool:
        """Whether opposite tilts look alike and a centred star is dark, as behind a clear pupil."""
        return is_two_sided(self.images_at(PROBES))

    @cached_property
    def tells_flux(self) -> bool:
        """Whether one frame can tell its flux. A clear pupil's image is only the flux times a power of the tilt."""
        return self.expansions.instrument.coronagraph.is_obstructed and not self.is_two_sided

    @cached_property
    def glow(self) -> np.ndarray:
        """The mean image of the mask's glow."""
        return self.amplitudes[GLOW] @ self.expansions((0, 0))[0, 0, GLOW]

    @cached_property
    def starlight(self) -> np.ndarray:
        """The rest of the image of the mean amplitudes, at the mean tilt."""
        return self.images_at(self.tilt[None])[0] - self.glow

    @cached_property
    def is_glowing(self) -> bool:
        """Whether the glow is bright enough to be the mask's own, which no cloud dims."""
        return self.glow.max() > Settings.Frame.bright_glow * self.starlight.max()
