"""From a starting point to the nearest minimum of U.

Each round estimates the weights at the present solution, and then lowers U by a Levenberg-Marquardt step. With z the
shared parameters, x the speckles and eta_i the own parameters of frame i, the step's equations are

    [ A      B_i ] [ z, x  ]   [ g   ]
    [ B_i^T  D_i ] [ eta_i ] = [ g_i ].

No frame's eta meets another's, so each is eliminated on its own, by the Schur complement A - sum of B_i D_i^-1 B_i^T.
The speckles go the same way. That leaves about a hundred equations, which can be solved again and again with more or
less damping.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, optimize

from vip_qacits._work import Rounds
from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import SETTINGS, SMALL
from vip_qacits.fit.model._components import square
from vip_qacits.fit.model._parameters import AMPLITUDES, ANGLE, SCALE, SHARED, TABLE, VORTEX
from vip_qacits.fit.model._templates import CORE
from vip_qacits.fit.training._covariance import GLOW_PROFILE, PIXEL_NOISE, inverse_root
from vip_qacits.fit.training._objective import Evaluation, Jacobian, Objective, Unknowns, Weights
from vip_qacits.fit.training._priors import Posterior, list_positive, multiply_each
from vip_qacits.fit.training._solution import CachedTemplates, Linearised, Solution, TrainingData

_MINIMUM = SETTINGS.minimum
_RIDGE = 1e-11  # keeps equations solvable that only a prior of rounding size holds


class NormalEquations:
    """The equations of a `jacobian`. The shared parameters listed in `positive` may not go below zero."""

    def __init__(self, jacobian: Jacobian, positive: np.ndarray) -> None:
        self._jacobian = jacobian
        self._positive = positive
        count = jacobian.shared.shape[1]
        own = jacobian.own
        brightness = jacobian.brightness

        # Each frame's own parameters, with D_i = L_i L_i^T and the overlaps L_i^-1 B_i^T.
        own_roots = np.linalg.cholesky(own @ own.swapaxes(1, 2) + np.eye(own.shape[1]))
        self._own_inverse = np.linalg.inv(own_roots)
        unit_own = self._own_inverse @ own
        on_shared = unit_own @ jacobian.shared.swapaxes(1, 2)
        on_speckles = (unit_own * brightness[:, None, None]).reshape(-1, own.shape[2]) @ jacobian.speckles.T
        self._overlaps = np.c_[on_shared.reshape(-1, count), on_speckles]

        flat = jacobian.shared.swapaxes(0, 1).reshape(count, -1)
        mixed = np.tensordot(brightness, jacobian.shared, 1) @ jacobian.speckles.T
        among_speckles = brightness @ brightness * (jacobian.speckles @ jacobian.speckles.T)
        normal = np.block([[flat @ flat.T, mixed], [mixed.T, among_speckles]])
        normal = jacobian.weight * (normal - square(self._overlaps))

        self._speckle_inverse = inverse_root(normal[count:, count:] + np.eye(len(among_speckles)))
        self._coupling = self._speckle_inverse @ normal[count:, :count]
        self._of_frames = normal[:count, :count] - square(self._coupling)
        self._reduced = self._of_frames + square(jacobian.priors)
        self._shared_inverse = _inverse_root(self._reduced)
        self.covariance = square(self._shared_inverse)  # the posterior's, of the shared parameters

    @property
    def log_determinant(self) -> float:
        """Half the logarithm of the determinant of all the equations, with each frame counting by its weight."""
        of_frames = np.log(self._own_inverse.diagonal(axis1=1, axis2=2)).sum() * self._jacobian.weight
        return -float(
            of_frames + np.log(self._speckle_inverse.diagonal()).sum() + np.log(self._shared_inverse.diagonal()).sum()
        )

    def step(self, here: Evaluation, damping: np.ndarray) -> Unknowns:
        """Return the step from `here`, with `damping` [unknown] added to the shared parameters' precision."""
        shared_side, speckle_side, own_side = self._reduce_sides(here)
        inverse = _inverse_root(self._reduced + np.diag(damping))
        shared = self._solve_bounded(inverse, shared_side - here.priors @ self._jacobian.priors, here.unknowns.shared)
        speckles = (speckle_side - self._coupling @ shared) @ self._speckle_inverse
        own_side -= (self._overlaps @ np.r_[shared, speckles]).reshape(own_side.shape)
        return Unknowns(shared, speckles, (own_side[:, None] @ self._own_inverse)[:, 0])

    def posterior(self, here: Evaluation) -> Posterior:
        """Return what the frames say of the shared parameters, as seen from `here`."""
        side = self._reduce_sides(here)[0]
        values = here.unknowns.shared

        def under(widening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            priors = self._jacobian.priors / np.sqrt(widening)[:, None]
            inverse = _inverse_root(self._of_frames + square(priors))
            step = self._solve_bounded(inverse, side - here.priors / np.sqrt(widening) @ priors, values)
            return step, square(inverse)

        return under

    def _reduce_sides(self, here: Evaluation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the right-hand sides after the eliminations: of the shared parameters without priors, x and eta."""
        jacobian = self._jacobian
        count = len(self._reduced)
        own_side = multiply_each(self._own_inverse, multiply_each(jacobian.own, here.frames) - here.unknowns.own)
        shared_side = multiply_each(jacobian.shared, here.frames).sum(axis=0)
        speckle_side = jacobian.speckles @ (jacobian.brightness @ here.frames)
        side = jacobian.weight * (np.r_[shared_side, speckle_side] - own_side.ravel() @ self._overlaps)
        speckle_side = self._speckle_inverse @ (side[count:] - here.unknowns.speckles)
        return side[:count] - jacobian.volume - speckle_side @ self._coupling, speckle_side, own_side

    def _solve_bounded(self, inverse: np.ndarray, side: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Solve for the step that takes none of the positive `values` below zero, given the matrix's `inverse` root."""
        free = (inverse @ side) @ inverse
        # The multipliers of the bounds solve a small non-negative problem of their own, which is several times faster
        # than scipy.optimize.lsq_linear on the whole.
        columns = inverse[:, self._positive]
        size = np.linalg.norm(columns, axis=0)
        root = np.linalg.cholesky(square(columns / size) + 10 * _RIDGE * np.eye(len(size)))
        shortfall = linalg.solve_triangular(root, -(values + free)[self._positive] / size, lower=True)
        multipliers = optimize.nnls(root.T, shortfall, maxiter=1000)[0] / size
        step = free + (columns @ multipliers) @ inverse
        step[self._positive] = np.maximum(step[self._positive], -values[self._positive])  # but for rounding, it is
        return step

    def variances(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return the posterior variance of some sums of the unknowns, leaving out each frame's own noise.

        Each sum has the factors `shared` [sum, unknown] and `own` [sum, frame, own parameter].
        """
        count = shared.shape[1]
        in_units = multiply_each(self._own_inverse, own).reshape(len(own), -1)
        through = np.pad(shared, ((0, 0), (0, len(self._coupling)))) - in_units @ self._overlaps
        of_speckles = through[:, count:] @ self._speckle_inverse.T
        of_shared = (through[:, :count] - of_speckles @ self._coupling) @ self._shared_inverse.T
        return (of_speckles**2).sum(axis=1) + (of_shared**2).sum(axis=1)


def _inverse_root(normal: np.ndarray) -> np.ndarray:
    """Return `inverse_root` of a matrix whose unknowns have very different units."""
    scale = normal.diagonal() ** -0.5
    return inverse_root(normal * np.outer(scale, scale) + _RIDGE * np.eye(len(scale))) * scale


@dataclass(frozen=True)
class Variances:
    """The posterior variances of the mean star's x and y in (lambda/D)^2, of the flux's logarithm, and of the gain.

    The gain is the scale of the star's motion about its mean.
    """

    star: np.ndarray
    flux: float
    gain: float


class LevenbergMarquardt:
    """The rounds that fit the frames in `data`, from one starting `solution`.

    It goes on from an `earlier` fit, or else is one of several that are compared. `penalty` is minus the logarithm of
    its prior odds among those. Templates that were `cached` are used for as long as they serve.

    Attributes
    ----------
    solution, weights, linearised, variances, covariance
        As the last round left them. `covariance` is the posterior's of the shared parameters.
    rounds : int
        How many have been made.
    fall : float
        By how much the last one lowered U.
    misfit : float
        The rms of the mean frame less the optics' image, over that of the starlight. It includes speckles and noise.
    converged : bool
        Whether more rounds would leave the star and its flux where they are.
    cost, gain : float
        Minus the logarithm of the evidence, which is U with all unknowns integrated out by Laplace's method; and by how
        much the last round lowered it.
    """

    weights: Weights
    linearised: Linearised
    variances: Variances
    covariance: np.ndarray

    def __init__(
        self,
        data: TrainingData,
        solution: Solution,
        earlier: Self | None = None,
        penalty: float = 0.0,
        cached: CachedTemplates | None = None,
    ) -> None:
        self.data = data
        self.solution = solution
        self.rounds = 0
        self.cost = self.fall = self.gain = self.misfit = self._last_move = np.inf
        self.converged = False
        self.penalty = penalty
        self._cached = cached
        self._move = np.zeros(3)
        self._is_final = earlier is not None
        self._damping = _MINIMUM.later_damping if earlier else _MINIMUM.first_damping
        self._last: tuple[Weights, Posterior] | None = earlier._last if earlier else None  # noqa: SLF001

    def converge(self, rounds: Rounds) -> None:
        """Go on until the rounds have converged, or have reached their limit."""
        while not self.converged and self.rounds < _MINIMUM.most_rounds:
            phase = self.solution.phase
            rounds.run([self.advance])
            # No telescope has such a wavefront, and bending it further would only hide a vortex that was given wrongly.
            if self.solution.phase > max(phase, _MINIMUM.hopeless_phase):
                return

    def advance(self) -> None:
        """Make one round."""
        instrument = self.solution.instrument
        before = replace(self.solution, instrument=instrument.with_terms(instrument.terms))
        self.linearised = Linearised(self.data, before, self._cached)
        self._cached = self.linearised.cached
        correlation_time = None if self._is_final else SETTINGS.comparison.correlation_time
        is_late = self.rounds >= _MINIMUM.late_rounds
        self.weights = Weights(self.data, before, self.linearised, self._last, correlation_time, is_late)
        objective = Objective(before, self.linearised, self.weights)
        equations = NormalEquations(objective.jacobian, list_positive(before))
        self.covariance = equations.covariance

        start = objective.start()
        end = self._find_lower_point(objective, equations, start)
        self.variances = _marginalise(before, objective, equations)
        # The weights and the solution can chase each other to and fro, and then the minimum lies half way.
        move = self._measure_move(before, objective.solution(end))
        if self.rounds >= _MINIMUM.early_rounds and move @ self._move < -(self._move @ self._move) / 2:
            end = objective(start.unknowns.plus(end.unknowns.plus(start.unknowns, -1), 0.5))
            move /= 2
        self._move = move
        self.solution = objective.solution(end)
        self.rounds += 1
        self._last = self.weights, equations.posterior(end)
        cost = end.value + equations.log_determinant + _normalise(self.weights, before) + self.penalty
        self.gain = self.cost - cost
        self.cost = cost
        self.fall = start.value - end.value
        self.misfit = self._compare_with_starlight(end.misfit)
        length = float(np.linalg.norm(move))
        is_on_its_way = self.fall > _MINIMUM.settled_fall and not is_late
        self.converged = self._last_move + length < _MINIMUM.settled_move and not is_on_its_way
        self._last_move = length

    def _find_lower_point(self, objective: Objective, equations: NormalEquations, start: Evaluation) -> Evaluation:
        """Return a point at which U is lower, or `start` if no step finds one."""
        stiffness = (TABLE.linear_range * np.where(TABLE.unit == "flux", self.solution.flux, 1)) ** -2
        for trial in range(_MINIMUM.most_trials):
            damping = self._damping * _MINIMUM.more_damping**trial
            best = _step_down(objective, equations, start, damping * stiffness, _MINIMUM.shorter ** max(trial - 1, 0))
            if best.value < start.value:
                self._damping = np.clip(damping if trial else damping / _MINIMUM.less_damping, *_MINIMUM.damping_range)
                return best
        return start

    def _measure_move(self, before: Solution, after: Solution) -> np.ndarray:
        """Return the change of the mean star's x and y, and of the flux, in units of their errors."""
        star_variance = self.variances.star.sum() + 2 * SETTINGS.errors.error_floor**2
        flux_variance = self.variances.flux + SETTINGS.priors.psf_flux**2  # a PSF would not know the flux better
        shift = (after.mean_star - before.mean_star) / before.resampler.sampling
        return np.r_[shift / np.sqrt(star_variance), np.log(after.flux / before.flux) / np.sqrt(flux_variance)]

    @property
    def glow(self) -> float:
        """The peak of the mask's glow over that of the starlight."""
        return float(self.linearised.glow.max() / self.linearised.starlight.max())

    @property
    def star_stands_out(self) -> bool:
        """Whether the star has a significant flux, and no point source beside it has far more.

        Any bright thing near the mask can pass for a fixed pattern or a companion, beside a star that is not there.
        """
        brightest = max(self.weights.static.companions.max(), self.weights.changing.companions.max())
        is_detected = self.variances.flux < SETTINGS.detection.undetected**2
        return bool(is_detected and brightest < SETTINGS.detection.outshone * self.solution.flux)

    @property
    def unexplained_share(self) -> float:
        """The rms of what the optics and any companion leave of the mean image, over the rms of the starlight."""
        return self._compare_with_starlight(self.solution.speckles - sum(self.split_speckles()))

    def _compare_with_starlight(self, image: np.ndarray) -> float:
        """Return the rms of an image over that of the starlight, both without a background plane."""
        rms, starlight = project_out(self.linearised.planes, np.array([image, self.linearised.starlight])).std(axis=1)
        return float(rms / max(starlight, np.sqrt(self.weights.covariance.floor)))

    def split_speckles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts of the static speckles that look like a fixed pattern or a glow, and like companions."""
        weights = self.weights
        pull = linalg.cho_solve((weights.static_root, True), self.solution.speckles)
        fixed = GLOW_PROFILE if self.data.is_one_frame else np.r_[GLOW_PROFILE, PIXEL_NOISE]  # noise is no pattern
        companions = self.linearised.cached.companions
        of_companions = sum(companions.covariance(noise.companions) for noise in (weights.static, weights.changing))
        return weights.covariance.part(weights.static.variances, fixed) @ pull, of_companions @ pull


def _step_down(
    objective: Objective, equations: NormalEquations, start: Evaluation, damping: np.ndarray, length: float
) -> Evaluation:
    """Take a step of this `length`, and then correct it with the same derivatives for as long as that pays."""
    best = start
    for number in range(1 + _MINIMUM.most_corrections):
        unknowns = best.unknowns.plus(equations.step(best, damping), length)
        if not objective.allows(unknowns):
            break
        reached = objective(unknowns)
        gain = best.value - reached.value
        # The first step may overshoot a curved valley, from which the next one comes back.
        if number == 0 or gain > 0:
            best = reached
        if number > 0 and not gain > _MINIMUM.small_gain * max(1, start.value - best.value):
            break
    return best


def _normalise(weights: Weights, solution: Solution) -> float:
    """Return the terms of minus the log-posterior that are constant within a round, but differ between solutions."""
    # The frames are in flux per (lambda/D)^2, but are compared in flux per pixel.
    per_point = np.log(weights.variance_scale) / 2 - 2 * np.log(solution.resampler.sampling)
    per_frame = weights.log_volume + (len(weights.whiten) - 3) * per_point
    of_frames = per_frame[1:].sum() / weights.correlation_time + per_frame[0]
    return float(of_frames + np.log(weights.priors.variances).sum() / 2 + weights.priors.cost)


def _marginalise(solution: Solution, objective: Objective, equations: NormalEquations) -> Variances:
    """Return the posterior variances, integrated over the wavefront, the optics and the speckles."""
    count = len(solution.tilt)
    offsets = solution.tilt - solution.tilt.mean(axis=0)
    motion = np.sum(offsets**2) + SMALL
    # Each frame's star along each axis, as a sum of the unknowns: [frame, axis, ...].
    shared = np.zeros((count, 2, SHARED))
    shared[:, :, VORTEX] = np.eye(2)
    shared[:, :, SCALE] = solution.tilt
    shared[:, :, ANGLE] = solution.tilt[:, ::-1] * (-1, 1)
    own = np.eye(count)[:, None, :, None] * objective.own_star.T[:, None]

    # The mean star, and the slope of each axis of the star against each axis of its offset.
    regression = np.c_[np.full(count, 1 / count), offsets / motion]
    variances = equations.variances(*(np.concatenate(np.tensordot(regression.T, part, 1)) for part in (shared, own)))
    flux = CORE @ equations.covariance[AMPLITUDES, AMPLITUDES] @ CORE / solution.flux**2
    # One frame has no motion, but the scale of a later frame's would be that of the flux.
    return Variances(variances[:2], float(flux), float(2 * variances[2:].sum() if count > 1 else flux))
