"""From the few frames of the search to all the ordinary frames of the sample, and to the model of single frames.

The best starting point gives a model of frames that are alike. With it, the pose and the tilt of every other frame are
found, and the ordinary frames are told from those that are off the mask, dimmed or blank.
"""

from dataclasses import replace

import numpy as np

from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.fit._frame_model import Estimates, FrameModel, Schedule
from vip_qacits.fit._pose_search import Locator, trial_shifts
from vip_qacits.fit._resampler import Camera, Resampler
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._components import companion_places, square
from vip_qacits.fit.model._long_exposure import Expansions, Fields
from vip_qacits.fit.model._parameters import AMPLITUDES, BLUR
from vip_qacits.fit.model._templates import CORE, GLOW
from vip_qacits.fit.training._covariance import NOISE
from vip_qacits.fit.training._detection import Sample
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._priors import plausible_changes
from vip_qacits.fit.training._solution import Solution, Track, choose_usable

_REGISTRATION = SETTINGS.registration


def make_frame_model(fit: LevenbergMarquardt, sample: Sample, camera: Camera) -> FrameModel:
    """Return the model that a `fit` of some of a `sample`'s frames has reached."""
    data = fit.data
    solution = fit.solution
    weights = fit.weights
    cached = fit.linearised.cached
    points = solution.resampler.points
    tilt = solution.tilt.mean(axis=0)

    # The training frames were means of some frames, which lowered their pixels' noise.
    variances = weights.changing.variances.copy()
    variances[NOISE] *= sample.binning
    if data.is_one_frame:  # a later frame has speckles of its own, and lacks this one's
        variances += weights.new_speckles
    companions = cached.companions.covariance(weights.changing.companions)

    fixed_pattern = fit.split_speckles()[0]
    terms = solution.instrument.terms
    fields = Fields(solution.instrument, points, tilt)
    templates = fields.templates(cached.smooth_at(points, tilt, terms), solution.shared[BLUR])
    speckles = (solution.speckles - fixed_pattern) / solution.flux
    return FrameModel(
        camera=camera,
        resampler=solution.resampler,
        step=solution.instrument.coronagraph.step,
        expansions=Expansions(solution.instrument, points, templates, speckles),
        schedule=Schedule(sample.given, data.times, solution.track.expected - data.given_poses),
        scatter=tuple(solution.track.scatter.tolist()),
        amplitudes=solution.shared[AMPLITUDES] * data.unit,
        modes=weights.modes * data.unit,
        tilt=tilt,
        fixed_pattern=fixed_pattern * data.unit,
        covariance=(weights.covariance.total(variances) + companions) * data.unit**2,
        noise=weights.covariance.part(variances, NOISE) * data.unit**2,
        companions=companions * data.unit**2,
        open_flux=cached.open_flux,
        source_tilts=companion_places() + tilt,
        sources=cached.companions.images,
    )


def register_frames(best: LevenbergMarquardt, sample: Sample, camera: Camera) -> tuple[LevenbergMarquardt, Sample]:
    """Return a fit of all the ordinary frames, and the sample with the pupil's angles as far as they hold."""
    data = best.data
    before = best.solution
    is_blind = data.given.is_blind
    model = _broaden(make_frame_model(best, sample, camera), best)
    locator = Locator(model)
    starts = sample.given_poses * (1, 1, 0) + (before.track.expected - data.given_poses * (1, 1, 0)).mean(axis=0)
    alike = np.isin(sample.times, data.times)

    turn = 0.0
    if "pupil_angle" in data.given.hold:
        starts[:, 2] = sample.given_poses[:, 2]
    else:
        sign, turns = _follow_pupil(locator, sample, starts, is_blind)
        sample = replace(sample, given=sample.given * (1, 1, sign))
        starts[:, 2] += turns - turns[alike].mean()  # the fit has measured their angle better
        turn = _REGISTRATION.slack * bool(np.ptp(turns))
    if is_blind:
        motions = trial_shifts(SETTINGS.rough.reach)
        prior = np.minimum(np.sum((motions / _REGISTRATION.slack) ** 2, axis=1) / 2, _REGISTRATION.jump)
        costs = locator.costs(sample.cube, sample.frames, starts, motions) + prior
        starts += motions[costs.argmin(axis=1)] * model.resampler.sampling

    shift = _REGISTRATION.slack * is_blind
    frame_fit = FrameFit(replace(model, scatter=(shift, shift, turn)))
    found = frame_fit.measure(sample.cube, sample.frames, starts, is_blind)
    ordinary = _find_ordinary(frame_fit.flagging.flags(found)[0], found, model)
    chosen = np.flatnonzero(ordinary if ordinary.any() else alike)

    resampler = Resampler.centred(camera, model.step, before.resampler.sampling, before.resampler.mirrored)
    cutouts = resampler.reader.read(sample.cube, sample.frames[chosen], found.pose[chosen])
    kept, points = choose_usable(resampler, cutouts, found.pose[chosen])
    chosen = chosen[kept]
    found = found[chosen]
    data = replace(data, times=sample.times[chosen], cutouts=cutouts[kept], given_poses=sample.given_poses[chosen])

    shared = before.shared.copy()
    brightness = found.amplitudes @ CORE / (model.amplitudes @ CORE)
    amplitudes = np.outer(brightness.clip(SETTINGS.flags.least_flux), shared[AMPLITUDES])
    amplitudes[:, GLOW] = shared[AMPLITUDES][GLOW]
    shared[AMPLITUDES] = amplitudes.mean(axis=0)
    solution = Solution(
        instrument=before.instrument,
        resampler=resampler.with_points(points),
        shared=shared,
        speckles=np.zeros(points.sum()),
        amplitudes=amplitudes,
        tilt=found.tilt,
        poses=found.pose,
        track=Track(data.given_poses + (found.pose - data.given_poses).mean(axis=0), np.zeros(3)),
    )
    return LevenbergMarquardt(data, solution, earlier=best), sample


def _broaden(model: FrameModel, fit: LevenbergMarquardt) -> FrameModel:
    """Return the model with room for frames of other seeing, and for any companion at any position angle."""
    flux = np.hypot(fit.weights.changing.companions, fit.weights.static.companions) * fit.data.unit
    separation = np.hypot(*companion_places().T)
    present = flux > 0
    same_orbit = abs(separation[:, None] - separation[present]) < _REGISTRATION.same_orbit
    companions = square(model.sources * np.max(same_orbit * flux[present], axis=1, initial=0)[:, None])
    changes = SETTINGS.variation.unseen_change * np.diag(plausible_changes(model.amplitudes))
    covariance = _REGISTRATION.broadening * (model.covariance - model.noise) + model.noise + companions
    return replace(model, covariance=covariance, companions=companions, modes=np.r_[model.modes, changes[CORE > 0]])


def _follow_pupil(locator: Locator, sample: Sample, starts: np.ndarray, is_blind: bool) -> tuple[int, np.ndarray]:
    """Return the sign (1, -1 or 0) with which the angles given apply, and each frame's turn from its start.

    A pupil is steady, or follows those angles, or turns smoothly of itself.
    """
    trial_turns = _REGISTRATION.turns
    count = len(starts)
    shifts = trial_shifts(SETTINGS.rough.step * is_blind)
    motions = np.concatenate([shifts + np.r_[0, 0, turn] for turn in trial_turns])
    costs = locator.costs(sample.cube, sample.frames, starts, motions).reshape(count, -1, len(shifts)).min(axis=2)
    costs = np.minimum(costs - costs.min(axis=1, keepdims=True), 2 * _REGISTRATION.jump)  # no one frame decides
    options = [(costs[:, abs(trial_turns).argmin()].sum(), 0, np.zeros(count))]

    given = sample.given_poses[:, 2]
    for sign in (1, -1):
        cost, turns = _find_smooth_turn(costs, sign)
        options.append((cost + _REGISTRATION.jump + count / 2, 0, turns))
        for middle in given if np.ptp(given) else ():
            turns = sign * (given - middle)
            cost = sum(np.interp(turn, trial_turns, frame) for turn, frame in zip(turns, costs))
            options.append((cost - np.log(SETTINGS.odds.motion), sign, turns))
    return min(options, key=lambda option: option[0])[1:]


def _find_smooth_turn(costs: np.ndarray, direction: int) -> tuple[float, np.ndarray]:
    """Return the cost and the turns of the best path through `costs` [frame, turn], by dynamic programming.

    The pupil turns mainly in one `direction`. Otherwise a few frames could slip by a whole period of its symmetry.
    """
    turns = _REGISTRATION.turns
    steps = turns - turns[:, None]
    # A turn of a radian through the night, at an even pace, costs about as much as the odds.
    step_costs = np.log(SETTINGS.odds.motion) * len(costs) * steps**2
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
    # A few frames that were taken elsewhere must not make the vortex scatter.
    away = np.hypot(*(found.pose - np.median(found.pose[ordinary], axis=0))[:, :2].T) / model.resampler.sampling
    strays = ordinary & (away > _REGISTRATION.outlying * np.median(away[ordinary]) + _REGISTRATION.slack)
    return ordinary & ~strays if strays.sum() <= _REGISTRATION.moving_share * ordinary.sum() else ordinary
