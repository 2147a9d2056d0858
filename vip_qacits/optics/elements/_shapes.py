"""Field generators of the presets' pupils, stops and apodizers, in units of D.

Each imports HCIPy only when it is called, so that the presets can be listed without waiting for it.
"""

from pathlib import Path
from typing import Any

import numpy as np

from vip_qacits._arguments import number

_MIRI_OUTLINE = Path(__file__).parents[1] / "miri_stop.txt"  # which says how it was measured
_OUTLINE_UNIT = 1e-4  # D


def _with_spiders(shape: Any, width: float) -> Any:
    """Cross an aperture with six radial arms, the first along +x."""
    import hcipy

    def generator(grid: hcipy.Grid) -> hcipy.Field:
        x, y = grid.separated_coords
        values = np.array(shape(grid).shaped, dtype=np.float32)
        for angle in np.radians([0, 60, 120]):
            distance = abs(y[:, None] * np.cos(angle) - x * np.sin(angle))
            values *= np.clip((distance - width / 2) / grid.delta[0] + 0.5, 0, 1)
        return hcipy.Field(values.ravel(), grid)

    return generator


def ring_pupil(obstruction: float) -> Any:
    """Return a round pupil without spiders."""
    import hcipy

    return hcipy.make_obstructed_circular_aperture(1.0, number(obstruction, "obstruction", 0, 0.9))


def ring_stop(inner: float, outer: float) -> Any:
    """Return a round stop without spiders."""
    import hcipy

    return hcipy.make_obstructed_circular_aperture(outer, number(inner, "lyot_inner", 0, 0.9 * outer) / outer)


def keck_pupil() -> Any:
    """Return Keck's primary, with the gaps between its segments at their true width."""
    import hcipy

    return hcipy.make_keck_aperture(normalized=True, gap_padding=1)


def hexagonal_stop(inner: float, outer: float) -> Any:
    """Return NIRC2's fixed hexagon, 10.5 m across its corners at full size, whose edge is serrated like the primary's.

    Each side has four teeth, whose flanks are the sides of segments. The sizes are those in mb2448/FPWFSC.
    """
    import hcipy

    notch = 0.392  # D from the centre
    flank = 0.081  # D long
    steps = np.arange(-3, 4)
    side = notch + flank * (steps % 2) / 2 + 1j * flank * steps * np.sqrt(3) / 2
    corners = np.outer(np.exp(1j * np.radians(np.arange(0, 360, 60))), side).ravel() * outer / (10.5 / 10.95)
    hexagon = hcipy.make_irregular_polygon_aperture(np.c_[corners.real, corners.imag])
    obstruction = hcipy.make_circular_aperture(number(inner, "lyot_inner", 0, 0.7 * outer))
    return _with_spiders(lambda grid: hexagon(grid) * (1 - obstruction(grid)), 0.020)


def vlt_pupil(telescope: str) -> Any:
    """Return the pupil of one of the VLT's unit telescopes, such as "ut4"."""
    import hcipy

    return hcipy.make_vlt_aperture(normalized=True, telescope=telescope)


def metis_pupil(obstruction: float) -> Any:
    """Return the round part of the ELT's pupil that METIS uses."""
    return _with_spiders(ring_pupil(obstruction), 0.0055)


def metis_stop(inner: float, outer: float) -> Any:
    """Return a stop of METIS, whose arms cover the ELT's spiders."""
    return _with_spiders(ring_stop(inner, outer), 0.021)


def ring_apodizer(grid: Any) -> Any:
    """Evaluate the apodizer of METIS on a grid: a clear disc in a grey ring."""
    import hcipy

    return 0.7909 + (1 - 0.7909) * hcipy.make_circular_aperture(0.519)(grid)


def scexao_pupil() -> Any:
    """Return Subaru's pupil as SCExAO sees it."""
    import hcipy

    return hcipy.make_scexao_aperture(normalized=True)


def scexao_stop(inner: float, outer: float) -> Any:
    """Return SCExAO's stop."""
    import hcipy

    return hcipy.make_scexao_lyot_stop(normalized=True, inner_diameter_fraction=inner, outer_diameter_fraction=outer)


def jwst_pupil() -> Any:
    """Return JWST's primary as MIRI's detector sees it, with the single strut towards -y."""
    import hcipy

    upright = hcipy.make_jwst_aperture(normalized=True)
    return lambda grid: hcipy.Field(upright(grid.scaled([1, -1])), grid)


def miri_stop() -> Any:
    """Return the stop behind MIRI's four-quadrant masks."""
    import hcipy

    _, *paragraphs = _MIRI_OUTLINE.read_text("utf-8").split("\n\n")
    outlines = [np.array([corner.split(",") for corner in paragraph.split()], float) for paragraph in paragraphs]
    openings = [hcipy.make_irregular_polygon_aperture(_OUTLINE_UNIT * corners) for corners in outlines]
    return lambda grid: sum(opening(grid) for opening in openings)


def upright_miri_stop(stop: Any) -> Any:
    """Return a user's map of MIRI's stop with its single strut towards -y. STScI's file has it towards +y."""
    from vip_qacits.optics.elements._apertures import opened_mask

    values = opened_mask(stop, "lyot_stop")
    if hasattr(values, "grid") or np.ndim(values) != 2:
        return values
    # The strut's shadow covers the middle column on its side, and the other side is open there.
    lower, upper = np.array_split(np.asarray(values)[:, np.shape(values)[1] // 2], 2)
    return np.flipud(values) if lower.mean() > 2 * upper.mean() else values
