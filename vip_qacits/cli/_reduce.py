"""``vip-qacits run``, ``select`` and ``survey``: the commands that write folders of results."""

import contextlib
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from vip_qacits._warnings import warn
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._selection import RULES, measurement_id
from vip_qacits.centering._summary import summary
from vip_qacits.cli._parser import arguments_of
from vip_qacits.quadrants._calibration import Calibration
from vip_qacits.reduction._output import Output
from vip_qacits.reduction._reduce import check_selection, reduce_observation
from vip_qacits.reduction._results import REPORT, read_all_angles
from vip_qacits.reduction._select import Reselection


def _selection_of(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in RULES}


def print_summary(centering: Centering, options: Namespace, comparison: Any = None, dry_run: bool = False) -> None:
    """Say how the results in ``--out`` went, or how they would go."""
    if options.quiet and not dry_run:
        return
    folder = Path(options.results if dry_run else options.out).expanduser()
    known = {"angles": read_all_angles(folder), "exposure": centering.parameters.get("run", {}).get("exposure")}
    print(summary(centering, options.verbose, comparison=comparison, command=True, **known))
    print(
        "This was a dry run, so nothing was written." if dry_run else f"Results are in {folder}; open {folder / REPORT}"
    )


def run(options: Namespace) -> None:
    """Reduce one observation."""
    arguments = arguments_of(options, "cube", "quiet", "verbose", *RULES)
    if options.sampling and len(options.sampling) == 1:
        arguments["sampling"] = options.sampling[0]
    if options.calibration:
        arguments["calibration"] = Calibration.read(options.calibration)
    centering = reduce_observation(
        options.cube, selection=_selection_of(options), progress=not options.quiet, **arguments
    )
    print_summary(centering, options)


def select(options: Namespace) -> None:
    """Apply new rules to earlier results."""
    if not (options.out or options.dry_run):
        raise ValueError("Give a folder for the results with --out, or only see what would be kept with --dry-run.")
    rules = check_selection(_selection_of(options))
    if options.auto and rules.keys() - {"by", "tolerate"}:
        raise ValueError("--auto chooses the limits. Leave out the others, or --auto.")
    moved = {key: getattr(options, key) for key in ("cube", "dark", "flat", "sky")}
    earlier = Reselection(Path(options.results).expanduser(), moved | {"bad_pixels": options.bad_pixel_map})
    if options.id not in (None, measurement_id(earlier.centering)):
        raise ValueError(
            f"{earlier.folder} holds another measurement than the report that gave this command. Give the folder of "
            f"that report, or copy the command from {earlier.folder / REPORT}."
        )
    output = None if options.dry_run else Output(options.out, options.overwrite, options.nproc, not options.quiet)
    for warning in earlier.centering.warnings:  # a new selection does not lift a doubt about the measurement
        warn(warning)
    comparison = None
    if options.auto:
        comparison = earlier.compare(rules["tolerate"], not options.quiet)
        rules = comparison["rule"][comparison["recommended"]][0]
    centering = earlier.centering.reject(**rules)
    if output:
        earlier.write(centering, output, options.crop, comparison)
    print_summary(centering, options, comparison, options.dry_run)


@contextlib.contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    """Yield the executor of a Dask scheduler, or None for local processes."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install it with: pip install 'vip_qacits[dask]'") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that 'dask scheduler' printed."
        ) from None
    with client:
        if not any(client.nthreads().values()):
            print("The scheduler has no workers yet. Waiting for one; start it with 'dask worker'.", file=sys.stderr)
        yield client.get_executor(pure=False)


def run_survey(options: Namespace) -> None:
    """Reduce every observation, and fail at the end if any did."""
    from vip_qacits.surveys._index import PAGE, for_survey  # which the other commands need not wait for
    from vip_qacits.surveys._survey import survey

    folder = Path(options.out).expanduser()
    arguments = arguments_of(options, "scheduler", "quiet", *RULES)
    with _executor(options.scheduler) as executor, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ observations failed")  # the error below says so
        table = survey(executor=executor, selection=_selection_of(options), progress=not options.quiet, **arguments)
    outcomes = table.meta["outcomes"]
    counts = Counter(outcomes.values())
    if not options.quiet:
        for row in table:
            if outcome := outcomes.get(row["folder"]):
                frames = f"{row['good']} good frames of {row['frames']}{', with warnings' if row['warnings'] else ''}"
                print(f"{row['folder']}: {outcome}: {for_survey(row['reason']) or frames}")
        totals = ", ".join(f"{counts[outcome]} {outcome}" for outcome in ("reduced", "already done", "failed"))
        earlier = len(table) - len(outcomes)
        print(f"{totals}; {earlier} kept from earlier surveys." if earlier else f"{totals}.")
        print(f"Results are in {folder}; open {folder / PAGE}")
    if counts["failed"]:
        failed = f"{counts['failed']} of {len(outcomes)} observations failed"
        raise ValueError(f"{failed}. The reasons are in {folder / PAGE}.")
