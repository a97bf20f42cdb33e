"""Finding the agents whose numbers are all equal, so that work is done once for each sort."""

from typing import NamedTuple, Self

import numpy as np

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.seeding import substream

FEW = 256
"""Up to so many agents, each is handled by itself."""


class Alike(NamedTuple):
    """N agents in C sorts, which are in the order of their first members."""

    leaders: Array  # [C] those members
    sort: Array  # [N]
    counts: Array  # [C]

    @classmethod
    def of(cls, *traits: Array) -> Self:
        """By the bits of all `traits` [N, ...]."""
        digests = np.zeros(len(traits[0]), np.uint64)
        for trait in traits:
            wide = np.ascontiguousarray(trait, float if trait.itemsize < 4 else None)
            _digest(wide.reshape(len(wide), -1).view(np.uint32), digests)
        _, first, sort = np.unique(digests, return_index=True, return_inverse=True)
        return cls(*np.unique(first[sort], return_inverse=True, return_counts=True))

    @classmethod
    def none(cls, agents: int) -> Self:
        return cls(np.arange(agents), np.arange(agents), np.ones(agents, np.int64))

    @property
    def any(self) -> bool:
        """Whether any two agents are alike."""
        return len(self.leaders) < len(self.sort)

    def led(self, values: Array) -> Array:
        """`values` [N, ...], with each agent's replaced by its leader's."""
        return values[self.leaders[self.sort]] if self.any else values

    def sum(self, values: Array) -> Array:
        """Of `values` [N, ...] over each sort, [C, ...]."""
        sums = np.zeros((len(self.leaders), *values.shape[1:]))
        np.add.at(sums, self.sort, values)
        return sums

    def mean(self, values: Array) -> Array:
        return np.asarray((self.sum(values).T / self.counts).T)

    def max(self, values: Array) -> Array:
        largest = values[self.leaders]
        np.maximum.at(largest, self.sort, values)
        return np.asarray(largest)

    def places(self) -> Array:
        """Each agent's number within its sort, [N]."""
        place, before = np.empty_like(self.sort), self.counts.cumsum() - self.counts
        order = np.argsort(self.sort, kind="stable")
        place[order] = np.arange(len(place)) - before.repeat(self.counts)
        return place

    def seats(self, width: int) -> Array:
        """The members of each sort in turn, over and over, [C, width]."""
        return self.members(np.arange(len(self.counts))[:, None], np.arange(width))

    def members(self, sorts: Array, places: Array) -> Array:
        """The agents at these `places` of these `sorts`. After its last comes a sort's first."""
        before, order = self.counts.cumsum() - self.counts, np.argsort(self.sort, kind="stable")
        return np.asarray(order[before[sorts] + places % self.counts[sorts]])


@compiled(nogil=True)
def _digest(words: Array, digests: Array) -> None:
    for row in range(len(words)):
        digest = np.uint64(0)
        for at in range(words.shape[1]):  # a sum, which needs no word to wait for the last
            digest += substream(np.uint64(at) << np.uint64(32) | np.uint64(words[row, at]), 0)
        digests[row] = substream(digests[row] ^ digest, 1)
