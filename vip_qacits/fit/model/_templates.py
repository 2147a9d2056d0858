"""The long exposure as a sum of templates, I = sum of a_k T_k(t).

A frame is the image of a point source, averaged over where the star's light has been. That spread is a mixture of
Gaussians about the frame's tilt t: narrow ones stand for jitter and the stellar disc, and wide ones for the halo that
the adaptive optics leave. Further templates elongate the jitter and the halo, and add an unocculted star and the mask's
thermal glow. The amplitudes a_k are linear, and absorb the star's flux.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from vip_qacits.fit._settings import SETTINGS
from vip_qacits.frames._rotation import rotate

# Widths of the Gaussians, in lambda/D. Steps of two are fine enough for a mixture to match any width between them.
JITTER_WIDTHS = np.array([0, 0.12, 0.25, 0.5])
HALO_WIDTHS = np.array([1.0, 2.0, 4.0])
VIBRATION_WIDTH = 0.25  # of the jitter that may be elongated
_STAR_WIDTH = 0.05  # the jitter of the unocculted star, whose image hardly depends on it
_BRIGHTEST = 0.6  # the jitter, in lambda/D, beyond which the ring that it makes fades again

# The templates, in order.
JITTER = slice(0, 4)
VIBRATION = slice(4, 6)  # elongation along x, and along the diagonal
UNOCCULTED = 6
HALO = slice(7, 10)
WIND = slice(10, 12)  # the same for the narrowest halo
GLOW = slice(12, 15)  # the ideal glow, and two Gaussians for a real one that is narrower or wider
TEMPLATES = GLOW.stop
THROUGH_MASK = slice(0, UNOCCULTED)  # the templates that depend on the wavefront
BESIDE_CORE = slice(UNOCCULTED, GLOW.start + 1)  # the others that depend on the optics, though much less
GAUSSIANS = np.r_[JITTER, HALO]

# How much of each template's light is in the diffraction core, and so makes speckles.
CORE = np.zeros(TEMPLATES)
CORE[GAUSSIANS] = np.exp(-2 * np.r_[JITTER_WIDTHS, HALO_WIDTHS] ** 2)

# Images are tabulated at these tilts from a centre, on each axis, in lambda/D. They are closer together in the middle,
# where the star is, and reach far enough for the widest jitter.
TILTS = tuple(1.1 * np.sinh(np.linspace(-1.3, 1.3, 15)))
TABLE_RANGE = 0.75  # lambda/D on each axis: the tilts from the centre for which the table holds
_HIGHEST_FREQUENCY = 1.25  # cycles per lambda/D of tilt: the pupil's diameter, with a margin for blue light

# Each template that depends on the wavefront, as terms of (factor, width, order of the derivative in x and in y).
_SQUARED = VIBRATION_WIDTH**2
_TERMS = [
    *([(1.0, width, 0, 0)] for width in JITTER_WIDTHS),
    [(_SQUARED / 2, VIBRATION_WIDTH, 2, 0), (-_SQUARED / 2, VIBRATION_WIDTH, 0, 2)],
    [(_SQUARED, VIBRATION_WIDTH, 1, 1)],
]

# What `Templates` holds of each image: itself, its change as it moves in x and in y, and half its Laplacian.
IMAGE, MOVED_X, MOVED_Y, BLURRED = range(4)


@cache
def _spectrum() -> tuple[np.ndarray, np.ndarray]:
    """Return angular frequencies, and the matrix [frequency, tabulated tilt] that interpolates each wave best."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    frequency = (nodes + 1) / 2
    omega = 2 * np.pi * _HIGHEST_FREQUENCY * frequency
    root = np.sqrt(weights) * (1 - frequency**2) ** 3  # an image has least power at the highest frequencies
    waves = np.exp(1j * np.outer(TILTS, omega)) * root
    solution = np.linalg.pinv(waves.view(float), 1e-10).reshape(len(omega), 2, -1)
    return omega, root[:, None] * (solution[:, 0] - 1j * solution[:, 1])


@lru_cache(maxsize=64)
def _filter(width: float, order: int) -> np.ndarray:
    """Return [wave, tabulated tilt]: from a tilt's `_waves` to the weights of a Gaussian, or of its derivative."""
    omega, to_table = _spectrum()
    weights = (np.exp(-((width * omega) ** 2) / 2) * (1j * omega) ** order)[:, None] * to_table
    return np.r_[weights.real, -weights.imag]


class TableWeights:
    """The weights [offset, table row] that give images at (x, y) `offsets` from a table's centre."""

    def __init__(self, offsets: np.ndarray) -> None:
        angles = offsets.T[:, :, None] * _spectrum()[0]
        self._waves = np.concatenate([np.cos(angles), np.sin(angles)], axis=2)

    def gaussian(self, width: float, order_x: int = 0, order_y: int = 0) -> np.ndarray:
        """Return those of a Gaussian of this width, or of a derivative of it by the tilt."""
        along_x = self._waves[0] @ _filter(width, order_x)
        along_y = self._waves[1] @ _filter(width, order_y)
        return (along_y[:, :, None] * along_x[:, None]).reshape(len(along_x), -1)

    def templates(self, order_x: int = 0, order_y: int = 0) -> np.ndarray:
        """Return [offset, template, table row] for the templates that depend on the wavefront."""
        weights = [
            sum(factor * self.gaussian(width, in_x + order_x, in_y + order_y) for factor, width, in_x, in_y in terms)
            for terms in _TERMS
        ]
        return np.stack(weights, axis=1)


@dataclass(frozen=True, eq=False)
class Templates:
    """The templates on some points, for tilts near `centre`, as fractions of the star's light per (lambda/D)^2.

    The first axis of each table is that of IMAGE, MOVED_X, MOVED_Y and BLURRED.

    Attributes
    ----------
    masked, unmasked : ndarray, shape (4, table row, point)
        A point source at each of the tabulated tilts, with the mask and without.
    smooth : ndarray, shape (4, 3, template, point)
        The halos and the glow at the centre, and their two derivatives by the tilt.
    """

    centre: np.ndarray
    masked: np.ndarray
    unmasked: np.ndarray
    smooth: np.ndarray

    def at(self, tilt: np.ndarray, kind: int = IMAGE) -> np.ndarray:
        """Return [frame, template, point] for each frame's `tilt`."""
        offsets = tilt - self.centre
        images = np.empty((len(tilt), TEMPLATES, self.masked.shape[-1]))
        table_weights = TableWeights(offsets)
        weights = table_weights.templates()
        flat = weights.reshape(-1, weights.shape[2]) @ self.masked[kind]
        images[:, THROUGH_MASK] = flat.reshape(*weights.shape[:2], -1)
        images[:, UNOCCULTED] = table_weights.gaussian(_STAR_WIDTH) @ self.unmasked[kind]
        images[:, HALO.start :] = np.tensordot(np.c_[np.ones(len(tilt)), offsets], self.smooth[kind], 1)
        return images

    def mixture(self, amplitudes: np.ndarray, tilt: np.ndarray, by_tilt: int | None = None) -> "Mixture":
        """Return the frames with these `amplitudes` [frame, template], or their derivative along one axis of tilt."""
        offsets = tilt - self.centre
        weights = TableWeights(offsets)
        orders = int(by_tilt == 0), int(by_tilt == 1)
        linear = np.c_[np.ones(len(tilt)), offsets]
        if by_tilt is not None:
            linear = np.tile(np.r_[0, orders], (len(tilt), 1))
        return Mixture(
            masked=(amplitudes[:, None, THROUGH_MASK] @ weights.templates(*orders))[:, 0],
            unmasked=amplitudes[:, UNOCCULTED, None] * weights.gaussian(_STAR_WIDTH, *orders),
            smooth=(linear[:, :, None] * amplitudes[:, None, HALO.start :]).reshape(len(tilt), -1),
        )

    def images(self, mixture: "Mixture", kind: int | slice = IMAGE) -> np.ndarray:
        """Return [frame, point] for one `kind` of image, or [kind, frame, point] for a slice of them."""
        smooth = self.smooth.reshape(len(self.smooth), -1, self.smooth.shape[-1])
        return (
            mixture.masked @ self.masked[kind] + mixture.unmasked @ self.unmasked[kind] + mixture.smooth @ smooth[kind]
        )


@dataclass(frozen=True)
class Mixture:
    """How much of each row of a `Templates`' three tables is in each frame."""

    masked: np.ndarray
    unmasked: np.ndarray
    smooth: np.ndarray


def jitter_of(amplitudes: np.ndarray) -> np.ndarray:
    """Return the width, in lambda/D, of the one Gaussian that leaks as brightly as the narrow templates together.

    Their separate amplitudes are poorly known, but the brightness of the ring that they make is well known.
    """

    def ring(width: np.ndarray) -> np.ndarray:
        return (width / (1 + (width / _BRIGHTEST) ** 2)) ** 2

    narrow = amplitudes[..., JITTER].clip(0)
    widths = np.linspace(0, _BRIGHTEST, 100)
    brightness = narrow @ ring(JITTER_WIDTHS) / np.maximum(narrow.sum(axis=-1), np.finfo(float).tiny)
    return np.interp(np.sqrt(brightness), np.sqrt(ring(widths)), widths)


# A frame's fit usually starts from the mean tilt. That will not do for a frame far from the others, nor for any behind
# a clear pupil, where a centred star leaves no light and no slope, and opposite tilts give much the same image.
# Those start from these trial tilts, in lambda/D and in steps over which a charge of 6 leaks five times as much.
TRIAL_TILTS = rotate(np.outer(np.geomspace(0.01, 0.55, 16), [1, 0])[:, None], np.radians(np.arange(0, 360, 20)))
TRIAL_TILTS = TRIAL_TILTS.reshape(-1, 2)
PROBES = np.array([[0, 0], [0.05, 0], [-0.05, 0], [0.15, 0]])  # lambda/D


def is_two_sided(probes: np.ndarray) -> bool:
    """Say whether the images [4, point] at PROBES are those of a clear pupil.

    Either a centred star is all but dark, or opposite tilts are alike. An obstruction or jitter does away with both.
    """
    centred, right, left, further = probes
    odd = np.linalg.norm(right - left)
    even = np.linalg.norm(right + left - 2 * centred)
    is_dark = np.linalg.norm(centred) < SETTINGS.frame.dark_null * np.linalg.norm(further)
    return bool(is_dark or odd < SETTINGS.frame.alike_sides * even)


def nearest_tilts(frames: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Return the tilt of the one of the `trials` [TRIAL_TILTS, point] that is nearest to each of the `frames`."""
    return TRIAL_TILTS[np.argmin(np.sum(trials**2, axis=1) - 2 * frames @ trials.T, axis=1)]
