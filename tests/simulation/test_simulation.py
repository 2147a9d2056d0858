import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from helpers import CALM, SCENE, rms
from scipy import ndimage
from vip_hci.preproc import cube_derotate

import vip_qacits as vq

KECK = vq.get_system("huby2015_keck")


def test_an_undisturbed_sequence_is_the_systems_image():
    truth = vq.simulate_sequence(KECK, 2, tilt=(0.2, -0.1), **SCENE)
    expected = 1e8 * KECK.image((0.2, -0.1), **SCENE)
    assert abs(truth.cube - expected).max() < 0.02 * expected.max()
    np.testing.assert_allclose(truth.star_xy, [[24.8, 23.6]] * 2)


def test_a_seed_repeats_a_sequence():
    first, again, other = (vq.simulate_sequence(KECK, 2, CALM, seed=seed, **SCENE).cube for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("kind", ["static_wfe", "ao_wfe"])
def test_a_wavefront_error_costs_the_marechal_strehl(kind):
    system = vq.VortexSystem.annular(0, 0, 1)
    clean, aberrated = (
        vq.simulate_sequence(system, 1, vq.Conditions(**{kind: w}), seed=0, **SCENE).psf for w in (0, 0.05)
    )
    assert aberrated.max() / clean.max() == pytest.approx(np.exp(-((2 * np.pi * 0.05) ** 2)), abs=0.01)


def test_jitter_blurs_the_psf_as_a_gaussian():
    sharp, blurred = (
        vq.simulate_sequence(KECK, 1, vq.Conditions(jitter=j), seed=0, **SCENE).psf for j in (0, (0.2, 0.0))
    )
    assert abs(ndimage.gaussian_filter1d(sharp, 0.8, axis=1) - blurred).max() < 0.015 * sharp.max()


def test_drift_and_noise_have_the_size_asked_for():
    conditions = vq.Conditions(drift=0.1, correlation_frames=0, flux=1, noise=5)
    truth = vq.simulate_sequence(KECK, 200, conditions, seed=0, sampling=2, size=16)
    assert (truth.tilt.std(), truth.cube.std()) == pytest.approx((0.1, 5), rel=0.1)


def test_vip_derotates_a_companion_to_its_position_angle():
    truth = vq.simulate_sequence(KECK, 4, companions=[(4, 90, 0.5)], field_rotation=120, **SCENE)
    image = cube_derotate(truth.cube, truth.angles, imlib="skimage", interpolation="bicubic").min(axis=0)
    assert np.unravel_index(image.argmax(), image.shape) == (24, 24 - 16)


@pytest.mark.parametrize("method", ["dual", "inner", "outer", pytest.param("fit", marks=pytest.mark.accuracy)])
def test_the_loop_pulls_in(method):
    """The loop overshoots, so the fit must find a star on the other side of the vortex from its training."""
    start = (0.2, 0.1) if method == "inner" else (0.4, 0)
    sensor = vq.TiltSensor(KECK, (24, 24), method=method, psf=1e8 * KECK.psf(**SCENE), sampling=4)
    history = vq.simulate_loop(KECK, sensor, 60, tilt=start, **SCENE)
    assert rms(history.tilt[-10:]) < 0.005
    np.testing.assert_allclose(history.tilt, start + history.correction)


def test_the_cubic_estimator_closes_the_bench_loop():
    sensor = vq.TiltSensor("yacadire", (24, 24), method="cubic", flux=5.8e7, sampling=4)
    assert rms(vq.simulate_loop("yacadire", sensor, 60, tilt=(0.3, 0.25), **SCENE).tilt[-10:]) < 0.01


def test_gains_delay_and_dead_band():
    def history(controller, delay=0, tilt=(0.2, 0)):
        sensor = vq.TiltSensor(KECK, (24, 24), method="outer", psf=1e8 * KECK.psf(**SCENE), sampling=4)
        return vq.simulate_loop(KECK, sensor, 40, tilt=tilt, controller=controller, delay=delay, **SCENE).tilt[:, 0]

    np.testing.assert_allclose(history(vq.PointingController(0.5, 0), delay=2)[:4], [0.2, 0.2, 0.2, 0.1], atol=0.01)
    assert 0.035 < history(vq.PointingController(0.2, 0, dead_band=0.05))[-1] < 0.052
    ramp = np.outer(np.arange(40), (0.01, 0))
    assert history(vq.PointingController(0.2, 0), tilt=ramp)[-1] == pytest.approx(0.01 / 0.2, abs=0.005)
    assert abs(history(vq.PointingController(), tilt=ramp)[-1]) < 0.003
    assert not vq.PointingController()((np.nan, 0)).any()


@pytest.mark.slow
def test_a_sensor_reads_what_the_whole_cube_does(night, measured):
    vortex = measured.vortex_xy[0]
    for options in (dict(reference=night.cube), dict(method="outer", psf=night.psf)):
        sensor = vq.TiltSensor("naco_lp", vortex, **options)
        options.pop("reference", None)
        whole = vq.estimate_centering(night.cube, "naco_lp", vortex_xy=vortex, **options)
        # A sensor's weights allow for speckles that change later, so the two agree about as well as either is known.
        differences = [sensor(frame).tilt for frame in night.cube] - whole.tilt
        assert abs(differences).max() < 4e-3
        assert rms(differences) < 2e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sensor learned from 1 frame")
def test_a_sensor_without_a_reference_learns_from_the_first_star(night):
    sensor, holed = vq.TiltSensor("naco_lp", night.vortex_xy[0]), night.cube[5].copy()
    holed[30, 30] = np.nan
    assert sensor(0 * holed).flags == vq.Flag.NO_STAR
    readings = [sensor(frame) for frame in night.cube]
    assert rms([reading.tilt for reading in readings] - night.tilt) < 0.03
    assert not any(reading.flags for reading in readings)
    np.testing.assert_allclose(sensor(holed).tilt, sensor(night.cube[5]).tilt, atol=3e-3)
    assert np.isnan(sensor(0 * night.cube[0]).tilt).all()
    with pytest.raises(ValueError, match="Make a new one"):
        sensor(holed[1:])


@pytest.mark.slow
def test_a_sensor_asks_for_more_frames_under_jitter():
    conditions = vq.Conditions(flux=6e8, noise=500, drift=0.07, jitter=0.18, static_wfe=0.03, varying_wfe=0.01)
    rough = vq.simulate_sequence("naco_lp", 24, conditions, size=56, seed=3)
    with pytest.warns(vq.QacitsWarning, match="16 or more earlier frames"):
        vq.TiltSensor("naco_lp", rough.vortex_xy[0])(rough.cube[0])
    sensor = vq.TiltSensor("naco_lp", rough.vortex_xy[0], reference=rough.cube[:16])
    assert rms([sensor(frame).tilt for frame in rough.cube[16:]] - rough.tilt[16:]) < 0.04


def test_arguments_with_units():
    system, scene = vq.get_system("naco_lp"), dict(sampling=4, size=33, seed=1)
    resolution = system.sampling * system.pixel_scale * u.mas
    conditions = vq.Conditions(jitter=0.05, wind=0.5, ao_wfe=0.05, flux=1e6, noise=3)
    expected = vq.simulate_sequence(system, 2, conditions, tilt=(0.25, 0), companions=[(2, 90, 0.1)], **scene).cube
    noise = dict(flux=1e6 * u.electron, noise=3 * u.electron)
    conditions = vq.Conditions(jitter=5 * u.percent, wind=50 * u.percent, ao_wfe=0.1 * np.pi * u.rad, **noise)
    companion = (2 * resolution, np.pi / 2 * u.rad, 10 * u.percent)
    for companions in ([companion], Table(rows=[companion])):
        found = vq.simulate_sequence(system, 2, conditions, tilt=(1 * u.pix, 0), companions=companions, **scene).cube
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())
