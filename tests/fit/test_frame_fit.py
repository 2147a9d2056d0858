"""Single frames under cloud, beside a disk or a bright companion, and in a sequence that is condemned."""

import dataclasses

import numpy as np
import pytest
from departures import Night, simulate
from helpers import CALM, rms
from scipy import signal, stats

import vip_qacits as vq
from vip_qacits.fit._fit import Fit
from vip_qacits.fit._given import Given
from vip_qacits.fit._settings import Settings
from vip_qacits.fit._solver import weigh_transparency
from vip_qacits.frames._cube import Cube

SHAKING = dataclasses.replace(CALM, jitter=0.15, ao_wfe=0.05, seeing_variation=0.2)
quiet = pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")


@pytest.mark.parametrize("seed", range(5))
def test_the_transparency_has_the_posterior_that_integration_gives(seed):
    rng = np.random.default_rng(seed)
    measured, error = rng.uniform(-0.6, 0.2), 10 ** rng.uniform(-2, -0.3)
    widths = Settings.Frame.transparency_widths
    grid = np.linspace(-4, 4, 40_001)

    def moments(prior):
        weights = prior * stats.norm.pdf(grid, measured, error)
        mean = np.average(grid, weights=weights)
        return np.array([[mean], [np.average((grid - mean) ** 2, weights=weights)]])

    mixture = stats.norm.pdf(grid[:, None], 0, widths).mean(axis=1)
    found = weigh_transparency(*moments(stats.norm.pdf(grid, 0, widths[-1])))
    np.testing.assert_allclose(found, moments(mixture), rtol=1e-4)


@pytest.fixture(scope="module")
def clear_night():
    """Frames with strong jitter, where a cloud looks most like a steadier star; and the fit that they trained."""
    truth = vq.simulate_sequence("naco_lp", 24, SHAKING, size=49, seed=4)
    return truth.cube, Fit(Cube(truth.cube), vq.get_system("naco_lp"), truth.sampling, Given())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_dimming_a_frame_scales_its_flux_and_leaves_its_star(clear_night, seed):
    cube, fit = clear_night
    transparency = np.random.default_rng(seed).uniform(0.35, 1, len(cube))
    clear, dimmed = (fit.measure(Cube(frames)).readings for frames in (cube, cube * transparency[:, None, None]))
    assert np.median(abs(dimmed.flux / clear.flux / transparency - 1)) < 0.1
    moves = (dimmed.star_xy(fit.sampling) - clear.star_xy(fit.sampling)) / dimmed.star_err
    assert np.hypot(*moves.T).max() < 2
    assert not dimmed.flags[transparency > 0.65].any()


@pytest.mark.slow
def test_a_thick_cloud_is_flagged_as_one(clear_night):
    cube, fit = clear_night
    found = fit.measure(Cube(0.3 * cube)).readings
    assert (found.flags == vq.Flag.NO_STAR).all()
    assert np.isfinite(found.tilt).all()  # the star is still plain to see


@pytest.mark.slow
def test_odd_frames_that_wait_for_the_second_pass_are_measured_as_they_are_at_once(clear_night):
    cube, fit = clear_night
    cube = cube.copy()
    cube[3] *= 0.3
    cube[9] = np.roll(cube[9], 4, axis=1)
    cube[20] = vq.simulate_sequence("naco_lp", 1, SHAKING, tilt=[(0.9, -0.4)], size=49, seed=4).cube[0]
    poses = fit.sequence.poses
    at_once = fit.interpret(fit.frame_fit.measure(Cube(cube), np.arange(len(cube)), poses, blind=True), poses)
    found = fit.measure(Cube(cube)).readings
    assert found.flags[[3, 9, 20]].tolist() == [vq.Flag.NO_STAR, 0, vq.Flag.OFF_MASK]
    np.testing.assert_array_equal(found.flags, at_once.flags)
    np.testing.assert_allclose(found.star_xy(fit.sampling), at_once.star_xy(fit.sampling), atol=1e-3)


@pytest.mark.slow
def test_frames_without_a_star_do_not_have_the_templates_expanded_again_and_again(clear_night):
    """Their fits end all over the field. If the expansions were not all kept, a night of them would take hours."""
    cube, fit = clear_night
    blank = Cube(np.random.default_rng(0).normal(0, cube[:, :5].std(), (150, *cube.shape[1:])))
    poses = np.tile(fit.sequence.poses[0], (len(blank), 1))
    found = fit.frame_fit.measure(blank, np.arange(len(blank)), poses, blind=False)
    assert fit.interpret(found, poses).flags.all()
    built = fit.sequence.expansions._cached.cache_info()
    assert built.misses == built.currsize


@pytest.fixture(scope="module")
def dither(data):
    cube = np.asarray(vq.read_observation(data / "miri/dither").cube, float)
    return cube, vq.estimate_centering(cube[4], "miri_f1140c", reference=np.delete(cube, 4, axis=0))


@pytest.mark.slow
def test_a_disk_does_not_pull_a_star_that_has_a_reference(dither):
    cube, bare = dither
    system = vq.get_system("miri_f1140c")
    rows, columns = np.indices(cube.shape[1:]) - bare.star_xy[0, ::-1, None, None]
    radius = np.hypot((columns + rows) / 11, (columns - rows) / 5)
    ring = np.exp(-(((radius - 1) / 0.3) ** 2)) * (1 + 0.4 * np.tanh(columns / 3))
    ring = signal.fftconvolve(ring, system.psf(size=41), "same")
    ring *= 0.008 * bare.flux[0] / ring.sum()
    found = vq.estimate_centering(cube[4] + ring, system, reference=np.delete(cube, 4, axis=0))
    assert found.good.all() and not found.warnings
    assert rms(found.star_xy - bare.star_xy) * system.pixel_scale < 3
    assert found.flux[0] == pytest.approx(bare.flux[0], rel=0.1)


@pytest.mark.accuracy
@quiet
def test_hd_106906_is_good_with_its_reference(data, dither):
    target = np.asarray(vq.read_observation(data / "miri/hd106906").cube)
    assert vq.estimate_centering(target, "miri_f1140c", reference=dither[0]).good.all()


@quiet
@pytest.mark.slow
def test_another_sampling_than_the_references_is_flagged_or_within_the_errors():
    reference = vq.simulate_sequence("naco_lp", 8, CALM, size=49, seed=1).cube
    target = vq.simulate_sequence("naco_lp", 4, CALM, size=49, sampling=5, seed=2)
    found = vq.estimate_centering(target.cube, "naco_lp", reference=reference)
    in_errors = (found.star_xy - target.star_xy) / np.hypot(found.star_err, found.star_sys_err)
    assert abs(in_errors[found.good]).max(initial=0) < 3


@quiet
@pytest.mark.accuracy
@pytest.mark.parametrize("radius", [1.2, 2])
def test_the_errors_cover_the_motion_that_a_ring_hides(radius):
    truth = simulate(Night("naco_lp", 12, seed=15, disk=(radius, 0.1)))
    found = vq.estimate_centering(truth.cube, "naco_lp")
    miss = found.star_xy - truth.star_xy
    assert rms((miss - miss.mean(axis=0)) / found.star_err) / np.sqrt(2) < 2


@quiet
@pytest.mark.parametrize(
    "companion",
    [
        pytest.param((2, 60, 0.35), marks=pytest.mark.slow),
        pytest.param((3.5, 200, 0.35), marks=pytest.mark.accuracy),
        pytest.param((5, 45, 0.8), marks=pytest.mark.accuracy),
    ],
)
def test_a_bright_companion_is_not_taken_for_the_star(companion):
    truth = vq.simulate_sequence("naco_lp", 1, CALM, size=49, seed=2, companions=[companion])
    reading = vq.TiltSensor("naco_lp", (24, 24))(truth.cube[0])
    assert vq.Flag.OFF_MASK not in reading.flags
    np.testing.assert_allclose(reading.tilt, truth.tilt[0], atol=0.1)


@pytest.mark.accuracy
@pytest.mark.parametrize("step", [1, 6])
def test_a_wrong_system_is_said_alone_and_condemns_every_frame(beta_pic, step):
    with pytest.warns(vq.QacitsWarning):
        found = vq.estimate_centering(beta_pic[0][::step], "nirc2_lp")
    (warning,) = found.warnings
    assert warning.doubts_positions and "+0.00" not in warning
    assert (found.flags & vq.Flag.POOR_FIT).all()
