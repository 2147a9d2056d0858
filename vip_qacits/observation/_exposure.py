"""`Exposure`: all that one header says of its frames, as its instrument reads it.

A header is read once and then dropped, since the whole headers of a survey would fill the memory.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vip_qacits._arguments import choice
from vip_qacits.instruments._header import (
    KIND_WORDS,
    SCIENCE,
    Header,
    header_number,
    header_text,
    is_recentred,
    kind_named,
)
from vip_qacits.instruments._instrument import Instrument
from vip_qacits.instruments._pointing import Timing
from vip_qacits.instruments._systems import list_systems

SAME_EXPOSURE = 0.01  # relative: headers round the time that was asked for


class Setting(NamedTuple):
    """How the detector was read: the seconds of one integration or NaN, how many are summed, and in which mode."""

    seconds: float
    coadds: int = 1
    mode: str = ""

    def __str__(self) -> str:
        if math.isnan(self.seconds):
            return "unknown exposure"
        text = f"{self.seconds:.4g} s" if self.coadds == 1 else f"{self.seconds:.4g} s x {self.coadds} coadds"
        return f"{text} ({self.mode})" if self.mode else text

    def is_read_as(self, other: "Setting") -> bool:
        """Say whether single integrations are alike, as far as both headers tell the mode."""
        same_mode = self.mode == other.mode or not (self.mode and other.mode)
        return same_mode and math.isclose(self.seconds, other.seconds, rel_tol=SAME_EXPOSURE)

    def agrees_with(self, other: "Setting") -> bool:
        """Say whether one dark serves for both."""
        return self.is_read_as(other) and self.coadds == other.coadds


def _value_or_error(method: Callable[..., Any], *arguments: Any) -> Any:
    """Return what a method gives, or else why it cannot. That matters only once someone asks for the value."""
    try:
        return method(*arguments)
    except (KeyError, TypeError, ValueError) as error:  # a user's class meets a missing card with any of these
        return ValueError(*error.args[:1])


def _per_frame(method: Callable[[Header, int], Any], header: Header, timing: Timing) -> np.ndarray:
    if timing.stacked:
        raise ValueError("it holds many exposures under the header of one")
    return np.array(np.broadcast_to(method(header, timing.count), timing.count), float)


def _kind(instrument: Instrument, header: Header, path: Path) -> str:
    """Ask the header first, then the name of the file, then that of its folder."""
    if kind := instrument.kind(header):
        return choice(kind, [SCIENCE, *KIND_WORDS], "kind of frame")
    folder = path.absolute().parent.name
    return kind_named(path.name) or (folder.isalpha() and kind_named(folder)) or SCIENCE


class Exposure:
    """The consecutive frames that one `header` describes. Their `shape` is (count, rows, columns).

    `Instrument` says what most attributes mean. `names` are those of the target, the most reliable first, and
    `in_catalogue` says whether that one is from the telescope's catalogue. `coordinates` are its right ascension and
    declination in degrees, or None. If `system`, `angles` or `pupil_angles` cannot be told, they hold the error.
    `is_master` marks a calibration frame that has been reduced already, and `recentred` a file that this package wrote.
    """

    def __init__(self, instrument: Instrument, header: Header, path: Path, shape: tuple[int, ...] = (1, 1, 1)) -> None:
        self.path = path
        self.instrument = instrument
        self.timing = instrument.timing(header, shape[0])
        self.pointing = instrument.pointing(header)
        self.angles = _value_or_error(_per_frame, instrument.angles, header, self.timing)
        self.pupil_angles = _value_or_error(_per_frame, instrument.pupil_angles, header, self.timing)

        keys = (*instrument.filter_cards, *instrument.mask_cards, *instrument.stop_cards, *instrument.camera_cards)
        texts = {key: header_text(header, key) for key in (*keys, "SYSTEM")}
        self.optics = {key: text for key, text in texts.items() if text and not re.search("(?i)unknown|error", text)}
        self.system: Any = self.optics.get("SYSTEM")
        self.system_changes = {}
        if not (self.system and self.system in list_systems()):
            self.system = _value_or_error(instrument.system, header)
            self.system_changes = instrument.system_changes(header)
        if isinstance(self.system, str) and not instrument.presets:  # a user's class need not name the cards behind it
            self.optics["SYSTEM"] = self.system

        names = [header_text(header, key) for key in (*instrument.target_cards, *instrument.label_cards)]
        self.names = tuple(filter(None, names))
        self.in_catalogue = any(names[: len(instrument.target_cards)])
        ra = header_number(header, instrument.coordinate_cards[0], sexagesimal=15)
        dec = header_number(header, instrument.coordinate_cards[1])
        # Two zeros stand for a telescope that did not answer.
        self.coordinates = (ra, dec) if math.isfinite(ra) and abs(dec) <= 90 and (ra or dec) else None

        self.kind = _kind(instrument, header, path)
        self.lamp_is_off = instrument.lamp_is_off(header)
        seconds = float(instrument.exposure(header))
        seconds = seconds if seconds > 0 else math.nan
        self.setting = Setting(seconds, instrument.coadds(header), instrument.readout(header))
        self.window = instrument.window(header, shape[1:])

        self.recentred = is_recentred(header)
        self.number = instrument.number(header)
        self.identity = "" if self.recentred else instrument.identity(header)
        self.segment = instrument.segment(header)
        self.unit = header_text(header, "BUNIT")
        self.mirrored = instrument.mirrored(header) and not self.recentred
        self.is_master = "master" in path.name.lower() or "NCOMBINE" in header or "ESO PRO CATG" in header
        self.background_subtracted = instrument.background_subtracted(header)

    @property
    def count(self) -> int:
        """The number of frames."""
        return self.timing.count

    @property
    def integration(self) -> float:
        """The seconds of light that a frame's counts stand for; NaN if that is unknown, or they are in flux units."""
        return math.nan if self.instrument.in_flux_units else self.setting.seconds * self.setting.coadds

    @property
    def is_bare(self) -> bool:
        """Whether the header says nothing of an observation."""
        return not (self.instrument.name or self.names or self.optics or math.isfinite(self.timing.day))
