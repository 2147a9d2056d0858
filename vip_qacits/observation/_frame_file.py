"""The frames of one file: which of its arrays hold them, and what their planes stand for."""

import hashlib
import math
import re
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from vip_qacits.frames._cube import open_channels
from vip_qacits.instruments._header import SCIENCE, header_text, is_recentred
from vip_qacits.instruments._registry import UNKNOWN, instrument_of
from vip_qacits.observation._array_files import Stored, arrays_in, describe, named
from vip_qacits.observation._exposure import Exposure

# Yields the images with some numbers, cut to rows and columns. They may be of any type, and must not be changed.
Reader = Callable[[np.ndarray, slice, slice], Iterable[np.ndarray]]

ALL = slice(None)
_NOT_SCIENCE = re.compile(r"err|var|dq|qual|mask|weight|wht|bpm|badpix|psf|sigma|uncert|noise", re.IGNORECASE)
_MASK_NAMES = ("DQ", "MASK", "BPM", "BADPIX", "QUAL", "QUALITY")
_DETECTOR = re.compile(r"(chip|det|ccd|amp)\D*\d+", re.IGNORECASE)  # several of which lie side by side on the sky
_SPECTRAL = re.compile(r"WAVE|AWAV|WAVN|FREQ|LAMBDA|([unm]?m|microns?|angstroms?|[GT]?Hz)$", re.IGNORECASE)
_PATCH = 16  # pixels a side on which a file's planes are compared


class NoFramesError(ValueError):
    """A sound file holds no images."""


class SeveralArraysError(ValueError):
    """A sound file holds several arrays that could be its frames."""


@dataclass(frozen=True, eq=False)
class FrameFile:
    """A file's exposures, and how to `read` their frames. It holds no header, of which a survey would have too many.

    `frame_shape` includes the wavelengths, if there are several. The images are counted through the frames of each
    wavelength in turn. `part` is an extension that was named. With `mean_plane`, the frames are followed by a plane
    that is none. `mask` names the extension that marks bad pixels, which are read as NaN. `cards` counts those of the
    header. A file whose frames cannot be read has the `error` that says why, no pixels, and one exposure with what
    is left of its first header.
    """

    path: Path
    exposures: list[Exposure]
    read: Reader
    frame_shape: tuple[int, ...]
    dtype: np.dtype
    part: str | None = None
    mean_plane: bool = False
    ramps: bool = False
    mask: str = ""
    cards: int = 0
    error: Any = None

    @property
    def name(self) -> str:
        """The name by which these frames are opened again, from any working folder; empty for an array."""
        name = str(self.path.absolute()) if self.path.name else ""
        return f"{name}[{self.part}]" if self.part else name

    @property
    def first(self) -> Exposure:
        """The first exposure."""
        return self.exposures[0]

    @property
    def count(self) -> int:
        """The number of frames."""
        return sum(exposure.count for exposure in self.exposures)

    @property
    def spectral(self) -> bool:
        """Whether the file has the wavelengths of one frame."""
        return len(self.frame_shape) > 2 and self.count == 1

    def header(self) -> fits.Header:
        """Read the header again."""
        return frames_among(arrays_in(self.path), self.path, self.part)[0].header() if self.name else fits.Header()

    def first_plane(self) -> np.ndarray:
        """Return the first image."""
        (image,) = self.read(np.arange(1), ALL, ALL)
        return np.array(image, float)

    def pixel_hash(self) -> str:
        """Return a hash of the first image, however it is stored."""
        with np.errstate(over="ignore"):
            return hashlib.sha256(self.first_plane().astype("<f4").tobytes()).hexdigest()

    def identity(self) -> str:
        """Return a short name for the exposure that this file holds, which stays if the file is moved or packed."""
        known = f"{self.first.identity} {self.first.names[:1]}" if self.first.identity else self.pixel_hash()
        return hashlib.sha256(f"{known} {self.first.segment}".encode()).hexdigest()[:12]

    def as_kind(self, kind: str) -> "FrameFile":
        """Return this file as one of another kind than its header says. A file's kind is that of its first exposure."""
        first = copy(self.first)
        first.kind = kind
        return replace(self, exposures=[first, *self.exposures[1:]])

    def cut(self, corner: tuple[int, int], shape: tuple[int, ...]) -> "FrameFile":
        """Return the part of the frames that has a `shape`, and starts at the pixel `corner` (x, y)."""
        window = [slice(start, start + side) for start, side in zip(corner[::-1], shape)]

        def read(planes: np.ndarray, rows: slice, columns: slice) -> Iterator[np.ndarray]:
            return (image[rows, columns] for image in self.read(planes, *window))

        return replace(self, read=read, frame_shape=shape)


def array_as_file(array: Any, name: str) -> FrameFile:
    """Return frames that are in memory as a file without a name or a header."""
    channels, shape = open_channels(array, name)

    def read(planes: np.ndarray, rows: slice, columns: slice) -> Iterator[np.ndarray]:
        for channel, frame in zip(*np.divmod(planes, len(channels[0]))):
            yield channels[channel].read(slice(frame, frame + 1), rows, columns)[0]

    exposure = Exposure(UNKNOWN, {}, Path(), (1, *shape)[-3:])
    exposure.kind = SCIENCE
    return FrameFile(Path(), [exposure], read, shape[:-3] + shape[-2:], np.dtype(getattr(array, "dtype", float)))


def _read_extensions(readers: list[Reader], planes: np.ndarray, *box: slice) -> Iterator[np.ndarray]:
    """Read arrays that hold one frame each."""
    for plane in planes:
        yield from readers[plane](np.arange(1), *box)


def _read_masked(read: Reader, mask: Any, bits: int, planes: np.ndarray, *box: slice) -> Iterator[np.ndarray]:
    """Read an array with NaN where another marks it. That `mask` may be one image for all planes."""
    for image, marks in zip(read(planes, *box), mask.read(planes % math.prod(mask.shape[:-2]), *box)):
        yield np.where(np.nan_to_num(marks, nan=1).astype(np.int64) & bits, np.nan, image)


def _read_ramps(read: Reader, reads: int, planes: np.ndarray, *box: slice) -> Iterator[np.ndarray]:
    """Read frames that are stored as the reads of a ramp: each is its last read less its first."""
    for first, last in zip(read(planes * reads, *box), read((planes + 1) * reads - 1, *box)):
        yield last.astype(float) - first


def _one_frame_each(images: list[Stored]) -> bool:
    """Say whether extensions are a series of frames: alike in shape, and in name apart from a counter."""
    names = {re.sub(r"\d+", "", item.name) for item in images if item.number}
    detectors = {match[0] for item in images if (match := _DETECTOR.match(item.name))}
    shapes = {item.shape for item in images}
    is_alike = max(len(names), len(detectors), len(shapes), math.prod(images[0].shape[:-2])) == 1
    return is_alike and (len(images) > 2 or images[0].number > 0)  # an image's one nameless companion may be its error


def frames_among(found: list[Stored], path: Path, part: str | None) -> list[Stored]:
    """Return the array of a file that holds its frames, or the arrays that hold one each."""
    if found and not named(found, part):
        raise ValueError(f"{path} has no array [{part}]. It has: {describe(found)}.")
    images = [item for item in named(found, part) if 2 <= len(item.shape) <= 4 and min(item.shape[-2:]) > 4]
    science = [item for item in images if item.name in ("SCI", "DATA")]
    science = science or [item for item in images if not _NOT_SCIENCE.search(item.name)] or images
    likely = [item for item in science if len(item.shape) > 2] or science
    if not (likely and all(likely[0].shape)):
        raise NoFramesError(f"{path} has no frames. It has: {describe(found)}.")
    if len(likely) > 1 and not _one_frame_each(likely):
        raise SeveralArraysError(
            f"{path} has several arrays that could be the frames; name one, as in '{path.name}[1]'. It has: "
            f"{describe(found)}."
        )
    return likely


def _middle_patch(image: Stored) -> np.ndarray:
    """Return the middle of every plane of a cube."""
    middle = [slice(max(side - _PATCH, 0) // 2, (side + _PATCH) // 2) for side in image.shape[1:]]
    return np.array([*image.data.read(np.arange(image.shape[0]), *middle)], float)


def read_file(path: Path, part: str | None = None) -> FrameFile:
    """Read a file's headers. `part` names an extension."""
    found = arrays_in(path)
    images = frames_among(found, path, part)
    header = images[0].cards()
    instrument = instrument_of(header)
    shape = images[0].shape
    image_shape = shape[-2:]
    count = len(images) * (1, *shape)[-3]
    # The header may say that a cube's third axis is one of wavelength, and so may a list of them beside it.
    axis_names = [header_text(header, key) for key in ("CTYPE3", "CUNIT3")]
    axis_names += [item.name for item in found if item.shape == shape[:1]]
    spectral = len(shape) == 3 and shape[0] > 1 and any(map(_SPECTRAL.match, axis_names))

    is_raw = len(images) == 1 and not spectral and not is_recentred(header)
    sample = partial(_middle_patch, images[0])
    try:
        reads = instrument.reads_per_frame(header, shape, sample) if is_raw else 1
    except ValueError as error:
        raise NoFramesError(f"{path}: {error}.") from None
    mean_plane = is_raw and len(shape) == 3 and instrument.ends_in_mean(header, count, sample)
    count = 1 if spectral else count // reads - mean_plane

    try:  # extensions are exposures of their own only if their headers tell them apart
        exposures = [Exposure(instrument, image.cards(), path, (1, *image_shape)) for image in images if images[1:]]
        if len({repr((one.timing, one.number, one.angles)) for one in exposures}) < 2:
            exposures = [Exposure(instrument, header, path, (count, *image_shape))]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The header of {path} cannot be read as one of {instrument.name}: {error.args[0]}") from None
    if mean_plane:  # which shows that the frames are those of one exposure, however many were lost
        exposures[0].timing = replace(exposures[0].timing, timed=True)

    readers: list[Reader] = [image.data.read for image in images]
    mask_name = ""
    for name in _MASK_NAMES:
        masks = [item.data for item in named(found, name) if item.shape in (shape, image_shape, (1, *image_shape))]
        if images[0].name != name and len(masks) in (1, len(images)):
            bits = instrument.bad_bits if name == "DQ" else ~0
            readers = [partial(_read_masked, read, mask, bits) for read, mask in zip(readers, masks * len(images))]
            mask_name = name
    read: Reader = partial(_read_extensions, readers) if len(images) > 1 else readers[0]
    return FrameFile(
        path,
        exposures,
        partial(_read_ramps, read, reads) if reads > 1 else read,
        shape if spectral else shape[:-3] + image_shape,
        images[0].data.dtype,
        part,
        mean_plane,
        reads > 1,
        mask_name,
        len(header),
    )
