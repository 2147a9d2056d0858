"""`QacitsDataset`: VIP's `Dataset`, with a centering that stays in step with its frames."""

import os
from typing import Any

import numpy as np
from vip_hci.fits import open_fits
from vip_hci.objects import Dataset
from vip_hci.preproc import cube_subsample

from vip_qacits._arguments import choice, integer
from vip_qacits._atomic import PathLike
from vip_qacits.centering._centering import Centering
from vip_qacits.frames._angles import angle_list
from vip_qacits.optics._registry import SystemLike
from vip_qacits.pipeline import _dataset_file
from vip_qacits.pipeline._steps import IMLIBS, RULES, recentred, shown
from vip_qacits.sensing._estimate import estimate_centering


class QacitsDataset(Dataset):
    """A VIP ``Dataset`` whose `recenter` and `remove_badframes` also take ``method="qacits"``.

    Parameters
    ----------
    cube, hdu, angles, *args, **kwargs
        Those of ``vip_hci.objects.Dataset``. Angles may also have shape (n, 1), or units.

    Attributes
    ----------
    centering, centering_ref : Centering or None
        The latest measurement of `cube` and of `cuberef`, with one row for each frame that is left. Positions are
        those before recentring.
    """

    cube: Any
    cuberef: Any
    angles: Any
    good_indices: Any

    def __init__(self, cube: Any, hdu: int = 0, angles: Any = None, *args: Any, **kwargs: Any) -> None:
        if isinstance(angles, str | os.PathLike):
            angles = open_fits(os.fspath(angles), verbose=False)
        if angles is not None:
            angles = angle_list(angles, np.size(angles))
        super().__init__(cube, hdu, angles, *args, **kwargs)
        self.centering: Centering | None = None
        self.centering_ref: Centering | None = None

    def _measure(self, system: SystemLike | None, estimator: str, verbose: bool, options: dict[str, Any]) -> None:
        if system is None:
            raise ValueError("method='qacits' needs system=, such as system='naco_lp'.")
        centering = estimate_centering(self.cube, system, method=estimator, progress=verbose, **options)
        if self.cuberef is not None:
            # Another star has another flux, which only the fit can do without.
            shared: dict[str, Any] = {
                name: options[name] for name in ("sampling", "saturation", "nproc") if name in options
            }
            if np.shape(options.get("vortex_xy", ())) == (2,):
                shared["vortex_xy"] = options["vortex_xy"]
            self.centering_ref = estimate_centering(self.cuberef, system, progress=verbose, **shared)
        self.centering = centering

    def _keep(self, frames: np.ndarray) -> None:
        self.cube = self.cube[..., frames, :, :]
        self.angles = None if self.angles is None else np.asarray(self.angles)[frames]
        self._follow(frames)

    def _follow(self, frames: np.ndarray | None) -> None:
        """Bring the centering and the frame count in step with a cube that has lost or merged frames."""
        self.centering = None if self.centering is None or frames is None else self.centering[frames]
        self.n = self.cube.shape[-3]

    def recenter(self, method: str = "2dfit", *args: Any, **kwargs: Any) -> None:
        """Recentre `cube`, and `cuberef` if there is one.

        Parameters
        ----------
        method : str, optional
            "qacits", or any of VIP's, which then takes its own arguments.
        *args, **kwargs
            For "qacits", keywords only: ``system``; ``estimator``, which is the ``method`` of
            `estimate_centering`, and that function's other arguments; and ``imlib``, ``interpolation``, ``verbose``
            and ``plot`` as for `cube_recenter_qacits`. `cuberef` is always measured with ``fit``.
        """
        if method != "qacits":
            return super().recenter(method, *args, **kwargs)
        _no_positions(args)
        imlib = choice(kwargs.pop("imlib", "vip-fft"), IMLIBS, "imlib")
        verbose, plot = kwargs.pop("verbose", False), kwargs.pop("plot", False)
        how = (imlib, kwargs.pop("interpolation", "lanczos4"), "reflect", kwargs.get("nproc"), verbose)
        self._measure(kwargs.pop("system", None), kwargs.pop("estimator", "fit"), verbose, kwargs)
        assert self.centering is not None
        self.cube = recentred(self.cube, shown(self.centering, verbose, plot), *how)
        if self.cuberef is not None and self.centering_ref is not None:
            self.cuberef = recentred(self.cuberef, self.centering_ref, *how)
        return None

    def remove_badframes(self, method: str = "corr", *args: Any, **kwargs: Any) -> None:
        """Drop bad frames from `cube`, `angles` and `centering`; with "qacits", from `cuberef` too.

        Parameters
        ----------
        method : str, optional
            "qacits", or any of VIP's, which then takes its own arguments.
        *args, **kwargs
            For "qacits", keywords only: the rules of `Centering.reject`, ``verbose`` and ``plot``. The frames are
            measured, with ``system`` and the other arguments of `recenter`, only if `centering` is None.
        """
        if method != "qacits":
            super().remove_badframes(method, *args, **kwargs)
            return self._follow(self.good_indices)
        _no_positions(args)
        rules = {name: kwargs.pop(name) for name in RULES if name in kwargs}
        verbose, plot, system = kwargs.pop("verbose", False), kwargs.pop("plot", False), kwargs.pop("system", None)
        if self.centering is None or len(self.centering) != self.cube.shape[-3] or kwargs:
            self._measure(system, kwargs.pop("estimator", "fit"), verbose, kwargs)
        assert self.centering is not None
        judged = shown(self.centering.reject(**rules), verbose, plot)
        reference = None if self.centering_ref is None or self.cuberef is None else self.centering_ref.reject(**rules)
        if not judged.good.any() or (reference is not None and not reference.good.any()):
            raise ValueError("These rules would remove every frame of cube or cuberef, so none was; loosen them.")
        if reference is not None:
            self.cuberef, self.centering_ref = reference.select(self.cuberef, reference)
        self.centering, self.good_indices = judged, np.flatnonzero(judged.good)
        return self._keep(self.good_indices)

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
        _dataset_file.write(self, filename)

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
        dataset: QacitsDataset = object.__new__(cls)
        dataset.__dict__.update(_dataset_file.read(filename))
        dataset.w, dataset.n, dataset.y, dataset.x = (1, *dataset.cube.shape)[-4:]
        return dataset


def _no_positions(args: tuple[Any, ...]) -> None:
    if args:
        raise TypeError("With method='qacits', give the other arguments by name, as in system='naco_lp'.")
