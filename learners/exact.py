"""The learner that needs no samples, because it reads the model."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from torch import Tensor

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.agents.policy import GreedyPolicy, Policy
from dcc.arrays import Array, State
from dcc.exact.chains import Chains
from dcc.exact.planning import plan
from dcc.learners.estimates import Estimator
from dcc.settings import Positive, configurable


@configurable
class ExactLearner(LocalLearner):
    """Plans on the known model: what a sampling learner would reach with endless samples."""

    tolerance: Positive = 1e-4
    """Where value iteration stops, relative to the largest cost."""

    needs_model: ClassVar[bool] = True
    supports_average: ClassVar[bool] = True
    replans: ClassVar[bool] = True
    default_steps: ClassVar[int] = 0

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._env = env
        self._estimator = Estimator(env, Chains.known(env.model, env.agents))
        shape = env.n_agents, env.slots, *env.model.tables.cost.shape[1:]
        self._values = np.zeros(shape, np.float32)
        self._prices = np.full((env.n_agents, env.slots, env.n_actions), np.nan)

    def learn(self, price: Tensor, steps: int, seed: int) -> Mapping[str, Tensor] | None:
        prices = self._env.action_prices(price.double()).numpy()
        stale = (prices != self._prices).any((1, 2))
        chains, gamma = self._estimator.chains, self._env.clock.gamma
        plan(chains, prices, gamma, self.tolerance, self._values, stale)
        self._prices = prices
        return None

    def policy(self) -> Policy:
        return GreedyPolicy(self._values)

    def measure(self, table: Array) -> Measurement:
        return self._estimator.measure(table)

    def improve(self, table: Array, price: Array) -> Array:
        return self._estimator.improve(table, price, self._values)

    def state_dict(self) -> State:
        return {"values": self._values, "prices": self._prices}

    def load_state_dict(self, state: State) -> None:
        self._values, self._prices = state["values"], state["prices"]
