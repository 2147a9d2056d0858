"""`fit_companion` on simulated companions, on empty sky, and on beta Pictoris b."""

import dataclasses

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from vip_hci.metrics import snr
from vip_hci.psfsub import pca_annulus

import vip_qacits as vq

pytestmark = pytest.mark.slow


def fitted(night, centering, cube=None, place=(17, 64), **options):
    return vq.fit_companion(night.cube if cube is None else cube, centering, night.psf, night.angles, *place, **options)


def assert_finds(fit, separation, position_angle, contrast):
    assert abs(fit.separation - separation) < 3 * fit.separation_err < 0.6
    assert abs(fit.position_angle - position_angle) < 3 * fit.position_angle_err
    assert abs(fit.contrast - contrast) < 3 * fit.contrast_err < 0.3 * contrast


@pytest.fixture(scope="module")
def planet(night, measured):
    return fitted(night, measured)


def test_it_finds_the_simulated_companion(night, planet):
    assert_finds(planet, 5 * night.sampling, 60, 2e-3)
    assert planet.separation_mas == pytest.approx(27.19 * planet.separation)
    assert 10 ** (-0.4 * planet.delta_mag) == pytest.approx(planet.contrast)
    assert np.nanmax(abs(planet.after)) < 0.3 * np.nanmax(planet.before)


def test_the_result_does_not_depend_on_the_guess(night, measured, planet):
    other = fitted(night, measured, place=(0.54 * u.arcsec, [53] * u.deg))
    for name in ("separation", "position_angle", "contrast"):
        assert getattr(other, name) == pytest.approx(getattr(planet, name), abs=0.2 * getattr(planet, f"{name}_err"))


def with_companion(night, separation, contrast):
    """The night's cube with another companion, at a position angle of 250 degrees."""
    seen = np.radians(250 - night.angles)
    offsets = night.tilt + separation * np.c_[-np.sin(seen), np.cos(seen)]
    conditions = vq.Conditions(flux=6e8 * contrast, jitter=0.05, ao_wfe=0.02, subexposures=6)
    scene = dict(tilt=offsets, vortex_xy=night.vortex_xy, size=64, seed=0)
    return night.cube + vq.simulate_sequence("naco_lp", 24, conditions, **scene).cube


def test_a_companion_that_outshines_the_speckles(night, measured):
    cube = with_companion(night, 1.6, 0.2)
    fit = fitted(night, measured, cube, (7, 240), remeasure=False)
    assert_finds(fit, 1.6 * night.sampling, 250, 0.2)
    assert fit.centering is measured


def test_a_close_binary_is_kept_from_pulling_the_star(night, measured):
    cube, pull = with_companion(night, 1, 0.04), 0.06 * np.array([0.94, -0.34])
    pulled = dataclasses.replace(measured, tilt=measured.tilt + pull).reject(best=90)
    fit = fitted(night, pulled, cube, (4, 245))
    assert_finds(fit, night.sampling, 250, 0.04)
    assert np.hypot(*(fit.centering.star_xy - measured.star_xy).mean(axis=0)) < 0.025 * night.sampling
    np.testing.assert_array_equal(fit.centering.flags, pulled.flags)


def test_the_errors_add_up_and_hold_the_centrings(night, measured, planet):
    budget = planet.error_budget
    total = planet.separation_err, planet.position_angle_err, planet.contrast_err
    assert np.linalg.norm(list(budget.values()), axis=0) == pytest.approx(total)
    assert budget["centring"][:2] == pytest.approx(measured.astrometric_error(18, 60, night.angles), rel=0.2)


def test_the_error_in_white_noise_is_that_of_least_squares(rng):
    scene = dict(field_rotation=120, companions=[(3, 0, 1e-3)], size=41)
    truth = vq.simulate_sequence("naco_lp", 16, vq.Conditions(flux=1e9), **scene)
    alone = truth.cube - vq.simulate_sequence("naco_lp", 1, vq.Conditions(flux=1e9), size=41).cube
    best = 1e-3 * 1000 / float(np.linalg.norm(alone - alone.mean(axis=0)))
    zeros, unknown = np.zeros((16, 2)), np.full(16, np.nan)
    centering = vq.Centering(
        **dict(tilt=zeros, vortex_xy=truth.vortex_xy, star_err=zeros, star_sys_err=(0, 0), flags=zeros[:, 0]),
        **dict(jitter=unknown, leak=unknown, flux=unknown, misfit=unknown),
        **dict(sampling=truth.sampling, frame_shape=(41, 41), system="naco_lp"),
    )
    found = [fitted(truth, centering, rng.normal(truth.cube, 1000), (11, 3), ncomp=1) for _ in range(3)]
    assert np.mean([fit.error_budget["speckles"][2] for fit in found]) == pytest.approx(1.1 * best, rel=0.25)
    assert np.mean([fit.contrast for fit in found]) == pytest.approx(1e-3, abs=2 * best)


@pytest.mark.parametrize("place", [(5, 200), (11, 300)])
def test_empty_sky_has_no_position(night, measured, place):
    with pytest.warns(vq.QacitsWarning, match="No companion is detected"):
        fit = fitted(night, measured, place=place)
    assert not fit.detected
    assert np.isnan([fit.separation, fit.position_angle, fit.separation_err, fit.delta_mag]).all()
    assert abs(fit.contrast) < 4 * fit.contrast_err
    assert str(fit).startswith("No companion detected")
    assert fit.plot(Figure()).axes[0].get_title() == "Nothing detected"


def test_flagged_frames_holes_a_background_and_a_near_edge_do_no_harm(night, measured):
    cube = night.cube[:, :, 9:] + 3e4
    cube[5], cube[:, 20, 20], cube[9, 38:44, 5:10] = 1e9, np.nan, np.nan
    cropped = dict(vortex_xy=measured.vortex_xy - (9, 0), frame_shape=(64, 55), flags=np.arange(24) == 5)
    assert_finds(fitted(night, dataclasses.replace(measured, **cropped), cube), 5 * night.sampling, 60, 2e-3)


@pytest.mark.parametrize("hidden_by", ["clipping", "NaN"])
def test_pixels_that_hide_part_of_a_companion_take_none_of_its_flux(night, measured, rng, hidden_by):
    cube = with_companion(night, 2, 0.03)
    if hidden_by == "NaN":
        cube[rng.random(cube.shape) < 0.02] = np.nan
    else:
        cube = cube.clip(max=0.6 * (cube - night.cube).max())
    fit = fitted(night, measured, cube, (7, 245), remeasure=False)
    assert_finds(fit, 2 * night.sampling, 250, 0.03)
    assert fit.contrast == pytest.approx(0.03, rel=0.06)


def test_a_long_sequence_is_binned_to_the_same_result(night, measured, planet):
    frames = np.tile(np.arange(24), 6)
    fit = vq.fit_companion(night.cube[frames], measured[frames], night.psf, night.angles[frames], 17, 64, ncomp=5)
    assert fit.separation == pytest.approx(planet.separation, abs=planet.separation_err)
    assert fit.contrast == pytest.approx(planet.contrast, abs=planet.contrast_err)


@pytest.mark.parametrize(("tilt", "offset"), [(0, 0), (0, 0.6), (50, 0)])
def test_a_disk_under_the_companion_is_told_and_is_in_the_errors(night, measured, tilt, offset):
    y, x = np.indices((64, 64))
    seen = np.radians(60 - night.angles)[:, None, None]
    dx = (x - night.star_xy[:, :1, None]) / night.sampling + 5 * np.sin(seen)
    dy = (y - night.star_xy[:, 1:, None]) / night.sampling - 5 * np.cos(seen)
    across = dx * np.cos(seen + np.radians(tilt)) + dy * np.sin(seen + np.radians(tilt))
    ridge = np.exp(-((across - offset) ** 2) / 0.5 - (dx**2 + dy**2) / 18)
    with pytest.warns(vq.QacitsWarning, match="such as a disk"):
        fit = fitted(night, measured, night.cube + 0.4 * 2e-3 * night.psf.max() * ridge)
    assert abs(fit.contrast - 2e-3) < 3 * fit.contrast_err
    assert abs(fit.position_angle - 60) < 3 * fit.position_angle_err
    assert "extended light" in fit.error_budget
    row = fit.to_table(59000)
    assert row["warnings"][0] == "extended_light"
    assert "such as a disk" in row.meta["warnings"][0]


def test_a_core_that_is_marked_as_saturated_is_restored(night, measured, planet):
    masked = np.where(night.psf > night.psf.max() / 2, np.nan, night.psf)
    fit = vq.fit_companion(night.cube, measured, masked, night.angles, 17, 64)
    assert fit.contrast == pytest.approx(planet.contrast, rel=0.03)


def test_a_recentred_and_cropped_dataset_gives_the_same_companion(night, measured, planet, monkeypatch):
    monkeypatch.setattr("vip_qacits.vip._dataset.estimate_centering", lambda *_, **__: measured)
    dataset = vq.QacitsDataset(night.cube.copy(), angles=night.angles)
    dataset.recenter("qacits", system="naco_lp")
    dataset.crop_frames(58, (30, 33))
    fit = fitted(night, dataset.centering, dataset.cube)
    for name in ("separation", "position_angle", "contrast"):
        assert getattr(fit, name) == pytest.approx(getattr(planet, name), abs=0.4 * getattr(planet, f"{name}_err"))


def test_pixels_that_are_not_square_give_the_place_on_the_sky(night, measured, planet):
    matrix = 27.19 * np.array([[1.02, 0.01], [0, 0.99]])
    skewed = dataclasses.replace(measured, parameters={**measured.parameters, "pixel_matrix": matrix.tolist()})
    seen = np.radians(planet.position_angle - night.angles)
    x, y = matrix @ (planet.separation * np.array([-np.sin(seen), np.cos(seen)]))
    expected = np.mean((x + 1j * y) * np.exp(1j * np.radians(night.angles)))
    (row,) = fitted(night, skewed).to_table(59000)
    assert (row["raoff"], row["decoff"]) == pytest.approx((-expected.real, expected.imag), abs=1.5)
    assert abs(row["sep"] - planet.separation_mas) > 2


@pytest.mark.parametrize("method", ["pca", "pointing"])
def test_rdi_needs_no_rotation(night, measured, method):
    """The library is the even frames. The odd ones get a companion from the simulator, fixed on the detector."""
    still = dataclasses.replace(night, angles=np.zeros(24))
    cube = with_companion(still, 2, 0.01)
    library = vq.reference_library([(night.cube[::2], measured[::2])])
    fit = vq.fit_companion(
        cube[1::2], measured[1::2], night.psf, np.zeros(12), 7, 245, library=library, remeasure=False, method=method
    )
    assert_finds(fit, 2 * night.sampling, 250, 0.01)
    assert np.nanmax(abs(fit.after)) < 0.3 * np.nanmax(fit.before)
    with pytest.raises(ValueError, match="library="):
        fitted(still, measured, cube, (7, 245))


def test_the_aperture_snr_is_that_of_vips_own_reduction(night, measured, planet):
    options = dict(imlib="skimage", interpolation="bicubic")
    image = pca_annulus(measured.recenter(night.cube), night.angles, 5, 14, planet.separation, **options)
    turn = np.radians(planet.position_angle)
    place = (32 - planet.separation * np.sin(turn), 32 + planet.separation * np.cos(turn))
    assert planet.aperture_snr == pytest.approx(snr(image, place, planet.fwhm), rel=0.05)
    assert "S/N of the fit" in str(planet)
    assert "aperture S/N" in str(planet)


def test_it_prints_and_plots(planet):
    text = str(planet)
    assert all(unit in text for unit in ("pixels", "mas", "degrees", "mag"))
    assert float(text.split("separation")[1].split()[0]) == pytest.approx(planet.separation, abs=0.01)
    unscaled = dataclasses.replace(planet.centering, pixel_scale=None)
    assert "mas" not in str(dataclasses.replace(planet, centering=unscaled))
    panel = planet.plot(Figure()).axes[0]
    peak = np.unravel_index(np.nanargmax(planet.before), planet.before.shape)
    assert panel.lines[1].get_xydata()[0] == pytest.approx(np.array(peak[::-1]) - len(planet.before) // 2, abs=1)


def test_input_that_cannot_be_fitted(night, measured):
    given = dict(cube=night.cube, centering=measured, psf=night.psf, angles=night.angles)
    for change, message in [
        (dict(cube=night.cube[1:]), "as it was measured"),
        (dict(cube=measured.recenter(night.cube)), r"centering.recentered\(\)"),
        (dict(cube=np.array([night.cube] * 2)), "one channel at a time"),
        (dict(cube=night.cube * np.nan), "other frames|have values"),
        (dict(separation=0.45), "450 \\* u.mas"),
        (dict(separation=450), "frame's corner"),
        (dict(angles=np.radians(night.angles)), "in degrees"),
        (dict(method="pointing"), "library="),
        (dict(ncomp=22), "too few for ncomp"),
        (dict(centering=dataclasses.replace(measured, flags=np.ones(24))), "No frame is good"),
    ]:
        with pytest.raises(ValueError, match=message):
            vq.fit_companion(**given | dict(separation=17, position_angle=60) | change)


def test_beta_pictoris_b_is_where_it_was_published(beta_pic, data):
    (cube, angles), psf = beta_pic, 764939.6 * fits.getdata(data / "naco_betapic/naco_betapic_psf.fits")
    fit = vq.fit_companion(cube, vq.estimate_centering(cube, "naco_lp"), psf, angles, 16, 215)
    assert fit.separation_mas == pytest.approx(452, abs=10)
    assert fit.position_angle == pytest.approx(211.2, abs=1.5)
    assert fit.significance > 7
