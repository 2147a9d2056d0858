"""Runs a command, and turns whatever stops it into one line and an exit status."""

import contextlib
import errno
import pkgutil
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from vip_qacits._warnings import QacitsWarning, for_command
from vip_qacits.cli._parser import parser

# How a lack of memory shows besides MemoryError: in starting a thread, and in loading a library.
_NO_MEMORY = re.compile("start new thread|failed to map segment|[Cc]annot allocate memory")


def _say(kind: str, text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        print(f"vip-qacits: {kind}:", *text.split(), file=sys.stderr)


def _show_warning(message: Any, category: type[Warning], *_: Any) -> None:
    if issubclass(category, QacitsWarning):
        _say("warning", for_command(str(message)))


@contextlib.contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Let a kill or a dropped connection unwind the work as Ctrl-C does, so that no partial file stays."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGXCPU") if hasattr(signal, name)]
    with contextlib.ExitStack() as restore:
        for number in numbers:
            if signal.getsignal(number) == signal.SIG_DFL:  # one that is ignored, as under nohup, stays so
                with contextlib.suppress(ValueError):  # only the main thread receives signals
                    restore.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        yield


def _explanation(error: Exception) -> str | None:
    """Return what to tell the user of an error; None for one that is a fault of the program."""
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        return f"Out of memory ({error!r}). Free some or ask for more; or use --nproc 1 and --crop, where they exist."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}. Make room, or choose another --out."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) if isinstance(error, OSError | ValueError | TypeError) else None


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
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _signals_interrupt(), warnings.catch_warnings():
            warnings.simplefilter("always", QacitsWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            pkgutil.resolve_name(f"vip_qacits.cli.{options.command}")(options)
    except KeyboardInterrupt:
        _say("interrupted", "no file was left half written.")
        return 130
    except BrokenPipeError:
        return 1
    except Exception as error:
        if (explanation := _explanation(error)) is None:
            raise
        _say("error", for_command(explanation))
        return 1
    return 0
