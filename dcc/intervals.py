"""95% confidence intervals of a mean."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from dcc.arrays import Array

_RESAMPLES = 10_000


class Estimate(NamedTuple):
    """A mean and the ends of its 95% interval, which one value alone does not have."""

    mean: float
    low: float | None
    high: float | None


def half_width(sample: Array) -> float:
    """Half of Student's t interval."""
    error = sample.std(ddof=1) / np.sqrt(len(sample))
    return float(stdtrit(len(sample) - 1, 0.975) * error)


def bootstrap(values: ArrayLike) -> Estimate:
    """The percentile bootstrap of the mean. The same values always give the same interval."""
    sample = np.asarray(values, dtype=float)
    count = len(sample)
    if count < 2:
        return Estimate(float(sample.mean()), None, None)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    low, high = np.quantile(draws @ sample / count, [0.025, 0.975])
    return Estimate(float(sample.mean()), float(low), float(high))
