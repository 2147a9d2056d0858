"""What each frame does to a companion: where it puts it, and how bright and sharp it makes it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from vip_qacits._records import PerFrame
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._measured_cube import positions_of
from vip_qacits.centering._photometry import in_pixels
from vip_qacits.frames._rotation import rotate
from vip_qacits.optics._optics import Optics


def sky_offset(separation: float, position_angle: float) -> np.ndarray:
    """Return the (x, y) from the star in the derotated image, where north is +y and east is -x."""
    return rotate([0, separation], math.radians(position_angle))


def polar(sky_xy: np.ndarray) -> tuple[float, float]:
    """Return the separation and position angle of such an offset."""
    return math.hypot(*sky_xy), math.degrees(math.atan2(-sky_xy[0], sky_xy[1])) % 360


def checked_separation(centering: Centering, separation: Any, innermost: float = 0.0) -> float:
    """Return a separation in pixels, if it is from `innermost` lambda/D out to the furthest corner of any frame."""
    pixels = in_pixels(centering, separation)
    star = positions_of(centering, "star")
    low = innermost * centering.sampling
    high = np.hypot(*np.maximum(star, centering.frame_shape[::-1] - star).T).max()
    if not 0.999 * low <= pixels <= high:
        raise ValueError(
            f"The separation is {pixels:g} pixels; it must be from {low:.1f} ({innermost:g} lambda/D) to {high:.0f}, "
            "the frame's corner. Give it in pixels, or as a Quantity such as 450 * u.mas."
        )
    return pixels


def edge_transmission(optics: Optics, offsets: np.ndarray) -> np.ndarray:
    """Return what the edges of a four-quadrant mask leave of a source's peak, at `offsets` [..., 2] in lambda/D.

    The amplitude is the share of the source's image on one side of an edge, less that on the other. That has a
    closed form for a square aperture, which a round one follows to a few percent. A vortex has no edges.
    """
    if optics.mask != "fqpm":
        return np.ones(offsets.shape[:-1])
    phase = 2 * math.pi * optics.lyot_outer * rotate(offsets, -math.radians(optics.mask_angle))
    amplitude = 2 / math.pi * (special.sici(phase)[0] - np.sin(phase / 2) * np.sinc(phase / (2 * math.pi)))
    return amplitude.prod(axis=-1) ** 2


@dataclass(frozen=True, eq=False)
class Exposures(PerFrame):
    """The state of each frame.

    Attributes
    ----------
    star, vortex : ndarray, shape (n, 2)
        In pixels.
    flux, seeing : ndarray
        The star's flux and the variance of the wavefront, each over that of the median frame.
    jitter : ndarray
        The blur of the companion's core, rms per axis in lambda/D.
    angle : ndarray
        The derotation angle, in degrees.
    pupil_turn : ndarray
        How far the pupil is turned from that of the model's optics, in radians.
    to_detector : ndarray, shape (n, 2, 2)
        From an offset on the sky to one on the detector; see `sky_to_detector`.
    """

    star: np.ndarray
    vortex: np.ndarray
    flux: np.ndarray
    seeing: np.ndarray
    jitter: np.ndarray
    angle: np.ndarray
    pupil_turn: np.ndarray
    to_detector: np.ndarray

    def __len__(self) -> int:
        return len(self.flux)

    def binned(self, bins: list[np.ndarray]) -> "Exposures":
        """Return the mean state of each group of frames."""
        columns = vars(self).values()
        return Exposures(*(np.array([column[frames].mean(axis=0) for frames in bins]) for column in columns))

    def moved(self, shifts: np.ndarray) -> "Exposures":
        """Return the state of the same frames once they are shifted by (x, y) pixels, all alike or each by its own."""
        return replace(self, star=self.star + shifts, vortex=self.vortex + shifts)

    def positions(self, sky_xy: np.ndarray) -> np.ndarray:
        """Return the (x, y) in each frame of a source that is `sky_xy` from the star after derotation."""
        return self.star + self.to_detector @ sky_xy
