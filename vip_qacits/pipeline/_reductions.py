"""ADI and RDI that know where the star and the vortex were. VIP does the subtraction."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import integer
from vip_qacits.centering._centering import Centering
from vip_qacits.frames._angles import angle_list
from vip_qacits.frames._cube import spread
from vip_qacits.frames._shift import shift_block

_AFTERWARDS = ("imlib", "interpolation", "nproc")


def pca_on_vortex(
    cube: Any, angles: ArrayLike, centering: Centering, *, ncomp: int, collapse: str = "median", **options: Any
) -> np.ndarray:
    """Subtract the PSF with the frames aligned on the vortex; then align the residuals on the star, and derotate.

    The brightest part of a coronagraphic image stays with the vortex when the star drifts, so it takes fewer
    components to remove it there, and more of a close companion is left.

    Parameters
    ----------
    cube : array-like, shape (n, y, x)
        The frames that were measured, not recentred and without NaN. Only the good ones are used.
    angles : array, shape (n,)
        VIP's derotation angles, in degrees.
    centering : Centering
        Of that cube.
    ncomp : int
        Number of principal components.
    collapse : {"median", "mean", "trimmean", "wmean"}, optional
        As in VIP; "wmean" uses `Centering.weights`.
    **options
        Other arguments of VIP's ``pca``, such as ``imlib`` or ``mask_center_px``. A ``cube_ref`` must be centred on
        its vortex.

    Returns
    -------
    ndarray, shape (y, x)
        The final image, with the star on pixel ``n // 2``.
    """
    from vip_hci.preproc import cube_collapse, cube_derotate
    from vip_hci.psfsub import pca

    aligned = centering.recenter(cube, on="vortex")
    if aligned.ndim != 3 or not centering.good.any():
        raise ValueError(f"pca_on_vortex needs good frames of a 3-D cube; this has shape {aligned.shape}, {centering}.")
    frames, turns, kept = centering.select(aligned, angle_list(angles, len(centering)), centering)
    if not np.isfinite(frames).all():
        raise ValueError("The good frames hold NaN, which VIP's pca cannot take. Mend them with cube_correct_nan.")
    settings = {"verbose": False} | options | {"ncomp": integer(ncomp, "ncomp", 1), "full_output": True}
    if settings.get("scale_list") is not None or settings.get("batch") is not None:
        raise ValueError("pca_on_vortex takes neither scale_list nor batch; use VIP's pca on the recentred cube.")
    # VIP's own derotation is not used, so it gets its cheapest library.
    residuals = pca(frames, turns, **settings | {"imlib": "skimage", "interpolation": "nearneig"})[-2]
    on_star = np.empty_like(residuals)
    shift_block(residuals, -kept.tilt * kept.sampling, on_star)
    derotated = cube_derotate(on_star, turns, **{name: options[name] for name in _AFTERWARDS if name in options})
    return np.asarray(cube_collapse(derotated, mode=collapse, w=kept.weights()))


def closest_references(target: Centering, reference: Centering, count: int) -> np.ndarray:
    """Choose the frames of a reference star whose pointing and jitter are most like those of the target's.

    Each good frame of the target in turn takes the nearest reference frame that is still free, so the choice
    covers the target's whole range of pointing.

    Parameters
    ----------
    target, reference : Centering
        Of the two cubes.
    count : int
        How many frames to choose.

    Returns
    -------
    ndarray of int
        Sorted indices into the reference cube, for VIP's ``cube_ref``.
    """
    candidates = np.flatnonzero(reference.good)
    if not target.good.any() or len(candidates) < integer(count, "count", 1):
        raise ValueError(
            f"{count} frames were asked for, from {len(candidates)} good reference frames and for "
            f"{target.good.sum()} good target frames. Ask for fewer, or loosen the selection."
        )
    wanted, offered = (np.c_[part.tilt, part.jitter][part.good] for part in (target, reference))
    used = np.isfinite(wanted).all(axis=0) & np.isfinite(offered).all(axis=0)
    free = np.ones(len(candidates), bool)
    for frame in np.resize(spread(len(wanted), int(count)), int(count)):
        distance = ((offered - wanted[frame])[:, used] ** 2).sum(axis=1)
        free[np.argmin(np.where(free, distance, np.inf))] = False
    return candidates[~free]
