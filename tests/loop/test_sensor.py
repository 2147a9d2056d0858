"""`TiltSensor` inside a loop: it recovers, never raises on what a frame shows, and can be pickled."""

import dataclasses
import pickle
from functools import partial

import astropy.units as u
import h5py
import hcipy
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from helpers import CALM, rms

import vip_qacits as vq
from vip_qacits.fit._settings import Settings
from vip_qacits.loop import _retraining

STEADY = dataclasses.replace(CALM, drift=0)
SLOW, LONG = pytest.mark.slow, pytest.mark.accuracy
pytestmark = pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")


def cases(slow, *long):
    """One case for every run of the slow tests, and others that each take as many trainings again."""
    return [pytest.param(slow, marks=SLOW), *(pytest.param(case, marks=LONG) for case in long)]


def sequence(tilts, conditions=STEADY):
    return vq.simulate_sequence("naco_lp", len(tilts), conditions, tilt=tilts, size=49, seed=2)


@pytest.mark.parametrize("start", cases((3, -2), (0.5, 0), (-0.7, 0.7), (0, 2.4)))
def test_it_recovers_from_first_frames_off_the_mask(rng, start):
    truth = sequence(np.r_[[start] * 2, rng.normal(0, 0.07, (5, 2))])
    sensor = vq.TiltSensor("naco_lp", (24, 24))
    tilts, flags = zip(*map(sensor, truth.cube))
    assert flags[0] == (vq.Flag.OFF_MASK if np.hypot(*start) > 0.55 else 0)
    np.testing.assert_allclose(tilts[0], start, atol=0.3)
    assert not any(flags[2:])
    assert rms(tilts[2:] - truth.tilt[2:]) < 0.04


@pytest.mark.parametrize(("system", "size", "start"), [("naco_lp", 49, (3, -2)), ("nirc2_lp", 101, (-0.1, 2.7))])
@SLOW
def test_a_star_far_off_the_mask_is_no_companion_or_aberration(system, size, start):
    frame = vq.simulate_sequence(system, 1, STEADY, tilt=[start], size=size, seed=2).cube[0]
    reading = vq.TiltSensor(system, (size // 2, size // 2))(frame)
    assert reading.flags == vq.Flag.OFF_MASK
    np.testing.assert_allclose(reading.tilt, start, atol=0.1)


@SLOW
def test_a_companion_that_outshines_the_leak_is_no_star_off_the_mask():
    truth = vq.simulate_sequence("naco_lp", 1, STEADY, size=49, seed=2, companions=[(3, 60, 0.1)])
    reading = vq.TiltSensor("naco_lp", (24, 24))(truth.cube[0])
    assert not reading.flags
    np.testing.assert_allclose(reading.tilt, truth.tilt[0], atol=0.1)


@LONG
def test_a_few_frames_set_the_scale_of_its_tilts(data):
    path = data / "scenes/keck_calm.fits"
    cube, truth = fits.getdata(path)[:16], fits.getdata(path, "TRUTH")[:16]
    sensor = vq.TiltSensor("nirc2_lp", (truth["vortex_x"][0], truth["vortex_y"][0]))
    errors = [sensor(frame).tilt for frame in cube] - np.c_[truth["tilt_x"], truth["tilt_y"]]
    assert rms(errors[3:]) < 0.009


@LONG
def test_it_recovers_from_a_reference_off_the_mask():
    truth = sequence([(1.0, 0)] * 4 + [(0.1, 0)] * 3)
    sensor = vq.TiltSensor("naco_lp", (24, 24), reference=truth.cube[:4])
    assert not any(sensor(frame).flags for frame in truth.cube[4:])


@pytest.mark.parametrize("trouble", [dict(flux=6e6), dict(ao_wfe=0.35), dict(static_wfe=0.05)], ids=str)
@LONG
def test_it_recovers_from_a_first_frame_unlike_the_night(trouble):
    sensor, truth = vq.TiltSensor("naco_lp", (24, 24)), sequence([(0.05, 0)] * 20)
    sensor(sequence([(0, 0)], dataclasses.replace(STEADY, **trouble)).cube[0])
    tilts, flags = zip(*map(sensor, truth.cube))
    assert not any(flags[17:])
    assert rms(tilts[17:] - truth.tilt[17:]) < 0.04


@LONG
def test_a_single_frame_never_hides_what_a_reference_showed(monkeypatch):
    truth = sequence([(0.4, 0)] * 4 + [(0, 0)] * 2)

    class WrongSystem(_retraining.TrainedModel):
        """A fit that needs several frames to see that the system is wrong."""

        def _read(self, cutout):
            return dataclasses.replace(super()._read(cutout), flags=vq.Flag.POOR_FIT if self.count > 1 else vq.Flag(0))

    monkeypatch.setattr(_retraining, "TrainedModel", WrongSystem)
    sensor = vq.TiltSensor("naco_lp", (24, 24), reference=truth.cube[:4])
    assert all(sensor(frame).flags for frame in truth.cube[4:])


@LONG
def test_a_long_open_loop_does_not_become_the_norm():
    good, bad = sequence([(0, 0)] * 3), sequence([(0, 0)] * 20, dataclasses.replace(STEADY, ao_wfe=0.35))
    sensor = vq.TiltSensor("naco_lp", (24, 24))
    flagged = [bool(sensor(frame).flags) for frame in (*good.cube, *bad.cube, *good.cube)]
    assert flagged == [False] * 3 + [True] * 20 + [False] * 3


@SLOW
def test_speckles_that_pass_do_not_flag_a_loop_that_closes():
    """The star overshoots the vortex, while the speckles of the first frames give way to others."""
    passing = vq.Conditions(varying_wfe=0.012, correlation_frames=6, flux=1e9, noise=30)
    steps = np.arange(18)
    tilts = np.outer(np.exp(-steps / 7) * np.cos(steps / 2.2), (0.25, -0.15))
    system = vq.get_system("naco_lp", mask="scalar_vortex", bandwidth=0)
    truth = vq.simulate_sequence(system, len(tilts), passing, tilt=tilts, size=49, seed=1)
    measured, flags = zip(*map(vq.TiltSensor(system, (24, 24)), truth.cube))
    assert np.count_nonzero(flags) <= 1
    assert rms(measured[4:] - tilts[4:]) < 0.04


@SLOW
def test_it_trains_in_the_background(night):
    sensor = vq.TiltSensor("naco_lp", night.vortex_xy[0], background=True)
    assert sensor(night.cube[0]).flags and sensor.training
    sensor.wait()
    reading = sensor(night.cube[1])
    assert not reading.flags
    assert (abs(reading.star_xy - night.star_xy[1]) < 3 * reading.star_err).all()


def test_a_quadrant_sensor_follows_a_vortex_that_is_moved(night):
    sensor = vq.TiltSensor("naco_lp", night.vortex_xy[0], method="outer", psf=night.psf)
    before = sensor(night.cube[0])
    sensor.move_vortex(night.vortex_xy[0] + (3, 0))
    np.testing.assert_allclose(sensor(np.roll(night.cube[0], 3, axis=1)).tilt, before.tilt, atol=1e-6)
    with pytest.raises(ValueError, match="is not trained"):
        sensor.train(night.cube)


def odd_frames(night, rng):
    frame = night.cube[0].astype(float)
    yield from (np.full_like(frame, value) for value in (0, 1, np.nan, np.inf))
    yield from (-frame, night.psf, frame.clip(max=np.median(frame)), rng.normal(size=frame.shape))
    yield np.where(rng.random(frame.shape) < 0.8, np.nan, frame)
    yield np.where(np.arange(64) > 30, np.nan, frame)
    yield 1e300 * rng.random(frame.shape)
    yield np.diag(np.arange(64) == 32) * 1e9


@pytest.mark.parametrize(
    ("method", "trained"),
    [("dual", False), ("dual", True), pytest.param("fit", True, marks=SLOW), pytest.param("fit", False, marks=LONG)],
)
def test_no_frame_makes_it_raise(night, rng, method, trained):
    make = partial(vq.TiltSensor, "naco_lp", night.vortex_xy[0], method=method, psf=night.psf)
    sensor = make(reference=night.cube[:4])
    for frame in odd_frames(night, rng):
        tilt, flags = (sensor if trained else make())(frame)
        assert flags or np.hypot(*tilt) < 0.25


def test_frames_that_can_never_be_fitted_are_an_error(night):
    with pytest.raises(ValueError, match="too small"):
        vq.TiltSensor("naco_lp", (7, 7))(night.cube[0, 25:40, 24:39])
    with pytest.raises(ValueError, match="at a time"):
        vq.TiltSensor("naco_lp", (31, 32))(night.cube)
    with pytest.raises(ValueError, match="needs the star's flux"):
        vq.TiltSensor("naco_lp", (31, 32), method="dual")


@pytest.mark.parametrize(
    ("method", "state"),
    [
        *(("dual", state) for state in ("new", "used", "reference")),
        pytest.param("fit", "used", marks=SLOW),
        *(pytest.param("fit", state, marks=LONG) for state in ("new", "reference")),
    ],
)
def test_a_pickled_sensor_reads_the_same(night, tmp_path, method, state):
    with h5py.File(tmp_path / "night.h5", "w") as file:
        psf, frames = (file.create_dataset(name, data=getattr(night, name)) for name in ("psf", "cube"))
        reference = frames if state == "reference" else None
        sensor = vq.TiltSensor("naco_lp", night.vortex_xy[0], method=method, psf=psf, reference=reference)
    buffer = night.cube[0].copy()
    if state == "used":
        sensor(buffer)
        buffer[:] = 0  # a camera writes each frame into the same memory
    copy = pickle.loads(pickle.dumps(sensor))
    for frame in night.cube[1:4]:
        np.testing.assert_allclose(copy(frame).tilt, sensor(frame).tilt, atol=1e-4)


@pytest.mark.parametrize("method", [pytest.param("fit", marks=LONG), "outer"])
def test_frames_with_units_masks_and_grids(night, method, monkeypatch):
    # On one frame the flux creeps, so a rounding error could change the round at which the training stops.
    monkeypatch.setattr(Settings.Minimum, "settled_move", 1.0)
    vortex, frames, psf = night.vortex_xy[0], night.cube[:3].astype(float), night.psf.astype(float)
    expected = [*map(vq.TiltSensor("naco_lp", vortex, method=method, psf=psf), frames)]
    sensor = vq.TiltSensor("naco_lp", tuple(vortex * u.pix), method=method, psf=1e3 * psf * u.mJy)
    given = [frames[0] * u.Jy, CCDData(frames[1], unit="Jy"), 1e3 * frames[2] * u.mJy]
    np.testing.assert_allclose([sensor(frame).tilt for frame in given], [one.tilt for one in expected], atol=1e-3)
    grid = hcipy.make_pupil_grid(64, 64 / night.sampling)
    sensor = vq.TiltSensor(vq.get_system("naco_lp", pixel_scale=20), vortex, method=method, psf=psf)
    tilts = [sensor(hcipy.Field(frame.ravel(), grid)).tilt for frame in frames]
    np.testing.assert_allclose(tilts, [one.tilt for one in expected], atol=1e-3)


@pytest.mark.parametrize("method", ["dual", "inner", "outer"])
@pytest.mark.parametrize("name", cases("naco_lp", "nirc2_lp", "metis_l_cvc"))
def test_a_quadrant_loop_pulls_in_from_beyond_its_range(name, method):
    scene = dict(sampling=3, size=25)
    sensor = vq.TiltSensor(name, (12, 12), method=method, psf=1e8 * vq.get_system(name).psf(**scene), sampling=3)
    for start in ((0.36, 0), (-0.5, 0.6), (0.5, -2.2)):
        offsets = np.hypot(*vq.simulate_loop(name, sensor, 50, tilt=start, **scene).tilt.T)
        assert offsets.max() == offsets[0]
        assert offsets[-5:].max() < 0.02


@LONG
def test_the_fit_pulls_in_from_far_off_the_mask():
    history = vq.simulate_loop(
        "naco_lp", vq.TiltSensor("naco_lp", (24, 24)), 50, STEADY, tilt=(2, -1.5), size=49, seed=0
    )
    assert rms(history.tilt[-5:]) < 0.04


@pytest.mark.parametrize("trained_on", cases(1, 12))
def test_a_cloud_is_flagged_and_an_empty_frame_has_no_position(night, rng, trained_on):
    transparency = np.linspace(1, 0.7, trained_on)[:, None, None]  # so that the model learns to follow the flux
    sensor = vq.TiltSensor("naco_lp", night.vortex_xy[0])
    if trained_on > 1:
        sensor = vq.TiltSensor("naco_lp", night.vortex_xy[0], reference=night.cube[:trained_on] * transparency)
    assert not sensor(night.cube[0]).flags
    assert sensor(0.2 * night.cube[0]).flags == vq.Flag.NO_STAR
    for empty in (np.zeros((64, 64)), rng.normal(0, 500, (64, 64))):
        reading = sensor(empty)
        assert reading.flags == vq.Flag.NO_STAR and np.isnan(reading.tilt).all()


@pytest.fixture(scope="module")
def trained(night):
    return vq.TiltSensor("naco_lp", night.vortex_xy[0], reference=night.cube[:16])


@SLOW
def test_a_reading_has_the_star_with_an_honest_error(night, trained):
    readings = [trained(frame) for frame in night.cube[16:]]
    errors = np.array([reading.star_xy for reading in readings]) - night.star_xy[16:]
    assert rms(errors) < 0.1
    assert rms(errors / [reading.star_err for reading in readings]) < 3
    assert all(0 < reading.leak < 0.2 for reading in readings)


@SLOW
@pytest.mark.parametrize("shift", [(0, 1), (-1, 0), (2, 2)])
def test_a_vortex_that_moved_is_followed_or_flagged(night, trained, shift):
    reading = trained(np.roll(night.cube[18], shift, axis=(1, 0)))
    assert reading.flags or np.hypot(*(reading.tilt - night.tilt[18])) < 0.04


@LONG
def test_it_finds_the_vortex_if_none_is_given(night):
    sensor = vq.TiltSensor("naco_lp", reference=night.cube[:16])
    assert rms([sensor(frame).star_xy for frame in night.cube[16:]] - night.star_xy[16:]) < 0.15
    with pytest.raises(ValueError, match="needs vortex_xy"):
        vq.TiltSensor("naco_lp", method="dual", flux=1e6)


def test_a_quadrant_reading_is_that_of_the_frame_alone(night):
    options = dict(method="outer", psf=night.psf)
    reading = vq.TiltSensor("naco_lp", night.vortex_xy[0], **options)(night.cube[0])
    alone = vq.estimate_centering(night.cube[0], "naco_lp", vortex_xy=night.vortex_xy[0], **options)
    for each in (reading, pickle.loads(pickle.dumps(reading))):
        tilt, flags = each
        assert tilt is each.tilt and not flags
        np.testing.assert_allclose(each.star_xy, alone.star_xy[0], atol=0.01)
        np.testing.assert_allclose(each.star_err, alone.star_sys_err, rtol=0.05)
        assert each.leak == pytest.approx(alone.leak[0], rel=0.01)
