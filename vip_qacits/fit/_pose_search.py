"""Trying an image at thousands of poses: it is read off a fine grid at each, and compared with a mean image."""

import numpy as np
from scipy import ndimage

from vip_qacits.fit._frame_model import FrameModel
from vip_qacits.fit._resampler import disc_grid
from vip_qacits.fit._settings import Settings
from vip_qacits.fit._solver import linearise
from vip_qacits.fit.model._components import correlate, square
from vip_qacits.fit.training._covariance import whitener
from vip_qacits.fit.training._variation import plausible_changes
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._cutouts import CutoutReader, Cutouts

_FINENESS = 14  # samples per Nyquist step: the nearest one is then right to a percent or two


class Magnified:
    """The mean of some `cutouts`, within `reach` pixels of `centre`, in counts per pixel.

    `step` is the image's Nyquist step in pixels. Beyond the frame's edge, the edge goes on.
    """

    def __init__(self, reader: CutoutReader, cutouts: Cutouts, centre: np.ndarray, reach: float, step: float) -> None:
        self._spacing = step / _FINENESS
        self._middle = int(reach / self._spacing) + 1
        axis = np.arange(-self._middle, self._middle + 1) * self._spacing
        x, y = ((centre[k] - cutouts.corner[0, k] + axis).clip(0, reader.shape[1 - k] - 1) for k in (0, 1))
        coefficients = np.tensordot(cutouts.unit / cutouts.unit.sum(), cutouts.coefficients, 1).astype(np.float32)
        self.unit = float(cutouts.unit.mean())
        self.image = reader.interpolator.on_grid(coefficients[None], x[None], y[None])[0]

    def indices(self, points: np.ndarray, poses: np.ndarray, mirrored: np.ndarray | bool) -> np.ndarray:
        """Return [pose, point]: where `points`, in pixels along the model's axes, fall in the flattened image.

        The `poses` are from the image's centre.
        """
        side = len(self.image)
        cosine = np.cos(poses[:, 2])
        sine = np.sin(poses[:, 2])
        flip = np.where(mirrored, -1, 1)
        offsets = poses[:, :2] + (self._middle + 0.5) * self._spacing
        homogeneous = np.c_[points, np.ones(len(points))].T.astype(np.float32) / np.float32(self._spacing)
        columns = np.c_[flip * cosine, -flip * sine, offsets[:, 0]].astype(np.float32) @ homogeneous
        rows = np.c_[sine, cosine, offsets[:, 1]].astype(np.float32) @ homogeneous
        return rows.astype(np.int32).clip(0, side - 1) * side + columns.astype(np.int32).clip(0, side - 1)

    def contrast(self, noise: float) -> np.ndarray:
        """Return the rms of the image's detail around each sample, with this `noise` added, in the image's `unit`."""
        coarse = self.image[:: _FINENESS // 2, :: _FINENESS // 2]
        detail = coarse - ndimage.gaussian_filter(coarse, 4, mode="nearest")
        power = ndimage.gaussian_filter(detail**2, 2.5, mode="nearest") + np.float32(noise**2)
        nearest = np.rint(np.arange(len(self.image)) / (_FINENESS // 2)).astype(int).clip(max=len(coarse) - 1)
        return np.sqrt(power)[nearest][:, nearest]


def rough_model_error(
    image: np.ndarray, steps: np.ndarray, faint_level: float = Settings.Rough.faint_level
) -> np.ndarray:
    """Return the covariance of what a rough model misses of an `image`, whose points are at these Nyquist `steps`."""
    level = Settings.Rough.accuracy * (image.clip(0) + faint_level * image.max())
    return (2 * correlate(steps) + np.eye(len(image))) / 3 * np.outer(level, level)


def rough_covariance(design: np.ndarray, amplitudes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return how images may differ from that of these `amplitudes`: in those, the tilt, the pose and the model.

    `design` [parameter, point] holds the templates, and the derivatives by the tilt, the shift and perhaps the turn.
    """
    rough = Settings.Rough
    spread = np.r_[plausible_changes(amplitudes), [rough.tilt] * 2, [rough.shift] * 2, rough.turn][: len(design)]
    return square(spread[:, None] * design) + rough_model_error(amplitudes @ design[: len(amplitudes)], steps)


class Locator:
    """Finds the vortex in frames that are not where they were expected, with the mean image of their `model`."""

    def __init__(self, model: FrameModel) -> None:
        self._resampler = resampler = model.resampler
        design = linearise(model.expansions, model.amplitudes[None], model.tilt[None], range(3))[0]
        mean = model.starlight + model.glow + model.fixed_pattern
        covariance = rough_covariance(design, model.amplitudes, resampler.points / model.setup.step)
        whiten = whitener(model.covariance + covariance, model.planes).matrix
        self._peak = mean.max()  # the unit, which keeps all within single precision
        self._whiten = (whiten * self._peak).astype(np.float32)
        self._mean = (mean @ whiten).astype(np.float32)
        self._reach = (np.hypot(*resampler.points.T).max() + Settings.Rough.reach) * resampler.sampling
        self._step = model.setup.step * resampler.sampling
        self._reader = model.setup.reader(self._reach - 1, resampler.sampling)

    def costs(self, cube: Cube, frames: np.ndarray, starts: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """Return [frame, trial]: minus the log-likelihood after each of the `motions` [trial, 3] from `starts`.

        The shifts are in lambda/D along the detector's axes.
        """
        resampler = self._resampler
        sampling = resampler.sampling
        cutouts = self._reader.read(cube, frames, starts)
        costs = np.empty((len(frames), len(motions)))
        for index, start in enumerate(starts):
            image = Magnified(self._reader, cutouts[[index]], start[:2], self._reach, self._step)
            if index == 0 or start[2] != starts[index - 1, 2]:
                poses = motions * (sampling, sampling, 1) + (0, 0, start[2])
                indices = image.indices(resampler.points * sampling, poses, resampler.mirrored)
            white = image.image.take(indices) @ self._whiten
            white *= image.unit * sampling**2 / self._peak
            # The frame is taken to have the usual flux. With any flux, a pose on the blank sky would fit best of all.
            costs[index] = np.log(np.mean((white - self._mean) ** 2, axis=1, dtype=float) + Settings.Rough.least_chi2)
        return len(resampler.points) / 2 * costs

    def nearest(self, cube: Cube, frames: np.ndarray, starts: np.ndarray, spread: float) -> np.ndarray:
        """Return the poses that fit best near `starts`. They are within that `spread`, in lambda/D, or have jumped."""
        motions = trial_shifts(Settings.Rough.reach)
        prior = np.minimum(np.sum((motions / spread) ** 2, axis=1) / 2, Settings.Frame.moved_vortex)
        best = np.argmin(self.costs(cube, frames, starts, motions) + prior, axis=1)
        return starts + motions[best] * self._resampler.sampling


def trial_shifts(reach: float) -> np.ndarray:
    """Return the motions [trial, 3] to all the trial places within `reach`, in lambda/D."""
    return np.pad(disc_grid(Settings.Rough.step, reach), ((0, 0), (0, 1)))
