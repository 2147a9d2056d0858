"""Starting points for the fit, from one image: where the vortex may be, at which angle and which sampling.

Before anything is known of the night, there are a few hypotheses of what the image may show, and each is tried at many
poses. A trial's cost is minus the logarithm of its rough likelihood, over that of an image in which nothing is known
but the local contrast. That ratio can be compared between poses that cover different pixels. Any trial may take a
companion, at the price of its odds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from vip_qacits._records import PerFrame
from vip_qacits._work import side_by_side
from vip_qacits.fit._pose_search import Magnified, RoughLikelihood, rough_model_error
from vip_qacits.fit._resampler import background_planes, disc_grid
from vip_qacits.fit._settings import SETTINGS, SMALL
from vip_qacits.fit.model._components import Glow, companion_places, square
from vip_qacits.fit.model._coronagraph import Coronagraph
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import ANGLE, ARMS, SCALE, TABLE, TERMS, Instrument
from vip_qacits.fit.model._templates import GAUSSIANS, GLOW, IMAGE, MOVED_X, MOVED_Y, TEMPLATES, UNOCCULTED, Templates
from vip_qacits.fit.training._priors import plausible_changes
from vip_qacits.fit.training._solution import Setup
from vip_qacits.frames._rotation import rotate

_SEARCH = SETTINGS.search
_NEIGHBOURS = 9  # the places around a companion and its own, which together span one that is smeared
_RIDGE = 1e-3  # keeps those from cancelling each other, and a perfect fit from having no cost


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A `mean` image [point] and its `covariance`, of a star with these template `amplitudes` and this `tilt` along x.

    `arms` is the width, in D, of arms that the stop has and its description lacks.
    """

    mean: np.ndarray
    covariance: np.ndarray
    amplitudes: np.ndarray
    tilt: float = 0.0
    arms: float = 0.0
    is_glowing: bool = False


class Hypotheses:
    """The hypotheses for a `coronagraph` as it was described, on `points` that are one Nyquist `step` apart.

    Attributes
    ----------
    on_mask : list of Hypothesis
        A calm night, a shaking star, a strong aberration, and a bright glow.
    off_mask, with_arms, no_mask : list of Hypothesis
        A star beside the mask; arms on a stop that was described without; and a round source with one peak.
    companions, glow : ndarray, shape (any, point)
    neighbours : ndarray, shape (companion, any)
        The nearest companions to each.
    """

    def __init__(self, coronagraph: Coronagraph) -> None:
        self.step = coronagraph.step
        # There are enough points for the search's window at the smallest sampling that it tries.
        self.points = disc_grid(self.step, _SEARCH.radius * self.step / np.exp(_SEARCH.scales[0]))
        self._ideal = ideal = Instrument.ideal(coronagraph)
        fields = Fields(ideal, self.points, np.zeros(2), broadband=False)
        templates = fields.templates()
        self._smooth = templates.smooth
        self._second_order = fields.second_order_speckles()

        places = companion_places()
        places = places[np.hypot(*places.T) > 1]  # a nearer one could pass for the star itself
        self.companions = fields.sources(places)
        self.neighbours = cdist(places, places).argsort(axis=1)[:, :_NEIGHBOURS]

        glow = Glow(templates, self.points, self.step)
        self.glow = glow.images
        moved = SETTINGS.rough.shift * templates.smooth[[MOVED_X, MOVED_Y], 0, -len(self.glow) :].sum(axis=1) / 2
        of_glow = square(np.r_[self.glow, moved] / self.glow[0].max()) + _SEARCH.glow_profile**2 * glow.core

        calm, shaking, aberrated = (self._star(ideal, night) for night in range(3))
        under_glow = shaking.covariance + (_SEARCH.glow * shaking.mean.max()) ** 2 * of_glow
        self.on_mask = [calm, shaking, aberrated, replace(shaking, covariance=under_glow, is_glowing=True)]
        self.off_mask = [self._star(ideal, tilt=tilt) for tilt in _SEARCH.off_mask_tilts]
        self.no_mask = [self._blob(templates, of_glow)]
        self.with_arms = []
        if coronagraph.stop.bare_spiders:
            self.with_arms.append(self._star(ideal.with_terms(_SEARCH.arms * np.eye(TERMS)[ARMS])))

    def source_at(self, place: np.ndarray) -> Hypothesis:
        """Return a steady star at this (x, y) from the vortex."""
        return self._star(self._ideal, 0, np.hypot(*place), np.arctan2(place[1], place[0]))

    def _star(self, instrument: Instrument, night: int = 1, tilt: float = 0.0, turn: float = 0.0) -> Hypothesis:
        """Return a star at this `tilt` and `turn` from x, on one of the three kinds of `night`; by default shaking."""
        coronagraph = instrument.coronagraph
        phase = _SEARCH.phase[night]
        tilts = rotate(np.array([[tilt, 0]]), turn)
        fields = Fields(instrument, self.points, tilts[0], broadband=False)
        templates = fields.templates(self._smooth)
        amplitudes = np.zeros((1, TEMPLATES))
        amplitudes[0, GAUSSIANS] = _SEARCH.light[night]
        amplitudes[0, UNOCCULTED] = coronagraph.train.leakage
        mixture = templates.mixture(amplitudes, tilts)
        images = templates.images(mixture, slice(None))[:, 0]
        changes = plausible_changes(amplitudes[0])
        changes[GLOW] = 0
        by_phase = fields.sensitivity().derivatives(mixture.masked).phase[0]
        roots = [
            changes[:, None] * templates.at(tilts)[0],
            *(SETTINGS.rough.tilt * templates.images(templates.mixture(amplitudes, tilts, axis)) for axis in (0, 1)),
            SETTINGS.rough.shift * images[[MOVED_X, MOVED_Y]],
            phase * np.sqrt(coronagraph.mode_power[:, None]) * by_phase,
        ]
        covariance = square(np.concatenate(roots)) + phase**4 * self._second_order
        covariance += rough_model_error(images[IMAGE], self.points / self.step)
        return Hypothesis(images[IMAGE], covariance, amplitudes[0], tilt, instrument.terms[ARMS])

    def _blob(self, templates: Templates, of_glow: np.ndarray) -> Hypothesis:
        """Return a round source with one peak: a star without the mask, the mask's glow alone, or any blob."""
        star = templates.unmasked[:, templates.unmasked.shape[1] // 2]
        peak = star[IMAGE].max()
        widths = _SEARCH.blob_widths
        blobs = peak * np.exp(-(self.points**2).sum(axis=1) / widths[:, None] ** 2 / 2)
        mean = (star[IMAGE] + blobs[2]) / 2
        moved = np.r_[star[[MOVED_X, MOVED_Y]], blobs[1] * self.points.T / widths[1] ** 2]
        covariance = square(np.r_[blobs / 3, star[[IMAGE]], SETTINGS.rough.shift * moved]) + peak**2 * of_glow / 4
        covariance += rough_model_error(mean / 2, self.points / self.step)
        return Hypothesis(mean, covariance, np.zeros(TEMPLATES))


_hypotheses_of = lru_cache(maxsize=4)(Hypotheses)


class _Likelihood(RoughLikelihood):
    """That of one `hypothesis` for an image with this `peak` and `noise`, with a free flux and perhaps a companion.

    The `interpolation` goes from the points of all the `hypotheses` to those of the `window`.
    """

    def __init__(
        self,
        hypothesis: Hypothesis,
        hypotheses: Hypotheses,
        interpolation: np.ndarray,
        window: np.ndarray,
        peak: float,
        noise: float,
    ) -> None:
        self._hypothesis = hypothesis
        self.image = interpolation @ hypothesis.mean
        self._background = np.r_[hypotheses.glow @ interpolation.T, background_planes(window)]
        self._presumed_flux = peak / hypothesis.mean.max()
        covariance = interpolation @ hypothesis.covariance.astype(np.float32) @ interpolation.T
        covariance = self._presumed_flux**2 * covariance.astype(float)
        covariance += np.diag(_SEARCH.reading_error**2 * covariance.diagonal() + noise**2)
        super().__init__(self.image, covariance, window)
        companions = hypotheses.companions @ (interpolation.T @ self.whiten)
        companions -= np.outer(companions @ self.mean, self.mean) / (self.mean @ self.mean)
        self._companions = companions / np.linalg.norm(companions, axis=1, keepdims=True)
        self._neighbours = hypotheses.neighbours

    def _fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the flux of each trial [trial, point], and its chi-squared without a companion and with the best."""
        white = values @ self.whiten
        flux = (white @ self.mean).clip(0) / (self.mean @ self.mean)
        power = np.einsum("tp,tp->t", white, white)
        chi2 = (power - flux**2 * (self.mean @ self.mean)).clip(_RIDGE**2 * power + SMALL)

        matches = white @ self._companions.T
        places, of_trial = np.unique(matches.argmax(axis=1), return_inverse=True)
        images = self._companions[self._neighbours[places]]
        inverse = np.linalg.inv(images @ images.swapaxes(1, 2) + _RIDGE * np.eye(_NEIGHBOURS))
        near = np.take_along_axis(matches, self._neighbours[places][of_trial], axis=1)
        explained = (near[:, None] @ inverse[of_trial] @ near[:, :, None])[:, 0, 0]
        return flux, chi2, (chi2 - explained).clip(_RIDGE * chi2)

    def cost(self, values: np.ndarray) -> np.ndarray:
        """Return minus the log-likelihood of each trial [trial, point], with the covariance's scale at its best."""
        _, alone, with_companion = self._fit(values)
        half = (values.shape[1] - 4) / 2
        price = 3 / 4 * _SEARCH.overconfidence * np.log(SETTINGS.odds.source)
        return self.log_volume + np.minimum(half * np.log(alone), half * np.log(with_companion) + price)

    def has_second_star(self, values: np.ndarray, other: "_Likelihood") -> bool:
        """Say whether one trial's `values` hold the `other` star beside this one and any glow, and not far fainter."""
        design = np.array([other.image, self.image, self._background[0]]) @ self.whiten
        white = values @ self.whiten
        inverse = np.linalg.pinv(design)
        second, first, _ = fluxes = white @ inverse
        error = np.linalg.norm(inverse[:, 0]) * np.std(white - fluxes @ design)
        return bool(second > max(_SEARCH.second_star_sigmas * error, first / SETTINGS.detection.outshone))

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        """Return the amplitudes of the star, and of any glow, for the `values` [point] of one trial."""
        hypothesis = self._hypothesis
        if hypothesis.is_glowing:
            # A glow can pass for a star of any flux, so the star starts with the share that the hypothesis gives it.
            flux = np.ptp(values) / hypothesis.mean.max() / (1 + _SEARCH.glow)
            amplitudes = flux * hypothesis.amplitudes
            amplitudes[GLOW] = np.linalg.lstsq(self._background.T, values - flux * self.image, rcond=None)[0][:-3]
            return amplitudes
        (of_mean,), _, (chi2,) = self._fit(values[None])
        # A strong aberration leaves nothing like the mean image. Its speckles then tell the flux, to a factor of two.
        of_speckles = np.sqrt(chi2 / len(values)) / 2
        return max(of_mean, max(of_speckles, _SEARCH.least_flux) * self._presumed_flux) * hypothesis.amplitudes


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
        price = np.log(SETTINGS.odds.turned)
        of_turn = np.minimum((self.turn / TABLE.prior[ANGLE]) ** 2 / 2, price * (1 + abs(self.turn)))
        return of_turn + 3 * price * self.mirrored


@dataclass(frozen=True, eq=False)
class Proposal:
    """A starting point: the `pose`, the logarithm of the `scale` of the sampling, the star's `amplitudes` and `tilt`.

    `penalty` is the part of the `cost` that the fit's own priors do not repeat. `arms` is as in `Hypothesis`.
    """

    pose: np.ndarray
    scale: float
    mirrored: bool
    amplitudes: np.ndarray
    tilt: np.ndarray
    arms: float
    cost: float
    penalty: float


class Search:
    """The trials on one `image` with this `noise` per point, around the `start` pose."""

    def __init__(self, image: Magnified, noise: float, start: np.ndarray, setup: Setup) -> None:
        self._image = image
        self._start = start
        self._sampling = setup.sampling
        self._given = setup.given
        self._hypotheses = hypotheses = _hypotheses_of(setup.coronagraph)
        self._window = window = disc_grid(hypotheses.step, _SEARCH.radius * hypotheses.step)
        peak = float(np.ptp(image.image.take(self._locate(np.zeros((1, 2)), np.zeros(1), False))))
        noise = max(noise / image.unit, SETTINGS.covariance.table_accuracy * peak)
        self._log_contrast = np.log(image.contrast(noise)).ravel()

        @cache
        def interpolation(scale: float) -> np.ndarray:
            offsets = (window[:, None] / np.exp(scale) - hypotheses.points) / hypotheses.step
            return np.sinc(offsets.astype(np.float32)).prod(axis=2)

        @cache
        def likelihood(hypothesis: Hypothesis, scale: float) -> _Likelihood:
            return _Likelihood(hypothesis, hypotheses, interpolation(scale), window, peak, noise)

        self._likelihood = likelihood  # which does not refer to the search, so that its cache is freed with it

    def propose(self) -> tuple[list[Proposal], bool]:
        """Return the starting points that are worth a fit, the likeliest first. Also say if the image shows a mask."""
        trials = _Trials.joined([self._refine(place) for place in self._survey()])
        ways = [*_choose_distinct(trials), *self._add_arms(trials.best)]
        beside = self._leave_mask()
        blob = self._try(self._hypotheses.no_mask, disc_grid(_SEARCH.fine_step, 2 * _SEARCH.same_place)).cost.min()
        # A source beside the vortex is a companion if a star leaks there too. A loop must not pull it onto the mask.
        seems_unmasked = min(beside.cost[0], blob) < min(way.cost[0] for way in ways)
        is_apart = beside.hypothesis[0].tilt >= SETTINGS.covariance.companion_range[0] or blob < beside.cost[0]
        is_outshone = seems_unmasked and is_apart and not self._given.is_blind and self._shows_a_leak()
        proposals = sorted(map(self._describe, ways if is_outshone else [*ways, beside]), key=lambda each: each.cost)
        least = proposals[0].cost
        return [each for each in proposals if each.cost < least + _SEARCH.worth_trying], is_outshone or least <= blob

    def _shows_a_leak(self) -> bool:
        """Say whether a star leaks through the vortex that was given, although a source beside it is brighter."""
        places = disc_grid(_SEARCH.fine_step, _SEARCH.furthest)
        brightness = self._image.image.take(
            self._image.indices(places * self._sampling, self._start[None] * (0, 0, 1), False)
        )
        source = self._likelihood(self._hypotheses.source_at(places[brightness.argmax()]), 0.0)
        values = self._image.image.take(self._locate(np.zeros((1, 2)), np.zeros(1), False))[0]
        return any(source.has_second_star(values, self._likelihood(star, 0.0)) for star in self._hypotheses.on_mask[:2])

    def _locate(self, places: np.ndarray, turns: np.ndarray, mirrored: np.ndarray | bool) -> np.ndarray:
        """Return [trial, point]: where the window falls in the flattened image."""
        poses = np.c_[places * self._sampling, self._start[2] + turns]
        return self._image.indices(self._window * self._sampling, poses, mirrored)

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
        is_off_mask = hypotheses[0].tilt > 0  # its turn is then the direction of the tilt, and not the pupil's
        if not given.is_blind:
            places = np.zeros((1, 2))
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
        freedom = SETTINGS.priors.degrees_of_freedom

        def try_scale(scale: float) -> _Trials:
            costs = np.array(side_by_side(lambda each: self._likelihood(each, scale).cost(values), hypotheses))
            cost = (costs.min(axis=0) - of_contrast) / _SEARCH.overconfidence
            cost += (freedom + 1) / 2 * np.log1p((scale / TABLE.prior[SCALE]) ** 2 / freedom)
            best = np.array(hypotheses)[costs.argmin(axis=0)]
            trials = _Trials(places[place], turn, np.full(len(turn), scale), np.full(len(turn), mirrored), cost, best)
            trials.cost += np.log(SETTINGS.odds.turned) if is_off_mask else trials.penalty
            return trials

        return _Trials.joined(list(map(try_scale, np.ravel(scales))))

    def _survey(self) -> Iterator[_Trials]:
        """Try every place, with few angles and scales, and yield the best trial at each of the best places."""
        on_mask = self._hypotheses.on_mask
        angles = _SEARCH.coarse_angles
        near = disc_grid(_SEARCH.coarse_step, SETTINGS.rough.reach)
        far = disc_grid(_SEARCH.far_step, _SEARCH.furthest)
        far = far[np.hypot(*far.T) > SETTINGS.rough.reach]
        parts = [
            self._try(on_mask, near, angles),
            self._try(on_mask[1:], near, angles[:3], _SEARCH.scales[[1, -2]]),
            self._try(on_mask[:2], far, angles[:3]),
        ]
        trials = _Trials.joined(parts)
        trials = trials[trials.cost < trials.cost.min() + 2 * _SEARCH.worth_trying]
        for _ in range(_SEARCH.refined_places):
            if len(trials.cost):
                yield trials.best
                trials = trials[np.hypot(*(trials.place - trials.best.place).T) > 3 / 2 * _SEARCH.same_place]

    def _refine(self, trials: _Trials) -> _Trials:
        """Return trials around one: at every angle, and then at every scale, each at some neighbouring places."""
        here = np.zeros((1, 2))
        near = disc_grid(_SEARCH.fine_step, _SEARCH.same_place / 2)
        # Each step has its places, turns, scales and handedness. None keeps those of the best trial so far.
        steps: list[tuple] = [
            (near, None, None, False),
            *[(here, _SEARCH.fine_angles, None, False), (near, None, _SEARCH.scales, False)] * 2,
            (here, _SEARCH.fine_angles, None, True),
            (2 * near, 0.0, 0.0, False),  # as the system was described
        ]
        for places, turns, scales, mirrored in steps:
            best = trials.best
            turns = best.turn if turns is None else turns
            scales = best.scale if scales is None else scales
            more = self._try(self._hypotheses.on_mask, best.place + places, turns, scales, mirrored)
            trials = _Trials.joined([trials, more])
        return trials

    def _add_arms(self, best: _Trials) -> list[_Trials]:
        """Return the best angle at the `best` place for a stop with arms, unless it cannot have any more."""
        with_arms = self._hypotheses.with_arms
        if not with_arms or "stop_shape" in self._given.hold:
            return []
        return [self._try(with_arms, best.place, _SEARCH.fine_angles, best.scale).best]

    def _leave_mask(self) -> _Trials:
        """Return the best star beside the mask. Turning the pose tries every direction of its tilt."""
        is_blind = self._given.is_blind
        off_mask = [each for each in self._hypotheses.off_mask if each.tilt < _SEARCH.blind_tilt or not is_blind]
        directions = _SEARCH.coarse_directions if is_blind else _SEARCH.fine_directions
        return self._try(off_mask, disc_grid(_SEARCH.coarse_step, _SEARCH.blind_tilt), directions).best

    def _describe(self, trial: _Trials) -> Proposal:
        """Return one trial as a proposal."""
        hypothesis = trial.hypothesis[0]
        scale = trial.scale[0]
        values = self._image.image.take(self._locate(trial.place, trial.turn, trial.mirrored))[0]
        amplitudes = self._likelihood(hypothesis, scale).amplitudes(values)
        amplitudes *= self._image.unit * (self._sampling * np.exp(scale)) ** 2
        tilt = rotate(np.array([hypothesis.tilt, 0]), trial.turn[0])
        if hypothesis.tilt:
            trial = replace(trial, turn=np.zeros(1))
        pose = self._start + np.r_[trial.place[0] * self._sampling, trial.turn]
        mirrored = bool(trial.mirrored[0])
        return Proposal(pose, scale, mirrored, amplitudes, tilt, hypothesis.arms, trial.cost[0], trial.penalty[0])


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
