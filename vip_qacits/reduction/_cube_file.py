"""The recentred cube's FITS file: the input's header made true again, and the frames written a few at a time."""

import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from vip_qacits._work import map_chunks
from vip_qacits.centering._centering import Centering
from vip_qacits.frames._cube import Cube, derived, open_channels
from vip_qacits.instruments._header import sky_matrix

_PIXELS_AT_ONCE = 1 << 22  # each takes some 40 bytes while it is shifted
_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)|EXTNAME|EXTVER"
)
# Positions in the input's pixels, as Keck's pointing loop, spaceKLIP, pyKLIP and others write them.
_POSITIONS = re.compile(
    r"(STAR|MASK|NANMASK|PSF|V|VORT|VORTEX|CORO)_?(C|CEN|CENT|ERR|POS|LOC)?_?[XY]C?"
    r"|CENT(ER|RE)?_?[XY]|[XY]_?(CEN|CENT|CENTER|CENTRE|STAR|MASK|VORTEX)"
)
_THIRD_AXIS = re.compile(r"(C(RPIX|RVAL|DELT|TYPE|UNIT)3|(CD|PC)(3_\d|\d_3))[A-Z]?")


def ascii_text(text: str) -> str:
    """Return text that a FITS card can hold."""
    return re.sub(r"[^ -~]", "?", text.encode("ascii", "backslashreplace").decode())


def declare_long_strings(header: fits.Header) -> None:
    """Name the convention by which a value goes on over several cards, if one does."""
    if any(card.image[80:88] == "CONTINUE" for card in header.cards):
        header["LONGSTRN"] = ("OGIP 1.0", "long strings go on in CONTINUE cards")


def _sound(card: fits.Card) -> fits.Card:
    """Return a card repaired if need be; one beyond repair becomes a comment, so that its text is kept."""
    image = card._image or ""  # noqa: SLF001  (the public image raises on a broken card)
    try:
        card.verify("silentfix")
        if fits.Card.fromstring(card.image).value == card.value and card.image == ascii_text(card.image):
            return card
    except (fits.VerifyError, ValueError):
        pass
    return fits.Card("COMMENT", ascii_text(image.strip())[:72])


def _complete_wcs(header: fits.Header, axes: int) -> None:
    """Remove coordinates that are singular, and give every axis its entry in a CD matrix, where none means zero."""
    if header.get("WCSAXES") != 2 or any(map(_THIRD_AXIS.fullmatch, header)) or "CTYPE4" in header:
        header.remove("WCSAXES", ignore_missing=True)
    for key in ("CDELT3", "PC3_3"):  # which count as one if they are absent
        if header.get(key) == 0:
            del header[key]
    matrix = sky_matrix(header)
    if matrix is None:
        matrix = np.diag([float(header.get(key) != 0) for key in ("CDELT1", "CDELT2")])
    if not np.linalg.det(matrix):
        for key in [key for key in header if re.fullmatch(r"(CD|PC)[12]_[12]|CDELT[12]|CTYPE[12]", key)]:
            header.remove(key, ignore_missing=True, remove_all=True)
    if "WCSAXES" not in header and any(re.fullmatch(r"CD\d_\d", key) for key in header):
        for axis in range(1, axes + 1):
            if not any(header.get(f"CD{axis}_{other}") for other in range(1, axes + 1)):
                header[f"CD{axis}_{axis}"] = header.get(f"CDELT{axis}") or 1.0


def carried_header(source: fits.Header, shift: np.ndarray, axes: int, third_axis: str) -> fits.Header:
    """Return a header for a cube of so many `axes`, whose reference pixels have moved by `shift`.

    The input's `third_axis` is to "keep", to "drop" if it no longer counts the frames, or to "move" behind them if it
    is one of wavelength.
    """
    with warnings.catch_warnings(action="ignore"):
        cards = source.copy().cards
        kept = [
            card for card in cards if not (_STRUCTURE.fullmatch(card.keyword) or _POSITIONS.fullmatch(card.keyword))
        ]
        header = fits.Header([_sound(card) for card in kept])
    for key in set(header):
        if (match := re.fullmatch(r"CRPIX([12])[A-Z]?", key)) and isinstance(header[key], int | float):
            header[key] += float(shift[int(match[1]) - 1])
    for key in filter(_THIRD_AXIS.fullmatch, dict.fromkeys(header)) if third_axis != "keep" else ():
        value = header.pop(key)
        if third_axis == "move":
            header[key.replace("3", "4")] = value
    _complete_wcs(header, axes)
    return header


def add_centres(header: fits.Header, centering: Centering, centre: np.ndarray) -> None:
    """Say where the star and the mask are in frames that have the star on the zero-based pixel `centre`.

    The names and the count from one are spaceKLIP's. Each error holds for a single frame, so the mask's includes how
    far it moves about the star.
    """
    good = centering.good
    shared = np.nan_to_num(centering.star_sys_err)
    star_error = np.sqrt(np.mean(centering.star_err[good] ** 2, axis=0) + shared**2)
    offsets = (centering.vortex_xy - centering.star_xy)[good]
    mask_error = np.hypot(offsets.std(axis=0), shared)
    places = {"STAR": (centre, star_error), "MASK": (centre + offsets.mean(axis=0), mask_error)}
    for name, (place, error) in places.items():
        for axis, value, bar in zip("XY", place, error):
            header[f"{name}CEN{axis}"] = (round(float(value) + 1, 5), f"{name.lower()}'s {axis}, pixels counted from 1")
            if np.isfinite(bar):
                header[f"{name}ERR{axis}"] = (round(float(bar), 5), f"rms error of {name}CEN{axis} in a frame, pixels")


def write_cube(
    path: Path,
    cube: Any,
    frames: np.ndarray,
    header: fits.Header,
    centering: Centering | None,
    crop: int | None,
    nproc: int | None,
    progress: bool,
) -> None:
    """Write some `frames` of each channel: as they are, or recentred by the cube's `centering` and cut to `crop`."""
    channels, whole = open_channels(cube)
    rows, columns = (crop, crop) if centering and crop else whole[-2:]
    dtype = np.dtype(channels[0].dtype)
    sides = [columns, rows, len(frames), *whole[:-3]]
    layout = [("SIMPLE", True), ("BITPIX", -8 * dtype.itemsize), ("NAXIS", len(sides))]
    layout += [(f"NAXIS{axis}", side) for axis, side in enumerate(sides, 1)]
    declare_long_strings(header)

    def write(channel: Cube, part: slice) -> None:
        chosen = frames[part]
        block: Any = derived(channel, lambda within, *box: channel.read(chosen[within], *box), len(chosen))
        if centering is not None:
            block = centering[chosen].recenter(block, crop=crop, nproc=nproc)
        stream.write(np.ascontiguousarray(block, dtype))

    at_once = max(1, _PIXELS_AT_ONCE // (rows * columns))
    with fits.StreamingHDU(path, fits.Header([*layout, *header.cards])) as stream:
        for channel in channels:
            map_chunks(partial(write, channel), len(frames), at_once, 1, "Recentring" if progress else None)
