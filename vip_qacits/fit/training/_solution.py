"""What the training is given, one solution for its frames, and the model linearised about that solution."""

from dataclasses import dataclass

import numpy as np

from vip_qacits._warnings import UnusableFramesError
from vip_qacits.fit._given import Given
from vip_qacits.fit._resampler import Camera, Resampler, background_planes, project_out
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._components import Companions, companion_places, square
from vip_qacits.fit.model._coronagraph import Coronagraph
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import AMPLITUDES, BLUR, GEOMETRY, OPTICS, SHARED, TABLE, WAVEFRONT, Instrument
from vip_qacits.fit.model._templates import BESIDE_CORE, CORE, GLOW, IMAGE, MOVED_X, MOVED_Y, TEMPLATES, Mixture
from vip_qacits.frames._cutouts import Cutouts

# One frame's parameters. Its motion is a shift of the vortex and a turn of the pupil.
OWN_AMPLITUDES = slice(0, TEMPLATES)
TILT = slice(TEMPLATES, TEMPLATES + 2)
SHIFT = slice(TILT.stop, TILT.stop + 2)
TURN = SHIFT.stop
MOTION = slice(SHIFT.start, TURN + 1)

_MOST_PATTERNS = 6  # in which frames differ: their mean, two tilts, the jitter, and two squares of the tilt
_FAINT_PATTERN = 1e-7  # of the mean frame's power: single precision holds no fainter one


@dataclass(frozen=True, eq=False)
class Setup:
    """The `coronagraph`, the `camera` and the `sampling` as they were described, and what else was `given`."""

    coronagraph: Coronagraph
    camera: Camera
    sampling: float
    given: Given


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The frames to train on: their frame numbers, their `cutouts`, and what was given of their poses.

    Their images are divided by `unit`.
    """

    times: np.ndarray
    cutouts: Cutouts
    given_poses: np.ndarray
    unit: float
    given: Given

    @property
    def is_one_frame(self) -> bool:
        """Whether there is only one, which cannot tell what changes from what does not."""
        return len(self.times) == 1

    @property
    def pixel_noise(self) -> float:
        """The rms noise of a usual pixel, in the cube's units."""
        return float(np.median(self.cutouts.noise * self.cutouts.unit))


def lie_on_a_sky(cutouts: Cutouts) -> bool:
    """Say whether the background is brighter than what stands on it, as a thermal sky is. The mask then glows too."""
    return bool(np.median(cutouts.plane[:, 0] / cutouts.unit) > 1)


def choose_usable(resampler: Resampler, cutouts: Cutouts, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which frames and points to use: not the points that many frames lack, nor the frames that lack others."""
    limits = SETTINGS.registration
    known = resampler.region(cutouts, poses, slack=-1)[1]  # the outermost pixels have neighbours on one side only
    points = known.mean(axis=0) > limits.known_share
    if known[:, points].all(axis=1).mean() < 0.5:
        points = known.all(axis=0)
    if points.mean() < limits.least_points:
        raise UnusableFramesError(
            f"Only {points.mean():.0%} of the area around the vortex can be used: the rest is outside the "
            "frames, missing or saturated. Crop the frames less, or give the right vortex_xy."
        )
    return np.asarray(known[:, points].all(axis=1)), points


@dataclass(frozen=True, eq=False)
class Track:
    """Where the frames are `expected` [frame, 3], and by how much they `scatter` [3] about that.

    The scatter is in lambda/D and radians. `variance` is the error of the vortex's drift, in (lambda/D)^2.
    """

    expected: np.ndarray
    scatter: np.ndarray
    variance: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The parameters of the training frames.

    Attributes
    ----------
    instrument, resampler
        The optics, and the sampling and the points.
    shared : ndarray, shape (SHARED,)
        z: the parameters that all frames share.
    speckles : ndarray, shape (point,)
        s: what is static and not explained by those.
    amplitudes, tilt, poses : ndarray
        Each frame's own.
    track : Track
        The prior of the poses.
    """

    instrument: Instrument
    resampler: Resampler
    shared: np.ndarray
    speckles: np.ndarray
    amplitudes: np.ndarray
    tilt: np.ndarray
    poses: np.ndarray
    track: Track

    @property
    def flux(self) -> float:
        """The mean flux in the star's core."""
        return float(self.shared[AMPLITUDES] @ CORE)

    @property
    def phase(self) -> float:
        """The rms of the static aberrations on both sides of the mask together, in radians."""
        return float(np.linalg.norm(self.shared[WAVEFRONT]))

    @property
    def mean_star(self) -> np.ndarray:
        """The star's mean (x, y), in pixels."""
        return np.mean(self.poses[:, :2] + self.resampler.to_pixels(self.tilt, self.poses[:, 2]), axis=0)


class CachedTemplates:
    """The images that are slow to compute and change little, so that several rounds can share them.

    They are from the `fields` at these `points`, for a star at the tilt `centre` and these optical `terms`.

    Attributes
    ----------
    slopes : ndarray
        Those of the `DiffuseLight`.
    companions : Companions
    second_order, disk : ndarray, shape (point, point)
        The covariances of the light that an aberration makes on its own, and of a smooth circumstellar disk.
    open_flux : ndarray, shape (template,)
        What each template would have without the mask, in the window in which a PSF is measured.
    """

    def __init__(self, fields: Fields, points: np.ndarray, centre: np.ndarray, terms: np.ndarray) -> None:
        self._points = points
        self._centre = centre
        self._terms = terms
        diffuse = fields.diffuse_light()
        self._smooth = diffuse.images()
        self.slopes = diffuse.slopes()
        self.companions = Companions(fields.sources(companion_places()))
        self.second_order = fields.second_order_speckles()
        self.disk = self.companions.disk_covariance()
        self.open_flux = fields.open_flux()

    def serves(self, points: np.ndarray, centre: np.ndarray, terms: np.ndarray) -> bool:
        """Say whether the images are good enough for a solution that has moved on to these."""
        change = terms - self._terms
        shift = max(np.linalg.norm(points - self._points, axis=1).mean(), np.linalg.norm(centre - self._centre))
        return bool(
            shift < SETTINGS.minimum.stale_shift
            and np.linalg.norm(change[WAVEFRONT]) < SETTINGS.minimum.stale_phase
            and abs(change[TABLE.unit[OPTICS] == "D"]).max() < SETTINGS.minimum.stale_stop
        )

    def smooth_at(self, points: np.ndarray, centre: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the images of the `DiffuseLight` for points, a centre and terms that have changed a little."""
        smooth = self._smooth.copy()
        x, y = (points - self._points).T
        smooth[IMAGE, 0] -= x * smooth[MOVED_X, 0] + y * smooth[MOVED_Y, 0]
        smooth[IMAGE, 0] += np.tensordot(centre - self._centre, smooth[IMAGE, 1:], 1)
        slopes = self.slopes[1:]  # the first is the unocculted star's, which every round computes anew
        smooth[IMAGE, 0, : len(slopes)] += (terms - self._terms) @ slopes
        return smooth


class Linearised:
    """The frames in `data` and their model about a `solution`. What was `cached` is used again if it still serves.

    Attributes
    ----------
    observed, residual : ndarray, shape (frame, point)
        The frames I_i, and what the model leaves of them, r_i, up to a background plane.
    design : ndarray, shape (frame, parameter, point)
        The derivatives by each frame's own parameters.
    by_scale_and_blur : ndarray, shape (frame, 2, point)
        The derivatives by the logarithm of the sampling, and by the blur.
    derivatives : Derivatives
        Those of the star's core by the optical terms, for each pattern in which the frames differ. The first pattern
        is their mean.
    shares, slopes : ndarray, shapes (frame, part) and (part, term, point)
        Their product is each frame's derivative by the optical terms. The parts are the patterns, and the templates
        beside the core.
    brightness : ndarray, shape (frame,)
        f_i: each frame's core over the mean, which scales the static speckles.
    starlight, glow : ndarray, shape (point,)
        The two parts of the mean model.
    """

    def __init__(self, data: TrainingData, solution: Solution, cached: CachedTemplates | None = None) -> None:
        resampler = solution.resampler
        amplitudes = solution.amplitudes
        self.points = resampler.points
        self.planes = background_planes(self.points)
        self.observed = resampler.region(data.cutouts, solution.poses)[0] / data.unit

        centre = solution.tilt.mean(axis=0)
        fields = Fields(solution.instrument, self.points, centre)
        terms = solution.instrument.terms
        if cached is None or not cached.serves(self.points, centre, terms):
            cached = CachedTemplates(fields, self.points, centre, terms)
        self.cached = cached
        self.templates = templates = fields.templates(
            cached.smooth_at(self.points, centre, terms), solution.shared[BLUR]
        )

        self.mixture = templates.mixture(amplitudes, solution.tilt)
        by_tilt = [templates.images(templates.mixture(amplitudes, solution.tilt, axis)) for axis in (0, 1)]
        *by_motion, by_scale, by_blur = self.by_geometry(self.mixture)
        self.design = np.concatenate([templates.at(solution.tilt), np.stack([*by_tilt, *by_motion], axis=1)], axis=1)
        self.by_scale_and_blur = np.stack([by_scale, by_blur], axis=1)

        patterns = self._find_patterns()
        self._sensitivity = fields.sensitivity()
        self.derivatives = self._sensitivity.derivatives(patterns.T @ self.mixture.masked / len(patterns))
        self.shares = np.c_[patterns, amplitudes[:, BESIDE_CORE]]
        self.slopes = np.concatenate([self.derivatives.terms, cached.slopes])

        model = templates.images(self.mixture)
        self.glow = amplitudes[:, GLOW].mean(axis=0) @ self.design[0, GLOW]
        self.starlight = model.mean(axis=0) - self.glow
        core = (amplitudes @ CORE).clip(SETTINGS.flags.trace_of_star * solution.flux)
        self.brightness = core / core.mean()
        self.residual = project_out(self.planes, self.observed - model - np.outer(self.brightness, solution.speckles))

    def _find_patterns(self) -> np.ndarray:
        """Return [frame, pattern]: ones, and the principal components of how the frames differ, with unit rms."""
        # The unocculted star shows a change of tilt even where the mask nulls it.
        images = self.mixture.masked @ np.c_[self.templates.masked[IMAGE], self.templates.unmasked[IMAGE] / 10]
        power, vectors = np.linalg.eigh(square((images - images.mean(axis=0)).T))
        components = vectors[:, power > _FAINT_PATTERN * np.sum(images**2)][:, :-_MOST_PATTERNS:-1]
        return np.c_[np.ones(len(images)), components * np.sqrt(len(images))]

    def by_geometry(self, mixture: Mixture) -> np.ndarray:
        """Return [5, frame, point]: how a `mixture` changes as it moves in x and y, turns, grows, and is blurred."""
        image, moved_x, moved_y, blurred = self.templates.images(mixture, slice(None))
        x, y = self.points.T
        return np.array([moved_x, moved_y, x * moved_y - y * moved_x, x * moved_x + y * moved_y - 2 * image, blurred])

    def gradient(self, amplitudes: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the derivatives, by the shared parameters, of a sum over some images and their points.

        The images are of a star at the mean tilt with these `amplitudes` [image, template], and count with these
        `factors` [image, point].
        """
        mixture = self.templates.mixture(amplitudes, np.tile(self.templates.centre, (len(amplitudes), 1)))
        gradient = np.zeros(SHARED)
        gradient[OPTICS] = self._sensitivity.gradient(mixture.masked, factors)
        gradient[OPTICS] += np.einsum("tp,tkp->k", amplitudes[:, BESIDE_CORE].T @ factors, self.cached.slopes)
        gradient[GEOMETRY] = np.tensordot(self.by_geometry(mixture), factors, 2)
        return gradient

    @property
    def changing(self) -> np.ndarray:
        """The residuals less what they have in common."""
        return self.residual - np.outer(self.brightness, self.residual.mean(axis=0))
