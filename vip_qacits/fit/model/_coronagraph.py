"""A coronagraph as a matrix, from the field at the entrance pupil's nodes to that at the Lyot stop's.

The mask is achromatic between the two pupils, so one matrix serves every wavelength, wavefront and tilt.

Light that reaches the fitting region has at most seven cycles across the pupil. The pupil's sharp edges are kept on
the fine grid; everything that multiplies them is smooth, and is interpolated from a few hundred nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import linalg, ndimage, special

from vip_qacits._method_cache import cached
from vip_qacits._work import side_by_side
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
        self.xy = _hexagonal_grid(_MARGIN * diameter / 2, spacing)
        self.distances = np.linalg.norm(self.xy[:, None] - self.xy, axis=2)
        self._width = _KERNEL_WIDTH * spacing
        self._inverse_kernel = linalg.inv(self._kernel(self.xy) + _RIDGE * np.eye(len(self.xy)))
        self.to_pixels = self.interpolation(pixels).astype(np.float32)
        weighted = self.to_pixels * np.sqrt(weights / weights.sum(), dtype=np.float32)[:, None]
        self.overlaps = (weighted.T @ weighted).astype(float)
        self._diameter = diameter

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        squared = (points**2).sum(axis=1)[:, None] + (self.xy**2).sum(axis=1) - 2 * points @ self.xy.T
        return np.exp(-squared / self._width**2 / 2)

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
        return root @ vectors[:, : -count - 1 : -1] / np.sqrt(power), power

    def without_plane(self, functions: np.ndarray) -> np.ndarray:
        """Return `functions` [node, any] less their least-squares piston and tilt over the light."""
        planes = np.c_[np.ones(len(self.xy)), self.xy]
        weighted = planes.T @ self.overlaps
        return functions - planes @ np.linalg.solve(weighted @ planes, weighted @ functions)

    def phase_modes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the `principal_modes` of an aberration whose spectrum falls as f^-2, and their shares of its power.

        They hold no piston or tilt, so a star's position is always that of the least-squares plane. The first ones
        are much like Zernike's, in the order of their radial degree.
        """
        frequencies = 2 * np.pi * _SPECTRUM / self._diameter
        covariance = self.radial(lambda distance: special.j0(np.outer(distance, frequencies)).mean(axis=1))
        flatten = self.without_plane(np.eye(len(self.xy)))
        modes, power = self.principal_modes(flatten @ covariance @ flatten.T, count)
        return modes, power / power.sum()


def _hexagonal_grid(radius: float, spacing: float) -> np.ndarray:
    reach = int(2 * radius / spacing)
    steps = np.arange(-reach, reach + 1)
    points = (steps + steps[:, None] * np.exp(1j * np.pi / 3)).ravel() * spacing
    points = points[abs(points) < radius]
    return np.c_[points.real, points.imag]


# The two pupils' nodes resolve so many cycles. Speckles from up to 7 lambda/D reach the fitting region, whose own
# radius is 4.25 cycles across the stop, and a little more while the vortex is being sought.
_ENTRANCE_CYCLES = 7.7
_LYOT_CYCLES = 6.2
_STOP_GROWTH = 1.08  # the Lyot nodes allow for a stop this much larger than it was described
PHASE_MODES = 130  # before the mask: all that make speckles in the fitting region
LYOT_MODES = 42  # after the mask: up to the eighth radial order
_CORE_FUNCTIONS = 36  # that span the fields of a star within about 1.5 lambda/D of its mean place
_HALO_REACH = 6.5  # lambda/D: light from further out adds only a smooth background
_STOP_STEPS = np.array([0.4 if name == "angle" else 0.003 for name in STOP_TERMS])  # a third of a pixel at the rim
_RIM_WIDTH = 0.04  # D to either side of the central obstruction's mean rim, which holds the corners of a hexagonal one
_RIM_FUNCTIONS = 20  # that span the fields along that rim
_OF_STOP = slice(0, len(STOP_TERMS))  # among a `Transfer`'s changes
_OF_OBSTRUCTION = _OF_STOP.stop
_CHANGED = 4e-3  # a pixel of the stop whose transmission changes by less is left as it is
_BATCH = 32  # fields that are propagated at once, to stay within the processor's cache


@dataclass(frozen=True, eq=False)
class Transfer:
    """The `matrices` [beam, Lyot node, entrance node] for edges that were drawn with these `changes`.

    The changes are those of STOP_TERMS, and then that of the central obstruction's diameter.
    The beams are the light that the mask leaves unchanged, and that which sees its charge and the opposite one.
    `slopes` [beam, term, Lyot node, entrance node] are their derivatives.
    """

    changes: np.ndarray
    matrices: np.ndarray
    slopes: np.ndarray

    def at(self, changes: np.ndarray) -> np.ndarray:
        """Return the matrices for a stop that differs a little from this one."""
        step = (changes - self.changes).astype(np.float32)
        if not step.any():
            return self.matrices
        flat = self.slopes.view(np.float32).reshape(*self.slopes.shape[:2], -1)
        return self.matrices + (step @ flat).view(np.complex64).reshape(self.matrices.shape)


def pixels_between(changes: np.ndarray, others: np.ndarray) -> float:
    """Return about how many pixels of the pupil any edge moves, at most, between the stops with these changes."""
    return float(np.max(abs(changes - others)[_OF_STOP] / _STOP_STEPS)) / 3


class Coronagraph:
    """What stays the same for every night with one optical `train`.

    Attributes
    ----------
    entrance, lyot : PupilNodes
    modes, mode_power : ndarray
        The modes [node, mode] of the phase before the mask, and their shares of an f^-2 spectrum.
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
        xy = np.stack(np.meshgrid(train.axis, train.axis), axis=-1)
        radius = np.linalg.norm(xy, axis=-1)
        lit = train.entrance != 0
        self.entrance = PupilNodes(2 * radius[lit].max(), _ENTRANCE_CYCLES, xy[lit], train.pupil[lit])
        stop_diameter = 2 * radius[train.stop > 0].max() * _STOP_GROWTH
        self._inside = radius < stop_diameter / 2
        self.lyot = PupilNodes(stop_diameter, _LYOT_CYCLES, xy[self._inside], train.stop[self._inside])
        self.modes, self.mode_power = self.entrance.phase_modes(PHASE_MODES)
        on_lyot_nodes = self.entrance.interpolation(self.lyot.xy) @ self.modes[:, :LYOT_MODES]
        self.lyot_modes = self.lyot.without_plane(on_lyot_nodes)  # a tilt over the stop only moves the vortex
        # The slightest tilts weigh most, since the null of a clear pupil must be exact.
        coherence = self.entrance.radial(lambda distance: 1e3 * _coherence(distance, 0.15) + _coherence(distance, 0.5))
        self.core = self.entrance.principal_modes(coherence, _CORE_FUNCTIONS)[0]
        self.stop = LyotStop(train.stop, train.pupil, train.axis)
        self._light = abs(train.entrance) ** 2

        # A larger obstruction takes away the light along its rim, where a few functions span all the nodes' fields.
        rim = _rim_light(train)
        self.is_obstructed = bool(rim.any())
        on_rim = self.entrance.interpolation(xy[rim != 0])
        self._rim_functions = np.linalg.eigh(on_rim.T @ on_rim)[1][:, -_RIM_FUNCTIONS:].T.astype(np.float32)

        dtype = np.complex64 if np.iscomplexobj(train.entrance) else np.float32
        fields = np.zeros((len(self.entrance.xy) + _RIM_FUNCTIONS, *lit.shape), dtype)
        fields[:-_RIM_FUNCTIONS, lit] = self.entrance.to_pixels.T * train.entrance[lit].astype(dtype)
        fields[-_RIM_FUNCTIONS:, rim != 0] = -self._rim_functions @ on_rim.T * rim[rim != 0]
        self._lyot_fields = self._propagate(fields)
        self._unchanged = self._pass_stop(train.stop)
        self.nominal = self.transfer(np.zeros(_OF_OBSTRUCTION + 1))
        self.halo_coherence = cached(self._halo_coherence, None)
        self.waves = cached(self._waves, 16)

    @property
    def step(self) -> float:
        """The spacing, in lambda/D, at which an image is sampled at the Nyquist rate."""
        return 0.5 / self.train.band_limit

    def _propagate(self, fields: np.ndarray) -> list[np.ndarray]:
        """Return [beam][pixel, field]: what `fields` [field, y, x] in the entrance pupil make in the Lyot plane."""
        train = self.train

        def masked(batch: np.ndarray, charge: int) -> np.ndarray:
            return train.through_mask(batch, charge)[:, self._inside].T

        beams = [fields[:, self._inside].T]
        batches = np.array_split(fields, len(fields) // _BATCH)
        for charge in (train.charge, -train.charge) if np.iscomplexobj(fields) else (train.charge,):
            beams.append(np.concatenate(side_by_side(partial(masked, charge=charge), batches), axis=1))
        return [np.ascontiguousarray(beam) for beam in beams]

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

    def _by_obstruction(self, through: np.ndarray) -> np.ndarray:
        """Return [beam, Lyot node, entrance node]: the derivative by the obstruction's diameter, from `_pass_stop`."""
        return through[..., -_RIM_FUNCTIONS:] @ self._rim_functions

    def _obstruct(self, through: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return [beam, Lyot node, entrance node] from `_pass_stop`, with the obstruction that the `changes` give."""
        return through[..., :-_RIM_FUNCTIONS] + np.float32(changes[_OF_OBSTRUCTION]) * self._by_obstruction(through)

    def _flux(self, stop: np.ndarray) -> np.float32:
        return np.float32(np.sum(self._light * stop**2))

    def transfer(self, changes: np.ndarray) -> Transfer:
        """Draw the edges with these changes, and take the derivatives. The flux is held, so only the shape changes."""
        of_stop = changes[_OF_STOP]
        stop = self.stop.redrawn(of_stop)
        flux = self._flux(stop)
        norm = np.sqrt(self._flux(self.train.stop) / flux)
        behind = norm * (self._unchanged + self._pass_stop(stop - self.train.stop))
        edges = self._inside & ((ndimage.morphological_gradient(stop, 3) > 10 * _CHANGED) | self.stop.near_spiders)

        def slope(term: int) -> np.ndarray:
            change = np.diag(_STOP_STEPS)[term]
            difference = np.zeros_like(stop)
            difference[edges] = self.stop.redrawn(of_stop + change, where=edges)
            difference[edges] -= self.stop.redrawn(of_stop - change, where=edges)
            growth = np.float32(np.sum(self._light * stop * difference) / flux)
            passed = (norm * self._pass_stop(difference) - growth * behind) / np.float32(2 * change[term])
            return self._obstruct(passed, changes)

        slopes = [*side_by_side(slope, range(len(STOP_TERMS))), self._by_obstruction(behind)]
        return Transfer(changes.copy(), self._obstruct(behind, changes), np.stack(slopes, axis=1))

    def _halo_coherence(self, width: float, elongated: bool = False) -> np.ndarray:
        """Return [part, node, node]: the mutual coherence of light that is spread as a Gaussian of this width.

        If `elongated`, the two parts are its change as it is stretched along x, and along the diagonal.
        """
        radii = (np.arange(96) + 0.5) * _HALO_REACH / 96
        taper = special.ndtr(2 * (_HALO_REACH - 1 - radii))  # a sharp rim would ring
        rings = np.exp(-((radii / width) ** 2) / 2) * radii * (radii[1] - radii[0]) / width**2 * taper
        if not elongated:
            round_part = self.entrance.radial(
                lambda distance: special.j0(2 * np.pi * np.outer(distance, radii)) @ rings
            )
            return round_part[None].astype(np.float32)
        rings *= -((radii / width) ** 2) / 2
        profile = self.entrance.radial(lambda distance: special.jv(2, 2 * np.pi * np.outer(distance, radii)) @ rings)
        x, y = np.moveaxis(self.entrance.xy[:, None] - self.entrance.xy, -1, 0)
        azimuth = np.arctan2(y, x)
        return np.array([profile * np.cos(2 * azimuth), profile * np.sin(2 * azimuth)], np.float32)

    def _waves(self, tilts: tuple[float, ...], wavenumber: float) -> np.ndarray:
        """Return [function, tilt y * tilt x]: the share of each `core` function in a wave with each tilt."""
        along_x, along_y = np.exp(2j * np.pi * wavenumber * self.entrance.xy.T[:, :, None] * tilts)
        waves = (along_y[:, :, None] * along_x[:, None]).reshape(len(along_x), -1)
        return (self.core.T @ self.entrance.overlaps @ waves).astype(np.complex64)


def _rim_light(train: OpticalTrain) -> np.ndarray:
    """Return [y, x]: the field that the pupil loses for each D by which its central obstruction grows."""
    x, y = np.meshgrid(train.axis, train.axis)
    radius = np.hypot(x, y)
    obstruction = stop_diameters(train.pupil, train.axis)[0]
    along_y, along_x = np.gradient(train.entrance, train.step)
    outwards = (x * along_x + y * along_y) / radius.clip(train.step)
    return np.where((obstruction > 0) & (abs(radius - obstruction / 2) < _RIM_WIDTH), outwards / 2, 0)


def _coherence(distance: np.ndarray, jitter: float) -> np.ndarray:
    """Return the mutual coherence of two points of the pupil under Gaussian jitter, in lambda/D per axis."""
    return np.exp(-2 * (np.pi * jitter * distance) ** 2)


@lru_cache(maxsize=4)
def coronagraph_of(train: OpticalTrain) -> Coronagraph:
    """Return the `Coronagraph` of a train, which takes a few tenths of a second the first time."""
    return Coronagraph(train)
