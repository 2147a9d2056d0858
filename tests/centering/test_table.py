import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import SAMPLES, assert_same, made_up, stored_sample

from vip_qacits import Centering


@pytest.mark.parametrize("name", ["c.fits", "c.ecsv", "é c.FITS.gz"])
def test_a_round_trip_keeps_everything(measured, tmp_path, name):
    for centering in (measured, stored_sample(), made_up(1, system="télescope", pixel_scale=None), made_up()[:0]):
        centering.write(tmp_path / name, overwrite=True)
        assert_same(Centering.read(tmp_path / name), centering)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_version_1_files_open_whole(suffix):
    assert_same(Centering.read(SAMPLES / f"centering_v1.{suffix}"), stored_sample())


def test_the_file_records_how_it_was_made(measured, tmp_path):
    measured.write(tmp_path / "c.fits")
    header, stored = fits.getheader(tmp_path / "c.fits", 1), Centering.read(tmp_path / "c.fits")
    assert (header["QACITSV"], header["SYSTEM"], header["METHOD"]) == (1, "naco_lp", "fit")
    assert (stored.parameters["charge"], stored.parameters["vortex_given"]) == (2, False)


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "c.fits").write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        made_up().write(tmp_path / "c.fits")
    with pytest.raises(ValueError, match=r"\.fits or \.ecsv"):
        made_up().write(tmp_path / "c.txt")
    assert (tmp_path / "c.fits").read_text() == "precious"


def test_a_table_that_a_viewer_sorted_and_extended_still_loads(tmp_path):
    table = stored_sample().to_table()[::-1]
    table["note"] = "seen"
    table.rename_columns(table.colnames, [name.upper() for name in table.colnames])
    fits.HDUList([fits.PrimaryHDU(np.zeros(9, "u1")), fits.table_to_hdu(table)]).writeto(tmp_path / "c.fits")
    assert_same(Centering.read(tmp_path / "c.fits"), stored_sample())


def test_a_table_that_went_through_pandas_says_what_is_missing(tmp_path):
    frame = stored_sample().to_table().to_pandas()
    frame.to_csv(tmp_path / "c.csv")
    Table.from_pandas(frame).write(tmp_path / "c.fits")
    for name in ("c.csv", "c.fits"):
        with pytest.raises(ValueError, match=r"lacks the header keywords.*SAMPLING"):
            Centering.read(tmp_path / name)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.remove_column("tilt_y"), "lacks the columns tilt_y"),
        (lambda table: table.meta.update(QACITSV=2), "Upgrade"),
        (lambda table: table["star_x"].fill(3), "not at vortex"),
        (lambda table: table["good"].fill(False), "good disagrees"),
    ],
)
def test_an_edited_table_is_never_misread(tmp_path, edit, message):
    edit(table := made_up().to_table())
    table.write(tmp_path / "c.ecsv")
    with pytest.raises(ValueError, match=message):
        Centering.read(tmp_path / "c.ecsv")


@pytest.mark.parametrize("length", [0, 3000, -2700])
def test_a_truncated_file_is_refused(tmp_path, length):
    (tmp_path / "c.fits").write_bytes((SAMPLES / "centering_v1.fits").read_bytes()[:length])
    with pytest.raises(ValueError, match=r"c\.fits"):
        Centering.read(tmp_path / "c.fits")
