"""NIRC2 at Keck."""

import dataclasses
import re
from typing import Any

import numpy as np

from vip_qacits.instruments._header import (
    OTHER,
    Header,
    expect_optics,
    header_number,
    header_text,
    kind_named,
    needed_number,
)
from vip_qacits.instruments._instrument import Instrument
from vip_qacits.instruments._pointing import Pointing
from vip_qacits.instruments._preset import AGPM_LEAKAGE, Preset, band, stop
from vip_qacits.optics.elements import _shapes

_SERVICING = "2015-04-13"  # which changed the camera's pixel scale and orientation
_OLD_SCALE = 9.952  # mas per pixel before it (pyKLIP)
_OLD_NORTH, _NORTH = -0.252, -0.262  # degrees, before and since (pyKLIP)
_LAMP_CARDS = ("FLIMAGIN", "FLSPECTR")  # the dome's
_MULTIPLE_READS = 3  # from this SAMPMODE on, MULTISAM counts the reads; below it, that card is left as it was
_SUBARRAY_STEP = 8  # pixels; a frame whose sides are no multiples of this was cut by someone, at an unknown place

_FPWFSC = "mb2448/FPWFSC"
_CAMERA = {
    "diameter": (10.95, "HCIPy"),
    "pixel_scale": (9.971, f"pyKLIP; {_OLD_SCALE} before {_SERVICING}"),
    "leakage": AGPM_LEAKAGE,
}
_SHAPES = {"pupil": "hcipy.make_keck_aperture", "rotation": "a real L' PSF at ROTPOSN 0.7, to about a degree"}
_FILTERS = {"lp": ("L'", band(3.776, 0.700, _FPWFSC)), "ms": ("Ms", band(4.670, 0.241, _FPWFSC))}
_STOPS = {
    "": ("incircle", stop(0.269, 0.796, _FPWFSC), _shapes.ring_stop),
    "_fixedhex": ("fixed hexagonal", stop(0.274, 10.5 / 10.95, _FPWFSC), _shapes.hexagonal_stop),
}


def _before_servicing(header: Header) -> bool:
    date = header_text(header, "DATE-OBS")
    return bool(re.match(r"\d{4}-", date)) and date < _SERVICING


def _rotator(header: Header) -> float:
    mode = header_text(header, "ROTMODE").lower()
    if mode[:3] not in ("", "pos", "ver"):
        raise ValueError(f"no formula is known for ROTMODE {mode!r}")
    return needed_number(header, "ROTPOSN") - needed_number(header, "INSTANGL")


class Nirc2(Instrument):
    """The angles follow pyKLIP."""

    name = "NIRC2"
    camera_cards = ("CAMNAME",)
    mask_cards = ("SLITNAME",)
    stop_cards = ("PMSNAME",)
    exposure_cards = ("ITIME",)
    kind_cards = ("KOAIMTYP", "IMAGETYP", "IMTYPE", "QAFILTYP")  # the last is what the pointing loop took a frame for
    opaque_masks = r"corona\d"
    latitude = 19.8260
    lst_unit = 3600
    detector_shape = (1024, 1024)
    presets = tuple(
        Preset(
            f"nirc2_{filter_name}{ending}",
            f"Keck/NIRC2, {filter_title}, {stop_title} stop",
            _CAMERA | wavelengths | diameters,
            _shapes.keck_pupil,
            shape,
            _SHAPES,
        )
        for ending, (stop_title, diameters, shape) in _STOPS.items()
        for filter_name, (filter_title, wavelengths) in _FILTERS.items()
    )

    def system(self, header: Header) -> str:
        expect_optics(header, "narrow", "CAMNAME")
        filters = expect_optics(header, r"(?<![a-z])(lp|ms)(?![a-z])", "FILTER", needed=True)
        lyot_stop = expect_optics(header, "incircle|fixedhex", "PMSNAME", needed=True)
        name = "nirc2_ms" if "ms" in filters else "nirc2_lp"
        return f"{name}_fixedhex" if "fixedhex" in lyot_stop else name

    def system_changes(self, header: Header) -> dict[str, Any]:
        return {"pixel_scale": _OLD_SCALE} if _before_servicing(header) else {}

    def kind(self, header: Header) -> str | None:
        """Go by the hardware first, since observers leave labels as they were."""
        shutter = header_text(header, "SHRNAME").lower()
        if shutter == "closed":
            return "dark"
        if "on" in header_text(header, *_LAMP_CARDS).lower().split():
            return "flat"
        kind = super().kind(header)
        locked_on_a_star = shutter and header_text(header, "AODMSTAT").lower() == "closed"
        if kind in ("dark", "flat") and locked_on_a_star:
            return kind_named(header_text(header, *self.kind_cards))
        if kind is None and header_text(header, "AOHATCH").lower() == "closed":  # no light comes from the telescope
            return OTHER
        return kind

    def lamp_is_off(self, header: Header) -> bool:
        lamps = header_text(header, *_LAMP_CARDS).lower().split()
        return "on" not in lamps and (bool(lamps) or super().lamp_is_off(header))

    def readout(self, header: Header) -> str:
        keys = ["SAMPMODE", "MULTISAM"] if header_number(header, "SAMPMODE") >= _MULTIPLE_READS else ["SAMPMODE"]
        return " ".join(f"{key} {header_number(header, key):g}" for key in keys if key in header)

    def window(self, header: Header, shape: tuple[int, ...]) -> tuple[int, int] | None:
        """Place a subarray in the middle of the detector, as emolter/nirc2_reduce does."""
        if any(side % _SUBARRAY_STEP for side in shape):
            return None
        y, x = np.subtract(self.detector_shape, shape) // 2
        return int(x), int(y)

    def pointing(self, header: Header) -> Pointing:
        return dataclasses.replace(
            super().pointing(header),
            card="PARANG",
            parallactic=header_number(header, "PARANG"),
            sky_is_still=header_text(header, "ROTMODE").lower().startswith("pos"),
        )

    def angles(self, header: Header, count: int) -> np.ndarray:
        fixed = _rotator(header) + (_OLD_NORTH if _before_servicing(header) else _NORTH)
        if self.pointing(header).sky_is_still:
            return np.full(count, fixed)
        return fixed + self.parallactic_angles(header, count)

    def true_north(self, header: Header) -> bool:
        return True

    def pupil_angles(self, header: Header, count: int) -> np.ndarray:
        """Follow the vertical, to which the pupil is fixed."""
        if self.pointing(header).sky_is_still:
            return self.parallactic_angles(header, count) - _rotator(header)
        return np.full(count, -_rotator(header))
