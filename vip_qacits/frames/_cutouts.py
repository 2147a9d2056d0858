"""Cutouts of a cube about the vortex, with their NaN, masked, hot and saturated pixels interpolated."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from vip_qacits._records import PerFrame
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._interpolation import Interpolator

_BAND_MARGIN = 1.05  # for a sampling or a Lyot stop that is a little off
_MOST_NOISE_GAIN = 30.0  # an interpolated pixel with more than this times the noise variance is not used
_MOST_MISSING = 0.7  # share of a cutout beyond which nothing is interpolated
_MOST_SWEEPS = 12  # each takes the outliers within a factor of two of the worst, so this spans a factor of thousands
_AMONG_THE_WORST = 0.45  # of the worst outlier: the ringing around one is fainter than this
# A pixel is an outlier if it differs from the band-limited image by more than the sum of these.
_NOISE_SIGMAS = 7.0  # which noise alone does not reach in a night
_LOCAL_SHARE = 0.05  # of the image there, for errors of the flat field
_PEAK_SHARE = 2e-3  # of its peak, for aliasing
_WILD = 1e6  # times the image: such a pixel would take all the digits
_PLATEAU = 3  # this many pixels at exactly the highest value are clipped, or else harmless to fill
SYMMETRIC = 8  # and this many can be equal by symmetry alone
_FEW_ZEROS = 4  # no more than these are dead pixels, which are found as outliers
_FEW_PATCHES = 8  # more separate patches of zeros than this are noise that was rounded or clipped
_ABRUPT = 0.1  # of the peak: light that fades to zero of itself is fainter than this at the rim
_MEDIAN_DEVIATION = float(special.ndtri(0.75))  # of Gaussian noise, in sigma


@dataclass
class Cutouts(PerFrame):
    """Cutouts without bad pixels, each divided by its `unit` after a `plane` was subtracted.

    `coefficients` are those of the band-limited image. `plane` holds the value at the first pixel and the slopes in
    x and y, and `corner` is the (x, y) of that pixel. `lost` marks pixels that could not be filled, and `noise` is
    the rms per pixel. `clipped` and `interpolated` count the saturated pixels and the others that were replaced.
    """

    pixels: np.ndarray
    coefficients: np.ndarray
    corner: np.ndarray
    plane: np.ndarray
    unit: np.ndarray
    lost: np.ndarray
    noise: np.ndarray
    clipped: np.ndarray
    interpolated: np.ndarray


def masked_by_zeros(cutout: np.ndarray) -> np.ndarray:
    """Return the pixels that were set to zero as padding or to hide them: whole lines, or patches in bright light."""
    zero = cutout == 0
    if zero.all() or not zero.any():
        return np.zeros_like(zero)
    masked = zero.all(axis=0) | zero.all(axis=1, keepdims=True)
    patches, count = ndimage.label(zero)
    masked &= bool(zero[~masked].mean() < 0.1)  # otherwise the light fades to zero all round
    if count <= _FEW_PATCHES:
        beside = ndimage.maximum_filter(np.where(cutout > 0, cutout, 0), 3)
        for patch in (patches == number for number in range(1, count + 1)):
            rim = beside[patch & (beside > 0)]
            masked |= patch & bool(rim.size and np.median(rim) > _ABRUPT * beside.max())
    return masked


def _counts(masks: np.ndarray) -> np.ndarray:
    """Return how many pixels of each mask are set; quickly if few are."""
    return np.bincount(np.flatnonzero(masks) // masks[0].size, minlength=len(masks))


def _extremes(cutouts: np.ndarray) -> list[np.ndarray]:
    """Return the lowest and the highest value of each cutout, without its NaN."""
    return [extreme.reduce(cutouts.reshape(len(cutouts), -1), axis=1) for extreme in (np.fmin, np.fmax)]


def _quantiles(values: np.ndarray, *shares: float) -> list[np.ndarray]:
    """Return quantiles of the values of each cutout, without its NaN; zero if it has no others."""
    ordered = np.sort(values.reshape(len(values), -1), axis=1)
    known = np.maximum(np.count_nonzero(ordered == ordered, axis=1) - 1, 0)
    below, above = (
        [ordered[np.arange(len(ordered)), side(known * share).astype(int)] for share in shares]
        for side in (np.floor, np.ceil)
    )
    return [np.where(low == low, (low + high) / 2, 0) for low, high in zip(below, above)]


def _slope(lines: np.ndarray) -> np.ndarray:
    """Return each cutout's slope per pixel along its `lines`, from pairs of pixels on either side of the star."""
    length = lines.shape[2]
    near = np.arange(0, length // 3, 3)
    return _quantiles(
        (lines[:, :, length - 1 - near] - lines[:, :, near]) / (length - 1 - 2 * near).astype(lines.dtype), 0.5
    )[0]


def _normalised(raw: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return cutouts less a background plane and divided by a unit; and those two.

    Medians are not upset by a cosmic ray, and what is left keeps its digits in single precision.
    """
    slopes = [_slope(lines) for lines in (raw[:, ::4], raw.swapaxes(1, 2)[:, ::4])]
    along_x, along_y = (np.outer(slope, np.arange(n, dtype=raw.dtype)) for slope, n in zip(slopes, raw.shape[:0:-1]))
    level, bright = _quantiles(raw[:, ::4, ::4] - along_x[:, None, ::4] - along_y[:, ::4, None], 0.3, 0.98)
    unit = np.where(bright > level, bright - level, np.where(high > level, high - level, 1)).astype(raw.dtype)
    pixels = raw - (along_x + level[:, None])[:, None]
    pixels -= along_y[:, :, None]
    flat = pixels.reshape(len(pixels), -1)
    flat /= unit[:, None]
    return flat.reshape(raw.shape), np.c_[level, *slopes], unit


class CutoutReader:
    """Reads cutouts that reach `radius` pixels from a centre. `band` is in cycles per pixel."""

    def __init__(
        self, shape: tuple[int, ...], radius: float, band: float, integrate: bool, saturation: float | None
    ) -> None:
        side = 2 * int(np.ceil(radius)) + 1
        self.shape = (min(side, shape[-2]), min(side, shape[-1]))
        self.interpolator = Interpolator(self.shape, band * _BAND_MARGIN, integrate)
        self._room = np.subtract(shape[-2:], self.shape)[::-1]
        self._saturation = saturation
        in_band = min(1.0, 2 * band * _BAND_MARGIN + 4 / min(self.shape)) ** 2
        self._out_of_band = np.sqrt(max(1 - in_band, 0.05))  # the share of the noise's rms that can be seen

    def read(self, cube: Cube, frames: np.ndarray, centres: np.ndarray) -> Cutouts:
        """Return the cutouts of some frames about their `centres` [frame, (x, y, ...)], kept within the frames."""
        corner = np.clip(np.round(centres[:, :2]).astype(int) - np.array(self.shape[::-1]) // 2, 0, self._room)
        raw = np.ascontiguousarray(cube.cutouts(frames, corner, self.shape))
        if len(with_zeros := np.flatnonzero(_counts(raw == 0) > _FEW_ZEROS)):
            raw = raw.copy()
            raw[with_zeros] = np.where([masked_by_zeros(raw[index]) for index in with_zeros], np.nan, raw[with_zeros])
        if (missing := ~np.isfinite(raw)).any() and np.isinf(raw).any():
            raw = np.where(missing, np.nan, raw)
        low, high = _extremes(raw)
        clipped = self._clipped(raw, high)
        with np.errstate(all="ignore"):
            pixels, plane, unit = _normalised(raw, high)
            wild = np.flatnonzero((high > plane[:, 0] + _WILD * unit) | (low < plane[:, 0] - _WILD * unit))
            missing[wild] |= abs(pixels[wild]) > _WILD
            pixels = pixels.astype(np.float32, copy=False)
        missing |= clipped
        pixels.ravel()[np.flatnonzero(missing)] = 0
        coefficients, lost, noise = self._interpolate_bad_pixels(pixels, missing)
        saturated = _counts(clipped)
        counts = saturated * ((self._saturation is not None) | (saturated > SYMMETRIC)), _counts(missing) - saturated
        return Cutouts(pixels, coefficients, corner, plane, unit.astype(float), lost, noise, *counts)

    def _clipped(self, raw: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the mask of saturated pixels."""
        if self._saturation is not None:
            return raw >= self._saturation
        top = (raw.reshape(len(raw), -1) == high[:, None]).reshape(raw.shape)
        ties = _counts(top)
        top[(ties < _PLATEAU) | ((ties > top[0].size // 2) & (high <= 0))] = False  # a blank frame is not saturated
        return top

    def _interpolate_bad_pixels(self, pixels: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fill the missing pixels, and add outliers to them, the worst first. Both arguments are changed.

        Returns the coefficients, the pixels that were too far from good ones to fill, and each cutout's noise.
        """
        interpolator = self.interpolator
        lost = np.zeros_like(missing)
        noise = np.zeros(len(pixels))
        empty = _counts(missing) > _MOST_MISSING * missing[0].size
        pixels[empty] = 0
        lost[empty] = True
        coefficients = interpolator.coefficients(pixels)
        active = np.flatnonzero(~empty)
        part, holes, fitted = (array[active] if empty.any() else array for array in (pixels, missing, coefficients))
        sharp = None
        for _ in range(_MOST_SWEEPS if len(active) else 0):
            if holes.any():
                gain = interpolator.fill(part, part - interpolator.pixels(fitted) if sharp is None else sharp, holes)
                cutout, place = np.divmod(np.flatnonzero(holes), holes[0].size)
                where = active[cutout], *np.divmod(place, self.shape[1])
                pixels[where] = part[cutout, *where[1:]]
                lost[where] = gain > _MOST_NOISE_GAIN
                missing[where] = True
                coefficients[active] = fitted = interpolator.coefficients(part)
            sharp, excess, noise[active] = self._outliers(part, interpolator.pixels(fitted), holes)
            worst = excess.max(axis=1)
            if not (again := worst > 0).any():
                break
            if not again.all():
                active, part, holes, sharp, excess, worst = (
                    array[again] for array in (active, part, holes, sharp, excess, worst)
                )
            holes = holes | (excess > _AMONG_THE_WORST * worst[:, None]).reshape(holes.shape)
        return coefficients, lost, noise

    def _outliers(self, pixels: np.ndarray, smooth: np.ndarray, ignored: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what is sharper than the optics allow, its excess [cutout, pixel] over noise, and that noise."""
        sharp = pixels - smooth
        excess = np.abs(sharp)
        smooth = np.abs(smooth, out=smooth).reshape(len(pixels), -1)
        sample = np.where(ignored[:, ::3, ::3], np.nan, excess[:, ::3, ::3])
        spread = _quantiles(sample, 0.5)[0] / _MEDIAN_DEVIATION
        floor = _NOISE_SIGMAS * spread + _PEAK_SHARE * smooth.max(axis=1)
        smooth *= _LOCAL_SHARE
        excess = excess.reshape(smooth.shape)
        excess -= smooth
        excess -= floor[:, None]
        excess.ravel()[np.flatnonzero(ignored)] = 0
        return sharp, excess, spread / self._out_of_band

    def known(self, cutouts: Cutouts, x: np.ndarray, y: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Say which points are on pixels that were measured or could be filled.

        `x` and `y` are in the cutouts' pixels, with one row for each cutout or one for all. Points up to `slack`
        pixels beyond a cutout's outermost centres count as known.
        """
        inside_y, inside_x = (abs(at - (n - 1) / 2) <= (n - 1) / 2 + slack for at, n in zip((y, x), self.shape))
        inside = inside_y & inside_x
        known = np.broadcast_to(inside, (len(cutouts.unit), *inside.shape[1:])).copy()
        if len(some := np.flatnonzero(cutouts.lost.any(axis=(1, 2)))):
            rows, columns = (
                np.round(at[some] if len(at) > 1 else at).astype(int).clip(0, n - 1)
                for at, n in zip((y, x), self.shape)
            )
            known[some] &= ~cutouts.lost[some.reshape(-1, *[1] * (known.ndim - 1)), rows, columns]
        return known
