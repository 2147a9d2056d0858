"""The paper's asymmetries, and the slopes that turn them into tilts: from the optics, from frames, or from a file."""

import json
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import number, pairs
from vip_qacits._atomic import PathLike, write_text
from vip_qacits._text import read_text
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits._work import serial_blas
from vip_qacits.centering._plot import new_figure
from vip_qacits.frames._cube import open_one_channel
from vip_qacits.frames._fields import given_or_grid_sampling
from vip_qacits.instruments._systems import SystemLike, get_optics
from vip_qacits.optics._optics import Optics, in_lambda_over_d, optical_train, sampling_of
from vip_qacits.quadrants._flux import flux_on_scale_of
from vip_qacits.quadrants._zones import OUTER, WHOLE, ZONES, Quadrants, Zones, for_stop, zone_weights

_FORMAT = "vip_qacits calibration"
_FORMAT_VERSION = 1
_SLOPES = [f"{symbol}_{zone}" for zone in ZONES for symbol in ("beta", "gamma")]


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The law ``asymmetry = beta * T**3 + gamma * T`` of each zone, with the tilt T in lambda/D.

    Make one with `calibrate` or `calibrate_frames`, or give published slopes directly:
    ``Calibration(gamma_outer=0.085, zones=Zones(boundary=2, radius=3.5, shape="round"))``.

    Parameters
    ----------
    beta_whole, gamma_whole, beta_inner, gamma_inner, beta_outer, gamma_outer : float, optional
        ``inner``, ``outer`` and ``dual`` need their zones' gamma. ``cubic`` needs `beta_whole`, and refits it without
        a linear term if there are `points`.
    zones : Zones, optional
        The zones that the slopes are for.
    jitter : float, optional
        The jitter that the slopes include, rms per axis in lambda/D.
    points : tuple of (T, whole, inner, outer), optional
        The tilts and asymmetries that were fitted.
    """

    beta_whole: float | None = None
    gamma_whole: float | None = None
    beta_inner: float | None = None
    gamma_inner: float | None = None
    beta_outer: float | None = None
    gamma_outer: float | None = None
    zones: Zones = field(default_factory=Zones)
    jitter: float = 0.0
    points: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        values: dict[str, Any] = {
            key: number(getattr(self, key), key) for key in _SLOPES if getattr(self, key) is not None
        }
        if not values:
            raise ValueError("A Calibration needs at least one slope, such as gamma_outer=0.085.")
        if not isinstance(self.zones, Zones):
            raise TypeError(f"zones must be a vip_qacits.Zones, not {type(self.zones).__name__}.")
        values["jitter"] = number(self.jitter, "jitter", 0, 1)
        values["points"] = tuple(map(tuple, np.reshape(self.points, (-1, 4)).astype(float).tolist()))
        vars(self).update(values)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save as a JSON file that `read` opens in every later release.

        Parameters
        ----------
        path : str or path
            The file appears whole or not at all.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        """
        stored = {"format": _FORMAT, "version": _FORMAT_VERSION, **asdict(self)}
        write_text(path, json.dumps(stored, indent=1), overwrite)

    @classmethod
    def read(cls, path: PathLike) -> "Calibration":
        """Open a file saved by `write`.

        Parameters
        ----------
        path : str or path
            The JSON file.

        Returns
        -------
        Calibration
        """
        text = read_text(Path(path).expanduser())
        try:
            stored = json.loads(text)
            if not isinstance(stored, dict) or stored.pop("format", None) != _FORMAT:
                raise ValueError("it was not saved by Calibration.write")
            if (version := stored.pop("version", None)) != _FORMAT_VERSION:
                raise ValueError(f"its format version is {version}; upgrade vip_qacits")
            return cls(zones=Zones(**stored.pop("zones", {})), **stored)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is not a readable calibration: {error}.") from None

    def plot(self, axes: Any = None) -> Any:
        """Draw each zone's asymmetry against tilt: the points, the fitted law, and its linear part.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            Where to draw; by default a new pyplot figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        axes = axes or new_figure(6, 4).subplots()
        points = np.reshape(self.points, (-1, 4))
        tilts = np.linspace(0, points[:, 0].max() if len(points) else 0.45, 100)
        for column, (zone, colour) in enumerate(zip(ZONES, ("black", "#0072b2", "#c1121f")), start=1):
            beta = getattr(self, f"beta_{zone}")
            gamma = getattr(self, f"gamma_{zone}")
            terms = [f"{symbol} = {value:.3f}" for symbol, value in (("β", beta), ("γ", gamma)) if value is not None]
            if terms:
                axes.plot(points[:, 0], points[:, column], ".", color=colour)
                axes.plot(tilts, (gamma or 0) * tilts, "--", lw=0.8, color=colour)
                law = (beta or 0) * tilts**3 + (gamma or 0) * tilts
                axes.plot(tilts, law, color=colour, label=f"{zone}: {', '.join(terms)}")
        axes.set(xlabel="tilt (λ/D)", ylabel="asymmetry ΔI / I₀")
        axes.legend()
        return axes.figure


def measure_asymmetry(
    cube: Any,
    system: SystemLike,
    *,
    vortex_xy: ArrayLike,
    psf: Any = None,
    flux: float | None = None,
    exposure_ratio: float = 1.0,
    zones: Zones | None = None,
    sampling: float | None = None,
) -> dict[str, np.ndarray]:
    """Measure the differences between the halves of each zone, with exact pixel overlap.

    Parameters
    ----------
    cube : array-like
        ``[frame, y, x]``, or one frame.
    system : str or VortexSystem
        Gives the default sampling and zones.
    vortex_xy : (x, y) or array of shape (n, 2)
        Where the quadrants meet, in pixels.
    psf, flux, exposure_ratio, zones, sampling : optional
        As for `estimate_centering`; `psf` or `flux` is needed.

    Returns
    -------
    dict
        For "whole", "inner" and "outer", an array of shape (n, 2): the flux at larger x (or y) less that at
        smaller, over the star's flux. NaN where a zone has a hole too large to interpolate.
    """
    optics = get_optics(system)
    frames = open_one_channel(cube, "cube")
    scale = sampling_of(optics, given_or_grid_sampling(sampling, frames.grid, optics))
    zones = for_stop(zones, optics.lyot_outer)
    if (total := flux_on_scale_of(frames, psf, flux, exposure_ratio, optics, scale, zones)) is None:
        raise ValueError("Asymmetries are fractions of the star's flux: pass psf= or flux=.")
    vortex = pairs(vortex_xy, len(frames), "vortex_xy", "pix")
    sums, masked, _ = Quadrants(optics, zones, scale, frames.shape).sums(frames, vortex)
    return dict(zip(ZONES, np.where(masked[:, :, None], np.nan, sums[:, :, :2] / total).swapaxes(0, 1)))


CALIBRATION_RANGE = 0.425  # the paper does not give the range of its fit; this one reproduces its table best
_STEPS = 9
_FINE_SAMPLING = 8.0
_MOST_MISSED = 0.2


@lru_cache(maxsize=16)
def ideal_curve(system: Optics, sampling: float, zones: Zones, jitter: float, max_tilt: float) -> np.ndarray:
    """Return [step, zone, (asymmetry, flux)] over the star's flux, for even steps of tilt from zero.

    Tilts along x and along y are averaged.
    """
    weights = zone_weights(zones, sampling, (0, 0))
    shape = weights.shape[2:]
    single = np.zeros((1, 1, 1), np.float32)
    nodes, shares = np.polynomial.hermite_e.hermegauss(
        1 if jitter == 0 else 3 if jitter < 0.13 else 4 if jitter < 0.3 else 7
    )
    train = optical_train(system) if jitter == 0 else optical_train(system, 96)
    middle = np.full(2, shape[0] // 2)
    curve = np.zeros((_STEPS + 1, 3, 2))
    with serial_blas():
        for step, axis, i, j in np.ndindex(_STEPS + 1, 2, len(nodes), len(nodes)):
            tilt = np.eye(2)[axis] * max_tilt * step / _STEPS + jitter * nodes[[i, j]]
            image = train.frame(tilt[None], shape, middle, sampling, system.pixel_integration, single)
            curve[step] += shares[i] * shares[j] * np.tensordot(weights[:, [axis, 2]], image)
    without_mask = (system.psf(sampling=sampling, size=shape[0]) * weights[WHOLE, 2]).sum()
    return curve / (2 * shares.sum() ** 2 * without_mask)


def is_clear(system: Optics) -> bool:
    """Say whether the pupil has no central obstruction, so that the asymmetry has no linear term."""
    train = optical_train(system)
    return bool(train.pupil[np.hypot(train.axis, train.axis[:, None]) < 0.02].mean() > 0.5)


def _law(tilts: np.ndarray, asymmetries: np.ndarray, zones: Zones, jitter: float) -> Calibration:
    """Fit each zone's `asymmetries` [point, zone], measured along the direction of `tilts` [point]."""
    fitted = np.linalg.lstsq(np.c_[tilts**3, tilts], asymmetries, rcond=None)[0]
    slopes = dict(zip(_SLOPES, fitted.T.flat))
    return Calibration(**slopes, zones=zones, jitter=jitter, points=tuple(np.c_[tilts, asymmetries]))


def calibrate(
    system: SystemLike,
    *,
    zones: Zones | None = None,
    jitter: float = 0.0,
    max_tilt: float = CALIBRATION_RANGE,
    sampling: float | None = None,
) -> Calibration:
    """Compute a system's quadrant slopes from its ideal images.

    Parameters
    ----------
    system : str or VortexSystem
        The coronagraph.
    zones : Zones, optional
        By default the paper's.
    jitter : float or Quantity, optional
        Gaussian jitter within a frame, rms per axis in lambda/D, up to 0.5.
    max_tilt : float or Quantity, optional
        The law is fitted from zero to this tilt, in lambda/D. Beta depends on it; gamma barely does.
    sampling : float, optional
        Pixels per lambda/D; by default the system's, or 8 if it has none.

    Returns
    -------
    Calibration
    """
    optics = get_optics(system)
    scale = sampling_of(optics, (optics.sampling or _FINE_SAMPLING) if sampling is None else sampling)
    zones = for_stop(zones, optics.lyot_outer)
    units = in_lambda_over_d(optics, scale)
    jitter = number(jitter, "jitter", 0, 0.5, "", units)
    max_tilt = number(max_tilt, "max_tilt", 0.01, 1, "", units)
    curve = ideal_curve(optics, scale, zones, jitter, max_tilt)
    return _law(np.linspace(0, max_tilt, len(curve)), curve[:, :, 0], zones, jitter)


def calibrate_frames(
    cube: Any,
    tilt: ArrayLike,
    system: SystemLike,
    *,
    vortex_xy: ArrayLike,
    psf: Any = None,
    flux: float | None = None,
    exposure_ratio: float = 1.0,
    zones: Zones | None = None,
    sampling: float | None = None,
) -> Calibration:
    """Measure quadrant slopes from bench or sky frames with the star at known offsets.

    A constant asymmetry, from static aberrations, is fitted too and left out of the law.

    Parameters
    ----------
    cube : array-like, shape (n, y, x)
        Background-subtracted frames.
    tilt : array, shape (n, 2)
        The star's offset from the vortex in each, in lambda/D, up to about 0.5.
    system : str or VortexSystem
        Gives the default sampling and zones.
    vortex_xy : (x, y) or array of shape (n, 2)
        In pixels. If the mask was moved instead of the star, give its position in each frame.
    psf, flux, exposure_ratio, zones, sampling : optional
        As for `estimate_centering`; `psf` or `flux` is needed.

    Returns
    -------
    Calibration
    """
    optics = get_optics(system)
    zones = for_stop(zones, optics.lyot_outer)
    sampling = sampling_of(optics, given_or_grid_sampling(sampling, open_one_channel(cube, "cube").grid, optics))
    by_zone = measure_asymmetry(
        cube,
        optics,
        vortex_xy=vortex_xy,
        psf=psf,
        flux=flux,
        exposure_ratio=exposure_ratio,
        zones=zones,
        sampling=sampling,
    )
    measured = np.stack(list(by_zone.values()), axis=2)
    kept = np.isfinite(measured).all(axis=(1, 2))
    tilts = pairs(tilt, len(kept), "tilt", "", in_lambda_over_d(optics, sampling))[kept]
    measured = measured[kept]
    radius = np.hypot(*tilts.T)
    if radius.max(initial=0) > 1:
        raise ValueError(f"tilt reaches {radius.max():.2f}; give it in lambda/D, with the frames up to about 0.5.")
    design = np.c_[(tilts * radius[:, None] ** 2).ravel(), tilts.ravel(), np.tile(np.eye(2), (len(tilts), 1))]
    if np.linalg.matrix_rank(design, 1e-6) < 4:
        raise ValueError("The offsets cannot tell beta from gamma: give usable frames at three or more distances.")
    fit = np.linalg.lstsq(design, measured.reshape(-1, 3), rcond=None)[0]
    zone = WHOLE if is_clear(optics) else OUTER
    law = design[:, :2] @ fit[:2, zone]
    missed = measured[:, :, zone].ravel() - design @ fit[:, zone]
    if (share := np.linalg.norm(missed) / (np.linalg.norm(law) + 1e-300)) > _MOST_MISSED:
        warn(
            WarningRecord(
                "calibration_misses",
                f"The frames miss the fitted law by {share:.0%} of its size, so the slopes are doubtful.",
                "Check that tilt is (x, y) in the frames' order, and remove bad frames; Calibration.plot shows them.",
            )
        )
    elif law @ tilts.ravel() < 0 and optics.mask == "vortex":
        remedy = "tilt is the star's offset from the vortex, not the mask's from the star."
        warn(WarningRecord("calibration_sign", "The slopes have the wrong sign.", remedy))
    measured = measured - fit[2:]
    along = np.einsum("naz,na->nz", measured, tilts / np.maximum(radius, 1e-12)[:, None])
    return _law(radius, along, zones, 0.0)
