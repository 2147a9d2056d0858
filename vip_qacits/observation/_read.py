"""`read_observation`: from the names of files to an `Observation`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vip_qacits._arguments import number
from vip_qacits._warnings import WarningRecord, recorded_warnings, warn
from vip_qacits.instruments._header import SCIENCE
from vip_qacits.observation._angles import read_angles
from vip_qacits.observation._calibration import Calibration
from vip_qacits.observation._calibration_files import Calibrations, Chosen, Files, choose_calibration, match_exposures
from vip_qacits.observation._detector import median_of
from vip_qacits.observation._exposure import SAME_EXPOSURE
from vip_qacits.observation._groups import (
    Group,
    describe_groups,
    files_of,
    find_groups,
    group_files,
    spelling,
    split_nights,
)
from vip_qacits.observation._inventory import Inventory, names_in, prefer, some_names, sort_into, to_list
from vip_qacits.observation._observation import Observation
from vip_qacits.observation._raw_cube import RawCube, check_units, sort_files

_INVERTED_MASK = 0.9  # no detector has this share of bad pixels


def _of_target(groups: list[Group], target: Any) -> list[Group]:
    """Return the groups that a name or a number in the listing picks."""
    name = str(target).strip()
    named = [group for group in groups if group.target and spelling(group.target) == spelling(name)]
    named = named or [group for group in groups if group.is_called(name)]
    if name.isdecimal() and 1 <= int(name) <= len(groups) and not (named and isinstance(target, str)):
        return [groups[int(name) - 1]]
    if not named:
        raise ValueError(
            f"There is no target {name!r} in the files. Give target= a name or a number from these: "
            f"{describe_groups(groups, groups)}."
        )
    return prefer(named, lambda group: group.kind == SCIENCE)


def _choose_science(
    inventory: Inventory, source: Any, target: Any, system: Any
) -> tuple[list[Group], list[Group], Files]:
    """Return the groups of the one observation in some files, all the groups, and its files as they were given.

    `system` is the name of the preset that the user asked for.
    """
    if isinstance(source, Chosen):
        return group_files(source), [], source
    groups, contents = find_groups(inventory, source, SCIENCE, deep=target is not None)
    for file in contents.unreadable:
        if target is None and file.first.kind == SCIENCE:
            raise file.error
    contents.warn_of_losses()

    joined = isinstance(target, list | tuple)
    chosen = prefer(groups, lambda group: group.kind == SCIENCE)
    if target is not None:
        picked = {group for item in (target if joined else [target]) for group in _of_target(groups, item)}
        chosen = [group for group in groups if group in picked]
    chosen = prefer(chosen, lambda group: group.system == system)
    differences: dict[str, set[Any]] = {
        "kinds of frames, and no science": {group.kind for group in chosen if not joined},
        "targets": {group.target for group in chosen if not joined},
        "filters or optics, or sizes that cannot be one sequence": {group.setup for group in chosen},
    }
    for what, values in differences.items():
        if len(values) > 1:
            listing = group_files(inventory.contents(source, SCIENCE, deep=True).files)
            raise ValueError(
                f"The files hold several {what}: {describe_groups(chosen, listing)}. Choose one with target=, by "
                "its name or its number."
            )

    stages = {file.first.background_subtracted: file.path.name for file in files_of(chosen)}
    if True in stages and False in stages:
        raise ValueError(
            f"The pipeline has subtracted the background from {stages[True]}, but not from {stages[False]}. Give files "
            "that were processed alike."
        )
    if len(nights := split_nights(chosen)) > 1:
        dates = ", ".join(night[0].start[:10] for night in nights)
        statement = f"The frames are from {len(nights)} nights ({dates}), and the instrument may have changed."
        remedy = "Measure each alone, with target= and its number in 'vip-qacits list'."
        warn(WarningRecord("several_nights", statement, remedy, doubts_positions=True))
    if chosen[0].kind == SCIENCE and chosen[0].mask_is_opaque:  # whatever system it is said to have
        raise ValueError(
            f"{chosen[0].files[0].path} was taken behind the opaque mask {chosen[0].mask}. The star is found from the "
            "light that passes a phase mask, so give frames that were taken behind a vortex or four quadrants."
        )
    paths = {file.path for file in files_of(chosen)}
    return chosen, groups, [file for file in contents.files if file.path in paths]


def _warn_of_others(others: list[Group], used: set[str], target: str | None) -> None:
    """Say which files were left out. Whoever named the `target` knows of those that the headers label."""
    serving = [group for group in others if any(file.name in used for file in group.files)]
    known_kinds = {SCIENCE, *(group.kind for group in serving)}
    left = [group for group in others if group not in serving and (group.inferred or group.kind not in known_kinds)]
    left = [group for group in left if target is None or (group.inferred and group.target == target)]
    kinds = sort_into(left, lambda group: group.kind)
    if parts := [f"{kind}: {some_names(files_of(groups))}" for kind, groups in kinds.items()]:
        statement = f"Files that are not science frames were left out ({'; '.join(parts)})."
        warn(WarningRecord("other_files", statement, "Check them with 'vip-qacits list'."))


def _check_frames(raw: RawCube) -> None:
    """Point out files whose exposure differs. Refuse a mask that marks the good pixels."""
    check_units(raw.sources)
    seconds = raw.per_frame(lambda exposure: exposure.integration)
    excess = np.nan_to_num(abs(seconds / median_of(seconds) - 1))
    if excess.max() > SAME_EXPOSURE:
        odd = excess.argmax()
        statement = (
            f"{raw.files[odd]} was exposed for {seconds[odd]:g} s, and most frames for {median_of(seconds):g} s."
        )
        remedy = "Frames are not scaled to one exposure, but each one's flux is measured."
        warn(WarningRecord("mixed_exposures", statement, remedy))
    masked = next((file for file in raw.sources if file.mask), None)
    if masked and np.isnan(masked.first_plane()).mean() > _INVERTED_MASK:
        raise ValueError(
            f"The extension {masked.mask} of {masked.path} marks nearly all pixels as bad. It must be zero for good "
            "ones: invert or rename it, or give the frames as an array."
        )


def _reading_steps(raw: RawCube) -> list[str]:
    """Say what is done to the stored planes to make them frames."""
    steps = []
    if means := sum(file.mean_plane for file in raw.sources):
        steps.append(f"Left out the mean that the camera appends to a cube, in {means} of {len(raw.paths)} files")
    if any(file.ramps for file in raw.sources):
        steps.append("Each frame is the last read of a ramp less its first")
    if raw.mirrored:
        steps.append("Flipped in x, to put east anticlockwise from north")
        statement = "The frames were flipped in x, because this camera mirrors the sky."
        remedy = f"Positions are in the flipped frames: a file's own zero-based x is {raw.shape[-1] - 1} less ours."
        warn(WarningRecord("flipped", statement, remedy))
    return steps


def calibrate_frames(raw: RawCube, calibration: Calibration, system: Any) -> Observation:
    """Return some frames as an observation, still without angles. The `calibration` may be that of earlier ones."""
    mean_sky = calibration.sky and np.where(calibration.bad, np.nan, calibration.sky.mean)
    night = Observation(raw, calibration.apply(raw), None, system, mean_sky)
    night.calibration = calibration
    night.cube.reading_warnings = night.warnings
    return night


def read_observation(
    files: Any,
    *,
    target: Any = None,
    sky: Any = None,
    flat: Any = None,
    dark: Any = None,
    bad_pixels: Any = None,
    angles: Any = None,
    system: Any = None,
    order: str | None = None,
    subtract_sky: bool | str = True,
    sky_ncomp: int | None = None,
    progress: bool = False,
    north_offset: Any = None,
    calibrate: bool | Mapping[str, list[str]] = False,
) -> Observation:
    """Open a night's files as one cube, which is calibrated as it is read.

    Each frame becomes ``(raw - dark) / flat - sky``. Only the headers and the calibration frames are read now.

    Parameters
    ----------
    files : str, path, list of them, or array
        A FITS or ``.npy`` file, a folder or a glob. ``"night.fits[SCI]"`` picks an extension. A file may hold one
        frame, a cube, or one frame in each extension. Darks, flats, skies, images of the star off the mask and
        second copies are left out, with a warning. The folders within a folder are searched if it has no science
        itself, or if `target` is given.

        The mean that NACO appends to a cube is left out, and an LMIRCam ramp becomes its last read less its first.
        Files whose third axis is one of wavelength make a cube ``[channel, frame, y, x]``. Pixels that an extension
        ``DQ`` or ``MASK`` marks are bad. ERIS's mirrored frames are flipped in x, with their calibration.
    target : str, int, or list of them, optional
        The observation to take, by its target's name or by its number in `list_observations`. It is needed if the
        files hold several targets or optics. A list joins observations that the headers tell apart.
    sky : like `files`, optional
        The target's frames of blank sky, taken through the mask. Their glow tells the fit where the vortex was. Each
        science frame loses the mean of the set nearest in time, brought to its own sky level. A set ends at a science
        frame or at a pause of ten minutes. Like `flat` and `dark`, this may name the night's whole folder, from which
        the files that fit are taken. Full frames are cut to a subarray, if the instrument knows its place.
    flat : like `files`, optional
        Flats, which are combined and normalised. If some are much fainter, as with the lamp off, they are subtracted
        from the others. Otherwise raw flats lose the darks of their exposure; without those there is a warning. A
        flat is not raw if it is normalised, or is marked as a master by its name, ``NCOMBINE`` or ``ESO PRO CATG``.
        Pixels with under a tenth of the usual response are interpolated.
    dark : like `files`, optional
        Darks. Each science and sky frame loses those of its own exposure, coadds and readout mode. A sky that differs
        only in its coadds may lack them; any other sky without its darks is refused.
    bad_pixels : bool, or like `files`, optional
        True finds hot and dead pixels and cosmic rays, and interpolates them from the 5 x 5 pixels around. A map,
        which is zero for good pixels, does the same and adds those that it marks.
    angles : "header", str, path or array, optional
        The derotation angles in degrees. ``"header"`` computes them for NIRC2, NACO, ERIS, LMIRCam and MIRI. A FITS,
        ``.npy`` or text file lists them, ``"log.csv[PARANG]"`` names its column, and ``"folder[PARANG]"`` reads a
        keyword from each file. A log with files, frame numbers or times is matched by them. By default they come
        from an extension beside the cube, if there is one. There is a warning if they jump, or disagree with the
        headers' hour angle and declination.
    system : str, path or VortexSystem, optional
        The coronagraph; by default the preset that the header calls for.
    order : {"name", "given", "time"}, optional
        The order of the files. By default it is that of their names, with n9 before n10, and there is a warning if
        that is not the order in which they were listed or taken.
    subtract_sky : bool or "always", optional
        If False, the sky frames only locate the vortex. Frames that have evidently lost their background are left
        as they are, unless this is ``"always"``, which also takes a sky that lacks its darks.
    sky_ncomp : int, optional
        Subtract this many principal components of all the sky frames instead, as VIP's ``cube_subtract_sky_pca``
        does. This follows a sky whose pattern changes.
    progress : bool, optional
        Show a progress bar while the headers are read.
    north_offset : float or Quantity, optional
        Degrees to add to the angles, whatever their source: your own calibration of true north.
    calibrate : bool or mapping, optional
        Use the darks, flats and skies that lie among `files` and fit, and the headers' angles, where the arguments
        above name none. A raw flat or a sky that lacks its darks is then left out, with a warning, and so are a few
        science frames that lack those of the others. A mapping
        from "dark", "flat", "sky" and "psf" gives files that were found already.

    Returns
    -------
    Observation

    Raises
    ------
    ValueError
        If the files hold several observations, if no calibration frames fit, or if the header names an opaque mask.

    Examples
    --------
    >>> night = read_observation("raw/", target="HR 8799", sky="raw/", flat="raw/", angles="header")  # doctest: +SKIP
    >>> centering = night.estimate_centering()  # doctest: +SKIP
    """
    files = to_list(files)
    if target is not None and names_in(files) is None:
        raise ValueError("The frames were given as an array, which has no headers to pick a target by. Leave it out.")
    sources = {"dark": to_list(dark), "flat": to_list(flat), "sky": to_list(sky)}
    inventory = Inventory(progress)
    with recorded_warnings() as doubts:
        science, groups, frames = _choose_science(inventory, files, target, getattr(system, "name", system))
        beside = calibrate if isinstance(calibrate, Mapping) else {}
        if calibrate is True and names_in(files):
            contents = inventory.contents(files, "cube", deep=True)
            contents.warn_of_losses(copies=False)
            beside = Calibrations(group_files(contents.files), science).beside()
        if sky_ncomp is not None and not (subtract_sky and (sky is not None or beside.get("sky"))):
            raise ValueError("sky_ncomp is a way to subtract the sky, so it needs sky frames to subtract.")
        chosen = choose_calibration(science, inventory, sources, beside)
        taken = RawCube(sort_files(frames, order), science[0].first.mirrored)
        raw = RawCube(match_exposures(taken.sources, chosen, sources, subtract_sky), taken.mirrored)
        _check_frames(raw)
        steps = _reading_steps(raw)

        if is_map := not (bad_pixels is None or isinstance(bad_pixels, bool | np.bool_)):
            is_boolean = getattr(bad_pixels, "dtype", None) == np.dtype(bool)
            chosen["bad_pixels"] = inventory.read_all(1 * bad_pixels if is_boolean else to_list(bad_pixels), "map")
        calibration = Calibration(raw, chosen, is_map or bool(bad_pixels), flat is None, subtract_sky, sky_ncomp)
        if calibration.sky_is_gone and not (sky is None or isinstance(sky, Chosen)):
            statement = "The science frames have lost their background already, so the sky was not subtracted again."
            warn(WarningRecord("sky_gone", statement))
        used = {file.name for files in calibration.files.values() for file in files}.union(*beside.values())
        others = [group for group in groups if group not in science]
        _warn_of_others(others, used, None if target is None else science[0].target)

        night = calibrate_frames(raw, calibration, system)
        night.angles, night.angle_source, night.true_north = read_angles(angles, taken, calibrate is not False)
    read = {file.path for file in raw.sources}
    if night.angles is not None:  # a list has the angles of all that were taken
        night.angles = night.angles[taken.per_frame(lambda exposure: exposure.path in read)]
    if north_offset is not None:
        if night.angles is None:
            raise ValueError("north_offset= is added to the derotation angles, and there are none. Give angles=.")
        night.north_offset = number(north_offset, "north_offset", -360, 360, "deg")
        night.angles = night.angles + night.north_offset
        night.true_north = True
    night.group = max(science, key=lambda group: group.frames * (group.files[0].path in read))
    night.target = science[0].target
    night.psf_files = beside.get("psf", [])
    night.history = steps + calibration.steps
    night.warnings += doubts
    return night
