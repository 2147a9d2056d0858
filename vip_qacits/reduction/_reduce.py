"""`reduce_observation`: from the files of one observation to its folder of results."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from vip_qacits._arguments import choice
from vip_qacits._atomic import PathLike
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._selection import LIMITS, RULES, as_flags, read_rules
from vip_qacits.frames._shift import cropped_shape
from vip_qacits.observation._calibration_files import NoFittingSkyError
from vip_qacits.observation._inventory import names_in, to_list
from vip_qacits.observation._observation import Observation
from vip_qacits.observation._psf import open_psf_files
from vip_qacits.observation._read import read_observation
from vip_qacits.reduction._output import Output
from vip_qacits.reduction._results import record_inputs, with_record

_READING = {**(read_observation.__kwdefaults__ or {}), "calibrate": True}  # its keywords, with their defaults here


def check_selection(selection: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the arguments of `Centering.reject`, so that a mistake in them shows before anything is measured."""
    limits = {choice(name, RULES, "selection rule"): value for name, value in (selection or {}).items()}
    by = choice(limits.pop("by", "offset"), LIMITS, "ranking")
    tolerate = as_flags(limits.pop("tolerate", ()))
    return read_rules(**limits) | {"by": by, "tolerate": tolerate}


def _files_read(night: Observation) -> list[Path]:
    return [*night.raw.paths, *(file.path for files in night.calibration.files.values() for file in files)]


def _describe(night: Observation) -> list[str]:
    """Say which files are read, and what is done to them."""
    paths = night.raw.paths
    target = f" of {night.target}" if night.target else ""
    lines = [f"Reading {len(paths)} files{target}, from {paths[0].name} to {paths[-1].name}."] if len(paths) > 1 else []
    lines += [f"{step}." for step in night.history]
    instrument = night.group.first.instrument
    if instrument.name and not (instrument.in_flux_units or night.calibration.applied):
        lines.append("No dark, flat or sky is applied.")
    if night.angles is not None:
        north = "include" if night.true_north else "lack"
        span = " to ".join(dict.fromkeys(f"{angle:.2f}" for angle in night.angles[[0, -1]]))
        source = night.angle_source or "the array"
        lines.append(f"Taking {source} as the angles ({span} degrees). They {north} a calibration of true north.")
    return lines


def reduce_observation(
    files: Any,
    out: PathLike,
    *,
    psf: Any = None,
    exposure_ratio: float | None = None,
    reference: Any = None,
    reference_target: Any = None,
    selection: Mapping[str, Any] | None = None,
    crop: int | None = None,
    overwrite: bool = False,
    nproc: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Centering:
    """Calibrate, measure and recentre one observation, and write its results, as ``vip-qacits run`` does.

    Parameters
    ----------
    files : str, path, list of them, or array
        As for `read_observation`.
    out : str or path
        The folder that gets ``cube.fits``, ``angles.fits``, ``centering.fits`` and ``report.html``.
    psf : str, path, list of them, or array, optional
        The star off the mask. Each file is scaled by the science frames' exposure over its own.
    exposure_ratio : float, optional
        What `psf` is multiplied by instead. One of another star or filter needs it.
    reference, reference_target : optional
        The files of a reference star to train the fit on, and its name among them; by default among `files`.
    selection : mapping, optional
        Arguments of `Centering.reject`, such as ``{"max_offset": 0.3}``.
    crop : int, optional
        Write only a square of this many pixels a side about the star.
    overwrite : bool, optional
        Replace earlier results in `out`. An input is never replaced.
    nproc : int, optional
        Threads; by default the available cores, up to four.
    progress : bool, optional
        Print which files are used for what, and show progress bars.
    **options
        Any argument of `read_observation`, such as ``target``, ``system``, ``angles`` or ``dark``; or of
        `Observation.estimate_centering`. Here ``calibrate`` is true by default, and without ``angles`` those of the
        cube's own file or else of the headers are taken.

    Returns
    -------
    Centering
        Of every frame that was read, as ``centering.fits`` has it.

    Raises
    ------
    ValueError
        If the files cannot be used, or if no frame is good. In that case the table and the report are still written.
    """
    rules = check_selection(selection)
    files, psf, reference = map(to_list, (files, psf, reference))
    reading = {name: to_list(options.pop(name, default)) for name, default in _READING.items()}
    reading["progress"] = progress
    reading["calibrate"] = reading["calibrate"] or {}  # with which the headers still give the angles
    output = Output(out, overwrite, nproc, progress)
    output.spare(files, psf, reference, *map(reading.get, ("dark", "flat", "sky", "bad_pixels", "angles", "system")))
    night = read_observation(files, **reading)
    output.spare(_files_read(night))
    cropped_shape(night.cube.shape, crop)
    for line in _describe(night):
        output.say(line)
    if reading["system"] is None:
        output.say(f"Using the system {night.optics.name}, from the header.")
    if reference is not None or reference_target is not None:
        # Its frames are those through the target's optics, and are calibrated as the target's are.
        source = files if reference is None else reference
        own: dict[str, Any] = {"target": reference_target, "system": night.group.system or night.optics}
        own |= {"order": "name", "angles": None, "north_offset": None}
        read = partial(read_observation, source, **reading | own)
        try:
            other = read()
        except NoFittingSkyError:  # those that were named are the target's
            other = read(sky=None, sky_ncomp=None)
        output.spare(_files_read(other))
        options["reference"] = other
    record = record_inputs(night, output.folder)
    record |= {"order": reading["order"] or "name", "crop": crop}
    record["calibration"] = {key: reading[key] for key in ("subtract_sky", "sky_ncomp")} | record["calibration"]
    record["calibration"].setdefault("bad_pixels", bool(reading["bad_pixels"]))
    others = reading["angles"], reading["system"]
    record["inputs"] = [os.path.abspath(name) for name in others if names_in(name) and os.path.isfile(name)]

    if psf_names := names_in(psf):
        scaled = open_psf_files(psf_names, night.group, exposure_ratio, record["calibration"].get("flat"))
        output.spare([file.path for file in scaled.files])
        output.say(scaled.account)
        record |= {"psf": [file.name for file in scaled.files], "exposure_ratio": exposure_ratio}
        psf = scaled.frames[...] if night.cube.ndim == 4 else scaled.frames
    elif exposure_ratio is not None:
        options["exposure_ratio"] = exposure_ratio
    centering = night.estimate_centering(psf=psf, nproc=nproc, progress=progress, **options)
    if glow := centering.parameters.get("glow_seen"):
        frame, x, y, error = glow[0]
        more = f", and in {len(glow) - 1} more sets of skies" if len(glow) > 1 else ""
        output.say(f"The vortex glows at x {x:.2f}, y {y:.2f} +- {error:.2f} px near frame {frame:.0f}{more}.")
    centering = with_record(centering, **record).reject(**rules)
    output.write(centering, night.angles, night, system=night.optics)
    return centering
