"""How time is weighed: the criterion, and the slots of the shared counter."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from dcc.arrays import Array

Criterion: TypeAlias = Literal["discounted", "average"]

_TAIL = 0.01  # the share of discounted weight that a profile leaves to its last steps
_SETTLING, _WINDOW = 120, 120  # steps skipped and steps kept by a long-run profile


@dataclass(frozen=True)
class Clock:
    """The time steps that an estimate covers, and what each of them counts for.

    Estimates skip `skipped` steps and then record T = `steps`. Both are multiples of L = `slots`.
    """

    discount: float
    slots: int = 1
    criterion: Criterion = "discounted"

    @property
    def gamma(self) -> float:
        """The factor on the next step's value: the discount, or 1 for the long-run average."""
        return self.discount if self.criterion == "discounted" else 1.0

    @property
    def skipped(self) -> int:
        return 0 if self.criterion == "discounted" else self._whole_cycles(_SETTLING)

    @property
    def steps(self) -> int:
        discounted = self.criterion == "discounted"
        return self._whole_cycles(math.log(_TAIL, self.discount) if discounted else _WINDOW)

    @cached_property
    def weights(self) -> Array:
        """The weight of each recorded step, [T], summing to 1."""
        weights = self.gamma ** np.arange(self.steps)
        if self.criterion == "discounted":
            # The last few cycles stand in for the endless rest.
            last = self._whole_cycles(self.steps / 8)
            weights[-last:] /= 1 - self.gamma**last
        return np.asarray(weights / weights.sum())

    @cached_property
    def slot_weights(self) -> Array:
        """The weight of each slot, [L], summing to 1."""
        return np.asarray(self.weights.reshape(-1, self.slots).sum(0))

    def by_slot(self, profile: Array) -> Array:
        """The weighted mean over the steps of each slot: [N, T, K] to [N, L, K]."""
        weighted = profile * self.weights[:, None]
        cycles = weighted.reshape(len(profile), -1, self.slots, profile.shape[2])
        return np.asarray(cycles.sum(1) / self.slot_weights[:, None])

    def by_step(self, values: Array) -> Array:
        """Each step's own slot value: [N, L, K] to [N, T, K]."""
        return np.tile(values, (1, self.steps // self.slots, 1))

    def overall(self, values: Array) -> Array:
        """The weighted mean over slots: [..., L, K] to [..., K]."""
        return np.asarray((values * self.slot_weights[:, None]).sum(-2))

    def _whole_cycles(self, steps: float) -> int:
        return math.ceil(steps / self.slots) * self.slots
