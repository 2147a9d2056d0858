"""The examples in the README and the manual run."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import vip_qacits as vq
from vip_qacits.cli import main
from vip_qacits.optics import _registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
def test_python(page, night, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_registry, "_factories", dict(_registry._factories))
    glow = np.exp(-((np.indices((64, 64)).T - night.vortex_xy[0, ::-1]) ** 2).sum(axis=2).T / 14)
    names = dict(vq=vq, cube=night.cube, angles=night.angles, psf=night.psf, reference_cube=night.cube[::-1])
    names["sky"] = 1e4 + 500 * glow + rng.normal(size=glow.shape)
    before = set(names)
    for block in blocks(page, "python"):
        exec(block, names)
    assert set(names) - before - {"__builtins__"}


@pages_with("console")
def test_commands(page, night, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("cube.fits", night.cube)
    np.savetxt("angles.txt", night.angles)
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(shlex.split(line)[1:]) == 0


@pages_with("toml")
def test_instrument_files(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "own.toml").write_text(block)
        assert vq.get_system(tmp_path / "own.toml").sampling > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
