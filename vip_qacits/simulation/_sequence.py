"""Observing sequences with their truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import integer, number, pairs
from vip_qacits._work import map_chunks
from vip_qacits.optics._registry import SystemLike, get_system
from vip_qacits.simulation._conditions import Conditions
from vip_qacits.simulation._telescope import Telescope

_MAX_PIXELS = 2**31


@dataclass(frozen=True, eq=False)
class SimulatedSequence:
    """A simulated ADI sequence, as `simulate_sequence` returns it.

    Attributes
    ----------
    cube : ndarray, shape (n, y, x)
        The frames, in electrons.
    psf : ndarray
        The star without the mask, on the same flux scale, on the middle pixel.
    angles : ndarray, shape (n,)
        Derotation angles in degrees, as VIP takes them.
    tilt : ndarray, shape (n, 2)
        The star's true offset from the vortex, in lambda/D.
    vortex_xy, star_xy : ndarray, shape (n, 2)
        True positions, in pixels.
    sampling : float
        Pixels per lambda/D.
    """

    cube: np.ndarray
    psf: np.ndarray
    angles: np.ndarray
    tilt: np.ndarray
    vortex_xy: np.ndarray
    star_xy: np.ndarray
    sampling: float


def simulate_sequence(
    system: SystemLike,
    n_frames: int,
    conditions: Conditions | None = None,
    *,
    tilt: ArrayLike = (0, 0),
    vortex_xy: ArrayLike | None = None,
    field_rotation: float = 0.0,
    companions: ArrayLike = (),
    size: int | None = None,
    sampling: float | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> SimulatedSequence:
    """Simulate a pupil-stabilised sequence behind a vortex.

    Parameters
    ----------
    system : str or VortexSystem
        The coronagraph.
    n_frames : int
        Number of frames.
    conditions : Conditions, optional
        Aberrations, jitter, drift and noise; by default none.
    tilt : (x, y) or array of shape (n, 2), optional
        The star's offset from the vortex in lambda/D, before drift.
    vortex_xy : (x, y) or array of shape (n, 2), optional
        The vortex, in pixels; by default on ``size // 2``.
    field_rotation : float or Quantity, optional
        Total rotation of the sky, in degrees.
    companions : list of (separation, position angle, contrast), optional
        In lambda/D, in degrees from +y towards -x after derotation, and as a flux ratio.
    size : int, optional
        Pixels a side, up to 1024; by default enough for 8 lambda/D each way.
    sampling : float, optional
        Pixels per lambda/D; by default the system's.
    seed : int, optional
        Makes the sequence repeatable.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    SimulatedSequence
    """
    telescope = Telescope(get_system(system), conditions or Conditions(), size, sampling, seed)
    side = telescope.size
    count = integer(n_frames, "n_frames", 1, _MAX_PIXELS // side**2)
    tilts = pairs(tilt, count, "tilt")
    vortex = pairs((side // 2,) * 2 if vortex_xy is None else vortex_xy, count, "vortex_xy", "pix")
    angles = np.linspace(-0.5, 0.5, count) * number(field_rotation, "field_rotation", unit="deg")
    sources = np.array(companions, dtype=object)
    if sources.size and (sources.ndim != 2 or sources.shape[1] != 3):
        raise ValueError("companions must be a list of (separation, position angle, contrast).")
    units = {"separation": "", "position angle": "deg", "contrast": ""}
    separation, position_angle, contrast = (
        np.array([number(value, f"A companion's {name}", unit=unit) for value in column])
        for (name, unit), column in zip(units.items(), sources.reshape(-1, 3).T)
    )
    cube, psf = np.empty((count, side, side), np.float32), telescope.psf()

    def expose(part: slice) -> None:
        index = part.start
        telescope.advance()
        tilts[index] += telescope.drift
        turn = np.radians(position_angle - angles[index])
        seen = np.c_[-separation * np.sin(turn), separation * np.cos(turn), contrast]
        cube[index] = telescope.expose(tilts[index], vortex[index], seen)

    map_chunks(expose, count, 1, 1, "Simulating" if progress else None)
    star = vortex + tilts * telescope.sampling
    return SimulatedSequence(cube, psf, angles, tilts, vortex, star, telescope.sampling)
