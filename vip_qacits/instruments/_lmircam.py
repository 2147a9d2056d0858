"""LMIRCam at the Large Binocular Telescope."""

import dataclasses
from collections.abc import Callable

import numpy as np

from vip_qacits.instruments._header import L_PRIME, Header, expect_optics, header_number, header_text, refuse_optics
from vip_qacits.instruments._instrument import Instrument, stated_duration
from vip_qacits.instruments._pointing import Pointing
from vip_qacits.instruments._preset import AGPM_LEAKAGE, ASSUMED, Preset, band, stop

_LONGEST = 5.0  # seconds: the sky saturates it sooner, and in milliseconds it is shorter than a read
_CLEAR_GAIN = 4.5  # median absolute deviations, or three sigma, by which each read of a ramp exceeds the last
# Other filters in its wheels: L-cont4, L-short, Lspec, Std-M, Ks, Br-Alpha, PAH2, H2O-Ice1, N03946-4 and so on.
_OTHER_BAND = r"\bl-?(cont|short|spec|long)|\bstd-?[jhkm]|^[jhkm]('|s|p|short)?$|\bbr-?[ag]|\bpah|h2o|\bn0\d{4}|\bnb"

_NODRS = "ddefrere/nodrs"
_VALUES = {
    "diameter": (8.25, _NODRS),
    "obstruction": (0.10, _NODRS),
    "pixel_scale": (10.68, _NODRS),
    **band(3.70, 0.58, _NODRS),
    **stop(0.20, 0.90, ASSUMED),
    "leakage": AGPM_LEAKAGE,
}


class LmirCam(Instrument):
    """It has no rotator, so the derotation angle is the parallactic one."""

    name = "LMIRCam"
    alias = "LMIR"
    filter_cards = ("LMIR_FW1", "LMIR_FW2", "LMIR_FW25", "LMIR_FW3", "LMIR_FW4")
    mask_cards = ("LMIR_AWL",)
    kind_cards = ("FLAG", "OBSTYPE")
    coordinate_cards = ("LBT_RA", "LBT_DEC")
    latitude = 32.7013
    presets = (Preset("lmircam_l", "LBT/LMIRCam, one mirror, L' AGPM", _VALUES),)

    def system(self, header: Header) -> str:
        refuse_optics(header, _OTHER_BAND, *self.filter_cards)
        expect_optics(header, f"{L_PRIME}|agpm|vortex", *self.filter_cards)
        return "lmircam_l"

    def kind(self, header: Header) -> str | None:
        blanked = "blank" in header_text(header, *self.filter_cards).lower().split()  # which serves as a shutter
        return "dark" if blanked else super().kind(header)

    def exposure(self, header: Header) -> float:
        """Allow for EXPTIME's change from seconds to milliseconds after May 2018."""
        seconds = super().exposure(header)
        longest = 2 * stated_duration(header) / self.coadds(header)
        return seconds / 1000 if seconds > (longest if longest > 0 else _LONGEST) else seconds

    def pointing(self, header: Header) -> Pointing:
        return dataclasses.replace(
            super().pointing(header),
            hour_angle=15 * (header_number(header, "LBT_LST") - header_number(header, "LBT_RA")),
            card="LBT_PARA",
            parallactic=header_number(header, "LBT_PARA"),
        )

    def angles(self, header: Header, count: int) -> np.ndarray:
        return self.parallactic_angles(header, count)

    def reads_per_frame(self, header: Header, shape: tuple[int, ...], sample: Callable[[], np.ndarray]) -> int:
        if len(shape) != 3 or shape[0] == 1:
            return 1
        reads = header_number(header, "NGROUPS")
        if reads == shape[0]:
            return shape[0]
        # The header does not tell, or is that of raw files from which this cube was made. A ramp gains in each read.
        reads = int(reads) if reads > 1 and shape[0] % reads == 0 else shape[0]
        planes = sample()
        gains = np.diff(planes.reshape(-1, reads, planes[0].size), axis=1)
        levels = np.median(gains, axis=2, keepdims=True)
        return reads if levels.min() > _CLEAR_GAIN * np.median(abs(gains - levels)) else 1
