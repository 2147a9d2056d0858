"""Writing a folder of results: checked before the work starts, and written all together or not at all."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from vip_qacits._atomic import PathLike, atomic_path, sole_writer
from vip_qacits._version import __version__
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._summary import advice, facts
from vip_qacits.frames._shift import cropped_shape
from vip_qacits.instruments._header import is_recentred
from vip_qacits.observation._array_files import split_name
from vip_qacits.observation._inventory import names_in, some_names
from vip_qacits.observation._observation import Observation
from vip_qacits.observation._raw_cube import RawCube
from vip_qacits.reduction._cube_file import add_centres, ascii_text, carried_header, declare_long_strings, write_cube
from vip_qacits.reduction._results import ALL_ANGLES, ANGLES, CENTERING, CUBE, REPORT, read_measurement

Scratch = Callable[[str], Path]

# What the commands companion and contrast derive from the results beside them.
_DERIVED = re.compile(r"(companion(_\d+)?|contrast)\.(ecsv|png)")


class NoFrameLeftError(ValueError):
    """No frame is good. The table and the report were written all the same."""


class Recentred(NamedTuple):
    """The `frames` of earlier results, and which of the measured frames they are: those that were `good` then."""

    frames: RawCube
    good: np.ndarray


def _angles_header(centering: Centering) -> fits.Header:
    header = fits.Header({"BUNIT": "deg"})
    if north := centering.parameters.get("north"):
        header["TRUENORT"] = (north["true_north"], "the angles include a calibration of true north")
        header["NORTHOFF"] = (north["offset"], "[deg] the user's offset that they include")
    return header


def _header_after_recentring(night: Observation, centering: Centering, centre: np.ndarray) -> fits.Header:
    """Return the input's header for frames that have the star on the pixel `centre`, with what was done to them."""
    good = centering.good
    moved = centering.shifts()[good].mean(axis=0)  # a cube's header is that of its mean frame
    third_axis = "keep" if good.all() else "drop"
    if len(night.raw.exposures) > 1:  # and one header of many is the first frame's
        moved = centering.shifts()[0]
        third_axis = "drop"
    if night.raw.sources[0].spectral:
        third_axis = "move"
    middle = np.array(centering.frame_shape[::-1]) // 2
    header = carried_header(night.header, moved + centre - middle, night.cube.ndim, third_axis)
    if night.mirrored:
        header["FLIPPEDX"] = (True, "the detector's mirrored frames were flipped in x")
    place = f"Star moved to zero-based (x, y) = ({centre[0]}, {centre[1]})"
    place += "; CRPIX moved with it" if "CRPIX1" in night.header else ""
    origin = f"System {centering.system}, method {centering.method}, input {night.files[0] or 'array'}"
    for line in (*night.history, place, origin):
        header.add_history(ascii_text(line))
    return header


class Output:
    """Where one observation's results go. `extras` are further files of the folder."""

    def __init__(
        self, folder: PathLike, overwrite: bool, nproc: int | None, progress: bool, extras: tuple[str, ...] = ()
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._overwrite = overwrite
        self._nproc = nproc
        self._progress = progress
        self._targets = [self.folder / name for name in (CUBE, ANGLES, CENTERING, REPORT, *extras)]
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{self.folder} is a file. Give a folder for the results, with out=.")
        self._refuse_existing()

    def _refuse_existing(self) -> None:
        for path in self._targets:
            if path.exists() and not self._overwrite:
                raise FileExistsError(f"{path} exists. Choose another out=, or pass overwrite=True.")

    def spare(self, *inputs: Any) -> None:
        """Refuse to go on if the results would replace a file, or land in a folder, that any of some inputs names."""
        existing = [path for path in self._targets if path.exists()]
        for source in (split_name(name)[0] for names in inputs for name in names_in(names) or ()):
            if source.is_dir() and self.folder.exists() and source.samefile(self.folder):
                raise ValueError(f"{source} holds the frames, which the results would mix with. Choose another out=.")
            if source.exists() and (same := next((path for path in existing if path.samefile(source)), None)):
                raise ValueError(f"{same} is an input, and would be replaced. Choose another out=.")

    def say(self, text: str) -> None:
        """Print, if progress is to be shown."""
        if self._progress:
            print(text, flush=True)

    @contextlib.contextmanager
    def _sole_use(self) -> Iterator[None]:
        """Create and lock the folder. If the block fails, the folders that were created go again."""
        created = [folder for folder in (self.folder, *self.folder.parents) if not folder.exists()]
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with sole_writer(self.folder, f"Another run is writing into {self.folder}. Choose another out=."):
                self._refuse_existing()
                yield
        except BaseException as error:
            with contextlib.suppress(OSError):
                for folder in created:
                    folder.rmdir()
            if type(error) is OSError and error.errno is None:  # astropy hides the cause of a failed write
                raise OSError(
                    f"The disk of {self.folder} is full ({error}). Make room, or choose another out=."
                ) from None
            raise

    def _outdated_files(self, centering: Centering, angles: np.ndarray | None) -> tuple[list[Path], list[Path]]:
        """Return the earlier results that no new file replaces, and the files derived from other results than these."""
        derived = [path for path in self.folder.iterdir() if _DERIVED.fullmatch(path.name)]
        with contextlib.suppress(OSError):
            if is_recentred(fits.getheader(self.folder / "image.fits")):  # and so not a file of the user's
                derived += [*self.folder.glob("image.fits"), *self.folder.glob("image.png")]
        try:
            earlier, earlier_angles = read_measurement(self.folder)
        except (OSError, ValueError):
            return [], derived
        stale = [] if centering.good.any() else [self.folder / CUBE]
        if earlier_angles is not None and (angles is None or not centering.good.any()):
            stale.append(self.folder / ANGLES)
        is_same = np.array_equal(earlier.good, centering.good) and np.array_equal(earlier_angles, angles)  # type: ignore[arg-type]
        is_same = is_same and np.allclose(earlier.star_xy, centering.star_xy, rtol=0, atol=1e-4, equal_nan=True)
        return stale, [] if is_same else derived

    def _set_aside(self, paths: list[Path]) -> None:
        for path in paths:
            names = (path.with_name(f"outdated_{number}_{path.name}") for number in itertools.count(1))
            path.rename(next(name for name in names if not name.exists()))
        if paths:
            listed = ", ".join(sorted(path.name for path in paths))
            statement = f"{listed} in {self.folder} came from the earlier results, and now begin with 'outdated'."
            warn(WarningRecord("outdated_files", statement, "Make them again."))

    def _write_cube(self, path: Path, centering: Centering, source: Observation | Recentred) -> None:
        """Write the good frames: copied from earlier results, or calibrated, recentred and cropped."""
        good = centering.good
        crop = centering.parameters["run"].get("crop")
        centre = np.array(cropped_shape(centering.frame_shape, crop)[::-1]) // 2
        cube: Any
        if isinstance(source, Recentred):
            cube, frames, shifted_by = source.frames, np.flatnonzero(good[source.good]), None
            header = carried_header(cube.header, np.zeros(2), cube.ndim, "keep" if good.all() else "drop")
        else:
            cube, frames, shifted_by = source.cube, np.flatnonzero(good), centering
            header = _header_after_recentring(source, centering, centre)
        add_centres(header, centering, centre)
        header.add_history(f"vip_qacits {__version__}: kept {good.sum()} of {len(good)} frames, listed in {CENTERING}")
        write_cube(path, cube, frames, header, shifted_by, crop, self._nproc, self._progress)

    def write(
        self,
        centering: Centering,
        angles: np.ndarray | None,
        night: Observation | None,
        recentred: Recentred | None = None,
        extras: Callable[[Scratch], None] | None = None,
        **report: Any,
    ) -> None:
        """Write the results. If no frame is good, write the table and the report, and raise a `NoFrameLeftError`.

        The frames are copied from `recentred` if that is given. `night` may then be None. `extras` writes further
        files, and `report` has further arguments of `write_report`.
        """
        from vip_qacits.report._page import write_report

        good = centering.good
        source: Any = recentred or night
        with self._sole_use():
            stale, derived = self._outdated_files(centering, angles)
            with contextlib.ExitStack() as files:

                def scratch(name: str) -> Path:
                    return files.enter_context(atomic_path(self.folder / name, overwrite=True))

                if good.any():
                    self._write_cube(scratch(CUBE), centering, source)
                hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(centering.to_table())])
                declare_long_strings(hdus[1].header)
                if angles is not None:
                    hdus.append(fits.ImageHDU(angles, _angles_header(centering), ALL_ANGLES))
                    if good.any():
                        fits.writeto(scratch(ANGLES), angles[good], _angles_header(centering))
                hdus.writeto(scratch(CENTERING))
                write_report(
                    scratch(REPORT),
                    centering,
                    night and night.cube,
                    angles=angles,
                    exposure=centering.parameters["run"].get("exposure"),
                    title=some_names(centering.files.tolist(), 1) or None,
                    header=night.header if night else recentred and recentred.frames.header,
                    results=self.folder.absolute(),
                    **report,
                )
                if extras:
                    extras(scratch)
                self._set_aside(derived)
            for path in stale:
                path.unlink(missing_ok=True)
        if not good.any():
            raise NoFrameLeftError(
                f"No frame is left: {facts(centering)['Frames']}. {advice(centering).next_step} The table and the "
                f"report were kept: open {self.folder / REPORT}, or try another selection with "
                f"'vip-qacits select {self.folder} --dry-run'."
            )
        if angles is None and (self.folder / ANGLES).exists():
            statement = f"{self.folder / ANGLES} is not from this run, and may be out of step with its frames."
            warn(WarningRecord("outdated_files", statement))
