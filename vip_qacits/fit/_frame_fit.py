"""Measuring every frame with the sequence's model.

Most frames need only a tilt and the few modes in which the amplitudes were seen to vary. A frame that does not fit so
is given other explanations: any amplitudes, a star off the mask or in open loop, and a vortex that has moved. Each has
its odds, and the likelihood ranks them.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from vip_qacits._method_cache import cached
from vip_qacits.fit._frame_flags import FrameFlags
from vip_qacits.fit._frame_model import Batch, Estimates, FrameModel
from vip_qacits.fit._pose_search import Locator
from vip_qacits.fit._resampler import background_planes
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit._solver import Problem, Scatter, Tables, images, linearise, solve
from vip_qacits.fit._unusual_frames import UnusualFit
from vip_qacits.fit.model._long_exposure import ExpansionPoint
from vip_qacits.fit.model._templates import (
    CORE,
    GAUSSIANS,
    GLOW,
    TABLE_RANGE,
    TEMPLATES,
    TRIAL_TILTS,
    UNOCCULTED,
    nearest_tilts,
)
from vip_qacits.fit.training._covariance import whitener
from vip_qacits.fit.training._priors import free_amplitudes
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._peaks import brightest_spot


def _list_modes(sequence: FrameModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ways [mode, template] in which amplitudes vary, and the mean and the width of each one's prior.

    The first is all the starlight, whose factor is the sky's transparency. The mask's own glow is then a mode apart.
    """
    starlight = sequence.amplitudes.copy()
    modes = [(mode, 0.0, 1.0) for mode in sequence.modes[1:]]
    if sequence.is_glowing:
        starlight[GLOW] = 0
        modes.append((sequence.amplitudes - starlight, 1.0, SETTINGS.priors.flux_change))
    width = SETTINGS.frame.transparency_widths[-1] if sequence.tells_flux else SETTINGS.priors.flux_change
    basis, mean, widths = zip((starlight, 1.0, width), *modes)
    return np.array(basis), np.array(mean), np.array(widths)


class FrameFit:
    """Measures frames with the model of their `sequence`. `signal` is the S/N of a usual one."""

    def __init__(self, sequence: FrameModel) -> None:
        self._sequence = sequence
        self._resampler = sequence.resampler
        self.whiten, self._log_volume = whitener(sequence.covariance, background_planes(sequence.resampler.points))
        self.flagging = FrameFlags(sequence, self.whiten)

        self._basis, mean, widths = _list_modes(sequence)
        self._usual = Problem(
            self._whiten_tables(self._basis, np.float32),  # which is faster, and enough for a few modes
            mean,
            widths**-2,
            sequence.scatter,
            tilt=sequence.tilt,
            tilt_spread=SETTINGS.priors.tilt,
            tilt_range=TABLE_RANGE,
            cloudy=sequence.tells_flux,
        )
        self._usual_images = cached(self._usual_table, 48)
        self._spread = free_amplitudes(sequence.amplitudes)
        self._free = replace(
            self._usual,
            tables=self._whiten_tables(np.diag(self._spread), float),
            mean=sequence.amplitudes / self._spread,
            precision=np.ones(TEMPLATES),
            positive=GAUSSIANS,
            cloudy=False,
        )

        design = linearise(self._usual.tables, mean[None], sequence.tilt[None], (0, 1))[0].astype(float)
        self.signal = float(np.linalg.norm(mean @ design[: len(mean)]))
        # The last two columns of Q are what a shift does that no amplitude or tilt can.
        stiffness = np.diag(np.sqrt(np.r_[self._usual.precision, np.zeros(4)]))
        self._jumps = self.whiten @ np.linalg.qr(np.r_[design.T, stiffness])[0][: design.shape[1], -2:]

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._sequence)

    @cached_property
    def _unusual(self) -> UnusualFit:
        return UnusualFit(self._sequence)

    @cached_property
    def _trial_images(self) -> np.ndarray:
        return self._sequence.images_at(TRIAL_TILTS) @ self.whiten

    def _usual_table(self, point: ExpansionPoint) -> np.ndarray:
        return self._basis @ self._sequence.expansions(point)[:1]

    def _whiten_tables(self, basis: np.ndarray, dtype: type) -> Tables:
        expansions = self._sequence.expansions
        whiten = self.whiten

        @lru_cache(maxsize=48)
        def tables(point: ExpansionPoint) -> np.ndarray:
            table = basis @ expansions(point)
            return (table.reshape(-1, table.shape[-1]) @ whiten).reshape(table.shape).astype(dtype)

        return tables

    def measure_as_usual(
        self, cube: Cube, frames: np.ndarray, expected: np.ndarray, blind: bool
    ) -> tuple[Estimates, np.ndarray]:
        """Make only the first fit of `measure`, and say for which frames that is the whole of it."""
        _, found, usual = self._first_fit(cube, frames, expected)
        return found, usual & ~(self._has_jumped(found.residual) & blind)

    def measure(self, cube: Cube, frames: np.ndarray, expected: np.ndarray, blind: bool) -> Estimates:
        """Measure some frames, which are `expected` at these poses. Unless `blind`, their vortex is there."""
        batch, found, usual = self._first_fit(cube, frames, expected)
        scatter = self._sequence.scatter
        # From the mean tilt, a frame far from it can go the wrong way, as when a loop has pulled the star in.
        if not self._sequence.is_two_sided and len(odd := np.flatnonzero(~usual)):
            again, usual_now = self._fit(batch[odd], expected[odd], self._nearest_tilts(batch[odd]), scatter)
            found.keep_better(odd, again)
            found[odd[usual_now]] = again[usual_now]
            usual[odd] = usual_now

        jumped = self._has_jumped(found.residual) & usual & blind
        if len(odd := np.flatnonzero(~usual | jumped)):
            first = found[odd]
            freed = self._fit(batch[odd], first.pose, first.tilt, scatter, first.amplitudes)[0]
            found.keep_better(odd, freed, SETTINGS.frame.any_amplitudes)
        if len(odd := np.flatnonzero(~usual)):
            unusual = self._unusual.fit(batch[odd], found.tilt[odd])
            found.keep_better(odd, unusual, SETTINGS.frame.any_amplitudes)
        if blind and len(odd := np.flatnonzero(~usual | jumped)):
            odd = odd[jumped[odd] | ~self.flagging.is_explained(found[odd])]
            self._try_other_places(cube, batch, found, odd)
        return found

    def _first_fit(self, cube: Cube, frames: np.ndarray, expected: np.ndarray) -> tuple[Batch, Estimates, np.ndarray]:
        """Read some frames, fit them with the sequence's modes, and say which are usual."""
        scatter = self._sequence.scatter
        batch = Batch(frames, self._resampler.reader.read(cube, frames, expected), expected)
        if not self._sequence.is_two_sided:
            return batch, *self._fit(batch, expected, np.tile(self._sequence.tilt, (len(frames), 1)), scatter)
        found, usual = self._fit(batch, expected, self._nearest_tilts(batch), scatter)
        self._try_opposite_tilts(batch, found, usual)
        return batch, found, usual

    def _nearest_tilts(self, batch: Batch) -> np.ndarray:
        regions = self._resampler.region(batch.cutouts, batch.expected)[0] - self._sequence.fixed_pattern
        return nearest_tilts(regions @ self.whiten, self._trial_images)

    def _fit(
        self, batch: Batch, poses: np.ndarray, tilt: np.ndarray, scatter: Scatter, start: np.ndarray | None = None
    ) -> tuple[Estimates, np.ndarray]:
        """Fit the sequence's modes or, from the amplitudes `start`, all amplitudes. Also say which frames are usual."""
        settings = SETTINGS.frame
        sequence = self._sequence
        resampler = self._resampler
        count = len(poses)
        problem = replace(self._usual if start is None else self._free, scatter=scatter)
        values = np.tile(problem.mean, (count, 1)) if start is None else start / self._spread
        poses = poses.copy()
        tilt = problem.bounded(tilt)
        variance = np.empty((count, 2))
        chi2, power, lost = np.empty((3, count))
        data = np.empty((count, len(self.whiten)))

        # The motion enters linearly, so a frame that has moved far is resampled and fitted again.
        active = np.arange(count)
        for _ in range(SETTINGS.solver.most_passes):
            cutouts = batch.cutouts if len(active) == count else batch.cutouts[active]
            region, known = resampler.region(cutouts, poses[active], SETTINGS.frame.slack)
            region -= sequence.fixed_pattern
            displacement = resampler.motion(batch.expected[active], poses[active])
            white = (region @ self.whiten).astype(np.float32 if start is None else float)
            found = solve(problem, white, values[active], tilt[active], displacement)
            values[active] = found.amplitudes
            tilt[active] = found.tilt
            variance[active] = found.variance
            data[active] = region
            chi2[active] = found.chi2
            power[active] = found.power
            lost[active] = 1 - known.mean(axis=1)
            length = abs(found.motion).max(axis=1)
            motion = found.motion / np.maximum(1, length / SETTINGS.solver.longest_motion)[:, None]
            poses[active] = resampler.moved(poses[active], motion)
            active = active[length > SETTINGS.solver.linear_motion]
            if not len(active):
                break

        if any(scatter):  # the last, short motion was not resampled
            data = resampler.region(batch.cutouts, poses, SETTINGS.frame.slack)[0] - sequence.fixed_pattern
        if start is None:
            amplitudes = values @ self._basis
            model = images(self._usual_images, values, tilt)
            chi2 += (values - problem.mean)[:, 1:] ** 2 @ problem.precision[1:]  # a cloud is no misfit
        else:
            amplitudes = values * self._spread
            model = images(sequence.expansions, amplitudes, tilt)
        misfit = chi2 / self.flagging.freedom
        brightness = amplitudes @ CORE / (sequence.amplitudes @ CORE)
        expected = self.flagging.expect_misfit(brightness.clip(0, 1) ** 2)
        # The brightness is itself uncertain, so the limit follows it only half way.
        usual = (misfit < settings.usual_misfit * np.sqrt(expected)) & (brightness > SETTINGS.flags.least_flux)
        in_range = (abs(tilt - sequence.tilt) < TABLE_RANGE - SETTINGS.solver.tolerance).all(axis=1)
        usual &= in_range
        seen = usual | (power > settings.least_signal**2)
        seen &= brightness + amplitudes[:, UNOCCULTED] / (sequence.amplitudes @ CORE) > settings.gone
        estimates = Estimates(
            amplitudes=amplitudes,
            tilt=tilt,
            pose=poses,
            variance=variance * np.maximum(misfit, settings.least_misfit * expected)[:, None],
            region=data,
            residual=data - model,
            cost=np.where(in_range, self._cost(misfit), np.inf),
            seen=seen,
            lost=lost,
            clipped=batch.cutouts.clipped.copy(),
        )
        return estimates, usual

    def _cost(self, misfit: np.ndarray) -> np.ndarray:
        """Return minus the log-likelihood, if the frame's covariance may be the usual one times a moderate factor."""
        factor = misfit.clip(1e-12, SETTINGS.flags.most_misfit)
        return (len(self.whiten) - 3) / 2 * (np.log(factor) + misfit / factor - 1) + self._log_volume

    def _has_jumped(self, residual: np.ndarray) -> np.ndarray:
        """Say which residuals have the shape that a jump of the vortex leaves."""
        return np.sum((residual @ self._jumps) ** 2, axis=1) > SETTINGS.frame.jump

    def _try_opposite_tilts(self, batch: Batch, found: Estimates, usual: np.ndarray) -> None:
        """Average each tilt and its opposite by their chances, and add their spread to its error."""
        other, also_usual = self._fit(batch, found.pose, -found.tilt, self._sequence.scatter)
        first, second = (np.sum((each.residual @ self.whiten) ** 2, axis=1) for each in (found, other))
        misfit = (np.minimum(first, second) / self.flagging.freedom).clip(SETTINGS.frame.least_misfit)
        power = np.sum(((found.region - found.residual) @ self.whiten) ** 2, axis=1)
        gain = (first - second) / (misfit + SETTINGS.frame.odd_accuracy**2 * power)
        # Where the image leaves it open, the star is more likely on the side where the training frames had it.
        towards_usual = (other.tilt - found.tilt) @ self._sequence.tilt / SETTINGS.frame.usual_motion**2
        gain += 2 * towards_usual.clip(-SETTINGS.frame.same_side, SETTINGS.frame.same_side)
        chance = special.expit(gain / 2)[:, None]
        difference = other.tilt - found.tilt
        mean = found.tilt + chance * difference
        better = gain > 0
        found[better] = other[better]
        usual[better] = also_usual[better]
        found.tilt[usual] = mean[usual]
        found.variance += chance * (1 - chance) * difference**2 + SETTINGS.frame.nulled**2

    def _try_other_places(self, cube: Cube, batch: Batch, found: Estimates, chosen: np.ndarray) -> None:
        """Seek the vortex of the `chosen` frames near where it is expected, or else at their brightest source."""
        if not len(chosen):
            return
        frames = batch.frames[chosen]
        starts = batch.expected[chosen]
        sampling = self._resampler.sampling
        elsewhere = np.zeros(len(chosen), bool)
        for index in np.flatnonzero(~self.flagging.shows_the_star(found[chosen])):
            spot = brightest_spot(cube, frames[index], sampling)
            if np.hypot(*(spot - starts[index, :2])) > SETTINGS.rough.reach / 2 * sampling:
                starts[index, :2] = spot
                elsewhere[index] = True
        poses = self._locator.nearest(cube, frames, starts)
        there = Batch(frames, self._resampler.reader.read(cube, frames, poses), poses)
        free = SETTINGS.priors.free_shift
        tilt = np.tile(self._sequence.tilt, (len(frames), 1))
        moved, usual = self._fit(there, poses, tilt, (free, free, self._sequence.scatter[2]))
        # A shorter move is an error of the model, and one that leaves the frame unusual explains nothing.
        far = np.hypot(*(moved.pose - found.pose[chosen])[:, :2].T) > SETTINGS.solver.linear_motion * sampling
        plausible = far & moved.seen & (usual | self.flagging.shows_the_star(moved))
        found.keep_better(chosen[plausible], moved[plausible], SETTINGS.frame.moved_vortex)
        # A star that is elsewhere is on other pixels, so the likelihood of the empty ones says nothing against it.
        elsewhere &= plausible & usual
        found[chosen[elsewhere]] = moved[elsewhere]
