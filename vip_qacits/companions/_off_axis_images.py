"""The image of a point source at any offset from the vortex, tabulated as it is needed.

An image holds no spatial frequency above the Lyot stop's diameter, and its dependence on the source's offset holds
none above the pupil's. Samples on a coarse grid in each therefore give every image by sinc interpolation, and a
Gaussian blur of the interpolation kernel averages it over jitter.
"""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from vip_qacits._work import chunks
from vip_qacits.optics._imaging import OpticalTrain, throughput

MAX_OFFSET = 12.0  # lambda/D; further out, a companion differs little from a dimmed PSF
MAX_JITTER = 0.45  # lambda/D; wider spreads count as halo
# A sinc cut at 5 samples, under a window of this sharpness, is right to 0.3% up to 0.35 cycles per sample.
_KERNEL_REACH = 5
_WINDOW_SHARPNESS = 5.0
_CYCLES_PER_SAMPLE = 0.36
_JITTER_REACH = 3.0  # standard deviations
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_PIXEL_NODES = np.array([-1, 1]) / math.sqrt(12)  # the two-point Gauss-Legendre rule across a pixel


def sinc_kernel(distance: np.ndarray, blur: np.ndarray | None = None) -> np.ndarray:
    """Return interpolation weights at [frame, sample] distances, each frame blurred by a Gaussian of that width."""
    if blur is not None:
        spread = distance[..., None] + blur[:, None, None] * _GAUSS_NODES
        return sinc_kernel(spread) @ (_GAUSS_WEIGHTS / _GAUSS_WEIGHTS.sum()).astype(np.float32)
    distance = distance.astype(np.float32)
    inside = np.maximum(1 - (distance / _KERNEL_REACH) ** 2, 0)
    return np.sinc(distance) * np.exp(_WINDOW_SHARPNESS * (np.sqrt(inside) - 1)) * (inside > 0)


def placed(
    image: np.ndarray, centres: np.ndarray, shape: tuple[int, ...], blur: np.ndarray | None = None
) -> np.ndarray:
    """Return frames with the middle pixel of `image` on each (x, y) of `centres`, blurred by `blur` pixels rms.

    There is one image, or one for each frame.
    """

    def matrices(length: int, source: int, centre: np.ndarray) -> np.ndarray:
        """Return [frame, to, from], whose entries depend only on the difference of the two."""
        kernel = sinc_kernel(np.arange(length - 1, -source, -1) + source // 2 - centre[:, None], blur)
        return np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(kernel, source, axis=1)[:, ::-1])

    rows = matrices(shape[0], image.shape[-2], centres[:, 1])
    columns = matrices(shape[1], image.shape[-1], centres[:, 0])
    return rows @ image.astype(np.float32) @ columns.swapaxes(1, 2)


def _radial_curve(train: OpticalTrain, aperture: float | None) -> Callable[[np.ndarray], Any]:
    """Return the throughput as a function of the distance from the vortex in lambda/D, out to beyond any frame."""
    radii = np.r_[0:3:0.25, 3:6:0.5, 6:12, 12:25:4]
    curve = throughput(train, radii, aperture)
    further = radii[-1] * np.geomspace(1.25, 400, 20)
    # Far out, the mask shifts the pupil on the stop by an amount, and so loses light, in proportion to 1 / radius.
    curve = np.r_[curve, 1 - (1 - curve[-1]) * radii[-1] / further]
    return functools.partial(np.interp, xp=np.r_[radii, further], fp=curve)


class OffAxisImages:
    """The images of one system out to `extent` lambda/D from the vortex, in fractions of the source's light.

    `phase` is a static aberration on the pupil, in radians. Its single precision selects the faster propagation.

    `transmission` gives a point source's throughput within one FWHM, at distances from the vortex in lambda/D.
    `halo_transmission` gives that of a wide source, on pixels at such distances.
    """

    def __init__(self, train: OpticalTrain, phase: np.ndarray, extent: int) -> None:
        self.train = train
        self.phase = phase.astype(np.float32)
        self.extent = extent
        self._point_step = _CYCLES_PER_SAMPLE / train.band_limit
        self._offset_step = _CYCLES_PER_SAMPLE / (train.step * len(train.axis))
        points = math.ceil(extent / self._point_step) + _KERNEL_REACH
        self._points = np.arange(-points, points + 1) * self._point_step
        self._middle = math.ceil(MAX_OFFSET / self._offset_step) + self._taps(MAX_JITTER) + 1
        nodes = 2 * self._middle + 1
        # Most of the table is never computed, and memory that is never written to costs nothing.
        self._table = np.zeros((nodes, nodes, len(self._points) ** 2), np.float32)
        self._known = np.zeros((nodes, nodes), bool)
        # With a real pupil, a mask that is its own complex conjugate (as the two polarisations of a vector vortex are
        # together) gives the same image at the opposite offset, turned by 180 degrees.
        half_wave = not train.chromatic and train.central_step == np.pi
        self_conjugate = train.mask != "scalar_vortex" and half_wave
        self._symmetric = self_conjugate and not np.iscomplexobj(train.entrance) and not phase.any()
        self.transmission = _radial_curve(train, None)
        # By reciprocity, the share of a wide source that reaches a pixel is the throughput of the reversed system.
        self.halo_transmission = _radial_curve(
            dataclasses.replace(train, entrance=train.stop, stop=abs(train.entrance)), np.inf
        )

    def _taps(self, jitter: float) -> int:
        """Return how many nodes on each side of an offset contribute to its image."""
        return math.ceil(math.hypot(_KERNEL_REACH, _JITTER_REACH * jitter / self._offset_step))

    def _tabulate(self, wanted: np.ndarray) -> None:
        for row, column in np.argwhere(wanted & ~self._known):
            if not self._known[row, column]:
                offset = (np.array([[column, row]]) - self._middle) * self._offset_step
                image = self.train.brightness(offset, self._points, self._points, self.phase[None]).ravel()
                self._table[row, column] = image
                self._known[row, column] = True
                if self._symmetric:
                    self._table[-1 - row, -1 - column] = image[::-1]
                    self._known[-1 - row, -1 - column] = True

    def _on_points(self, offsets: np.ndarray, jitter: np.ndarray) -> np.ndarray:
        """Return [frame, y, x] on the table's own points, per (lambda/D)^2."""
        taps = self._taps(jitter.max())
        nodes = offsets / self._offset_step + self._middle
        first = np.floor(nodes).astype(int) - taps + 1
        blocks = [np.s_[row : row + 2 * taps, column : column + 2 * taps] for column, row in first]
        wanted = np.zeros_like(self._known)
        for block in blocks:
            wanted[block] = True
        self._tabulate(wanted)
        distances = (first - nodes)[:, :, None] + np.arange(2 * taps)
        along_x = sinc_kernel(distances[:, 0], jitter / self._offset_step)
        along_y = sinc_kernel(distances[:, 1], jitter / self._offset_step)
        images = np.array([down @ (across @ self._table[at]) for across, down, at in zip(along_x, along_y, blocks)])
        return images.reshape(len(offsets), len(self._points), -1)

    def frames(
        self, offsets: np.ndarray, jitter: np.ndarray, x: np.ndarray, y: np.ndarray, pixel: float, integrate: bool
    ) -> np.ndarray:
        """Return [frame, y, x] for sources at `offsets` [frame, 2], on pixels at `x` and `y` [frame, pixel].

        All of these, the `jitter` and the `pixel`'s size are in lambda/D, and positions are from the vortex.
        """

        def to_pixels(positions: np.ndarray) -> np.ndarray:
            distance = (positions[:, :, None] - self._points) / self._point_step
            within = _PIXEL_NODES * pixel / self._point_step if integrate else [0]
            return np.mean([sinc_kernel(distance + step) for step in within], axis=0)

        return to_pixels(y) @ self._on_points(offsets, jitter) @ to_pixels(x).swapaxes(1, 2) * pixel**2

    def leak(self, offsets: np.ndarray, jitter: np.ndarray, half_width: float) -> np.ndarray:
        """Return the light in a square about the vortex, over that which it would hold without the mask."""
        window = ((half_width - abs(self._points)) / self._point_step + 0.5).clip(0, 1)
        unocculted = self.train.brightness(np.zeros((1, 2)), self._points, self._points, masked=False)
        sums = [window @ self._on_points(offsets[part], jitter[part]) @ window for part in chunks(len(offsets), 256)]
        return np.concatenate(sums) / (window @ unocculted @ window)


_latest: deque[OffAxisImages] = deque(maxlen=2)  # one with the static aberration, and one without


def off_axis_images(train: OpticalTrain, phase: np.ndarray, extent: float) -> OffAxisImages:
    """Return a table. The latest are kept, since injections and fits call for the same one many times."""
    for table in _latest:
        same = all(np.array_equal(value, getattr(table.train, name)) for name, value in vars(train).items())
        if same and np.array_equal(phase, table.phase) and table.extent >= extent:
            return table
    _latest.append(OffAxisImages(train, phase, 2 * math.ceil(extent / 2)))
    return _latest[-1]
