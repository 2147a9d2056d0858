"""The objective U, which is minus the logarithm of the posterior.

    U = 1/(2 tau) sum over frames of (r_i^T C^-1 r_i / q_i + |eta_i|^2)  +  1/2 |x|^2  +  1/2 |priors|^2

r_i is what the model leaves of frame i, C its covariance, and q_i the scale of that frame's variance. eta_i holds the
frame's own parameters and x the static speckles s, both in units of their priors. tau frames count as one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import AMPLITUDES, ANGLE, BEFORE_MASK, BLUR, GEOMETRY, OPTICS, SCALE, VORTEX
from vip_qacits.fit.model._templates import BLURRED, CORE, IMAGE, MASKED, TABLE_RANGE
from vip_qacits.fit.training._solution import MOTION, OWN_AMPLITUDES, SHIFT, TILT, TURN, Solution
from vip_qacits.fit.training._weights import Weights
from vip_qacits.frames._rotation import rotate


class Unknowns(NamedTuple):
    """A point at which U is evaluated, or a step: `shared` (z), `speckles` (x) and `own` [frame, any] (eta)."""

    shared: np.ndarray
    speckles: np.ndarray
    own: np.ndarray


class Evaluation(NamedTuple):
    """The `value` of U at some `unknowns`, with the whitened residuals of the `frames` and of the `priors`.

    `misfit` [point] is the mean frame less its model, without the static speckles.
    """

    unknowns: Unknowns
    frames: np.ndarray
    priors: np.ndarray
    misfit: np.ndarray
    value: float


class Jacobian(NamedTuple):
    """The derivatives of the whitened model and priors.

    `shared` is [unknown, frame, point], and `own` [frame, unknown, point]. That by the speckles is `speckles`
    [speckle, point] times each frame's `brightness`. `priors` is [prior, shared parameter]. Each frame's terms count
    with this `weight`, 1 / tau.
    """

    shared: np.ndarray
    own: np.ndarray
    speckles: np.ndarray
    brightness: np.ndarray
    priors: np.ndarray
    weight: float


class Objective:
    """U for some `weights`, about the solution at which their frames were linearised.

    `own_star` [own parameter, axis] is what each of a frame's own parameters adds to the star's position, in lambda/D.
    """

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._linearised = linearised = weights.linearised
        self._solution = linearised.solution
        self._centre = linearised.templates.centre
        self._per_frame = weights.variance_scale[:, None] ** -0.5
        self._angle = self._solution.poses[:, 2].mean()
        # [own parameter, parameter]: all that one frame may do on its own, each in units of its prior.
        others = np.diag(np.r_[[TABLE_RANGE] * 2, weights.track.scatter])
        self._own_modes = block_diag(weights.modes, others[others.any(axis=1)])
        self.own_star = self._own_modes[:, TILT] + self._own_modes[:, SHIFT]

    def start(self) -> Evaluation:
        """Evaluate U at the unknowns that come nearest to the solution."""
        solution = self._solution
        deviations = solution.amplitudes - solution.shared[AMPLITUDES]
        own = np.c_[deviations, solution.tilt - self._centre, self._weights.displacement]
        # The nearest is the one whose image is most alike, since the amplitudes can trade against each other.
        design = self._weights.design.mean(axis=0)
        modes = self._own_modes @ design
        in_units = np.linalg.solve(modes @ modes.T + 1e-3 * np.eye(len(modes)), modes @ design.T @ own.T).T
        speckles = solve_triangular(self._weights.static_root, solution.speckles, lower=True)
        return self(Unknowns(solution.shared, speckles, in_units))

    def _expand_own(self, unknowns: Unknowns) -> tuple[np.ndarray, ...]:
        """Return each frame's amplitudes, its tilt, and its motion from the track."""
        own = unknowns.own @ self._own_modes
        return (
            unknowns.shared[AMPLITUDES] + own[:, OWN_AMPLITUDES],
            self._centre + own[:, TILT],
            own[:, MOTION],
        )

    def _move_points(self, change: np.ndarray) -> np.ndarray:
        """Return the fitting region, which stays where it is on the detector, as seen after this `change` of z."""
        return rotate(self._linearised.points - change[VORTEX], -change[ANGLE]) / np.exp(change[SCALE])

    def allows(self, unknowns: Unknowns) -> bool:
        """Say whether the weights can hold at these unknowns, which they do not for a star of quite another flux."""
        amplitudes, tilt, _ = self._expand_own(unknowns)
        flux = min(unknowns.shared[AMPLITUDES] @ CORE, np.mean(amplitudes @ CORE))
        within_table = abs(tilt - self._centre).max() < 2 * TABLE_RANGE
        return within_table and flux > self._solution.flux / Settings.Minimum.most_dimming

    def __call__(self, unknowns: Unknowns) -> Evaluation:
        """Evaluate U, with the wavefront, the pose and the tilts in full. The field is linear in the stop's changes.

        The halos, the glow and the unocculted star change linearly with the geometry, and not with the optics.
        """
        linearised = self._linearised
        weights = self._weights
        templates = linearised.templates
        shared = unknowns.shared
        change = shared - self._solution.shared
        table = templates.table[IMAGE] + np.tensordot(change[GEOMETRY], linearised.by_geometry, 1)
        if change.any():
            instrument = replace(self._solution.instrument, terms=shared[OPTICS])
            star = Fields(instrument, self._move_points(change), self._centre).point_source()
            table[MASKED] = star * np.exp(-2 * change[SCALE]) + shared[BLUR] * templates.table[BLURRED, MASKED]

        amplitudes, tilt, motion = self._expand_own(unknowns)
        motion -= weights.displacement
        motion[:, :2] += self._turn_to_frames(change[VORTEX]) - change[VORTEX]
        model = templates.mixture(amplitudes, tilt) @ table + (motion[:, None] @ linearised.design[:, MOTION])[:, 0]
        misfit = linearised.observed - model
        speckles = np.outer(linearised.brightness, weights.static_root @ unknowns.speckles)
        residual = weights.whiten(misfit - speckles) * self._per_frame

        priors = self._compare_with_priors(shared)[0]
        of_frames = (np.sum(residual**2) + np.sum(unknowns.own**2)) / linearised.data.correlation_time
        value = (of_frames + np.sum(unknowns.speckles**2) + np.sum(priors**2)) / 2
        return Evaluation(unknowns, residual, priors, misfit.mean(axis=0), value)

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
        if self._linearised.data.is_one_frame:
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

    def differentiate(self) -> Jacobian:
        """Return the derivatives at the solution."""
        linearised = self._linearised
        weights = self._weights
        design = weights.design * self._per_frame[:, None]
        by_shared = [
            linearised.patterns * self._per_frame @ weights.whiten(linearised.derivatives.terms).swapaxes(0, 1),
            design[:, OWN_AMPLITUDES].swapaxes(0, 1),
            np.einsum("afs,fsp->afp", self._turn_to_frames(np.eye(2)), design[:, SHIFT]),
            design[None, :, TURN],
            weights.whiten(linearised.by_scale_and_blur) * self._per_frame,
        ]
        return Jacobian(
            shared=np.concatenate(by_shared),
            own=self._own_modes @ design,
            speckles=weights.whiten(weights.static_root.T),
            brightness=linearised.brightness * self._per_frame[:, 0],
            priors=self._compare_with_priors(self._solution.shared)[1],
            weight=1 / linearised.data.correlation_time,
        )

    def solution(self, unknowns: Unknowns) -> Solution:
        """Return the solution at some unknowns. The change of its pose is taken up by moving the frames."""
        before = self._solution.resampler
        track = self._weights.track
        change = unknowns.shared - self._solution.shared
        amplitudes, tilt, motion = self._expand_own(unknowns)
        expected = track.expected + np.r_[before.to_pixels(change[VORTEX], self._angle), change[ANGLE]]
        resampler = replace(before, points=self._move_points(change), sampling=before.sampling * np.exp(change[SCALE]))
        shared = unknowns.shared.copy()
        shared[VORTEX] = 0
        return Solution(
            instrument=replace(self._solution.instrument, terms=shared[OPTICS]),
            resampler=resampler,
            shared=shared,
            speckles=self._weights.static_root @ unknowns.speckles * np.exp(2 * change[SCALE]),
            amplitudes=amplitudes,
            tilt=tilt,
            poses=resampler.moved(expected, motion),
            track=replace(track, expected=expected),
        )
