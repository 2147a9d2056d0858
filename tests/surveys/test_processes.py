"""Surveys whose nights run in processes of their own: locally, from a user's script, and on a Dask cluster."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import CALM, SAMPLES
from raw_nights import write_nirc2

import vip_qacits as vq
from vip_qacits.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")]

# It has no guard against being imported, and the workers can import neither its instrument nor its system.
SCRIPT = """
import numpy as np
import vip_qacits as vq

class Camera(vq.Instrument):
    name = "camera"
    def matches(self, header): return header.get("INSTRUME") == "CAMERA"
    def system(self, header): return "ours"
    def kind(self, header): return "science"
    def exposure(self, header): return header["SECONDS"]
    def angles(self, header, count): return np.full(count, header["TURN"])

vq.register_instrument(Camera)
vq.register_system("ours", vq.get_system("nirc2_lp"))
print("started")
vq.survey("raw", "out")
"""
UNTRAINED = """
import sys, types

def estimate_centering(cube, system, **_):
    from helpers import made_up
    return made_up(len(cube), frame_shape=cube.shape[1:], system=system.name)

sys.modules["vip_qacits._estimate"] = types.SimpleNamespace(estimate_centering=estimate_centering)
"""


@pytest.fixture(scope="module")
def truth():
    return vq.simulate_sequence("nirc2_lp", 6, CALM, size=81, seed=2)


@pytest.fixture
def untrained_children(tmp_path, monkeypatch):
    """Let the processes that are started from now on take a made-up centering for their fit."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(UNTRAINED)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path / "site"), *map(os.path.abspath, sys.path)]))


def write_night(folder, frames, first=0, name="HD 1"):
    for number, frame in enumerate(frames, first):
        write_nirc2(folder, [10 * number], frame, OBJECT=name, TARGNAME=name, RA=10 + first)
    return folder


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def test_a_users_script_with_an_instrument_and_a_system_of_its_own(tmp_path, truth):
    (tmp_path / "raw").mkdir()
    for index, frame in enumerate(truth.cube):
        cards = {"INSTRUME": "CAMERA", "OBJECT": "HD 1", "SECONDS": 2.0, "TURN": 3.0 * index}
        fits.writeto(tmp_path / f"raw/{index}.fits", frame, fits.Header(cards))
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("started\n", "")
    (row,) = Table.read(tmp_path / "out/survey.ecsv")
    assert (row["system"], row["good"], row["rotation"]) == ("ours", 6, 15)
    assert row["pointing_rms"] == pytest.approx(np.hypot(*truth.tilt.std(axis=0)), rel=0.3)


def test_a_night_that_is_killed_takes_no_other_with_it(tmp_path, truth, capsys):
    raw = write_night(tmp_path / "raw", truth.cube)
    write_nirc2(raw, [60, 61], truth.psf / 50, ITIME=0.01, RA=10)
    write_night(raw, truth.cube, 10, "HD 2")
    out = tmp_path / "out"

    def kill_the_second():
        wait_for(lambda: [one for one in multiprocessing.active_children() if "HD_2" in one.name])[0].terminate()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(kill_the_second)
        assert main(["survey", str(raw), "--out", str(out), "--nproc", "2"]) == 1
    assert "1 of 2 observations failed" in capsys.readouterr().err
    table = Table.read(out / "survey.ecsv")
    assert list(table["good"]) == [6, 0]
    assert "killed" in table["reason"][1]
    assert "--nproc" in table["reason"][1]

    # The other commands go on from its folders.
    night = out / table["folder"][0]
    assert abs(vq.Centering.read(night / "centering.fits").star_xy - truth.star_xy).max() < 0.5
    assert main(["select", str(night), "--crop", "61", "--out", str(tmp_path / "cropped")]) == 0
    assert fits.getdata(tmp_path / "cropped/cube.fits").shape == (6, 61, 61)
    assert main(["contrast", str(night), "--separations", "21", "--ncomp", "1"]) == 0
    assert "times 50" in capsys.readouterr().out


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_survey_that_is_killed_leaves_no_night_running(tmp_path, truth, how):
    write_night(tmp_path / "raw", truth.cube)
    command = [sys.executable, "-m", "vip_qacits", "survey", "raw", "--out", "out", "--quiet"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: list(tmp_path.glob("out/*/observation.json")))
        process.send_signal(how)
        said = process.stderr.read()  # which ends with the last process that shares it
    assert "Traceback" not in said
    assert [path.name for path in tmp_path.glob("out/*/*")] == ["observation.json"]


def test_on_dask_with_a_worker_killed_midway(tmp_path, untrained_children):
    distributed = pytest.importorskip("distributed")
    local = dict(host="127.0.0.1", dashboard_address=None, worker_dashboard_address=None)
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        (worker,) = client.run(os.getpid).values()

        def kill_the_worker():
            wait_for(lambda: list(tmp_path.glob("out/*/observation.json")))
            os.kill(worker, signal.SIGKILL)

        killed = pool.submit(kill_the_worker)
        arguments = [SAMPLES / "survey_v1/raw", "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        assert main(["survey", *map(str, arguments)]) == 0
        killed.result()
    assert list(Table.read(tmp_path / "out/survey.ecsv")["good"]) == [2]
    assert not list(tmp_path.glob("out/*/.*"))
