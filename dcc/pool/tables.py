"""Agents of a finite problem, who hold every policy as a table [N, L, S, A]."""

import numpy as np

from dcc.agents.measurement import Measurement
from dcc.agents.policy import TablePolicy
from dcc.arrays import Array
from dcc.errors import require_finite
from dcc.pool.group import AgentGroup
from dcc.pool.messages import PolicyId, Role


class TableGroup(AgentGroup):
    """Tables mix into one table, can be swapped agent by agent, and can be refined."""

    def hold(self, target: PolicyId) -> None:
        table = self.learner.policy().tabulate(self.env, abstain=target == Role.ABSTAINING)
        require_finite(table.reshape(len(table), -1).sum(1), "policy", self.env.names)
        self._held[target] = TablePolicy(table)

    def mix(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        """pi(a | s) is in proportion to sum_p weight_p * occupancy_p(s) * pi_p(a | s).

        That one stationary policy has the cost and the usage of drawing a part at the start.
        """
        mixed = np.zeros_like(self._table(parts[0]))
        for part, weight in zip(parts, weights.T.astype(np.float32), strict=True):
            rows, occupancy = np.flatnonzero(weight), self._occupancy[part]
            assert occupancy is not None
            share = weight[rows, None, None] * (occupancy[rows] + np.float32(1e-12))
            mixed[rows] += self._table(part)[rows] * share[..., None]
        mixed /= np.einsum("...a->...", mixed)[..., None]
        self._held[target] = TablePolicy(mixed)

    def choose(self, take: Array, target: Role, source: PolicyId) -> None:
        super().choose(take, target, source)
        if take.any() and not take.all():
            table = np.where(take[:, None, None, None], self._table(source), self._table(target))
            self._held[target] = TablePolicy(table)

    def propose(self, price: Array, damping: float) -> bool:
        """Hold the final policy, moved toward a better answer to `price` [N, T, K], if any."""
        table = self._table(Role.FINAL)
        better = self.learner.improve(table, price)
        moved = table if better is None else table + np.float32(damping) * (better - table)
        self._held[Role.PROPOSAL] = TablePolicy(moved)
        return better is not None

    def _measure(self, policy: PolicyId, episodes: int, seed: int) -> Measurement:
        known = self.learner.measure(self._table(policy))
        measured = known or super()._measure(policy, episodes, seed)
        self._occupancy[policy] = measured.occupancy
        return measured

    def _table(self, policy: PolicyId) -> Array:
        return self._held[policy].tabulate(self.env)
