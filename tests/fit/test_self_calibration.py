"""The fit on nights whose instrument is not the preset, simulated by benchmarks/departures.py."""

import pickle

import hcipy
import numpy as np
import pytest
from departures import Night, simulate
from helpers import CALM, check, is_right_or_warned_of, rms
from scipy import ndimage

import vip_qacits as vq

KECK = "nirc2_lp"
HEXAGON = "nirc2_lp_fixedhex"


def measured(night, **options):
    truth = simulate(night)
    return truth, vq.estimate_centering(truth.cube, night.system, **options)


def off_by(angles, truth, symmetry=60):
    return (angles - truth + symmetry / 2) % symmetry - symmetry / 2


@pytest.mark.slow
@pytest.mark.parametrize(("angle", "mirrored"), [(-29, False), (137, True)])
def test_a_turned_pupil_is_found(angle, mirrored):
    truth, found = measured(Night(KECK, 16, seed=angle % 7, angle=angle, mirrored=mirrored))
    check(truth, found, 0.03, 0.007)
    value, error = found.parameters["instrument"]["pupil_angle"]
    assert abs(off_by(value, angle)) < 3 * error + 0.1 < 2


@pytest.mark.accuracy
@pytest.mark.parametrize("angle", [30, -85])
def test_six_spots_are_found_at_the_angle_that_is_least_like_the_presets(angle):
    truth, found = measured(Night(HEXAGON, 10, seed=303, angle=angle))
    check(truth, found, 0.02, 0.006)
    assert abs(off_by(found.pupil_angle, angle)).max() < 1


@pytest.mark.accuracy
@pytest.mark.parametrize("given", [None, 1, -1], ids=["blind", "with angles", "with angles of the wrong sign"])
def test_a_turning_pupil_is_followed(given):
    truth = simulate(Night(KECK, 24, seed=2, angle=11, turn=-70))
    found = vq.estimate_centering(truth.cube, KECK, pupil_angle=given and given * truth.pupil_angle + 100)
    check(truth, found, 0.025, 0.012)
    assert abs(off_by(found.pupil_angle, truth.pupil_angle)).max() < 2
    assert found.parameters["instrument"]["pupil_turn"][0] == pytest.approx(-70, abs=3)


@pytest.mark.accuracy
def test_a_mirrored_image_is_found_where_the_pupil_can_show_it():
    x, y = np.meshgrid(*[np.linspace(-0.5, 0.5, 128)] * 2)
    notches = (np.hypot(x - 0.42, y) < 0.17) | (np.hypot(x - 0.2, y - 0.38) < 0.11)
    pupil, stop = (np.hypot(x, y) < 0.5) & (np.hypot(x, y) > 0.12) & ~notches, abs(np.hypot(x, y) - 0.29) < 0.12
    system = vq.VortexSystem(pupil, stop, pupil_pixels=64)
    conditions = vq.Conditions(drift=0.06, static_wfe=0.005, noise=20)
    truth = vq.simulate_sequence(system.replace(rotation=25), 12, conditions, sampling=4, size=49, seed=1)
    found = vq.estimate_centering(truth.cube[:, :, ::-1], system, sampling=4)
    assert found.parameters["instrument"]["mirrored"]
    assert rms(found.star_xy - truth.star_xy * (-1, 1) - (48, 0)) < 0.05
    image, right = found.fitted_system().image(sampling=4), system.replace(rotation=25).image(sampling=4)[:, ::-1]
    assert abs(image - right).max() < 0.1 * right.max()


@pytest.fixture(scope="module")
def other_stop():
    return measured(Night(KECK, 24, seed=3, angle=9, outer=-0.05, inner=0.03, shift=(0.012, -0.01)))


@pytest.mark.slow
def test_another_stop_is_measured(other_stop):
    truth, found = other_stop
    check(truth, found, 0.04, 0.009)
    instrument = found.parameters["instrument"]
    assert instrument["stop_outer"][0] == pytest.approx(0.796 - 0.05, abs=0.012)
    assert instrument["stop_inner"][0] == pytest.approx(0.269 + 0.03, abs=0.012)
    assert np.hypot(instrument["stop_x"][0], instrument["stop_y"][0]) == pytest.approx(0.016, abs=0.008)


@pytest.mark.slow
def test_the_fitted_system_serves_again_with_everything_held(other_stop, tmp_path):
    truth, found = other_stop
    found.write(tmp_path / "centering.fits")
    system = pickle.loads(pickle.dumps(vq.Centering.read(tmp_path / "centering.fits").fitted_system()))
    again = vq.estimate_centering(truth.cube, system, hold="all")
    check(truth, again, 0.04, 0.009)
    held = again.parameters["instrument"]
    assert [name for name, entry in held.items() if name != "mirrored" and entry[1]] == []
    assert again.pupil_angle == pytest.approx(system.rotation, abs=1e-4)
    assert held["sampling"][0] == pytest.approx(system.sampling, abs=1e-7)


@pytest.mark.accuracy
def test_an_obstruction_that_is_not_as_described_does_not_scale_the_motion():
    """The obstruction's leak goes as its area, so these 4% would overstate the motion by 8%."""
    described, true = (vq.VortexSystem.annular(size, lyot_inner=0.35, lyot_outer=0.85) for size in (0.25, 0.24))
    conditions = vq.Conditions(drift=0.12, jitter=0, static_wfe=0.003, varying_wfe=0.001, ao_wfe=0, noise=3)
    truth = vq.simulate_sequence(true, 16, conditions, sampling=4, size=49, seed=1)
    found = vq.estimate_centering(truth.cube, described, sampling=4)
    motion, measured_motion = (star - star.mean(axis=0) for star in (truth.star_xy, found.star_xy))
    assert np.sum(motion * measured_motion) / np.sum(motion**2) == pytest.approx(1, abs=0.03)
    assert found.parameters["instrument"]["obstruction_change"][0] == pytest.approx(-0.01, abs=0.004)


@pytest.mark.slow
def test_arms_that_the_preset_lacks_are_found_on_a_turned_pupil():
    grid = hcipy.make_pupil_grid(400, 1)
    spiders = hcipy.make_vlt_aperture(True, with_spiders=False)(grid) - hcipy.make_vlt_aperture(True)(grid)
    clear = ndimage.distance_transform_edt(spiders.shaped < 0.5) / 400 > 0.035
    stop = clear * hcipy.make_obstructed_circular_aperture(0.85, 0.2 / 0.85)(grid).shaped
    system = vq.get_system("naco_lp", lyot_stop=np.asarray(stop), rotation=-12)
    truth = vq.simulate_sequence(system, 12, CALM, size=45, seed=2)
    found = vq.estimate_centering(truth.cube, "naco_lp")
    check(truth, found, 0.03)
    assert found.parameters["instrument"]["stop_arms"][0] == pytest.approx(0.075, abs=0.015)


def test_a_name_that_cannot_be_held_is_refused(night):
    with pytest.raises(ValueError, match="Did you mean 'stop_size'"):
        vq.estimate_centering(night.cube, "naco_lp", hold="stopsize")


@pytest.mark.accuracy
@pytest.mark.parametrize(("system", "scale"), [(KECK, 0.8), ("naco_lp", 1.24)])
def test_the_sampling_is_found(system, scale):
    truth, found = measured(Night(system, 16, seed=4, scale=scale))
    check(truth, found, 0.05)
    assert found.sampling == pytest.approx(truth.sampling, rel=0.03)
    assert found.pixel_scale == vq.get_system(system).pixel_scale


def conditions(*values):
    return dict(zip(("drift", "jitter", "static", "varying", "ao"), values))


@pytest.mark.accuracy
@pytest.mark.parametrize(
    "night",
    [
        Night("metis_l_cvc", 22, 6159, conditions(0.029, 0.019, 0.069, 0.018, 0.1), ripple=0.007, flat_error=0.011),
        Night(
            KECK, 20, 6240, conditions(0.08, 0.036, 0.087, 0.046, 0.44), outer=-0.054, inner=0.04, shift=(0.008, 0.012)
        ),
        Night(KECK, 16, 6240, scale=0.85, aberration=0.25),
    ],
    ids=["a poor flat field", "another stop", "bright speckles"],
)
def test_the_sampling_is_found_in_spite_of(night):
    truth, found = measured(night)
    check(truth, found, 0.03)
    assert found.sampling == pytest.approx(truth.sampling, rel=0.07)


@pytest.mark.slow
def test_frames_with_twice_the_sampling_are_called_out():
    with pytest.warns(vq.QacitsWarning) as caught:
        vq.estimate_centering(simulate(Night(KECK, 12, seed=2)).cube, "naco_lp")
    assert "Check the system= and sampling=" in str(caught[0].message)


@pytest.mark.slow
def test_six_spots_are_followed_as_they_turn():
    usual = conditions(0.074, 0.029, 0.086, 0.04, 0.44)
    check(*measured(Night(HEXAGON, 31, 6126, usual, angle=3.6, turn=68, scale=0.92, ripple=0.012)), 0.015)


@pytest.mark.accuracy
def test_a_slowly_turning_pupil_is_followed_on_a_faint_star():
    usual = conditions(0.066, 0.046, 0.14, 0.042, 0.33)
    check(*measured(Night(KECK, 38, 6010, usual, turn=19, signal_to_noise=22)), 0.045)


@pytest.mark.accuracy
def test_a_scattering_vortex_among_bright_speckles_is_measured():
    check(*measured(Night(KECK, 20, 6010, vortex_scatter=0.15, aberration=0.25)), 0.045)


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
@pytest.mark.parametrize(
    "night",
    [
        Night("eris_lp", 22, 7268, turn=62, shift=(-0.008, -0.019), signal_to_noise=22, glow=2.5),
        Night(HEXAGON, 37, 6031, angle=-71, turn=-37, scale=0.81, companion=(2.7, 0.053, 12), signal_to_noise=11),
    ],
    ids=["a glow", "a companion"],
)
def test_a_faint_star_on_a_turning_pupil_is_right_or_warned_of_beside(night):
    truth, found = measured(night)
    assert is_right_or_warned_of(found, truth.star_xy, "vague_vortex", "bright_glow", "model_fails", "large_aberration")


@pytest.mark.accuracy
@pytest.mark.parametrize(
    "night",
    [
        Night("metis_l_cvc", 28, 50064, angle=32, turn=48, aberration=0.48),
        Night("metis_l_cvc", 28, 50094, coherent=True, companion=(2.4, 0.018, 46), aberration=0.3, downstream=0.23),
    ],
    ids=["a turning pupil", "one polarisation"],
)
def test_an_aberration_whose_own_light_hides_the_leak_is_retrieved(night):
    """From a nearly flat wavefront alone, these end in false minima."""
    check(*measured(night), 0.025)


@pytest.mark.accuracy
def test_a_star_under_a_glow_is_found_where_its_image_is_unlike_the_ideal_one():
    usual = conditions(0.0459, 0.0811, 0.156, 0.0478, 0.228)
    optics = dict(angle=3.88, shift=(0.00234, 0.00303), aberration=0.25, downstream=0.467)
    night = Night("eris_lp", 22, 51258, usual, glow=1.95, glow_width=0.464, **optics)
    check(*measured(night), 0.04)


@pytest.mark.accuracy
def test_rounds_that_go_to_and_fro_end_half_way():
    usual = conditions(0.0703, 0.0716, 0.0959, 0.0399, 0.213)
    optics = dict(shift=(0.000695, 0.01), ripple=0.0061, stop_angle=0.0571, downstream=0.308)
    night = Night("eris_lp", 20, 70003, usual, companion=(2.48, 0.0687, 20.3), cloud=(0.364, 0.157, 0.197), **optics)
    truth, found = measured(night)
    assert found.parameters["converged"]
    check(truth, found, 0.04)


@pytest.mark.accuracy
def test_rounds_end_although_the_angle_of_a_round_pupil_never_settles():
    usual = conditions(0.0817, 0.138, 0.126, 0.0468, 0.476)
    truth, found = measured(
        Night("naco_lp", 35, 70017, usual, shift=(0.0053, -0.00119), coherent=True, vortex_drift=0.173)
    )
    assert found.parameters["converged"]
    check(truth, found, 0.15)


@pytest.mark.slow
def test_a_coherent_leak_is_not_taken_for_motion():
    truth, found = measured(Night("metis_l_cvc", 16, seed=5, coherent=True))
    check(truth, found, 0.02, 0.006)


@pytest.mark.accuracy
def test_a_coherent_leak_is_found_where_it_outshines_the_obstructions():
    truth, found = measured(Night("eris_lp", 24, seed=205, coherent=True))
    check(truth, found, 0.06, 0.04)


@pytest.mark.accuracy
def test_a_stop_far_off_centre_in_one_polarisation():
    calm = dict(static=0, varying=0, ao=0.05)
    night = Night("metis_l_cvc", 12, seed=11, conditions=calm, coherent=True, shift=(0.01, -0.015))
    truth, found = measured(night)
    check(truth, found, 0.013, 0.003)
    x, y = (found.parameters["instrument"][f"stop_{axis}"][0] for axis in "xy")
    assert (x, y) == pytest.approx(night.shift, abs=0.004)


@pytest.mark.accuracy
def test_a_slow_drift_of_the_vortex_is_followed():
    truth, found = measured(Night("naco_lp", 40, seed=6, vortex_drift=0.15))
    check(truth, found, 0.05)
    drifts = (
        positions[-8:].mean(axis=0) - positions[:8].mean(axis=0) for positions in (found.vortex_xy, truth.vortex_xy)
    )
    assert np.linalg.norm(np.subtract(*drifts)) < 0.12


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("system", "companion", "limit"),
    [("metis_l_cvc", (3, 0.1, 40), 0.025), ("naco_lp", (2, 0.03, 60), 0.07)],
)
def test_binaries_are_measured(system, companion, limit):
    check(*measured(Night(system, 16, seed=7, companion=companion)), limit)


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_a_companion_that_outshines_the_leak_tenfold_is_right_or_warned_of():
    truth, found = measured(Night(KECK, 8, seed=7, companion=(4.5, 0.3, 0)))
    assert is_right_or_warned_of(found, truth.star_xy, "vague_vortex", "model_fails", "large_aberration")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mask's glow outshines")
def test_a_binary_under_a_glow_is_measured():
    check(*measured(Night(KECK, 20, 5185, companion=(3, 0.05, 20), glow=2)), 0.03)


@pytest.mark.accuracy
def test_a_faint_star_with_dispersion_is_measured_behind_another_stop():
    usual = conditions(0.072, 0.043, 0.15, 0.035, 0.27)
    check(*measured(Night(KECK, 29, 5185, usual, outer=0.018, inner=0.036, signal_to_noise=19, dispersion=0.16)), 0.03)


@pytest.mark.slow
def test_a_companion_that_passes_for_jitter_is_warned_of_and_widens_the_error():
    with pytest.warns(vq.QacitsWarning, match="elongated"):
        truth, found = measured(Night("naco_lp", 12, seed=8, companion=(1, 0.12, 30)))
    check(truth, found, 0.4)


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore:The model misses")
@pytest.mark.parametrize(("system", "disk"), [(KECK, (2, 0.03)), ("metis_l_cvc", (3, 0.1))])
def test_the_errors_allow_for_a_lopsided_disk(system, disk):
    check(*measured(Night(system, 12, seed=15, disk=disk)), 0.035)


@pytest.mark.accuracy
def test_a_faint_star_is_measured_frame_by_frame():
    truth, found = measured(Night(KECK, 40, seed=9, signal_to_noise=7))
    check(truth, found, 0.06)
    assert np.corrcoef(found.star_xy[found.good, 0], truth.star_xy[found.good, 0])[0, 1] > 0.7


SKY = np.arange(30) % 5 > 1


def with_sky_frames(system, glow, width):
    truth = simulate(Night(system, 30, seed=10, glow=glow, glow_width=width, flat_error=0.002))
    glow_alone = truth.cube - simulate(Night(system, 30, seed=10, flat_error=0.002)).cube
    noise = np.random.default_rng(0).normal(0, 1e5 * truth.sampling / 300, truth.cube.shape)
    return truth, vq.estimate_centering(np.where(SKY[:, None, None], glow_alone + noise, truth.cube), system)


@pytest.mark.slow
def test_a_glow_does_not_pull_the_star_and_sky_frames_are_flagged():
    with pytest.warns(vq.QacitsWarning, match="18 of 30 frames are flagged"):
        truth, found = with_sky_frames(KECK, 2, 0.8)
    assert found.good.tolist() == (~SKY).tolist()
    assert rms((found.star_xy - truth.star_xy)[~SKY]) / truth.sampling < 0.06


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_sky_frames_under_a_bright_round_glow_are_flagged_or_warned_of():
    found = with_sky_frames("naco_lp", 4, 0.5)[1]
    assert not found.good[SKY].any() or any("bad frames may be missed" in text for text in found.warnings)


@pytest.mark.accuracy
@pytest.mark.parametrize(("seed", "glow"), [(17, 12), (16, 5)])
def test_a_glow_that_outshines_the_star_is_warned_of_and_widens_the_errors(seed, glow):
    """Under strong jitter, such a glow is much like a star that is ten times as bright and hardly moves."""
    with pytest.warns(vq.QacitsWarning, match="glow outshines"):
        truth, found = measured(Night("naco_lp", 16, seed=seed, glow=glow, signal_to_noise=100))
    miss = found.star_xy - truth.star_xy
    assert rms(miss) / truth.sampling < 0.07
    assert rms(miss / np.hypot(found.star_err, found.star_sys_err)) / np.sqrt(2) < 2.5


@pytest.mark.accuracy
def test_a_glow_costs_little_where_the_pupil_is_not_round():
    truth, found = measured(Night(KECK, 16, seed=18, glow=4))
    check(truth, found, 0.025, 0.012)
    assert found.warnings == ()


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore:The mask's glow outshines")
def test_the_calmest_frames_are_not_taken_for_sky():
    check(*measured(Night("naco_lp", 16, seed=14, glow=3, signal_to_noise=100)), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["negative star", "edge of the lit field"])
def test_the_star_is_found_beside(night, rng, trouble):
    """A source that does not fit is passed over for the next one."""
    cube, (y, x) = rng.normal(0, 200, (6, 160, 160)), np.indices((160, 160))
    cube[:, 40:104, 30:94] += night.cube[:6]
    if trouble == "negative star":
        cube[:, 66:130, 48:112] -= night.psf
    else:
        cube += 30 * night.cube.max() * (np.hypot(x - 20, y - 60) < 95)
    found = vq.estimate_centering(cube, "naco_lp")
    assert rms(found.star_xy - night.star_xy[:6] - (30, 40)) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("method", ["outer", "dual"])
def test_the_quadrants_give_no_position_in_a_clipped_zone(night, method):
    known = dict(method=method, psf=night.psf, vortex_xy=night.vortex_xy)
    with pytest.warns(vq.QacitsWarning) as caught:
        found = vq.estimate_centering(night.cube.clip(max=np.median(night.cube)), "naco_lp", **known)
    assert "saturated" in str(caught[0].message)
    assert (found.flags == vq.Flag.SATURATED).all()
    assert np.isnan(found.star_xy).all()
