"""Which darks, flats, skies and images of the PSF fit an observation. Every command goes by this one rule."""

import math
import re
from collections.abc import Callable, Mapping
from itertools import filterfalse
from typing import Any, NoReturn

import numpy as np

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.frames._bad_pixels import pixel_noise
from vip_qacits.instruments._header import OTHER, SCIENCE
from vip_qacits.observation._detector import is_normalised, median_of
from vip_qacits.observation._exposure import Setting
from vip_qacits.observation._frame_file import FrameFile
from vip_qacits.observation._groups import (
    SAME_FIELD,
    UNSATURATED,
    Group,
    describe_groups,
    files_of,
    find_groups,
    group_files,
    separation,
    spelling,
)
from vip_qacits.observation._inventory import Inventory, prefer, some_names

Files = list[FrameFile]

CALIBRATION_KINDS = ("dark", "flat", "sky")
_NIGHTLY = ("sky", "psf")  # these change from night to night, unlike a detector
_FARTHEST_SKY = 1.0  # degrees from its target
_DESIGNATION = re.compile(r"[a-z]+\d+")  # the spelling of a star in a catalogue, such as hd106906


class NoFittingSkyError(ValueError):
    """The skies among some files are of other optics or of another target."""


class Chosen(list[FrameFile]):
    """Files that were chosen for earlier results, and are taken as they are."""


def window_corner(file: FrameFile, science: FrameFile) -> tuple[int, int] | None:
    """Return the (x, y) at which the science's pixels start in a file's frames; None if they may not be there."""
    shape = science.frame_shape[-2:]
    is_full = file.frame_shape == science.first.instrument.detector_shape
    origin = file.first.window or ((0, 0) if is_full else None)
    if origin is None or science.first.window is None or file.spectral:
        return (0, 0) if file.frame_shape == shape else None
    x, y = np.subtract(science.first.window, origin).tolist()
    spare_rows, spare_columns = np.subtract(file.frame_shape[-2:], shape)
    return (x, y) if 0 <= x <= spare_columns and 0 <= y <= spare_rows else None


def _same_band(group: Group, science: Group) -> bool:
    instrument = science.first.instrument
    return not group.differing_optics(science, instrument.filter_cards + instrument.camera_cards)


def _is_reduced(group: Group) -> bool:
    return group.first.is_master or math.isnan(group.first.setting.seconds)


def settings_of(files: Files) -> list[Setting]:
    """Return the ways in which some files were read."""
    return list({str(one.setting): one.setting for file in files for one in file.exposures}.values())


def split_flats(files: Files) -> tuple[Files, Files]:
    """Return the flats and their darks, of which the headers need mark only one kind."""
    flats = prefer(prefer(files, lambda file: file.first.kind != "dark"), lambda file: file.first.kind == "flat")
    return flats, [file for file in files if file.first.kind not in {flat.first.kind for flat in flats}]


def is_raw_flat(file: FrameFile) -> bool:
    """Say whether a flat has its dark: if it has an exposure or whole counts, unless it is normalised or a master."""
    is_exposed = math.isfinite(file.first.setting.seconds) or (file.name and file.dtype.kind != "f")
    return bool(is_exposed) and not (file.first.is_master or is_normalised(file.first_plane()))


def pair_darks(darks: Files, science: Files, others: Files) -> list[tuple[Setting, Files]]:
    """Return each way of reading that has darks, with those. A dark that gives no exposure is the science's alone."""
    pairs = []
    for setting in settings_of(science + others):
        files = [dark for dark in darks if dark.first.setting.agrees_with(setting)]
        if not files and str(setting) in map(str, settings_of(science)):
            files = [dark for dark in darks if math.isnan(dark.first.setting.seconds + setting.seconds)]
        pairs.append((setting, [dark for dark in files if dark.first.setting.mode == setting.mode] or files))
    return [(setting, files) for setting, files in pairs if files]


class Calibrations:
    """Picks from some `groups` of files those that fit the `science` frames. Each method may find none.

    If they were `named` by the user, they serve from any night and folder, and a wrong size is refused later. If they
    were named `alone`, without frames of other kinds, another target's skies or another filter's flats serve too.
    """

    def __init__(self, groups: list[Group], science: list[Group], named: bool = False, alone: bool = False) -> None:
        self.groups = groups
        self.alone = alone
        self._nights = science
        self._science = science[0]
        self._named = named

    def _lie_beside(self, groups: list[Group], kind: str) -> list[Group]:
        """Return the groups from the same night, or else from the observation's folder or the one above it."""
        dated = [group for group in groups if group.is_dated and self._science.is_dated]
        timeless = kind == "sky" and self._science.first.instrument.in_space
        if same_night := [group for group in dated if timeless or any(map(group.shares_night_with, self._nights))]:
            return same_night
        own = self._science.folder
        if kind in _NIGHTLY:
            groups = [group for group in groups if group not in dated]
        if within := [group for group in groups if group.folder.is_relative_to(own)]:
            return within
        if kind in _NIGHTLY:  # deeper folders may sort these by night
            groups = [group for group in groups if own.parent in (group.folder, group.folder.parent)]
        # A folder next to this one is another night's if it holds science frames.
        nights = {group.folder for group in self.groups if group.kind == SCIENCE}
        others = {folder for night in nights for folder in (night, *night.parents) if folder.parent == own.parent}
        above = [group for group in groups if group.folder.is_relative_to(own.parent)]
        return [group for group in above if not any(map(group.folder.is_relative_to, others))]

    def _candidates(self, kind: str, fits: Callable[[Group], Any]) -> list[Group]:
        """Return the groups of a kind that fit and have the science's pixels, from the nearest night."""
        science = self._science
        found = [group for group in self.groups if group.kind == kind and fits(group)]
        found = [group for group in found if len({"", science.first.instrument.name, group.first.instrument.name}) <= 2]
        covering = [group for group in found if kind == "psf" or window_corner(group.files[0], science.files[0])]
        found = (covering or found) if self._named else self._lie_beside(covering, kind)
        nearest = min(found, key=lambda group: min(map(group.days_from, self._nights)), default=science)
        found = [group for group in found if any(map(group.shares_night_with, [nearest, *self._nights]))]
        # A subarray is read in less time, so its own darks are better than a part of full ones.
        return prefer(found, lambda group: kind == "psf" or group.size == science.size)

    def _darks_of(self, setting: Setting) -> Files:
        """Return the darks that were read in this way, or else those that do not say how."""
        if math.isnan(setting.seconds):  # such frames are taken to be reduced, unless the user says otherwise
            found = self._candidates("dark", lambda group: self._named)
        else:
            found = self._candidates("dark", lambda group: group.first.setting.agrees_with(setting))
            found = prefer(found, lambda group: group.first.setting.mode == setting.mode)
            found = found or self._candidates("dark", lambda group: math.isnan(group.first.setting.seconds))
        kinds = {group.first.setting.mode if setting.seconds > 0 else str(group.first.setting) for group in found}
        return files_of(found) if len(kinds) == 1 else []

    def darks(self, frames: Files) -> Files:
        """Return the darks of some frames."""
        return list(dict.fromkeys(dark for setting in settings_of(frames) for dark in self._darks_of(setting)))

    def flats(self) -> Files:
        """Return one set of flats, with the lamp on and off, and with their darks if they are raw."""
        any_band = self.alone and len({group.band for group in self.groups}) == 1
        found = self._candidates("flat", lambda group: any_band or _same_band(group, self._science))
        if not found:
            return []
        # A master is never mixed with raw flats. It goes before them if they have nothing to subtract.
        raw = [group for group in found if not _is_reduced(group)]
        has_both_lamps = len({file.first.lamp_is_off for file in files_of(raw)}) > 1
        found = raw if has_both_lamps or self.darks(files_of(raw)) else prefer(found, _is_reduced)
        lit = prefer(found, lambda group: not all(file.first.lamp_is_off for file in group.files))
        largest = max(lit, key=lambda group: group.frames)
        found = [group for group in found if group.first.is_master == largest.first.is_master]
        if largest.frames > 1 or not self._named:  # single frames may each have their own exposure, for one level
            found = [group for group in found if str(group.first.setting) == str(largest.first.setting)]
        flats = files_of(group for group in found if group.wheels == largest.wheels)
        return flats + self.darks(flats[:1]) if is_raw_flat(flats[0]) else flats

    def is_own_sky(self, sky: Group) -> bool:
        """Say whether a sky belongs to this target: by its name, or else as the nearest star's in place or in time."""
        science = self._science
        stars = [science, *(group for group in self.groups if group.kind == SCIENCE)]
        has_name = bool(science.target) and sky.target in sky.first.names
        designation = _DESIGNATION.match(sky.star_name) if has_name else None
        for name in (sky.star_name, designation[0] if designation else ""):
            if named := [star for star in stars if star.is_called(name)]:
                return named[0] is science
        distances = np.array([separation(sky.first.coordinates, star.first.coordinates) for star in stars])
        if math.isnan(distances[0]):
            return not designation and min(stars, key=sky.days_from).target == science.target
        # The name of a star that is not among the files may be an alias of this one, but only in its own field.
        names_a_star = designation or (has_name and sky.star_name not in ("", spelling(sky.target)))
        is_near = distances[0] < (SAME_FIELD if names_a_star else _FARTHEST_SKY)
        return is_near and stars[np.nanargmin(distances)].target == science.target

    def skies(self) -> list[Group]:
        """Return the target's skies of the same optics; of those, the ones of its exposure."""
        science = self._science
        in_flux_units = science.first.instrument.in_flux_units

        def fits(sky: Group) -> bool:
            is_for_the_psf = sky.mask_is_out != science.mask_is_out
            is_for_the_psf |= sky.first.integration < UNSATURATED * science.first.integration
            has_other_unit = len({"", sky.first.unit, science.first.unit}) > 2 and in_flux_units
            return _same_band(sky, science) and (self._named or not (is_for_the_psf or has_other_unit))

        found = self._candidates("sky", lambda sky: fits(sky) and self.is_own_sky(sky))
        found = found or self._candidates("sky", lambda sky: fits(sky) and self.alone)
        settings = [] if in_flux_units else settings_of(files_of(self._nights))
        for is_better in (
            lambda sky: science.is_called(sky.star_name),
            lambda sky: sky.mask_is_out == science.mask_is_out,
            lambda sky: sky.first.unit == science.first.unit,
            lambda sky: not sky.first.is_master,
            lambda sky: any(map(sky.first.setting.agrees_with, settings)),
            lambda sky: not sky.inferred,
        ):
            found = prefer(found, is_better)
        return found

    def beside(self) -> dict[str, list[str]]:
        """Return the names of the files that serve as "dark", "flat", "sky" and "psf", for each kind that has any."""
        science = self._science
        frames = files_of(self._nights)
        psfs = self._candidates("psf", lambda psf: psf.target == science.target and _same_band(psf, science))
        found = {"psf": files_of(psfs)}
        if not (science.first.recentred or len(frames[0].frame_shape) > 2):
            found["sky"] = files_of(self.skies())
            # Frames in flux units, or without an exposure time, are taken to have lost their dark and flat.
            if any(math.isfinite(file.first.integration) for file in frames):
                found["dark"] = self.darks(frames) and self.darks(frames + found["sky"])
                found["flat"] = self.flats()
        return {kind: [file.name for file in files] for kind, files in found.items() if files}

    def refuse(self, kind: str, science: Group) -> NoReturn:
        """Say that nothing of a kind fits some science frames."""
        there = describe_groups(prefer(self.groups, lambda group: group.kind == kind))
        raise (NoFittingSkyError if kind == "sky" else ValueError)(
            f"No {kind} fits the {science}. There are only: {there}. Give one set with its "
            f"{'exposure' if kind == 'dark' else 'filter'}; to use others, keep them apart and name them alone."
        )


def _read_named(inventory: Inventory, source: Any, kind: str, science: list[Group]) -> Calibrations:
    """Return the rule for the frames that a user gave as a `kind`. Their word counts if these are all of one kind."""
    listed, contents = find_groups(inventory, source, kind)
    # One file may hold the science and its calibration, in two extensions.
    taken = {file.name for file in files_of(science)} - {""}
    groups = [group for group in listed if not any(file.name in taken for file in group.files)]
    labels = {SCIENCE if group.inferred else group.kind for group in listed}
    if len(labels) == 1 and kind not in labels and groups == listed:
        if "dark" in (kind, *labels) and labels.isdisjoint((SCIENCE, OTHER)):
            statement = f"The frames given as {kind}= are of another kind: {describe_groups(groups)}."
            warn(WarningRecord("wrong_kind", statement, "Check the path.", doubts_positions=True))
        listed = groups = [group.as_kind(kind) for group in groups]
    alone = groups == listed and all(group.kind == kind for group in groups)
    if alone:
        contents.refuse_unreadable()
    contents.warn_of_losses(copies=False)
    return Calibrations(groups or listed, science, named=True, alone=alone)


def _may_be_of_several_exposures(darks: Files) -> bool:
    """Say whether the numbers in some darks' names may be exposure times: they leave gaps, and the levels differ."""
    numbers = [int("0" + re.sub(r"\D", "", dark.path.stem)) for dark in darks]
    if max(numbers) - min(numbers) < len(numbers):
        return False
    levels = [median_of(dark.first_plane()) for dark in darks]
    return np.ptp(levels) > pixel_noise(darks[0].first_plane() - darks[-1].first_plane())


def _refuse_unlike(files: Files, kind: str) -> None:
    """Refuse to average darks or flats whose headers do not show that they are alike, unless they are one series.

    The names of a series differ only in a number or a date.
    """
    unknown = [file for file in files if math.isnan(file.first.setting.seconds)]
    if kind == "flat":
        unknown = [file for file in files if not file.first.optics and (file.first.is_master or file.first.is_bare)]
    series = {(re.sub(r"[\d_.:T-]+(?=\.[a-zA-Z])|^\d+", "", file.path.name), file.frame_shape) for file in unknown}
    if len(unknown) > 1 and (
        len(series) > 1
        or any(file.first.is_master for file in unknown)
        or (kind == "dark" and _may_be_of_several_exposures(unknown))
    ):
        raise ValueError(
            f"The headers do not say which of these {kind}s fits the science frames: "
            f"{some_names(unknown)}. Name the right one with {kind}=."
        )


def choose_calibration(
    science: list[Group], inventory: Inventory, sources: dict[str, Any], beside: Mapping[str, list[str]]
) -> dict[str, Files]:
    """Return the files of each of `CALIBRATION_KINDS`: from the user's `sources`, or else those that lie `beside`."""
    first = science[0]
    files: dict[str, Files] = {}
    rules = {}
    for kind, source in sources.items():
        files[kind] = source if isinstance(source, Chosen) else []
        if source is None and beside.get(kind):
            files[kind] = inventory.read_all(beside[kind], kind)
        elif source is not None and not files[kind]:
            rules[kind] = _read_named(inventory, source, kind, science)

    if rule := rules.get("sky"):
        skies = rule.skies() or rule.refuse("sky", first)
        files["sky"] = files_of(skies)
        if not (first.first.instrument.in_space or any(map(skies[0].shares_night_with, science))):
            statement = (
                f"The skies are of another night ({skies[0].start[:10]}), when the mask may have been elsewhere."
            )
            warn(WarningRecord("sky_night", statement, "Give skies of the same night.", doubts_positions=True))
    if rule := rules.get("flat"):
        files["flat"] = rule.flats() or rule.refuse("flat", first)
        if rule.alone and not any(_same_band(group, first) for group in rule.groups):
            statement = f"The flat was taken through other optics than the science frames: {rule.groups[0]}."
            warn(WarningRecord("flat_filter", statement, "The pixels' response may differ; give a flat with theirs."))
    if rule := rules.get("dark"):
        for group in science:
            if not rule.darks(group.files):
                rule.refuse("dark", group)
        files["dark"] = rule.darks(files_of(science) + files["sky"])

    flats, darks = split_flats(files["flat"])
    if flats and not (darks or isinstance(sources["flat"], Chosen)) and is_raw_flat(flats[0]):
        rule = rule or Calibrations([group.as_kind("dark") for group in group_files(files["dark"])], science, True)
        files["flat"] += rule.darks(flats[:1])
    if sources["dark"] is None or ("dark" in rules and not rules["dark"].alone):
        _refuse_unlike(files["dark"], "dark")
    if sources["flat"] is None:
        _refuse_unlike(flats, "flat")
    return files


def match_exposures(science: Files, files: dict[str, Files], sources: dict[str, Any], subtract_sky: Any) -> Files:
    """Take out of the calibration `files` what would be applied to some frames and not to others.

    Return the science files that go with the rest. The darks serve if most frames have one, and the other frames are
    then left out. A sky of another exposure would leave the dark's pattern, unless it loses its own dark.
    """
    settings = [setting for setting, _ in pair_darks(files["dark"], science, files["sky"])]

    def is_unlike(file: FrameFile) -> bool:
        return file.first.integration > 0 and not any(map(file.first.setting.is_read_as, settings))

    lacking = list(filter(is_unlike, science))
    if files["dark"] and sources["dark"] is None and lacking:
        if 2 * sum(file.count for file in lacking) < sum(file.count for file in science):
            science = list(filterfalse(is_unlike, science))
            outcome = "these frames were left out"
        else:
            files["dark"] = []
            outcome = "no dark was used"
        statement = f"No dark has the exposure of {some_names(lacking)}, so {outcome}."
        warn(WarningRecord("no_dark", statement, "Add darks for them, or reduce each exposure alone with target=."))

    if not files["dark"]:
        settings = settings_of(science)
    unfit = list(filter(is_unlike, files["sky"]))
    if unfit and subtract_sky and science[0].first.integration > 0:
        statement = f"The sky was exposed for {unfit[0].first.setting}, and the science for {science[0].first.setting}."
        if sources["sky"] is None:
            remedy = f"It was not used ({some_names(unfit)}). Add darks of both exposures."
            warn(WarningRecord("unfit_sky", statement, remedy))
            files["sky"] = list(filterfalse(is_unlike, files["sky"]))
        elif files["dark"] and subtract_sky != "always" and not isinstance(sources["sky"], Chosen):
            raise ValueError(f"{statement} Give darks of both exposures with dark=, or set subtract_sky=False.")
        else:
            remedy = "It was scaled by their ratio, which holds only once darks of both exposures are removed."
            warn(WarningRecord("sky_exposure", statement, remedy, doubts_positions=True))
    return science
