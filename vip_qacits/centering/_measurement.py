"""What every method hands back for one channel, and the one pointing that several channels give."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vip_qacits._records import PerFrame
from vip_qacits._warnings import WarningRecord

# The warnings that leave no frame to be trusted.
_CONDEMNING = frozenset({"wrong_system", "large_aberration", "model_fails", "wrong_flux_scale"})


def condemns(warnings: Iterable[WarningRecord]) -> bool:
    """Say whether one of the `warnings` condemns its sequence, whose frames then all have POOR_FIT."""
    return any(warning.code in _CONDEMNING for warning in warnings)


@dataclass
class Readings(PerFrame):
    """The per-frame columns of a `Centering`."""

    tilt: np.ndarray
    vortex_xy: np.ndarray
    star_err: np.ndarray
    flags: np.ndarray
    jitter: np.ndarray
    leak: np.ndarray
    flux: np.ndarray
    misfit: np.ndarray
    pupil_angle: np.ndarray

    def star_xy(self, sampling: float) -> np.ndarray:
        """Return the star, in pixels, given the pixels per lambda/D of the tilts."""
        return self.vortex_xy + self.tilt * sampling


@dataclass
class Measurement:
    """Readings, their common error in pixels, what was found of the whole sequence, and the warnings."""

    readings: Readings
    star_sys_err: np.ndarray
    findings: dict[str, Any] = field(default_factory=dict)
    warnings: list[WarningRecord] = field(default_factory=list)
    sampling: float | None = None  # the unit of the tilts, in pixels, if it is not the one given


# Channels are said to disagree if their stars are further apart than this, in lambda/D, and than three error bars.
# Atmospheric dispersion and a slightly wrong sampling move them by less.
_DISAGREEMENT = 0.05


def combined(channels: list[Measurement | None], samplings: np.ndarray) -> Measurement:
    """Average the channels by their errors. Tilt and jitter are in the lambda/D of the mean sampling.

    A frame keeps its flags only if most channels have one. The channels see the same aberrations, so the errors
    are averaged rather than reduced. A channel without a star is None.
    """
    numbers, parts = zip(*((index, part) for index, part in enumerate(channels) if part is not None))
    if len(channels) == 1:
        return parts[0]
    own = samplings[list(numbers)]
    common = np.array([part.star_sys_err for part in parts])
    stack = {name: np.array([getattr(part.readings, name) for part in parts]) for name in vars(parts[0].readings)}
    scales = own / samplings.mean()
    stack["tilt"] *= scales[:, None, None]
    stack["jitter"] *= scales[:, None]
    flags = stack.pop("flags")
    bad = np.mean(flags != 0, axis=0) > 0.5
    precision = np.nan_to_num(1 / ((stack["star_err"] ** 2).mean(axis=2) + (common**2).mean(axis=1)[:, None]))
    used = (precision > 0) & (bad | (flags == 0))  # [channel, frame]

    # Weights that changed from frame to frame would turn the channels' own offsets into scatter.
    weights = precision.sum(axis=1) / np.maximum(np.count_nonzero(precision, axis=1), 1)
    with np.errstate(invalid="ignore"):
        shares = weights[:, None] * used / (weights @ used)
    means = {name: np.einsum("cn,cn...->n...", shares, np.nan_to_num(values)) for name, values in stack.items()}
    means |= {name: values[0] for name, values in stack.items() if np.isnan(values).all()}
    readings = Readings(**means, flags=np.where(bad, np.bitwise_or.reduce(flags), 0))

    warnings = [each.about(f"Channel {index}") for index, part in zip(numbers, parts) for each in part.warnings]
    warnings += [
        WarningRecord("empty_channel", f"Channel {index} shows no star, and was left out.")
        for index, part in enumerate(channels)
        if part is None
    ]

    stars = np.array([part.readings.star_xy(sampling) for part, sampling in zip(parts, own)])
    departures = np.nan_to_num(stars - readings.star_xy(samplings.mean())) * used[:, :, None]
    offsets = departures.sum(axis=1) / np.maximum(used.sum(axis=1), 1)[:, None]  # [channel, axis]
    if (abs(offsets) > np.fmax(3 * common, _DISAGREEMENT * samplings.mean())).any():
        warnings.append(
            WarningRecord(
                "channels_disagree",
                f"The channels' stars are up to {np.ptp(offsets, axis=0).max():.2f} pixels apart, and their mean was "
                "taken.",
                "Register the channels on each other first, or measure each on its own.",
                doubts_positions=True,
            )
        )
    error = np.maximum(weights @ common / weights.sum(), np.sqrt(weights @ offsets**2 / weights.sum()))
    each = [{"sampling": float(own), **(part.findings if part else {})} for part, own in zip(channels, samplings)]
    return Measurement(readings, error, {"channels": each}, warnings)
