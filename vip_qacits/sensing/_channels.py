"""One pointing per frame from the channels of a spectral cube."""

import numpy as np

from vip_qacits.sensing._measurement import Measurement, Readings


def combined(parts: list[Measurement], samplings: np.ndarray) -> Measurement:
    """Average the channels by their errors. Tilt and jitter are in the lambda/D of the mean sampling.

    A frame keeps its flags only if most channels have one. The channels see the same aberrations, so the errors
    are averaged rather than reduced.
    """
    if len(parts) == 1:
        return parts[0]
    stack = {name: np.array([getattr(part.readings, name) for part in parts]) for name in vars(parts[0].readings)}
    scale = samplings / samplings.mean()
    stack["tilt"] *= scale[:, None, None]
    stack["jitter"] *= scale[:, None]
    flags = stack.pop("flags")
    bad = np.mean(flags != 0, axis=0) > 0.5
    common = np.array([part.star_sys_err for part in parts])
    weights = np.nan_to_num(1 / ((stack["star_err"] ** 2).mean(axis=2) + (common**2).mean(axis=1)[:, None]))
    # Weights that changed from frame to frame would turn the channels' own offsets into scatter.
    used = (weights > 0) & (bad | (flags == 0))
    steady = weights.sum(axis=1) / np.maximum(np.count_nonzero(weights, axis=1), 1)
    weights = steady[:, None] * used
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=0)
    means = {name: np.einsum("cn,cn...->n...", weights, np.nan_to_num(values)) for name, values in stack.items()}
    means |= {name: values[0] for name, values in stack.items() if np.isnan(values).all()}
    readings = Readings(**means, flags=np.where(bad, np.bitwise_or.reduce(flags), 0))
    doubts = [f"Channel {index}: {doubt}" for index, part in enumerate(parts) for doubt in part.doubts]
    findings = {
        "channels": [{"sampling": float(sampling), **part.findings} for part, sampling in zip(parts, samplings)]
    }
    return Measurement(readings, steady @ common / steady.sum(), findings, doubts)
