"""The one reader of files with the star off the mask. It puts each on the science frames' flux scale, or refuses it."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from vip_qacits._arguments import positive
from vip_qacits.frames._cube import LazyCube
from vip_qacits.instruments._header import OTHER, SCIENCE
from vip_qacits.observation._calibration import Calibration
from vip_qacits.observation._calibration_files import window_corner
from vip_qacits.observation._exposure import Exposure
from vip_qacits.observation._frame_file import FrameFile
from vip_qacits.observation._groups import (
    UNSATURATED,
    Group,
    describe_groups,
    files_of,
    find_groups,
    separation,
)
from vip_qacits.observation._inventory import Inventory, by_name, prefer, some_names
from vip_qacits.observation._raw_cube import RawCube

_NEUTRAL_DENSITY = re.compile(r"(?<![a-z])f?nd(?![a-z])|neutral", re.IGNORECASE)
_SAME_STAR = 30 / 3600  # degrees: beyond any offset that moves a star off the mask but keeps it on the detector
_OTHER_FIELD = 1.0  # degrees: beyond decades of precession, so that no name that two files share can outweigh it


class PsfFiles(NamedTuple):
    """The `frames` on the science's flux scale, the `files` that they are from, and an `account` of that in words.

    `is_stated` says whether the user gave the scale, so that it is not to be doubted.
    """

    frames: LazyCube
    files: list[FrameFile]
    account: str
    is_stated: bool


def _why_another_scale(psf: Group, science: Group) -> str:
    """Say why the exposure times cannot put a PSF on the science's scale, if there is a reason."""
    instrument = science.first.instrument
    distance = separation(psf.first.coordinates, science.first.coordinates)
    if distance > _OTHER_FIELD:
        return f"is of {psf.target or 'a star'}, {distance:.3g} degrees from the science frames' target"
    named_alike = science.is_called(psf.star_name) or psf.is_called(science.target)
    if not named_alike and psf.star_name and science.target and not distance < _SAME_STAR:
        return f"is of {psf.target}, and the science frames of {science.target}"
    if psf.kind == OTHER and not psf.inferred:
        return "is an acquisition image"
    for key in psf.differing_optics(science, instrument.filter_cards + instrument.stop_cards + instrument.camera_cards):
        return f"was taken through {psf.optics[key]}, and the science frames through {science.optics[key]}"
    for key, value in psf.optics.items():
        if _NEUTRAL_DENSITY.search(value) and value != science.optics.get(key):
            return f"was taken through the neutral density filter {value}"
    if instrument.in_flux_units and psf.first.unit not in ("", science.first.unit):
        return f"is in {psf.first.unit}, and the science frames in {science.first.unit}"
    return ""


def _choose_groups(inventory: Inventory, names: list[str], science: Group) -> list[Group]:
    """Return one night's images of one star through one set of optics; if possible, those of the science."""
    groups, contents = find_groups(inventory, names, "psf")
    shortest_science = UNSATURATED * science.first.setting.seconds
    short = [group for group in groups if group.kind == SCIENCE and group.first.setting.seconds < shortest_science]
    psfs = [group for group in groups if group.kind == "psf"] + short
    if not psfs and len({group.kind for group in groups}) > 1:
        raise ValueError(f"No image of the star off the mask is among: {describe_groups(groups)}. Name it with psf=.")
    if len(psfs) in (0, len(groups)):
        contents.refuse_unreadable()
    groups = psfs or groups
    groups = prefer(groups, lambda group: not _why_another_scale(group, science))
    groups = prefer(groups, science.shares_night_with)
    most = max(groups, key=lambda group: group.frames)
    groups = [group for group in groups if (group.target, group.setup) == (most.target, most.setup)]
    return list(filter(most.shares_night_with, groups))


def _integration(file: FrameFile, science: Exposure) -> float:
    """Return a PSF's seconds of light. If its header has lost the instrument's name, that of the science reads it."""
    if file.first.instrument.name or not science.instrument.name:
        return file.first.integration
    try:
        return Exposure(science.instrument, file.header(), file.path).integration
    except KeyError:
        return math.nan


def open_psf_files(names: list[str], science: Group, exposure_ratio: Any = None, flat: Any = None) -> PsfFiles:
    """Open the star off the mask.

    Each file is scaled by the science's exposure over its own, unless the user gives that `exposure_ratio`. Raw frames
    are divided by the science's `flat`, where it covers them.
    """
    inventory = Inventory()
    groups = _choose_groups(inventory, names, science)
    files = by_name(files_of(groups))
    ratios = np.array([science.first.integration / _integration(file, science.first) for file in files])
    listed = some_names(files)
    if exposure_ratio is not None:
        if len(groups) > 1:
            raise ValueError(
                f"One exposure_ratio= cannot hold for all of: {describe_groups(groups)}. Name one set with psf=."
            )
        ratios[:] = positive(exposure_ratio, "exposure_ratio")
        origin = "as given"
    elif reason := _why_another_scale(groups[0], science):
        raise ValueError(
            f"The PSF in {listed} {reason}, so its flux is not the star's. Give the right files with psf=, or say with "
            "exposure_ratio= what this PSF must be multiplied by to be on the science frames' scale."
        )
    elif np.isnan(ratios).all():
        ratios[:] = 1
        origin = "the headers give no exposures"
    elif np.isnan(ratios).any():
        raise ValueError(f"Only some of {listed} give their exposure. Name one set with psf=.")
    else:
        origin = f"{science.first.setting} over {' and '.join(str(group.first.setting) for group in groups)}"

    # Results have the science's header, but are no longer mirrored.
    raw = RawCube(files, science.first.instrument.mirrored(science.files[0].header()))
    flats = inventory.read_all(flat, "flat") if flat and files[0].first.instrument.name else []
    calibration = Calibration(raw, {"flat": flats} if flats and window_corner(flats[0], files[0]) else {})
    scaled = calibration.apply(raw, np.repeat(ratios, [file.count for file in files]))
    factors = " and ".join(f"{ratio:g}" for ratio in dict.fromkeys(ratios))
    return PsfFiles(scaled, files, f"The PSF is {listed}, times {factors} ({origin}).", exposure_ratio is not None)
