"""`Instrument`: what a camera's headers mean. Its defaults read the cards that most cameras share."""

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from vip_qacits.instruments._header import (
    Header,
    first_known,
    header_number,
    header_text,
    is_recentred,
    kind_named,
    time_of_day,
)
from vip_qacits.instruments._pointing import DAY, MJD_ZERO, Pointing, Timing
from vip_qacits.instruments._preset import Preset

_REAL_MJD = (15000, 100000)  # 1899 to 2132; a server that did not answer leaves zero
_LONGEST_DELAY = 120.0  # seconds from a header's pointing to the exposure's start; beyond it, one of the two is stale
_CARD_LAG = 30.0  # seconds by which a header's cards may be out of step with one another
_PRECESSION = 150.0  # seconds by which a right ascension of J2000 may be off on the date


class Instrument:
    """A camera, and what its FITS headers mean. Subclass it, and give it to `register_instrument`.

    A subclass needs a `name` and five methods: `matches`, `system`, `kind`, `exposure` and `angles`. All else has a
    default. Each method takes a header: a mapping from keywords to values, with those of the primary header too.

    Attributes
    ----------
    name : str
        The default `matches` looks for it in ``INSTRUME``, and `list_observations` has it in a column.
    alias : str
        Another name for which the default `matches` looks.
    filter_cards, camera_cards, mask_cards, stop_cards : tuple of str
        The cards that name the optics in the beam. Files that differ in them are different observations. A flat or a
        sky must agree with the science frames in the filter and the camera.
    exposure_cards : tuple of str
        The default `exposure` takes the first of these cards that holds a number, in seconds.
    readout_cards : tuple of str
        The cards of the readout mode, in which a dark must agree with its frames.
    kind_cards : tuple of str
        The cards in which the observing sequence says "dark", "sky" and so on.
    target_cards, label_cards : tuple of str
        The cards that name the target: from the telescope's catalogue, and as the observer typed it.
    coordinate_cards : (str, str)
        Right ascension and declination: in degrees, or as hours and degrees with colons.
    opaque_masks : str
        A regular expression for the names of focal masks that block the star. Their frames are refused.
    latitude : float
        The observatory's, in degrees.
    lst_unit : float
        How many seconds a plain number in ``LST`` stands for: 1 as at ESO, or 3600 for hours.
    detector_shape : (int, int) or None
        The rows and columns of a full frame.
    in_flux_units : bool
        Whether a pipeline has removed the dark and the flat, and divided the frames by their exposure.
    in_space : bool
        Whether there are no nights, so that a target's own background serves however much later it was taken.
    bad_bits : int
        The bits of an extension ``DQ`` that condemn a pixel.
    presets : tuple
        The built-in systems of this camera.
    """

    name = ""
    alias = ""
    filter_cards: tuple[str, ...] = ("FILTER",)
    camera_cards: tuple[str, ...] = ()
    mask_cards: tuple[str, ...] = ("CORONMSK",)
    stop_cards: tuple[str, ...] = ()
    exposure_cards: tuple[str, ...] = ("EXPTIME", "ESO DET DIT", "ITIME")
    readout_cards: tuple[str, ...] = ("READMODE",)
    kind_cards: tuple[str, ...] = ("IMAGETYP", "IMTYPE", "OBSTYPE", "ESO DPR TYPE")
    target_cards: tuple[str, ...] = ("TARGNAME",)
    label_cards: tuple[str, ...] = ("OBJECT", "OBJNAME")
    coordinate_cards = ("RA", "DEC")
    opaque_masks = r"lyot|occult|opaque|^mask[ab]?(\d+r|[sl]wb)$"  # the last are those of JWST/NIRCam
    latitude = math.nan
    lst_unit = 1
    detector_shape: tuple[int, int] | None = None
    in_flux_units = False
    in_space = False
    bad_bits = ~0
    presets: tuple[Preset, ...] = ()

    def matches(self, header: Header) -> bool:
        """Say whether this camera wrote a `header`."""
        text = header_text(header, "CURRINST", "INSTRUME").upper()
        return self.name.upper() in text or (self.alias or self.name).upper() in text

    def system(self, header: Header) -> Any:
        """Return the name of the system that a `header` calls for, or its ``.toml`` file; else raise a ValueError."""
        raise ValueError(
            "The header names no known instrument. Give system=; 'vip-qacits systems' lists them. For raw files with "
            "darks and skies among them, describe your camera in a subclass of vip_qacits.Instrument."
        )

    def system_changes(self, header: Header) -> dict[str, Any]:
        """Return the overrides of `get_system` that hold for a `header`, such as the pixel scale of its date."""
        return {}

    def kind(self, header: Header) -> str | None:
        """Return "science", "psf", "sky", "dark", "flat" or "other".

        If the `header` does not tell, return None. The file's name then decides, and without a hint it is science.
        """
        for key in (*self.kind_cards, *self.label_cards):
            if kind := kind_named(header_text(header, key)):
                return kind
        return "sky" if kind_named(header_text(header, *self.target_cards)) == "sky" else None

    def lamp_is_off(self, header: Header) -> bool:
        """Say whether a flat's `header` says that its lamp was off."""
        return bool(re.search(r"off(?![a-z])", header_text(header, *self.kind_cards, *self.label_cards).lower()))

    def exposure(self, header: Header) -> float:
        """Return the seconds of one integration, or NaN if the `header` does not tell."""
        return header_number(header, *self.exposure_cards)

    def coadds(self, header: Header) -> int:
        """Return how many integrations are summed in each frame of a `header`."""
        return max(int(first_known(header_number(header, "COADDS", "NCOADDS"), 1)), 1)

    def readout(self, header: Header) -> str:
        """Return a `header`'s readout mode, in any words."""
        return header_text(header, *self.readout_cards)

    def window(self, header: Header, shape: tuple[int, ...]) -> tuple[int, int] | None:
        """Return the detector's zero-based (x, y) of the first pixel of frames of a `shape`, if the `header` tells."""
        return None

    def number(self, header: Header) -> float:
        """Return the running number of a `header`'s exposure, or NaN."""
        return header_number(header, "FRAMENO", "ESO DET EXP NO")

    def identity(self, header: Header) -> str:
        """Return text that all files made from one exposure share, and no others; empty if the `header` has none.

        By default it is the time of the exposure, or else its date, with its running number.
        """
        timing = self.timing(header, 1)
        number = self.number(header)
        if math.isfinite(timing.written) or math.isfinite(timing.day + number):
            return f"{timing.day:.9f} {number:.0f}"
        return ""

    def segment(self, header: Header) -> int:
        """Return which part of its exposure a `header` describes, if long ones come in several files."""
        return 1

    def product_rank(self, name: str) -> int:
        """Return the rank of a file's `name` among the products of one exposure. The lowest is read."""
        return 0

    def background_subtracted(self, header: Header) -> bool | None:
        """Say whether a pipeline has subtracted the background; None if the `header` does not tell."""
        return None

    def timing(self, header: Header, count: int) -> Timing:
        """Return when the `count` frames of a `header` were taken."""
        try:
            date = header_text(header, "DATE-OBS") or header_text(header, "DATE-BEG")
            midnight = (datetime.fromisoformat(date[:10]) - MJD_ZERO) / timedelta(1)
        except ValueError:
            midnight = math.nan
        written = header_number(header, "MJD-OBS", "MJD")
        if not _REAL_MJD[0] < written < _REAL_MJD[1]:
            clock = time_of_day(header, "DATE-OBS", "UTC", "UT", "TIME-OBS", "LBT_UTC", "EXPSTART", "DATE-BEG")
            written = midnight + clock / DAY
        delay = time_of_day(header, "EXPSTART", "DATE-BEG") - time_of_day(header, "UTC", "UT")
        delay = (delay + DAY / 2) % DAY - DAY / 2
        seconds = self.exposure(header) * self.coadds(header)
        stated = stated_duration(header)
        stacked = count > 1 and is_recentred(header)
        return Timing(
            count,
            written,
            day=first_known(written, midnight),
            delay=delay if abs(delay) < _LONGEST_DELAY else 0.0,
            duration=max(first_known(stated, 0), first_known(count * seconds, 0)),
            frame_seconds=seconds if seconds > 0 else math.nan,
            timed=count == 1 or (stated >= 0.99 * count * seconds and not stacked),
            stacked=stacked,
        )

    def pointing(self, header: Header) -> Pointing:
        """Return a `header`'s hour angle and declination, against which derotation angles are checked."""
        hour_angle = header_number(header, "HA", sexagesimal=15)
        lag = _CARD_LAG
        if math.isnan(hour_angle):
            sidereal_time = header_number(header, "LST", sexagesimal=3600 / self.lst_unit) * self.lst_unit / 240
            hour_angle = sidereal_time - header_number(header, self.coordinate_cards[0], sexagesimal=15)
            lag = _PRECESSION
        declination = header_number(header, self.coordinate_cards[1])
        if hour_angle == 0 and declination == 0:  # the telescope did not answer
            hour_angle = math.nan
        site = header_number(header, "ESO TEL GEOLAT", "OBSGEO-B", "SITELAT", "LATITUDE")
        return Pointing(hour_angle, declination, first_known(self.latitude, site), lag)

    def parallactic_angles(self, header: Header, count: int) -> np.ndarray:
        """Return the parallactic angle in the middle of each of a `header`'s `count` frames, in degrees."""
        return self.pointing(header).parallactic_angles(self.timing(header, count))

    def angles(self, header: Header, count: int) -> Any:
        """Return the derotation angle in the middle of each of a `header`'s `count` frames, in degrees.

        That is the position angle of the detector's +y axis, as VIP's ``cube_derotate`` takes it. Raise a ValueError
        if the header does not give it.
        """
        raise ValueError("no formula is known for this instrument")

    def true_north(self, header: Header) -> bool:
        """Say whether the angles of a `header` include a calibration of true north."""
        return False

    def doubt_about_angles(self, header: Header) -> str:
        """Return a sentence to warn with, if the formula for a `header`'s angles is not established."""
        return ""

    def pupil_angles(self, header: Header, count: int) -> np.ndarray:
        """Return the pupil's angle in each of a `header`'s `count` frames, in degrees from +x towards +y, or NaN."""
        return np.full(count, np.nan)

    def mirrored(self, header: Header) -> bool:
        """Say whether the sky is mirrored in a `header`'s frames. They are then flipped in x as they are read."""
        return False

    def pixel_matrix(self, header: Header) -> np.ndarray | None:
        """Return the matrix from pixels to mas along orthogonal axes, if a `header`'s pixels are not square."""
        return None

    def pixel_error(self, header: Header, errors: Callable[[], np.ndarray | None]) -> float:
        """Return the usual error of a pixel near the mask, or NaN, given a `header` and a reader of its `errors`."""
        return math.nan

    def reads_per_frame(self, header: Header, shape: tuple[int, ...], sample: Callable[[], np.ndarray]) -> int:
        """Return how many planes make a frame, if a `header`'s array of this `shape` holds the reads of ramps.

        `sample` reads the middle of every plane. Raise a ValueError if the array holds no images.
        """
        return 1

    def ends_in_mean(self, header: Header, count: int, sample: Callable[[], np.ndarray]) -> bool:
        """Say whether the last of a `header`'s `count` planes is their mean. `sample` reads the middle of each."""
        return False


def stated_duration(header: Header) -> float:
    """Return the seconds from start to end, with the time taken to read the detector, if a header gives both."""
    start = time_of_day(header, "EXPSTART", "DATE-BEG", "TIME-OBS")
    seconds = (time_of_day(header, "EXPSTOP", "DATE-END", "TIME-END") - start) % DAY
    return seconds if seconds < DAY / 2 else math.nan
