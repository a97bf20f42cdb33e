"""Agents without a finite model, who hold policies as their learner made them."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from dcc.agents.continuous import abstaining, blended
from dcc.agents.policy import Blend
from dcc.arrays import Array
from dcc.pool.group import AgentGroup
from dcc.pool.messages import PolicyId, Role


class NetworkGroup(AgentGroup):
    """A mixture keeps those of its parts that some agent follows."""

    def hold(self, target: PolicyId, but_for: int | None) -> None:
        policy = self.learner.policy()
        with suppress(TypeError, RuntimeError):  # one that cannot be copied must stay as it is
            policy = copy.deepcopy(policy)
        if target == Role.ABSTAINING:
            policy = abstaining(policy, self.env, but_for)
        self._held[target] = policy

    def mix(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        policies: list[Any] = []
        columns = []
        for part, weight in zip(parts, weights.T, strict=True):
            policy = self._held[part]  # blends are flattened, or they would nest without end
            policies += list(policy.policies) if isinstance(policy, Blend) else [policy]
            columns.append(
                weight[:, None] * (policy.weights.numpy() if isinstance(policy, Blend) else 1)
            )
        weights = np.concatenate(columns, axis=1)
        used = np.flatnonzero(weights.any(0))
        self._held[target] = blended([policies[index] for index in used], weights[:, used])

    def _choose_some(self, take: Array, target: Role, source: PolicyId) -> None:
        self.mix(np.column_stack([~take, take]).astype(float), target, (target, source))
