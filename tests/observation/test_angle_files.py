import contextlib

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from raw_nights import nirc2_cards, write_nirc2

import vip_qacits as vq

ANGLES = [-12.5, 0, 3.25, 40]
TEXTS = [
    "-12.5\n0\n3.25\n40\n",
    "\ufeff# parallactic angles\r\n\r\n-12.5 # first\r\n0.0\r\n+3.25\r\n4e1\r\n\r\n",
    "-12.5, 0, 3.25, 40",
    "-12.5   0.    3.25\n  40.",
    "\N{MINUS SIGN}12.5°\n0°\n3.25 °\n4.0E1°",
    "Angle\n-12,5\n0\n3,25\n40",
    "file,PARANG\nn1.fits,\N{MINUS SIGN}12.5\nn2.fits,0\nn3.fits,3.25\nn4.fits,40",
    "frame,angle\n0,-12.5\n1,0\n2,3.25\n3,40",
    ",0\n0,-12.5\n1,0.0\n2,3.25\n3,40.0",
    'Night of 1 February 2013\n\n"file";"airmass";"PARANG (deg)"\n'
    'a 1.fits;1,1;"-12,5"\nb.fits;1,2;0\nc.fits;1,3;3,25\nd.fits;1,4;40\n;;',
    'frame,note,angle\n0,"thin\ncloud",-12.5\n1,,0\n2,,3.25\n3,,40',
    "1\t-12.5\n2\t0\n3\t3.25\n4\t40",
    "# mjd pa\n5.1 -12.5\n5.2 0\n5.3 3.25\n5.4 40",
    "angle_rad\n" + "\n".join(map(str, np.radians(ANGLES))),
    "# parang [rad]\n" + "\n".join(map(str, np.radians(ANGLES))),
    "# parallactic angle in radians\n" + "\n".join(map(str, np.radians(ANGLES))),
    "frame parang (rad)\n" + "\n".join(f"{index} {angle}" for index, angle in enumerate(np.radians(ANGLES))),
    "# frame parang [rad]\n" + "\n".join(f"{index} {angle}" for index, angle in enumerate(np.radians(ANGLES))),
    "frame,angle\n2,3.25\n3,40\n0,-12.5\n1,0",
    "3 3.25\n4 40\n1 -12.5\n2 0",
    "hour_angle,INSTANGL,zenith angle,PARANG\n1,0.7,9,-12.5\n2,0.7,8,0\n3,0.7,7,3.25\n4,0.7,8,40",
    "PARANG,derot_angle\n1,-12.5\n2,0\n3,3.25\n4,40",
    "sep=;\nframe;angle\n0;-12,5\n\n1;0\n;\n2;3,25\n3;40",
    "frame parang\n      rad\n----- ------\n" + "\n".join(f"{i} {angle}" for i, angle in enumerate(np.radians(ANGLES))),
    "Angles of 3 Dec\n-12.5\n0\n3.25\n40",
    "# converted from radians\nangle_deg\n-12.5\n0\n3.25\n40",
]


def read_angles(name, count):
    return vq.read_observation(np.zeros((count, 8, 8)), angles=name).angles


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", TEXTS, ids=range(len(TEXTS)))
def test_lists_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_angles(str(tmp_path / "a.txt"), 4), ANGLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("1.5\n2.5\n3.5", "3 angles, but there are 4"),
        ("1.5\noops\n3.5\n4.5", "line 2 has 'oops'"),
        ("nan\n2.5\n3.5\n4.5", "line 1 has 'nan'"),
        ("frame,angle\n0,1.5\n1,\n2,3.5\n3,4.5", "line 3"),
        ("1.5 7\n2.5 9\n3.5 8\n4.5 7", "which column"),
        ("1.5 7\n2.5 9", "which column"),
        ("frame,angle\n0,\n1,\n2,\n3,", "line 2 has ''"),
        ("airmass,PARANG\n1.1,\n1.2,\n1.3,\n1.4,", "line 2 has ''"),
        ("frame\n8\n9\n10\n11", r"which column.*\(frame\)"),
        ("# radians to degrees\n1.5\n2.5\n3.5\n4.5", "unit unclear"),
        (",angle\n2,1.5\n3,2.5\n0,3.5\n1,4.5", "sort its rows"),
        ("frame,angle\n12,1.5\n13,2.5\n10,3.5\n11,4.5", "sort its rows"),
        ("frame,hour angle\n0,1.5\n1,2.5\n2,3.5\n3,4.5", "which column"),
        ("INSTANGL\n0.7\n0.7\n0.7\n0.7", "which column"),
        ("HA (deg)\n1.5\n2.5\n3.5\n4.5", "which column"),
        ("59000.1\n59000.2\n59000.3\n59000.4", "no angles"),
        ("file name PARANG airmass\na 1.5 1.1\nb 2.5 1.1\nc 3.5 1.1\nd 4.5 1.1", "which column"),
        ("note PARANG airmass\nok 1.5 1.1\n   2.5 1.1\nok 3.5 1.1\nok 4.5 1.1", "line 3 has 2 cells"),
        ("frame,airmass\n0,1.1\n1,1.2\n2,1.3\n3,1.4", "which column"),
        ("UT,angle\n09:20:00,n/a\n09:21:00,2.5\n09:22:00,3.5\n09:23:00,4.5", "line 2 has 'n/a'"),
        ("(1.5)\n2.5\n3.5\n4.5", "3 angles"),
    ],
)
def test_an_unclear_list_says_why(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_angles(str(tmp_path / "a.txt"), 4)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16-le", "utf-32"])
def test_an_accent_costs_no_separator(tmp_path, encoding):
    rows = "".join(f"{index};dégagé;{angle}°\r\n" for index, angle in enumerate(ANGLES))
    (tmp_path / "a.csv").write_bytes(f"frame;météo;angle\r\n{rows}".encode(encoding))
    np.testing.assert_allclose(read_angles(str(tmp_path / "a.csv"), 4), ANGLES)


@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.ipac", "fits"])
@pytest.mark.parametrize(("unit", "other"), [("rad", "deg"), ("deg", "rad"), (None, "rad")])
def test_a_column_has_its_own_unit(tmp_path, unit, other, form):
    values = np.radians(ANGLES) if unit == "rad" else ANGLES
    Table({"azimuth": np.ones(4), "parang": values}, units={"azimuth": other, "parang": unit}).write(
        tmp_path / "a.table", format=form
    )
    np.testing.assert_allclose(read_angles(str(tmp_path / "a.table"), 4), ANGLES)


def test_a_column_can_be_named(tmp_path):
    (tmp_path / "a.csv").write_text("start,end\n1.5,2.5\n3.5,4.5")
    assert (
        read_angles(f"{tmp_path}/a.csv[end]", 2).tolist()
        == read_angles(f"{tmp_path}/a.csv[2]", 2).tolist()
        == [2.5, 4.5]
    )


def test_arrays_and_tables_across_180_degrees(tmp_path):
    wrapped = np.array([170, 178, -175, -160.0])
    fits.writeto(tmp_path / "column.fits", wrapped[:, None])
    Table({"mjd": wrapped * 0, "PARANG": np.radians(wrapped)}, units={"PARANG": "rad"}).write(tmp_path / "table.fits")
    np.save(tmp_path / "a.npy", wrapped)
    for name in ("column.fits", "table.fits", "a.npy"):
        np.testing.assert_allclose(read_angles(str(tmp_path / name), 4), [170, 178, 185, 200])
    with pytest.raises(ValueError, match="no array of 5 angles"):
        read_angles(str(tmp_path / "column.fits"), 5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Four files, n8 to n11, whose headers number them from 208."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "night").mkdir()
    for number, angle in enumerate(ANGLES, 8):
        cards = {"FRAMENO": 200 + number, "PARANG": angle, "HA": 1.0, "HIERARCH ESO ADA POSANG": angle + 1}
        fits.writeto(f"night/n{number}.fits", np.zeros((8, 8)), fits.Header(cards))
    return "night"


def log(title, label, order=(2, 3, 0, 1), more=""):
    with open("log.csv", "w") as file:
        file.write(title + "\n" + "".join(f"{label(8 + index)},{ANGLES[index]}\n" for index in order) + more)
    return "log.csv"


@pytest.mark.parametrize(
    ("title", "label", "more"),
    [
        ("file,PARANG", "n{}.fits".format, ""),
        ("", "n{}.fits".format, ""),
        ("name,angle", "N{}".format, "sky1,\nsky2,7\n"),
        ("path,angle", "C:\\data\\n{}.FITS.gz".format, ""),
        ("file,angle", "raw_{:04d}.fits".format, ""),
        ("FRAMENO,PARANG", lambda number: 200 + number, "300,9\n"),
        ("frame,PARANG", str, "7,1\n12,1\n"),
        ("", "{:04d}".format, ""),
        ("name,PARANG", "n{:04d}_cal".format, ""),
        ("name,PARANG", "n{:04d}".format, "n0012,\nEnd of the night\n"),
        ("original,PARANG", "n02{:02d}.fits".format, ""),
        ("ESO DET EXP NO,PARANG", lambda number: 200 + number, ""),
        ("seq,FRAMENO,PARANG", lambda number: f"{(number - 2) % 4 + 1},{200 + number}", ""),
        ("exposure,Nummer,PARANG", "10,{}".format, ""),
    ],
)
def test_a_log_is_matched_by_what_it_names(folder, title, label, more):
    assert vq.read_observation(folder, angles=log(title, label, more=more)).angles.tolist() == ANGLES
    backwards = vq.read_observation([f"night/n{n}.fits" for n in (11, 9)], order="given", angles="log.csv")
    assert backwards.angles.tolist() == [40, 0]


def test_any_shuffle_of_a_table_gives_the_same_angles(folder, rng):
    table = Table({"PARANG": ANGLES, "filename": [f"n{number}.fits" for number in range(8, 12)]})
    for name in ("log.fits", "log.ecsv", "log.csv") * 3:
        table[rng.permutation(4)].write(name, overwrite=True)
        assert vq.read_observation(folder, angles=name).angles.tolist() == ANGLES


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("file,angle", "n{}.fits".format, (0, 1, 2), "n12.fits,5\n"), "n11.fits has 1 frames, but 0 rows"),
        (("frame,angle", str, (0, 1, 2), "12,5\n"), "n11.fits has 1 frames, but 0 rows"),
        (("file,angle", "n{}.fits".format, (0, 1, 2, 3), "n9.fits,5\n"), "n9.fits has 1 frames, but 2 rows"),
        (("file,angle", "x{}0.fits".format), "names frames such as x100.fits"),
    ],
)
def test_a_log_of_other_frames_is_refused(folder, arguments, message):
    with pytest.raises(ValueError, match=message):
        vq.read_observation(folder, angles=log(*arguments))


TIMES = {
    "MJD": "59000.{:02d}".format,
    "UT": "01:{:02d}:00".format,
    "DATE-OBS": "2019-10-20T01:{:02d}:00".format,
    "Date": lambda number: f"{19 + (number > 9)}/10/2019 {(14 + number) % 24:02d}:30",  # across midnight
}


@pytest.mark.parametrize(("title", "label"), [*TIMES.items(), ("KOAID", "N2.20191020.{}00".format)])
def test_rows_that_are_out_of_order_and_cannot_be_matched_are_refused(folder, title, label):
    with pytest.raises(ValueError, match=f"column {title} .*(not in order|cannot be matched)"):
        vq.read_observation(folder, angles=log(f"{title},PARANG", label))


@pytest.mark.parametrize("title", TIMES)
def test_rows_are_matched_by_their_times(folder, title):
    for number in range(8, 12):
        fits.setval(f"night/n{number}.fits", "MJD-OBS", value=58775 + (14.5 + number) / 24)
    name = log(f"{title},PARANG", TIMES[title])
    assert vq.read_observation(folder, angles=name).angles.tolist() == ANGLES
    backwards = [f"night/n{number}.fits" for number in (11, 10, 9, 8)]
    assert vq.read_observation(backwards, order="given", angles=name).angles.tolist() == ANGLES[::-1]


@pytest.mark.parametrize("stamp", [0, 12, 25], ids=["start", "middle", "end"])
@pytest.mark.parametrize("clock", [True, False])
@pytest.mark.parametrize(("missing", "extra"), [(None, None), (13, 20), (17, 9), (10, 20), (19, 9), (12, 16.5)])
def test_a_timed_log_with_a_row_missing_and_one_extra_is_refused(tmp_path, stamp, clock, missing, extra):
    numbers = sorted({*range(10, 20), extra} - {missing, None})
    times = Time([nirc2_cards(number)["MJD-OBS"] + stamp / 86400 for number in numbers], format="mjd", precision=0)
    angles = [nirc2_cards(number)["PARANG"] for number in numbers]
    Table({"time": times.isot if clock else times.mjd.round(6), "PARANG": angles}).write(tmp_path / "log.csv")
    with pytest.raises(ValueError, match="out of step") if missing else contextlib.nullcontext():
        night = vq.read_observation(write_nirc2(tmp_path, range(10, 20)), angles=tmp_path / "log.csv")
        np.testing.assert_allclose(night.angles, angles)


@pytest.mark.parametrize("form", ["%H:%M", "%H:%M:%S"])
@pytest.mark.parametrize("late", [0, 600, -36000])
def test_a_log_on_another_clock_or_to_the_minute_is_in_step(tmp_path, rng, form, late):
    days = 59494.33 + np.cumsum(rng.choice([65, 70, 400], 30, p=[0.45, 0.45, 0.1])) / 86400
    for number, day in enumerate(days):
        write_nirc2(tmp_path, [number], HA=None, PARANG=None, **{"MJD-OBS": day})
    angles = 100 * (days - days[0])
    Table({"UT": Time(days + late / 86400, format="mjd").strftime(form), "PA": angles}).write(tmp_path / "log.csv")
    np.testing.assert_allclose(vq.read_observation(tmp_path, angles=tmp_path / "log.csv").angles, angles)


def test_a_log_whose_clock_runs_at_a_slightly_other_rate_is_in_step(tmp_path):
    angles = [nirc2_cards(number)["PARANG"] for number in range(30)]
    Table({"time": 57 * np.arange(30.0), "PARANG": angles}).write(tmp_path / "log.csv")
    night = vq.read_observation(write_nirc2(tmp_path, range(30)), angles=tmp_path / "log.csv")
    np.testing.assert_allclose(night.angles, angles)


def date_the_frames():
    for number in range(8, 12):
        fits.setval(f"night/n{number}.fits", "MJD-OBS", value=58775 + number / 1440)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("UT", "23:58:00 23:59:00 00:00:00 00:01:00"),
        ("UT", "23.97 23.98 0.0 0.02"),
        ("UTC", "86280 86340 0 60"),
        ("HST", "12:58 12:59 1:00 1:01"),
        ("HA", "0:40:00 0:39:00 0:38:00 0:37:00"),
        ("hour", "-0:01:30 -0:00:30 +0:00:30 +0:01:30"),
        ("height", "65:50:00 65:52:00 65:51:00 65:49:00"),
        ("exposure_time", "4.5 3.5 2.5 1.5"),
    ],
)
def test_a_log_in_order_stays_so(folder, title, cells, dated):
    if dated:
        date_the_frames()
    name = log(f"{title},PARANG", lambda number: cells.split()[number - 8], range(4))
    assert vq.read_observation(folder, angles=name).angles.tolist() == ANGLES


@pytest.mark.parametrize(("title", "zero"), [("HJD", 0), ("obs_time", 7), ("t", 7), ("when", 0), ("when", 2400000.5)])
def test_dates_are_known_by_their_title_or_their_values(folder, title, zero):
    date_the_frames()
    name = log(f"{title},PARANG", lambda number: zero + 58775 + number / 1440, (3, 2, 1, 0))
    assert vq.read_observation(folder, angles=name).angles.tolist() == ANGLES


@pytest.mark.parametrize(
    ("title", "label", "order"),
    [
        ("file,plane", "c{0}.fits,{1}", (3, 1, 0, 2)),
        ("frame,cube", "{1},{0}", (3, 2, 1, 0)),
        ("frame", "{2}", (3, 1, 0, 2)),
        ("frame", "{1}", (0, 1, 2, 3)),
    ],
)
def test_a_log_of_the_planes_of_cubes(tmp_path, monkeypatch, title, label, order):
    monkeypatch.chdir(tmp_path)
    for number in (1, 2):
        fits.writeto(f"c{number}.fits", np.zeros((2, 8, 8)))
    name = log(f"{title},PARANG", lambda n: label.format(n // 2 - 3, n % 2 + 1, n - 7), order)
    assert vq.read_observation("c*.fits", angles=name).angles.tolist() == ANGLES


def test_any_keyword_of_a_folder(folder):
    assert vq.read_observation(folder, angles="night[PARANG]").angles.tolist() == ANGLES
    assert vq.read_observation("night/n1*", angles="night/*.fits[ESO ADA POSANG]").angles.tolist() == [4.25, 41]
    assert read_angles("night/[parang]", 4).tolist() == ANGLES  # for a cube that was made from those files
    with pytest.raises(ValueError, match=r"n8\.fits has no number in PARANTEL"):
        vq.read_observation(folder, angles="night[PARANTEL]")
    with pytest.raises(ValueError, match=r"night\[PARANG\]"):
        vq.read_observation(folder, angles="night")


def test_an_extension_beside_the_cube_must_be_named_as_angles(tmp_path):
    def beside(extension):
        fits.HDUList([fits.PrimaryHDU(np.zeros((4, 8, 8))), extension]).writeto(tmp_path / "x.fits", overwrite=True)
        return vq.read_observation(tmp_path / "x.fits").angles

    assert beside(fits.ImageHDU(np.array(ANGLES), name="PARANG")).tolist() == ANGLES
    assert beside(fits.table_to_hdu(Table({"HOUR_ANGLE": np.ones(4), "PA": ANGLES}))).tolist() == ANGLES
    assert beside(fits.ImageHDU(np.array(ANGLES), name="INSTANGL")) is None
