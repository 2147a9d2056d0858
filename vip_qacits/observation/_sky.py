"""The sky behind each science frame: the sky frames nearest in time, or their principal components.

Either way a frame's sky is a weighted sum of a few combined sky images, plus a constant. The weights come from rows of
the frame away from the star, so that they follow the sky's level and do not depend on which part is being read. In a
small frame the star's halo reaches those pixels too, so its wings are measured and left out.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from vip_qacits._arguments import integer
from vip_qacits.frames._bad_pixels import interpolate, pixel_noise
from vip_qacits.frames._cube import spread
from vip_qacits.instruments._pointing import DAY
from vip_qacits.observation._array_files import Mapped, Scratch, split_runs
from vip_qacits.observation._detector import FlatFielded, combine, lit_level, median_of, sample_rows
from vip_qacits.observation._exposure import SAME_EXPOSURE
from vip_qacits.observation._frame_file import ALL
from vip_qacits.observation._raw_cube import RawCube

Weights = dict[int, float]  # by the number of a combined sky image

_PAUSE = 10 / 1440  # days; sky frames with a longer pause between them belong to different visits
_MOST_PCA_IMAGES = 24  # more sky frames are averaged in groups, since every image is read for every frame
_STAR_RADIUS = 0.4  # of the frame's side: at least half of a square frame lies outside it
_THERMAL = 10.0  # a sky this many times its pixel-to-pixel scatter is light, and not a detector's offset
_SUBTRACTED = 0.35  # of the sky's level: a thermal background does not fall this low by itself
_LEVEL_FRAMES = 9  # spread over a sequence, they meet every roll and dither
_REPEATED = 1e-10  # a component this much weaker than the first is rounding
_HALO_FRAMES = 3  # whose mean shows the star
_HALO_POWER = -3  # of the distance, with which the wings of a diffraction pattern fall
_HALO_RINGS = 4  # each is wide enough to average over the rings of the diffraction pattern


def _clocks(science: RawCube, sky: RawCube) -> tuple[np.ndarray, np.ndarray, float]:
    """Return when the frames of each kind were taken, by date or else by running number, and what counts as a pause."""
    both = (science, sky)
    dates = [np.fmax(frames.times, frames.per_frame(lambda exposure: exposure.timing.written)) for frames in both]
    numbers = [frames.per_frame(lambda exposure: exposure.number) for frames in both]
    longest = max(exposure.timing.duration / exposure.count for exposure in sky.exposures) / DAY
    for clocks, pause in ((dates, longest + _PAUSE), (numbers, np.inf)):
        if np.isfinite(np.concatenate(clocks)).all():
            return clocks[0], clocks[1], pause
    return np.zeros(len(science)), np.zeros(len(sky)), np.inf


def _frame_numbers(times: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return where some moments fall among frames taken at `times`, as frame numbers that go on beyond the ends."""
    distinct, frames = np.unique(times, return_index=True)
    if len(distinct) < 2:
        return np.full(len(moments), (len(times) - 1) / 2)
    frames_per_time = np.median(np.diff(frames) / np.diff(distinct))
    beyond = moments - np.clip(moments, distinct[0], distinct[-1])
    return np.interp(moments, distinct, frames) + beyond * frames_per_time


def _distances_from_star(excess: np.ndarray) -> np.ndarray:
    """Return how far each pixel is from the brightest source in a sky-subtracted frame, in sides of the frame."""
    smooth = ndimage.uniform_filter(ndimage.minimum_filter(excess, 2), 9)  # the minimum removes hot pixels
    star_y, star_x = np.unravel_index(smooth.argmax(), smooth.shape)
    y, x = np.ogrid[: excess.shape[0], : excess.shape[1]]
    return np.hypot(x - star_x, y - star_y) / min(excess.shape)


class Sky:
    """The `skies`, combined into images that have the dark, the flat and the usual exposure of the `science` frames.

    `mean` is the mean of them all, and `frame_numbers` says when each was taken, on the count of the science frames.
    The images are kept in a temporary file, since a long night has many.
    """

    def __init__(self, science: FlatFielded, skies: RawCube, ncomp: Any) -> None:
        self._science = science
        self._skies = skies
        self._rows = sample_rows(skies.shape)
        self._seconds = median_of(science.raw.per_frame(lambda exposure: exposure.integration))
        scales = 1 / self.exposures_of(skies)
        stages = [(science.darks, science.flat), ([], science.flat), ([], None)]
        # A master's header does not say what it still lacks of dark and flat. Either leaves its pattern in a frame if
        # it is applied twice or not at all, so the smoothest result is the right one.
        is_master = all(exposure.is_master for exposure in skies.exposures)
        frames = [FlatFielded(skies, *stage, scales) for stage in stages[: None if is_master else 1]]
        sky = min(frames, key=lambda frames: pixel_noise(frames.frame(0)[self._rows]))

        times, sky_times, pause = _clocks(science.raw, skies)
        order = np.argsort(sky_times, kind="stable")
        science_between = np.diff(np.searchsorted(np.sort(times), sky_times[order])) > 0
        other_exposure = abs(np.diff(np.log(scales[order]))) > SAME_EXPOSURE
        self._sets = split_runs(order, science_between | other_exposure | (np.diff(sky_times[order]) > pause))
        most = min(len(skies), _MOST_PCA_IMAGES)
        self._ncomp = None if ncomp is None else integer(ncomp, "sky_ncomp", 1, most)
        if self._ncomp:
            self._sets = np.array_split(order, most)
        self.frame_numbers = _frame_numbers(times, np.array([sky_times[one].mean() for one in self._sets]))

        scratch = Scratch()
        self.mean = np.zeros(skies.shape[1:], science.dtype)
        for one in self._sets:
            image = combine(sky.frame, one).astype(science.dtype)
            interpolate(image, median_of(image[self._rows]))  # a hole in the sky must not cost the science its pixel
            scratch.write(np.ascontiguousarray(image))
            self.mean += image * (len(one) / len(skies))
        self._images = Mapped(scratch.open, 0, science.dtype, (len(self._sets), *self.mean.shape))
        self._lit = self.mean[self._rows] > lit_level(self.mean) / 2
        self._thermal = lit_level(self.mean) > _THERMAL * pixel_noise(self.mean[self._rows])
        # Before the flat is divided out, a brighter sky adds the flat's pattern, which is the sky image's own.
        # After, it adds a constant, and the glow of the mask and of dust stays as it is.
        self._scaled = self._thermal and science.flat is None and not science.raw.exposures[0].instrument.in_flux_units

    def exposures_of(self, frames: RawCube) -> np.ndarray:
        """Return each frame's exposure, over that of the images."""
        return np.nan_to_num(frames.per_frame(lambda exposure: exposure.integration) / self._seconds, nan=1)

    def is_gone(self) -> bool:
        """Say whether the science frames have lost their background already: by their header, or by their level."""
        raw = self._science.raw
        first = raw.exposures[0]
        if first.background_subtracted or not self._thermal:
            return bool(first.background_subtracted)
        frames = spread(len(raw), _LEVEL_FRAMES)
        levels = np.array([median_of(rows[self._lit]) for rows in self._science.read(frames, self._rows, ALL)])
        limit = _SUBTRACTED * median_of(self.mean[self._rows][self._lit])
        # In space no cloud or closed shutter explains a faint frame among bright ones.
        if first.instrument.in_space and (levels < limit).any() and (levels >= limit).any():
            raise ValueError(
                f"{raw.files[frames[np.nanargmin(levels)]]} has lost its background, but "
                f"{raw.files[frames[np.nanargmax(levels)]]} has not. Give files that were processed alike."
            )
        return median_of(levels) < limit

    def add_up(self, weights: Weights, rows: slice = ALL, columns: slice = ALL) -> Any:
        """Return part of a weighted sum of the images."""
        images = self._images.read(np.array([*weights]), rows, columns)
        return sum(weight * image for weight, image in zip(weights.values(), images))

    def nearest_images(self, science: RawCube) -> list[int]:
        """Return, for each of some frames, the image that holds the sky frame nearest in time.

        Skies of a frame's own exposure go first, since only they hold as much of any dark as it does.
        """
        times, sky_times, _ = _clocks(science, self._skies)
        order = np.concatenate(self._sets)
        images = np.repeat(np.arange(len(self._sets)), [*map(len, self._sets)])
        exposures = self.exposures_of(science)
        sky_exposures = self.exposures_of(self._skies)[order]
        nearest = np.zeros(len(times), int)
        for exposure in np.unique(exposures):
            usable = np.isclose(sky_exposures, exposure, rtol=SAME_EXPOSURE)
            usable |= not usable.any()
            moments = sky_times[order][usable]
            own = exposures == exposure
            nearest[own] = images[usable][np.searchsorted((moments[1:] + moments[:-1]) / 2, times[own])]
        return nearest.tolist()

    def anchor(self, bad: np.ndarray) -> None:
        """Choose the pixels on which the sky is matched to the science frames, and measure the star's halo there."""
        nearest = self.nearest_images(self._science.raw)
        samples = np.array([self.add_up({index: 1}, self._rows) for index in range(len(self._sets))], float)
        usable = np.isfinite(samples).all(axis=0) & ~bad[self._rows] & (self._lit | (not self._scaled))
        if not usable.any():
            raise ValueError("The sky frames have no usable pixels. Check them, and the flat.")
        frames = spread(len(nearest), _HALO_FRAMES)
        excesses = (self._science.frame(frame) - self.add_up({nearest[frame]: 1}) for frame in frames)
        excess: Any = sum(np.nan_to_num(image - median_of(image[self._rows])) for image in excesses)
        distances = _distances_from_star(excess)[self._rows]
        self._anchor = usable & (distances > _STAR_RADIUS)
        if self._anchor.sum() < usable.sum() / 10:  # the lit field is small, and the star in its middle
            self._anchor = usable
        self._samples = samples[:, self._anchor]
        if self._ncomp:  # as in VIP's cube_subtract_sky_pca, no mean is taken out first
            mixtures, sizes, components = np.linalg.svd(self._samples, full_matrices=False)
            if not sizes[self._ncomp - 1] > _REPEATED * sizes[0]:
                raise ValueError("The sky frames repeat one another. Give fewer components, as sky_ncomp=.")
            self._components = components[: self._ncomp]
            self._sums = (mixtures[:, : self._ncomp] / sizes[: self._ncomp]).T  # which make them from the images
        self._halo: Any = 0
        self._halo = self._measure_halo(nearest, distances[self._anchor])

    def _measure_halo(self, nearest: list[int], distances: np.ndarray) -> np.ndarray:
        """Return the star's light in the pixels on which the sky is matched.

        Only what falls off with the distance can be told from the sky.
        """
        frames = spread(len(nearest), _LEVEL_FRAMES)
        exposures = self.exposures_of(self._science.raw)
        residuals = []
        for frame, sample in zip(frames, self._science.read(frames, self._rows, ALL)):
            weights, constant = self.match(sample, nearest[frame], exposures[frame])
            residuals.append((sample - self.add_up(weights, self._rows) - constant)[self._anchor] / exposures[frame])
        values = np.nan_to_num(residuals).mean(axis=0)
        profile = distances.clip(_STAR_RADIUS) ** _HALO_POWER
        rings = np.array_split(np.argsort(profile), _HALO_RINGS)
        terms = np.nan_to_num([(median_of(profile[ring]), 1) for ring in rings])
        strength, _ = np.linalg.lstsq(terms, np.nan_to_num([median_of(values[ring]) for ring in rings]), None)[0]
        return max(strength, 0) * profile

    def match(self, sample: np.ndarray, nearest: int, exposure: float) -> tuple[Weights, float]:
        """Return the weights of the images and the constant that make a frame's sky.

        `sample` holds the frame's sample rows. `nearest` and `exposure` are from `nearest_images` and `exposures_of`.
        """
        values = sample[self._anchor].astype(float) - exposure * self._halo
        if self._ncomp:
            used = np.isfinite(values)
            for _ in range(3):  # least squares, without cosmic rays and other sources
                amounts = np.linalg.lstsq(self._components[:, used].T, values[used], rcond=None)[0]
                residuals = abs(values - amounts @ self._components)
                used = residuals <= 6 * median_of(residuals)
            return dict(enumerate((amounts @ self._sums).tolist())), 0.0
        sky = self._samples[nearest]
        if self._scaled:
            return {nearest: median_of(values[sky > 0] / sky[sky > 0])}, 0.0
        return {nearest: exposure}, median_of(values - exposure * sky)
