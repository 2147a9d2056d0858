"""Choosing the frames and the points that a sequence is learned from."""

import numpy as np
from scipy import ndimage

from vip_qacits.centering._flags import Flag
from vip_qacits.frames._cube import Cube, spread
from vip_qacits.sensing._model import CORE, LEAK
from vip_qacits.sensing._reader import Windows
from vip_qacits.sensing._rough import MOST_UNEXPLAINED, Estimates, rough_fit, rough_search
from vip_qacits.sensing._search import brightest_spot, unlike_a_blob
from vip_qacits.sensing._tracker import REACH
from vip_qacits.sensing._verdicts import Typical, verdicts
from vip_qacits.sensing._view import View

_LEARNING_FRAMES = 96
_SCOUTS = 5  # frames that are searched whole
_LEAST_KNOWN = 0.25
_BLOB = 0.05  # a round, single-peaked image that leaves less than this unexplained has no mask


class NoStarError(ValueError):
    """No frame shows a star."""


def scout(view: View, cube: Cube, vortex: np.ndarray | None) -> tuple[Windows, Estimates, np.ndarray]:
    """Fit some frames roughly. Return the ordinary ones' windows and fits, and the points that all of them have."""
    frames = spread(len(cube), _LEARNING_FRAMES)
    if vortex is None:
        spots = np.array([brightest_spot(cube, frame, view.sampling) for frame in frames[spread(len(frames), _SCOUTS)]])
        spots = np.where(np.isfinite(spots), spots, np.array(view.shape[::-1]) // 2)
        guess = spots[np.argmin(np.linalg.norm(spots[:, None] - spots, axis=2).sum(axis=1))]
        rough = rough_search(view, cube, frames, guess)
    else:
        rough = rough_fit(view, view.reader.read(cube, frames, vortex[frames]), vortex[frames], False)
    seen = rough.unexplained < MOST_UNEXPLAINED
    if seen.sum() < max(1, len(frames) // 10):
        where = "" if vortex is None else " at vortex_xy, which is (x, y) and zero-based"
        raise NoStarError(
            f"No coronagraphic star was found in the cube{where}. Check that it holds a star behind the vortex, "
            "and that the system and sampling are right. If the star is faint, average frames with binning=."
        )
    frames, rough = frames[seen], rough[seen]
    _require_a_mask(view, cube, frames, rough)
    chosen = _ordinary(view, rough, vortex is None)
    return _with_common_points(view, view.reader.read(cube, frames[chosen], rough.vortex[chosen]), rough[chosen])


def better_rotation(view: View, windows: Windows, rough: Estimates) -> float | None:
    """Return the further turn of the pupil, in degrees, with which these frames fit far better; if there is one."""
    turns, misses = np.arange(-90, 90, 5.0), []
    for index in spread(len(rough.tilt), 3):
        turned = windows[np.full(len(turns), index)]
        turned.pixels = np.array([ndimage.rotate(windows.pixels[index], turn, reshape=False) for turn in turns])
        centres = turned.corner + (np.array(view.reader.shape[::-1]) - 1) / 2
        misses.append(rough_fit(view, turned, centres, True).unexplained)
    miss = np.mean(misses, axis=0) * (1 + abs(turns) / 200)  # of turns that symmetry makes equal, take the least
    return float(turns[miss.argmin()]) if miss.min() < 0.5 * miss[turns == 0] else None


def _require_a_mask(view: View, cube: Cube, frames: np.ndarray, rough: Estimates) -> None:
    bare = (np.hypot(*rough.tilt.T) > 2) | (rough.weights[:, LEAK] > 0.5 * rough.weights @ CORE)
    limits = np.minimum(0.3 * rough.unexplained, _BLOB)
    if bare.mean() > 0.7 or all(unlike_a_blob(view, cube, frames[i]) < limits[i] for i in spread(len(frames), 3)):
        raise ValueError(
            "No coronagraphic star was found in the cube: its star shows no sign of a vortex mask. Pass the "
            "coronagraphic frames, not the off-axis PSF, and check the system."
        )


def _ordinary(view: View, rough: Estimates, blind: bool) -> np.ndarray:
    """Return the frames with a usual flux, core, tilt and fit; never none."""
    flags, placed = verdicts(view.model, rough, Typical.of(view.model, rough.weights))
    ordinary = placed & (flags & int(Flag.OPEN_LOOP | Flag.NO_STAR) == 0)
    ordinary = ordinary if ordinary.any() else placed if placed.any() else np.ones(len(flags), bool)
    on_mask = ordinary & (np.hypot(*rough.tilt.T) < 0.6)
    middle = np.median(rough.tilt[on_mask if on_mask.sum() >= ordinary.sum() / 8 else ordinary], axis=0)
    distance = np.where(ordinary, np.hypot(*(rough.tilt - middle).T), np.inf)
    ordinary &= distance <= max(0.8 * REACH, distance.min())
    ordinary &= rough.unexplained <= 4 * np.median(rough.unexplained[ordinary]) + 0.02
    if blind:  # a few frames taken elsewhere must not make a steady vortex wander
        away = np.hypot(*(rough.vortex - np.median(rough.vortex[ordinary], axis=0)).T)
        strays = ordinary & (away > 5 * np.median(away[ordinary]) + 0.1 * view.sampling)
        ordinary &= ~strays | (strays.sum() > 0.1 * ordinary.sum())
    return ordinary


def _with_common_points(view: View, windows: Windows, rough: Estimates) -> tuple[Windows, Estimates, np.ndarray]:
    """Give up the points that many frames lack, and the few frames that lack others."""
    known = view.disc(windows, rough.vortex)[1]
    common = known.mean(axis=0) > (0.98 if np.mean(windows.clipped > 0) > 0.3 else 0.8)
    whole = known[:, common].all(axis=1)
    if whole.mean() < 0.5:
        common, whole = known.all(axis=0), np.ones(len(known), bool)
    if common.mean() < _LEAST_KNOWN:
        raise ValueError(
            f"Only {common.mean():.0%} of the area around the vortex can be used: the rest is outside the "
            "frames, NaN or saturated. Crop the frames less, or check vortex_xy."
        )
    return windows[whole], rough[whole], common
