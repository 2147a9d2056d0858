"""Statistics that outliers do not move."""

import numpy as np


def robust_spread(values: np.ndarray) -> np.ndarray:
    """Return the median absolute deviation along the first axis, scaled to a standard deviation."""
    return 1.4826 * np.median(abs(values - np.median(values, axis=0)), axis=0)
