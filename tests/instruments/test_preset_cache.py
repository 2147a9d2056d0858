"""The cache folder. test_stored_optics.py checks that what comes out of it is right."""

import multiprocessing
import os

import numpy as np
import pytest

import vip_qacits as vq
from vip_qacits.instruments import _preset_cache


@pytest.fixture
def stop(tmp_path, monkeypatch):
    """Fetch a small system's stop as a new process would, counting how often the system is built."""
    monkeypatch.setenv("VIP_QACITS_CACHE", str(tmp_path / "cache"))

    def build():
        fetch.builds += 1
        return vq.VortexSystem.annular(0.2, 0.3, 0.8, pupil_pixels=32)

    def fetch(name="small"):
        return _preset_cache.optical_train(_preset_cache.cached_optics(name, {}, build)).stop

    fetch.builds = 0
    return fetch


@pytest.mark.parametrize(
    "damage", [lambda raw: b"", lambda raw: raw[:5000], lambda raw: raw[:9000] + b"x" * 64 + raw[9064:]]
)
def test_a_damaged_cache_only_costs_time(stop, tmp_path, damage):
    expected = stop()
    (stored,) = (tmp_path / "cache/presets").iterdir()
    stored.write_bytes(damage(stored.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(stop(), expected)
    assert stop.builds == 2


def test_a_cache_that_cannot_be_written_only_costs_time(stop, tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    np.testing.assert_array_equal(stop(), stop())
    assert stop.builds == 2


def test_a_full_cache_drops_the_file_that_was_used_longest_ago(stop, tmp_path, monkeypatch):
    monkeypatch.setattr(_preset_cache, "_MOST_ON_DISK", 2)
    stop("first")
    stop("second")
    for path in (tmp_path / "cache/presets").iterdir():
        os.utime(path, (0, 0))
    for name in ("first", "third", "first"):
        stop(name)
    assert stop.builds == 3
    assert len(list((tmp_path / "cache/presets").iterdir())) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_two_processes_share_a_cache(stop, tmp_path):
    processes = [multiprocessing.get_context("fork").Process(target=stop) for _ in range(2)]
    for process in processes:
        process.start()
    assert [process.join(60) or process.exitcode for process in processes] == [0, 0]
    stop()
    assert len(list((tmp_path / "cache/presets").iterdir())) == 1
    assert stop.builds == 0
