"""The presets' optics, kept in the user's cache folder. Whatever goes wrong here only costs time."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from vip_qacits._atomic import atomic_path
from vip_qacits.optics._imaging import OpticalTrain
from vip_qacits.optics._optics import Optics, numbers_of, optical_train

_MOST_ON_DISK = 32  # each preset, and each set of changes to one, is a file of half a megabyte
_KEY_LENGTH = 32


def _preset_key(name: str, overrides: dict[str, Any]) -> str:
    """Hash what was asked for, and all the code that draws it: ours, and the libraries' by their versions."""
    versions = [version(library) for library in ("hcipy", "numpy", "scipy")]
    digest = hashlib.sha256(repr((name, sorted(overrides.items()), versions)).encode())
    package = Path(__file__).parents[1]
    patterns = ("_arguments.py", "optics/**/*.py", "optics/*.txt", "instruments/*.py")
    for path in sorted(path for pattern in patterns for path in package.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:_KEY_LENGTH]


def cached_optics(name: str, overrides: dict[str, Any], build: Callable[[], Any]) -> Optics:
    """Return a preset's optics. If they are not in the cache, `build` makes its `VortexSystem`, and they are stored.

    The cache is the folder named by VIP_QACITS_CACHE, or else the platform's.
    """
    cache = Path(os.environ.get("VIP_QACITS_CACHE") or platformdirs.user_cache_dir("vip_qacits")).expanduser()
    path = cache / "presets" / f"{_preset_key(name, overrides)}.npz"
    # The archive has checksums. A damaged one fails in many ways, and all mean the same.
    with contextlib.suppress(Exception), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        values = {entry: array if array.ndim else array.item() for entry, array in stored.items()}
        with contextlib.suppress(OSError):
            path.touch()  # the files that were used longest ago are the first to go
        return Optics(json.loads(values.pop("numbers")), OpticalTrain(**values), build)

    system = build()
    numbers = numbers_of(system)
    train = optical_train(system)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path, overwrite=True) as scratch:
            np.savez(scratch, numbers=json.dumps(numbers), **vars(train))
        by_age = sorted(path.parent.glob("[0-9a-f]" * _KEY_LENGTH + ".npz"), key=os.path.getmtime)
        for old in by_age[:-_MOST_ON_DISK]:
            old.unlink()
    return Optics(numbers, train, lambda: system)
