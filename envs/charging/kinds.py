"""A few kinds of car, so that one plan serves every session. A kind is a table of hazards.

Kinds of stay give the chance of leaving after each slot of the day. Kinds of need give the chance
of being full after each further unit of charge. Both are found like k-means, with a forecast's
expected log-likelihood in place of a distance.
"""

from typing import NamedTuple, Self

import numpy as np

from dcc.arrays import Array
from dcc.envs.charging.sessions import DAY

_ROUNDS = 25


class Exposure(NamedTuple):
    """For n forecasts and X places: the chance of ending at each, and of going on from it."""

    ends: Array
    passes: Array

    @classmethod
    def of(cls, chances: Array) -> Self:
        """From the `chances` [n, X] of ending at each place in turn."""
        return cls(chances, (1 - chances.cumsum(1)).clip(0))

    def by_slot(self, first: Array) -> "Exposure":
        """With steps since the `first` slots [n], over whole days, as slots."""
        turned = (np.arange(DAY) - first[:, None]) % DAY
        return Exposure(
            *(np.take_along_axis(x.reshape(len(x), -1, DAY).sum(1), turned, 1) for x in self)
        )

    def nearest(self, hazards: Array) -> Array:
        """Each forecast's kind, [n], among those with these `hazards` [M, X]."""
        return np.asarray(
            (self.ends @ np.log(hazards).T + self.passes @ np.log1p(-hazards).T).argmax(1)
        )


def clustered(exposure: Exposure, means: Array, count: int) -> Array:
    """The hazards [M, X] of at most `count` kinds, which begin as quantiles of the `means` [n]."""
    kind = np.argsort(np.argsort(means, kind="stable")) * count // len(means)
    overall = (exposure.ends.sum(0) + 0.01) / (exposure.ends.sum(0) + exposure.passes.sum(0) + 0.1)
    for _ in range(_ROUNDS):
        members = np.unique(kind)[:, None] == kind
        ends, passes = members @ exposure.ends, members @ exposure.passes
        hazards = ((ends + 0.1 * overall) / (ends + passes + 0.1)).clip(1e-5, 1 - 1e-5)
        kind = exposure.nearest(hazards)
    return np.asarray(hazards)
