"""Comparing the starting points. Each is fitted to the same pixels, and the evidence drops the worse ones early."""

from dataclasses import replace
from typing import Any

import numpy as np

from vip_qacits._work import make_round, side_by_side
from vip_qacits.fit._resampler import Resampler, background_planes, project_out
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import (
    AMPLITUDES,
    BEFORE_MASK,
    DISPERSION,
    OPTICS,
    SCALE,
    SHARED,
    TABLE,
    WAVEFRONT,
)
from vip_qacits.fit.model._templates import CORE, IMAGE, PROBES, TRIAL_TILTS, is_two_sided, nearest_tilts
from vip_qacits.fit.training._covariance import LOW_ORDERS
from vip_qacits.fit.training._detection import Detection
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._phase_retrieval import retrieve_phase
from vip_qacits.fit.training._solution import CachedTemplates, Solution, Track
from vip_qacits.fit.training._starting_points import Proposal

_COMPARISON = Settings.Comparison


def compare_models(detection: Detection) -> tuple[LevenbergMarquardt, np.ndarray]:
    """Fit the likeliest starting point. Unless that leaves nothing to explain, rank it against all the others.

    Return the best fit, and the variance of the mean star among all of them, each weighted by its evidence. That is in
    pixels squared, along the detector's axes.
    """
    starts = _StartingPoints(detection)
    first = starts.start_nearly_flat(detection.proposals[0])
    _catch_up([first], _COMPARISON.least_rounds)
    if 1 < first.misfit / _COMPARISON.exact < 2:  # one more round may halve it
        make_round(first.advance)
    # One polarisation can nearly match both, and one wavelength a band.
    if first.misfit < _COMPARISON.exact and not (first.solution.instrument.polarised or starts.may_be_monochromatic):
        return first, np.zeros(2)

    fits = [first, *starts.list_others()]
    _catch_up(fits, _COMPARISON.least_rounds)
    # Light that passes another stop misleads phase retrieval, so that is repeated once the fit has drawn the stop.
    redrawn = [fit for fit in fits if abs(fit.solution.shared[TABLE.unit == "D"]).max() > _COMPARISON.other_stop]
    if misled := [fit for fit in redrawn if fit.unexplained_share > _COMPARISON.missed]:
        best = min(misled, key=lambda fit: fit.cost)
        make_round(best.advance)
        fits[fits.index(best)] = starts.restart(best)
    best = _drop_hopeless(fits)
    weights = np.exp([min(best.cost - fit.cost, 0) / _COMPARISON.temperature for fit in fits])
    return best, np.average([(fit.solution.mean_star - best.solution.mean_star) ** 2 for fit in fits], 0, weights)


def _catch_up(fits: list[LevenbergMarquardt], count: int) -> None:
    """Advance the fits side by side, until each has converged or has made so many rounds."""
    while behind := [fit.advance for fit in fits if fit.rounds < count and not fit.converged]:
        make_round(*behind)


def _drop_hopeless(fits: list[LevenbergMarquardt]) -> LevenbergMarquardt:
    """Advance the fits together until one is left, or all have had their time. Return the best."""
    for count in range(_COMPARISON.least_rounds, _COMPARISON.most_rounds + 1):
        _catch_up(fits, count)
        leader = min(fits, key=lambda fit: fit.cost)
        margin = _COMPARISON.hopeless * (1 + (leader.unexplained_share / _COMPARISON.inexact) ** 2)
        if leader.fall > _COMPARISON.steep_fall * len(leader.data.times):
            continue
        # A start that gains faster than the leader will make up some more of its lag.
        limit = leader.cost + margin
        fits = [fit for fit in fits if fit.cost < limit + _COMPARISON.gain_to_come * max(fit.gain - leader.gain, 0)]
        if len(fits) == 1:
            break
    # Within the margin the lead changes from round to round, so a rarer kind must lead by all of it.
    return min(fits, key=lambda fit: fit.cost + margin * fit.penalty / Settings.Odds.rare)


def _as_rarer_kind(proposal: Proposal, **changes: Any) -> Proposal:
    """Return a proposal with these `changes` of the instrument's mask or light, at the price of their odds."""
    instrument = replace(proposal.instrument, **changes)
    return replace(proposal, instrument=instrument, penalty=proposal.penalty + Settings.Odds.rare)


class _StartingPoints:
    """Starts fits of a `detection`'s frames, on the pixels around the best of its `proposals`."""

    def __init__(self, detection: Detection) -> None:
        # Frames that are alike are at one angle, and the sign of the angles given is not known yet.
        sample = replace(detection.sample, given=detection.sample.given * (1, 1, 0))
        self._setup = setup = sample.setup
        self._proposals = best, *_ = detection.proposals
        finest = setup.resampler(setup.sampling * np.exp(min(each.scale for each in self._proposals)))
        given_poses = sample.given_poses[detection.group]
        from_mean = given_poses - given_poses.mean(axis=0)
        self._data, self._common, kept = sample.read(detection.group, best.pose + from_mean, finest)
        self._from_mean = from_mean[kept]
        self._pixels = best.pose[:2] + finest.to_pixels(self._common.points, best.pose[2])
        has_no_noise = np.median(self._data.cutouts.noise) < _COMPARISON.no_noise
        self.may_be_monochromatic = has_no_noise and setup.instrument.coronagraph.train.bandwidth

        self._random = np.random.default_rng(Settings.Minimum.seed)
        # The slow images of a flat wavefront serve every start that is near the best proposal.
        fields = Fields(setup.instrument, self._resample(best).points, np.zeros(2), broadband=False)
        self._cached = CachedTemplates(fields)
        self._templates = self._cached.templates(fields)
        # The first aberration must not make more light than the frames have.
        self._first_phase = min(_COMPARISON.first_phase, np.sqrt(self._data.unit / (best.amplitudes @ CORE)))

    def list_others(self) -> list[LevenbergMarquardt]:
        """Return a fit from each of the proposals but the best.

        That one is tried with other kinds of light and mask, since a simulation's vortex is often not of the kind
        described, and one without noise often ignores the filter's width. Phase retrieval gives one more start if it
        finds a strong aberration there.
        """
        best, *others = self._proposals
        kinds = [best]
        if best.instrument.coronagraph.train.mask != "fqpm":
            kinds.append(_as_rarer_kind(best, polarised=not best.instrument.polarised))
        others += kinds[1:]
        if self.may_be_monochromatic:
            others += [_as_rarer_kind(kind, broadband=False) for kind in kinds]
        fits = list(map(self.start_nearly_flat, others))
        if np.hypot(*best.tilt) < Settings.Search.blind_tilt:
            frames = self._data, self._resample(best), best.pose + self._from_mean
            retrieved = min(side_by_side(lambda kind: retrieve_phase(kind, *frames), kinds), key=lambda each: each.cost)
            if np.linalg.norm(retrieved.instrument.terms[WAVEFRONT]) > Settings.Retrieval.strong_phase:
                fits.append(self._start(retrieved))
        return fits

    def restart(self, fit: LevenbergMarquardt) -> LevenbergMarquardt:
        """Return a fit from the wavefront that is retrieved behind another `fit`'s own stop."""
        before = fit.solution
        flat = before.instrument.without_aberrations()
        start = replace(self._proposals[0], instrument=flat, amplitudes=before.shared[AMPLITUDES] * self._data.unit)
        shared = np.r_[flat.terms, before.shared[OPTICS.stop :]]
        shared[BEFORE_MASK] = retrieve_phase(start, self._data, before.resampler, before.poses).instrument.terms[
            BEFORE_MASK
        ]
        solution = replace(
            before, instrument=flat.with_terms(shared[OPTICS]), shared=shared, speckles=0 * before.speckles
        )
        return LevenbergMarquardt(self._data, solution, penalty=fit.penalty, cached=fit.linearised.cached)

    def start_nearly_flat(self, proposal: Proposal) -> LevenbergMarquardt:
        """Start from a proposal as it is, with a slight random aberration and a slight dispersion."""
        instrument = proposal.instrument
        terms = instrument.terms.copy()
        terms[LOW_ORDERS] = self._first_phase * self._random.normal(0, instrument.coronagraph.mode_rms[LOW_ORDERS])
        # The image is the same for opposite dispersions, so from none the fit would take a strong one for jitter.
        terms[DISPERSION] = self._first_phase  # in lambda/D, which makes about as much light
        return self._start(replace(proposal, instrument=instrument.with_terms(terms)))

    def _resample(self, proposal: Proposal) -> Resampler:
        """Return the resampler that reads the common pixels at a proposal's pose and sampling."""
        sampling = self._setup.sampling * np.exp(proposal.scale)
        resampler = replace(self._common, sampling=sampling, mirrored=proposal.mirrored)
        return replace(resampler, points=resampler.to_model(self._pixels - proposal.pose[:2], proposal.pose[2]))

    def _start(self, proposal: Proposal) -> LevenbergMarquardt:
        """Return the fit from a proposal."""
        shared = np.zeros(SHARED)
        shared[OPTICS] = proposal.instrument.terms
        shared[AMPLITUDES] = proposal.amplitudes / self._data.unit
        shared[SCALE] = proposal.scale
        resampler = self._resample(proposal)
        poses = proposal.pose + self._from_mean

        def images_at(tilts: np.ndarray) -> np.ndarray:
            images = self._templates.mixture(np.tile(proposal.amplitudes, (len(tilts), 1)), tilts)
            return project_out(background_planes(resampler.points), images @ self._templates.table[IMAGE])

        # Each frame starts from the tilt proposed, unless the image has no slope there for the fit to follow.
        tilt = np.tile(proposal.tilt, (len(poses), 1))
        if np.hypot(*proposal.tilt) < Settings.Flags.off_mask and is_two_sided(images_at(PROBES)):
            tilt = nearest_tilts(resampler.region(self._data.cutouts, poses)[0], images_at(TRIAL_TILTS))
        amplitudes = np.tile(shared[AMPLITUDES], (len(poses), 1))
        speckles = np.zeros(len(self._pixels))
        solution = Solution(proposal.instrument, resampler, shared, speckles, amplitudes, tilt, poses, Track(poses))
        return LevenbergMarquardt(self._data, solution, penalty=proposal.penalty, cached=self._cached)
