"""Gauss-Newton on many frames at once.

Each frame has amplitudes a with a Gaussian prior, a tilt t and, if the image may move, a motion m: a shift of the
vortex and a turn of the pupil. The templates are polynomials in the tilt, so the model and its derivatives for all
frames near one expansion point are a few matrix products. The motion enters linearly; the caller takes it up
exactly, by resampling the frame.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._long_exposure import EXPANSION_STEP, TILT_LIMIT, ExpansionPoint, monomials

Tables = Callable[[ExpansionPoint], np.ndarray]  # gives [1 or 4, term, template, point]: see `Expansions`
Scatter = tuple[float, float, float]  # the prior on a motion: rms in x and y (lambda/D), and in angle (radians)
STILL: Scatter = (0.0, 0.0, 0.0)
TINY = float(np.finfo(float).tiny)  # keeps 0 / 0 at zero


@dataclass(frozen=True)
class Problem:
    """Templates in the units of the noise, and the priors.

    `mean` and `precision` describe the amplitudes, of which those listed in `positive` may not go below zero.
    The tilt has a prior of `tilt_spread` about `tilt`, and stays within `tilt_range` of it on each axis.
    With `cloudy`, the first amplitude is the sky's transparency, and its Gaussian is only the widest part of its prior.
    """

    tables: Tables
    mean: np.ndarray
    precision: np.ndarray
    scatter: Scatter = STILL
    positive: Any = ()
    tilt: Any = (0.0, 0.0)
    tilt_spread: float = TILT_LIMIT
    tilt_range: float = TILT_LIMIT
    cloudy: bool = False

    @cached_property
    def axes(self) -> np.ndarray:
        """Those of the motion's three that are free."""
        return np.flatnonzero(self.scatter)

    @cached_property
    def priors(self) -> np.ndarray:
        """The prior precision of the amplitudes, the tilt and the motion."""
        return np.r_[self.precision, [self.tilt_spread**-2] * 2, np.take(self.scatter, self.axes) ** -2]

    @cached_property
    def wanted(self) -> np.ndarray:
        """[parameter, 3]: picks out the star's x and y, which are tilt plus shift, and the first amplitude."""
        star = np.r_[np.zeros((len(self.mean), 2)), np.eye(2), np.eye(3, 2)[self.axes]]
        return np.c_[star, np.eye(len(star), 1)]

    def bounded(self, tilt: np.ndarray) -> np.ndarray:
        """Return the nearest tilts within the range."""
        return tilt.clip(np.subtract(self.tilt, self.tilt_range), np.add(self.tilt, self.tilt_range))


@dataclass
class Solution:
    """Per frame: the parameters, the sum of squared residuals, and the variance of the star's x and y.

    `power` is the sum of the model's squares.
    """

    amplitudes: np.ndarray
    tilt: np.ndarray
    motion: np.ndarray
    variance: np.ndarray
    chi2: np.ndarray
    power: np.ndarray


def _by_expansion_point(tilt: np.ndarray) -> Iterator[tuple[ExpansionPoint, np.ndarray | slice, np.ndarray]]:
    """Yield each expansion point in use, its frames, and their `monomials` about it."""
    nearest = np.rint(tilt / EXPANSION_STEP).astype(int)
    terms = monomials(tilt - nearest * EXPANSION_STEP)
    if len(nearest) == 1 or (nearest == nearest[0]).all():
        yield tuple(nearest[0].tolist()), slice(None), terms
        return
    codes = nearest @ [1, 1000]
    for code in np.unique(codes):
        members = np.flatnonzero(codes == code)
        yield tuple(nearest[members[0]].tolist()), members, terms[members]


def linearise(tables: Tables, amplitudes: np.ndarray, tilt: np.ndarray, axes: Any = ()) -> np.ndarray:
    """Return [frame, parameter, point]: the templates, and the derivatives by tilt and by these `axes` of motion."""
    count = amplitudes.shape[1]
    design = np.empty(0)
    for centre, members, terms in _by_expansion_point(tilt):
        table = tables(centre)
        points = table.shape[-1]
        terms = terms.astype(table.dtype)
        design = design if design.size else np.empty((len(tilt), count + 2 + len(axes), points), table.dtype)
        design[members, :count] = (terms[:, 0] @ table[0].reshape(terms.shape[2], -1)).reshape(-1, count, points)
        mixed = (terms[:, :, :, None] * amplitudes[members, None, None].astype(table.dtype)).reshape(len(terms), 3, -1)
        for axis in (0, 1):
            design[members, count + axis] = mixed[:, 1 + axis] @ table[0].reshape(-1, points)
        for row, axis in enumerate(axes, count + 2):
            design[members, row] = mixed[:, 0] @ table[1 + axis].reshape(-1, points)
    return design


def images(tables: Tables, amplitudes: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """Return [frame, point]: the model itself."""
    result = np.empty(0)
    for centre, members, terms in _by_expansion_point(tilt):
        table = tables(centre)[0]
        result = result if result.size else np.empty((len(tilt), table.shape[-1]))
        mixed = (terms[:, 0, :, None] * amplitudes[members, None]).reshape(len(terms), -1)
        result[members] = mixed @ table.reshape(mixed.shape[1], -1)
    return result


def _bounded(normal: np.ndarray, sides: np.ndarray, values: np.ndarray, positive: Any) -> np.ndarray:
    """Solve for steps; a stiff spring holds at zero each of the `positive` `values` that would become negative."""
    if not len(positive):
        return np.linalg.solve(normal, sides)
    normal = np.broadcast_to(normal, (len(sides), *normal.shape[1:]))
    values = values[:, positive]
    held = values <= 0
    answers = np.empty_like(sides)
    active = np.arange(len(sides))
    for _ in range(SETTINGS.solver.most_releases):
        stiff = normal[active]
        right_sides = sides[active]
        spring = SETTINGS.solver.spring * held * stiff[:, positive, positive]
        stiff[:, positive, positive] += spring
        right_sides[:, positive, 0] -= spring * values[active]
        answers[active] = solved = np.linalg.solve(stiff, right_sides)
        now = values[active] + solved[:, positive, 0] < 0
        changed = (now != held).any(axis=1)
        active = active[changed]
        held = now[changed]
        if not len(active):
            break
    return answers


def weigh_transparency(change: np.ndarray, variance: np.ndarray, scale: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of the transparency less one, under its mixture of Gaussians.

    `change` and `variance` [frame] are the same under the widest Gaussian alone. The frames' true covariance is
    `scale` times the one that gave them.
    """
    widths = np.array(SETTINGS.frame.transparency_widths)
    gradient = (change / variance / scale)[:, None]
    precision = (1 / variance - widths[-1] ** -2).clip(0) / scale
    variances = 1 / (precision[:, None] + widths**-2)
    means = gradient * variances
    log_evidence = (np.log(variances / widths**2) + gradient * means) / 2
    chances = special.softmax(log_evidence + np.log(SETTINGS.frame.transparency_shares), axis=1)
    mean = np.sum(chances * means, axis=1)
    return mean, np.sum(chances * (variances + (means - mean[:, None]) ** 2), axis=1)


def _solve_step(
    problem: Problem, normal: np.ndarray, gradient: np.ndarray, chi2: np.ndarray, from_prior: np.ndarray, freedom: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step [frame, parameter] of the linearised problem, and the variance [frame, 2] of the star."""
    sides = np.empty((*from_prior.shape, 4))  # three more right-hand sides give columns of the covariance
    sides[:, :, 0] = gradient - problem.priors * from_prior
    sides[:, :, 1:] = problem.wanted
    amplitudes = problem.mean + from_prior[:, : len(problem.mean)]
    answers = _bounded(normal + np.diag(problem.priors), sides, amplitudes, problem.positive)
    step = answers[:, :, 0]
    variance = np.sum(answers[:, :, 1:3] * problem.wanted[:, :2], axis=1)
    if not problem.cloudy:
        return step, variance

    # At a given transparency all else is Gaussian, and follows it along its column of the covariance.
    wide_change = from_prior[:, 0] + step[:, 0]
    wide_variance = answers[:, 0, 3]
    slopes = answers[:, :, 3] / wide_variance[:, None]
    # A cloud dims the speckles too, so that a dimmed frame tells its flux as well as a clear one does.
    least_chi2 = chi2 + from_prior**2 @ problem.priors - np.sum(step * sides[:, :, 0], axis=1)
    scale = (least_chi2 / freedom).clip(SETTINGS.frame.least_scale)
    change, change_variance = weigh_transparency(wide_change, wide_variance, scale)
    step += slopes * (change - wide_change)[:, None]
    variance += (slopes @ problem.wanted[:, :2]) ** 2 * (change_variance / scale - wide_variance)[:, None]
    return step, variance


def solve(
    problem: Problem,
    data: np.ndarray,
    amplitudes: np.ndarray,
    tilt: np.ndarray,
    displacement: np.ndarray,
    weights: np.ndarray | None = None,
) -> Solution:
    """Fit `data` [frame, point], starting from `amplitudes` and `tilt`.

    `displacement` [frame, 3] is the motion from where each frame is expected to where it was sampled. `weights`
    [frame, point] are the inverse errors, unless the tables are whitened already.
    """
    settings = SETTINGS.solver
    frames, count = amplitudes.shape
    axes = problem.axes
    result = Solution(amplitudes.copy(), tilt.copy(), np.zeros((frames, 3)), 0 * tilt, *np.empty((2, frames)))
    active = np.arange(frames)
    previous = np.zeros((frames, 2))
    longest = np.full(frames, settings.longest_step)
    alike = weights is None and (tilt == tilt[0]).all() and (amplitudes == amplitudes[0]).all()
    for _ in range(settings.most_steps):
        now = result.amplitudes[active]
        now_tilt = result.tilt[active]
        some = slice(1 if alike else None)  # frames that start alike share their first design
        alike = False
        design = linearise(problem.tables, now[some], now_tilt[some], axes)
        residual = data[active] - (now[some, None].astype(design.dtype) @ design[:, :count])[:, 0]
        if weights is not None:
            design *= weights[active, None]
            residual *= weights[active]
        gradient = (design @ residual[:, :, None].astype(design.dtype, copy=False))[:, :, 0]
        normal = (design @ design.swapaxes(1, 2)).astype(float, copy=False)
        from_prior = np.hstack([now - problem.mean, now_tilt - problem.tilt, displacement[active][:, axes]])
        chi2 = np.einsum("np,np->n", residual, residual)
        step, result.variance[active] = _solve_step(problem, normal, gradient, chi2, from_prior, data.shape[1])

        move = step[:, count : count + 2]
        length = np.hypot(*move.T)
        overshot = (move * previous[active]).sum(axis=1) < -0.5 * length**2
        longest[active] *= np.where(overshot, 0.5, 1)
        damping = longest[active] / np.maximum(length, longest[active])
        step *= damping[:, None]
        previous[active] = move
        result.amplitudes[active] += step[:, :count]
        result.tilt[active] = problem.bounded(now_tilt + move)
        result.motion[active[:, None], axes] = step[:, count + 2 :]

        left = gradient - (normal @ step[:, :, None])[:, :, 0]
        result.chi2[active] = np.maximum(chi2 - np.sum(step * (gradient + left), axis=1), 0)
        result.power[active] = (now[:, None] @ normal[:, :count, :count] @ now[:, :, None])[:, 0, 0] + TINY

        error = np.sqrt(abs(result.variance[active]).max(axis=1))
        tolerance = np.clip(settings.precise_steps * error, settings.tolerance / 5, settings.tolerance)
        unsettled = np.hypot(*(result.tilt[active] - now_tilt).T) > tolerance
        unsettled |= problem.cloudy & (abs(step[:, 0]) > settings.settled_flux)
        active = active[unsettled]
        if not len(active):
            break
    return result
