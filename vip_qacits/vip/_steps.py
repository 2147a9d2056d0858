"""One-line steps with the calling habits of `vip_hci.preproc`."""

from typing import Any

import numpy as np

from vip_qacits._arguments import choice
from vip_qacits._estimate import estimate_centering
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._centering import Centering, check_shape
from vip_qacits.centering._selection import RULES
from vip_qacits.centering._summary import summary
from vip_qacits.frames._cube import as_array, open_channels
from vip_qacits.instruments._systems import SystemLike

KEYWORDS: Any = estimate_centering.__kwdefaults__  # with their defaults
IMLIBS = ("vip-fft", "opencv", "ndimage-interp", "ndimage-fourier")

# What takes the place of those arguments of VIP's cube_recenter_2dfit that the steps lack.
_INSTEAD = {
    "xy": "Leave it out, since the vortex is found in the frames; or give its exact (x, y) as vortex_xy=.",
    "fwhm": "Leave it out, since the system sets the scale; or give the pixels per lambda/D as sampling=.",
    "offset": "Leave it out, and shift the result with VIP's cube_shift.",
    "save_shifts": "Get the shifts with full_output=True.",
    "debug": "Give verbose=True or plot=True.",
}
_NO_USE = "Leave it out: system= sets the model and its region. Other arguments are those of estimate_centering."


def _measure(step: str, array: Any, system: Any, verbose: bool, options: dict[str, Any]) -> Centering:
    """Return the centering of a cube, for the function named `step`. If `system` is one already, nothing is fitted."""
    refusals = [f"{step} has no {name}=. {_INSTEAD.get(name, _NO_USE)}" for name in options if name not in KEYWORDS]
    if system is None or isinstance(system, tuple | list):  # VIP has xy in this place
        refusals.append(f"{step} needs the coronagraph as its second argument, such as 'naco_lp', and no position.")
    if refusals:
        raise TypeError("\n".join(refusals))
    if not isinstance(system, Centering):
        options.setdefault("progress", verbose)
        return estimate_centering(array, system, **options)
    if unused := options.keys() - {"nproc"}:
        raise TypeError(
            f"{step} measures nothing when it is given a centering. Give {min(unused)}= where that is made."
        )
    check_shape(system, open_channels(array)[1], "Give the centering of these frames.")
    return system


def show_centering(centering: Centering, verbose: bool, plot: bool) -> Centering:
    """Print and plot a centering, as asked, and hand it back."""
    if verbose:
        print(summary(centering))
    if plot:
        from matplotlib import pyplot

        centering.plot()
        pyplot.show(block=False)
    return centering


def shift_frames(
    array: Any, centering: Centering, imlib: str, interpolation: str, border_mode: str, nproc: int | None, verbose: bool
) -> Any:
    """Return the cube with the star centred, by our Fourier shift or by one of VIP's other libraries."""
    if imlib == "vip-fft":
        return centering.recenter(array, nproc=nproc, progress=verbose)
    from vip_hci.preproc import cube_shift

    cube = as_array(array)
    x, y = centering.shifts().T
    options = {"imlib": imlib, "interpolation": interpolation, "border_mode": border_mode, "nproc": 1}
    channels = cube.reshape(-1, len(centering), *cube.shape[-2:])
    return np.reshape([cube_shift(channel.copy(), y, x, **options) for channel in channels], cube.shape)


def cube_recenter_qacits(
    array: Any,
    system: SystemLike | Centering | None = None,
    *,
    imlib: str = "vip-fft",
    interpolation: str = "lanczos4",
    border_mode: str = "reflect",
    nproc: int | None = None,
    full_output: bool = False,
    verbose: bool = False,
    plot: bool = False,
    **options: Any,
) -> Any:
    """Recentre a vortex cube on its star, as VIP's ``cube_recenter_2dfit`` does on a Gaussian.

    Every frame is kept. One whose star could not be measured gets the median shift, and a warning.

    ``cube_recenter_2dfit``'s arguments that are not listed below have no use here. ``xy`` and ``fwhm`` are found from
    the frames and the system, unless ``vortex_xy`` or ``sampling`` is given. The coronagraph takes the place of the
    ``model`` and its options. Each is refused with what to do instead.

    Parameters
    ----------
    array : array-like
        ``[frame, y, x]`` or ``[channel, frame, y, x]``.
    system : str, VortexSystem or Centering
        The coronagraph; or what `estimate_centering` returned for these frames, which are then not fitted again.
    imlib : {"vip-fft", "opencv", "ndimage-interp", "ndimage-fourier"}, optional
        How to shift. The default is `Centering.recenter`; the others go through VIP's ``cube_shift``.
    interpolation, border_mode : str, optional
        For those others, as in VIP.
    nproc : int, optional
        Threads; by default the available cores, up to four.
    full_output : bool, optional
        Also return the shifts.
    verbose, plot : bool, optional
        Print a summary and progress bars; draw `Centering.plot`.
    **options
        Any other argument of `estimate_centering`, such as ``vortex_xy``, ``pupil_angle`` or ``hold``.

    Returns
    -------
    array_recentered : ndarray
        The star is on pixel ``n // 2``.
    y, x : ndarray, shape (n,)
        With `full_output`: the shifts applied, in pixels, as VIP's ``cube_shift`` takes them.
    """
    choice(imlib, IMLIBS, "imlib")
    centering = _measure("cube_recenter_qacits", array, system, verbose, options | {"nproc": nproc})
    show_centering(centering, verbose, plot)
    if unplaced := int(np.isnan(centering.tilt[:, 0]).sum()):
        statement = (
            f"The star could not be measured in {unplaced} of {len(centering)} frames, which got the median shift."
        )
        warn(WarningRecord("median_shift", statement, "Drop them with cube_detect_badfr_qacits."))
    cube = shift_frames(array, centering, imlib, interpolation, border_mode, nproc, verbose)
    x, y = centering.shifts().T.copy()
    return (cube, y, x) if full_output else cube


def cube_detect_badfr_qacits(
    array: Any,
    system: SystemLike | Centering | None = None,
    *,
    verbose: bool = False,
    plot: bool = False,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the bad frames of a vortex cube, as VIP's ``cube_detect_badfr_*`` do.

    Parameters
    ----------
    array : array-like
        ``[frame, y, x]`` or ``[channel, frame, y, x]``.
    system : str, VortexSystem or Centering
        The coronagraph; or what `estimate_centering` returned for these frames, which are then not fitted again. They
        may have been recentred since.
    verbose, plot : bool, optional
        Print a summary and progress bars; draw `Centering.plot`.
    **options
        Any argument of `Centering.reject`, such as ``max_offset``, or of `estimate_centering`. Without the
        former, the bad frames are those that the centering flags.

    Returns
    -------
    good_index_list, bad_index_list : ndarray of int
    """
    rules = {name: options.pop(name) for name in RULES if name in options}
    centering = _measure("cube_detect_badfr_qacits", array, system, verbose, options)
    good = show_centering(centering.reject(**rules) if rules else centering, verbose, plot).good
    return np.flatnonzero(good), np.flatnonzero(~good)
