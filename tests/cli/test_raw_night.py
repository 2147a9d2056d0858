import os
import shutil

import numpy as np
import pytest
from astropy.io import fits
from raw_nights import CORNER, NOISE, write_nirc2, write_raw_night

import vip_qacits as vq
from vip_qacits.reduction._results import Results

CALIBRATION = ["--sky", "sky", "--flat", "flat.fits", "--dark", "dark", "--fix-bad-pixels"]


@pytest.fixture(scope="module")
def written(night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    return folder, write_raw_night(night, folder)


@pytest.fixture
def raw(cli, written, tmp_path):
    shutil.copytree(written[0], tmp_path, dirs_exist_ok=True)
    return written[1]


@pytest.mark.slow
def test_from_raw_files_to_a_small_cube(cli, raw, night):
    from vip_hci.preproc import cube_shift

    fits.setval("science/s0.fits", "CRPIX1", value=night.star_xy[0, 0] + CORNER[0] + 1)
    cli("run", "science", *CALIBRATION, "--angles", "header", "--crop", 41, "--out", "out")
    found, (cube, header) = vq.Centering.read("out/centering.fits"), fits.getdata("out/cube.fits", header=True)
    np.testing.assert_allclose(found.star_xy, night.star_xy + CORNER, atol=0.15)
    np.testing.assert_allclose(fits.getdata("out/angles.fits"), night.angles, atol=1e-9)
    clean = cube_shift(night.cube, *(32 + CORNER - found.star_xy).T[::-1], nproc=1)[:, 12:53, 12:53]
    assert (cube.shape, header["BITPIX"]) == ((24, 41, 41), -32)
    assert np.median(abs(cube - clean)) < NOISE
    assert header["CRPIX1"] == pytest.approx(21, abs=0.15)
    assert "flat.fits" in str(header["HISTORY"])
    assert found.files[-1] == "s23.fits"
    with open("out/report.html", encoding="utf-8") as file:
        assert "s23.fits" in file.read()


def test_select_repeats_the_calibration(cli, raw, night, without_fit):
    without_fit["vortex_xy"] = night.vortex_xy + CORNER
    run = ["run", "science", *CALIBRATION, "--crop", 41]
    cli(*run, "--out", "all")
    cli(*run, "--best", 50, "--out", "half")
    cli("select", "all", "--best", 50, "--out", "copied")
    np.testing.assert_array_equal(fits.getdata("copied/cube.fits"), fits.getdata("half/cube.fits"))
    shutil.move("sky", "moved")
    assert "give it with --sky" in cli("select", "half", "--out", "back", fails=True)
    cli("select", "half", "--sky", "moved", "--out", "back")
    np.testing.assert_array_equal(fits.getdata("back/cube.fits"), fits.getdata("all/cube.fits"))
    cli("select", "back", "--crop", 21, "--out", "small")
    np.testing.assert_allclose(fits.getdata("small/cube.fits"), fits.getdata("all/cube.fits")[:, 10:31, 10:31], atol=30)
    fits.writeto("flat.fits", np.ones_like(raw.flat), overwrite=True)
    assert "not what the frames were calibrated with" in cli(
        "select", "half", "--sky", "moved", "--out", "x", fails=True
    )


def test_skies_that_are_not_subtracted_locate_the_vortex(cli, raw, night, without_fit):
    without_fit["vortex_xy"] = night.vortex_xy + CORNER
    cli("run", "science", "--sky", "sky", "--no-subtract-sky", "--flat", "flat.fits", "--dark", "dark", "--out", "out")
    (glow,) = vq.Centering.read("out/centering.fits").parameters["glow_seen"]
    np.testing.assert_allclose(glow[1:3], night.vortex_xy[0] + CORNER, atol=0.03)
    assert "Sky" not in str(fits.getheader("out/cube.fits")["HISTORY"])
    assert np.nanmedian(fits.getdata("out/cube.fits")) == pytest.approx(2e5, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--pca-sky", 2], "--pca-sky is a way to subtract the sky"),
        (["--crop", 151], "frames have 150 x 170"),
        (["--sky", "sky", "--pca-sky", 9], "--pca-sky is 9"),
        (["--dark", "dark", "--out", "dark"], "would mix"),
        (["--flat", "absent.fits"], "no FITS or .npy file at absent.fits"),
    ],
)
def test_mistakes_are_named_before_the_work(cli, raw, options, message):
    assert message in cli("run", "science", "--out", "out", *options, fails=True)
    assert not os.path.exists("out")


def test_the_order_of_listed_files(cli, night, without_fit):
    names = [f"{day}_{index}.fits" for day in ("jan31", "feb01") for index in range(4)]
    for name, frame in zip(names, night.cube):
        fits.writeto(name, frame)
    run = ["run", *names, "--system", "naco_lp", "--quiet"]
    assert "--order given" in cli(*run, "--out", "sorted", warns=True)
    assert cli(*run, "--order", "given", "--best", 50, "--out", "given", warns=True) == ""
    cli("select", "given", "--out", "all")
    found = vq.Centering.read("all/centering.fits")
    assert found.files.tolist() == names
    np.testing.assert_array_equal(fits.getdata("all/cube.fits"), found.recenter(night.cube[:8]))


@pytest.mark.parametrize(
    ("mode", "options", "expected"),
    [
        ("vertical angle", [], [-4] * 8),
        ("vertical angle", ["--rotation", 0], [0] * 8),
        ("position angle", [], np.arange(8) - 4),
        ("position angle", ["--rotation", 1], np.arange(8) - 2.5),
    ],
)
def test_the_headers_pupil_angle_reaches_the_fit(cli, night, without_fit, mode, options, expected):
    for index, frame in enumerate(night.cube[:8]):
        cards = {"CURRINST": "NIRC2", "ROTMODE": mode, "ROTPOSN": 4.7, "INSTANGL": 0.7, "PARANG": index}
        fits.writeto(f"n{index}.fits", frame, fits.Header(cards))
    cli("run", ".", "--system", "naco_lp", "--hold", "pupil-angle,stop-size", *options, "--out", "out")
    np.testing.assert_allclose(vq.Centering.read("out/centering.fits").pupil_angle, expected, atol=0.05)


def test_the_psf_is_on_the_scale_of_most_frames(cli, night, tmp_path, without_fit):
    for number, frame in enumerate(night.cube[:4], 10):
        write_nirc2(tmp_path / "raw", [number], frame, COADDS=25 if number == 10 else 50)
    write_nirc2(tmp_path / "raw", [5], np.ones((64, 64)), ITIME=0.005)
    assert "times 100 " in cli("run", "raw", "--psf", "raw", "--system", "naco_lp", "--out", "out")
    with pytest.warns(vq.QacitsWarning, match="exposed for|left out"):
        np.testing.assert_allclose(Results("out").psf().frames, 100)


@pytest.mark.parametrize(("dropped", "expected"), [([], 75), ([0], 100), ([3], 50)])
def test_the_psf_is_on_the_scale_of_the_median_good_frame(cli, night, tmp_path, without_fit, dropped, expected):
    for number, frame in enumerate(night.cube[:4], 10):
        write_nirc2(tmp_path / "raw", [number], frame, COADDS=25 if number < 12 else 50)
    write_nirc2(tmp_path / "raw", [5], np.ones((64, 64)), ITIME=0.005)
    without_fit["flags"] = np.isin(range(4), dropped) * vq.Flag.POOR_FIT
    cli("run", "raw", "--psf", "raw", "--system", "naco_lp", "--out", "out")
    with pytest.warns(vq.QacitsWarning, match="exposed for|left out"):
        np.testing.assert_allclose(Results("out").psf().frames, expected)


def test_list(cli, tmp_path):
    write_nirc2(tmp_path, [1, 2], OBJECT="dark", SHRNAME="closed")
    write_nirc2(tmp_path / "science", range(10, 13))
    _, dark, science = cli("list", ".").splitlines()
    assert dark.split()[:2] == ["1", "dark"]
    assert " ".join(science.split()) == (
        "2 science HD 1 2021-10-07 08:05 3 8x8 0.5 s x 50 nirc2_lp n0010.fits to n0012.fits"
    )


def test_one_folder_for_everything_and_back_again(cli, night, tmp_path, without_fit):
    bias = np.random.default_rng(0).normal(1e3, 100, (64, 64))
    for index, frame in enumerate(night.cube[:10]):
        write_nirc2(tmp_path / "raw", [10 + index], frame + bias, **({"PARANG": 40.0} if index == 4 else {}))
    write_nirc2(tmp_path / "raw", [1, 2], bias, SHRNAME="closed")
    write_nirc2(tmp_path / "raw", [3], SHRNAME="closed", COADDS=1)
    write_nirc2(tmp_path / "raw", [5], night.psf[16:48, 16:48] / 100, ITIME=0.005, OBJECT="HD 1 psf")
    write_nirc2(tmp_path / "raw", [30], TARGNAME="HD 2")
    assert "--target" in cli("run", "raw", "--out", "out", fails=True)
    options = ["--target", "HD 1", "--dark", "raw", "--psf", "raw", "--angles", "header", "--system", "naco_lp"]
    assert "times 100 " in cli("run", "raw", *options, "--best", 50, "--out", "half")
    assert "n0014.fits" in vq.Centering.read("half/centering.fits").warnings[0]
    assert "hour angle and declination" in (tmp_path / "half/report.html").read_text("utf-8")
    write_nirc2(tmp_path / "raw", [40], bias + 1, SHRNAME="closed")
    cli("select", "half", "--out", "all")
    expected = vq.Centering.read("all/centering.fits").recenter(night.cube[:10])
    np.testing.assert_allclose(fits.getdata("all/cube.fits"), expected, atol=1e-5 * expected.max())


def test_a_folder_is_reduced_with_what_lies_in_it(cli, raw, night, without_fit, tmp_path):
    without_fit["vortex_xy"] = night.vortex_xy + CORNER
    for name in ("science", "sky", "dark", "flat.fits"):
        (tmp_path / "night").mkdir(exist_ok=True)
        shutil.move(name, "night")
    printed = cli("run", "night", "--crop", 41, "--north-offset", -1.5, "--out", "found")
    for step in ("Dark subtracted: 5 files", "flat: flat.fits", "Sky subtracted", "the headers as the angles"):
        assert step in printed
    np.testing.assert_allclose(fits.getdata("found/angles.fits"), night.angles - 1.5, atol=1e-9)
    assert [fits.getval("found/angles.fits", key) for key in ("TRUENORT", "NORTHOFF")] == [True, -1.5]

    named = dict(dark="night/dark", flat="night/flat.fits", sky="night/sky")
    vq.reduce_observation("night/science", "named", crop=41, **named)
    np.testing.assert_array_equal(fits.getdata("named/cube.fits"), fits.getdata("found/cube.fits"))
    assert not fits.getval("named/angles.fits", "TRUENORT")
    assert "No dark, flat or sky" in cli("run", "night", "--no-calibration", "--out", "plain")
    assert np.median(fits.getdata("plain/cube.fits")) > 1e5
