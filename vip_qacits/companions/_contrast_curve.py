"""`contrast_curve`: the faintest companion that a reduction would show, with companions injected through the mask."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from photutils.aperture import CircularAperture
from scipy import ndimage, special

from vip_qacits._arguments import integer, number
from vip_qacits._warnings import WarningRecord, recorded_warnings, warn
from vip_qacits._work import serial_blas
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._measured_cube import checked_centering, measured_frames, positions_of
from vip_qacits.centering._photometry import all_in_pixels, aperture_diameter, good_frames, in_pixels
from vip_qacits.centering._plot import new_figure
from vip_qacits.centering._table import table_meta
from vip_qacits.companions._companion_model import CompanionModel
from vip_qacits.companions._exposures import edge_transmission, sky_offset
from vip_qacits.companions._fit_result import CompanionFit
from vip_qacits.companions._reduction import (
    Algorithm,
    Reduction,
    Signal,
    Stack,
    Subtraction,
    UserReduction,
    choose_subtraction,
    frame_bins,
    map_items,
    psf_for,
)
from vip_qacits.frames._psf import aperture_sum
from vip_qacits.frames._rotation import rotate
from vip_qacits.instruments._systems import SystemLike
from vip_qacits.references._library import ReferenceLibrary

FORMAT_VERSION = 2  # 2 gives only limits that hold, and added their error, ncomp, coverage and the warnings
_UNITS = {"separation": "pix", "separation_mas": "mas", "delta_mag": "mag"}
_DEFAULT_COUNTS = (5, 2, 1)  # of components in ADI; the others are tried where the first subtracts any companion
_FEWEST_APERTURES = 3  # one to test, and two for a standard deviation
_RING_STARTS = 4  # the ring of apertures is turned by quarters of an aperture, since any one start is arbitrary
_BRANCHES = 6  # position angles of the injections; their mean throughput is good to about 3%
_USER_BRANCHES = 3  # for the user's algorithm, which must reduce the whole cube for each injection
_INJECTION_STEP = 1.3  # from one injected separation to the next; a faint companion's throughput is smooth over this
_PROPAGATED = 5.0  # lambda/D; further out, a dimmed PSF has the same throughput to 1.5%, and is much quicker
_MOST_BINS = 200  # more frames add little, and the PCA's time grows as their cube
_MOST_UNUSABLE = 0.1  # of a ring; pixels without values look free of noise
_ALIKE = 0.8  # a throughput above this share of another is within the scatter between position angles
_CONTRAST_STEP = 3.2  # from one injection to the next; a companion that becomes a component is lost over a wider range
# A companion that is still lost at this many times the limit that a faint one's throughput gives has become a principal
# component. What is left of a brighter one is no larger than its own residuals around the ring, and is no detection.
_SUBTRACTED = 10.0
_BRIGHTER = 10.0  # a limit must also hold for companions up to this many times as bright
_NO_LIMIT = math.nan, math.nan, False


def contrast_curve(
    cube: Any,
    centering: Centering,
    psf: ArrayLike,
    angles: ArrayLike,
    separations: Any = None,
    *,
    fwhm: Any = None,
    ncomp: int | Sequence[int] | None = None,
    sigma: float = 5,
    library: ReferenceLibrary | None = None,
    companions: Iterable[Any] = (),
    crop: int | None = None,
    system: SystemLike | None = None,
    progress: bool = False,
    algo: Algorithm | None = None,
    exposure_ratio: float | None = None,
    method: str = "pca",
) -> Table:
    """Return the contrast at which a companion would be detected, against its separation.

    The good frames are recentred, reduced with VIP's full-frame PCA, derotated, and combined by a median. The noise is
    the scatter of the sums in a ring of apertures, and the threshold follows from Student's t distribution (Mawet et
    al. 2014). Companions from `companion_frames` are injected at six position angles, ever brighter. The limit is the
    contrast at which their mean signal reaches the threshold, and stays above it for companions up to ten times as
    bright. More than 200 frames are binned by angle.

    Parameters
    ----------
    cube, centering, psf, angles
        As for `fit_companion`.
    separations : array or Quantity, optional
        In pixels, or a Quantity in pixels or an angle. By default there is one for each pixel from one FWHM to the
        nearest edge of the frames.
    fwhm : float or Quantity, optional
        The apertures' diameter in pixels; by default the FWHM of `psf`. One over twice off that is refused.
    ncomp : int or list of int, optional
        How many principal components to subtract. Of several, each separation takes the one with the best limit, which
        is slightly optimistic. The default is what suits the `library`; in ADI it is 5, or the better of 2 and 1 where
        5 would subtract any companion.
    sigma : float, optional
        The threshold has the false-alarm probability of this many Gaussian standard deviations.
    library : ReferenceLibrary, optional
        Take the components from these reference frames (RDI), as `subtract_references` does.
    companions : list, optional
        Known companions to remove first, since they would count as noise. Each is a `CompanionFit`, or a tuple of
        separation, position angle and contrast.
    crop : int, optional
        Reduce only a square of this many pixels a side about the star. By default the whole frames are reduced.
    system : str, path or VortexSystem, optional
        As for `Centering.fitted_system`.
    progress : bool, optional
        Show progress bars.
    algo : callable, optional
        Reduce with ``algo(frames, angles)`` instead. It takes the good frames, recentred and not binned, and returns
        the final image, with zero or NaN where it has no value. It is called about twelve times for each separation
        that is injected, since there are then three position angles.
    exposure_ratio, method : optional
        As for `fit_companion`.

    Returns
    -------
    astropy.table.Table
        For `plot_contrast_curve`, with a row for each separation:

        - ``separation``: in pixels; and ``separation_mas``, if the pixel scale is known.
        - ``contrast``: the limit, as a flux over the star's; and ``delta_mag``, the same in magnitudes. They are NaN
          where a tenth of the ring is masked or saturated, or where the reduction subtracts any companion.
        - ``contrast_err``: its 1-sigma error, from the few apertures and injections that it rests on.
        - ``throughput``: the share of the flux in an aperture that the mask and the reduction leave, at the limit.
        - ``noise``: the standard deviation of the apertures' sums, in the cube's units.
        - ``ncomp``: the number of components; zero with `algo` or ``method="pointing"``.
        - ``coverage``: the share of the ring in which the limit holds. Behind four quadrants, that is between the
          edges.
        - ``confirmed``: whether there is a limit.

        Its ``meta`` has the settings, and the warnings of the centering and of this call.
    """
    centering = checked_centering(centering)
    frames = measured_frames(cube, centering)
    good = np.flatnonzero(good_frames(centering))
    sigma = number(sigma, "sigma", 0.5, 10)
    known = _known_companions(centering, companions)
    side = max(centering.frame_shape) if crop is None else integer(crop, "crop", 5)
    shape = tuple(min(length, side) for length in centering.frame_shape)
    half = max(shape) // 2
    by_default = ncomp is None and library is None
    counts = _DEFAULT_COUNTS if by_default else np.ravel(np.array(ncomp, object)).tolist() or [None]
    if algo is not None and (ncomp is not None or library is not None or method != "pca"):
        raise ValueError("algo= does the whole reduction. Leave out ncomp=, library= and method=, or give them to it.")

    with recorded_warnings() as raised, serial_blas():
        # The static aberration matters to a known companion. It cancels between injections on opposite sides.
        star = psf_for(frames, centering, psf, exposure_ratio)
        model = CompanionModel(centering, star, angles, system, half, aberrated=bool(known))
        diameter = model.psf_fwhm() if fwhm is None else aperture_diameter(centering, fwhm, model.psf_fwhm())
        radii = checked_separations(centering, separations, diameter, half)
        bins = list(good[:, None])
        subtractions: list[Subtraction] = [(None, 0)]
        if algo is None:
            subtractions = [choose_subtraction(centering, model, each, library, method, radii.max()) for each in counts]
            wanted = max(_MOST_BINS, *(4 * count for _, count in subtractions))
            bins = [good[group] for group in frame_bins(model.exposures.angle[good], wanted, radii.max() / diameter)]

        stack = Stack(frames, centering, model, bins, half, subtractions[0], progress)
        data = stack.frames[:, stack.usable]
        for sky_xy, contrast in known:
            data -= contrast * stack.companion(sky_xy, stack.usable)
        if model.optics.mask != "fqpm":
            model.max_offset = _PROPAGATED

        def measure(radii: np.ndarray) -> dict[str, np.ndarray]:
            reduction = UserReduction(stack, data, algo, shape) if algo else Reduction(stack, stack.usable, data)
            return _measure_limits(reduction, radii, diameter, sigma, progress)

        best = measure(radii)
        lost = np.isnan(best["contrast"]) & np.isfinite(best["noise"])
        rows = np.flatnonzero(lost) if by_default else np.arange(len(radii))
        for subtraction in subtractions[1:] if len(rows) else []:
            stack.references, stack.ncomp = subtraction
            other = measure(radii[rows])
            better = other["contrast"] < np.nan_to_num(best["contrast"][rows], nan=np.inf)
            for name, values in other.items():
                best[name][rows[better]] = values[better]
        lost &= np.isnan(best["contrast"])
        if lost.any() and ncomp is not None:
            statement = (
                f"There is no limit at {lost.sum()} separations, out to {radii[lost].max():g} pixels: so many "
                "components would remove a companion there, however bright."
            )
            warn(WarningRecord("no_limit", statement, "Lower ncomp=, or leave it out so that fewer are tried."))

    in_mas = {"separation_mas": radii * centering.pixel_scale} if centering.pixel_scale else {}
    kind = "algo" if algo else "ADI" if library is None else "RDI" if method == "pca" else "RDI by pointing"
    used = np.unique(best["ncomp"][best["confirmed"]]).tolist() or [subtractions[0][1]]
    meta = table_meta("contrast curve", FORMAT_VERSION)
    meta |= {"sigma": sigma, "ncomp": used if used[1:] else used[0], "fwhm": diameter, "method": kind}
    meta |= {"frames": len(good), "bins": len(bins), "removed": len(known)}
    meta["warnings"] = list(map(str, (*centering.warnings, *raised)))
    table = Table({"separation": radii} | in_mas | best, meta=meta)
    for name, column in table.columns.items():
        column.unit = _UNITS.get(name)
        column.format = ".4g" if column.dtype == float else None
    return table


class _Ring(NamedTuple):
    """The apertures at one `radius`.

    A detection needs a sum of `threshold`, whose relative error is `error`. `clear` has the position angles at which
    no edge of the mask hides a companion, and `coverage` their share of the ring's pixels.
    """

    radius: float
    clear: np.ndarray
    coverage: float
    noise: float = math.nan
    threshold: float = math.nan
    error: float = math.nan


def _measure_limits(
    reduction: Reduction | UserReduction, separations: np.ndarray, fwhm: float, sigma: float, progress: bool
) -> dict[str, np.ndarray]:
    """Return the table's columns for one reduction, in apertures `fwhm` pixels wide."""
    stack = reduction.stack
    star = aperture_sum(stack.model.psf.image, np.zeros(2), fwhm)
    radii, rows = np.unique(separations, return_inverse=True)
    rings = list(_measure_rings(stack, reduction.image, radii, fwhm, sigma))
    recover = functools.partial(_recover, reduction, fwhm=fwhm, star=star)
    found = np.full((3, len(radii)), np.nan)  # what `_recover` returns

    def inject(chosen: np.ndarray) -> None:
        some = [rings[index] for index in chosen]
        found[:, chosen] = map_items(recover, some, progress, "Injecting companions", "separation")

    steps = np.log(radii) // math.log(_INJECTION_STEP)
    injected = first = np.union1d(np.unique(steps, return_index=True)[1], len(radii) - 1)
    inject(first)
    # Where a companion changes the reduction, the limit can leap from one separation to the next.
    for inner, outer in itertools.pairwise(first):
        if outer > inner + 1 and not found[2, [inner, outer]].all():
            inject(between := np.arange(inner + 1, outer))
            injected = np.union1d(injected, between)

    throughput, error = (np.interp(radii, radii[injected], values) for values in found[:2, injected])
    contrast = np.array([ring.threshold for ring in rings]) / (star * throughput)
    columns = {
        "contrast": contrast,
        "contrast_err": contrast * error,
        "delta_mag": -2.5 * np.log10(contrast),
        "throughput": throughput,
        "noise": np.array([ring.noise for ring in rings]),
        "coverage": np.where(np.isnan(contrast), 0, [ring.coverage for ring in rings]),
        "confirmed": np.isfinite(contrast),
        "ncomp": np.full(len(radii), stack.ncomp),
    }
    return {name: values[rows] for name, values in columns.items()}


def _measure_rings(stack: Stack, image: np.ndarray, radii: np.ndarray, fwhm: float, sigma: float) -> Iterator[_Ring]:
    """Measure a final image's noise in rings of apertures that touch. Those on the edges of the mask are left out."""
    # This is the spline of the sum in an aperture, as a function of its centre.
    disc = CircularAperture((0, 0), fwhm / 2).to_mask().data
    spline = ndimage.spline_filter(ndimage.correlate(image, disc, mode="constant"))
    has_value = stack.usable & (image != 0)
    exposures = stack.exposures
    optics = stack.model.optics
    # Counting from the edges makes the result independent of where north is.
    origin = np.median(exposures.angle) + optics.mask_angle if optics.mask == "fqpm" else 0
    degrees = origin + np.arange(360)
    for radius in radii:
        places = rotate([0, radius], np.radians(degrees[:, None] - exposures.angle)) + exposures.star - exposures.vortex
        transmission = np.median(edge_transmission(optics, places / stack.model.sampling), axis=1)
        clear = transmission >= _ALIKE * transmission.max()

        count = int(2 * math.pi * radius / fwhm)
        turns = (np.arange(count) + np.arange(_RING_STARTS)[:, None] / _RING_STARTS) * 360 / count
        centres = len(image) // 2 + rotate([0, radius], np.radians(origin + turns))
        sums = ndimage.map_coordinates(spline, [centres[..., 1], centres[..., 0]], prefilter=False, mode="mirror")
        used = clear[turns.astype(int)]
        usable = has_value[abs(stack.radius - radius) < fwhm / 2].mean()
        if used.sum(axis=1).min() < _FEWEST_APERTURES or usable <= 1 - _MOST_UNUSABLE:
            yield _Ring(radius, degrees[clear], 0.0)
            continue
        noise = float(sums.std(axis=1, ddof=1, where=used).mean())
        others = used.sum(axis=1).mean() - 1
        threshold = -special.stdtrit(others - 1, special.ndtr(-sigma)) * math.sqrt(1 + 1 / others) * noise
        yield _Ring(radius, degrees[clear], usable * clear.mean(), noise, threshold, 1 / math.sqrt(2 * others))


def _recover(reduction: Reduction | UserReduction, ring: _Ring, fwhm: float, star: float) -> tuple[float, float, bool]:
    """Inject companions around a ring, and find the contrast from which they are detected.

    `star` is the star's flux in one aperture. Return their throughput at that limit, the limit's relative error, and
    whether the signal is linear in the contrast up to there. If it is, the first two change smoothly with separation.
    """
    if not ring.threshold > 0:
        return _NO_LIMIT
    count = _BRANCHES if isinstance(reduction, Reduction) else _USER_BRANCHES
    position_angles = ring.clear[np.arange(count) * len(ring.clear) // count]
    branches = [reduction.inject(sky_offset(ring.radius, angle), fwhm) for angle in position_angles]
    faintest = ring.threshold / star  # which would be the limit if nothing were lost
    if (trials := _climb(branches, ring.threshold, faintest)) is None:
        return _NO_LIMIT
    contrasts, signals = trials
    mean = signals.mean(axis=1)
    limit, last = _crossing(contrasts, mean)
    scatter = signals[last + 1].std(ddof=1) / mean[last + 1] / math.sqrt(count)
    # Where the signal grows slowly with the contrast, an error of the threshold moves the limit further.
    growth = min(limit * (mean[last + 1] - mean[last]) / (contrasts[last + 1] - contrasts[last]), 1)
    throughput = faintest / limit
    return throughput, math.hypot(ring.error, scatter) / growth, throughput > _ALIKE * mean[1]


def _climb(branches: list[Signal], threshold: float, faintest: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return rising contrasts from zero, and the signals [contrast, branch] over the threshold; None without a limit.

    A companion can be seen, and a brighter one be lost, since it becomes a principal component. The contrasts
    therefore go on to ten times the limit, or else to the star's own flux.
    """
    trials = {0.0: np.zeros(len(branches))}

    def measure(contrast: float) -> tuple[np.ndarray, np.ndarray]:
        trials[contrast] = np.array([signal(contrast) for signal in branches]) / threshold
        return np.array(sorted(trials)), np.array([trials[each] for each in sorted(trials)])

    contrasts, signals = measure(faintest)
    if (faint := signals[-1].mean()) <= faintest:
        return None
    linear = faintest / faint
    contrasts, signals = measure(min(1.05 * linear, 1))  # just above the threshold
    while True:
        mean = signals.mean(axis=1)
        if mean[-1] < 1 and contrasts[-1] >= min(_SUBTRACTED * linear, 1):
            return None
        brightest = min(_BRIGHTER * _crossing(contrasts, mean)[0], 1) if mean[-1] >= 1 else 1
        if contrasts[-1] > 0.9 * brightest and mean[-1] >= 1:
            break
        contrasts, signals = measure(min(contrasts[-1] * _CONTRAST_STEP, brightest))
    for _ in range(3):  # close in on the limit, until a trial is within a tenth of the threshold
        limit, last = _crossing(contrasts, signals.mean(axis=1))
        if abs(signals[last : last + 2].mean(axis=1) - 1).min() < 0.1:
            break
        contrasts, signals = measure(limit)
    return contrasts, signals


def _crossing(contrasts: np.ndarray, signals: np.ndarray) -> tuple[float, int]:
    """Return the contrast at which the signal last rises through one, and the index of the sample before it."""
    last = int(np.flatnonzero(signals < 1)[-1])
    return float(np.interp(1, signals[last : last + 2], contrasts[last : last + 2])), last


def _known_companions(centering: Centering, companions: Any) -> list[tuple[np.ndarray, float]]:
    """Return the (x, y) on the sky and the contrast of each companion. A fit that detected nothing has none."""
    known = []
    for item in [companions] if isinstance(companions, CompanionFit) else companions:
        if isinstance(item, CompanionFit):
            if item.detected:
                # It may come from another camera.
                pixels = item.separation_mas / (centering.pixel_scale or math.nan)
                pixels = item.separation if math.isnan(pixels) else pixels
                known.append((sky_offset(pixels, item.position_angle), item.contrast))
            continue
        if not hasattr(item, "__len__") or len(item) != 3:
            raise ValueError(
                "companions must be a list, of what fit_companion returns or of (separation, position angle, contrast)."
            )
        separation, position_angle, contrast = item
        pixels = number(in_pixels(centering, separation), "A companion's separation", 0, max(centering.frame_shape))
        degrees = number(position_angle, "A companion's position angle", unit="deg")
        known.append((sky_offset(pixels, degrees), number(contrast, "A companion's contrast, as a flux ratio,", 0, 1)))
    if any(math.dist(one[0], other[0]) < centering.sampling / 2 for one, other in itertools.combinations(known, 2)):
        raise ValueError("Two of the known companions are in one place. Give each once, from the nearest epoch.")
    return known


def checked_separations(centering: Centering, separations: Any, fwhm: float, half: int) -> np.ndarray:
    """Return separations in pixels at which a whole ring of apertures lies in the frames."""
    star = np.median(positions_of(centering, "star"), axis=0)
    to_edge = min(*star, *(np.array(centering.frame_shape[::-1]) - 1 - star), half)
    innermost = _FEWEST_APERTURES * fwhm / (2 * math.pi)
    outermost = to_edge - fwhm / 2
    if separations is None:
        radii = np.arange(math.ceil(fwhm), outermost, dtype=float)
        if not radii.size:
            raise ValueError(
                f"The star is {to_edge:.1f} pixels from an edge, which leaves no room for apertures {fwhm:.1f} pixels "
                "wide. Use larger frames, and check fwhm= and crop=."
            )
        return radii
    radii = all_in_pixels(centering, separations, "separations").ravel()
    outside = radii[~((radii > innermost) & (radii <= outermost))]
    if outside.size or not radii.size:
        raise ValueError(
            f"separations has {f'{outside[0]:g} pixels' if outside.size else 'no value'}. A ring of apertures fits "
            f"from {innermost:.1f} to {outermost:.1f} pixels. Give them in pixels, or with a unit, as 450 * u.mas."
        )
    return radii


def plot_contrast_curve(curve: Any, axes: Any = None, *, label: str | None = None) -> Any:
    """Draw a contrast curve. A band shows its error.

    Parameters
    ----------
    curve : astropy.table.Table
        From `contrast_curve`, or read from the file that it was written to.
    axes : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure. Give the same axes to compare curves.
    label : str, optional
        For the legend; by default the method and the number of components.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not {"separation", "contrast", "confirmed"} <= set(getattr(curve, "colnames", ())):
        raise TypeError("curve must be the table that contrast_curve returns.")
    axes = axes or new_figure(6.5, 4).subplots()
    in_mas = "separation_mas" in curve.colnames
    rows = curve[np.argsort(curve["separation"])]
    separation = np.array(rows["separation_mas" if in_mas else "separation"])
    # A curve of version 1 also has limits that do not hold, and no errors.
    contrast = np.where(rows["confirmed"], np.ma.filled(rows["contrast"].data, np.nan), np.nan)
    settings = {key.lower(): value for key, value in curve.meta.items()}  # a FITS file has them in capitals
    if label is None and settings.get("ncomp"):
        label = f"{settings['method']}, {' or '.join(map(str, np.ravel(settings['ncomp'])))} components"
    (line,) = axes.semilogy(separation, contrast, ".-", markersize=3, label=label)
    if "contrast_err" in rows.colnames:
        factor = 1 + np.ma.filled(rows["contrast_err"].data, np.nan) / contrast
        axes.fill_between(separation, contrast / factor, contrast * factor, color=line.get_color(), alpha=0.2, lw=0)
    axes.set_xlabel("separation, mas" if in_mas else "separation, pixels")
    axes.set_ylabel(f"{settings['sigma']:g} sigma contrast" if "sigma" in settings else "contrast")
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    return axes
