"""Reference libraries and their subtraction, on frames whose vortex, star and flux are known."""

import dataclasses

import numpy as np
import pytest
from helpers import made_up
from vip_hci.psfsub import pca

import vip_qacits as vq


def blob(shape, xy, width=2.0):
    y, x = np.indices(shape)
    return np.exp(-((x - xy[0]) ** 2 + (y - xy[1]) ** 2) / (2 * width**2))


def night_of(rng, shape, vortex, flux, count=8, **changes):
    """Three patterns that are fixed to the vortex, in random strengths, and a star that wanders."""
    patterns = np.array([blob(shape, np.add(vortex, offset)) for offset in [(3, 0), (-2, 2), (0, -4)]])
    cube = flux * np.tensordot(rng.uniform(0.5, 1, (count, 3)), patterns, 1)
    fields = dict(vortex_xy=np.tile(vortex, (count, 1)), tilt=rng.normal(0, 0.2, (count, 2)), frame_shape=shape)
    return cube, made_up(count, **fields | dict(flux=np.full(count, flux)) | changes)


@pytest.fixture
def library(rng):
    return vq.reference_library([night_of(rng, (50, 50), (22.3, 26.6), 1e3), night_of(rng, (61, 70), (40.5, 28), 1e7)])


def test_nights_of_any_size_come_onto_one_scale_and_one_vortex(library):
    assert library.frames.shape == (16, 51, 51)
    assert list(library.nights) == ["night 0"] * 8 + ["night 1"] * 8
    patterns = np.array([blob((51, 51), np.add(25, offset)).ravel() for offset in [(3, 0), (-2, 2), (0, -4)]])
    strengths, misfit = np.linalg.lstsq(patterns.T, library.frames.reshape(16, -1).T, rcond=None)[:2]
    assert misfit.max() < 1e-5
    assert ((strengths > 0.499) & (strengths < 1.001)).all()


@pytest.mark.parametrize("shape", [(48, 48), (45, 64), (80, 81)])
def test_the_starlight_goes_and_a_companion_ends_beside_the_middle_pixel(library, rng, shape):
    cube, centering = night_of(rng, shape, (shape[1] / 2 - 1.2, shape[0] / 2 + 0.7), 1e5)
    cube += [50 * blob(shape, np.add(star, (-4, 13))) for star in centering.star_xy]
    residuals = vq.subtract_references(cube, centering, library, ncomp=3)
    expected = 50 * blob(shape, (shape[1] // 2 - 4, shape[0] // 2 + 13))
    assert residuals.shape == cube.shape
    assert abs(residuals - expected).max() < 3


def test_with_the_star_on_the_vortex_it_is_vips_rdi(rng):
    still = dict(tilt=np.zeros((8, 2)))
    references, cube = rng.normal(size=(2, 8, 21, 21))
    centering = night_of(rng, (21, 21), (10, 10), 1.0, **still)[1]
    ours = vq.subtract_references(cube, centering, vq.reference_library([(references, centering)]), ncomp=4)
    options = dict(scaling="spat-mean", imlib="skimage", interpolation="bicubic", full_output=True, verbose=False)
    np.testing.assert_allclose(ours, pca(cube, np.zeros(8), cube_ref=references, ncomp=4, **options)[3], atol=1e-4)


@pytest.mark.parametrize("ncomp", [3, None])
def test_a_level_in_the_library_or_the_target_is_not_taken_for_starlight(rng, ncomp):
    (references, theirs), (cube, centering) = (night_of(rng, (41, 41), (20, 20), 1e3) for _ in range(2))
    library = vq.reference_library([(references + rng.uniform(0, 300, (8, 1, 1)), theirs)])
    assert abs(vq.subtract_references(cube - 70, centering, library, ncomp=ncomp)).max() < 0.01


def test_the_components_of_a_large_library_are_those_of_a_full_svd(rng):
    patterns = rng.normal(size=(150, 21, 21)) / np.arange(1, 151)[:, None, None]
    references, cube = np.tensordot(rng.normal(size=(2, 200, 150)), patterns, 1)
    centering = night_of(rng, (21, 21), (10, 10), 1.0, count=200, tilt=np.zeros((200, 2)))[1]
    ours = vq.subtract_references(cube[:5], centering[:5], vq.reference_library([(references, centering)]))
    references, cube = ((each - each.mean(axis=(1, 2), keepdims=True)).reshape(200, -1) for each in (references, cube))
    components = np.linalg.svd(references, full_matrices=False)[2][:10]
    np.testing.assert_allclose(ours.reshape(5, -1), cube[:5] - cube[:5] @ components.T @ components, atol=1e-3)


@pytest.mark.parametrize("form", ["one image", "one for each frame", "north up"])
def test_excluded_pixels_lose_their_starlight_and_keep_their_signal(library, rng, form):
    shape = (44, 49)
    cube, centering = night_of(rng, shape, (22.6, 23.1), 1e3)
    angles = np.zeros(8) if form == "one image" else np.linspace(-70, 100, 8)
    places = 5 * np.c_[np.sin(np.radians(angles)), np.cos(np.radians(angles))]  # due north, after VIP's derotation
    cube += [300 * blob(shape, xy, 1.2) for xy in centering.star_xy + places]
    signal = np.array([300 * blob(shape, xy, 1.2) for xy in np.add((24, 22), places)])
    options = {
        "one image": dict(exclude=signal[0] > 1),
        "one for each frame": dict(exclude=signal > 1),
        "north up": dict(exclude=300 * blob((21, 21), (10, 15), 1.2) > 1, angles=angles),
    }[form]
    assert abs(vq.subtract_references(cube, centering, library, **options) - signal).max() < 3
    assert abs(vq.subtract_references(cube, centering, library) - signal).max() > 30


def test_missing_pixels_and_bad_frames_do_not_spread(rng):
    references, theirs = night_of(rng, (41, 41), (20, 20), 1e3, flags=np.arange(8) == 2)
    references[2] = 1e9
    references[3, 5, 30] = np.nan
    library = vq.reference_library([(references, theirs)])
    cube, centering = night_of(rng, (41, 41), (20, 20), 1e3)
    cube[0, 19:22, 22:24] = np.nan
    cube[1] = np.nan
    assert len(library) == 7
    assert abs(vq.subtract_references(cube, centering, library, ncomp=3)).max() < 0.01


def test_hot_pixels_leave_no_ringing(library, rng):
    cube, centering = night_of(rng, (41, 41), (20.4, 19.7), 1e3)
    cube += rng.normal(size=cube.shape)
    clean = vq.subtract_references(cube, centering, library, ncomp=3)
    cube[2, 30, 11] = cube[5, 8, 25:27] = 1e5
    assert abs(vq.subtract_references(cube, centering, library, ncomp=3) - clean).max() < 5


def test_closest_references_index_the_library(library):
    target = made_up(2, tilt=library.tilt[[3, 12]], jitter=library.jitter[[3, 12]])
    chosen = vq.closest_references(target, library, 2)
    assert list(chosen) == [3, 12]
    np.testing.assert_array_equal(library[chosen].frames, library.frames[[3, 12]])


def test_nights_that_do_not_match_are_refused_by_name(library, rng):
    cube, centering = night_of(rng, (41, 41), (20, 20), 1e3, system="nirc2_lp")
    for changes, message in [
        (dict(sampling=4.9), "HD 2 has another sampling than HD 1"),
        (dict(system="nirc2_lp_fixedhex"), "HD 2 has another Lyot stop than HD 1"),
        (dict(system="miri_f1140c"), "HD 2 has another mask"),
        (dict(flags=np.ones(8)), "HD 2 cannot be used. No frame is good"),
        (dict(frame_shape=(40, 40)), "HD 2 cannot be used. The cube has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            vq.reference_library({"HD 1": (cube, centering), "HD 2": (cube, dataclasses.replace(centering, **changes))})
    named = dataclasses.replace(centering, sampling=5, files=["n0042.fits"] * 8)
    with pytest.raises(ValueError, match=r"night 1 \(n0042.fits\) has another sampling"):
        vq.reference_library([(cube, centering), (cube, named)])
    with pytest.raises(ValueError, match="the target has another Lyot stop than the library"):
        vq.subtract_references(cube, centering, library)


def test_a_stop_that_only_the_frames_show_to_differ_is_refused(rng):
    def night(diameter):
        return night_of(rng, (41, 41), (20, 20), 1e3, parameters={"instrument": {"stop_outer": [diameter, 0.004]}})

    with pytest.raises(ValueError, match=r"HD 3 has another Lyot stop than HD 1 .* 0\.800 D"):
        vq.reference_library({"HD 1": night(0.85), "HD 2": night(0.84), "HD 3": night(0.8)})


def test_a_background_that_only_one_side_has_lost_is_refused(rng):
    unknown, lost, kept = (
        night_of(rng, (41, 41), (20, 20), 1e3, parameters={"background_subtracted": state})
        for state in (None, True, False)
    )
    with pytest.raises(ValueError, match="subtracted from night 1 but not from night 2"):
        vq.reference_library([unknown, lost, kept])
    with pytest.raises(ValueError, match="subtracted from the target but not from the library"):
        vq.subtract_references(*lost, vq.reference_library([unknown, kept]))
    assert abs(vq.subtract_references(*unknown, vq.reference_library([kept]))).max() < 0.01


def test_other_input_that_cannot_be_used(library, rng):
    cube, centering = night_of(rng, (41, 41), (20, 20), 1e3)
    with pytest.raises(TypeError, match="pair"):
        vq.reference_library((cube, centering))
    with pytest.raises(ValueError, match="no nights"):
        vq.reference_library([])
    with pytest.raises(TypeError, match="reference_library"):
        vq.subtract_references(cube, centering, cube)
    with pytest.raises(ValueError, match="too few for ncomp=17"):
        vq.subtract_references(cube, centering, library, ncomp=17)
    for options, message in [
        (dict(method="dither"), "method"),
        (dict(exclude=np.zeros((40, 41), bool)), "exclude= has shape"),
        (dict(exclude=np.zeros((3, 41, 41), bool), angles=np.zeros(8)), "exclude= has shape"),
        (dict(exclude=blob((41, 41), (20, 20))), "True or 1"),
        (dict(exclude=np.ones((61, 61)), angles=np.zeros(8)), "Make exclude= smaller"),
    ]:
        with pytest.raises(ValueError, match=message):
            vq.subtract_references(cube, centering, library, **options)
