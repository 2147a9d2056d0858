"""A tilted wavefront through a charge-2 vortex, to second order, and the laws of its asymmetry and its leak.

With T = (pi / 2)(tilt x + i tilt y) and z = r exp(i theta), the entrance field is 1 + i phi - phi^2 / 2 with
phi = conj(T) z + T conj(z). An obstruction of radius tau is a second, negative pupil with the tilt tau T; what the
vortex throws out of it falls inside the stop. The obstruction's terms are derived from the paper's appendix, and
differ from its printed ones: see docs/paper.md.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from vip_qacits._arguments import floats, number, pair, positive


def _terms(tilt: ArrayLike, obstruction: float) -> list[tuple[complex, int, int]]:
    """Return (c, p, k) such that the field between obstruction and rim is the sum of c r^p exp(i k theta)."""
    t = complex(*pair(tilt, "tilt")) * np.pi / 2
    tau = number(obstruction, "obstruction", 0, 0.9)
    power = abs(t) ** 2
    pupil = [(1j * t, 1, 1), (-(t**2), 2, 0), (t**2 / 2, 0, 0), (-power / 2, 2, 2)]
    hole = [
        (tau**2 * (1 - tau**2 * power / 2), -2, 2),
        (1j * t.conjugate() * tau**4, -3, 3),
        (-(t.conjugate() ** 2) * tau**6 / 2, -4, 4),
    ]
    return pupil + hole if tau else pupil


def lyot_field(r: ArrayLike, theta: ArrayLike, tilt: ArrayLike, obstruction: float = 0.0) -> np.ndarray:
    """Compute the Lyot-plane field within the pupil, for an entrance field of unit amplitude.

    Parameters
    ----------
    r, theta : array
        Polar coordinates, in pupil radii and radians.
    tilt : (x, y)
        The star's offset, in lambda/D. The expansion holds to about 0.2.
    obstruction : float, optional
        Diameter of the central obstruction, as a fraction of D.

    Returns
    -------
    ndarray of complex
        For charge +2. It is zero outside the pupil and behind the obstruction, where a stop blocks the light.
    """
    radius = floats(r, "r")
    angle = floats(theta, "theta", "rad")
    lit = (radius <= 1) & (radius >= obstruction)
    safe = np.where(lit, radius, 1)
    return np.asarray(lit * sum(size * safe**p * np.exp(1j * k * angle) for size, p, k in _terms(tilt, obstruction)))


def _hankel(p: int, k: int, q: np.ndarray, radius: float) -> np.ndarray:
    """Return an antiderivative of r^(p + 1) J_k(q r) at `radius`, for the terms of `_terms`."""
    if radius == 0:
        return np.zeros_like(q)
    if p < 0:
        return -(radius ** (1 - k)) * special.jv(k - 1, q * radius) / q
    plain = radius ** (p + 1) * special.jv(k + 1, q * radius) / q
    return plain if p == k else plain - 2 * (radius / q) ** 2 * special.jv(2, q * radius)


def detector_image(
    x: ArrayLike,
    y: ArrayLike,
    tilt: ArrayLike,
    obstruction: float = 0.0,
    lyot_inner: float | None = None,
    lyot_outer: float = 1.0,
) -> np.ndarray:
    """Compute the image of the field that `lyot_field` gives.

    Parameters
    ----------
    x, y : array
        Position from the vortex, in lambda/D.
    tilt : (x, y)
        The star's offset, in lambda/D. The expansion holds to about 0.2.
    obstruction : float, optional
        Diameter of the central obstruction, as a fraction of D.
    lyot_inner, lyot_outer : float, optional
        Diameters of the stop, as fractions of D; by default the pupil's.

    Returns
    -------
    ndarray
        The fraction of the light entering the pupil, per (lambda/D)^2. It is the same for both polarisations.
    """
    terms = _terms(tilt, obstruction)
    outer = number(lyot_outer, "lyot_outer", 0.01, 1)
    inner = number(obstruction if lyot_inner is None else lyot_inner, "lyot_inner", obstruction, outer)
    position = floats(x, "x") + 1j * floats(y, "y")
    q = np.pi * np.maximum(abs(position), 1e-6)
    angle = np.angle(position)
    field = sum(
        size * (-1j) ** k * np.exp(1j * k * angle) * (_hankel(p, k, q, outer) - _hankel(p, k, q, inner))
        for size, p, k in terms
    )
    return np.asarray(np.pi * abs(field) ** 2 / (1 - obstruction**2))


def _vectors(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape[-1:] != (2,):
        raise ValueError(f"{name} has shape {array.shape}; its last axis must be (x, y).")
    return array


def asymmetry(tilt: ArrayLike, beta: float, gamma: float = 0.0, alpha: float = 1.0) -> np.ndarray:
    """Compute the quadrant asymmetry ``beta (Tx^3 + alpha Tx Ty^2) + gamma Tx``, and its like in y.

    Parameters
    ----------
    tilt : array, shape (..., 2)
        In lambda/D.
    beta, gamma : float
        The cubic and linear slopes; gamma is zero for a clear pupil.
    alpha : float, optional
        The cross term of Mas et al. (2012): 1 for a vortex, and about 4 for a four-quadrant phase mask.

    Returns
    -------
    ndarray, shape (..., 2)
        The difference between two halves of the image, over the flux without the mask.
    """
    t = _vectors(tilt, "tilt")
    return beta * (t**3 + alpha * t * t[..., ::-1] ** 2) + gamma * t


def cubic_tilt(asymmetry: ArrayLike, beta: float) -> np.ndarray:
    """Invert the law of a vortex behind a clear pupil.

    Parameters
    ----------
    asymmetry : array, shape (..., 2)
        The (x, y) differences between halves of the image, over the flux without the mask.
    beta : float
        The cubic slope, for tilts in lambda/D.

    Returns
    -------
    ndarray, shape (..., 2)
        The tilt, in lambda/D.
    """
    cubed = _vectors(asymmetry, "asymmetry") / beta
    return cubed / (np.cbrt(np.hypot(cubed[..., :1], cubed[..., 1:])) ** 2 + 1e-300)


def beta(radius: float = 3.0) -> float:
    """Compute the cubic slope of a clear pupil and a stop of the same size, from the paper's integral.

    Parameters
    ----------
    radius : float, optional
        Of the round zone, in lambda/D.

    Returns
    -------
    float
        For tilts in lambda/D, in the limit of small ones. Divide by (pi / 2)^3 for the paper's radians rms.
    """
    edge = np.pi * number(positive(radius, "radius"), "radius", high=1000)
    overlap = integrate.quad(lambda u: special.jv(2, u) * special.jv(3, u) / u, 0, edge, limit=2000)[0]
    enclosed = 1 - special.j0(edge) ** 2 - special.j1(edge) ** 2
    return float((np.pi / 2) ** 3 * 8 / np.pi * overlap / enclosed)


def small_tilt_transmission(separation: ArrayLike) -> np.ndarray:
    """Compute the share of a star's light that passes a charge-2 vortex and a clear pupil: pi^2 S^2 / 8.

    Parameters
    ----------
    separation : array
        S, the star's distance from the vortex in lambda/D. The law is within 3% up to 0.2.

    Returns
    -------
    ndarray
    """
    return np.pi**2 / 8 * floats(separation, "separation") ** 2
