"""From a starting point to the nearest minimum of U.

Each round estimates the weights at the present solution, and then lowers U by a Levenberg-Marquardt step. With z the
shared parameters, x the speckles and eta_i the own parameters of frame i, the step's equations are

    [ A      B_i ] [ z, x  ]   [ g   ]
    [ B_i^T  D_i ] [ eta_i ] = [ g_i ].

No frame's eta meets another's, so each is eliminated on its own, by the Schur complement A - sum of B_i D_i^-1 B_i^T.
The speckles go the same way. That leaves about a hundred equations, which can be solved again and again with more or
less damping.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from vip_qacits._work import make_round
from vip_qacits.fit._settings import SMALL, Settings
from vip_qacits.fit.model._components import multiply_each, square
from vip_qacits.fit.model._parameters import AMPLITUDES, ANGLE, SCALE, SHARED, TABLE, VORTEX, WAVEFRONT
from vip_qacits.fit.model._templates import CORE
from vip_qacits.fit.training._covariance import GLOW_PROFILE, PIXEL_NOISE, RINGS, inverse_root
from vip_qacits.fit.training._objective import Evaluation, Jacobian, Objective, Unknowns
from vip_qacits.fit.training._priors import Posterior, list_positive
from vip_qacits.fit.training._solution import CachedTemplates, Linearised, Solution, TrainingData
from vip_qacits.fit.training._weights import Weights

_MINIMUM = Settings.Minimum
_RIDGE = 1e-10  # keeps equations solvable that only a prior of rounding size holds


class NormalEquations:
    """The equations of a `jacobian`. The shared parameters listed in `positive` may not go below zero."""

    def __init__(self, jacobian: Jacobian, positive: np.ndarray) -> None:
        self._jacobian = jacobian
        self._positive = positive
        count = len(jacobian.shared)
        own = jacobian.own
        brightness = jacobian.brightness

        # Each frame's own parameters, with D_i = L_i L_i^T and the overlaps L_i^-1 B_i^T.
        own_roots = np.linalg.cholesky(own @ own.swapaxes(1, 2) + np.eye(own.shape[1]))
        self._own_inverse = np.linalg.inv(own_roots)
        unit_own = self._own_inverse @ own
        on_shared = unit_own @ jacobian.shared.transpose(1, 2, 0)
        on_speckles = (unit_own * brightness[:, None, None]).reshape(-1, own.shape[2]) @ jacobian.speckles.T
        self._overlaps = np.c_[on_shared.reshape(-1, count), on_speckles]

        flat = jacobian.shared.reshape(count, -1)
        mixed = brightness @ jacobian.shared @ jacobian.speckles.T
        among_speckles = brightness @ brightness * (jacobian.speckles @ jacobian.speckles.T)
        normal = np.block([[flat @ flat.T, mixed], [mixed.T, among_speckles]])
        normal = jacobian.weight * (normal - square(self._overlaps))

        self._speckle_inverse = inverse_root(normal[count:, count:] + np.eye(len(among_speckles)))
        self._coupling = self._speckle_inverse @ normal[count:, :count]
        self._of_frames = normal[:count, :count] - square(self._coupling)
        shared_inverse = inverse_root(self._of_frames + square(jacobian.priors), _RIDGE)
        self.covariance = square(shared_inverse)  # the posterior's, of the shared parameters
        # Half the logarithm of the determinant of all the equations, with each frame counting by its weight.
        of_frames = np.log(self._own_inverse.diagonal(axis1=1, axis2=2)).sum() * jacobian.weight
        self.log_determinant = (
            -of_frames - np.log(np.r_[self._speckle_inverse.diagonal(), shared_inverse.diagonal()]).sum()
        )

    def step(self, here: Evaluation, damping: np.ndarray) -> Unknowns:
        """Return the step from `here`, with `damping` [unknown] added to the shared parameters' precision."""
        shared_side, speckle_side, own_side = self._reduce_sides(here)
        shared = self._solve_shared(here, shared_side, np.diag(damping), 1)[0]
        speckles = (speckle_side - self._coupling @ shared) @ self._speckle_inverse
        own_side -= (self._overlaps @ np.r_[shared, speckles]).reshape(own_side.shape)
        return Unknowns(shared, speckles, (own_side[:, None] @ self._own_inverse)[:, 0])

    def posterior(self, here: Evaluation) -> Posterior:
        """Return what the frames say of the shared parameters, as seen from `here`."""
        return partial(self._solve_shared, here, self._reduce_sides(here)[0], 0)

    def _reduce_sides(self, here: Evaluation) -> tuple[np.ndarray, ...]:
        """Return the right-hand sides after the eliminations: of the shared parameters without priors, x and eta."""
        jacobian = self._jacobian
        own_side = multiply_each(self._own_inverse, multiply_each(jacobian.own, here.frames) - here.unknowns.own)
        shared_side = np.tensordot(jacobian.shared, here.frames)
        speckle_side = jacobian.speckles @ (jacobian.brightness @ here.frames)
        side = jacobian.weight * (np.r_[shared_side, speckle_side] - own_side.ravel() @ self._overlaps)
        shared_side, speckle_side = np.split(side, [len(shared_side)])
        speckle_side = self._speckle_inverse @ (speckle_side - here.unknowns.speckles)
        return shared_side - speckle_side @ self._coupling, speckle_side, own_side

    def _solve_shared(
        self, here: Evaluation, side: np.ndarray, damping: ArrayLike, widening: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the step of the shared parameters that leaves the positive ones so, and the root of their covariance.

        The variances of the priors are multiplied by `widening`.
        """
        values = here.unknowns.shared
        weighted = self._jacobian.priors.T / widening
        inverse = inverse_root(self._of_frames + weighted @ self._jacobian.priors + damping, _RIDGE)
        free = (inverse @ (side - weighted @ here.priors)) @ inverse
        # The multipliers of the bounds solve a small non-negative problem of their own, which is several times faster
        # than scipy.optimize.lsq_linear on the whole.
        columns = inverse[:, self._positive]
        size = np.linalg.norm(columns, axis=0)
        root = np.linalg.cholesky(square(columns / size) + _RIDGE * np.eye(len(size)))
        shortfall = linalg.solve_triangular(root, -(values + free)[self._positive] / size, lower=True)
        multipliers = optimize.nnls(root.T, shortfall, maxiter=len(side))[0] / size
        return free + (columns @ multipliers) @ inverse, inverse

    def variances(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return the posterior variance of some sums of the unknowns, leaving out each frame's own noise.

        Each sum has the factors `shared` [sum, unknown] and `own` [sum, frame, own parameter].
        """
        in_units = multiply_each(self._own_inverse, own).reshape(len(own), -1)
        of_shared, of_speckles = np.split(-in_units @ self._overlaps, [shared.shape[1]], axis=1)
        of_speckles = of_speckles @ self._speckle_inverse.T
        of_shared += shared - of_speckles @ self._coupling
        return np.sum(of_speckles**2, axis=1) + np.sum(of_shared @ self.covariance * of_shared, axis=1)


class Variances(NamedTuple):
    """The posterior variances of the mean star's x and y in (lambda/D)^2, of the flux's logarithm, and of the gain.

    The gain is the scale of the star's motion about its mean.
    """

    star: np.ndarray
    flux: float
    gain: float


class LevenbergMarquardt:
    """The rounds that fit the frames in `data`, from one starting `solution`.

    It goes on from the weights of an `earlier` fit, or else is one of several that are compared. `penalty` is minus the
    logarithm of its prior odds among those. Templates that were `cached` are used for as long as they serve.

    Attributes
    ----------
    solution, weights, linearised, variances, covariance
        As the last round left them. `covariance` is the posterior's of the shared parameters.
    rounds : int
        How many have been made.
    fall : float
        By how much the last one lowered U.
    missed : ndarray, shape (point,)
        The mean frame less the optics' image. It includes speckles, companions and noise.
    misfit, glow : float
        The rms of that over the starlight's, and the peak of the mask's glow over the starlight's.
    converged : bool
        Whether more rounds would leave the star and its flux where they are.
    cost, gain : float
        Minus the logarithm of the evidence, which is U with all unknowns integrated out by Laplace's method; and by how
        much the last round lowered it.
    """

    def __init__(
        self,
        data: TrainingData,
        solution: Solution,
        earlier: Weights | None = None,
        penalty: float = 0.0,
        cached: CachedTemplates | None = None,
    ) -> None:
        self.data = data
        self.solution = solution
        self.rounds = 0
        self.cost = self.gain = self._move = np.inf
        self.converged = False
        self.penalty = penalty
        self._cached = cached
        self._last = earlier
        self._damping = _MINIMUM.later_damping if earlier else _MINIMUM.first_damping

    def converge(self) -> None:
        """Go on until the rounds have converged, or have reached their limit."""
        while not self.converged and self.rounds < _MINIMUM.most_rounds:
            make_round(self.advance)
            # Bending a wavefront that no telescope has still further would only hide a vortex that was given wrongly.
            if not self.data.given.is_blind and self.phase_rms() > _MINIMUM.hopeless_phase:
                break

    def advance(self) -> None:
        """Make one round."""
        instrument = self.solution.instrument
        before = replace(self.solution, instrument=instrument.with_terms(instrument.terms))
        self.linearised = Linearised(self.data, before, self._cached)
        self._cached = self.linearised.cached
        is_late = self.rounds >= _MINIMUM.late_rounds
        self.weights = self._last = Weights(self.linearised, self._last, is_late)
        objective = Objective(self.weights)
        equations = NormalEquations(objective.differentiate(), list_positive(before))
        self.covariance = equations.covariance
        self.variances = _marginalise(before, objective, equations)

        start = objective.start()
        end = self._find_lower_point(objective, equations, start)
        if is_late:  # the priors and the solution can chase each other to and fro, and the minimum lies half way
            end = objective(Unknowns(*((first + last) / 2 for first, last in zip(start.unknowns, end.unknowns))))
        self.solution = objective.solution(end.unknowns)
        self.rounds += 1
        self.weights.priors.posterior = equations.posterior(end)
        cost = end.value + equations.log_determinant + self.weights.normalisation
        cost += Settings.Comparison.temperature * self.penalty
        self.gain = self.cost - cost
        self.cost = cost
        self.missed = end.misfit
        self.misfit = self.linearised.share_of_starlight(end.misfit)
        self.glow = self.linearised.glow.max() / self.linearised.starlight.max()
        self.fall = start.value - end.value
        move = self._measure_move(before)
        has_levelled = is_late or self.fall < _MINIMUM.settled_fall
        self.converged = bool(has_levelled and move + self._move < _MINIMUM.settled_move)
        self._move = move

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

    def _measure_move(self, before: Solution) -> float:
        """Return how far the mean star and the flux have moved together, in units of their errors."""
        star_variance = self.variances.star.sum() + 2 * Settings.Errors.error_floor**2
        flux_variance = self.variances.flux + Settings.Priors.psf_flux**2  # a PSF would not know the flux better
        shift = (self.solution.mean_star - before.mean_star) / before.resampler.sampling
        return np.sqrt(shift @ shift / star_variance + np.log(self.solution.flux / before.flux) ** 2 / flux_variance)

    def phase_rms(self, terms: slice = WAVEFRONT) -> float:
        """Return the rms of some `terms` of the static phase. What the frames leave undetermined is there too."""
        return np.sqrt(np.sum(self.solution.shared[terms] ** 2 + self.covariance.diagonal()[terms]))

    @property
    def star_stands_out(self) -> bool:
        """Whether the star has a significant flux, and no point source beside it has far more.

        Any bright thing near the mask can pass for a fixed pattern or a companion, beside a star that is not there.
        """
        brightest = max(self.weights.static.fluxes.max(), self.weights.changing.fluxes.max())
        limits = Settings.Detection
        return self.variances.flux < limits.undetected**2 and brightest < limits.outshone * self.solution.flux

    @property
    def unexplained_share(self) -> float:
        """The rms of what the optics, companions and rings leave of the mean image, over the rms of the starlight."""
        return self.linearised.share_of_starlight(self.solution.speckles - sum(self.split_speckles()))

    def split_speckles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts of the speckles that look like a fixed pattern or glow, and like companions or rings."""
        weights = self.weights
        pull = linalg.cho_solve((weights.static_root, True), self.solution.speckles)
        fixed = GLOW_PROFILE if self.data.is_one_frame else np.r_[GLOW_PROFILE, PIXEL_NOISE]  # noise is no pattern
        of_sky = self.linearised.cached.companions.covariance(weights.static.fluxes) + weights.companions
        of_sky += Settings.Covariance.ring_belief * weights.covariance.part(weights.static.variances, RINGS)
        return weights.covariance.part(weights.static.variances, fixed) @ pull, of_sky @ pull


def _step_down(
    objective: Objective, equations: NormalEquations, start: Evaluation, damping: np.ndarray, length: float
) -> Evaluation:
    """Take a step of this `length`, and then correct it with the same derivatives for as long as that pays."""
    best = start
    for number in range(1 + _MINIMUM.most_corrections):
        step = equations.step(best, damping)
        unknowns = Unknowns(*(here + length * change for here, change in zip(best.unknowns, step)))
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
    return Variances(variances[:2], flux, 2 * variances[2:].sum() if count > 1 else flux)
