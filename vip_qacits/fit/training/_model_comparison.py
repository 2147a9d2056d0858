"""Comparing the starting points. Each is fitted to the same pixels, and the evidence drops the worse ones early."""

from dataclasses import dataclass, replace

import numpy as np

from vip_qacits._work import Rounds, side_by_side
from vip_qacits.fit._resampler import Resampler, background_planes, project_out
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import (
    AMPLITUDES,
    ARMS,
    BEFORE_MASK,
    OPTICS,
    SCALE,
    SHARED,
    TABLE,
    TERMS,
    WAVEFRONT,
    Instrument,
)
from vip_qacits.fit.model._templates import CORE, PROBES, TRIAL_TILTS, is_two_sided, nearest_tilts
from vip_qacits.fit.training._covariance import LOW_ORDERS
from vip_qacits.fit.training._detection import Detection
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._phase_retrieval import retrieve_phase
from vip_qacits.fit.training._solution import CachedTemplates, Setup, Solution, Track, TrainingData, choose_usable
from vip_qacits.fit.training._starting_points import Proposal

_COMPARISON = SETTINGS.comparison


@dataclass(frozen=True, eq=False)
class Comparison:
    """The `best` fit, and how the others differ from it.

    `spread` is the variance, in pixels squared along the detector's axes, of the mean star among all the solutions,
    each weighted by its evidence. `runner_up` holds how far the next best one trails in the evidence's logarithm, and
    its mean star's (x, y) from the best one's in pixels; it is None if there was no other.
    """

    best: LevenbergMarquardt
    spread: np.ndarray
    runner_up: tuple[float, np.ndarray] | None


def compare_models(detection: Detection, setup: Setup, rounds: Rounds) -> Comparison:
    """Fit the likeliest starting point. Unless that leaves nothing to explain, rank it against all the others."""
    starts = _StartingPoints(detection, setup)
    first = starts.start_likeliest()
    for count in (_COMPARISON.least_rounds, _COMPARISON.least_rounds + 1):
        _catch_up([first], count, rounds)
        if first.misfit < _COMPARISON.exact and not starts.is_kind_in_doubt:
            return Comparison(first, np.zeros(2), None)

    fits = [first, *starts.list_others()]
    _catch_up(fits, _COMPARISON.least_rounds, rounds)
    # Light that passes another stop misleads phase retrieval, so that is repeated once the fit has drawn the stop.
    if misled := [fit for fit in fits if _has_another_stop(fit) and fit.unexplained_share > _COMPARISON.missed]:
        best = min(misled, key=lambda fit: fit.cost)
        _catch_up([best], _COMPARISON.least_rounds + 1, rounds)
        fits.append(starts.restart(best))
    best = _drop_hopeless(fits, rounds)
    others = [fit for fit in fits if fit is not best]
    if not others:
        return Comparison(best, np.zeros(2), None)
    trailing = np.array([max(fit.cost - best.cost, 0) for fit in others])
    offsets = np.array([fit.solution.mean_star - best.solution.mean_star for fit in others])
    weights = np.exp(-trailing / _COMPARISON.temperature)
    runner_up = float(trailing.min()), offsets[trailing.argmin()]
    return Comparison(best, weights @ offsets**2 / (1 + weights.sum()), runner_up)


def _catch_up(fits: list[LevenbergMarquardt], count: int, rounds: Rounds) -> None:
    """Advance the fits side by side, until each has converged or has made so many rounds."""
    while behind := [fit for fit in fits if fit.rounds < count and not fit.converged]:
        rounds.run([fit.advance for fit in behind])


def _has_another_stop(fit: LevenbergMarquardt) -> bool:
    return bool(abs(fit.solution.shared[TABLE.unit == "D"]).max() > _COMPARISON.other_stop)


def _drop_hopeless(fits: list[LevenbergMarquardt], rounds: Rounds) -> LevenbergMarquardt:
    """Advance the fits together until one is left, or all have had their time. Return the best."""
    for count in range(_COMPARISON.least_rounds, _COMPARISON.most_rounds + 1):
        _catch_up(fits, count, rounds)
        fits = sorted(fits, key=lambda fit: fit.cost)
        leader = fits[0]
        if leader.fall > _COMPARISON.steep_fall * len(leader.data.times):
            continue
        margin = _COMPARISON.hopeless * (1 + (leader.unexplained_share / _COMPARISON.inexact) ** 2)
        # A start that gains faster than the leader will make up some more of its lag.
        made_up = {fit: _COMPARISON.gain_to_come * max(fit.gain - leader.gain, 0) for fit in fits}
        fits = [fit for fit in fits if fit.cost - made_up[fit] < leader.cost + margin]
        if count > _COMPARISON.least_rounds:
            fits = [fit for rank, fit in enumerate(fits) if not _repeats(fit, fits[:rank])]
        if len(fits) == 1:
            break
    return fits[0]


def _repeats(fit: LevenbergMarquardt, better: list[LevenbergMarquardt]) -> bool:
    """Say whether a fit has reached the same minimum as one of the `better` ones."""
    first = fit.solution
    for other in better:
        second = other.solution
        distance = np.hypot(*(first.mean_star - second.mean_star)) / second.resampler.sampling
        if (
            first.instrument.polarised == second.instrument.polarised
            and first.instrument.broadband == second.instrument.broadband
            and first.resampler.mirrored == second.resampler.mirrored
            and abs(first.poses[0, 2] - second.poses[0, 2]) < SETTINGS.search.same_angle
            and abs(first.shared[SCALE] - second.shared[SCALE]) < SETTINGS.search.same_scale / 2
            and distance < _COMPARISON.same_star * np.sqrt(other.variances.star.sum())
        ):
            return True
    return False


class _StartingPoints:
    """Starts fits of a `detection`'s frames, on the pixels around its best proposal."""

    def __init__(self, detection: Detection, setup: Setup) -> None:
        sample = detection.sample
        best = detection.proposals[0]
        reach = _COMPARISON.same_pixels * setup.sampling
        self._setup = setup
        self._proposals = [each for each in detection.proposals if np.hypot(*(each.pose - best.pose)[:2]) < reach]
        finest = setup.sampling * np.exp(min(each.scale for each in self._proposals))
        common = Resampler.centred(setup.camera, setup.coronagraph.step, finest)

        # Frames that are alike are at one angle, and the sign of the angles given is not known yet.
        given_poses = sample.given_poses[detection.group] * (1, 1, 0)
        from_mean = given_poses - given_poses.mean(axis=0)
        cutouts = common.reader.read(sample.cube, sample.frames[detection.group], best.pose + from_mean)
        kept, points = choose_usable(common, cutouts, best.pose + from_mean)
        self._common = common.with_points(points)
        self._from_mean = from_mean[kept]
        self._pixels = best.pose[:2] + common.to_pixels(self._common.points, best.pose[2])
        self._regions = self._common.region(cutouts[kept], best.pose + self._from_mean)[0]
        unit = float(np.ptp(self._regions.mean(axis=0)))
        times = sample.times[detection.group]
        self._data = TrainingData(times[kept], cutouts[kept], given_poses[kept], unit, setup.given)

        self._random = np.random.default_rng(SETTINGS.minimum.seed)
        self._described = Instrument.ideal(setup.coronagraph)
        # The slow images of a flat wavefront serve every start that is near the best proposal.
        ideal = self._resample(best).points, np.zeros(2), self._described.terms
        fields = Fields(self._described, *ideal[:2], broadband=False)
        self._cached = CachedTemplates(fields, *ideal)
        self._templates = fields.templates(self._cached.smooth_at(*ideal))
        # The first aberration must not make more light than the frames have.
        self._first_phase = min(_COMPARISON.first_phase, np.sqrt(unit / (best.amplitudes @ CORE)))

    @property
    def _may_be_monochromatic(self) -> bool:
        has_no_noise = np.median(self._data.cutouts.noise) < _COMPARISON.no_noise
        return bool(has_no_noise and self._setup.coronagraph.train.bandwidth)

    @property
    def is_kind_in_doubt(self) -> bool:
        """Whether a close match may be of the wrong kind of light. One polarisation can nearly match both."""
        return self._described.polarised or self._may_be_monochromatic

    def start_likeliest(self) -> LevenbergMarquardt:
        """Return the fit from the best proposal, with the instrument as it was described."""
        return self._start_nearly_flat(self._proposals[0], self._described)

    def list_others(self) -> list[LevenbergMarquardt]:
        """Return a fit from each of the other proposals.

        The best one is also tried with other kinds of light and mask, since a simulation's vortex is often not of the
        kind described, and one without noise often ignores the filter's width. Phase retrieval gives one more start
        if it finds a strong aberration there.
        """
        best, *others = self._proposals
        train = self._setup.coronagraph.train
        kinds = [self._described]
        if train.mask != "fqpm":
            kinds.append(replace(self._described, polarised=not self._described.polarised))
        other_kinds = kinds[1:]
        if self._may_be_monochromatic:
            other_kinds += [replace(kind, broadband=False) for kind in kinds]

        fits = [self._start_nearly_flat(proposal, self._described) for proposal in others]
        fits += [self._start_nearly_flat(best, instrument) for instrument in other_kinds]
        if np.hypot(*best.tilt) < SETTINGS.search.blind_tilt:
            retrieved = self._start_from_retrieval(best, kinds)
            if retrieved.solution.phase > SETTINGS.retrieval.strong_phase:
                fits.append(retrieved)
        return fits

    def restart(self, fit: LevenbergMarquardt) -> LevenbergMarquardt:
        """Return a `fit` with a wavefront that was retrieved behind its own stop."""
        before = fit.solution
        resampler = before.resampler
        shared = before.shared.copy()
        shared[WAVEFRONT] = 0
        image = resampler.region(self._data.cutouts, before.poses)[0].mean(axis=0)
        noise = self._noise_of_mean(resampler, before.poses)
        flat = before.instrument.with_terms(shared[OPTICS])
        found = retrieve_phase(flat, resampler.points, image, noise, before.flux * self._data.unit)
        shared[BEFORE_MASK] = found.terms[BEFORE_MASK]
        instrument = flat.with_terms(shared[OPTICS])
        solution = replace(before, instrument=instrument, shared=shared, speckles=np.zeros_like(before.speckles))
        return LevenbergMarquardt(self._data, solution, penalty=fit.penalty, cached=fit.linearised.cached)

    def _noise_of_mean(self, resampler: Resampler, poses: np.ndarray) -> np.ndarray:
        """Return the covariance of the detector's noise in the mean of the frames."""
        return resampler.white_noise(self._data.cutouts, poses) * self._data.pixel_noise**2 / len(poses)

    def _start_nearly_flat(self, proposal: Proposal, instrument: Instrument) -> LevenbergMarquardt:
        """Start from a proposal as it is, with a slight random aberration."""
        spectrum = np.sqrt(instrument.coronagraph.mode_power[LOW_ORDERS])
        terms = np.zeros(TERMS)
        terms[LOW_ORDERS] = self._first_phase * self._random.normal(0, spectrum)
        return self._start(proposal, instrument, terms)

    def _start_from_retrieval(self, proposal: Proposal, kinds: list[Instrument]) -> LevenbergMarquardt:
        """Start from what phase retrieval finds near a proposal, with the likeliest of the `kinds` of instrument."""
        resampler = self._resample(proposal)
        image = self._regions.mean(axis=0) * (resampler.sampling / self._common.sampling) ** 2
        noise = self._noise_of_mean(resampler, proposal.pose + self._from_mean)
        flux = proposal.amplitudes @ CORE
        results = side_by_side(lambda kind: retrieve_phase(kind, resampler.points, image, noise, flux), kinds)
        instrument, found = min(zip(kinds, results), key=lambda pair: pair[1].cost + self._price(pair[0]))
        shift = resampler.to_pixels(found.shift, proposal.pose[2]) * self._data.given.is_blind
        moved = replace(proposal, pose=proposal.pose + np.r_[shift, 0], tilt=found.tilt, amplitudes=found.amplitudes)
        return self._start(moved, instrument, found.terms)

    def _resample(self, proposal: Proposal) -> Resampler:
        """Return the resampler that reads the common pixels at a proposal's pose and sampling."""
        sampling = self._setup.sampling * np.exp(proposal.scale)
        resampler = replace(self._common, sampling=sampling, mirrored=proposal.mirrored)
        return replace(resampler, points=resampler.to_model(self._pixels - proposal.pose[:2], proposal.pose[2]))

    def _start(self, proposal: Proposal, instrument: Instrument, terms: np.ndarray) -> LevenbergMarquardt:
        """Return the fit from a proposal with these optical `terms`."""
        shared = np.zeros(SHARED)
        shared[OPTICS] = terms
        shared[ARMS] = proposal.arms
        shared[AMPLITUDES] = proposal.amplitudes / self._data.unit
        shared[SCALE] = proposal.scale
        poses = proposal.pose + self._from_mean
        solution = Solution(
            instrument=instrument.with_terms(shared[OPTICS]),
            resampler=self._resample(proposal),
            shared=shared,
            speckles=np.zeros(len(self._pixels)),
            amplitudes=np.tile(shared[AMPLITUDES], (len(poses), 1)),
            tilt=self._choose_tilts(proposal),
            poses=poses,
            track=Track(poses, np.zeros(3)),
        )
        penalty = _COMPARISON.temperature * (proposal.penalty + self._price(instrument))
        return LevenbergMarquardt(self._data, solution, penalty=penalty, cached=self._cached)

    def _price(self, instrument: Instrument) -> float:
        """Return the logarithm of the odds against an instrument's kind of mask and light."""
        odds = 1 if instrument.polarised == self._described.polarised else SETTINGS.odds.polarised
        return float(np.log(odds if instrument.broadband else odds * SETTINGS.odds.monochromatic))

    def _choose_tilts(self, proposal: Proposal) -> np.ndarray:
        """Return each frame's tilt: the one proposed, unless the image has no slope there for the fit to follow."""

        def images_at(tilts: np.ndarray) -> np.ndarray:
            mixture = self._templates.mixture(np.tile(proposal.amplitudes, (len(tilts), 1)), tilts)
            return project_out(background_planes(self._common.points), self._templates.images(mixture))

        if np.hypot(*proposal.tilt) < SETTINGS.flags.off_mask and is_two_sided(images_at(PROBES)):
            return nearest_tilts(self._regions, images_at(TRIAL_TILTS))
        return np.tile(proposal.tilt, (len(self._regions), 1))
