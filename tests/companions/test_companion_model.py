"""`companion_frames` against direct propagation, VIP's conventions, and companions from another simulator."""

import dataclasses

import astropy.units as u
import hcipy
import numpy as np
import pytest
from astropy.io import fits
from helpers import made_up
from scipy import ndimage
from vip_hci.fm import cube_inject_companions

import vip_qacits as vq

NACO = vq.get_system("naco_lp")
SAMPLING, SIZE = NACO.sampling, 65
PSF = 1e6 * NACO.psf(size=41)


def pointed(tilts, size=SIZE, **changes):
    count = len(tilts)
    fields = dict(
        tilt=tilts,
        vortex_xy=np.tile([size // 2 + 0.3, size // 2 - 0.4], (count, 1)),
        jitter=np.zeros(count),
        leak=np.full(count, np.nan),
        flux=np.full(count, PSF.sum()),
        sampling=SAMPLING,
        frame_shape=(size, size),
    )
    return made_up(count, **fields | changes)


def propagated(centering, angles, separation, position_angle, system=NACO, **conditions):
    """The simulator's frames of a lone source where the companion is."""
    seen = np.radians(position_angle - np.asarray(angles))
    offsets = centering.tilt + separation * np.c_[-np.sin(seen), np.cos(seen)]
    scene = dict(tilt=offsets, vortex_xy=centering.vortex_xy, size=centering.frame_shape[0], seed=1)
    return vq.simulate_sequence(system, len(centering), vq.Conditions(flux=1e6, **conditions), **scene)


def mismatch(model, truth):
    return abs(model - truth).max() / truth.max()


@pytest.mark.parametrize("separation", [0.5, 1, 2.3, 6, 11, 15])
def test_it_is_the_propagated_image_at_each_frames_offset(separation, rng):
    centering, angles = pointed(rng.normal(0, 0.1, (2, 2)), size=131), rng.uniform(0, 360) + np.array([0, 9])
    model = vq.companion_frames(centering, PSF, angles, separation * SAMPLING, 40)
    assert mismatch(model, propagated(centering, angles, separation, 40).cube) < 0.01


@pytest.mark.parametrize("changes", [dict(mask="scalar_vortex"), dict(mask="fqpm", phase_step=2.8)])
def test_masks_that_treat_opposite_offsets_differently(changes):
    """Behind a lopsided stop, the image at one offset does not give that at the opposite one."""
    grid = NACO.lyot_stop.grid
    system = NACO.replace(lyot_stop=NACO.lyot_stop * (grid.x + 0.5 * grid.y < 2), bandwidth=0, **changes)
    centering, angles = pointed(np.zeros((2, 2))), np.array([0, 180])
    model = vq.companion_frames(centering, 1e6 * system.psf(size=41), angles, 0.8 * SAMPLING, 40, system=system)
    assert mismatch(model, propagated(centering, angles, 0.8, 40, system).cube) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("position_angle", [1, 40])
def test_a_four_quadrants_edges_reach_any_separation(position_angle):
    system, centering = NACO.replace(mask="fqpm", bandwidth=0), pointed([[0.05, 0.1]], size=131)
    model = vq.companion_frames(centering, 1e6 * system.psf(size=41), [0], 15 * SAMPLING, position_angle, system=system)
    assert mismatch(model, propagated(centering, [0], 15, position_angle, system).cube) < 0.03


def test_far_from_the_mask_it_is_where_vip_puts_a_companion():
    centering, angles = pointed(np.zeros((3, 2)), 131, vortex_xy=np.full((3, 2), 65)), np.array([-20.0, 5, 50])
    theirs = cube_inject_companions(np.zeros((3, 131, 131)), PSF, angles, 1, 44, theta=120 + 90)
    assert mismatch(vq.companion_frames(centering, PSF, angles, 44, 120), theirs) < 0.02
    in_units = vq.companion_frames(centering, PSF, np.radians(angles) * u.rad, 1.1 * u.arcsec, 120 * u.deg)
    assert mismatch(in_units, theirs) < 0.02


def test_each_frame_has_its_own_flux_and_jitter():
    jitter, flux = np.array([0.05, 0.15, 0.25]), np.array([1, 0.6, 1.3])
    centering = pointed(np.zeros((3, 2)), jitter=jitter, flux=flux * PSF.sum())
    truths = [propagated(centering[0], [0], 0.9, 70, jitter=width, subexposures=64) for width in jitter]
    model = vq.companion_frames(centering, truths[1].psf, np.zeros(3), 0.9 * SAMPLING, 70)
    for frame, truth, scale in zip(model, truths, flux):
        assert mismatch(frame, scale * truth.cube[0]) < 0.025


def test_a_psf_from_short_exposures_gets_the_jitter_of_the_frames():
    centering = pointed(np.zeros((1, 2)), jitter=[0.2])
    truth = propagated(centering, [0], 0.9, 70, jitter=0.2, subexposures=64)
    assert mismatch(vq.companion_frames(centering, PSF, [0], 0.9 * SAMPLING, 70), truth.cube) < 0.025


def test_the_static_aberration_of_the_fit_dims_one_side():
    terms = [[3, -1, 0.08, 0.01], [3, 3, -0.08, 0.01], [5, 1, 0.06, 0.01]]
    system = NACO.replace(rotation=30, bandwidth=0)
    x, y = system.pupil_grid.rotated(np.radians(-20)).coords
    own_axes = hcipy.CartesianGrid(hcipy.UnstructuredCoords([x, y]))
    phase = sum(value * hcipy.zernike(n, m, system.diameter, own_axes, False) for n, m, value, _ in terms)
    lit = system.pupil > 0.5
    slopes = np.linalg.lstsq(np.c_[x, y][lit], phase[lit], rcond=None)[0]
    phase = hcipy.Field(phase - np.c_[x, y] @ slopes, system.pupil_grid)
    found = dict(wavefront={"before_mask": {"zernike": terms}}, rotation=10)  # so the fit turned the pupil by 20
    centering = pointed(np.zeros((2, 2)), vortex_xy=np.full((2, 2), SIZE // 2), parameters=found)
    psf = 1e6 * system.psf(size=SIZE, phase=phase)
    truth = 1e6 * np.array([system.image((side, 0), size=SIZE, phase=phase) for side in (1.5, -1.5)])
    assert abs(truth[0].sum() / truth[1].sum() - 1) > 0.05
    assert mismatch(vq.companion_frames(centering, psf, [0, 180], 1.5 * SAMPLING, 270, system=system), truth) < 0.01


def test_poor_seeing_moves_light_from_the_core_to_the_halo():
    centering, levels = pointed(np.zeros((3, 2))), (0.05, 0.07, 0.09)
    stars = [propagated(centering[0], [0], 0, 0, ao_wfe=level, subexposures=32) for level in levels]
    window = np.s_[32 - 11 : 32 + 12, 32 - 11 : 32 + 12]
    leak = [star.cube[0][window].sum() / stars[1].psf[window].sum() for star in stars]
    model = vq.companion_frames(dataclasses.replace(centering, leak=leak), stars[1].psf, np.zeros(3), 3 * SAMPLING, 0)
    peaks = model.max(axis=(1, 2))
    marechal = np.exp(-4 * np.pi**2 * (np.square(levels) - 0.07**2))
    # Half of this halo lies outside the PSF's image, where nothing measures it.
    share = np.log(peaks / peaks[1])[::2] / np.log(marechal)[::2]
    assert ((share > 0.45) & (share < 1)).all()


def test_the_psf_may_be_off_centre_cropped_and_flawed():
    centering, angles = pointed([[0.1, 0]]), [0]
    psf = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(PSF), (0.4, -0.3))).real[9:35, 12:30]
    psf[3, 4], psf[12, 9] = np.nan, np.inf
    model = vq.companion_frames(centering, psf, angles, 1.5 * SAMPLING, 200)
    assert mismatch(model, propagated(centering, angles, 1.5, 200).cube) < 0.01


@pytest.mark.slow
def test_the_pupil_turns_from_frame_to_frame():
    keck, turns = vq.get_system("nirc2_lp"), [-14.0, 0, 14]
    centering = pointed(np.zeros((3, 2)), sampling=keck.sampling, pupil_angle=turns, system="nirc2_lp")
    truth = np.array([propagated(centering[0], [0], 1, 30, keck.replace(rotation=turn)).cube[0] for turn in turns])
    model = vq.companion_frames(centering, 1e6 * keck.psf(size=81), np.zeros(3), keck.sampling, 30)
    assert mismatch(model, truth) < 0.3 * mismatch(truth[::-1], truth)


def test_frames_that_were_not_measured():
    tilts, flags = [[0.1, 0], [np.nan] * 2, [np.nan] * 2], [0, vq.Flag.BAD_PIXELS, vq.Flag.NO_STAR]
    centering = pointed(tilts, flags=flags, flux=[PSF.sum(), np.nan, np.nan], jitter=[0, np.nan, np.nan])
    measured, unplaced, starless = vq.companion_frames(centering, PSF, np.zeros(3), 7, 0)
    assert mismatch(unplaced, measured) < 1e-5
    assert not starless.any()


def test_input_that_would_give_a_wrong_model():
    centering = pointed([[0, 0]])
    with pytest.raises(ValueError, match="frame's corner"):
        vq.companion_frames(centering, PSF, [0], 450, 0)
    with pytest.raises(ValueError, match="one angle for each"):
        vq.companion_frames(centering, PSF, [0, 1], 7, 0)
    with pytest.raises(TypeError, match="estimate_centering"):
        vq.companion_frames(PSF, PSF, [0], 7, 0)
    with pytest.raises(ValueError, match="exposure_ratio="):
        vq.companion_frames(centering, PSF / PSF.sum(), [0], 7, 0)
    with pytest.warns(vq.QacitsWarning, match="does not look like"):
        vq.companion_frames(centering, 1e6 * NACO.psf(sampling=2, size=41), [0], 7, 0)
    with pytest.warns(vq.QacitsWarning, match="four-quadrant"):
        vq.companion_frames(pointed([[0, 0]], pupil_angle=[9]), PSF, [0], 7, 45, system=NACO.replace(mask="fqpm"))


@pytest.mark.slow
def test_a_companion_from_another_propagator(data):
    path = data / "companions/naco_companion.fits"
    (cube, header), truth = fits.getdata(path, header=True), fits.getdata(path, "TRUTH")
    centering, place = vq.estimate_centering(cube, header["SYSTEM"]), (header["SEP"] * header["SAMPLING"], header["PA"])
    model = header["CONTRAST"] * vq.companion_frames(centering, fits.getdata(path, "PSF"), truth["angle"], *place)
    alone = fits.getdata(path, "COMPANION")
    assert (model * alone).sum() / (model**2).sum() == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(model - alone) < 0.08 * np.linalg.norm(alone)
