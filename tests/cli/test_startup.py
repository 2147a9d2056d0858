"""With a preset in the cache, measuring loads none of the libraries that are slow to import."""

import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import vip_qacits as vq

pytestmark = pytest.mark.slow

SLOW = {"hcipy", "vip_hci", "matplotlib", "photutils"}


def slow_imports(code, folder):
    """Run code in a new process, and return which of the slow libraries it loaded."""
    listed = f"{code}\nimport sys; print('loaded:', *sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", listed], cwd=folder, text=True)
    return SLOW & set(printed.split("loaded:")[1].split())


def command(*words):
    return f"from vip_qacits.cli import main; assert main({list(words)}) == 0"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, night):
    """A folder with a cube and the results of a first run, which found the cache empty."""
    folder = tmp_path_factory.mktemp("startup")
    fits.writeto(folder / "in.fits", night.cube, fits.Header({"SYSTEM": "naco_lp"}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VIP_QACITS_CACHE", str(folder / "cache"))
        patch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
        assert "hcipy" in slow_imports(command("run", "in.fits", "--out", "cold"), folder)
        yield folder


def test_the_command_gives_the_same_results_without_them(folder, measured):
    assert slow_imports(command("run", "in.fits", "--out", "warm"), folder) == set()
    for name in ("cube.fits", "centering.fits"):
        np.testing.assert_equal(*(fits.getdata(folder / run / name).tolist() for run in ("cold", "warm")))
    cold, warm = (vq.Centering.read(folder / run / "centering.fits") for run in ("cold", "warm"))
    np.testing.assert_array_equal(warm.star_xy, measured.star_xy)
    assert warm.parameters["instrument"] == cold.parameters["instrument"] == measured.parameters["instrument"]
    pictures = [(folder / run / "report.html").read_text("utf-8").count("data:image/") for run in ("cold", "warm")]
    assert pictures[0] == pictures[1]


def test_selecting_again_does_without_them(folder):
    assert slow_imports(command("select", "cold", "--best", "50", "--out", "fewer"), folder) == set()


def test_a_script_does_without_them(folder):
    y, x = np.indices((64, 64))
    glow = 50 * np.exp(-((x - 31.3) ** 2 + (y - 32.6) ** 2) / 10)
    fits.writeto(folder / "sky.fits", 100 + glow + np.random.default_rng(0).normal(0, 0.1, glow.shape))
    script = """
import vip_qacits as vq
night = vq.read_observation("in.fits", sky="sky.fits", subtract_sky=False)
assert abs(night.vortex_xy - (31.3, 32.6)).max() < 0.1
vq.write_report("page.html", night.estimate_centering(), night.cube)
"""
    assert slow_imports(script, folder) == set()
