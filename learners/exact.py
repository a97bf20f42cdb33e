"""The learner that needs no samples, because it reads the model."""

from typing import ClassVar

import numpy as np
from torch import Tensor

from dcc.arrays import Array, State
from dcc.exact.chains import Chains, flow, plan
from dcc.learner.base import LocalLearner
from dcc.learner.local_env import LocalEnv
from dcc.learner.measurement import Measurement
from dcc.learner.policy import GreedyPolicy, Policy
from dcc.settings import Positive, configurable


@configurable
class ExactLearner(LocalLearner):
    """Plans on the known model: what a sampling learner would reach with endless samples."""

    tolerance: Positive = 1e-5
    """Where value iteration stops, relative to the largest cost."""

    needs_model: ClassVar[bool] = True
    supports_average: ClassVar[bool] = True
    replans: ClassVar[bool] = True
    default_steps: ClassVar[int] = 0

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._env = env
        self._chains = Chains.known(env.model, env.agents)
        self._values = np.zeros((env.n_agents, env.slots, env.n_states, env.n_actions), np.float32)
        self._prices = np.full((env.n_agents, env.slots, env.n_actions), np.nan)

    def learn(self, price: Tensor, steps: int, seed: int) -> None:
        prices = self._env.action_prices(price.double()).numpy()
        stale = (prices != self._prices).any((1, 2))
        plan(self._chains, prices, self._env.clock.gamma, self.tolerance, self._values, stale)
        self._prices = prices

    def policy(self) -> Policy:
        return GreedyPolicy(self._values)

    def measure(self, table: Array) -> Measurement:
        return measure_on(self._chains, self._env, table)

    def state_dict(self) -> State:
        return {"values": self._values, "prices": self._prices}

    def load_state_dict(self, state: State) -> None:
        self._values, self._prices = state["values"], state["prices"]


def measure_on(chains: Chains, env: LocalEnv, table: Array) -> Measurement:
    """What the policies `table` [N, L, S, A] cost and use, if `chains` are right."""
    uses = env.uses.double().numpy()
    return Measurement(*flow(chains, table, uses, env.clock.skipped, env.clock.weights))
