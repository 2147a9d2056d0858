"""The files that a user named: their headers, each read once, with each exposure counted once."""

import contextlib
import glob
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from astropy.utils.data import get_readable_fileobj

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits._work import map_chunks
from vip_qacits.instruments._header import SCIENCE, Cards
from vip_qacits.instruments._registry import UNKNOWN, instrument_of
from vip_qacits.observation._array_files import split_name
from vip_qacits.observation._exposure import Exposure
from vip_qacits.observation._frame_file import FrameFile, NoFramesError, SeveralArraysError, array_as_file, read_file

SUFFIXES = (".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fit.gz", ".fits.bz2", ".fits.z", ".npy")
_LONGEST_HEADER = 300_000  # bytes, or 3,750 cards
_Item = TypeVar("_Item")


def natural_key(path: Any) -> list[Any]:
    """Return the key that sorts n9 before n10."""
    return [int(piece) if index % 2 else piece.casefold() for index, piece in enumerate(re.split(r"(\d+)", str(path)))]


def by_name(files: Iterable[FrameFile]) -> list[FrameFile]:
    """Return files in the order of their paths."""
    return sorted(files, key=lambda file: natural_key(file.path))


def prefer(items: list[_Item], test: Callable[[_Item], Any]) -> list[_Item]:
    """Return the items that pass a test, or all if none does."""
    return list(filter(test, items)) or items


def sort_into(items: Iterable[_Item], key: Callable[[_Item], Any]) -> dict[Any, list[_Item]]:
    """Return the items that share each key, in the order in which they come. Any other key has none."""
    sets = defaultdict(list)
    for item in items:
        sets[key(item)].append(item)
    return sets


def files_in(folder: Path, deep: bool) -> list[str]:
    """Return the FITS and .npy files in a folder. They are text, since a night has too many for the speed of `Path`."""
    found = []
    for parent, folders, names in os.walk(folder):
        found += [os.path.join(parent, name) for name in names if name.lower().endswith(SUFFIXES) and name[0] != "."]
        folders[:] = [name for name in folders if deep and name[0] != "."]
    return found


def files_named(name: str | os.PathLike[str], deep: bool = False) -> list[Path]:
    """Return the files that a name, glob or folder gives, by name. With `deep`, folders within folders count."""
    path = split_name(name)[0]
    found: list[Path] = []
    for item in [path] if path.exists() else map(Path, glob.glob(str(path))):
        found += map(Path, files_in(item, deep) or files_in(item, True)) if item.is_dir() else [item]
    if not found:
        raise ValueError(f"There is no FITS or .npy file at {name}. Check the path.")
    return sorted(found, key=natural_key)


def names_in(source: Any) -> list[str] | None:
    """Return the names that stand for some files, or None if `source` holds the frames themselves."""
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)]
    listed = isinstance(source, Collection) and len(getattr(source, "shape", [0])) == 1
    if listed and all(isinstance(item, str | os.PathLike) for item in source):
        return [os.fspath(item) for item in source]
    return None


def to_list(source: Any) -> Any:
    """Return an iterator, such as `Path.glob` gives, as a list; and anything else as it is."""
    return list(source) if isinstance(source, Iterator) else source


def some_names(files: Iterable[Any], most: int = 4) -> str:
    """Name a few files, or many by their first and last. They are paths, or things that have a ``path``."""
    names = list(dict.fromkeys(Path(getattr(file, "path", file)).name for file in files))
    return ", ".join(names) if len(names) <= most else f"{len(names)} files from {names[0]} to {names[-1]}"


def unreadable_warnings(files: list[FrameFile]) -> list[WarningRecord]:
    """Sum up in one warning any files that were left out."""
    statement = f"Files that cannot be read were left out: {some_names(files)}."
    return [WarningRecord("unreadable_files", statement, str(file.error)) for file in files[:1]]


class Contents(NamedTuple):
    """The `files` that hold frames, as they were given; second `copies` of those; and the `unreadable` files."""

    files: list[FrameFile]
    copies: list[Path]
    unreadable: list[FrameFile]

    def refuse_unreadable(self) -> None:
        """Raise the error of the first file that cannot be read, if there is one."""
        if self.unreadable:
            raise self.unreadable[0].error

    def warn_of_losses(self, copies: bool = True) -> None:
        """Say which files were left out as unreadable, and which as `copies`."""
        for warning in unreadable_warnings(self.unreadable):
            warn(warning)
        if copies and self.copies:
            folder = os.path.commonpath([path.absolute().parent for path in self.copies])
            statement = f"Second copies of other files were left out: {some_names(self.copies)} in {folder}."
            warn(WarningRecord("copies", statement, "To use those instead, name them or their folder alone."))


def _unpacked_path(file: FrameFile) -> Path:
    return Path(re.sub(r"\.(gz|bz2|fz|Z)$", "", os.path.abspath(file.path)))


def _series(file: FrameFile) -> tuple[Any, ...]:
    """Return what files have in common that lie in one folder, and whose names differ only in their numbers."""
    path = _unpacked_path(file)
    return (
        path.parent,
        re.sub(r"\d+", "0", path.name),
        file.first.kind,
        file.first.names[:1],
        *file.first.optics.values(),
    )


def _product_rank(file: FrameFile) -> int:
    return file.first.instrument.product_rank(file.path.name)


def _signs_of_processing(series: list[FrameFile]) -> tuple[Any, ...]:
    """Return the key that sorts a series of originals before what was made from them. The surest signs come first."""
    file = series[0]
    # A calibration takes the dark and the sky away. Levels within a factor of about three say little.
    level = np.median(np.nan_to_num(file.first_plane()))
    return (
        not file.first.timing.timed,
        "raw" not in file.path.absolute().parent.name.lower(),
        file.dtype.kind == "f",
        -len(series),
        -file.count,
        -np.arcsinh(level).round(),
        -len(file.first.optics),
        file.cards,
        -math.prod(file.frame_shape),
        -level,
        len(str(file.path)),
        file.path,
    )


def _contradict(one: Exposure, other: Exposure) -> bool:
    """Say whether two headers name other targets or optics. A card that a reduction has dropped tells nothing."""
    is_other_target = one.in_catalogue == other.in_catalogue and len({*one.names[:1], *other.names[:1]}) > 1
    return is_other_target or one.optics | other.optics != other.optics | one.optics


def _sort_by_exposure(files: list[FrameFile]) -> list[list[FrameFile]]:
    """Return the sets of several files that share a time, or else a running number, or else their name."""
    sets: dict[Any, list[list[FrameFile]]] = defaultdict(list)
    for file in files:
        first = file.first
        name = _unpacked_path(file) if first.is_bare else _unpacked_path(file).name
        alike = sets[first.identity or (first.number if math.isfinite(first.number) else name), first.kind]
        if fitting := [one for one in alike if not _contradict(one[0].first, first)]:
            fitting[0].append(file)
        else:
            alike.append([file])
    return [one for alike in sets.values() for one in alike if len(one) > 1]


def _is_one_exposure(one: Exposure, other: Exposure) -> bool:
    """Say whether headers of one set surely are of one exposure. Numbers and names start again on each night."""
    has_angles = one.kind == SCIENCE and isinstance(one.angles, np.ndarray)
    return bool(one.identity) or (has_angles and np.array_equal(one.angles, other.angles))


def find_copies(files: list[FrameFile]) -> set[Path]:
    """Return the files whose exposure is in another one too.

    The files of one exposure are its segments, the frames into which a cube was split, and copies. The first two have
    other pixels, and either another segment's number or a name of the same series.
    """
    members = sort_into(files, _series)
    # A whole series is preferred, so that raw and reduced frames are never mixed.
    preference = cache(lambda series: _signs_of_processing(members[series]))
    copies = set()
    reduced_series = set()
    for candidates in _sort_by_exposure(files):
        candidates.sort(key=lambda file: (_product_rank(file), preference(_series(file)), len(file.path.name)))
        originals: dict[int, FrameFile] = {}
        seen: set[Any] = set()
        for file in candidates:
            original = originals.setdefault(file.first.segment, file)
            marks = {_unpacked_path(file), (file.first.segment, file.pixel_hash())}
            if marks & seen or _product_rank(file) > _product_rank(candidates[0]):
                copies.add(file.path)
            elif _series(file) != _series(original) and _is_one_exposure(file.first, original.first):
                reduced_series.add(_series(file))
            seen |= marks
    return copies | {file.path for file in files if _series(file) in reduced_series}


def _unreadable_file(path: Path, error: ValueError) -> FrameFile:
    """Return a file without pixels, with what is left of its first header, which may be nothing."""
    first = Exposure(UNKNOWN, {}, path)
    with contextlib.suppress(Exception), get_readable_fileobj(path, encoding="binary") as file:  # which unpacks it
        text = file.read(_LONGEST_HEADER).decode("ascii", "replace")
        header = Cards(text[: len(text) // 80 * 80].partition("END".ljust(80))[0])
        first = Exposure(instrument_of(header), header, path)
    return FrameFile(path, [first], lambda *_: [], (0, 0), np.dtype(float), error=error.with_traceback(None))


class Inventory:
    """Reads files' headers, and remembers them."""

    def __init__(self, progress: bool = False) -> None:
        self._title = "Reading headers" if progress else None
        self._known: dict[Any, FrameFile] = {}

    def _file(self, path: Path, part: str | None) -> FrameFile:
        key = (os.path.realpath(path), part)
        if key not in self._known:
            try:
                self._known[key] = read_file(path, part)
            except ValueError as error:
                self._known[key] = _unreadable_file(path, error)
        return self._known[key]

    def contents(self, source: Any, what: str, deep: bool = False, allow_none: bool = False) -> Contents:
        """Return what some files, globs or folders hold, or an array as one file. A message calls them `what`.

        If no file has frames, the first one's error is raised, unless you `allow_none`.
        """
        names = names_in(source)
        if names is None:
            return Contents([array_as_file(source, what)], [], [])
        if not names:
            raise ValueError(f"The list of files for the {what} is empty. Check the path.")
        listed = [(path.absolute(), split_name(name)[1]) for name in names for path in files_named(name, deep)]
        distinct = list({(os.path.realpath(path), part): (path, part) for path, part in listed}.values())
        results = map_chunks(lambda at: self._file(*distinct[at.start]), len(distinct), 1, 1, self._title, unit="file")
        files = [file for file in results if not file.error]
        if not (files or allow_none):
            raise results[0].error
        read = set(map(_unpacked_path, files))
        from_an_instrument = any(file.first.instrument.name for file in files)

        def is_lost(file: FrameFile) -> bool:
            """Say whether a file's frames are read neither from it nor from a packed copy.

            Nothing is lost with a table of angles, or with a file that a program put among an instrument's.
            """
            is_foreign = from_an_instrument and isinstance(file.error, SeveralArraysError) and file.first.is_bare
            return not (isinstance(file.error, NoFramesError) or _unpacked_path(file) in read or is_foreign)

        copies = find_copies(files)
        kept = [file for file in files if file.path not in copies]
        return Contents(kept, [file.path for file in files if file.path in copies], list(filter(is_lost, results)))

    def read_all(self, source: Any, what: str) -> list[FrameFile]:
        """Return the files of `contents`, of which none may be damaged."""
        contents = self.contents(source, what)
        contents.refuse_unreadable()
        return contents.files
