"""`reference_library`: the frames of other stars, on one flux scale and registered on the vortex."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vip_qacits._arguments import integer
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import given_optics
from vip_qacits.centering._measured_cube import measured_frames, registered_frames
from vip_qacits.centering._photometry import good_frames, usual_flux
from vip_qacits.frames._cube import spread
from vip_qacits.frames._registration import fill_missing, middle_square, usable_pixels
from vip_qacits.optics._optics import optical_train

_SAME_SAMPLING = 0.015  # this moves the ring at 3 lambda/D by 0.05; recalibrations of a pixel scale are smaller
_SAME_STOP = 0.04  # of its diameter or area; fits of one stop on different nights agree within this
_SMALLEST_CROP = 5  # pixels


class Setup(NamedTuple):
    """What must be the same on two nights for the starlight to look the same, and what to call the night."""

    name: str
    system: str
    sampling: float
    mask: str
    stop_diameter: float
    stop_area: float
    fitted_diameter: float  # of the stop, as the frames show it; NaN if it was not fitted
    background_subtracted: bool | None  # None if the files do not say

    @classmethod
    def of(cls, name: str, centering: Centering) -> "Setup":
        """Describe a night. The stop is known by its size and its area, which stay the same as the pupil turns."""
        optics = given_optics(centering)
        train = optical_train(optics)
        mask = optics.mask if optics.mask == "fqpm" else f"{optics.mask} of charge {optics.charge}"
        area = float(train.stop.sum()) * train.step**2
        fitted_diameter = centering.parameters.get("instrument", {}).get("stop_outer", [math.nan])[0]
        subtracted = centering.parameters.get("background_subtracted")
        return cls(
            name, centering.system, centering.sampling, mask, optics.lyot_outer, area, fitted_diameter, subtracted
        )

    def check_like(self, other: "Setup") -> None:
        """Refuse this night if its images cannot be subtracted from the other's."""
        if {self.background_subtracted, other.background_subtracted} == {True, False}:
            without, with_it = (self, other) if self.background_subtracted else (other, self)
            raise ValueError(
                f"The background was subtracted from {without.name} but not from {with_it.name}, so it would be taken "
                "for starlight. Read the second again with its background frames, as sky= with subtract_sky=True."
            )
        stop_ratios = np.array([self.stop_diameter / other.stop_diameter, self.stop_area / other.stop_area])
        if abs(self.sampling / other.sampling - 1) > _SAME_SAMPLING:
            what = "sampling"
            values = f"{self.sampling:.3f} pixels per lambda/D, against {other.sampling:.3f}"
        elif self.mask != other.mask:
            what = "mask"
            values = f"{self.mask}, against {other.mask}"
        elif abs(stop_ratios - 1).max() > _SAME_STOP:
            what = "Lyot stop"
            values = f"that of {self.system}, with {stop_ratios[1]:.2f} times the open area of that of {other.system}"
        elif abs(self.fitted_diameter / other.fitted_diameter - 1) > _SAME_STOP:
            what = "Lyot stop"
            values = (
                f"the frames show one of {self.fitted_diameter:.3f} D, against {other.fitted_diameter:.3f}; if it is "
                "the same, measure both with hold='stop_size'"
            )
        else:
            return
        raise ValueError(
            f"The starlight does not look the same, as {self.name} has another {what} than {other.name} ({values}). "
            "Use only nights that were taken with one filter, camera, mask and stop."
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReferenceLibrary:
    """Reference frames for RDI, as `reference_library` returns them. Indexing it by frames gives a library.

    Attributes
    ----------
    frames : ndarray of float32, shape (m, side, side)
        Over the star's median flux on their night, with the vortex on the middle pixel. A value that is missing is its
        pixel's mean over the other frames.
    usable : ndarray of bool, shape (side, side)
        The pixels that have a value in most frames.
    nights : ndarray of str, shape (m,)
        The name of each frame's night.
    tilt, jitter : ndarray
        Those of each frame, as in `Centering`.
    setup : tuple
        The sampling, mask and stop that the nights share.
    centering : Centering
        That of the first night, with the optics and the wavefront that its fit found.
    """

    frames: np.ndarray
    usable: np.ndarray
    nights: np.ndarray
    tilt: np.ndarray
    jitter: np.ndarray
    setup: Setup
    centering: Centering

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, frames: Any) -> "ReferenceLibrary":
        index = np.atleast_1d(np.arange(len(self))[frames])
        chosen = {name: getattr(self, name)[index] for name in ("frames", "nights", "tilt", "jitter")}
        return dataclasses.replace(self, **chosen)

    def __repr__(self) -> str:
        side = len(self.usable)
        return (
            f"<ReferenceLibrary of {len(self)} frames of {side} x {side} pixels, from {len(set(self.nights))} nights>"
        )


def reference_library(nights: Any, *, crop: int | None = None, progress: bool = False) -> ReferenceLibrary:
    """Gather the good frames of reference stars, for reference-star differential imaging (RDI).

    The starlight that leaks near the mask is fixed to the vortex and not to the star, so the frames are registered on
    the vortex. Each night is divided by its star's flux, so that a bright one does not take all the components.

    Parameters
    ----------
    nights : iterable of (cube, Centering), or a mapping from names to them
        Each cube as it was measured: calibrated and without its sky, but not recentred. They are read one at a time,
        so a generator keeps only one open.
    crop : int, optional
        Keep a square of this many pixels a side about the vortex; an even number is raised by one. By default it is the
        size of the smallest frames.
    progress : bool, optional
        Show progress bars.

    Returns
    -------
    ReferenceLibrary
        For `subtract_references`, `closest_references`, and the ``library`` of `fit_companion` and `contrast_curve`.

    Raises
    ------
    ValueError
        If a night has another sampling, mask or Lyot stop than the first, or if only one of them has lost its
        background. The message names it.
    """
    largest_half = math.inf if crop is None else integer(crop, "crop", _SMALLEST_CROP) // 2
    setups: list[Setup] = []
    blocks = []
    kept = []
    has_names = isinstance(nights, Mapping)
    for key, pair in nights.items() if has_names else enumerate(nights):
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Centering)):
            raise TypeError("Each night must be a pair of a cube and its Centering, as in [(cube, centering)].")
        cube, centering = pair
        file = f" ({centering.files[0]})" if any(centering.files[:1]) else ""
        name = str(key) if has_names else f"night {key}{file}"
        setups.append(Setup.of(name, centering))
        # The first night that tells of its background stands for the library.
        first = next((setup for setup in setups if setup.background_subtracted is not None), setups[0])
        setups[-1].check_like(first)
        try:
            night = measured_frames(cube, centering)
            good = np.flatnonzero(good_frames(centering))
            if math.isnan(flux := usual_flux(centering)):
                raise ValueError("Its centering has no flux to scale it by. Measure it with estimate_centering.")
        except ValueError as error:
            raise ValueError(f"{name} cannot be used. {error}") from None
        half = int(min(max(centering.frame_shape) // 2, largest_half))
        blocks.append((registered_frames(night, centering, "vortex", good, half, progress) / flux).astype(np.float32))
        kept.append(centering[good])
    if not blocks:
        raise ValueError("There are no nights. Give a list of (cube, centering) pairs.")
    half = min(block.shape[-1] for block in blocks) // 2
    frames = np.concatenate([middle_square(block, half) for block in blocks])
    known = np.isfinite(frames)
    return ReferenceLibrary(
        frames=fill_missing(frames, known),
        usable=usable_pixels(known),
        nights=np.repeat([setup.name for setup in setups], [len(block) for block in blocks]),
        tilt=np.concatenate([centering.tilt for centering in kept]),
        jitter=np.concatenate([centering.jitter for centering in kept]),
        setup=first._replace(name="the library"),
        centering=kept[0],
    )


def closest_references(target: Centering, reference: Centering | ReferenceLibrary, count: int) -> np.ndarray:
    """Choose the frames of a reference star whose pointing and jitter are most like those of the target's.

    Each good frame of the target in turn takes the nearest reference frame that is still free, so the choice
    covers the target's whole range of pointing.

    Parameters
    ----------
    target : Centering
        Of the target's cube.
    reference : Centering or ReferenceLibrary
        That of the reference star's cube, or a library of many nights.
    count : int
        How many frames to choose.

    Returns
    -------
    ndarray of int
        Sorted frame numbers. ``cube[..., chosen, :, :]`` takes them from a 3-D or a 4-D cube, for VIP's ``cube_ref``,
        and ``library[chosen]`` takes them from a library.
    """
    if isinstance(reference, ReferenceLibrary):
        Setup.of("the target", target).check_like(reference.setup)
        candidates = np.arange(len(reference))
    else:
        candidates = np.flatnonzero(reference.good)
    if not target.good.any() or len(candidates) < integer(count, "count", 1):
        raise ValueError(
            f"{count} frames were asked for, from {len(candidates)} good reference frames and for "
            f"{target.good.sum()} good target frames. Ask for fewer, or loosen the selection."
        )
    wanted = np.c_[target.tilt, target.jitter][target.good]
    offered = np.c_[reference.tilt, reference.jitter][candidates]
    used = np.isfinite(wanted).all(axis=0) & np.isfinite(offered).all(axis=0)
    free = np.ones(len(candidates), bool)
    for frame in np.resize(spread(len(wanted), int(count)), int(count)):
        distance = ((offered - wanted[frame])[:, used] ** 2).sum(axis=1)
        free[np.argmin(np.where(free, distance, np.inf))] = False
    return candidates[~free]
