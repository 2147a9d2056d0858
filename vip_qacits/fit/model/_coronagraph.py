"""A coronagraph as a matrix, from the field at the entrance pupil's nodes to that at the Lyot stop's.

The mask is achromatic between the two pupils, so one matrix serves every wavelength, wavefront and tilt.

Light that reaches the fitting region has at most seven cycles across the pupil. The pupil's sharp edges are kept on
the fine grid; everything that multiplies them is smooth, and is interpolated from a few hundred nodes.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, special
from scipy.spatial.distance import cdist

from vip_qacits._work import cached, side_by_side
from vip_qacits.fit._resampler import disc_grid, square_grid
from vip_qacits.fit.model._templates import HALO_WIDTHS, TILTS
from vip_qacits.optics._imaging import OpticalTrain
from vip_qacits.optics._lyot_stop import STOP_TERMS, LyotStop, stop_diameters

_MARGIN = 1.25  # the nodes reach this far beyond the pupil's edge, where interpolation would otherwise be poor
_KERNEL_WIDTH = 1.7  # node spacings: a wider kernel is better for a flat wavefront, but blows up a rough one
_RIDGE = 1e-7  # damps the patterns that the nodes cannot resolve; ten times more would spoil a flat wavefront
_SPECTRUM = np.geomspace(0.4, 7.0, 24)  # cycles per pupil: from the lowest that is no tilt to the highest that is seen


class PupilNodes:
    """A hexagonal grid that resolves so many `cycles` across a circle of this `diameter`, in D.

    `pixels` [pixel, 2] are the fine grid's points within that circle, and `weights` the light at each.

    Attributes
    ----------
    xy : ndarray, shape (node, 2)
        In D.
    to_pixels : ndarray, shape (pixel, node)
        Interpolates from the nodes.
    overlaps : ndarray, shape (node, node)
        Gives the mean, over the light, of the product of two functions.
    distances : ndarray, shape (node, node)
    """

    def __init__(self, diameter: float, cycles: float, pixels: np.ndarray, weights: np.ndarray) -> None:
        spacing = diameter / (np.sqrt(3) * cycles)
        radius = _MARGIN * diameter / 2
        lattice = disc_grid(spacing, 2 * radius) @ [[1, 0], [0.5, np.sqrt(3) / 2]]
        self.xy = lattice[np.hypot(*lattice.T) < radius]
        self.distances = cdist(self.xy, self.xy)
        self._width = _KERNEL_WIDTH * spacing
        self._inverse_kernel = linalg.inv(self._kernel(self.xy) + _RIDGE * np.eye(len(self.xy)))
        self.to_pixels = self.interpolation(pixels).astype(np.float32)
        weighted = self.to_pixels * np.sqrt(weights / weights.sum(), dtype=np.float32)[:, None]
        self.overlaps = (weighted.T @ weighted).astype(float)
        self._diameter = diameter

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(points, self.xy, "sqeuclidean") / self._width**2 / 2)

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        """Return [point, node]: the weights that interpolate from the nodes to some (x, y) points."""
        return self._kernel(points) @ self._inverse_kernel

    def radial(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return [node, node]: a function of the distance between nodes, which takes only a few hundred values."""
        distances, places = np.unique(self.distances.round(9), return_inverse=True)
        return function(distances)[places].reshape(self.distances.shape)

    def principal_modes(self, covariance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the Karhunen-Loeve modes [node, mode] of a random field, with unit rms; and the variance of each."""
        power, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(power.clip(0))
        power, vectors = np.linalg.eigh(root.T @ self.overlaps @ root)
        power = power[: -count - 1 : -1]
        return (root @ vectors[:, : -count - 1 : -1] / np.sqrt(power)).astype(np.float32), power

    def without_plane(self, functions: np.ndarray) -> np.ndarray:
        """Return `functions` [node, any] less their least-squares piston and tilt over the light."""
        planes = np.c_[np.ones(len(self.xy)), self.xy]
        weighted = planes.T @ self.overlaps
        return functions - planes @ np.linalg.solve(weighted @ planes, weighted @ functions)

    def phase_modes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the `principal_modes` of a radian of aberration whose spectrum falls as f^-2, and the rms of each.

        They hold no piston or tilt, so a star's position is always that of the least-squares plane. The first ones
        are much like Zernike's, in the order of their radial degree.
        """
        frequencies = 2 * np.pi * _SPECTRUM / self._diameter
        covariance = self.radial(lambda distance: special.j0(np.outer(distance, frequencies)).mean(axis=1))
        flatten = self.without_plane(np.eye(len(self.xy)))
        modes, power = self.principal_modes(flatten @ covariance @ flatten.T, count)
        return modes, np.sqrt(power / power.sum(), dtype=np.float32)


# The two pupils' nodes resolve so many cycles. Speckles from up to 7 lambda/D reach the fitting region, whose own
# radius is 4.25 cycles across the stop, and a little more while the vortex is being sought.
_ENTRANCE_CYCLES = 7.7
_LYOT_CYCLES = 6.2
_STOP_GROWTH = 1.08  # the Lyot nodes allow for a stop this much larger than it was described
PHASE_MODES = 130  # before the mask: all that make speckles in the fitting region
LYOT_MODES = 42  # after the mask: up to the eighth radial order
_CORE_FUNCTIONS = 36  # that span the fields of a star within about 1.5 lambda/D of its mean place
_HALO_REACH = 6.5  # lambda/D: light from further out adds only a smooth background
_HALO_RINGS = 96  # over which that light is summed
STOP_STEPS = np.array([0.4 if name == "angle" else 0.003 for name in STOP_TERMS])  # a third of a pixel at the rim
_RIM_WIDTH = 0.04  # D to either side of the central obstruction's mean rim, which holds the corners of a hexagonal one
_RIM_FUNCTIONS = 20  # that span the fields along that rim
_CHANGED = 4e-3  # a pixel of the stop whose transmission changes by less is left as it is
_BATCH = 32  # fields that are propagated at once, to stay within the processor's cache


class Transfer(NamedTuple):
    """The `matrices` [beam, Lyot node, entrance node] for a stop that was drawn with these `changes` of STOP_TERMS.

    The beams are the light that the mask leaves unchanged, and that which sees its charge and the opposite one.
    `slopes` [beam, term, Lyot node, entrance node] are the derivatives by those terms, and lastly by the diameter of
    the central obstruction.
    """

    changes: np.ndarray
    matrices: np.ndarray
    slopes: np.ndarray

    def at(self, changes: np.ndarray) -> np.ndarray:
        """Return the matrices for other `changes` of the stop, followed by that of the obstruction."""
        step = (changes - np.r_[self.changes, 0]).astype(np.float32)
        flat = self.slopes.view(np.float32).reshape(*self.slopes.shape[:2], -1)
        return self.matrices + (step @ flat).view(np.complex64).reshape(self.matrices.shape)


class Coronagraph:
    """What stays the same for every night with one optical `train`.

    Attributes
    ----------
    step : float
        The spacing, in lambda/D, at which an image is sampled at the Nyquist rate.
    entrance, lyot : PupilNodes
    modes, mode_rms : ndarray
        The modes [node, mode] of the phase before the mask, and the rms of each in an f^-2 spectrum of one radian.
    lyot_modes : ndarray
        The first of the same modes, on the Lyot nodes, for the phase after the mask.
    core : ndarray, shape (node, function)
        Real functions that span the fields of the star's core.
    is_obstructed : bool
        Whether the pupil has a central obstruction.
    nominal : Transfer
        For the stop as it was described.
    """

    def __init__(self, train: OpticalTrain) -> None:
        self.train = train
        self.step = 0.5 / train.band_limit
        x, y = np.meshgrid(train.axis, train.axis)
        xy = np.stack([x, y], axis=-1)
        radius = np.hypot(x, y)
        lit = train.entrance != 0
        self.entrance = PupilNodes(2 * radius[lit].max(), _ENTRANCE_CYCLES, xy[lit], train.pupil[lit])
        stop_diameter = 2 * radius[train.stop > 0].max() * _STOP_GROWTH
        self._inside = radius < stop_diameter / 2
        self.lyot = PupilNodes(stop_diameter, _LYOT_CYCLES, xy[self._inside], train.stop[self._inside])
        self.modes, self.mode_rms = self.entrance.phase_modes(PHASE_MODES)
        on_lyot_nodes = self.entrance.interpolation(self.lyot.xy) @ self.modes[:, :LYOT_MODES]
        self.lyot_modes = self.lyot.without_plane(on_lyot_nodes).astype(np.float32)  # a tilt only moves the vortex
        # The mutual coherence under a slight jitter weighs most, since the null of a clear pupil must be exact.
        slight, strong = (np.exp(-2 * (np.pi * jitter * self.entrance.distances) ** 2) for jitter in (0.15, 0.5))
        self.core = self.entrance.principal_modes(1e3 * slight + strong, _CORE_FUNCTIONS)[0]
        self.stop = LyotStop(train.stop, train.pupil, train.axis)

        # A larger obstruction takes away the light along its rim, where a few functions span all the nodes' fields.
        obstruction = stop_diameters(train.pupil, train.axis)[0]
        along_y, along_x = np.gradient(train.entrance, train.step)
        rim = (x * along_x + y * along_y) / radius.clip(train.step) / 2  # the field lost for each D of diameter
        rim *= (obstruction > 0) & (abs(radius - obstruction / 2) < _RIM_WIDTH)
        self.is_obstructed = bool(rim.any())
        on_rim = self.entrance.interpolation(xy[rim != 0])
        self._rim_functions = np.linalg.eigh(on_rim.T @ on_rim)[1][:, -_RIM_FUNCTIONS:].T.astype(np.float32)

        dtype = np.complex64 if np.iscomplexobj(train.entrance) else np.float32
        fields = np.zeros((len(self.entrance.xy) + _RIM_FUNCTIONS, *lit.shape), dtype)
        fields[:-_RIM_FUNCTIONS, lit] = self.entrance.to_pixels.T * train.entrance[lit].astype(dtype)
        fields[-_RIM_FUNCTIONS:, rim != 0] = -self._rim_functions @ on_rim.T * rim[rim != 0]
        self._lyot_fields = self._propagate(fields)
        self._unchanged = self._pass_stop(train.stop)
        self.nominal = self.transfer(np.zeros(len(STOP_TERMS)))
        self.waves = cached(self._waves, None)

    def _propagate(self, fields: np.ndarray) -> list[np.ndarray]:
        """Return [beam][pixel, field]: what `fields` [field, y, x] in the entrance pupil make in the Lyot plane."""
        train = self.train

        def masked(batch: np.ndarray, charge: int) -> np.ndarray:
            return train.through_mask(batch, charge)[:, self._inside].T

        beams = [fields[:, self._inside].T]
        batches = np.array_split(fields, len(fields) // _BATCH)
        for charge in (train.charge, -train.charge) if np.iscomplexobj(fields) else (train.charge,):
            beams.append(np.concatenate(side_by_side(partial(masked, charge=charge), batches), axis=1))
        return list(map(np.ascontiguousarray, beams))

    def _pass_stop(self, transmission: np.ndarray) -> np.ndarray:
        """Return [beam, Lyot node, field] for a stop with this `transmission` [y, x], or for a change of it.

        The fields are those of the entrance nodes, and then those along the obstruction's rim.
        """
        transmission = transmission[self._inside]
        pixels = np.flatnonzero(abs(transmission) > _CHANGED)
        weights = (transmission[pixels] * self.train.step**2 / np.sqrt(self.train.area)).astype(np.float32)
        gather = self.lyot.to_pixels[pixels].T * weights
        matrices = side_by_side(
            lambda field: (gather @ field[pixels].view(np.float32)).view(field.dtype), self._lyot_fields
        )
        if len(matrices) == 2:  # behind a real pupil, the opposite charge gives the complex conjugate
            matrices.append(matrices[1].conj())
        return np.array(matrices, np.complex64)

    def transfer(self, changes: np.ndarray) -> Transfer:
        """Draw the stop with these changes, and take the derivatives. The flux is held, so only the shape changes."""
        light = abs(self.train.entrance) ** 2
        stop = self.stop.redrawn(changes)
        flux = float(np.sum(light * stop**2))
        norm = np.float32(np.sqrt(np.sum(light * self.train.stop**2) / flux))
        behind = norm * (self._unchanged + self._pass_stop(stop - self.train.stop))
        edges = self._inside & ((ndimage.morphological_gradient(stop, 3) > 10 * _CHANGED) | self.stop.near_spiders)

        def slope(step: np.ndarray) -> np.ndarray:
            difference = np.zeros_like(stop)
            difference[edges] = self.stop.redrawn(changes + step, where=edges)
            difference[edges] -= self.stop.redrawn(changes - step, where=edges)
            growth = float(np.sum(light * stop * difference)) / flux
            return (norm * self._pass_stop(difference) - growth * behind)[..., :-_RIM_FUNCTIONS] / float(2 * step.sum())

        slopes = [*side_by_side(slope, np.diag(STOP_STEPS)), behind[..., -_RIM_FUNCTIONS:] @ self._rim_functions]
        return Transfer(changes.copy(), behind[..., :-_RIM_FUNCTIONS], np.stack(slopes, axis=1))

    @cached_property
    def coherences(self) -> np.ndarray:
        """[source, node, node]: the mutual coherence of the light of each halo, and lastly of a sky of unit brightness.

        The round halos are followed by the narrowest one's change as it is stretched along x, and along the diagonal.
        """
        step = _HALO_REACH / _HALO_RINGS
        radii = np.arange(step / 2, _HALO_REACH, step)
        sky = 2 * np.pi * radii * step * special.ndtr(2 * (_HALO_REACH - 1 - radii))  # a sharp rim would ring
        exponents = -((radii / HALO_WIDTHS[:, None]) ** 2) / 2
        halos = sky * np.exp(exponents) / (2 * np.pi * HALO_WIDTHS[:, None] ** 2)

        def transform(rings: np.ndarray, bessel: Callable = special.j0) -> np.ndarray:
            return self.entrance.radial(lambda distance: bessel(2 * np.pi * np.outer(distance, radii)) @ rings)

        x, y = np.moveaxis(self.entrance.xy[:, None] - self.entrance.xy, -1, 0)
        stretched = transform(halos[0] * exponents[0], partial(special.jv, 2)) * np.exp(2j * np.arctan2(y, x))
        return np.array([*map(transform, halos), stretched.real, stretched.imag, transform(sky)], np.float32)

    def _waves(self, wavenumber: float) -> np.ndarray:
        """Return [function, tabulated tilt]: the share of each `core` function in a wave with each tilt."""
        waves = np.exp(2j * np.pi * wavenumber * self.entrance.xy @ square_grid(TILTS).T)
        return (self.core.T @ self.entrance.overlaps @ waves).astype(np.complex64)


@lru_cache(maxsize=4)
def coronagraph_of(train: OpticalTrain) -> Coronagraph:
    """Return the `Coronagraph` of a train, which takes a few tenths of a second the first time."""
    return Coronagraph(train)
