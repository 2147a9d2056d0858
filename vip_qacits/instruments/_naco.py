"""NACO at the VLT."""

from collections.abc import Callable

import numpy as np

from vip_qacits.instruments._eso import FOUR_QUADRANTS, EsoInstrument, vlt_preset
from vip_qacits.instruments._header import (
    Header,
    expect_optics,
    header_number,
    needed_number,
    refuse_optics,
)
from vip_qacits.instruments._preset import ASSUMED, band

_PUPIL_ZERO = 179.44  # degrees, less PUPILPOS, from the parallactic to the derotation angle (PynPoint)
_FEWEST_PLANES = 4  # among which a mean stands out
_MEAN_DISTANCE = 0.2  # a mean is nearer to the mean of the other planes than this share of any frame's distance

_VALUES = {
    "diameter": (8.0, "HCIPy"),
    "lyot_inner": (0.20, ASSUMED),
    "lyot_outer": (0.85, "APO165 (ddefrere/nodrs), sized from the width of its PSF"),
    "pixel_scale": (27.19, "VIP"),
    **band(3.8, 0.62, "VIP", "AstarVienna/irdb: 3.49 to 4.12 um"),
}


class Naco(EsoInstrument):
    """The angles follow PynPoint."""

    name = "NACO"
    alias = "CONICA"
    filter_cards = ("ESO INS OPTI5 NAME", "ESO INS OPTI6 NAME")  # two wheels, either of which may be empty
    camera_cards = ("ESO INS OPTI7 NAME",)
    mask_cards = ("ESO INS OPTI1 NAME",)
    stop_cards = ("ESO INS OPTI3 NAME", "ESO INS OPTI4 NAME")
    opaque_masks = r"^c_?\d"  # C_0.7 and C_1.4, by their diameters in arcseconds
    detector_shape = (1024, 1024)
    presets = (vlt_preset("naco_lp", "VLT/NACO, L' AGPM, APO165 stop", "ut3", _VALUES),)

    def system(self, header: Header) -> str:
        refuse_optics(header, FOUR_QUADRANTS, *self.mask_cards)
        expect_optics(header, "apo_?165", "ESO INS OPTI3 NAME")
        expect_optics(header, "l27", *self.camera_cards)
        wheels = [expect_optics(header, "^l.?p|empty", key) for key in self.filter_cards]
        if all(wheels):
            expect_optics(header, r"\bl.?p", *self.filter_cards)
        return "naco_lp"

    def angles(self, header: Header, count: int) -> np.ndarray:
        if self.pointing(header).sky_is_still:
            return self.position_angles(header, count)
        return self.parallactic_angles(header, count) - _PUPIL_ZERO + needed_number(header, "ESO ADA PUPILPOS")

    def ends_in_mean(self, header: Header, count: int, sample: Callable[[], np.ndarray]) -> bool:
        integrations = header_number(header, "ESO DET NDIT")
        if self.timing(header, count).stacked:
            return False
        if not _FEWEST_PLANES <= count <= integrations:
            return count == integrations + 1
        # The camera lost frames, or the mean was removed before. Only the pixels can tell.
        planes = sample()
        distances = np.median(abs(planes - planes[:-1].mean(axis=0)), axis=(1, 2))
        return bool(distances[-1] < _MEAN_DISTANCE * distances[:-1].min())
