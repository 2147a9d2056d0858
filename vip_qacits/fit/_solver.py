"""Gauss-Newton on many frames at once.

Each frame has amplitudes a with a Gaussian prior, a tilt t and, if the image may move, a motion m: a shift of the
vortex and a turn of the pupil. The templates are polynomials in the tilt, so the model and its derivatives for all
frames near one expansion point are a few matrix products. The motion enters linearly; the caller takes it up
exactly, by resampling the frame.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vip_qacits._records import PerFrame
from vip_qacits.fit._settings import ROUNDING, Settings
from vip_qacits.fit.model._components import multiply_each
from vip_qacits.fit.model._long_exposure import EXPANSION_STEP, TILT_LIMIT, ExpansionPoint, monomials

Tables = Callable[[ExpansionPoint], np.ndarray]  # gives [1 or 4, term, template, point]: see `Expansions`


@dataclass(frozen=True)
class Problem:
    """The `tables` of some images, each of which is a row of the `basis` [amplitude, template]; and the priors.

    `mean` and `precision` describe the amplitudes, of which those listed in `positive` may not go below zero.
    The tilt has a prior of `tilt_range` about `tilt`, and stays that near to it on each axis.
    `scatter` is the prior on a motion: its rms in x and y in lambda/D, and in angle in radians.
    With `cloudy`, the first amplitude is the sky's transparency, and its Gaussian is only the widest part of its prior.
    """

    tables: Tables
    basis: np.ndarray
    mean: np.ndarray
    precision: np.ndarray
    scatter: tuple = ()
    positive: Any = ()
    tilt: Any = 0.0
    tilt_range: float = TILT_LIMIT
    cloudy: bool = False


@dataclass
class Solution(PerFrame):
    """Per frame: the parameters, the variance of the star's x and y, and the residual in units of its errors."""

    amplitudes: np.ndarray
    tilt: np.ndarray
    motion: np.ndarray
    variance: np.ndarray
    residual: np.ndarray


def linearise(tables: Tables, amplitudes: np.ndarray, tilt: np.ndarray, axes: Any = ()) -> np.ndarray:
    """Return [frame, parameter, point]: the templates, and the derivatives by tilt and by these `axes` of motion."""
    count = amplitudes.shape[1]
    nearest = np.rint(tilt / EXPANSION_STEP).astype(int)
    expansions = {point: tables(point) for point in set(map(tuple, nearest.tolist()))}
    first, *others = expansions.values()
    points = first.shape[-1]
    design = np.empty((len(tilt), count + 2 + len(axes), points), first.dtype)
    every_term = monomials(tilt - nearest * EXPANSION_STEP).astype(first.dtype)
    for point, table in expansions.items():
        members = (nearest == point).all(axis=1) if others else slice(None)
        terms = every_term[members]
        design[members, :count] = np.tensordot(terms[:, 0], table[0], 1)
        mixed = (terms[..., None] * amplitudes[members, None, None].astype(table.dtype)).reshape(len(terms), 3, -1)
        # Each derivative takes one of the three kinds of `monomials`, and one of the four polynomials.
        for row, (kind, polynomial) in enumerate([(1, 0), (2, 0), *((0, 1 + axis) for axis in axes)], count):
            design[members, row] = mixed[:, kind] @ table[polynomial].reshape(-1, points)
    return design


def images(tables: Tables, amplitudes: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """Return [frame, point]: the model itself."""
    return (amplitudes[:, None] @ linearise(tables, amplitudes, tilt)[:, :-2])[:, 0]


def _bounded(normal: np.ndarray, sides: np.ndarray, values: np.ndarray, positive: Any) -> np.ndarray:
    """Solve for steps; a stiff spring holds at zero each of the `positive` `values` that would become negative."""
    if not len(positive):
        return np.linalg.solve(normal, sides)
    values = values[:, positive]
    held = values <= 0
    for _ in range(Settings.Solver.most_releases):
        spring = held * normal[:, positive, positive] / ROUNDING
        stiff = np.broadcast_to(normal, (len(sides), *normal.shape[1:])).copy()
        stiff[:, positive, positive] += spring
        pulled = sides.copy()
        pulled[:, positive, 0] -= spring * values
        answers = np.linalg.solve(stiff, pulled)
        before, held = held, values + answers[:, positive, 0] < 0
        if (held == before).all():
            break
    return answers


def weigh_transparency(change: np.ndarray, variance: np.ndarray, scale: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of the transparency less one, under its mixture of Gaussians.

    `change` and `variance` [frame] are the same under the widest Gaussian alone. The frames' true covariance is
    `scale` times the one that gave them.
    """
    widths = np.array(Settings.Frame.transparency_widths)
    gradient = (change / variance / scale)[:, None]
    precision = (1 / variance - widths[-1] ** -2).clip(0) / scale
    variances = 1 / (precision[:, None] + widths**-2)
    means = gradient * variances
    chances = special.softmax((np.log(variances / widths**2) + gradient * means) / 2, axis=1)
    mean = np.sum(chances * means, axis=1)
    return mean, np.sum(chances * (variances + (means - mean[:, None]) ** 2), axis=1)


def _solve_step(
    problem: Problem, design: np.ndarray, residual: np.ndarray, from_prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step [frame, parameter] of the linearised problem, and the variance [frame, 2] of the star."""
    axes = np.flatnonzero(problem.scatter)
    priors = np.r_[problem.precision, [problem.tilt_range**-2] * 2, np.take(problem.scatter, axes) ** -2]
    star = np.r_[np.zeros((len(problem.mean), 2)), np.eye(2), np.eye(3, 2)[axes]]  # it is the tilt plus the shift
    sides = np.empty((*from_prior.shape, 4))
    sides[:, :, 0] = multiply_each(design, residual) - priors * from_prior
    sides[:, :, 1:] = np.c_[star, np.eye(len(star), 1)]  # for the covariances with the star and the first amplitude
    amplitudes = problem.mean + from_prior[:, : len(problem.mean)]
    answers = _bounded(design @ design.swapaxes(1, 2) + np.diag(priors), sides, amplitudes, problem.positive)
    step = answers[:, :, 0]
    variance = np.sum(answers[:, :, 1:3] * star, axis=1)
    if not problem.cloudy:
        return step, variance

    # At a given transparency all else is Gaussian, and follows it along its column of the covariance.
    wide_change = from_prior[:, 0] + step[:, 0]
    wide_variance = answers[:, 0, 3]
    slopes = answers[:, :, 3] / wide_variance[:, None]
    # A cloud dims the speckles too, so that a dimmed frame tells its flux as well as a clear one does.
    least_chi2 = np.sum(residual**2, axis=1) + from_prior**2 @ priors - np.sum(step * sides[:, :, 0], axis=1)
    scale = (least_chi2 / residual.shape[1]).clip(Settings.Frame.least_scale)
    change, change_variance = weigh_transparency(wide_change, wide_variance, scale)
    step += slopes * (change - wide_change)[:, None]
    variance += (slopes @ star) ** 2 * (change_variance / scale - wide_variance)[:, None]
    return step, variance


def solve(
    problem: Problem,
    data: np.ndarray,
    amplitudes: np.ndarray,
    tilt: np.ndarray,
    displacement: np.ndarray,
    weights: np.ndarray | None = None,
) -> Solution:
    """Fit `data` [frame, point], starting from these `amplitudes` and from a `tilt`, or from one for each frame.

    `displacement` [frame, 3] is the motion from where each frame is expected to where it was sampled. `weights`
    [frame, point] are the inverse errors, unless the tables are whitened already.
    """
    settings = Settings.Solver
    frames = len(data)
    count = len(amplitudes)
    axes = np.flatnonzero(problem.scatter)
    limits = problem.tilt - problem.tilt_range, problem.tilt + problem.tilt_range
    previous = np.zeros((frames, 2))
    tilt = (previous + tilt).clip(*limits)
    result = Solution(np.tile(amplitudes, (frames, 1)), tilt, 0 * displacement, 0 * tilt, np.empty_like(data))
    active = np.arange(frames)
    longest = np.full(frames, settings.longest_step)
    for _ in range(settings.most_steps):
        amplitudes = result.amplitudes[active]
        tilt = result.tilt[active]
        are_alike = weights is None and (tilt == tilt[0]).all() and (amplitudes == amplitudes[0]).all()
        some = slice(1 if are_alike else None)  # frames that start alike share one design
        design = linearise(problem.tables, amplitudes[some], tilt[some], axes)
        residual = data[active] - (amplitudes[some, None].astype(data.dtype) @ design[:, :count])[:, 0]
        if weights is not None:
            design *= weights[active, None]
            residual *= weights[active]
        from_prior = np.hstack([amplitudes - problem.mean, tilt - problem.tilt, displacement[active][:, axes]])
        step, variance = _solve_step(problem, design, residual, from_prior)

        move = step[:, count : count + 2]
        length = np.hypot(*move.T)
        overshot = (move * previous[active]).sum(axis=1) < -0.5 * length**2
        longest[active] *= np.where(overshot, 0.5, 1)
        step *= (longest[active] / np.maximum(length, longest[active]))[:, None]
        previous[active] = move
        result.amplitudes[active] += step[:, :count]
        result.tilt[active] = (tilt + move).clip(*limits)
        result.motion[active[:, None], axes] = step[:, count + 2 :]
        result.variance[active] = variance
        result.residual[active] = residual - (step[:, None].astype(data.dtype) @ design)[:, 0]

        tolerance = np.clip(settings.precise_steps * np.sqrt(abs(variance).max(axis=1)), *settings.tolerances)
        unsettled = np.hypot(*(result.tilt[active] - tilt).T) > tolerance
        if problem.cloudy:
            unsettled &= amplitudes[:, 0] > Settings.Flags.trace_of_star  # a star that has gone has no tilt to find
            unsettled |= abs(step[:, 0]) > settings.settled_flux
        active = active[unsettled]
        if not len(active):
            break
    return result
