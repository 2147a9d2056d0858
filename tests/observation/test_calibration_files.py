"""Which calibration fits: the same answers whether the files are named, or only lie beside the science frames."""

import numpy as np
import pytest
from astropy.io import fits
from raw_nights import nirc2_cards, write_nirc2

import vip_qacits as vq

DARK = dict(OBJECT="dark", SHRNAME="closed")
FLAT = dict(OBJECT="flat", FLIMAGIN="on")


@pytest.fixture(params=["named", "beside"])
def read(request, tmp_path):
    def read(*kinds):
        options = dict.fromkeys(kinds, tmp_path) if request.param == "named" else {"calibrate": True}
        return vq.read_observation(tmp_path, target="HD 1", **options)

    return read


def write_naco(path, image, kind, corner=(0, 0), mode="Uncorr", well="HighWellDepth"):
    eso = {"DPR TYPE": kind, "DET DIT": 0.2, "DET NCORRS NAME": mode, "DET MODE NAME": well, "OBS TARG NAME": "HD 1"}
    eso |= {"DET WIN STARTX": corner[0] + 1, "DET WIN STARTY": corner[1] + 1, "ADA POSANG": 0.0}
    eso |= {"DET WIN NX": image.shape[1], "DET WIN NY": image.shape[0]}
    cards = {"INSTRUME": "NAOS+CONICA"} | {f"HIERARCH ESO {key}": value for key, value in eso.items()}
    fits.writeto(path, image.astype("f4"), fits.Header(cards))


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (dict(SAMPMODE=2, MULTISAM=1), dict(SAMPMODE=3, MULTISAM=16)),
        (dict(SAMPMODE=3, MULTISAM=4), dict(SAMPMODE=3, MULTISAM=16)),
    ],
)
def test_darks_agree_in_nirc2s_readout_mode(tmp_path, read, own, other):
    write_nirc2(tmp_path, [1], np.full((8, 8), 400), **DARK, **own)
    write_nirc2(tmp_path, [2, 3, 4], np.full((8, 8), 40), **DARK, **other)
    write_nirc2(tmp_path, [10], np.full((8, 8), 500), **own)
    np.testing.assert_allclose(read("dark").cube, 100)


def test_the_number_of_reads_does_not_count_in_a_mode_without_several(tmp_path, read):
    write_nirc2(tmp_path, [1], **DARK, SAMPMODE=2, MULTISAM=16)
    write_nirc2(tmp_path, [10], SAMPMODE=2, MULTISAM=1)
    np.testing.assert_allclose(read("dark").cube, 9)


@pytest.mark.parametrize("other", [dict(mode="Double_RdRstRd"), dict(well="HighDynamic")])
def test_darks_agree_in_nacos_readout_mode(tmp_path, read, other):
    write_naco(tmp_path / "a.fits", np.full((8, 8), 40), "DARK", **other)
    write_naco(tmp_path / "c.fits", np.full((8, 8), 500), "OBJECT")
    with pytest.raises(ValueError, match=r"No dark fits.*Uncorr HighWellDepth"):
        vq.read_observation(tmp_path, dark=tmp_path)
    write_naco(tmp_path / "b.fits", np.full((8, 8), 400), "DARK")
    np.testing.assert_allclose(read("dark").cube, 100)


def test_darks_of_two_modes_are_not_averaged_for_frames_of_an_unknown_one(tmp_path):
    write_nirc2(tmp_path, [1], **DARK, SAMPMODE=2)
    write_nirc2(tmp_path, [2], **DARK, SAMPMODE=3)
    write_nirc2(tmp_path, [10])
    with pytest.raises(ValueError, match="Give one set"):
        vq.read_observation(tmp_path, dark=tmp_path)


@pytest.fixture
def detector(rng):
    flat = rng.normal(1, 0.03, (1024, 1024))
    return flat, rng.normal(2000, 200, flat.shape)


def test_full_frames_are_cut_to_nirc2s_subarray(tmp_path, read, detector):
    flat, bias = detector
    write_nirc2(tmp_path, [1], 8000 * flat + bias, **FLAT)
    write_nirc2(tmp_path, [2], bias, **DARK)
    write_nirc2(tmp_path, [10], (1000 * flat + bias)[436:588, 448:576])
    cube = read("dark", "flat").cube
    np.testing.assert_allclose(cube, 1000, rtol=2e-3)
    np.testing.assert_array_equal(cube[0, 5:40:3, 7:9], cube[0][5:40:3, 7:9])


def test_full_frames_are_cut_to_nacos_window(tmp_path, read, detector):
    flat, bias = detector
    write_naco(tmp_path / "a.fits", 8000 * flat + bias, "FLAT,SKY")
    write_naco(tmp_path / "b.fits", bias, "DARK")
    write_naco(tmp_path / "c.fits", (1000 * flat + bias)[100:166, 300:364], "OBJECT", corner=(300, 100))
    np.testing.assert_allclose(read("dark", "flat").cube, 1000, rtol=2e-3)
    as_arrays = vq.read_observation(tmp_path / "c.fits", dark=bias, flat=flat, bad_pixels=flat > 2)
    np.testing.assert_allclose(as_arrays.cube, 1000, rtol=2e-3)


def test_frames_that_someone_cut_have_no_known_place(tmp_path, detector):
    write_nirc2(tmp_path, [1], detector[0], **FLAT)
    write_nirc2(tmp_path, [10], np.ones((156, 156)))
    with pytest.raises(ValueError, match="Cut both"):
        vq.read_observation(tmp_path, flat=tmp_path)
    assert vq.read_observation(tmp_path, target="HD 1", calibrate=True).calibration.applied == []


def test_a_window_of_the_same_size_elsewhere_does_not_fit(tmp_path):
    write_naco(tmp_path / "a.fits", np.ones((8, 8)), "DARK", corner=(100, 100))
    write_naco(tmp_path / "b.fits", np.ones((8, 8)), "OBJECT", corner=(300, 100))
    with pytest.raises(ValueError, match="one place"):
        vq.read_observation(tmp_path, dark=tmp_path)


def test_what_lies_in_folders_within_is_used_and_what_does_not_fit_is_not(tmp_path):
    write_nirc2(tmp_path, range(10, 13), np.full((8, 8), 900))
    write_nirc2(tmp_path / "calibration/darks", [1], np.full((8, 8), 100), **DARK)
    write_nirc2(tmp_path / "calibration", [2], np.eye(8) + 1, **FLAT, FILTER="Ms + clear")
    write_nirc2(tmp_path / "calibration", [3], OBJECT="sky", ITIME=0.01)  # the PSF's
    write_nirc2(tmp_path / "calibration", [4], OBJECT="sky", TARGNAME="HD 2", RA=20.0)
    write_nirc2(tmp_path / "calibration", [5], OBJECT="psf", ITIME=0.01)
    night = vq.read_observation(tmp_path, calibrate=True)
    assert night.history == ["Dark subtracted: n0001.fits"]
    assert night.psf_files == [str(tmp_path / "calibration/n0005.fits")]
    assert night.angle_source == "the headers"
    np.testing.assert_allclose(night.cube, 800)


def test_long_sky_exposures_in_a_row_are_one_set(tmp_path):
    long = dict(ITIME=30.0, COADDS=40)
    write_nirc2(tmp_path, [10], **long)
    write_nirc2(tmp_path, [31, 52, 73], OBJECT="sky", **long)
    assert len(vq.read_observation(tmp_path, sky=tmp_path, subtract_sky=False).calibration.sky.frame_numbers) == 1


class TestWhatLiesBeside:
    """The science frames are 1,000 in every pixel once they are calibrated."""

    flat = np.random.default_rng(1).normal(1, 0.03, (32, 32))
    flat /= np.median(flat)
    bias = np.random.default_rng(2).normal(2000, 200, (32, 32))

    @pytest.fixture
    def folder(self, tmp_path):
        write_nirc2(tmp_path, [1, 2], self.bias, **DARK)
        return write_nirc2(tmp_path, range(10, 16), 1000 * self.flat + self.bias)

    def add_flats(self, folder, **cards):
        write_nirc2(folder, [4, 5], 8000 * self.flat + self.bias, **FLAT | cards)

    @pytest.mark.parametrize("seconds", [0.5, 7], ids=["with darks", "without"])
    def test_a_master_flat_is_not_mixed_with_its_raw_flats(self, folder, read, seconds):
        self.add_flats(folder, ITIME=seconds)
        write_nirc2(folder, [6], self.flat, **FLAT, ITIME=seconds, NCOMBINE=2)
        np.testing.assert_allclose(read("dark", "flat").cube, 1000, rtol=1e-4)

    @pytest.mark.parametrize(
        ("kind", "names"),
        [
            ("dark", ["master_dark_1", "master_dark_30"]),
            ("dark", ["dark_0.5s", "dark_2s"]),
            ("dark", ["dark_10", "dark_30"]),
            ("flat", ["flat_L", "flat_M"]),
        ],
    )
    def test_masters_that_no_header_tells_apart_are_not_averaged(self, tmp_path, kind, names):
        write_nirc2(tmp_path, [10], np.full((8, 8), 50))
        for level, name in enumerate(names, 1):
            fits.writeto(tmp_path / f"{name}.fits", np.full((8, 8), float(level)))
        with pytest.raises(ValueError, match=f"{names[0]}.fits, {names[1]}.fits. Name the right one with {kind}="):
            vq.read_observation(tmp_path, calibrate=True)
        if kind == "dark":
            with pytest.raises(ValueError, match="Name the right one"):
                vq.read_observation(tmp_path, dark=tmp_path)
        night = vq.read_observation(tmp_path, calibrate=True, **{kind: tmp_path / f"{names[0]}.fits"})
        assert night.calibration.applied == [kind]

    def test_a_series_of_darks_without_headers_is_averaged(self, tmp_path):
        write_nirc2(tmp_path, [10], np.full((8, 8), 50))
        for number in (9, 10, 11):
            fits.writeto(tmp_path / f"dark_{number}.fits", np.full((8, 8), number))
        np.testing.assert_allclose(vq.read_observation(tmp_path, calibrate=True).cube, 40)

    @pytest.mark.parametrize(
        "names", ["dark_0001 dark_0002 dark_0004", "3_dark 25_dark", "dark_2021-10-07T03_56 dark_2021-10-07T04_01"]
    )
    def test_a_series_without_headers_may_have_gaps(self, tmp_path, rng, names):
        write_nirc2(tmp_path, [10], 1000 * self.flat + self.bias)
        for level, name in enumerate(names.split(), 1):
            fits.writeto(tmp_path / f"{name}.fits", rng.normal(self.bias, 1))
            fits.writeto(tmp_path / f"{name.replace('dark', 'flat')}.fits", 1e4 * level * self.flat)
        np.testing.assert_allclose(vq.read_observation(tmp_path, calibrate=True).cube, 1000, rtol=0.01)

    def test_a_list_of_angles_loses_the_frames_that_are_left_out(self, folder):
        write_nirc2(folder, [12], 800 * self.flat + self.bias, ITIME=0.4)
        angles = np.array([nirc2_cards(number)["PARANG"] for number in range(10, 16)])
        with pytest.warns(vq.QacitsWarning, match="left out"):
            night = vq.read_observation(folder, calibrate=True, angles=angles)
        np.testing.assert_allclose(night.angles, np.delete(angles, 2))

    @pytest.mark.parametrize("number", [9, 16])
    def test_a_frame_without_a_dark_is_left_out(self, folder, number):
        self.add_flats(folder)
        write_nirc2(folder, [number], 800 * self.flat + self.bias, ITIME=0.4)
        with pytest.warns(vq.QacitsWarning, match=f"exposure of n{number:04d}.fits, so these frames were left out"):
            night = vq.read_observation(folder, calibrate=True)
        np.testing.assert_allclose(night.cube, np.full((6, 32, 32), 1000), rtol=1e-4)

    def test_darks_that_fit_only_a_few_frames_are_left_out(self, folder):
        write_nirc2(folder, range(20, 30), 800 * self.flat + self.bias, ITIME=0.4)
        with pytest.warns(vq.QacitsWarning, match="no dark was used|exposed for"):
            night = vq.read_observation(folder, target="HD 1", calibrate=True)
        assert (len(night), night.calibration.applied) == (16, [])

    def test_each_exposure_loses_its_own_share_of_the_sky(self, folder):
        glow = 5000 + 300 * np.eye(32)
        self.add_flats(folder)
        write_nirc2(folder, range(10, 16), glow * self.flat + self.bias)
        write_nirc2(folder, [16], (glow * self.flat + self.bias) / 2, COADDS=25)
        write_nirc2(folder, [17], glow * self.flat + self.bias, OBJECT="sky")
        with pytest.warns(vq.QacitsWarning, match="exposed for 12.5 s"):
            np.testing.assert_allclose(vq.read_observation(folder, calibrate=True).cube, 0, atol=0.01)

    def test_without_darks_each_exposure_loses_its_own_skies(self, tmp_path):
        for seconds, numbers, sky in ((0.5, range(10, 16), 20), (0.3, range(16, 20), 21)):
            image = 1e4 * seconds * self.flat + self.bias
            write_nirc2(tmp_path, numbers, image, ITIME=seconds)
            write_nirc2(tmp_path, [sky], image, ITIME=seconds, OBJECT="sky")
        with pytest.warns(vq.QacitsWarning, match="exposed for 15 s"):
            night = vq.read_observation(tmp_path, calibrate=True, flat=self.flat)
        np.testing.assert_allclose(night.cube, 0, atol=0.01)

    def test_a_cube_without_an_exposure_gets_neither_dark_nor_flat(self, tmp_path):
        for name, image in dict(cube=np.full((3, 32, 32), 1000.0), dark=self.bias, flat=self.flat).items():
            fits.writeto(tmp_path / f"{name}.fits", image)
        with pytest.warns(vq.QacitsWarning, match="left out"):
            np.testing.assert_array_equal(vq.read_observation(tmp_path, calibrate=True).cube, 1000)

    @pytest.mark.parametrize(("light", "seconds"), [(8000, 7), (0, 7), (0, 0.5), (3, 0.5)])
    def test_flats_without_darks_or_without_light_are_left_out(self, folder, rng, light, seconds):
        for number in (4, 5):
            image = light * self.flat + self.bias + rng.normal(0, 3, self.flat.shape)
            write_nirc2(folder, [number], image, OBJECT="flat", FLIMAGIN="on" if light else "off", ITIME=seconds)
        with pytest.warns(vq.QacitsWarning, match="flat was not used: n0004.fits, n0005.fits"):
            night = vq.read_observation(folder, calibrate=True)
        np.testing.assert_allclose(night.cube[0], 1000 * self.flat, rtol=1e-4)
        assert list(night.calibration.files) == ["dark"]

    def test_a_warm_dome_is_a_flat_with_the_lamp_off(self, folder):
        self.add_flats(folder, FLIMAGIN="off")
        np.testing.assert_allclose(vq.read_observation(folder, calibrate=True).cube, 1000, rtol=1e-4)

    def test_a_sky_with_fewer_coadds_loses_that_share_of_the_dark(self, folder, read):
        write_nirc2(folder, [16], (1000 * self.flat + self.bias) / 2, OBJECT="sky", COADDS=25)
        np.testing.assert_allclose(read("dark", "sky").cube, 0, atol=0.01)

    def test_a_sky_that_lacks_its_dark_is_left_out(self, folder):
        write_nirc2(folder, [16], 800 * self.flat + self.bias, OBJECT="sky", ITIME=0.4)
        with pytest.warns(vq.QacitsWarning, match=r"not used \(n0016.fits\)"):
            night = vq.read_observation(folder, calibrate=True)
        np.testing.assert_allclose(night.cube[0], 1000 * self.flat, rtol=1e-4)

    @pytest.mark.parametrize("stage", ["raw", "less its dark", "reduced"])
    def test_a_master_sky_gets_only_what_it_lacks(self, folder, read, stage):
        self.add_flats(folder)
        image = 900 * (self.flat ** (stage != "reduced")) + self.bias * (stage == "raw")
        fits.writeto(folder / "master_sky.fits", image)
        np.testing.assert_allclose(read("dark", "flat", "sky").cube, 0, atol=0.01)


def test_without_coordinates_a_sky_is_that_of_the_star_nearest_in_time(tmp_path):
    for minute, name in ((0, "HD 1"), (200, "HD 2"), (201, "sky"), (202, "HD 3 sky")):
        cards = {"OBJECT": name, "EXPTIME": 1.0, "MJD-OBS": 59000 + minute / 1440}
        fits.writeto(tmp_path / f"a{minute}.fits", np.ones((8, 8)), fits.Header(cards))
    first, second = (vq.read_observation(tmp_path, target=name, calibrate=True) for name in ("HD 1", "HD 2"))
    assert (first.history, second.history) == ([], ["Sky subtracted, nearest in time: a201.fits"])


def test_the_history_says_where_a_full_frame_was_cut(tmp_path, detector):
    fits.writeto(tmp_path / "master_flat.fits", detector[0])
    write_nirc2(tmp_path, [10], np.ones((64, 128)))
    assert "x 448, y 480" in vq.read_observation(tmp_path, calibrate=True).history[0]
