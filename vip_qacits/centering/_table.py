"""The centering file: a FITS or ECSV table. docs/formats.md describes it."""

import contextlib
import csv
import json
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np
from astropy.table import Table

from vip_qacits._atomic import PathLike, atomic_path
from vip_qacits._text import read_text
from vip_qacits._version import __version__
from vip_qacits.centering._flags import Flag
from vip_qacits.instruments._systems import compact_json

if TYPE_CHECKING:
    from vip_qacits.centering._centering import Centering

_FORMAT_VERSION = 3  # 2 added files, times and pupil angles; 3 saves each warning in its parts
_PAIRS = {"tilt": "tilt_{}", "vortex_xy": "vortex_{}", "star_err": "star_err_{}"}
_SINGLES = {
    "flags": "Bits of vip_qacits.Flag",
    "jitter": "Motion within the frame, rms per axis in lambda/D",
    "leak": "Share of the flux that passes the mask",
    "flux": "Flux of the star without the mask, within 3 lambda/D",
    "misfit": "Mean squared residual over that of a usual frame",
}
# Since version 2, as column: (attribute, unit, description). A file without them still opens.
_OPTIONAL = {
    "time": ("times", "d", "Middle of the exposure, as a modified Julian date (UTC)"),
    "pupil_angle": ("pupil_angle", "deg", "Angle of the pupil on the detector, from +x towards +y"),
}
_ESSENTIAL = ("QACITSV", "SAMPLING", "FRAMENX", "FRAMENY", "SYSERRX", "SYSERRY")


def table_meta(kind: str, version: int) -> dict[str, Any]:
    """Return what opens the ``meta`` of the other tables that users save."""
    return {"format": f"vip_qacits {kind}", "version": version, "creator": f"vip_qacits {__version__}"}


def encoded_name(name: str) -> str:
    """Spell a file's name so that FITS can hold it and a spreadsheet leaves it alone. Ordinary names do not change.

    Characters beyond ASCII, and those that would start a new cell, are percent-encoded as in a URL. A name that
    could be taken for a formula, a number or a date gets "./" in front, which still names the same file.
    """
    text = re.sub("^ | $", "%20", quote(name, safe=" /[]()+:@&", errors="surrogateescape"))
    return text if not text or re.match(r"[\w%].*\.[A-Za-z]{2}", text) else f"./{text}"


def decoded_names(column: Any) -> list[str]:
    """Undo `encoded_name`."""
    texts = np.ma.filled(np.ma.array(column, dtype=str), "").tolist()
    return [unquote(text.strip().removeprefix("./"), errors="surrogateescape") for text in texts]


def to_table(centering: "Centering") -> Table:
    """Return the table that is stored. Its `frame`, `star` and `good` columns are for people, and are derived."""
    table = Table({"frame": np.arange(len(centering))})
    for name, pattern in {"star_xy": "star_{}", **_PAIRS}.items():
        for axis, values in zip("xy", getattr(centering, name).T):
            column = table[pattern.format(axis)] = Table.Column(values, unit=None if name == "tilt" else "pix")
            column.description = "Offset of the star from the vortex, in lambda/D" if name == "tilt" else None
    for name, description in _SINGLES.items():
        table[name] = Table.Column(getattr(centering, name), description=description)
    table["good"] = centering.good
    names = np.array([encoded_name(name) for name in centering.files.tolist()], str)
    table["file"] = Table.Column(names, description="Name of the frame's file, percent-encoded")
    for name, (attribute, unit, description) in _OPTIONAL.items():
        table[name] = Table.Column(getattr(centering, attribute), unit=unit, description=description)
    # JSON keeps every digit and character, whatever a FITS card could hold.
    record = {name: getattr(centering, name) for name in ("system", "method", "sampling", "pixel_scale")}
    record["warnings"] = [vars(warning) for warning in centering.warnings]
    record |= {"star_sys_err": centering.star_sys_err.tolist(), "parameters": dict(centering.parameters)}
    table.meta = {
        "QACITSV": _FORMAT_VERSION,
        "CREATOR": f"vip_qacits {__version__}",
        "SYSTEM": json.dumps(centering.system)[1:-1],
        "METHOD": centering.method,
        "SAMPLING": centering.sampling,
        "FRAMENX": centering.frame_shape[1],
        "FRAMENY": centering.frame_shape[0],
        **{f"SYSERR{axis}": float(np.nan_to_num(err, nan=-1)) for axis, err in zip("XY", centering.star_sys_err)},
        "TOLERATE": int(centering.tolerated),
        "RECORD": compact_json(record),
    }
    if centering.system_record:
        table.meta["OPTICS"] = centering.system_record
    return table


def write(centering: "Centering", path: PathLike, overwrite: bool) -> None:
    """Save a centering in the format that the path's ending names."""
    name = Path(path).name.lower().removesuffix(".gz")
    if not (name.endswith((".fits", ".fit")) or str(path).lower().endswith(".ecsv")):
        raise ValueError(f"Cannot tell the format of {path}; end the name in .fits or .ecsv.")
    with atomic_path(path, overwrite) as scratch:
        to_table(centering).write(scratch, format="ascii.ecsv" if name.endswith(".ecsv") else "fits")


def _open(path: Path) -> Table:
    with path.open("rb") as file:
        start = file.read(6)
    with warnings.catch_warnings(action="ignore"):
        if start == b"SIMPLE" or start[:2] == b"\x1f\x8b":
            return Table.read(path, format="fits")  # the first table
        lines = [line for line in read_text(path).split("\n") if line.strip()]
        if lines and lines[0].startswith("# %ECSV"):
            return Table.read(lines, format="ascii.ecsv")
        return Table(names=next(csv.reader(lines), []))


def read(path: PathLike, kind: type["Centering"]) -> "Centering":
    """Return the centering in a file. `kind` is its class, which imports this module."""
    file = Path(path).expanduser()
    try:
        return from_table(_open(file), kind)
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # astropy fails in many ways on a damaged file
        raise ValueError(f"{file} is not a readable centering table: {' '.join(str(error).split())}") from None


def from_table(table: Table, kind: type["Centering"]) -> "Centering":
    """Undo `to_table`. A table viewer may have changed the case of the names, and the order of the rows."""
    meta = {str(key).upper(): value for key, value in table.meta.items()}
    columns = {name.lower(): table[name] for name in reversed(table.colnames)}
    if (version := int(meta.get("QACITSV", 0))) > _FORMAT_VERSION:
        raise ValueError(f"it has format version {version}, newer than this release reads. Upgrade vip_qacits.")
    needed = [pattern.format(axis) for pattern in _PAIRS.values() for axis in "xy"] + list(_SINGLES)
    for part, names, present in (("columns", needed, columns), ("header keywords", _ESSENTIAL, meta)):
        if lacking := [name for name in names if name not in present]:
            raise ValueError(
                f"it lacks the {part} {', '.join(lacking)}. pandas and CSV drop a table's header: read the file that "
                "Centering.write saved, and index it by the frames that you chose."
            )

    def numbers(name: str) -> np.ndarray:
        return np.ma.filled(np.ma.array(columns[name], dtype=float), np.nan)

    def pairs(pattern: str) -> np.ndarray:
        return np.transpose([numbers(pattern.format(axis)) for axis in "xy"])

    if "frame" in columns:
        order = np.argsort(numbers("frame"), kind="stable")
        columns = {name: column[order] for name, column in columns.items()}
    fields: dict[str, Any] = {name: numbers(name) for name in _SINGLES}
    fields |= {name: pairs(pattern) for name, pattern in _PAIRS.items()}
    if version >= 2:  # in version 1, columns of these names would be a user's own
        fields |= {attribute: numbers(name) for name, (attribute, *_) in _OPTIONAL.items() if name in columns}
        fields["files"] = decoded_names(columns["file"]) if "file" in columns else None
    if not np.isfinite(fields["flags"]).all():
        raise ValueError("its flags column has empty cells; 0 means no flag.")
    for name, card in {"system": "SYSTEM", "method": "METHOD", "system_record": "OPTICS"}.items():
        fields[name] = str(meta.get(card, ""))
    fields["sampling"] = meta["SAMPLING"]
    fields["star_sys_err"] = [np.nan if float(meta[key]) < 0 else float(meta[key]) for key in ("SYSERRX", "SYSERRY")]
    with contextlib.suppress(ValueError):  # the card was cut short, by a program that knows no long strings
        record = json.loads(meta.get("RECORD", "{}"))
        fields |= {key: record[key] for key in (*fields, "pixel_scale", "warnings", "parameters") if key in record}
    tolerated = Flag(int(meta.get("TOLERATE", 0)))
    centering = kind(**fields, frame_shape=(meta["FRAMENY"], meta["FRAMENX"]), tolerated=tolerated)

    # An edit of a derived column would be ignored.
    if {"star_x", "star_y"} <= set(columns) and (wrong := abs(pairs("star_{}") - centering.star_xy) > 0.01).any():
        raise ValueError(
            f"in row {np.argmax(wrong.any(axis=1))}, the star is not at vortex + tilt * SAMPLING. Edit tilt or vortex, "
            "and delete the star_x and star_y columns."
        )
    if (
        "good" in columns
        and columns["good"].dtype.kind in "biu"
        and (wrong := (numbers("good") > 0) != centering.good).any()
    ):
        raise ValueError(
            f"in row {np.argmax(wrong)}, good disagrees with flags. Edit flags, and delete the good column."
        )
    return centering
