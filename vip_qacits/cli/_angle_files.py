"""Derotation angles from FITS, .npy, text and CSV files."""

import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from vip_qacits._text import read_text
from vip_qacits.cli._array_files import Stored, arrays_in, describe, is_array_file, split_name
from vip_qacits.frames._angles import angle_list

_ANGLE_NAME = re.compile(r"ang|derot|(?<![a-z])(pas?|para|rot|theta|deg(rees?)?)(?![a-z])", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?) ?(?:°|deg(?:rees)?)?")
_MISSING = {"nan", "inf", "-inf", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
_MOST_BYTES = 1 << 28
Row = tuple[int, list[str]]


def _vectors(found: list[Stored], count: int) -> list[Stored]:
    return [item for item in found if math.prod(item.shape) == count == max(item.shape, default=1)]


def _degrees(item: Stored, count: int) -> np.ndarray:
    values = angle_list(item.data[...], count)
    return np.degrees(np.unwrap(values)) if _RADIANS.search(str(item.header.get("BUNIT", ""))) else values


def angles_beside(path: Path, count: int) -> tuple[np.ndarray, str] | None:
    """Return the angles in another extension of a cube's own file, and their name, if exactly one can be them."""
    found = [item for item in _vectors(arrays_in(path), count) if not item.name or _ANGLE_NAME.search(item.name)]
    return (_degrees(found[0], count), describe(found)) if len(found) == 1 else None


def _number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return float(re.sub("[dD]", "e", match[1].replace(",", "."))) if match else None


def _rows(text: str) -> list[Row]:
    """Return the line number and the cells of each line that has any. The last line shows what separates them."""
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None})
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    names = next((line.lstrip("#%! ") for _, line in reversed(lines) if line[0] in "#%!"), "")
    lines = [
        (number, re.sub(r"\s#(?!N/A).*", "", line)) for number, line in lines if line[0] not in "#%!" or "#N/A" in line
    ]
    numeric = "\n".join(re.sub('"[^"]*"', "0", line) for _, line in lines[len(lines) // 2 :] if re.search(r"\d", line))
    mark = next((mark for mark in ";\t|" if mark in numeric), "," if "," in numeric else " ")
    if mark == "," and len(lines) > 1:
        cells = [line.split() for line in numeric.split("\n")]
        whole = [cell[0].split(",")[0] for cell in cells]
        titled = any(
            "," in line and _number(line.split(",")[-1]) is None for _, line in lines[: len(lines) // 2 + 1][-2:]
        )
        counted = (
            len(whole) > 1
            and all(re.fullmatch(r"\d+", first) for first in whole)
            and set(np.diff(np.array(whole, int))) == {1}
        )
        headed = any("," in line and not re.search(r"\d,|,\d", line) for _, line in lines[:1])
        if not (counted or titled or headed) and all(
            re.fullmatch(r"[+-]?\d+(,\d+)?", item) for cell in cells for item in cell
        ):
            mark = " "  # decimal commas
    split = [next(csv.reader([line.strip("[]")], delimiter=mark, skipinitialspace=True)) for _, line in lines]
    rows = [(number, [cell.strip().strip("'") for cell in cells]) for (number, _), cells in zip(lines, split)]
    if rows and len(titles := re.split(r"\s*[,;\t]\s*|\s+", names)) == len(rows[0][1]) > 1 and _is_data(rows[0][1]):
        rows.insert(0, (0, titles))  # as numpy.savetxt writes its header
    return rows


def _is_data(cells: list[str]) -> bool:
    return any(_number(cell) is not None or cell.lower() in _MISSING for cell in cells)


def _column(titles: list[str], rows: list[Row], part: str | None) -> int:
    """Return which column holds the angles: the one asked for, the one so named, or the only one that can."""
    width = max(len(cells) for _, cells in rows)
    if part is not None:
        chosen = [i for i in range(width) if part.lower() in (str(i + 1), titles[i].lower() if i < len(titles) else "")]
    else:
        columns = [[_number(cells[i]) if i < len(cells) else None for _, cells in rows] for i in range(width)]
        chosen = [i for i, column in enumerate(columns) if sum(value is not None for value in column) > len(rows) / 2]
        named = [i for i in chosen if i < len(titles) and _ANGLE_NAME.search(titles[i])]
        counters = [list(range(start, start + len(rows))) for start in (0, 1)]
        chosen = named or ([i for i in chosen if columns[i] not in counters] if width > 1 else chosen)
    if len(chosen) != 1:
        names = ", ".join(titles) or f"1 to {width}"
        raise ValueError(f"cannot tell which column holds the angles ({names}). Name it, as in FILE[{width}]")
    return chosen[0]


def _from_text(text: str, part: str | None, count: int) -> np.ndarray:
    rows = _rows(text)
    width = len(rows[-1][1]) if rows else 0
    # Titles are the lines before the first with a number where the last line has one.
    places = [i for i in range(width) if _is_data(rows[-1][1][i : i + 1])]
    first = next(
        (
            k
            for k, (_, cells) in enumerate(rows)
            if _is_data([cells[i] for i in places if i < len(cells)])
            and (width > 1 or len(cells) == 1 or all(map(_number, cells)))
        ),
        None,
    )
    if first is None:
        raise ValueError(
            f"line {rows[-1][0]}, {' '.join(rows[-1][1])!r}, is not an angle. Remove it" if rows else "it is empty"
        )
    if rows[first][1] == ["", "0"]:  # how pandas heads an unnamed series
        first += 1
    titles, rows = rows[first - 1][1] if first else [], rows[first:]
    cells = [(number, [cell]) for number, line in rows for cell in line if cell]
    if (
        len(rows) != count
        and len(cells) == count
        and part is None
        and (len(rows) == 1 or (not titles and len(rows[-1][1]) < len(rows[0][1])))
    ):
        rows = cells  # one row, or one wrapped as Python prints an array
    column = _column(titles, rows, part)
    values = []
    for number, line in rows:
        cell = line[column] if column < len(line) else ""
        if (value := _number(cell)) is None:
            raise ValueError(f"line {number} has {cell!r} where an angle should be. Give a number of degrees")
        values.append(value)
    title = " ".join(titles) if max(len(line) for _, line in rows) == 1 else "".join(titles[column : column + 1])
    return np.degrees(values) if _RADIANS.search(title) else np.array(values)


def read_angles(name: str, count: int) -> np.ndarray:
    """Return `count` angles in degrees from ``file`` or ``file[extension or column]``."""
    path, part = split_name(name)
    if is_array_file(path):
        found = arrays_in(path, part)
        vectors = _vectors(found, count)
        named = [item for item in vectors if _ANGLE_NAME.search(item.name)] or vectors
        if len(named) != 1:
            problem = (
                "several arrays that could be the angles; name one, as in FILE[1]"
                if named
                else f"no array of {count} angles, one for each frame"
            )
            raise ValueError(f"{path} has {problem}. It has: {describe(found)}.")
        return _degrees(named[0], count)
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError("it is too large to be a list of angles")
        values = _from_text(read_text(path), part, count)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}.") from None
    if len(values) != count:
        raise ValueError(f"{path} holds {len(values)} angles, but there are {count} frames; give one angle for each.")
    return angle_list(values, count)
