"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

PathLike = str | os.PathLike[str]


@contextmanager
def sole_writer(folder: Path, message: str) -> Iterator[None]:
    """Hold a folder's lock, which ends with the process. If another holds it, raise FileExistsError with `message`."""
    path = folder / ".lock"
    try:
        lock = FileLock(path, timeout=0).acquire()
    except Timeout:
        raise FileExistsError(message) from None
    with lock:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows deletes it on release instead
                path.unlink()


@contextmanager
def atomic_path(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block succeeds.

    The scratch name is always the same, so what a killed process left is replaced by the next.
    """
    target = Path(path).expanduser()
    taken = FileExistsError(f"{target} exists. Choose another name, or pass overwrite=True.")
    if target.exists() and not overwrite:
        raise taken
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    scratch = target.with_name(f".partial.{target.name}")
    scratch.unlink(missing_ok=True)
    try:
        yield scratch
        if target.exists() and not overwrite:
            raise taken
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, overwrite: bool = True) -> None:
    """Write a text file, whole or not at all. A file's name in it may hold bytes that are no characters."""
    with atomic_path(path, overwrite) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace", newline="")
