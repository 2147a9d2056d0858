"""The one entrance for cubes: any array-like goes in, and native floats with NaN for missing pixels come out."""

import math
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from vip_qacits._arguments import MAX_FRAME_SIDE, unit_of
from vip_qacits._warnings import WarningRecord
from vip_qacits.frames._fields import grid_of, holds_flat_frames, may_be_flat_frames, unflattened

Frames = slice | np.ndarray
Read = Callable[..., np.ndarray]
_WHOLE = slice(None)
_MIN_SIDE = 5
_LONGEST_FLAT_FRAME = 2048**2  # pixels, well beyond any simulated detector
# A lazy source, such as ``hdu.section``, seeks and then reads in a file that other sources may share. One lock
# therefore serves them all. A source whose ``thread_safe`` attribute is true does without it.
_READING = threading.RLock()


def plain(block: Any) -> np.ndarray:
    """Return an in-memory array without units or mask. It may share memory with `block`, so never write to it."""
    if hasattr(block, "compute"):
        block = block.compute()
    mask = getattr(block, "mask", None)
    if mask is not None:
        block = block.unmasked if hasattr(block, "unmasked") else block.data
    values = np.asarray(block)
    values = values.astype(working_type(values.dtype), copy=False)
    return np.where(mask, np.nan, values) if mask is not None and np.any(mask) else values


def working_type(dtype: Any) -> type[np.floating]:
    """Return float32 for the types that it holds exactly, and float64 for the others."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def _sliced(source: Any, key: tuple[Any, ...]) -> np.ndarray:
    """Return `plain` pixels of any source, from any thread."""
    if isinstance(source, np.ndarray) or getattr(source, "thread_safe", False):
        return plain(source[key])
    with _READING:
        block = source[key]
    return plain(block)  # outside the lock, because dask computes in threads of its own


class _FrameList:
    """A list of frames, or of cubes, that can be sliced like one array without being stacked whole."""

    thread_safe = True

    def __init__(self, frames: list[Any], name: str) -> None:
        opened = [_opened(frame, name) for frame in frames]
        self._frames = [frame if hasattr(frame, "dtype") else np.asarray(frame) for frame, _ in opened]
        for index, frame in enumerate(self._frames):
            if frame.shape != self._frames[0].shape:
                raise ValueError(
                    f"Item {index} of the {name} has shape {frame.shape}, but the first has {self._frames[0].shape}. "
                    "Crop them to one size."
                )
        self.unit = unit_of(self._frames[0])
        self.frame_grid = opened[0][1]
        if len({str(unit_of(frame)) for frame in self._frames}) > 1:
            raise ValueError(f"The frames of the {name} have different units. Convert them to one.")
        if not all(same_grid(grid, self.frame_grid) for _, grid in opened):
            raise ValueError(f"The Fields of the {name} are on different grids. Form all images on one.")
        self.shape = (len(frames), *self._frames[0].shape)
        self.dtype = np.result_type(*{frame.dtype for frame in self._frames})

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        if isinstance(key[0], slice):
            return np.array([_sliced(frame, key[1:]) for frame in self._frames[key[0]]])
        return _sliced(self._frames[key[0]], key[1:])


def _opened(array: Any, name: str) -> tuple[Any, Any]:
    """Return something that slices as [..., y, x], and its HCIPy grid if it has one."""
    if isinstance(array, list | tuple) and array and not np.isscalar(array[0]):
        frames = _FrameList(list(array), name)
        return frames, frames.frame_grid
    return unflattened(array, name), grid_of(array)


def same_grid(first: Any, second: Any) -> bool:
    """Say whether two images can share a detector: their grids have the same pixels, or one has no grid."""
    if first is second or first is None or second is None:
        return True
    return np.array_equal(first.shape, second.shape) and all(
        np.allclose(mine, theirs, rtol=0, atol=1e-6 * np.ptp(mine))
        for mine, theirs in zip(first.separated_coords, second.separated_coords)
    )


class LazyCube:
    """A cube that is indexed like an array, and reads only what is asked of it. A subclass provides `read`."""

    thread_safe = True

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape = shape
        self.ndim = len(shape)
        self.size = math.prod(shape)
        self.dtype = np.dtype(dtype)
        self._numbers = np.arange(math.prod(shape[:-2])).reshape(shape[:-2])
        # What `estimate_centering` takes from a cube that knows where its frames come from.
        self.frame_labels: dict[str, np.ndarray] = {}
        self.pupil_angle: np.ndarray | None = None
        self.reading_warnings: list[WarningRecord] = []

    def read(self, frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Return part of some frames. The slices have a start and a stop, and no step."""
        raise NotImplementedError

    def frame(self, number: int) -> np.ndarray:
        """Return one whole frame."""
        return self.read(np.array([number]), slice(0, self.shape[-2]), slice(0, self.shape[-1]))[0]

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Cube of shape {self.shape} and type {self.dtype}, read as it is indexed>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        keys = list(key) if isinstance(key, tuple) else [key]
        at = next((index for index, item in enumerate(keys) if item is Ellipsis), len(keys))
        keys[at : at + 1] = [slice(None)] * (self.ndim - len(keys) + (at < len(keys)))
        simple = [isinstance(item, slice | int | np.integer) for item in keys]
        masks = any(np.ndim(item) > 1 and np.asarray(item).dtype == bool for item in keys)
        if len(keys) != self.ndim or not all(simple[-2:]) or masks or any(item is None for item in keys):
            return self[...][key]
        frames = np.asarray(self._numbers[*keys[:-2]])
        lines = [np.arange(length)[item] for length, item in zip(self.shape[-2:], keys[-2:])]
        if not (frames.size and lines[0].size and lines[1].size):
            return np.empty((*frames.shape, *lines[0].shape, *lines[1].shape), self.dtype)
        block = self.read(frames.ravel(), *(slice(int(line.min()), int(line.max()) + 1) for line in lines))
        within = (slice(None, None, item.step) if isinstance(item, slice) else 0 for item in keys[-2:])
        return block.reshape(*frames.shape, *block.shape[1:])[..., *within][()]


class Cube(LazyCube):
    """One channel [frame, y, x] of anything that can be sliced, read only when and where it is needed.

    `unit` is the astropy unit of the pixels and `grid` the HCIPy grid of the frames, if the input had them.
    """

    shape: tuple[int, int, int]

    def __init__(self, source: Any, channel: int | None = None, unit: Any = None, grid: Any = None) -> None:
        super().__init__(tuple(source.shape[-3:]), working_type(source.dtype))
        self._source = source
        self._lead = () if channel is None else (channel,)
        self.unit = unit
        self.grid = grid

    def read(self, frames: Frames, rows: slice = _WHOLE, columns: slice = _WHOLE) -> np.ndarray:
        """Return part of some frames. The result may be a view of the user's array, so never write to it."""
        if isinstance(frames, slice):
            return _sliced(self._source, (*self._lead, frames, rows, columns))
        runs = np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
        return np.concatenate([self.read(slice(int(run[0]), int(run[-1]) + 1), rows, columns) for run in runs])

    def cutouts(self, frames: np.ndarray, corners: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Return a cutout of each frame, given the (x, y) of its first pixel."""
        low, high = corners.min(axis=0), corners.max(axis=0)
        if (high - low).max() > max(shape):
            parts = [self.cutouts(frames[[index]], corners[[index]], shape) for index in range(len(frames))]
            return np.concatenate(parts)
        rows, columns = (slice(int(low[axis]), int(high[axis]) + shape[1 - axis]) for axis in (1, 0))
        block = self.read(frames, rows, columns)
        if (low == high).all():
            return block
        x, y = (corners - low).T
        return np.lib.stride_tricks.sliding_window_view(block, shape, axis=(1, 2))[np.arange(len(block)), y, x]


def derived(cube: Cube, read: Read, count: int | None = None) -> Cube:
    """Return a cube like this one, of `count` frames, that is computed as it is read. See `LazyCube.read`."""
    source = LazyCube((count or len(cube), *cube.shape[1:]), cube.dtype)
    source.read = read  # type: ignore[method-assign]
    return Cube(source, unit=cube.unit, grid=cube.grid)


def binned(cube: Cube, size: int) -> Cube:
    """Return a cube of the means of `size` consecutive frames, which ignore NaN. The last may hold fewer frames."""

    def read(frames: np.ndarray, *window: slice) -> np.ndarray:
        means = []
        for first in (frames * size).tolist():
            block = cube.read(slice(first, min(first + size, len(cube))), *window)
            present = np.isfinite(block)
            with np.errstate(invalid="ignore"):
                means.append(block.sum(axis=0, where=present, dtype=float) / present.sum(axis=0))
        return np.array(means, cube.dtype)

    return cube if size == 1 else derived(cube, read, math.ceil(len(cube) / size))


def matched(cube: Cube, unit: Any, grid: Any, name: str) -> Cube:
    """Return frames that are to be compared with others, in the `unit` of those and checked against their `grid`."""
    if not same_grid(cube.grid, grid):
        raise ValueError(f"The {name} is a Field on another grid than the other frames. Form all images on one.")
    if unit is None or cube.unit is None or cube.unit == unit:
        return cube
    if not cube.unit.is_equivalent(unit):
        raise ValueError(f"The {name} is in {cube.unit}, but the other frames are in {unit}. Convert them to one unit.")
    factor = float(cube.unit.to(unit))
    converted = derived(cube, lambda *part: cube.read(*part) * factor)
    converted.unit = unit
    return converted


def open_channels(array: Any, name: str = "cube") -> tuple[list[Cube], tuple[int, ...]]:
    """Return one `Cube` for each spectral channel, and the shape of the input with any Fields as [..., y, x]."""
    if isinstance(array, Cube):
        return [array], array.shape
    if isinstance(array, str | os.PathLike):
        raise TypeError(f"The {name} must be an array, not a file name. Open it with astropy.io.fits.getdata.")
    array, grid = _opened(array, name)
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        raise TypeError(f"The {name} must be an array or a non-empty list of frames, not {type(array).__name__}.")
    shape = tuple(int(length) for length in array.shape)
    unit = unit_of(array)
    if np.dtype(array.dtype).kind not in "iuf":
        raise TypeError(f"The {name} holds {array.dtype}; it must hold real numbers.")
    if len(shape) not in (2, 3, 4) or 0 in shape:
        raise ValueError(
            f"The {name} has shape {shape}; it must be [frame, y, x], [channel, frame, y, x] or one frame [y, x]."
        )
    if len(shape) == 2 and grid is None and may_be_flat_frames(shape) and shape[1] <= _LONGEST_FLAT_FRAME:
        array = _sliced(array, (_WHOLE, _WHOLE))
        if shape[0] < _MIN_SIDE or shape[1] > MAX_FRAME_SIDE or holds_flat_frames(array):
            array = array.reshape(shape[0], round(shape[1] ** 0.5), -1)
            shape = array.shape
    if min(shape[-2:]) < _MIN_SIDE or max(shape[-2:]) > MAX_FRAME_SIDE:
        raise ValueError(
            f"The frames of the {name} are {shape[-2]} x {shape[-1]} pixels; they must be {_MIN_SIDE} to "
            f"{MAX_FRAME_SIDE} a side. Check that the axes are [frame, y, x], or crop them."
        )
    if len(shape) == 2:
        return [Cube(_sliced(array, (_WHOLE, _WHOLE))[None], None, unit, grid)], shape
    return [Cube(array, channel, unit, grid) for channel in (range(shape[0]) if len(shape) == 4 else [None])], shape


def open_one_channel(frames: Any, name: str) -> Cube:
    """Return one image or a cube of them, and refuse several channels."""
    (cube, *others), shape = open_channels(frames, name)
    if others:
        raise ValueError(f"The {name} has shape {shape}; give one image or a cube of them, one channel at a time.")
    return cube


def as_array(array: Any, name: str = "cube") -> np.ndarray:
    """Return any input of `open_channels` whole, as floats [..., y, x]. It may be a view, so never write to it."""
    channels, shape = open_channels(array, name)
    parts = [channel.read(slice(0, len(channel))) for channel in channels]
    return np.stack(parts) if len(shape) == 4 else parts[0].reshape(shape)


def spread(count: int, most: int) -> np.ndarray:
    """Return the indices of up to `most` frames, spread over a sequence without falling in step with a nod."""
    if count <= most:
        return np.arange(count)
    offsets = (np.arange(most) * (np.sqrt(5) - 1) / 2) % 1
    return np.unique(((np.arange(most) + offsets) * count / most).astype(int))
