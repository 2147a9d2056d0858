"""When the sensor trains, shown with a stand-in for the fit that reads each frame's truth from its first pixels."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

import vip_qacits as vq
from vip_qacits import Flag
from vip_qacits._warnings import NoStarError, UnusableFramesError
from vip_qacits.loop import _retraining, _trained_model


def frame(tilt=0.0, flags=0, vortex=10.0):
    image = np.zeros((21, 21))
    image[0, :3] = tilt, flags, vortex
    return image


@pytest.fixture
def trainings(monkeypatch):
    """The number of frames in each training."""
    counts = []

    class Model(_trained_model.TrainedModel):
        def _train(self):
            counts.append(self.count)
            if self._cutouts[0, 0, 1] == Flag.NO_STAR:
                raise NoStarError
            if self._cutouts[0, 0, 1] == Flag.OFF_MASK:
                raise UnusableFramesError
            self._fit = SimpleNamespace(training=SimpleNamespace(minimiser=SimpleNamespace(star_stands_out=True)))

        def _list_warnings(self):
            return []

        def _read(self, image):
            tilt = np.array([image[0, 0], 0])
            flags = Flag(int(image[0, 1]))
            if tilt[0] > 0.55:
                flags |= Flag.OFF_MASK
            if image[0, 2] != self.vortex.xy[0]:
                flags |= Flag.POOR_FIT
            return vq.Reading(tilt, flags, self.vortex.xy + 4 * tilt)

    def locate_vortex(frames, setup):
        return _trained_model.Vortex(np.array([frames.read(slice(0, len(frames)))[-1, 0, 2], 10]), np.full(2, 0.1))

    monkeypatch.setattr(_retraining, "TrainedModel", Model)
    monkeypatch.setattr(_retraining, "locate_vortex", locate_vortex)
    return counts


def flags_of(frames, **options):
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4, **options)
    return [sensor(image).flags for image in frames]


def test_a_calm_night_trains_three_times(trainings):
    assert not any(flags_of([frame()] * 300))
    assert trainings == [1, 3, 16]


def test_clouds_and_excursions_are_never_trained_on(trainings):
    flags_of([frame()] * 20 + [frame(flags=Flag.NO_STAR), frame(flags=Flag.OPEN_LOOP), frame(2.0)] * 40)
    assert trainings == [1, 3, 16]


def test_scattered_poor_fits_cause_no_training(trainings):
    flags_of([frame()] * 20 + ([frame(flags=Flag.POOR_FIT)] * 15 + [frame()]) * 5)
    assert trainings == [1, 3, 16]


def test_a_wrong_system_is_trained_ever_more_seldom(trainings):
    assert all(flags_of([frame(flags=Flag.POOR_FIT)] * 1000))
    assert len(trainings) <= 3 + np.log2(1000 / 16)


def test_a_star_that_comes_in_is_trained_on_at_once(trainings):
    flags = flags_of([frame(tilt) for tilt in (2.3, 2.3, 2.0, 1.5, 1.2, 0.7, 0.5, 0.3)])
    assert trainings == [1, 1, 1, 1]
    assert flags == [Flag.OFF_MASK] * 6 + [0, 0]


def test_a_reference_stays_unless_its_star_was_off_the_mask(trainings):
    flags_of([frame(flags=Flag.POOR_FIT)] * 50, reference=[frame()] * 4)
    assert trainings == [4]
    flags_of([frame()] * 2, reference=[frame(1.0)] * 4)
    assert trainings == [4, 4, 1]


def test_it_trains_about_the_new_place_of_a_vortex_that_moved(trainings):
    with pytest.warns(vq.QacitsWarning, match=r"\(\+2.00, \+0.00\) pixels"):
        flags = flags_of([frame()] * 20 + [frame(vortex=12)] * 20)
    assert flags[20:] == [Flag.POOR_FIT] * 15 + [0] * 5


def test_a_vortex_that_is_expected_elsewhere_is_trained_on_there_without_a_warning(trainings):
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4)
    for _ in range(10):
        sensor(frame())
    sensor.move_vortex((12, 10))
    assert [sensor(frame(vortex=12)).flags for _ in range(17)] == [Flag.POOR_FIT] * 15 + [0, 0]


def test_it_waits_for_a_star(trainings):
    assert flags_of([frame(flags=Flag.NO_STAR)] * 2 + [frame()]) == [Flag.NO_STAR, Flag.NO_STAR, 0]


@pytest.mark.parametrize("error", [IndexError, ValueError])
def test_a_fault_of_the_program_is_not_turned_into_a_flag(monkeypatch, error):
    def broken(*arguments):
        raise error("a bug")

    monkeypatch.setattr(_retraining, "TrainedModel", broken)
    with pytest.raises(error, match="a bug"):
        flags_of([frame()])


def test_one_frame_does_not_decide_for_good_how_bright_the_star_is(trainings):
    flags_of([frame()] + [frame(np.nan, Flag.NO_STAR)] * 15)
    assert trainings == [1]
    flags_of([frame()] + [frame(np.nan, Flag.NO_STAR)] * 16)
    assert trainings == [1, 1, 1]


def test_stars_that_a_model_of_one_frame_flags_are_trained_on(trainings):
    flags_of([frame(), frame(), frame(flags=Flag.NO_STAR), frame(flags=Flag.OPEN_LOOP)])
    assert trainings == [1, 3]


def unmasked(x, flux=1e4):
    """A star at this distance from the vortex, in lambda/D, which the fit refuses."""
    rows, columns = np.indices((21, 61))
    image = flux * np.exp(-((columns - 10 - 4 * x) ** 2 + (rows - 10) ** 2) / 6)
    image[0, :3] = x, Flag.OFF_MASK, 10
    return image


def test_a_star_far_off_the_mask_is_followed_without_training(trainings):
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4)
    for x in (8, 8.1, 7, 5, 3, 1.5):
        tilt, flags = sensor(unmasked(x))
        assert flags == Flag.OFF_MASK
        np.testing.assert_allclose(tilt, (x, 0), atol=0.05)
    assert trainings == [1]


def test_a_fainter_source_is_not_followed_in_place_of_a_star_that_has_come_in(trainings):
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4)
    sensor(unmasked(8))
    with_companion = unmasked(5, flux=3e3)
    with_companion[0, :2] = 0.1, 0
    tilt, flags = sensor(with_companion)
    assert not flags and tilt[0] == 0.1


def test_in_the_background_no_call_waits_for_a_training(trainings, monkeypatch):
    may_finish = threading.Semaphore(0)
    train = _retraining.TrainedModel._train
    monkeypatch.setattr(_retraining.TrainedModel, "_train", lambda self: may_finish.acquire(timeout=30) and train(self))
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4, background=True)
    for _ in range(3):
        tilt, flags = sensor(frame())
        assert sensor.training and flags == Flag.POOR_FIT and np.isnan(tilt).all()
    for count, so_far in ((10, [1]), (20, [1, 3])):
        may_finish.release()
        sensor.wait()
        assert not sensor.training
        assert not any(sensor(frame()).flags for _ in range(count))
        assert sensor.training and trainings == so_far
    may_finish.release()
    sensor.wait()
    assert trainings == [1, 3, 16]


def test_a_frame_that_was_waited_for_is_not_trained_on_twice(trainings):
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4, background=True)
    sensor(frame(flags=Flag.NO_STAR))
    sensor.wait()
    assert sensor(frame(flags=Flag.NO_STAR)).flags == Flag.NO_STAR
    assert not sensor.training


def test_frames_at_hand_give_a_model_that_can_be_replaced(trainings):
    sensor = vq.TiltSensor("yacadire", (10, 10), sampling=4)
    sensor.train([frame()] * 5)
    assert not any(sensor(frame()).flags for _ in range(20))
    assert trainings == [5, 16]
