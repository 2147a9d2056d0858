"""What `write_report` writes, without a browser."""

import dataclasses
import re
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from helpers import SAMPLES, made_up, true_centering
from matplotlib.figure import Figure
from pages import compared

import vip_qacits as vq
from vip_qacits.centering._plot import quantities
from vip_qacits.frames._cube import Cube
from vip_qacits.report import _pictures


@pytest.fixture(scope="module")
def measured(night):
    """The night's truth, in place of a fit."""
    return true_centering(night)


@pytest.fixture
def written(tmp_path):
    """Write a report, and return it without its scripts."""

    def write(*arguments, **keywords):
        vq.write_report(tmp_path / "page.html", *arguments, overwrite=True, **keywords)
        return (tmp_path / "page.html").read_text("utf-8").partition("<script")[0]

    return write


def pictures(page):
    return re.findall(r'<img alt="([^"]*)"', page)


@pytest.mark.slow
def test_a_night(written, night, measured):
    page = written(measured.reject(best=50), night.cube, angles=night.angles * u.deg, exposure=0.5 * u.min)
    assert "12 of 24 frames are good" in page
    assert "6.0 of 12.0 min of exposure" in page
    assert "of 60.0 degrees of field rotation" in page
    assert pictures(page) == ["Median frame", "Model", "Residual"]


@pytest.mark.slow
def test_every_kind_of_centering(written, night, measured):
    quadrants = dataclasses.replace(measured, method="dual", jitter=[np.nan] * 24, misfit=[np.nan] * 24)
    assert "jitter-series" not in written(quadrants, night.cube)
    assert "The frame is good" in written(measured[3], night.cube[3], angles=[10])
    assert "Model" in pictures(written(measured, np.stack([np.nan * night.cube, night.cube])))
    assert pictures(written(dataclasses.replace(measured, system="unknown", system_record=""), night.cube)) == [
        "Median frame"
    ]
    assert "Warning: It&#39;s  &lt;λ/D&gt;" in written(vq.Centering.read(SAMPLES / "centering_v1.fits"))
    assert "17.2 ± 1.0 degrees" in written(made_up(parameters={"instrument": {"pupil_angle": [17.2, 1.0]}}))


def test_impossible_figures_are_not_stated(written):
    page = written(made_up(leak=np.full(6, 2.6)))
    assert "which is impossible" in page
    assert "260.0%" not in page
    assert "Mean offset" not in page


def test_fit_quality_is_drawn_about_one():
    misfit = quantities(made_up(misfit=[0.9, 1.1, 1, 1, 40, 1], flags=[0, 0, 0, 0, 32, 0]))[-1]
    assert misfit.name == "misfit"
    assert 1.1 < misfit.top < 40


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_frames_without_a_star(written, value):
    unknown = dict.fromkeys(("tilt", "vortex_xy", "star_err"), np.full((6, 2), np.nan))
    unknown |= dict.fromkeys(("jitter", "leak", "flux", "misfit"), np.full(6, np.nan))
    page = written(made_up(flags=[4] * 6, **unknown), np.full((6, 18, 21), value))
    assert "No frame has a position" in page
    assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", page))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cube": np.zeros((5, 18, 21))}, "as it was measured"),
        ({"angles": [1, 2]}, "one angle for each"),
        ({"exposure": [1, 2]}, "one for each of the 6 frames"),
        ({"comparison": compared(made_up(flags=[1] * 6), 0)}, "another measurement"),
        ({"exposure": -1}, "above zero"),
        ({"images": {"cube": np.zeros((2, 9, 9))}}, r"must be \[y, x\]"),
    ],
)
def test_bad_input_leaves_the_earlier_page(tmp_path, keywords, message):
    (path := tmp_path / "page.html").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        vq.write_report(path, made_up(), overwrite=True, **keywords)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        vq.write_report(path, made_up())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
def test_a_long_night_is_read_in_part_and_stays_small(tmp_path, rng):
    class Frames:
        shape, dtype, pixels_read = (100_000, 1024, 1024), np.dtype("f4"), 0

        def __getitem__(self, key):
            shape = [len(range(*part.indices(length))) for part, length in zip(key, self.shape)]
            self.pixels_read += np.prod(shape)
            return rng.random(shape, "f4")

    count, cube = 100_000, Frames()
    noise = {name: rng.random(count) for name in ("jitter", "leak", "flux", "misfit")}
    times = 60000 + np.cumsum(rng.uniform(0.1, 0.3, count)) / 86400
    files = [f"NACO.2023-02-25T{86400 * (time - 60000):012.3f}.fits" for time in times]
    known = dict(tilt=rng.normal(0, 0.2, (count, 2)), frame_shape=(1024, 1024), times=times, files=files, system="")
    centering = made_up(count, **noise, **known).reject(max_offset=0.3, best=80)
    vq.write_report(tmp_path / "page.html", centering, cube, angles=np.linspace(0, 90, count), exposure=0.2)
    assert (tmp_path / "page.html").stat().st_size < 10e6
    assert cube.pixels_read < 3 * 1024**2


def test_writing_loads_no_plotting_library_nor_vip(tmp_path):
    code = "import sys, vip_qacits as vq; vq.write_report(sys.argv[1], vq.Centering.read(sys.argv[2]))"
    code += "; print(*{'bokeh', 'matplotlib', 'vip_hci'} & set(sys.modules))"
    command = [sys.executable, "-c", code, tmp_path / "page.html", SAMPLES / "centering_v1.fits"]
    assert subprocess.check_output(command, text=True).strip() == ""


@pytest.mark.slow
def test_hot_pixels_do_not_set_the_colour_scales(night, measured):
    hot = night.cube.copy()
    hot[:, 38, 25] = hot[:, 26:28, 37:39] = 1000 * hot.max()
    clean, spoiled = (
        _pictures.thumbnails(measured, Cube(cube), night.sampling, 100, 10**6) for cube in (night.cube, hot)
    )
    assert np.mean(abs(clean["levels"].astype(int) - spoiled["levels"]) > 3) < 0.01
    clean, spoiled = (_pictures.median_frame(measured, Cube(cube), night.sampling, None) for cube in (night.cube, hot))
    assert spoiled[0]["high"] == pytest.approx(np.median(night.cube, axis=0).max(), rel=0.05)
    assert spoiled[2]["high"] < 0.5 * clean[0]["high"]


def test_the_median_frame_follows_a_moving_vortex():
    vortex = np.array([[30.0, 30.0], [12.4, 40.3], [45.7, 28.2], [31.5, 50.5], [3.0, 30.0]])
    y, x = np.indices((64, 64))
    cube = np.array([1e4 + np.exp(-((x - across) ** 2 + (y - up) ** 2) / 8) for across, up in vortex])
    centering = made_up(5, vortex_xy=vortex, frame_shape=(64, 64), system="")
    (picture,) = _pictures.median_frame(centering, Cube(cube), 4, None)
    assert picture["high"] - picture["low"] == pytest.approx(1, abs=0.07)


def test_axes_do_not_magnify_noise_or_follow_a_wild_frame(rng):
    tilt = rng.normal(0, 1e-4, (50, 2))
    tilt[7] = 3
    offset, jitter, *_ = quantities(made_up(50, tilt=tilt, jitter=np.full(50, 1e-3), flags=np.arange(50) == 7))
    assert (offset.top, jitter.top) == pytest.approx((5 * np.hypot(0.03, 0.03) / 4, 0.05))  # five error bars, or 0.05


def test_the_figure_keeps_rejected_frames_and_draws_the_limit():
    offset = made_up().reject(max_offset=0.12).plot(Figure()).axes[1]
    kept, rejected, _, limit = offset.lines
    np.testing.assert_allclose([kept.get_ydata(), rejected.get_ydata()], [[0, 0.05, 0.1], [0.15, 0.2, 0.25]])
    assert list(limit.get_ydata()) == [0.12, 0.12]


def test_the_figure_shows_the_flux_if_it_has_a_limit():
    assert [axes.get_ylabel() for axes in made_up().reject(min_flux=0.8).plot(Figure()).axes][-1] == "Flux"
