import signal
from pathlib import Path

import numpy as np

import vip_qacits as vq

SAMPLES = Path(__file__).parent / "samples"
CALM = vq.Conditions(
    drift=0.07,
    jitter=0.05,
    static_wfe=0.012,
    varying_wfe=0.003,
    ao_wfe=0.02,
    correlation_frames=2,
    seeing_variation=0.1,
    flux=6e8,
    noise=200,
    subexposures=6,
)
SCENE = dict(sampling=4, size=49)


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=-1))))


def spiral(reach, count):
    """Tilts of growing size, in all directions."""
    return np.linspace(reach / count, reach, count)[:, None] * np.c_[np.cos(np.arange(count)), np.sin(np.arange(count))]


def ideal_cube(system, tilts):
    return np.array([system.image(tilt, **SCENE) for tilt in tilts])


def given(system):
    """What a user who knows everything tells an estimator about `ideal_cube`."""
    return dict(psf=system.psf(**SCENE), vortex_xy=(24, 24), sampling=4)


def made_up(count=6, **changes):
    """A centering that no measurement made, with round numbers."""
    steps = np.arange(count, dtype=float)
    fields = dict(
        tilt=np.c_[0.05 * steps, np.zeros(count)],
        vortex_xy=np.tile([10.25, 8.5], (count, 1)),
        star_err=np.full((count, 2), 0.03),
        star_sys_err=(0.02, 0.04),
        flags=np.zeros(count, int),
        jitter=0.1 - 0.01 * steps,
        leak=0.05 + 0.01 * steps,
        flux=np.full(count, 1e6),
        misfit=np.ones(count),
        sampling=4.0,
        frame_shape=(18, 21),
        pixel_scale=25.0,
        system="naco_lp",
        method="fit",
    )
    return vq.Centering(**fields | changes)


def true_centering(sequence, count=None, **changes):
    """The centering that a perfect fit would give of a simulated sequence, or of its first frames."""
    count = count or len(sequence.cube)
    fields = dict(tilt=sequence.tilt[:count], vortex_xy=sequence.vortex_xy[:count], sampling=sequence.sampling)
    fields |= dict(jitter=np.full(count, 0.05), leak=0.04 + np.hypot(*fields["tilt"].T) / 10, pixel_scale=27.19)
    return made_up(count, **fields | dict(frame_shape=sequence.cube.shape[1:]) | changes)


def assert_same(first, second):
    for name, value in vars(first).items():
        np.testing.assert_equal(dict(value) if name == "parameters" else value, _plain(getattr(second, name)), name)


def _plain(value):
    return dict(value) if hasattr(value, "keys") else value


def stored_sample():
    """The centering in samples/centering_v1.*."""
    tilt = np.c_[0.05 * np.arange(6), np.zeros(6)]
    tilt[4] = np.nan
    details = dict(parameters={"charge": 2, "zones": {"radius": 3.0}}, warnings=("It's  <λ/D> & more. " * 6,))
    return made_up(tilt=tilt, flags=[0, 1, 0, 0, 4, 0], **details).reject(max_offset=0.22, tolerate="off_mask")


def check(truth, found, limit, frame_to_frame=None):
    """Hold the error to `limit` lambda/D, and to the error bars."""
    assert found.good.mean() > 0.9
    miss = (found.star_xy - truth.star_xy)[found.good]
    assert rms(miss) / truth.sampling < limit
    assert rms(miss - miss.mean(axis=0)) / truth.sampling < (frame_to_frame or limit)
    assert rms(miss / np.hypot(found.star_err[found.good], found.star_sys_err)) / np.sqrt(2) < 2.5


def is_right_or_warned_of(found, star_xy, *codes):
    """Say whether a result has a warning with one of these `codes`, or good frames within three error bars in rms."""
    if any(warning.code in codes and warning.doubts_positions for warning in found.warnings):
        return True
    in_bars = (found.star_xy - star_xy) / np.hypot(found.star_err, found.star_sys_err)
    return bool(found.good.mean() > 0.5 and rms(in_bars[found.good]) / np.sqrt(2) < 3)


def hear_signals():
    """Undo in a child process what nohup, or a job in the background, does to a terminal's signals."""
    for number in signal.SIGINT, signal.SIGHUP:
        signal.signal(number, signal.SIG_DFL)
