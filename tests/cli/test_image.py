"""`vip-qacits image`, on frames whose centering is known, and on the real MIRI files."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from helpers import made_up
from scipy import ndimage

import vip_qacits as vq
from vip_qacits.cli import _science, main

pytestmark = pytest.mark.slow
SHAPE, SCALE = (60, 65), 25.0
STAR = SkyCoord(86.8, -51.1, unit="deg")
PLANET = STAR.directional_offset_by(60 * u.deg, 400 * u.mas)


def blob(xy):
    y, x = np.indices(SHAPE) - np.array(SHAPE)[:, None, None] // 2
    return np.exp(-((x - xy[0]) ** 2 + (y - xy[1]) ** 2) / 6)


@pytest.fixture
def put(tmp_path, monkeypatch, rng):
    """Make folders of results: speckles of changing strength, and a planet with a peak of one."""
    folders = {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_science, "Results", folders.__getitem__)
    speckles = ndimage.gaussian_filter(rng.normal(0, 100, (2, *SHAPE)), (0, 1.5, 1.5))

    def put(name, angles, planet=1.0, star=STAR, pixel=((SCALE, 0), (0, SCALE)), **changes):
        count = len(angles)
        seen = np.radians(60 - np.array(angles))
        places = np.linalg.solve(pixel, 400 * np.array([-np.sin(seen), np.cos(seen)])).T
        cube = np.tensordot(rng.uniform(0.5, 1, (count, 2)), speckles, 1) + [planet * blob(xy) for xy in places]
        fields = dict(tilt=np.zeros((count, 2)), vortex_xy=np.tile([32, 30], (count, 1)), frame_shape=SHAPE)
        centering = made_up(count, **fields, parameters={"pixel_matrix": pixel}, **changes)
        exposure = SimpleNamespace(coordinates=(star.ra.deg, star.dec.deg) if star else None)
        stored = SimpleNamespace(header=fits.Header({"OBJECT": r"$\beta Pic$"}), exposures=[exposure])
        folders[name] = SimpleNamespace(folder=tmp_path / name, stored=stored, cube=cube, centering=centering)
        folders[name].angles = np.array(angles, float)

    put("reference", [0] * 6, planet=0, star=SkyCoord(10, 10, unit="deg"))
    return put


@pytest.fixture
def command(capsys):
    def run(line, status=0):
        assert main(["image", *line.split()]) == status
        return capsys.readouterr()[bool(status)]

    return run


def planet_in(folder):
    """The peak of an image, and its distance in pixels from where the WCS has the planet."""
    image, header = fits.getdata(f"{folder}/image.fits", header=True)
    image = np.nan_to_num(image)
    y, x = ndimage.center_of_mass((image - image.max() / 2).clip(0))
    return image.max(), WCS(header).pixel_to_world(x, y).separation(PLANET).to_value("mas") / SCALE


def test_adi_puts_a_planet_at_its_place_on_the_sky_and_overwrites_only_if_asked(put, command, tmp_path):
    put("night", np.linspace(140, 220, 20))
    assert "ADI" in command("night --ncomp 2")
    peak, miss = planet_in("night")
    assert peak > 0.6 and miss < 0.1
    assert (tmp_path / "night/image.png").stat().st_size
    before = (tmp_path / "night/image.fits").read_bytes()
    assert "--overwrite" in command("night --crop 50", 1)
    assert (tmp_path / "night/image.fits").read_bytes() == before
    command("night --crop 50 --ncomp 2 --overwrite")
    assert fits.getdata("night/image.fits").shape == (50, 50) and planet_in("night")[1] < 0.1


def test_rolls_with_oblong_pixels_combine(put, command):
    pixel = ((26, 0.5), (0, 24))
    put("first", [355, 355], pixel=pixel)
    put("second", [30, 30], pixel=pixel)
    put("both", [355, 355, 30, 30], pixel=pixel)
    for line, method in [("first second --reference reference", "RDI"), ("first second", "roll"), ("both", "roll")]:
        assert method in command(f"{line} --out out --overwrite")
        peak, miss = planet_in("out")
        assert 0.85 < peak < 1.05 and miss < 0.1
        assert fits.getval("out/image.fits", "NCOMBINE") == 4


def test_many_folders_that_do_not_turn_are_not_each_reduced_by_adi(put, command):
    for number in range(4):
        put(f"roll{number}", [40 * number] * 3)
    assert "roll subtraction" in command("roll0 roll1 roll2 roll3 --ncomp 2")
    assert planet_in("roll0")[0] > 0.85


def test_each_way_to_name_a_region_gives_the_same_pixels(put, command, tmp_path):
    put("night", [70])
    command("night --reference reference")
    header = fits.getheader("night/image.fits")
    x, y = np.add(WCS(header).world_to_pixel(PLANET), 1)
    rows, columns = np.indices(SHAPE) + 1
    along, across = ((columns - x + sign * (rows - y)) / np.sqrt(2) for sign in (1, -1))
    expected = np.hypot(along / 8, across / 4) <= 1
    place = PLANET.to_string("hmsdms", sep=":", precision=7).replace(" ", ",")
    (tmp_path / "ds9.reg").write_text(
        f'# Region file format: DS9\nfk5\nellipse({place},0.2",0.1",45) # text={{b (?)}}\n'
    )
    fits.writeto("mask.fits", expected.astype("u1"))
    for text in (f"ellipse({x},{y},8,4,45)", f'image; ellipse({x} {y} 0.2" 0.1" 45)', "ds9.reg", "mask.fits"):
        np.testing.assert_array_equal(_science.read_region(text, header, SHAPE), expected)
    command(f"night --reference reference --exclude circle({x},{y},7) --out masked")
    assert abs(np.nansum(fits.getdata("masked/image.fits")) / (6 * np.pi) - 1) < 0.02


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("one", "does not turn"),
        ("one --reference one", "given twice"),
        ("one reference", "different stars"),
        ("one bright", "times as bright"),
        ("night --exclude circle(33,31,5)", "ADI takes neither --exclude"),
        ("night --ncomp 8", "too few for ADI"),
        ("one --reference reference --exclude circle(0,0,5)", "ellipse(33,31,"),
        ("one --reference reference --exclude box(30,30,5,5,0)", "no circle or ellipse"),
        ("one --reference reference --exclude missing.fits", "is no file"),
    ],
)
def test_what_would_give_a_wrong_image_is_refused(put, command, tmp_path, line, message):
    put("one", [10, 10.1])
    put("bright", [30], star=None, flux=[5e6])
    put("night", np.linspace(0, 60, 8))
    assert message in command(line, 1)
    assert not list(tmp_path.rglob("image.*"))


def test_the_disk_of_hd_106906(data, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    run = ["run", str(data / "miri"), "--angles", "header", "--quiet"]
    assert main([*run, "--target", "HD 218261", "--out", "reference"]) == 0
    assert main([*run, "--target", "HD 106906", "--reference-target", "HD 218261", "--out", "disk"]) == 0
    assert "at the measured pointing" in command("disk --reference reference")
    image, header = fits.getdata("disk/image.fits", header=True)
    y, x = np.indices(image.shape) - np.array(image.shape)[:, None, None] // 2
    radius = np.hypot(x, y)
    # The mask makes two lobes of the disk. A separate reduction put them at a position angle of 112 degrees.
    light = np.where(radius < 15, image, 0).clip(0) ** 2
    assert np.degrees(np.angle(np.sum(light * (y - 1j * x) ** 2)) / 2) % 180 == pytest.approx(112, abs=8)
    assert image[(radius > 15) & (radius < 25)].std() < 0.4  # MJy/sr, where the star's speckles reach 5
    assert image[radius < 15].min() > -0.1 * image[radius < 15].max()
    assert header["BUNIT"] == "MJy/sr" and "vip_qacits" in str(header["HISTORY"])
    assert vq.Centering.read("disk/centering.fits").pixel_scale == pytest.approx(header["CDELT2"] * 3.6e6)
