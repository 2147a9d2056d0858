"""`QacitsDataset`: VIP's `Dataset`, with a centering that stays in step with its frames."""

import contextlib
import copy
import inspect
import io
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from vip_hci.fits import open_fits
from vip_hci.objects import Dataset
from vip_hci.preproc import cube_crop_frames, cube_subsample

from vip_qacits._arguments import choice, floats, in_unit, integer
from vip_qacits._atomic import PathLike, atomic_path
from vip_qacits._estimate import count_axes, estimate_centering
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._selection import RULES
from vip_qacits.centering._table import from_table
from vip_qacits.frames._cube import as_array, open_channels, plain
from vip_qacits.frames._fields import given_or_grid_sampling
from vip_qacits.frames._rotation import angle_list
from vip_qacits.instruments._systems import SystemLike, get_optics
from vip_qacits.optics._optics import sampling_of
from vip_qacits.vip._dataset_centering import changed_options, is_other_system, mapping, noted, noted_as_moved, rescaled
from vip_qacits.vip._steps import IMLIBS, KEYWORDS, shift_frames, show_centering

# What the reference star shares with the target, besides the sampling. Its flux is its own, and the fit needs none.
# An argument with more axes than these has a value for each of the target's frames.
_SHARED = {"saturation": 0, "nproc": 0, "hold": 1, "vortex_xy": 1, "pupil_angle": 0}

_FORMAT_VERSION = 1
_ARRAYS = ("cube", "cuberef", "angles", "wavelengths", "psf", "psfn", "fwhm", "px_scale", "injections_yx")
_OPTIONAL = ("good_indices", "aperture_flux", "_magnification")
_CENTERINGS = ("centering", "centering_ref")


class QacitsDataset(Dataset):
    """A VIP ``Dataset`` whose `recenter` and `remove_badframes` also take ``method="qacits"``.

    Parameters
    ----------
    cube, hdu, angles, *args, **kwargs
        Those of ``vip_hci.objects.Dataset``. Angles may also have shape (n, 1). Angles, ``fwhm`` and ``px_scale``
        may have units, images may be HCIPy Fields, and a 4-D cube may have a 4-D ``cuberef``.

    Attributes
    ----------
    centering, centering_ref : Centering or None
        The latest measurement of `cube` and of `cuberef`, with one row for each frame that is left. Positions are
        those before recentring, in the pixels of the frames as they are after any cropping or rescaling. It
        knows that they were recentred, so ``dataset.cube, dataset.centering`` go on to the companion and RDI tools.
    """

    cube: Any
    cuberef: Any
    angles: Any
    good_indices: Any
    _grid: Any = None  # of a cube that came as Fields, for its sampling
    _magnification: float | None = None  # by which `rescale` has multiplied the sampling of cube, but not of cuberef

    def __init__(self, cube: Any, hdu: int = 0, angles: Any = None, *args: Any, **kwargs: Any) -> None:
        given = inspect.signature(Dataset).bind(cube, hdu, _degrees(angles), *args, **kwargs).arguments
        for name in ("cube", "cuberef", "psf", "psfn"):
            if isinstance(images := given.get(name), list | tuple) or hasattr(images, "grid"):  # VIP reads neither
                given[name] = np.array(as_array(images, name))
        if given["cube"] is not cube:
            self._grid = open_channels(cube)[0][0].grid
        given["px_scale"] = px_scale = in_unit(given.get("px_scale"), "arcsec", "px_scale", {"arcsec / pix": 1.0})
        given["fwhm"] = in_unit(given.get("fwhm"), "pix", "fwhm", {"arcsec": 1 / px_scale} if px_scale else None)
        # VIP's algorithms take a spectral reference cube, but its Dataset does not.
        spectral = given.pop("cuberef") if getattr(given.get("cuberef"), "ndim", 0) == 4 else None
        super().__init__(**given)
        if spectral is not None:
            if self.cube.shape[:-3] != spectral.shape[:1] or self.cube.shape[-2:] != spectral.shape[-2:]:
                raise ValueError(
                    f"cuberef has shape {spectral.shape}; it needs the channels and frame size of {self.cube.shape}."
                )
            self.cuberef = spectral
        self.centering: Centering | None = None
        self.centering_ref: Centering | None = None

    def _measure(self, system: SystemLike | None, verbose: bool, options: dict[str, Any]) -> Centering:
        if system is None:
            raise ValueError("method='qacits' needs system=, such as system='naco_lp'.")
        sampling = given_or_grid_sampling(options.get("sampling"), self._grid, get_optics(system))
        if self.cuberef is not None and self.cuberef.ndim < self.cube.ndim and count_axes(sampling):
            raise ValueError(
                "The channels have their own samplings, so cuberef needs the same channels, as a 4-D cube."
            )
        own = options | {"sampling": sampling}
        if options.get("sampling") is None and self._magnification:
            own["sampling"] = self._magnification * sampling_of(get_optics(system), sampling)
        centering = estimate_centering(self.cube, system, progress=verbose, **own)
        if self.cuberef is not None:
            given = _SHARED.keys() & options
            shared = {name: options[name] for name in given if count_axes(options[name]) <= _SHARED[name]}
            self.centering_ref = estimate_centering(self.cuberef, system, sampling=sampling, progress=verbose, **shared)
        self.centering = noted(centering, options)
        return self.centering

    def _measurement(self, system: SystemLike | None, verbose: bool, options: dict[str, Any]) -> Centering:
        """Return the present centering, or a new one if there is none or it was made otherwise and can be redone."""
        centering = self.centering
        if centering is None or len(centering) != self.cube.shape[-3]:
            return self._measure(system, verbose, options)
        other_system = system is not None and is_other_system(centering, system)
        changed = changed_options(centering, options)
        moved = centering.parameters.get("dataset", {}).get("moved", True)  # as they may have in an older file
        if (other_system or changed) and not moved:
            return self._measure(system, verbose, options)
        if other_system:
            raise ValueError(
                f"system is not the one that these frames were measured and recentred with ({centering.system!r}). "
                "Leave it out to select by that measurement, or start again from the frames before recentring."
            )
        if changed:
            names = ", ".join("estimator" if name == "method" else name for name in changed)
            statement = (
                f"The frames are already recentred, so they are selected by the measurement made then, and {names} "
                "had no effect."
            )
            warn(WarningRecord("already_measured", statement, "Give such arguments to recenter."))
        return centering

    def _keep(self, frames: np.ndarray) -> None:
        self.cube = self.cube[..., frames, :, :]
        self.angles = None if self.angles is None else np.asarray(self.angles)[frames]
        self._follow(frames)

    def _follow(self, frames: np.ndarray | None) -> None:
        """Bring the centering and the frame count in step with a cube that has lost or merged frames."""
        self.centering = None if self.centering is None or frames is None else self.centering[frames]
        self.n = self.cube.shape[-3]

    def _follow_pixels(self, shape: tuple[int, int], factors: np.ndarray, offsets: np.ndarray) -> None:
        """Bring the centering and the frames' size in step with a cube whose frames had another `shape`."""
        self.y, self.x = self.cube.shape[-2:]
        if self.centering and self.centering.frame_shape == shape:
            self.centering = rescaled(self.centering, factors, offsets, (self.y, self.x))

    def recenter(self, method: str = "2dfit", *args: Any, **kwargs: Any) -> None:
        """Recentre `cube`, and `cuberef` if there is one.

        Parameters
        ----------
        method : str, optional
            "qacits", or any of VIP's, which then takes its own arguments.
        *args, **kwargs
            For "qacits", keywords only: ``system``; ``estimator``, which is the ``method`` of
            `estimate_centering`, and that function's other arguments; and ``imlib``, ``interpolation``, ``verbose``
            and ``plot`` as for `cube_recenter_qacits`. `cuberef` is always measured with ``fit``, and gets a
            ``pupil_angle`` or ``vortex_xy`` only if that is one value for all frames. After `rescale`, `cube` is
            measured at its new sampling, unless ``sampling`` is given.
        """
        if method != "qacits":
            super().recenter(method, *args, **kwargs)
            self.centering = self.centering and noted_as_moved(self.centering)
            return
        imlib = choice(kwargs.get("imlib", "vip-fft"), IMLIBS, "imlib")
        verbose = kwargs.get("verbose", False)
        how = (imlib, kwargs.get("interpolation", "lanczos4"), "reflect", kwargs.get("nproc"), verbose)
        centering = self._measure(kwargs.get("system"), verbose, _measuring_options(args, kwargs))
        self.cube = shift_frames(self.cube, show_centering(centering, verbose, kwargs.get("plot", False)), *how)
        self.centering = noted_as_moved(centering, recentred=True)
        if self.cuberef is not None and self.centering_ref is not None:
            self.cuberef = shift_frames(self.cuberef, self.centering_ref, *how)
            self.centering_ref = noted_as_moved(self.centering_ref, recentred=True)

    def remove_badframes(self, method: str = "corr", *args: Any, **kwargs: Any) -> None:
        """Drop bad frames from `cube`, `angles` and `centering`; with "qacits", from `cuberef` too.

        Parameters
        ----------
        method : str, optional
            "qacits", or any of VIP's, which then takes its own arguments.
        *args, **kwargs
            For "qacits", keywords only: the rules of `Centering.reject`, ``verbose`` and ``plot``; and ``system``
            with the other arguments of `recenter`. The frames are measured if `centering` is None, or if those
            arguments are new. But recentred frames are never measured again: another ``system`` is then an error,
            and other new arguments give a warning.
        """
        if method != "qacits":
            super().remove_badframes(method, *args, **kwargs)
            return self._follow(self.good_indices)
        options = _measuring_options(args, kwargs, RULES)
        rules = {name: kwargs[name] for name in RULES if name in kwargs}
        verbose = kwargs.get("verbose", False)
        centering = self._measurement(kwargs.get("system"), verbose, options)
        judged = show_centering(centering.reject(**rules), verbose, kwargs.get("plot", False))
        reference = None if self.centering_ref is None or self.cuberef is None else self.centering_ref.reject(**rules)
        if not judged.good.any() or (reference is not None and not reference.good.any()):
            raise ValueError("These rules would remove every frame of cube or cuberef, so none was; loosen them.")
        if reference is not None:
            self.cuberef, self.centering_ref = reference.select(self.cuberef, reference)
        self.centering = judged
        self.good_indices = np.flatnonzero(judged.good)
        return self._keep(self.good_indices)

    def crop_frames(self, size: int, xy: Any = None, force: bool = False) -> None:
        """Crop `cube` as VIP does, and move the positions in `centering` to the new origin.

        Parameters
        ----------
        size, xy, force
            As in VIP.
        """
        shape = self.cube.shape[-2:]
        super().crop_frames(size, xy, force)
        # VIP's rules of parity are found by cropping the pixels' coordinates.
        corner = cube_crop_frames(np.indices(shape)[::-1], size, xy, force, verbose=False)[:, 0, 0]
        self._follow_pixels(shape, np.ones(2), -corner)

    def rescale(self, scale: Any, imlib: str = "ndimage", interpolation: str = "bicubic", verbose: bool = True) -> None:
        """Resample `cube` as VIP does, and bring the positions, errors and scales in `centering` to the new pixels.

        Parameters
        ----------
        scale, imlib, interpolation, verbose
            As in VIP, which leaves ``fwhm`` and ``px_scale`` to you.
        """
        shape = self.cube.shape[-2:]
        super().rescale(scale, imlib, interpolation, verbose)

        def resample(frames: np.ndarray) -> np.ndarray:
            other = copy.copy(self)
            other.cube = frames
            with contextlib.redirect_stdout(io.StringIO()):
                Dataset.rescale(other, scale, imlib, "bicubic", verbose)  # in VIP 2.1, `verbose` moves the frames
            return other.cube

        factors, offsets = mapping(shape, resample)
        self._magnification = (self._magnification or 1) * float(factors.mean())
        self._follow_pixels(shape, factors, offsets)

    def derotate(
        self,
        imlib: str = "vip-fft",
        interpolation: str = "lanczos4",
        cxy: Any = None,
        nproc: int = 1,
        border_mode: str = "constant",
        mask_val: float = np.nan,
        edge_blend: str | None = None,
        interp_zeros: bool = False,
        ker: int = 1,
    ) -> None:
        """Derotate `cube` as VIP does. The `centering` still serves to select frames; its positions are not turned.

        Parameters
        ----------
        imlib, interpolation, cxy, nproc, border_mode, mask_val, edge_blend, interp_zeros, ker
            As in VIP.
        """
        super().derotate(imlib, interpolation, cxy, nproc, border_mode, mask_val, edge_blend, interp_zeros, ker)
        self.centering = self.centering and noted_as_moved(self.centering)

    def load_angles(self, angles: Any, hdu: int = 0) -> None:
        """Set the derotation angles.

        Parameters
        ----------
        angles : array or path
            In degrees unless they have a unit; or a FITS file of them.
        hdu : int, optional
            Where they are in that file.
        """
        self.angles = _degrees(angles, hdu)

    def drop_frames(self, n: int, m: int, verbose: bool = True) -> None:
        """Keep frames `n` to `m`, as VIP does: counted from one, both included.

        Parameters
        ----------
        n, m : int
            The first and the last frame to keep.
        verbose : bool, optional
            Print the new shape.
        """
        first = integer(n, "n", 1, self.cube.shape[-3])
        self._keep(np.arange(first - 1, integer(m, "m", first, self.cube.shape[-3])))
        if verbose:
            print(f"New cube shape: {self.cube.shape}")

    def subsample(self, window: int, mode: str = "mean") -> None:
        """Merge consecutive frames, as VIP does. The `centering` no longer applies, and becomes None.

        Parameters
        ----------
        window : int
            Frames in each new one.
        mode : str, optional
            As in VIP.
        """
        # VIP 2.1's own method hands the angles over as weights.
        merged = cube_subsample(self.cube, window, mode, parallactic=self.angles)
        self.cube, self.angles = (merged, None) if self.angles is None else merged
        self._follow(None)

    def save(self, filename: PathLike) -> None:
        """Save the dataset with its centerings. As in VIP, an existing file is replaced.

        Parameters
        ----------
        filename : str or path
            ``.npz`` is added if it is missing. The file appears whole or not at all, and holds nothing pickled.
        """
        stored: dict[str, Any] = {"_vip_object": "QacitsDataset", "_qacits_version": _FORMAT_VERSION}
        for name in (*_ARRAYS, *_OPTIONAL, *_CENTERINGS):
            value = getattr(self, name, None)
            if isinstance(value, Centering):
                value.to_table().write(buffer := io.BytesIO(), format="fits")
                stored[name] = np.frombuffer(buffer.getvalue(), np.uint8)
            elif value is not None:
                stored[name] = plain(value) if np.ma.is_masked(value) else np.asarray(value)
                if stored[name].dtype.hasobject:
                    raise ValueError(f"The dataset's {name} is not an array of numbers, so it cannot be saved.")
        with atomic_path(_with_suffix(filename), overwrite=True) as scratch:
            np.savez_compressed(scratch, **stored)

    @classmethod
    def load(cls, filename: PathLike) -> "QacitsDataset":
        """Open a file that `save` wrote.

        Parameters
        ----------
        filename : str or path
            With or without its ``.npz``.

        Returns
        -------
        QacitsDataset
        """
        path = Path(filename).expanduser()
        path = path if path.is_file() else _with_suffix(path)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                if "_qacits_version" not in stored:
                    raise ValueError("QacitsDataset.save did not write it. Open one of VIP's with Dataset.load")
                if stored["_qacits_version"] > _FORMAT_VERSION:
                    raise ValueError(f"it has format version {stored['_qacits_version']}. Upgrade vip_qacits")
                found = {name: stored[name] for name in (*_ARRAYS, *_OPTIONAL, *_CENTERINGS) if name in stored}
        except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a readable QacitsDataset: {error}.") from None
        dataset: QacitsDataset = object.__new__(cls)
        dataset.__dict__.update(dict.fromkeys((*_ARRAYS, *_CENTERINGS)))
        for name, value in found.items():
            if name in _CENTERINGS:
                value = from_table(Table.read(io.BytesIO(value.tobytes()), format="fits"), Centering)
            elif name == "injections_yx":
                value = list(map(tuple, value.tolist()))
            elif not value.ndim:
                value = value.item()
            setattr(dataset, name, value)
        dataset.w, dataset.n, dataset.y, dataset.x = (1, *dataset.cube.shape)[-4:]
        return dataset


def _degrees(angles: Any, hdu: int = 0) -> np.ndarray | None:
    """Return angles in degrees, from any array or from a FITS image, which is in radians if its BUNIT says so."""
    if isinstance(angles, str | os.PathLike):
        angles, header = open_fits(os.fspath(angles), hdu, header=True, verbose=False)
        if str(header.get("BUNIT", "")).lower().startswith("rad"):
            angles = np.degrees(angles)
    if angles is None:
        return None
    degrees = floats(angles, "angles", "deg")
    return angle_list(degrees, degrees.size)


def _measuring_options(args: tuple[Any, ...], kwargs: dict[str, Any], rules: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return those of a method's keywords that go to `estimate_centering`, and refuse any that go nowhere."""
    if args:
        raise TypeError("With method='qacits', give the other arguments by name, as in system='naco_lp'.")
    names = {name: name for name in KEYWORDS if name not in ("method", "progress")}
    names["estimator"] = "method"
    for name in kwargs:
        try:
            choice(name, [*rules, *names, "system", "imlib", "interpolation", "verbose", "plot"], "argument")
        except ValueError as error:
            raise TypeError(str(error)) from None
    return {names[name]: value for name, value in kwargs.items() if name in names}


def _with_suffix(filename: PathLike) -> Path:
    path = Path(filename).expanduser()
    return path if path.suffix == ".npz" else path.with_name(path.name + ".npz")
