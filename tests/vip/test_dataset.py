import dataclasses
import inspect

import astropy.units as u
import hcipy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import SAMPLES, assert_same, made_up, stored_sample, true_centering
from scipy import ndimage
from vip_hci.objects import Dataset, PCABuilder
from vip_hci.psfsub import pca

import vip_qacits as vq
from vip_qacits.centering._fitted_system import record_of


@pytest.fixture
def untrained(night, monkeypatch):
    """Give the night's frames their truth in place of a fit, and flag those that were dimmed or blanked.

    The list that this gives gains the sampling of each call.
    """
    samplings = []

    def estimate(cube, system, binning=1, sampling=None, **_):
        samplings.append(sampling)
        frames = np.nan_to_num(cube[0] if cube.ndim == 4 else cube)
        same = frames[:, None, 30, 30] == night.cube[:, 30, 30]
        known = np.where(same.any(axis=1), same.argmax(axis=1), np.arange(len(frames)))
        optics = vq.get_system(system)
        truth = true_centering(night, system=optics.name, parameters=record_of(optics) | {"binning": binning})[known]
        return dataclasses.replace(truth, flags=vq.Flag.NO_STAR * ~same.any(axis=1))

    monkeypatch.setattr("vip_qacits.vip._dataset.estimate_centering", estimate)
    return samplings


@pytest.fixture
def dataset(night, untrained):
    cube, reference = night.cube.copy(), night.cube[:8].copy()
    cube[5] *= 0.2
    reference[2] = np.nan
    return vq.QacitsDataset(cube, angles=night.angles[:, None], fwhm=4.3, px_scale=0.027, cuberef=reference)


def assert_in_step(dataset, night, frames):
    assert len(dataset.cube) == dataset.n == len(frames)
    np.testing.assert_array_equal(dataset.angles, night.angles[frames])
    np.testing.assert_allclose(dataset.centering.star_xy, night.star_xy[frames], atol=0.15)


@pytest.mark.slow
def test_from_frames_to_a_planet_through_vips_objects(dataset, night):
    dataset.recenter("qacits", system="naco_lp")
    dataset.remove_badframes("qacits")
    assert_in_step(dataset, night, np.delete(np.arange(24), 5))
    expected = true_centering(night).recenter(night.cube)
    assert abs(dataset.cuberef - np.delete(expected[:8], 2, axis=0)).max() < 0.04 * expected.max()
    dataset.cuberef = None
    reduction = PCABuilder(dataset=dataset, ncomp=3, verbose=False, imlib="skimage", interpolation="bicubic").build()
    reduction.run()
    assert isinstance(dataset, Dataset)
    assert np.unravel_index(reduction.frame_final.argmax(), (64, 64)) == pytest.approx((41, 16.4), abs=1)


@pytest.mark.slow
def test_every_way_of_losing_frames_keeps_the_centering_in_step(dataset, night):
    dataset.remove_badframes("qacits", system="naco_lp", best=90)
    frames = dataset.good_indices
    assert len(frames) == 21
    dataset.drop_frames(2, 19, verbose=False)
    assert_in_step(dataset, night, frames := frames[1:19])
    dataset.remove_badframes("pxstats", window=5, plot=False, verbose=False)
    assert_in_step(dataset, night, frames[dataset.good_indices])
    dataset.subsample(2)
    assert (dataset.centering, len(dataset.angles)) == (None, len(dataset.cube))


def test_drop_frames_counts_as_vip_does(night):
    ours, theirs = (kind(night.cube.copy()) for kind in (vq.QacitsDataset, Dataset))
    for dataset in (ours, theirs):
        dataset.drop_frames(3, 7, verbose=False)
    np.testing.assert_array_equal(ours.cube, theirs.cube)


def test_mistakes_lose_nothing(dataset):
    with pytest.raises(ValueError, match="system="):
        dataset.recenter("qacits")
    with pytest.raises(ValueError, match="every frame"):
        dataset.remove_badframes("qacits", system="naco_lp", max_offset=1e-6)
    assert (len(dataset.cube), len(dataset.cuberef)) == (24, 8)


def test_save_and_load(dataset, tmp_path):
    dataset.recenter("qacits", system="naco_lp")
    dataset.injections_yx = [(1.0, 2.0)]
    dataset.save(tmp_path / "night")
    loaded = vq.QacitsDataset.load(tmp_path / "night")
    assert vars(loaded).keys() == vars(dataset).keys()
    for name, value in vars(dataset).items():
        (assert_same if name.startswith("centering") else np.testing.assert_equal)(getattr(loaded, name), value)
    loaded.remove_badframes("qacits")
    assert loaded.n == 23


def test_the_version_1_dataset_opens_whole():
    dataset = vq.QacitsDataset.load(SAMPLES / "dataset_v1.npz")
    assert_same(dataset.centering, stored_sample())
    assert (dataset.cube.shape, dataset.angles.tolist(), dataset.fwhm, dataset.psf) == (
        (6, 18, 21),
        [0, 1, 2, 3, 4, 5],
        4.5,
        None,
    )


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "trap.npz", _qacits_version=1, cube=np.array([print], object))
    with pytest.raises(ValueError, match="not a readable QacitsDataset"):
        vq.QacitsDataset.load(tmp_path / "trap.npz")


def test_a_column_of_angles_in_a_file(night, tmp_path):
    fits.writeto(tmp_path / "angles.fits", night.angles[:, None])
    dataset = vq.QacitsDataset(night.cube.copy(), angles=str(tmp_path / "angles.fits"))
    np.testing.assert_allclose(dataset.angles, night.angles, atol=1e-4)


def with_spots(side):
    """A dataset whose frames have a Gaussian exactly where its centering says that the star is."""
    parameters = {"instrument": {"sampling": [4.0, 0.1]}}
    centering = made_up(3, vortex_xy=np.tile([21.3, 17.6], (3, 1)), frame_shape=(side, side), parameters=parameters)
    y, x = np.indices((side, side))
    dataset = vq.QacitsDataset(np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 12) for a, b in centering.star_xy]))
    dataset.centering = centering
    return dataset


def assert_on_the_spots(dataset):
    spots = [ndimage.center_of_mass(frame**2)[::-1] for frame in dataset.cube]
    np.testing.assert_allclose(dataset.centering.star_xy, spots, atol=0.02)
    assert dataset.centering.frame_shape == dataset.cube.shape[1:] == (dataset.y, dataset.x)


@pytest.mark.parametrize("side", [40, 41])
@pytest.mark.parametrize("crop", [(30,), (31,), (24, (22, 17)), (25, (21, 18), True)], ids=str)
def test_the_centering_follows_a_crop(side, crop):
    dataset = with_spots(side)
    dataset.crop_frames(*crop)
    assert_on_the_spots(dataset)


@pytest.mark.parametrize("side", [40, 41])
@pytest.mark.parametrize("verbose", [False, True])
@pytest.mark.parametrize(("scale", "imlib"), [(2, "ndimage"), (0.7, "ndimage"), (1.5, "vip-fft"), (2, "vip-fft")])
def test_the_centering_follows_a_rescaling(side, scale, imlib, verbose):
    dataset = with_spots(side)
    dataset.rescale(scale, imlib, verbose=verbose)
    assert_on_the_spots(dataset)
    after = dataset.centering
    scaled = after.sampling, after.parameters["instrument"]["sampling"][0], after.star_err[0, 0], after.star_sys_err[1]
    np.testing.assert_allclose(scaled, np.array([4, 4, 0.03, 0.04]) * scale, rtol=0.04)
    assert after.sampling * after.pixel_scale == pytest.approx(100)


def test_only_the_rescaled_cube_gets_a_new_sampling(night, untrained):
    dataset = vq.QacitsDataset(night.cube[:4].copy(), cuberef=night.cube[4:8].copy())
    dataset.rescale(1.5, verbose=False)
    dataset.remove_badframes("qacits", system="naco_lp", tolerate="no_star")
    assert untrained == [pytest.approx(night.sampling * 95 / 63, rel=0.002), None]


@pytest.mark.accuracy
def test_rescaled_frames_are_measured_at_their_new_sampling(night, tmp_path):
    dataset = vq.QacitsDataset(night.cube[:4].copy(), cuberef=night.cube[4:8].copy())
    dataset.rescale(1.5, verbose=False)
    dataset.save(tmp_path / "night")
    dataset = vq.QacitsDataset.load(tmp_path / "night")
    dataset.recenter("qacits", system="naco_lp")
    assert dataset.centering.sampling == pytest.approx(night.sampling * 95 / 63, rel=0.002)
    assert dataset.centering_ref.sampling == night.sampling
    np.testing.assert_allclose(dataset.centering.tilt, night.tilt[:4], atol=0.04)


def test_stretched_frames_have_no_centering():
    dataset = with_spots(40)
    with pytest.warns(vq.QacitsWarning, match="stretched"):
        dataset.rescale((2, 1))
    assert dataset.centering is None


@pytest.mark.slow
def test_recentred_frames_are_not_measured_again(night, untrained, tmp_path):
    dataset, options = vq.QacitsDataset(night.cube[:6].copy()), dict(system="naco_lp", psf=night.psf, sampling=3.6)
    dataset.recenter("qacits", **options)
    dataset.save(tmp_path / "night")
    dataset, before = vq.QacitsDataset.load(tmp_path / "night"), dataset.centering.star_xy
    dataset.remove_badframes("qacits", nproc=1, imlib="vip-fft", estimator="fit", binning=1, **options)
    dataset.remove_badframes("qacits", system=vq.get_system("naco_lp", charge=2))
    with pytest.warns(vq.QacitsWarning, match="binning had no effect"):
        dataset.remove_badframes("qacits", binning=2)
    for other in ("nirc2_lp", vq.get_system("naco_lp", lyot_inner=0.3)):
        with pytest.raises(ValueError, match="not the one"):
            dataset.remove_badframes("qacits", system=other)
    with pytest.raises(ValueError, match="Unknown system"):
        dataset.remove_badframes("qacits", system="naco")
    with pytest.raises(TypeError, match="Did you mean 'max_offset'"):
        dataset.remove_badframes("qacits", max_ofset=0.1)
    np.testing.assert_array_equal(dataset.centering.star_xy, before)


def test_frames_that_have_not_moved_are_measured_with_new_arguments(night, untrained):
    dataset = vq.QacitsDataset(night.cube[:6].copy())
    dataset.remove_badframes("qacits", system="naco_lp")
    dataset.remove_badframes("qacits", system="naco_lp", binning=2)
    assert dataset.centering.parameters["binning"] == 2
    dataset.remove_badframes("qacits", system=vq.get_system("naco_lp", name="mine", pixel_scale=27.1))
    assert dataset.centering.system == "mine"


def test_frames_that_were_recentred_with_a_users_own_system_are_selected_with_it(night, untrained):
    dataset = vq.QacitsDataset(night.cube[:6].copy())
    dataset.recenter("qacits", system=vq.VortexSystem.annular(0.2, 0.3, 0.8))
    dataset.remove_badframes("qacits", system=vq.VortexSystem.annular(0.2, 0.3, 0.8), best=50)
    assert (dataset.n, len(untrained)) == (3, 1)
    with pytest.raises(ValueError, match="not the one"):
        dataset.remove_badframes("qacits", system=vq.VortexSystem.annular(0.2, 0.35, 0.8))


def test_an_older_files_system_is_checked_too():
    with pytest.raises(ValueError, match="not the one"):
        vq.QacitsDataset.load(SAMPLES / "dataset_v1.npz").remove_badframes("qacits", system="nirc2_lp")


def test_files_times_and_pupil_angles_are_kept(tmp_path):
    dataset = with_spots(40)
    known = dict(files=["a.fits", "é.fits", "c.fits"], times=60000.123456789 + np.arange(3), pupil_angle=[1, 2, 3])
    dataset.centering = dataclasses.replace(dataset.centering, **known)
    dataset.crop_frames(30)
    dataset.drop_frames(2, 3)
    dataset.save(tmp_path / "night")
    for name, values in known.items():
        assert list(getattr(vq.QacitsDataset.load(tmp_path / "night").centering, name)) == list(values[1:])


def test_arguments_with_units(tmp_path):
    degrees = np.array([-30.0, 0, 30])
    radians = np.radians(degrees) * u.rad
    fits.writeto(tmp_path / "angles.fits", radians.value, fits.Header({"BUNIT": "radian"}))
    for angles in (Table({"angle": radians})["angle"], list(radians), tmp_path / "angles.fits"):
        dataset = vq.QacitsDataset(np.zeros((3, 9, 9)), angles=angles, fwhm=100 * u.mas, px_scale=25 * u.mas / u.pix)
        np.testing.assert_allclose([*dataset.angles, dataset.fwhm, dataset.px_scale], [*degrees, 4, 0.025], rtol=1e-6)
        dataset.load_angles(angles)
        np.testing.assert_allclose(dataset.angles, degrees, rtol=1e-6)


def test_fields_in_a_dataset_and_in_the_steps(night, untrained):
    grid, system = hcipy.make_pupil_grid(64, 64 / night.sampling), vq.get_system("naco_lp", pixel_scale=15)
    images = [hcipy.Field(frame.ravel(), grid) for frame in night.cube[:6]]
    dataset = vq.QacitsDataset(images, cuberef=images, psf=hcipy.Field(night.psf.ravel(), grid))
    dataset.recenter("qacits", system=system)
    assert untrained == pytest.approx([night.sampling] * 2)
    assert dataset.psf.shape == (64, 64)
    for imlib in ("vip-fft", "ndimage-interp"):
        cube = vq.cube_recenter_qacits(images, dataset.centering, imlib=imlib)
        assert abs(cube - dataset.cube)[:, 8:-8, 8:-8].max() < 0.01 * cube.max()


@pytest.mark.slow
def test_rdi_with_spectral_cubes(night, untrained):
    cube, library = (np.stack([night.cube[part]] * 2) for part in (np.s_[:6], np.s_[6:18]))
    dataset = vq.QacitsDataset(cube, angles=night.angles[:6], cuberef=library)
    dataset.recenter("qacits", system="naco_lp", sampling=[night.sampling] * 2)
    dataset.remove_badframes("qacits", best=90)
    chosen = vq.closest_references(dataset.centering, dataset.centering_ref, 5)
    cube_ref = dataset.cuberef[..., chosen, :, :]
    assert cube_ref.shape == (2, 5, 64, 64)
    quick = dict(imlib="skimage", interpolation="bilinear", verbose=False)
    image = pca(dataset.cube, dataset.angles, cube_ref=cube_ref, ncomp=4, **quick)
    one_channel = pca(dataset.cube[0], dataset.angles, cube_ref=dataset.cuberef[0][chosen], ncomp=4, **quick)
    np.testing.assert_allclose(image, one_channel, atol=1e-4 * cube.max())
    with pytest.raises(ValueError, match="same channels"):
        vq.QacitsDataset(cube, cuberef=library[0]).recenter("qacits", system="naco_lp", sampling=[3.6, 3.7])


@pytest.mark.parametrize("name", ["crop_frames", "rescale", "derotate", "load_angles", "drop_frames", "subsample"])
def test_methods_keep_vips_arguments(name):
    methods = (getattr(kind, name) for kind in (vq.QacitsDataset, Dataset))
    ours, theirs = (inspect.signature(method).parameters.values() for method in methods)
    assert [(each.name, each.default) for each in ours] == [(each.name, each.default) for each in theirs]
