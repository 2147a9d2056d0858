"""Nights that need one particular step of the fit. Without that step, each is lost, or is measured far worse."""

from dataclasses import replace

import numpy as np
import pytest
from accuracy import Scene
from departures import Night, random_night, simulate
from helpers import CALM, check, ideal_cube, is_right_or_warned_of, rms, spiral
from scipy import ndimage

import vip_qacits as vq

pytestmark = pytest.mark.accuracy


def check_night(night, limit):
    truth = simulate(night)
    check(truth, vq.estimate_centering(truth.cube, night.system), limit)


def move_along_x(truth, index, distance):
    """Move one frame, with its vortex and its star, by a `distance` in lambda/D."""
    truth.cube[index] = ndimage.shift(truth.cube[index], (0, distance * truth.sampling), order=5, mode="nearest")
    truth.star_xy[index, 0] += distance * truth.sampling


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_a_leak_that_is_lost_among_a_companions_rings_gives_no_confident_position():
    """No peak is near the vortex, so the search cannot find it."""
    truth = simulate(Night("nirc2_lp", 10, seed=8, companion=(4, 0.6, 0)))
    try:
        found = vq.estimate_centering(truth.cube, "nirc2_lp")
    except ValueError as error:
        assert "vortex_xy" in str(error)
    else:
        assert is_right_or_warned_of(found, truth.star_xy, "vague_vortex", "model_fails", "large_aberration")


@pytest.mark.parametrize("seed", [8004, 8144])
def test_a_cloud_on_a_night_of_little_noise_leaves_the_optics_as_they_are(seed):
    """Without a mode that is exactly the transparency, the fit would trade the flux against the stop and sampling."""
    check_night(random_night(seed), 0.01)  # METIS, under a cloud that takes a third of the light


def test_a_strong_dispersion_is_not_taken_for_jitter():
    night = random_night(90164)  # METIS in one polarisation
    truth = simulate(night)
    found = vq.estimate_centering(truth.cube, night.system)
    check(truth, found, 0.01)
    assert found.parameters["wavefront"]["dispersion"][0] == pytest.approx(night.dispersion, rel=0.15)


def test_the_errors_cover_a_scatter_of_the_vortex_that_binning_hides():
    truth = simulate(random_night(8009))  # a faint star, and a vortex that scatters by 0.22 lambda/D
    found = vq.estimate_centering(truth.cube, "metis_l_cvc")
    assert is_right_or_warned_of(found, truth.star_xy, "vague_vortex")


def test_a_companion_is_expected_all_along_its_arc():
    check_night(Night("nirc2_lp", 30, seed=7, companion=(2.5, 0.1, 150)), 0.015)


def test_a_vortex_that_moves_by_more_than_its_errors_is_freed_whatever_the_spectrum():
    check_night(Night("nirc2_lp", 29, seed=8030, vortex_drift=0.26, signal_to_noise=22, aberration=0.17), 0.055)


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_frames_are_not_binned_further_than_a_fixed_pattern_allows():
    truth = simulate(Night("nirc2_lp", 40, seed=9, signal_to_noise=8))
    pattern = np.random.default_rng(0).normal(0, 1e5 * truth.sampling / 8, truth.cube.shape[1:])
    check(truth, vq.estimate_centering(truth.cube + pattern, "nirc2_lp"), 0.1)


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_frames_that_each_lack_another_patch_are_right_or_flagged():
    """No frame has all the points that most others have, which must not leave the training without a frame."""
    truth = simulate(Night("naco_lp", 12, seed=9))
    for index, frame in enumerate(truth.cube):
        x, y = np.rint(truth.star_xy[index] + 14 * np.array([np.cos(index / 2), np.sin(index / 2)])).astype(int)
        frame[y - 5 : y + 6, x - 5 : x + 6] = np.nan
    found = vq.estimate_centering(truth.cube, "naco_lp")
    assert abs(found.star_xy - truth.star_xy)[found.good].max(initial=0) / truth.sampling < 0.1


def test_a_slight_jump_of_the_vortex_is_no_tilt_although_the_frame_fits():
    truth = simulate(Night("nirc2_lp", 44, seed=6))
    for index, distance in zip(range(20, 44, 4), (0.08, 0.12, 0.16, 0.2, 0.3, 0.4)):
        move_along_x(truth, index, distance)
    check(truth, vq.estimate_centering(truth.cube, "nirc2_lp", reference=truth.cube[:20]), 0.02)


def test_two_frames_that_were_taken_elsewhere_leave_the_vortex_steady():
    truth = simulate(Night("naco_lp", 24, seed=4))
    for index in (5, 17):
        move_along_x(truth, index, 0.4)
    found = vq.estimate_centering(truth.cube, "naco_lp")
    check(truth, found, 0.03)
    assert np.ptp(np.delete(found.vortex_xy, (5, 17), axis=0), axis=0).max() < 0.01


def test_a_misfit_that_leaves_no_error_flags_no_frame(data):
    """These frames have almost no noise, so the model's slightest error is a chi-squared of hundreds."""
    assert Scene(data / "other_simulators/heeps_cvc_l_ramp.fits").measure().good.all()


def test_a_simulation_at_one_wavelength_is_read_exactly_with_the_broadband_preset():
    tilts = spiral(0.4, 10)
    cube = ideal_cube(vq.get_system("nirc2_lp", bandwidth=0), tilts)
    assert rms(vq.estimate_centering(cube, "nirc2_lp", sampling=4).star_xy - (24 + 4 * tilts)) / 4 < 0.002


@pytest.mark.parametrize(("seed", "peak", "width"), [(7, 5, 0.6), (17, 4, 0.65)])
def test_a_glow_on_a_thermal_sky_is_not_taken_for_a_mask_that_leaks(seed, peak, width):
    truth = simulate(Night("naco_lp", 20, seed))
    y, x = np.indices(truth.cube.shape[1:])
    radius = np.hypot(x - truth.vortex_xy[0, 0], y - truth.vortex_xy[0, 1]) / truth.sampling
    with pytest.warns(vq.QacitsWarning, match="glow outshines"):
        found = vq.estimate_centering(truth.cube + 1e5 * (20 + peak * np.exp(-((radius / width) ** 2) / 2)), "naco_lp")
    check(truth, found, 0.06)


def test_a_mask_that_leaks_far_more_than_its_preset_is_no_glow():
    truth = vq.simulate_sequence(vq.get_system("naco_lp", leakage=0.03), 16, CALM, seed=2)
    check(truth, vq.estimate_centering(truth.cube, "naco_lp"), 0.01)


@pytest.mark.parametrize(("system", "seed"), [("nirc2_lp", 11), ("nirc2_lp", 17), ("eris_lp", 11)])
def test_the_errors_of_frames_in_a_gust_hold(system, seed):
    gusts = np.arange(3, 40, 7)
    calm = vq.simulate_sequence(system, 40, CALM, seed=seed)
    shaking = vq.simulate_sequence(system, len(gusts), replace(CALM, jitter=0.28, subexposures=16), seed=seed)
    cube, star = calm.cube.copy(), calm.star_xy.copy()
    cube[gusts], star[gusts] = shaking.cube, shaking.star_xy
    found = vq.estimate_centering(cube, system)
    miss = found.star_xy - star
    assert rms((miss - np.median(miss, axis=0))[gusts] / found.star_err[gusts]) / np.sqrt(2) < 1.8


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_a_faint_star_whose_dark_hole_the_noise_fills_in_is_not_refused():
    usual = dict(drift=0.08236, jitter=0.13709, static=0.15123, varying=0.06418, ao=0.3758)
    night = Night("naco_lp", 25, 90017, usual, shift=(0.0031, 0.0017), signal_to_noise=11.88, aberration=0.2114)
    check_night(night, 0.1)


def test_the_second_place_of_the_search_is_tried_if_the_first_leaves_much_unexplained():
    """Three speckles and a glow look most like a star 1.8 lambda/D from the true one, and a fit there converges."""
    usual = dict(drift=0.0604, jitter=0.0357, static=0.1094, varying=0.0502, ao=0.4531)
    optics = dict(outer=0.0238, inner=0.0053, shift=(0.0049, -0.0047), aberration=0.395, downstream=0.4977)
    check_night(Night("nirc2_lp", 38, 120285, usual, coherent=True, glow=1.116, glow_width=0.609, **optics), 0.06)


@pytest.mark.parametrize(("system", "radius", "width"), [("naco_lp", 1.8, 0.5), ("nirc2_lp", 1.3, 0.4)])
def test_a_binary_wins_over_a_brighter_ghost_that_the_model_misses(system, radius, width):
    truth = simulate(Night(system, 12, seed=3, companion=(3, 0.05, 10)))
    side = truth.cube.shape[1]
    cube = np.pad(truth.cube, ((0, 0), (side // 2, side // 2), (side // 2, 3 * side // 2)))
    y, x = np.indices(cube.shape[1:])
    distance = np.hypot(x - 2.2 * side, 1.2 * (y - side)) / truth.sampling
    cube = cube + 4e5 * np.exp(-(((distance - radius) / width) ** 2) / 2)
    cube += np.random.default_rng(0).normal(0, 1e5 * truth.sampling / 300, cube.shape)
    check(replace(truth, star_xy=truth.star_xy + side // 2), vq.estimate_centering(cube, system), 0.04)


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_a_race_that_the_evidence_leaves_open_goes_to_the_system_as_described():
    """A scalar vortex with a false wavefront, 1 lambda/D away, leads when the comparison ends."""
    usual = dict(drift=0.07572, jitter=0.03092, static=0.13581, varying=0.04171, ao=0.413)
    optics = dict(outer=-0.01557, inner=0.00039, shift=(0.00562, 0.0046), aberration=0.24212, downstream=0.33502)
    pose = dict(angle=-35.8114, turn=-38.1222, scale=1.00189)
    truth = simulate(Night("nirc2_lp_fixedhex", 30, 130276, usual, signal_to_noise=13.228, **pose, **optics))
    found = vq.estimate_centering(truth.cube, "nirc2_lp_fixedhex")
    check(truth, found, 0.1)


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_the_aberration_of_a_faint_star_is_not_taken_for_none():
    shares = []
    for seed in range(4):
        truth = simulate(Night("naco_lp", 24, seed, signal_to_noise=9, aberration=0.2))
        found = vq.estimate_centering(truth.cube, "naco_lp")
        shares.append(found.parameters["wavefront"]["before_mask"]["rms"][0] / np.hypot(0.2, 0.16))
    assert min(shares) > 0.3
    assert 0.6 < np.mean(shares) < 1.5


def test_a_faint_star_that_the_first_rounds_take_for_a_glow_is_not_refused():
    usual = dict(drift=0.03711, jitter=0.02218, static=0.0584, varying=0.02361, ao=0.19321)
    light = dict(signal_to_noise=18.6, glow=1.7632, glow_width=0.69242)
    check_night(Night("metis_l_cvc", 29, 200419, usual, shift=(-0.00397, 0.00886), **light), 0.03)
