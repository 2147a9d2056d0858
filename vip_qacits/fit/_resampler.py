"""A camera's frames as the model sees them.

A pose is the row (x, y, angle): the vortex in pixels, and the pupil's angle in radians. The model's point p, in
lambda/D, falls on the pixel (x, y) + M R(angle) p times the sampling. R turns from +x towards +y, and M reverses x
if the image is mirrored. Tilts are kept in the model's axes until they are reported.
"""

from dataclasses import dataclass

import numpy as np

from vip_qacits.frames._cutouts import CutoutReader, Cutouts
from vip_qacits.frames._rotation import rotate

REGION_RADIUS = 8.5  # Nyquist steps: some 5 lambda/D, beyond which a tilt changes little


def square_grid(axis: np.ndarray) -> np.ndarray:
    """Return the (x, y) of a square grid's points, row by row."""
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def disc_grid(step: float, radius: float) -> np.ndarray:
    """Return the (x, y) of a square grid's points that lie within `radius` of its middle."""
    reach = int(radius / step)
    points = square_grid(np.arange(-reach, reach + 1) * step)
    return points[np.hypot(*points.T) <= radius]


def background_planes(points: np.ndarray) -> np.ndarray:
    """Return [3, point]: a flat background and its two slopes."""
    return np.c_[np.ones(len(points)), points / abs(points).max()].T


def project_out(rows: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return `images` [..., point] less the sum of `rows` [row, point] that fits each best."""
    return images - images @ np.linalg.pinv(rows) @ rows


def detector_variance(variance: np.ndarray, angles: np.ndarray | float) -> np.ndarray:
    """Return the variances [..., 2] along the detector's axes of errors that are independent along the model's."""
    share = np.sin(angles)[..., None] ** 2
    return (1 - share) * variance + share * variance[..., ::-1]


@dataclass(frozen=True, eq=False)
class Resampler:
    """Takes cutouts to the `points` [point, 2] of the fitting region, at `sampling` pixels per lambda/D."""

    reader: CutoutReader
    points: np.ndarray
    sampling: float
    mirrored: bool = False

    @property
    def handedness(self) -> np.ndarray:
        """The diagonal of M."""
        return np.array([-1.0 if self.mirrored else 1.0, 1.0])

    def to_pixels(self, vectors: np.ndarray, angles: np.ndarray | float) -> np.ndarray:
        """Return `vectors` [..., 2], in lambda/D along the model's axes, in pixels along the detector's."""
        return rotate(vectors, angles) * self.handedness * self.sampling

    def to_model(self, vectors: np.ndarray, angles: np.ndarray | float) -> np.ndarray:
        """Undo `to_pixels`."""
        return rotate(vectors * self.handedness, -angles) / self.sampling

    def moved(self, poses: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """Return `poses` after a `motion` [frame, 3]: a shift in lambda/D along the model's axes, and a turn."""
        return poses + np.c_[self.to_pixels(motion[:, :2], poses[:, 2]), motion[:, 2]]

    def motion(self, start: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """Return the motion that leads from `start` to `poses`."""
        change = poses - start
        return np.c_[self.to_model(change[:, :2], poses[:, 2]), change[:, 2]]

    def _places(self, local: np.ndarray) -> list[np.ndarray]:
        """Return the x and y [cutout, point] of the points for poses within the cutouts; one row if all are alike."""
        if (local == local[0]).all():
            local = local[:1]
        axes = self.to_pixels(np.eye(2), local[:, 2, None])  # [cutout, model axis, detector axis]
        return [axes[:, :, axis] @ self.points.T + local[:, axis, None] for axis in (0, 1)]

    def region(self, cutouts: Cutouts, poses: np.ndarray, slack: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return [frame, point]: the flux per (lambda/D)^2, up to a background plane; and where it is known.

        Points up to `slack` pixels beyond a frame's edge count as known.
        """
        x, y = self._places(poses - cutouts.corner @ np.eye(2, 3))
        values = self.reader.interpolator.at_points(cutouts.coefficients, x, y)
        return values * (cutouts.unit * self.sampling**2)[:, None], self.reader.known(cutouts, x, y, slack)

    def white_noise(self, cutouts: Cutouts, poses: np.ndarray) -> np.ndarray:
        """Return the covariance between the points of noise that has unit rms in each pixel, for the median pose."""
        x, y = self._places(np.median(poses - cutouts.corner @ np.eye(2, 3), axis=0, keepdims=True))
        return self.reader.interpolator.white_noise(x[0], y[0]) * self.sampling**4
