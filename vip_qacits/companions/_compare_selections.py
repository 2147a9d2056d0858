"""`compare_selections`: how much deeper the final image becomes when the worst frames are dropped."""

import functools
import math
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy import ndimage, special

from vip_qacits._arguments import integer
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._measured_cube import measured_frames, registered_frames
from vip_qacits.centering._selection import LIMITS, measurement_id, measures, worse_sign
from vip_qacits.centering._table import table_meta
from vip_qacits.companions._contrast_curve import checked_separations
from vip_qacits.companions._reduction import (
    SPARE_FRAMES,
    Algorithm,
    check_rotation,
    map_items,
    pca_residuals,
    run_algorithm,
)
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._registration import fill_missing
from vip_qacits.frames._rotation import angle_list

FORMAT_VERSION = 1

_SHARES_KEPT = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5)  # the ladder of limits on each diagnostic
_RANDOM_DRAWS = 20  # their scatter is then known to a sixth
_RANDOM_SHARE = 0.7  # of the frames are kept in each draw, as in the middle of the ladder
_FALSE_ALARM = 0.05  # the chance that any of the limits seems to gain, if none does
_LEAST_GAIN = 0.1  # mag; a smaller gain is lost in the scatter of the one final image that a night gives
_MOST_FRAMES = 100  # a longer night is binned to this many
_FEWEST_FRAMES = 8  # in a selection; a median of fewer hardly subtracts the star
_ANNULUS = (2.0, 6.0)  # lambda/D: outside the mask's shadow, and where speckles set the limit
_FWHM = 1.15  # lambda/D, behind a usual Lyot stop; a gain hardly depends on it
_BRANCHES = 3  # companions in each ring, far enough apart that ADI's dark lobes miss the next one
_BRIGHTNESS = 3  # of a companion before the reduction, over the final noise: too faint to change the components
# The number of components in each round of finding real sources. A round takes about a third of what is left.
_CLEANING_ROUNDS = np.repeat([1, 2, 3, 4, 5], 5)
_DETECTION = 3  # times the noise; what is fainter is smeared well below it
# The angles are multiplied by each of these. Each gives another sample of the final noise, from the same speckles.
_TURN_FACTORS = (-1, -0.67, -1.5)
_NOTHING_LEFT = (
    "The reduction leaves nothing of a companion in the annulus. Check the angles, or give separations= further out."
)


def compare_selections(
    cube: Any,
    centering: Centering,
    angles: ArrayLike,
    separations: Any = None,
    *,
    ncomp: int = 5,
    algo: Algorithm | None = None,
    progress: bool = False,
) -> Table:
    """Measure what each of a ladder of limits gains in the final image, and recommend one if it surely helps.

    The limits are on the offset, jitter, leak, flux and misfit in turn, and keep from 95% down to 50% of the good
    frames. Each selection is recentred and reduced. Its detection limit is the noise in an annulus, over what is left
    of faint companions that are injected there. These follow each frame's flux and jitter, so no PSF is needed.

    A real companion or disk does not decide the result. If it is bright, it is found and subtracted first. The frames
    are then derotated the wrong way, which smears what is left of it, and leaves the speckle noise as it is.

    Parameters
    ----------
    cube : array-like
        All frames, as they were measured. A night of over 100 good frames is binned, after each selection.
    centering : Centering
        The measurement. Its limits are ignored, and the flags that it tolerates stay tolerated.
    angles : array, shape (n,)
        VIP's derotation angles of all frames, in degrees.
    separations : array or Quantity, optional
        The annulus runs from the least of these to the greatest: in pixels, or a Quantity in pixels or an angle. By
        default it runs from 2 to 6 lambda/D, or to the frames' edge. A wider annulus gives smaller errors.
    ncomp : int, optional
        The default reduction is a full-frame PCA with this many components, and a median.
    algo : callable, optional
        Another reduction: ``algo(frames, angles)`` returns the final image of recentred frames. They are square, and
        cropped to a little more than the annulus. It is called up to 210 times.
    progress : bool, optional
        Show progress bars.

    Returns
    -------
    astropy.table.Table
        The first row keeps all good frames, and each other row is one limit:

        - ``rule``: the arguments of `Centering.reject` that select its frames, as a dict.
        - ``diagnostic``: what it limits, such as ``"leak"``.
        - ``frames``: how many it keeps.
        - ``gain``: by how many magnitudes its detection limit is deeper than that of the first row.
        - ``gain_err``: the 1-sigma error, from the scatter among random subsets of the best selection.
        - ``recommended``: true in one row, which has the largest significant gain, or else is the first. A gain is
          significant if it is over 0.1 mag, and over what chance would give any of the limits tried on one night in
          twenty: about three times its error.
    """
    frames = measured_frames(cube, centering)
    angles = angle_list(angles, len(centering))
    ncomp = integer(ncomp, "ncomp", 1)
    tolerated = [str(flag.name).lower() for flag in centering.tolerated]
    keep_all: dict[str, Any] = {"tolerate": tolerated} if tolerated else {}
    centering = centering.reject(**keep_all)
    count = int(centering.good.sum())
    fewest = _FEWEST_FRAMES if algo else max(_FEWEST_FRAMES, ncomp + SPARE_FRAMES)
    needed = math.ceil(fewest / _RANDOM_SHARE)
    if count <= needed:
        raise ValueError(f"{count} good frames are too few to compare selections of {needed} or more. Keep them all.")
    fwhm = _FWHM * centering.sampling
    wanted = checked_separations(centering, separations, fwhm, max(centering.frame_shape))
    if separations is None:
        wanted = np.multiply(_ANNULUS, centering.sampling).clip(max=wanted.max())
    radii = np.linspace(wanted.min(), wanted.max(), math.ceil(np.ptp(wanted) / fwhm) + 1)  # rings that fill the annulus
    if algo is None:
        check_rotation(angles[centering.good], radii[-1] / fwhm)

    names, rules, selections = zip(("", {}, np.ones(count, bool)), *_ladder_of_limits(centering, needed))
    algo = algo or functools.partial(reduce_by_pca, ncomp=ncomp)
    sequence = _Sequence(frames, centering, angles, radii, algo, fewest, progress)
    gains, errors = _measure_gains(sequence, np.array(selections), progress)
    threshold = special.ndtri(1 - _FALSE_ALARM / len(gains))  # Bonferroni's: about three errors
    significant = gains > np.maximum(threshold * errors, _LEAST_GAIN)
    columns = {
        "rule": [rule | keep_all for rule in rules],
        "diagnostic": names,
        "frames": np.sum(selections, axis=1),
        "gain": gains,
        "gain_err": errors,
        "recommended": np.arange(len(gains)) == np.argmax(np.where(significant, gains, 0)),
    }
    meta = table_meta("selections", FORMAT_VERSION)
    meta["measurement"] = measurement_id(centering[centering.good])
    meta["annulus"] = (radii[[0, -1]] / centering.sampling).tolist()
    table = Table(columns, meta=meta, units={"gain": "mag", "gain_err": "mag"})
    table["gain"].format = table["gain_err"].format = ".2f"
    return table


def _measure_gains(sequence: "_Sequence", selections: np.ndarray, progress: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each selection's gain over the first, and its error.

    The errors are scaled from random subsets of the best selection. Subsets of all frames would differ by how many
    harmful frames they have, which is the gain to be measured, and no error.
    """

    def compare_with_first(selections: np.ndarray, title: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each selection's gain, and a number in proportion to the variance of that gain."""
        depths, noises = map_items(sequence.measure, selections, progress, title, "selection")
        # The ratio of two images' noise has a variance in proportion to 1 - r^2, where r is their correlation.
        return depths - depths[0], (1 - np.corrcoef(noises[0], noises)[0, 1:] ** 2).round(12)

    gains, variances = compare_with_first(selections, "Trying limits")
    best = selections[np.argmax(np.nan_to_num(gains))]
    draws = np.tile(best, (1 + _RANDOM_DRAWS, 1))
    pattern = np.arange(best.sum()) < _RANDOM_SHARE * best.sum()
    random = np.random.default_rng(0)
    draws[1:, best] = [random.permutation(pattern) for _ in range(_RANDOM_DRAWS)]
    random_gains, random_variances = compare_with_first(draws, "Measuring errors")
    scale = random_gains[1:].var(ddof=1) / random_variances[1:].mean()
    if not np.isfinite(scale):
        raise ValueError(_NOTHING_LEFT)
    return gains, np.sqrt(scale * variances)


def _ladder_of_limits(centering: Centering, fewest: int) -> list[tuple[str, dict[str, float], np.ndarray]]:
    """Return the limits to try: each one's diagnostic, its rule, and which of the good frames it keeps."""
    ladder = []
    for name, values in measures(centering).items():
        badness = worse_sign(name) * values[centering.good]
        known = badness[np.isfinite(badness)]
        counts = {len(badness)}
        for quantile in np.quantile(known, _SHARES_KEPT) if known.size else ():
            limit = float(f"{worse_sign(name) * quantile:.3g}")
            kept = ~(badness > worse_sign(name) * limit)
            if limit > 0 and kept.sum() >= fewest and kept.sum() not in counts:
                counts.add(kept.sum())
                ladder.append((name, {LIMITS[name]: limit}, kept))
    return ladder


class _Sequence:
    """The good frames, recentred and cropped, and how deep a selection of them reaches in rings of some `radii`."""

    def __init__(
        self,
        cube: Cube,
        centering: Centering,
        angles: np.ndarray,
        radii: np.ndarray,
        algo: Algorithm,
        fewest: int,
        progress: bool,
    ) -> None:
        good = np.flatnonzero(centering.good)
        self._algo = algo
        self._fewest = fewest
        self._fwhm = _FWHM * centering.sampling
        half = math.ceil(radii[-1] + self._fwhm)
        frames = registered_frames(cube, centering, "star", good, half, progress)
        fluxes = centering.relative_flux()[good]
        jitters = np.nan_to_num(centering.jitter[good]) * centering.sampling
        angles = angles[good]
        self._columns = fill_missing(frames, np.isfinite(frames)), angles, fluxes, jitters

        every_frame = np.ones(len(good), bool)
        sources = _find_sources(*self._bin(every_frame)[:3])
        for frame, flux, angle in zip(frames, fluxes, angles):
            frame -= flux * _turn(sources, -angle)

        distance = np.hypot(*np.indices(frames.shape[1:]) - half)
        rings = abs(distance - radii[:, None, None]) <= self._fwhm / 2
        # The companions' places are x + iy from the star. Those of each ring lie between those of the last.
        turns = (np.arange(_BRANCHES) + np.arange(len(radii))[:, None] / 2) / _BRANCHES
        self._places = (radii[:, None] * np.exp(2j * np.pi * turns)).ravel()
        frames, angles, *_ = self._bin(every_frame)
        image = self._reduce(frames, -angles)
        self._peaks = _BRIGHTNESS * np.repeat([image[ring].std() for ring in rings], _BRANCHES)
        self._annulus = rings.any(axis=0) & (image != 0)  # without what the reduction masks
        self._weights = 1 / distance[self._annulus]  # so that every separation counts alike
        if not self._annulus.any():
            raise ValueError(_NOTHING_LEFT)

    def measure(self, kept: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a selection's depth, in magnitudes from an arbitrary zero, and its final noise at unit scatter."""
        frames, angles, fluxes, jitters = self._bin(kept)
        images = np.array([self._reduce(frames, factor * angles) for factor in _TURN_FACTORS])
        added = self._reduce(frames + self._companions(-angles, fluxes, jitters), -angles) - images[0]
        x, y = len(added) // 2 + np.array([self._places.real, self._places.imag])
        signals = ndimage.map_coordinates(added, [y, x], order=1)
        # The logarithm of the local noise is averaged, so that no bright spot counts for more than its area.
        variances = ndimage.gaussian_filter(images**2 * self._annulus, (0, self._fwhm, self._fwhm))
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = np.sqrt(variances[:, self._annulus])
            depths = 2.5 * np.log10(np.nanmean(signals / self._peaks) / noise)
            depth = np.average(depths.mean(axis=0), weights=self._weights)
            return depth, (images[:, self._annulus] / noise).ravel()

    def _bin(self, kept: np.ndarray) -> list[np.ndarray]:
        """Return the frames, angles, fluxes and jitters of a selection. Those of a long night are averaged in runs."""
        chosen = np.flatnonzero(kept)
        length = math.ceil(len(kept) / _MOST_FRAMES)
        runs = np.array_split(chosen, max(math.ceil(len(chosen) / length), self._fewest))
        return [np.array([column[run].mean(axis=0) for run in runs]) for column in self._columns]

    def _reduce(self, frames: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Return the final image, smoothed as by an aperture one FWHM wide."""
        return ndimage.gaussian_filter(run_algorithm(self._algo, frames, angles), self._fwhm / 4)  # the rms of a disc

    def _companions(self, angles: np.ndarray, fluxes: np.ndarray, jitters: np.ndarray) -> np.ndarray:
        """Return frames of Gaussian companions, which turn with the sky, and are dimmed and blurred as the star is."""
        sharp = (self._fwhm * gaussian_fwhm_to_sigma) ** 2
        variances = sharp + jitters[:, None, None] ** 2
        places = self._places[:, None] * np.exp(-1j * np.radians(angles))[:, None, None]
        pixels = np.arange(len(self._annulus)) - len(self._annulus) // 2
        along_x = np.exp(-((pixels - places.real) ** 2) / (2 * variances))
        along_y = np.exp(-((pixels - places.imag) ** 2) / (2 * variances))
        peaks = self._peaks[:, None] * fluxes[:, None, None] * sharp / variances
        return (peaks * along_y).transpose(0, 2, 1) @ along_x


def _turn(image: np.ndarray, degrees: float) -> np.ndarray:
    """Return a square image turned about its middle pixel as VIP derotates a frame, by linear interpolation."""
    return ndimage.rotate(image, -degrees, reshape=False, order=1)


def reduce_by_pca(frames: np.ndarray, angles: np.ndarray, ncomp: int) -> np.ndarray:
    """Return the image that VIP's full-frame ``pca`` does, but for the interpolation, in a fraction of its time."""
    residuals = pca_residuals(frames.reshape(len(frames), -1), ncomp).reshape(frames.shape)
    return np.median(list(map(_turn, residuals, angles)), axis=0)


def _find_sources(frames: np.ndarray, angles: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return an image of the bright companions and disks in some frames, with north up.

    Each round reduces the frames without what was found so far, and adds what stands out of the noise. The first
    rounds have few components, which would otherwise take up a bright companion.
    """
    sources = np.zeros(frames.shape[1:])
    ring = np.hypot(*np.indices(sources.shape) - len(sources) // 2).astype(int)
    for ncomp in _CLEANING_ROUNDS:
        rest = frames - np.array([flux * _turn(sources, -angle) for flux, angle in zip(fluxes, angles)])
        image = reduce_by_pca(rest, angles, ncomp)
        smeared = reduce_by_pca(rest, -angles, ncomp)
        noise = np.sqrt(ndimage.mean(smeared**2, ring, ring))
        found = (sources > 0) | (image > _DETECTION * noise)
        sources = np.maximum(sources + image * found, 0)
    return sources
