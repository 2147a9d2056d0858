"""The HCIPy elements inside a `VortexSystem`. Each adapts to the grid of the wavefront that it is given."""

import copy
from dataclasses import dataclass
from typing import Any

import hcipy
import numpy as np
from scipy import sparse

from vip_qacits._arguments import SAMPLING_RANGE
from vip_qacits.optics._focal_mask import with_phase_step
from vip_qacits.optics._imaging import OpticalTrain
from vip_qacits.optics.elements._apertures import Aperture
from vip_qacits.optics.elements._pupil_grids import axes_in_d, edge_continuation, pupil_diameter_on

_FIELD_OF_VIEW = 16  # half-width of the default detector, in lambda/D


@dataclass(eq=False)
class PupilMask(hcipy.OpticalElement):
    """A mask in a pupil plane.

    A second pass through a mask would square its grey edge pixels. With `once`, the field in those pixels is
    taken from their clear neighbours, so that a beam comes out the same whether or not it had the mask's shape.
    That is a fixed matrix, and so the element stays linear.
    """

    aperture: Aperture
    diameter: float | None
    once: bool = False
    _latest: tuple[Any, Any] = (None, None)  # a grid and its matrix, which only saves time

    def _matrix(self, grid: hcipy.Grid) -> Any:
        known, matrix = self._latest
        if known is None or known != grid:
            values = self.aperture.sampled(*axes_in_d(grid, self.diameter))
            matrix = sparse.csr_array(sparse.diags(values.ravel()))
            if self.once:
                matrix = matrix @ edge_continuation(abs(values))
            self._latest = grid.copy(), matrix
        return matrix

    def forward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Return the wavefront behind the mask."""
        return _multiplied(self._matrix(wavefront.grid), wavefront)

    def backward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Apply the adjoint of `forward`."""
        return _multiplied(self._matrix(wavefront.grid).conj().T, wavefront)


def _multiplied(matrix: Any, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
    field = np.asarray(wavefront.electric_field)
    result = (matrix @ field.reshape(-1, field.shape[-1]).T).T.reshape(field.shape).astype(field.dtype)
    return _on_grid(result, wavefront.grid, wavefront)


def _on_grid(field: Any, grid: hcipy.Grid, like: hcipy.Wavefront) -> hcipy.Wavefront:
    return hcipy.Wavefront(hcipy.Field(np.asarray(field), grid), like.wavelength, like.input_stokes_vector)


def _wavenumber(wavelength: float, central: float | None) -> float:
    """Return a wavefront's wavenumber over the central one. If it is not in metres, it is the central one."""
    if central is not None and 0.1 < wavelength / central < 10:
        return central / wavelength
    return 1.0


@dataclass(eq=False)
class FocalMask(hcipy.OpticalElement):
    """The phase mask, from pupil to Lyot plane.

    A vector vortex is a half-wave plate whose axis turns across the focal plane. Its Jones matrix is
    sqrt(1 - leakage) [[c, s], [s, -c]] + i sqrt(leakage), where c + i s is the phase mask. Any other mask takes the
    place of c, with s = 0, which keeps its leakage incoherent too. A scalar vortex without leakage needs no matrix.
    """

    train: OpticalTrain
    wavelength: float | None
    diameter: float | None

    def _apply(self, wavefront: hcipy.Wavefront, direction: int) -> hcipy.Wavefront:
        """Pass the mask, or its adjoint if `direction` is -1."""
        train = self.train
        pixel = float(wavefront.grid.delta[0] / pupil_diameter_on(wavefront.grid, self.diameter))
        step = train.phase_step(_wavenumber(wavefront.wavelength, self.wavelength))
        field = np.asarray(wavefront.electric_field.shaped)
        stokes = wavefront.input_stokes_vector
        needs_matrix = train.mask != "scalar_vortex" or train.leakage
        if needs_matrix and wavefront.is_scalar:
            field = np.eye(2, dtype=field.dtype)[:, :, None, None] * field
            stokes = [1, 0, 0, 0]

        if train.mask == "vortex":
            plus, minus = (train.through_mask(field, sign * train.charge, pixel) for sign in (1, -1))
            cosine = (plus + minus) / 2
            sine = (plus - minus) / 2j
            result = np.stack([cosine[0] + sine[1], sine[0] - cosine[1]])
        else:
            ideal = train.through_mask(field, direction * train.charge, pixel)
            result = with_phase_step(field, ideal, np.pi + direction * (step - np.pi))
            if needs_matrix:
                result = np.stack([result[0], -result[1]])
        if needs_matrix:
            result = np.sqrt(1 - train.leakage) * result + direction * 1j * np.sqrt(train.leakage) * field
        flat = hcipy.Field(result.reshape(*result.shape[:-2], -1), wavefront.grid)
        return hcipy.Wavefront(flat, wavefront.wavelength, stokes)

    def forward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Return the wavefront in the Lyot plane; a scalar one is taken to be unpolarised."""
        return self._apply(wavefront, 1)

    def backward(self, wavefront: hcipy.Wavefront) -> hcipy.Wavefront:
        """Apply the adjoint of `forward`."""
        return self._apply(wavefront, -1)


@dataclass(eq=False)
class Camera(hcipy.OpticalElement):
    """The lens from Lyot plane to detector.

    It keeps no state, since one preset serves every caller. What `backward` needs to know of a `forward` travels
    with the image, as the attribute ``formed_from`` of its grid.
    """

    pupil_grid: hcipy.Grid
    diameter: float | None
    wavelength: float | None
    focal_length: float | None
    sampling: float

    def _lambda_over_d(self, pupil_grid: hcipy.Grid, wavelength: float) -> float:
        """Return lambda/D in radians. A detector's pixels are fixed, so it is that of the central wavelength."""
        wavelength *= _wavenumber(wavelength, self.wavelength)
        return wavelength / pupil_diameter_on(pupil_grid, self.diameter)

    def _focal_length_for(
        self, focal_grid: hcipy.Grid, pupil_grid: hcipy.Grid, wavelength: float, given: float | None
    ) -> float:
        """Return the focal length that goes with a focal grid in metres, in radians or in lambda/D.

        A grid does not record its unit, but those three differ by orders of magnitude. A unit is possible if the
        grid then stays within the first period of the image; of those, one that gives usual pixels is preferred.
        """
        angle = self._lambda_over_d(pupil_grid, wavelength)
        period = wavelength / abs(pupil_grid.delta).min()
        points = focal_grid.points
        reach = abs(points).max()
        step = np.ptp(points, axis=0).max() / max(np.sqrt(len(points)) - 1, 1)
        if focal_grid.is_regular:
            step = abs(focal_grid.delta).max()
        low, high = SAMPLING_RANGE * np.array([0.999, 1.001])  # the limits themselves pass, despite rounding
        physical = [given] if given else [self.focal_length or 1.0, 1.0]
        possible = [length for length in (physical if given else [*physical, 1 / angle]) if reach / length <= period]
        usual = [length for length in possible if low <= length * angle / (step or np.inf) <= high]
        if chosen := usual or [length for length in possible if length in physical]:
            return chosen[0]
        raise ValueError(
            f"focal_grid reaches {reach:.3g} in steps of {step:.3g}, but this wavefront's image repeats at "
            f"{period:.3g} radians, or {period / angle:.0f} lambda/D. Give it in radians or in lambda/D; for a grid in "
            "metres, give the focal_length too."
        )

    def forward(
        self, wavefront: hcipy.Wavefront, focal_grid: hcipy.Grid | None = None, focal_length: float | None = None
    ) -> hcipy.Wavefront:
        """Return the wavefront on `focal_grid`, or on the system's own pixels."""
        if focal_grid is None:
            focal_length = focal_length or self.focal_length or 1.0
            pixel = focal_length * self._lambda_over_d(wavefront.grid, wavefront.wavelength) / self.sampling
            side = 2 * round(_FIELD_OF_VIEW * self.sampling) + 1
            focal_grid = hcipy.make_uniform_grid([side, side], [side * pixel] * 2)
        else:
            focal_length = self._focal_length_for(focal_grid, wavefront.grid, wavefront.wavelength, focal_length)
        image = hcipy.FraunhoferPropagator(wavefront.grid, focal_grid, focal_length).forward(wavefront)
        labelled = copy.copy(focal_grid)
        labelled.formed_from = wavefront.grid, focal_length
        return _on_grid(image.electric_field, labelled, image)

    def backward(
        self, wavefront: hcipy.Wavefront, pupil_grid: hcipy.Grid | None = None, focal_length: float | None = None
    ) -> hcipy.Wavefront:
        """Return the wavefront in the Lyot plane: on `pupil_grid`, on the one it came from, or on the system's."""
        came_from, own_length = getattr(wavefront.grid, "formed_from", (self.pupil_grid, None))
        grid = came_from if pupil_grid is None else pupil_grid
        length = focal_length or own_length or self._focal_length_for(wavefront.grid, grid, wavefront.wavelength, None)
        return hcipy.FraunhoferPropagator(grid, wavefront.grid, length).backward(wavefront)
