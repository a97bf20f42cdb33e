"""What a policy costs and uses, going by the rollouts from which it learned."""

import numpy as np
import torch

from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.arrays import Array
from dcc.learners.experience import Steps


class RolloutMeans:
    """`means` [N, T, 1 + K] holds the local cost and the usage in each step of an episode.

    Most rollouts are shorter than T. The steps beyond one move as its last half did.
    """

    def __init__(self, env: LocalEnv) -> None:
        self._clock = env.clock
        self.means = np.zeros((env.n_agents, env.clock.steps, 1 + env.n_resources))

    def add(self, taken: Steps, length: int, number: int) -> None:
        """Take in the rollout of this `number` at one price. Rollout n has the weight n + 1."""
        seen = _by_step(taken, length)[:, : self.means.shape[1]]
        reached = seen.shape[1]
        change = (seen - self.means[:, :reached]) * 2 / (number + 2)
        self.means[:, :reached] += change
        self.means[:, reached:] += self._continued(change)

    def measurement(self) -> Measurement:
        cost = (self.means[..., 0] * self._clock.weights).sum(1)
        return Measurement(cost, self.means[..., 1:].clip(0))

    def _continued(self, change: Array) -> Array:
        """For the steps after those of `change`: its mean by slot, over its last half."""
        agents, reached, columns = change.shape
        cycle = self._clock.slots if reached >= self._clock.slots else 1
        last = change[:, -max(1, reached // 2 // cycle) * cycle :]
        by_slot = last.reshape(agents, -1, cycle, columns).mean(1)
        return np.asarray(by_slot[:, np.arange(self.means.shape[1] - reached) % cycle])


def _by_step(taken: Steps, length: int) -> Array:
    """The mean cost and usage [N, `length`, 1 + K] of a rollout. After a true end they are 0."""
    each = torch.cat([taken["cost"][..., None], taken["usage"]], 2).numpy()
    agents, _, columns = each.shape
    each = each.reshape(agents, length, -1, columns).swapaxes(2, 3)
    ends = taken["terminated"].numpy().reshape(agents, length, 1, -1)
    has_ended = ends.cumsum(1) > ends
    return np.asarray(np.where(has_ended, 0, each).mean(3, dtype=float))
