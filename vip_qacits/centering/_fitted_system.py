"""The system that a centering was measured with, and the same system and its aberrations as the fit found them."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from vip_qacits.frames._rotation import rotate
from vip_qacits.instruments._systems import SystemLike, from_json, get_optics, get_system, to_json
from vip_qacits.optics._imaging import OpticalTrain, centred_axis
from vip_qacits.optics._lyot_stop import STOP_TERMS, LyotStop
from vip_qacits.optics._optics import Optics, description_of, resolution_of, unpacked

if TYPE_CHECKING:
    from vip_qacits.centering._centering import Centering
    from vip_qacits.optics._system import VortexSystem

# The numbers of a system that a centering shows in its parameters.
RECORDED = ("charge", "mask", "leakage", "bandwidth", "diameter", "wavelength", "lyot_outer", "rotation")
# The (n, m) of the polynomials that are reported, from focus to the fifth radial order. A negative m is a sine.
ORDERS = [(n, m) for n in range(2, 6) for m in range(-n, n + 1, 2)]
_SAME_STOP = 0.003  # D: a stop's measured diameter depends this much on how it is turned


def record_of(system: Optics) -> dict[str, Any]:
    """Return the parameters that record a system. A `Centering` takes the entry `system_record` out of them."""
    return {name: getattr(system, name) for name in RECORDED} | {"system_record": to_json(system)}


def given_optics(centering: "Centering", system: SystemLike | None = None) -> Optics:
    """Return `system`, or else the one that was given to `estimate_centering`. A preset's optics load no HCIPy."""
    if system is not None:
        return get_optics(system)
    if centering.system_record:
        return from_json(centering.system_record)
    # An older file has only the system's name, and some of its numbers.
    recorded = centering.parameters
    named = get_optics(centering.system)
    changes = {key: recorded[key] for key in RECORDED if recorded.get(key, getattr(named, key)) != getattr(named, key)}
    if abs(changes.pop("lyot_outer", named.lyot_outer) - named.lyot_outer) > _SAME_STOP:
        raise ValueError(
            f"This centering was measured with another Lyot stop than that of {centering.system!r}. Pass the system "
            "that was given to estimate_centering, as system=."
        )
    return get_optics(centering.system, **changes)


def fitted_system(centering: "Centering", system: SystemLike | None = None) -> "VortexSystem":
    """Return the system with what the fit found. Any other system than the one measured with is returned as it is."""
    given = get_system(given_optics(centering, system))
    recorded = centering.parameters
    if "instrument" not in recorded:
        return given
    if system is not None:
        same_stop = abs(given.lyot_outer - recorded["lyot_outer"]) <= _SAME_STOP
        if not (given.name == centering.system and same_stop and given.rotation == recorded["rotation"]):
            return given
    instrument = recorded["instrument"]
    return _redrawn(
        given,
        stop_changes=tuple(recorded["stop_changes"][name] for name in STOP_TERMS),
        rotation=recorded["rotation_found"],
        mirrored=instrument["mirrored"],
        sampling=instrument["sampling"][0],
        phase_step=instrument.get("phase_step", [None])[0],
        pixel_scale=centering.pixel_scale,
    )


@lru_cache(maxsize=4)
def _redrawn(
    system: "VortexSystem",
    stop_changes: tuple[float, ...],
    rotation: float,
    mirrored: bool,
    sampling: float,
    phase_step: float | None,
    pixel_scale: float | None,
) -> "VortexSystem":
    """Return a system with what the fit found of it, in frames of this `pixel_scale`."""
    description = description_of(system)
    masks = {name: unpacked(text) for name, text in description["masks"].items()}  # before they are turned
    pixels = len(masks["lyot_stop"])
    axis = centred_axis(pixels, description["grid_width"] / pixels)
    stop = LyotStop(masks["lyot_stop"], abs(masks["pupil"]), axis)
    masks["lyot_stop"] = stop.redrawn(np.array(stop_changes), system.rotation).clip(0, 1)
    changes: dict[str, Any] = {name: np.fliplr(mask) if mirrored else mask for name, mask in masks.items()}
    changes["grid_width"] = description["grid_width"]
    fitted = ["lyot_stop", "lyot_inner", "lyot_outer", "rotation"]

    wavelength = system.wavelength
    if (resolution := resolution_of(system)) and wavelength and pixel_scale:
        # A pixel scale is known from astrometry, far better than a filter's mean wavelength for this star.
        wavelength *= sampling * pixel_scale / resolution
        changes |= {"wavelength": wavelength, "pixel_scale": pixel_scale, "bandwidth": system.bandwidth}

    # The fit turns and mirrors whole images, so the phase mask goes along.
    if system.mask == "scalar_vortex" and mirrored:
        changes["charge"] = -system.charge
    if system.mask == "fqpm":
        to_pupil = system.mask_angle - system.rotation
        if mirrored:  # which also exchanges the two pairs of quadrants
            changes["mask_angle"] = rotation - to_pupil + 90
        elif description["arguments"]["mask_angle"] != "pupil":
            changes["mask_angle"] = rotation + to_pupil
        if phase_step is not None:
            changes["phase_step"] = np.copysign(phase_step, system.phase_step)
            fitted.append("phase_step")
            if system.mask_wavelength:
                changes["mask_wavelength"] = wavelength
    sources = dict(system.sources) | dict.fromkeys(fitted, "fitted")
    name = f"{system.name.removesuffix(' (fitted)')} (fitted)"
    return system.replace(**changes, rotation=rotation, name=name, sources=sources)


def zernikes(points: np.ndarray) -> np.ndarray:
    """Return [point, polynomial]: those of ORDERS, with unit rms on the pupil's disc, at (x, y) in D."""
    radius = 2 * np.hypot(*points.T)[:, None]
    azimuth = np.arctan2(points[:, 1:], points[:, :1])
    n, m = np.transpose(ORDERS)
    radial = radius ** abs(m) * special.eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radius**2 - 1)
    around = np.where(m < 0, np.sin(-m * azimuth), np.cos(m * azimuth))
    return np.sqrt(np.where(m, 2, 1) * (n + 1)) * radial * around


def static_phase(
    centering: "Centering", train: OpticalTrain, rotation: float, side: str = "before_mask", odd_only: bool = False
) -> np.ndarray:
    """Return the aberration on one `side` of the mask, in radians on the pupil of a `train`. It is zero without a fit.

    That pupil is turned by `rotation` degrees.
    """
    terms = centering.parameters.get("wavefront", {}).get(side, {}).get("zernike")
    x, y = np.meshgrid(train.axis, train.axis)
    if not terms:
        return np.zeros(x.shape, np.float32)
    # The polynomials are along the axes of the system as it was given. Undo the turn and the mirroring since then.
    points = rotate(np.c_[x.ravel(), y.ravel()], -np.radians(rotation))
    if centering.parameters.get("instrument", {}).get("mirrored"):
        points[:, 0] *= -1
    points = rotate(points, np.radians(centering.parameters.get("rotation", 0)))
    values = {(n, m): value for n, m, value, _ in terms if n % 2 or not odd_only}
    phase = zernikes(points) @ [values.get(order, 0) for order in ORDERS]
    # A tilt across the pupil is part of the star's position.
    planes = np.c_[np.ones(len(points)), points]
    weights = np.sqrt(train.pupil.ravel())
    tilt = np.linalg.lstsq(planes * weights[:, None], phase * weights, rcond=None)[0]
    return np.asarray(phase - planes @ tilt, np.float32).reshape(x.shape)
