"""`fit_companion`: a companion's position and contrast, with errors that include speckles and centring.

A companion near the mask makes the image lopsided, as a pointing error does. The star is then placed too near it, and
the companion comes out too faint. Removing the companion and measuring again, in turn, corrects both.
"""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from vip_qacits._arguments import number
from vip_qacits._estimate import estimate_centering
from vip_qacits._warnings import NoStarError, QacitsWarning, WarningRecord, recorded_warnings, warn
from vip_qacits._work import serial_blas
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import given_optics
from vip_qacits.centering._measured_cube import checked_centering, measured_frames
from vip_qacits.centering._photometry import good_frames
from vip_qacits.companions._companion_model import CompanionModel
from vip_qacits.companions._exposures import checked_separation, polar, sky_offset
from vip_qacits.companions._fit_result import CompanionFit
from vip_qacits.companions._negfc import HALF_WIDTH, SEARCH_RADIUS, Annulus, Scatter, Source
from vip_qacits.companions._reduction import Reduction, Stack, choose_subtraction, frame_bins, psf_for
from vip_qacits.frames._cube import Cube, derived
from vip_qacits.frames._registration import unmeasured
from vip_qacits.instruments._systems import SystemLike
from vip_qacits.references._library import ReferenceLibrary

_INNERMOST = 0.5  # lambda/D; closer in, a companion cannot be told from a pointing error
_INNERMOST_APERTURE = 0.6  # FWHM; from here, three apertures fit around the star
_MOST_BINS = 120  # more frames add little, and the PCA's time grows as their cube
_WIDEST_FWHM = 1.6  # lambda/D, behind a Lyot stop of 0.63 D; it only sizes the table of images
_POINTING_REACH = 7.0  # lambda/D, within which the pointing is measured
_MOST_ROUNDS = 6  # of fitting the companion and the pointing in turn; most settle in two or three
_DETECTION = 3.5  # Gaussian sigmas; the search covers several resolution elements, so 3 would let speckles through
# The model's own errors, measured on noise-free companions with static aberrations: in lambda/D, and of the flux.
_MODEL_POSITION = 0.005
_MODEL_FLUX = 0.01
_EXTENDED = "extended light"

# The image's asymmetry is about a tenth of the star's flux per lambda/D of pointing error, and a third of a close
# companion's light passes the mask. A companion of this contrast could therefore move the star by 0.015 lambda/D.
_BRIGHT = 5e-3
_NEAR = 3.5  # lambda/D; further out there is little of the pointing signal to mimic
_SETTLED = 0.005  # lambda/D


def fit_companion(
    cube: Any,
    centering: Centering,
    psf: ArrayLike,
    angles: ArrayLike,
    separation: Any,
    position_angle: Any,
    *,
    ncomp: int | None = None,
    library: ReferenceLibrary | None = None,
    system: SystemLike | None = None,
    remeasure: bool = True,
    progress: bool = False,
    exposure_ratio: float | None = None,
    method: str = "pca",
) -> CompanionFit:
    """Measure a companion's separation, position angle and contrast in an ADI or RDI sequence.

    This is the negative fake companion method (NEGFC). The image from `companion_frames` is removed from the good
    frames, and is adjusted until the residuals of a PCA in an annulus are least. The errors come from fits to the same
    companion injected elsewhere at that separation, from the centring, and from the model.

    Parameters
    ----------
    cube : array-like, shape (n, y, x)
        The calibrated frames that `centering` describes; any others are refused. Pixels that are NaN, saturated or
        masked by zeros are left out, and hot ones are interpolated.
    centering : Centering
        Of that cube; for recentred frames, `Centering.recentered`. Only its good frames are used.
    psf : array-like
        The star off the mask, on the cube's flux scale: one image or several, with the star anywhere. It is refused if
        it is saturated, or if its flux is over three times off that of the star in the cube.
    angles : array, shape (n,)
        VIP's derotation angles, in degrees.
    separation : float or Quantity
        First guess: in pixels, or a Quantity in pixels or an angle.
    position_angle : float or Quantity
        First guess, in degrees from north (+y) through east (-x). This is VIP's ``theta - 90``. The guess must be
        within one FWHM of the companion.
    ncomp : int, optional
        How many principal components hold speckles; by default 5, or what suits the `library`. ADI weights every
        component by the inverse of its variance, and takes the noise floor from those beyond `ncomp`, so it changes
        little with this number. RDI, and the images in the result, have just this many removed.
    library : ReferenceLibrary, optional
        Take the components from these reference frames (RDI). The field then need not rotate.
    system : str, path or VortexSystem, optional
        As for `Centering.fitted_system`.
    remeasure : bool, optional
        A companion brighter than 0.5% of the star and within 3.5 lambda/D biases the centering. By default the pointing
        is then measured again with the companion removed, until both settle. With False the centering is used as it is.
    progress : bool, optional
        Show progress bars.
    exposure_ratio : float, optional
        What `psf` is multiplied by to reach the cube's scale: the ratio of exposures and filters. Its flux is then
        taken as right.
    method : {"pca", "pointing"}, optional
        With a `library`, how its starlight is subtracted; see `subtract_references`.

    Returns
    -------
    CompanionFit
        Print it, or call its ``plot`` or ``write``. Its errors leave out those of the PSF's scale, and those of the
        pixel scale and of north, which ``to_table`` and ``write`` add.

    Warns
    -----
    QacitsWarning
        If nothing is detected, if the source lies on extended light such as a disk, or if the PSF does not fit the
        system.

    Notes
    -----
    A detection needs a `significance` of 3.5. That takes an S/N of about 4 at 5 lambda/D, 5 at 2 lambda/D and 9 at
    1 lambda/D. More than 120 frames are binned by angle. Another companion within three FWHM of this separation counts
    as noise, and widens the errors.
    """
    from vip_hci import metrics

    centering = checked_centering(centering)
    frames = measured_frames(cube, centering)
    good = np.flatnonzero(good_frames(centering))
    pixels = checked_separation(centering, separation, _INNERMOST)
    guess = sky_offset(pixels, number(position_angle, "position_angle", unit="deg"))
    beyond = (SEARCH_RADIUS + HALF_WIDTH) * _WIDEST_FWHM * centering.sampling
    reach = max(pixels + beyond, _POINTING_REACH * centering.sampling)
    with recorded_warnings() as raised, serial_blas():
        model = CompanionModel(centering, psf_for(frames, centering, psf, exposure_ratio), angles, system, reach)
        references, ncomp = choose_subtraction(centering, model, ncomp, library, method, pixels)
        groups = frame_bins(model.exposures.angle[good], max(_MOST_BINS, 4 * ncomp), pixels / model.fwhm)
        bins = [good[group] for group in groups]
        half = math.ceil(pixels + (SEARCH_RADIUS + HALF_WIDTH) * model.fwhm)
        for rounds in range(1, _MOST_ROUNDS + 1):
            stack = Stack(frames, centering, model, bins, half, (references, ncomp), progress)
            # The source is found without weights, and then refined with those that the noise around it gives.
            annulus = Annulus(stack, np.hypot(*guess))
            start = annulus.search(guess)
            rough = annulus.refine(start, guess) or start
            annulus = Annulus(stack, np.hypot(*rough.xy), rough)
            found = annulus.refine(rough, guess)
            source = found or annulus.at_fixed_position(guess)
            pulls_the_star = source.contrast > _BRIGHT and np.hypot(*source.xy) < _NEAR * model.sampling
            better = _remeasure(frames, centering, model, source, system) if remeasure and pulls_the_star else None
            if better is None:
                break
            if rounds < _MOST_ROUNDS:
                centering = better
                model.set_exposures(centering, angles)
            else:  # the last two are equally good, so their difference is an error
                move = (better.star_xy - centering.star_xy)[good].mean(axis=0)
                centering = dataclasses.replace(centering, star_sys_err=np.hypot(centering.star_sys_err, move))

        scatter = annulus.scatter(source, progress)
        snr = source.contrast / scatter.fixed
        # With few independent places the noise is itself uncertain, so the S/N follows Student's t distribution.
        significance = math.copysign(special.ndtri(max(special.stdtr(scatter.places, -abs(snr)), 1e-300)), snr)
        detected = found is not None and significance >= _DETECTION
        if not detected:
            reach = SEARCH_RADIUS * model.fwhm
            statement = f"No companion is detected within {reach:.1f} pixels of the guess, so no position is given."
            hint = "Check the guess (the position angle is VIP's theta - 90) and the sign of the angles."
            if found:
                nearby = "{:.1f} pixels and {:.0f} degrees".format(*polar(source.xy))
                hint = f"The best source, at {nearby}, has {significance:.1f} sigma of the {_DETECTION} needed."
                source = annulus.at_fixed_position(guess)
                scatter = annulus.scatter(source, progress)
            warn(WarningRecord("no_companion", statement, hint))
        budget, correlation = _error_budget(annulus, source, scatter, centering, detected)
        before, after = _reduced_images(stack, source)
        if _EXTENDED in budget:
            outwards, sideways, flux = budget[_EXTENDED]
            statement = (
                "The companion seems to lie on extended light, such as a disk. That changes its contrast by "
                f"{flux / source.contrast:.0%}, its separation by {outwards:.2f} pixels and its angle by "
                f"{sideways:.2f} degrees, which the errors include."
            )
            remedy = "To do better, subtract a model of the disk from the cube and fit again."
            warn(WarningRecord("extended_light", statement, remedy))
    pixels, degrees = polar(source.xy) if detected else (math.nan, math.nan)
    errors = np.linalg.norm(list(budget.values()), axis=0)
    fwhm = model.psf_fwhm()
    aperture_snr = math.nan
    if np.hypot(*source.xy) >= _INNERMOST_APERTURE * fwhm:
        aperture_snr = float(metrics.snr(np.nan_to_num(before), tuple((half + source.xy).tolist()), fwhm))
    return CompanionFit(
        separation=pixels,
        separation_err=float(errors[0]),
        position_angle=degrees,
        position_angle_err=float(errors[1]),
        contrast=float(source.contrast),
        contrast_err=float(errors[2]),
        detected=detected,
        snr=float(snr),
        significance=significance,
        error_budget=budget,
        centering=centering,
        before=before,
        after=after,
        aperture_snr=aperture_snr,
        fwhm=fwhm,
        position_correlation=correlation,
        warnings=(*centering.warnings, *raised),
    )


def _error_budget(
    annulus: Annulus, source: Source, scatter: Scatter, centering: Centering, detected: bool
) -> tuple[dict[str, tuple[float, float, float]], float]:
    """Return each share of the errors of separation (pixels), position angle (degrees) and contrast.

    Also return the correlation of the first two. It comes from the centring, whose error is fixed on the detector.
    """
    model = annulus.stack.model
    good = centering.good
    contrast = abs(source.contrast)
    # This factor makes an error that was estimated from few places hold 68% of the cases.
    small_sample = special.stdtrit(scatter.places, special.ndtr(1))
    star_error = np.hypot(
        centering.star_sys_err, np.linalg.norm(np.nan_to_num(centering.star_err[good]), axis=0) / good.sum()
    )
    core = model.core_flux(model.exposures[good])
    # The PSF is taken to match the median frame, but may differ from it as much as any frame does.
    flux_error = math.hypot(_MODEL_FLUX, core.std() / core.mean())
    biases = annulus.biases(source, star_error, detected and scatter.extended)
    centring = biases[:2]
    shares = {
        "speckles": small_sample * (scatter.free if detected else np.full(3, scatter.fixed)),
        "centring": np.hypot(*centring),
        "model": contrast * np.array([flux_error, *[_MODEL_POSITION * model.sampling] * 2]),
    }
    total = np.linalg.norm(list(shares.values()), axis=0)
    # The image of a bright companion always differs significantly from the model, but by less than the errors.
    if (abs(biases[2]) > total).any():
        shares[_EXTENDED] = abs(biases[2])
        total = np.hypot(total, biases[2])
    correlation = centring[:, 1] @ centring[:, 2] / (total[1] * total[2]) if detected else math.nan
    pixel = 1 / contrast if detected else math.nan
    degree = math.degrees(pixel / np.hypot(*source.xy))
    budget = {
        name: (float(outwards * pixel), float(sideways * degree), float(flux))
        for name, (flux, outwards, sideways) in shares.items()
    }
    return budget, float(correlation)


def _reduced_images(stack: Stack, source: Source) -> list[np.ndarray]:
    """Return VIP's reduction of the annulus with the source and without it. They are NaN outside the annulus."""
    separation = np.hypot(*source.xy)
    width = HALF_WIDTH * stack.model.fwhm
    inner = max(0, math.floor(separation - width))
    outer = math.ceil(separation + width)
    pixels = (stack.radius >= inner) & (stack.radius < outer) & stack.usable
    # Derotation mixes the outermost pixels with the zeros beyond them.
    inside = (stack.radius >= (inner + 1 if inner else 0)) & (stack.radius < outer - 1)
    data = stack.frames[:, pixels]
    cleaned = data - source.contrast * stack.companion(source.xy, pixels)
    return [np.where(inside, Reduction(stack, pixels, values).image, np.nan) for values in (data, cleaned)]


def _remeasure(
    cube: Cube, centering: Centering, model: CompanionModel, source: Source, system: SystemLike | None
) -> Centering | None:
    """Return the centering that the cube gives without the companion, or None if it gives no other.

    It keeps the flags, and so the user's selection of frames.
    """
    given = centering.parameters
    options: dict[str, Any] = {"saturation": given.get("saturation"), "binning": given.get("binning", 1)}
    options["hold"] = given.get("hold", ())
    if np.isfinite(centering.pupil_angle).all():
        options["pupil_angle"] = centering.pupil_angle
    if given.get("vortex_given"):
        options["vortex_xy"] = model.exposures.vortex

    def without_companion(frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        block = cube.read(frames, rows, columns)
        exposures = model.exposures[frames].moved(-np.array([columns.start, rows.start]))
        companion = source.contrast * model.frames(exposures, source.xy, block.shape[1:])
        # The fit knows masked and clipped pixels by their exact values, so those must stay as they are.
        return np.where(unmeasured(block, options["saturation"]), block, block - companion).astype(cube.dtype)

    optics = given_optics(centering, system)
    try:
        # The user has seen the warnings, and perhaps acted on them.
        with warnings.catch_warnings(action="ignore", category=QacitsWarning):
            new = estimate_centering(
                derived(cube, without_companion), optics, sampling=centering.sampling, nproc=1, **options
            )
    except NoStarError:  # what was subtracted was no companion
        return None
    both = new.good & centering.good
    if both.sum() < centering.good.sum() / 2:
        return None
    new = dataclasses.replace(new, tilt=new.tilt * new.sampling / centering.sampling, sampling=centering.sampling)
    moves = (new.star_xy - centering.star_xy)[both]
    # Frame-to-frame changes within the errors are noise, and average out.
    scatter = moves.std(axis=0).max() - np.nanmedian(centering.star_err[centering.good])
    if max(np.hypot(*moves.mean(axis=0)), scatter) < _SETTLED * centering.sampling:
        return None
    measured = {
        name: np.where(new.good, getattr(new, name).T, getattr(centering, name).T).T
        for name in ("tilt", "vortex_xy", "star_err", "jitter", "leak", "flux", "misfit")
    }
    return dataclasses.replace(centering, star_sys_err=new.star_sys_err, **measured)
