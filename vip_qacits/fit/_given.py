"""What is known before the fit: the system as it was described, and whatever else the user gives."""

from dataclasses import dataclass, replace

import numpy as np

from vip_qacits.fit._resampler import REGION_RADIUS, Resampler, disc_grid
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._parameters import Instrument
from vip_qacits.frames._cutouts import CutoutReader


@dataclass(frozen=True)
class Given:
    """What the user knows of a sequence; None for what must be found.

    Attributes
    ----------
    vortex : ndarray, shape (frame, 2)
        In pixels, or one (x, y) for all frames. It is held fixed, while all else here is evidence with an error.
    angles : ndarray, shape (frame,)
        The pupil's, in radians beyond the system's own rotation.
    flux, saturation, noise : float
        The star's flux, the level at which pixels saturate, and their rms error, in the cube's units.
    glow : ndarray, shape (sky, 4)
        Rows of the frame number, and the x, y and error of the mask's glow in pixels.
    hold : frozenset
        The groups of parameters that stay at the system's own values, from `HOLDABLE`.
    check_vortex : bool
        Whether to ask the frames if `vortex` is right, which takes a few rounds more.
    """

    vortex: np.ndarray | None = None
    angles: np.ndarray | None = None
    flux: float | None = None
    saturation: float | None = None
    noise: float | None = None
    glow: np.ndarray | None = None
    hold: frozenset[str] = frozenset()
    check_vortex: bool = True

    @property
    def is_blind(self) -> bool:
        """Whether the vortex must be found."""
        return self.vortex is None

    def poses(self, count: int) -> np.ndarray:
        """Return the poses [frame, 3] of so many frames as far as they were given, with zeros for the rest."""
        poses = np.zeros((count, 3))
        if self.vortex is not None:
            poses[:, :2] = self.vortex
        if self.angles is not None:
            poses[:, 2] = self.angles
        return poses

    def for_reference(self) -> "Given":
        """Return what of this holds for the frames of another star: where the vortex and the pupil are."""
        vortex, angles = (None if each is None else each.mean(axis=0) for each in (self.vortex, self.angles))
        return replace(self, vortex=vortex, angles=angles, flux=None, noise=None)


@dataclass(frozen=True, eq=False)
class Setup:
    """The `instrument` and the `sampling` as they were described, and what else was `given`.

    The frames have this `shape`, and their pixels may `integrate` the light. `step` is the Nyquist step in lambda/D.
    """

    instrument: Instrument
    step: float
    sampling: float
    shape: tuple[int, ...]
    integrate: bool
    given: Given

    def reader(self, radius: float, sampling: float) -> CutoutReader:
        """Return the reader of cutouts that reach so many pixels, and two more for interpolation, at a `sampling`."""
        return CutoutReader(self.shape, radius + 2, 0.5 / (self.step * sampling), self.integrate, self.given.saturation)

    def resampler(self, sampling: float, mirrored: bool = False) -> Resampler:
        """Return the resampler of the fitting region. Its cutouts leave the vortex room for one step of its motion."""
        radius = REGION_RADIUS * self.step
        reader = self.reader((radius + Settings.Solver.longest_motion) * sampling, sampling)
        return Resampler(reader, disc_grid(self.step, radius), sampling, mirrored)
