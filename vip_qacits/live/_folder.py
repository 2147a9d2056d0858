"""The files that appear in a folder: when each is whole, what it holds, and which others calibrate it."""

import dataclasses
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from vip_qacits.instruments._header import SCIENCE
from vip_qacits.observation._array_files import size_and_time, split_name
from vip_qacits.observation._calibration_files import CALIBRATION_KINDS, Calibrations
from vip_qacits.observation._frame_file import FrameFile, read_file
from vip_qacits.observation._groups import Group, files_of, group_files, in_time_order
from vip_qacits.observation._inventory import files_in, files_named, find_copies, natural_key


def _size_and_time(path: str) -> tuple[int, float] | None:
    with suppress(OSError):  # it may have been renamed meanwhile
        return size_and_time(path)
    return None


@dataclasses.dataclass(eq=False)
class Arrival:
    """What a path held when it had a certain `size` and was `written` at a certain Unix time.

    `name` is that path within the folder. Once it has stood still, it has either a `file` or a `problem`.
    `taken_as` is for the user of a `Folder`.
    """

    path: str
    name: str
    size: int
    written: float
    first_seen: float = dataclasses.field(default_factory=time.monotonic)
    is_read: bool = False
    is_marked: bool = False  # by its own header, as the kind that the user named it as
    file: Any = None
    problem: str = ""
    taken_as: str = ""

    @property
    def is_unchanged(self) -> bool:
        """Whether the path still holds this."""
        return _size_and_time(self.path) == (self.size, self.written)


def _nearest_set(skies: list[FrameFile], science: Group, file: FrameFile) -> list[FrameFile]:
    """Return the skies nearest in time to a `file`, with no science frame between them; all, if they have no times."""
    if not skies:
        return []
    times = np.array([sky.first.timing.written for sky in skies])
    sets = np.searchsorted(np.sort([other.first.timing.written for other in science.files]), times)
    nearest = np.argmin(np.nan_to_num(abs(times - file.first.timing.written), nan=np.inf))
    return [sky for sky, number in zip(skies, sets) if number == sets[nearest]]


class Folder:
    """Follows the folder `path`, and any files that `options` name as "dark", "flat" or "sky".

    `options` are those of `Watch`. A camera that has one name for all frames overwrites its own calibration
    frames, so copies of those go to the folder `kept`.
    """

    def __init__(self, path: Path, kept: Path, options: dict[str, Any]) -> None:
        self.path = path
        self._kept = kept
        self.options = options
        self._present: dict[str, Arrival] = {}
        self._arrivals: list[Arrival] = []  # all that were read: those that are gone still tell what the others are
        self._named: dict[str, set[str]] = {}
        self._groups: list[Group] = []
        self._last_calibration: tuple[Arrival, bytes] | None = None

    def _list_paths(self) -> Iterator[str]:
        yield from files_in(self.path, deep=True) + files_in(self._kept, deep=True)
        for kind in filter(self.options.get, CALIBRATION_KINDS):
            with suppress(ValueError):  # there may be none yet
                paths = files_named(self.options[kind], deep=True)
                self._named[kind] = {str(path.parent.resolve() / path.name) for path in paths}
                yield from self._named[kind]

    def poll(self) -> bool:
        """Read the files that have stood still since the last call, and say whether any is new or has changed."""
        self._keep_overwritten_calibration()
        present = {}
        for path in self._list_paths():
            if state := _size_and_time(path):
                known = self._present.get(path)
                if not known or (known.size, known.written) != state:
                    known = Arrival(path, path.removeprefix(f"{self.path}{os.sep}").replace(os.sep, "/"), *state)
                present[path] = known
        unread = [arrival for arrival in present.values() if not arrival.is_read]
        still = [arrival for arrival in unread if self._present.get(arrival.path) is arrival]
        self._present = present
        if still:
            self._read(sorted(still, key=lambda arrival: natural_key(arrival.path)))
        return bool(unread)

    def _read(self, arrivals: list[Arrival]) -> None:
        for arrival in arrivals:
            arrival.is_read = True
            named = [kind for kind, paths in self._named.items() if arrival.path in paths]
            part = split_name(self.options[named[0]])[1] if named else None
            try:
                arrival.file = read_file(Path(arrival.path), part)
                arrival.is_marked = arrival.file.first.kind in named
            except (ValueError, OSError) as error:
                arrival.problem = str(error)
        whole = [arrival for arrival in arrivals if arrival.file]
        copies = set()
        with suppress(ValueError, OSError):  # if one has gone meanwhile, the log still tells the copies
            copies = find_copies([arrival.file for arrival in whole])
        self._arrivals += [arrival for arrival in whole if arrival.file.path not in copies]
        self._label_named_files()
        self._groups = group_files([arrival.file for arrival in self._arrivals])
        last = max(whole, key=lambda arrival: arrival.written, default=None)
        if last and last.file.first.kind in CALIBRATION_KINDS and last.file.count == 1:  # a cube may just be growing
            with suppress(OSError):
                self._last_calibration = last, last.file.path.read_bytes()

    def _keep_overwritten_calibration(self) -> None:
        if self._last_calibration and not self._last_calibration[0].is_unchanged:
            arrival, content = self._last_calibration
            self._last_calibration = None
            if arrival.file.path.exists():
                folder = self._kept / arrival.file.first.kind
                folder.mkdir(parents=True, exist_ok=True)
                (folder / f"{arrival.written:.3f}_{arrival.file.path.name}").write_bytes(content)

    def _label_named_files(self) -> None:
        """Take the user's word for the kind of some files, unless headers mark them or the whole night was named."""
        for kind, paths in self._named.items():
            named = [arrival for arrival in self._arrivals if arrival.path in paths]
            is_whole_night = self.path.is_relative_to(split_name(self.options[kind])[0].resolve())
            if is_whole_night or any(arrival.is_marked for arrival in named):
                continue
            for arrival in named:
                arrival.file = arrival.file.as_kind(kind)

    def stretches(self) -> list[tuple[Group, list[Arrival]]]:
        """Return the files in order of time, split wherever their group changes."""
        group_of = {file: group for group in self._groups for file in group.files}
        arrival_of = {arrival.file: arrival for arrival in self._arrivals}
        runs = groupby(in_time_order(list(arrival_of)), group_of.__getitem__)
        return [(group, [arrival_of[file] for file in run]) for group, run in runs]

    def damaged(self, patience: float) -> list[Arrival]:
        """Return the files that cannot be read, and have not changed for some seconds."""
        settled = time.monotonic() - patience
        return [arrival for arrival in self._present.values() if arrival.problem and arrival.first_seen <= settled]

    def calibration_for(self, science: Group, file: FrameFile) -> tuple[dict[str, list[str]], bool]:
        """Return the darks, flats and skies for one `file`, and whether the skies are its target's own."""
        named = self._named.get("sky", set()) if self.options["sky"] else None
        present = {arrival.file for arrival in self._present.values()}
        groups = []
        for group in self._groups:
            files = [other for other in group.files if other in present]
            if group.kind == "sky" and named is not None:
                files = [sky for sky in files if str(sky.path) in named]
            if group.kind == SCIENCE:
                groups.append(group)
            elif files:
                groups.append(dataclasses.replace(group, files=files))
        found = Calibrations(groups, [science]).beside() if self.options["calibrate"] else {}
        # As in `run`, another target's skies serve only if nothing else was named.
        rule = Calibrations(groups, [science], bool(named), alone=bool(named and str(file.path) not in named))
        sets = rule.skies() if named or "sky" in found else []
        skies = files_of(sets)
        if self.options["sky_ncomp"] is None:
            skies = _nearest_set(skies, science, file)
        found["sky"] = [sky.name for sky in skies]
        return {kind: found[kind] for kind in CALIBRATION_KINDS if found.get(kind)}, any(map(rule.is_own_sky, sets))
