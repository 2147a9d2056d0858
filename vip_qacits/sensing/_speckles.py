"""What aberrations and uneven jitter do to an image: the shapes of the model's errors.

Each shape is a covariance between the points of the disc. A phase error changes the image linearly, by
interfering with the light that leaks anyway, and quadratically, by its own light. The linear change depends on the
tilt. Jitter that is not quite Gaussian adds the response's higher derivatives.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from vip_qacits.optics._response import Response
from vip_qacits.sensing._model import CORE, WIDTHS, Model, jitter_of

_BAND_EDGES = (0.4, 1.5, 3.0, 7.5)  # cycles per pupil
BANDS = len(_BAND_EDGES) - 1
_UNEVEN = ((3, 1), (4, 1), (5, 1), (3, 2.5), (4, 2.5))  # orders of derivative, and widths in units of the jitter


class _Pupil:
    """Modes [node, mode] of an f^-2 aberration in each band, without piston and tilt; and their own light."""

    def __init__(self, response: Response) -> None:
        nodes = response.nodes
        self.fields = np.ascontiguousarray(response.fields.swapaxes(1, 2))
        self.squared_distance = ((nodes[:, None] - nodes) ** 2).sum(axis=2)
        distances, places = np.unique(np.sqrt(self.squared_distance).round(9), return_inverse=True)
        planes = np.c_[np.ones(len(nodes)), nodes]
        weighted = planes.T * response.areas
        flatten = np.eye(len(nodes)) - planes @ np.linalg.solve(weighted @ planes, weighted)
        modes = []
        for low, high in zip(_BAND_EDGES, _BAND_EDGES[1:]):
            frequencies = np.geomspace(low, high, 49)[1::2]
            profile = special.j0(2 * np.pi * np.outer(distances, frequencies)).mean(axis=1) * np.log(high / low)
            power, shapes = np.linalg.eigh(flatten @ profile[places].reshape(len(nodes), -1) @ flatten.T)
            kept = power > 1e-4 * power[-1]
            modes.append(shapes[:, kept] * np.sqrt(power[kept]))
        self.modes = np.concatenate(modes, axis=1).astype(np.float32)
        self.band = np.repeat(np.arange(BANDS), [part.shape[1] for part in modes])

        fields = response.fields[: len(response.fields) // 2].mean(axis=0) @ self.modes
        own = abs(fields @ fields.conj().T) ** 2 + abs(fields @ fields.T) ** 2
        own = own + own[::-1]
        self.own_light = (own + own[:, ::-1]).astype(float)


_pupil = lru_cache(maxsize=4)(_Pupil)


class Speckles:
    """The error shapes for a star with these template `weights`, at this `tilt`, behind a `static` aberration.

    `static` holds the amplitudes of the phase modes, and `band` says which band each mode is in. `phase`
    [3, point, mode] is the image's change for each mode, and the derivatives of that by the tilt. `curvature`
    [3, point] is the part of the static aberration's effect that `phase` misses. Both are for unit flux.
    """

    def __init__(self, model: Model, weights: np.ndarray, tilt: np.ndarray, static: np.ndarray | None) -> None:
        response, pupil = model.response, _pupil(model.response)
        narrow = WIDTHS <= 0.5
        share = (weights * CORE)[: len(WIDTHS)][narrow].clip(0) + 1e-9 * abs(weights).max()
        blur = np.exp(-2 * np.pi**2 * WIDTHS[narrow, None, None] ** 2 * pupil.squared_distance)
        coherence = np.tensordot(share / share.sum(), blur, 1).astype(np.float32)
        wavenumbers = response.wavenumbers[:, None, None].astype(np.float32)
        nodes = 2 * np.pi * response.nodes.T.astype(np.float32)

        def beats(phase: np.ndarray, *factors: np.ndarray) -> list[np.ndarray]:
            """Return [beam, node, point]: each node's field times the conjugate of all that is coherent with it."""
            fields = pupil.fields * np.exp(1j * wavenumbers * phase[:, None]).astype(np.complex64)
            inputs = [fields, *(fields * factor[:, None] for factor in factors)]
            return [fields * (coherence @ part.view(np.float32)).view(np.complex64).conj() for part in inputs]

        def change(beat: np.ndarray) -> np.ndarray:
            return (-2 * wavenumbers * beat.imag).sum(axis=0)

        def image(beat: np.ndarray) -> np.ndarray:
            return np.array([beat.real.sum(axis=(0, 1)), *(nodes @ change(beat))])

        plain, *moments = beats(tilt @ nodes + (0 if static is None else pupil.modes @ static), *nodes)
        slopes = [
            (2 * wavenumbers**2 * (moment.real - along[:, None] * plain.real)).sum(axis=0)
            for moment, along in zip(moments, nodes)
        ]
        self.phase = (np.array([change(plain), *slopes]).swapaxes(1, 2) @ pupil.modes).astype(float)
        self.band, self._own_light = pupil.band, pupil.own_light
        self.curvature = np.zeros(self.phase.shape[:2])
        if static is not None:
            self.curvature = image(plain) - image(beats(tilt @ nodes)[0]) - self.phase @ static
        self._roots = [np.concatenate(self.phase[1:], axis=1), plain.real.sum(axis=0).T @ pupil.modes]
        (x, y), jitter = tilt[:, None], max(0.1, float(jitter_of(share)))
        for order, width in _UNEVEN:
            orders = [(order - along_y, along_y) for along_y in range(order + 1)]
            images = [model.blurred(response.masked[0], x, y, jitter * width, pair)[0] for pair in orders]
            self._roots.append(np.transpose(images) * np.sqrt(special.comb(order, np.arange(order + 1))))

    def shapes(self) -> list[np.ndarray]:
        """Return the covariances: first each band of phase, in the proportions of an f^-2 spectrum."""
        roots = [self.phase[0][:, self.band == band] for band in range(BANDS)] + self._roots
        return [*(root @ root.T for root in (root.astype(float) for root in roots)), self._own_light]
