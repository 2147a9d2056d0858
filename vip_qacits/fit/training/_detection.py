"""Finding the star in a sample of the frames, before there is a model of them.

The search needs only a few frames that are alike, since those have much the same pose and tilt. It takes the largest
such group at the brightest source. If that shows no star behind the mask, as sky frames and field stars do not, it goes
on to the next group and the next source.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from vip_qacits._warnings import NoStarError, UnusableFramesError
from vip_qacits.fit._given import Setup
from vip_qacits.fit._pose_search import Magnified
from vip_qacits.fit._resampler import Resampler, background_planes, project_out
from vip_qacits.fit._settings import TINY, Settings
from vip_qacits.fit.model._templates import GLOW
from vip_qacits.fit.training._solution import TrainingData, lie_on_a_sky
from vip_qacits.fit.training._starting_points import Proposal, Search
from vip_qacits.frames._cube import Cube, binned, spread
from vip_qacits.frames._peaks import strongest_peak

_DETECTION = Settings.Detection


@dataclass(frozen=True, eq=False)
class Sample:
    """The `frames` that are sampled from a `cube`, whose own frames are the means of `binning` of the sequence's.

    `given` [frame, 3] holds the poses of the whole sequence as far as they are known beforehand: what the user gave,
    the offsets of a dither, and zeros for the rest.
    """

    setup: Setup
    cube: Cube
    binning: int
    frames: np.ndarray
    given: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The middle of each of the `frames`, as a frame number of the sequence."""
        return np.minimum(self.frames * self.binning + (self.binning - 1) / 2, len(self.given) - 1)

    @property
    def given_poses(self) -> np.ndarray:
        """What was given of the poses of the `frames`."""
        return self.given[np.rint(self.times).astype(int)]

    def read(
        self, chosen: np.ndarray, poses: np.ndarray, resampler: Resampler
    ) -> tuple[TrainingData, Resampler, np.ndarray]:
        """Return the `chosen` frames at these `poses` for the training, the resampler of their points, and those kept.

        The points that many frames lack are left out, and so are the frames that lack any other.
        """
        cutouts = resampler.reader.read(self.cube, self.frames[chosen], poses)
        images, known = resampler.region(cutouts, poses, slack=-1)  # the outermost pixels have neighbours on one side
        points = known.mean(axis=0) > _DETECTION.known_share
        if known[:, points].all(axis=1).mean() < 0.5:
            points = known.all(axis=0)
        if points.mean() < _DETECTION.least_points:
            raise UnusableFramesError(
                f"Only {points.mean():.0%} of the area around the vortex can be used: the rest is outside the "
                "frames, missing or saturated. Crop the frames less, or give the right vortex_xy."
            )
        kept = np.flatnonzero(known[:, points].all(axis=1))
        chosen = chosen[kept]
        unit = np.ptp(images[kept][:, points].mean(axis=0))
        data = TrainingData(self.times[chosen], cutouts[kept], self.given_poses[chosen], unit, self.setup.given)
        return data, replace(resampler, points=resampler.points[points]), kept


@dataclass(frozen=True, eq=False)
class Detection:
    """A `group` of the `sample`'s frames, and the `proposals` for their mean image."""

    sample: Sample
    group: np.ndarray
    proposals: list[Proposal]
    may_be_sky: bool = False  # the frames show a glow, and differ by nothing but noise


def detect_stars(cube: Cube, setup: Setup) -> Iterator[Detection]:
    """Yield each place that may hold a star behind the mask. If the cube shows no source at all, raise an error."""
    sample = _follow_dithers(_choose_sample(cube, setup))
    saw_light = False
    for poses in _list_sources(sample):
        images, noise, on_a_sky = _read_regions(sample, poses)
        chosen = None
        for group in _group_frames(images):
            search = _prepare_search(sample, group, poses, images[group], noise[group])
            if not search:
                continue
            saw_light = True
            proposals, shows_mask = search.propose()
            is_glowing = proposals[0].amplitudes[GLOW].any() if shows_mask else on_a_sky  # a glow can hide the star
            if not (shows_mask or is_glowing):
                continue
            detection = Detection(sample, np.sort(group), proposals)
            if is_glowing and _differ_by_noise_alone(images[group], noise[group]):
                chosen = chosen or replace(detection, may_be_sky=len(group) > 2)  # a later group is preferred
            elif not chosen or len(group) > 1:
                chosen = detection
                break
        if chosen:
            yield from _split_places(chosen)
    if not saw_light:
        where = "anywhere" if setup.given.is_blind else "at vortex_xy, which is (x, y) and zero-based"
        raise NoStarError(
            f"No coronagraphic star was found in the cube {where}. Check that it holds a star behind the mask, and "
            "that the system and sampling are right. If the frames are raw, subtract the sky and divide by a flat "
            "field first."
        )


def _split_places(detection: Detection) -> Iterator[Detection]:
    """Yield the proposals at each place in turn, since fits that are far apart cannot share their pixels."""
    reach = _DETECTION.same_pixels * detection.sample.setup.sampling
    left = detection.proposals
    while left:
        near = [each for each in left if np.hypot(*(each.pose - left[0].pose)[:2]) < reach]
        yield replace(detection, proposals=near)
        left = [each for each in left if each not in near]


def _choose_sample(cube: Cube, setup: Setup) -> Sample:
    """Return a sample of the frames, in bins if the star is faint."""
    given = setup.given.poses(len(cube))
    samples = {}
    for binning in np.unique(np.minimum(_DETECTION.bins, len(cube))).tolist():
        bins = binned(cube, binning)
        count = _DETECTION.sample_frames if len(bins) > _DETECTION.whole_sequence else len(bins)
        sample = Sample(setup, bins, binning, spread(len(bins), count), given)
        images, noise, _ = _read_regions(sample, next(_list_sources(sample), sample.given_poses))
        samples[sample] = np.quantile(_signal_to_noise(images, noise), _DETECTION.brighter_frames)
        if samples[sample] > _DETECTION.enough_signal:
            return sample
    return next(sample for sample in samples if samples[sample] >= _DETECTION.good_bin * max(samples.values()))


def _list_sources(sample: Sample) -> Iterator[np.ndarray]:
    """Yield poses [frame, 3] on each of the brightest sources in turn."""
    setup = sample.setup
    poses = sample.given_poses
    if not setup.given.is_blind:
        yield poses
        return
    searched = spread(len(sample.frames), _DETECTION.searched_frames // 2)
    searched = np.union1d(searched, len(sample.frames) - 1 - searched)  # the same frames if their order is reversed
    spots: list = []

    def find_next_peak(index: int) -> tuple[np.ndarray, float]:
        dither = poses[index, :2]
        ignored = [spot + dither for spot in spots]
        place, strength = strongest_peak(sample.cube, sample.frames[index], setup.sampling, ignored)
        return place - dither, strength

    for _ in range(_DETECTION.most_sources):
        spot = _commonest_peak(list(map(find_next_peak, searched)))
        if spot is None:
            break
        spots.append(spot)
        yield poses + np.r_[spot, 0]


def _follow_dithers(sample: Sample) -> Sample:
    """Return the sample with each frame's offset, if the star is dithered by more than the search can follow."""
    setup = sample.setup
    if not setup.given.is_blind or sample.binning > 1:
        return sample
    peaks = [strongest_peak(sample.cube, frame, setup.sampling) for frame in sample.frames]
    usual = _commonest_peak(peaks)
    if usual is None:
        return sample

    def poses_at(spots: ArrayLike) -> np.ndarray:
        return np.pad(np.where(np.isfinite(spots), spots, usual), ((0, 0), (0, 1)))

    def relative_variance(poses: np.ndarray) -> float:
        images = _read_regions(sample, poses)[0]
        images /= abs(images).max() or 1
        return images.var(axis=0).mean() / (np.mean(images**2) + TINY)

    own = poses_at([spot for spot, _ in peaks])
    is_near = np.hypot(*(own[:, :2] - usual).T) < _DETECTION.other_place * setup.sampling
    if is_near.mean() >= _DETECTION.undithered:
        return sample
    if relative_variance(own) > _DETECTION.aligned * relative_variance(poses_at([usual] * len(own))):
        return sample
    every = poses_at([strongest_peak(sample.cube, frame, setup.sampling)[0] for frame in range(len(sample.cube))])
    return replace(sample, given=sample.given + every - every.mean(axis=0))


def _read_regions(sample: Sample, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the frames' fitting regions without their background, the noise of each, and whether they lie on a sky."""
    resampler = sample.setup.resampler(sample.setup.sampling)
    upright = poses * (1, 1, 0)
    cutouts = resampler.reader.read(sample.cube, sample.frames, upright)
    images, known = resampler.region(cutouts, upright)
    inside = known.any(axis=0)
    if not inside.any():
        return np.zeros_like(images), np.zeros(len(images)), False
    images = project_out(background_planes(resampler.points[inside]), images[:, inside])
    images[known[:, inside].mean(axis=1) < 0.5] = 0
    gain = np.sqrt(np.median(resampler.white_noise(cutouts, upright).diagonal()[inside]))
    return images, gain * cutouts.noise * cutouts.unit, lie_on_a_sky(cutouts)


def _prepare_search(
    sample: Sample, group: np.ndarray, poses: np.ndarray, images: np.ndarray, noise: np.ndarray
) -> Search | None:
    """Return the search of a `group` of frames with these `images` and `noise`; None if it shows nothing but noise."""
    # As few frames as will do are averaged, since a companion moves and would be smeared.
    counts = np.arange(1, len(group) + 1)
    noises = np.median(noise) / np.sqrt(counts)
    signals = _signal_to_noise(np.cumsum(images, axis=0) / counts[:, None], noises)
    if signals[-1] < _DETECTION.least_signal:
        return None
    last = np.argmax((signals > _DETECTION.clear_signal) | (counts == len(group)))
    averaged = np.sort(group[: last + 1])

    setup = sample.setup
    step = setup.step * setup.sampling
    reach = Settings.Search.radius * step + Settings.Search.furthest * setup.sampling
    reader = setup.reader(reach, setup.sampling * _DETECTION.finest_detail)
    centre = poses[averaged].mean(axis=0)
    cutouts = reader.read(sample.cube, sample.frames[averaged], np.tile(centre, (len(averaged), 1)))
    image = Magnified(reader, cutouts, centre[:2], reach, step)
    return Search(image, noises[last] / setup.sampling**2, poses[group].mean(axis=0), setup)


def _signal_to_noise(images: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the S/N of whatever `images` [image, point] hold beyond their noise."""
    unit = max(abs(images).max(), noise.max()) or 1.0  # so that no square overflows
    power = np.sum((images / unit) ** 2, axis=1)
    variance = np.maximum(np.square(noise / unit), np.finfo(float).eps * power) + TINY
    return np.sqrt((power / variance - _DETECTION.noise_margin * images.shape[1]).clip(0))


def _differ_by_noise_alone(images: np.ndarray, noise: np.ndarray) -> bool:
    """Say whether some frames are one image at several brightnesses, as sky frames are and a star's are not."""
    differences = project_out(images.mean(axis=0, keepdims=True), images)
    return np.median(np.mean(differences**2, axis=1) / (noise**2 + TINY)) < _DETECTION.sky_scatter**2


def _commonest_peak(peaks: list[tuple[np.ndarray, float]]) -> np.ndarray | None:
    """Return where most frames have their peak, apart from frames that have none to speak of."""
    strongest = np.sort([strength for _, strength in peaks])[-2:].min()  # but one, which may be a cosmic ray
    least = _DETECTION.weak_peak * strongest
    spots = np.array([spot for spot, strength in peaks if strength >= least and np.isfinite(spot).all()])
    return spots[cdist(spots, spots).sum(axis=1).argmin()] if len(spots) else None


def _group_frames(images: np.ndarray) -> Iterator[np.ndarray]:
    """Yield groups of frames that are alike, the largest first. Each starts with its most typical frame."""
    images = images / (abs(images).max() or 1)
    distance = cdist(images, images)
    left = np.arange(len(images))
    for _ in range(_DETECTION.most_groups):
        if not len(left):
            return
        among = np.sort(distance[np.ix_(left, left)], axis=1)
        typical = left[among[:, : len(left) // 2 + 1].sum(axis=1).argmin()]
        nearest = left[np.argsort(distance[typical, left], kind="stable")]
        # The nearest third shows how far frames of one group are apart. Frames of no light at all are all alike.
        usual = distance[typical, nearest[min(len(left) // 3 + 1, len(left) - 1)]]
        alike = nearest[distance[typical, nearest] <= _DETECTION.unlike * usual]
        yield alike[: np.clip(len(images) // 2, *_DETECTION.group_frames)]
        left = np.setdiff1d(left, alike)
