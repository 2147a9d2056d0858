"""What the instruments of ESO's Very Large Telescope share."""

import dataclasses
import math
from functools import partial

import numpy as np

from vip_qacits.instruments._header import (
    OTHER,
    Header,
    first_known,
    header_number,
    header_text,
    is_recentred,
    needed_number,
)
from vip_qacits.instruments._instrument import Instrument
from vip_qacits.instruments._pointing import Pointing, Timing, wrap_angle
from vip_qacits.instruments._preset import AGPM_LEAKAGE, ASSUMED, Preset, Values
from vip_qacits.optics.elements import _shapes

FOUR_QUADRANTS = r"(4|f|four[-_ ]?)q(pm|uad)|(?<![a-z0-9])4qp?(?![a-z])"  # a phase mask, but not the presets'
_FEW_LOST = 0.9  # a camera that drops frames keeps more than this share of them


def vlt_preset(name: str, summary: str, telescope: str, values: Values) -> Preset:
    """Return a preset behind one of the four telescopes."""
    shapes = {"pupil": "hcipy.make_vlt_aperture", "rotation": ASSUMED}
    pupil = partial(_shapes.vlt_pupil, telescope)
    return Preset(name, summary, values | {"leakage": AGPM_LEAKAGE}, pupil, shapes=shapes)


class EsoInstrument(Instrument):
    """A frame is the mean of its share of NDIT integrations."""

    exposure_cards = ("ESO DET SEQ1 DIT", "ESO DET DIT")
    readout_cards = ("ESO DET NCORRS NAME", "ESO DET MODE NAME", "ESO DET READ CURNAME")
    kind_cards = ("ESO DPR TYPE",)
    target_cards = ("ESO OBS TARG NAME",)
    latitude = -24.627

    def kind(self, header: Header) -> str | None:
        return OTHER if header_text(header, "ESO DPR CATG").upper() == "ACQUISITION" else super().kind(header)

    def window(self, header: Header, shape: tuple[int, ...]) -> tuple[int, int] | None:
        x, y, columns, rows = (header_number(header, f"ESO DET WIN {key}") for key in ("STARTX", "STARTY", "NX", "NY"))
        was_cut = abs(rows - shape[0]) > 0 or abs(columns - shape[1]) > 0
        return None if was_cut or math.isnan(x + y) else (int(x) - 1, int(y) - 1)

    def timing(self, header: Header, count: int) -> Timing:
        timing = super().timing(header, count)
        integrations = header_number(header, "ESO DET NDIT")
        if math.isnan(integrations):
            return timing
        stacked = timing.stacked or count > integrations + 1
        # Far fewer frames than NDIT may as well be the means of many exposures, under the header of the first.
        spanned = timing.timed or count >= _FEW_LOST * integrations
        averaged = 1 if is_recentred(header) else max(integrations // count, 1)
        return dataclasses.replace(
            timing,
            duration=max(timing.duration, first_known(integrations * timing.frame_seconds, 0)),
            frame_seconds=averaged * timing.frame_seconds,
            timed=spanned and not stacked,
            stacked=stacked,
        )

    def pointing(self, header: Header) -> Pointing:
        tracks_pupil = header_text(header, "ESO TEL ROT ALTAZTRACK") or str("ESO ADA PUPILPOS" in header)
        return dataclasses.replace(
            super().pointing(header),
            card="ESO TEL PARANG START",
            parallactic=header_number(header, "ESO TEL PARANG START"),
            parallactic_end=header_number(header, "ESO TEL PARANG END"),
            sky_is_still="ESO ADA POSANG" in header and tracks_pupil[0] not in "T1",
        )

    def position_angles(self, header: Header, count: int) -> np.ndarray:
        """Return the adapter's position angle in the middle of each frame."""
        start = needed_number(header, "ESO ADA POSANG")
        change = first_known(wrap_angle(header_number(header, "ESO ADA POSANG END") - start), 0)
        return start + change * self.timing(header, count).fractions

    def pupil_angles(self, header: Header, count: int) -> np.ndarray:
        """Give only a pupil that turns, since it is not known at which angle the presets' pupil is upright."""
        if self.pointing(header).sky_is_still:
            return self.parallactic_angles(header, count) - self.angles(header, count)
        return super().pupil_angles(header, count)
