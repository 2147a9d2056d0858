"""The long exposure as a sum of templates, I = sum of a_k T_k(t).

A frame is the image of a point source, averaged over where the star's light has been. That spread is a mixture of
Gaussians about the frame's tilt t: narrow ones stand for jitter and the stellar disc, and wide ones for the halo that
the adaptive optics leave. Further templates elongate the jitter and the halo, and add an unocculted star and the mask's
thermal glow. The amplitudes a_k are linear, and absorb the star's flux.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from vip_qacits.fit._settings import TINY, Settings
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
UNOCCULTED = VIBRATION.stop
HALO = slice(UNOCCULTED + 1, UNOCCULTED + 4)
WIND = slice(HALO.stop, HALO.stop + 2)  # the same for the narrowest halo
GLOW = slice(WIND.stop, WIND.stop + 3)  # the ideal glow, and two Gaussians for a real one that is narrower or wider
TEMPLATES = GLOW.stop
GAUSSIANS = np.r_[JITTER, HALO]

# How much of each template's light is in the diffraction core, and so makes speckles.
CORE = np.zeros(TEMPLATES)
CORE[GAUSSIANS] = np.exp(-2 * np.r_[JITTER_WIDTHS, HALO_WIDTHS] ** 2)

# A point source is tabulated at these tilts from a centre, on each axis, in lambda/D. They are closer together in the
# middle, where the star is, and reach far enough for the widest jitter.
TILTS = 1.1 * np.sinh(1.3 * np.linspace(-1, 1, 15))
TABLE_RANGE = 0.75  # lambda/D on each axis: the tilts from the centre for which the table holds
MASKED = slice(0, len(TILTS) ** 2)  # the rows of a `Templates`' table that hold that source behind the mask
UNMASKED = slice(MASKED.stop, 2 * MASKED.stop)
_HIGHEST_FREQUENCY = 1.25  # cycles per lambda/D of tilt: the pupil's diameter, with a margin for blue light
_TILT_STEP = 1e-6  # lambda/D, of the differences that give the derivatives by the tilt

# What a table holds of each image: itself, its change as it moves in x and in y, and half its Laplacian.
IMAGE, MOVED_X, MOVED_Y, BLURRED = range(4)


def _fit_waves() -> tuple[np.ndarray, np.ndarray]:
    """Return angular frequencies, and the matrix [frequency, tabulated tilt] that interpolates each wave best."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    frequency = (nodes + 1) / 2
    omega = 2 * np.pi * _HIGHEST_FREQUENCY * frequency
    root = np.sqrt(weights) * (1 - frequency**2) ** 3  # an image has least power at the highest frequencies
    waves = np.exp(1j * np.outer(TILTS, omega)) * root
    solution = np.linalg.pinv(waves.view(float), 1e-10).reshape(len(omega), 2, -1)
    return omega, root[:, None] * (solution[:, 0] - 1j * solution[:, 1])


_OMEGA, _TO_TABLE = _fit_waves()


def table_weights(offsets: np.ndarray, gaussians: ArrayLike) -> np.ndarray:
    """Return [offset, Gaussian, tabulated tilt]: the weights that spread a point source about (x, y) `offsets`.

    Each of the `gaussians` is a row of its width, and the orders of its derivative along x and along y.
    """
    width, *orders = np.transpose(gaussians)[:, :, None]
    spectra = np.exp(-((width * _OMEGA) ** 2) / 2) * (1j * _OMEGA) ** np.array(orders)
    along_x, along_y = (np.exp(1j * offsets.T[:, None, :, None] * _OMEGA) @ (spectra[..., None] * _TO_TABLE)).real
    return np.einsum("goy,gox->ogyx", along_y, along_x).reshape(len(offsets), len(width), -1)


# The Gaussians of the jitter; the two second derivatives whose difference, and the one which, elongate it; and the
# Gaussian of the unocculted star.
_GAUSSIANS = [
    *((width, 0, 0) for width in JITTER_WIDTHS),
    *((VIBRATION_WIDTH, 2 - in_y, in_y) for in_y in (0, 2, 1)),
    (_STAR_WIDTH, 0, 0),
]
_TO_GAUSSIANS = block_diag(np.eye(4), VIBRATION_WIDTH**2 * np.array([[0.5, -0.5, 0], [0, 0, 1]]))


class Templates(NamedTuple):
    """The templates on some points, for tilts near `centre`, as fractions of the star's light per (lambda/D)^2.

    Every template is a sum of the rows of one `table` [4, row, point], whose first axis is that of IMAGE, MOVED_X,
    MOVED_Y and BLURRED. The rows are a point source at each of the tabulated tilts, with the mask and then without;
    the halos and the glow; and their derivatives by the tilt along x and then along y.
    """

    centre: np.ndarray
    table: np.ndarray

    def mixture(self, amplitudes: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Return [..., frame, row]: the weights of frames with these `amplitudes` [..., frame, template] and tilts."""
        weights = table_weights(tilt - self.centre, _GAUSSIANS)
        masked = ((amplitudes[..., None, :UNOCCULTED] @ _TO_GAUSSIANS) @ weights[:, :-1])[..., 0, :]
        unmasked = amplitudes[..., [UNOCCULTED]] * weights[:, -1]
        smooth = [amplitudes[..., HALO.start :] * factor[:, None] for factor in (np.ones(len(tilt)), *tilt.T)]
        return np.concatenate([masked, unmasked, *smooth], axis=-1)

    def at(self, tilt: np.ndarray) -> np.ndarray:
        """Return [frame, template, point] for each frame's `tilt`."""
        return np.tensordot(self.mixture(np.eye(TEMPLATES)[:, None], tilt), self.table[IMAGE], 1).swapaxes(0, 1)

    def by_tilt(self, amplitudes: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Return [axis, frame, point]: the derivatives of the frames' images by their tilt."""
        here, *moved = (self.mixture(amplitudes, tilt + step) for step in _TILT_STEP * np.eye(3, 2, -1))
        return (moved - here) / _TILT_STEP @ self.table[IMAGE]


def jitter_of(amplitudes: np.ndarray) -> np.ndarray:
    """Return the width, in lambda/D, of the one Gaussian that leaks as brightly as the narrow templates together.

    Their separate amplitudes are poorly known, but the brightness of the ring that they make is well known.
    """

    def ring(width: np.ndarray) -> np.ndarray:
        return (width / (1 + (width / _BRIGHTEST) ** 2)) ** 2

    narrow = amplitudes[..., JITTER].clip(0)
    widths = np.linspace(0, _BRIGHTEST)
    brightness = narrow @ ring(JITTER_WIDTHS) / np.maximum(narrow.sum(axis=-1), TINY)
    return np.interp(np.sqrt(brightness), np.sqrt(ring(widths)), widths)


# A frame's fit usually starts from the mean tilt. That will not do for a frame far from the others, nor for any behind
# a clear pupil, where a centred star leaves no light and no slope, and opposite tilts give much the same image.
# Those start from these trial tilts, in lambda/D and in steps over which a charge of 6 leaks five times as much.
_TRIAL_RADII = np.geomspace(0.01, Settings.Flags.off_mask, 16)
TRIAL_TILTS = rotate(np.outer(_TRIAL_RADII, [1, 0])[:, None], Settings.Search.directions).reshape(-1, 2)
PROBES = 0.05 * np.outer([0, 1, -1, 3], [1, 0])  # lambda/D


def is_two_sided(probes: np.ndarray) -> bool:
    """Say whether the images [4, point] at PROBES are those of a clear pupil.

    Either a centred star is all but dark, or opposite tilts are alike. An obstruction or jitter does away with both.
    """
    centred, right, left, further = probes
    odd = np.linalg.norm(right - left)
    even = np.linalg.norm(right + left - 2 * centred)
    is_dark = np.linalg.norm(centred) < Settings.Frame.dark_null * np.linalg.norm(further)
    return bool(is_dark or odd < Settings.Frame.alike_sides * even)


def nearest_tilts(frames: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Return the tilt of the one of the `trials` [TRIAL_TILTS, point] that is nearest to each of the `frames`."""
    return TRIAL_TILTS[np.argmin(np.sum(trials**2, axis=1) - 2 * frames @ trials.T, axis=1)]
