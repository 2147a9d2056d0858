"""`estimate_centering`: checks the arguments, runs a method on each channel, and builds the result."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import choice, floats, in_unit_of, integer, number, pairs, unit_of, without_unit
from vip_qacits._warnings import NoStarError, WarningRecord, for_mask, warn
from vip_qacits._work import thread_count
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import record_of
from vip_qacits.centering._flags import Flag, in_words
from vip_qacits.centering._measured_cube import add_fingerprint
from vip_qacits.centering._measurement import Measurement, Readings, combined, condemns
from vip_qacits.fit._fit import Fit
from vip_qacits.fit._given import Given
from vip_qacits.fit.model._parameters import HOLDABLE
from vip_qacits.frames._cube import Cube, binned, matched, open_channels
from vip_qacits.frames._fields import given_or_grid_sampling, grid_of, pixel_step
from vip_qacits.frames._rotation import angle_list
from vip_qacits.instruments._systems import SystemLike, get_optics
from vip_qacits.optics._optics import Optics, resolution_of, sampling_of
from vip_qacits.quadrants._calibration import Calibration
from vip_qacits.quadrants._estimators import METHODS, Estimator, zones_in_use
from vip_qacits.quadrants._flux import flux_on_scale_of
from vip_qacits.quadrants._sequence import measure_quadrants
from vip_qacits.quadrants._zones import Zones


def estimate_centering(
    cube: Any,
    system: SystemLike,
    *,
    psf: Any = None,
    sampling: ArrayLike | None = None,
    vortex_xy: ArrayLike | None = None,
    method: str = "fit",
    flux: ArrayLike | None = None,
    exposure_ratio: float = 1.0,
    saturation: float | None = None,
    binning: int = 1,
    zones: Zones | None = None,
    calibration: Calibration | None = None,
    reference: Any = None,
    pupil_angle: ArrayLike | None = None,
    hold: str | Iterable[str] = (),
    glow: ArrayLike | None = None,
    noise: Any = None,
    nproc: int | None = None,
    progress: bool = False,
) -> Centering:
    """Find the star behind the vortex in every frame.

    Parameters
    ----------
    cube : array-like
        ``[frame, y, x]``, ``[channel, frame, y, x]``, one frame, or a list of frames. Anything that can be sliced
        will do, and so will HCIPy Fields: one, a list, or a stack. Only the pixels near the vortex are read. NaN and
        masked pixels are missing, and to ``fit`` so are zeros used as padding or as a mask. Hot pixels, a flat or
        sloping background and the flux scale do not matter.
    system : str, path or VortexSystem
        The coronagraph: a name from `list_systems`, an instrument's ``.toml`` file, or a system.
    psf : array-like, optional
        The star off the mask, anywhere in an image or a cube of any size; for a 4-D cube, one for each channel.
        The quadrant methods need it or `flux`; ``fit`` weighs its flux against the frames.
    sampling : float or one per channel, optional
        Pixels per lambda/D of the entrance pupil; by default that of a Field's grid, or else the system's. Another
        value than the system's is taken to mean that the frames were resampled, so the result's ``pixel_scale``
        changes in inverse proportion. If the wavelength differs instead, say so with
        ``get_system(name, wavelength=...)``. The channels of a 4-D cube keep the system's pixel scale. ``fit``
        measures the sampling too, and the result has that one if the two differ by over 5%.
    vortex_xy : (x, y) or array of shape (n, 2), optional
        The vortex, in zero-based pixels. By default it is found, and so is whether it moves between frames.
    method : {"fit", "dual", "inner", "outer", "cubic"}, optional
        The long-exposure model, or one of the quadrant estimators of Huby et al. (2015).
    flux : float or one per channel, optional
        Instead of `psf`: the star's flux off the mask in the whole zone (by default within 3 lambda/D in x and y).
    exposure_ratio : float, optional
        What `psf` or `flux` is multiplied by to reach the cube's scale: the ratio of exposures and filters. If
        they and the cube have units, those are converted as well.
    saturation : float, optional
        Pixels at or above this value are missing. Pixels clipped at one exact value are recognised without it.
    binning : int, optional
        Measure the means of this many consecutive frames. Each frame gets its bin's result, and its `star_err`
        includes the motion within a bin, as far as the steps between bins tell.
    zones : Zones, optional
        For the quadrant methods; by default the paper's, scaled to the Lyot stop.
    calibration : Calibration, optional
        For the quadrant methods; by default that of the ideal system.
    reference : array-like, optional
        Other frames of the same size and set-up; for a 4-D cube, one set for each channel. ``fit`` is trained on them
        instead of the cube, which serves a target with one or two frames. They may be of another star, at any tilts.
        For the quadrant methods the star must be centred in them, and their asymmetry is subtracted.
    pupil_angle : float, Quantity or array of shape (n,), optional
        The pupil's angle on the detector, in degrees from +x towards +y; by default the system's ``rotation``, or
        what `read_observation` took from the headers. ``fit`` starts from it, and finds the true angle anyway. One
        angle for each frame helps it to follow a pupil that turns. Their zero and their sign need not be right.
    hold : str or list of str, optional
        What ``fit`` must take as given instead of measuring it: any of ``"pupil_angle"``, ``"sampling"``,
        ``"obstruction"``, ``"stop_size"``, ``"stop_centre"``, ``"stop_angle"`` and ``"stop_shape"``, or ``"all"``.
    glow : array of shape (m, 4), optional
        Where the mask's glow was seen in sky frames, as rows of (frame number, x, y, error), in pixels. The frame
        number says when, and may lie between frames or beyond them. ``fit`` weighs this against the frames.
    noise : float, optional
        The rms error of a pixel in the cube's units, if a pipeline has given it. ``fit`` assumes no less.
    nproc : int, optional
        Threads; by default the available cores, up to four. The result does not depend on it.
    progress : bool, optional
        Show progress bars.

    Returns
    -------
    Centering
        With one pointing per frame. For a 4-D cube, its lambda/D is that of the mean sampling.

    Raises
    ------
    ValueError
        If the cube holds no coronagraphic star, or its frames are too small.

    Warns
    -----
    QacitsWarning
        If there is a reason to doubt the sequence as a whole. Single frames get flags instead.
    """
    channels, shape = open_channels(cube)
    optics = get_optics(system)
    count = len(channels[0])
    unit = channels[0].unit
    check_method(method, zones=zones, calibration=calibration)
    size = min(integer(binning, "binning", 1), count)
    threads = thread_count(nproc)
    limit = None if saturation is None else number(in_unit_of(saturation, unit, "saturation"), "saturation")
    sampling = given_or_grid_sampling(sampling, channels[0].grid, optics)
    samplings = np.array([sampling_of(optics, value) for value in _per_channel(sampling, shape, "sampling", 0)])
    vortex = None if vortex_xy is None else inside_frame(pairs(vortex_xy, count, "vortex_xy", "pix"), shape)
    bins = np.arange(count) // size
    pupil_angle = getattr(cube, "pupil_angle", None) if pupil_angle is None else pupil_angle
    angles = _pupil_turns(pupil_angle, count, optics)
    angles = None if angles is None else _bin_means(angles, bins)
    vortex = None if vortex is None else _bin_means(vortex, bins)
    held = _held(hold)
    zones = zones_in_use(optics, zones, calibration)
    glow_rows = None if glow is None else _glow_rows(glow, size)
    pixel_noise = None if noise is None else number(in_unit_of(noise, unit, "noise"), "noise", 0) / np.sqrt(size)
    flux_doubts: list[WarningRecord] = []

    def measure(frames: Cube, scale: float, own_psf: Any, own_flux: Any, own_reference: Any) -> Measurement:
        total = flux_on_scale_of(frames, own_psf, own_flux, exposure_ratio, optics, scale, zones, flux_doubts.append)
        other_frames = _reference(own_reference, frames)
        estimator = None if method == "fit" else Estimator(optics, method, scale, zones, calibration, total)
        centres = vortex
        fitted = None
        if estimator is None or centres is None:
            known = Given(centres, angles, None if estimator else total, limit, pixel_noise, glow_rows, held)
            other_star = None if estimator else other_frames
            fitted = Fit(frames, optics, scale, known, other_star, threads, progress).measure(frames)
            if estimator is None:
                return fitted
            centres = fitted.readings.vortex_xy
            centres = np.where(np.isfinite(centres), centres, np.nanmedian(centres, axis=0))
        result = measure_quadrants(estimator, frames, centres, other_frames, limit, threads, progress)
        if fitted is not None:
            result.star_sys_err = np.hypot(result.star_sys_err, fitted.star_sys_err)
            result.warnings += fitted.warnings
        if condemns(result.warnings):  # so that tolerating another flag brings no frame back
            result.readings.flags |= Flag.POOR_FIT
        return result

    given = (("psf", psf, 2), ("flux", flux, 0), ("reference", reference, 2))
    extras = [_per_channel(value, shape, name, dimensions) for name, value, dimensions in given]
    parts: list[Measurement | None] = []
    for part, *rest in zip(channels, samplings, *extras):
        try:
            parts.append(measure(binned(part, size), *rest))
        except NoStarError:
            if len(parts) + 1 == len(channels) and not any(parts):
                raise
            parts.append(None)
    pixel_scale = _pixel_scale(optics, float(samplings.mean()), len(shape) == 4)
    samplings = np.array([(part and part.sampling) or own for part, own in zip(parts, samplings)])
    found = combined(parts, samplings)
    readings = found.readings[bins]
    if any(warning.code == "psf_ignored" for warning in found.warnings):
        flux_doubts.clear()  # a flux that was not used puts nothing in doubt
    warnings = [*dict.fromkeys(flux_doubts), *found.warnings]
    warnings = [warning.reworded(partial(for_mask, mask=optics.mask)) for warning in warnings]
    if size > 1:
        readings.star_err = np.hypot(readings.star_err, _motion_in_a_bin(found.readings, samplings.mean()))
    if np.mean(readings.flags != 0) > 0.5 and not condemns(warnings):
        warnings.append(_many_flagged(readings.flags, method == "fit" and reference is not None))
    for message in warnings:
        warn(message)
    parameters = record_of(optics) | found.findings
    parameters |= {"vortex_given": vortex is not None, "flux_given": psf is not None or flux is not None}
    parameters |= {"hold": sorted(held)}
    parameters |= {"exposure_ratio": _recorded(exposure_ratio), "saturation": limit, "binning": size}
    if (grid := channels[0].grid) is not None:  # this tells the sampling of a PSF that comes later on another grid
        parameters["lambda_over_d_on_grid"] = float(samplings.mean()) * pixel_step(grid)
    centering = Centering(
        **vars(readings),
        star_sys_err=found.star_sys_err,
        sampling=float(samplings.mean()),
        frame_shape=channels[0].shape[1:],
        pixel_scale=pixel_scale,
        system=optics.name,
        method=method,
        parameters=parameters | {"reference_given": reference is not None},
        warnings=(*getattr(cube, "reading_warnings", ()), *warnings),
        **getattr(cube, "frame_labels", {}),
    )
    return add_fingerprint(centering, channels[0]) if len(channels) == 1 else centering


def _many_flagged(flags: np.ndarray, trained_on_reference: bool) -> WarningRecord:
    """Return the warning that most frames are flagged."""
    commonest = np.bincount(flags[flags != 0]).argmax().item()
    advice = "Any other warning probably names the cause. Otherwise check that they show the star behind the mask."
    if trained_on_reference and commonest == Flag.POOR_FIT:
        advice = "They differ from the reference by more than a disk explains. Check that both have the same set-up."
    statement = f"{np.count_nonzero(flags)} of {len(flags)} frames are flagged, mostly as: {in_words(commonest)}."
    return WarningRecord("mostly_flagged", statement, advice, doubts_positions=True)


def _pupil_turns(pupil_angle: Any, count: int, system: Optics) -> np.ndarray | None:
    """Return each frame's pupil angle beyond the system's own rotation, in radians."""
    if pupil_angle is None:
        return None
    degrees = floats(pupil_angle, "pupil_angle", "deg")
    return np.radians(angle_list(np.full(count, degrees) if degrees.ndim == 0 else degrees, count) - system.rotation)


def _glow_rows(glow: ArrayLike, binning: int) -> np.ndarray:
    """Return the rows of (frame number, x, y, error), with the frame numbers of bins of this size."""
    rows = np.atleast_2d(floats(glow, "glow"))
    if rows.ndim != 2 or rows.shape[1] != 4 or not np.isfinite(rows).all() or (rows[:, 3] <= 0).any():
        raise ValueError("glow must be rows of four finite numbers: the frame number, x, y, and an error above zero.")
    rows[:, 0] = (rows[:, 0] - (binning - 1) / 2) / binning
    return rows


def _held(hold: str | Iterable[str]) -> frozenset[str]:
    names = {
        choice(name, [*HOLDABLE, "all"], "quantity to hold") for name in ([hold] if isinstance(hold, str) else hold)
    }
    return frozenset(HOLDABLE if "all" in names else names)


def _bin_means(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return the mean of `values` [frame, ...] over the frames of each bin."""
    sums = np.add.reduceat(values, np.flatnonzero(np.diff(bins, prepend=-1)))
    return (sums.T / np.bincount(bins)).T


def _recorded(ratio: Any) -> float:
    """Return an exposure ratio as a plain number: 50% as 0.5, and a time in its own unit."""
    unit = unit_of(ratio)
    return float(in_unit_of(ratio, "" if unit is not None and unit.is_equivalent("") else None, "exposure_ratio"))


def _motion_in_a_bin(bins: Readings, sampling: float) -> np.ndarray:
    """Guess the star's rms (x, y) about its bin's mean, in pixels, from its steps between bins."""
    steps = np.diff(bins.star_xy(sampling)[bins.flags == 0], axis=0)
    return np.sqrt((steps**2).sum(axis=0) / max(2 * len(steps), 1))


def _pixel_scale(system: Optics, sampling: float, spectral: bool) -> float | None:
    """Return mas per pixel. Another sampling than the system's means resampled frames, unless they are spectral."""
    resolution = resolution_of(system)
    if spectral or resolution is None or sampling == system.sampling:
        return system.pixel_scale
    return resolution / sampling


def check_method(method: str, **quadrant_options: Any) -> None:
    """Refuse an unknown method, and options that it would ignore."""
    choice(method, ["fit", *METHODS], "method")
    for name, value in quadrant_options.items():
        if method == "fit" and value is not None:
            raise ValueError(f"{name} is for the quadrant methods. Leave it out, or choose one with method=.")


def inside_frame(vortex: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return positions [n, 2], if they are all within frames of this shape."""
    if (outside := ((vortex < 0) | (vortex > np.array(shape[:-3:-1]) - 1)).any(axis=1)).any():
        x, y = vortex[np.argmax(outside)]
        raise ValueError(
            f"vortex_xy ({x:g}, {y:g}) is outside frames {shape[-1]} pixels wide and {shape[-2]} high. It is (x, y), "
            "in zero-based pixels."
        )
    return vortex


def _per_channel(value: Any, shape: tuple[int, ...], name: str, dimensions: int) -> list[Any]:
    """Return one value for each channel, from one for all or from a sequence of them."""
    count = shape[0] if len(shape) == 4 else 1
    if value is None or len(shape) != 4 or (dimensions == 0 and count_axes(value) == 0):
        return [value] * count
    if count_axes(value[0]) < dimensions or len(value) != count:
        raise ValueError(f"The cube has {count} channels, so {name} needs one entry for each along its first axis.")
    if dimensions == 0 and (unit := unit_of(value)) is not None:  # a table's column drops its unit in a list
        return [entry * unit for entry in without_unit(value)]
    return list(value)


def count_axes(value: Any) -> int:
    """Return the number of axes, counting a Field's pixels as two and without stacking a list."""
    if isinstance(value, list | tuple):
        return 1 + (count_axes(value[0]) if value else 0)
    return np.ndim(value) if grid_of(value) is None else max(np.ndim(value), 2)


def _reference(reference: Any, cube: Cube) -> Cube | None:
    if reference is None:
        return None
    channels, own = open_channels(reference, "reference")
    if len(own) == 4 or own[-2:] != cube.shape[1:]:
        raise ValueError(f"The reference has shape {own}; its frames must be those of the cube, {cube.shape[1:]}.")
    return matched(channels[0], cube.unit, cube.grid, "reference")
