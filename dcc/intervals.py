"""95% confidence intervals of a mean."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from dcc.arrays import Array


class Estimate(NamedTuple):
    """A mean and the ends of its 95% interval, which one value alone does not have."""

    mean: float
    low: float | None
    high: float | None


def half_width(sample: Array) -> float:
    """Half of Student's t interval."""
    error = sample.std(ddof=1) / np.sqrt(len(sample))
    return float(stdtrit(len(sample) - 1, 0.975) * error)


def t_interval(values: ArrayLike) -> Estimate:
    """mean +- t(0.975, n - 1) * deviation / sqrt(n).

    A percentile bootstrap would be too narrow: of 5 values, it covers the mean 84% of the time.
    """
    sample = np.asarray(values, dtype=float)
    mean = float(sample.mean())
    if len(sample) < 2:
        return Estimate(mean, None, None)
    half = half_width(sample)
    return Estimate(mean, mean - half, mean + half)
