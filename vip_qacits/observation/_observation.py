"""`Observation`: a night's files as a cube, and all that they tell the fit."""

import dataclasses
import math
import warnings
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vip_qacits._arguments import positive
from vip_qacits._warnings import WarningRecord, recorded_warnings, warn
from vip_qacits.frames._cube import LazyCube, spread
from vip_qacits.instruments._systems import get_optics, get_system
from vip_qacits.observation._array_files import arrays_in, named
from vip_qacits.observation._calibration import CalibratedCube, Calibration
from vip_qacits.observation._detector import median_of
from vip_qacits.observation._frame_file import FrameFile
from vip_qacits.observation._groups import Group, group_files
from vip_qacits.observation._raw_cube import RawCube
from vip_qacits.optics._optics import Optics, sampling_of

if TYPE_CHECKING:
    from vip_qacits.centering._centering import Centering
    from vip_qacits.observation._glow import Glow, Spot
    from vip_qacits.optics._system import VortexSystem

_VAGUE_GLOW = 0.03  # lambda/D: with a larger error, the glow marks the vortex worse than the star's image does
_SAME_SCALE = 0.02  # relative; MIRI's three bands differ by half of this
_SAMPLE_FILES = 8  # whose headers stand for all
_NO_GLOW = WarningRecord(
    "no_glow",
    "The sky frames show no clear glow of the vortex, so it is to be found from the star.",
    "A flat field and a dark, if they were not given, would make the glow clearer.",
)


def _wavelengths(header: Any, count: int) -> np.ndarray | None:
    """Return the wavelength of each plane of a spectral cube in metres, if the header gives them."""
    from astropy import units
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"):
        try:
            axis = WCS(header).sub([3])
            values = axis.wcs_pix2world(np.arange(count), 0)[0] * axis.wcs.cunit[0]
            metres = values.to_value("m", units.spectral())
        except (ValueError, TypeError, KeyError, MemoryError):  # wcslib raises the last for an axis it cannot split off
            return None
    return metres if "CRVAL3" in header and (metres > 0).all() else None


def _read_errors(file: FrameFile) -> np.ndarray | None:
    found = [item for item in named(arrays_in(file.path), "ERR") if item.shape[-2:] == file.frame_shape]
    return found[0].data.whole() if found else None


class Observation:
    """A sequence of frames on disk and what is known of them, as `read_observation` returns it.

    Attributes
    ----------
    cube : array-like, shape (n, y, x)
        The frames. They are read and calibrated as the cube is indexed, so ``cube[0]`` costs one frame and
        ``numpy.asarray(cube)`` loads them all. Integers come out as float32.
    raw : array-like
        The same frames without calibration. Pixels that a file's own mask marks are NaN. Its ``paths`` are the files.
    target : str
        The target's name, if the headers give it.
    angles : ndarray of shape (n,), or None
        VIP's derotation angles, in degrees.
    angle_source : str
        Where they were read, with the column if it was a table.
    north_offset : float
        The degrees that were added to them.
    true_north : bool
        Whether they include a calibration of true north: the instrument's own, or a ``north_offset``.
    files : ndarray of str, shape (n,)
        The name of each frame's file.
    times : ndarray, shape (n,)
        The middle of each exposure, as a modified Julian date (UTC); NaN where the header does not tell.
    exposure : ndarray, shape (n,)
        The seconds of light in each frame; NaN where the header does not tell.
    pupil_angle : ndarray of shape (n,), or None
        The pupil's angle on the detector as the headers give it, in degrees from +x towards +y. It changes from
        frame to frame if the rotator tracked the field. The fit takes it as a starting point.
    system : VortexSystem
        The coronagraph that was given, or else the preset that the header calls for. Without either, asking for it
        raises a ValueError that says what the header lacks.
    vortex_xy : ndarray of shape (2,), or None
        The vortex in zero-based pixels, from its glow in the mean sky frame. It is None, with a warning, if the glow
        is absent or less precise than 0.03 lambda/D, since the star then marks the vortex better.
    header : astropy.io.fits.Header
        That of the first file.
    mean_sky : ndarray or None
        The mean of the sky frames, with dark and flat applied.
    mirrored : bool
        Whether the frames were flipped in x, because the detector mirrors the sky. All positions are then in the
        flipped frames.
    history : list of str
        What is done to the frames as they are read, and with which files.
    warnings : list of str
        The warnings that reading the files gave. They become part of the centering's.
    """

    def __init__(
        self, raw: RawCube, cube: LazyCube, angles: Any = None, system: Any = None, mean_sky: Any = None
    ) -> None:
        self.raw = raw
        self.cube = cube
        self.angles = angles
        self.mean_sky = mean_sky
        self.files = raw.files
        self.times = raw.times
        self.header = raw.header
        self.mirrored = raw.mirrored
        self.exposure = raw.per_frame(lambda exposure: exposure.timing.frame_seconds)
        self.angle_source = ""
        self.north_offset = 0.0
        self.true_north = False
        self.history: list[str] = []
        self.warnings: list[WarningRecord] = []
        # For the rest of the package: the group of the most frames, how they are calibrated, and the PSF beside them.
        self.group: Group = group_files(raw.sources[:1])[0]
        self.calibration = Calibration(raw, {})
        self.psf_files: list[str] = []
        self._system = system
        pupil: list[Any] = [exposure.pupil_angles for exposure in raw.exposures]
        is_known = all(isinstance(angles, np.ndarray) and np.isfinite(angles).all() for angles in pupil)
        self.pupil_angle = np.unwrap(np.concatenate(pupil), period=360) if is_known else None
        self.target = self.group.target
        cube.frame_labels = {"files": self.files, "times": self.times}
        cube.pupil_angle = self.pupil_angle

    def __len__(self) -> int:
        return len(self.files)

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.cube.shape[-2:]))
        angles = "without angles" if self.angles is None else "with angles"
        return f"<Observation of {len(self)} frames of {size} pixels in {len(self.raw.paths)} files, {angles}>"

    @cached_property
    def system(self) -> "VortexSystem":
        """The coronagraph."""
        return get_system(self._optics)

    @cached_property
    def _optics(self) -> Optics:
        if self._system is not None:
            return get_optics(self._system)
        exposure = self.group.fullest
        if isinstance(exposure.system, ValueError):
            raise exposure.system
        return get_optics(exposure.system, **exposure.system_changes)

    @property
    def optics(self) -> Optics:
        """The numbers and images of `system`, which for a preset are at hand without loading HCIPy."""
        return get_optics(vars(self).get("system") or self._optics)

    @cached_property
    def vortex_xy(self) -> np.ndarray | None:
        """The vortex, from its glow."""
        glow = clear_glow(self, None)
        return glow.xy if glow else None

    def _sample_files(self) -> list[FrameFile]:
        return [self.raw.sources[index] for index in spread(len(self.raw.sources), _SAMPLE_FILES)]

    def _add_evidence(self, options: dict[str, Any], optics: Optics, rotation: float | None) -> None:
        """Add to some `options` of `estimate_centering` those that the files give, and that they leave open."""
        sampling = options.get("sampling")
        if sampling is None and self.raw.sources[0].spectral:
            wavelengths = _wavelengths(self.header, len(self.raw))
            if wavelengths is not None and optics.wavelength and optics.sampling:
                options["sampling"] = optics.sampling * wavelengths / optics.wavelength
            else:
                statement = "The wavelengths of the channels are not known, so all got one sampling."
                warn(WarningRecord("no_wavelengths", statement, "Give each with sampling=.", doubts_positions=True))
        if "pupil_angle" not in options and rotation is not None:
            change = 0.0 if self.pupil_angle is None else self.pupil_angle - self.pupil_angle.mean()
            options["pupil_angle"] = rotation + change
        instrument = self.group.first.instrument
        errors = [instrument.pixel_error(self.header, partial(_read_errors, file)) for file in self._sample_files()]
        if (noise := median_of(np.array(errors))) > 0:
            options.setdefault("noise", noise)
        wants_glow = options.get("vortex_xy") is None and "glow" not in options
        if wants_glow and (glow := _measure_glow(self, optics, sampling)):
            options["glow"] = glow.rows

    def _facts(self, centering: "Centering") -> dict[str, Any]:
        """Return what later steps must know of the files, as parameters of their centering."""
        subtracted = "sky" in self.calibration.applied or self.group.first.background_subtracted
        if not subtracted and self.calibration.sky_is_gone:  # the pixels belie the header
            subtracted = None
        facts: dict[str, Any] = {"mirrored": self.mirrored, "background_subtracted": subtracted}
        if self.angles is not None:
            facts["north"] = {"offset": self.north_offset, "true_north": self.true_north}
        matrices = [self.group.first.instrument.pixel_matrix(file.header()) for file in self._sample_files()]
        if all(matrix is not None for matrix in matrices):
            matrix = np.mean(np.array(matrices), axis=0)
            # Frames that were resampled may have kept the WCS of the originals.
            if math.isclose(math.sqrt(np.linalg.det(matrix)), centering.pixel_scale or 0, rel_tol=_SAME_SCALE):
                facts["pixel_matrix"] = matrix.tolist()
        return facts

    def estimate_centering(self, *, rotation: float | None = None, **options: Any) -> "Centering":
        """Find the star in every frame, with all that the files tell.

        This is `vip_qacits.estimate_centering` on `cube`, with this observation's `system` and `pupil_angle`. The
        glow in each set of sky frames is given as ``glow``, MIRI's errors as ``noise``, and the wavelengths of
        spectral files as ``sampling``. Saturated pixels are recognised before calibration, which would hide them.

        Parameters
        ----------
        rotation : float, optional
            The pupil's mean angle on the detector, in degrees. It replaces that of the headers, whose change through
            the night stays. By default it is the system's, if that is not zero.
        **options
            Any other arguments of `vip_qacits.estimate_centering`, or other values for these. ``glow=None`` leaves
            the glow out. ``saturation`` is in raw counts, and ``reference`` may be another `Observation`.

        Returns
        -------
        Centering
            With each frame's file and time, and with the warnings from reading the files before its own.
        """
        from vip_qacits._estimate import estimate_centering

        optics = get_optics(options.pop("system")) if "system" in options else self.optics
        if rotation is None and optics.rotation and self.pupil_angle is not None:
            rotation = optics.rotation
        with recorded_warnings() as doubts:
            self._add_evidence(options, optics, rotation)
        reference = options.get("reference")
        if isinstance(reference, Observation):
            own, other = self.group.band, reference.group.band
            if own and other and own != other:
                raise ValueError(f"The reference was taken through {other}, but the target through {own}. Match them.")
            doubts += reference.warnings
            reference = options["reference"] = reference.cube
        if isinstance(reference, CalibratedCube):
            options["reference"] = reference.for_measuring(None)[0]

        cube = self.cube
        saturation = options.get("saturation")
        if saturation is not None:
            saturation = positive(getattr(saturation, "value", saturation), "saturation")
        if isinstance(cube, CalibratedCube):
            cube, options["saturation"] = cube.for_measuring(saturation)

        found = estimate_centering(cube, optics, **options)
        parameters = {**found.parameters, "saturation": saturation, **self._facts(found)}
        if options.get("glow") is not None:
            parameters["glow_seen"] = np.asarray(options["glow"], float).tolist()
        distinct = tuple(dict.fromkeys([*self.warnings, *doubts, *found.warnings]))
        return dataclasses.replace(found, files=self.files, times=self.times, parameters=parameters, warnings=distinct)


def _measure_glow(night: Observation, optics: Optics, sampling: float | None, clear: bool = False) -> "Glow | None":
    """Measure the glow in any skies. If it must be `clear`, it must mark the vortex better than the star would.

    A four-quadrant mask glows along its edges, which marks no point.
    """
    from vip_qacits.observation._glow import measure_glow

    if night.calibration.sky is None or optics.mask == "fqpm":
        return None
    sampling = sampling_of(optics, sampling)
    glow = measure_glow(night.cube, night.calibration, night.calibration.sky, optics, sampling)
    if glow is None or (clear and np.hypot(*glow.mean.error) > _VAGUE_GLOW * sampling):
        warn(_NO_GLOW)
        return None
    return glow


def clear_glow(night: Observation, sampling: float | None) -> "Spot | None":
    """Return the glow in an observation's mean sky, if it is clear."""
    glow = night.calibration.sky and _measure_glow(night, night.optics, sampling, clear=True)
    return glow.mean if glow else None
