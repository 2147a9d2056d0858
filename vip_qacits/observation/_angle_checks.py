"""Derotation angles, from whatever source, checked against what a sky can do."""

import math
from itertools import compress

import numpy as np
from scipy import ndimage

from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.instruments._pointing import Pointing, wrap_angle
from vip_qacits.observation._exposure import Exposure
from vip_qacits.observation._inventory import some_names
from vip_qacits.observation._raw_cube import RawCube

HEADERS = "the headers"  # as a source of angles
_TOLERANCE = 1.0  # degrees: precession and refraction stay below this
_SAME_POINTING = 0.2  # degrees, or 48 seconds of hour angle
_FEWEST = 5  # angles from which a trend can be told
_PAUSE = 3.0  # times the usual interval between frames
_LEAP = 10.0  # times the steps on either side; a transit at the zenith speeds up more gently


def _allowance(pointing: Pointing, seconds: float = 0.0) -> float:
    """Return by how many degrees an angle may miss the geometric one, if its time is uncertain by some seconds."""
    lag = pointing.lag + seconds
    return _TOLERANCE + float(np.nan_to_num(abs(pointing.advance(np.array([-lag, lag]))).max()))


def _agrees_with_neighbours(exposures: list[Exposure]) -> np.ndarray:
    """Say for each header whether its neighbours have its declination, and hour angles on the same clock."""
    places = np.array([(one.pointing.hour_angle_less_clock(one.timing), one.pointing.declination) for one in exposures])
    known = np.isfinite(places).all(axis=1)
    agree = np.zeros(len(exposures), bool)
    if known.sum() >= 3:
        places = np.unwrap(places[known], period=360, axis=0)
        misses = abs(wrap_angle(places - ndimage.median_filter(places, (5, 1), mode="mirror")))
        agree[known] = misses.max(axis=1) < _SAME_POINTING
    return agree


def corrections_from_pointing(frames: RawCube) -> np.ndarray:
    """Return what to add to each frame's angle where a header's parallactic angle is evidently wrong.

    That is so if its hour angle and declination give another, and the clock and most other headers bear those out.
    """
    pointings = [exposure.pointing for exposure in frames.exposures]
    remedy = "Check the headers, or give the angles in a file."
    turning = [one for one in frames.exposures if one.pointing.card and not one.pointing.sky_is_still]
    if lacking := [one for one in turning if math.isnan(one.pointing.parallactic)]:
        statement = f"There is no parallactic angle in {some_names(lacking)}, so it was computed from the pointing."
        warn(WarningRecord("parallactic_angle", statement, remedy))
    excess = np.array([pointing.excess for pointing in pointings])
    allowed = np.array([_allowance(pointing) for pointing in pointings])
    contradicted = abs(excess) > allowed
    sound = abs(excess) <= allowed
    replaced = np.zeros(len(pointings), bool)
    corrections = np.zeros(len(pointings))
    if sound.sum() > contradicted.sum():
        replaced = contradicted & _agrees_with_neighbours(frames.exposures)
        corrections[replaced] = np.median(excess[sound]) - excess[replaced]
    for chosen, outcome in ((replaced, "was replaced by theirs"), (contradicted & ~replaced, "was used as it stands")):
        if chosen.any():
            names = some_names(compress(frames.exposures, chosen))
            statement = (
                f"The parallactic angle in {names} is up to {abs(excess[chosen]).max():.1f} degrees from what the "
                f"hour angle and declination give, and {outcome}."
            )
            warn(WarningRecord("parallactic_angle", statement, remedy))
    return np.repeat(corrections, [exposure.count for exposure in frames.exposures])


def _geometric_angles(exposure: Exposure) -> np.ndarray:
    """Return the derotation angles, up to a constant, without trusting the header's parallactic angle; or NaN."""
    pointing = exposure.pointing
    if exposure.timing.timed and not isinstance(exposure.angles, ValueError):
        return exposure.angles - np.nan_to_num(pointing.excess)
    if exposure.timing.timed and not pointing.sky_is_still:  # the rotator is not known
        return pointing.geometric(exposure.timing.elapsed)
    return np.full(exposure.count, np.nan)


def _place(frames: RawCube, index: int) -> str:
    return f"frame {index} ({frames.files[index]})" if len(frames.paths) > 1 else f"frame {index}"


def _misses(angles: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return how far each angle is from the expected one, once their zeros agree."""
    differences = np.unwrap(angles - expected, period=360)
    return abs(wrap_angle(differences - np.median(differences)))


def _against_the_pointing(angles: np.ndarray, frames: RawCube, source: str) -> bool:
    """Point out angles that the headers contradict. Return whether the headers could judge them all."""
    expected = np.concatenate([_geometric_angles(exposure) for exposure in frames.exposures])
    # A log may give a frame's start or its end.
    allowed = frames.per_frame(lambda one: _allowance(one.pointing, one.timing.duration / one.count))
    known = np.flatnonzero(np.isfinite(expected))
    if len(known) < 2:
        return False
    misses = _misses(angles[known], expected[known])
    wrong = misses > allowed[known]
    if wrong.any():
        remedy = "Check their column, unit and order, or compute them with angles='header'."
        if (_misses(-angles[known], expected[known]) < allowed[known]).all():
            remedy = "They turn the wrong way: reverse their sign."
        statement = (
            f"{wrong.sum()} of the angles from {source} disagree with the headers' hour angle and declination, by up "
            f"to {misses.max():.1f} degrees at {_place(frames, known[misses.argmax()])}."
        )
        warn(WarningRecord("angles_disagree", statement, remedy))
    return len(known) == len(angles) or bool(wrong.any())


def _impossible_steps(angles: np.ndarray, times: np.ndarray, still: bool) -> np.ndarray:
    """Mark the steps between frames that run against the sky's turning, or that leap without time to do so.

    If the sky stood `still`, any step may be a new roll, unless the next one takes it back.
    """
    steps = np.diff(angles)
    large = abs(steps) > _TOLERANCE
    spikes = np.append(large[:-1] & large[1:] & (steps[:-1] * steps[1:] < 0), False)
    if still:
        return spikes
    trend = ndimage.median_filter(steps, 5, mode="mirror")
    backwards = large & (steps * trend < 0)
    beside = np.pad(abs(steps), 1, mode="reflect")
    leaps = large & (abs(steps) > _LEAP * np.maximum(beside[:-2], beside[2:]))
    if np.ptp(times) > 0:
        return (backwards | leaps | spikes) & (np.diff(times) <= _PAUSE * np.median(np.diff(times)))
    leaps[1:-1] = False  # without times, a leap forward may be a pause or a second roll, except at either end
    return backwards | leaps | spikes


def check_angles(angles: np.ndarray, frames: RawCube, source: str) -> None:
    """Warn of angles that no sky gives. `source` says where they were read, and is empty for the user's own array."""
    if source != HEADERS and _against_the_pointing(angles, frames, source or "the array"):
        return
    if len(angles) < _FEWEST:
        return
    still = all(exposure.pointing.sky_is_still for exposure in frames.exposures)
    if source and not still and not np.ptp(angles):
        statement = f"The angles from {source} are all {angles[0]:g} degrees, as if the field had not turned."
        remedy = "If the rotator tracked the pupil, give the parallactic angles, as in 'log.csv[PARANG]'."
        warn(WarningRecord("angles_still", statement, remedy))
    order = np.argsort(frames.times, kind="stable") if np.isfinite(frames.times).all() else np.arange(len(angles))
    ordered = np.unwrap(angles[order], period=360)
    impossible = _impossible_steps(ordered, frames.times[order], still)
    if impossible.any():
        worst = np.argmax(abs(np.diff(ordered)) * impossible)
        statement = (
            f"The angles from {source or 'the array'} jump by {ordered[worst + 1] - ordered[worst]:.1f} degrees at "
            f"{_place(frames, order[worst + 1])}, which the sky cannot do."
        )
        remedy = "Unless another night or rotator setting starts there, look for a missing value or rows out of order."
        warn(WarningRecord("angles_jump", statement, remedy))
