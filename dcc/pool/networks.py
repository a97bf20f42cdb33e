"""Agents without a finite model, who hold policies as their learner made them."""

import numpy as np

from dcc.agents.policy import Abstaining, Blend
from dcc.arrays import Array
from dcc.pool.group import AgentGroup
from dcc.pool.messages import PolicyId, Role


class NetworkGroup(AgentGroup):
    """A mixture keeps all of its parts, and a policy is swapped for all agents or for none."""

    def hold(self, target: PolicyId) -> None:
        policy, abstain = self.learner.policy(), target == Role.ABSTAINING
        self._held[target] = Abstaining(policy, self.env.uses) if abstain else policy

    def mix(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        used = np.flatnonzero(weights.any(0))
        self._held[target] = Blend([self._held[parts[index]] for index in used], weights[:, used])
