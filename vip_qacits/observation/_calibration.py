"""Dark, flat, sky and bad pixels: combined from their files, and applied to frames as they are read."""

import copy
from typing import Any

import numpy as np

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.frames._bad_pixels import REACH, interpolate, outliers, pixel_noise
from vip_qacits.frames._cube import LazyCube, spread
from vip_qacits.observation._calibration_files import Files, is_raw_flat, pair_darks, split_flats, window_corner
from vip_qacits.observation._detector import (
    Darks,
    FlatFielded,
    UnfitFlatError,
    master_flat,
    mean_of,
    median_of,
    sample_rows,
)
from vip_qacits.observation._frame_file import ALL
from vip_qacits.observation._inventory import by_name, some_names
from vip_qacits.observation._raw_cube import RawCube, check_units
from vip_qacits.observation._sky import Sky, Weights

_NOISY_FLAT = 0.15  # pixels differ by a few percent, so a flat that scatters by this much had hardly any light
_MARGIN = REACH + 1  # a pixel is interpolated from neighbours, which are judged by their own
_SATURATED = 2.0  # times the saturation level: above what calibration makes of any count below it
_PLATEAU = 3  # this many pixels of a frame at exactly the highest value were clipped there


class Calibration:
    """The calibration of some `raw` frames, from the `files` chosen as "dark", "flat", "sky" and "bad_pixels".

    With `search`, bad pixels are looked for. An `optional_flat` is left out if it proves unfit. The other keywords are
    those of `read_observation`.

    Attributes
    ----------
    darks : list
    flat : ndarray or None
    sky : Sky or None
    sky_is_gone : bool
        Whether the frames had lost their background before.
    bad : ndarray of bool
        The pixels that are bad in every frame.
    files : dict
        Those of the files that were used.
    applied : list of str
        Those of the four kinds that change the frames.
    steps : list of str
        What is done to the frames, in words.
    """

    def __init__(
        self,
        raw: RawCube,
        files: dict[str, Files],
        search: bool = False,
        optional_flat: bool = False,
        subtract_sky: bool | str = True,
        sky_ncomp: int | None = None,
    ) -> None:
        if raw.ndim == 4 and (search or any(files.values())):
            raise ValueError("A spectral cube cannot be calibrated here. Calibrate its channels first.")
        self._raw = raw
        self.search = search
        self.files: dict[str, Files] = {}
        self.applied: list[str] = []
        self.steps: list[str] = []
        darks, flats, skies, maps = (files.get(kind, []) for kind in ("dark", "flat", "sky", "bad_pixels"))

        self.darks: Darks = []
        for setting, own in pair_darks(darks, raw.sources, skies):
            self.darks.append((setting, mean_of(self._open(own, "dark")).astype(raw.dtype)))
            self._note("dark", "Dark subtracted", own)

        self.flat = None
        flats, flat_darks = split_flats(flats)
        try:
            self.flat = self._combine_flat(flats, flat_darks, optional_flat) if flats else None
        except UnfitFlatError as error:
            if not optional_flat:
                raise
            del self.files["flat"]
            warn(WarningRecord("unfit_flat", f"The flat was not used: {self._names_of(flats)}.", str(error)))

        frames = FlatFielded(raw, self.darks, self.flat)
        self.sky = Sky(frames, self._open(skies, "sky"), sky_ncomp) if skies else None
        self.sky_is_gone = bool(subtract_sky and subtract_sky != "always" and self.sky and self.sky.is_gone())
        if self.sky_is_gone:
            self.steps.append("No sky subtracted, since the frames have lost their background already")
        elif skies and subtract_sky:
            check_units(raw.sources + skies)
            how = f"as {sky_ncomp} principal components" if sky_ncomp else "nearest in time"
            self._note("sky", f"Sky subtracted, {how}", skies)

        self.bad = self._find_bad_pixels(maps)
        if self.sky and "sky" in self.applied:
            self.sky.anchor(self.bad)
        self.mask = next((file.mask for file in raw.sources if file.mask and raw.ndim == 3), "")
        if self.mask:
            self.steps.append(f"Bad pixels interpolated: those in the extension {self.mask}")

    def apply(self, raw: RawCube, scales: Any = None) -> LazyCube:
        """Return frames that are calibrated as they are read, and multiplied by any `scales`.

        They must have been taken as the first ones were.
        """
        frames = FlatFielded(raw, self.darks, self.flat, 1.0 if scales is None else scales)
        if self.applied or self.mask:
            return CalibratedCube(frames, self)
        return raw if scales is None else frames

    def _note(self, kind: str, step: str, files: Files, more: str = "") -> None:
        self.steps.append(f"{step}: {self._names_of(files)}{more}" if files else step)
        if kind not in self.applied:
            self.applied.append(kind)

    def _names_of(self, files: Files) -> str:
        """Name some calibration files, and say where they were cut."""
        names = some_names(by_name(files)) or "an array"
        corner = window_corner(files[0], self._raw.sources[0])
        if corner and files[0].frame_shape != self._raw.shape[-2:]:
            names += f" (taking the science frames to start at its pixel x {corner[0]}, y {corner[1]})"
        return names

    def _open(self, files: Files, kind: str) -> RawCube:
        """Open the part of some calibration frames that covers the science frames pixel for pixel."""
        self.files.setdefault(kind, []).extend(file for file in files if file.name)
        shape = self._raw.shape[-2:]
        windows = []
        for file in by_name(files):
            corner = window_corner(file, self._raw.sources[0])
            if corner is None:
                own, wanted = (" x ".join(map(str, sides)) for sides in (file.frame_shape, shape))
                raise ValueError(
                    f"The {kind.replace('bad_pixels', 'map')} has frames of {own} pixels, but the science frames have "
                    f"{wanted}, and the headers do not put them in one place. Cut both to one part of the detector."
                )
            windows.append(file.cut(corner, shape))
        return RawCube(windows, self._raw.mirrored)

    def _combine_flat(self, flats: Files, darks: Files, is_optional: bool) -> np.ndarray:
        """Return each pixel's response."""
        response, subtracted = master_flat(self._open(flats, "flat"), self._open(darks, "flat") if darks else None)
        setting = flats[0].first.setting
        if not subtracted and setting.seconds > 0 and is_raw_flat(flats[0]):
            remedy = f"Add darks or lamp-off frames of {setting}, unless it has lost its dark already."
            if is_optional:
                raise UnfitFlatError(f"{remedy} Then name it with flat=.")
            warn(WarningRecord("flat_without_dark", "Nothing was subtracted from the flat.", remedy))
        if is_optional and not pixel_noise(response) < _NOISY_FLAT * median_of(response):
            raise UnfitFlatError("It is mostly noise. Add flats with the lamp on.")
        self._note("flat", "Divided by the flat", flats, subtracted and f", less {subtracted}")
        return response.astype(self._raw.dtype)

    def _find_bad_pixels(self, maps: Files) -> np.ndarray:
        """Return the pixels that some `maps` mark, and those that are missing or stand out in a starless image."""
        bad: Any = np.zeros(self._raw.shape[-2:], bool)
        if maps:
            bad = self._open(maps, "bad_pixels")[:].any(axis=0)
            if bad.mean() > 0.5:
                raise ValueError("The bad-pixel map marks most pixels. It must be zero for good ones; invert it.")
        if self.search:
            self._note("bad_pixels", "Bad pixels found and interpolated" + ", with those in the map" * bool(maps), maps)
        starless = [image for _, image in self.darks] + ([] if self.flat is None else [self.flat])
        if self.sky and ("sky" in self.applied or self.search):
            starless.append(self.sky.mean)
        for image in starless:
            bad |= ~np.isfinite(image)
            if self.search:
                bad |= outliers(image, pixel_noise(image[sample_rows(bad.shape)]), starless=True)
        return bad


class CalibratedCube(LazyCube):
    """Flat-fielded `frames` less the sky of a `calibration`, with bad pixels interpolated.

    Those are the pixels that are bad in every frame, those that a file's own mask marks, and any that a search finds.
    """

    def __init__(self, frames: FlatFielded, calibration: Calibration) -> None:
        super().__init__(frames.shape, frames.dtype)
        self._frames = frames
        self._sky = calibration.sky if "sky" in calibration.applied else None
        self._bad = calibration.bad
        self._search = calibration.search
        self._fill_missing = self._search or bool(calibration.mask)
        self._any_bad = self._bad.any()
        self._saturation: float | None = None
        self._levels: dict[int, tuple[Weights, float, float]] = {}
        if self._sky:
            self._nearest = [*zip(self._sky.nearest_images(frames.raw), self._sky.exposures_of(frames.raw).tolist())]

    def _levels_of(self, frame: int) -> tuple[Weights, float, float]:
        """Measure a frame's sky weights, and its level and noise without those. Threads that meet here agree."""
        if frame not in self._levels:
            rows = sample_rows(self.shape)
            sample = self._frames.read(np.array([frame]), rows, ALL)[0]
            weights, level = self._sky.match(sample, *self._nearest[frame]) if self._sky else ({}, median_of(sample))
            if self._sky and self._search:
                sample -= self._sky.add_up(weights, rows)
            self._levels[frame] = weights, level, pixel_noise(sample) if self._search else 0.0
        return self._levels[frame]

    def read(self, frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Return part of some frames, calibrated."""
        repair = self._fill_missing or self._any_bad
        margin = _MARGIN if repair else 0
        wanted = (rows, columns)
        box = [slice(max(at.start - margin, 0), min(at.stop + margin, n)) for at, n in zip(wanted, self.shape[1:])]
        block = self._frames.read(frames, *box)
        bad = self._bad[*box]
        for frame, image in zip(frames.tolist(), block) if self._sky or repair else ():
            weights, level, noise = self._levels_of(frame)
            if self._sky:
                image -= self._sky.add_up(weights, *box) + level
                level = 0.0
            if repair:
                stay_missing = np.isnan(image) & ~bad & (not self._fill_missing)
                image[bad] = np.nan
                if self._search:
                    image[outliers(image, noise)] = np.nan
                interpolate(image, level)
                image[stay_missing] = np.nan
        if self._saturation is not None:
            block[(self._frames.raw.read(frames, *box) >= self._saturation) & ~bad] = _SATURATED * self._saturation
        return block[:, *(slice(at.start - read.start, at.stop - read.start) for at, read in zip(wanted, box))]

    def _plateau(self) -> float | None:
        """Return the raw value at which pixels were clipped, if some were."""
        frames = (np.where(self._bad, 0, np.nan_to_num(self._frames.raw.frame(at))) for at in spread(len(self), 8))
        highest, count = max((frame.max(), np.count_nonzero(frame == frame.max())) for frame in frames)
        return highest if count >= _PLATEAU and highest > 0 else None

    def for_measuring(self, saturation: float | None) -> tuple[LazyCube, float | None]:
        """Return these frames as the fit wants them, and the ``saturation`` to measure them with.

        A detector saturates at one raw value, which calibration makes different in every pixel. Those pixels get one
        value again, above any other. What a file's mask marks stays missing, since the fit knows how sharp an image
        can be, and interpolates better.
        """
        cube = copy.copy(self)
        cube._fill_missing = self._search  # noqa: SLF001
        cube._saturation = saturation or self._plateau()  # noqa: SLF001
        return cube, None if saturation is None else 0.999 * _SATURATED * saturation
