"""`TiltEstimator`: the sensor as HCIPy's loops expect it."""

from typing import Any

import hcipy
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from vip_qacits._arguments import positive
from vip_qacits.frames._cube import Cube, open_one_channel
from vip_qacits.instruments._systems import SystemLike, get_system
from vip_qacits.loop._reading import Reading
from vip_qacits.loop._sensor import TiltSensor
from vip_qacits.optics._optics import Optics, optical_train
from vip_qacits.optics.elements._apertures import Aperture
from vip_qacits.optics.elements._pupil_grids import axes_in_d

_DAMPING = 1e-7  # of the strongest actuator's power: it keeps those that barely touch the pupil from large strokes
_MOST_RESIDUAL = 0.3  # of the tilt's rms: a mirror that errs by more would add an aberration with every correction


def _tilt_commands(mirror: hcipy.DeformableMirror, system: Optics) -> np.ndarray:
    """Return [actuator, (x, y)]: the commands whose surface best matches a slope of one across D, within the pupil."""
    x, y = axes_in_d(mirror.input_grid, system.diameter, "mirror")
    train = optical_train(system)
    weights = Aperture(train.pupil, train.axis, train.axis).sampled(x, y).ravel()
    weights /= weights.sum()
    planes = np.reshape(np.meshgrid(x, y), (2, -1)).T
    planes -= weights @ planes
    modes = mirror.influence_functions.transformation_matrix
    weighted = sparse.diags(weights) @ modes
    products = modes.T @ weighted
    pistons = weights @ modes
    covariance = (products.toarray() if sparse.issparse(products) else products) - np.outer(pistons, pistons)
    damping = _DAMPING * (covariance.diagonal().max() or 1.0) * np.eye(len(covariance))
    commands = linalg.solve(covariance + damping, weighted.T @ planes, assume_a="sym")
    # The slopes that these commands achieve. The square of the residual is what they lack of one.
    achieved = np.linalg.solve(planes.T * weights @ planes, planes.T * weights @ (modes @ commands))
    residual = np.sqrt(max(1 - np.linalg.eigvals(achieved).real.min(), 0))
    if residual > _MOST_RESIDUAL:
        raise ValueError(
            f"The mirror's modes cannot make a tilt across the pupil: they miss {residual:.0%} of one. Add tip and "
            "tilt to them, or give an hcipy.TipTiltMirror."
        )
    return commands @ np.linalg.inv(achieved)


class TiltEstimator(hcipy.WavefrontSensorEstimator):
    """A `TiltSensor` that answers in the actuator values of one of HCIPy's mirrors.

    One step of a loop is ``mirror.actuators -= gain * estimator.estimate([detector.read_out()])``.

    Parameters
    ----------
    system : str or VortexSystem
        The coronagraph.
    mirror : hcipy.DeformableMirror, optional
        The mirror to drive: any whose modes can make a tilt within the pupil. By default it is an
        ``hcipy.TipTiltMirror`` on the system's own grid.
    vortex_xy : (x, y), optional
        The vortex, in pixels. By default it is at the origin of the images' grid.
    wavelength : float or Quantity, optional
        That of the wavefronts, in metres. By default it is the system's, or else HCIPy's own default of 1.
    **options
        Any other argument of `TiltSensor`, such as ``method``, ``psf`` or ``reference``.

    Attributes
    ----------
    reading : Reading or None
        The latest measurement, in lambda/D and with its flags.
    """

    def __init__(
        self,
        system: SystemLike,
        mirror: Any = None,
        *,
        vortex_xy: ArrayLike | None = None,
        wavelength: Any = None,
        **options: Any,
    ) -> None:
        optics = get_system(system)
        metres = (optics.wavelength or 1.0) if wavelength is None else positive(wavelength, "wavelength", "m")
        if wavelength is not None and metres != 1 and metres != optics.wavelength:
            optics = optics.replace(wavelength=metres)
        if mirror is None:
            mirror = hcipy.TipTiltMirror(optics.pupil_grid)
        if not isinstance(mirror, hcipy.DeformableMirror):
            raise TypeError(f"mirror must be an hcipy.DeformableMirror or TipTiltMirror, not {type(mirror).__name__}.")
        # One lambda/D is one wavelength across D, and a reflection doubles the path.
        self._commands = _tilt_commands(mirror, optics) * metres / 2
        self._system = optics
        self._options = options
        self._sensor: TiltSensor | None = None
        self.reading: Reading | None = None
        if vortex_xy is not None:
            self._sensor = TiltSensor(optics, vortex_xy, **options)
        elif options.get("reference") is not None:
            self._sensor = self._on_axis(open_one_channel(options["reference"], "reference").grid)

    def _on_axis(self, grid: Any) -> TiltSensor:
        """Return a sensor whose vortex is at the origin of a focal grid."""
        if grid is None:
            raise ValueError("The images are not Fields, so their optical axis is unknown. Pass vortex_xy, in pixels.")
        origin = [-axis[0] / (axis[1] - axis[0]) for axis in grid.separated_coords]
        return TiltSensor(self._system, origin, **self._options)

    def estimate(self, images: Any) -> np.ndarray:
        """Measure the star's offset from the vortex.

        Parameters
        ----------
        images : Field, or list of Fields
            What the detector read out. Several images are averaged.

        Returns
        -------
        ndarray, shape (actuators,)
            The actuator values that would cause this offset, so subtracting them removes it. They are zero, and
            the mirror holds still, if the star could not be measured.
        """
        cube = open_one_channel(images, "image")
        if self._sensor is None:
            self._sensor = self._on_axis(cube.grid)
        self._options = {}  # the sensor has taken what it needs, and a lazy reference could not be pickled
        mean = cube.read(slice(0, len(cube))).mean(axis=0)
        self.reading = self._sensor(Cube(mean[None], unit=cube.unit, grid=cube.grid))
        directions = 1 if cube.grid is None else np.sign([axis[1] - axis[0] for axis in cube.grid.separated_coords])
        return self._commands @ (np.nan_to_num(self.reading.tilt) * directions)
