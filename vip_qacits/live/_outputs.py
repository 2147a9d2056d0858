"""What a watch writes: pointing.ecsv, which docs/formats.md describes, and pointing.html."""

import csv
import io
import math
import os
import re
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from vip_qacits._atomic import write_text
from vip_qacits.centering._flags import in_words
from vip_qacits.centering._table import decoded_names, encoded_name
from vip_qacits.instruments._pointing import MJD_ZERO
from vip_qacits.observation._frame_file import FrameFile, read_file
from vip_qacits.report import TEMPLATES

_FORMAT_VERSION = 2
_SHOWN_FRAMES = 200
_HEARTBEAT = 0.5  # seconds between pages; one that is not written again says that the watch has stopped
_DIGITS = 8  # decimals in the log: a millisecond, in days
_SAME_TIME = 1e-6  # days


class Row(NamedTuple):
    """One frame's pointing, as the log holds it. Offsets are the star's from the mask. Version 1 ended at `flags`."""

    time: float
    file: str
    plane: int
    target: str
    star_x: float
    star_y: float
    star_err_x: float
    star_err_y: float
    tilt_x: float
    tilt_y: float
    offset_x: float
    offset_y: float
    offset_east: float
    offset_north: float
    leak: float
    flags: int
    identity: str = ""
    written: float = math.nan

    @property
    def label(self) -> str:
        """The frame's time, if it is known, and its file, with the plane if that is not the first."""
        name = f"{self.file} #{self.plane}" if self.plane else self.file
        return f"{MJD_ZERO + timedelta(days=self.time):%H:%M:%S} {name}" if 0 < self.time < 1e6 else name

    @property
    def offsets(self) -> list[str]:
        """The star's offset in each unit in which it is known."""
        if math.isnan(self.tilt_x):
            return ["no position"]
        parts = [f"x {self.tilt_x:+.3f} y {self.tilt_y:+.3f} lambda/D"]
        if math.isfinite(self.offset_x):
            parts.append(f"x {self.offset_x:+5.1f} y {self.offset_y:+5.1f} mas")
        if math.isfinite(self.offset_east):
            parts.append(f"east {self.offset_east:+5.1f} north {self.offset_north:+5.1f} mas")
        return parts

    def __str__(self) -> str:
        flagged = [f"FLAGGED: {in_words(self.flags)}"] if self.flags else []
        return " | ".join([self.label, *self.offsets, *flagged])


_COLUMNS = {1: Row._fields[:-2], 2: Row._fields}
_UNITS = {"time": "d", "written": "s"} | {name: "pix" for name in Row._fields if name.startswith("star_")}
_UNITS |= {name: "mas" for name in Row._fields if name.startswith("offset_")}
_DESCRIPTIONS = {
    "time": "Middle of the exposure, as a modified Julian date (UTC)",
    "file": "Path within the folder, percent-encoded",
    "plane": "Frame within the file, from 0",
    "tilt_x": "Offset of the star from the mask, in lambda/D",
    "leak": "Share of the flux that passes the mask",
    "flags": "Bits of vip_qacits.Flag",
    "identity": "Hashes of the exposure and of its pixels",
    "written": "When the file was written, as a Unix time",
}


def identity_of(file: FrameFile) -> str:
    """Return the name of a file's exposure, and after a dash that of its pixels."""
    return f"{file.identity()}-{file.pixel_hash()[:8]}"


def file_times(file: FrameFile) -> list[float]:
    """Return the middle of each of a file's frames, as the log holds it."""
    return [round(moment, _DIGITS) for exposure in file.exposures for moment in exposure.timing.times.tolist()]


def _header_text(meta: dict[str, Any]) -> str:
    meta = {**meta, "format": "vip_qacits pointing", "version": _FORMAT_VERSION}
    types = list(Row.__annotations__.values())
    text = io.StringIO()
    empty = Table(names=Row._fields, dtype=types, units=_UNITS, descriptions=_DESCRIPTIONS, meta=meta)
    empty.write(text, format="ascii.ecsv")
    return text.getvalue()


def _row_text(row: Row) -> str:
    # A target is no path, so it needs the "./" only if it could be taken for a formula.
    target = re.sub(r"^\./(?=[\w/])", "", encoded_name(row.target))
    row = row._replace(file=encoded_name(row.file), target=target)
    cells = [round(value, _DIGITS) if isinstance(value, float) else value for value in row]
    text = io.StringIO()
    csv.writer(text, delimiter=" ", lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerow(cells)
    return text.getvalue()


def _read_table(path: Path, content: bytes) -> Table:
    with suppress(Exception):  # astropy fails in many ways on what is no table
        table = Table.read(content.decode().splitlines(), format="ascii.ecsv")
        if tuple(table.colnames) == _COLUMNS[table.meta["version"]]:
            return table
    raise ValueError(f"{path} is not a log that this release can add to. Choose another out=.")


def _add_identity(row: Row, folder: Path) -> Row:
    """Give a row of version 1 the identity of its file, unless that has gone or holds another exposure by now."""
    with suppress(ValueError, OSError, IndexError):
        file = read_file(folder / row.file)
        if not abs(file_times(file)[row.plane] - row.time) > _SAME_TIME:
            return row._replace(identity=identity_of(file))
    return row


class PointingLog:
    """The log at `path`, of the files in `folder`. `earlier` has the rows that it had when it was opened."""

    def __init__(self, path: Path, folder: Path) -> None:
        self.earlier: list[Row] = []
        content = path.read_bytes() if path.exists() else b""
        whole_lines = content[: content.rfind(b"\n") + 1]  # a full disk or a power cut can leave half a row
        # It can also have left less than the header of version 1, which began as this one's does.
        is_unbegun = b"\ntime " not in whole_lines and _header_text({}).encode().startswith(content[:64])
        meta = {}
        if not is_unbegun:
            table = _read_table(path, whole_lines)
            columns = [
                decoded_names(column) if column.dtype.kind == "U" else np.ma.filled(column, 0).tolist()
                for column in table.itercols()
            ]
            self.earlier = [Row(*values) for values in zip(*columns)]
            meta = table.meta
        if meta.get("version") == _FORMAT_VERSION:
            os.truncate(path, len(whole_lines))
        else:
            self.earlier = [_add_identity(row, folder) for row in self.earlier]
            write_text(path, _header_text(meta) + "".join(map(_row_text, self.earlier)))
        self._rows_of: dict[str | float, list[Row]] = defaultdict(list)  # by exposure, or for want of that by time
        for row in self.earlier:
            self._index(row)
        self._file = path.open("a", newline="")

    def _index(self, row: Row) -> None:
        self._rows_of[row.identity.partition("-")[0] or row.time].append(row)

    def rows_of(self, file: FrameFile, name: str, written: float) -> list[Row]:
        """Return the rows of a file's exposure, under whatever `name` it was logged.

        Other pixels under the same header are a reduced copy or a lossy packing. But if the names are of one series,
        the camera does not bring its header up to date, and they are another frame.
        """
        rows = self._rows_of.get(file.identity(), [])
        if any(re.sub(r"\d+", "0", row.file) == re.sub(r"\d+", "0", name) for row in rows):
            untouched = [row for row in rows if (row.file, row.written) == (name, written)]
            identity = untouched[0].identity if untouched else identity_of(file)  # a resume need not read the pixels
            rows = [row for row in rows if row.identity == identity]
        return rows + [row for moment in file_times(file) for row in self._rows_of.get(moment, [])]

    def append(self, row: Row) -> None:
        """Add a row."""
        self._file.write(_row_text(row))
        self._file.flush()
        self._index(row)

    def close(self) -> None:
        """Close the file."""
        self._file.close()


class Status(NamedTuple):
    """What the watch is doing. Only while it is `measuring` can the last reading be the star's present offset."""

    title: str
    detail: str = ""
    measuring: bool = False


class PointingPage:
    """The page at `path`, which shows whatever is put in its attributes.

    `rows` are the latest of one `target`. `duration` is the seconds that a file takes, by which the next is due.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.status = Status("Waiting for frames")
        self.target = ""
        self.rows: deque[Row] = deque(maxlen=_SHOWN_FRAMES)
        self.duration = 0.0
        self.calibration: list[str] = []
        self.warnings: list[str] = []

    def write(self, running: bool = True) -> None:
        """Write the page."""
        shown = {**vars(self), "rows": list(self.rows)}
        text = TEMPLATES.get_template("watch.html").render(shown, in_words=in_words, running=running, now=time.time())
        write_text(self.path, text)

    @contextmanager
    def kept_up_to_date(self) -> Iterator[None]:
        """Write the page again and again, from a thread, so that it goes on during a training. Then mark it ended."""
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(_HEARTBEAT):
                with suppress(OSError):  # the page notices by itself that it is not written
                    self.write()

        self.write()
        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            self.write(running=False)
