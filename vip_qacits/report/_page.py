"""`write_report`: one page that needs no other file."""

import base64
import importlib.util
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import floats
from vip_qacits._atomic import PathLike, atomic_path
from vip_qacits._version import __version__
from vip_qacits.centering import _selection, _summary
from vip_qacits.centering._centering import Centering, check_shape
from vip_qacits.centering._fitted_system import given_optics
from vip_qacits.centering._flags import PLAIN_WORDS, SELECTION, Flag
from vip_qacits.centering._measured_cube import checked_centering
from vip_qacits.centering._plot import FLAGGED, KEPT, REJECTED, Quantity, axis_top, quantities
from vip_qacits.frames._cube import open_channels
from vip_qacits.frames._rotation import angle_list
from vip_qacits.instruments._header import header_text
from vip_qacits.instruments._pointing import MJD_OF_1970
from vip_qacits.report import TEMPLATES, _pictures

if TYPE_CHECKING:
    from astropy.table import Table

_FOLDER = Path(__file__).parent
_SCRIPTS = (
    "unpack.js",
    "selection.js",
    "commands.js",
    "entries.js",
    "limits.js",
    "plots.js",
    "thumbnail.js",
    "page.js",
)
_HEADER_KEYS = {"Object": "OBJECT", "Date": "DATE-OBS", "Instrument": "INSTRUME", "Filter": "FILTER"}
_SIGMA_AXIS = (6.0, 12.0)  # the least and the most that the axis of the outliers shows
_MOST_THUMBNAILS = 2000  # bounds the time spent on reading frames
# Thumbnails get the bytes that the per-frame values leave of this, within these bounds. With BokehJS, the page
# then stays small enough to send by mail.
_DATA_BYTES = 7_500_000
_THUMBNAIL_BYTES = (100_000, 2_500_000)


def _flags_to_tolerate(centering: Centering) -> list[dict[str, Any]]:
    """Return the measurement's flags, each with how many of its frames have a position and how many have none."""
    placed = np.isfinite(centering.tilt).all(axis=1)
    rows = []
    for flag, words in PLAIN_WORDS.items():
        flagged = centering.flags & flag != 0
        if flag not in SELECTION and (flagged.any() or flag in centering.tolerated):
            counts = {"placed": (flagged & placed).sum(), "unplaced": (flagged & ~placed).sum()}
            rows.append({"bit": flag.value, "words": words, **counts})
    return rows


def _assumptions(centering: Centering, system: Any) -> list[str]:
    """Return the numbers of the system that no source confirms."""
    try:
        sources = given_optics(centering, system).sources
    except (ValueError, OSError):
        return []
    return [name for name, origin in sources.items() if origin.startswith("assumed")]


def _other_limits(centering: Centering) -> list[Quantity]:
    """Return the two limits of `Centering.reject` that are on no one diagnostic."""
    sound = _selection.usable(centering)
    deviations = _selection.deviations(centering, sound)
    top = min(axis_top(deviations, sound, _SIGMA_AXIS[0]), _SIGMA_AXIS[1])
    outliers = "How far a frame is from the usual pointing, jitter or leak, in robust standard deviations."
    best = "The share to keep of the frames that pass the other limits."
    return [
        Quantity("sigma", "Outliers", "\N{GREEK SMALL LETTER SIGMA}", outliers, deviations, top),
        Quantity("best", "Best", "%", best, np.empty(0), 100.0),
    ]


def _compress(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 1)).decode()


def _pack(values: Any) -> Any:
    """Return an array for the browser, and anything else as it is.

    The array's first bytes come first, then its second, since that compresses best.
    """
    if not isinstance(values, np.ndarray):
        return values
    kind = values.dtype.str[1:]
    array = np.ascontiguousarray(values, "<" + kind).ravel()
    return {"kind": kind, "bytes": _compress(array.view("u1").reshape(-1, array.itemsize).T.tobytes())}


def _saved_rules(centering: Centering) -> dict[str, Any]:
    """Return a centering's selection, as the page's controls take it."""
    rules = {"by": "offset", **centering.parameters.get("selection", {}), "tolerated": int(centering.tolerated)}
    return rules | {"units": centering.parameters.get("selection_units", {})}


def _gain_rows(centering: Centering, comparison: "Table") -> list[dict[str, Any]]:
    """Return the rows of `compare_selections` that have a gain, with their rules in words and for the controls."""
    compared = centering[centering.reject(**comparison["rule"][0]).good]
    if comparison.meta.get("measurement") != _selection.measurement_id(compared):
        raise ValueError("comparison= is of another measurement. Give what compare_selections returned for this one.")
    rows = []
    for row in comparison[np.isfinite(comparison["gain"] + comparison["gain_err"])]:
        chosen = centering.reject(**row["rule"])
        figures = {name: row[name].item() for name in ("diagnostic", "frames", "gain", "gain_err", "recommended")}
        rows.append(figures | {"words": _summary.rules_in_words(chosen), "rules": _saved_rules(chosen)})
    return rows


def _script_data(centering: Centering, limits: list[Quantity], extras: dict[str, Any]) -> dict[str, Any]:
    """Return what the page's scripts need, ready for JSON. `extras` has further values for each frame, or None."""
    # The values that decide the selection are exact, so that the page agrees with `reject`.
    columns = _selection.measures(centering) | dict(zip("xy", centering.tilt.T))
    columns["flags"] = centering.flags.astype("i4")
    columns |= {name: values.astype("f4") for name, values in extras.items() if values is not None}
    if np.isfinite(centering.times).any():
        columns["milliseconds"] = np.round((centering.times - MJD_OF_1970) * 86400e3)
    return {
        "columns": {name: _pack(values) for name, values in columns.items()},
        "files": _compress(json.dumps(centering.files.tolist()).encode()),
        "limits": [{key: getattr(each, key) for key in ("name", "title", "unit", "top")} for each in limits],
        "rules": _saved_rules(centering),
        "flags": [
            {"bit": int(flag), "name": name.lower(), "words": PLAIN_WORDS[flag], "isRule": flag in SELECTION}
            for name, flag in Flag.__members__.items()
        ],
        "sampling": centering.sampling,
        "pixelScale": centering.pixel_scale,
        "distanceUnits": _selection.DISTANCE_UNITS,
        "absurd": _selection.ABSURD,
        "centre": _summary.centre_name(centering),
        "id": _selection.measurement_id(centering),
        "colours": {"kept": KEPT, "rejected": REJECTED, "flagged": FLAGGED},
        "timeColours": _pictures.css_colours(_pictures.TIME, 64),
    }


def _render(**values: Any) -> str:
    environment = TEMPLATES.overlay(undefined=jinja2.StrictUndefined, lstrip_blocks=False)
    environment.filters["typeset"] = _summary.typeset
    environment.filters["three_digits"] = lambda value: f"{float(f'{value:.3g}'):g}"
    # BokehJS comes from the installed package, without importing its Python side, which takes a second.
    bokeh: Any = importlib.util.find_spec("bokeh")
    libraries = [Path(bokeh.origin).parent / f"server/static/js/{name}.min.js" for name in ("bokeh", "bokeh-api")]
    return environment.get_template("page.html").render(
        style=(_FOLDER / "page.css").read_text("utf-8"),
        scripts=[path.read_text("utf-8") for path in (*libraries, *map(_FOLDER.joinpath, _SCRIPTS))],
        time_colours=_pictures.TIME,
        version=__version__,
        **values,
    )


def write_report(
    path: PathLike,
    centering: Centering,
    cube: Any = None,
    *,
    angles: ArrayLike | None = None,
    exposure: Any = None,
    title: str | None = None,
    header: Any = None,
    system: Any = None,
    results: PathLike | None = None,
    images: Mapping[str, ArrayLike] | None = None,
    overwrite: bool = False,
    comparison: "Table | None" = None,
) -> None:
    """Write the page on which frames are chosen: one HTML file that works offline.

    It says how the night went, and plots each frame's offset, jitter, leak, flux and misfit. Moving a limit on it
    shows what would remain, and gives the call of `Centering.reject` that selects those frames.

    Parameters
    ----------
    path : str or path
        The file to write, such as ``"night.html"``. It appears whole or not at all.
    centering : Centering
        The measurement. The page opens with its selection.
    cube : array-like, optional
        All frames as they were measured, not recentred. It gives the thumbnails, and the median frame with its model.
        Only cutouts of up to 2000 frames are read; of a 4-D cube, from the middle channel.
    angles : array, shape (n,), optional
        Derotation angles of all frames in degrees, to show the field rotation that remains.
    exposure : float, array of shape (n,) or Quantity, optional
        Seconds per frame, to show the exposure time that remains.
    title : str, optional
        What the page is of; by default the frames' files, if the centering knows them.
    header : astropy.io.fits.Header or dict, optional
        Its ``OBJECT``, ``DATE-OBS``, ``INSTRUME`` and ``FILTER`` are shown.
    system : str, path or VortexSystem, optional
        As in `Centering.fitted_system`. If the system cannot be found, the page has no model.
    results : str or path, optional
        The folder that ``vip-qacits run`` wrote, which the page then names in its ``select`` command. Its
        warnings then name the command's flags, not Python's arguments.
    images : dict, optional
        Further images by title, such as reductions to compare. They share one colour scale, and are cropped to 400
        pixels a side. A second line in a title becomes its caption.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    comparison : astropy.table.Table, optional
        What `compare_selections` returned for this measurement. The page then shows the gain against the frames kept,
        and advises the recommended limit. Without it, the page advises none.
    """
    if not len(checked_centering(centering)):
        raise ValueError("The centering has no frames. Give the one from before Centering.select.")
    turns = None if angles is None else angle_list(angles, len(centering))
    seconds = None
    if exposure is not None:
        seconds = floats(exposure, "exposure", "s").ravel()
        if len(seconds) not in (1, len(centering)) or not (np.isfinite(seconds) & (seconds > 0)).all():
            raise ValueError(
                f"exposure must be one time above zero in seconds, or one for each of the {len(centering)} frames."
            )
        seconds = np.broadcast_to(seconds, len(centering))
    with atomic_path(path, overwrite) as scratch:
        plotted = quantities(centering)
        limits = plotted + _other_limits(centering)
        data = _script_data(centering, limits, {"angles": turns, "exposure": seconds})
        data["results"] = None
        if results is not None:
            # The selection goes beside the folder, by its name. A page that is written in it will move with it.
            folder = Path(results).expanduser()
            named = folder.resolve() if folder.name in ("", "..") else folder
            data["results"] = {"path": str(named), "holdsPage": scratch.resolve().parent == folder.resolve()}
        data["gains"] = [] if comparison is None else _gain_rows(centering, comparison)
        median = []
        if cube is not None:
            channels, shape = open_channels(cube)
            check_shape(centering, shape, "Give the cube as it was measured, before any selection or cropping.")
            middle = len(channels) // 2
            frames = channels[middle]
            measured = centering.parameters.get("channels", [])
            sampling = measured[middle]["sampling"] if len(measured) == len(channels) else centering.sampling
            room = int(np.clip(_DATA_BYTES - len(json.dumps(data)), *_THUMBNAIL_BYTES)) * 3 // 4  # before base64
            thumbnails = _pictures.thumbnails(centering, frames, sampling, _MOST_THUMBNAILS, room)
            data["thumbnails"] = {name: _pack(values) for name, values in thumbnails.items()}
            median = _pictures.median_frame(centering, frames, sampling, system)
        figures = _summary.facts(centering)
        cards = {} if header is None else {name: header_text(header, key) for name, key in _HEADER_KEYS.items()}
        page = _render(
            centering=centering,
            title=title or figures.get("Files") or f"{len(centering):,} frames of {centering.system}",
            cards={name: text for name, text in cards.items() if text},
            advice=_summary.advice(centering, comparison=comparison, command=results is not None),
            remaining=_summary.remaining(centering, turns, seconds),
            comparison=comparison,
            plotted=plotted,
            limits=limits,
            flags=_flags_to_tolerate(centering),
            figures=figures,
            instrument=_summary.instrument_facts(centering),
            assumed=_assumptions(centering, system),
            median=median,
            images=_pictures.on_one_scale(images or {}),
            data=data,
        )
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")
