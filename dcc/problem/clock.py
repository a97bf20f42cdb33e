"""How time is weighed: the criterion, and the slots of the shared counter.

A cost per step is sum_t weight_t * cost_t. Three kinds of estimate cut that sum off, each where
its own precision ends:

                  discounted weight left out    long run: steps skipped, and kept
    training      1e-2, moved to the last steps                    120, 120
    simulation    1e-5                                             300, 900
    exact         1e-10                                         20,000, 600
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field

from dcc.arrays import Array

Criterion: TypeAlias = Literal["discounted", "average"]
Slots: TypeAlias = Annotated[int, Field(ge=1, le=1000)]


@dataclass(frozen=True)
class Clock:
    """The time steps that an estimate covers, and what each of them counts for.

    Training skips `skipped` steps and then records T = `steps`. Both are multiples of L = `slots`.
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
        return 0 if self.criterion == "discounted" else self._whole_cycles(120)

    @property
    def steps(self) -> int:
        discounted = self.criterion == "discounted"
        return self._whole_cycles(math.log(0.01, self.discount) if discounted else 120)

    @property
    def episode_steps(self) -> int:
        return self.skipped + self.steps

    @cached_property
    def weights(self) -> Array:
        """The weight of each recorded step, [T], summing to 1."""
        weights = self.gamma ** np.arange(self.steps)
        if self.criterion == "discounted":
            # The last few cycles stand in for the endless rest.
            last = self._whole_cycles(self.steps / 8)
            weights[-last:] /= 1 - self.gamma**last
        return np.asarray(weights / weights.sum())

    @property
    def episode_weights(self) -> Array:
        """`weights`, after a 0 for each step skipped."""
        return np.concatenate([np.zeros(self.skipped), self.weights])

    def simulated_weights(self, stretch: int = 1) -> Array:
        """The weight of every step of a simulation, whose long run lasts `stretch` times longer."""
        if self.criterion == "discounted":
            steps = max(self.slots, math.ceil(math.log(1e-5, self.discount)))
            weights = self.discount ** np.arange(steps)
        else:
            weights = np.r_[np.zeros(300 * stretch), np.ones(self._whole_cycles(900 * stretch))]
        return np.asarray(weights / weights.sum())

    def exact_weights(self) -> tuple[int, Array]:
        """The steps that an exact evaluation skips, and the weights of those that follow."""
        if self.criterion == "discounted":
            weights = self.discount ** np.arange(self._whole_cycles(math.log(1e-10, self.discount)))
            return 0, weights / weights.sum()
        # Periodic agents never settle, and their collisions depend on their phases. So the
        # average runs over time, in a smooth window that no period resonates with.
        steps = max(24 * self.slots, self._whole_cycles(600))
        weights = np.sin(np.linspace(0, np.pi, steps, endpoint=False)) ** 4
        return 20_000 // self.slots * self.slots, weights / weights.sum()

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


class Opening(Clock):
    """All steps that training looks at, from the first on, whatever the criterion."""

    @property
    def skipped(self) -> int:
        return 0

    @property
    def steps(self) -> int:
        return self._whole_cycles(max(super().steps, 240))
