"""``vip-qacits companion``, ``contrast`` and ``image``: the commands that go on from folders of results."""

import contextlib
import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.figure import Figure

from vip_qacits._atomic import atomic_path
from vip_qacits._warnings import recorded_warnings
from vip_qacits.centering._photometry import in_pixels
from vip_qacits.companions._contrast_curve import contrast_curve, plot_contrast_curve
from vip_qacits.companions._fit_companion import fit_companion
from vip_qacits.companions._fit_result import checked_pixel_scale, read_companions, required_epoch
from vip_qacits.reduction._results import Results
from vip_qacits.references._library import reference_library
from vip_qacits.vip._image import reduce_to_image
from vip_qacits.vip._image_files import draw_image, image_header, read_region

_PRINTED_ROWS = 12
_SAME_STAR = 30.0  # arcseconds; a telescope's pointing errs by less


def _open_night(name: str) -> Results:
    night = Results(name)
    if night.angles is None:
        raise ValueError(f"The results in {night.folder} have no angles, so north is unknown. Run with --angles.")
    return night


def _read_library(targets: list[Results], options: Namespace, crop: int | None = None) -> Any:
    nights = {name: Results(name) for name in options.reference or ()}
    folders = [night.folder.resolve() for night in (*targets, *nights.values())]
    if len(set(folders)) < len(folders):
        raise ValueError("A folder is given twice. A target among its own references would subtract its companions.")
    pairs = {name: (night.cube, night.centering) for name, night in nights.items()}
    return reference_library(pairs, crop=crop) if pairs else None


@contextlib.contextmanager
def _write_with_picture(night: Results, options: Namespace, name: str) -> Iterator[list[Path]]:
    """Yield where to write a file and its picture. They appear together, if the block succeeds."""
    path = Path(options.out or night.folder).expanduser() / name
    picture = path.with_suffix(".png")
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path, options.overwrite) as first, atomic_path(picture, options.overwrite) as second:
        yield [first, second]
    _say(options, f"The result is in {path}; see {picture}")


def _say(options: Namespace, text: Any) -> None:
    if not options.quiet:
        print(text)


def _in_pixels(night: Results, text: str, option: str) -> float:
    """Return a distance that was typed as 17, 17px or 450mas, in pixels."""
    try:
        return in_pixels(night.centering, units.Quantity(text.replace("px", "pix")), option)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{option} is {text!r}; give pixels, or add a unit as in 450mas. {error}") from None


def _sequence_arguments(night: Results, options: Namespace) -> dict[str, Any]:
    """Return the arguments that `fit_companion` and `contrast_curve` share. Their results keep any warning of these."""
    with recorded_warnings() as raised:
        psf = night.psf(options.psf, options.exposure_ratio)
        library = _read_library([night], options)
    _say(options, psf.account)
    return {
        "cube": night.cube,
        "centering": dataclasses.replace(night.centering, warnings=(*night.centering.warnings, *raised)),
        "psf": psf.frames,
        "angles": night.angles,
        "exposure_ratio": 1.0 if psf.is_stated else None,  # its frames have been multiplied already
        "ncomp": options.ncomp,
        "method": options.method,
        "library": library,
        "progress": not options.quiet,
    }


def measure_companion(options: Namespace) -> None:
    """Fit one companion, and write its row for an orbit fit and its picture."""
    night = _open_night(options.results)
    epoch = required_epoch(options.epoch, night.centering)
    scale = checked_pixel_scale(night.centering, options.pixel_scale)
    name = "companion.ecsv" if options.object == 1 else f"companion_{options.object}.ecsv"
    separation = _in_pixels(night, options.separation, "--separation")
    with _write_with_picture(night, options, name) as (table, picture):
        arguments = _sequence_arguments(night, options)
        fit = fit_companion(separation=separation, position_angle=options.position_angle, **arguments)
        _say(options, fit)
        if not fit.detected:
            raise ValueError("Nothing was detected, so nothing was written. 'vip-qacits contrast' gives the limit.")
        fit.write(table, epoch, options.north_err, options.pixel_scale_err, pixel_scale=scale, object_id=options.object)
        fit.plot(Figure(figsize=(9, 4), layout="compressed")).savefig(picture)


def measure_contrast(options: Namespace) -> None:
    """Write a contrast curve and its picture."""
    night = _open_night(options.results)
    separations = options.separations and [_in_pixels(night, text, "--separations") for text in options.separations]
    with _write_with_picture(night, options, "contrast.ecsv") as (table, picture):
        curve = contrast_curve(
            companions=read_companions(options.remove, night.centering),
            separations=separations,
            fwhm=options.fwhm and _in_pixels(night, options.fwhm, "--fwhm"),
            sigma=options.sigma,
            crop=options.crop,
            **_sequence_arguments(night, options),
        )
        measured = np.flatnonzero(np.isfinite(curve["contrast"]))
        if not measured.size:
            raise ValueError(
                "There is no limit at any separation: the rings are masked or leave the detector, or the reduction "
                "subtracts any companion there. Choose others, or use --reference."
            )
        if separations is None:  # the recentred frames reach beyond the detector's edge
            curve = curve[: measured[-1] + 1]
        curve.write(table)
        plot_contrast_curve(curve, Figure(figsize=(6.5, 4), layout="constrained").subplots()).figure.savefig(picture)
        _say(options, "\n".join(curve[:: max(1, len(curve) // _PRINTED_ROWS)].pformat(-1, -1)))
        if not curve["confirmed"].all():
            _say(options, "Where there is no limit, the ring is masked, or PCA subtracts any companion.")


def _star_on_sky(night: Results) -> SkyCoord | None:
    """Return the target's coordinates, or else those that the cube's WCS gives the star, if the header has either."""
    header = night.stored.header
    if coordinates := night.stored.exposures[0].coordinates:
        return SkyCoord(*coordinates, unit="deg")
    if header.get("CTYPE1", "").startswith("RA--"):
        with warnings.catch_warnings(action="ignore"):  # of the cards that astropy mends
            return WCS(header).celestial.pixel_to_world(*np.array(night.centering.frame_shape[::-1]) // 2)
    return None


def make_image(options: Namespace) -> None:
    """Write the image and its picture."""
    targets = list(map(_open_night, options.results))
    stars = [star for star in map(_star_on_sky, targets) if star is not None]
    if any(star.separation(stars[0]).arcsec > _SAME_STAR for star in stars):
        raise ValueError("These results are of different stars. Give a reference star after --reference.")
    crop = options.crop
    with _write_with_picture(targets[0], options, "image.fits") as (file, picture):
        library = _read_library(targets, options, crop)
        nights: list[Any] = [
            (night.centering.recenter(night.cube, crop=crop), night.centering.recentered(crop), night.angles)
            for night in targets
        ]
        centering = nights[0][1]
        header = image_header(targets[0].stored.header, centering, stars[0] if stars else None)
        exclude = read_region(options.exclude, header, centering.frame_shape) if options.exclude else None
        image, method = reduce_to_image(nights, library, options.method, options.ncomp, exclude)
        header["METHOD"] = method, "how the starlight was subtracted"
        header["NCOMBINE"] = sum(len(frames) for frames, *_ in nights), "frames in the median"
        fits.writeto(file, image.astype(np.float32), header)
        draw_image(image, header, centering).savefig(picture, dpi=130)
        _say(options, f"The star was subtracted by {method}.")
