"""`survey`: every observation under a folder, each reduced in a process of its own.

A process for each night gives all its memory back, and one that crashes or is killed takes no other night with it.
"""

import dataclasses
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from astropy.table import Table
from joblib.externals.loky.backend.process import LokyProcess
from tqdm import tqdm

from vip_qacits._arguments import integer, number, positive
from vip_qacits._atomic import PathLike, sole_writer
from vip_qacits._version import __version__
from vip_qacits._warnings import WarningRecord, recorded_warnings, warn
from vip_qacits._work import thread_count
from vip_qacits.instruments._header import SCIENCE
from vip_qacits.instruments._registry import REGISTERED
from vip_qacits.instruments._systems import SystemLike, _factories, from_json, get_optics, is_preset, to_json
from vip_qacits.observation._calibration_files import Calibrations
from vip_qacits.observation._frame_file import FrameFile
from vip_qacits.observation._groups import Group, files_of, group_files
from vip_qacits.observation._inventory import (
    Inventory,
    names_in,
    natural_key,
    some_names,
    sort_into,
    to_list,
    unreadable_warnings,
)
from vip_qacits.reduction._output import NoFrameLeftError
from vip_qacits.reduction._reduce import check_selection, reduce_observation
from vip_qacits.surveys._folders import NAMED, RECORD, Folder, Job, assign_folders, utc_text
from vip_qacits.surveys._index import FORMAT, PAGE, TABLE, Row, write_index


def survey(
    files: Any,
    out: PathLike,
    *,
    executor: Executor | None = None,
    nproc: int | None = None,
    system: SystemLike | None = None,
    calibrate: bool = True,
    dark: PathLike | None = None,
    flat: PathLike | None = None,
    sky: PathLike | None = None,
    bad_pixels: bool | PathLike = False,
    saturation: float | None = None,
    binning: int = 1,
    selection: Mapping[str, Any] | None = None,
    crop: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    subtract_sky: bool | str = True,
    sky_ncomp: int | None = None,
    north_offset: Any = None,
) -> Table:
    """Call `reduce_observation` for every observation under a folder.

    Each science row of `list_observations` is an observation, and runs in a process of its own. One that fails becomes
    a row with its reason, and the others go on. Run again, a survey skips those that are done, unless their files or
    these options have changed. It keeps the results of other nights in `out`, and their rows.

    Parameters
    ----------
    files : str, path, or list of them
        Folders, with those within them; or files and globs. Files without dates are told apart by their folders.
    out : str or path
        Gets a folder for each observation, ``survey.ecsv`` and ``index.html``.
    executor : concurrent.futures.Executor, optional
        Where to run the observations, such as Dask's ``Client.get_executor()``. Its workers need this package, and the
        same paths to `files` and `out`. It is left open.
    nproc : int, optional
        Without an executor, how many observations run at a time; by default the available cores, up to four.
    system : str, path or VortexSystem, optional
        The coronagraph; by default the preset that each observation's header calls for.
    calibrate : bool, optional
        Use the darks, flats and skies that fit each observation: those of its night, or else those in its folder or in
        the one above.
    dark, flat, sky : str or path, optional
        Take every observation's from these files instead, as `read_observation` does.
    bad_pixels : bool, str or path, optional
        Find bad pixels, and interpolate them. A map adds those that it marks.
    saturation, binning : optional
        As for `Observation.estimate_centering`.
    selection : mapping, optional
        Arguments of `Centering.reject`, such as ``{"max_offset": 0.3}``.
    crop : int, optional
        Write only a square of this many pixels a side about the star.
    overwrite : bool, optional
        Reduce every observation in `files` again, even one whose results were kept.
        The results of other observations are never replaced.
    progress : bool, optional
        Show progress bars.
    subtract_sky, sky_ncomp, north_offset : optional
        As for `read_observation`.

    Returns
    -------
    astropy.table.Table
        That of ``survey.ecsv``, in order of time: ``target``, ``date``, ``status`` (done or failed), ``frames`` and
        ``good``; the pointing and its errors; ``warnings``, the ``reason`` of a failure, and the ``folder`` and
        ``report`` within `out`. Each column has a description. ``meta["outcomes"]`` says, for the folder of each
        observation in `files`, whether it was "reduced", "already done" or "failed".

    Warns
    -----
    QacitsWarning
        If observations failed, if files cannot be read, or if results are from an older version.
    """
    names = names_in(to_list(files))
    if not names:
        raise TypeError("survey takes the name of a folder, or a list of folders, files or globs.")
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError("executor must be a concurrent.futures.Executor. For Dask, give client.get_executor().")
    workers = thread_count(nproc)
    sources = {"dark": dark, "flat": flat, "sky": sky, "bad_pixels": bad_pixels if names_in(bad_pixels) else None}
    named = {kind: os.path.abspath(os.path.expanduser(str(name))) for kind, name in sources.items() if name is not None}
    # The names of files are no options: a project may move, and its files are known by their content.
    options = {
        "system": None if system is None else to_json(get_optics(system)),
        "calibrate": bool(calibrate),
        "bad_pixels": bool(bad_pixels),
        "subtract_sky": subtract_sky,
        "sky_ncomp": None if sky_ncomp is None else integer(sky_ncomp, "sky_ncomp", 1),
        "north_offset": None if north_offset is None else number(north_offset, "north_offset", -360, 360, "deg"),
        "saturation": None if saturation is None else positive(saturation, "saturation"),
        "binning": integer(binning, "binning", 1),
        "selection": check_selection(selection),
        "crop": None if crop is None else integer(crop, "crop", 1),
    }
    out = Path(out).expanduser().absolute()
    if out.is_file():
        raise ValueError(f"{out} is a file. Give a folder for the results, with out=.")
    for path in (out / TABLE, out / PAGE):
        if path.exists() and not (overwrite or FORMAT.encode() in path.read_bytes() or not path.stat().st_size):
            raise FileExistsError(f"{path} is not from a survey. Choose another out=, or pass overwrite=True.")

    jobs = _plan(names, named, options, Inventory(progress))
    out.mkdir(parents=True, exist_ok=True)
    with (
        sole_writer(out, f"Another survey is writing into {out}. Wait for it, or choose another out=."),
        ThreadPoolExecutor(workers) as threads,  # each only waits for the process of its night
    ):
        table = _carry_on(jobs, out, executor or threads, overwrite, progress)

    versions = [row["version"] for row in table if row["status"] == "done"]
    if older := [version for version in versions if natural_key(version) < natural_key(__version__)]:
        statement = f"{len(older)} of {len(table)} results are from an older version, {min(older)}."
        warn(WarningRecord("older_results", statement, f"To make them again with {__version__}, pass overwrite=True."))
    if failed := [name for name, outcome in table.meta["outcomes"].items() if outcome == "failed"]:
        statement = f"{len(failed)} of {len(jobs)} observations failed ({some_names(failed)})."
        warn(WarningRecord("nights_failed", statement, f"The reasons are in {out / PAGE}."))
    return table


def _sort_nights(files: list[FrameFile]) -> Iterator[Group]:
    """Yield the groups of raw files. Those without dates are split by their folders, which then tell the nights."""
    files = [file for file in files if not (file.first.recentred or file.path.with_name(RECORD).exists())]
    for group in group_files(files):
        parts = [group.files] if group.is_dated else sort_into(group.files, lambda file: file.path.parent).values()
        yield from (dataclasses.replace(group, files=part) for part in parts)


def _has_lost(night: Group, damaged: Group) -> bool:
    """Say whether some files were those of an observation, as far as what is left of their headers tells."""
    setting = damaged.first.setting
    is_alike = damaged.wheels <= night.wheels and setting.agrees_with(night.first.setting)
    return (
        (damaged.is_dated or any(file.path.parent == damaged.folder for file in night.files))
        and night.shares_night_with(damaged)
        and (not damaged.star_name or night.is_called(damaged.star_name))
        and (is_alike or damaged.kind != SCIENCE or np.isnan(setting.seconds))
    )


def _named_inputs(named: dict[str, str], inventory: Inventory) -> list[tuple[str, str]]:
    """Return the files among which named calibrations are chosen. A mistyped name shows here, and fails no night."""
    inputs = []
    for kind, name in named.items():
        found = group_files(inventory.contents([name], kind, deep=True).files)
        own = [group for group in found if group.kind == kind]
        darks = [group for group in found if (kind, group.kind) == ("flat", "dark")]
        inputs += [(NAMED + kind, file.name) for file in files_of(own + darks if own else found)]
    return inputs


def _plan(names: list[str], named: dict[str, str], options: dict[str, Any], inventory: Inventory) -> list[Job]:
    """Return a job for each observation. One whose files are all damaged gets a job without files, which fails."""
    shared_inputs = _named_inputs(named, inventory)
    contents = inventory.contents(names, "survey", deep=True, allow_none=True)
    contents.warn_of_losses()
    found = list(_sort_nights(contents.files + contents.unreadable))
    groups = [group for group in found if not group.files[0].error]
    damaged = [group for group in found if group.files[0].error]
    nights = [group for group in groups if group.kind == SCIENCE]
    jobs = {night: Job(night, options, named, Calibrations(groups, [night]).beside()) for night in nights}
    losses: dict[Group, list[FrameFile]] = defaultdict(list)
    for group in damaged:
        owners = [night for night in nights if _has_lost(night, group)]
        is_nameless = group.first.is_bare and group.first.kind == SCIENCE  # then only its folder tells what it was
        is_alone = group.folder not in {file.path.parent for file in files_of(groups)}
        if not owners and (is_alone if is_nameless else group.kind == SCIENCE):
            jobs[group] = Job(group, options, named, {})
            owners = [group]
        for night in owners if len(owners) == 1 or not is_nameless else ():
            losses[night] += group.files
    for night, job in jobs.items():
        job.row["warnings"] = unreadable_warnings(losses[night])
        job.inputs += shared_inputs
    if not jobs:
        raise ValueError(f"There are no raw science frames in {', '.join(names)}. Check with 'vip-qacits list'.")
    return list(jobs.values())


def _carry_on(jobs: list[Job], out: Path, executor: Executor, overwrite: bool, progress: bool) -> Table:
    """Run the jobs that are not done, and keep the table and the page up to date."""
    folders = {path: Folder(path) for path in sorted(out.iterdir(), key=natural_key)}
    readable = {name for job in jobs for name in job.files}
    for path, folder in list(folders.items()):
        if folder.exposures & readable:  # the row of files without headers, which have been copied again
            del folders[path]
            (path / RECORD).unlink()
            with suppress(OSError):
                path.rmdir()
    assign_folders(jobs, list(folders.values()), out)
    rows = {path: folder.row() for path, folder in folders.items() if folder.is_surveyed}
    kept = []
    waiting = []
    for job in jobs:
        folder = folders.get(job.folder) or Folder(job.folder)
        verdict = None if overwrite and job.files else folder.judge(job)
        if verdict == "current":
            folder.mend_report(job)
        elif verdict == "kept":
            kept.append(job.folder)
        else:
            waiting.append(job)
        rows[job.folder] = folder.row() if verdict else job.row | {"status": "waiting", "folder": job.folder.name}
    if kept:
        statement = f"Kept as they are: {some_names(kept)}. Some of their files are gone, or you ran them by hand."
        warn(WarningRecord("results_kept", statement, "To replace them, survey those nights with overwrite=True."))

    table = write_index(out, rows.values())
    with closing(_run_jobs(waiting, executor)) as ended:
        for job in tqdm(ended, "Reducing", len(waiting), leave=False, disable=not (progress and waiting), unit="night"):
            rows[job.folder] = Folder(job.folder).row()
            table = write_index(out, rows.values())
    outcomes = table.meta["outcomes"] = {}
    for job in jobs:
        success = "reduced" if job in waiting else "already done"
        outcomes[job.folder.name] = success if rows[job.folder]["status"] == "done" else "failed"
    return table


def _run_jobs(jobs: list[Job], executor: Executor) -> Generator[Job, None, None]:
    """Yield each job once its folder has its row. If this is interrupted, the others are stopped."""
    systems = {name: factory for name, factory in _factories.items() if not is_preset(name)}
    registered = cloudpickle.dumps((REGISTERED, systems))  # which carries classes that no module defines
    futures = {}
    try:
        for job in jobs:
            futures[executor.submit(_run_process, job, registered)] = job
        for future in as_completed(futures):
            try:
                future.result()
            except Exception as error:  # its process or its worker died, or cannot reach the files
                _save_row(futures[future], {}, {"status": "failed", "reason": _reason(error)})
            yield futures[future]
    finally:
        for future in futures:
            future.cancel()
        for process in multiprocessing.active_children():
            if process.name in {str(job.folder) for job in jobs}:
                process.terminate()


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, OSError | ValueError) else f"{type(error).__name__}: {error}"


def _save_row(job: Job, inputs: dict[str, str], row: Row) -> None:
    Folder(job.folder).save(job, inputs, {"made": utc_text(time.time()), "version": __version__} | row)


def _run_process(job: Job, registered: bytes) -> None:
    """Reduce one observation in a new process. This is what an executor is given to run.

    Unlike those of `multiprocessing` itself, a `LokyProcess` does not run the user's script again.
    """
    if not job.files:
        raise ValueError("None of its files can be read. Copy them again.")
    # Dask's workers are daemons, which may not leave children behind. This one ends when the pipe closes.
    multiprocessing.current_process().daemon = False
    theirs, ours = multiprocessing.Pipe(duplex=False)
    process = LokyProcess(
        target=_work, args=(job, registered, theirs), name=str(job.folder), env={"PYTHONSAFEPATH": "1"}
    )
    with theirs, ours:
        process.start()
        process.join()
    if process.exitcode:
        raise ChildProcessError(f"Its process was killed (status {process.exitcode}). If memory ran out, lower nproc=.")


def _work(job: Job, registered: bytes, parent: Any) -> None:
    """Be the process of one night. A kill, or the end of its parent, unwinds it, so that no partial file stays."""

    def end_with_parent() -> None:
        wait([parent])
        signal.raise_signal(signal.SIGTERM)

    for kind in (signal.SIGTERM, signal.SIGINT):
        signal.signal(kind, lambda received, _: sys.exit(128 + received))
    threading.Thread(target=end_with_parent, daemon=True).start()
    instruments, systems = cloudpickle.loads(registered)
    REGISTERED.update(instruments)
    _factories.update(systems)
    reduce_job(job)


def reduce_job(job: Job) -> None:
    """Write a job's results, and then its row. Until then the record says that they are not to be trusted."""
    _save_row(job, {}, {"status": "waiting"})
    options = job.options
    arguments = {key: options[key] for key in ("saturation", "binning", "selection", "crop")}
    inputs = {}
    row = {"status": "done"}
    with recorded_warnings() as doubts, warnings.catch_warnings(action="ignore"):
        try:
            inputs = job.hash_inputs({})
            system = options["system"] and from_json(options["system"])
            reduce_observation(
                job.files, job.folder, system=system, overwrite=True, nproc=1, **job.reading, **arguments
            )
        except Exception as error:
            row = Folder(job.folder).figures() if isinstance(error, NoFrameLeftError) else {}
            row |= {"status": "failed", "reason": _reason(error)}
    _save_row(job, inputs, row | {"warnings": job.row["warnings"] + doubts})
