"""From the few frames of the search to all the ordinary frames of the sample, and to the model of single frames.

The best starting point gives a model of frames that are alike. With it, the pose and the tilt of every other frame are
found, and the ordinary frames are told from those that are off the mask, dimmed or blank.
"""

from dataclasses import replace

import numpy as np

from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.fit._frame_model import Estimates, FrameModel
from vip_qacits.fit._pose_search import Locator, trial_shifts
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._components import companion_places, square
from vip_qacits.fit.model._long_exposure import Expansions, Fields
from vip_qacits.fit.model._parameters import AMPLITUDES, BLUR
from vip_qacits.fit.model._templates import CORE
from vip_qacits.fit.training._covariance import NOISE
from vip_qacits.fit.training._detection import Sample
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._solution import Solution, Track
from vip_qacits.fit.training._variation import plausible_changes

_REGISTRATION = Settings.Registration


def make_frame_model(fit: LevenbergMarquardt, sample: Sample) -> FrameModel:
    """Return the model that a `fit` of some of a `sample`'s frames has reached."""
    data = fit.data
    solution = fit.solution
    track = solution.track
    weights = fit.weights
    cached = fit.linearised.cached
    points = solution.resampler.points
    tilt = solution.tilt.mean(axis=0)

    # The training frames were means of some frames, which lowered their pixels' noise and their vortex's scatter.
    variances = weights.changing.variances.copy()
    variances[NOISE] *= sample.binning
    if data.is_one_frame:  # a later frame has speckles of its own, and lacks this one's
        variances += weights.new_speckles

    fixed_pattern = fit.split_speckles()[0]
    templates = cached.templates(Fields(solution.instrument, points, tilt), solution.shared[BLUR])
    speckles = (solution.speckles - fixed_pattern) / solution.flux
    frames = np.arange(len(sample.given))
    offsets = [np.interp(frames, data.times, each) for each in (track.expected - data.given_poses).T]
    return FrameModel(
        setup=sample.setup,
        resampler=solution.resampler,
        expansions=Expansions(solution.instrument, points, templates, speckles),
        poses=sample.given + np.transpose(offsets),
        scatter=tuple(np.sqrt([sample.binning, sample.binning, 1]) * track.scatter),
        # A scatter that the noise hides grows in the same way, while the error of a drift does not.
        vortex_variance=track.variance * (1 if track.scatter[0] else sample.binning),
        amplitudes=solution.shared[AMPLITUDES] * data.unit,
        modes=weights.modes * data.unit,
        tilt=tilt,
        fixed_pattern=fixed_pattern * data.unit,
        covariance=(weights.covariance.total(variances) + weights.companions) * data.unit**2,
        noise=weights.covariance.part(variances, NOISE) * data.unit**2,
        companions=weights.companions * data.unit**2,
        open_flux=cached.open_flux,
        sources=cached.companions.images,
    )


def register_frames(best: LevenbergMarquardt, sample: Sample) -> tuple[LevenbergMarquardt, Sample]:
    """Return a fit of all the ordinary frames, and the sample with the pupil's angles as far as they hold."""
    data = best.data
    before = best.solution
    is_blind = data.given.is_blind
    model = _broaden(make_frame_model(best, sample), best)
    locator = Locator(model)
    starts = sample.given_poses * (1, 1, 0) + (before.track.expected - data.given_poses).mean(axis=0)
    alike = np.isin(sample.times, data.times)

    turn = 0.0
    if "pupil_angle" in data.given.hold:
        starts[:, 2] = sample.given_poses[:, 2]
    else:
        sign, turns = _follow_pupil(locator, sample, starts)
        sample = replace(sample, given=sample.given * (1, 1, sign))
        starts[:, 2] += turns - turns[alike].mean()  # the fit has measured their angle better
        turn = _REGISTRATION.slack * bool(np.ptp(turns))
    if is_blind:
        starts = locator.nearest(sample.cube, sample.frames, starts, _REGISTRATION.slack)

    shift = _REGISTRATION.slack * is_blind
    frame_fit = FrameFit(replace(model, scatter=(shift, shift, turn)))
    found = frame_fit.measure(sample.cube, sample.frames, starts, is_blind)
    ordinary = _find_ordinary(frame_fit.flagging.flags(found)[0], found, model)
    chosen = np.flatnonzero(ordinary if ordinary.any() else alike)

    resampler = sample.setup.resampler(before.resampler.sampling, before.resampler.mirrored)
    data, resampler, kept = sample.read(chosen, found.pose[chosen], resampler)
    found = found[chosen[kept]]

    track = Track(data.given_poses + (found.pose - data.given_poses).mean(axis=0))
    speckles = np.zeros(len(resampler.points))
    amplitudes = np.tile(before.shared[AMPLITUDES], (len(data.times), 1))
    solution = Solution(
        before.instrument, resampler, before.shared, speckles, amplitudes, found.tilt, found.pose, track
    )
    return LevenbergMarquardt(replace(data, unit=best.data.unit), solution, earlier=best.weights), sample


def _broaden(model: FrameModel, fit: LevenbergMarquardt) -> FrameModel:
    """Return the model with room for frames of other seeing, and for any companion at any position angle."""
    flux = np.hypot(fit.weights.changing.fluxes, fit.weights.static.fluxes) * fit.data.unit
    separation = np.hypot(*companion_places().T)
    present = flux > 0
    same_orbit = abs(separation[:, None] - separation[present]) < Settings.Search.same_place
    companions = square(model.sources * np.max(same_orbit * flux[present], axis=1, initial=0)[:, None])
    changes = Settings.Variation.unseen_change * np.diag(plausible_changes(model.amplitudes))
    covariance = _REGISTRATION.broadening * (model.covariance - model.noise) + model.noise + companions
    return replace(model, covariance=covariance, companions=companions, modes=np.r_[model.modes, changes[CORE > 0]])


def _follow_pupil(locator: Locator, sample: Sample, starts: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the sign (1, -1 or 0) with which the angles given apply, and each frame's turn from its start.

    A pupil is steady, or follows those angles, or turns smoothly of itself.
    """
    trial_turns = _REGISTRATION.turns
    count = len(starts)
    shifts = trial_shifts(Settings.Rough.step * sample.setup.given.is_blind)
    motions = np.concatenate([shifts + np.r_[0, 0, turn] for turn in trial_turns])
    costs = locator.costs(sample.cube, sample.frames, starts, motions).reshape(count, -1, len(shifts)).min(axis=2)
    costs = np.minimum(costs - costs.min(axis=1, keepdims=True), 2 * _REGISTRATION.own_turn)
    options = [(costs[:, abs(trial_turns).argmin()].sum(), 0, np.zeros(count))]

    given = sample.given_poses[:, 2]
    for sign in (1, -1):
        cost, turns = _find_smooth_turn(costs, sign)
        options.append((cost + _REGISTRATION.own_turn + count / 2, 0, turns))
        for middle in given if np.ptp(given) else ():
            turns = sign * (given - middle)
            cost = sum(np.interp(turn, trial_turns, frame) for turn, frame in zip(turns, costs))
            options.append((cost - Settings.Odds.rare, sign, turns))
    return min(options, key=lambda option: option[0])[1:]


def _find_smooth_turn(costs: np.ndarray, direction: int) -> tuple[float, np.ndarray]:
    """Return the cost and the turns of the best path through `costs` [frame, turn], by dynamic programming.

    The pupil turns mainly in one `direction`. Otherwise a few frames could slip by a whole period of its symmetry.
    """
    turns = _REGISTRATION.turns
    steps = turns - turns[:, None]
    # A turn of a radian through the night, at an even pace, costs about as much as the odds.
    step_costs = Settings.Odds.rare * len(costs) * steps**2
    step_costs[steps * direction < 0] *= _REGISTRATION.turning_back
    total = costs[0]
    origins = []
    for cost in costs[1:]:
        reached = total[:, None] + step_costs
        origins.append(reached.argmin(axis=0))
        total = reached.min(axis=0) + cost
    path = [int((total + abs(turns)).argmin())]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return total[path[0]], turns[path[::-1]]


def _find_ordinary(flags: np.ndarray, found: Estimates, model: FrameModel) -> np.ndarray:
    """Say which frames are fit to train on."""
    ordinary = (flags == 0) & (abs(found.tilt - model.tilt) < _REGISTRATION.tilt_range).all(axis=1)
    if not ordinary.any():
        return ordinary
    # Frames that were taken elsewhere must not make the vortex scatter. They are measured later, as having jumped.
    away = np.hypot(*(found.pose - np.median(found.pose[ordinary], axis=0))[:, :2].T) / model.resampler.sampling
    return ordinary & (away < _REGISTRATION.outlying * np.median(away[ordinary]) + _REGISTRATION.slack)
