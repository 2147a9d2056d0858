"""`Watch`: measures the frames that come to a folder, logs each once, and keeps the page true."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vip_qacits._atomic import sole_writer
from vip_qacits._warnings import WarningRecord, for_mask, recorded_warnings
from vip_qacits.frames._rotation import rotate
from vip_qacits.instruments._header import SCIENCE
from vip_qacits.instruments._pointing import DAY, MJD_OF_1970
from vip_qacits.live._folder import Arrival, Folder
from vip_qacits.live._outputs import PointingLog, PointingPage, Row, Status, file_times, identity_of
from vip_qacits.loop._reading import Reading
from vip_qacits.loop._sensor import ENOUGH_FRAMES, TiltSensor
from vip_qacits.observation._angles import read_angles
from vip_qacits.observation._calibration_files import CALIBRATION_KINDS
from vip_qacits.observation._groups import DAYTIME, Group
from vip_qacits.observation._observation import Observation, clear_glow
from vip_qacits.observation._raw_cube import RawCube
from vip_qacits.observation._read import calibrate_frames, read_observation
from vip_qacits.optics._optics import in_lambda_over_d, sampling_of

_POLL = 0.1  # seconds between looks at the folder; a file is read at its second look
_PATIENCE = 5.0  # seconds without a write, after which a file that cannot be read is taken to be damaged
_KEPT_SEQUENCES = 3  # whose sensors still measure files that come late
_GLOW_MOVED = 0.05  # lambda/D: well beyond the error of a clear glow
_FOLLOWED = 1.0  # lambda/D: a trained sensor follows a vortex that has moved by this much, but loses it at two or three


class Sequence:
    """Calibrates and measures a `folder`'s frames of one target, optics and exposure. `night` has their calibration."""

    night: Observation

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._files: set[str] | None = None  # the names of the darks, flats and skies in use
        self._glow: Any = None
        self._glow_warnings: list[WarningRecord] = []
        self._sensor: TiltSensor | None = None
        self.shown_warnings: set[str] = set()

    def calibrate(self, arrival: Arrival, group: Group) -> bool:
        """Combine the darks, flats and skies for a file if any are new, and say whether they were.

        This comes before any other method.
        """
        found, skies_are_own = self._folder.calibration_for(group, arrival.file)
        files = {name for names in found.values() for name in names}
        if self._files is not None and files <= self._files:
            return False
        options: dict[str, Any] = self._folder.options | {"calibrate": found, "sky": None, "north_offset": None}
        sampling = options.pop("sampling")
        self._vortex_xy = options.pop("vortex_xy")
        if options["sky_ncomp"]:  # which the first skies may be too few for
            options["sky_ncomp"] = min(options["sky_ncomp"], len(found.get("sky", ()))) or None
        night = read_observation(arrival.file.name, **options)
        night.group = group  # whose other headers make up for any card that this one has lost
        self._sampling = sampling_of(night.optics, sampling)
        if self._sensor and night.calibration.applied != self.night.calibration.applied:
            self._sensor = None  # it was trained on frames that still had their sky, say
        self._files = files
        self.night = night
        # The vortex moves on the detector as the telescope slews, so another target's glow does not mark it.
        self._seeks_glow = skies_are_own and self._vortex_xy is None
        return True

    def open(self, arrival: Arrival) -> Observation:
        """Return a file's calibrated frames."""
        if len(arrival.file.frame_shape) > 2:
            raise ValueError("It holds several wavelengths, and watch takes images. Measure it with 'vip-qacits run'.")
        raw = RawCube([arrival.file], self.night.mirrored)
        frames = calibrate_frames(raw, self.night.calibration, self.night.optics)
        frames.angles = read_angles(None, raw, try_headers=True).values
        return frames

    def _follow_glow(self, frames: Observation) -> None:
        """Take the vortex to be at the skies' glow. A sensor that can follow it is kept, as a new one takes seconds."""
        with recorded_warnings() as self._glow_warnings:
            glow = clear_glow(frames, self._sampling)
        if glow is None:
            return
        self._seeks_glow = False
        moved = np.inf if self._glow is None else np.hypot(*(glow.xy - self._glow.xy)) / self._sampling
        if moved < _GLOW_MOVED:
            return
        self._glow = glow
        if moved > _FOLLOWED:
            self._sensor = None
        elif self._sensor is not None:
            self._sensor.move_vortex(glow.xy, glow.error)

    def _training_frames(self, arrivals: list[Arrival]) -> list[np.ndarray]:
        """Return the first frames of some files, with each exposure once."""
        frames: dict[tuple[str, int], np.ndarray] = {}
        for arrival in (arrival for arrival in arrivals if arrival.is_unchanged and len(frames) < ENOUGH_FRAMES):
            with suppress(ValueError, OSError):  # it is reported when its own turn comes
                cube = self.open(arrival).cube
                identity = identity_of(arrival.file)
                frames |= {(identity, plane): cube[plane] for plane in range(min(len(cube), ENOUGH_FRAMES))}
        return list(frames.values())[:ENOUGH_FRAMES]

    def measure(
        self, frame: np.ndarray, night: Observation, nearby: list[Arrival], before_training: Callable[[], None]
    ) -> Reading:
        """Measure a `frame` of the file `night`. A new sensor is trained on the frames of the files `nearby`."""
        if self._seeks_glow:
            self._follow_glow(night)
        if self._sensor is None:
            before_training()
            self._sensor = TiltSensor(self.night.system, self._vortex_xy, sampling=self._sampling, background=True)
            if self._glow:
                self._sensor.move_vortex(self._glow.xy, self._glow.error)
            if len(frames := self._training_frames(nearby)) > 1:
                self._sensor.train(np.array(frames))
        reading = self._sensor(frame)
        if self._sensor.training and np.isnan(reading.tilt).any():
            before_training()
            self._sensor.wait()
            reading = self._sensor(frame)
        if not reading.flags:  # the glow is sought where the star is, so there is hope until that is on the mask
            self._seeks_glow = False
        return reading

    def numbers(self, reading: Reading, night: Observation, plane: int) -> list[Any]:
        """Return the columns of the log from ``star_x`` to ``flags``."""
        offset = reading.tilt / in_lambda_over_d(night.optics, self._sampling).get("mas", math.nan)
        # The angle is that of +y from north through east, and east lies anticlockwise from north.
        degrees = math.nan if night.angles is None else night.angles[plane]
        west, north = rotate(offset, math.radians(degrees + (self._folder.options["north_offset"] or 0)))
        values = np.r_[reading.star_xy, reading.star_err, reading.tilt, offset, -west, north, reading.leak]
        return [*values.tolist(), int(reading.flags)]

    @property
    def warnings(self) -> list[WarningRecord]:
        """The warnings about the calibration and the present model."""
        return [*self.night.warnings, *self._glow_warnings, *(self._sensor.warnings if self._sensor else [])]


class Watch:
    """Takes each file of a `folder` as it comes. `say` and `warn` print a line, and `reword` suits it to the reader.

    `options` are arguments of `read_observation`, and the sensor's ``sampling`` and ``vortex_xy``.
    """

    def __init__(
        self,
        folder: Path,
        out: Path,
        options: dict[str, Any],
        say: Callable[[str], None],
        warn: Callable[[str], None],
        reword: Callable[[str], str],
    ) -> None:
        self._folder = Folder(folder, out / "overwritten", options)
        self._say = say
        self._warn = warn
        self._reword = reword
        self._started = time.time()
        self._sequences: dict[Any, Sequence] = {}
        self._on_page: Sequence | None = None
        self._newest = -math.inf  # the time of the newest frame; an earlier one is late
        self.log_path = out / "pointing.ecsv"
        self.page = PointingPage(out / "pointing.html")
        self.count = 0

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Open the log, and keep the page up to date until the block ends."""
        out = self.log_path.parent
        out.mkdir(parents=True, exist_ok=True)
        with (
            sole_writer(out, f"Another watch is writing to {out}. End it, or choose another out=."),
            closing(PointingLog(self.log_path, self._folder.path)) as self.log,
        ):
            for row in self.log.earlier:
                if self._advance_to(row.time, row.written):
                    self._show_target(row.target)
                    self.page.rows.append(row)
                    self.page.status = Status("Resumed", "Waiting for a new frame.")
            with self.page.kept_up_to_date():
                yield

    def run(self, longest_idle: float) -> None:
        """Follow the folder until no file has changed for some seconds, or until Ctrl-C."""
        last_event = time.monotonic()
        with suppress(KeyboardInterrupt):
            while (is_busy := self.step()) or time.monotonic() - last_event <= longest_idle:
                if is_busy:
                    last_event = time.monotonic()
                time.sleep(_POLL)
        self._report_damaged(patience=0)

    def step(self) -> bool:
        """Deal with the files that have come, and say whether any has."""
        is_busy = self._folder.poll()
        for group, arrivals in self._folder.stretches() if is_busy else []:
            for index, arrival in enumerate(arrivals):
                if arrival.taken_as not in (group.kind, SCIENCE):  # later files may show that a sky was the star
                    arrival.taken_as = group.kind
                    self._take(arrival, group, arrivals[index:] + arrivals[:index][::-1])
        self._report_damaged(_PATIENCE)
        return is_busy

    def _take(self, arrival: Arrival, group: Group, nearby: list[Arrival]) -> None:
        name = arrival.name
        if group.kind in CALIBRATION_KINDS:
            self._say(f"{name} | {group.kind}, for the frames that it fits")
            self._pause(arrival, f"{group.kind.title()} frames", f"The last file, {name}, is a {group.kind}.")
        elif group.kind != SCIENCE:
            self._skip(arrival, f"not a science frame ({group.kind}).")
        elif arrival.file.path.is_relative_to(self._folder.path):
            for row, is_late in self._measure(arrival, group, nearby[:ENOUGH_FRAMES]):
                self.log.append(row)
                self.count += 1
                if not is_late:
                    self.page.rows.append(row)
                    self.page.duration = arrival.file.first.timing.duration
                    self.page.status = Status("Measuring", measuring=True)
                self._say(f"{row.label} | came late, and is only logged" if is_late else str(row))

    def _report_damaged(self, patience: float) -> None:
        for arrival in self._folder.damaged(patience):
            self._skip(arrival, arrival.problem)
            arrival.problem = ""

    def _skip(self, arrival: Arrival, problem: str) -> None:
        problem = self._reword(problem.replace(arrival.path, "It"))
        self._say(f"{arrival.name} | skipped: {problem}")
        self._pause(arrival, "Skipping files", f"{arrival.name}: {problem}")

    def _pause(self, arrival: Arrival, title: str, detail: str) -> None:
        """Say on the page that a file gave no reading, unless the reading there is the newer."""
        moment = file_times(arrival.file)[-1] if arrival.file else math.nan
        if math.isnan(moment) and self.page.rows and arrival.written < self.page.rows[-1].written:
            return
        if not moment < self._newest:
            self.page.status = Status(title, detail)
            if arrival.written > self._started:  # calibration frames that were there already may be of any time
                self._advance_to(moment, arrival.written)

    def _advance_to(self, moment: float, written: float) -> bool:
        """Note a frame's time, and return False if it is late. One from after its file was `written` is a wrong one."""
        if moment < self._newest:
            return False
        if math.isfinite(moment) and not moment > MJD_OF_1970 + written / DAY + DAYTIME:
            self._newest = moment
        return True

    def _show_target(self, target: str) -> None:
        if target != self.page.target:
            self.page.rows.clear()
            self.page.target = target

    def _sequence_for(self, arrival: Arrival, group: Group, is_late: bool) -> Sequence:
        """Return a file's sequence. A late file leaves it as it is, and a return to a target starts a new one."""
        key = (group.target, group.wheels, str(group.first.setting), arrival.file.frame_shape, group.start[:10])
        sequence = self._sequences.get(key)
        if sequence and is_late:
            return sequence
        if not sequence or sequence is not self._on_page:
            self._show_training(is_late)
            sequence = Sequence(self._folder)
        is_recalibrated = sequence.calibrate(arrival, group)
        self._sequences.pop(key, None)
        self._sequences = dict([*self._sequences.items(), (key, sequence)][-_KEPT_SEQUENCES:])
        if is_late:
            return sequence
        if sequence is not self._on_page:
            self._on_page = sequence
            self._show_target(group.target)
            self.page.warnings = []
            self._say(f"Starting on {group.target or 'a target without a name'}, with {sequence.night.optics.name}.")
        if is_recalibrated:
            self.page.calibration = sequence.night.history or ["No dark, flat or sky is applied"]
            self._say(". ".join(self.page.calibration) + ".")
        return sequence

    def _show_training(self, is_late: bool) -> None:
        if not is_late:
            self.page.status = Status("Training", "The next reading takes some seconds.")

    def _measure(self, arrival: Arrival, group: Group, nearby: list[Arrival]) -> Iterator[tuple[Row, bool]]:
        """Yield each frame of a file that is not in the log, and whether it is late."""
        file = arrival.file
        name = arrival.name
        try:
            logged = self.log.rows_of(file, name, arrival.written)
            planes = sorted(set(range(file.count)) - {row.plane for row in logged})
            if not planes:
                if logged[0].file != name:
                    self._say(f"{name} | logged already, as {logged[0].file}")
                return
            is_late = not self._advance_to(file_times(file)[-1], arrival.written)
            sequence = self._sequence_for(arrival, group, is_late)
            night = sequence.open(arrival)
            identity = identity_of(file)
            for plane in planes:
                frame = night.cube[plane]
                if not arrival.is_unchanged:  # the pixels may be the next exposure's, which will have its own turn
                    return
                reading = sequence.measure(frame, night, nearby, lambda: self._show_training(is_late))
                numbers = sequence.numbers(reading, night, plane)
                if not is_late:
                    self._show_warnings(sequence)
                place = [float(night.times[plane]), name, plane, group.target]
                yield Row._make([*place, *numbers, identity, arrival.written]), is_late
        except (ValueError, OSError) as error:
            if arrival.is_unchanged:
                self._skip(arrival, str(error))

    def _show_warnings(self, sequence: Sequence) -> None:
        """Print each kind of warning once for a sequence, and put those that still hold on the page."""
        texts = {one.code: self._reword(for_mask(one, sequence.night.optics.mask)) for one in sequence.warnings}
        self.page.warnings = list(texts.values())
        for code, text in texts.items():
            if code not in sequence.shown_warnings:
                sequence.shown_warnings.add(code)
                self._warn(text)
