"""Who runs whose episodes, where alike agents can stand in for each other."""

import numpy as np

from dcc.alike import Alike
from dcc.arrays import Array


class Seating:
    """Only the agents at the fleet positions `drawing` need samples. All of their `kin` run them.

    A problem steps its whole fleet anyway, so that saves work. Seats are dealt out for the whole
    fleet, so they do not depend on which agents form a group.
    """

    def __init__(self, kin: Alike, drawing: Array) -> None:
        self._kin, sorts = kin, kin.sort[drawing]
        self._turn = np.zeros_like(kin.sort)
        self._turn[drawing] = Alike.of(sorts).places()
        self._demand = np.bincount(sorts, minlength=len(kin.counts))

    def runners(self, agents: Array, copies: int) -> Array:
        """Who runs each of so many `copies` of these `agents`, [N, B]."""
        places = self._turn[agents, None] * copies + np.arange(copies)
        return self._kin.members(self._kin.sort[agents, None], places)

    def copies_run(self, copies: int) -> int:
        """The most copies that any one agent then runs."""
        return int(np.ceil(self._demand * copies / self._kin.counts).max())
