"""The long-exposure model.

A frame is the off-axis response averaged over where the star has been, plus a leaked image of the star. The
distribution of the star's positions is a sharp core and a ladder of Gaussians about the frame's tilt: narrow ones
stand for jitter and the stellar disc, wide ones for the AO halo. Two pairs of quadrupoles let jitter and halo be
elongated. The weights of these templates are linear and absorb the star's flux, so only the tilt is not.
"""

import numpy as np
from scipy import special

from vip_qacits.optics._response import Response

WIDTHS = np.array([0, 0.12, 0.25, 0.5, 1.0, 2.0, 4.0])  # of the Gaussians, in lambda/D
GAUSSIANS = slice(0, len(WIDTHS))
_ELONGATED = (0.25, 1.0)
_LEAK_WIDTH = 0.12
LEAK = len(WIDTHS) + 2 * len(_ELONGATED)
GLOW = LEAK + 1
TEMPLATES = GLOW + 1
POWERS = np.array([(total - y, y) for total in range(5) for y in range(total + 1)])


def monomials(offsets: np.ndarray) -> np.ndarray:
    """Return [n, 3, term]: the polynomial's terms at each (x, y) offset, and their two derivatives."""
    ladder = np.ones((2, POWERS.max() + 1, len(offsets)))
    for power in range(1, ladder.shape[1]):
        ladder[:, power] = ladder[:, power - 1] * offsets.T
    i, j = POWERS.T
    x, y = ladder[0, i], ladder[1, j]
    terms = [x * y, i[:, None] * ladder[0, i - 1] * y, j[:, None] * x * ladder[1, j - 1]]
    return np.ascontiguousarray(np.transpose(terms, (2, 0, 1)))


class Model:
    """The templates of one system, in fractions of the star's light per (lambda/D)^2."""

    def __init__(self, response: Response) -> None:
        self.response = response
        self.xy = np.stack(np.meshgrid(response.axis, response.axis), axis=-1)[response.disc]
        step = response.tilts[1] - response.tilts[0]
        self._frequencies = (np.arange(160) + 0.5) / 160 * 0.65 / step
        rolloff = special.ndtr((0.5 - self._frequencies * step) / 0.026) * 2 * 0.65 / 160
        self._to_table = rolloff[:, None] * np.exp(-2j * np.pi * np.outer(self._frequencies, response.tilts))

    def _weights(self, tilts: np.ndarray, width: float, derivative: int = 0) -> np.ndarray:
        """Return [tilt, table row]: what each row of the table adds to a Gaussian, or its derivative, at a tilt."""
        omega = 2 * np.pi * self._frequencies
        spectrum = np.exp(1j * np.outer(tilts, omega) - (width * omega) ** 2 / 2) * (1j * omega * width) ** derivative
        return (spectrum @ self._to_table).real.astype(np.float32)

    def blurred(
        self, x: np.ndarray, y: np.ndarray, width: float, orders: tuple[int, int] = (0, 0), masked: bool = True, part: int = 0
    ) -> np.ndarray:
        """Return [tilt y, tilt x, point]: the response under a Gaussian of that width, on a grid of tilts."""
        table = (self.response.masked if masked else self.response.unmasked)[part]
        rows = self._weights(y, width, orders[1]) @ table.reshape(len(table), -1)
        return self._weights(x, width, orders[0]) @ rows.reshape(len(y), *table.shape[1:])

    def templates(self, x: np.ndarray, y: np.ndarray, part=0) -> np.ndarray:
        """Return [tilt y, tilt x, template, point] on a grid of tilts."""
        images = [self.blurred(x, y, width,part=part) for width in WIDTHS]
        for width in _ELONGATED:
            images.append((self.blurred(x, y, width, (2, 0),part=part) - self.blurred(x, y, width, (0, 2),part=part)) / 2)
            images.append(self.blurred(x, y, width, (1, 1),part=part))
        images.append(self.blurred(x, y, _LEAK_WIDTH, masked=False,part=part))
        images.append(np.broadcast_to(self.response.glow[part] * 1e-2, images[0].shape))
        return np.stack(images, axis=2)

    def expansion(self, tilt: np.ndarray, reach: float,part=0) -> np.ndarray:
        """Return [term, template, point]: polynomials for the templates within `reach` of a tilt, on each axis."""
        nodes = reach * np.cos(np.pi * (np.arange(5) + 0.5) / 5)
        values = self.templates(tilt[0] + nodes, tilt[1] + nodes,part)
        terms = monomials(np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2))[:, 0]
        return (np.linalg.pinv(terms) @ values.reshape(len(terms), -1)).reshape(-1, *values.shape[2:])
