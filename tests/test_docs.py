"""The examples in the README and the manual run, their links lead somewhere, and their lists are complete."""

import ast
import functools
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import vip_qacits as vq
from vip_qacits.cli import main
from vip_qacits.instruments import _systems
from vip_qacits.instruments._registry import PRESETS

ROOT = Path(__file__).parents[1]
SOURCE = Path(vq.__file__).parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pytest.fixture
def stored_fit(page, night, measured, monkeypatch):
    """Give the plain fit of the night's frames its stored result. The page that a new user starts with trains."""
    train = vq.estimate_centering

    def estimate(cube, system, **options):
        if getattr(system, "name", system) == "naco_lp" and not {"method", "vortex_xy"} & options.keys():
            for order in (slice(None), slice(None, None, -1)):
                if np.array_equal(cube, night.cube[order]):
                    return measured[order]
        return train(cube, system, **options)

    if page.name != "getting_started.md":
        monkeypatch.setattr(vq, "estimate_centering", estimate)
        monkeypatch.setattr("vip_qacits.vip._dataset.estimate_centering", estimate)


@pytest.mark.slow
@pages_with("python")
def test_python(page, stored_fit, night, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_systems, "_factories", dict(_systems._factories))
    monkeypatch.setattr("vip_qacits.instruments._registry.REGISTERED", {})
    glow = np.exp(-((np.indices((64, 64)).T - night.vortex_xy[0, ::-1]) ** 2).sum(axis=2).T / 14)
    names = dict(vq=vq, cube=night.cube, angles=night.angles, psf=night.psf, reference_cube=night.cube[::-1])
    names["sky"] = 1e4 + 500 * glow + rng.normal(size=glow.shape)
    for block in blocks(page, "python"):
        exec(block, names)  # an exception fails the test, and so does a QacitsWarning


@pytest.mark.slow
@pages_with("console")
def test_commands(page, night, measured, tmp_path, monkeypatch):
    if page.name != "getting_started.md":
        monkeypatch.setattr("vip_qacits._estimate.estimate_centering", lambda *_, **__: measured)
    monkeypatch.chdir(tmp_path)
    fits.writeto("cube.fits", night.cube)
    np.savetxt("angles.txt", night.angles)
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(shlex.split(line)[1:]) == 0


@pages_with("toml")
def test_instrument_files(page, tmp_path):
    for block in (block for block in blocks(page, "toml") if "format_version" in block):
        (tmp_path / "own.toml").write_text(block)
        assert vq.get_system(tmp_path / "own.toml").sampling > 2


def prose(page):
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] != "code")
    return re.sub(r"^```.*?^```", "", text, flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("tutorials/*.ipynb"))], ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.rst").read_text("utf-8"), re.MULTILINE)
    public = {*vq.__all__, *(f"theory.{name}" for name in vq.theory.__all__)} - {"theory", "__version__"}
    assert sorted(listed) == sorted(public)


def test_every_preset_is_listed():
    text = prose(ROOT / "docs/instruments.md")
    assert [preset.name for preset in PRESETS if f"`{preset.name}`" not in text] == []


def wording(node):
    """The text of a string in the source, with an ellipsis for each value that is filled in; None for other nodes."""
    if isinstance(node, ast.JoinedStr):
        return "".join(wording(part) or "…" for part in node.values)
    if isinstance(node, ast.BinOp):
        return wording(node.left)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


@functools.cache
def syntax_nodes(folder):
    return [node for path in folder.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def quoted_messages():
    return re.findall(r'\*\*"(.+?)"\*\*', prose(ROOT / "docs/warnings.md"))


def warning_codes(folder):
    calls = [node for node in syntax_nodes(folder) if isinstance(node, ast.Call) and node.args]
    first_arguments = [call.args[0] for call in calls if ast.unparse(call.func) in ("WarningRecord", "_in_doubt")]
    return {wording(node) for argument in first_arguments for node in ast.walk(argument)} - {None}


def test_every_warning_of_the_fit_is_explained_by_its_present_code():
    first_cells = re.findall(r"^\| (`.*?) \|", prose(ROOT / "docs/warnings.md"), re.MULTILINE)
    listed = set(re.findall(r"\w+", " ".join(first_cells)))
    assert set() < warning_codes(SOURCE / "fit") | warning_codes(SOURCE / "loop") <= listed <= warning_codes(SOURCE)


def test_messages_are_quoted_in_their_present_words():
    everything = "\n".join(filter(None, map(wording, syntax_nodes(SOURCE))))
    assert [words for words in quoted_messages() if words not in everything] == []
