"""Starting points for the fit, from one image: where the vortex may be, at which angle and which sampling.

Each hypothesis is tried at many poses. A trial's cost is minus the logarithm of its rough likelihood, over that of an
image in which nothing is known but the local contrast. That ratio can be compared between poses that cover different
pixels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._records import PerFrame
from vip_qacits._work import side_by_side
from vip_qacits.fit._given import Setup
from vip_qacits.fit._pose_search import Magnified
from vip_qacits.fit._resampler import disc_grid
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._parameters import ANGLE, SCALE, TABLE, Instrument
from vip_qacits.fit.training._hypotheses import Hypotheses, Hypothesis, Likelihood
from vip_qacits.frames._rotation import rotate

_SEARCH = Settings.Search
_HERE = np.zeros((1, 2))
_hypotheses_of = lru_cache(maxsize=4)(Hypotheses)


@dataclass
class _Trials(PerFrame):
    """Trial poses: the vortex's `place` in lambda/D and the pupil's `turn`, both from the start; and the best fit."""

    place: np.ndarray
    turn: np.ndarray
    scale: np.ndarray  # the logarithm of the factor on the sampling
    mirrored: np.ndarray
    cost: np.ndarray
    hypothesis: np.ndarray

    @property
    def best(self) -> "_Trials":
        """The one with the lowest cost."""
        return self[[self.cost.argmin()]]

    @property
    def penalty(self) -> np.ndarray:
        """The price of a turned or mirrored pupil. Of angles that its symmetry makes equal, the nearest wins."""
        of_turn = np.minimum((self.turn / TABLE.prior[ANGLE]) ** 2 / 2, Settings.Odds.rare * (1 + abs(self.turn)))
        return of_turn + Settings.Odds.mirror * self.mirrored


@dataclass(frozen=True, eq=False)
class Proposal:
    """A starting point: the `instrument`, its `pose`, the logarithm of the `scale` of the sampling, and the star.

    `penalty` is the part of the `cost` that the fit's own priors do not repeat.
    """

    instrument: Instrument
    pose: np.ndarray
    scale: float
    mirrored: bool
    amplitudes: np.ndarray
    tilt: np.ndarray
    cost: float
    penalty: float


class Search:
    """The trials on one `image` with this `noise` per point, around the `start` pose."""

    def __init__(self, image: Magnified, noise: float, start: np.ndarray, setup: Setup) -> None:
        self._image = image
        self._start = start
        self._sampling = setup.sampling
        self._given = setup.given
        self._hypotheses = _hypotheses_of(setup.instrument.coronagraph)
        self._unmoved = image.image.take(self._locate(_HERE, np.zeros(1), False))[0]
        peak = float(np.ptp(self._unmoved))
        noise = max(noise / image.unit, Settings.Covariance.table_accuracy * peak)
        self._log_contrast = np.log(image.contrast(noise))
        self._likelihood = cache(partial(Likelihood, self._hypotheses, peak, noise))

    def propose(self) -> tuple[list[Proposal], bool]:
        """Return the starting points that are worth a fit, the likeliest first. Also say if the image shows a mask."""
        hypotheses = self._hypotheses
        is_blind = self._given.is_blind
        trials = _Trials.joined([self._refine(place) for place in self._survey()])
        ways = _choose_distinct(trials)
        if hypotheses.with_arms and "stop_shape" not in self._given.hold:
            ways.append(self._try(hypotheses.with_arms, trials.best.place, _SEARCH.angles, trials.best.scale).best)

        # Turning the pose of a star beside the mask tries every direction of its tilt.
        off_mask = [each for each in hypotheses.off_mask if each.tilt[0] < _SEARCH.blind_tilt or not is_blind]
        directions = _SEARCH.directions if is_blind else np.r_[_SEARCH.angles, _SEARCH.angles + np.pi]
        beside = self._try(off_mask, disc_grid(_SEARCH.coarse_step, _SEARCH.blind_tilt), directions).best
        blob = self._try(hypotheses.no_mask, disc_grid(_SEARCH.fine_step, 2 * _SEARCH.same_place)).cost.min()
        # Noise can fill in a faint star's dark hole, so frames without a mask must overcome their odds. They need not
        # against a star under a glow, since a glow can mimic any round source.
        blob += Settings.Odds.rare * (not trials.best.hypothesis[0].is_glowing)

        # A source beside the vortex is a companion if a star leaks there too. A loop must not pull it onto the mask.
        seems_unmasked = min(beside.cost[0], blob) < min(way.cost[0] for way in ways)
        is_apart = beside.hypothesis[0].tilt[0] >= Settings.Covariance.companion_range[0] or blob < beside.cost[0]
        is_outshone = seems_unmasked and is_apart and not is_blind and self._shows_a_leak()
        proposals = sorted(map(self._describe, ways if is_outshone else [*ways, beside]), key=lambda each: each.cost)
        least = proposals[0].cost
        return [each for each in proposals if each.cost < least + _SEARCH.worth_trying], is_outshone or least <= blob

    def _shows_a_leak(self) -> bool:
        """Say whether a star leaks through the vortex that was given, although a source beside it is brighter."""
        places = disc_grid(_SEARCH.fine_step, _SEARCH.furthest)
        indices = self._image.indices(places * self._sampling, self._start[None] * (0, 0, 1), False)
        source = self._likelihood(self._hypotheses.make_star(places[self._image.image.take(indices).argmax()], 0), 0)
        stars = self._hypotheses.on_mask[:2]
        return any(source.has_second_star(self._unmoved, self._likelihood(star, 0).image) for star in stars)

    def _locate(self, places: np.ndarray, turns: np.ndarray, mirrored: np.ndarray | bool) -> np.ndarray:
        """Return [trial, point]: where the window falls in the flattened image."""
        poses = np.c_[places * self._sampling, self._start[2] + turns]
        return self._image.indices(self._hypotheses.window * self._sampling, poses, mirrored)

    def _try(
        self,
        hypotheses: list[Hypothesis],
        places: np.ndarray,
        turns: ArrayLike = 0.0,
        scales: ArrayLike = 0.0,
        mirrored: bool = False,
    ) -> _Trials:
        """Try every combination of `places` [n, 2], `turns` and `scales`, apart from what the user holds."""
        given = self._given
        is_off_mask = hypotheses[0].tilt.any()  # its turn is then the direction of the tilt, and not the pupil's
        if not given.is_blind:
            places = _HERE
        if "pupil_angle" in given.hold and not is_off_mask:
            turns = 0.0
            mirrored = False
        if "sampling" in given.hold:
            scales = 0.0
        place, turn = (each.ravel() for each in np.meshgrid(np.arange(len(places)), turns))
        indices = self._locate(places[place], turn, mirrored)
        values = self._image.image.take(indices)
        values -= values.mean(axis=1, keepdims=True)
        of_contrast = self._log_contrast.take(indices).sum(axis=1)
        freedom = Settings.Priors.degrees_of_freedom

        def try_scale(scale: float) -> _Trials:
            costs = np.array(side_by_side(lambda each: self._likelihood(each, scale).cost(values), hypotheses))
            cost = (costs.min(axis=0) - of_contrast) / _SEARCH.overconfidence
            cost += (freedom + 1) / 2 * np.log1p((scale / TABLE.prior[SCALE]) ** 2 / freedom)
            best = np.array(hypotheses)[costs.argmin(axis=0)]
            trials = _Trials(places[place], turn, np.full(len(turn), scale), np.full(len(turn), mirrored), cost, best)
            trials.cost += Settings.Odds.rare if is_off_mask else trials.penalty
            return trials

        return _Trials.joined(list(map(try_scale, np.ravel(scales))))

    def _survey(self) -> Iterator[_Trials]:
        """Try every place, with few angles and scales, and yield the best trial at each of the best places."""
        on_mask = self._hypotheses.on_mask
        angles = _SEARCH.coarse_angles
        near = disc_grid(_SEARCH.coarse_step, Settings.Rough.reach)
        far = disc_grid(Settings.Covariance.companion_step, _SEARCH.furthest)
        parts = [
            self._try(on_mask, near, angles),
            self._try(on_mask[1:], near, angles[:3], _SEARCH.scales[[1, -2]]),
            self._try(on_mask[:2], far[np.hypot(*far.T) > Settings.Rough.reach], angles[:3]),
        ]
        trials = _Trials.joined(parts)
        trials = trials[trials.cost < trials.cost.min() + 2 * _SEARCH.worth_trying]
        for _ in range(_SEARCH.refined_places):
            if len(trials.cost):
                yield trials.best
                trials = trials[np.hypot(*(trials.place - trials.best.place).T) > 3 / 2 * _SEARCH.same_place]

    def _refine(self, trials: _Trials) -> _Trials:
        """Return trials around one: at every angle, and then at every scale, each at some neighbouring places."""
        near = disc_grid(_SEARCH.fine_step, _SEARCH.same_place / 2)
        # Each step has its places, turns, scales and handedness. None keeps those of the best trial so far.
        steps: list[tuple] = [
            (near, None, None, False),
            *[(_HERE, _SEARCH.angles, None, False), (near, None, _SEARCH.scales, False)] * 2,
            (_HERE, _SEARCH.angles, None, True),
            (2 * near, 0.0, 0.0, False),  # as the system was described
        ]
        for places, turns, scales, mirrored in steps:
            best = trials.best
            turns = best.turn if turns is None else turns
            scales = best.scale if scales is None else scales
            more = self._try(self._hypotheses.on_mask, best.place + places, turns, scales, mirrored)
            trials = _Trials.joined([trials, more])
        return trials

    def _describe(self, trials: _Trials) -> Proposal:
        """Return a single one of the `trials` as a proposal."""
        values = self._image.image.take(self._locate(trials.place, trials.turn, trials.mirrored))[0]
        place, turn, scale, mirrored, cost, hypothesis = vars(trials[0]).values()
        amplitudes = self._likelihood(hypothesis, scale).amplitudes(values)
        amplitudes *= self._image.unit * (self._sampling * np.exp(scale)) ** 2
        is_on_mask = not hypothesis.tilt.any()
        pose = self._start + np.r_[place * self._sampling, turn * is_on_mask]
        tilt = rotate(hypothesis.tilt, turn)
        penalty = trials.penalty[0] * is_on_mask
        return Proposal(hypothesis.instrument, pose, scale, bool(mirrored), amplitudes, tilt, cost, penalty)


def _choose_distinct(trials: _Trials) -> list[_Trials]:
    """Return the best trial of each kind: as described, turned, at another scale, and at a second place."""
    is_elsewhere = np.hypot(*(trials.place - trials.best.place).T) > _SEARCH.same_place
    is_scaled = abs(trials.scale) > _SEARCH.same_scale
    is_turned = (abs(trials.turn) > _SEARCH.same_angle) | trials.mirrored
    kinds = np.select([is_elsewhere, is_scaled, is_turned], [3, 2, 1])
    best = {kind: trials[kinds == kind].best for kind in np.unique(kinds)}
    # A symmetric pupil gives the same image when it is turned, so the fit could learn nothing from that start.
    if {0, 1} <= set(best):
        described, turned = (best[kind].cost - best[kind].penalty for kind in (0, 1))
        if abs(turned - described) < _SEARCH.same_cost:
            del best[1]
    return list(best.values())
