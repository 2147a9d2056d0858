import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from raw_nights import nirc2_cards, real_header, write_nirc2

import vip_qacits as vq

SCIENCE = range(10, 16)
DARK = dict(OBJECT="dark", SHRNAME="closed")
SECOND_STAR = dict(OBJECT="HD 2", TARGNAME="HD 2", RA=20.0, declination=45)


@pytest.fixture
def folder(tmp_path):
    return write_nirc2(tmp_path / "raw", SCIENCE)


def numbers(night):
    return night.raw[:, 0, 0].tolist()


def test_the_warnings_of_reading_reach_a_centering_of_the_cube_alone(night, tmp_path):
    for number, frame in enumerate(night.cube[:4]):
        fits.writeto(tmp_path / f"n{number}.fits", frame, fits.Header({"EXPTIME": 1.0 if number else 1.1}))
    with pytest.warns(vq.QacitsWarning, match="exposed for 1.1 s"):
        observation = vq.read_observation(tmp_path)
    given = dict(method="outer", psf=night.psf, vortex_xy=night.vortex_xy[0])
    assert vq.estimate_centering(observation.cube, "naco_lp", **given).warnings == tuple(observation.warnings)
    assert observation.estimate_centering(system="naco_lp", **given).warnings == tuple(observation.warnings)


def test_a_listing_has_a_row_for_the_files_that_belong_together(folder):
    write_nirc2(folder / "calibration", [1, 2], **DARK)
    write_nirc2(folder, [9, 16, 19], OBJECT="sky")
    write_nirc2(folder, [17, 18])
    write_nirc2(folder, [20], ITIME=0.01)
    write_nirc2(folder, [30, 31], **SECOND_STAR)
    write_nirc2(folder, [1450])
    table = vq.list_observations(folder)
    assert [tuple(row) for row in table["kind", "target", "night", "frames"]] == [
        ("dark", "", "2021-10-07", 2),
        ("sky", "HD 1", "2021-10-07", 3),
        ("science", "HD 1", "2021-10-07", 8),
        ("psf", "HD 1", "2021-10-07", 1),
        ("science", "HD 2", "2021-10-07", 2),
        ("science", "HD 1", "2021-10-08", 1),
    ]
    for row in table:
        assert len(vq.read_observation(row["files"])) == row["frames"]
    assert numbers(vq.read_observation(folder, target=1)) == [1, 2]


@pytest.mark.parametrize(
    ("cards", "kind"),
    [
        (DARK | dict(SLITNAME="none"), "dark"),
        (dict(SHRNAME="closed", QAFILTYP="science"), "dark"),
        (dict(OBJECT="HD 1 sky"), "sky"),
        (dict(QAFILTYP="sky"), "sky"),
        (dict(OBJECT="ref star sky"), "sky"),
        (dict(OBJECT="sky no 2"), "sky"),
        (dict(TARGNAME="HD 1 sky"), "sky"),
        (dict(RA=346.903), "sky"),
        (dict(OBJECT="HD 1 off-axis"), "psf"),
        (dict(OBJECT="unsaturated star"), "psf"),
        (dict(AOHATCH="closed"), "other"),
        (dict(QAFILTYP="psf"), "psf"),
        (dict(ITIME=0.008, COADDS=100), "psf"),
        (dict(ITIME=0.25, COADDS=1), "psf"),
        (dict(SLITNAME="none"), "psf"),
        (dict(FLSPECTR="on"), "flat"),
        (dict(OBJECT="domeflat_off"), "flat"),
    ],
)
@pytest.mark.parametrize("number", [1, 30])
def test_other_kinds_are_left_out_and_named(folder, cards, kind, number):
    write_nirc2(folder, [number], **cards)
    with pytest.warns(vq.QacitsWarning, match=f"{kind}: n{number:04d}"):
        night = vq.read_observation(folder, angles="header")
    assert numbers(night) == list(SCIENCE)
    assert night.system.name == "nirc2_lp"
    assert len(night.warnings) == 1


@pytest.mark.parametrize(
    "cards",
    [
        dict(OBJECT="HD 1_hwp_45"),
        dict(TARGNAME="hd1"),
        dict(OBJECT="dark", AODMSTAT="closed"),
        dict(TARGNAME=None, OBJECT="second set"),
        dict(TARGNAME=None, OBJECT=None, RA=None, PMSNAME=None),
        dict(TARGNAME=None, OBJECT=None),
        dict(PMSNAME="unknown"),
        dict(OBJECT="PSF reference"),
        dict(OBJECT="HD 1, no sky"),
        dict(RA=346.9005),
    ],
)
@pytest.mark.parametrize("number", [9, 16])
def test_untidy_headers_of_one_sequence_are_one_observation(folder, cards, number):
    write_nirc2(folder, [number], **cards)
    assert len(vq.read_observation(folder)) == 7


def test_the_first_header_may_lack_a_card(folder):
    write_nirc2(folder, [9], PMSNAME=None)
    assert vq.read_observation(folder).system.name == "nirc2_lp"


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        (SECOND_STAR, r"several targets: \(1\) science of 'HD 1'.*\(2\) science of 'HD 2'.*target="),
        (dict(RA=20.0, declination=45), "several targets.*HD 1 at 20.00"),
        (dict(FILTER="Ms + clear"), r"several filters or optics.*Lp \+ clear.*Ms \+ clear"),
        (dict(PMSNAME="fixedhex"), "several filters or optics"),
    ],
)
def test_several_observations_are_never_merged(folder, cards, message):
    write_nirc2(folder, [30, 31], **cards)
    with pytest.raises(ValueError, match=message):
        vq.read_observation(folder)
    assert (
        numbers(vq.read_observation(folder, target=2)) == numbers(vq.read_observation(folder, target="2")) == [30, 31]
    )


def test_picking_by_name_or_by_system(folder):
    write_nirc2(folder, [20, 21], FILTER="Ms + clear")
    write_nirc2(folder, [30], **SECOND_STAR)
    assert numbers(vq.read_observation(folder, target="hd2")) == [30]
    assert numbers(vq.read_observation(folder, target="HD 1", system="nirc2_ms")) == [20, 21]
    assert numbers(vq.read_observation(folder, target=[1, "HD 2"])) == [*SCIENCE, 30]
    with pytest.raises(ValueError, match=r"no target 'HD 3'.*'HD 1'.*'HD 2'"):
        vq.read_observation(folder, target="HD 3")


def test_two_nights_are_pointed_out(folder):
    write_nirc2(folder, [1450, 1451])
    with pytest.warns(vq.QacitsWarning, match=r"2 nights \(2021-10-07, 2021-10-08\)"):
        assert len(vq.read_observation(folder, angles="header")) == 8


@pytest.mark.parametrize("name", ["n0012 (1).fits", "N2.20211007.29712.fits", "a.fits.fz"])
def test_second_copies_are_left_out(folder, name):
    if name.endswith("fz"):
        fits.CompImageHDU(*fits.getdata(folder / "n0012.fits", header=True)).writeto(folder / f"n0012{name[1:]}")
    else:
        shutil.copy(folder / "n0012.fits", folder / name)
    with pytest.warns(vq.QacitsWarning, match="Second copies"):
        assert vq.read_observation(folder).files.tolist() == [f"n{number:04d}.fits" for number in SCIENCE]


def test_an_archives_packed_file_beside_its_unpacked_one(folder):
    (folder / "n0012.fits.Z").write_bytes(b"\x1f\x9d\x90")
    assert len(vq.read_observation(folder)) == 6
    (folder / "n0012.fits").unlink()
    with pytest.raises(ValueError, match="Unpack it"):
        vq.read_observation(folder)


def test_frames_under_one_header_are_no_copies(tmp_path):
    for index in range(3):
        fits.writeto(tmp_path / f"{index}.fits", np.full((8, 8), index), fits.Header({"MJD-OBS": 59000.1}))
    assert len(vq.read_observation(tmp_path)) == 3


def test_a_damaged_file_stops_only_a_reading_that_it_may_belong_to(folder):
    (folder / "n0099.fits").write_bytes((folder / "n0010.fits").read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"n0099\.fits is truncated"):
        vq.read_observation(folder)
    with pytest.warns(vq.QacitsWarning, match="n0099"):
        assert vq.list_observations(folder)["frames"].tolist() == [6]


@pytest.mark.parametrize(
    ("name", "kind", "target"),
    [
        ("naco_2011_lp_app", "science", "HD100546"),
        ("nirc2_2017_h_largehex", "science", "HD1160"),
        ("nirc2_2025_lp_largehex", "science", "AB Aur"),
        ("nirc2_2025_dark_fixedhex", "dark", ""),
    ],
)
def test_real_headers(tmp_path, data, name, kind, target):
    fits.writeto(tmp_path / "x.fits", np.zeros((8, 8), "f4"), real_header(data, name), output_verify="ignore")
    assert tuple(vq.list_observations(tmp_path)["kind", "target"][0]) == (kind, target)


@pytest.fixture
def detector(rng):
    """A flat, and a function that exposes it for some seconds and coadds."""
    flat = rng.normal(1, 0.05, (16, 16))
    flat /= np.median(flat)
    bias = rng.normal(100, 20, flat.shape)
    current = rng.normal(50, 10, flat.shape)

    def exposed(light, seconds=0.5, coadds=50):
        return dict(image=coadds * (bias + seconds * (current + light * flat)), ITIME=seconds, COADDS=coadds)

    return exposed


@pytest.mark.parametrize("unlit", [dict(OBJECT="flat lamp off"), DARK])
def test_one_folder_gives_the_calibrations_that_fit(tmp_path, detector, unlit):
    write_nirc2(tmp_path, [1, 2, 3], **detector(0, 25, 1), **DARK)
    write_nirc2(tmp_path, [4, 5], **detector(0), **DARK)
    write_nirc2(tmp_path, SCIENCE, **detector(400))
    write_nirc2(tmp_path, [20, 21], **detector(9000, 2, 1), OBJECT="flat")
    write_nirc2(tmp_path, [22, 23], **detector(0, 2, 1), **unlit)
    write_nirc2(tmp_path, [24, 25, 26], np.eye(16) + 1, OBJECT="flat", FILTER="Ms + clear")
    write_nirc2(tmp_path, [2000, 2001, 2002], np.zeros((16, 16)), **DARK)
    night = vq.read_observation(tmp_path, dark=tmp_path, flat=tmp_path)
    np.testing.assert_allclose(night.cube, 25 * 400, rtol=1e-4)
    assert night.history[0] == "Dark subtracted: n0004.fits, n0005.fits"


def test_each_exposure_loses_its_own_dark(tmp_path, detector):
    for start, coadds in ((10, 50), (20, 40)):
        write_nirc2(tmp_path, [start, start + 1], **detector(0, 0.5, coadds))
        write_nirc2(tmp_path, [start + 50], **detector(0, 0.5, coadds), **DARK)
    with pytest.warns(vq.QacitsWarning, match="not scaled"):
        assert not np.any(vq.read_observation(tmp_path, dark=tmp_path).cube)


def test_the_skies_of_the_same_target_and_filter_are_taken(folder):
    write_nirc2(folder, [8], OBJECT="sky", FILTER="Ms + clear")
    write_nirc2(folder, [9, 16], OBJECT="sky")
    write_nirc2(folder, [17], **SECOND_STAR | dict(OBJECT="sky"))
    assert vq.read_observation(folder, sky=folder).history == [
        "Sky subtracted, nearest in time: n0009.fits, n0016.fits"
    ]


@pytest.mark.parametrize(
    ("kind", "cards", "message"),
    [
        ("dark", DARK | dict(ITIME=25.0, COADDS=1), r"0.5 s x 50 coadds.*only: dark \[2021-10-07, 25 s,"),
        ("flat", dict(OBJECT="flat", FILTER="Kp + clear"), r"Lp \+ clear.*only: flat.*Kp \+ clear"),
        ("sky", DARK, "No sky fits the science of 'HD 1'.*only: dark"),
    ],
)
def test_if_nothing_fits_the_error_says_what_there_is(folder, kind, cards, message):
    write_nirc2(folder, [1], **cards)
    with pytest.raises(ValueError, match=message):
        vq.read_observation(folder, **{kind: folder})


def test_a_flats_own_mask_counts(tmp_path):
    marked = np.zeros((12, 12), bool)
    marked[4:6, 5:7] = True
    CCDData(np.where(marked, 0.3, 1), unit="", mask=marked).write(tmp_path / "response.fits")
    np.testing.assert_allclose(vq.read_observation(np.ones((2, 12, 12)), flat=tmp_path / "response.fits").cube, 1)


def test_a_lamp_that_adds_little_to_a_warm_dome(tmp_path, detector):
    write_nirc2(tmp_path, SCIENCE, detector(400)["image"] - detector(0)["image"])
    write_nirc2(tmp_path, [1, 2], **detector(20), OBJECT="flat", FLSPECTR="on")
    write_nirc2(tmp_path, [3, 4], **detector(0), OBJECT="flat", FLSPECTR="off")
    np.testing.assert_allclose(vq.read_observation(tmp_path, flat=tmp_path).cube, 25 * 400, rtol=1e-4)


def test_one_long_exposure_does_not_make_the_others_psfs(folder):
    write_nirc2(folder, [30], ITIME=30.0, COADDS=1)
    with pytest.warns(vq.QacitsWarning, match="n0030.fits was exposed for 30 s"):
        assert len(vq.read_observation(folder)) == 7


@pytest.mark.parametrize("name", ["n{:04d}_cal.fits", "reduced/n{:04d}.fits", "a/{}.fits", "../c/n{:04d}.fits"])
@pytest.mark.parametrize("reduced", [SCIENCE, [12], [12, 20]], ids=["all", "one", "more"])
def test_reduced_frames_beside_the_raw_ones(folder, name, reduced):
    """Reduced frames are never mixed with raw ones, even if the raw file of one is missing."""
    for number in reduced:
        path = folder / name.format(number)
        path.parent.mkdir(exist_ok=True)
        fits.writeto(path, np.full((8, 8), -number, "f4"), fits.Header(nirc2_cards(number, BUNIT="DN")))
    with pytest.warns(vq.QacitsWarning, match="Second copies"):
        assert numbers(vq.read_observation(folder.parent, target="HD 1")) == list(SCIENCE)


@pytest.mark.parametrize(("name", "reduced"), [("median.fits", [10]), ("../a/n{:04d}.fits", SCIENCE)])
def test_raw_floats_are_told_from_what_was_made_of_them(tmp_path, name, reduced):
    """The reduced files have the shorter path and header, but they are fewer or have lost the sky."""
    for path, numbers_of_files, sky in ("n{:04d}.fits", SCIENCE, 1000.5), (name, reduced, 0.5):
        for number in numbers_of_files:
            cards = nirc2_cards(number, **{"BUNIT": "DN"} if sky > 1 else {})
            file = tmp_path / "archive" / path.format(number)
            file.parent.mkdir(exist_ok=True)
            fits.writeto(file, np.full((8, 8), sky + number, "f4"), fits.Header(cards))
    with pytest.warns(vq.QacitsWarning, match="Second copies"):
        assert vq.read_observation(tmp_path).cube[:, 0, 0].tolist() == [1000.5 + number for number in SCIENCE]


def test_the_frames_of_a_cube_that_was_split_all_stay(tmp_path):
    for plane in range(3):
        fits.writeto(tmp_path / f"n10_{plane}.fits", np.full((8, 8), plane), fits.Header(nirc2_cards(10)))
    assert numbers(vq.read_observation(tmp_path)) == [0, 1, 2]
    with pytest.warns(vq.QacitsWarning, match="no derotation angles.*one header"):
        assert vq.read_observation(tmp_path, calibrate=True).angles is None
    with pytest.warns(vq.QacitsWarning, match="one header"):
        assert len(vq.read_observation(tmp_path, angles="header").angles) == 3


@pytest.mark.parametrize("card", ["PMSNAME", "FILTER", "SLITNAME", "TARGNAME"])
def test_reduced_copies_that_have_lost_a_card(folder, card):
    write_nirc2(folder.parent / "a", SCIENCE, np.full((8, 8), 10.5), **{card: None, "OBJECT": "mine"})
    with pytest.warns(vq.QacitsWarning, match="Second copies"):
        assert numbers(vq.read_observation(folder.parent)) == list(SCIENCE)


def test_headers_with_one_time_and_other_filters_are_no_copies(folder):
    write_nirc2(folder.parent / "a", SCIENCE, FILTER="Ms + clear")
    assert vq.list_observations(folder.parent)["frames"].tolist() == [6, 6]


def test_an_exposure_is_known_wherever_its_file_goes(folder):
    before = [file.identity() for file in vq.read_observation(folder).raw.sources]
    for path in list(folder.iterdir()):
        fits.writeto(folder.parent / f"packed_{path.name}.gz", *fits.getdata(path, header=True))
    shutil.rmtree(folder)
    assert [file.identity() for file in vq.read_observation(folder.parent).raw.sources] == before
    assert len(set(before)) == len(SCIENCE)


def test_an_archives_copy_and_a_stack_are_copies(folder):
    fits.writeto(folder / "all.fits", vq.read_observation(folder).cube[:], fits.getheader(folder / "n0010.fits"))
    shutil.copy(folder / "n0012.fits", folder / "N2.20211007.fits")
    fits.setval(folder / "N2.20211007.fits", "KOAIMTYP", value="object")
    with pytest.warns(vq.QacitsWarning, match="Second copies.*all.fits, N2"):
        assert numbers(vq.read_observation(folder)) == list(SCIENCE)


def test_a_copy_without_a_date_is_known_by_its_number(tmp_path):
    write_nirc2(tmp_path, SCIENCE, **{"MJD-OBS": None})
    shutil.copy(tmp_path / "n0012.fits", tmp_path / "Copy of n0012.fits")
    with pytest.warns(vq.QacitsWarning, match="Second copies"):
        assert numbers(vq.read_observation(tmp_path)) == list(SCIENCE)


def test_a_first_header_without_coordinates_does_not_join_two_stars(folder):
    write_nirc2(folder, [9], RA=None)
    write_nirc2(folder, [30, 31], RA=20.0, declination=45)
    assert vq.list_observations(folder)["frames"].tolist() == [7, 2]


def test_each_night_has_its_own_usual_exposure(folder):
    write_nirc2(folder, [1450, 1451], ITIME=0.08, COADDS=300)
    assert vq.list_observations(folder)["kind"].tolist() == ["science", "science"]


def test_nods_without_a_label_serve_as_skies(folder):
    write_nirc2(folder, [9, 16], RA=346.903)
    night = vq.read_observation(folder, sky=folder)
    assert night.history == ["Sky subtracted, nearest in time: n0009.fits, n0016.fits"]
    assert vq.read_observation(folder, sky=[folder / "n0009.fits", folder / "n0016.fits"]).warnings == []


def test_all_skies_that_were_named_are_taken_wherever_they_point(tmp_path, folder):
    write_nirc2(tmp_path / "b", [1, 2, 3], RA=346.903)
    write_nirc2(tmp_path / "b", [4], RA=346.897)
    assert len(vq.read_observation(folder, sky=tmp_path / "b").calibration.files["sky"]) == 4


def test_labelled_skies_go_before_nods(folder):
    write_nirc2(folder, [9], OBJECT="sky")
    write_nirc2(folder, [16], RA=346.903)
    with pytest.warns(vq.QacitsWarning, match=r"left out \(sky: n0016"):
        assert vq.read_observation(folder, sky=folder).history == ["Sky subtracted, nearest in time: n0009.fits"]


def test_a_moving_target_has_not_nodded(tmp_path):
    for number in range(12):
        write_nirc2(tmp_path, [number], RA=346.9 + max(number - 7, 0) * 2 / 3600)
    assert len(vq.read_observation(tmp_path)) == 12


@pytest.mark.parametrize("spare", [bytes(2880), b"END".ljust(2880), b"\xff" * 5760], ids=["zeros", "text", "two"])
@pytest.mark.parametrize("extensions", [0, 1])
def test_any_spare_block_is_ignored(tmp_path, spare, extensions):
    path = tmp_path / "x.fits"
    fits.HDUList([fits.PrimaryHDU(np.ones((8, 8))), fits.ImageHDU(np.ones(3))][: 1 + extensions]).writeto(path)
    path.write_bytes(path.read_bytes() + spare)
    assert vq.read_observation(path).cube[:].sum() == 64


def test_every_mask_of_a_file_counts(tmp_path):
    cube = np.ones((3, 12, 12))
    cube[:, [3, 7], [3, 7]] = 99
    marks = np.zeros((2, 12, 12), "u1")
    marks[[0, 1], [3, 7], [3, 7]] = 4
    masks = [fits.ImageHDU(marks[0], name="DQ"), fits.ImageHDU(marks[1:], name="MASK")]
    fits.HDUList([fits.PrimaryHDU(cube), *masks]).writeto(tmp_path / "x.fits")
    np.testing.assert_allclose(vq.read_observation(tmp_path).cube, 1)


@pytest.mark.parametrize(("cards", "name"), [({"CTYPE3": "WAVE"}, "OTHER"), ({}, "WAVELENGTH")])
def test_wavelengths_that_another_extension_declares(tmp_path, cards, name):
    hdus = [fits.ImageHDU(np.ones((3, 8, 8)), name="SCI"), fits.ImageHDU(np.arange(3.0), name=name)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(tmp_path / "x.fits")
    assert vq.read_observation(tmp_path).cube.shape == (3, 1, 8, 8)


@pytest.fixture
def lit(tmp_path, detector):
    """A folder of science frames that have lost their dark, and are 10,000 once they are flat."""
    return write_nirc2(tmp_path / "science", SCIENCE, detector(400)["image"] - detector(0)["image"])


def test_raw_flats_in_their_own_folder_lose_the_darks_of_another(tmp_path, lit, detector):
    flats = write_nirc2(tmp_path / "a", [1, 2], **detector(900, 2, 1), OBJECT="flat")
    darks = write_nirc2(tmp_path / "b", [3], np.zeros((16, 16)), **DARK)
    with pytest.warns(vq.QacitsWarning, match=r"Nothing was subtracted.* of 2 s"):
        vq.read_observation(lit, flat=flats, dark=darks)
    write_nirc2(darks, [4], **detector(0, 2, 1), **DARK)
    np.testing.assert_allclose(vq.read_observation(lit, flat=flats, dark=darks).cube, 1e4, rtol=1e-4)


@pytest.mark.parametrize("unlit", [dict(OBJECT="flat off"), DARK])
def test_unlit_frames_of_another_exposure_or_size_are_passed_over(lit, detector, unlit):
    write_nirc2(lit, [1, 2], **detector(900, 2, 1), OBJECT="flat on")
    write_nirc2(lit, [3], **detector(0, 2, 1), **unlit)
    write_nirc2(lit, range(4, 9), **detector(0, 1, 1), **unlit)
    write_nirc2(lit, [9], ITIME=2, COADDS=1, **unlit)
    night = vq.read_observation(lit, target="HD 1", flat=lit)
    np.testing.assert_allclose(night.cube, 1e4, rtol=1e-4)


@pytest.mark.parametrize(("cards", "has_its_dark"), [({}, True), (dict(NCOMBINE=9), False)])
def test_a_single_flat_loses_its_dark_unless_it_is_a_master(lit, detector, cards, has_its_dark):
    flat = detector(900, 2, 1)
    flat["image"] -= 0 if has_its_dark else detector(0, 2, 1)["image"]
    write_nirc2(lit, [1], **flat, OBJECT="flat", **cards)
    write_nirc2(lit, [2], **detector(0, 2, 1), **DARK)
    np.testing.assert_allclose(vq.read_observation(lit, target="HD 1", flat=lit).cube, 1e4, rtol=1e-4)


def test_darks_given_as_skies_are_pointed_out(tmp_path, lit, detector):
    darks = write_nirc2(tmp_path / "a", [1, 2], **detector(0), **DARK)
    with pytest.warns(vq.QacitsWarning, match="given as sky= are of another kind: dark"):
        vq.read_observation(lit, sky=darks)


def test_a_sky_with_other_coadds_needs_its_own_dark(tmp_path, detector):
    write_nirc2(tmp_path, SCIENCE, **detector(400))
    write_nirc2(tmp_path, [1], **detector(0), **DARK)
    write_nirc2(tmp_path, [8, 9], **detector(400, 0.25, 100), OBJECT="sky")
    with pytest.raises(ValueError, match=r"sky was exposed for 0.25 s x 100.*darks of both"):
        vq.read_observation(tmp_path, sky=tmp_path, dark=tmp_path)
    with pytest.warns(vq.QacitsWarning, match="sky was exposed for 0.25 s x 100.*scaled by their ratio"):
        vq.read_observation(tmp_path, sky=tmp_path, dark=tmp_path, subtract_sky="always")
    write_nirc2(tmp_path, [2], **detector(0, 0.25, 100), **DARK)
    assert abs(vq.read_observation(tmp_path, sky=tmp_path, dark=tmp_path).cube[:]).max() < 0.1
