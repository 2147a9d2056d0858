"""Cubes as astronomers have them give the clean cube's answer; and a changed cube changes it only as it should."""

import gc

import astropy.units as u
import dask.array
import h5py
import numpy as np
import pytest
import zarr
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from helpers import rms

import vip_qacits as vq
from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.frames._cube import as_array


def star(cube, **options):
    found = vq.estimate_centering(cube, "naco_lp", **options)
    assert found.good.all()
    return found.star_xy


def with_hidden_junk(cube, masked):
    mask = np.zeros(cube.shape, bool)
    mask[:, 30, 28] = mask[3, 35, 33] = True
    return masked(np.where(mask, cube * 1.04, cube), mask=mask)


FORMS = {
    "big-endian": lambda cube: cube.astype(">f8"),
    "integer": lambda cube: np.round(cube).astype(">i4"),
    "unsigned": lambda cube: np.round(cube / cube.max() * 60000 + 1000).astype(np.uint16),
    "half precision": lambda cube: (cube / cube.max()).astype(np.float16),
    "Fortran order": np.asfortranarray,
    "units": lambda cube: cube * u.adu,
    "list": list,
    "list of CCDData": lambda cube: [CCDData(frame, unit="adu") for frame in cube],
    "masked": lambda cube: with_hidden_junk(cube, np.ma.array),
    "masked Quantity": lambda cube: with_hidden_junk(cube, lambda values, mask: Masked(values * u.adu, mask)),
    "tiny": lambda cube: cube * np.float32(1e-30),
    "huge": lambda cube: cube.astype(float) * 1e100,
    "background": lambda cube: cube.astype(float) + 1e9,
    "changing background": lambda cube: cube + 1e6 * np.arange(24)[:, None, None],
    "dask": lambda cube: dask.array.from_array(cube, chunks=(5, 32, 32)),
    "zarr": lambda cube: zarr.array(np.array(cube), chunks=(5, 32, 32)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_cube_are_read_alike(night, form):
    def pattern(cube):
        values = cube.astype(float) - np.median(cube[:, :8], axis=(1, 2), keepdims=True)
        return values / np.nanmax(values)

    found = pattern(as_array(FORMS[form](night.cube)))
    assert np.isnan(found).sum() == 25 * form.startswith("masked")
    assert np.nanmax(abs(found - pattern(night.cube))) < 1e-3


# The other forms give the fit the same floats, or are milder cases of these.
HARDEST = ("masked Quantity", "tiny", "huge", "background")


@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=pytest.mark.slow if form in HARDEST else pytest.mark.accuracy) for form in FORMS]
)
def test_forms_of_one_cube(night, measured, form):
    np.testing.assert_allclose(star(FORMS[form](night.cube)), measured.star_xy, atol=0.01)


@pytest.mark.slow
def test_a_steep_background_moves_the_star_by_less_than_its_error(night, measured):
    """The search then starts from another place, so the result is not the same to the last digit."""
    moved = star(night.cube + 2e4 * np.arange(64) - 1e4 * np.arange(64)[:, None]) - measured.star_xy
    np.testing.assert_array_less(abs(moved.mean(axis=0)), measured.star_sys_err)
    np.testing.assert_allclose(moved - moved.mean(axis=0), 0, atol=0.01)


def test_files_on_disk_are_read_and_written_in_place(night, measured, tmp_path):
    np.save(tmp_path / "cube.npy", night.cube)
    expected = measured.recenter(night.cube)
    with h5py.File(tmp_path / "pynpoint.hdf5", "w") as file:
        pairs = [
            (
                np.load(tmp_path / "cube.npy", mmap_mode="r"),
                np.memmap(tmp_path / "out", "f4", "w+", shape=(24, 64, 64)),
            ),
            (file.create_dataset("in", data=night.cube), file.create_dataset("out", (24, 64, 64), "f4")),
            (dask.array.from_array(night.cube), zarr.zeros((24, 64, 64), chunks=(7, 64, 64), dtype="f4")),
        ]
        for source, target in pairs:
            np.testing.assert_array_equal(as_array(source), night.cube)
            assert measured.recenter(source, out=target) is target
            np.testing.assert_array_equal(target[:], expected)


class Watched:
    """A cube that counts the pixels that are read."""

    def __init__(self, frames):
        self.frames, self.shape, self.dtype, self.reads = frames, frames.shape, frames.dtype, []

    def __getitem__(self, key):
        self.reads.append(self.frames[key].size)
        return self.frames[key]


@pytest.mark.slow
def test_only_the_pixels_near_the_vortex_are_read(night):
    big = np.zeros((2000, 200, 200), np.float32)
    big[:, 20:84, 100:164] = np.resize(night.cube, (2000, 64, 64))
    cube = Watched(big)
    assert rms(star(cube)[:24] - night.star_xy - (100, 20)) < 0.08
    assert sum(cube.reads) < 0.08 * big.size  # a window is 0.04 of a frame
    assert max(cube.reads) < 1.2e6  # one chunk


@pytest.mark.slow
def test_an_uncropped_frame_with_hot_pixels(night, measured, rng):
    big = rng.normal(5e4, 200, (24, 1024, 1024)).astype(np.float32)
    big[:, 800:864, 130:194] = night.cube + 5e4
    big[:, *rng.integers(0, 1024, (2, 3000))] = 100 * night.cube.max()
    np.testing.assert_allclose(star(big) - (130, 800), measured.star_xy, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("window", [np.s_[8:55, 3:], np.s_[20:45, 19:44], np.s_[22:, :43]], ids=str)
def test_crops(night, window):
    found = star(night.cube[:, *window]) + [part.start or 0 for part in window[::-1]]
    assert rms(found - night.star_xy) < 0.09


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nod", "random", "one stray frame"])
def test_dithers_of_many_pixels(night, rng, kind):
    moves = {
        "nod": np.outer(np.arange(24) % 2, (30, 0)),
        "random": rng.integers(-25, 25, (24, 2)),
        "one stray frame": np.outer(np.arange(24) == 5, (4, -17)),
    }[kind]
    wide = np.pad(night.cube, ((0, 0), (30, 30), (30, 30)))
    cube = [np.roll(frame, move[::-1], (0, 1)) for frame, move in zip(wide, moves)]
    # A vortex that moves must be fitted in each frame, which costs precision.
    found = vq.estimate_centering(cube, "naco_lp")
    assert found.good.mean() > 0.9
    assert rms((found.star_xy - moves - 30 - night.star_xy)[found.good]) < (0.06 if kind == "one stray frame" else 0.16)


@pytest.mark.slow
def test_nan_pixels_borders_and_cosmic_rays(night, measured, rng):
    cube = night.cube.copy()
    cube[rng.random(cube.shape) < 0.01] = np.nan
    cube[:, :12] = cube[:, :, -13:] = np.nan
    cube[2, 33, 34] = np.inf
    cube[4, 31, 30], cube[6, 34, 29:32], cube[8, 30:32, 33:35], cube[9, 33, 30] = 3e7, 1e8, 2e7, -1e7
    cube[10, 32, 32] = 1e30
    np.testing.assert_allclose(star(cube), measured.star_xy, atol=0.02)


@pytest.mark.accuracy
def test_reversing_shifting_and_scaling(night, measured, rng):
    # Any other order would change the errors' correlation in time, which the fit measures.
    move = rng.integers(-6, 7, 2)
    cube = np.roll(night.cube[::-1], move[::-1], (1, 2)) * 10.0 ** rng.uniform(-6, 6)
    np.testing.assert_allclose(star(cube) - move, measured.star_xy[::-1], atol=0.02)


@pytest.mark.accuracy
def test_mirroring_and_transposing():
    truth = vq.simulate_sequence(
        "huby2015_keck", 12, vq.Conditions(drift=0.08, static_wfe=0.015, noise=30), seed=1, sampling=4, size=49
    )
    plain, mirrored, transposed = (
        vq.estimate_centering(cube, "huby2015_keck", sampling=4)
        for cube in (truth.cube, truth.cube[:, :, ::-1], truth.cube.swapaxes(1, 2))
    )
    # The fit starts from a random wavefront that does not follow the frames, so each is a fit from another start.
    allowed = 2 * plain.star_sys_err.min()
    np.testing.assert_allclose(mirrored.star_xy * (-1, 1) + (48, 0), plain.star_xy, atol=allowed)
    np.testing.assert_allclose(transposed.star_xy[:, ::-1], plain.star_xy, atol=allowed)


@pytest.mark.slow
def test_threads_do_not_change_the_result(night):
    cube = np.resize(night.cube, (900, 64, 64))
    one, three = (vq.estimate_centering(cube, "naco_lp", nproc=nproc) for nproc in (1, 3))
    np.testing.assert_allclose(one.star_xy, three.star_xy, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(one.flags, three.flags)
    np.testing.assert_array_equal(one.recenter(cube, nproc=1), one.recenter(cube, nproc=3))


@pytest.mark.slow
def test_nothing_is_printed_and_nothing_waits_for_the_garbage_collector(night, capsys):
    """Full collections are rare in a large program, so a loop over many nights would keep every night's tables."""
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is FrameFit for each in gc.get_objects())
        vq.cube_recenter_qacits(night.cube[:3], "naco_lp")
        assert sum(type(each) is FrameFit for each in gc.get_objects()) <= before
    finally:
        gc.enable()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cube", "options", "message"),
    [
        (np.ones(64), {}, r"\[frame, y, x\]"),
        (np.ones((1, 1, 1, 64, 64)), {}, r"\[frame, y, x\]"),
        (np.ones((0, 64, 64)), {}, "shape"),
        (np.ones((3, 64, 64), complex), {}, "real numbers"),
        ([np.ones((64, 64)), np.ones((60, 64))], {}, "Item 1"),
        ("cube.fits", {}, "not a file name"),
        (np.ones((3, 15, 15)), {}, "too small"),
        (np.broadcast_to(1.0, (2, 10**5, 10**5)), {}, "8192"),
        (np.ones((3, 64, 64)), {"system": "huby2015_keck"}, "sampling="),
        (np.ones((3, 64, 64)), {"sampling": 1e5}, "sampling"),
        (np.ones((3, 64, 64)), {"vortex_xy": (70, 30)}, "outside"),
        (np.ones((3, 64, 64)), {"vortex_xy": np.ones((2, 2))}, "one per frame"),
        (np.ones((3, 64, 64)), {"nproc": 0}, "nproc"),
    ],
    ids=range(13),
)
def test_bad_input_names_its_cause(cube, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vq.estimate_centering(cube, **{"system": "naco_lp"} | options)


@pytest.mark.slow
@pytest.mark.parametrize("decoy", ["cluster", "columns", "field star"])
def test_a_brighter_thing_than_the_star_is_passed_over(night, rng, decoy):
    cube, bright = rng.normal(0, 200, (8, 200, 200)), 5 * night.cube.max()
    cube[:, 20:84, 100:164] += night.cube[:8]
    if decoy == "field star":
        cube[:, 120:184, 10:74] += night.psf / night.psf.max() * bright
    else:
        cube[np.s_[:, 150:156, 40:46] if decoy == "cluster" else np.s_[:, :, 40:43]] += bright
    assert rms(star(cube) - (100, 20) - night.star_xy[:8]) < 0.1


@pytest.mark.accuracy
@pytest.mark.parametrize("region", [np.s_[:, :, 37:], np.s_[:, 30:35, 29:34]], ids=["edge", "core"])
def test_pixels_blanked_with_zeros_are_missing(night, region):
    zeros, holes = night.cube.copy(), night.cube.copy()
    zeros[region], holes[region] = 0, np.nan
    np.testing.assert_allclose(star(zeros), star(holes), atol=1e-3)
    sensor = vq.TiltSensor("naco_lp", night.vortex_xy[0], reference=zeros)
    assert rms([sensor(frame).tilt for frame in zeros[:4]] - night.tilt[:4]) < 0.04


@pytest.mark.accuracy
def test_zeros_from_clipping_or_rounding_are_measurements(night):
    for cube in ((night.cube - 0.01 * night.cube.max()).clip(0), np.round(night.cube / night.cube.max() * 300)):
        assert rms(star(cube) - night.star_xy) < 0.15
