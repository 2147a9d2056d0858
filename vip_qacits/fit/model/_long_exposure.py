"""A long exposure: from the fields of all beams to the templates T_k, and those as polynomials in the tilt."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from vip_qacits._work import cached, serial_blas, side_by_side
from vip_qacits.fit._resampler import square_grid
from vip_qacits.fit.model._coronagraph import LYOT_MODES
from vip_qacits.fit.model._parameters import BEFORE_MASK, Beam, Instrument
from vip_qacits.fit.model._point_source import BeamPath, beat, phasor, times_real
from vip_qacits.fit.model._templates import (
    BLURRED,
    CORE,
    HALO,
    HALO_WIDTHS,
    IMAGE,
    JITTER,
    MASKED,
    MOVED_X,
    MOVED_Y,
    TABLE_RANGE,
    TEMPLATES,
    UNOCCULTED,
    Templates,
)
from vip_qacits.optics._imaging import centred_axis

FLUX_WINDOW = 3.0  # half-width, in lambda/D, of the square in which fluxes are reported; the paper's
_WINDOW_POINTS = 14  # across it, which is finer than any image's Nyquist step
_GLOW_WIDTHS = 0.45 * np.array([[1], [2]])  # lambda/D: Gaussians for a real glow that is narrower or wider
_GLOW_PEAK = 0.01  # of a glow of unit amplitude: about that of the light that a star of unit flux leaks


class Derivatives(NamedTuple):
    """How some images change.

    `terms` [image, term, point] is for the optical terms. `phase` [image, mode, point] is for every mode of the phase
    before the mask, and `amplitude` [mode, point] for the same modes of the amplitude, in the first image alone.
    """

    terms: np.ndarray
    phase: np.ndarray
    amplitude: np.ndarray


class Fields:
    """An `instrument`'s fields at `points` [point, 2], in lambda/D from the vortex, for tilts near `centre`."""

    def __init__(self, instrument: Instrument, points: np.ndarray, centre: np.ndarray, broadband: bool = True) -> None:
        self.instrument = instrument
        self.points = points
        self.centre = centre
        self._coronagraph = instrument.coronagraph
        self._broadband = broadband
        self._paths = self._trace(instrument.beams(broadband))

    def _trace(self, beams: list[Beam]) -> list[BeamPath]:
        return side_by_side(lambda beam: BeamPath(self.instrument, beam, self.points, self.centre), beams)

    @cached_property
    def _central_paths(self) -> list[BeamPath]:
        """Those of the central wavelength alone, which is enough for what is smooth or uncertain."""
        return self._trace(self.instrument.beams(broadband=False))

    def point_source(self) -> np.ndarray:
        """Return [tabulated tilt, point]: the image of a point source."""
        return _add_images(BeamPath.point_source, self._paths)

    def templates(self, smooth: np.ndarray | None = None, blur: float = 0.0) -> Templates:
        """Return the templates, under a `blur` of this variance. The `diffuse_light` is slow, and can be given."""
        unmasked = self._trace(self.instrument.beams(self._broadband, masked=False))
        sharp = [_add_images(BeamPath.table, paths) for paths in (self._paths, unmasked)]
        table = np.concatenate([*sharp, self.diffuse_light() if smooth is None else smooth], axis=1)
        table[IMAGE] += blur * table[BLURRED]
        return Templates(self.centre, table)

    def derivatives(self, weights: np.ndarray) -> Derivatives:
        """Differentiate the images that `weights` [image, tabulated tilt] make of the `point_source`."""
        of_beams = side_by_side(lambda path: path.derivatives(weights), self._paths)
        by_phase, by_lyot_phase, others, by_amplitude = map(sum, zip(*of_beams))
        modes = self._coronagraph.modes.T
        phase = modes @ by_phase
        terms = np.concatenate([phase[:, BEFORE_MASK], self._coronagraph.lyot_modes.T @ by_lyot_phase, others], axis=1)
        return Derivatives(terms, phase, modes @ by_amplitude)

    def glow(self) -> np.ndarray:
        """Return [3, template, point]: the templates of the mask's glow, and their change as they move in x and y.

        The mask sends through the stop as much light from around the pupil as it takes from a uniform sky. The ideal
        glow is thus the sky without the mask, less the sky through it. Neither feels the wavefront before the mask.
        """
        train = self._coronagraph.train

        def see_sky(path: BeamPath) -> np.ndarray:
            return path.extended_sources(self._coronagraph.coherences[-1:], np.ones_like(path.wavefront))[:BLURRED]

        ideal = see_sky(*self._trace(self.instrument.beams(False, masked=False)))
        ideal = ideal - _add_images(see_sky, self._central_paths)
        ideal *= train.area / np.sum(abs(train.entrance * train.stop * train.step) ** 2)
        gaussians = np.exp(-(self.points**2).sum(axis=1) / (2 * _GLOW_WIDTHS**2))
        moved = gaussians * self.points.T[:, None] / _GLOW_WIDTHS**2
        return _GLOW_PEAK * np.concatenate([ideal, [gaussians, *moved]], axis=1)

    def diffuse_light(self) -> np.ndarray:
        """Return the last rows of the `Templates`' table, which are those of the halos and the glow."""
        coherences = self._coronagraph.coherences[:-1]
        halos = _add_images(lambda path: path.extended_sources(coherences, path.wavefront), self._central_paths)
        rows = np.zeros((4, 3, TEMPLATES - HALO.start, len(self.points)))
        rows[:BLURRED, 0] = np.concatenate([halos[:BLURRED], self.glow()], axis=1)
        rows[IMAGE, 1:, : len(coherences)] = halos[BLURRED:]
        rows[IMAGE, 0] -= np.tensordot(self.centre, rows[IMAGE, 1:], 1)  # so that they hold for another centre too
        return rows.reshape(4, -1, len(self.points))

    def sources(self, places: np.ndarray) -> np.ndarray:
        """Return [place, point]: a point source at each of these (x, y) from the star, in lambda/D."""
        waves = phasor(2 * np.pi * places @ self._coronagraph.entrance.xy.T)
        fields = [waves @ path.node_fields() for path in self._central_paths]
        return np.sum([beat(field, field) for field in fields], axis=0)

    def second_order_speckles(self) -> np.ndarray:
        """Return [point, point]: the covariance of the light that an aberration makes on its own, without the leak.

        It is for an f^-2 aberration of one radian rms, and follows from Isserlis's theorem. The finest modes make
        little light within the fitting region, and are left out.
        """
        modes = (self._coronagraph.modes * self._coronagraph.mode_rms)[:, :LYOT_MODES].T
        fields = [times_real(modes, path.node_fields()) for path in self._central_paths]
        parts = [part.copy() for field in fields for part in (field.real, field.imag)]
        return 2 * np.sum([(first.T @ second) ** 2 for first in parts for second in parts], axis=0)


def _add_images(function: Callable[[BeamPath], np.ndarray], paths: list[BeamPath]) -> np.ndarray:
    """Return the sum of some beams' images, in double precision."""
    return sum(side_by_side(function, paths), np.float32(0)).astype(float)


def open_flux(instrument: Instrument) -> np.ndarray:
    """Return each template's flux without the mask, within the square in which fluxes are reported."""
    step = 2 * FLUX_WINDOW / _WINDOW_POINTS
    path = BeamPath(instrument, Beam(0, 1, 0), square_grid(centred_axis(_WINDOW_POINTS, step)), np.zeros(2))
    flux = np.zeros(TEMPLATES)
    flux[np.r_[JITTER, UNOCCULTED]] = 1
    flux[HALO] = special.erf(FLUX_WINDOW / HALO_WIDTHS / np.sqrt(2)) ** 2
    return flux * path.point_source()[MASKED.stop // 2].sum() * step**2


ExpansionPoint = tuple[int, int]  # (x, y), in steps of EXPANSION_STEP
EXPANSION_STEP = 0.4  # lambda/D
_RANGE = 0.28  # lambda/D on each axis, over which a polynomial is fitted: half a step, and a margin
_ORDER = 6
_NEAR_MIDDLE = 0.04  # lambda/D: errors within this weigh most, since a clear pupil leaves almost no light there
_BLOCK = 3  # expansion points a side that share one table, far from the star's usual place
TILT_LIMIT = 2.9  # lambda/D on each axis: a star that is further out is not behind the mask at all

_IN_X, _IN_Y = np.array([(total - y, y) for total in range(_ORDER + 1) for y in range(total + 1)]).T
_X_POWERS = np.array([_IN_X, _IN_X - 1, _IN_X])
_Y_POWERS = np.array([_IN_Y, _IN_Y, _IN_Y - 1])
_FACTORS = np.array([np.ones_like(_IN_X), _IN_X, _IN_Y], float)


def monomials(offsets: np.ndarray) -> np.ndarray:
    """Return [n, 3, term]: the polynomial's terms at each (x, y) offset, and their two derivatives."""
    powers = np.polynomial.polynomial.polyvander(offsets, _ORDER)
    return powers[:, 0].take(_X_POWERS, axis=1) * powers[:, 1].take(_Y_POWERS, axis=1) * _FACTORS


# The polynomial is fitted to the templates at these offsets, which are closer together in the middle.
_OFFSETS = square_grid(_RANGE * np.sinh(np.linspace(-1, 1, 9)) / np.sinh(1))
_WEIGHTS = (_NEAR_MIDDLE + np.hypot(*_OFFSETS.T)) ** -2
_TO_POLYNOMIAL = np.linalg.pinv(monomials(_OFFSETS)[:, 0] * _WEIGHTS[:, None]) * _WEIGHTS


class Expansions:
    """The templates of an `instrument` on some `points`, at any tilt. Those `near` the usual tilt are given.

    The static `speckles` [point] are for unit flux in the core. Calling it with an expansion point returns
    [4, term, template, point]: the polynomials, and their change as the image moves in x, moves in y, and turns. Beyond
    the tilts of a usual frame, only the first of the four is needed and given.

    All are kept, since each step of a fit asks for those of all its frames, and frames without a star end anywhere.
    If they cover the whole range of tilts, they take about 350 MB.
    """

    def __init__(self, instrument: Instrument, points: np.ndarray, near: Templates, speckles: np.ndarray) -> None:
        self.instrument = instrument
        self._points = points
        self._near = near
        self._speckles = speckles
        self._far = cached(self._far_templates, None)
        self._cached = cached(self._expand, None)

    def __call__(self, point: ExpansionPoint) -> np.ndarray:
        return self._cached(point)

    def _far_templates(self, block: ExpansionPoint) -> Templates:
        centre = np.multiply(block, _BLOCK * EXPANSION_STEP)
        return Fields(self.instrument, self._points, centre).templates()

    def _expand(self, point: ExpansionPoint) -> np.ndarray:
        centre = np.multiply(point, EXPANSION_STEP)
        distance = abs(centre - self._near.centre).max()
        with serial_blas():  # the result is cached, and must not depend on who asks first
            is_near = distance < TABLE_RANGE - EXPANSION_STEP / 4
            templates = self._near if is_near else self._far((round(point[0] / _BLOCK), round(point[1] / _BLOCK)))
            rows = (_TO_POLYNOMIAL @ templates.mixture(np.eye(TEMPLATES)[:, None], centre + _OFFSETS)).swapaxes(0, 1)
            values = np.tensordot(rows, templates.table[IMAGE], 1)
            values[0] += np.outer(CORE, self._speckles)
            if distance > TABLE_RANGE + EXPANSION_STEP:
                return values[None]
            along_x, along_y = (np.tensordot(rows, templates.table[kind], 1) for kind in (MOVED_X, MOVED_Y))
        x, y = self._points.T
        return np.array([values, along_x, along_y, x * along_y - y * along_x])
