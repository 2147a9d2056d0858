"""`vip-qacits watch`. Most tests use a stand-in for the fit, which reads a frame's tilt from its first pixels."""

import gzip
import os
import shutil
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import SAMPLES, hear_signals, rms
from live_night import DARK, SKY, logged, put
from raw_nights import CORNER, write_raw_night

import vip_qacits as vq
from vip_qacits.instruments import _registry
from vip_qacits.live import _watch
from vip_qacits.live._outputs import PointingLog

pytestmark = pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
PATTERNS = np.random.default_rng(0).normal(0, 5, (2, 40, 40))


def run(cli, *more, **expected):
    return cli("watch", "night", "--out", "live", "--until-idle", 0, *more, **expected)


def test_each_frame_gets_a_line_and_a_row(cli, sensors):
    put(1)
    put(2, (0.7, 0), planes=2)
    lines = run(cli).splitlines()
    assert "12:01:12 n0001.fits | x +0.100 y -0.199 lambda/D | x  +7.1 y -14.2 mas | east" in lines[3]
    assert "n0002.fits #1" in lines[5] and lines[5].endswith("FLAGGED: star off the mask")
    log = logged()
    assert [tuple(row) for row in log["file", "plane", "flags"]] == [
        ("n0001.fits", 0, 0),
        ("n0002.fits", 0, 1),
        ("n0002.fits", 1, 1),
    ]
    assert log["offset_x"][0] == pytest.approx(0.1 * 3.776e-6 / 10.95 * 206_264_806, abs=0.2)
    assert len(sensors[0].trained_on) == 3


@pytest.mark.slow
@pytest.mark.parametrize("north_offset", [0, 25])
def test_the_offset_on_the_sky_is_where_vip_derotates_it_to(cli, sensors, north_offset):
    from vip_hci.preproc import cube_derotate

    path = put(1, (0.2, 0.1))
    run(cli, "--north-offset", north_offset)
    (row,) = logged()
    y, x = np.indices((81, 81)) - 40
    spot = np.exp(-((x - row["offset_x"]) ** 2 + (y - row["offset_y"]) ** 2) / 18)
    north_up = cube_derotate(spot[None], vq.read_observation(path, angles="header", north_offset=north_offset).angles)[
        0
    ]
    expected = [-(north_up * x).sum() / spot.sum(), (north_up * y).sum() / spot.sum()]
    np.testing.assert_allclose([row["offset_east"], row["offset_north"]], expected, atol=0.05)


def test_a_warning_is_shown_once_and_names_only_options_of_watch(cli, sensors):
    for number in range(3):
        put(number)
    assert run(cli, warns=True) == "vip-qacits: warning: The fit has a doubt. Check --vortex-xy.\n"


def test_frames_without_a_header_need_a_system_and_get_no_angle(cli, sensors):
    np.save("night/<b> é#.npy", np.full((40, 40), 0.1))
    assert "--system" in run(cli)
    assert "east" not in run(cli, "--system", "naco_lp")
    assert np.isnan(logged()["offset_east"]).all()
    assert "<b>" not in Path("live/pointing.html").read_text("utf-8")
    run(cli, "--system", "naco_lp")
    assert len(logged()) == 1


@pytest.mark.parametrize("length", [0, 100, 2880, 9000])
def test_it_waits_for_a_half_written_file_but_goes_on_with_others(watch, length):
    path = put(1)
    whole = path.read_bytes()
    path.write_bytes(whole[:length])
    assert watch.look() == []
    put(2)
    assert len(watch.look()) == 1
    path.write_bytes(whole)
    assert "n0001.fits | came late" in watch.look()[0]
    assert logged()["file"].tolist() == ["n0002.fits", "n0001.fits"]


def test_bad_files_are_skipped_with_a_line(cli, sensors):
    Path("night/junk.fits").write_text("not an image")
    Path("night/notes.txt").write_text("clear skies")
    Path("night/packed.fits.Z").write_bytes(b"\x1f\x9d\x90 and so on")
    put(1, SLITNAME="corona600")
    put(2, FILTER="Kp")
    put(3)
    skipped = {text.split()[0]: text for text in run(cli).splitlines() if "| skipped" in text}
    assert len(skipped) == 4
    assert "opaque" in skipped["n0001.fits"] and "--system" in skipped["n0002.fits"]
    assert "uncompress" in skipped["packed.fits.Z"] and "junk.fits" in skipped
    assert logged()["file"].tolist() == ["n0003.fits"]


def test_an_opaque_mask_is_refused_under_a_named_system_too(cli, sensors):
    put(1, SLITNAME="corona600")
    assert "opaque" in run(cli, "--system", "naco_lp")
    assert len(logged()) == 0


def test_a_registered_instrument_is_followed(cli, sensors, monkeypatch):
    class Owl(vq.Instrument):
        name = "OWL"

        def matches(self, header):
            return header["CAMERA"] == "owl"

        def system(self, header):
            return "naco_lp"

        def kind(self, header):
            return header["SHOWS"]

        def exposure(self, header):
            return 0.25

        def angles(self, header, count):
            return np.full(count, 90.0)

    monkeypatch.setattr(_registry, "REGISTERED", {})
    vq.register_instrument(Owl)
    for number, kind in enumerate(["dark", "science"]):
        fits.writeto(f"night/a{number}.fits", PATTERNS[0] + 0.2 * number, fits.Header(dict(CAMERA="owl", SHOWS=kind)))
    run(cli)
    (row,) = logged()
    assert row["tilt_x"] == pytest.approx(0.2) and row["offset_east"] == pytest.approx(row["offset_y"])


def test_a_file_is_measured_again_only_if_it_has_new_frames(watch):
    path = put(1)
    watch.look()
    fits.setval(path, "SEEING", value=0.6)
    assert watch.look() == []
    put(1, planes=2)
    assert len(watch.look()) == 1
    put(1, (0.3, 0))
    watch.look()
    assert logged()["plane"].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("cards", "count"), [({"TARGNAME": "HD 2"}, 3), ({"COADDS": 10}, 3), ({"TARGNAME": "", "CAMNAME": ""}, 1)]
)
def test_it_starts_afresh_on_a_new_target_or_exposure(cli, sensors, cards, count):
    for number in range(6):
        put(number, **cards if number in (2, 3) else {})
    run(cli)
    assert [len(sensor.trained_on) for sensor in sensors] == [6 // count] * count


def test_a_late_file_is_only_logged(watch, sensors):
    put(1)
    put(5, TARGNAME="HD 2")
    watch.look()
    put(2, (0.3, 0))
    put(4, TARGNAME="HD 2")
    assert all("late" in text and "lambda" not in text for text in watch.look())
    assert watch.page.target == "HD 2" and [row.file for row in watch.page.rows] == ["n0005.fits"]
    put(6, TARGNAME="HD 2")
    watch.look()
    assert [len(sensor.seen) for sensor in sensors] == [2, 3]
    assert logged()["target"].tolist() == ["HD 1", "HD 2", "HD 1", "HD 2", "HD 2"]


def test_a_late_file_stays_off_the_page_after_a_resume(cli, start_watch):
    put(5, TARGNAME="HD 2")
    run(cli)
    put(1)
    run(cli)
    page = start_watch().page
    assert len(logged()) == 2 and page.target == "HD 2" and len(page.rows) == 1


def test_a_header_from_the_future_does_not_make_the_next_frames_late(watch):
    put(1, **{"MJD-OBS": 99999.0})
    watch.look()
    put(2)
    watch.look()
    assert watch.page.rows[-1].file == "n0002.fits"


@pytest.mark.parametrize("cards", [{}, {"MJD-OBS": 59494.5}, {"MJD-OBS": None}])
def test_a_camera_may_overwrite_one_name(cli, sensors, cards):
    """Whether its header has each frame's time, always the same one, or none."""
    for number in range(3):
        put(number, name="latest.fits", **cards)
        run(cli)
        run(cli)
    assert len(logged()) == 3


def test_skies_that_the_camera_has_overwritten_still_serve(cli, watch):
    for number in (1, 2):
        put(number, level=PATTERNS[0], name="latest.fits", **SKY)
        watch.look()
    put(3, level=PATTERNS[0], name="latest.fits")
    watch.look()
    watch.end()
    put(4, level=PATTERNS[0], name="latest.fits")
    run(cli)
    np.testing.assert_allclose(logged()["tilt_y"], [-0.2, -0.2], atol=0.01)


def move(path):
    Path("night/done").mkdir()
    path.rename("night/done/first.fits")


def pack(path):
    path.with_suffix(".fits.gz").write_bytes(gzip.compress(path.read_bytes()))


def pack_with_loss(path):
    fits.CompImageHDU(*fits.getdata(path, header=True)).writeto(f"{path}.fz")
    path.unlink()


def reduce(path):
    frame, header = fits.getdata(path, header=True)
    fits.writeto("night/reduced_1.fits", frame - 1, header)


@pytest.mark.parametrize("change", [move, pack, pack_with_loss, reduce, os.utime])
@pytest.mark.parametrize("is_running", [True, False])
def test_an_exposure_is_logged_once(cli, watch, change, is_running):
    path = put(1)
    watch.look()
    change(path)
    if is_running:
        watch.look()
    watch.end()
    run(cli)
    assert len(logged()) == 1


def test_a_project_that_was_moved_carries_on(cli, sensors):
    put(1)
    np.save("night/bare.npy", np.full((40, 40), 0.1))
    run(cli)
    put(2)
    Path("night").rename("moved")
    assert "Added 1 frames" in cli("watch", "moved", "--out", "live", "--until-idle", 0)


def test_the_calibration_in_the_folder_is_that_of_run(cli, sensors):
    flat = 1 + PATTERNS[1] / 100
    put(1, level=PATTERNS[0], **DARK)
    put(2, level=9, COADDS=10, **DARK)
    put(3, (0, 0), level=1000 * flat + PATTERNS[0], QAFILTYP="flat")
    put(4, level=50 * flat + PATTERNS[0], **SKY)
    put(5, level=51 * flat + PATTERNS[0])
    printed = run(cli)
    assert "Dark subtracted: n0001.fits." in printed and "flat: n0003.fits" in printed and "time: n0004.fits" in printed
    np.testing.assert_allclose(sensors[0].seen[0], vq.read_observation("night", calibrate=True).cube[0], atol=1e-6)
    np.testing.assert_allclose(sensors[0].seen[0][0, :3], (0.1, -0.2, 0), atol=0.03)


@pytest.mark.parametrize(
    ("options", "level"),
    [((), 0), (("--no-subtract-sky",), 1), (("--no-calibration",), 3), (("--no-calibration", "--sky", "night"), 0)],
)
def test_options_leave_calibration_out(cli, sensors, options, level):
    put(1, level=2 * PATTERNS[0], **DARK)
    put(2, level=3 * PATTERNS[0], **SKY)
    put(3, level=3 * PATTERNS[0])
    run(cli, *options)
    np.testing.assert_allclose(sensors[0].seen[0][1:], level * PATTERNS[0][1:], atol=0.02)


def test_there_are_no_more_components_than_skies_so_far(start_watch):
    watch = start_watch("--pca-sky", "2")
    steps = []
    for number in range(5):
        put(number, level=PATTERNS[number // 3], **SKY if number % 2 else {})
        watch.look()
        steps.append(watch.page.calibration[0])
    assert "No dark" in steps[0] and "as 1 principal" in steps[2] and "as 2 principal" in steps[4]


@pytest.mark.parametrize("place", ["off", "../off"])
@pytest.mark.parametrize("pattern", ["", "/*.fits"])
def test_named_skies_need_no_mark_and_may_come_later(start_watch, place, pattern):
    Path("night", place).mkdir()
    watch = start_watch("--sky", f"night/{place}{pattern}")
    for start, level in zip((1, 4), PATTERNS):
        for number in (start, start + 1):
            put(number, (0, 0), level=level, name=f"{place}/n{number}.fits")
            watch.look()
        put(start + 2, level=level)
        watch.look()
    np.testing.assert_allclose(logged()["tilt_y"], [-0.2, -0.2], atol=0.01)


def test_frames_that_were_taken_for_a_nod_are_measured_once_they_prove_to_be_the_star(watch):
    for number in range(6):
        put(number, RA=10.0, DEC=5.0 if number < 3 else 5.01)
        watch.look()
    assert sorted(logged()["file"]) == [f"n{number:04d}.fits" for number in range(6)]


def test_the_latest_skies_are_subtracted(watch, sensors):
    pattern = np.random.default_rng(0).normal(0, 5, (2, 40, 40))
    put(1, level=pattern[0])
    watch.look()
    for start, level in zip((2, 5), pattern):
        for number in (start, start + 1):
            put(number, (0, 0), level=level, QAFILTYP="sky")
        put(start + 2, level=level)
        assert sum("sky" in text for text in watch.look()) == 2
        np.testing.assert_allclose(sensors[-1].seen[-1][0, :3], (0.1, -0.2, 0), atol=0.01)
    assert len(sensors) == 2


def test_a_set_of_skies_does_not_outlive_one_of_another_exposure(watch, sensors):
    put(1, (0, 0), level=5 * np.eye(40), QAFILTYP="sky")
    put(2, level=5 * np.eye(40))
    put(3, (0, 0), QAFILTYP="sky", COADDS=10)
    put(4, (0, 0), QAFILTYP="sky")
    put(5)
    watch.look()
    assert logged()["tilt_x"][-1] == pytest.approx(0.1, abs=0.01)


@pytest.fixture
def glowing_sky(monkeypatch):
    """Write a sky whose glow is at some x. A stand-in for the search reads that from the header."""

    def glow(night, sampling):
        x = fits.getval(night.calibration.files["sky"][-1].path, "GLOW")
        return SimpleNamespace(xy=np.array([x, 20]), error=np.full(2, 0.01))

    monkeypatch.setattr(_watch, "clear_glow", glow)
    return lambda number, x, **cards: put(number, GLOW=x, **SKY, **cards)


def test_no_sensor_learns_a_new_place_of_the_vortex_from_older_frames(watch, sensors, glowing_sky):
    for start, x in [(0, 20), (10, 22), (20, 35)]:
        glowing_sky(start, x)
        put(start + 1)
        put(start + 2)
        watch.look()
    assert [(sensor.vortex[0], len(sensor.trained_on)) for sensor in sensors] == [(22, 2), (35, 2)]


@pytest.mark.parametrize("options", [(), ("--sky", "night/n000[024].fits")])
def test_the_glow_of_one_target_does_not_place_the_vortex_for_the_next(start_watch, sensors, glowing_sky, options):
    glowing_sky(0, 20)
    put(1)
    glowing_sky(2, 20)
    put(3, TARGNAME="HD 2")
    glowing_sky(4, 22, TARGNAME="HD 3")
    put(5, TARGNAME="HD 3")
    start_watch(*options).look()
    assert [None if sensor.vortex is None else sensor.vortex[0] for sensor in sensors] == [20, None, 22]


def test_waiting_frames_get_the_skies_that_were_taken_after_them(cli, sensors):
    pattern = np.random.default_rng(0).normal(0, 5, (40, 40))
    put(1, level=pattern)
    put(2, (0, 0), level=pattern, QAFILTYP="sky")
    run(cli)
    assert logged()["tilt_y"][0] == pytest.approx(-0.2, abs=0.01)


def test_it_resumes_after_a_restart_even_from_half_a_row(cli, sensors):
    for number in range(4):
        put(number)
    run(cli)
    path = Path("live/pointing.ecsv")
    path.write_bytes(path.read_bytes()[:-20])
    put(4)
    assert "Added 2 frames" in run(cli)
    assert logged()["file"].tolist() == [f"n{number:04d}.fits" for number in range(5)]
    assert len(sensors[-1].trained_on) == 5


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_log_opens_whole(tmp_path, version):
    sample = Table.read(SAMPLES / f"pointing_v{version}.ecsv")
    path = Path(shutil.copy(SAMPLES / f"pointing_v{version}.ecsv", tmp_path))
    for _ in range(2):
        with closing(PointingLog(path, tmp_path)) as log:
            names = [(row.file, row.target, row.flags) for row in log.earlier]
        assert names == [("n1.fits", "HD 1", 0), ("é 2.fits", "", 4)]
    table = Table.read(path)
    assert table.meta == {**sample.meta, "version": 2}
    for name in sample.colnames:
        np.testing.assert_array_equal(table[name], sample[name])


def test_a_log_of_version_1_carries_on_with_nothing_twice(cli, sensors):
    paths = [put(1), put(2, name="latest.fits"), put(3, **{"MJD-OBS": None})]
    run(cli)
    old = logged()
    old.remove_columns(["identity", "written"])
    old.meta["version"] = 1
    old.write("live/pointing.ecsv", overwrite=True)
    move(paths[0])
    put(4, name="latest.fits")
    assert "Added 1 frames" in run(cli)
    paths[2].rename("night/other.fits")
    assert "Added 0 frames" in run(cli)


@pytest.mark.parametrize("length", [0, 30, 1024, -140])
def test_a_header_that_a_full_disk_cut_short_is_begun_again(cli, sensors, length):
    Path("live").mkdir()
    header = (SAMPLES / "pointing_v1.ecsv").read_bytes().partition(b"59494.5")[0]
    Path("live/pointing.ecsv").write_bytes(header[:length])
    put(1)
    run(cli)
    assert len(logged()) == 1


@pytest.mark.parametrize("name", ["=1+1", "#12", 'a "b"', "-1", "@x"])
def test_names_stay_text(cli, start_watch, name):
    put(1, name=f"{name.replace(chr(34), '')}.fits", TARGNAME=name)
    run(cli)
    assert not any(logged()[column][0].startswith(tuple("=#+-@")) for column in ("file", "target"))
    assert start_watch().page.target == name


def test_a_file_that_is_no_log_is_left_alone(cli, sensors):
    Path("live").mkdir()
    Path("live/pointing.ecsv").write_text("my own notes")
    assert "another --out" in run(cli, fails=True)
    assert Path("live/pointing.ecsv").read_text() == "my own notes"


def test_two_watches_do_not_share_a_log(cli, watch):
    assert "Another watch" in run(cli, fails=True)


@pytest.mark.parametrize(
    ("more", "message"),
    [(("--system", "nacco"), "naco_lp"), (("--sky", "absent"), "absent"), (("--flat", "absent"), "absent")],
)
def test_a_mistake_in_the_options_is_refused_at_once(cli, sensors, more, message):
    assert message in run(cli, *more, fails=True)
    assert not Path("live").exists()


@pytest.mark.slow
def test_a_raw_night_is_measured_with_its_skies(cli, night, tmp_path):
    Path("night").mkdir()
    write_raw_night(night, tmp_path / "night")
    run(cli)
    log = logged()
    assert len(log) == 24 and np.mean(log["flags"] == 0) > 0.9
    assert rms(np.c_[log["star_x"], log["star_y"]] - CORNER - night.star_xy) < 0.12


UNTRAINED = """
import numpy as np, types, vip_qacits as vq, vip_qacits.live._watch as watch
class Sensor(types.SimpleNamespace):
    def __init__(self, *_, **__): super().__init__(training=False, warnings=[], train=len)
    def __call__(self, frame): return vq.Reading(np.zeros(2), vq.Flag(0), np.array([31.3, 32.6]), np.ones(2), 0.05)
watch.TiltSensor = Sensor
watch.Observation.system = None
"""


@pytest.mark.parametrize(
    ("prelude", "error"),
    [
        pytest.param(UNTRAINED, 1.0, marks=pytest.mark.slow, id="untrained"),
        pytest.param("", 0.4, marks=pytest.mark.accuracy, id="sensor"),
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
def test_it_follows_frames_one_by_one_and_ends_cleanly_on_ctrl_c(night, tmp_path, prelude, error):
    (tmp_path / "night").mkdir()
    code = f"{prelude}\nfrom vip_qacits.cli import main; raise SystemExit(main())"
    words = [sys.executable, "-c", code, "watch", "night", "--out", "live", "--system", "naco_lp"]
    with subprocess.Popen(
        [*words, "--until-idle", "60"], cwd=tmp_path, stdout=subprocess.PIPE, text=True, preexec_fn=hear_signals
    ) as process:
        try:
            for index, frame in enumerate(night.cube[:6]):
                fits.writeto(tmp_path / f"night/n{index}.fits", frame)
                assert any(f"n{index}.fits | x" in text for text in process.stdout)
            process.send_signal(signal.SIGINT)
            assert "Added 6 frames" in process.communicate(timeout=40)[0]
            assert process.returncode == 0
        finally:
            process.kill()
    log = Table.read(tmp_path / "live/pointing.ecsv")
    assert rms(np.c_[log["star_x"], log["star_y"]] - night.star_xy[:6]) < error
