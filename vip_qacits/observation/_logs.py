"""An observing log as a table of text cells, and which of its rows belongs to which frame.

Formats that describe themselves go to astropy. Other text goes to ``csv``, since astropy knows no decimal commas, and
takes a first angle or a heading for the columns' titles.
"""

import csv
import itertools
import re
import statistics
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vip_qacits.instruments._header import read_number
from vip_qacits.instruments._pointing import DAY
from vip_qacits.observation._inventory import natural_key, sort_into
from vip_qacits.observation._raw_cube import RawCube

_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?) ?(?:°|deg)?")
_PLAIN_SIGNS = {0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None}  # as word processors change them
_ASTROPY_FORMATS = {"ecsv": r"\A\s*# %ECSV", "ipac": r"\A(\\.*\n)*(\|.*\n){2,4}[^|]", "cds": "Byte-by-byte Description"}
_UNIT = re.compile(r"(?i)[(\[]?(deg(rees?)?|rad(ians?)?|°|s|d|h|-|)[)\]]?")

_ENDING = re.compile(r"(?i)(\.(fits?|fts|npy|fz|gz|bz2|z))+$")
_FRAME_TITLE = re.compile(
    r"(?i)(eso det )?(frame|file|cube|image|img|exp|obs|seq)s?[-_ .]*(no|nr|num(ber)?|id|index|name|#)?\.?"
)
_COUNTER_TITLE = re.compile(r"(?i)n|no\.?|nr\.?|num(ber)?|#|i|id|idx|index|plane|row")
_TIME_TITLE = re.compile(r"(?i)(?!exp|int|dit|i_?time).*(jd|time|date|epoch|(?<![a-z])(utc?|t)(?![a-z]))")
_ANGLE_TITLE = re.compile(r"(?i)(?<![a-z])(l?ha|hour.?angle|ra|dec?|el(ev\w*)?|alt\w*|az\w*|zd)(?![a-z])")
_JD_LESS_MJD = 2400000.5
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?")
_SAME_CADENCE = 0.1  # relative: a log whose times advance at another pace than the frames' can tell only their order
_OUT_OF_STEP = 0.75  # of the interval between frames; the start or the end of an exposure is within half of it


def number_in(cell: str) -> float:
    """Return the number that a cell holds and nothing else, with a decimal point or comma; or NaN."""
    match = _NUMBER.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else np.nan


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


class Column(NamedTuple):
    """A column's title, with any unit in square brackets; its `number` from one; and its cells."""

    title: str
    number: int
    cells: list[str]

    def __str__(self) -> str:
        return re.sub(r" \[.*\]$", "", self.title) or str(self.number)

    @property
    def values(self) -> np.ndarray:
        """The numbers in the cells, or NaN."""
        return np.array([*map(number_in, self.cells)])

    @property
    def counts_rows(self) -> bool:
        """Whether the cells hold consecutive whole numbers, in any order."""
        values = np.sort(self.values)
        return np.array_equal(values, np.floor(values[0]) + np.arange(len(values)))

    @property
    def is_counter(self) -> bool:
        """Whether they do, under a title that says so."""
        return bool(_FRAME_TITLE.fullmatch(self.title) or _COUNTER_TITLE.fullmatch(self.title)) and self.counts_rows

    @property
    def names_files(self) -> bool:
        """Whether the cells end as files do, or most of them differ and are words with a number, but no times."""
        names = {cell for cell in self.cells if re.fullmatch(r"(?=.*[A-Za-z])\S*\d\S*", cell)}
        are_labels = len(names) > len(self.cells) / 2 and not any(map(_CLOCK.search, names))
        return are_labels or any(map(_ENDING.search, names))


class Log(NamedTuple):
    """A table: its columns, the number of each row's line in the file, and the text above them."""

    columns: list[Column]
    lines: Sequence[int]
    heading: str = ""


def make_log(columns: dict[str, Any]) -> Log:
    """Return a log of some columns of any type, by their titles."""
    texts = [["" if cell is None else str(cell).strip() for cell in cells] for cells in columns.values()]
    return Log([*map(Column, columns, itertools.count(1), texts)], range(1, len(texts[0]) + 1))


def from_astropy(table: Any) -> Log:
    """Return an astropy Table as a `Log`. A single row of vectors is turned into columns."""
    longest = max((column.size for column in table.itercols()), default=0) if len(table) == 1 else len(table)
    columns = {
        f"{column.name} [{column.unit}]" if column.unit else column.name: column.reshape(-1).tolist()
        for column in table.itercols()
        if column.size == longest > 0
    }
    return make_log(columns or {"": []})


def _find_separator(lines: list[str]) -> str:
    """Return what separates the cells, going by the second half of the lines, which are past any heading."""
    body = [re.sub('"[^"]*"', "0", line) for line in lines[len(lines) // 2 :] if re.search(r"\d", line)]
    separator = next((mark for mark in ";\t|," if mark in "".join(body)), " ")
    if separator != "," or len(lines) == 1 or not all(re.fullmatch(r"([+-]?\d+(,\d+)? *)+", line) for line in body):
        return separator
    # Lines such as "12,5" have decimal commas, unless titles show two columns.
    return "," if any("," in line and not re.search(r"\d,|,\d", line) for line in lines) else " "


def _is_like(row: list[str], usual: list[str]) -> bool:
    """Say whether a row is one of data: whether it has a number, a name or a date where a `usual` one has."""

    def form(cell: str) -> str:
        return "0" if _is_number(cell) or cell.lower() == "nan" else re.sub(r"\d+", "0", cell)

    if len(usual) == 1:
        return set(map(form, row)) == {"0"}
    is_pandas_title = row == ["", "0"]
    return any(form(own) == form(other) and "0" in form(own) for own, other in zip(row, usual)) and not is_pandas_title


def _find_titles(above: list[str], separator: str, width: int) -> list[str]:
    """Return the titles in the last of the lines `above` a table, or in the one before if the last has their units."""

    def split(line: str) -> list[str]:
        if separator == " ":  # a unit in brackets stays with the word before it
            return re.findall(r"\S+(?:\s+[(\[]\S+)?", line.replace('"', ""))
        return [title.strip() for title in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]

    titles = split(above[-1]) if above else []
    if len(above) > 1 and all(map(_UNIT.fullmatch, titles)):
        titles = [f"{title} [{unit.strip('([])')}]" if unit else title for title, unit in zip(split(above[-2]), titles)]
    if width == 1:
        return [" ".join(titles)]
    return [] if len(titles) == 1 or (separator == " " and len(titles) != width) else titles


def read_log(text: str) -> Log:
    """Return the table in a file's text."""
    for name, pattern in _ASTROPY_FORMATS.items():
        if re.search(pattern, text):
            from astropy.table import Table

            return from_astropy(Table.read([*filter(str.strip, text.split("\n"))], format=f"ascii.{name}"))
    lines = [line.strip(" ") for line in unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS).split("\n")]
    data = [re.sub(r"^#(?!N/A).*|\s+# .*", "", line) for line in lines]
    separator = _find_separator([line for line in data if line.strip(' \t,;"')])
    reader = csv.reader([f"{line}\n" for line in data], delimiter=separator, skipinitialspace=True)
    rows = {reader.line_num - "".join(cells).count("\n"): [cell.strip(" \t'") for cell in cells] for cells in reader}

    numeric = [row for row in rows.values() if any(map(_is_number, row))]
    if not numeric:
        raise ValueError("it is empty, or holds no plain decimal number")
    width = statistics.mode(map(len, numeric))
    numeric = [row for row in numeric if len(row) == width]
    first = next(line for line, row in rows.items() if _is_like(row, numeric[len(numeric) // 2]))
    rows = {line: row for line, row in rows.items() if line >= first and any(row)}
    above = [line.lstrip("# ") for line in lines[: first - 1] if re.search(r"[^\s,;\"#=-]", line)]
    titles = _find_titles(above, separator, width)
    width = len(titles) or width
    for line, row in rows.items():  # a row's numbers must not have slipped into other columns
        falls_short = separator == " " and titles and len(row) < width and _is_number(row[-1])
        if falls_short or any(map(_is_number, row[width:])):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the table has {width} columns. Give every column a title, "
                "separate them with commas or tabs, and put quotes around a cell with a comma in it"
            )
    cells = map(list, itertools.zip_longest(*rows.values(), fillvalue=""))
    columns = map(Column, itertools.chain(titles, itertools.repeat("")), itertools.count(1), cells)
    return Log([*columns], [*rows], " ".join(above))


def _stem(name: str, depth: int = 1) -> str:
    """Return a file's name without its ending, its case, and all but `depth` - 1 of its folders."""
    stem = _ENDING.sub("", "/".join(re.split(r"[/\\]", name)[-depth:]).casefold())
    return stem.replace(":", "_")  # as ESO's names are spelled on Windows and macOS


def _running_number(name: str) -> int | None:
    digits = re.findall(r"\d+", _stem(name))
    return int(digits[-1]) if digits else None


def _match_keys(log: Log, row_keys: list[Any], frame_keys: list[Any], frames: RawCube) -> list[int]:
    """Return the rows whose key is each frame's. A file of many frames needs as many rows."""
    rows = sort_into(range(len(row_keys)), row_keys.__getitem__)
    chosen: dict[int, int] = {}
    for key, own in sort_into(range(len(frame_keys)), frame_keys.__getitem__).items():
        found = rows[key]
        columns = [column._replace(cells=[column.cells[row] for row in found]) for column in log.columns]
        is_repeated = len(own) == 1 and all(len(set(column.cells)) == 1 for column in columns)
        with_mean = len(own) + (not frames.is_frame.all())
        if len(found) not in (len(own), with_mean) and not is_repeated:
            raise ValueError(f"{frames.files[own[0]]} has {len(own)} frames, but {len(found)} rows. Give one for each")
        order = next((np.argsort(column.values) for column in columns[::-1] if column.is_counter), range(len(found)))
        chosen.update(zip(own, (found[index] for index in order)))
    return [chosen[frame] for frame in range(len(frame_keys))]


def _match_names(log: Log, column: Column, frames: RawCube) -> list[int] | None:
    """Match a column of file names."""
    depth = frames.files[0].count("/") + 1
    stems = [_stem(name, depth) for name in frames.files]
    listed = [_stem(cell, depth) for cell in column.cells]
    if any(stem and not _is_number(stem) for stem in set(stems) & set(listed)):
        return _match_keys(log, listed, stems, frames)
    return None


def _match_numbers(log: Log, column: Column, frames: RawCube) -> list[int] | None:
    """Match the running numbers of the headers or of the names, to a column of numbers or of renamed files."""
    cells = column.cells
    is_titled = _FRAME_TITLE.fullmatch(column.title)
    may_count_rows = column.counts_rows and column.values.min() <= 1
    counts_planes = len(set(cells)) < len(cells) and cells[0] != cells[1]  # it starts again with each cube
    if may_count_rows and not (is_titled and len(frames.files) == len(frames.exposures)):
        return None
    if not (column.names_files or (number_in(cells[0]).is_integer() and not counts_planes)):
        return None
    listed = list(map(_running_number, cells))
    own = [frames.per_frame(lambda exposure: exposure.number).tolist(), list(map(_running_number, frames.files))]
    own = [keys for keys in own if 1 < len(frames.exposures) <= len(set(keys))]
    fitting = [keys for keys in own if set(keys) <= set(listed)]
    if is_titled and not may_count_rows:  # then one that fits in part says which row is missing
        fitting += [keys for keys in own if set(keys) & set(listed)]
    return _match_keys(log, listed, fitting[0], frames) if fitting else None


def _read_times(column: Column, date: float) -> tuple[np.ndarray, float] | None:
    """Return a column's times, carried across midnight, and their last digit's worth. `date` is a frame's MJD.

    The date beside a time of day is ignored, since it is spelled in so many ways.
    """
    clocks = [clock[0].replace(",", ".") for clock in map(_CLOCK.search, column.cells) if clock]
    if len(clocks) == len(column.cells):
        times = np.array([*map(read_number, clocks)])
        digit = 1 / 60 ** clocks[0].count(":")
        is_time = not (_ANGLE_TITLE.search(column.title) or times.max() > 24 or re.match("[+-]", min(column.cells)))
    else:
        times = column.values
        digit = 0.1 ** max(len(cell.replace(",", ".").partition(".")[2]) for cell in column.cells)
        is_date = any((abs(times - zero - date) < 1).all() for zero in (0, _JD_LESS_MJD))
        is_time = np.isfinite(times).all() and bool(is_date or _TIME_TITLE.match(column.title))
    is_twelve_hour = times.max() < 13 and (12, 1) in itertools.pairwise(np.floor(times))
    period = 12 if is_twelve_hour else 24 if times.max() <= 24 else max(DAY, times.max())
    return (np.unwrap(times, period=period), digit) if is_time else None


def _is_out_of_step(times: np.ndarray, digit: float, own: np.ndarray) -> bool:
    """Say whether a log lacks a frame's row, and has another instead. Its `times` and the frames' `own` are sorted.

    The log may be in any unit and time zone, or in sidereal time, so its lag may be anything, but must not leap. If the
    frames come regularly, a lag of about one of them means that the first or the last row is missing.
    """
    interval = np.median(np.diff(own))
    for unit in (1, 60, 3600, DAY):
        if abs(unit * np.median(np.diff(times)) - interval) < _SAME_CADENCE * interval:
            lags = unit * times - own
            allowed = _OUT_OF_STEP * interval + unit * digit
            lag = abs((lags[0] + DAY / 4) % (DAY / 2) - DAY / 4)  # a Julian day begins at noon
            return abs(np.diff(lags)).max() > allowed or np.ptp(np.diff(own)) < allowed < lag < allowed + interval
    return False


def _match_times(_: Log, column: Column, frames: RawCube) -> list[int] | None:
    """Match a column of times to the frames' own by their order. Refuse times that cannot be matched."""
    own = frames.times
    if not (found := _read_times(column, own[0])):
        return None
    times, digit = found
    if len(own) == len(times) == len(set(times)) > 1 and np.isfinite(own).all():
        # The times within a cube are only interpolated.
        if len(own) == len(frames.exposures) and _is_out_of_step(np.sort(times), digit, DAY * np.sort(own)):
            raise ValueError(
                f"the times in its column {column} are out of step with the headers', as if a row were missing and "
                "another were extra. Mend the rows, or add a column of file names"
            )
        if _CLOCK.search(column.cells[0]):
            own = np.unwrap(own % 1, period=1)
        return np.argsort(times)[np.argsort(np.argsort(own, kind="stable"))].tolist()
    is_in_iso_order = re.match(r"\d{4}-", column.cells[0]) and column.cells == sorted(column.cells)
    if (np.diff(times) < 0).any() and not is_in_iso_order:
        raise ValueError(
            f"the times in its column {column} are not in order, and cannot be matched to the headers'. Sort the rows "
            "as the frames are, or add a column of file names"
        )
    return None


def rows_of_frames(log: Log, angles: Column, frames: RawCube) -> Sequence[int]:
    """Return the rows in the frames' order: by file name, frame number or time, or else as they stand."""
    columns = [column for column in log.columns if column is not angles]
    # A column that only counts the rows comes last, since it would agree with any order.
    columns.sort(key=lambda column: column.values[:2].tolist() in ([0, 1], [1, 2]))
    for match, column in itertools.product((_match_names, _match_numbers, _match_times), columns):
        if rows := match(log, column, frames):
            return rows
    for column in columns:
        cells = column.cells
        is_first_of_untitled = column.number == 1 and not (column.title or angles.title) and column.counts_rows
        if (column.is_counter or is_first_of_untitled) and column.values.min() <= 1:
            return np.argsort(column.values).tolist()
        is_shuffled = (column.counts_rows or column.names_files) and cells != sorted(cells, key=natural_key)
        if is_shuffled or (len(frames.paths) > 1 and _ENDING.search(cells[0])):
            raise ValueError(
                f"its column {column} names frames such as {cells[0]}, which cannot be matched to these. Give the log "
                "of these files, or sort its rows and remove that column"
            )
    return range(len(log.lines))
