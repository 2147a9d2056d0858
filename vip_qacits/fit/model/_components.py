"""Light that is not the star's: the mask's glow, companions and a disk, each with its images and its covariance."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from vip_qacits.fit._resampler import disc_grid
from vip_qacits.fit._settings import ROUNDING, SMALL, Settings
from vip_qacits.fit.model._templates import GLOW, TEMPLATES, Templates

_COVARIANCE = Settings.Covariance


def square(root: np.ndarray) -> np.ndarray:
    """Return the covariance [point, point] of a sum of images [any, point] whose factors have unit variance."""
    return root.T @ root


def multiply_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return [frame, row]: each frame's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def correlate(places: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
    """Return a Gaussian of unit width in the distance between any two `places` [place, axis], or from `others`."""
    squared = cdist(places, places if others is None else others, "sqeuclidean").astype(np.float32)
    return np.exp(-squared.clip(max=40) / 2)  # tinier numbers are slow to multiply


class Glow:
    """The mask's glow on some `points` that are one Nyquist `step` apart, from the `templates` there.

    Attributes
    ----------
    images, moved : ndarray, shapes (3, point) and (2, point)
        Its templates, and the change of their sum as it moves in x and y.
        The prior of their amplitudes is a row of `PARAMETERS`.
    core, wings : ndarray, shape (point, point)
        The covariances of a change of its radial profile, for a peak of one. They are apart so that odd wings do not
        excuse a misfit of the core, from which the star's flux is measured.
    """

    def __init__(self, templates: Templates, points: np.ndarray, step: float) -> None:
        self.images, *moved, _ = templates.mixture(np.eye(TEMPLATES)[GLOW], np.zeros((3, 2))) @ templates.table
        self.moved = np.sum(moved, axis=1)
        radius = np.hypot(*points.T)
        rings = correlate(2 * radius[:, None] / step)
        core = abs(self.images[0]) / abs(self.images[0]).max()
        wings = special.expit(4 * (radius - _COVARIANCE.glow_core))
        self.core = rings * np.outer(core, core)
        self.wings = rings * np.outer(wings, wings)


@cache
def companion_places() -> np.ndarray:
    """Return the (x, y) from the star, in lambda/D, at which there may be a companion."""
    nearest, furthest = _COVARIANCE.companion_range
    places = disc_grid(_COVARIANCE.companion_step, furthest)
    return places[np.hypot(*places.T) > nearest]


@cache
def disk_correlations() -> list[np.ndarray]:
    """Return [place, place] for disks that are made of point sources: a smooth one, and rings in zones of radius.

    A ring's brightness may change quickly with the radius, but only slowly around it.
    """
    places = companion_places()
    radius = np.hypot(*places.T)[:, None]
    ring = correlate(np.c_[radius / _COVARIANCE.ring_width, np.sqrt(2) * places / radius])
    zones = correlate(4 * np.log(_COVARIANCE.ring_radii)[:, None], 4 * np.log(radius))  # each r / 4 wide
    return [correlate(places / _COVARIANCE.ring_width / 2), *ring * zones[:, None] * zones[..., None]]


class Companions(NamedTuple):
    """Point sources beside the star, whose `images` [place, point] are those at the `companion_places`.

    Each has a Gaussian prior of its own rms flux, which is zero unless the evidence asks for a source there.
    """

    images: np.ndarray

    def covariance(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the covariance of companions with these rms `fluxes` [place]."""
        found = fluxes > 0
        places = companion_places()
        is_near = cdist(places, places[found]) < 3 / 2 * _COVARIANCE.companion_step
        spread = np.maximum(fluxes, _COVARIANCE.companion_spread * np.max(is_near * fluxes[found], axis=1, initial=0))
        error = (Settings.Rough.accuracy * fluxes[found]) ** 2 @ self.images[found] ** 2
        return square(self.images[spread > 0] * spread[spread > 0, None]) + np.diag(error)

    def detect(self, weights: np.ndarray, residuals: np.ndarray, independent: float) -> np.ndarray:
        """Return the rms flux at each place, or zero where the evidence does not outweigh the odds.

        `weights` is Q without any companion, and the `residuals` [sample, point] are worth so many `independent`
        ones. Places are added one by one, the likeliest first (Tipping & Faul 2003).
        """
        weighted = self.images @ weights
        precision = np.einsum("sp,sp->s", weighted, self.images).clip(SMALL)
        matches = weighted @ residuals.T.astype(np.float32)
        least = ROUNDING * precision  # a place whose image is so well covered by others has only rounding errors left
        variances = np.zeros(len(self.images))
        for _ in range(_COVARIANCE.most_companions):
            excess = (matches**2).mean(axis=1) / precision * (precision > least)
            best = excess.argmax()
            power = max(excess[best], 1)
            if independent / 2 * (power - 1 - np.log(power)) < Settings.Odds.source:
                break
            variance = (power - 1) / precision[best]
            variances[best] += variance
            # The Sherman-Morrison formula takes this source out of Q.
            overlaps = weighted @ self.images[best]
            taken = overlaps * variance / power
            weighted -= np.outer(taken, weighted[best])
            matches -= np.outer(taken, matches[best])
            precision = np.maximum(precision - taken * overlaps, least)
        return np.sqrt(variances)
