"""When a header's frames were taken, and where the telescope pointed meanwhile. What is not known is NaN."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

DAY = 86400.0  # seconds
MJD_ZERO = datetime(1858, 11, 17)
MJD_OF_1970 = 40587  # when computers' clocks start
_SIDEREAL_RATE = 360 / 86164.0905  # degrees of hour angle per second


def wrap_angle(angle: Any) -> Any:
    """Return degrees between -180 and 180."""
    return (angle + 180) % 360 - 180


def clock(mjd: float) -> str:
    """Return a modified Julian date as a date and time, or nothing if it is not one."""
    try:
        return f"{MJD_ZERO + timedelta(seconds=round(float(mjd) * DAY)):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError):
        return ""


@dataclass(frozen=True)
class Timing:
    """The times of the `count` consecutive frames that one header describes.

    Attributes
    ----------
    count : int
    written : float
        The modified Julian date at which the header took the telescope's pointing.
    day : float
        The same; or without a time of day, the start of that day.
    delay, duration : float
        Seconds from then to the start of the first frame, and from that to the end of the last.
    frame_seconds : float
        The seconds of light in each frame.
    timed : bool
        Whether the header spans all the frames, so that none has to be assumed to follow without a gap.
    stacked : bool
        Whether the frames were put together from many exposures, under the header of one.
    """

    count: int
    written: float
    day: float
    delay: float
    duration: float
    frame_seconds: float
    timed: bool
    stacked: bool

    @property
    def start(self) -> str:
        """`day` as ISO text in UTC: only the date, or nothing, if no more is known."""
        return clock(self.written).replace(" ", "T") or clock(self.day)[:10]

    @property
    def end(self) -> float:
        """The modified Julian date at which the last frame ended."""
        return self.day + (self.delay + self.duration) / DAY

    @property
    def fractions(self) -> np.ndarray:
        """The share of `duration` that has passed in the middle of each frame."""
        return (np.arange(self.count) + 0.5) / self.count

    @property
    def elapsed(self) -> np.ndarray:
        """The seconds from the header's pointing to the middle of each frame."""
        return self.delay + self.fractions * self.duration

    @property
    def times(self) -> np.ndarray:
        """The modified Julian date of the middle of each frame."""
        return np.full(self.count, np.nan) if self.stacked else self.written + self.elapsed / DAY


@dataclass(frozen=True)
class Pointing:
    """A header's pointing, in degrees.

    Attributes
    ----------
    hour_angle, declination, latitude : float
    lag : float
        The seconds by which the hour angle may be off.
    card : str
        The card with the parallactic angle, if the derotation angles rest on it.
    parallactic, parallactic_end : float
        That angle when the header was written, and at the end of the exposure.
    sky_is_still : bool
        Whether the sky stood still on the detector: in space, or because the rotator tracked the field.
    """

    hour_angle: float
    declination: float
    latitude: float
    lag: float
    card: str = ""
    parallactic: float = math.nan
    parallactic_end: float = math.nan
    sky_is_still: bool = False

    def geometric(self, seconds: Any) -> Any:
        """Return the parallactic angle that the hour angle and declination give, some seconds after the header."""
        hour = np.radians(self.hour_angle + _SIDEREAL_RATE * seconds)
        star = math.radians(self.declination)
        site = math.radians(self.latitude)
        return np.degrees(np.arctan2(np.sin(hour), math.tan(site) * math.cos(star) - math.sin(star) * np.cos(hour)))

    def advance(self, seconds: Any) -> Any:
        """Return how far the parallactic angle moves in some seconds."""
        return wrap_angle(self.geometric(seconds) - self.geometric(0))

    def hour_angle_less_clock(self, timing: Timing) -> float:
        """Return what stays the same in all headers of one star."""
        return self.hour_angle - _SIDEREAL_RATE * DAY * timing.written

    @property
    def excess(self) -> float:
        """The header's parallactic angle less the geometric one, if the derotation angle rests on it."""
        return math.nan if self.sky_is_still else float(wrap_angle(self.parallactic - self.geometric(0)))

    def parallactic_angles(self, timing: Timing) -> np.ndarray:
        """Return the parallactic angle in the middle of each frame."""
        start = self.geometric(0) if math.isnan(self.parallactic) else self.parallactic
        if math.isnan(start):
            raise ValueError(f"there is no number in {self.card}")
        advance = self.advance(timing.elapsed)
        change = wrap_angle(self.parallactic_end - start)
        if math.isfinite(change):
            # The two ends include the overheads. The sky's geometry adds only the curvature between them.
            curvature = np.nan_to_num(advance - timing.fractions * self.advance(timing.duration))
            return start + timing.fractions * change + curvature
        if timing.count > 1 and not (np.isfinite(advance).all() and timing.duration):
            raise ValueError(
                f"there are {timing.count} frames but one {self.card}, and no hour angle, declination or exposure "
                "time with which to follow it"
            )
        return start + np.nan_to_num(advance)
