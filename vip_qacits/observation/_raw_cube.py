"""The frames of one or many files as one cube, in the right order."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from vip_qacits._arguments import choice
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.frames._cube import LazyCube
from vip_qacits.instruments._header import header_number
from vip_qacits.observation._array_files import split_runs
from vip_qacits.observation._exposure import Exposure
from vip_qacits.observation._frame_file import FrameFile
from vip_qacits.observation._inventory import by_name


def sort_files(files: list[FrameFile], order: str | None) -> list[FrameFile]:
    """Sort files that come as they were given. Without an `order`, go by name and point out any reason for doubt."""
    if order is not None:
        choice(order, ("name", "given", "time"), "order")
    if order == "given" or len(files) == 1:
        return files
    ordered = by_name(files)
    dated = [file for file in ordered if math.isfinite(file.first.timing.written)]
    if order == "time":
        if undated := [file for file in ordered if file not in dated]:
            raise ValueError(
                f"{undated[0].path} has no time in its header (MJD-OBS, or DATE-OBS with a time of day). Choose "
                "order='name' or order='given'."
            )
        return sorted(dated, key=lambda file: file.first.timing.written)
    doubts = [
        f"but {later.path.name} was taken before {file.path.name}"
        for file, later in pairwise(dated)
        if later.first.timing.written < file.first.timing.written
    ]
    doubts += [
        f"with {own.path.name} before {given.path.name}, not as listed"
        for own, given in zip(ordered, files)
        if own is not given
    ]
    if order is None and doubts:
        remedy = "A plain list of angles must follow that order. Choose order='name', order='given' or order='time'."
        warn(WarningRecord("file_order", f"The files were put in the order of their names, {doubts[0]}.", remedy))
    return ordered


def check_units(files: list[FrameFile]) -> None:
    """Refuse files that a pipeline has calibrated to different units, such as JWST's rate and cal files."""
    units = {file.first.unit: file.path.name for file in files if file.first.unit}
    if len(units) > 1 and files[0].first.instrument.in_flux_units:
        examples = "; ".join(f"{unit} in {name}" for unit, name in units.items())
        raise ValueError(f"The files are in different units ({examples}). Give files from one stage of the pipeline.")


def _mirror_wcs(header: fits.Header, width: int) -> None:
    """Change a header, in place, to that of its frames flipped in x."""
    has_cd = any(re.fullmatch(r"CD\d_\d", key) for key in header)
    if "CDELT1" in header and not has_cd:
        header.setdefault("PC1_1", 1.0)
    for key in set(header):
        if re.fullmatch(r"(CRPIX1|(CD|PC)\d_1)[A-Z]?", key) and math.isfinite(value := header_number(header, key)):
            header[key] = width + 1 - value if key.startswith("CRPIX") else -value


def _distinct_names(paths: list[Path]) -> list[str]:
    """Return the files' names, with as many of their folders as it takes to tell namesakes apart."""
    for depth in range(1, max(len(path.parts) for path in paths) + 2):
        names = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            break
    return names


class RawCube(LazyCube):
    """Frames as they are stored, or flipped in x if `mirrored`. A file is open only while it is read.

    Attributes
    ----------
    sources : list of FrameFile
    paths : list of Path
        The files, in order; empty for an array.
    header : Header
        That of the first file.
    exposures : list of Exposure
    files, times : ndarray
        Each frame's file name and the middle of its exposure.
    is_frame : ndarray of bool
        For each stored plane, whether it is a frame and not a mean.
    """

    def __init__(self, files: list[FrameFile], mirrored: bool = False) -> None:
        shape = files[0].frame_shape
        for file in files[1:]:
            if file.frame_shape != shape or (len(shape) > 2 and not (file.spectral and files[0].spectral)):
                raise ValueError(
                    f"The frames of {file.path} {file.frame_shape} cannot follow those of {files[0].path} {shape}. "
                    "Give only the files of one sequence."
                )
        counts = [file.count for file in files]
        # Single precision is far finer than a raw count's noise.
        is_double = any(file.dtype.kind == "f" and file.dtype.itemsize > 4 for file in files)
        super().__init__((*shape[:-2], sum(counts), *shape[-2:]), np.float64 if is_double else np.float32)
        self.sources = files
        self.mirrored = mirrored
        self.paths = [file.path for file in files if file.name]
        self.exposures = [exposure for file in files for exposure in file.exposures]
        self.header = files[0].header()
        if mirrored:
            _mirror_wcs(self.header, self.shape[-1])
        self._starts = np.cumsum([0, *counts])
        self.is_frame = np.concatenate([np.arange(file.count + file.mean_plane) < file.count for file in files])
        self.files = np.repeat(_distinct_names([file.path for file in files]), counts)
        self.times = np.concatenate([exposure.timing.times for exposure in self.exposures])
        if len(self.exposures) == 1 and not self.exposures[0].timing.timed:  # as a night under its first header
            self.times[:] = np.nan

    def per_frame(self, value: Callable[[Exposure], Any]) -> np.ndarray:
        """Return a `value` of each frame's exposure."""
        values = [value(exposure) for exposure in self.exposures]
        return np.repeat(values, [exposure.count for exposure in self.exposures], axis=0)

    def read(self, frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Return part of some frames. Here `rows` may have a step."""
        height, width = self.shape[-2:]
        block = np.empty((len(frames), len(range(height)[rows]), len(range(width)[columns])), self.dtype)
        if self.mirrored:
            start, stop, _ = columns.indices(width)
            columns = slice(width - stop, width - start)
        channels, frames = np.divmod(frames, len(self.files))
        owners = np.searchsorted(self._starts, frames, "right") - 1
        for run in split_runs(np.arange(len(frames)), np.diff(owners) != 0):
            owner = owners[run[0]]
            file = self.sources[owner]
            planes = channels[run] * file.count + frames[run] - self._starts[owner]
            for index, image in zip(run, file.read(planes, rows, columns)):
                block[index] = image
        return block[..., ::-1] if self.mirrored else block
