"""The image H of a point source: the field of one beam on the detector, and its derivatives by the optical terms.

The field at the points p of a wave that enters with the amplitudes e at the nodes is

    L T P e.

P is diagonal and holds the wavefront before the mask, T is the coronagraph's `Transfer`, and L is the Fourier
transform to the points, with the wavefront after the mask. The waves of the star's core are spanned by a few functions,
so most products are with a narrow matrix. All of this is in single precision, which doubles the speed.

An image is a quadratic form in the fields of the core's functions. Its change is therefore the real part of the
change of those fields times their partners: sums of the same fields, conjugated, which do not depend on what changed.
"""

import numpy as np

from vip_qacits.fit._settings import ROUNDING
from vip_qacits.fit.model._parameters import AFTER_MASK, BEFORE_MASK, DISPERSION, LEAK, Beam, Instrument
from vip_qacits.fit.model._templates import BLURRED, IMAGE, MOVED_X

_MAIN_FUNCTIONS = 21  # of the core, which hold all but a thousandth of a usual star's leak


def phasor(angle: np.ndarray) -> np.ndarray:
    """Return exp(i angle) in single precision, several times faster than numpy's complex exponential."""
    angle = angle.astype(np.float32, copy=False)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def times_real(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the matrix product of a real `left` and a complex `right`, at half the cost of a complex product."""
    return (left @ np.ascontiguousarray(right).view(np.float32)).view(np.complex64)


def beat(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the real part of one field times the conjugate of another."""
    return (first * second.conj()).real


class BeamPath:
    """One `beam`'s way to the `points`, for a star near the tilt `centre`. `wavefront` [node] is the diagonal of P."""

    def __init__(self, instrument: Instrument, beam: Beam, points: np.ndarray, centre: np.ndarray) -> None:
        self._instrument = instrument
        self._coronagraph = coronagraph = instrument.coronagraph
        self._beam = beam
        self._wavenumber = wavenumber = float(1 / (1 + beam.colour * coronagraph.train.bandwidth))
        terms = instrument.terms

        angular = (2 * np.pi * wavenumber * coronagraph.lyot.xy).astype(np.float32)
        after = (wavenumber * coronagraph.lyot_modes @ terms[AFTER_MASK]).astype(np.float32)
        self.lens = phasor(after[:, None] - angular @ points.T.astype(np.float32))  # [Lyot node, point]
        self.lens *= wavenumber * beam.share**0.5
        # What multiplies the Lyot plane for the image itself, as it moves in x and y, and as it is blurred.
        self._factors = np.array([np.ones(len(angular)), *(1j * angular.T), -(angular**2).sum(axis=1)], np.complex64)

        tilt = centre + beam.colour * terms[DISPERSION]
        before = coronagraph.modes[:, BEFORE_MASK] @ terms[BEFORE_MASK] + 2 * np.pi * coronagraph.entrance.xy @ tilt
        self.wavefront = phasor(wavenumber * before)
        self.matrix = self._pass_mask(instrument.matrices)
        self._entrance = self.wavefront[:, None] * coronagraph.core  # [node, function]
        self._lyot = self.matrix @ self._entrance  # [Lyot node, function]
        self._core = self._lyot.T @ self.lens  # [function, point]
        self._waves = coronagraph.waves(wavenumber)  # [function, tabulated tilt]

    def _pass_mask(self, matrices: np.ndarray) -> np.ndarray:
        """Return what the mask passes of a transfer's matrices, or of their slopes."""
        half_step = self._coronagraph.train.phase_step(self._wavenumber) / 2
        unchanged = complex(*self._instrument.terms[LEAK]) * self._instrument.polarised - 1j * np.cos(half_step)
        if self._beam.charge == 0 or abs(unchanged) < ROUNDING**2:
            return matrices[self._beam.charge]
        return np.float32(np.sin(half_step)) * matrices[self._beam.charge] + np.complex64(unchanged) * matrices[0]

    def point_source(self) -> np.ndarray:
        """Return [tabulated tilt, point]: the image of a point source."""
        field = self._waves.T @ self._core
        return beat(field, field)

    def table(self) -> np.ndarray:
        """Return [4, tabulated tilt, point]: the same, and its change as it moves and as it is blurred."""
        fields = self._waves.T @ ((self._factors[:, None] * self._lyot.T) @ self.lens)
        slopes = fields[MOVED_X:BLURRED]
        images = beat(fields, fields[IMAGE])
        images[MOVED_X:BLURRED] *= 2
        images[BLURRED] += beat(slopes, slopes).sum(axis=0)
        return images

    def node_fields(self) -> np.ndarray:
        """Return [entrance node, point]: the field that each node sends to each point."""
        return self.wavefront[:, None] * (self.matrix.T @ self.lens)

    def extended_sources(self, coherences: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        """Return [5, source, point]: the images of light from many directions, with these mutual `coherences`.

        They are followed by their change as they move in x and y, and as the sources are tilted in x and y. If F holds
        the nodes' fields, an image is the real part of F^H C F, and a change dF adds twice that of dF^H C F.
        """
        field, *moved = wavefront[:, None] * ((self.matrix.T * self._factors[:BLURRED, None]) @ self.lens)
        tilted = 2j * np.pi * self._coronagraph.entrance.xy.T[:, :, None].astype(np.float32) * field
        changes = np.array([field, *moved, *tilted]).transpose(2, 0, 1)
        images = (changes @ np.ascontiguousarray(times_real(coherences, field.conj()).T)).real.transpose(1, 2, 0)
        images[MOVED_X:] *= 2
        return images

    def derivatives(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Differentiate the images that `weights` [image, tabulated tilt] make of the `point_source`.

        Return [image, any, point] by the phase at each entrance node, by that at each Lyot node, and by the optical
        terms that follow the wavefront. Lastly return [node, point] by the amplitude, for the first image alone.
        """
        coherence = (self._waves * weights[:, None].astype(np.float32)) @ self._waves.conj().T
        partners = 2 * coherence @ self._core.conj()
        at_entrance = times_real(self._coronagraph.core, partners) * self.node_fields()
        # A phase multiplies a field by i, and by more in blue light.
        by_phase = -self._wavenumber * at_entrance.imag
        by_lyot_phase = -self._wavenumber * (self._lyot @ partners * self.lens).imag
        by_dispersion = (2 * np.pi * self._beam.colour * self._coronagraph.entrance.xy.T).astype(np.float32) @ by_phase

        unmasked = (self._instrument.matrices[0] @ self._entrance).T @ self.lens
        by_leak = (unmasked * partners).sum(axis=1, keepdims=True) * self._instrument.polarised

        slopes = self._pass_mask(self._instrument.transfer.slopes)
        lyot = np.tensordot(slopes, self._entrance[:, :_MAIN_FUNCTIONS], 1)
        by_edges = (np.tensordot(self.lens, lyot, (0, 1)) @ np.ascontiguousarray(partners[:, :_MAIN_FUNCTIONS].T)).T
        others = np.concatenate([by_dispersion, by_leak.real, -by_leak.imag, by_edges.real], axis=1)
        return by_phase, by_lyot_phase, others, at_entrance[0].real
