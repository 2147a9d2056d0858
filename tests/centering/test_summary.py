"""The few lines that a notebook and the command show."""

import numpy as np
import pytest
from astropy.time import Time
from helpers import SAMPLES, made_up

import vip_qacits as vq
from vip_qacits.centering._summary import clock, facts, remaining, summary

INSTRUMENT = {"pupil_angle": [17.2345, 0.312], "stop_x": [-1e-5, 0.0021], "sampling": [4.0, 0], "mirrored": True}


def test_the_figures_of_a_known_sequence():
    lines = facts(made_up(flags=[0, 0, 0, 0, 0, 4]).reject(max_offset="17.5mas"))
    assert lines["Frames"] == "4 good of 6 (cloud or no star: 1; offset over the limit: 2)"
    assert lines["Selection"] == "offset up to 0.175 lambda/D (0.70 px, 17.5 mas)"
    assert lines["Mean offset"] == "0.075 lambda/D (0.30 px, 7.5 mas)"
    assert lines["Drift, first to last"] == "0.150 lambda/D (0.60 px, 15.0 mas)"


def test_a_tolerated_flag_is_not_given_as_a_reason():
    centering = made_up(flags=[1] * 6).reject(max_leak="7.5%", tolerate="off_mask")
    assert facts(centering)["Frames"] == "3 good of 6 (leak over the limit: 3)"
    assert facts(centering)["Selection"] == "leak up to 7.5%; tolerating star off the mask"


def test_the_summary_opens_with_what_matters_and_leaves_the_instrument_to_verbose():
    centering = made_up(parameters={"instrument": INSTRUMENT}).reject(min_flux="80%", max_misfit=3)
    opening, others = summary(centering, exposure=30).split("\n\n")
    titles = [line.partition(":")[0] for line in opening.splitlines()]
    assert titles == ["Frames", "Selection", "Kept", "Star", "Error per frame", "Error of all frames", "Next"]
    assert "flux down to 80%; misfit up to 3" in opening
    assert "3.0 of 3.0 min" in opening
    assert "Mean offset" in others
    assert "Stop" not in others


def test_the_instrument_is_shown_as_far_as_it_was_fitted():
    centering = made_up(parameters={"instrument": INSTRUMENT})
    for text in (summary(centering, verbose=True), centering._repr_html_().replace("±", "+-")):
        assert "17.23 +- 0.31 degrees" in text
        assert " 0.0000 +- 0.0021 D" in text
        assert "mirrored" in text
        assert "sampling" not in text.lower()


def test_the_aberration_is_shown_with_the_modes_that_were_measured():
    before = [[2, -2, 0.12, 0.02], [2, 2, -0.16, 0.02], [2, 0, -0.3, 0.05], [3, -1, 0.2, 0.1], [3, 1, 0.01, 0.001]]
    wavefront = {
        "before_mask": {"rms": [0.41, 0.03], "zernike": before},
        "after_mask": {"rms": [0.1, 0.04], "zernike": [[2, 0, 0.05, 0.04], [4, 0, 0, 0]]},
        "dispersion": [0.02, 0.01],
        "polarised": True,
    }
    text = summary(made_up(parameters={"wavefront": wavefront, "converged": True}), verbose=True)
    assert "0.410 +- 0.030 rad rms before the mask, 0.100 +- 0.040 rad rms after the mask" in text
    assert "Modes before mask:    focus 0.300 +- 0.050, astigmatism 0.200 +- 0.020 rad rms\n" in text
    assert "one circular polarisation" in text
    assert not any(word in text for word in ("Modes after", "Dispersion", "converge"))


def test_a_four_quadrant_mask_whose_fit_did_not_converge():
    instrument = {"phase_step": [3.05, 0.02], "stop_arms": [0.031, 0.004]}
    text = summary(made_up(parameters={"mask": "fqpm", "instrument": instrument, "converged": False}), True)
    for part in ("Mask:  ", "3.050 +- 0.020 rad", "0.0310 +- 0.0040 D", "did not converge"):
        assert part in text
    assert "vortex" not in text.lower()


@pytest.mark.parametrize("name", ["centering_v1.fits", "centering_v2.ecsv"])
def test_a_file_from_an_older_release_has_a_summary(name):
    text = summary(vq.Centering.read(SAMPLES / name), verbose=True)
    assert "Mean offset" in text
    assert "aberration" not in text


def test_impossible_figures_are_not_stated():
    centering = made_up(leak=np.full(6, 2.6))
    for text in (summary(centering), centering._repr_html_()):
        assert "which is impossible" in text
        assert "260.0%" not in text
        assert "Mean offset" not in text


def test_a_notebook_shows_files_times_and_warnings_as_text():
    html = made_up(files=list("<bcde>"), times=60000.5 + np.arange(6) / 24, warnings=["<i>Hm"])._repr_html_()
    assert "&lt; to &gt;" in html
    assert "2023-02-25 12:00:00 to 2023-02-25 17:00:00" in html
    assert "&lt;i&gt;Hm" in html


def test_the_clock_agrees_with_astropy(rng):
    for mjd in 57800 + rng.integers(0, 2e8, 20) / 86400:
        assert clock(mjd) == Time(mjd, format="mjd", precision=0).iso
    assert clock(np.nan) == clock(1e12) == ""


def test_what_remains():
    chosen, angles = made_up().reject(best=50), 10.0 * np.arange(6)
    assert remaining(chosen) == "3 of 6 frames"
    assert remaining(chosen, angles, 30) == (
        "3 of 6 frames, 1.5 of 3.0 min of exposure, 20.0 of 50.0 degrees of field rotation"
    )
    assert remaining(chosen.reject(best=0), angles, np.arange(6)).startswith("0 of 6 frames, 0.0 of 15.0 s of")
