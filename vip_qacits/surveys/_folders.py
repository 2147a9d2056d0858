"""A survey's folders, one for each observation.

A folder is known by the exposures that its results were made from, never by its name or by a path. Its record,
``observation.json``, also tells whether the files or the options have changed since.
"""

import hashlib
import itertools
import json
import math
import operator
import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.data import get_readable_fileobj

from vip_qacits._atomic import write_text
from vip_qacits._warnings import as_record
from vip_qacits.instruments._header import SCIENCE
from vip_qacits.instruments._pointing import clock
from vip_qacits.observation._array_files import FITS_BLOCK, split_name
from vip_qacits.observation._groups import Group
from vip_qacits.observation._read import read_observation
from vip_qacits.reduction._results import (
    ANGLES,
    CENTERING,
    CUBE,
    REPORT,
    hash_files,
    hash_frames,
    open_recentred,
    read_measurement,
    record_inputs,
)
from vip_qacits.surveys._index import FORMAT_VERSION, Row

RECORD = "observation.json"
NAMED = "named_"  # before the kind of an input that the user named, unlike those found beside the night
_SKY_OPTIONS = ("subtract_sky", "sky_ncomp")
_LONGEST_NAME = 60  # characters of a target's name that go into its folder's
_SAME_ANGLE = 1e-3  # degrees: more than rounding, and less than any calibration of north


class Job:
    """One observation of some `science` files, and how to reduce it into its `folder`.

    `options` is what the user chose for all nights, and `named` has the calibration files among that. `beside` has
    those that were found for this one. If its files are all damaged, the job has no `files`, and fails.

    Attributes
    ----------
    row : dict
        What is known before it is measured.
    exposures, marks : set of str
        The identities of its files; and their `_time_marks`, or else a hash of their pixels.
    reading : dict
        Arguments of `read_observation`.
    inputs : list of (str, str)
        The kind and the name of every file that it may read.
    """

    def __init__(
        self, science: Group, options: dict[str, Any], named: dict[str, str], beside: dict[str, list[str]]
    ) -> None:
        self.options = options
        self.folder = Path()
        self.files = [file.name for file in science.files if not file.error]
        setting = science.first.setting
        self.row: Row = {
            "target": science.target or science.folder.name,
            "date": science.start[:10],
            "start": science.start,
            "setup": ", ".join(filter(None, [science.band, str(setting) if np.isfinite(setting.seconds) else ""])),
            "frames": science.frames if self.files else 0,
        }
        self.exposures = {file.identity() if self.files or file.first.identity else file.name for file in science.files}
        times = np.concatenate([exposure.timing.times for file in science.files for exposure in file.exposures])
        self.marks = _time_marks(times) or ({hash_files(science.files)} if self.files else self.exposures)

        beside = {kind: found for kind, found in beside.items() if kind == "psf" or options["calibrate"]}
        self.reading = {key: options[key] for key in ("bad_pixels", "north_offset", *_SKY_OPTIONS)}
        self.reading |= named | {"calibrate": beside, "order": "name"}
        self.inputs = [(SCIENCE, name) for name in self.files]
        self.inputs += [(kind, name) for kind in beside.keys() - named for name in beside[kind]]

    @property
    def title(self) -> str:
        """The target and the date, as a folder's name that is safe on any disk."""
        words = f"{self.row['target'][:_LONGEST_NAME]} {self.row['date']}"
        return re.sub(r"[^A-Za-z0-9+-]+", "_", words).strip("_+-") or "observation"

    @property
    def signature(self) -> str:
        """A hash of the options. Those that are not set are left out, so that a new one changes nothing."""
        return _hash_values({name: value for name, value in self.options.items() if value is not None})

    def hash_inputs(self, known: dict[str, str]) -> dict[str, str]:
        """Return a hash of each input, by its name, size and time. A file that is `known` by these is not read."""
        hashes = {}
        for kind, name in self.inputs:
            path = split_name(name)[0]
            status = path.stat()
            key = f"{kind} {path.parent.name}/{path.name} {status.st_size} {status.st_mtime_ns}"
            hashes[key] = known.get(key) or f"{kind} {_hash_file(path)}"
        return hashes


def _hash_values(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _hash_file(path: Path) -> str:
    """Return a hash of a file's bytes, which stays if it is packed."""
    with get_readable_fileobj(path, encoding="binary") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _time_marks(times: np.ndarray) -> set[str]:
    """Return what identifies dated frames in the results of 0.1.0, which record no exposures."""
    return {f"{time:.6f}" for time in times[np.isfinite(times)]}


def utc_text(seconds: float) -> str:
    """Return a time of the computer's clock as ISO text in UTC."""
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}"


def _list_steps(applied: list[str]) -> str:
    return ", ".join(sorted(applied)).replace("_", " ")


class Folder:
    """One observation's folder, as it is now. Any of its files may be missing or damaged.

    `record` is the content of ``observation.json``, and `saved` the row in it. `run` is what ``centering.fits`` says
    of its inputs. `is_whole` says whether the results are undamaged, and `is_users` whether the user has since made
    them by hand, as with angles of their own.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_surveyed = (path / RECORD).exists()
        self.record: dict[str, Any] = {}
        self.saved: Row = {}
        with suppress(OSError, ValueError, TypeError, KeyError):
            self.record = dict(json.loads((path / RECORD).read_bytes()))
            self.saved = dict(self.record["row"])

        self.centering: Any = None
        self.run: dict[str, Any] = {}
        self._marks: set[str] = set()
        self._hashes: list[str] = []
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # a file may be damaged in any way
            self.centering, self.angles = read_measurement(path)
            self.run = self.centering.parameters["run"]
            self._marks = _time_marks(self.centering.times) or {self.run["fingerprint"]}
            self._hashes = self._hash_results()
        self.exposures = set(self.run.get("exposures") or self.record.get("exposures", ()))

        # Damage changes one of the two hashes, and a new reduction changes both.
        changes = sum(map(operator.ne, self.record.get("results", ()), self._hashes))
        self.is_whole = bool(self._hashes) and changes != 1
        is_replaced = changes == 2 or self.record.get("results") == []
        if self.record.get("version") == 1:  # then only the command for a single night recorded further inputs
            is_replaced = "inputs" in self.run
        self.is_users = self.is_whole and is_replaced and self.saved.get("status") != "waiting"

    def _hash_results(self) -> list[str]:
        """Return a hash of ``centering.fits``, and one of what goes with it; or none if a file is cut short.

        The cube's header is left out, so that the user may add to it.
        """
        paths = [self.path / name for name in (CENTERING, CUBE, ANGLES)]
        if self.angles is None and not paths[-1].exists():
            paths.pop()
        if any(path.stat().st_size % FITS_BLOCK for path in paths):
            return []
        frames = hash_frames(open_recentred(self.path, self.centering))
        angles = [fits.getdata(path).tolist() for path in paths[2:]]
        return [_hash_file(paths[0]), _hash_values([frames, angles, fits.getval(paths[0], "RECORD", 1)])]

    def compare(self, job: Job) -> tuple[set[Any], set[Any]]:
        """Return the exposures of this folder and those of a job, by the best marks that the folder has."""
        # Headers without a time of day tell exposures by their numbers, which may start again with another filter.
        is_other_setup = self.is_whole and job.files and self.saved.get("setup") not in (None, job.row["setup"])
        if self.exposures:
            return self.exposures, {None} if is_other_setup else job.exposures
        target = job.row["target"]  # which for frames without a date is the name of a folder, and may have changed
        if self._marks and (self.saved.get("target", target) == target or not job.row["date"]):
            return self._marks, job.marks
        keys = ["target", "date", "frames"] if (self.path / CUBE).exists() else ["target", "date"]
        return {tuple(map(self.saved.get, keys))}, {tuple(map(job.row.get, keys))}

    def save(self, job: Job, inputs: dict[str, str], row: Row) -> None:
        """Write the record of a job, with the hashes of its `inputs`."""
        self.saved = job.row | row
        is_sound = self.is_whole or row["status"] == "done"
        self.record = {
            "format": "vip_qacits observation",
            "version": FORMAT_VERSION,
            "exposures": sorted(job.exposures),
            "signature": job.signature,
            "inputs": inputs,
            "results": self._hashes if is_sound else self.record.get("results", []),
            "row": self.saved | {"warnings": [vars(as_record(warning)) for warning in self.saved["warnings"]]},
        }
        self.path.mkdir(exist_ok=True)
        write_text(self.path / RECORD, json.dumps(self.record, indent=1))

    def figures(self) -> Row:
        """Return the columns that ``centering.fits`` fills.

        The pointing is that of every frame with a position, since dropping frames does not steady the telescope.
        """
        centering = self.centering
        good = centering.good
        with warnings.catch_warnings(action="ignore"):  # a figure that no frame has is NaN
            measured = {
                "offset": np.hypot(*np.nanmean(centering.tilt, axis=0)),
                "pointing_rms": np.hypot(*np.nanstd(centering.tilt, axis=0)),
                "jitter": np.nanmedian(centering.jitter),
                "leak": np.nanmedian(centering.leak),
                "star_err": np.median(np.hypot(*centering.star_err[good].T)) / centering.sampling,
                "star_sys_err": np.hypot(*centering.star_sys_err) / centering.sampling,
                "rotation": np.ptp(self.angles[good]) if self.angles is not None and good.any() else math.nan,
            }
        row: Row = {name: float(value) for name, value in measured.items() if np.isfinite(value)}
        if "applied" in self.run:
            row["calibration"] = _list_steps(self.run["applied"])
        return row | {"system": centering.system, "frames": len(good), "good": int(good.sum())}

    def _row_from_results(self) -> Row:
        """Return what stands in for a record that is lost, is of other results, or is from 0.1.0."""
        start = clock(np.fmin.reduce(self.centering.times)).replace(" ", "T")
        return {
            "target": self.run.get("target") or self.saved.get("target", self.path.name),
            "date": start[:10],
            "start": start,
            "warnings": self.centering.warnings,
            "made": utc_text((self.path / CENTERING).stat().st_mtime),
            "version": fits.getval(self.path / CENTERING, "CREATOR", 1).split()[-1],
        }

    def row(self) -> Row:
        """Return the folder's row of the table."""
        row = {"status": "done"} | ({} if self.is_users else self.saved)
        if row["status"] == "done" and self.is_whole:
            row = self._row_from_results() | row | self.figures()
        elif row["status"] == "done":
            row = {key: row[key] for key in ("target", "date", "start", "setup", "frames") if key in row}
            row |= {"status": "failed", "reason": "Its results are damaged or missing. Survey its raw files again."}
        name = self.path.name
        report = f"{name}/{REPORT}" if "good" in row and (self.path / REPORT).exists() else ""
        doubts = list(map(as_record, row.get("warnings", ())))
        return {"target": name} | row | {"folder": name, "report": report, "warnings": doubts}

    def judge(self, job: Job) -> str | None:
        """Say whether these results are those of a job ("current"), must be "kept" in spite of it, or neither.

        They are kept if the job could not make them again: some of their files are gone, or the user made them.
        """
        if not self.is_whole:
            return None
        old, new = self.compare(job)
        if old > new or not job.files or self.is_users:
            return "kept"
        if old != new or self.saved.get("status", "done") != "done":
            return None
        if "inputs" not in self.record:
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # the job would report these itself
                return self._adopt(job)
            return None
        inputs = job.hash_inputs(self.record["inputs"])
        before, now = set(self.record["inputs"].values()), set(inputs.values())
        if before > now and job.options["calibrate"] and not any(entry.startswith(NAMED) for entry in before - now):
            return "kept"
        if before != now or self.record["signature"] != job.signature:
            return None
        # Files that were copied need not be read again next time, and damaged ones may have come or gone.
        saved = list(map(as_record, self.saved["warnings"]))
        doubts = job.row["warnings"] + [doubt for doubt in saved if doubt.code != "unreadable_files"]
        if inputs != self.record["inputs"] or doubts != saved:
            self.save(job, inputs, self.saved | {"warnings": doubts})
        return "current"

    def _adopt(self, job: Job) -> str | None:
        """Do `judge` by what ``centering.fits`` tells, for results from 0.1.0 or without a record; and write one."""
        options = job.options
        night = read_observation(job.files, **job.reading)
        now = record_inputs(night, self.path)
        kinds_before, kinds_now = (set(record["calibration_fingerprints"]) for record in (self.run, now))
        if options["calibrate"] and kinds_before > kinds_now:
            return "kept"
        earlier = {"subtract_sky": True, "binning": 1, **self.centering.parameters}
        earlier |= self.run | self.run["calibration"]
        if options["system"]:
            is_same_system = self.centering.system_record == options["system"]
        else:  # a release may refine a preset, as it may the fit, and the row tells the version
            is_same_system = self.centering.system == night.optics.name
        is_same = (
            all(earlier[key] == now[key] for key in ("fingerprint", "calibration_fingerprints"))
            and all(earlier.get(key) == options[key] for key in ("saturation", "binning", "crop", *_SKY_OPTIONS))
            and bool(earlier.get("bad_pixels")) == options["bad_pixels"]
            and len(earlier["psf"]) >= len(now["psf"])
            and is_same_system
            and np.array_equal(self.centering.good, self.centering.reject(**options["selection"]).good)
            and (night.angles is None or np.allclose(np.array(self.angles, float), night.angles, 0, _SAME_ANGLE))
        )
        if not is_same:
            return None
        row = self.row() | {"start": job.row["start"], "calibration": _list_steps(now["applied"])}
        self.save(job, job.hash_inputs({}), row)
        return "current"

    def mend_report(self, job: Job) -> None:
        """Write the report of a job's results again if it is missing or cut short. That takes no new measurement."""
        from vip_qacits.report._page import write_report

        path = self.path / REPORT
        if path.is_file() and path.read_bytes().rstrip().endswith(b"</html>"):
            return
        known: dict[str, Any] = {"angles": self.angles, "exposure": self.run.get("exposure"), "title": self.path.name}
        with warnings.catch_warnings(action="ignore"):  # the row has them already
            cube = read_observation(job.files, **job.reading).cube
            write_report(path, self.centering, cube, results=self.path, overwrite=True, **known)


def assign_folders(jobs: list[Job], folders: list[Folder], out: Path) -> None:
    """Give each job the folder that holds its observation, or else one with a new name.

    The best has the same exposures. Next come that of a night of which some files are gone, that of a night which has
    grown, and one that has some of the exposures and no results to lose.
    """
    free = list(folders)
    homeless = list(jobs)
    for relation in (operator.eq, operator.gt, operator.lt, operator.and_):
        for job in list(homeless):
            found = [folder for folder in free if relation(*folder.compare(job))]
            if relation is operator.and_:
                found = [folder for folder in found if not folder.is_whole]
            # A folder without a record is the user's, unless it is just what this job would have made.
            found = [
                one for one in found if one.is_surveyed or (one.path.name == job.title and one.judge(job) == "current")
            ]
            if found and not (relation is operator.lt and len(found) > 1):  # two sequences, joined, are a third
                job.folder = found[0].path
                free.remove(found[0])
                homeless.remove(job)

    taken = {job.folder.name.lower() for job in jobs}
    for folder in folders:
        has_results = any((folder.path / name).exists() for name in (CUBE, ANGLES, CENTERING, REPORT))
        if folder.path.is_file() or folder.saved or folder.run or (has_results and not folder.is_surveyed):
            taken.add(folder.path.name.lower())
    for job in homeless:
        names = itertools.chain([job.title], (f"{job.title}_{number}" for number in itertools.count(2)))
        job.folder = out / next(name for name in names if name.lower() not in taken)
        taken.add(job.folder.name.lower())
