"""The entrance of every tool that takes a cube with its `Centering`, which must be the cube that was measured.

A centering keeps a fingerprint of its cube, which is the brightness at a grid of points about the vortex in some of
its frames. A cube may have gained or lost companions, disks, noise or a sky level since. It is refused if it matches
the fingerprint far better once it is moved, or if it does not vary from frame to frame as the fingerprint does.
"""

import base64
import dataclasses
import math
from typing import Any

import numpy as np

from vip_qacits.centering._centering import Centering, check_shape
from vip_qacits.frames._bad_pixels import HOT_SAMPLING
from vip_qacits.frames._cube import Cube, open_one_channel, spread
from vip_qacits.frames._registration import registered_means

_MOST_FRAMES = 32  # their fingerprint takes 7 kB
_GRID = 0.7 * np.arange(-4, 5)  # lambda/D from the vortex, along x and y: the leak and the nearest speckles
_SMOOTHING = 0.25  # lambda/D rms; the brightness at a point then does not depend on where the pixels fall
_STEPS = np.array([0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3, 1.6, 2.0])  # lambda/D
_MOVES = np.r_[0, _STEPS, -_STEPS]  # that are tried along each axis
_ROUNDING = 1e-3  # of the usual brightness; a fingerprint's digits and a Fourier shift leave less than this
_LEAST_CORRELATION = 0.1  # of ranks; a star's image keeps more under a companion of a tenth of its flux
_POINTS_PER_SPECKLE = 5  # so many points of the grid change together
_LEAST_SHARE = 0.9  # of the changes; neighbouring frames of a real night have about two thirds in common


def checked_centering(centering: object) -> Centering:
    """Return `centering` if it is one. That of a recentred dataset is brought to its frames as they are now."""
    if not isinstance(centering, Centering):
        raise TypeError(f"centering must be what estimate_centering returns, not {type(centering).__name__}.")
    return centering.recentered() if "recentered_on" in centering.parameters else centering


def positions_of(centering: Centering, on: str) -> np.ndarray:
    """Return the (x, y) of the "star" or the "vortex" in each frame; the median where it was not measured."""
    return np.array(centering.frame_shape[::-1]) // 2 - checked_centering(centering).shifts(on)


def measured_frames(cube: Any, centering: Centering) -> Cube:
    """Return the one spectral channel of a cube, if it has the frames that were measured."""
    centering = checked_centering(centering)
    frames = open_one_channel(cube, "cube")
    advice = "Give the cube as it was measured, index the centering alike, or use centering.recentered(crop=...)."
    check_shape(centering, frames.shape, advice)
    compare_with_fingerprint(frames, centering)
    return frames


def registered_frames(cube: Cube, centering: Centering, on: str, rows: Any, half: int, progress: bool) -> np.ndarray:
    """Return squares about the "star" or the "vortex", as `registered_means` does, of some frames or bins of them."""
    bins = list(map(np.atleast_1d, rows))
    saturation = centering.parameters.get("saturation")
    fix_hot = centering.sampling >= HOT_SAMPLING
    return registered_means(cube, positions_of(centering, on), bins, half, saturation, progress, fix_hot)


def add_fingerprint(centering: Centering, cube: Cube) -> Centering:
    """Return a new measurement with the fingerprint of its cube among its `parameters`."""
    good = np.flatnonzero(centering.good)
    rows = good[spread(len(good), _MOST_FRAMES)]
    centres = centering.vortex_xy[rows]
    frames = {}
    for row, centre, values in zip(rows, centres, _sample(cube, rows, centres, centering.sampling)):
        unit = float(abs(values).max()) or 1.0
        text = base64.b64encode((values / unit).astype("<f2").tobytes()).decode()
        frames[str(row)] = {"xy": centre.tolist(), "unit": unit, "values": text}
    fingerprint = {"count": len(centering), "frames": frames}
    return dataclasses.replace(centering, parameters={**centering.parameters, "fingerprint": fingerprint})


def compare_with_fingerprint(cube: Cube, centering: Centering) -> float:
    """Refuse a cube that is not the one measured. Return the factor by which it has been multiplied since."""
    prints = centering.parameters.get("fingerprint", {})
    # An older file has no fingerprint, and that of a table which lost rows in an editor is out of step.
    if prints.get("count") != len(centering) or not prints["frames"]:
        return 1.0
    rows = np.array([int(row) for row in prints["frames"]])
    entries = prints["frames"].values()
    stored = np.array([np.frombuffer(base64.b64decode(each["values"]), "<f2") for each in entries], float)
    stored *= [[each["unit"]] for each in entries]

    # These are not the vortex if that was corrected since, which does not move the frames.
    centres = np.array([each["xy"] for each in entries])
    before = np.array([each.get("before", each["xy"]) for each in entries])
    vortex = positions_of(centering, "vortex")[rows]
    # A crop may have taken the outer points.
    points = np.dstack(np.meshgrid(_GRID, _GRID)).reshape(-1, 2) * centering.sampling + np.median(vortex, axis=0)
    inside = ((points >= 0) & (points <= np.array(cube.shape[:0:-1]) - 1)).all(axis=1)
    stored = stored[:, inside]

    def sample(centres: np.ndarray, moves: np.ndarray = _MOVES[:1]) -> np.ndarray:
        return _sample(cube, rows, centres, centering.sampling, moves)[:, :, inside]

    # Whoever shifts or crops the frames by hand moves the vortex along, and not the fingerprint.
    centres = min(centres, vortex, key=lambda centres: _mismatch(stored, sample(centres)))
    given = sample(centres)
    clearly_better = (_mismatch(stored, given) - _ROUNDING * np.median(abs(stored))) / 2
    if not clearly_better > 0:
        return 1.0
    factor = float(np.ptp(given) / np.ptp(stored))
    if factor > 0 and _mismatch(stored * factor, given) < clearly_better * min(factor, 1) / 5:
        return factor
    # A move may also take a bright disk off the grid, but what is left is then no match either.
    clearly_better = min(clearly_better, np.median(abs(stored)) / 2)
    if _mismatch(stored, sample(centres + centering.shifts()[rows])) < clearly_better:
        problem = "The cube has been recentred since it was measured. Give centering.recentered() with it."
    elif _mismatch(stored, sample(before)) < clearly_better:
        problem = "This centering is of recentred frames, and the cube is as it was measured. Give it the original."
    elif _mismatch(stored, sample(centres, _MOVES)) < clearly_better:
        problem = "The frames are shifted from where this centering has them. Measure them with estimate_centering."
    elif _are_other_frames(stored, given[:, 0]):
        problem = (
            "This centering was measured on other frames, or on these in another order or place. Give the cube's own "
            "centering, and select or sort both alike."
        )
    else:
        return 1.0
    raise ValueError(problem)


def _sample(
    cube: Cube, rows: np.ndarray, centres: np.ndarray, sampling: float, moves: np.ndarray = _MOVES[:1]
) -> np.ndarray:
    """Return [frame, move, point]: the brightness on the grid less its median, for each pair of `moves` in x and y."""
    offsets = (moves[:, None] + _GRID).ravel() * sampling
    width = max(_SMOOTHING * sampling, 0.7)  # a narrower Gaussian would fall between the pixels
    reach = math.ceil(offsets.max() + 3 * width)
    values = np.zeros((len(rows), len(moves) ** 2, len(_GRID) ** 2))
    for index, centre in enumerate(centres):
        window, weights = [], []
        for middle, length in zip(centre[::-1], cube.shape[1:]):
            first = int(np.clip(round(middle) - reach, 0, length - 1))
            pixels = np.arange(first, np.clip(round(middle) + reach + 1, first + 1, length))
            window.append(slice(first, first + len(pixels)))
            weights.append(np.exp(-((pixels - middle - offsets[:, None]) ** 2) / (2 * width**2)))
        image = cube.read(rows[[index]], *window)[0]
        known = np.isfinite(image)
        total, weight = (weights[0] @ each @ weights[1].T for each in (np.where(known, image, 0), known))
        smooth = total / np.maximum(weight, 1e-300)
        values[index] = smooth.reshape((len(moves), len(_GRID)) * 2).swapaxes(1, 2).reshape(values.shape[1:])
    return values - np.median(values, axis=2, keepdims=True)


def _mismatch(stored: np.ndarray, given: np.ndarray) -> float:
    """Return the usual difference, beyond a level, between `stored` [frame, point] and `given` after its best move.

    It is a median, which a hot pixel or the core of a companion does not change.
    """
    difference = given - stored[:, None]
    difference -= np.median(difference, axis=2, keepdims=True)
    return float(np.median(abs(difference), axis=(0, 2)).min())


def _are_other_frames(stored: np.ndarray, given: np.ndarray) -> bool:
    """Say whether the frames [frame, point] are unlike the fingerprint in their mean, or clearly lack its changes.

    If one series is the other plus something new, their correlation is the ratio of their scatters. If the frames are
    others, it is zero. Points that a companion or noise has taken over expect little, and so count for little.
    """
    both = np.array([stored, given])
    means = both.mean(axis=1)
    if np.corrcoef(means.argsort().argsort())[0, 1] < _LEAST_CORRELATION:
        return True
    changes = both - means[:, None]
    norms = np.linalg.norm(changes, axis=1)
    varying = norms.min(axis=0) > 0
    if not varying.any():
        return False
    changes, norms = changes[:, :, varying], norms[:, varying]
    correlation = (changes[0] * changes[1]).sum(axis=0) / norms.prod(axis=0)
    expected = norms.min(axis=0) / norms.max(axis=0)
    share = expected @ correlation / (expected @ expected)  # 1 for the same frames, 0 for others
    error = 1 / math.sqrt((len(stored) - 1) * (expected @ expected) / _POINTS_PER_SPECKLE)
    return bool(share + 3 * error < _LEAST_SHARE)
