import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from helpers import made_up

import vip_qacits as vq


def write_exposure(path, level=14.0, integrations=3, roll=30.0, start="10:00:00", **cards):
    """Write a calints file; without `integrations`, a cal file."""
    shape = (integrations, 40, 44) if integrations else (40, 44)
    primary = dict(TELESCOP="JWST", INSTRUME="MIRI", FILTER="F1550C", CORONMSK="4QPM_1550", EXP_TYPE="MIR_4QPM")
    primary |= dict(TARGNAME="HD 1", BKGDTARG=False, EFFINTTM=60.0, EFFEXPTM=180.0, NINTS=3)
    primary |= {"DATE-OBS": "2023-01-01", "TIME-OBS": start, "DATE-BEG": f"2023-01-01T{start}"}
    primary["DATE-END"] = f"2023-01-01T{start[:3]}03:00"
    cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    wcs = dict(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRPIX1=22.0, CRPIX2=20.0, CDELT1=3e-5, CDELT2=3e-5)
    wcs |= dict(PC1_1=-cos, PC1_2=sin, PC2_1=sin, PC2_2=cos)
    quality = np.zeros(shape, "u4")
    quality[..., 5, 6] = 2**31 + 1
    quality[..., 17, 18] = 4  # a jump that the pipeline has dealt with
    science = np.random.default_rng(0).normal(level, 0.01, shape) + 50 * (quality > 0)
    errors = np.full(shape, 9.0)
    errors[..., 5:35, 7:37] = 0.25
    extensions = [fits.ImageHDU(science, fits.Header(wcs), "SCI"), fits.ImageHDU(errors, name="ERR")]
    extensions += [fits.ImageHDU(quality, name="DQ"), fits.ImageHDU(errors**2, name="VAR_POISSON")]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary | cards)), *extensions]).writeto(path)


def test_two_rolls(tmp_path, fit_arguments):
    write_exposure(tmp_path / "jw1_calints.fits")
    write_exposure(tmp_path / "jw2_cal.fits", integrations=0, roll=40, start="11:00:00")
    night = vq.read_observation(tmp_path, angles="header")
    np.testing.assert_allclose(night.angles, [30, 30, 30, 40])
    np.testing.assert_allclose((night.times - 59945 - 10 / 24) * 86400, [30, 90, 150, 3690], atol=0.01)
    assert night.exposure.tolist() == [60, 60, 60, 180]
    np.testing.assert_allclose(night.cube[:, [5, 17], [6, 18]], [[14, 64]] * 4, atol=0.1)
    arguments = fit_arguments(night)
    assert (arguments["system"].name, arguments["noise"]) == ("miri_f1550c", 0.25)
    assert np.argwhere(np.isnan(arguments["cube"][0])).tolist() == [[5, 6]]


def test_a_download_with_every_product(tmp_path):
    for product, integrations in (("calints", 3), ("cal", 0), ("rateints", 3), ("rate", 0)):
        write_exposure(tmp_path / f"jw1_{product}.fits", len(product), integrations)
    write_exposure(tmp_path / "jw0_cal.fits", integrations=0, start="09:00:00", EXP_TYPE="MIR_TACQ", FILTER="FND")
    write_exposure(tmp_path / "jw1_a3001_psfsub.fits", 0.1, S_KLIP="COMPLETE")
    write_exposure(tmp_path / "jw_t001_i2d.fits", 0.2, 0, start="10:30:00", S_RESAMP="COMPLETE")
    ramps = fits.ImageHDU(np.zeros((3, 5, 40, 44), "u2"), name="SCI")
    fits.HDUList([fits.PrimaryHDU(header=fits.getheader(tmp_path / "jw1_cal.fits")), ramps]).writeto(
        tmp_path / "jw1_uncal.fits"
    )
    with pytest.warns(vq.QacitsWarning, match="left out"):
        assert vq.read_observation(tmp_path).files.tolist() == ["jw1_calints.fits"] * 3
    with pytest.raises(ValueError, match="Give the calints or cal file"):
        vq.read_observation(tmp_path / "jw1_uncal.fits")


@pytest.mark.parametrize(("level", "cards"), [(0.3, {}), (14, {"S_BKDSUB": "COMPLETE"})])
def test_a_background_is_not_subtracted_twice(tmp_path, level, cards):
    write_exposure(tmp_path / "jw1_calints.fits", level, **cards)
    write_exposure(tmp_path / "jw2_calints.fits", start="11:00:00", BKGDTARG=True, TARGNAME="HD 1 blank")
    with pytest.warns(vq.QacitsWarning, match="not subtracted again"):
        night = vq.read_observation(tmp_path, sky=tmp_path)
    assert night.cube[0, 17, 18] == pytest.approx(level + 50, abs=0.1)
    assert not any("Sky" in step for step in night.history)
    assert abs(vq.read_observation(tmp_path, sky=tmp_path, subtract_sky="always").cube[0, 17, 18]) < 0.1


def test_a_background_of_another_exposure_is_not_scaled(tmp_path, fit_arguments):
    write_exposure(tmp_path / "jw1_calints.fits")
    write_exposure(tmp_path / "jw2_calints.fits", start="11:00:00", BKGDTARG=True, EFFINTTM=20.0)
    night = vq.read_observation(tmp_path, sky=tmp_path)
    assert abs(night.cube[:]).max() < 0.1
    assert "glow" not in fit_arguments(night)


def test_a_reference_must_have_the_targets_filter(tmp_path, fit_arguments):
    write_exposure(tmp_path / "jw1_calints.fits")
    write_exposure(tmp_path / "jw2_calints.fits", 20, start="11:00:00", TARGNAME="HD 2")
    write_exposure(tmp_path / "jw3_calints.fits", start="12:00:00", TARGNAME="HD 3", FILTER="F1140C")
    target, same, other = (vq.read_observation(tmp_path, target=f"HD {number}") for number in (1, 2, 3))
    np.testing.assert_array_equal(fit_arguments(target, reference=same)["reference"], same.raw)
    with pytest.raises(ValueError, match="taken through F1140C"):
        target.estimate_centering(reference=other)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_real_files(data, fit_arguments):
    table = vq.list_observations([data / "miri/dither", data / "miri/hd106906"])
    assert [tuple(row) for row in table["kind", "frames"]] == [("science", 9), ("science", 1), ("sky", 1)]
    night = vq.read_observation(data / "miri/dither", angles="header")
    wcs = WCS(fits.getheader(night.raw.paths[0], "SCI"), naxis=2)
    x, y = wcs.all_world2pix([wcs.wcs.crval + np.array([0, 1e-4])], 1)[0] - wcs.wcs.crpix
    np.testing.assert_allclose(night.angles, np.degrees(np.arctan2(x, y)), atol=0.02)
    assert night.times[0] == pytest.approx(night.header["EXPMID"], abs=1e-6)
    assert fit_arguments(night)["noise"] == pytest.approx(0.28, abs=0.03)
    with pytest.warns(vq.QacitsWarning, match="not subtracted again"):
        vq.read_observation(data / "miri/hd106906", sky=data / "miri/hd106906")


@pytest.mark.parametrize("background", [False, True])
def test_files_from_two_stages_of_the_pipeline_are_refused(tmp_path, background):
    write_exposure(tmp_path / "jw1_calints.fits", BUNIT="MJy/sr")
    write_exposure(tmp_path / "jw2_rateints.fits", 20, start="11:00:00", BUNIT="DN/s", BKGDTARG=background)
    with pytest.raises(ValueError, match="different units"):
        vq.read_observation(tmp_path, sky=tmp_path if background else None)


@pytest.mark.parametrize("nested", [False, True])
def test_segments_are_parts_of_one_exposure(tmp_path, nested):
    """Each of three segments has two products, and the header of the whole exposure of 15 hours."""
    for number in (1, 2, 3):
        folder = tmp_path / f"jw1-seg00{number}" if nested else tmp_path
        folder.mkdir(exist_ok=True)
        cards = dict(EXSEGNUM=number, INTSTART=3 * number - 2, INTEND=3 * number, NINTS=9, EFFINTTM=6000.0)
        cards |= dict(EXPSTART=59945 + 10 / 24, EXPEND=59945 + 25 / 24, EFFEXPTM=54000.0)
        write_exposure(folder / f"jw1-seg00{number}_calints.fits", number, **cards)
        write_exposure(folder / f"jw1-seg00{number}_rateints.fits", 99, **cards)
    with pytest.warns(vq.QacitsWarning, match="Second copies"):
        night = vq.read_observation(tmp_path)
    np.testing.assert_allclose(night.cube[:, 0, 0], np.repeat([1, 2, 3], 3), atol=0.1)
    np.testing.assert_allclose((night.times - 59945 - 10 / 24) * 86400, 6000 * (np.arange(9) + 0.5), atol=0.01)


@pytest.mark.parametrize("name", ["HD 1 background", "blank field"])
def test_a_background_belongs_to_its_own_target(tmp_path, name):
    """The other star's is nearer in time, and has this one's exposure."""
    first, second = dict(TARG_RA=10.0, TARG_DEC=5.0), dict(TARG_RA=10.3, TARG_DEC=5.0)
    write_exposure(tmp_path / "jw1_calints.fits", **first)
    write_exposure(tmp_path / "jw2_calints.fits", start="11:00:00", TARGNAME="HD 2", **second)
    write_exposure(tmp_path / "jw3_calints.fits", start="12:00:00", TARGNAME="HD 2 bkg", BKGDTARG=True, **second)
    assert vq.read_observation(tmp_path, target="HD 1", calibrate=True).calibration.applied == []
    with pytest.raises(ValueError, match=r"science of 'HD 1'.*only: sky of 'HD 2 bkg'"):
        vq.read_observation(tmp_path, target="HD 1", sky=tmp_path)
    own = dict(TARGNAME=name, BKGDTARG=True, EFFINTTM=20.0, TARG_RA=10.02, TARG_DEC=5.0)
    write_exposure(tmp_path / "jw4_calints.fits", start="23:00:00", **own)
    for options in (dict(calibrate=True), dict(sky=tmp_path)):
        night = vq.read_observation(tmp_path, target="HD 1", **options)
        assert night.history[0] == "Sky subtracted, nearest in time: jw4_calints.fits"


def test_files_that_spaceklip_adds_are_passed_over(tmp_path):
    write_exposure(tmp_path / "jw1_calints.fits")
    masks = [fits.ImageHDU(np.ones(shape), name="SCI") for shape in [(40, 44), (50, 60), (50, 60)]]
    fits.HDUList([fits.PrimaryHDU(np.ones((50, 60))), *masks]).writeto(tmp_path / "jw1_calints_psfmask.fits")
    assert len(vq.read_observation(tmp_path)) == 3


def test_the_centering_knows_the_pixels_and_the_background(data, monkeypatch):
    monkeypatch.setattr(
        "vip_qacits._estimate.estimate_centering", lambda cube, *_, **__: made_up(9, pixel_scale=110.45)
    )
    night = vq.read_observation(data / "miri/dither", angles="header", north_offset=0.0)
    parameters = night.estimate_centering().parameters
    x, y = np.array(parameters["pixel_matrix"]) @ (30, -20)
    turn = np.radians(night.angles[0])
    wcs = WCS(night.header, naxis=2, fix=False)
    wcs.sip = None  # the distortion, which adds under 2 mas here, is not applied
    east, north = wcs.pixel_to_world(120, 110).spherical_offsets_to(wcs.pixel_to_world(150, 90))
    assert y * np.sin(turn) - x * np.cos(turn) == pytest.approx(east.mas, abs=0.1)
    assert y * np.cos(turn) + x * np.sin(turn) == pytest.approx(north.mas, abs=0.1)
    assert parameters["background_subtracted"] is False
    assert parameters["north"] == {"offset": 0, "true_north": True}


@pytest.mark.parametrize(
    ("name", "degrees", "is_used"),
    [("HD 2 background", 0.5, False), ("bet Pic bkg", 0.5, False), ("HD 1 BG 2", 0.5, True), ("HIP 9 bkg", 0.03, True)],
)
def test_a_background_named_after_a_star_that_is_not_among_the_files(tmp_path, name, degrees, is_used):
    write_exposure(tmp_path / "jw1_calints.fits", TARG_RA=10.0, TARG_DEC=5.0)
    cards = dict(TARGNAME=name, BKGDTARG=True, TARG_RA=10.0, TARG_DEC=5.0 + degrees)
    write_exposure(tmp_path / "jw2_calints.fits", start="11:00:00", **cards)
    assert ("sky" in vq.read_observation(tmp_path, target="HD 1", calibrate=True).calibration.applied) == is_used


@pytest.mark.parametrize("cards", [{}, {"S_BKDSUB": "COMPLETE"}])
def test_rolls_of_which_only_one_has_lost_its_background_are_refused(tmp_path, cards):
    write_exposure(tmp_path / "jw1_calints.fits", 0.1, **cards)
    write_exposure(tmp_path / "jw2_calints.fits", start="11:00:00", roll=40)
    write_exposure(tmp_path / "jw3_calints.fits", start="12:00:00", BKGDTARG=True)
    with pytest.raises(ValueError, match=r"jw1_calints.fits.*jw2_calints.fits.*processed alike"):
        vq.read_observation(tmp_path, calibrate=True)


def test_a_background_in_other_units_is_passed_over_unless_it_is_named(tmp_path):
    write_exposure(tmp_path / "jw1_calints.fits", BUNIT="MJy/sr")
    write_exposure(tmp_path / "jw2_rateints.fits", start="11:00:00", BUNIT="DN/s", BKGDTARG=True)
    with pytest.warns(vq.QacitsWarning, match="left out"):
        assert vq.read_observation(tmp_path, calibrate=True).calibration.applied == []


def test_a_background_that_is_gone_needs_no_warning_unless_the_sky_is_named(tmp_path):
    write_exposure(tmp_path / "jw1_calints.fits", 0.1)
    write_exposure(tmp_path / "jw2_calints.fits", start="11:00:00", BKGDTARG=True)
    night = vq.read_observation(tmp_path, calibrate=True)
    assert night.warnings == []
    assert "lost their background already" in night.history[0]
