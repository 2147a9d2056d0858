"""Measuring every frame with the sequence's model.

Most frames need only a tilt and the few modes in which the amplitudes were seen to vary. A frame that does not fit so
is given other explanations: any amplitudes, a star off the mask or in open loop, and a vortex that has moved. Each has
its odds, and the likelihood ranks them.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from vip_qacits.fit._frame_flags import FrameFlags
from vip_qacits.fit._frame_model import Batch, Estimates, FrameModel
from vip_qacits.fit._pose_search import Locator
from vip_qacits.fit._settings import SMALL, Settings
from vip_qacits.fit._solver import Problem, Tables, images, linearise, solve
from vip_qacits.fit._unusual_frames import UnusualFit
from vip_qacits.fit.model._templates import CORE, GAUSSIANS, GLOW, TABLE_RANGE, TRIAL_TILTS, UNOCCULTED, nearest_tilts
from vip_qacits.fit.training._variation import free_amplitudes
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._peaks import strongest_peak

_FRAME = Settings.Frame
_SOLVER = Settings.Solver


def _make_problem(sequence: FrameModel, modes: list[tuple], dtype: type) -> Problem:
    """Return the problem of fitting some `modes` of the amplitudes, each with the mean and the width of its prior."""
    basis, mean, widths = map(np.array, zip(*modes))
    tables: Tables = cache(lambda point: sequence.whitener(basis @ sequence.expansions(point)).astype(dtype))
    return Problem(tables, basis, mean, widths**-2, sequence.scatter, tilt=sequence.tilt, tilt_range=TABLE_RANGE)


class FrameFit:
    """Measures frames with the model of their `sequence`. `signal` is the S/N of a usual one."""

    def __init__(self, sequence: FrameModel) -> None:
        self._sequence = sequence
        self.flagging = FrameFlags(sequence)
        self._locator = Locator(sequence)
        self._unusual = UnusualFit(sequence)

        # The first mode is all the starlight, whose factor is the sky's transparency. The mask's own glow is apart.
        steady, _, cloudy = _FRAME.transparency_widths
        starlight = sequence.amplitudes.copy()
        modes = [(mode, 0.0, 1.0) for mode in sequence.modes[1:]]
        if sequence.is_glowing:
            starlight[GLOW] = 0
            modes.append((sequence.amplitudes - starlight, 1.0, steady))
        modes.insert(0, (starlight, 1.0, cloudy if sequence.tells_flux else steady))
        usual = _make_problem(sequence, modes, np.float32)  # which is faster, and enough for a few modes
        self._usual = replace(usual, cloudy=sequence.tells_flux)
        spread = free_amplitudes(sequence.amplitudes)
        templates = [(row, mean, 1.0) for row, mean in zip(np.diag(spread), sequence.amplitudes / spread)]
        self._free = replace(_make_problem(sequence, templates, float), positive=GAUSSIANS)

        design = linearise(usual.tables, usual.mean[None], sequence.tilt[None], (0, 1))[0]
        self.signal = float(np.linalg.norm(usual.mean @ design[: len(usual.mean)]))
        # The last two columns of Q are what a shift does that no amplitude or tilt can.
        stiffness = np.diag(np.sqrt(np.r_[usual.precision, np.zeros(4)]))
        self._jumps = np.linalg.qr(np.r_[design.T, stiffness])[0][: design.shape[1], -2:]

    @cached_property
    def _trial_images(self) -> np.ndarray:
        return self._sequence.whitener(self._sequence.images_at(TRIAL_TILTS))

    def measure(
        self, cube: Cube, frames: np.ndarray, expected: np.ndarray, blind: bool, in_full: bool = True
    ) -> Estimates:
        """Measure some frames, which are `expected` at these poses. Unless `blind`, their vortex is there.

        Unless they are measured `in_full`, the estimates hold only for frames that are usual and have not jumped.
        """
        batch = self._sequence.read(cube, frames, expected)
        if self._sequence.is_two_sided:
            found = self._fit_from_nearest_tilts(batch)
            self._try_opposite_tilts(batch, found)
        else:
            found = self._fit(self._usual, batch, self._sequence.tilt)
            # From the mean tilt, a frame far from it can go the wrong way, as when a loop has pulled the star in.
            if in_full and len(odd := np.flatnonzero(~found.usual)):
                again = self._fit_from_nearest_tilts(batch[odd])
                found.keep_better(odd, again)
                found[odd[again.usual]] = again[again.usual]

        unusual = np.flatnonzero(~found.usual)
        jumped = found.jumped & found.usual & blind
        if in_full and len(odd := np.flatnonzero(~found.usual | jumped)):
            found.keep_better(odd, self._fit(self._free, batch[odd], found.tilt[odd]), _FRAME.any_amplitudes)
            if len(unusual):
                found.keep_better(
                    unusual, self._unusual.fit(batch[unusual], found.tilt[unusual]), _FRAME.any_amplitudes
                )
            if blind and len(odd := odd[jumped[odd] | ~self.flagging.is_explained(found[odd])]):
                self._try_other_places(cube, batch[odd], found, odd)
        return found

    def _fit_from_nearest_tilts(self, batch: Batch) -> Estimates:
        regions = self._sequence.regions(batch.cutouts, batch.expected)[0]
        return self._fit(self._usual, batch, nearest_tilts(self._sequence.whitener(regions), self._trial_images))

    def _fit(
        self, problem: Problem, batch: Batch, tilt: np.ndarray, poses: np.ndarray | None = None, passes: int = 0
    ) -> Estimates:
        """Solve a `problem` for some frames, from a `tilt` or from one for each.

        They are read where they are expected, or else at the `poses` to which so many `passes` have led.
        """
        sequence = self._sequence
        resampler = sequence.resampler
        poses = batch.expected if poses is None else poses
        region, known = sequence.regions(batch.cutouts, poses)
        white = sequence.whitener(region).astype(np.float32)
        found = solve(problem, white, problem.mean, tilt, resampler.motion(batch.expected, poses))
        length = abs(found.motion).max(axis=1)
        poses = resampler.moved(poses, found.motion / (length / _SOLVER.longest_motion).clip(1)[:, None])

        amplitudes = found.amplitudes @ problem.basis
        chi2 = np.sum(found.residual**2, axis=1, dtype=float)
        of_modes = (found.amplitudes - problem.mean)[:, 1:] ** 2 @ problem.precision[1:]  # a cloud is no misfit
        misfit = (chi2 + of_modes) / self.flagging.freedom
        brightness = amplitudes @ CORE / sequence.flux
        expected = self.flagging.expect_misfit(brightness.clip(0, 1) ** 2)
        in_range = (abs(found.tilt - sequence.tilt) < TABLE_RANGE - max(_SOLVER.tolerances)).all(axis=1)
        # The brightness is itself uncertain, so the limit follows it only half way.
        usual = in_range & (misfit < _FRAME.usual_misfit * np.sqrt(expected)) & (brightness > Settings.Flags.least_flux)
        # A cloud dims the speckles with the star, and so hides it less than their usual covariance says.
        seen = usual | (np.sum((white - found.residual) ** 2, axis=1) > _FRAME.least_signal**2 * expected)
        # In the likelihood, the frame's covariance may be the usual one times a moderate factor.
        factor = misfit.clip(SMALL, Settings.Flags.most_misfit)
        cost = (white.shape[1] - 3) / 2 * (np.log(factor) + misfit / factor - 1) + sequence.whitener.log_volume
        estimates = Estimates(
            amplitudes=amplitudes,
            tilt=found.tilt,
            pose=poses,
            variance=found.variance * misfit.clip(_FRAME.least_misfit * expected)[:, None],
            region=region,
            chi2=chi2,
            cost=np.where(in_range, cost, np.inf),
            seen=seen & (brightness + amplitudes[:, UNOCCULTED] / sequence.flux > _FRAME.gone),
            usual=usual,
            jumped=np.sum((found.residual @ self._jumps) ** 2, axis=1) > _FRAME.jump,
            lost=1 - known.mean(axis=1),
            clipped=batch.cutouts.clipped.copy(),
        )
        # The motion enters linearly, so a star that has moved far is resampled and fitted again.
        far = (length > _SOLVER.linear_motion) & (brightness > Settings.Flags.trace_of_star)
        if far.any() and passes < _SOLVER.most_passes:
            estimates[far] = self._fit(problem, batch[far], found.tilt[far], poses[far], passes + 1)
        return estimates

    def _try_opposite_tilts(self, batch: Batch, found: Estimates) -> None:
        """Average each tilt and its opposite by their chances, and add their spread to its error."""
        sequence = self._sequence
        other = self._fit(self._usual, batch, -found.tilt)
        misfit = (np.minimum(found.chi2, other.chi2) / self.flagging.freedom).clip(_FRAME.least_misfit)
        power = np.sum(sequence.whitener(images(sequence.expansions, found.amplitudes, found.tilt)) ** 2, axis=1)
        gain = (found.chi2 - other.chi2) / (misfit + Settings.Rough.accuracy**2 * power)
        # Where the image leaves it open, the star is more likely on the side where the training frames had it.
        difference = other.tilt - found.tilt
        gain += 2 * (difference @ sequence.tilt / Settings.Priors.usual_tilt**2).clip(
            -_FRAME.same_side, _FRAME.same_side
        )
        chance = special.expit(gain / 2)[:, None]
        mean = found.tilt + chance * difference
        found[gain > 0] = other[gain > 0]
        found.tilt[found.usual] = mean[found.usual]
        found.variance += chance * (1 - chance) * difference**2 + _FRAME.nulled**2

    def _try_other_places(self, cube: Cube, batch: Batch, found: Estimates, chosen: np.ndarray) -> None:
        """Seek the vortex of the `chosen` frames near where it is expected, or else at their brightest source."""
        sequence = self._sequence
        starts = batch.expected.copy()
        sampling = sequence.resampler.sampling
        for index in np.flatnonzero(~self.flagging.shows_the_star(found[chosen])):
            spot = strongest_peak(cube, batch.frames[index], sampling)[0]
            if np.hypot(*(spot - starts[index, :2])) > Settings.Rough.reach / 2 * sampling:
                starts[index, :2] = spot
        there = sequence.read(
            cube, batch.frames, self._locator.nearest(cube, batch.frames, starts, Settings.Rough.reach)
        )
        free = Settings.Priors.free_shift
        moved = self._fit(replace(self._usual, scatter=(free, free, sequence.scatter[2])), there, sequence.tilt)
        # A shorter move is an error of the model, and one that leaves the frame unusual explains nothing.
        far = np.hypot(*(moved.pose - found.pose[chosen])[:, :2].T) > _SOLVER.linear_motion * sampling
        plausible = far & moved.seen & (moved.usual | self.flagging.shows_the_star(moved))
        found.keep_better(chosen[plausible], moved[plausible], _FRAME.moved_vortex)
        # A star that is elsewhere is on other pixels, so the likelihood of the empty ones says nothing against it.
        elsewhere = plausible & moved.usual & (starts != batch.expected).any(axis=1)
        found[chosen[elsewhere]] = moved[elsewhere]
