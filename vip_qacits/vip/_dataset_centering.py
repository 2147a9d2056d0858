"""How a dataset's centering follows what VIP does to the frames.

Its ``parameters`` also note how it was measured, and whether the frames have moved. The note is saved with the
centering. It holds a checksum of each argument, since some of them are whole images.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._centering import Centering, move_vortex
from vip_qacits.centering._fitted_system import given_optics
from vip_qacits.instruments._systems import SystemLike, get_optics, to_json
from vip_qacits.vip._steps import KEYWORDS

# Rounding the new size makes the factors along x and y differ by a few percent, which one sampling can stand for.
_MOST_ANISOTROPY = 0.05


def _checksum(value: Any) -> str:
    try:
        content = np.asarray(value, dtype=np.float32).tobytes() + str(getattr(value, "unit", "")).encode()
    except (TypeError, ValueError):
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:12]


def noted(centering: Centering, options: dict[str, Any]) -> Centering:
    """Return a new measurement with a note of the arguments that `estimate_centering` was given."""
    note = {"arguments": {name: _checksum(value) for name, value in options.items()}, "moved": False}
    return dataclasses.replace(centering, parameters={**centering.parameters, "dataset": note})


def noted_as_moved(centering: Centering, recentred: bool = False) -> Centering:
    """Note that the frames were shifted or turned; and for the tools that take a cube, where a `recentred` star is."""
    parameters = {**centering.parameters, "dataset": centering.parameters.get("dataset", {}) | {"moved": True}}
    if recentred:
        parameters["recentered_on"] = [side // 2 for side in centering.frame_shape[::-1]]
    return dataclasses.replace(centering, parameters=parameters)


def is_other_system(centering: Centering, system: SystemLike) -> bool:
    """Say whether the measurement was made with other optics than these."""
    # A stored record has its masks rounded, so it is compared as text. One from an older release is written anew.
    record = to_json(get_optics(system))
    return record != centering.system_record and record != to_json(given_optics(centering))


def changed_options(centering: Centering, options: dict[str, Any]) -> list[str]:
    """Return the names of the arguments that the measurement was not made with."""
    recorded = {name: _checksum(value) for name, value in (KEYWORDS | {"method": centering.method}).items()}
    recorded |= centering.parameters.get("dataset", {}).get("arguments", {})
    return [name for name, value in options.items() if name != "nproc" and recorded[name] != _checksum(value)]


def mapping(shape: tuple[int, int], resample: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (x, y) factors and offsets from old pixels to new ones.

    Each of VIP's libraries keeps another point fixed, and ndimage's factor is not quite the one asked for. So two
    Gaussian spots are rescaled, to see where they go. They are six widths from the edges, so that none is cut.
    """
    sides = np.array(shape[::-1])
    (y, x) = np.indices(shape)
    before = np.outer([3 / 8, 5 / 8], sides - 1)
    widths = sides / 16
    spots = [np.exp(-(((x - x0) / widths[0]) ** 2 + ((y - y0) / widths[1]) ** 2) / 2) for x0, y0 in before]
    resampled = resample(np.array(spots))
    after = np.array([ndimage.center_of_mass(spot**2)[::-1] for spot in resampled])
    factors = (after[1] - after[0]) / (before[1] - before[0])
    return factors, after[0] - factors * before[0]


def rescaled(
    centering: Centering, factors: np.ndarray, offsets: np.ndarray, shape: tuple[int, int]
) -> Centering | None:
    """Return the centering after a `mapping` to frames of that shape; None if the pixels are no longer square."""
    if abs(factors[0] / factors[1] - 1) > _MOST_ANISOTROPY:
        statement = (
            "The frames were stretched more along one axis, which a Centering cannot describe, so it is now None."
        )
        warn(WarningRecord("stretched_frames", statement, "Rescale both axes alike."))
        return None
    factor = float(factors.mean())
    parameters = dict(centering.parameters)
    for name, times in {"vortex_wander": factor, "pixel_matrix": 1 / factor}.items():
        if parameters.get(name) is not None:
            parameters[name] = np.multiply(parameters[name], times).tolist()
    if "recentered_on" in parameters:
        parameters["recentered_on"] = (parameters["recentered_on"] * factors + offsets).tolist()
    if "sampling" in (instrument := parameters.get("instrument", {})):
        parameters["instrument"] = instrument | {"sampling": np.multiply(instrument["sampling"], factor).tolist()}
    return move_vortex(
        centering,
        centering.vortex_xy * factors + offsets,
        parameters,
        star_err=centering.star_err * factors,
        star_sys_err=centering.star_sys_err * factors,
        sampling=centering.sampling * factor,
        pixel_scale=centering.pixel_scale and centering.pixel_scale / factor,
        frame_shape=shape,
    )
