"""The star's flux without the mask, on a cube's scale, from a number or from a PSF in any form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vip_qacits._arguments import SAMPLING_RANGE, positive, unit_of, without_unit
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.frames._cube import Cube, open_one_channel
from vip_qacits.frames._fields import pixel_step, sampling_on
from vip_qacits.frames._psf import PSF_RADIUS, read_psf
from vip_qacits.frames._registration import middle_square
from vip_qacits.optics._optics import Optics
from vip_qacits.quadrants._zones import Zones, zone_weights


def flux_on_scale_of(
    cube: Cube | None,
    psf: Any,
    flux: Any,
    exposure_ratio: Any,
    system: Optics,
    sampling: float,
    zones: Zones,
    on_doubt: Callable[[WarningRecord], None] = warn,
) -> float | None:
    """Return the star's flux in the whole zone without the mask, in the cube's unit; None if it was not given.

    A Field's PSF is measured at its own sampling. `on_doubt` is called with each warning.
    """
    if psf is not None and flux is not None:
        raise ValueError("Give the star's flux either as psf or as flux, not both.")
    star = None if psf is None else open_one_channel(psf, "PSF")
    ratio = _plain_ratio(exposure_ratio, unit_of(flux) if star is None else star.unit, cube and cube.unit, on_doubt)
    # A ratio with a unit cannot be judged before that of the frames is known.
    ratio = positive(without_unit(ratio) if cube is None else ratio, "exposure_ratio")
    if star is None:
        return None if flux is None else ratio * positive(getattr(flux, "value", flux), "flux")
    if star.grid is not None and cube is not None and cube.grid is not None:
        in_the_same_unit = sampling * pixel_step(cube.grid) / pixel_step(star.grid)
        is_possible = SAMPLING_RANGE[0] <= in_the_same_unit <= SAMPLING_RANGE[1]
        sampling = in_the_same_unit if is_possible else sampling_on(star.grid, system) or sampling

    found = read_psf(star, sampling, max(PSF_RADIUS, 2 * zones.radius))
    if found.clipped:
        statement = (
            "The PSF's core is flat on top, as if saturated or clipped, so the star's flux is too low and offsets may "
            "be too large."
        )
        remedy = "Give a shorter exposure of the star as psf=, or its flux as flux=."
        on_doubt(WarningRecord("saturated_psf_flux", statement, remedy, True))
    weights = zone_weights(zones, sampling, tuple(found.offset))[0, 2]
    image = middle_square(found.image, len(weights) // 2)
    if np.isnan(image).any():  # the system's own PSF says what the missing pixels held
        ideal = system.psf(sampling=sampling, size=len(weights)) * weights
        ratio *= ideal.sum() / ideal[np.isfinite(image)].sum()
    return float(ratio * np.nansum(image * weights))


def _plain_ratio(ratio: Any, star_unit: Any, cube_unit: Any, on_doubt: Callable[[WarningRecord], None]) -> Any:
    """Return the factor from the star's numbers to the cube's. A ratio in seconds takes counts per second to counts."""
    if star_unit is None or cube_unit is None:
        return ratio
    scaled = star_unit if unit_of(ratio) is None else star_unit * unit_of(ratio)
    if scaled.is_equivalent(cube_unit):
        return without_unit(ratio) * scaled.to(cube_unit)
    if unit_of(ratio) is None and ratio == 1:
        on_doubt(
            WarningRecord(
                "flux_units_differ",
                f"The star's flux is in {star_unit} and the cube is in {cube_unit}, which cannot be converted, so "
                "their numbers are compared as they are.",
                "Give the factor between them as exposure_ratio.",
                doubts_positions=True,
            )
        )
    return ratio
