"""The `fit` method: train on some frames, and then measure every frame. docs/method.md describes it."""

import math
from functools import partial

import numpy as np

from vip_qacits._work import Workers, map_chunks, serial_blas
from vip_qacits.centering._flags import Flag
from vip_qacits.centering._measurement import Measurement, Readings, condemns
from vip_qacits.fit._errors import errors_of, other_kind_of_vortex, sequence_warnings
from vip_qacits.fit._findings import findings_of
from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.fit._frame_model import Estimates
from vip_qacits.fit._given import Given, Setup
from vip_qacits.fit._reference import adapt_to_later_frames, adapt_to_target
from vip_qacits.fit._resampler import detector_variance
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._coronagraph import coronagraph_of
from vip_qacits.fit.model._parameters import Instrument
from vip_qacits.fit.model._templates import jitter_of
from vip_qacits.fit.training._train import train
from vip_qacits.frames._cube import Cube
from vip_qacits.optics._optics import Optics, optical_train

_CHUNK_PIXELS = 1_100_000  # of the cutouts that are measured at once, which suits the processor's cache
_ODD_FRAMES = 100, 400  # at once: enough to share the slow steps, but only a quarter of all, to keep the threads busy


class Fit:
    """The model for a `cube`, trained on it or on a `reference`; or, `for_later_frames`, for those that follow it.

    Its tilts are in units of the `sampling` that it settles on. `failed` says that one of the `warnings` leaves no
    frame to be trusted. `nproc` and `progress` are as in `estimate_centering`.
    """

    def __init__(
        self,
        cube: Cube,
        system: Optics,
        sampling: float,
        given: Given,
        reference: Cube | None = None,
        nproc: int | None = 1,
        progress: bool = False,
        for_later_frames: bool = False,
    ) -> None:
        height, width = cube.shape[1:]
        least = math.ceil(Settings.Detection.least_side / system.lyot_outer * sampling)
        if min(height, width) < least:
            raise ValueError(
                f"The frames are {height} x {width} pixels, too small at {sampling:.2f} pixels per lambda/D: the fit "
                f"needs at least {least} a side. Crop them less, or check the sampling."
            )
        self._rotation = system.rotation
        self._map_chunks = partial(map_chunks, nproc=nproc, progress="Measuring" if progress else None)
        with serial_blas(), Workers(nproc, "Training" if progress else None):
            coronagraph = coronagraph_of(optical_train(system))
            known = given if reference is None else given.for_reference()
            setup = Setup(
                Instrument.ideal(coronagraph),
                coronagraph.step,
                sampling,
                cube.shape[1:],
                system.pixel_integration,
                known,
            )
            self.training = train(cube if reference is None else reference, setup)
            self.sequence = adapt_to_later_frames(self.training) if for_later_frames else self.training.sequence
            of_target = np.zeros(2)
            if reference is not None:
                self.sequence, of_target = adapt_to_target(self.training, cube, given.poses(len(cube)))
            self.errors = errors_of(self.training, of_target)
            self.frame_fit = FrameFit(self.sequence)
        pixels = self.sequence.resampler.sampling
        self.sampling = pixels if abs(pixels / sampling - 1) > Settings.Errors.kept_sampling else sampling

        self.warnings = sequence_warnings(self.training, self.errors, self.frame_fit.signal)
        self.failed = condemns(self.warnings)
        # Whoever described the optics can mend that. For a preset it is no doubt, and the summary has it.
        if not (system.sources or self.failed) and (other_kind := other_kind_of_vortex(self.training)):
            self.warnings.append(other_kind)

    def interpret(self, found: Estimates, expected: np.ndarray) -> Readings:
        """Return the positions, errors and flags of what was `found` in frames that were `expected` at these poses."""
        sequence = self.sequence
        resampler = sequence.resampler
        flags, placed, misfit, leak = self.frame_fit.flagging.flags(found)
        if self.failed:
            flags |= Flag.POOR_FIT
        poses = np.where(placed[:, None], found.pose, expected)
        blank = np.where(placed, 1, np.nan)
        flux = found.amplitudes @ sequence.open_flux
        variance = found.variance + sequence.vortex_variance
        # The error of the tilts' scale acts on the star's motion, whose mean square includes that of its noise.
        variance += self.errors.gain**2 * ((found.tilt - sequence.tilt) ** 2 + found.variance)
        # In a gust, speckles and uneven jitter pass for a tilt more than they did in the training. The misfit shows
        # how uneven it was.
        jitter = jitter_of(found.amplitudes)
        gust = (jitter - jitter_of(sequence.amplitudes)).clip(0)
        variance += (Settings.Errors.error_per_jitter * gust * misfit.clip(1))[:, None] ** 2
        error = np.sqrt(detector_variance(variance, poses[:, 2])) * resampler.sampling
        if self.training.minimiser.data.is_one_frame:  # it cannot tell its own error from that which others would share
            error = np.maximum(error, self.errors.star)
        return Readings(
            tilt=resampler.to_pixels(found.tilt, poses[:, 2]) / self.sampling * blank[:, None],
            vortex_xy=poses[:, :2] * (blank[:, None] if sequence.scatter[0] else 1),
            star_err=error * blank[:, None],
            flags=flags,
            jitter=jitter * blank,
            leak=leak / np.where(flux > 0, flux, np.nan) * blank,
            flux=flux * blank,
            misfit=misfit * blank,
            pupil_angle=(np.degrees(poses[:, 2]) + self._rotation) * resampler.handedness[0],
        )

    def measure(self, cube: Cube) -> Measurement:
        """Measure every frame. The odd ones are gathered for a second pass, since their fits are slow one by one."""
        poses = self.sequence.poses
        is_odd = np.zeros(len(cube), bool)

        def read_all(chosen: np.ndarray, size: int, in_full: bool) -> Readings:
            def read(part: slice) -> Readings:
                frames = chosen[part]
                found = self.frame_fit.measure(cube, frames, poses[frames], self.sequence.setup.given.is_blind, in_full)
                is_odd[frames] = found.jumped | ~found.usual
                return self.interpret(found, poses[frames])

            return Readings.joined(self._map_chunks(read, len(chosen), size))

        size = _CHUNK_PIXELS // math.prod(self.sequence.resampler.reader.shape) + 1
        readings = read_all(np.arange(len(cube)), size, False)
        if len(odd := np.flatnonzero(is_odd)):
            readings[odd] = read_all(odd, np.clip(len(odd) // 4, *_ODD_FRAMES), True)
        found = findings_of(self.training.minimiser, readings.pupil_angle)
        return Measurement(readings, self.errors.star, dict(found), self.warnings, self.sampling)
