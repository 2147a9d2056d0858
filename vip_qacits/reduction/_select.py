"""Another selection of frames from a folder of results, without measuring again."""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._centering import Centering
from vip_qacits.frames._shift import cropped_shape
from vip_qacits.observation._calibration_files import CALIBRATION_KINDS, Chosen
from vip_qacits.observation._inventory import Inventory, by_name, names_in
from vip_qacits.observation._observation import Observation
from vip_qacits.observation._raw_cube import RawCube
from vip_qacits.observation._read import read_observation
from vip_qacits.reduction._output import Output, Recentred
from vip_qacits.reduction._results import (
    CENTERING,
    CUBE,
    Results,
    hash_files,
    hash_frames,
    open_recentred,
    read_measurement,
    read_record,
    record_calibration,
    with_record,
)


def _find_again(names: list[str], argument: str) -> Chosen:
    if not names:
        raise ValueError(f"The {argument} was an array, which was not saved. Run again.")
    try:
        return Chosen(Inventory().contents(names, argument).files)
    except ValueError as error:
        raise ValueError(f"{error} If it has moved, give it with {argument}=.") from None


class Reselection:
    """The results in a `folder`, to be written again with other frames.

    The original files are needed only if frames must come back. `moved` has the new names of any that have moved, as
    "cube", "dark", "flat", "sky" or "bad_pixels".
    """

    def __init__(self, folder: Path, moved: dict[str, Any]) -> None:
        self.folder = folder
        self.centering, self.angles = read_measurement(folder)
        self._record = read_record(self.centering, folder)
        self._moved = {key: names for key, names in moved.items() if names}

    def _open_original(self) -> Observation:
        """Open the frames that were measured, calibrated as they were, and record where their files are now.

        Names that give just the recorded frames are taken as they are. Only among more files is there a choice again.
        """
        record = self._record
        calibration = record["calibration"]
        hashes = record.get("calibration_fingerprints", {})
        for key in self._moved.keys() - {"cube", *hashes}:
            raise ValueError(f"The frames were measured without {key}=, and select keeps their calibration. Run again.")
        calibration = calibration | self._moved
        names = calibration.pop("cube", record.get("cube", []))
        frames = _find_again(names, "cube")
        for key in (*CALIBRATION_KINDS, "bad_pixels"):
            if (own := names_in(calibration.get(key))) is not None:
                files = _find_again(own, key)
                if key in CALIBRATION_KINDS and hash_files(files) == hashes.get(key):
                    calibration[key] = files
        if "order" in record:
            is_whole = sum(file.count for file in frames) == len(self.centering)
            night = read_observation(frames if is_whole else names, order=record["order"], **calibration)
        else:  # the first release took NACO's mean planes for frames
            for file in frames:
                file.first.timing = replace(file.first.timing, count=file.first.count + file.mean_plane)
            raw = RawCube([replace(file, mean_plane=False) for file in by_name(frames)])
            night = Observation(raw, raw)
        found = record_calibration(night)
        for key, fingerprint in found["calibration_fingerprints"].items():
            if fingerprint != hashes.get(key):
                raise ValueError(f"The {key} is not what the frames were calibrated with. Give that with {key}=.")
        self._check_frames(night.raw)
        record["calibration"] |= found["calibration"]
        return night

    def _check_frames(self, raw: RawCube) -> None:
        expected = (len(self.centering), *self.centering.frame_shape)
        first = raw.paths[0]
        if raw.shape[-3:] != expected:
            raise ValueError(f"{first} has shape {raw.shape}, not {expected}. Give the right one with cube=.")
        if self._record.get("fingerprint") in (None, hash_frames(raw)):
            self._record["cube"] = [file.name for file in raw.sources]
            return
        if "cube" not in self._moved:
            raise ValueError(
                f"{first} has changed since it was measured. Run again or, if these are still the same exposures in "
                "the same order, give it with cube=."
            )
        remedy = "It is centred only if it holds the same exposures in the same order, and is calibrated as that was."
        warn(WarningRecord("other_cube", f"{first} is not the cube that was measured.", remedy, doubts_positions=True))

    def compare(self, tolerate: Any, progress: bool) -> Any:
        """Return the table of `compare_selections`. It uses the recentred frames if they are all that can be good."""
        from vip_qacits.companions._compare_selections import compare_selections

        if self.angles is None:
            raise ValueError(f"The results in {self.folder} have no angles for a final image. Run again with angles=.")
        unselected = self.centering.reject(tolerate=tolerate)
        if np.array_equal(unselected.good, self.centering.good) and (self.folder / CUBE).exists():
            with warnings.catch_warnings(action="ignore"):  # the measurement's, which have been shown
                results = Results(self.folder)
            return compare_selections(results.cube, results.centering, self.angles[unselected.good], progress=progress)
        return compare_selections(self._open_original().cube, unselected, self.angles, progress=progress)

    def write(self, centering: Centering, output: Output, crop: int | None, comparison: Any = None) -> None:
        """Write the good frames of `centering`, which is this folder's under other rules."""
        record = self._record
        inputs = [*map(record.get, ("cube", "psf", "inputs")), *record["calibration"].values(), *self._moved.values()]
        output.spare(self.folder / CENTERING, self.folder / CUBE, *inputs)
        crop = record.get("crop") if crop is None else crop
        cropped_shape((1, *centering.frame_shape), crop)
        comes_back = (centering.good & ~self.centering.good).any()
        can_copy = not comes_back and crop == record.get("crop") and (self.folder / CUBE).exists()
        night = None
        recentred = None
        if self._moved or (centering.good.any() and not can_copy):
            night = self._open_original()
            output.spare(night.raw.paths)
        else:
            with contextlib.suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
                night = self._open_original()  # for the report's thumbnails, which can be done without
            if centering.good.any():
                recentred = Recentred(open_recentred(self.folder, self.centering), self.centering.good)
        centering = with_record(centering, **record | {"crop": crop, "folder": str(output.folder.absolute())})
        system = None if centering.system_record else record.get("system")  # the first release only named it
        output.write(centering, self.angles, night, recentred, system=system, comparison=comparison)
