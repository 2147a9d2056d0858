import contextlib
import errno
import gzip
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from helpers import SAMPLES

import vip_qacits as vq
from vip_qacits._atomic import atomic_path
from vip_qacits.cli import main
from vip_qacits.reduction._output import Output

FILES = ["angles.fits", "centering.fits", "cube.fits", "report.html"]
COMMAND = [sys.executable, "-m", "vip_qacits"]


QUADRANTS = ["--method", "outer", "--psf", "psf.npy", "--vortex-xy", "31.3", "32.6"]  # which need no fit


@pytest.fixture
def inputs(cli, night, without_fit):
    without_fit["flags"] = np.where(np.arange(24) == 5, vq.Flag.NO_STAR, 0)
    fits.writeto("in.fits", night.cube)
    np.save("psf.npy", night.psf)
    np.savetxt("angles.txt", night.angles)
    return ["in.fits", "--system", "naco_lp", "--angles", "angles.txt"]


@pytest.mark.slow
def test_the_real_cube_from_its_files(cli, data, monkeypatch):
    folder = data / "naco_betapic"
    angles = folder / "naco_betapic_pa.fits"
    cli("run", folder / "naco_betapic_cube.fits", "--system", "naco_lp", "--angles", angles, "--out", "a")
    found = vq.Centering.read("a/centering.fits")
    assert found.good.all() and abs(found.star_xy - 50).max() < found.sampling
    expected = vq.cube_recenter_qacits(fits.getdata(folder / "naco_betapic_cube.fits"), found)
    monkeypatch.setattr("vip_qacits._estimate.estimate_centering", lambda *_, **__: found)
    assert "as the angles" in cli("run", folder / "naco_betapic_with_angles.fits", "--system", "naco_lp", "--out", "b")
    assert sorted(os.listdir("a")) == sorted(os.listdir("b")) == FILES
    np.testing.assert_array_equal([fits.getdata("a/cube.fits"), fits.getdata("b/cube.fits")], [expected] * 2)
    assert fits.getdata("a/angles.fits").shape == (61,)


def test_results_are_in_step_and_can_be_selected_again(cli, inputs, night):
    cli("run", *inputs, "--out", "first", "--best", 50)
    cli("select", "first", "--out", "looser", "--max-offset", "100mas")
    os.rename("in.fits", "moved.fits")
    cli("select", "looser", "--out", "tighter", "--max-offset", "0.4px", "--sigma", 3)
    assert "--cube" in cli("select", "first", "--out", "again", fails=True)
    cli("select", "first", "--out", "again", "--cube", "moved.fits", "--tolerate", "no-star")
    counts = []
    for folder in ("first", "looser", "tighter", "again"):
        centering = vq.Centering.read(f"{folder}/centering.fits")
        cube, angles = centering.select(centering.recenter(fits.getdata("moved.fits")), night.angles)
        np.testing.assert_array_equal(fits.getdata(f"{folder}/cube.fits"), cube)
        np.testing.assert_allclose(fits.getdata(f"{folder}/angles.fits"), angles)
        counts.append(len(cube))
    assert counts[:2] + counts[3:] == [12, 23, 24]
    assert 0 < counts[2] < 23


def test_select_knows_the_cube_that_was_measured(cli, inputs, night, capsys):
    cli("run", *inputs, "--out", "first", "--best", 50)
    fits.writeto("in.fits", night.cube[::-1], overwrite=True)
    assert "has changed" in cli("select", "first", "--out", "second", fails=True)
    assert main(["select", "first", "--out", "second", "--cube", "in.fits"]) == 0
    assert "not the cube that was measured" in capsys.readouterr().err


def test_a_users_own_files_outlive_overwrite(cli, night, without_fit):
    os.mkdir("raw")
    fits.writeto("raw/cube.fits", night.cube)
    cli("run", "raw/cube.fits", "--system", "naco_lp", "--best", 50, "--out", "first")
    assert "is an input" in cli("select", "first", "--best", 25, "--out", "raw", "--overwrite", fails=True)
    assert "holds the frames" in cli("run", "raw", "--system", "naco_lp", "--out", "raw", "--overwrite", fails=True)
    fits.writeto("first/angles.fits", night.angles)
    cli("run", "raw/cube.fits", "--system", "naco_lp", "--out", "first", "--overwrite")
    np.testing.assert_array_equal(fits.getdata("first/angles.fits"), night.angles)
    np.testing.assert_array_equal(fits.getdata("raw/cube.fits"), night.cube)


def test_inputs_in_folders_within_the_one_named_are_safe_too(cli, night, without_fit):
    os.makedirs("raw/first")
    fits.writeto("raw/first/cube.fits", night.cube[:8])
    run = ["run", "raw", "--system", "naco_lp", "--overwrite", "--out"]
    assert "is an input" in cli(*run, "raw/first", fails=True)
    cli(*run, "raw/results")
    assert "left out (other: cube.fits)" in cli(*run, "raw/results", warns=True)


def scaled(cube):
    hdu = fits.PrimaryHDU(np.round((cube - 1e4) / (cube.max() / 3e4)).astype("i2"))
    hdu.data[2, 30, 30] = -32768
    hdu.header.update(BSCALE=float(cube.max() / 3e4), BZERO=1e4, BLANK=-32768)
    hdu.writeto("x.fits")


def gzipped(cube):
    fits.writeto("plain.fits", cube)
    with open("plain.fits", "rb") as source, gzip.open("x.fits.gz", "wb", 1) as target:
        shutil.copyfileobj(source, target)


def one_file_per_frame(cube):
    os.mkdir("la nuit d'été")
    for index, frame in enumerate(cube):
        fits.writeto(f"la nuit d'été/frame{index}.fits", frame)


def extensions(cube, *names):
    hdus = [fits.ImageHDU(cube if name == names[-1] else 0 * cube, name=name) for name in names]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("x.fits")


STORAGE = {
    "scaled": (scaled, "x.fits"),
    "unsigned": (lambda cube: fits.writeto("x.fits", (cube / cube.max() * 6e4 + 2000).astype("u2")), "x.fits"),
    "gzip": (gzipped, "x.fits.gz"),
    "tiles": (lambda cube: fits.CompImageHDU(cube.astype("i4")).writeto("x.fits.fz"), "x.fits.fz"),
    "science extension": (lambda cube: extensions(cube, "ERR", "SCI"), "x.fits"),
    "named extension": (lambda cube: extensions(cube, "LEFT", "RIGHT"), "x.fits[right]"),
    "npy": (lambda cube: np.save("x.npy", np.asfortranarray(cube)), "x.npy"),
    "folder": (one_file_per_frame, "la nuit d'été"),
    "glob": (one_file_per_frame, "la nuit d'été/fr*.fits"),
}


@pytest.mark.parametrize("form", STORAGE)
def test_forms_of_storage(cli, night, form, without_fit):
    write, name = STORAGE[form]
    write(night.cube)
    cli("run", name, "--system", "naco_lp", "--out", "résultats 1")
    written = fits.getdata("résultats 1/cube.fits")
    expected = vq.Centering.read("résultats 1/centering.fits").recenter(night.cube)
    assert np.isnan(written).sum() == (4 if form == "scaled" else 0)
    assert np.corrcoef(written[3:, 8:-8, 8:-8].ravel(), expected[3:, 8:-8, 8:-8].ravel())[0, 1] > 0.99999


def test_a_spectral_cube(cli, night, without_fit):
    fits.writeto("x.fits", np.array([night.cube, 2 * night.cube]))
    cli("run", "x.fits", "--system", "naco_lp", "--sampling", 3.603, 3.603, "--best", 50, "--out", "out")
    written = fits.getdata("out/cube.fits")
    assert written.shape == (2, 12, 64, 64)
    np.testing.assert_allclose(written[1], 2 * written[0], atol=1)


def test_the_header_is_kept_and_its_reference_pixel_stays_on_the_star(cli, night, without_fit):
    star = night.star_xy.mean(axis=0)
    header = fits.Header(
        dict(OBJECT="<script>alert(1)</script>", SLOPPY=1.5, ACCENT="cafe", CTYPE1="RA---TAN", CTYPE2="DEC--TAN")
    )
    header.update(CRPIX1=star[0] + 1, CRPIX2=star[1] + 1, CRVAL1=86.8, CRVAL2=-51.0, CDELT1=-7.5e-6, CDELT2=7.5e-6)
    fits.writeto("a<b>.fits", night.cube, header, checksum=True)
    with open("a<b>.fits", "r+b") as file:
        text = file.read(2880).replace(b"  1.5", b"1.5.x").replace(b"cafe", b"caf\xe9").replace(b"ACCENT ", b"accent ")
        file.seek(0)
        file.write(text)
    cli("run", "a<b>.fits", "--system", "naco_lp", "--out", "out")
    with fits.open("out/cube.fits", checksum=True) as hdus:
        hdus.verify("exception")
        written = hdus[0].header
    np.testing.assert_allclose(WCS(written).celestial.world_to_pixel_values(86.8, -51.0), (32, 32), atol=0.06)
    assert written["OBJECT"] == header["OBJECT"]
    assert "1.5.x" in written.tostring()
    assert "vip_qacits" in str(written["HISTORY"])
    with open("out/report.html", encoding="utf-8") as file:
        page = file.read()
    assert "a&lt;b&gt;.fits" in page


def test_the_header_says_where_the_star_and_the_mask_are(cli, night, without_fit):
    stale = dict(STARCX=540.6, VCY=498.0, PSFCENTX=31.0, STARCENX=32.0, NOTE="long " * 30)
    fits.writeto("x.fits", night.cube, fits.Header(stale | dict(CD1_1=-7.5e-6, CD2_2=7.5e-6)))
    cli("run", "x.fits", "--system", "naco_lp", "--crop", 41, "--out", "all")
    cli("select", "all", "--best", 25, "--out", "best")
    for folder in ("all", "best"):
        header = fits.getheader(f"{folder}/cube.fits")
        good = vq.Centering.read(f"{folder}/centering.fits").good
        mask = 21 + (night.vortex_xy - night.star_xy)[good].mean(axis=0)
        assert (header["STARCENX"], header["STARCENY"]) == (21, 21)
        for axis, place in zip("XY", mask):
            assert abs(header[f"MASKCEN{axis}"] - place) < 3 * header[f"MASKERR{axis}"] < 2
            assert 0 < header[f"STARERR{axis}"] < 0.3
        assert not {"STARCX", "VCY", "PSFCENTX"} & set(header)
        assert np.linalg.det(WCS(header).wcs.cd) != 0
        assert "CRPIX" not in str(header["HISTORY"])
        assert header["LONGSTRN"] == fits.getval(f"{folder}/centering.fits", "LONGSTRN", ext=1)


def test_of_two_runs_into_one_folder_only_one_succeeds(tmp_path):
    first, second = (Output(tmp_path / "out", overwrite=False, nproc=1, progress=False) for _ in range(2))
    with first._sole_use():
        (tmp_path / "out/cube.fits").write_text("first")
        with pytest.raises(FileExistsError, match="Another run"), second._sole_use():
            pass
    with pytest.raises(FileExistsError, match="exists"), second._sole_use():
        pass
    assert os.listdir(tmp_path / "out") == ["cube.fits"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileExistsError), atomic_path(tmp_path / "x", overwrite=False) as scratch:
        scratch.write_text("late")
        (tmp_path / "x").write_text("early")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["early"]


def test_system_and_exposure_come_from_the_headers(cli, night):
    header = fits.Header(
        {"INSTRUME": "NAOS+CONICA", "HIERARCH ESO INS OPTI1 NAME": "AGPM", "HIERARCH ESO DET DIT": 0.2}
    )
    fits.writeto("x.fits", night.cube, header)
    header["HIERARCH ESO DET DIT"] = 0.004
    fits.writeto("psf.fits", night.psf / 50, header)
    printed = cli("run", "x.fits", "--psf", "psf.fits", *QUADRANTS[4:], "--method", "outer", "--out", "out")
    assert "Using the system naco_lp" in printed
    assert "times 50 " in printed
    assert vq.Centering.read("out/centering.fits").flux[0] == pytest.approx(night.psf[21:44, 21:44].sum(), rel=0.02)


def test_nothing_is_overwritten_unasked_and_an_input_never(cli, inputs):
    cli("run", *inputs, "--out", "out")
    before = {name: os.stat(f"out/{name}").st_mtime_ns for name in FILES}
    assert "--overwrite" in cli("run", *inputs, "--out", "out", fails=True)
    os.symlink("out/cube.fits", "link.fits")
    assert "is an input" in cli("run", "link.fits", "--system", "naco_lp", "--out", "out", "--overwrite", fails=True)
    assert "is an input" in cli("select", "out", "--out", "out", "--overwrite", fails=True)
    assert before == {name: os.stat(f"out/{name}").st_mtime_ns for name in os.listdir("out")}
    cli("run", *inputs[:3], "--out", "out", "--overwrite")
    assert sorted(os.listdir("out")) == FILES[1:]


def cut(name, length):
    os.truncate(name, length)
    return name


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda cube: "absent.fits", "no FITS or .npy file"),
        (lambda cube: fits.writeto("x.fits", cube) or cut("x.fits", 200_000), "truncated"),
        (lambda cube: fits.writeto("x.fits", cube) or cut("x.fits", 1000), "truncated"),
        (lambda cube: gzipped(cube) or cut("x.fits.gz", 100_000), "truncated"),
        (lambda cube: fits.CompImageHDU(cube).writeto("x.fits") or cut("x.fits", 60_000), "truncated"),
        (lambda cube: np.save("x.npy", cube) or cut("x.npy", 100_000), "truncated"),
        (lambda cube: np.save("x.npy", np.array([print], object)) or "x.npy", "Python objects"),
        (lambda cube: extensions(cube, "LEFT", "RIGHT") or "x.fits", r"name one.*\[LEFT\] 24x64x64"),
        (lambda cube: extensions(cube, "SCI", "SCI") or "x.fits[SCI]", r"name one.*\[2\] 24x64x64"),
        (lambda cube: np.savez("x.npz", cube) or "x.npz", "numpy.save"),
        (lambda cube: fits.writeto("x.fits", cube[0, 0]) or "x.fits", "no frames"),
        (lambda cube: fits.writeto("1.fits", cube[0]) or fits.writeto("2.fits", cube[0, 1:]) or ".", "one sequence"),
    ],
)
def test_a_bad_file_gives_one_line_and_no_result(cli, night, prepare, message):
    assert re.search(message, cli("run", prepare(night.cube), "--system", "naco_lp", "--out", "out", fails=True))
    assert not os.path.exists("out")


@pytest.mark.slow
def test_a_full_disk_leaves_nothing(inputs):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    done = subprocess.run(
        [*COMMAND, "run", *inputs, *QUADRANTS, "--out", "a/b", "--quiet"], preexec_fn=small_disk, capture_output=True
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert b"Make room" in done.stderr
    assert not os.path.exists("a")


@contextlib.contextmanager
def writing_a_cube(night):
    """Yield the command as a process that has begun to write."""
    np.save("x.npy", np.resize(night.cube, (1500, 64, 64)))
    np.save("psf.npy", night.psf)
    command = [*COMMAND, "run", "x.npy", "--system", "naco_lp", *QUADRANTS, "--out", "out", "--quiet"]

    def as_from_a_terminal():
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=as_from_a_terminal) as process:
        while process.poll() is None and not os.path.exists("out/.partial.cube.fits"):
            time.sleep(0.005)
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
@pytest.mark.slow
def test_an_interrupt_or_a_dropped_connection_leaves_nothing(cli, night, number):
    with writing_a_cube(night) as process:
        process.send_signal(number)
        assert (process.communicate(timeout=60)[1].count(b"\n"), process.returncode) == (1, 130)
    assert not os.path.exists("out")


@pytest.mark.slow
def test_a_rerun_clears_what_a_kill_left(cli, inputs, night):
    with writing_a_cube(night) as process:
        process.kill()
    assert {name[0] for name in os.listdir("out")} == {"."}
    cli("run", *inputs, "--out", "out")
    assert sorted(os.listdir("out")) == FILES


@pytest.mark.parametrize(
    "error", [MemoryError(), OSError(errno.ENOMEM, "Cannot allocate memory"), RuntimeError("can't start new thread")]
)
def test_running_out_of_memory_says_what_to_do(cli, inputs, monkeypatch, error):
    monkeypatch.setattr("vip_qacits.reduction._output.write_cube", Mock(side_effect=error))
    assert "--nproc 1" in cli("run", *inputs, "--out", "out", fails=True)
    assert not os.path.exists("out")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "method",
    [
        pytest.param([*QUADRANTS[:5], "181.3", "532.6"], marks=pytest.mark.slow, id="quadrants"),
        pytest.param([], marks=pytest.mark.accuracy, id="fit"),
    ],
)
def test_a_cube_is_streamed(cli, night, method):
    """The process's own peak counts mapped pages too, which tracemalloc would miss."""
    cube = np.lib.format.open_memmap("x.npy", "w+", "f4", (128, 1024, 1024))
    cube[:, 500:564, 150:214] = np.resize(night.cube, (128, 64, 64))
    code = "import sys, vip_qacits.cli as c; c.main(sys.argv[1:]); print(open('/proc/self/status').read())"
    options = ["--system", "naco_lp", "--fix-bad-pixels", "--crop", "51", "--nproc", "1", "--out", "out", *method]
    np.save("psf.npy", night.psf)
    printed = subprocess.check_output([sys.executable, "-c", code, "run", "x.npy", *options], text=True)
    os.remove("x.npy")
    assert fits.getdata("out/cube.fits").shape == (128, 51, 51)
    assert 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", printed)[1]) < 500e6 < cube.nbytes


def test_systems(cli):
    assert all(name in cli("systems") for name in vq.list_systems())
    assert re.search(r"lyot_inner +0\.2 +assumed", cli("systems", "naco_lp"))
    assert "Did you mean 'naco_lp'" in cli("systems", "naco", fails=True)


def test_systems_shows_the_numbers_of_a_file(cli):
    shutil.copy(SAMPLES / "instrument_v1.toml", "own.toml")
    lines = cli("systems", "own.toml").splitlines()[1:]
    assert all(len(line.split()) >= 3 for line in lines)
    assert re.search(r"wavelength +3\.\d+ um +own.toml", "".join(lines))


def test_what_was_derived_from_other_results_is_set_aside(cli, inputs):
    cli("run", *inputs, "--out", "out")
    for name in ("companion.ecsv", "contrast.png", "notes.txt"):
        Path("out", name).write_text(name)
    cli("run", *inputs, "--out", "out", "--overwrite")
    assert os.path.exists("out/companion.ecsv")
    assert "companion.ecsv, contrast.png" in cli(
        "run", *inputs, "--out", "out", "--overwrite", "--best", 50, warns=True
    )
    assert sorted(os.listdir("out")) == sorted(
        [*FILES, "notes.txt", "outdated_1_companion.ecsv", "outdated_1_contrast.png"]
    )
