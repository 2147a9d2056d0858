"""The detector's dark and flat, each combined from its frames, and applied to others."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vip_qacits.frames._bad_pixels import pixel_noise
from vip_qacits.frames._cube import LazyCube, spread
from vip_qacits.observation._exposure import Setting
from vip_qacits.observation._raw_cube import RawCube

Darks = list[tuple[Setting, np.ndarray]]  # one for each way of reading the detector

_REFERENCE_FRAMES = 7  # their median withstands three bad values in a pixel
_CLIP = 5.0  # standard deviations from that median, beyond which a value is a cosmic ray or a star
_SAMPLE_PIXELS = 16384  # their median gives a level to 1% of one pixel's noise
_DEAD = 0.1  # below this response, dividing by the flat would give little but noise
_NORMALISED = 0.1  # a flat whose level is this close to one is used as it is
_LAMP_STEP = 0.15  # of the brightest level: a lamp's own drift is less, and a smaller difference would be mostly noise


class UnfitFlatError(ValueError):
    """Some flats cannot give the pixels' response."""


def sample_rows(shape: tuple[int, ...]) -> slice:
    """Return rows, spread over a frame, that are enough to measure its level and noise."""
    step = max(1, shape[-2] * shape[-1] // _SAMPLE_PIXELS) | 1  # odd, as even and odd rows may differ
    return slice(min(step // 2, shape[-2] - 1), None, step)


def median_of(values: np.ndarray) -> float:
    """Return the median of the finite values, or NaN."""
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else np.nan


def lit_level(image: np.ndarray) -> float:
    """Return the usual value in the lit part of a flat or sky frame, which may be as little as a tenth of it."""
    values = image[sample_rows(image.shape)]
    values = values[np.isfinite(values)]
    if not values.size:
        return np.nan
    bright = np.percentile(values, 95)
    return median_of(values[values > bright / 2] if bright > 0 else values)


def combine(read: Callable[[int], np.ndarray], frames: np.ndarray) -> np.ndarray:
    """Return the mean of some frames, leaving out values far from a pixel's median."""
    first = read(frames[0])
    if len(frames) == 1:
        return first
    references = frames[spread(len(frames), _REFERENCE_FRAMES)]
    stack = np.fromiter(map(read, references), np.dtype((first.dtype, first.shape)), len(references))
    stack.sort(axis=0)  # NaN go last
    finite = np.isfinite(stack).sum(axis=0, dtype=np.int8)
    middle = np.maximum(finite - 1, 0) // 2  # of two, the lower has no cosmic ray
    median = np.take_along_axis(stack, middle[None], axis=0)[0]
    del stack
    total = np.zeros(median.shape)
    rows = sample_rows(median.shape)
    limit = _CLIP * pixel_noise(first[rows] - read(frames[-1])[rows])
    for frame in frames:
        excess = read(frame) - median
        offset = np.nan_to_num(median_of(excess[rows]))
        total += np.where(abs(excess - offset) <= limit, excess, offset)
    return (median + total / len(frames)).astype(median.dtype)


def mean_of(frames: RawCube) -> np.ndarray:
    """Return the mean of some frames, without their cosmic rays."""
    return combine(frames.frame, np.arange(len(frames)))


def is_normalised(flat: np.ndarray) -> bool:
    """Say whether a flat has a level of one, so that it cannot be raw."""
    return abs(lit_level(flat) - 1) < _NORMALISED


def _unlit_frames(flat: RawCube) -> np.ndarray:
    """Return the flats with the lamp off: those below a step in level that is large, or that the headers confirm."""
    levels = np.array([lit_level(flat.frame(number)) for number in range(len(flat))])
    order = np.argsort(levels)
    steps = np.nan_to_num(np.diff(levels[order]))
    if not steps.any():
        return order[:0]
    fainter = order[: steps.argmax() + 1]
    labelled = np.flatnonzero(flat.per_frame(lambda exposure: exposure.lamp_is_off))
    return fainter if steps.max() > _LAMP_STEP * abs(levels).max() or set(labelled) == set(fainter) else order[:0]


def master_flat(flat: RawCube, dark: RawCube | None) -> tuple[np.ndarray, str]:
    """Return the response of each pixel, NaN where it has none, and what was subtracted from the flats.

    If the frames fall into a bright and a faint set, as with a lamp on and off, the flat is their difference.
    Otherwise they lose the `dark`, if there is one.
    """
    unlit = _unlit_frames(flat)
    lit = np.setdiff1d(np.arange(len(flat)), unlit)
    offset: Any = 0.0
    subtracted = ""
    if unlit.size:
        offset = combine(flat.frame, unlit)
        subtracted = f"its {len(unlit)} fainter frames"
    elif dark is not None:
        offset = mean_of(dark)
        subtracted = f"{len(dark)} darks"

    def normalised(number: int) -> np.ndarray:
        frame = flat.frame(number) - offset
        level = lit_level(frame)
        if not level > 0:
            raise UnfitFlatError(f"Frame {number} of the flat has no light in it. Give flats with the lamp on.")
        return frame if len(flat) == 1 and is_normalised(frame) else frame / level

    response = combine(normalised, lit)
    return np.where(response > _DEAD, response, np.nan), subtracted


class FlatFielded(LazyCube):
    """Frames that are read as ``(raw - dark) / flat``, each times its one of any `scales`. `rows` may have a step."""

    def __init__(self, raw: RawCube, darks: Darks, flat: np.ndarray | None, scales: Any = 1.0) -> None:
        super().__init__(raw.shape, raw.dtype)
        self.raw = raw
        self.darks = darks
        self.flat = flat
        self._settings = [exposure.setting for exposure in raw.exposures for _ in range(exposure.count)]
        self._scales = np.resize(scales, self._numbers.size).astype(raw.dtype)

    def _dark(self, setting: Setting, *box: slice) -> np.ndarray | int:
        """Return part of the dark of frames that were read in this way, or zero.

        Coadds are summed, so a dark scales with their number. The first serves where a header gives no exposure.
        """
        fitting = [(own, image) for own, image in self.darks if own.is_read_as(setting)]
        for own, image in sorted(fitting, key=lambda dark: dark[0].coadds != setting.coadds):
            return image[box] * (setting.coadds / own.coadds)
        return next((image[box] for own, image in self.darks if math.isnan(own.seconds + setting.seconds)), 0)

    def read(self, frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Return part of some frames."""
        block = self.raw.read(frames, rows, columns)
        block[np.isinf(block)] = np.nan
        for image, number in zip(block, frames) if self.darks else ():
            image -= self._dark(self._settings[number], rows, columns)
        if self.flat is not None:
            block /= self.flat[rows, columns]
        block *= self._scales[frames, None, None]
        return block
