"""`select` opens the recorded files as they are, whatever their headers call them."""

import numpy as np
import pytest
from astropy.io import fits
from raw_nights import write_nirc2

import vip_qacits as vq

pytestmark = pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
DARK = dict(OBJECT="dark", SHRNAME="closed")
FLAT = np.random.default_rng(1).normal(1, 0.03, (64, 64))
BIAS = np.random.default_rng(2).normal(2000, 200, (64, 64))


@pytest.fixture
def raw(night, tmp_path, without_fit):
    for number, frame in enumerate(night.cube[:4], 10):
        write_nirc2(tmp_path / "raw", [number], frame * FLAT + BIAS)
    return tmp_path / "raw"


def assert_select_repeats(cli, *moved):
    cli("select", "out", "--crop", 41, "--out", "again", *moved)
    before = fits.getdata("out/cube.fits")
    np.testing.assert_allclose(fits.getdata("again/cube.fits")[:, 10:31, 10:31], before, atol=2e-3 * before.max())


def test_targets_that_were_joined(cli, raw):
    for name in ("n0012.fits", "n0013.fits"):
        fits.setval(raw / name, "TARGNAME", value="HD 1 A")
    vq.reduce_observation(raw, "out", target=[1, 2], crop=21, system="naco_lp")
    assert_select_repeats(cli)


@pytest.mark.parametrize(("flat_cards", "dark_cards"), [({}, DARK), ({"OBJECT": "flat"}, {}), ({}, {})])
def test_flats_or_darks_without_a_label(cli, raw, tmp_path, flat_cards, dark_cards):
    darks = write_nirc2(tmp_path / "a", [1, 2], BIAS, **dark_cards)
    flats = write_nirc2(tmp_path / "b", [4, 5], 4000 * FLAT + BIAS, **flat_cards)
    vq.reduce_observation(raw, "out", dark=darks, flat=flats, crop=21, system="naco_lp")
    assert_select_repeats(cli)


def test_a_flat_that_lost_no_dark_in_the_run_loses_none_later(cli, raw, tmp_path, monkeypatch):
    """Version 0.1.0 took a single flat of floats to have lost its dark."""
    darks = write_nirc2(tmp_path / "a", [1, 2], BIAS, **DARK)
    flat = write_nirc2(tmp_path / "b", [4], 4000 * FLAT, OBJECT="flat") / "n0004.fits"
    with monkeypatch.context() as patch:
        patch.setattr("vip_qacits.observation._calibration_files.is_normalised", lambda _: True)
        vq.reduce_observation(raw, "out", dark=darks, flat=flat, crop=21, system="naco_lp")
    assert_select_repeats(cli, "--flat", flat.rename("moved.fits"))
