"""The objective U, which is minus the logarithm of the posterior, and the weights that it holds fixed for one round.

    U = 1/(2 tau) sum over frames of (r_i^T C^-1 r_i / q_i + |eta_i|^2)  +  1/2 |x|^2  +  1/2 |priors|^2  +  h . z

r_i is what the model leaves of frame i, C its covariance, and q_i the scale of that frame's variance. eta_i holds the
frame's own parameters and x the static speckles s, both in units of their priors. tau frames count as one. The term in
the shared parameters z makes up for fitting each frame's amplitudes, and not integrating them out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._components import square
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import (
    AMPLITUDES,
    ANGLE,
    BEFORE_MASK,
    BLUR,
    GEOMETRY,
    OPTICS,
    SCALE,
    SHARED,
    TABLE,
    VORTEX,
    Instrument,
)
from vip_qacits.fit.model._templates import BESIDE_CORE, BLURRED, CORE, IMAGE, TABLE_RANGE
from vip_qacits.fit.training._covariance import (
    BANDS,
    GLOW_PROFILE,
    LOW_ORDERS,
    PHASE,
    PIXEL_NOISE,
    Covariance,
    projector,
    whitener,
)
from vip_qacits.fit.training._priors import (
    Periodogram,
    Posterior,
    Priors,
    SeparateFits,
    amplitude_modes,
    estimate_priors,
)
from vip_qacits.fit.training._solution import (
    MOTION,
    OWN_AMPLITUDES,
    SHIFT,
    TILT,
    TURN,
    Linearised,
    Solution,
    Track,
    TrainingData,
)
from vip_qacits.frames._rotation import rotate

_COVARIANCE = SETTINGS.covariance


@dataclass(frozen=True, eq=False)
class Noise:
    """One covariance: the `variances` of its components, and the rms flux of a companion at each place."""

    variances: np.ndarray
    companions: np.ndarray


class Weights:
    """All that the objective holds fixed for one round, estimated from the frames `linearised` about a `solution`.

    The estimates start from the `last` round's weights and posterior. `correlation_time` is measured unless it is
    given. If it `is_late`, the motion and the companions stay as they were: those choices change by leaps, and could go
    back and forth for ever.

    Attributes
    ----------
    covariance, changing, static
        The components, and their variances in a frame's own residual and in the one that all frames share.
    whiten, log_volume
        The matrix that makes a frame's errors white and removes a plane, and half the log-determinant of those errors.
    design : ndarray, shape (frame, parameter, point)
        That of the frames, whitened.
    static_root : ndarray, shape (point, point)
        The Cholesky factor of C_s, the static speckles' covariance.
    variance_scale : ndarray, shape (frame,)
        q_i: each frame's covariance over the usual one.
    correlation_time : float
        tau: how many frames are worth one independent one, since aberrations change slowly.
    modes : ndarray, shape (mode, template)
        The ways in which the amplitudes vary.
    track, priors
        The priors of the poses, and of the shared parameters.
    """

    def __init__(
        self,
        data: TrainingData,
        solution: Solution,
        linearised: Linearised,
        last: "tuple[Weights, Posterior] | None" = None,
        correlation_time: float | None = None,
        is_late: bool = False,
    ) -> None:
        before = last[0] if last else None
        self._is_late = is_late
        self._data = data
        self._solution = solution
        self._linearised = linearised
        self._companions = companions = linearised.cached.companions
        self._steps = _COVARIANCE.later_steps if before else _COVARIANCE.first_steps
        self.covariance = Covariance(data, solution, linearised)
        self.changing: Noise = self._estimate_changing(before)
        of_companions = companions.covariance(self.changing.companions)
        of_frame = self.covariance.total(self.changing.variances) + of_companions
        self.whiten, self.log_volume = whitener(of_frame, linearised.planes)
        self.design = self.whiten_images(linearised.design)

        fits = SeparateFits(solution.amplitudes, self.design, linearised.changing @ self.whiten)
        self.track = solution.track
        measured_time = before.correlation_time if before and is_late else 1.0
        if not (data.is_one_frame or is_late):
            self.track, measured_time = self._follow_motion(fits)
        self.correlation_time: float = correlation_time or measured_time

        self.displacement = solution.resampler.motion(self.track.expected, solution.poses)
        steps, errors, chi2 = fits.solve(self.displacement, self.track.scatter)
        fitted = solution.amplitudes + steps[:, OWN_AMPLITUDES]
        mean_error = errors[:, OWN_AMPLITUDES, OWN_AMPLITUDES].mean(axis=0)
        self.modes = amplitude_modes(solution.shared[AMPLITUDES], fitted, mean_error)
        usual_chi2 = max(np.median(chi2), _COVARIANCE.least_chi2 * len(self.whiten))
        self.variance_scale: np.ndarray = np.maximum(chi2 / usual_chi2, 1)

        on_track = replace(solution, track=self.track)
        self.priors: Priors = estimate_priors(
            data, on_track, linearised.cached.open_flux, last and (last[0].priors, last[1])
        )
        self.static: Noise = self._estimate_static(before, of_frame * self.correlation_time / len(chi2) + of_companions)
        static = self.covariance.total(self.static.variances) + companions.covariance(self.static.companions)
        static += of_companions + np.diag((_COVARIANCE.mixture_accuracy * linearised.starlight) ** 2)
        self.static_root = np.linalg.cholesky(static)

    @property
    def new_speckles(self) -> np.ndarray:
        """The variances of a later frame's change, should the speckles that seem static give way to others."""
        variances = 2 * self.static.variances
        variances[PHASE] += _COVARIANCE.changing_phase * np.r_[self.priors.phase[:-1], 0] * self.covariance.units[PHASE]
        return variances

    def whiten_images(self, images: np.ndarray) -> np.ndarray:
        """Return `images` [..., point] times `whiten`, as one product, which is faster than one for each frame."""
        return (images.reshape(-1, len(self.whiten)) @ self.whiten).reshape(images.shape)

    def _estimate_changing(self, before: "Weights | None") -> Noise:
        """Estimate C, the covariance of the frames about their mean."""
        data = self._data
        covariance = self.covariance
        count = len(data.times)
        no_companions = np.zeros(len(self._companions.images))
        least = np.zeros(len(covariance.units))
        pixel_noise = max(data.given.noise or 0, data.pixel_noise * data.is_one_frame)
        least[PIXEL_NOISE] = pixel_noise**2 * covariance.units[PIXEL_NOISE]
        if data.is_one_frame:  # all but its pixels' noise counts as static
            return Noise(least, no_companions)

        samples = self._linearised.changing * np.sqrt(count / (count - 1))
        start = Noise(covariance.share(np.mean(samples**2)), no_companions)
        if before and len(before.variance_scale) > 1:
            start = before.changing
        if before and len(before.variance_scale) == count:
            samples /= np.sqrt(before.variance_scale)[:, None]
        own = self._linearised.design.mean(axis=0)[: SHIFT.stop if data.given.is_blind else TILT.stop]
        # A companion is at any one place for only part of the night, so it counts as a few samples.
        return self._estimate(start, samples, own, np.zeros(1), least, independent=min(count - 1, 4))

    def _estimate_static(self, before: "Weights | None", of_the_mean: np.ndarray) -> Noise:
        """Estimate C_s, the covariance of the static speckles, from the mean frame. Its own error is `of_the_mean`."""
        linearised = self._linearised
        solution = self._solution
        design = linearised.design.mean(axis=0)
        by_optics = np.tensordot(linearised.shares.mean(axis=0), linearised.slopes, 1)
        by_shared = np.r_[by_optics, design[OWN_AMPLITUDES], design[MOTION], linearised.by_scale_and_blur.mean(axis=0)]
        # Parameters that have a prior are part of the residual and of its covariance. The rest explain what they can.
        free = TABLE.name == "jitter"
        free[VORTEX] = self._data.given.is_blind
        departure = solution.shared - self.priors.means[:SHARED]
        residual = linearised.residual.mean(axis=0) + solution.speckles + departure[~free] @ by_shared[~free]
        residual = project_out(linearised.planes, residual[None])
        known = of_the_mean + square(by_shared[~free] * np.sqrt(self.priors.variances[:SHARED][~free, None]))

        start = Noise(self.covariance.share(np.mean(residual**2) / 10), np.zeros(len(self._companions.images)))
        start.variances[: len(BANDS) - 1] = 0  # those bands are parameters of their own
        # One mean image can show less of a glow's departure from the templates than there is.
        least = np.zeros(len(start.variances))
        glow_error = _COVARIANCE.glow_accuracy * abs(linearised.glow).max()
        least[GLOW_PROFILE] = glow_error**2 * self.covariance.units[GLOW_PROFILE]
        explained = np.r_[by_shared[free], design[TILT]]
        return self._estimate(before.static if before else start, residual, explained, known, least, independent=1)

    def _estimate(
        self,
        start: Noise,
        residuals: np.ndarray,
        design: np.ndarray,
        known: np.ndarray,
        least: np.ndarray,
        independent: int,
    ) -> Noise:
        """Estimate the variances, which may not fall below the `least`, and then look for companions.

        The `residuals` are worth so many `independent` ones. The `design` and the `known` are as in `Covariance`.
        """
        design = np.r_[design, self._linearised.planes]
        with_companions = known + self._companions.covariance(start.companions)
        variances = self.covariance.estimate(start.variances, residuals, design, with_companions, self._steps)
        variances = np.maximum(variances, least)
        if self._is_late:
            return Noise(variances, start.companions)
        weights = projector(self.covariance.total(variances) + known, design)
        return Noise(variances, self._companions.detect(weights, residuals, independent))

    def _follow_motion(self, fits: SeparateFits) -> tuple[Track, float]:
        """Return the track that each frame's own fit of its motion shows, and the frames' correlation time."""
        data = self._data
        solution = self._solution
        sampling = solution.resampler.sampling
        given = data.given_poses
        shift = SETTINGS.priors.free_shift * data.given.is_blind
        turn = SETTINGS.priors.free_turn * ("pupil_angle" not in data.given.hold)
        steps, errors, chi2 = fits.solve(np.zeros_like(given), np.array([shift, shift, turn]))

        # The low orders of the changing phase are what passes for motion, so they have the spectrum of its errors.
        residual = self._linearised.changing @ self.whiten - (steps[:, None] @ self.design)[:, 0]
        spectrum = np.sqrt(solution.instrument.coronagraph.mode_power[LOW_ORDERS, None])
        patterns = self._linearised.derivatives.phase[0, LOW_ORDERS] * spectrum @ self.whiten
        periodogram = Periodogram(data.times, residual @ patterns.T)
        correlation_time = periodogram.correlation_time(solution.tilt + steps[:, TILT])

        variances = errors.diagonal(axis1=1, axis2=2) * np.maximum(chi2 / np.median(chi2), 1)[:, None]
        measured = solution.resampler.moved(solution.poses, steps[:, MOTION]) - given
        usual = SETTINGS.variation
        shifts = periodogram.split_motion(
            measured[:, :2] / sampling, variances[:, SHIFT].mean(axis=1), usual.usual_shift
        )
        turns = periodogram.split_motion(measured[:, 2:], variances[:, TURN], usual.usual_turn)
        expected = given + (solution.track.expected - given).mean(axis=0) + np.c_[shifts.drift * sampling, turns.drift]
        track = Track(expected, np.array([shifts.scatter, shifts.scatter, turns.scatter]), shifts.drift_variance)
        return track, max(correlation_time, len(given) / _COVARIANCE.most_independent, 1.0)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A point at which U is evaluated, or a step: `shared` (z), `speckles` (x) and `own` [frame, any] (eta)."""

    shared: np.ndarray
    speckles: np.ndarray
    own: np.ndarray

    def plus(self, step: "Unknowns", length: float) -> "Unknowns":
        """Return the point after this share of a step."""
        return Unknowns(*(here + length * change for here, change in zip(vars(self).values(), vars(step).values())))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The `value` of U at some `unknowns`, with the whitened residuals of the `frames` and of the `priors`.

    `misfit` [point] is the mean frame less its model, without the static speckles.
    """

    unknowns: Unknowns
    instrument: Instrument
    frames: np.ndarray
    priors: np.ndarray
    misfit: np.ndarray
    value: float


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivatives of the whitened model and priors.

    `shared` and `own` are [frame, unknown, point]. That by the speckles is `speckles` [speckle, point] times each
    frame's `brightness`. `priors` is [prior, shared parameter]. Each frame's terms count with this `weight`, 1 / tau.
    `volume` [shared parameter] is h.
    """

    shared: np.ndarray
    own: np.ndarray
    speckles: np.ndarray
    brightness: np.ndarray
    priors: np.ndarray
    weight: float
    volume: np.ndarray


class Objective:
    """U for some `weights`, about a `solution` at which the frames were `linearised`.

    Attributes
    ----------
    jacobian : Jacobian
        The derivatives there.
    own_star : ndarray, shape (own parameter, axis)
        What each of a frame's own parameters adds to the star's position, in lambda/D.
    """

    def __init__(self, solution: Solution, linearised: Linearised, weights: Weights) -> None:
        self._solution = solution
        self._linearised = linearised
        self._weights = weights
        self._per_frame = weights.variance_scale**-0.5
        self._angle = solution.poses[:, 2].mean()
        # [own parameter, parameter]: all that one frame may do on its own, each in units of its prior.
        others = np.diag(np.r_[[SETTINGS.priors.tilt] * 2, weights.track.scatter])
        self._own_modes = block_diag(weights.modes, others[others.any(axis=1)])
        self.own_star = self._own_modes[:, TILT] + self._own_modes[:, SHIFT]
        # The halos, the glow and the unocculted star are taken to change linearly with the geometry and the optics.
        self._others_by_geometry = linearised.by_geometry(
            replace(linearised.mixture, masked=0 * linearised.mixture.masked)
        )
        self.jacobian = self._differentiate()

    def start(self) -> Evaluation:
        """Evaluate U at the unknowns that come nearest to the solution."""
        solution = self._solution
        templates = self._linearised.templates
        deviations = solution.amplitudes - solution.shared[AMPLITUDES]
        own = np.c_[deviations, solution.tilt - templates.centre, self._weights.displacement]
        # The nearest is the one whose image is most alike, since the amplitudes can trade against each other.
        design = self._weights.design.mean(axis=0)
        modes = self._own_modes @ design
        in_units = np.linalg.solve(modes @ modes.T + 1e-3 * np.eye(len(modes)), modes @ design.T @ own.T).T
        speckles = solve_triangular(self._weights.static_root, solution.speckles, lower=True)
        return self._evaluate(
            Unknowns(solution.shared, speckles, in_units), solution.instrument, templates.masked[IMAGE]
        )

    def _expand_own(self, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each frame's amplitudes, its tilt, and its motion from the track."""
        own = unknowns.own @ self._own_modes
        amplitudes = unknowns.shared[AMPLITUDES] + own[:, OWN_AMPLITUDES]
        return amplitudes, self._linearised.templates.centre + own[:, TILT], own[:, MOTION]

    def _move_points(self, change: np.ndarray) -> np.ndarray:
        """Return the fitting region, which stays where it is on the detector, as seen after this `change` of z."""
        return rotate(self._linearised.points - change[VORTEX], -change[ANGLE]) / np.exp(change[SCALE])

    def allows(self, unknowns: Unknowns) -> bool:
        """Say whether the weights can hold at these unknowns, which they do not for a star of quite another flux."""
        amplitudes, tilt, _ = self._expand_own(unknowns)
        flux = min(unknowns.shared[AMPLITUDES] @ CORE, np.mean(amplitudes @ CORE))
        within_table = abs(tilt - self._linearised.templates.centre).max() < 2 * TABLE_RANGE
        return bool(within_table and flux > self._solution.flux / SETTINGS.minimum.most_dimming)

    def __call__(self, unknowns: Unknowns) -> Evaluation:
        """Evaluate U, with the wavefront, the pose and the tilts in full. The field is linear in the stop's changes."""
        shared = unknowns.shared
        change = shared - self._solution.shared
        templates = self._linearised.templates
        instrument = replace(self._solution.instrument, terms=shared[OPTICS])
        table = Fields(instrument, self._move_points(change), templates.centre).point_source()
        table = table * np.exp(-2 * change[SCALE]) + shared[BLUR] * templates.masked[BLURRED]
        return self._evaluate(unknowns, instrument, table)

    def _evaluate(self, unknowns: Unknowns, instrument: Instrument, table: np.ndarray) -> Evaluation:
        """Evaluate U, given the `instrument` at these unknowns and its `table` of a point source."""
        linearised = self._linearised
        weights = self._weights
        change = unknowns.shared - self._solution.shared
        amplitudes, tilt, motion = self._expand_own(unknowns)
        templates = replace(linearised.templates, masked=table[None])
        model = templates.images(templates.mixture(amplitudes, tilt))
        model += np.tensordot(change[GEOMETRY], self._others_by_geometry, 1)
        model += amplitudes[:, BESIDE_CORE] @ (change[OPTICS] @ linearised.cached.slopes)
        own_motion = motion - weights.displacement
        own_motion[:, :2] += self._turn_to_frames(change[VORTEX]) - change[VORTEX]
        model += (own_motion[:, None] @ linearised.design[:, MOTION])[:, 0]
        misfit = np.mean(linearised.observed - model, axis=0)
        model += np.outer(linearised.brightness, weights.static_root @ unknowns.speckles)

        residual = (linearised.observed - model) @ weights.whiten * self._per_frame[:, None]
        priors = self._compare_with_priors(unknowns.shared)[0]
        of_frames = (np.sum(residual**2) + np.sum(unknowns.own**2)) / weights.correlation_time
        value = (of_frames + np.sum(unknowns.speckles**2) + np.sum(priors**2)) / 2 + self.jacobian.volume @ change
        return Evaluation(unknowns, instrument, residual, priors, misfit, float(value))

    def _turn_to_frames(self, shift: np.ndarray) -> np.ndarray:
        """Return [..., frame, 2]: a `shift` [..., 2] along the mean pose's axes, along those of each frame."""
        return rotate(shift[..., None, :], self._angle - self._solution.poses[:, 2])

    def _compare_with_priors(self, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far the shared parameters are from their priors, in sigma, and the derivatives of that."""
        priors = self._weights.priors
        spread = np.sqrt(priors.variances)
        residuals = (priors.rows @ shared - priors.means) / spread
        derivatives = priors.rows / spread[:, None]
        # One frame cannot tell a fainter star from more aberration, and then the least aberration is the best guess.
        if len(self._solution.tilt) == 1:
            return residuals, derivatives
        # A brighter star needs less aberration for the same speckles, so a prior on the phase alone would favour a
        # bright star. Integrating over the phase would cancel that, and so does a prior on the speckles' brightness,
        # which goes as the flux times the square of the phase.
        flux = shared[AMPLITUDES] @ CORE
        factor = np.sqrt(flux / self._solution.flux)
        residuals[BEFORE_MASK] *= factor
        derivatives[BEFORE_MASK] *= factor
        derivatives[BEFORE_MASK, AMPLITUDES] = np.outer(residuals[BEFORE_MASK], CORE / flux / 2)
        return residuals, derivatives

    def _differentiate(self) -> Jacobian:
        """Return the derivatives at the solution."""
        linearised = self._linearised
        weights = self._weights
        per_frame = self._per_frame[:, None, None]
        design = weights.design * per_frame
        own = self._own_modes @ design
        by_shared = [
            np.tensordot(linearised.shares * per_frame[:, 0], weights.whiten_images(linearised.slopes), 1),
            design[:, OWN_AMPLITUDES],
            self._turn_to_frames(np.eye(2)).swapaxes(0, 1) @ design[:, SHIFT],
            design[:, TURN, None],
            weights.whiten_images(linearised.by_scale_and_blur) * per_frame,
        ]
        # Integrating over a frame's amplitudes adds log det(1 + A A^T) / (2 tau), where A is `own`; h is its gradient.
        # Without it, their prior would favour any optics whose image changes much for a small amplitude.
        normal = own @ own.swapaxes(1, 2) + np.eye(own.shape[1])
        by_images = (np.linalg.inv(normal)[:, : len(weights.modes)] * per_frame) @ own
        factors = by_images.sum(axis=0) @ weights.whiten.T / weights.correlation_time
        return Jacobian(
            shared=np.concatenate(by_shared, axis=1),
            own=own,
            speckles=weights.static_root.T @ weights.whiten,
            brightness=linearised.brightness * self._per_frame,
            priors=self._compare_with_priors(self._solution.shared)[1],
            weight=1 / weights.correlation_time,
            volume=linearised.gradient(weights.modes, factors),
        )

    def solution(self, point: Evaluation) -> Solution:
        """Return the solution at a point. The change of its pose is taken up by moving the frames."""
        unknowns = point.unknowns
        before = self._solution.resampler
        track = self._weights.track
        change = unknowns.shared - self._solution.shared
        amplitudes, tilt, motion = self._expand_own(unknowns)
        expected = track.expected + np.r_[before.to_pixels(change[VORTEX], self._angle), change[ANGLE]]
        resampler = replace(before, points=self._move_points(change), sampling=before.sampling * np.exp(change[SCALE]))
        shared = unknowns.shared.copy()
        shared[VORTEX] = 0
        return Solution(
            instrument=point.instrument,
            resampler=resampler,
            shared=shared,
            speckles=self._weights.static_root @ unknowns.speckles * np.exp(2 * change[SCALE]),
            amplitudes=amplitudes,
            tilt=tilt,
            poses=resampler.moved(expected, motion),
            track=replace(track, expected=expected),
        )
