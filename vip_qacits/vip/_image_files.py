"""The final image's header and picture, and the regions that users draw on it."""

import os
import re
from pathlib import Path

import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from vip_qacits._text import read_text
from vip_qacits._version import __version__
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._fitted_system import given_optics

_SHOWN = 15.0  # lambda/D from the star to the picture's edge
_CARRIED = ("OBJECT", "TARGPROP", "TELESCOP", "INSTRUME", "FILTER", "BUNIT", "DATE-OBS")


def image_header(source: fits.Header, centering: Centering, star: SkyCoord | None) -> fits.Header:
    """Return the header of an image with north up and the star on pixel ``n // 2``."""
    header = fits.Header({key: source[key] for key in _CARRIED if key in source})
    if centering.pixel_scale:
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
        wcs.wcs.crpix = np.array(centering.frame_shape[::-1]) // 2 + 1
        wcs.wcs.cdelt = np.array([-1, 1]) * centering.pixel_scale / 3.6e6
        wcs.wcs.crval = (0, 0) if star is None else (star.icrs.ra.deg, star.icrs.dec.deg)
        header.update(wcs.to_header())
        if star is None:
            header["COMMENT"] = "The star's place is not known, so coordinates are offsets from it."
    header["HISTORY"] = f"Made by vip_qacits {__version__}, with north up and the star on CRPIX."
    return header


def read_region(text: str, header: fits.Header, shape: tuple[int, int]) -> np.ndarray:
    """Return the mask that --exclude names: a FITS file, or DS9's circles and ellipses on the image."""
    path = os.path.expanduser(text)
    if os.path.isfile(path):
        if re.search(r"\.fits?(\.gz)?$", path, re.IGNORECASE):
            return np.nan_to_num(fits.getdata(path)) != 0
        text = re.sub("#.*", "", read_text(Path(path)))
    rows, columns = shape
    y, x = np.indices(shape) + 1
    mask = np.zeros(shape, bool)
    try:
        for name, inside in re.findall(r"(-?\w+)\s*\((.*?)\)", text):
            words = inside.replace(",", " ").split()
            if (name, len(words)) == ("circle", 3):
                words += [words[2], "0"]
            elif (name, len(words)) != ("ellipse", 5):
                raise ValueError(name)
            if on_sky := re.search(r"\b(fk5|icrs)\b", text):
                place = SkyCoord(*words[:2], unit=("hourangle" if ":" in words[0] else "deg", "deg"))
                centre = np.add(WCS(header).world_to_pixel(place), 1)
            else:
                centre = np.array(words[:2], float)
            a, b = (
                Angle(size, "deg").deg / header["CDELT2"] if on_sky or size[-1] in "'\"" else float(size)
                for size in words[2:4]
            )
            if not (min(a, b, *centre) > 0 and (centre <= (columns, rows)).all()):
                raise ValueError(name)
            offsets = (x - centre[0] + 1j * (y - centre[1])) * np.exp(-1j * np.radians(float(words[4])))
            mask |= np.hypot(offsets.real / a, offsets.imag / b) <= 1
    except (ValueError, KeyError):
        mask[:] = False
    if not mask.any():
        raise ValueError(
            f"--exclude is no file, and no circle or ellipse in the image of {columns} x {rows} pixels. Give one as "
            f"DS9 does, counted from 1: 'ellipse({columns // 2 + 1},{rows // 2 + 1},12,5,20)' is about the star."
        )
    return mask


def draw_image(image: np.ndarray, header: fits.Header, centering: Centering) -> Figure:
    """Draw the middle of the image, with a scale, a compass, and the circle within which the mask hides most."""
    pixel = centering.pixel_scale / 1000 if centering.pixel_scale else 1
    unit = "arcsec" if centering.pixel_scale else "pixels"
    half = min(round(_SHOWN * centering.sampling), (min(image.shape) - 1) // 2)
    shown = image[tuple(slice(side // 2 - half, side // 2 + half + 1) for side in image.shape)]
    edge = (half + 0.5) * pixel
    # The stretch is linear within three sigma of the noise, and logarithmic beyond.
    linear = 4.5 * np.nanmedian(abs(shown)) or 1
    norm = SymLogNorm(linear, 0.5, -linear, max(np.nanmax(shown), linear))
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.subplots(subplot_kw={"facecolor": "0.25"})  # which shows where the image has no data
    drawn = axes.imshow(shown, "inferno", norm, origin="lower", extent=(edge, -edge, -edge, edge))
    figure.colorbar(drawn, format="%g").set_label(header.get("BUNIT", ""), parse_math=False)
    axes.set(xlabel=f"East of the star ({unit})", ylabel=f"North of the star ({unit})")
    name = header.get("TARGPROP") or header.get("OBJECT") or "Image"
    axes.set_title(f"{name}: {header['METHOD']}", parse_math=False)

    # There half of all a source's light passes, on average around the star.
    radii, throughput = given_optics(centering).transmission(sampling=centering.sampling, aperture=np.inf)
    inner = np.interp(0.5, np.maximum.accumulate(throughput), radii) * pixel
    around = np.linspace(0, 2 * np.pi)
    axes.plot(inner * np.cos(around), inner * np.sin(around), "c--", linewidth=1, label="half throughput (mean)")
    axes.legend(loc="lower left", labelcolor="white", frameon=False)
    for letter, tip in (("N", (0.94, 0.2)), ("E", (0.8, 0.06))):
        arrow = {"arrowstyle": "<-", "color": "white", "shrinkB": 0}
        axes.annotate(letter, (0.94, 0.06), tip, "axes fraction", arrowprops=arrow, color="w", ha="center", va="center")
    return figure
