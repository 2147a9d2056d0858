"""``vip-qacits watch``."""

import math
import re
import sys
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TextIO

from vip_qacits._arguments import number
from vip_qacits._warnings import QacitsWarning, for_command
from vip_qacits.cli._parser import arguments_of
from vip_qacits.instruments._systems import get_optics
from vip_qacits.live._watch import Watch
from vip_qacits.observation._inventory import files_named
from vip_qacits.optics._optics import sampling_of


def _print_line(text: str, file: TextIO | None = None) -> None:
    """Print at once, without the control characters that a name or a header may hold."""
    print("".join(letter if letter.isprintable() else " " for letter in text), file=file, flush=True)


def _reword(options: Namespace, message: str) -> str:
    """Return a message in the command's words, without advice that needs Python or another command's options."""
    own = {"--" + name.replace("_", "-") for name in vars(options)} | {"--no-subtract-sky"}
    first, *advice = re.split(r"(?<=\.) (?=[A-Z])", for_command(message))
    return " ".join([first, *(text for text in advice if set(re.findall(r"--[a-z-]+|\w=|\w\(", text)) <= own)])


def make_watch(options: Namespace) -> Watch:
    """Return the watch that the options ask for. Refuse now whatever would spoil every frame of the night."""
    folder = Path(options.folder).expanduser().resolve()
    if not folder.is_dir():
        raise ValueError(f"There is no folder {options.folder} to watch. Check the path, or create it first.")
    if options.system is not None:
        sampling_of(get_optics(options.system), options.sampling)
    number(options.north_offset or 0, "--north-offset", -360, 360)
    for files in filter(None, (options.dark, options.flat, options.bad_pixel_map, options.sky)):
        skies_may_come = files is options.sky and ("*" in files or Path(files).expanduser().is_dir())
        if not skies_may_come:
            files_named(files)
    return Watch(
        folder,
        Path(options.out).expanduser().resolve(),
        arguments_of(options, "folder", "out", "until_idle"),
        say=_print_line,
        warn=lambda text: _print_line(f"vip-qacits: warning: {text}", sys.stderr),
        reword=partial(_reword, options),
    )


def run_watch(options: Namespace) -> None:
    """Follow a folder until it is idle, or until Ctrl-C."""
    longest_idle = math.inf if options.until_idle is None else number(options.until_idle, "--until-idle", 0)
    watch = make_watch(options)
    warnings.simplefilter("ignore", QacitsWarning)  # each would come again with every frame; `Watch` shows it once
    with watch.opened():
        resumed = f", after the {len(watch.log.earlier)} frames in the log" if watch.log.earlier else ""
        _print_line(f"Watching {options.folder}{resumed}. The page is {watch.page.path}. Ctrl-C ends this.")
        watch.run(longest_idle)
    _print_line(f"Added {watch.count} frames to {watch.log_path}.")
