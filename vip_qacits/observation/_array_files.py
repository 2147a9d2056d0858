"""The arrays in one FITS or .npy file, read only where they are needed.

Only the last two compressed files stay open between reads, since a long night has more files than a process may hold.
"""

import bz2
import errno
import gzip
import math
import os
import re
import shutil
import tempfile
import threading
import warnings
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from astropy.io import fits

from vip_qacits.instruments._header import Cards, header_text

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
_NPY = b"\x93NUMPY"
_END = re.compile(rb"(.{80})*END {5}", re.DOTALL)  # among the cards of a block
FITS_BLOCK = 2880  # bytes, of which a FITS file has a whole number
# Mapped pages count as the process's memory until they are unmapped, so this much is mapped at a time.
_MAPPED_BYTES = 1 << 24
_MOST_DESCRIBED = 12  # things in a message, which must stay readable
_astropy = threading.RLock()  # threads share the warning filters, and the place in an open file


def split_runs(values: np.ndarray, breaks: np.ndarray) -> list[np.ndarray]:
    """Split some values between each pair of neighbours for which `breaks` is true."""
    return np.split(values, np.flatnonzero(breaks) + 1)


@dataclass(frozen=True)
class Mapped:
    """An array that lies in a file as it is, read as ``zero + scale * value`` with `blank` as NaN.

    It is read through `numpy.memmap`. Astropy's ``section`` would need the file open, or its header parsed again for
    every cutout, and reads row by row: 25 times slower in ``benchmarks/streaming.py``.
    """

    open: Callable[[], IO[bytes]]
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    order: Literal["C", "F"] = "C"
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None

    def _map(self, start: int, shape: tuple[int, ...]) -> np.ndarray:
        """Return the array that starts this many values in. It is unmapped when the last view of it goes."""
        offset = self.offset + start * self.dtype.itemsize
        with self.open() as file:
            if os.fstat(file.fileno()).st_size < offset + math.prod(shape) * self.dtype.itemsize:
                raise ValueError(f"{file.name} has become shorter since it was opened. Copy it again.")
            return np.asarray(np.memmap(file, self.dtype, "r", offset, shape, self.order))

    def _physical(self, stored: np.ndarray) -> np.ndarray:
        values = stored if (self.scale, self.zero) == (1, 0) else stored.astype(float) * self.scale + self.zero
        return values if self.blank is None else np.where(stored == self.blank, np.nan, values)

    def whole(self) -> np.ndarray:
        """Return all values, in double precision."""
        return np.array(self._physical(self._map(0, self.shape)), float)

    def read(self, planes: np.ndarray, rows: slice, columns: slice) -> Iterator[np.ndarray]:
        """Yield part of some images. All axes before the last two count as one."""
        if self.order == "F":  # then no image lies in one piece
            for plane in planes:
                image = self._map(0, self.shape)[np.unravel_index(plane, self.shape[:-2])]
                yield self._physical(image[rows, columns])
            return
        pixels = math.prod(self.shape[-2:])
        stretches = planes * pixels * self.dtype.itemsize // _MAPPED_BYTES
        for run in split_runs(planes, np.diff(stretches) != 0):
            first = run.min()
            block = self._map(first * pixels, (run.max() + 1 - first, *self.shape[-2:]))
            yield from (self._physical(block[plane - first, rows, columns]) for plane in run)


@dataclass(frozen=True)
class _Tiles:
    """A tile-compressed image, unpacked where it is read."""

    path: Path
    number: int
    dtype: np.dtype
    shape: tuple[int, ...]

    def _section(self, *key: Any) -> np.ndarray:
        with _read_fits(self.path):
            return np.asarray(_keep_open(self.path, size_and_time(self.path))[self.number].section[key])

    def whole(self) -> np.ndarray:
        return self._section(...).astype(float)

    def read(self, planes: np.ndarray, rows: slice, columns: slice) -> Iterator[np.ndarray]:
        for plane in planes:
            yield self._section(*map(int, np.unravel_index(plane, self.shape[:-2])), rows, columns)


@dataclass(frozen=True)
class Stored:
    """One array of a file, with its extension's name and number. `headers` are its own, and any primary one."""

    data: Mapped | _Tiles
    name: str = ""
    number: int = 0
    headers: tuple[Cards, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.data.shape

    def cards(self) -> Cards:
        """Return what `header` does, in the form that is quick to read."""
        return self.headers[0] if len(self.headers) == 1 else Cards("".join(cards.text for cards in self.headers))

    def header(self) -> fits.Header:
        """Return the extension's header, joined to the primary one."""
        joined = fits.Header()
        with _astropy, warnings.catch_warnings(action="ignore"):
            for header in self.headers:
                taken = {*joined, ""} - {"HISTORY", "COMMENT"} if joined else ()
                cards = fits.Header.fromstring(header.text).cards
                joined = fits.Header([*joined.cards, *(card for card in cards if card.keyword not in taken)])
        return joined


class Scratch:
    """A nameless temporary file, which goes when the last array in it does."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __deepcopy__(self, _: Any) -> "Scratch":
        return self  # it is never changed once it is read

    def open(self, mode: str = "rb") -> IO[bytes]:
        """Open it once more."""
        return open(os.dup(self._file.fileno()), mode)

    def write(self, data: Any) -> None:
        """Append bytes."""
        try:
            with self.open("ab") as file:
                file.write(data)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise ValueError(f"{tempfile.gettempdir()} is full. Set TMPDIR to a folder on a larger disk.") from None


def split_name(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split ``file[part]``, unless a file has that very name."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", os.fspath(name))
    if match and not Path(name).expanduser().exists():
        return Path(match[1]).expanduser(), match[2].strip()
    return Path(name).expanduser(), None


def size_and_time(path: str | Path) -> tuple[int, float]:
    """Return what changes whenever a file is written."""
    status = os.stat(path)
    return status.st_size, status.st_mtime


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(6)


def is_array_file(path: Path) -> bool:
    """Say whether a file starts as FITS, .npy or a compressed file does."""
    start = _first_bytes(path)
    return start in (b"SIMPLE", _NPY) or start[:2] in _UNPACKERS


@lru_cache(2)
def _unpack(path: Path, _state: Any) -> Scratch:
    """Return a temporary copy of a compressed file, which can be mapped."""
    scratch = Scratch()
    try:
        with _UNPACKERS[_first_bytes(path)[:2]](path) as packed:
            shutil.copyfileobj(packed, scratch, 1 << 22)
    except (EOFError, zlib.error, OSError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    return scratch


def _open_unpacked(path: Path) -> IO[bytes]:
    return _unpack(path, size_and_time(path)).open() if _first_bytes(path)[:2] in _UNPACKERS else path.open("rb")


@lru_cache(2)
def _keep_open(path: Path, _state: Any) -> fits.HDUList:
    """Open a tile-compressed file, whose table of tiles takes too long to read again for every cutout."""
    file = _open_unpacked(path)
    hdus = fits.open(file, memmap=False)
    weakref.finalize(hdus, file.close)
    return hdus


@contextmanager
def _read_fits(path: Path) -> Iterator[None]:
    """Let astropy read a file, on which it fails in many ways if that is damaged."""
    try:
        with _astropy, warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated, or is no FITS or .npy file ({error}). Copy it again.") from None


def _shape_in(header: Cards) -> tuple[int, ...]:
    return tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))


def _read_headers(file: IO[bytes]) -> Iterator[tuple[Cards, int]]:
    """Yield each header, and where its data start. With astropy's reader, listing a night takes twice as long.

    Spare blocks at the end, which NIRC2 has written, are no extension.
    """
    size = file.seek(0, os.SEEK_END)
    start = file.seek(0)
    while (text := file.read(FITS_BLOCK)).startswith(b"XTENSION" if start else b"SIMPLE") or not start:
        while text.startswith((b"SIMPLE", b"XTENSION")) and not _END.match(text[-FITS_BLOCK:]) and file.tell() < size:
            text += file.read(FITS_BLOCK)
        header = Cards(text.decode("ascii", "replace").replace("\ufffd", "?"))
        values = bool(header["NAXIS"]) * math.prod(_shape_in(header)) + header.get("PCOUNT", 0)
        end = start + len(text) + values * abs(header["BITPIX"]) // 8
        if end > size or len(text) % FITS_BLOCK:
            raise EOFError("it ends too soon")
        yield header, start + len(text)
        start = file.seek(end + -end % FITS_BLOCK)


def _in_fits(path: Path) -> list[Stored]:
    found: list[Stored] = []
    inherited: tuple[Cards, ...] = ()
    with _open_unpacked(path) as file, _read_fits(path):
        headers = list(_read_headers(file))
        for number, (header, start) in enumerate(headers):
            is_tiled = header.get("ZIMAGE")
            if is_tiled:
                header = Cards(_keep_open(path, size_and_time(path))[number].header.tostring())
            shape = _shape_in(header)
            if header.get("XTENSION", "IMAGE") == "IMAGE" and min(shape, default=0):
                dtype = np.dtype(_TYPES[header["BITPIX"]])
                blank = header.get("BLANK") if dtype.kind != "f" else None
                scaling = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)), blank
                mapped = Mapped(partial(_open_unpacked, path), start, dtype, shape, "C", *scaling)
                data = _Tiles(path, number, dtype, shape) if is_tiled else mapped
                name = header_text(header, "EXTNAME").upper() or ("" if number else "PRIMARY")
                found.append(Stored(data, name, number, (header, *inherited)))
            if headers[1:] and not number:  # the unit of a primary image is its own
                inherited = (Cards(re.sub("BUNIT   =.{71}", "", header.text)) if found else header,)
    return found


def _in_npy(path: Path) -> list[Stored]:
    try:
        array = np.load(path, mmap_mode="r")  # only for its layout, since a map holds its file open
        if array.dtype.kind not in "biuf":
            raise ValueError(f"its type is {array.dtype}")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is truncated, or holds Python objects ({error}). Save plain numbers.") from None
    order: Any = "F" if array.flags.fnc else "C"
    return [Stored(Mapped(partial(_open_unpacked, path), array.offset, array.dtype, array.shape, order))]


def arrays_in(path: Path) -> list[Stored]:
    """Return the arrays in a file."""
    start = _first_bytes(path)
    if start.startswith(b"PK"):
        raise ValueError(f"{path} is a zip or .npz archive. Save the one array with numpy.save, or as FITS.")
    if start.startswith(b"\x1f\x9d"):
        raise ValueError(f"{path} is packed as ESO's archive delivers it. Unpack it with uncompress or gunzip.")
    return (_in_npy if start == _NPY else _in_fits)(path.absolute())


def tables_in(path: Path) -> dict[tuple[str, str], Any]:
    """Return the tables in a FITS file as astropy Tables, by their extension's name and number."""
    if _first_bytes(path) == _NPY:
        return {}
    from astropy.table import Table

    with _open_unpacked(path) as file, _read_fits(path):
        headers = enumerate(_read_headers(file))
        numbers = [number for number, (header, _) in headers if "TFIELDS" in header and "ZIMAGE" not in header]
        file.seek(0)
        hdus: Any = numbers and fits.open(file, memmap=False)
        return {(hdus[number].name, str(number)): Table.read(hdus[number], mask_invalid=False) for number in numbers}


def named(found: list[Stored], part: str | None) -> list[Stored]:
    """Return the arrays with the name or number `part`; all, if it is None."""
    return [item for item in found if part is None or part.upper() in (item.name, str(item.number))]


def some_of(descriptions: list[str]) -> str:
    """Join the first few of some descriptions, and count the others."""
    text = "; ".join(descriptions[:_MOST_DESCRIBED]) or "none"
    return f"{text}; and {len(descriptions) - _MOST_DESCRIBED} more" if descriptions[_MOST_DESCRIBED:] else text


def describe(found: list[Stored]) -> str:
    """Name some arrays as a user would pick them."""
    labels = [item.name if len(named(found, item.name)) == 1 and item.name else item.number for item in found]
    return some_of([f"[{label}] {'x'.join(map(str, item.shape))}" for label, item in zip(labels, found)])
