"""Simulated observations with their truth: an observing sequence, and a closed pointing loop."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable, Table
from numpy.typing import ArrayLike

from vip_qacits._arguments import integer, number, pairs
from vip_qacits._work import map_chunks
from vip_qacits.instruments._systems import SystemLike
from vip_qacits.loop._controller import PointingController
from vip_qacits.loop._reading import Reading
from vip_qacits.simulation._telescope import Conditions, Telescope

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


def _companions(companions: Any, distances: dict[str, float]) -> np.ndarray:
    """Return rows of separation (lambda/D), position angle (degrees) and contrast, from a list or a table."""
    if isinstance(companions, Table):  # whose rows do not know their columns' units
        companions = QTable(companions)
    rows = []
    for companion in companions:
        if np.isscalar(companion) or len(companion) != 3:
            raise ValueError("companions must be a list of (separation, position angle, contrast).")
        separation, position_angle, contrast = companion
        rows.append(
            (
                number(separation, "A companion's separation", equivalents=distances),
                number(position_angle, "A companion's position angle", unit="deg"),
                number(contrast, "A companion's contrast"),
            )
        )
    return np.reshape(rows, (-1, 3))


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
        The star's offset from the vortex before drift: in lambda/D, or a Quantity in pixels or an angle.
    vortex_xy : (x, y) or array of shape (n, 2), optional
        The vortex, in pixels; by default on ``size // 2``.
    field_rotation : float or Quantity, optional
        Total rotation of the sky, in degrees.
    companions : list of (separation, position angle, contrast), optional
        In lambda/D, in degrees from +y towards -x after derotation, and as a flux ratio; or as Quantities.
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
    telescope = Telescope(system, conditions, size, sampling, seed)
    side = telescope.size
    count = integer(n_frames, "n_frames", 1, _MAX_PIXELS // side**2)
    tilts = pairs(tilt, count, "tilt", "", telescope.units)
    vortex = pairs((side // 2,) * 2 if vortex_xy is None else vortex_xy, count, "vortex_xy", "pix")
    angles = np.linspace(-0.5, 0.5, count) * number(field_rotation, "field_rotation", unit="deg")
    separation, position_angle, contrast = _companions(companions, telescope.units).T
    cube = np.empty((count, side, side), np.float32)
    psf = telescope.psf()

    def expose(part: slice) -> None:
        index = part.start
        tilts[index] += telescope.advance()
        turn = np.radians(position_angle - angles[index])
        seen = np.c_[-separation * np.sin(turn), separation * np.cos(turn), contrast]
        cube[index] = telescope.expose(tilts[index], vortex[index], seen)

    map_chunks(expose, count, 1, 1, "Simulating" if progress else None)
    star = vortex + tilts * telescope.sampling
    return SimulatedSequence(cube, psf, angles, tilts, vortex, star, telescope.sampling)


@dataclass(frozen=True, eq=False)
class LoopHistory:
    """What `simulate_loop` recorded. Each array has shape (steps, 2) and is in lambda/D.

    Attributes
    ----------
    tilt : ndarray
        The star's true offset in each frame.
    measured : ndarray
        What the sensor made of it.
    correction : ndarray
        The sum of the moves that had taken effect.
    """

    tilt: np.ndarray
    measured: np.ndarray
    correction: np.ndarray


def simulate_loop(
    system: SystemLike,
    sensor: Callable[[np.ndarray], Any],
    steps: int,
    conditions: Conditions | None = None,
    *,
    tilt: ArrayLike = (0, 0),
    controller: Callable[[np.ndarray], np.ndarray] | None = None,
    delay: int = 0,
    size: int | None = None,
    sampling: float | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> LoopHistory:
    """Close a pointing loop on simulated frames.

    Parameters
    ----------
    system : str or VortexSystem
        The coronagraph.
    sensor : callable
        A `TiltSensor`, or any function from a frame to a tilt. The vortex is on pixel ``size // 2``, and the star's
        image off the mask is ``conditions.flux * system.psf()``. Flagged tilts are used too, unless NaN.
    steps : int
        Number of frames.
    conditions : Conditions, optional
        Aberrations, jitter, drift and noise; by default none.
    tilt : (x, y) or array of shape (steps, 2), optional
        Where the star would be without the loop and before drift: in lambda/D, or a Quantity in pixels or an angle.
    controller : callable, optional
        From a tilt to a move; by default a new `PointingController`.
    delay : int, optional
        Frames that are taken before a move has effect.
    size, sampling, seed, progress : optional
        As for `simulate_sequence`.

    Returns
    -------
    LoopHistory
    """
    telescope = Telescope(system, conditions, size, sampling, seed)
    count = integer(steps, "steps", 1, 10**7)
    control = controller or PointingController()
    start = pairs(tilt, count, "tilt", "", telescope.units)
    history = LoopHistory(start, np.empty((count, 2)), np.empty((count, 2)))
    pending = deque([np.zeros(2)] * integer(delay, "delay", 0, 10**4))
    correction = np.zeros(2)

    def step(part: slice) -> None:
        index = part.start
        history.correction[index] = correction
        history.tilt[index] += telescope.advance() + correction
        reading = sensor(telescope.expose(history.tilt[index], np.full(2, telescope.size // 2)))
        history.measured[index] = reading.tilt if isinstance(reading, Reading) else reading
        pending.append(control(history.measured[index].copy()))
        correction[:] += pending.popleft()

    map_chunks(step, count, 1, 1, "Closing the loop" if progress else None)
    return history
