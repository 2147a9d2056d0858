"""`TiltSensor`: one frame in, one tilt out, for a control loop."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import pair, unit_of
from vip_qacits._estimate import check_method, inside_frame
from vip_qacits._warnings import WarningRecord
from vip_qacits.frames._cube import Cube, matched, open_one_channel, spread
from vip_qacits.frames._fields import given_or_grid_sampling
from vip_qacits.instruments._systems import SystemLike, get_system
from vip_qacits.loop._live_quadrants import LiveQuadrants, outer_curve
from vip_qacits.loop._reading import Reading
from vip_qacits.loop._retraining import RetrainedFit
from vip_qacits.loop._trained_model import ENOUGH_FRAMES as ENOUGH_FRAMES
from vip_qacits.loop._trained_model import Setup, Vortex
from vip_qacits.optics._optics import sampling_of
from vip_qacits.quadrants._calibration import Calibration
from vip_qacits.quadrants._estimators import Estimator, zones_in_use
from vip_qacits.quadrants._flux import flux_on_scale_of
from vip_qacits.quadrants._zones import Zones

_MOST_PSF_FRAMES = 32  # as many as the star's flux is measured on


class TiltSensor:
    """An estimator that is prepared once, and then called with each new frame.

    Whatever a frame shows, the sensor answers with a `Reading`; only a frame of the wrong size or kind is an error.
    Beyond the range of a quadrant method, the reading is flagged and coarse, but points the right way, so that a
    loop pulls in. Hot pixels are interpolated by ``fit`` but, for speed, not by the quadrant methods. A sensor can
    be pickled, and ``fit`` is then trained again on the same frames.

    Parameters
    ----------
    system : str or VortexSystem
        The coronagraph.
    vortex_xy : (x, y), optional
        The vortex, in pixels, as from `find_vortex`. Without it, ``fit`` finds the vortex from the frames that it is
        trained on, which is slower and less precise. If the vortex moves later, ``fit`` follows it or flags the
        reading. The quadrant methods need it, and cannot tell a moved vortex from a tilt.
    method : {"fit", "dual", "inner", "outer", "cubic"}, optional
        The estimator.
    psf, flux, exposure_ratio, sampling, zones, calibration : optional
        As for `estimate_centering`.
    reference : array-like, optional
        Earlier frames. The quadrant methods take them as centred, and subtract their asymmetry. ``fit`` is trained
        on them, whatever their tilts; give it 16 or more.
    background : bool, optional
        Let a thread train ``fit``, so that no call with a frame waits for it. The old model answers meanwhile. While
        there is none, a reading has a flag and no position. For a real loop; a simulation is repeatable without it.

    Notes
    -----
    Without a `reference`, ``fit`` is trained on the first frame that shows a star, again on the next 3, and again on
    the next 16. After that it is trained only on 16 poor fits in a row. A model that was trained with the star off
    the mask, even from a `reference`, is replaced as the star comes in. A training takes seconds.
    """

    def __init__(
        self,
        system: SystemLike,
        vortex_xy: ArrayLike | None = None,
        *,
        method: str = "fit",
        psf: Any = None,
        flux: float | None = None,
        exposure_ratio: float = 1.0,
        sampling: float | None = None,
        zones: Zones | None = None,
        calibration: Calibration | None = None,
        reference: Any = None,
        background: bool = False,
    ) -> None:
        check_method(method, zones=zones, calibration=calibration)
        if vortex_xy is None and method != "fit":
            raise ValueError(f"The {method!r} method needs vortex_xy. Give it, or use method='fit', which finds it.")
        self._system = get_system(system)
        self._vortex = None if vortex_xy is None else Vortex(pair(vortex_xy, "vortex_xy", "pix"), np.zeros(2))
        self._background = background
        self._method = method
        self._sampling = sampling
        self._calibration = calibration
        self._zones = zones_in_use(self._system, zones, calibration)
        self._psf = None if psf is None else _copy_of_psf(psf)
        self._flux = flux
        self._exposure_ratio = exposure_ratio
        self._measure: RetrainedFit | LiveQuadrants | None = None
        self._shape: tuple[int, ...] = ()
        self._unit = None
        self._grid = None
        self._prepared: Setup | Estimator | None = None
        if reference is not None:
            self._start(open_one_channel(reference, "reference"), True)
        elif sampling is not None or self._system.sampling is not None:
            # Wrong arguments are refused and slow work is done now, rather than inside the loop.
            self._prepared = self._prepare(None)
            if isinstance(self._prepared, Estimator):
                outer_curve(self._prepared)

    def _prepare(self, cube: Cube | None) -> Setup | Estimator:
        """Return what the fit is told, or else the quadrant estimator. Frames may bring a grid or a unit."""
        system = self._system
        zones = self._zones
        sampling = sampling_of(system, given_or_grid_sampling(self._sampling, cube and cube.grid, system))
        flux = flux_on_scale_of(cube, self._psf, self._flux, self._exposure_ratio, system, sampling, zones)
        if self._method == "fit":
            return Setup(system, sampling, flux)
        return Estimator(system, self._method, sampling, zones, self._calibration, flux)

    def _start(self, cube: Cube, is_reference: bool) -> RetrainedFit | LiveQuadrants:
        if self._vortex is not None:
            inside_frame(self._vortex.xy[None], cube.shape)
        only_numbers = cube.unit is None and cube.grid is None and unit_of(self._exposure_ratio) is None
        prepared: Any = self._prepared if self._prepared and only_numbers else self._prepare(cube)
        if self._method != "fit" and self._vortex is not None:
            self._measure = LiveQuadrants(prepared, self._vortex, cube, is_reference)
        else:
            self._measure = RetrainedFit(prepared, self._vortex, cube if is_reference else None, self._background)
        self._shape = cube.shape[1:]
        self._unit = cube.unit
        self._grid = cube.grid
        return self._measure

    def __call__(self, frame: Any) -> Reading:
        """Measure one frame.

        Parameters
        ----------
        frame : array of shape (y, x), or hcipy.Field
            Always of one size. For the quadrant methods, with its background subtracted.

        Returns
        -------
        Reading
        """
        if self._measure is not None and type(frame) is np.ndarray and frame.shape == self._shape:
            return self._measure(frame)
        cube = open_one_channel(frame, "frame")
        if len(cube) != 1:
            raise ValueError(f"The frames have shape {cube.shape}; a sensor takes one [y, x] at a time.")
        measure, frames = self._accept(cube)
        return measure(frames[0])

    def _accept(self, cube: Cube) -> tuple[RetrainedFit | LiveQuadrants, np.ndarray]:
        """Return what measures frames like these, and their pixels in the sensor's unit."""
        measure = self._measure or self._start(cube, False)
        if cube.shape[1:] != self._shape:
            raise ValueError(
                f"The frame has shape {cube.shape[1:]}, but this sensor is for {self._shape}. Make a new one."
            )
        return measure, matched(cube, self._unit, self._grid, "frame").read(slice(0, len(cube)))

    def train(self, frames: Any) -> None:
        """Train ``fit`` now, on frames that are at hand. Unlike that of a `reference`, their model may be replaced.

        Parameters
        ----------
        frames : array-like, shape (n, y, x)
            If they show no star, nothing changes.
        """
        measure, pixels = self._accept(open_one_channel(frames, "cube"))
        if not isinstance(measure, RetrainedFit):
            raise ValueError(f"The {self._method!r} method is not trained. Give centred frames as reference=.")
        measure.train(pixels)

    def move_vortex(self, vortex_xy: ArrayLike, error: ArrayLike = (0, 0)) -> None:
        """Take the vortex to be at a new place, as when new sky frames show its glow there.

        Parameters
        ----------
        vortex_xy : (x, y)
            In pixels. Until it has trained again, ``fit`` follows a move of up to about 1 lambda/D.
        error : (x, y), optional
            Its 1-sigma error in pixels, which ``fit`` adds to that of its readings.
        """
        vortex = Vortex(pair(vortex_xy, "vortex_xy", "pix"), pair(error, "error", "pix"))
        if self._measure is not None:
            inside_frame(vortex.xy[None], self._shape)
            self._measure.move_vortex(vortex)
        self._vortex = vortex

    @property
    def training(self) -> bool:
        """Whether a training in the background has begun, whose model is not yet in use."""
        return isinstance(self._measure, RetrainedFit) and self._measure.training

    def wait(self) -> None:
        """Wait for any training in the background, and use its model."""
        if isinstance(self._measure, RetrainedFit):
            self._measure.wait()

    @property
    def warnings(self) -> list[WarningRecord]:
        """The warnings about the model that is in use. Each kind is also raised once."""
        return self._measure.warnings if isinstance(self._measure, RetrainedFit) else []


def _copy_of_psf(psf: Any) -> Cube:
    """Return the PSF in memory, since its file may be closed before the first frame says what scale it is on."""
    cube = open_one_channel(psf, "PSF")
    return Cube(cube.read(spread(len(cube), _MOST_PSF_FRAMES)), unit=cube.unit, grid=cube.grid)
