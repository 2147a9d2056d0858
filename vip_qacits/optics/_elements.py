"""The HCIPy elements inside a `VortexSystem`. Each adapts to the grid of the wavefront that it is given."""

import hcipy
import numpy as np

from vip_qacits._arguments import MAX_PUPIL_SIDE
from vip_qacits.optics._apertures import Aperture
from vip_qacits.optics._focal_mask import through_mask

_FIELD_OF_VIEW = 16  # half-width of the default detector, in lambda/D


def pupil_diameter_on(grid: hcipy.Grid, diameter: float | None) -> float:
    """Return D in the coordinates of a wavefront's grid, which are metres or units of D."""
    if not (grid.is_regular and grid.ndim == 2 and np.isclose(grid.delta[0], grid.delta[1])):
        raise ValueError("The wavefront needs a regular grid of square pixels, as from hcipy.make_pupil_grid.")
    if max(grid.dims) > MAX_PUPIL_SIDE:
        raise ValueError(f"The wavefront's grid is over {MAX_PUPIL_SIDE} pixels wide; use a coarser one.")
    width = float(min(grid.dims) * grid.delta[0])
    fitting = [unit for unit in (diameter, 1.0) if unit is not None and 0.98 <= width / unit <= 4.01]
    if not fitting:
        known = "it has no diameter" if diameter is None else f"its diameter is {diameter:g} m"
        raise ValueError(
            f"The wavefront's grid is {width:g} wide, which does not fit the system: {known}. Use a grid 1 to 4 "
            "times as wide as the pupil, in units of D or in metres, and give the system its diameter."
        )
    return fitting[0]


class PupilMask(hcipy.OpticalElement):
    """An amplitude mask in a pupil plane. With `once`, a wavefront already shaped by it passes unchanged."""

    def __init__(self, aperture: Aperture, diameter: float | None, once: bool = False) -> None:
        self._aperture, self._diameter, self._once = aperture, diameter, once
        self._latest: tuple[hcipy.Grid | None, np.ndarray] = (None, np.empty(0))

    def _values(self, grid: hcipy.Grid) -> np.ndarray:
        known, values = self._latest
        if known is None or known != grid:
            unit = pupil_diameter_on(grid, self._diameter)
            values = self._aperture.sampled(*(axis / unit for axis in grid.separated_coords)).ravel()
            self._latest = grid, values
        return values

    def forward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Return the wavefront behind the mask."""
        values = self._values(wavefront.grid)
        result = wavefront.copy()
        if not (self._once and _has_shape(np.sqrt(np.asarray(wavefront.intensity)), values)):
            result.electric_field *= values
        return result

    backward = forward


def _has_shape(amplitude: np.ndarray, pupil: np.ndarray) -> bool:
    """Say whether a beam has been through this pupil, so that a second pass would square its grey edges."""
    level = np.median(amplitude[pupil > 0.99 * pupil.max()]) / pupil.max()
    if level == 0 or (amplitude[pupil == 0] ** 2).sum() > 1e-4 * (amplitude**2).sum():
        return False
    grey = (pupil > 0) & (pupil < 0.99)
    return bool(np.sum((amplitude[grey] / level - pupil[grey]) ** 2) < 0.5 * np.sum((1 - pupil[grey]) ** 2))


class FocalMask(hcipy.OpticalElement):
    """A half-wave plate whose axis turns across the focal plane, from pupil to Lyot plane.

    Its Jones matrix is sqrt(1 - leakage) [[c, s], [s, -c]] + i sqrt(leakage), where c + i s is the phase mask.
    """

    def __init__(self, mask: str, charge: int, leakage: float) -> None:
        self._mask, self._charge, self._leakage = mask, charge, leakage

    def _apply(self, wavefront: hcipy.Wavefront, leak: complex) -> hcipy.Wavefront:
        field, stokes = np.asarray(wavefront.electric_field.shaped), wavefront.input_stokes_vector
        if wavefront.is_scalar:
            field, stokes = np.eye(2, dtype=field.dtype)[:, :, None, None] * field, [1, 0, 0, 0]
        plus, minus = (through_mask(field, self._mask, charge) for charge in (self._charge, -self._charge))
        cosine, sine = (plus + minus) / 2, (plus - minus) / 2j
        turned = np.stack([cosine[0] + sine[1], sine[0] - cosine[1]])
        result = np.sqrt(1 - self._leakage) * turned + leak * np.sqrt(self._leakage) * field
        flat = hcipy.Field(result.reshape(*result.shape[:-2], -1), wavefront.grid)
        return hcipy.Wavefront(flat, wavefront.wavelength, stokes)

    def forward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Return the wavefront in the Lyot plane; a scalar one is taken to be unpolarised."""
        return self._apply(wavefront, 1j)

    def backward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Apply the adjoint of `forward`."""
        return self._apply(wavefront, -1j)


class Camera(hcipy.OpticalElement):
    """The lens from Lyot plane to detector, of unit focal length, so that focal coordinates are angles."""

    def __init__(self, grid: hcipy.Grid, diameter: float | None, wavelength: float | None, sampling: float) -> None:
        self._pupil_grid, self._diameter, self._wavelength, self._sampling = grid, diameter, wavelength, sampling

    def forward(self, wavefront: hcipy.Wavefront, focal_grid: hcipy.Grid | None = None) -> hcipy.Wavefront:
        """Return the wavefront on `focal_grid`, or on the system's own pixels."""
        self._pupil_grid = wavefront.grid
        if focal_grid is None:
            own = self._wavelength is not None and 0.1 < wavefront.wavelength / self._wavelength < 10
            wavelength = (self._wavelength if own else None) or wavefront.wavelength
            pixel = wavelength / pupil_diameter_on(wavefront.grid, self._diameter) / self._sampling
            side = 2 * round(_FIELD_OF_VIEW * self._sampling) + 1
            focal_grid = hcipy.make_uniform_grid([side, side], [side * pixel] * 2)
        elif wavefront.grid.is_regular:
            limit = wavefront.wavelength / abs(wavefront.grid.delta).min()  # where the image repeats
            if (reach := abs(focal_grid.points).max()) > limit:
                raise ValueError(
                    f"focal_grid reaches {reach:.3g}, but this wavefront's image repeats at {limit:.3g}. Give it in "
                    "radians, as from make_focal_grid(q, num_airy, spatial_resolution=wavelength / diameter)."
                )
        return hcipy.FraunhoferPropagator(wavefront.grid, focal_grid).forward(wavefront)

    def backward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Return the wavefront in the Lyot plane, on the grid of the latest `forward`."""
        return hcipy.FraunhoferPropagator(self._pupil_grid, wavefront.grid).backward(wavefront)
