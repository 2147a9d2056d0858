"""Files sorted into groups of one kind, target, night, optics and exposure; and `list_observations`."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, compress, pairwise, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vip_qacits.instruments._header import KIND_WORDS, OTHER, SCIENCE, first_known, header_text
from vip_qacits.observation._array_files import some_of
from vip_qacits.observation._exposure import Exposure, Setting
from vip_qacits.observation._frame_file import FrameFile
from vip_qacits.observation._inventory import (
    Contents,
    Inventory,
    by_name,
    names_in,
    prefer,
    some_names,
    sort_into,
    to_list,
)

if TYPE_CHECKING:
    from astropy.table import Table

DAYTIME = 10 / 24  # days: a target is not left for this long within one night
SAME_FIELD = 0.1  # degrees: beyond any nod to the sky
_SAME_STAR = 5 / 3600  # degrees: beyond any dither of a star that is to stay near the mask
_ON_STAR = 2 / 3  # a place that has this share of the frames is the star, since skies are the fewer
UNSATURATED = 0.2  # off the mask a star is tens of times brighter, so its reads are cut to less than this share
_FAINT = 0.05  # and a frame with less than this share of the usual light is no part of the sequence either
_PHASE_MASK = re.compile("vortex|agpm|vvc|4qpm", re.IGNORECASE)


def spelling(name: str) -> str:
    """Return a name without what observers vary: case, spaces, and the marks that stand for them."""
    return re.sub(r"[\s_.-]+", "", name).casefold()


def separation(first: Any, second: Any) -> float:
    """Return the angle between two nearby places (RA, Dec) on the sky, in degrees; NaN if either is None."""
    if first is None or second is None:
        return math.nan
    along_ra = (first[0] - second[0] + 180) % 360 - 180
    return math.hypot(along_ra * math.cos(math.radians(first[1])), first[1] - second[1])


@dataclass(eq=False)
class Group:
    """Files that belong together, in order of time. Their kind is `inferred` if only other files tell it."""

    kind: str
    optics: dict[str, str]
    files: list[FrameFile]
    target: str = ""
    inferred: bool = False

    def __str__(self) -> str:
        facts = [
            self.start[:10],
            *self.optics.values(),
            str(self.first.setting),
            f"{self.frames} frames of {self.size}",
        ]
        title = f"{self.kind} of {self.target!r}" if self.target else self.kind
        return f"{title} [{', '.join(filter(None, facts))}] in {some_names(self.files, 2)}"

    @property
    def start(self) -> str:
        """When the first file was taken."""
        return self.first.timing.start

    @property
    def first(self) -> Exposure:
        """The first exposure."""
        return self.files[0].first

    @property
    def frames(self) -> int:
        """The number of frames."""
        return sum(file.count for file in self.files)

    @property
    def is_dated(self) -> bool:
        """Whether the headers give a date."""
        return math.isfinite(self.first.timing.day)

    @property
    def wheels(self) -> frozenset[tuple[str, str]]:
        """The optics, in a form that can be compared."""
        return frozenset((key, spelling(value)) for key, value in self.optics.items())

    @property
    def size(self) -> str:
        """The frames' width and height."""
        return "x".join(map(str, self.files[0].frame_shape[::-1]))

    @property
    def folder(self) -> Path:
        """That of the first file."""
        return self.files[0].path.parent

    @property
    def setup(self) -> tuple[Any, ...]:
        """What files of one sequence share, whatever their exposure."""
        return self.first.instrument.name, self.wheels, self.size

    @property
    def band(self) -> str:
        """The filters."""
        return header_text(self.optics, *self.first.instrument.filter_cards)

    @property
    def mask(self) -> str:
        """What the headers have in the focal plane."""
        return header_text(self.optics, *self.first.instrument.mask_cards)

    @property
    def mask_is_opaque(self) -> bool:
        """Whether that blocks the star."""
        return bool(re.search(self.first.instrument.opaque_masks, self.mask, re.IGNORECASE))

    @property
    def mask_is_out(self) -> bool:
        """Whether it is no coronagraph, but something else."""
        return bool(self.mask) and not (_PHASE_MASK.search(self.mask) or self.mask_is_opaque)

    @property
    def fullest(self) -> Exposure:
        """The exposure whose header has lost the fewest cards about the optics. It chooses the system."""
        return max((file.first for file in self.files), key=lambda exposure: len(exposure.optics))

    @property
    def system(self) -> str:
        """The name of the system that the headers call for, if there is one."""
        system = self.fullest.system
        return "" if isinstance(system, ValueError) else str(getattr(system, "name", system))

    def as_kind(self, kind: str) -> "Group":
        """Return these files as those of the kind that the user says."""
        return Group(kind, self.optics, [file.as_kind(kind) for file in self.files], self.target)

    def differing_optics(self, other: "Group", keys: tuple[str, ...]) -> list[str]:
        """Return those of some cards in which two groups differ, as far as the headers of both have them."""
        shared = [key for key in keys if key in self.optics and key in other.optics]
        return [key for key in shared if spelling(self.optics[key]) != spelling(other.optics[key])]

    @cached_property
    def _spellings(self) -> set[str]:
        return {spelling(name) for name in (self.target, *(own for file in self.files for own in file.first.names))}

    def is_called(self, name: str) -> bool:
        """Say whether the listing, or any of the headers, gives the target this name."""
        return bool(name) and spelling(name) in self._spellings

    @property
    def star_name(self) -> str:
        """The `spelling` of the star that a sky field or an image of the PSF is named after."""
        words = f"{KIND_WORDS['sky']}|{KIND_WORDS['psf']}"
        return re.sub(f"^({words})|({words})$", "", spelling(self.target))

    @property
    def end(self) -> float:
        """When the last frame ended, as a modified Julian date."""
        return self.files[-1].exposures[-1].timing.end

    def days_from(self, other: "Group") -> float:
        """Return the time from the end of one group to the start of the other: zero if they overlap or lack dates."""
        return max(0, self.first.timing.day - other.end, other.first.timing.day - self.end)

    def shares_night_with(self, other: "Group") -> bool:
        """Say whether no daytime lies between two groups."""
        return self.days_from(other) <= DAYTIME


def describe_groups(groups: list[Group], listing: Sequence[Group] = ()) -> str:
    """Describe groups for a message, each with its number in the `listing`."""
    numbers = {file.path: f"({number}) " for number, group in enumerate(listing, 1) for file in group.files}
    return some_of([numbers.get(group.files[0].path, "") + str(group) for group in groups])


def files_of(groups: Iterable[Group]) -> list[FrameFile]:
    """Return the files of some groups."""
    return [file for group in groups for file in group.files]


def in_time_order(files: list[FrameFile]) -> list[FrameFile]:
    """Sort by time. A file without one stays behind the file that comes before it."""
    days = accumulate((file.first.timing.day for file in files), lambda last, day: first_known(day, last))
    return [files[index] for index in np.argsort(np.nan_to_num([*days]), kind="stable")]


def split_nights(groups: list[Group]) -> list[list[Group]]:
    """Split groups, which are in order of time, wherever a daytime lies between them."""
    nights: list[list[Group]] = [[]]
    latest = math.nan
    for group in groups:
        if group.first.timing.day - latest > DAYTIME:
            nights.append([])
        nights[-1].append(group)
        latest = np.fmax(latest, group.end)
    return nights


# The functions from here to `group_files` take groups of one file each.


def _name_targets(groups: list[Group]) -> None:
    """Give the files of one star one name, and two stars two, going by both the names and the coordinates."""

    def gaps(group: Group) -> tuple[bool, ...]:  # a target is named and placed by a science header without any
        return group.kind != SCIENCE, not group.first.in_catalogue, not group.first.names, not group.first.coordinates

    known: list[tuple[str, str, Any]] = []  # the name to list, the header's spelling, and the coordinates
    for group in sorted(groups, key=gaps):
        name = next(iter(group.first.names), "")
        place = group.first.coordinates
        if group.kind in ("dark", "flat") or not (name or place):
            continue
        for label, own_spelling, own_place in known:
            distance = separation(place, own_place)
            same_name = spelling(name) == own_spelling and not distance > SAME_FIELD
            if same_name or (distance < _SAME_STAR and not group.first.in_catalogue):
                group.target = label
                break
        else:
            group.target = name
            if place and (not name or any(spelling(name) == own for _, own, _ in known)):
                group.target = f"{name} at {place[0]:.2f} {place[1]:+.2f}".strip()
            known.append((group.target, spelling(name), place))


def _fill_gaps(groups: list[Group]) -> None:
    """Take what a header lacks from its neighbour in time. Telescopes do drop cards now and then."""
    known = [group for group in groups if group.first.instrument.name]
    for alike in sort_into(known, lambda group: (group.kind, group.first.instrument.name)).values():
        for neighbour, group in (*pairwise(alike), *pairwise(alike[::-1])):
            group.target = group.target or neighbour.target
            group.optics = neighbour.optics | group.optics


def _off_the_mask(sequence: list[Group]) -> list[Group]:
    """Return the files that were taken without the mask, or with far less light than the others."""
    behind = prefer(sequence, lambda group: not group.mask_is_out)  # all, if the mask's name is not known
    light: dict[Setting, float] = defaultdict(float)
    for group in behind:
        if math.isfinite(group.first.integration):
            light[group.first.setting] += group.first.integration * group.frames
    usual = max(light, key=light.__getitem__, default=Setting(math.nan))
    dim = [
        group
        for group in behind
        if group.first.setting.seconds < UNSATURATED * usual.seconds
        or group.first.integration < _FAINT * usual.seconds * usual.coadds
    ]
    return [*set(sequence).difference(behind), *dim]


def _nodded(sequence: list[Group]) -> list[Group]:
    """Return the files for which the telescope had left the place where it took most of the others."""
    placed = {group: place for group in sequence if (place := group.first.coordinates)}
    if not placed:
        return []
    middle = np.median([*placed.values()], axis=0)
    distances = np.array([separation(place, middle) for place in placed.values()])
    near = distances < _SAME_STAR / 2
    far = distances > _SAME_STAR
    if near.mean() < _ON_STAR or not (near | far).all():  # a moving target passes through the gap between the two
        return []
    return list(compress(placed, far))


def _infer_kinds(groups: list[Group]) -> None:
    """Find the files whose header passes for science, but which cannot be, given the others of their target."""
    science = [group for group in groups if group.kind == SCIENCE]
    unprocessed = prefer(science, lambda group: not group.first.recentred)
    for group in set(science).difference(unprocessed):
        group.kind = OTHER
    from_an_instrument = any(group.first.instrument.name for group in unprocessed)
    for group in unprocessed:
        if from_an_instrument and group.first.is_bare:
            group.kind = OTHER
            group.inferred = True
    for sequence in sort_into(unprocessed, lambda group: (group.target, group.band)).values():
        for night, (kind, find) in product(split_nights(sequence), [("psf", _off_the_mask), ("sky", _nodded)]):
            for group in find([group for group in night if group.kind == SCIENCE]):
                group.kind = kind
                group.inferred = True


def group_files(files: list[FrameFile]) -> list[Group]:
    """Return the groups of some files, in order of time."""
    files = in_time_order(by_name(files))
    singles = [Group(file.first.kind, file.first.optics, [file]) for file in files]
    _name_targets(singles)
    _fill_gaps(singles)
    _infer_kinds(singles)
    groups = []
    latest: dict[Any, Group] = {}
    for group in singles:
        if group.kind == "dark":  # whose optics a closed shutter hides
            group.optics = {}
        key = (group.kind, group.inferred, group.target, group.setup, group.first.is_master, str(group.first.setting))
        if key in latest and latest[key].shares_night_with(group):
            latest[key].files += group.files
        else:
            latest[key] = group
            groups.append(group)
    return groups


def find_groups(inventory: Inventory, source: Any, kind: str, deep: bool = False) -> tuple[list[Group], Contents]:
    """Sort some files. Unless it is to be `deep`, a folder's folders are searched only if it has none of that kind."""
    found = []
    for depth in sorted({deep, True}):
        contents = inventory.contents(source, kind, depth)
        found.append((group_files(contents.files), contents))
        if any(group.kind == kind for group in found[-1][0]):
            return found[-1]
    return found[0]


def list_observations(files: Any, *, progress: bool = False) -> "Table":
    """List what a folder holds, from the headers of its files.

    Parameters
    ----------
    files : str, path, or list of them
        Files, globs or folders. The folders within a folder are searched too.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    astropy.table.Table
        In order of time, with a row for the files of one kind, target, night, optics and exposure:

        - ``number``: from 1; `read_observation` takes it as ``target``.
        - ``kind``: science, psf, sky, dark, flat or other.
        - ``target``, ``instrument`` and ``optics``: as the headers give them; empty if they do not.
        - ``night`` and ``start``: the date, and the date and time, of the first file, in UTC.
        - ``system``: the preset that the headers call for, if there is one.
        - ``exposure`` and ``coadds``: the seconds of one integration, and how many are summed in a frame.
        - ``readout``: the detector's mode, if the headers give it.
        - ``frames`` and ``size``: their number, and their width and height in pixels.
        - ``files``: a list of paths, which `read_observation` takes.

    Warns
    -----
    QacitsWarning
        If files are damaged, or second copies of others. They are not listed.

    Examples
    --------
    >>> list_observations("raw/")["kind", "target", "frames"].pprint()  # doctest: +SKIP
    """
    from astropy.table import Table

    names = names_in(to_list(files))
    if names is None:
        raise TypeError(f"list_observations takes files, globs or folders, not {type(files).__name__}.")
    contents = Inventory(progress).contents(names, "listing", deep=True)
    contents.warn_of_losses()
    groups = group_files(contents.files)
    rows = [
        {
            "number": number,
            "kind": group.kind,
            "target": group.target,
            "night": group.start[:10],
            "start": group.start,
            "instrument": group.first.instrument.name,
            "system": group.system,
            "optics": ", ".join(group.optics.values()),
            "exposure": group.first.setting.seconds,
            "coadds": group.first.setting.coadds,
            "readout": group.first.setting.mode,
            "frames": group.frames,
            "size": group.size,
        }
        for number, group in enumerate(groups, 1)
    ]
    table = Table(rows, units={"exposure": "s"})
    table["files"] = np.fromiter(([str(file.path) for file in by_name(group.files)] for group in groups), object)
    return table
