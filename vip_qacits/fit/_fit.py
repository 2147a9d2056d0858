"""The `fit` method: train on some frames, and then measure every frame. docs/method.md describes it."""

from dataclasses import replace

import numpy as np

from vip_qacits._work import Rounds, map_chunks, serial_blas
from vip_qacits.centering._flags import Flag
from vip_qacits.centering._measurement import Measurement, Readings, condemns
from vip_qacits.fit._errors import errors_of, other_kind_of_vortex, sequence_warnings
from vip_qacits.fit._findings import findings_of
from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.fit._frame_model import Estimates
from vip_qacits.fit._given import Given
from vip_qacits.fit._reference import adapt_to_later_frames, adapt_to_target
from vip_qacits.fit._resampler import Camera, detector_variance
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._coronagraph import coronagraph_of
from vip_qacits.fit.model._templates import jitter_of
from vip_qacits.fit.training._train import train
from vip_qacits.frames._cube import Cube
from vip_qacits.optics._optics import Optics, optical_train

_CHUNK_PIXELS = 1_100_000  # of the cutouts that are measured at once, which suits the processor's cache
_CHUNK_FRAMES = 8, 640  # and the limits on their number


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
        _check_size(cube.shape, system, sampling)
        self._system = system
        self._blind = given.vortex is None
        camera = Camera(cube.shape[1:], system.pixel_integration, given.saturation)
        self._nproc = nproc
        self._progress = progress
        with serial_blas(), Rounds(nproc, "Training" if progress else None) as rounds:
            coronagraph = coronagraph_of(optical_train(system))
            known = given if reference is None else given.for_reference(len(reference))
            self.training = train(
                cube if reference is None else reference, coronagraph, camera, sampling, known, rounds
            )
            self.errors = errors_of(self.training)
            self.sequence = adapt_to_later_frames(self.training) if for_later_frames else self.training.sequence
            if reference is not None:
                self.sequence, variance = adapt_to_target(self.training, cube, given.poses(len(cube)), self._blind)
                variance = detector_variance(variance, self.sequence.schedule.offsets[0, 2])
                star = np.sqrt(self.errors.star**2 + variance * self.sequence.resampler.sampling**2)
                self.errors = replace(self.errors, star=star)
            self.frame_fit = FrameFit(self.sequence)
        pixels = self.sequence.resampler.sampling
        self.sampling = pixels if abs(pixels / sampling - 1) > SETTINGS.errors.kept_sampling else sampling
        self._lone = len(self.training.minimiser.solution.tilt) == 1

        self.warnings = sequence_warnings(self.training, self.errors, self.frame_fit.signal)
        self.failed = condemns(self.warnings)
        # Whoever described the optics can mend that. For a preset it is no doubt, and the summary has it.
        if not (system.sources or self.failed) and (other_kind := other_kind_of_vortex(self.training)):
            self.warnings.append(other_kind)

    def readings(self, found: Estimates, expected: np.ndarray) -> Readings:
        """Return what is reported of some frames, which were `expected` at these poses."""
        sequence = self.sequence
        resampler = sequence.resampler
        flags, placed, misfit, leak = self.frame_fit.flagging.flags(found)
        if self.failed:
            flags |= Flag.POOR_FIT
        poses = np.where(placed[:, None], found.pose, expected)
        blank = np.where(placed, 1, np.nan)
        flux = found.amplitudes @ sequence.open_flux
        variance = found.variance + self.training.minimiser.solution.track.variance
        # The error of the tilts' scale acts on the star's motion, whose mean square includes that of its noise.
        variance += self.errors.gain**2 * ((found.tilt - sequence.tilt) ** 2 + found.variance)
        # In a gust, speckles and uneven jitter pass for a tilt more than they did in the training.
        jitter = jitter_of(found.amplitudes)
        gust = (jitter - jitter_of(sequence.amplitudes)).clip(0)
        variance += (SETTINGS.errors.error_per_jitter * gust[:, None]) ** 2
        error = np.sqrt(detector_variance(variance, poses[:, 2])) * resampler.sampling
        if self._lone:  # one frame cannot tell its own error from that which others would share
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
            pupil_angle=(np.degrees(poses[:, 2]) + self._system.rotation) * resampler.handedness[0],
        )

    def measure(self, cube: Cube) -> Measurement:
        """Measure every frame. The odd ones are gathered for a second pass, since their fits are slow one by one."""
        sequence = self.sequence
        size = int(np.clip(_CHUNK_PIXELS // np.prod(sequence.resampler.reader.shape), *_CHUNK_FRAMES))
        title = "Measuring" if self._progress else None
        is_usual = np.zeros(len(cube), bool)

        def as_usual(part: slice) -> Readings:
            frames = np.arange(part.start, part.stop)
            expected = sequence.schedule.at(frames)
            found, is_usual[part] = self.frame_fit.measure_as_usual(cube, frames, expected, self._blind)
            return self.readings(found, expected)

        def in_full(part: slice) -> Readings:
            expected = sequence.schedule.at(odd[part])
            return self.readings(self.frame_fit.measure(cube, odd[part], expected, self._blind), expected)

        readings = Readings.joined(map_chunks(as_usual, len(cube), size, self._nproc, title))
        odd = np.flatnonzero(~is_usual)
        if len(odd):
            readings[odd] = Readings.joined(map_chunks(in_full, len(odd), size, self._nproc, title))
        findings = findings_of(self.training, readings.pupil_angle, self.errors.residual)
        return Measurement(readings, self.errors.star, dict(findings), list(self.warnings), self.sampling)


def _check_size(shape: tuple[int, ...], system: Optics, sampling: float) -> None:
    least = int(np.ceil(SETTINGS.detection.least_side / system.lyot_outer * sampling))
    if min(shape[-2:]) < least:
        raise ValueError(
            f"The frames are {shape[-2]} x {shape[-1]} pixels, too small at {sampling:.2f} pixels per lambda/D: the "
            f"fit needs at least {least} a side. Crop them less, or check the sampling."
        )
