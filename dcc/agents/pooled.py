"""Any learner, for agents that share what they learn."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement, estimate_of
from dcc.agents.policy import Policy
from dcc.agents.shared import shared
from dcc.alike import Alike
from dcc.arrays import Array, State


class Pooled(LocalLearner):
    """`learner` has one row for each of the `fleet_kinds`, and learns at its members' mean price.

    Members then meet their own budgets by their own mixtures. A subclass can do better, and let
    each answer its own price.
    """

    answers_any_price = False
    """Whether members may be as far apart in price as other weights or limits would put them."""

    shares_counts = False
    """Whether members measure their policies on one model, and not each by running its own."""

    def __init__(self, learner: LocalLearner) -> None:
        self.learner = learner
        self.fleet_kinds = Alike.none(0)  # which the pool tells it before `setup`
        vars(self).update(default_steps=learner.default_steps, replans=learner.replans)

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._kinds = Alike.of(self.fleet_kinds.sort[env.agents])
        leaders = env.subgroup(self._kinds.leaders)
        self._leaders_env = leaders.with_kin(self.fleet_kinds, self.fleet_kinds.leaders)
        self.learner.setup(self._leaders_env, seed)

    def learn(self, price: Tensor, steps: int, seed: int) -> Mapping[str, Tensor] | None:
        metrics = self.learner.learn(self._mean(price), steps, seed) or {}
        rows, sort = len(self._kinds.leaders), self._kinds.sort
        by_kind = {name: torch.as_tensor(x).numpy(force=True) for name, x in metrics.items()}
        return {name: torch.from_numpy(np.resize(x, rows)[sort]) for name, x in by_kind.items()}

    def policy(self) -> Policy:
        return shared(self.learner.policy(), self._kinds)

    def estimate(self) -> Measurement | None:
        found, sort = estimate_of(self.learner, self._leaders_env), self._kinds.sort
        return found and Measurement(found.cost[sort], found.profile[sort])

    def bid_values(self, price: Tensor) -> nn.Module | Tensor | Array | None:
        values = self.learner.bid_values(self._mean(price))
        if isinstance(values, nn.Module):
            return shared(values, self._kinds)
        return None if values is None else torch.as_tensor(values)[self._kinds.sort]

    def state_dict(self) -> State:
        return {"shared": self.learner.state_dict()}

    def load_state_dict(self, state: State) -> None:
        self.learner.load_state_dict(state["shared"])

    def _rows(self, agents: Array) -> Array:
        return Alike.of(self.fleet_kinds.sort[agents]).sort

    def _shards(self, agents: Array, count: int) -> list[Array]:
        rows = self._rows(agents)
        return [
            agents[np.isin(rows, part)] for part in self.learner._shards(np.unique(rows), count)
        ]

    def _mean(self, price: Tensor) -> Tensor:
        return torch.from_numpy(self._kinds.mean(price.numpy())).float()
