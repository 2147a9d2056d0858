"""Derotation angles from the headers, from a keyword, or from FITS, .npy, text and CSV files."""

import contextlib
import csv
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vip_qacits._text import read_text
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.frames._rotation import angle_list
from vip_qacits.instruments._header import header_number, header_text
from vip_qacits.instruments._pointing import wrap_angle
from vip_qacits.observation._angle_checks import HEADERS, check_angles, corrections_from_pointing
from vip_qacits.observation._array_files import (
    arrays_in,
    describe,
    is_array_file,
    split_name,
    tables_in,
)
from vip_qacits.observation._frame_file import frames_among
from vip_qacits.observation._inventory import files_named, prefer, some_names, sort_into
from vip_qacits.observation._logs import Column, Log, from_astropy, make_log, number_in, read_log, rows_of_frames
from vip_qacits.observation._raw_cube import RawCube

# Titles are judged without their unit, their case and their punctuation. The first pattern that fits gives the rank.
_UNIT = re.compile(r"(?i)(?<![a-z])(?:in )?(?:(rad)(?:ians?)?|deg(?:rees?)?)(?![a-z])|°")
_TITLES = (
    (3, r"derot"),
    (2, r"parang|parall|^(\w+ )?(pas?|para|par ang\w*)$"),
    (1, r"^((field|sky|position|pos|rot(ation)?|adi) ?)?(ang(les?|s)?|rot(ation)?s?|theta)( ?list)?$|posang"),
    (
        -1,
        r"hour|^(ha|ra|dec|az|el|alt|lst|m?jd)$|instang|rotposn|rotator|pupil|zenith|azimuth|elevation|airmass|^frame",
    ),
)
_MOST_DEGREES = 1080  # beyond three turns, the numbers are dates or counts


class Angles(NamedTuple):
    """Angles in degrees, the `source` that they were read from in words, and whether they have `true_north`."""

    values: Any
    source: str = ""
    true_north: bool = False


def _rank(title: str) -> int:
    """Say how surely a title names derotation angles: from 3 for sure, through 0, to -1 for something else."""
    words = " ".join(re.sub(r"[\W_]+", " ", _UNIT.sub(" ", title.lower())).split())
    return next((rank for rank, pattern in _TITLES if re.search(pattern, words)), 0)


def _angle_column(log: Log, part: str | None) -> Column:
    """Return the column that holds the angles: the one asked for, the one so named, or the only one that can."""
    if part is not None:
        chosen = [one for one in log.columns if part.lower() in (str(one.number), one.title.lower(), str(one).lower())]
    elif not (
        chosen := prefer([one for one in log.columns if _rank(one.title) > 0], lambda one: _rank(one.title) == 3)
    ):
        numeric = [one for one in log.columns if np.isnan(one.values).sum() < len(log.lines) / 2]
        counters = [one for one in numeric if len(log.columns) > 1 and one.counts_rows]
        chosen = [one for one in numeric if one not in counters[:1] and _rank(one.title) == 0]
    if len(chosen) != 1:
        names = ", ".join(map(str, log.columns))
        example = (chosen or log.columns[::-1])[0].number
        raise ValueError(f"cannot tell which column holds the angles ({names}). Name it, as in FILE[{example}]")
    return chosen[0]


def _as_one_column(log: Log, count: int) -> Log:
    """Return a list of `count` angles that was written several to a line as one column, and any other log as it is."""
    cells = [cell for row in zip(*(column.cells for column in log.columns)) for cell in row if cell]
    signs = set(np.sign(wrap_angle(np.diff([*map(number_in, cells)]))))
    is_one_list = len(log.lines) == 1 or (signs in ({1}, {-1}) and not any(column.title for column in log.columns))
    if is_one_list and len(log.lines) < len(cells) == count:
        return make_log({"": cells})._replace(heading=log.heading)
    return log


def _in_radians(log: Log, column: Column) -> bool:
    """Say whether a column's title, or else the heading, gives it in radians."""
    if column.title.endswith("]") and str(column) != column.title and not _UNIT.search(column.title):
        raise ValueError(f"its column {column.title} is in another unit. Give degrees or radians")
    comments = re.sub("|".join(re.escape(other.title) for other in log.columns if other.title), "", log.heading)
    units = {match[1] is not None for match in _UNIT.finditer(column.title if _UNIT.search(column.title) else comments)}
    if len(units) > 1:
        raise ValueError("its comments leave the unit unclear. Title the column angle_deg or angle_rad")
    return any(units)


def _from_log(log: Log, part: str | None, frames: RawCube) -> Angles:
    log = log if part else _as_one_column(log, len(frames.files))
    column = _angle_column(log, part)
    rows = rows_of_frames(log, column, frames)
    values = column.values[rows]
    for row in np.compress(np.isnan(values), rows):
        raise ValueError(
            f"line {log.lines[row]} has {column.cells[row]!r} where an angle should be. Give it in degrees"
        )
    source = f"column '{column}'" if len(log.columns) > 1 else ""
    return Angles(np.degrees(values) if _in_radians(log, column) else values, source)


def _from_keyword(paths: list[Path], key: str, frames: RawCube) -> Angles:
    """Read a keyword from the header of each file, or of each extension that holds a frame."""
    names = []
    values = []
    for path in paths:
        for image in frames_among(arrays_in(path), path, None):
            planes = np.count_nonzero(frames.files == path.name) if len(image.shape) > 2 else 1
            planes = planes or math.prod(image.shape[:-2])
            names += [path.as_posix()] * planes
            values += [header_number(image.cards(), key)] * planes
    log = make_log({"file": names, key: values})
    is_stacked = len(frames.paths) < 2 <= len(paths)  # one cube that was made from these files
    rows = range(len(names)) if is_stacked else rows_of_frames(log, log.columns[1], frames)
    for row in rows:
        if math.isnan(values[row]):
            raise ValueError(f"the header of {names[row]} has no number in {key}. Check the keyword")
    if len({(names[row], values[row]) for row in rows}) < len(rows):
        statement = f"{key} has one value for all the frames of a file."
        warn(WarningRecord("angles_by_file", statement, "With angles='header', each frame gets its own."))
    return Angles(np.take(values, rows), f"keyword {key}")


def _logs_in(path: Path, frames: RawCube) -> dict[tuple[str, str], Log]:
    """Return a file's arrays of one number for each frame, and its tables, by their extension's name and number."""
    logs = {}
    for item in arrays_in(path):
        if math.prod(item.shape) == max(item.shape, default=0) in (len(frames.files), len(frames.is_frame)):
            unit = " [rad]" * header_text(item.cards(), "BUNIT").lower().startswith("rad")
            logs[item.name, str(item.number)] = make_log({(item.name or "angles") + unit: item.data.whole().ravel()})
    return logs | {key: from_astropy(table) for key, table in tables_in(path).items()}


def _best_rank(log: Log) -> int:
    return max(_rank(column.title) for column in log.columns)


def _from_array_file(path: Path, part: str | None, frames: RawCube) -> Angles:
    logs = _logs_in(path, frames)
    choices: list[tuple[Log, str | None]]
    if part is None:
        choices = [(log, None) for log in logs.values() if _best_rank(log) >= 0]
        choices = prefer(choices, lambda choice: _best_rank(choice[0]) > 0)
        choices = prefer(choices, lambda choice: len(choice[0].columns) == 1)
    else:
        choices = [(log, part) for log in logs.values() if part.lower() in (str(one).lower() for one in log.columns)]
        choices = choices or [
            (log, None if log.columns[1:] else "1") for key, log in logs.items() if part.upper() in key
        ]
    if len(choices) == 1:
        return _from_log(*choices[0], frames)
    if part and any(part in item.cards() for item in arrays_in(path)):
        return _from_keyword([path], part, frames)
    problem = (
        "several that could be the angles; name one, as in FILE[1]"
        if choices
        else f"no array of {len(frames.files)} angles"
    )
    raise ValueError(f"it has {problem}. Its arrays are: {describe(arrays_in(path))}")


def _from_files(name: str, frames: RawCube) -> Angles:
    path, part = split_name(name)
    if path.is_file() and is_array_file(path):
        return _from_array_file(path, part, frames)
    if path.suffix.lower() in (".xls", ".xlsx", ".ods", ".npz", ".zip"):
        raise ValueError("it is a spreadsheet or an archive. Save the table as CSV")
    if path.is_file():
        return _from_log(read_log(read_text(path)), part, frames)
    if part is None:
        raise ValueError(
            f"there is no such file. Check the path, or give 'header', or a keyword as in '{name}[PARANG]'"
        )
    return _from_keyword(files_named(path), part, frames)


def _find_assumption(frames: RawCube) -> WarningRecord | None:
    """Return what the headers' angles would have to assume, if the sky turns and they do not time every frame."""
    turning = [one for one in frames.exposures if one.pointing.card and not one.pointing.sky_is_still]
    for exposure in turning:
        if not exposure.timing.timed:
            statement = f"The header of {exposure.path.name} does not say when its {exposure.count} frames end."
            return WarningRecord("angles_untimed", statement, "Its angles hold only if they were taken without gaps.")
    for alike in sort_into(turning, lambda one: (one.identity or one, one.pointing.parallactic)).values():
        if len(alike) > 1:
            statement = f"Files with different pixels have one header: {some_names(alike)}."
            return WarningRecord("one_header", statement, "Its angle holds only if the sky hardly turned meanwhile.")
    return None


def _from_headers(frames: RawCube, is_asked_for: bool) -> Angles:
    """Return the headers' angles. Unless the user asked for them, they must need no assumption."""
    if not frames.paths:
        raise ValueError("The frames were given as an array, which has no header. Give the angles themselves.")
    for exposure in frames.exposures:
        if isinstance(exposure.angles, ValueError):
            raise ValueError(
                f"The angles of {exposure.path} cannot be computed: {exposure.angles}. Give them in a file, or name "
                f"the keyword that holds them, as in '{exposure.path.parent}[PARANG]'."
            )
    if assumption := _find_assumption(frames):
        if not is_asked_for:
            raise ValueError(f"{assumption} If so, give angles='header'; or else give them in a file.")
        warn(assumption)
    instrument = frames.exposures[0].instrument
    if doubt := instrument.doubt_about_angles(frames.header):
        warn(WarningRecord("angles_unconfirmed", doubt, "Check it on a known companion, and give north_offset=."))
    angles = np.concatenate([exposure.angles for exposure in frames.exposures])
    return Angles(angles + corrections_from_pointing(frames), HEADERS, instrument.true_north(frames.header))


def _check_numbers(found: Angles, path: Any, frames: RawCube) -> Angles:
    """Return the angles from a file, with its name as their source, if they can be angles of these frames."""
    values = found.values
    if len(values) not in (len(frames.files), len(frames.is_frame)):
        raise ValueError(
            f"{path} holds {len(values)} angles, but there are {len(frames.files)} frames; give one for each."
        )
    # Beyond one turn, an angle is only reached in steps of less than one and a half.
    # Anything else is a date, or a mark such as -999.
    steps = np.pad(abs(np.diff(values)), 1)
    stray = (abs(values) > 360) & (np.maximum(steps[:-1], steps[1:]) > 540)
    if (wrong := stray | (abs(values) > _MOST_DEGREES)).any():
        raise ValueError(
            f"{path} holds numbers such as {values[wrong][0]:g}, in row {wrong.argmax() + 1}, which are no angles. "
            "Fill in any that are missing, and check the column and its unit."
        )
    name = split_name(path)[0].name
    return Angles(values, f"{found.source} of {name}" if found.source else name)


def _from_own_file(frames: RawCube) -> Angles | None:
    """Return the angles in another extension of a cube's own file, if just one is so named and fits."""
    found = []
    for log in _logs_in(frames.paths[0], frames).values() if len(frames.paths) == 1 else ():
        with contextlib.suppress(ValueError):  # nobody asked for these angles
            if _best_rank(log) > 0:
                found.append(_check_numbers(_from_log(log, None, frames), frames.paths[0], frames))
    return found[0] if len(found) == 1 else None


def read_angles(source: Any, frames: RawCube, try_headers: bool) -> Angles:
    """Return each frame's angle, from an array, "header", ``file[part]`` or ``folder[keyword]``.

    Without a `source` they come from the cube's own file or, with `try_headers`, from the headers; or they are None.
    """
    count = len(frames.files)
    found: Angles | None
    if source is None:
        found = _from_own_file(frames)
        try:
            found = found or (_from_headers(frames, is_asked_for=False) if try_headers else None)
        except ValueError as error:  # a night without angles can still be centred
            if frames.exposures[0].instrument.name:
                warn(WarningRecord("no_angles", "There are no derotation angles.", str(error)))
    elif not isinstance(source, str | os.PathLike):
        found = Angles(angle_list(source, len(frames.is_frame) if np.size(source) == len(frames.is_frame) else count))
    elif source == "header":
        found = _from_headers(frames, is_asked_for=True)
    else:
        try:
            found = _from_files(os.fspath(source), frames)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{source}: {str(error).rstrip('.')}.") from None
        found = _check_numbers(found, source, frames)
    if found is None:
        return Angles(None)
    values = angle_list(found.values if len(found.values) == count else found.values[frames.is_frame], count)
    check_angles(values, frames, found.source)
    return found._replace(values=values)
