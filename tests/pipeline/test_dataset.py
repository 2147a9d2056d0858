import numpy as np
import pytest
from astropy.io import fits
from helpers import SAMPLES, assert_same, stored_sample
from vip_hci.objects import Dataset, PCABuilder

import vip_qacits as vq


@pytest.fixture
def dataset(night):
    cube, reference = night.cube.copy(), night.cube[:8].copy()
    cube[5] *= 0.2
    reference[2] = np.nan
    return vq.QacitsDataset(cube, angles=night.angles[:, None], fwhm=4.3, px_scale=0.027, cuberef=reference)


def assert_in_step(dataset, night, frames):
    assert len(dataset.cube) == dataset.n == len(frames)
    np.testing.assert_array_equal(dataset.angles, night.angles[frames])
    np.testing.assert_allclose(dataset.centering.star_xy, night.star_xy[frames], atol=0.15)


def test_from_frames_to_a_planet_through_vips_objects(dataset, night, measured):
    dataset.recenter("qacits", system="naco_lp")
    dataset.remove_badframes("qacits")
    assert_in_step(dataset, night, np.delete(np.arange(24), 5))
    expected = measured.recenter(night.cube)
    assert abs(dataset.cuberef - np.delete(expected[:8], 2, axis=0)).max() < 0.04 * expected.max()
    dataset.cuberef = None
    reduction = PCABuilder(dataset=dataset, ncomp=3, verbose=False, imlib="skimage", interpolation="bicubic").build()
    reduction.run()
    assert isinstance(dataset, Dataset)
    assert np.unravel_index(reduction.frame_final.argmax(), (64, 64)) == pytest.approx((41, 16.4), abs=1)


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
