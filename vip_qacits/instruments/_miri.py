"""MIRI on JWST, as its pipeline writes it."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from vip_qacits.instruments._header import (
    OTHER,
    SCIENCE,
    Header,
    expect_optics,
    first_known,
    header_number,
    header_text,
    is_recentred,
    kind_named,
    sky_matrix,
)
from vip_qacits.instruments._instrument import Instrument
from vip_qacits.instruments._pointing import DAY, Pointing, Timing
from vip_qacits.instruments._preset import Preset, Values, band
from vip_qacits.optics.elements import _shapes

# What the pipeline makes of one exposure, from the most useful here to the least.
_PRODUCTS = ("calints", "crfints", "cal", "crf", "bsubints", "bsub", "rateints", "rate")
# Steps after which a file is no longer an exposure on the detector's pixels.
_COMBINING_STEPS = ("S_RESAMP", "S_PSFSTK", "S_PSFALI", "S_KLIP")
_NEAR_THE_MASK = 10  # pixels, or 2 to 3 lambda/D
_MAS_PER_DEGREE = 3.6e6

_DIAMETER = 6.603464
_WEBBPSF = "WebbPSF"
_APERTURE_FILE = "the mean side of a pixel in STScI's aperture file (pysiaf, PRDOPSSOC-075)"


def _preset(name: str, wavelength: float, mask_wavelength: float, pixel_matrix: list[list[float]]) -> Preset:
    """Return one of the four-quadrant coronagraphs. Its wavelengths are in microns, and its pixels in mas."""
    mask_width = math.radians(24 / 3600) * _DIAMETER / (wavelength * 1e-6)
    values: Values = {
        "mask": ("fqpm", "STScI's documentation"),
        "mask_angle": ("pupil", _WEBBPSF),
        "phase_step": (-math.pi, "the sign with which the model best fits F1140C's frames of HD 218261"),
        "mask_wavelength": (mask_wavelength * 1e-6, _WEBBPSF),
        "mask_width": (round(mask_width, 1), f"24 arcseconds in {_WEBBPSF}"),
        "diameter": (_DIAMETER, "HCIPy"),
        "pixel_scale": (round(math.sqrt(np.linalg.det(pixel_matrix)), 2), _APERTURE_FILE),
        "rotation": (-4.835, "V3I_YANG in the headers"),
        **band(wavelength, 0.05 * wavelength, "the filter's nominal centre", "assumed: a nominal 5%"),
    }
    return Preset(
        f"miri_{name.lower()}",
        f"JWST/MIRI, {name} four-quadrant mask",
        values,
        _shapes.jwst_pupil,
        _shapes.miri_stop,
        {"pupil": "hcipy.make_jwst_aperture", "lyot_stop": f"an outline measured on the map in {_WEBBPSF}"},
        _shapes.upright_miri_stop,
        pixel_matrix,
    )


def _roll(matrix: np.ndarray | None) -> float:
    """Return how many degrees clockwise from +y north lies, given the matrix of a WCS."""
    if matrix is None or not np.linalg.det(matrix) < 0:
        raise ValueError("there is no WCS with east anticlockwise from north")
    x, y = np.linalg.solve(matrix, [0, 1])
    return math.degrees(math.atan2(x, y))


class Miri(Instrument):
    """Each integration is a frame. A long exposure comes in segments, whose headers have the times of the whole."""

    name = "MIRI"
    target_cards = ("TARGNAME", "TARGPROP")
    coordinate_cards = ("TARG_RA", "TARG_DEC")
    exposure_cards = ("EFFINTTM",)
    kind_cards = ("EXP_TYPE",)
    in_flux_units = True
    in_space = True
    bad_bits = 1  # DO_NOT_USE; the others only describe a pixel
    presets = (
        _preset("F1065C", 10.575, 10.65, [[110.21, -0.10], [-0.65, 109.10]]),
        _preset("F1140C", 11.30, 11.40, [[110.25, 0.33], [-0.13, 110.65]]),
        _preset("F1550C", 15.50, 15.50, [[110.10, 0.60], [0.26, 110.96]]),
    )

    def system(self, header: Header) -> str:
        return "miri_" + expect_optics(header, "^f(1065|1140|1550)c$", "FILTER", needed=True)

    def kind(self, header: Header) -> str | None:
        if "COMPLETE" in header_text(header, *_COMBINING_STEPS).upper():
            return OTHER
        if "BKGDTARG" not in header:
            return super().kind(header)
        is_background = header_text(header, "BKGDTARG").startswith(("T", "1"))
        return kind_named(header_text(header, "EXP_TYPE")) or ("sky" if is_background else SCIENCE)

    def segment(self, header: Header) -> int:
        return int(first_known(header_number(header, "EXSEGNUM", "INTSTART"), 1))

    def product_rank(self, name: str) -> int:
        product = name.split(".")[0].rpartition("_")[2]
        return _PRODUCTS.index(product) if product in _PRODUCTS else len(_PRODUCTS)

    def background_subtracted(self, header: Header) -> bool:
        return header_text(header, "S_BKDSUB").upper() == "COMPLETE"

    def timing(self, header: Header, count: int) -> Timing:
        timing = super().timing(header, count)
        if is_recentred(header):
            return timing
        light = header_number(header, "EFFEXPTM")
        span = DAY * (header_number(header, "EXPEND") - header_number(header, "EXPSTART"))
        span = first_known(span, max(timing.duration, light), timing.duration)
        first, last, total = (header_number(header, key) for key in ("INTSTART", "INTEND", "NINTS"))
        before = first_known((first - 1) / total, 0)
        share = first_known((last - first + 1) / total, 1)
        return dataclasses.replace(
            timing,
            delay=before * span,
            duration=share * span,
            frame_seconds=first_known(share * light if count == 1 else math.nan, timing.frame_seconds),
            timed=True,
        )

    def pointing(self, header: Header) -> Pointing:
        return dataclasses.replace(super().pointing(header), sky_is_still=True)

    def angles(self, header: Header, count: int) -> np.ndarray:
        return np.full(count, _roll(sky_matrix(header)))

    def true_north(self, header: Header) -> bool:
        return True

    def pixel_matrix(self, header: Header) -> np.ndarray | None:
        matrix = sky_matrix(header)
        if matrix is None or not np.linalg.det(matrix) < 0:
            return None
        roll = math.radians(_roll(matrix))
        from_sky = np.array([[-math.cos(roll), math.sin(roll)], [math.sin(roll), math.cos(roll)]])
        return _MAS_PER_DEGREE * from_sky @ matrix

    def pixel_error(self, header: Header, errors: Callable[[], np.ndarray | None]) -> float:
        centre = [header_number(header, key) - 1 for key in ("CRPIX2", "CRPIX1")]  # the nominal mask
        if math.isnan(sum(centre)) or (values := errors()) is None:
            return math.nan
        rows, columns = [
            slice(max(round(at) - _NEAR_THE_MASK, 0), max(round(at) + _NEAR_THE_MASK + 1, 0)) for at in centre
        ]
        near = values[..., rows, columns]
        return float(np.median(near[near > 0])) if (near > 0).any() else math.nan

    def reads_per_frame(self, header: Header, shape: tuple[int, ...], sample: Callable[[], np.ndarray]) -> int:
        if len(shape) == 4:
            raise ValueError("it holds the reads of ramps, and no images. Give the calints or cal file")
        return 1
