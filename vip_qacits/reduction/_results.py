"""A folder of results, read again; and the record of its inputs, by which they are found and recognised."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vip_qacits._atomic import PathLike
from vip_qacits._warnings import warn
from vip_qacits.centering._centering import Centering
from vip_qacits.frames._cube import Cube, LazyCube, derived, open_channels, spread
from vip_qacits.observation._array_files import arrays_in, named, split_name
from vip_qacits.observation._frame_file import FrameFile, read_file
from vip_qacits.observation._groups import group_files
from vip_qacits.observation._inventory import by_name
from vip_qacits.observation._observation import Observation
from vip_qacits.observation._psf import PsfFiles, open_psf_files
from vip_qacits.observation._raw_cube import RawCube

CUBE = "cube.fits"
ANGLES = "angles.fits"
CENTERING = "centering.fits"
REPORT = "report.html"
ALL_ANGLES = "ANGLES"  # the extension of centering.fits that has the angles of dropped frames too
_HASHED_FRAMES = 8


def hash_frames(frames: Any) -> str:
    """Return a hash of the values in a few frames, however they are stored."""
    cube = open_channels(frames)[0][0]
    digest = hashlib.sha256()
    for index in spread(len(cube), _HASHED_FRAMES).tolist():
        with np.errstate(over="ignore"):
            digest.update(np.nan_to_num(cube.read(slice(index, index + 1)).astype("<f4")).tobytes())
    return digest.hexdigest()[:16]


def hash_files(files: list[FrameFile]) -> str:
    """Return `hash_frames` of some files, as far as they are of one size."""
    distinct = by_name({file.name: file for file in files}.values())
    return hash_frames(RawCube([file for file in distinct if file.frame_shape == distinct[0].frame_shape]))


def record_calibration(night: Observation) -> dict[str, Any]:
    """Return the entries with which the calibration of a night is repeated and recognised."""
    used = night.calibration.files
    return {
        "calibration": {kind: list(dict.fromkeys(file.name for file in files)) for kind, files in used.items()},
        "calibration_fingerprints": {kind: hash_files(files) for kind, files in used.items() if files},
        "applied": night.calibration.applied,
    }


def record_inputs(night: Observation, folder: Path) -> dict[str, Any]:
    """Return the record of a night whose results go into a `folder`. docs/formats.md describes it."""
    seconds = night.exposure if np.ptp(night.exposure) else night.exposure[0]
    return {
        "folder": str(folder.absolute()),
        "cube": [file.name for file in night.raw.sources if file.name],
        "fingerprint": hash_frames(night.raw),
        "exposures": [file.identity() for file in night.raw.sources],
        "target": night.target,
        "psf": night.psf_files,
        "exposure": seconds.tolist() if np.all(seconds > 0) else None,
        **record_calibration(night),
    }


def with_record(centering: Centering, **entries: Any) -> Centering:
    """Return a centering with these entries in its record."""
    record = centering.parameters.get("run", {}) | entries
    return replace(centering, parameters={**centering.parameters, "run": record})


def read_record(centering: Centering, folder: Path) -> dict[str, Any]:
    """Return the record of the results that are now in a `folder`. Any entry may be absent.

    Inputs that have moved together with the results are named at their new place.
    """
    record = dict(centering.parameters.get("run", {}))

    def relocate(names: Any) -> Any:
        if isinstance(names, list):
            return [relocate(name) for name in names]
        if not (isinstance(names, str) and os.path.isabs(names) and "folder" in record):
            return names
        moved = os.path.abspath(folder / os.path.relpath(names, record["folder"]))
        return moved if not split_name(names)[0].exists() and split_name(moved)[0].exists() else names

    record |= {key: relocate(record[key]) for key in ("cube", "psf", "inputs", "system") if key in record}
    record["calibration"] = {key: relocate(value) for key, value in record.get("calibration", {}).items()}
    return record


def _find_result(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise ValueError(f"There is no {name} in {folder}. Give the folder of one night's results.")
    return folder / name


def read_all_angles(folder: Path) -> np.ndarray | None:
    """Return the angles of every frame of the results in a folder, if they have any."""
    found = named(arrays_in(folder / CENTERING), ALL_ANGLES)
    return found[0].data.whole() if found else None


def read_measurement(folder: Path) -> tuple[Centering, np.ndarray | None]:
    """Return the centering and the angles of every frame, good or not, of the results in a folder."""
    centering = Centering.read(_find_result(folder, CENTERING))
    angles = read_all_angles(folder)
    if angles is not None and len(angles) != len(centering):
        raise ValueError(f"Rows were removed from {folder / CENTERING}, so its angles are out of step. Run again.")
    return centering, angles


def open_recentred(folder: Path, centering: Centering) -> RawCube:
    """Open the good frames that were written with a centering."""
    stored = RawCube([read_file(_find_result(folder, CUBE))])
    if stored.shape[-3] != centering.good.sum():
        raise ValueError(
            f"{folder / CUBE} has {stored.shape[-3]} frames, but {CENTERING} has {centering.good.sum()} good ones. "
            "Run again."
        )
    return stored


def _blank_beyond_detector(stored: RawCube, measured: Centering) -> LazyCube:
    """Return recentred frames, with NaN for the pixels that came from beyond the detector's edges."""
    inside = []  # [frame, pixel]: whether each row, and each column, lay on the detector
    for star, side, length in zip(measured.star_xy.T[::-1], stored.shape[1:], measured.frame_shape):
        source = star[:, None] + np.arange(side) - side // 2
        inside.append((source >= 0) & (source <= length - 1))

    def read(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        is_known = inside[0][frames, rows, None] & inside[1][frames, None, columns]
        return np.where(is_known, stored.read(frames, rows, columns), np.nan)

    return derived(Cube(stored), read)


class Results:
    """What ``run``, ``select`` or ``survey`` wrote into the folder of this `name`. The raw files are not needed.

    Attributes
    ----------
    folder : Path
    stored : RawCube
        The good frames, as they are in ``cube.fits``.
    cube : LazyCube
        The same, with NaN for the pixels that came from beyond the detector's edges.
    centering : Centering
        Of those frames as they are now: recentred.
    angles : ndarray or None
    """

    def __init__(self, name: PathLike) -> None:
        self.folder = Path(name).expanduser()
        whole, angles = read_measurement(self.folder)
        stored = self.stored = open_recentred(self.folder, whole)
        if stored.ndim == 4:
            raise ValueError(f"{self.folder / CUBE} has spectral channels. Measure one at a time, in Python.")
        for warning in whole.warnings:
            warn(warning)
        measured = whole[whole.good]
        self.cube = _blank_beyond_detector(stored, measured)
        self.centering = measured.recentered(None if stored.shape[1:] == measured.frame_shape else stored.shape[1])
        self.angles = None if angles is None else angles[whole.good]

        # Fluxes are measured against the median good frame, but the header is the first frame's, whether good or not.
        seconds = np.resize(whole.parameters.get("run", {}).get("exposure") or 1, len(whole))
        scale = np.median(seconds[whole.good]) / seconds[0]
        exposure = stored.exposures[0]
        exposure.setting = exposure.setting._replace(seconds=scale * exposure.setting.seconds)

    def psf(self, name: str | None = None, exposure_ratio: float | None = None) -> PsfFiles:
        """Return the star off the mask on the cube's flux scale: from the files of this `name`, or from the night's."""
        record = read_record(self.centering, self.folder)
        names = [name] if name else record.get("psf")
        if not names:
            raise ValueError("Give an image of the star off the mask, with psf=.")
        if not name and exposure_ratio is None:
            exposure_ratio = record.get("exposure_ratio")
        (science,) = group_files(self.stored.sources)
        return open_psf_files(names, science, exposure_ratio, record["calibration"].get("flat"))
