"""What a policy costs and uses, going by the rollouts from which it learned."""

import numpy as np
import torch

from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.learners.experience import Steps


class RolloutMeans:
    """`means` [N, T, 1 + K] holds the local cost and the usage in each step of an episode.

    Most rollouts are shorter than T. The steps beyond one move as its last half did.
    """

    def __init__(self, env: LocalEnv) -> None:
        self._clock = env.clock
        self.means = np.zeros((env.n_agents, env.clock.steps, 1 + env.n_resources))

    def add(self, taken: Steps, length: int, number: int) -> None:
        """Take in the rollout of this `number` at one price. Later ones count for more."""
        agents, steps, columns = self.means.shape
        each = torch.cat([taken["cost"][..., None], taken["usage"]], 2).numpy()
        ends = taken["terminated"].numpy().reshape(agents, length, 1, -1)
        each = each.reshape(agents, length, -1, columns).swapaxes(2, 3)
        seen = np.where(ends.cumsum(1) > ends, 0, each)[:, :steps].mean(3, dtype=float)
        reached, slots = seen.shape[1], self._clock.slots
        change = (seen - self.means[:, :reached]) * 2 / (number + 2)
        self.means[:, :reached] += change
        cycle = slots if reached >= slots else 1
        last = change[:, -max(1, reached // 2 // cycle) * cycle :]
        by_slot = last.reshape(agents, -1, cycle, columns).mean(1)
        self.means[:, reached:] += by_slot[:, np.arange(steps - reached) % cycle]

    def measurement(self) -> Measurement:
        cost = (self.means[..., 0] * self._clock.weights).sum(1)
        return Measurement(cost, self.means[..., 1:].clip(0))
