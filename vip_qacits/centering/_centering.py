"""`Centering`: where the star is in every frame, and what to do with that."""

import copy
import dataclasses
import json
import math
from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import choice, floats, number, positive, unit_of
from vip_qacits._atomic import PathLike
from vip_qacits._warnings import WarningRecord, as_record, warn
from vip_qacits.centering import _fitted_system, _plot, _table
from vip_qacits.centering._flags import Flag
from vip_qacits.centering._photometry import (
    all_in_pixels,
    aperture_diameter,
    checked_psf,
    good_angles,
    good_frames,
    image_sampling,
    usual_flux,
    usual_value,
)
from vip_qacits.centering._selection import RULES, read_rules, reject_frames, unflagged
from vip_qacits.centering._summary import summary_html
from vip_qacits.frames._bad_pixels import HOT_SAMPLING
from vip_qacits.frames._cube import as_array, open_channels
from vip_qacits.frames._psf import aperture_sum, core_fwhm
from vip_qacits.frames._rotation import rotate
from vip_qacits.frames._shift import cropped_shape, shift_cube

_PAIRS = ("tilt", "vortex_xy", "star_err")
_DIAGNOSTICS = ("jitter", "leak", "flux", "misfit")
_OPTIONAL = {"files": "", "times": np.nan, "pupil_angle": np.nan}  # with what stands for "not known"
_PER_FRAME = (*_PAIRS, "flags", *_DIAGNOSTICS, *_OPTIONAL)
_DIRECTIONS = 24  # around the star, over which the throughput is averaged
_POINTING_SAMPLES = 500  # frames; more would not change the mean throughput
_HEAVIEST = 4.0  # times the median weight, so that one lucky frame cannot dominate


def _frozen(values: Any, dtype: type = float) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype)
    array.flags.writeable = False
    return array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Centering:
    """The star's position in each frame, as `estimate_centering` and `Centering.read` return it.

    It cannot be changed. Indexing it by frames gives a `Centering`. Pairs are (x, y), zero-based, with pixel
    centres on integers. A frame that could not be measured has a flag, and NaN for its position.

    Attributes
    ----------
    tilt : ndarray, shape (n, 2)
        The star's offset from the vortex, in lambda/D.
    vortex_xy : ndarray, shape (n, 2)
        The vortex, in pixels.
    star_err : ndarray, shape (n, 2)
        The star's 1-sigma error from frame to frame, in pixels.
    star_sys_err : ndarray, shape (2,)
        Its 1-sigma error common to the sequence, in pixels.
    flags : ndarray of int, shape (n,)
        Each frame's `Flag` bits; test them as ``flags & Flag.OFF_MASK``.
    jitter : ndarray, shape (n,)
        The star's rms motion per axis within the frame, in lambda/D, including its own size. NaN for quadrants.
    leak : ndarray, shape (n,)
        The share of `flux` that passes the mask.
    flux : ndarray, shape (n,)
        The star's flux without the mask, within 3 lambda/D in x and y, in the cube's units. The fit infers it from the
        leak. It follows changes well, but its scale, and so that of `leak`, can be wrong by a factor of two.
    misfit : ndarray, shape (n,)
        Fit quality: the mean squared residual over that of a usual frame. NaN for quadrants.
    sampling : float
        Pixels per lambda/D.
    frame_shape : (int, int)
        Rows and columns of the frames that were measured.
    pixel_scale : float or None
        Milliarcseconds per pixel.
    files : ndarray of str, shape (n,)
        The name of each frame's file; empty where it is not known.
    times : ndarray, shape (n,)
        The middle of each exposure, as a modified Julian date (UTC); NaN where it is not known.
    pupil_angle : ndarray, shape (n,)
        The pupil's angle on the detector in each frame, in degrees, as `VortexSystem` takes its ``rotation``. NaN
        where it was not measured.
    system, method : str
        The system's name and the estimator.
    system_record : str
        The whole system as JSON text, from which `fitted_system` rebuilds it in any process.
    parameters : mapping
        The system's numbers, the arguments given, and what was found of the whole sequence.
    warnings : tuple of str
        The warnings raised while measuring. Each also has a ``code``, a ``statement`` and a ``remedy``, and says in
        ``doubts_positions`` whether the positions may be wrong because of it.
    tolerated : Flag
        Flags that do not count against a frame; see `reject`.

    Notes
    -----
    After a fit, ``parameters["instrument"]`` has a value and an error for each of these that was measured:

    - ``pupil_angle``: the pupil's mean angle in degrees, from +x towards +y, and ``pupil_turn``: how far it turned.
      The angle is known only up to the pupil's symmetry, which is 60 degrees for Keck.
    - ``sampling``, in pixels per lambda/D.
    - ``obstruction_change``: how much larger the central obstruction is than described, in D.
    - ``stop_outer``, ``stop_inner``, ``stop_x``, ``stop_y``: the Lyot stop's diameters and centre, in D.
    - ``stop_angle``: its angle to the pupil, in degrees.
    - ``stop_outer_ripple``, ``stop_inner_ripple``: how hexagonal its edges are, in D.
    - ``stop_arms``: the width of its arms over the spiders in D, if it was described without any.
    - ``phase_step``: that of a four-quadrant mask in radians, at the central wavelength and without its sign.

    One more entry, ``mirrored``, is true if the image is the mirror image of the system's.

    In ``parameters["wavefront"]``, ``before_mask`` and ``after_mask`` each have the static phase's ``rms``, and
    ``zernike`` rows of (n, m, value, error) to the fifth radial order. They are in radians, along the pupil's axes, and
    a negative m is a sine. The polynomials are those of a full circle, so on a hexagonal pupil one of them can exceed
    ``rms``. ``dispersion`` is the star's smear across the band in lambda/D, and ``polarised`` says whether only one
    circular polarisation was seen. In unpolarised light the common sign of the even modes, such as focus and
    astigmatism, cannot be known, nor that of the stop's shift.
    """

    tilt: np.ndarray
    vortex_xy: np.ndarray
    star_err: np.ndarray
    star_sys_err: np.ndarray
    flags: np.ndarray
    jitter: np.ndarray
    leak: np.ndarray
    flux: np.ndarray
    misfit: np.ndarray
    sampling: float
    frame_shape: tuple[int, int]
    pixel_scale: float | None = None
    system: str = ""
    method: str = ""
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[WarningRecord, ...] = ()
    tolerated: Flag = Flag(0)  # noqa: RUF009  (an immutable integer)
    files: Any = None
    times: Any = None
    pupil_angle: Any = None
    system_record: str = ""

    def __post_init__(self) -> None:
        values: dict[str, Any] = {
            name: _frozen(getattr(self, name)) for name in (*_PAIRS, *_DIAGNOSTICS, "star_sys_err")
        }
        values["flags"] = _frozen(self.flags, np.int64)
        count = values["flags"].size
        for name, unknown in _OPTIONAL.items():
            given = getattr(self, name)
            values[name] = _frozen(np.full(count, unknown) if given is None else given, type(unknown))
        for name, array in values.items():
            shape = (2,) if name == "star_sys_err" else (count, 2) if name in _PAIRS else (count,)
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}; for {count} frames it must be {shape}.")
        values["sampling"] = positive(self.sampling, "sampling")
        values["frame_shape"] = tuple(int(length) for length in self.frame_shape)
        parameters = json.loads(json.dumps(dict(self.parameters)))
        values["system_record"] = parameters.pop("system_record", self.system_record)  # too long to show among them
        values["parameters"] = MappingProxyType(parameters)
        values["warnings"] = tuple(map(as_record, self.warnings))
        values["tolerated"] = Flag(self.tolerated)
        vars(self).update(values)

    def __reduce__(self) -> tuple[Any, ...]:
        fields: dict[str, Any] = vars(self) | {"parameters": dict(self.parameters)}
        return partial(Centering, **fields), ()

    def __len__(self) -> int:
        return len(self.flags)

    def __getitem__(self, frames: Any) -> "Centering":
        index = np.atleast_1d(np.arange(len(self))[frames])
        columns = {name: getattr(self, name)[index] for name in _PER_FRAME}
        parameters = dict(self.parameters)
        # The fingerprint, which `_measured_cube` describes, keeps those of its frames that stay.
        if (prints := parameters.pop("fingerprint", {})).get("count") == len(self):
            pairs = zip(*np.unique(index, return_index=True))
            kept = {str(new): prints["frames"][str(old)] for old, new in pairs if str(old) in prints["frames"]}
            parameters["fingerprint"] = {"count": len(index), "frames": kept}
        return dataclasses.replace(self, **columns, parameters=parameters)

    def __repr__(self) -> str:
        return f"<Centering of {len(self)} frames, {self.good.sum()} good: {self.system!r}, method {self.method!r}>"

    def _repr_html_(self) -> str:
        return summary_html(self)

    @property
    def star_xy(self) -> np.ndarray:
        """The star, in pixels, shape (n, 2): ``vortex_xy + tilt * sampling``."""
        return _frozen(self.vortex_xy + self.tilt * self.sampling)

    @property
    def good(self) -> np.ndarray:
        """Which frames have a position and no flag that counts against them; bool, shape (n,)."""
        return _frozen(unflagged(self, self.tolerated), bool)

    def shifts(self, on: str = "star") -> np.ndarray:
        """Return the shifts that `recenter` applies.

        Parameters
        ----------
        on : {"star", "vortex"}, optional
            What goes to the frame's centre, pixel ``n // 2``.

        Returns
        -------
        ndarray, shape (n, 2)
            In pixels, as (x, y). A frame without a position gets the median shift of the others.
        """
        positions = self.star_xy if choice(on, ("star", "vortex"), "centre") == "star" else self.vortex_xy
        usual = [usual_value(self, values) for values in positions.T]
        if np.isnan(usual).any():
            raise ValueError("No frame has a position, so none can be recentred. The flags say why.")
        return np.array(self.frame_shape[::-1]) // 2 - np.where(np.isfinite(positions), positions, usual)

    def recenter(
        self,
        cube: Any,
        *,
        on: str = "star",
        crop: int | None = None,
        out: Any = None,
        nproc: int | None = None,
        progress: bool = False,
    ) -> Any:
        """Shift every frame so that the star is on pixel ``n // 2``.

        The interpolation is that of VIP's ``imlib="vip-fft"``, except that a frame is continued beyond its edges, so
        that a sky level does not ring. Pixels that enter from outside are zero, or at the sky's level in a frame that
        still has its sky. A NaN stays NaN, on the up to four pixels that it moves onto. Hot pixels and pairs of them
        would ring too, so they are interpolated first if the frames have two pixels or more for each lambda/D.

        Parameters
        ----------
        cube : array-like
            The cube that was measured, or another of the same frames. It is read a few frames at a time.
        on : {"star", "vortex"}, optional
            What to centre on.
        crop : int, optional
            Return only a square of this many pixels a side, with the star on its pixel ``crop // 2``. The rest of each
            frame is not read.
        out : array-like, optional
            A floating-point array of the result's shape to write into, such as a memmap or an HDF5 dataset.
        nproc : int, optional
            Threads; by default the available cores, up to four.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        ndarray
            All frames, good or not, without units; or `out`. Types that float32 holds exactly give float32.
        """
        channels, shape = open_channels(cube)
        check_shape(self, shape, "Recentre before selecting or cropping, or index the centering alike.")
        shape = cropped_shape(shape, crop)
        shifts = self.shifts(on)
        result = np.empty(shape, channels[0].dtype) if out is None else out
        if tuple(result.shape) != shape or np.dtype(result.dtype).kind != "f":
            raise ValueError(
                f"out is {result.dtype} of shape {result.shape}; it must be floating point, of shape {shape}."
            )
        target = result[None] if len(shape) == 2 else result
        side = crop and shape[-1]
        fix_hot = self.sampling >= HOT_SAMPLING
        for index, channel in enumerate(channels):
            shift_cube(channel, shifts, target, (index,) * (len(shape) == 4), nproc, progress, side, fix_hot)
        return result

    def recentered(self, crop: int | None = None) -> "Centering":
        """Return the centering of the frames that `recenter` returns, whose star is on pixel ``n // 2``.

        Every tool that takes a cube and its centering takes that pair too. The tilts, errors and flags stay.

        Parameters
        ----------
        crop : int, optional
            The ``crop`` that `recenter` was given.

        Returns
        -------
        Centering
        """
        shape = cropped_shape(self.frame_shape, crop)
        parameters = dict(self.parameters)
        star_xy = parameters.pop("recentered_on", None)  # a dataset notes this, since it may crop about another point
        if star_xy is None or crop is not None:
            star_xy = np.array(shape[::-1]) // 2
        return move_vortex(self, star_xy - self.tilt * self.sampling, parameters, frame_shape=shape)

    def reject(
        self,
        *,
        max_offset: Any = None,
        max_jitter: Any = None,
        max_leak: Any = None,
        min_flux: Any = None,
        max_misfit: Any = None,
        sigma: Any = None,
        best: Any = None,
        by: str = "offset",
        tolerate: Any = (),
    ) -> "Centering":
        """Return a copy in which the frames that fail these rules are flagged too.

        The rules replace those of any earlier call, so ``reject()`` undoes a selection.

        Parameters
        ----------
        max_offset, max_jitter : float, str or Quantity, optional
            Limits on the star's distance from the vortex and on `jitter`: in lambda/D, or in pixels or an angle as a
            Quantity or as text such as ``"12mas"`` or ``"0.5px"``.
        max_leak : float, str or Quantity, optional
            Limit on `leak`: a fraction, or a percentage such as ``"10%"``.
        min_flux : float, str or Quantity, optional
            The least `flux`, over the median of the frames without a flag: a fraction, or a percentage such as
            ``"80%"``. This drops frames under cloud.
        max_misfit : float, optional
            Limit on `misfit`, which is 1 for a usual frame.
        sigma : float, optional
            Reject frames this many robust standard deviations from the median pointing, or above the median
            jitter or leak.
        best : float, optional
            Keep only this percentage of the frames that are still good.
        by : {"offset", "jitter", "leak", "flux", "misfit"}, optional
            What `best` ranks by: the lowest first, or for the flux the highest.
        tolerate : Flag, name or list of them, optional
            Flags from the measurement that should not reject a frame, such as ``"off_mask"``.

        Returns
        -------
        Centering

        Warns
        -----
        QacitsWarning
            If a limit is plainly in the wrong unit.
        """
        limits = max_offset, max_jitter, max_leak, min_flux, max_misfit, sigma, best
        return reject_frames(self, read_rules(**dict(zip(RULES, limits))), by, tolerate)

    def select(self, *arrays: Any) -> Any:
        """Keep the good frames of each array.

        Parameters
        ----------
        *arrays : array-like, table or Centering
            Each has one item per frame along its first axis; a 4-D cube has them along its second.

        Returns
        -------
        array or tuple of arrays
            Copies, in the order given. Angles of shape (n, 1) come back with shape (m,), as VIP needs them.
        """
        if not arrays:
            raise TypeError("select needs the arrays to select from, as in select(cube, angles).")
        kept = np.flatnonzero(self.good)
        results = []
        if not len(kept):
            statement = "No frame is good, so the selection is empty."
            warn(WarningRecord("no_good_frame", statement, "The flags say why; see Centering.reject."))
        for position, array in enumerate(arrays):
            array, shape = _selectable(array)
            axis = int(len(shape) == 4)
            if shape[axis : axis + 1] != (len(self),):
                raise ValueError(
                    f"Array {position} has shape {shape}, but there are {len(self)} frames. Pass arrays with one item "
                    "per frame, before any other selection."
                )
            if isinstance(array, list | tuple):
                results.append([array[frame] for frame in kept])
            else:
                rows = getattr(array, "iloc", array) if hasattr(array, "iat") else array  # pandas indexes by label
                chosen = rows[:, kept] if axis else rows[kept]
                results.append(chosen[:, 0] if shape[1:] == (1,) else chosen)
        return results[0] if len(results) == 1 else tuple(results)

    def weights(self) -> np.ndarray:
        """Return weights for VIP's ``collapse="wmean"``.

        Speckle noise follows the starlight that leaks, so a frame's weight is the inverse square of its `leak`,
        up to four times the median weight. NEGFC's ``weights`` are another thing: give it `relative_flux`.

        Returns
        -------
        ndarray, shape (n,)
            They sum to one, and are zero for frames that are not good.
        """
        good = good_frames(self)
        weights = good * 1.0
        if (measured := good & (self.leak > 0)).any():
            leak = self.leak[measured]
            weights[measured] = np.minimum((np.median(leak) / leak) ** 2, _HEAVIEST)
        return weights / weights.sum()

    def relative_flux(self) -> np.ndarray:
        """Return each frame's `flux` over the median of the good frames.

        This is what the ``weights`` of VIP's ``firstguess`` and ``mcmc_negfc_sampling`` stand for: they scale the
        companion's flux in each frame.

        Returns
        -------
        ndarray, shape (n,)
            A frame whose flux was not measured has 0 if it shows no star, and otherwise 1.
        """
        ratio = self.flux / usual_flux(self)
        return np.where(np.isfinite(ratio), ratio.clip(0), self.flags & Flag.NO_STAR == 0)

    def star_photometry(self, fwhm: Any, psf: ArrayLike | None = None, *, exposure_ratio: Any = None) -> float:
        """Return the star's flux off the mask in one resolution element, for the ``starphot`` of ``contrast_curve``.

        A flux from VIP's ``firstguess`` over this is a contrast.

        Parameters
        ----------
        fwhm : float or Quantity
            The aperture's diameter in pixels: the ``fwhm`` that VIP is given, within a factor of two of the PSF's.
        psf : array-like
            The star off the mask, as for `fit_companion`. It is required.
        exposure_ratio : float, optional
            As for `fit_companion`.

        Returns
        -------
        float
            In the cube's units.
        """
        if psf is None:
            raise ValueError(
                "Give an image of the star off the mask, as psf=. The flux that the fit infers from the leak can be "
                "wrong by a factor of two."
            )
        star = checked_psf(self, psf, exposure_ratio)
        diameter = aperture_diameter(self, fwhm, core_fwhm(star.image, self.sampling))
        flux = aperture_sum(star.image, star.offset, diameter)
        if not flux > 0:
            raise ValueError("The psf has NaN within the aperture. Give one with a whole core.")
        return flux

    def transmission(
        self, position_angle: Any = None, angles: ArrayLike | None = None, *, system: Any = None
    ) -> np.ndarray:
        """Return the mask's throughput with this night's pointing and jitter, for VIP's ``transmission`` arguments.

        Parameters
        ----------
        position_angle : float or Quantity, optional
            Of one companion, in degrees from north through east. By default all directions are averaged.
        angles : array, optional
            With `position_angle`: VIP's derotation angles in degrees, for all frames or for the good ones.
        system : str, path or VortexSystem, optional
            As for `fitted_system`.

        Returns
        -------
        ndarray, shape (2, m)
            Separations from the star in pixels, and the mean throughput within one FWHM over the good frames.
        """
        good = good_frames(self)
        sampling = image_sampling(self)
        if (position_angle is None) != (angles is None):
            raise ValueError("Give both position_angle and angles for one companion, or neither for all directions.")
        if position_angle is None:
            seen = np.tile(np.arange(_DIRECTIONS) * 360 / _DIRECTIONS, (good.sum(), 1))
        else:
            seen = number(position_angle, "position_angle", unit="deg") - good_angles(self, angles)[:, None]
        some = slice(None, None, math.ceil(good.sum() / _POINTING_SAMPLES))
        separations, curve = self.fitted_system(system).transmission(sampling=sampling)
        # Offsets are complex numbers, in pixels. Four points on a circle have the variance of the jitter.
        jitter = np.nan_to_num(self.jitter[good])[:, None] * math.sqrt(2) * np.array([1, 1j, -1, -1j])
        star = (((self.tilt[good] @ [1, 1j])[:, None] + jitter) * self.sampling)[some, None]
        outwards = 1j * np.exp(1j * np.radians(seen[some]))[:, :, None]
        mean = [np.interp(abs(star + separation * outwards), separations, curve).mean() for separation in separations]
        return np.array([separations, mean])

    def astrometric_error(self, separation: Any, position_angle: Any, angles: ArrayLike) -> tuple[Any, Any]:
        """Return the centring's share of the error of a companion's position after ADI.

        The error common to all frames is fixed on the detector, so derotation turns it and partly averages it.

        Parameters
        ----------
        separation : float, Quantity or array
            In pixels, or a Quantity in pixels or an angle. An array has one for each companion, as from ``firstguess``.
        position_angle : float, Quantity or array
            In the derotated image, in degrees from north (+y) through east (-x). This is VIP's ``theta - 90``.
        angles : array
            VIP's derotation angles in degrees, for all frames or for the good ones that `select` kept.

        Returns
        -------
        separation_error, position_angle_error : float or ndarray
            1 sigma, in pixels and degrees. Add them in quadrature to the errors of VIP's own fit.
        """
        position_angle = floats(position_angle, "position_angle", "deg")
        separation = all_in_pixels(self, separation, "separation")
        if separation.shape != position_angle.shape or not ((separation > 0) & np.isfinite(position_angle)).all():
            raise ValueError("Give one positive separation and one position_angle, or two lists of the same length.")
        seen = np.radians(position_angle[..., None] - good_angles(self, angles))
        # [radial or tangential, ..., frame, detector axis]
        directions = np.array([rotate([0, 1], seen), rotate([1, 0], seen)])
        common = (directions.mean(axis=-2) * self.star_sys_err) ** 2
        changing = ((directions * np.nan_to_num(self.star_err[self.good])) ** 2).mean(axis=-2) / seen.shape[-1]
        radial, tangential = np.sqrt((common + changing).sum(axis=-1))
        return radial, np.degrees(tangential / separation)

    def fitted_system(self, system: Any = None) -> Any:
        """Return the system as the fit found it, to reuse in a `TiltSensor` or on another night.

        Parameters
        ----------
        system : str, path or VortexSystem, optional
            The system that was given to `estimate_centering`. It is needed only if this centering was saved by an
            earlier release, and that system was not known by name.

        Returns
        -------
        VortexSystem
            With the pupil's angle, the Lyot stop, the sampling and any phase step that were measured. If the pupil
            turned through the night, its ``rotation`` is the mean of `pupil_angle`.
        """
        return _fitted_system.fitted_system(self, system)

    def to_table(self) -> Any:
        """Return an astropy Table with one row per frame, and everything else in its ``meta``.

        Returns
        -------
        astropy.table.Table
        """
        return _table.to_table(self)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save as a table that `read` opens in every later release.

        Parameters
        ----------
        path : str or path
            Ending in ``.fits`` or ``.ecsv``. The file appears whole or not at all.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        """
        _table.write(self, path, overwrite)

    @classmethod
    def read(cls, path: PathLike) -> "Centering":
        """Open a table saved by `write`.

        Parameters
        ----------
        path : str or path
            A FITS or ECSV file.

        Returns
        -------
        Centering
        """
        return _table.read(path, cls)

    def plot(self, figure: Any = None) -> Any:
        """Draw the pointing cloud, and the offset, jitter and leak against frame number.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            Where to draw; by default a new pyplot figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plot.plot(self, figure)


def check_shape(centering: Centering, shape: tuple[int, ...], advice: str) -> None:
    """Refuse a cube whose frames are not the ones that were measured."""
    if (1, *shape)[-3:] != (len(centering), *centering.frame_shape):
        rows, columns = centering.frame_shape
        raise ValueError(
            f"The cube has shape {shape}, but this centering is of {len(centering)} frames of {rows} x {columns} "
            f"pixels. {advice}"
        )


def move_vortex(centering: Centering, vortex_xy: np.ndarray, parameters: dict[str, Any], **changes: Any) -> Centering:
    """Return the centering of frames that were moved, so that their vortex is here. The fingerprint moves along."""
    parameters = copy.deepcopy(parameters)
    if parameters.get("fingerprint", {}).get("count") == len(centering):
        moves = np.nan_to_num(vortex_xy - centering.vortex_xy)
        for row, entry in parameters["fingerprint"]["frames"].items():
            entry |= {"before": entry["xy"], "xy": (entry["xy"] + moves[int(row)]).tolist()}
    return dataclasses.replace(centering, vortex_xy=vortex_xy, parameters=parameters, **changes)


def _selectable(array: Any) -> tuple[Any, tuple[int, ...]]:
    """Return something that can be indexed by frame, and its shape. A list of Fields or Quantities stays a list."""
    if isinstance(array, Centering) or hasattr(array, "columns"):
        return array, (len(array),)
    first: Any = array[0] if isinstance(array, list | tuple) and array else None
    nested = first[0] if isinstance(first, list | tuple) and first else None
    channels = hasattr(array, "grid") and array.ndim == 3  # an HCIPy Field, [channel, frame, pixel]
    if channels or hasattr(nested, "grid") or (hasattr(first, "grid") and first.ndim == 2):
        array = as_array(array)
    elif hasattr(first, "grid") or (unit_of(first) is not None and np.ndim(first) < 3):
        return array, (len(array),)
    elif not hasattr(array, "shape"):
        array = np.asarray(array)
    return array, tuple(array.shape)
