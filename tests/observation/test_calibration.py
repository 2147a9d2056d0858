import copy

import numpy as np
import pytest
from astropy.io import fits
from raw_nights import CORNER, NOISE, write_raw_night

import vip_qacits as vq


@pytest.fixture(scope="module")
def raw(night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    return folder, write_raw_night(night, folder)


def calibrated(folder, **options):
    files = {"sky": folder / "sky", "flat": folder / "flat.fits", "dark": folder / "dark", "bad_pixels": True}
    return vq.read_observation(folder / "science", **files | options)


@pytest.mark.parametrize("options", [{}, {"dark": None}, {"sky_ncomp": 2}])
def test_only_the_star_and_the_noise_are_left(raw, night, options):
    folder, truth = raw
    observation = calibrated(folder, angles="header", **options)
    residual = observation.cube[:] - truth.starlight
    assert observation.cube.dtype == np.float32
    assert residual[:, ~truth.hot].std() < (1.3 if "sky_ncomp" in options else 1.15) * NOISE  # five skies add 10%
    assert abs(np.median(residual, axis=(1, 2))).max() < 0.05 * NOISE
    assert abs(residual).max() < 0.05 * night.cube.max(axis=(1, 2)).min()
    np.testing.assert_allclose(observation.angles, night.angles, atol=1e-9)
    if "dark" not in options:  # without one, the bias over a speck of dust looks like more glow
        np.testing.assert_allclose(observation.vortex_xy, night.vortex_xy[0] + CORNER, atol=0.03)


@pytest.mark.accuracy
def test_the_star_is_found_as_in_the_clean_frames(raw, night):
    found = calibrated(raw[0]).estimate_centering()
    clean = vq.estimate_centering(night.cube, "naco_lp", vortex_xy=night.vortex_xy)
    assert found.good.all()
    np.testing.assert_allclose(found.star_xy - CORNER, clean.star_xy, atol=0.05)


def test_the_centering_has_each_frames_file_and_time(raw, without_fit):
    found = calibrated(raw[0]).estimate_centering()
    assert found.files[10] == "s10.fits"
    np.testing.assert_allclose(np.diff(found.times), 1 / 1440, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"sky_ncomp": 2}, {"flat": None}, {"bad_pixels": None}])
def test_any_part_is_that_part_of_the_whole(raw, rng, options):
    whole, cube = calibrated(raw[0], **options).cube[:6], calibrated(raw[0], **options).cube
    for _ in range(20):
        key = tuple(slice(*np.sort(rng.choice(length + 1, 2, replace=False))) for length in whole.shape)
        np.testing.assert_allclose(cube[key], whole[key], rtol=1e-6, atol=1e-3)


def test_dark_and_flat_are_plain_arithmetic(rng):
    light, flat, dark = rng.uniform(0, 1e4, (3, 20, 20)), rng.normal(1, 0.05, (20, 20)), rng.normal(500, 50, (20, 20))
    light[1, 4, 4] = np.nan
    np.testing.assert_allclose(vq.read_observation(light * flat + dark, flat=flat, dark=dark).cube, light)
    lamps = flat * np.array([9e3, 2e4, 3e4])[:, None, None]
    np.testing.assert_allclose(vq.read_observation(light * flat, flat=lamps).cube, light * np.median(flat))


def test_without_a_flat_the_sky_is_scaled(rng):
    flat = rng.normal(1, 0.05, (60, 60))
    science, sky = (flat * np.array(levels)[:, None, None] for levels in ([8e4, 1e5, 1.3e5], [1e5, 1.1e5]))
    assert abs(vq.read_observation(science, sky=sky).cube[:]).max() < 1e-6


@pytest.mark.parametrize("flat", [None, np.ones((40, 40))])
@pytest.mark.parametrize("scatter", [0, 0.03], ids=["steady sky", "changing sky"])
def test_the_halos_wings_in_a_small_frame_are_not_taken_for_sky(night, rng, flat, scatter):
    star = night.cube[:, 12:52, 12:52]  # 11 lambda/D
    level = 30 * star.max()
    frames = star + level * rng.normal(1, scatter, (len(star), 1, 1))
    lost = np.mean(star - vq.read_observation(frames, sky=np.full((40, 40), level), flat=flat).cube[:])
    assert abs(lost) < 0.4 * np.median(star[:, :8])


def test_an_empty_frame_does_not_hide_the_star_from_the_sky(night):
    frames = night.cube[:3] + 1e6
    sky = np.full((64, 64), 1e6)
    whole = vq.read_observation(frames, sky=sky).cube[1]
    frames[0] = np.nan
    cube = copy.deepcopy(vq.read_observation(frames, sky=sky).cube)
    assert abs(np.mean(cube[1] - whole)) < 0.3 * np.median(night.cube[1, :8])


def write_series(folder, frames, minutes, key="MJD-OBS"):
    folder.mkdir()
    for index, (frame, minute) in enumerate(zip(frames, minutes)):
        header = fits.Header({key: minute if key == "FRAMENO" else 59000 + minute / 1440})
        fits.writeto(folder / f"{index}.fits", frame, header)
    return folder


@pytest.mark.parametrize("key", ["MJD-OBS", "FRAMENO"])
def test_the_sky_frames_nearest_in_time_are_used(tmp_path, rng, key):
    patterns = rng.normal(0, 100, (3, 40, 40))
    sky = write_series(tmp_path / "sky", patterns[[2, 0, 0, 1, 1]], [61, 0, 1, 30, 31], key)
    levels = rng.normal(0, 1000, (6, 1, 1))
    science = write_series(tmp_path / "science", patterns[[0, 0, 1, 1, 2, 2]] + levels, [2, 14, 17, 40, 50, 99], key)
    assert abs(vq.read_observation(science, sky=sky).cube[:]).max() < 1e-9


@pytest.mark.slow
def test_principal_components_are_vips(rng):
    from vip_hci.preproc import cube_subtract_sky_pca

    modes = rng.normal(size=(3, 40, 40))
    science, sky = (np.tensordot(rng.normal(0, 300, (n, 3)), modes, 1) + rng.normal(size=(n, 40, 40)) for n in (4, 9))
    ours = vq.read_observation(science, sky=sky, sky_ncomp=3).cube[:]
    assert abs(ours - cube_subtract_sky_pca(science, sky, np.ones((40, 40)), ncomp=3)).std() < 0.1  # other anchors
    assert ours.std() < 2 < 100 < vq.read_observation(science, sky=sky).cube[:].std()


def test_a_cosmic_ray_in_a_sky_frame_stays_out(rng):
    sky = rng.normal(1000, 10, (4, 30, 30))
    sky[2, 9:12, 9:12] += 1e5
    assert abs(vq.read_observation(np.full((2, 30, 30), 1000.0), sky=sky, flat=np.ones((30, 30))).cube[:]).max() < 35


@pytest.mark.parametrize("sampling", [2, 3.6, 7])
def test_a_sharp_star_is_no_bad_pixel(sampling):
    system = vq.get_system("naco_lp")
    images = np.array([system.psf(sampling=sampling, size=41), system.image((0.3, 0.1), sampling=sampling, size=41)])
    images += np.random.default_rng(0).normal(0, 1e-5 * images.max(), images.shape)
    np.testing.assert_array_equal(vq.read_observation(images, bad_pixels=True).cube, images)


def test_bad_pixels_of_every_kind(rng):
    y, x = np.indices((60, 60))
    truth = 1000 + 3e4 * np.exp(-((x - 30) ** 2 + (y - 29.5) ** 2) / 18) + rng.normal(0, 10, (3, 60, 60))
    dark, marked = rng.normal(0, 1, (60, 60)), np.zeros((60, 60), bool)
    dark[:, 7] = dark[50:52, 50:52] = dark[0, 0] = 500  # a column, a cluster and a corner
    marked[30, 30] = True
    cube = truth + dark * np.where(dark > 100, 20, 1) + 2000 * marked
    cube[1, 10, 40:42], cube[2, 45, 20], cube[0, 3, 3] = 9e4, 0, np.nan
    error = abs(vq.read_observation(cube, dark=dark, bad_pixels=marked).cube[:] - truth)
    assert error[:, ~marked].max() < 80
    assert error[:, marked].max() < 0.01 * 3e4  # the median of its neighbours would be 8% low


@pytest.fixture
def saturated(night, rng):
    """Flat-fielded frames, of which the eighth was clipped; and the raw value at which it was."""
    flat, limit = rng.normal(1, 0.03, (64, 64)), 1.3 * night.cube.max()
    cube = night.cube[:12].copy()
    cube[7, 26:38, 26:38] = 2 * limit
    return vq.read_observation(np.minimum(cube * flat, limit), flat=flat, system="naco_lp"), limit


@pytest.mark.parametrize("is_given", [False, True])
def test_saturated_pixels_reach_the_fit_with_one_value(saturated, fit_arguments, is_given):
    observation, limit = saturated
    arguments = fit_arguments(observation, saturation=limit if is_given else None)
    cube = arguments["cube"][:]
    highest = cube >= (arguments["saturation"] or cube.max())
    assert highest.sum() == highest[7, 26:38, 26:38].sum() == 144


@pytest.mark.accuracy
def test_saturation_is_seen_through_the_flat(saturated):
    observation, limit = saturated
    for options in ({}, {"saturation": limit}):
        flags = observation.estimate_centering(**options).flags
        assert np.flatnonzero(flags & vq.Flag.SATURATED).tolist() == [7]


def test_sky_frames_without_a_glow(rng):
    observation = vq.read_observation(np.full((2, 64, 64), 1e4), sky=rng.normal(1e4, 10, (3, 64, 64)), system="naco_lp")
    with pytest.warns(vq.QacitsWarning, match="no clear glow"):
        assert observation.vortex_xy is None


def glowing_sky(night, centre, height):
    y, x = np.indices(night.cube.shape[1:])
    return height * np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 14)


@pytest.mark.parametrize("subtract_sky", [True, False])
def test_warm_dust_is_not_taken_for_the_vortex(night, subtract_sky):
    sky = 2e5 + glowing_sky(night, night.vortex_xy[0], 3e4) + glowing_sky(night, (12, 50), 2e5)
    observation = vq.read_observation(night.cube + sky, sky=sky, subtract_sky=subtract_sky, system="naco_lp")
    np.testing.assert_allclose(observation.vortex_xy, night.vortex_xy[0], atol=0.02)


def test_the_glow_is_found_if_most_frames_are_of_sky(night):
    sky = 2e5 + glowing_sky(night, night.vortex_xy[0], 3e4)
    observation = vq.read_observation(night.cube[:5] * np.eye(5)[3, :, None, None] + sky, sky=sky, system="naco_lp")
    np.testing.assert_allclose(observation.vortex_xy, night.vortex_xy[0], atol=0.02)


@pytest.mark.accuracy
def test_a_glow_that_the_flat_blurs_gives_way_to_the_star(night, rng):
    flat, sky = rng.normal(1, 0.02, (64, 64)), 2e5 + glowing_sky(night, night.vortex_xy[0], 3e4)
    assert np.hypot(*vq.find_vortex(sky * flat, "naco_lp")[1]) > 0.12
    observation = vq.read_observation((night.cube[:8] + sky) * flat, sky=sky * flat, system="naco_lp")
    with pytest.warns(vq.QacitsWarning, match="no clear glow"):
        assert observation.vortex_xy is None
    np.testing.assert_allclose(observation.estimate_centering().star_xy, night.star_xy[:8], atol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flat": np.ones((150, 150))}, "flat has frames of 150 x 150 pixels, but .* 150 x 170"),
        ({"flat": np.zeros((150, 170))}, "no light"),
        ({"bad_pixels": np.ones((150, 170))}, "invert"),
        ({"sky_ncomp": 6}, "sky_ncomp is 6"),
        ({"sky_ncomp": 2, "sky": None}, "needs sky frames"),
        ({"sky": "science/s1*"}, "keep them apart"),
    ],
)
def test_unusable_calibrations_say_why(raw, options, message, monkeypatch):
    monkeypatch.chdir(raw[0])
    with pytest.raises(ValueError, match=message):
        calibrated(raw[0], **options)
