"""The one entrance for cubes: any array-like goes in, and native floats with NaN for missing pixels come out."""

import os
from typing import Any

import numpy as np

from vip_qacits._arguments import MAX_FRAME_SIDE

Frames = slice | np.ndarray
_WHOLE = slice(None)
_MIN_SIDE = 5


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


class _FrameList:
    """A list of frames that can be sliced like a cube, without being stacked whole."""

    def __init__(self, frames: list[Any], name: str) -> None:
        self._frames = [frame if hasattr(frame, "dtype") else np.asarray(frame) for frame in frames]
        for index, frame in enumerate(self._frames):
            if frame.shape != self._frames[0].shape:
                raise ValueError(
                    f"Item {index} of the {name} has shape {frame.shape}, but the first has {self._frames[0].shape}. "
                    "Crop them to one size."
                )
        if len({str(getattr(frame, "unit", "")) for frame in self._frames}) > 1:
            raise ValueError(f"The frames of the {name} have different units. Convert them to one.")
        self.shape = (len(frames), *self._frames[0].shape)
        self.dtype = np.result_type(*{frame.dtype for frame in self._frames})

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        if isinstance(key[0], slice):
            return np.array([plain(frame[key[1:]]) for frame in self._frames[key[0]]])
        return plain(self._frames[key[0]][key[1:]])


class Cube:
    """Frames [frame, y, x] that are read only when and where they are needed."""

    def __init__(self, source: Any, channel: int | None = None) -> None:
        self._source, self._lead = source, () if channel is None else (channel,)
        self.shape: tuple[int, int, int] = tuple(source.shape[-3:])
        self.dtype = working_type(source.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, frames: Frames, rows: slice = _WHOLE, columns: slice = _WHOLE) -> np.ndarray:
        """Return part of some frames. The result may be a view of the user's array, so never write to it."""
        if isinstance(frames, slice):
            return plain(self._source[*self._lead, frames, rows, columns])
        runs = np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
        return np.concatenate([self.read(slice(int(run[0]), int(run[-1]) + 1), rows, columns) for run in runs])

    def windows(self, frames: np.ndarray, corners: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Return a window of each frame, given the (x, y) of its first pixel."""
        low, high = corners.min(axis=0), corners.max(axis=0)
        if (high - low).max() > max(shape):
            parts = [self.windows(frames[[index]], corners[[index]], shape) for index in range(len(frames))]
            return np.concatenate(parts)
        rows, columns = (slice(int(low[axis]), int(high[axis]) + shape[1 - axis]) for axis in (1, 0))
        block = self.read(frames, rows, columns)
        if (low == high).all():
            return block
        x, y = (corners - low).T
        return np.lib.stride_tricks.sliding_window_view(block, shape, axis=(1, 2))[np.arange(len(block)), y, x]


class _Binned:
    """The means of consecutive frames of a cube, which ignore NaN. The last may hold fewer frames."""

    def __init__(self, cube: Cube, size: int) -> None:
        self._cube, self._size = cube, size
        self.shape, self.dtype = (-(-len(cube) // size), *cube.shape[1:]), cube.dtype

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        means = []
        for index in range(*key[0].indices(self.shape[0])):
            block = self._cube.read(slice(index * self._size, min((index + 1) * self._size, len(self._cube))), *key[1:])
            present = np.isfinite(block)
            with np.errstate(invalid="ignore"):
                means.append(block.sum(axis=0, where=present, dtype=float) / present.sum(axis=0))
        return np.array(means, self.dtype)


def binned(cube: Cube, size: int) -> Cube:
    """Return a cube whose frames are the means of `size` consecutive ones."""
    return cube if size == 1 else Cube(_Binned(cube, size))


def open_channels(array: Any, name: str = "cube") -> tuple[list[Cube], tuple[int, ...]]:
    """Return one `Cube` for each spectral channel, and the shape of the input."""
    if isinstance(array, str | os.PathLike):
        raise TypeError(f"The {name} must be an array, not a file name. Open it with astropy.io.fits.getdata.")
    if isinstance(array, list | tuple) and array:
        array = _FrameList(list(array), name)
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        raise TypeError(f"The {name} must be an array or a non-empty list of frames, not {type(array).__name__}.")
    shape = tuple(int(length) for length in array.shape)
    if np.dtype(array.dtype).kind not in "iuf":
        raise TypeError(f"The {name} holds {array.dtype}; it must hold real numbers.")
    if len(shape) not in (2, 3, 4) or 0 in shape:
        raise ValueError(
            f"The {name} has shape {shape}; it must be [frame, y, x], [channel, frame, y, x] or one frame [y, x]."
        )
    if min(shape[-2:]) < _MIN_SIDE or max(shape[-2:]) > MAX_FRAME_SIDE:
        raise ValueError(
            f"The frames of the {name} are {shape[-2]} x {shape[-1]} pixels; they must be {_MIN_SIDE} to "
            f"{MAX_FRAME_SIDE} a side. Check that the axes are [frame, y, x], or crop them."
        )
    if len(shape) == 2:
        return [Cube(plain(array[:, :])[None])], shape
    if len(shape) == 3:
        return [Cube(array)], shape
    return [Cube(array, channel) for channel in range(shape[0])], shape


def spread(count: int, most: int) -> np.ndarray:
    """Return the indices of up to `most` frames, spread over a sequence without falling in step with a nod."""
    if count <= most:
        return np.arange(count)
    offsets = (np.arange(most) * (np.sqrt(5) - 1) / 2) % 1
    return np.unique(((np.arange(most) + offsets) * count / most).astype(int))
