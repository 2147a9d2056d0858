"""`CompanionFit`: a companion's position and contrast, as text, as a picture, and as a row that orbitize! reads."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.time import Time

from vip_qacits._arguments import PER_PIXEL, integer, number, positive, unit_of
from vip_qacits._atomic import PathLike, atomic_path
from vip_qacits._warnings import QacitsWarning, WarningRecord, warn
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._plot import new_figure
from vip_qacits.centering._summary import with_error
from vip_qacits.centering._table import table_meta
from vip_qacits.companions._exposures import sky_offset

FORMAT_VERSION = 2  # 2 added the warnings
_FIRST_EPOCH = 15020  # the year 1900; a number before it is a year, and one after 2100 a Julian date
_LAST_EPOCH = 88069
_SAME_NIGHT = 0.5  # days
_FILE_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv"}
_UNITS = {
    "d": "epoch",
    "mas": "sep sep_err raoff raoff_err decoff decoff_err",
    "deg": "pa pa_err north_err",
    "mag": "delta_mag delta_mag_err",
    "mas/pix": "pixel_scale pixel_scale_err",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompanionFit:
    """A companion as `fit_companion` measured it. Errors are 1 sigma.

    Attributes
    ----------
    separation, separation_err : float
        From the star, in pixels of the centering's `pixel_scale`; where the detector's are not square, as MIRI's, this
        and the angle are those on the sky. NaN if nothing was detected.
    position_angle, position_angle_err : float
        In degrees from north (+y) through east (-x). NaN if nothing was detected.
    contrast, contrast_err : float
        The companion's flux over the star's. If nothing was detected, it is measured at the first guess, and can be
        negative.
    detected : bool
        Whether `significance` is enough to tell the source from a speckle.
    snr : float
        The S/N of the fit: its contrast over the scatter of those fitted elsewhere at the same separation.
    aperture_snr : float
        The S/N that VIP's ``snr`` gives on `before`, in apertures one FWHM wide (Mawet et al. 2014). Most papers quote
        this. It is lower, since the companion's own negative lobes count as noise and the frames are not weighted.
    fwhm : float
        The width of the PSF, and of those apertures, in pixels.
    significance : float
        The Gaussian sigmas that are as unlikely as `snr`, given how few independent places there are.
    error_budget : mapping
        For ``"speckles"``, ``"centring"`` and ``"model"``: that share of the errors of separation, position angle and
        contrast. They add in quadrature. If the source lies on a disk, ``"extended light"`` is a fourth. The speckles'
        share is from injections at 24 other position angles. The model's is 0.005 lambda/D and 1%, with the frames'
        scatter in flux.
    position_correlation : float
        The correlation coefficient of the errors of separation and position angle.
    centering : Centering
        The one that the result rests on: the one given, or that measured again without a bright companion.
    before, after : ndarray
        The annulus after VIP's PCA and derotation, with the companion and without. The star is on the middle pixel.
    warnings : tuple of str
        Those of the centering and of the fit. The table carries them.
    """

    separation: float
    separation_err: float
    position_angle: float
    position_angle_err: float
    contrast: float
    contrast_err: float
    detected: bool
    snr: float
    significance: float
    error_budget: Mapping[str, tuple[float, float, float]]
    centering: Centering
    before: np.ndarray
    after: np.ndarray
    aperture_snr: float = math.nan
    fwhm: float = math.nan
    position_correlation: float = 0.0
    warnings: tuple[WarningRecord, ...] = ()

    @property
    def separation_mas(self) -> float:
        """The separation in milliarcseconds; NaN if the pixel scale is not known."""
        return self.separation * (self.centering.pixel_scale or math.nan)

    @property
    def separation_mas_err(self) -> float:
        """Its error, without that of the pixel scale."""
        return self.separation_err * (self.centering.pixel_scale or math.nan)

    @property
    def delta_mag(self) -> float:
        """How many magnitudes the companion is fainter than the star; NaN if nothing was detected."""
        return -2.5 * math.log10(self.contrast) if self.detected else math.nan

    @property
    def delta_mag_err(self) -> float:
        """Its error."""
        return 2.5 / math.log(10) * self.contrast_err / self.contrast if self.detected else math.nan

    def __repr__(self) -> str:
        exponent = math.floor(math.log10(max(abs(self.contrast), self.contrast_err, 1e-99)))
        contrast = f"({with_error(self.contrast / 10**exponent, self.contrast_err / 10**exponent)})e{exponent}"
        strength = f"S/N of the fit {self.snr:.1f}, {self.significance:.1f} sigma"
        if not self.detected:
            return f"No companion detected ({strength})\n  contrast at the first guess  {contrast}"
        in_mas = (
            f", {with_error(self.separation_mas, self.separation_mas_err)} mas" if self.centering.pixel_scale else ""
        )
        return (
            f"Companion detected ({strength})\n"
            f"  separation      {with_error(self.separation, self.separation_err)} pixels{in_mas}\n"
            f"  position angle  {with_error(self.position_angle, self.position_angle_err)} degrees\n"
            f"  contrast        {contrast}, {with_error(self.delta_mag, self.delta_mag_err)} mag\n"
            f"  aperture S/N    {self.aperture_snr:.1f}, from VIP's snr with a FWHM of {self.fwhm:.2f} pixels"
        )

    def to_table(
        self,
        epoch: Any = None,
        north_err: Any = 0,
        pixel_scale_err: Any = 0,
        *,
        pixel_scale: Any = None,
        object_id: int = 1,
    ) -> Table:
        """Return one row for an orbit fit, with the columns of orbitize!.

        Parameters
        ----------
        epoch : float, str or astropy.time.Time, optional
            A modified Julian date, or a date such as ``"2013-02-01"``. By default it is the mean time of the good
            frames; NaN, with a warning, if the centering has no times.
        north_err : float or Quantity, optional
            The error of true north, in degrees.
        pixel_scale_err : float or Quantity, optional
            The error of the pixel scale, in mas per pixel.
        pixel_scale : float or Quantity, optional
            Your own calibration in mas per pixel, in place of the system's.
        object_id : int, optional
            Which of the star's companions this is, from 1.

        Returns
        -------
        astropy.table.Table
            ``epoch`` and ``object``; ``sep`` (mas) and ``pa`` (degrees); the same position as ``raoff`` and ``decoff``
            (mas, towards east and north); ``delta_mag`` and ``contrast``. Each measurement has an ``_err``.
            ``seppa_corr`` and ``radec_corr`` are correlation coefficients: times the two errors, they give the
            covariance. Both S/N, the calibration and the codes of any ``warnings`` follow; ``meta`` has their text.
        """
        if not self.detected:
            raise ValueError(
                "No companion was detected, so there is no position to list. Quote contrast_curve's limit."
            )
        scale = checked_pixel_scale(self.centering, pixel_scale)
        scale_err = number(pixel_scale_err, "pixel_scale_err", 0, scale, "mas", PER_PIXEL)
        north_err = number(north_err, "north_err", 0, 180, "deg")

        sep = self.separation * scale
        sep_err = math.hypot(self.separation_err * scale, self.separation * scale_err)
        pa_err = math.hypot(self.position_angle_err, north_err)
        # The scale and north are independent of the fit, so they add to the variances and not to the covariance.
        shared = self.position_correlation * self.separation_err * scale * self.position_angle_err
        polar_covariance = np.array([[sep_err**2, shared], [shared, pa_err**2]])
        sine = math.sin(math.radians(self.position_angle))
        cosine = math.cos(math.radians(self.position_angle))
        per_degree = math.radians(sep)
        jacobian = np.array([[sine, per_degree * cosine], [cosine, -per_degree * sine]])
        covariance = jacobian @ polar_covariance @ jacobian.T
        raoff_err, decoff_err = np.sqrt(np.diag(covariance))
        row = {
            "epoch": epoch_of(epoch, self.centering.times[self.centering.good]),
            "object": integer(object_id, "object_id", 1),
            "sep": sep,
            "sep_err": sep_err,
            "pa": self.position_angle,
            "pa_err": pa_err,
            "seppa_corr": shared / (sep_err * pa_err),
            "raoff": sep * sine,
            "raoff_err": raoff_err,
            "decoff": sep * cosine,
            "decoff_err": decoff_err,
            "radec_corr": covariance[0, 1] / (raoff_err * decoff_err),
            "delta_mag": self.delta_mag,
            "delta_mag_err": self.delta_mag_err,
            "contrast": self.contrast,
            "contrast_err": self.contrast_err,
            "snr": self.snr,
            "aperture_snr": self.aperture_snr,
            "pixel_scale": scale,
            "pixel_scale_err": scale_err,
            "north_err": north_err,
            # A CSV file has no header to hold these two.
            "warnings": " ".join(warning.code for warning in self.warnings) or "none",
            "version": FORMAT_VERSION,
        }
        if math.isnan(row["epoch"]):
            warn(
                WarningRecord(
                    "no_epoch", "The frames have no times, so the row has no epoch.", "Give the date as epoch=."
                )
            )
        units = {name: unit for unit, names in _UNITS.items() for name in names.split()}
        meta = table_meta("companion", FORMAT_VERSION)
        meta |= {
            "warnings": [str(warning) for warning in self.warnings],
            "north": self.centering.parameters.get("north"),
        }
        return Table([row], units=units, meta=meta)

    def write(
        self,
        path: PathLike,
        epoch: Any = None,
        north_err: Any = 0,
        pixel_scale_err: Any = 0,
        *,
        pixel_scale: Any = None,
        object_id: int = 1,
        overwrite: bool = False,
    ) -> None:
        """Save the row of `to_table`, for ``orbitize.read_input.read_file`` or ``astropy.table.Table.read``.

        Parameters
        ----------
        path : str or path
            Ending in ``.ecsv``, which keeps the units, or in ``.csv``.
        epoch, north_err, pixel_scale_err, pixel_scale, object_id : optional
            As for `to_table`. A file needs an epoch.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        """
        file_format = _FILE_FORMATS.get(Path(path).suffix.lower())
        if file_format is None:
            raise ValueError(f"{Path(path).name} must end in .ecsv or .csv, which orbitize! reads.")
        with warnings.catch_warnings(action="ignore", category=QacitsWarning):  # of the epoch, which is an error here
            table = self.to_table(epoch, north_err, pixel_scale_err, pixel_scale=pixel_scale, object_id=object_id)
        required_epoch(epoch, self.centering)
        with atomic_path(path, overwrite) as scratch:
            table.write(scratch, format=file_format)

    def plot(self, figure: Any = None) -> Any:
        """Draw the reduced image before and after the companion is removed, on one colour scale.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            Where to draw; by default a new pyplot figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure = figure or new_figure(9, 4, "compressed")
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        edge = len(self.before) / 2
        limit = np.nanmax(np.abs([self.before, self.after]))
        titles = (
            ("With the companion", "Companion removed")
            if self.detected
            else ("Nothing detected", "Fit at the first guess removed")
        )
        for axes, image, title in zip(panels, (self.before, self.after), titles):
            shown = axes.imshow(image, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=(-edge, edge) * 2)
            axes.plot(0, 0, "k*")
            axes.plot(*sky_offset(self.separation, self.position_angle), "k+")
            axes.set(title=title, xlabel="x from the star, pixels (east is left)")
        panels[0].set_ylabel("y from the star, pixels (north is up)")
        figure.colorbar(shown, ax=panels, label="residual, in the cube's units")
        return figure


def epoch_of(epoch: Any, times: np.ndarray) -> float:
    """Return a modified Julian date: that given, or the mean of the frames' `times`. It is NaN without either."""
    if epoch is None:
        known = times[np.isfinite(times)]
        return float(known.mean()) if known.size else math.nan
    advice = "Give a modified Julian date such as 56324.1, a date such as '2013-02-01', or an astropy Time."
    try:
        is_number = isinstance(epoch, int | float | np.number) or unit_of(epoch) is not None
        if is_number or (isinstance(epoch, str) and epoch.replace(".", "", 1).isdigit()):
            day = number(epoch, "epoch", unit="d")
        else:
            day = float(Time(epoch).utc.mjd)
    except (TypeError, ValueError):
        raise ValueError(f"The epoch {epoch!r} is not a date. {advice}") from None
    if not _FIRST_EPOCH <= day <= _LAST_EPOCH:
        raise ValueError(f"The epoch {day:.8g} is not a modified Julian date from 1900 to 2100. {advice}")
    return day


def required_epoch(epoch: Any, centering: Centering) -> float:
    """Return the epoch for an orbit fit: that given, or the mean time of the good frames."""
    epoch = epoch_of(epoch, centering.times[centering.good])
    if math.isnan(epoch):
        raise ValueError("The frames have no times, and an orbit fit needs one. Give the date as epoch=.")
    return epoch


def checked_pixel_scale(centering: Centering, given: Any) -> float:
    """Return mas per pixel: as `given`, or else as the centering has it."""
    if given is None and not centering.pixel_scale:
        raise ValueError("This system has no pixel scale. Give it in mas per pixel, as pixel_scale=.")
    return positive(centering.pixel_scale if given is None else given, "pixel_scale", "mas", PER_PIXEL)


def read_companions(paths: Iterable[PathLike], centering: Centering) -> list[tuple[float, float, float]]:
    """Return the separation in this night's pixels, the position angle and the contrast of the objects in some files.

    Each object is taken at the epoch nearest to the night's. Rows of that epoch in other places are other objects
    that were not given their own number.
    """
    rows = []
    for path in paths:
        table = Table.read(Path(path).expanduser(), format=_FILE_FORMATS.get(Path(path).suffix.lower(), "ascii"))
        if not {"epoch", "object", "sep", "pa", "contrast", "pixel_scale", "version"} <= set(table.colnames):
            raise ValueError(f"{path} is not a companion's file. Give one that 'vip-qacits companion' wrote.")
        if max(table["version"], default=0) > FORMAT_VERSION:
            raise ValueError(f"{path} was written by a later release of vip_qacits. Upgrade to read it.")
        rows += list(table)
    night = epoch_of(None, centering.times)
    companions: list[tuple[float, float, float]] = []
    for object_id in {row["object"] for row in rows}:
        own = [row for row in rows if row["object"] == object_id]
        epochs = [row["epoch"] for row in own]
        if math.isnan(night) and np.ptp(epochs) > _SAME_NIGHT:
            raise ValueError(
                f"Object {object_id} has several epochs, and the frames have no times. Give only its nearest."
            )
        nearest = min(epochs, key=lambda epoch: abs(epoch - night))
        for row in own:
            place = row["sep"] / (centering.pixel_scale or row["pixel_scale"]), row["pa"]
            repeated = any(
                math.dist(sky_offset(*place), sky_offset(*other[:2])) < centering.sampling for other in companions
            )
            if abs(row["epoch"] - nearest) <= _SAME_NIGHT and not repeated:
                companions.append((*place, row["contrast"]))
    return companions
