"""A stand-in for the sensor, which reads a frame's tilt from its first pixels, and a watch that is stepped by hand."""

from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import vip_qacits as vq
from vip_qacits._warnings import WarningRecord
from vip_qacits.cli._parser import parser
from vip_qacits.cli._watch import make_watch
from vip_qacits.live import _outputs, _watch
from vip_qacits.observation._observation import Observation


@pytest.fixture
def sensors(monkeypatch, tmp_path):
    """Every sensor that was made, with the frames that it was `trained_on` and has `seen`."""
    made = []

    class Sensor:
        training = False

        def __init__(self, system, vortex_xy, sampling, background):
            remedy = "Check vortex_xy. Give frames as reference=. Or try noise=, or get_system(name)."
            self.warnings = [WarningRecord("doubt", "The fit has a doubt.", remedy)]
            self.trained_on = []
            self.seen = []
            self.vortex = vortex_xy
            made.append(self)

        def move_vortex(self, vortex_xy, error):
            self.vortex = vortex_xy

        def train(self, frames):
            self.trained_on = frames

        def __call__(self, frame):
            self.seen.append(frame)
            tilt = frame[0, :2]
            flags = vq.Flag.OFF_MASK if np.hypot(*tilt) > 0.55 else vq.Flag(0)
            flags |= vq.Flag.POOR_FIT if frame[1, 0] > 100 else 0
            return vq.Reading(tilt, flags, 20 + 7 * tilt, np.full(2, 0.1), 0.05)

    monkeypatch.setattr(_watch, "TiltSensor", Sensor)
    monkeypatch.setattr(_watch, "_POLL", 0.001)
    monkeypatch.setattr(_outputs, "_HEARTBEAT", 0.05)
    monkeypatch.setattr(Observation, "system", None)  # which would load HCIPy
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    return made


@pytest.fixture
def start_watch(sensors, capsys):
    """Start a watch with some options. Its `look` returns the lines that it printed about files."""
    with ExitStack() as stack:

        def start(*options):
            running = make_watch(parser().parse_args(["watch", "night", "--out", "live", *options]))
            stack.enter_context(running.opened())

            def look():
                running.step()
                running.step()
                return [text for text in capsys.readouterr().out.splitlines() if " | " in text]

            return SimpleNamespace(look=look, page=running.page, end=stack.close)

        yield start


@pytest.fixture
def watch(start_watch):
    return start_watch()
