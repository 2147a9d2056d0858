"""Runs a command, and turns whatever stops it into one line and an exit status."""

import errno
import importlib
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from vip_qacits._warnings import QacitsWarning
from vip_qacits.cli._parser import parser

# Messages name the Python arguments; here they are options.
_OPTIONS = {
    "psf= or flux=": "--psf or --flux",
    "get_system(name, rotation=...)": "--rotation",
    "binning=": "--binning",
    "sampling=": "--sampling",
    "vortex_xy": "--vortex-xy",
    "exposure_ratio": "--exposure-ratio",
    "method='fit'": "--method fit",
    "max_offset": "--max-offset",
    "max_jitter": "--max-jitter",
    "max_leak": "--max-leak",
}


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for argument, option in _OPTIONS.items():
        text = text.replace(argument, option)
    print(f"vip-qacits: {kind}: {text}", file=sys.stderr)


def _show_warning(message: Any, category: type[Warning], *_: Any) -> None:
    if issubclass(category, QacitsWarning):
        _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``vip-qacits`` command.

    Parameters
    ----------
    arguments : list of str, optional
        By default those of the process.

    Returns
    -------
    int
        The exit status: 0, 1 after an error, or 130 after an interrupt.
    """
    options, handled = parser().parse_args(arguments), threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if handled else None
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", QacitsWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            importlib.import_module(f"vip_qacits.cli._{options.command}").command(options)
    except KeyboardInterrupt:
        _say("interrupted", "nothing was written.")
        return 130
    except BrokenPipeError:
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        named = f"{error.filename}: {error.strerror}." if error.filename else error
        _say("error", f"{error.strerror}. Nothing was written; make room, or choose another --out." if full else named)
        return 1
    except (ValueError, TypeError, MemoryError) as error:
        _say("error", str(error) or "Out of memory. Close other programs, or crop the frames.")
        return 1
    finally:
        if handled:
            signal.signal(signal.SIGTERM, previous)
    return 0
