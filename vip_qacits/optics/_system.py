"""`VortexSystem`: a vortex coronagraph as an HCIPy optical system."""

import functools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import hcipy
import numpy as np
from numpy.typing import ArrayLike

from vip_qacits._arguments import (
    MAX_PUPIL_SIDE,
    PER_PIXEL,
    SAMPLING_RANGE,
    choice,
    floats,
    integer,
    number,
    positive,
)
from vip_qacits.optics._focal_mask import MASKS
from vip_qacits.optics._imaging import OpticalTrain, centred_axis
from vip_qacits.optics._optics import Optics, packed, resolution_of
from vip_qacits.optics.elements._apertures import load_masks
from vip_qacits.optics.elements._elements import Camera, FocalMask, PupilMask
from vip_qacits.optics.elements._pupil_grids import axes_in_d, regridded_phase
from vip_qacits.optics.elements._shapes import ring_pupil, ring_stop

_NOT_PLAIN = ("pupil", "lyot_stop", "apodizer", "grid_width", "sources")  # every other argument is an attribute too
_LEAST_MASK_WIDTH = 16.0  # lambda/D: the fit takes light from half as far
_RECORDED_PIXELS = 384  # across the masks that go with a centering: enough to turn them without a blur


class VortexSystem(Optics, hcipy.OpticalSystem):
    """A vortex coronagraph, from entrance pupil to detector.

    A system cannot be changed; `replace` makes a modified copy.

    Parameters
    ----------
    pupil, lyot_stop : field generator, Field, hcipy.Apodizer, 2-D array or path of a FITS file
        Amplitude transmissions, from 0 to 1; the pupil may be complex. Generators and Fields are in units of D, or
        in metres if `diameter` is given; the size of the mask tells which. Arrays and files are square, indexed
        [y, x], centred on the optical axis, and `grid_width` wide; a file from ``hcipy.write_field`` keeps its grid.
    charge : {2, 4, 6, 8}, optional
        Topological charge of the vortex. That of a scalar vortex may be negative.
    mask : {"vortex", "scalar_vortex", "fqpm"}, optional
        A vector vortex, such as an AGPM or ``hcipy.VectorVortexCoronagraph``, for which unpolarised light gives the
        mean of the images of both signs of the charge. Or a vortex of one sign, as ``hcipy.VortexCoronagraph`` is.
        Or a four-quadrant phase mask.
    mask_angle : float, Quantity or "pupil", optional
        Angle of a four-quadrant mask's edges on the detector, in degrees from +x towards +y. With "pupil" the mask
        turns with the pupil, by `rotation`.
    phase_step : float or Quantity, optional
        The phase of that mask's first and third quadrants less that of the others, in radians: about pi or -pi.
    mask_wavelength : float or Quantity, optional
        The wavelength, in metres, at which the step is `phase_step`; it then varies as 1 / wavelength, as that of
        an etched mask does. By default the mask is achromatic.
    mask_width : float, optional
        The side of that mask's square, in lambda/D; no light passes beyond it. By default the mask has no rim.
    apodizer : field generator, Field, hcipy.Apodizer, 2-D array or path, optional
        Transmission in the entrance pupil, real or complex. A phase in it, or in the pupil, holds across the band.
    leakage : float, optional
        Fraction of the light that the mask leaves unchanged.
    bandwidth : float or Quantity, optional
        Full width of a flat band, as a fraction of the wavelength or as a length.
    diameter : float or Quantity, optional
        D, in metres.
    wavelength : float or Quantity, optional
        Central wavelength, in metres.
    pixel_scale : float or Quantity, optional
        In milliarcseconds per pixel.
    focal_length : float or Quantity, optional
        Effective focal length at the detector, in metres. It is needed only for HCIPy focal grids in metres.
    pixel_integration : bool, optional
        Whether images are integrated over each pixel, or sampled at its centre. The presets of real
        cameras integrate.
    rotation : float or Quantity, optional
        Angle by which pupil, apodizer and stop are turned on the detector, in degrees from +x towards +y.
    grid_width : float or dict, optional
        Width, in D, of the masks given as arrays or files. A dict such as ``{"lyot_stop": 1.08}`` sets it
        for some of them.
    pupil_pixels : int, optional
        Pixels across the working pupil grid, 32 to 2048.
    name : str, optional
        Recorded in results.
    sources : dict, optional
        Where each number comes from, by parameter name.

    Attributes
    ----------
    sampling : float or None
        Pixels per lambda/D, if diameter, wavelength and pixel scale are known.
    lyot_outer : float
        Outer diameter of the Lyot stop, in D.
    pupil_grid : hcipy.Grid
        The working grid, in metres if the diameter is known and otherwise in D.

    Notes
    -----
    The other parameters are attributes too, in the units above.
    """

    def __init__(
        self,
        pupil: Any,
        lyot_stop: Any,
        *,
        charge: int = 2,
        mask: str = "vortex",
        mask_angle: Any = 0.0,
        phase_step: Any = np.pi,
        mask_wavelength: Any = None,
        mask_width: float | None = None,
        apodizer: Any = None,
        leakage: float = 0.0,
        bandwidth: Any = 0.0,
        diameter: Any = None,
        wavelength: Any = None,
        pixel_scale: Any = None,
        focal_length: Any = None,
        pixel_integration: bool = False,
        rotation: Any = 0.0,
        grid_width: float | Mapping[str, float] = 1.0,
        pupil_pixels: int = 128,
        name: str = "custom",
        sources: Mapping[str, str] | None = None,
    ) -> None:
        self._arguments = {key: value for key, value in locals().items() if key not in ("self", "__class__")}
        self.mask = choice(mask, MASKS, "mask")
        self.charge = _checked_charge(charge, self.mask)
        self.leakage = number(leakage, "leakage", 0, 0.5)
        self.diameter = None if diameter is None else positive(diameter, "diameter", "m")
        self.wavelength = None if wavelength is None else number(wavelength, "wavelength", 1e-8, 1e-3, "m")
        self.pixel_scale = None if pixel_scale is None else positive(pixel_scale, "pixel_scale", "mas", PER_PIXEL)
        self.focal_length = _metres(focal_length)
        self.bandwidth = _fractional_bandwidth(bandwidth, self.wavelength)
        self.pixel_integration = bool(pixel_integration)
        self.rotation = number(rotation, "rotation", unit="deg")
        self._set_quadrants(mask_angle, phase_step, mask_wavelength, mask_width)
        self.pupil_pixels = integer(pupil_pixels, "pupil_pixels", 32, MAX_PUPIL_SIDE)
        self.name = str(name)
        self.sources = MappingProxyType(dict(sources or {}))
        self.sampling = None
        if (resolution := resolution_of(self)) and self.pixel_scale:
            ratio = resolution / self.pixel_scale
            self.sampling = number(ratio, "The sampling from diameter, wavelength and pixel_scale", *SAMPLING_RANGE)

        given = {"pupil": pupil, "lyot_stop": lyot_stop} | ({} if apodizer is None else {"apodizer": apodizer})
        self._unturned = load_masks(given, self.diameter, self.wavelength, grid_width)
        self._masks = {key: aperture.rotated(self.rotation) for key, aperture in self._unturned.items()}
        self.lyot_outer = round(self._masks["lyot_stop"].diameter, 3)
        self._train = self._sampled(self.pupil_pixels)
        extent = self._train.step * self.pupil_pixels * (self.diameter or 1.0)
        self.pupil_grid = hcipy.make_pupil_grid(self.pupil_pixels, extent)
        self._plain_pupil = PupilMask(self._masks["pupil"], self.diameter)
        hcipy.OpticalSystem.__init__(
            self,
            [
                PupilMask(self._masks["pupil"], self.diameter, once=True),
                *([] if apodizer is None else [PupilMask(self._masks["apodizer"], self.diameter)]),
                FocalMask(self._train, self.wavelength, self.diameter),
                PupilMask(self._masks["lyot_stop"], self.diameter),
                Camera(self.pupil_grid, self.diameter, self.wavelength, self.focal_length, self.sampling or 4.0),
            ],
        )
        self._frozen = True

    def _set_quadrants(self, angle: Any, step: Any, wavelength: Any, width: Any) -> None:
        """Check and set what describes a four-quadrant mask. A vortex has no use for it."""
        self.mask_angle = 0.0
        self.phase_step = np.pi
        self.mask_wavelength = None
        self.mask_width = None
        if self.mask != "fqpm":
            return
        if isinstance(angle, str):
            choice(angle, ["pupil"], "mask_angle (other than an angle)")
            angle = self.rotation
        self.mask_angle = number(angle, "mask_angle", unit="deg")
        self.phase_step = number(step, "phase_step", unit="rad")
        number(abs(self.phase_step), "phase_step, apart from its sign,", np.pi / 2, 3 * np.pi / 2)
        if width is not None:
            self.mask_width = number(width, "mask_width", _LEAST_MASK_WIDTH)
        if wavelength is not None:
            if self.wavelength is None:
                raise ValueError("A mask_wavelength needs the wavelength of the light too; give wavelength=.")
            low, high = self.wavelength / 2, self.wavelength * 2
            self.mask_wavelength = number(wavelength, "mask_wavelength", low, high, "m")

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(self, "_frozen", False):
            raise AttributeError(f"A VortexSystem cannot be changed; use system.replace({name}=...).")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # Generators are closures, which cannot be pickled; the maps made from them can.
        return self._arguments | {key: mask.as_field() for key, mask in self._unturned.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        VortexSystem.__init__(self, **state)

    def __repr__(self) -> str:
        sampling = "no sampling" if self.sampling is None else f"{self.sampling:.3f} px per lambda/D"
        names = {"vortex": f"charge {self.charge}", "scalar_vortex": f"scalar charge {self.charge:+d}"}
        mask = names.get(self.mask, self.mask)
        return f"<VortexSystem {self.name!r}: {mask}, Lyot stop {self.lyot_outer:.2f} D, {sampling}>"

    @property
    def pupil(self) -> hcipy.Field:
        """The pupil's amplitude on `pupil_grid`, as a copy of your own."""
        return hcipy.Field(self._train.pupil.flatten(), self.pupil_grid)

    @property
    def lyot_stop(self) -> hcipy.Field:
        """The Lyot stop on `pupil_grid`, as a copy of your own."""
        return hcipy.Field(self._train.stop.flatten(), self.pupil_grid)

    @classmethod
    def annular(
        cls, obstruction: float, lyot_inner: float, lyot_outer: float, charge: int = 2, **options: Any
    ) -> "VortexSystem":
        """Make an ideal system with an annular pupil and stop: monochromatic, without leakage.

        Parameters
        ----------
        obstruction, lyot_inner, lyot_outer : float
            Diameters of the central obstruction and of the stop's two edges, as fractions of D.
        charge : {2, 4, 6, 8}, optional
            Topological charge.
        **options
            Any other argument of `VortexSystem`.

        Returns
        -------
        VortexSystem
        """
        pupil = ring_pupil(obstruction)
        stop = ring_stop(lyot_inner, number(lyot_outer, "lyot_outer", 0.3, 1.2))
        diameters = floats([obstruction, lyot_inner, lyot_outer], "The diameters")
        options.setdefault("name", "annular({:g}, {:g}, {:g})".format(*diameters))
        return cls(pupil, stop, charge=charge, **options)

    def replace(self, **changes: Any) -> "VortexSystem":
        """Return a copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `VortexSystem`.

        Returns
        -------
        VortexSystem
        """
        for key in changes:
            choice(key, self._arguments, "system parameter")
        sources = dict(self.sources) | {key: "set by the user" for key in changes if key in self.sources}
        arguments: dict[str, Any] = self._arguments | {"sources": sources} | changes
        return VortexSystem(**arguments)

    def forward(
        self,
        wavefront: hcipy.Wavefront,
        focal_grid: hcipy.Grid | None = None,
        *,
        focal_length: Any = None,
        apply_pupil: bool | None = None,
    ) -> hcipy.Wavefront:
        """Propagate a wavefront from the entrance pupil to the detector. Calling the system does the same.

        The result is linear in the electric field.

        Parameters
        ----------
        wavefront : hcipy.Wavefront
            On any regular grid 1 to 4 times as wide as the pupil, in metres or in D. A scalar wavefront is taken
            to be unpolarised.
        focal_grid : hcipy.Grid, optional
            Where to evaluate the result: in radians, in lambda/D at the central wavelength, or in metres if there
            is a focal length. By default the system's pixels (4 per lambda/D if it has none) out to 16 lambda/D,
            with the optical axis on the middle one.
        focal_length : float or Quantity, optional
            In metres, for a `focal_grid` in metres; by default the system's.
        apply_pupil : bool, optional
            True multiplies the wavefront by the pupil, and False leaves that to you. The default serves plane
            waves and masked ones alike: it applies the pupil, but takes the field in its grey edge pixels from
            their clear neighbours.

        Returns
        -------
        hcipy.Wavefront
            With both polarisations; its ``power`` is the image at that wavelength, sampled at pixel centres.
        """
        *elements, camera = self._elements(wavefront, apply_pupil)
        for element in elements:
            wavefront = element.forward(wavefront)
        return camera.forward(wavefront, focal_grid, _metres(focal_length))

    __call__ = forward

    def backward(
        self,
        wavefront: hcipy.Wavefront,
        pupil_grid: hcipy.Grid | None = None,
        *,
        focal_length: Any = None,
        apply_pupil: bool | None = None,
    ) -> hcipy.Wavefront:
        """Propagate a wavefront from the detector back to the entrance pupil: the adjoint of `forward`.

        Parameters
        ----------
        wavefront : hcipy.Wavefront
            In the focal plane.
        pupil_grid : hcipy.Grid, optional
            Where to evaluate the result. A wavefront on the grid of a result of `forward` goes back to the grid
            that this came from, and any other to the system's `pupil_grid`.
        focal_length, apply_pupil : optional
            As for `forward`.

        Returns
        -------
        hcipy.Wavefront
        """
        *elements, camera = self._elements(wavefront, apply_pupil)
        wavefront = camera.backward(wavefront, pupil_grid, _metres(focal_length))
        for element in reversed(elements):
            wavefront = element.backward(wavefront)
        return wavefront

    def _elements(self, wavefront: Any, apply_pupil: bool | None) -> list[Any]:
        """Return the optical elements that a wavefront is to pass."""
        if not isinstance(wavefront, hcipy.Wavefront):
            raise TypeError(f"Give an hcipy.Wavefront, not {type(wavefront).__name__}: Wavefront(field, wavelength).")
        pupil, *others = self.optical_elements
        if apply_pupil is None:
            return [pupil, *others]
        return [self._plain_pupil, *others] if apply_pupil else others

    # Named here so that the manual, which leaves out what is inherited, lists them.
    image = Optics.image
    psf = Optics.psf
    transmission = Optics.transmission

    def _sampled(self, pixels: int) -> OpticalTrain:
        width = max(1.0, self._masks["pupil"].width, self._masks["lyot_stop"].width)
        axis = centred_axis(pixels, width / pixels)
        maps = {key: mask.sampled(axis, axis) for key, mask in self._masks.items()}
        central_step = abs(self.phase_step)
        if self.mask_wavelength and self.wavelength:
            central_step *= self.mask_wavelength / self.wavelength
        return OpticalTrain(
            axis=axis,
            pupil=self._masks["pupil"].amplitude.sampled(axis, axis),
            entrance=maps["pupil"] * maps.get("apodizer", 1.0),
            stop=maps["lyot_stop"],
            area=self._masks["pupil"].area,
            lyot_outer=self.lyot_outer,
            mask=self.mask,
            charge=self.charge,
            leakage=self.leakage,
            bandwidth=self.bandwidth,
            mask_angle=self.mask_angle + (90 if self.phase_step < 0 else 0),  # which exchanges the quadrants
            central_step=central_step,
            chromatic=self.mask_wavelength is not None,
            mask_width=self.mask_width or np.inf,
        )

    @functools.cached_property
    def _description(self) -> dict[str, Any]:  # type: ignore[override]
        arguments = {name: getattr(self, name) for name in self._arguments if name not in _NOT_PLAIN}
        if isinstance(self._arguments["mask_angle"], str):
            arguments["mask_angle"] = "pupil"
        width = max(1.0, self._unturned["pupil"].width, self._unturned["lyot_stop"].width)
        pixels = self.pupil_pixels * math.ceil(_RECORDED_PIXELS / self.pupil_pixels)
        axis = centred_axis(pixels, width / pixels)
        masks = {name: packed(mask.sampled(axis, axis)) for name, mask in self._unturned.items()}
        return {"arguments": arguments, "masks": masks, "grid_width": width, "sources": dict(self.sources)}

    def _phase_map(self, phase: ArrayLike) -> np.ndarray:
        radians = floats(phase, "phase", "rad", {"m": 2 * np.pi / self.wavelength} if self.wavelength else None)
        grid = getattr(phase, "grid", None)
        if grid is not None and grid.size == radians.size and grid != self.pupil_grid:
            axes = axes_in_d(grid, self.diameter, "phase")
            radians = regridded_phase(radians, axes, self._masks["pupil"].amplitude, self._train.axis)
        pupil = self._train.pupil
        if radians.size != pupil.size:
            raise ValueError(
                f"phase has shape {radians.shape}. Give an array on the system's pupil_grid ({len(pupil)} a side), or "
                "an hcipy.Field, which brings its own grid."
            )
        inside = np.where(pupil > 0, radians.reshape(pupil.shape), 0)
        if not np.isfinite(inside).all():
            raise ValueError("phase must be finite inside the pupil.")
        return inside


def _checked_charge(charge: Any, mask: str) -> int:
    if charge not in (2, 4, 6, 8, -2, -4, -6, -8):
        raise ValueError(f"charge is {charge!r}; it must be 2, 4, 6 or 8, or for a scalar vortex also their negative.")
    if charge < 0 and mask == "vortex":
        raise ValueError(
            f"charge is {charge!r}, but a vector vortex has both signs at once. Give a positive charge, or "
            "mask='scalar_vortex' for a vortex like hcipy.VortexCoronagraph."
        )
    return int(charge)


def _metres(focal_length: Any) -> float | None:
    return None if focal_length is None else positive(focal_length, "focal_length", "m")


def _fractional_bandwidth(bandwidth: Any, wavelength: float | None) -> float:
    in_metres = {"m": 1 / wavelength} if wavelength else None
    fraction = number(bandwidth, "bandwidth (as a fraction of the wavelength)", 0, 0.4, "", in_metres)
    if 0 < fraction < 1e-5:
        raise ValueError(f"bandwidth is {fraction:g}, which looks like metres; give a fraction, or a Quantity.")
    return fraction
