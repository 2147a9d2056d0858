"""The entrance for PSFs: a sound one is read from any form, and one that would give wrong numbers is refused."""

import numpy as np
import pytest
from helpers import SCENE, ideal_cube, made_up
from scipy import ndimage, special

import vip_qacits as vq
from vip_qacits.frames._psf import core_fwhm, read_psf


def airy(sampling, offset):
    y, x = np.indices((61, 61)) - 30
    argument = np.pi * np.hypot(x - offset[0], y - offset[1]) / sampling
    return (2 * special.j1(argument) / argument) ** 2


def saturated(psf, level, rng):
    """As a detector clips it, after which a flat field makes the clipped pixels differ."""
    return np.minimum(psf, level * psf.max()) * rng.normal(1, 0.015, psf.shape)


def test_the_width_of_an_airy_pattern():
    assert core_fwhm(airy(4, (0.3, 0.1)), 4) == pytest.approx(1.029 * 4, rel=0.01)


def test_sound_cores_of_any_sampling_blur_and_noise_pass(rng):
    for sampling in rng.uniform(2, 8, 40):
        psf = ndimage.gaussian_filter(airy(sampling, rng.uniform(-0.5, 0.5, 2)), rng.uniform(0, 0.4, 2) * sampling)
        assert not read_psf(rng.normal(psf, 0.01 * psf.max()), sampling).clipped


def test_clipped_cores_are_found_at_any_depth(rng):
    for level in np.geomspace(0.003, 0.6, 40):
        sampling = rng.uniform(3.2, 8)
        psf = saturated(airy(sampling, rng.uniform(-0.5, 0.5, 2)), level, rng)
        assert read_psf(psf, sampling).clipped


def test_a_core_that_reads_low_where_it_saturates_most():
    psf = airy(6, (0.2, 0.1))
    assert read_psf(np.where(psf > 0.5, 1 - psf, psf), 6).clipped


def test_the_flux_of_a_star_is_that_of_its_airy_pattern_in_any_frames(rng):
    """Dithered, under a sky, with hot and missing pixels, a negative nod, and frames that are empty or saturated."""
    frames = rng.normal(50, 1e-3, (5, 150, 130))
    for frame, level in zip(frames, (1, 1, 1, 0.3)):
        x, y = rng.integers(0, 60, 2)
        frame[y : y + 61, x : x + 61] += airy(4, rng.uniform(-0.5, 0.5, 2)).clip(max=level)
        frame[y + 31, x + 29], frame[y + 29, x + 32] = 500, np.nan
        frame[120:, 100:] -= airy(4, (0.1, 0))[15:45, 15:45]
    total = 4 * 4**2 / np.pi
    encircled = 1 - special.j0(np.pi / 2) ** 2 - special.j1(np.pi / 2) ** 2
    for psf in (frames, frames[0]):
        assert made_up(flux=np.full(6, total)).star_photometry(4, psf) == pytest.approx(encircled * total, rel=0.035)


TOOLS = {
    "star_photometry": lambda night, centering, psf, **options: centering.star_photometry(4.5, psf, **options),
    "companion_frames": lambda night, centering, psf, **options: vq.companion_frames(
        centering, psf, night.angles, 17, 60, **options
    ),
    "fit_companion": lambda night, centering, psf, **options: vq.fit_companion(
        night.cube, centering, psf, night.angles, 17, 60, **options
    ),
    "contrast_curve": lambda night, centering, psf, **options: vq.contrast_curve(
        night.cube, centering, psf, night.angles, **options
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("tool", TOOLS)
def test_no_contrast_comes_from_a_psf_that_is_saturated_or_on_another_scale(night, measured, tool, rng):
    for psf, message in [
        (saturated(night.psf, 0.5, rng), "saturated or clipped"),
        (night.psf / night.psf.sum(), "exposure_ratio="),
        (night.psf / 5, "exposure_ratio="),
        (night.psf * 5, "exposure_ratio="),
    ]:
        with pytest.raises(ValueError, match=message):
            TOOLS[tool](night, measured, psf)


def test_a_stated_ratio_is_applied_and_believed():
    psf = airy(4, (0.1, 0))
    centering = made_up(flux=np.full(6, 100 * psf.sum()))
    expected = centering.star_photometry(4, 100 * psf)
    assert centering.star_photometry(4, psf, exposure_ratio=100) == pytest.approx(expected)
    with pytest.warns(vq.QacitsWarning, match="Check exposure_ratio="):
        assert centering.star_photometry(4, psf, exposure_ratio=1) == pytest.approx(expected / 100)


@pytest.mark.slow
def test_the_quadrant_methods_warn_of_a_clipped_core(rng):
    system = vq.get_system("naco_lp")
    sound = 1e6 * system.psf(**SCENE)
    clipped = saturated(sound, 0.5, rng)
    cube = 1e6 * ideal_cube(system, [(0.1, 0)])
    where = dict(vortex_xy=(24, 24), sampling=4)
    for take in (
        lambda psf: vq.measure_asymmetry(cube, system, psf=psf, **where),
        lambda psf: vq.estimate_centering(cube, system, method="outer", psf=psf, **where),
        lambda psf: vq.TiltSensor(system, method="outer", psf=psf, **where)(cube[0]),
    ):
        with pytest.warns(vq.QacitsWarning, match="saturated or clipped"):
            take(clipped)
    mixed = vq.measure_asymmetry(cube, system, psf=np.array([clipped, clipped, sound]), **where)
    np.testing.assert_equal(mixed, vq.measure_asymmetry(cube, system, psf=sound, **where))
