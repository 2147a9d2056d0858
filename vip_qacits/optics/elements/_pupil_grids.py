"""Fields on a user's own pupil grid: the grid's unit, the pupil's grey edge, and a change of grid."""

from typing import Any

import numpy as np
from scipy import interpolate, sparse, spatial

from vip_qacits._arguments import MAX_PUPIL_SIDE
from vip_qacits.optics.elements._apertures import Aperture

_CLEAR = 0.999  # of the highest transmission: a pixel above this is not cut by an edge
_NEIGHBOURS = 8  # clear pixels for each plane: enough to span two rows along a straight edge
_EDGE_WIDTH = 3.0  # pixels: a grey pixel farther than this from a clear one is an apodization, not an edge


def pupil_diameter_on(grid: Any, diameter: float | None, name: str = "wavefront") -> float:
    """Return D in the coordinates of a pupil grid, which are metres or units of D."""
    if not (grid.is_regular and grid.ndim == 2 and np.isclose(grid.delta[0], grid.delta[1])):
        raise ValueError(f"The {name} needs a regular grid of square pixels, as from hcipy.make_pupil_grid.")
    if max(grid.dims) > MAX_PUPIL_SIDE:
        raise ValueError(f"The {name}'s grid is over {MAX_PUPIL_SIDE} pixels wide; use a coarser one.")
    width = float(min(grid.dims) * grid.delta[0])
    fitting = [unit for unit in (diameter, 1.0) if unit is not None and 0.98 <= width / unit <= 4.01]
    if not fitting:
        known = "it has no diameter" if diameter is None else f"its diameter is {diameter:g} m"
        raise ValueError(
            f"The {name}'s grid is {width:g} wide, which does not fit the system: {known}. Use a grid 1 to 4 "
            "times as wide as the pupil, in units of D or in metres, and give the system its diameter."
        )
    return fitting[0]


def axes_in_d(grid: Any, diameter: float | None, name: str = "wavefront") -> list[np.ndarray]:
    """Return the x and the y of a pupil grid's pixels, in units of D."""
    unit = pupil_diameter_on(grid, diameter, name)
    return [axis / unit for axis in grid.separated_coords]


def edge_continuation(pupil: np.ndarray, beyond: bool = False) -> sparse.csr_array:
    """Return the matrix that continues a flattened field from a pupil's clear pixels into its grey edge.

    Each edge pixel takes the value of a plane through the nearest clear pixels, and all others keep their own. The
    result is therefore the same whether or not the field was multiplied by the pupil. With `beyond`, the dark
    pixels next to the pupil count as edge too.
    """
    clear = pupil.ravel() >= _CLEAR * pupil.max()
    points = np.indices(pupil.shape).reshape(2, -1).T
    known = np.flatnonzero(clear)
    edge = np.flatnonzero(~clear & (beyond | (pupil.ravel() > 0)))
    if len(known) < _NEIGHBOURS or not len(edge):
        return sparse.csr_array(sparse.identity(pupil.size))
    tree = spatial.KDTree(points[known])
    edge = edge[np.isfinite(tree.query(points[edge], distance_upper_bound=_EDGE_WIDTH)[0])]
    sources = known[tree.query(points[edge], _NEIGHBOURS)[1]]
    middle = points[sources].mean(axis=1, keepdims=True)
    slopes = np.linalg.pinv(points[sources] - middle, rcond=1e-6)  # [edge pixel, axis, neighbour]
    weights = 1 / _NEIGHBOURS + (points[edge, None] - middle) @ slopes
    others = np.setdiff1d(np.arange(pupil.size), edge)
    rows, columns = np.r_[others, np.repeat(edge, _NEIGHBOURS)], np.r_[others, sources.ravel()]
    return sparse.csr_array((np.r_[np.ones(len(others)), weights.ravel()], (rows, columns)), shape=(pupil.size,) * 2)


def regridded_phase(phase: np.ndarray, axes: list[np.ndarray], pupil: Aperture, axis: np.ndarray) -> np.ndarray:
    """Return a phase map, given at the pixel centres `axes`, on the square grid `axis`. All are in units of D.

    Phase maps are often zero or NaN outside the pupil. That must not bleed into it, so the edge is continued first.
    """
    x, y = axes
    transmission = pupil.sampled(x, y)
    values = (edge_continuation(transmission, beyond=True) @ phase.ravel()).reshape(transmission.shape)
    values[(transmission == 0) & ~np.isfinite(values)] = 0
    if not np.isfinite(values).all():
        raise ValueError("phase must be finite inside the pupil.")
    if x[1] - x[0] < (axis[1] - axis[0]) / 2:  # picking points from a much finer map would alias its ripples
        total, covered = (Aperture(part, x, y).sampled(axis, axis) for part in (values * transmission, transmission))
        return np.divide(total, covered, out=np.zeros_like(total), where=covered > 0)
    along_x = interpolate.make_interp_spline(x, values, k=1, axis=1)(axis)
    return interpolate.make_interp_spline(y, along_x, k=1, axis=0)(axis)
