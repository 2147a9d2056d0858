"""Accuracy, errors and flags of the fit, on simulations."""

import dataclasses

import hcipy
import numpy as np
import pytest
from helpers import CALM, SCENE, given, ideal_cube, is_right_or_warned_of, rms, spiral
from scipy import ndimage

import vip_qacits as vq

KECK = vq.get_system("huby2015_keck")


def simulated(system=KECK, frames=24, seed=0, options=None, **changes):
    scene = SCENE | dict(vortex_xy=(24.4, 23.3), seed=seed) | (options or {})
    return vq.simulate_sequence(system, frames, dataclasses.replace(CALM, **changes), **scene)


def error(truth, system=KECK, cube=None, **options):
    found = vq.estimate_centering(truth.cube if cube is None else cube, system, **{"sampling": 4} | options)
    assert found.good.mean() > 0.85
    return rms((found.star_xy - truth.star_xy)[found.good]) / 4


@pytest.mark.slow
@pytest.mark.parametrize("knowledge", [given(KECK), {"sampling": 4}], ids=["given", "blind"])
def test_ideal_images_are_read_exactly_and_far_out(knowledge):
    tilts = np.r_[[[0, 0]], spiral(1.5, 30)]
    found = vq.estimate_centering(ideal_cube(KECK, np.r_[tilts, spiral(0.5, 20)]), KECK, **knowledge)[:31]
    miss = np.hypot(*(found.star_xy - 24 - 4 * tilts).T) / 4
    assert miss[:11].max() < 1e-3
    assert miss.max() < 0.01
    assert found.flags.tolist() == [0] * 11 + [found.flags[11]] + [vq.Flag.OFF_MASK] * 19


@pytest.mark.slow
def test_a_steady_vortex_is_found_and_held(night, measured):
    assert rms(measured.star_xy - night.star_xy) < 0.02 * night.sampling
    assert not np.ptp(measured.vortex_xy, axis=0).any()
    assert measured.good.all()


@pytest.mark.slow
def test_a_wandering_vortex_is_followed(rng):
    truth = simulated(options={"vortex_xy": rng.normal(24, 0.7, (24, 2))})
    found = vq.estimate_centering(truth.cube, KECK, sampling=4)
    assert rms(found.vortex_xy - truth.vortex_xy) < 0.1
    assert rms(found.star_xy - truth.star_xy) < 0.1


@pytest.mark.slow
def test_the_diagnostics_are_the_simulated_ones():
    truth = simulated(jitter=0.12, seeing_variation=0, ao_wfe=0, subexposures=16)
    found, window = vq.estimate_centering(truth.cube, KECK, sampling=4), np.s_[12:37, 12:37]
    assert np.median(found.jitter) == pytest.approx(0.12, rel=0.2)
    np.testing.assert_allclose(found.flux, truth.psf[window].sum(), rtol=0.08)
    np.testing.assert_allclose(found.leak, truth.cube[:, *window].sum(axis=(1, 2)) / truth.psf[window].sum(), rtol=0.1)
    assert np.median(found.misfit) == pytest.approx(1, abs=0.4)


@pytest.mark.accuracy
def test_the_errors_cover_the_truth():
    changing, common = [], []
    for seed in range(10):
        truth = simulated(seed=seed, correlation_frames=0)
        found = vq.estimate_centering(truth.cube, KECK, sampling=4)
        miss = found.star_xy - truth.star_xy
        changing.append((miss - miss.mean(axis=0)) / found.star_err)
        common.append(miss.mean(axis=0) / found.star_sys_err)
    assert 0.75 < np.std(changing) < 1.3
    assert 0.4 < np.sqrt(np.mean(np.square(common))) < 1.5


@pytest.mark.slow
def test_flags_name_their_reason_and_bad_frames_do_not_pull_the_rest(rng):
    truth = simulated(frames=30)
    clean, frame = vq.estimate_centering(truth.cube, KECK, sampling=4), truth.cube[0]
    holed, blotted = frame.copy(), frame.copy()
    holed[16:30, 18:32] = np.nan
    blotted += ndimage.gaussian_filter(rng.normal(size=frame.shape), 1.2) * frame.max() * 0.5
    bad = [
        (vq.Flag.OFF_MASK, simulated(frames=1, options={"tilt": (0.8, -0.5)}).cube[0]),
        (vq.Flag.OPEN_LOOP, simulated(frames=1, ao_wfe=0.25, subexposures=64).cube[0]),
        (vq.Flag.NO_STAR, 0.3 * frame),
        (vq.Flag.NO_STAR, rng.normal(0, 200, frame.shape)),
        (vq.Flag.NO_STAR, 0 * frame),
        (vq.Flag.SATURATED, frame.clip(max=0.15 * frame.max())),
        (vq.Flag.BAD_PIXELS, holed),
        (vq.Flag.BAD_PIXELS, frame * np.nan),
        (vq.Flag.POOR_FIT, blotted),
    ]
    found = vq.estimate_centering([*truth.cube, *(image for _, image in bad)], KECK, sampling=4)
    assert not found.flags[:30].any()
    assert [found.flags[index] & flag for index, (flag, _) in enumerate(bad, 30)] == [flag for flag, _ in bad]
    assert np.isnan(found.star_xy[[33, 34, 37]]).all()
    np.testing.assert_allclose(found.star_xy[:30], clean.star_xy, atol=clean.star_sys_err.min())


@pytest.mark.accuracy
@pytest.mark.parametrize(
    "trouble",
    [
        dict(jitter=(0.18, 0.03), subexposures=16),
        dict(wind=0.7, ao_wfe=0.05),
        dict(star_diameter=0.4, subexposures=16),
        dict(options={"companions": [(2, 40, 0.01)], "field_rotation": 50}),
        dict(options={"companions": [(2, 200, 0.01)]}),
    ],
    ids=["elongated jitter", "wind", "resolved star", "turning companion", "still companion"],
)
def test_it_holds_up_on_a_real_night(trouble):
    assert error(simulated(**trouble)) < 0.025


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("system", "limit"), [(KECK.replace(charge=4), 0.03), (vq.get_system("yacadire", leakage=0.002), 0.06)]
)
def test_other_coronagraphs(system, limit):
    assert error(simulated(system), system) < limit


@pytest.mark.slow
def test_ideal_images_of_a_clear_pupil():
    tilts, system = spiral(0.5, 20), vq.get_system("yacadire")
    found = vq.estimate_centering(ideal_cube(system, tilts), system, sampling=4)
    # The image is of second order in the tilt, so the sign of a very small one is a guess that its error allows for.
    assert abs(found.tilt - tilts)[4:].max() < 0.015
    assert (np.hypot(*(found.tilt - tilts).T) < 3 * np.hypot(*found.star_err.T) / 4 + 1e-3).all()


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore:The star is so faint")
def test_a_star_that_a_clear_pupil_nulls_is_still_fitted(rng):
    tilts, system = rng.normal(0, 0.03, (8, 2)), vq.get_system("yacadire", charge=6, leakage=0)
    found = vq.estimate_centering(ideal_cube(system, tilts), system, **given(system))
    assert found.good.all()
    assert rms(4 * (found.tilt - tilts) / np.hypot(found.star_err, found.star_sys_err)) / np.sqrt(2) < 2.5


@pytest.mark.slow
def test_one_frame_has_an_honest_error():
    truth = simulated(frames=1)
    found = vq.estimate_centering(truth.cube[0], KECK, sampling=4)
    assert (abs(found.star_xy - truth.star_xy) < 3 * found.star_err).all()
    assert found.star_err.max() < 0.2


@pytest.mark.accuracy
def test_a_sampling_a_little_off_is_measured():
    truth = simulated()
    found = vq.estimate_centering(truth.cube, KECK, sampling=4 * 1.03)
    assert found.parameters["instrument"]["sampling"][0] == pytest.approx(4, rel=0.005)
    assert rms(found.star_xy - truth.star_xy) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("level", [None, "given"])
def test_a_saturated_core_is_left_out_with_a_warning(level):
    truth = simulated()
    ceiling = 0.5 * np.median(truth.cube.max(axis=(1, 2)))
    cube = truth.cube.clip(max=ceiling) * (1 if level is None else np.linspace(0.998, 1.002, 49))
    with pytest.warns(vq.QacitsWarning, match="saturated"):
        assert error(truth, cube=cube, saturation=level and 0.99 * ceiling) < 0.025


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
def test_a_vortex_lost_among_speckles_is_right_or_warned_of():
    system = vq.get_system("naco_lp", charge=4)
    truth = simulated(system, 16, jitter=0.17, static_wfe=0.03, varying_wfe=0.01, ao_wfe=0.07)
    found = vq.estimate_centering(truth.cube, system, sampling=4)
    assert is_right_or_warned_of(found, truth.star_xy, "vague_vortex", "large_aberration")


@pytest.mark.slow
def test_the_wrong_instrument_is_called_out():
    truth = simulated(vq.get_system("nirc2_lp"), 8, options={"sampling": None, "size": 81, "vortex_xy": (40, 40)})
    with pytest.warns(vq.QacitsWarning) as caught:
        found = vq.estimate_centering(truth.cube, "naco_lp")
    assert any("Check the system" in str(item.message) for item in caught)
    assert found.warnings


VECTOR = vq.VortexSystem(hcipy.make_vlt_aperture(normalized=True), hcipy.make_obstructed_circular_aperture(0.9, 0.25))
SCALAR = VECTOR.replace(mask="scalar_vortex")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "described", "words"), [(VECTOR, SCALAR, "both circular"), (SCALAR, VECTOR, "one circular")]
)
def test_the_other_kind_of_vortex_is_called_out_and_fitted(true, described, words):
    with pytest.warns(vq.QacitsWarning, match=words):
        assert error(simulated(true, 10), described) < 0.025


@pytest.mark.slow
def test_without_aberrations_either_kind_of_vortex_will_do():
    tilts = spiral(0.2, 8)
    found = vq.estimate_centering(ideal_cube(SCALAR, tilts), SCALAR, sampling=4)
    assert not found.warnings
    assert rms(found.star_xy - 24 - 4 * tilts) < 0.01


@pytest.mark.slow
def test_a_normalised_psf_is_ignored_with_a_warning(night, measured):
    with pytest.warns(vq.QacitsWarning, match="flux scale"):
        found = vq.estimate_centering(night.cube, "naco_lp", psf=night.psf / night.psf.sum())
    np.testing.assert_allclose(found.star_xy, measured.star_xy)


@pytest.mark.slow
@pytest.mark.parametrize("vortex", [None, (32, 32)])
@pytest.mark.parametrize("kind", ["noise", "zeros", "NaN", "slope", "no vortex", "blob"])
def test_a_cube_without_a_coronagraphic_star_is_refused(night, rng, kind, vortex):
    noise = rng.normal(0, 200, (6, 64, 64))
    cube = {
        "noise": noise,
        "zeros": 0 * noise,
        "NaN": np.nan * noise,
        "slope": noise + 500 * np.arange(64),
        "no vortex": noise + night.psf,
        "blob": noise + 1e6 * np.exp(-((np.indices((64, 64)) - 32) ** 2).sum(axis=0) / 8),
    }[kind]
    with pytest.raises(ValueError, match="No coronagraphic star"):
        vq.estimate_centering(cube, "naco_lp", vortex_xy=vortex)


@pytest.mark.accuracy
def test_a_very_faint_star_is_found_and_binning_sharpens_it():
    truth = simulated(frames=8, drift=0, noise=None)
    cube = np.repeat(truth.cube, 60, axis=0)
    cube += np.random.default_rng(1).normal(0, 1.5 * cube.max(), cube.shape)
    assert rms(vq.estimate_centering(cube, KECK, sampling=4).star_xy - truth.star_xy[0]) < 1
    assert rms(vq.estimate_centering(cube, KECK, sampling=4, binning=60).star_xy - truth.star_xy[0]) < 0.5


@pytest.mark.accuracy
def test_the_errors_of_binned_frames_hold_their_motion():
    truth = simulated(frames=60)
    found = vq.estimate_centering(truth.cube, KECK, sampling=4, binning=4)
    assert 0.5 < rms((found.star_xy - truth.star_xy) / found.star_err) / np.sqrt(2) < 2


@pytest.mark.accuracy
def test_a_dead_channel_is_left_out_and_a_displaced_one_is_pointed_out(night, measured):
    with pytest.warns(vq.QacitsWarning, match="Channel 1 shows no star"):
        found = vq.estimate_centering(np.array([night.cube, np.nan * night.cube]), "naco_lp")
    np.testing.assert_allclose(found.star_xy, measured.star_xy)
    with pytest.warns(vq.QacitsWarning, match=r"up to (2\.0|1\.9)\d pixels apart"):
        found = vq.estimate_centering(np.array([night.cube, np.roll(night.cube, 2, axis=2)]), "naco_lp")
    assert found.star_sys_err[0] == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="No coronagraphic star"):
        vq.estimate_centering(np.zeros((2, *night.cube.shape)), "naco_lp")


@pytest.mark.accuracy
def test_channels_share_one_pointing():
    offsets, samplings = spiral(0.6, 12), np.array([3.5, 4, 4.6])
    scenes = [dict(tilt=offsets / sampling, sampling=sampling) for sampling in samplings]
    cube = np.array([simulated(frames=12, drift=0, options=scene).cube for scene in scenes])
    cube[0, 3] = cube[:2, 5] = np.nan
    found = vq.estimate_centering(cube, KECK, sampling=samplings)
    assert np.flatnonzero(~found.good).tolist() == [5]
    assert rms((found.star_xy - offsets - (24.4, 23.3))[found.good]) < 0.06
    assert found.sampling == pytest.approx(samplings.mean())
    np.testing.assert_array_equal(found.recenter(cube)[2], found.recenter(cube[2]))
    with pytest.raises(ValueError, match="3 channels"):
        vq.estimate_centering(cube, KECK, sampling=samplings[:2])


@pytest.mark.accuracy
def test_the_vortex_is_found_from_its_glow(rng):
    # What the mask takes from a uniform sky behind the pupil, it gives to the warm surroundings.
    system, grid = vq.VortexSystem.annular(0.24, 0.35, 0.8, pupil_pixels=64), np.arange(-7, 7.1, 0.5)
    tilts = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    frame = [system._train.frame(tilts, (49, 49), np.array([26.3, 21.6]), 4, False, masked=m) for m in (False, True)]
    glow = frame[0] - frame[1]
    sky = 1e4 + 3 * np.arange(49) + 300 * glow / glow.max() + rng.normal(0, 10, (20, 49, 49))
    sky[:, 10, 12] = 1e6
    vortex, spread = vq.find_vortex(sky, system, sampling=4)
    np.testing.assert_allclose(vortex, (26.3, 21.6), atol=0.05)
    assert (spread < 0.05).all()
    with pytest.raises(ValueError, match="No glow"):
        vq.find_vortex(rng.normal(size=(49, 49)), system, sampling=4)


@pytest.mark.slow
@pytest.mark.parametrize("pixels", [1, 4])
def test_a_jump_of_the_vortex_in_one_frame_is_no_tilt(night, measured, pixels):
    cube = night.cube.copy()
    cube[9] = np.roll(cube[9], pixels, axis=1)
    found = vq.estimate_centering(cube, "naco_lp")
    assert found.good.all()
    np.testing.assert_allclose(found.star_xy[9], night.star_xy[9] + (pixels, 0), atol=0.12)


@pytest.mark.slow
def test_a_given_vortex_is_checked_although_its_glow_is_given_too(night):
    vortex = night.vortex_xy[0]
    found = vq.estimate_centering(night.cube[:8], "naco_lp", vortex_xy=vortex, glow=[[0, *vortex, 0.1]])
    assert rms(found.star_xy - night.star_xy[:8]) < 0.03 * night.sampling


@pytest.mark.slow
def test_a_vortex_counted_from_one_is_disputed(night):
    with pytest.warns(vq.QacitsWarning) as caught:
        found = vq.estimate_centering(night.cube, "naco_lp", vortex_xy=night.vortex_xy + 1)
    assert any("one less than in DS9" in str(item.message) for item in caught)
    np.testing.assert_allclose(found.star_sys_err, 1, atol=0.15)


@pytest.mark.slow
def test_a_frame_without_the_mask_is_flagged(night):
    cube = night.cube.copy()
    cube[5] = night.psf
    assert vq.estimate_centering(cube, "naco_lp").flags.tolist() == [0] * 5 + [vq.Flag.OFF_MASK] + [0] * 18


@pytest.mark.parametrize("width", [0.4, 0.9])
def test_a_glow_of_another_shape_is_found(rng, width):
    y, x = np.indices((64, 64))
    sky = 5000 * np.exp(-((x - 30.3) ** 2 + (y - 33.6) ** 2) / (2 * (4 * width) ** 2)) + rng.normal(1e4, 20, x.shape)
    np.testing.assert_allclose(vq.find_vortex(sky, KECK, sampling=4)[0], (30.3, 33.6), atol=0.02)


def test_a_star_is_not_taken_for_the_glow(night):
    with pytest.raises(ValueError, match=r"show a star|No glow"):
        vq.find_vortex(night.cube[:4] + 1e4, "naco_lp")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sensor learned from 1")
def test_a_star_just_beside_a_given_vortex_is_not_taken_for_a_companion():
    system = vq.VortexSystem.annular(0, 0, 0.85, charge=4)
    scene = dict(size=49, sampling=3)
    frame = np.random.default_rng(0).poisson(1e12 * system.image((0.4, -0.25), **scene)).astype(float)
    sensor = vq.TiltSensor(system, (24, 24), sampling=3, psf=1e12 * system.psf(**scene))
    np.testing.assert_allclose(sensor(frame).tilt, (0.4, -0.25), atol=0.02)
