"""A survey's table and page, which have a row for each of its folders."""

import io
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from astropy.table import Table

from vip_qacits._atomic import write_text
from vip_qacits._version import __version__
from vip_qacits._warnings import for_command
from vip_qacits.centering._table import table_meta
from vip_qacits.observation._inventory import natural_key
from vip_qacits.report import TEMPLATES

Row = dict[str, Any]

TABLE = "survey.ecsv"
PAGE = "index.html"
FORMAT = "vip_qacits survey"
FORMAT_VERSION = 2  # of the table, and of each folder's record
# The remedies of a night's warnings may name options that only the command for a single night has.
_RUN_ONLY = re.compile(
    r"--(angles|calibration|exposure|flux|hold|method|order|psf|ref|rotation|sampling|target|vortex)"
)
# Each column's value in a row that lacks it, and its description.
_COLUMNS: dict[str, tuple[Any, str]] = {
    "target": ("", "From the headers, or else the folder"),
    "date": ("", "Of the first frame, in UTC"),
    "status": ("", "done, failed or waiting"),
    "frames": (0, "Frames that were taken"),
    "good": (0, "Frames that were kept"),
    "offset": (math.nan, "The star's mean offset from the vortex over all frames, in lambda/D"),
    "pointing_rms": (math.nan, "The star's rms motion over all frames, in lambda/D"),
    "jitter": (math.nan, "The median jitter per axis within a frame, in lambda/D"),
    "leak": (math.nan, "The median share of the star's light that passes the mask"),
    "star_err": (math.nan, "The median error of the star in a good frame, in lambda/D"),
    "star_sys_err": (math.nan, "The error of the star that all frames share, in lambda/D"),
    "rotation": (math.nan, "The field rotation over the good frames, in degrees"),
    "system": ("", "The coronagraph"),
    "calibration": ("", "What was applied to the frames"),
    "warnings": ("", "Separated by ' | '"),
    "reason": ("", "Why it failed"),
    "folder": ("", "Of its results"),
    "report": ("", "The path of its report"),
    "start": ("", "Of the first frame, in UTC"),
    "setup": ("", "The filter and the exposure"),
    "made": ("", "When its results were written, in UTC"),
    "version": ("", "Of vip_qacits, which reduced it"),
}


def for_survey(message: str) -> str:
    """Return a message in the words of the command."""
    return _RUN_ONLY.sub(r"vip-qacits run \g<0>", for_command(message))


def _make_table(rows: list[Row], spell: Callable[[str], str]) -> Table:
    table = Table(meta=table_meta("survey", FORMAT_VERSION))
    rows = [row | {"warnings": " | ".join(row["warnings"])} for row in rows]
    for name, (absent, description) in _COLUMNS.items():
        values = [row.get(name, absent) for row in rows]
        table[name] = list(map(spell, values)) if isinstance(absent, str) else values
        table[name].description = description
        if isinstance(absent, float):
            table[name].format = ".3g"
    return table


def _spell_cell(text: str) -> str:
    """Put text on one line, and an apostrophe before what a spreadsheet would take for a formula."""
    return re.sub(r"(^|[,;])(?=[=+@-])", r"\1'", " ".join(text.split()))


def write_index(out: Path, rows: Iterable[Row]) -> Table:
    """Write the table and the page, in order of time. Return the table, with its names as they are."""
    rows = sorted(rows, key=lambda row: (row.get("start") or row.get("date") or "undated", natural_key(row["folder"])))
    worded = []
    for row in rows:
        doubts = [warning.reworded(for_survey) for warning in row["warnings"]]
        worded.append(row | {"warnings": doubts, "reason": for_survey(row.get("reason", ""))})

    text = io.StringIO()
    _make_table(worded, _spell_cell).write(text, format="ascii.ecsv")
    lines = text.getvalue().splitlines()
    for index in range(-len(rows), 0):
        lines[index] = re.sub(r"^#\S*", r'"\g<0>"', lines[index])  # or the row would be read as a comment
    write_text(out / TABLE, "\n".join([*lines, ""]))

    template = TEMPLATES.get_template("survey.html")
    write_text(out / PAGE, template.render(rows=worded, columns=_COLUMNS, title=out.name, version=__version__))
    return _make_table(rows, str)
