"""HCIPy's Fields, astropy's units and lazy files give the answer of the plain array, at every entrance."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import hcipy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from helpers import spiral

import vip_qacits as vq
from vip_qacits._arguments import floats, number, pair, pairs
from vip_qacits.frames._cube import as_array, open_channels

TILTS = spiral(0.15, 6)
ANGLE = 3.8e-6 / 8.0  # NACO's lambda/D
GRIDS = {
    "radians": dict(spatial_resolution=ANGLE),
    "lambda/D": {},
    "metres": dict(pupil_diameter=8.0, focal_length=120.0, reference_wavelength=3.8e-6),
    "pupil in D": dict(spatial_resolution=3.8e-6),
}


@pytest.fixture(scope="module")
def system():
    return vq.get_system("naco_lp", focal_length=120)


@pytest.fixture(scope="module")
def cube(system):
    """Frames at 5 pixels per lambda/D, which is not the system's own sampling."""
    return np.array([system.image(tilt, sampling=5, size=60) for tilt in TILTS])


def fields(frames, grid=None):
    grid = grid or hcipy.make_focal_grid(5, 6)
    return [hcipy.Field(frame.ravel(), grid) for frame in frames]


def outer(cube, system, **options):
    return vq.estimate_centering(cube, system, method="outer", vortex_xy=(30, 30), **options).tilt


@pytest.mark.parametrize("unit", GRIDS)
def test_the_grid_gives_the_sampling(system, cube, unit):
    frames = fields(cube, hcipy.make_focal_grid(5, 6, **GRIDS[unit]))
    np.testing.assert_allclose(outer(frames, system, flux=0.5), outer(cube, system, flux=0.5, sampling=5))


@pytest.mark.accuracy
def test_the_fit_takes_the_grids_sampling(system, cube):
    frames = fields(cube, hcipy.make_focal_grid(5, 6, **GRIDS["metres"]))
    found = vq.estimate_centering(frames, system, vortex_xy=(30, 30))
    assert found.sampling == pytest.approx(5, rel=0.01)
    np.testing.assert_allclose(found.tilt, TILTS, atol=0.005)


def test_a_grid_that_does_not_say(cube):
    metres = fields(cube, hcipy.make_focal_grid(5, 6, **GRIDS["metres"]))
    with pytest.warns(vq.QacitsWarning) as caught:
        outer(metres, "naco_lp", flux=1.0)
    assert any("focal_length" in str(warning.message) for warning in caught)
    np.testing.assert_array_equal(*(outer(given, "naco_lp", flux=0.5, sampling=5) for given in (metres, cube)))


@pytest.mark.parametrize("step", [1.0, 0.02719], ids=["pixels", "arcseconds"])
def test_a_grid_of_the_cameras_own_pixels(night, step):
    system = vq.get_system("naco_lp", pixel_scale=27.19)
    frames = fields(night.cube[:2], hcipy.make_pupil_grid(64, 64 * step))
    found = vq.estimate_centering(frames, system, method="outer", psf=night.psf, vortex_xy=night.vortex_xy[0])
    assert found.sampling == system.sampling


@pytest.mark.parametrize("new_style", [False, True])
def test_every_way_to_hold_fields(cube, new_style, monkeypatch):
    if new_style:
        monkeypatch.setattr(hcipy, "Field", hcipy.field.NewStyleField)
    images = fields(cube)
    stack = hcipy.Field(cube.reshape(6, -1), images[0].grid)
    for given in (images, tuple(images), stack, stack.shaped, [image.shaped for image in images], np.array(images)):
        np.testing.assert_array_equal(as_array(given), cube)
    np.testing.assert_array_equal(as_array(images[2]), cube[2])
    np.testing.assert_array_equal(as_array([images, images]), [cube, cube])
    assert open_channels(images[0].shaped[::2, ::2])[0][0].grid is None


def test_an_oblong_grid_keeps_x_and_y(cube):
    grid = hcipy.make_uniform_grid([60, 50], [12, 10])
    np.testing.assert_array_equal(as_array(fields(cube[:, 5:55], grid)), cube[:, 5:55])


@pytest.mark.parametrize("stripes", [0, 1e7])
def test_an_oblong_frame_is_not_taken_for_flat_fields(night, rng, stripes):
    frame = rng.normal(0, 200, (64, 1024)) + stripes * (np.arange(1024) % 32 == 0)
    frame[:, 500:564] += night.cube[0]
    assert as_array(frame).shape == (64, 1024)
    np.testing.assert_array_equal(as_array(night.cube.reshape(24, -1)), night.cube)


def test_faint_fields_are_recognised_after_numpy_has_dropped_their_grid():
    faint = vq.Conditions(drift=0.1, flux=3e6, noise=20)
    cube = vq.simulate_sequence("naco_lp", 6, faint, size=64, sampling=4, seed=1).cube
    for count in (3, 6):
        stack = np.stack(fields(cube[:count], hcipy.make_focal_grid(4, 8)))
        np.testing.assert_array_equal(as_array(stack), cube[:count])


def test_sky_frames_as_fields(rng):
    grid = hcipy.make_focal_grid(8, 6)
    sky = 1e4 + 500 * np.exp(-((grid.x - 0.25) ** 2) - grid.y**2) + rng.normal(size=(2, grid.size))
    np.testing.assert_allclose(vq.find_vortex(hcipy.Field(sky, grid), "naco_lp")[0], (50, 48), atol=0.02)


def test_psf_and_reference_as_fields(system, cube):
    psf, centred = system.psf(sampling=5, size=60), system.image(sampling=5, size=60)
    expected = outer(cube, system, psf=psf, reference=centred, sampling=5)
    given = dict(psf=fields([psf])[0], reference=fields([centred])[0])
    np.testing.assert_allclose(outer(fields(cube), system, **given), expected)
    both = {name: [image, image] for name, image in given.items()}
    np.testing.assert_allclose(outer([fields(cube)] * 2, system, **both), expected)
    finer = fields([system.psf(sampling=8, size=96)], hcipy.make_focal_grid(8, 6))
    np.testing.assert_allclose(outer(fields(cube), system, **given | {"psf": finer}), expected, rtol=0.005)


@pytest.mark.slow
def test_a_companions_psf_may_be_on_another_grid(system, cube):
    psfs = [fields([system.psf(sampling=q, size=12 * q)], hcipy.make_focal_grid(q, 6))[0] for q in (5, 8)]
    centering = vq.estimate_centering(fields(cube), system, method="outer", psf=psfs[0], vortex_xy=(30, 30))
    same, finer = (vq.companion_frames(centering, psf, np.zeros(6), 8, 0) for psf in psfs)
    np.testing.assert_allclose(finer, same, atol=0.02 * same.max())
    assert centering.star_photometry(6, psfs[1]) == pytest.approx(centering.star_photometry(6, psfs[0]), rel=0.02)


def test_a_calibration_takes_angles(system):
    lambda_over_d = ANGLE * u.rad
    given = vq.calibrate(system, jitter=0.1 * lambda_over_d, max_tilt=0.3 * lambda_over_d)
    assert given.gamma_outer == pytest.approx(vq.calibrate(system, jitter=0.1, max_tilt=0.3).gamma_outer)


def test_fields_that_cannot_be_frames(system, cube):
    other = fields(cube, hcipy.make_focal_grid(6, 5))
    stretched = fields(cube, hcipy.make_uniform_grid([60, 60], [12, 10]))
    for given, options, message in [
        (fields(cube) + other, {}, "different grids"),
        (fields(cube), {"reference": other}, "another grid"),
        (stretched, {}, "square pixels"),
        ([hcipy.Wavefront(other[0])], {}, r"\.power"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            outer(given, system, flux=1.0, **options)


def test_flux_psf_reference_and_saturation_are_brought_to_the_cubes_unit(system, cube):
    psf, centred = system.psf(sampling=5, size=60), system.image((0.02, 0), sampling=5, size=60)
    expected = outer(cube, system, psf=psf, reference=centred, sampling=5)
    common = dict(sampling=5 * u.pix, reference=1e3 * centred * u.mJy, saturation=1e3 * psf.max() * u.mJy)
    for star in (
        dict(psf=1e3 * psf * u.mJy),
        dict(psf=psf / 120 * u.Jy / u.s, exposure_ratio=2 * u.min),
        dict(psf=2 * psf, exposure_ratio=50 * u.percent),
    ):
        np.testing.assert_allclose(outer(cube * u.Jy, system, **common, **star), expected, atol=1e-9)
    np.testing.assert_allclose(
        outer(cube * u.Jy, system, flux=500 * u.mJy, sampling=5), outer(cube, system, flux=0.5, sampling=5)
    )
    with pytest.warns(vq.QacitsWarning, match="exposure_ratio"):
        outer(cube * u.adu, system, psf=psf * u.adu / u.s, sampling=5)


def test_one_conversion_takes_every_holder_of_a_unit():
    degrees = np.array([-30.0, 10, 45])
    radians = np.radians(degrees) * u.rad
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spelled = [Table.Column(degrees, unit=u.Unit(name, parse_strict="silent")) for name in ("DEG", "degrees", "")]
    table = Table({"a": radians})
    for given in (radians, list(radians), table["a"], QTable(table)["a"], MaskedColumn(radians), *spelled):
        np.testing.assert_allclose(floats(given, "angles", "deg"), degrees)
    assert np.isnan(floats(MaskedColumn(radians, mask=[0, 1, 0]), "angles", "deg")).tolist() == [False, True, False]
    assert pair((3 * u.pix, 4), "xy", "pix").tolist() == [3, 4]
    assert pairs(Table({"x": [1, 2] * u.pix, "y": [3, 4] * u.pix}), 2, "xy", "pix").tolist() == [[1, 3], [2, 4]]
    assert pair((2 * u.pix, 1 * u.arcsec), "tilt", "", {"pix": 0.25, "mas": 0.01}) == pytest.approx([0.5, 10])
    for wrong in (3 * u.m, [3 * u.m], Table.Column([3.0], unit="m")):
        with pytest.raises(ValueError, match="is in m; give it in deg"):
            number(wrong, "angle", unit="deg")


class SharedFile:
    """Frames behind one file position, as those of ``hdu.section`` are."""

    def __init__(self, frames, file):
        self.frames, self.file, self.shape, self.dtype = frames, file, frames.shape, frames.dtype

    def __getitem__(self, key):
        self.file["position"] = self.frames, key
        time.sleep(0.001)
        frames, key = self.file["position"]
        return frames[key]


def test_lazy_sources_that_share_a_file_are_read_by_one_thread_at_a_time(night):
    file = {}
    sources = [SharedFile(night.cube, file), [SharedFile(frame, file) for frame in night.cube]]
    cubes = [open_channels(source)[0][0] for source in sources]
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(lambda index: cubes[index % 2].read(slice(index, index + 1))[0], range(24)))
    np.testing.assert_array_equal(frames, night.cube)


def test_a_fits_section_is_recentred_by_several_threads(night, measured, tmp_path):
    cube, centering = np.tile(night.cube, (20, 1, 1)), measured[np.arange(480) % 24]
    fits.writeto(tmp_path / "cube.fits", cube)
    with fits.open(tmp_path / "cube.fits", memmap=False) as file:
        np.testing.assert_array_equal(centering.recenter(file[0].section, nproc=3), centering.recenter(cube, nproc=1))
