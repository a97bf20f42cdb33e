"""Agents of a finite problem, who hold every policy as a table [N, L, S, A]."""

import numpy as np

from dcc.agents.continuous import abstaining
from dcc.agents.measurement import Measurement
from dcc.agents.policy import TablePolicy
from dcc.arrays import Array
from dcc.errors import require_finite
from dcc.exact.chains import Chains
from dcc.pool.group import AgentGroup
from dcc.pool.messages import PolicyId, Role

_DEAR = 1e3  # the price of a full use, in ordinary differences of cost


class TableGroup(AgentGroup):
    """Tables mix into one table, can be swapped agent by agent, and can be refined."""

    def hold(self, target: PolicyId, but_for: int | None) -> None:
        policy = self.learner.policy()
        if but_for is None:
            table = policy.tabulate(self.env, abstain=target == Role.ABSTAINING)
        else:
            table = abstaining(policy, self.env, but_for).tabulate(self.env)
        require_finite(table.reshape(len(table), -1).sum(1), "policy", self.env.names)
        if target == Role.ABSTAINING and self.env.usage.by_state:
            table = self._least_usage(table, but_for)
        self._held[target] = TablePolicy(table)

    def _least_usage(self, table: Array, but_for: int | None) -> Array:
        """A step may commit an agent to later usage, which only its answer to a price foresees."""
        env = self.env
        scales = Chains.known(env.model, env.agents).cost_scales()  # which reads only costs
        price = _DEAR * np.where(scales > 0, scales, 1.0)[:, None] / env.usage.most
        price *= [k != but_for for k in range(env.n_resources)]
        better = self.learner.improve(self._lent(table), price[:, None].repeat(env.clock.steps, 1))
        return table if better is None else better

    def mix(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        """pi(a | s) is in proportion to sum_p weight_p * occupancy_p(s) * pi_p(a | s).

        That one stationary policy has the cost and the usage of drawing a part at the start.
        """
        mixed = np.zeros_like(self._table(parts[0]))
        for part, weight in zip(parts, weights.T.astype(np.float32), strict=True):
            rows, occupancy = np.flatnonzero(weight), self._occupancy[part]
            share = weight[rows, None, None] * (occupancy[rows] + np.float32(1e-12))
            mixed[rows] += self._table(part)[rows] * share[..., None]
        mixed /= np.einsum("...a->...", mixed)[..., None]
        if self.env.clock.criterion == "average":  # where even the rarest move is made in the end
            mixed[mixed < 1e-7] = 0
        self._held[target] = TablePolicy(mixed)

    def blend(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        tables = np.stack([self._table(part) for part in parts], axis=-1)
        self._held[target] = TablePolicy(np.einsum("nlsap,np->nlsa", tables, weights))

    def abstaining_table(self) -> Array:
        """The learner's best effort without the resources, which is not held."""
        return self.learner.policy().tabulate(self.env, abstain=True)

    def _choose_some(self, take: Array, target: Role, source: PolicyId) -> None:
        table = np.where(take[:, None, None, None], self._table(source), self._table(target))
        self._held[target] = TablePolicy(table)

    def improve(self, price: Array, target: PolicyId, source: PolicyId, damping: float) -> bool:
        """Hold `source`, moved toward a better answer to `price` [N, T or 1, K], if any.

        Our own learners also answer a price for each amount, [N, T, K, M].
        """
        price = price.mean(3) if price.ndim == 4 and not self._is_ours else price
        table, steps = self._table(source), self.env.clock.steps
        better = self.learner.improve(
            self._lent(table), price.repeat(steps // price.shape[1], axis=1)
        )
        moved = table if better is None else table + np.float32(damping) * (better - table)
        self._held[target] = TablePolicy(moved)
        return better is not None

    def _measure(self, policy: PolicyId, episodes: int, seed: int) -> Measurement:
        known = self.learner.measure(self._lent(self._table(policy)))
        measured = known or super()._measure(policy, episodes, seed)
        self._occupancy[policy] = np.array(measured.occupancy)
        return measured

    def _lent(self, table: Array) -> Array:
        """A user's learner may change a table. Ours do not, and remember a few, so they share."""
        return table if self._is_ours else table.copy()

    @property
    def _is_ours(self) -> bool:
        return type(self.learner).__module__.startswith("dcc.")

    def _table(self, policy: PolicyId) -> Array:
        return self._held[policy].tabulate(self.env)
