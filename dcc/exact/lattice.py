"""Numbering the loads that agents can make, so that a use adds a whole number."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from operator import or_
from typing import NamedTuple, TypeAlias

import numpy as np

from dcc.arrays import Array

_Numbering: TypeAlias = tuple[float, Iterator[Array], Array]
"""The logarithm of how many loads it has, the loads of each digit, and the levels [N, M]."""


class Lattice(NamedTuple):
    """Uses whose `levels` sum to m make the load `loads[m]`. An agent makes one of M, or none.

    Where no exact numbering is affordable, sizes are rounded up to a common unit, and a use
    counts with only its `share` of its probability. That keeps each agent's mean load.
    """

    levels: Array  # [N, M]
    loads: Array  # [sum of the highest levels + 1]
    share: Array  # [N, M] its size, over the load of its level

    @classmethod
    def of(cls, sizes: Array, finest: int, points: int) -> "Lattice":
        """Exact if the `sizes` [N, M] have a common unit of at least 1 / `finest` of the largest,
        or if they are so few that there are at most `points` loads. Otherwise rounded to that unit.
        """
        common = common_unit(sizes, finest)
        unit = common or sizes.max() / finest
        levels = np.rint(sizes / unit).astype(np.int64)
        affordable = np.log(levels.max(1).sum() + 1 if common else points + 0.5)
        numberings = [_by_size(sizes)] + ([_by_agent(sizes)] if sizes.shape[1] > 1 else [])
        size, digits, places = min(numberings, key=lambda each: each[0])
        if size <= affordable:
            loads = np.zeros(1)
            for digit in digits:
                loads = (digit[:, None] + loads).ravel()
            return cls(places, loads, np.ones(sizes.shape))
        if not common:
            levels = np.ceil(sizes / unit * (1 - 1e-12)).astype(np.int64)
        share = np.ones(sizes.shape) if common else np.minimum(sizes / (levels * unit), 1)
        return cls(levels, unit * np.arange(levels.max(1).sum() + 1), share)

    @property
    def is_exact(self) -> bool:
        return bool((self.share == 1).all())

    def brackets(self) -> tuple["Lattice", "Lattice"]:
        """Two lattices whose loads lie below and above the true one, whoever the users are."""
        excess = ((1 - self.share) * self.loads[self.levels]).max(1).sum()
        lower = np.maximum(self.loads * self.share.min(), self.loads - excess)
        above = self._replace(share=np.ones_like(self.share))
        return above._replace(loads=lower), above

    def reachable(self) -> Array:
        """The loads that some set of agents makes, in order."""
        sums = 1  # bit m says that m is a sum of levels
        for levels in self.levels.tolist():
            sums = reduce(or_, (sums << level for level in set(levels)), sums)
        bits = np.frombuffer(sums.to_bytes(len(self.loads) // 8 + 1, "little"), np.uint8)
        return np.unique(self.loads[np.flatnonzero(np.unpackbits(bits, bitorder="little"))])


def _by_size(sizes: Array) -> _Numbering:
    """One digit for each size, which counts the agents that use it."""
    values, kind = np.unique(sizes, return_inverse=True)
    counts = np.bincount(np.append(kind[:, 0], kind[:, 1:][sizes[:, 1:] > sizes[:, :-1]]))
    digits = (value * np.arange(count + 1) for value, count in zip(values, counts, strict=True))
    return np.log(counts + 1).sum(), digits, np.cumprod(np.r_[1, counts[:-1] + 1])[kind]


def _by_agent(sizes: Array) -> _Numbering:
    """One digit for each agent, which says what it uses. Ties go to the other numbering."""
    rank = (np.diff(sizes, prepend=0) > 0).cumsum(1)
    digits = (np.unique(np.r_[0, own]) for own in sizes)
    places = np.cumprod(np.r_[1, rank[:-1, -1] + 1])[:, None] * rank
    return np.log(rank[:, -1] + 1).sum() + 1e-6, digits, places


def common_unit(weights: Array, finest: int) -> float | None:
    """The largest unit, at least 1 / `finest` of the heaviest, of which all are multiples."""
    values = np.unique(weights)
    ratios = (Fraction(x).limit_denominator(finest) for x in values[:64] / values[-1])
    unit = values[-1] / min(math.lcm(*(ratio.denominator for ratio in ratios)), finest)
    whole = np.allclose(np.rint(values / unit) * unit, values, rtol=1e-12, atol=0)
    return float(unit) if whole else None
