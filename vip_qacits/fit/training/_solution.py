"""What the training is given, one solution for its frames, and the model linearised about that solution."""

from dataclasses import dataclass

import numpy as np

from vip_qacits.fit._given import Given
from vip_qacits.fit._resampler import Resampler, background_planes, project_out
from vip_qacits.fit._settings import ROUNDING, Settings
from vip_qacits.fit.model._components import Companions, companion_places, disk_correlations, square
from vip_qacits.fit.model._long_exposure import Fields, open_flux
from vip_qacits.fit.model._parameters import AMPLITUDES, BLUR, OPTICS, TABLE, WAVEFRONT, Instrument
from vip_qacits.fit.model._templates import CORE, GLOW, IMAGE, MASKED, MOVED_X, MOVED_Y, TEMPLATES, UNMASKED, Templates
from vip_qacits.frames._cutouts import Cutouts

# One frame's parameters. Its motion is a shift of the vortex and a turn of the pupil.
OWN_AMPLITUDES = slice(0, TEMPLATES)
TILT = slice(TEMPLATES, TEMPLATES + 2)
SHIFT = slice(TILT.stop, TILT.stop + 2)
TURN = SHIFT.stop
MOTION = slice(SHIFT.start, TURN + 1)

_MOST_PATTERNS = 6  # in which frames differ: their mean, two tilts, the jitter, and two squares of the tilt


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
    def correlation_time(self) -> float:
        """Tau: how many of the frames count as one."""
        count = len(self.times)
        return max(count / Settings.Covariance.most_independent, min(count, Settings.Covariance.speckle_lifetime))


def pixel_noise(cutouts: Cutouts) -> float:
    """Return the rms noise of a usual pixel, in the cube's units."""
    return np.median(cutouts.noise * cutouts.unit)


def lie_on_a_sky(cutouts: Cutouts) -> bool:
    """Say whether the background is brighter than what stands on it, as a thermal sky is. The mask then glows too."""
    return np.median(cutouts.plane[:, 0] / cutouts.unit) > 1


@dataclass(frozen=True, eq=False)
class Track:
    """Where the frames are `expected` [frame, 3], and by how much they `scatter` [3] about that.

    The scatter is in lambda/D and radians. `variance`, in (lambda/D)^2, is the error of the vortex's drift, or that of
    a scatter that the noise may hide.
    """

    expected: np.ndarray
    scatter: tuple = (0, 0, 0)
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
        return self.shared[AMPLITUDES] @ CORE

    @property
    def mean_star(self) -> np.ndarray:
        """The star's mean (x, y), in pixels."""
        return np.mean(self.poses[:, :2] + self.resampler.to_pixels(self.tilt, self.poses[:, 2]), axis=0)


class CachedTemplates:
    """The images of some `fields` that are slow to compute and change little, so that several rounds can share them.

    Attributes
    ----------
    companions : Companions
    second_order, disks : ndarray, shape (point, point), and a list of such
        The covariances of the light that an aberration makes on its own, and of a smooth disk and of rings.
    open_flux : ndarray, shape (template,)
        What each template would have without the mask, in the window in which a PSF is measured.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._diffuse = fields.diffuse_light()
        sources = fields.sources(companion_places())
        self.companions = Companions(sources)
        self.second_order = fields.second_order_speckles()
        self.disks = [sources.T @ correlation @ sources for correlation in disk_correlations()]
        self.open_flux = open_flux(fields.instrument)

    def serves(self, fields: Fields) -> bool:
        """Say whether the images are good enough for other `fields`."""
        change = fields.instrument.terms - self._fields.instrument.terms
        shift = np.linalg.norm(fields.points - self._fields.points, axis=1).mean()
        return bool(
            max(shift, np.linalg.norm(fields.centre - self._fields.centre)) < Settings.Minimum.stale_shift
            and np.linalg.norm(change[WAVEFRONT]) < Settings.Minimum.stale_phase
            and abs(change[TABLE.unit[OPTICS] == "D"]).max() < Settings.Minimum.stale_stop
        )

    def templates(self, fields: Fields, blur: float = 0.0) -> Templates:
        """Return the templates of other `fields`, with the halos and the glow moved to their points."""
        diffuse = self._diffuse.copy()
        x, y = (fields.points - self._fields.points).T
        diffuse[IMAGE] -= x * diffuse[MOVED_X] + y * diffuse[MOVED_Y]
        return fields.templates(diffuse, blur)


class Linearised:
    """The frames in `data` and their model about a `solution`. What was `cached` is used again if it still serves.

    Attributes
    ----------
    observed, residual, changing : ndarray, shape (frame, point)
        The frames I_i; what the model leaves of them, r_i, up to a background plane; and that less its mean.
    design : ndarray, shape (frame, parameter, point)
        The derivatives by each frame's own parameters.
    by_geometry, by_scale_and_blur : ndarray, shapes (5, row, point) and (2, frame, point)
        How the templates' table changes as the image moves in x and y, turns, grows and is blurred; and how the frames
        change with the last two.
    patterns, derivatives : ndarray, shape (frame, pattern), and Derivatives
        The few ways in which the frames differ, of which the first is their mean; and the derivatives of each by the
        optical terms. Only the star's core is taken to change with those.
    brightness : ndarray, shape (frame,)
        f_i: each frame's core over the mean, which scales the static speckles.
    starlight, glow : ndarray, shape (point,)
        The two parts of the mean model.
    floor : float
        The variance of the tables' errors at each point, below which nothing can be told.
    """

    def __init__(self, data: TrainingData, solution: Solution, cached: CachedTemplates | None = None) -> None:
        self.data = data
        self.solution = solution
        amplitudes = solution.amplitudes
        self.points = solution.resampler.points
        self.planes = background_planes(self.points)
        self.observed = solution.resampler.region(data.cutouts, solution.poses)[0] / data.unit

        fields = Fields(solution.instrument, self.points, solution.tilt.mean(axis=0))
        self.cached = cached if cached and cached.serves(fields) else CachedTemplates(fields)
        self.templates = templates = self.cached.templates(fields, solution.shared[BLUR])
        image, moved_x, moved_y, blurred = templates.table
        x, y = self.points.T
        turned = x * moved_y - y * moved_x
        self.by_geometry = np.array(
            [moved_x, moved_y, turned, x * moved_x + y * moved_y - 2 * image, blurred], np.float32
        )

        mixture = templates.mixture(amplitudes, solution.tilt)
        by_motion, self.by_scale_and_blur = np.split(mixture @ self.by_geometry, [3])
        by_pose = np.r_[templates.by_tilt(amplitudes, solution.tilt), by_motion]
        self.design = np.concatenate([templates.at(solution.tilt), by_pose.swapaxes(0, 1)], axis=1)
        self.patterns = _find_patterns(mixture[:, MASKED], image)
        self.derivatives = fields.derivatives(self.patterns.T @ mixture[:, MASKED] / len(mixture))

        model = mixture @ image
        self.glow = amplitudes[:, GLOW].mean(axis=0) @ self.design[0, GLOW]
        self.starlight = model.mean(axis=0) - self.glow
        core = (amplitudes @ CORE).clip(Settings.Flags.trace_of_star * solution.flux)
        self.brightness = core / core.mean()
        self.residual = project_out(self.planes, self.observed - model - np.outer(self.brightness, solution.speckles))
        self.changing = self.residual - np.outer(self.brightness, self.residual.mean(axis=0))

        star_peak = solution.flux * image[UNMASKED].max()
        # That of the frames and not of the model, or a solution could gain by calling the starlight speckles.
        peak = np.ptp(project_out(self.planes, self.observed.mean(axis=0)))
        self.floor = (Settings.Covariance.table_accuracy * peak) ** 2 + (
            Settings.Covariance.null_depth * star_peak
        ) ** 2

    def share_of_starlight(self, image: np.ndarray) -> float:
        """Return the rms of an image over that of the starlight, both without a background plane."""
        rms, starlight = project_out(self.planes, np.array([image, self.starlight])).std(axis=1)
        return rms / max(starlight, np.sqrt(self.floor))


def _find_patterns(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return [frame, pattern]: ones, and the principal components of how the frames differ, with unit rms.

    The frames are these `weights` [frame, tabulated tilt] on the point source of a `table`.
    """
    # The unocculted star shows a change of tilt even where the mask nulls it.
    images = weights @ np.c_[table[MASKED], table[UNMASKED] / 10]
    power, vectors = np.linalg.eigh(square((images - images.mean(axis=0)).T))
    components = vectors[:, power > ROUNDING**2 * np.sum(images**2)][:, :-_MOST_PATTERNS:-1]
    return np.c_[np.ones(len(images)), components * np.sqrt(len(images))]
