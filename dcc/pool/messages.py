"""What crosses the boundary: which policy is meant, and what agents report of it."""

from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dcc.arrays import Array


class Role(StrEnum):
    """What an agent holds a policy for. Checkpoints store the first two, under these values."""

    LAST = "last"  # the latest round's mixture
    BEST = "best"  # the incumbent
    ABSTAINING = "abstaining"  # the learner's best effort without the resources
    PROPOSAL = "proposal"  # a refinement that has yet to be accepted
    KEPT = "kept"  # the best so far, while the final policies try other things
    FINAL = "final"  # what the run returns


PolicyId: TypeAlias = Role | int
"""A role, or the number of an iterate: the best response in that step of dual ascent."""


class SlotReport(NamedTuple):
    """A policy's local cost, and its usage by slot."""

    cost: Array  # [N]
    usage: Array  # [N, L, K]


Parts: TypeAlias = dict[PolicyId, SlotReport]


class StepReport(NamedTuple):
    """A policy's local cost, and its usage in each single step."""

    cost: Array  # [N]
    profile: Array  # [N, T, K]
    by_amount: Array | None = None  # [N, T, K, M] the same, split, if agents use several

    def replaced(self, agents: Array, by: "StepReport") -> "StepReport":
        """With the `agents` [N] marked taken from `by`."""

        def part(own: Any, other: Any) -> Any:
            return None if own is None else np.where(agents, other.T, own.T).T.copy()

        return StepReport(*map(part, self, by))
