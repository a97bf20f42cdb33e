"""Numbering the loads that weighted agents can make, so that a use adds a whole number."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array


class Lattice(NamedTuple):
    """Agents whose `levels` sum to m make the load `loads[m]`.

    Where no exact numbering is affordable, weights are rounded up to a common unit, and an agent
    counts with only its `share` of its probability. That keeps each agent's mean load.
    """

    levels: Array  # [N]
    loads: Array  # [sum of levels + 1]
    share: Array  # [N] its weight, over the load of its level

    @classmethod
    def of(cls, weights: Array, finest: int, points: int) -> "Lattice":
        """Exact if the weights have a common unit of at least 1 / `finest` of the largest, or if
        they are so few that there are at most `points` loads. Otherwise rounded to that unit.
        """
        values, kind, counts = np.unique(weights, return_inverse=True, return_counts=True)
        common = common_unit(values, finest)
        unit = common or values[-1] / finest
        levels = np.rint(weights / unit).astype(np.int64)
        if np.log(counts + 1).sum() <= np.log(levels.sum() + 1 if common else points + 0.5):
            # One digit for each weight, which counts the users that have it.
            places, loads = np.cumprod(np.r_[1, counts[:-1] + 1]), np.zeros(1)
            for value, count in zip(values, counts, strict=True):
                loads = (value * np.arange(count + 1)[:, None] + loads).ravel()
            return cls(places[kind], loads, np.ones(len(weights)))
        if not common:
            levels = np.ceil(weights / unit * (1 - 1e-12)).astype(np.int64)
        share = np.ones(len(weights)) if common else np.minimum(weights / (levels * unit), 1)
        return cls(levels, unit * np.arange(levels.sum() + 1), share)

    @property
    def is_exact(self) -> bool:
        return bool((self.share == 1).all())

    def brackets(self) -> tuple["Lattice", "Lattice"]:
        """Two lattices whose loads lie below and above the true one, whoever the users are."""
        excess = (1 - self.share) @ self.loads[self.levels]
        lower = np.maximum(self.loads * self.share.min(), self.loads - excess)
        above = self._replace(share=np.ones_like(self.share))
        return above._replace(loads=lower), above

    def reachable(self) -> Array:
        """The loads that some set of agents makes, in order."""
        sums = 1  # bit m says that m is a sum of levels
        for level in self.levels.tolist():
            sums |= sums << level
        bits = np.frombuffer(sums.to_bytes(len(self.loads) // 8 + 1, "little"), np.uint8)
        return np.unique(self.loads[np.flatnonzero(np.unpackbits(bits, bitorder="little"))])


def common_unit(weights: Array, finest: int) -> float | None:
    """The largest unit, at least 1 / `finest` of the heaviest, of which all are multiples."""
    values = np.unique(weights)
    ratios = (Fraction(x).limit_denominator(finest) for x in values[:64] / values[-1])
    unit = values[-1] / min(math.lcm(*(ratio.denominator for ratio in ratios)), finest)
    whole = np.allclose(np.rint(values / unit) * unit, values, rtol=1e-12, atol=0)
    return float(unit) if whole else None
