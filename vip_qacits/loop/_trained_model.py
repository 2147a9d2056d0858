"""The fit of one frame at a time, as it was trained on some frames."""

from typing import Any, NamedTuple

import numpy as np

from vip_qacits._warnings import NoStarError, WarningRecord
from vip_qacits.centering._flags import Flag
from vip_qacits.fit._errors import other_kind_of_vortex
from vip_qacits.fit._fit import Fit
from vip_qacits.fit._given import Given
from vip_qacits.fit.model._templates import jitter_of
from vip_qacits.frames._cube import Cube, plain, spread
from vip_qacits.loop._reading import Reading
from vip_qacits.optics._optics import Optics

ENOUGH_FRAMES = 16  # to measure the jitter and the speckles
# The image's slope depends on the jitter, which fewer frames measure well only on a night as calm as this.
_CALM_JITTER = 0.08  # lambda/D
_CALM_ERROR = 0.03  # lambda/D
# Only a cutout of each frame is kept. Its half-width, in lambda over the stop's diameter, is twice the fit's own.
_CUTOUT = 10.0
_MOST_FRAMES = 256  # more than the fit trains on, and few enough to keep for pickling
_CHECKED_FRAMES = 5  # training frames that are read back, to see where their star was
_WILD = 1e6  # times the star's flux: such a pixel is a fault of the readout, and its square could overflow


class Setup(NamedTuple):
    """What a sensor was told: the optics, pixels per lambda/D, and the star's flux if it is known."""

    system: Optics
    sampling: float
    flux: float | None


class Vortex(NamedTuple):
    """The vortex and its error, in pixels."""

    xy: np.ndarray
    error: np.ndarray


def locate_vortex(frames: Cube, setup: Setup) -> Vortex:
    """Find the vortex from the star's image."""
    found = Fit(frames, setup.system, setup.sampling, Given(flux=setup.flux)).measure(frames)
    good = found.readings.flags == 0
    placed = found.readings[good if good.any() else np.isfinite(found.readings.tilt[:, 0])]
    if not len(placed.tilt):
        raise NoStarError("No frame shows a star.")
    error = np.hypot(found.star_sys_err, np.median(placed.star_err, axis=0) / np.sqrt(len(placed.tilt)))
    return Vortex(placed.vortex_xy[-1], error)


class TrainedModel:
    """The fit, with the cutouts that it was trained on, from which it is trained again after pickling.

    It follows a vortex that moves. The pupil is taken to stay at its angle in the last training frame.

    Attributes
    ----------
    count : int
        The number of training frames.
    last : Reading
        That of the last of them.
    on_mask : bool
        Whether most of them show a usable star on the mask. If not, the model is of no use once the star is there.
    star_stands_out : bool
        Whether the star is detected, and no companion is far brighter.
    """

    def __init__(self, setup: Setup, vortex: Vortex, frames: Cube) -> None:
        half = int(np.ceil(_CUTOUT * setup.sampling / setup.system.lyot_outer))
        self.vortex = vortex
        self._setup = setup
        self._corner = np.maximum(np.round(vortex.xy).astype(int) - half, 0)
        left, top = self._corner
        self._window = np.s_[top : top + 2 * half + 1, left : left + 2 * half + 1]
        self._cutouts = np.array(frames.read(spread(len(frames), _MOST_FRAMES), *self._window))
        self.count = len(self._cutouts)
        self._train()
        self.warnings = self._list_warnings()
        self.star_stands_out = self._fit.training.minimiser.star_stands_out
        readings = [self._read(self._cutouts[index]) for index in spread(self.count, _CHECKED_FRAMES)]
        self.last = readings[-1]
        self.on_mask = bool(np.mean([shows_star_on_mask(reading.flags) for reading in readings]) >= 0.5)

    def _train(self) -> None:
        system, sampling, flux = self._setup
        given = Given(vortex=self.vortex.xy - self._corner, flux=flux, check_vortex=False)
        self._fit = Fit(Cube(self._cutouts), system, sampling, given, for_later_frames=True)

    def _list_warnings(self) -> list[WarningRecord]:
        fit = self._fit
        warnings = list(fit.warnings)
        if fit.failed:
            return warnings
        # A loop is often a simulation, whose mask may differ from that of a preset too.
        if (other_kind := other_kind_of_vortex(fit.training)) and other_kind not in warnings:
            warnings.append(other_kind)
        is_vague = np.hypot(*fit.errors.star) > _CALM_ERROR * fit.sampling
        if self.count < ENOUGH_FRAMES and (jitter_of(fit.sequence.amplitudes) > _CALM_JITTER or is_vague):
            statement = (
                f"The sensor learned from {self.count} frame(s), too few under this much jitter or aberration: its "
                "tilts may be out by a factor of two."
            )
            remedy = f"Give it {ENOUGH_FRAMES} or more earlier frames as reference=."
            warnings.append(WarningRecord("few_frames", statement, remedy, doubts_positions=True))
        return warnings

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fit"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._train()

    def __call__(self, frame: Any) -> Reading:
        return self._read(plain(frame[self._window]))

    def _read(self, cutout: np.ndarray) -> Reading:
        fit = self._fit
        cutout = np.where(abs(cutout) > _WILD * abs(fit.sequence.amplitudes).max(), np.nan, cutout)
        pose = fit.sequence.poses[-1:]
        found = fit.interpret(fit.frame_fit.measure(Cube(cutout[None]), np.zeros(1, int), pose, blind=True), pose)[0]
        return Reading(
            tilt=found.tilt * fit.sampling / self._setup.sampling,
            flags=Flag(int(found.flags)),
            star_xy=found.star_xy(fit.sampling) + self._corner,
            star_err=np.linalg.norm([found.star_err, fit.errors.star, self.vortex.error], axis=0),
            leak=float(found.leak),
        )


def shows_star_on_mask(flags: Flag) -> bool:
    """Say whether a frame is fit to train on. A poor fit may be the model's fault, so it does not count against it."""
    return not flags & ~Flag.POOR_FIT
