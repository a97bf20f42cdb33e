"""The learner that needs no samples, because it reads the model."""

import copy
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from torch import Tensor

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.agents.policy import Policy
from dcc.agents.pooled import Pooled
from dcc.arrays import Array, State
from dcc.errors import warn
from dcc.exact.chains import Chains
from dcc.exact.planning import plan
from dcc.learners.estimates import Estimator, greedy_policy
from dcc.settings import Positive, configurable


@configurable
class ExactLearner(LocalLearner):
    """Plans on the known model: what a sampling learner would reach with endless samples."""

    tolerance: Positive = 1e-4
    """Where value iteration stops, relative to the range of the costs, outliers aside."""

    needs_model: ClassVar[bool] = True
    supports_average: ClassVar[bool] = True
    replans: ClassVar[bool] = True
    default_steps: ClassVar[int] = 0

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._env = env
        self._estimator = Estimator(env, Chains.known(env.model, env.agents))
        shape = env.n_agents, env.slots, *env.model.tables.cost.shape[1:]
        # Long-run values grow apart without limit where states differ in gain.
        self._values = np.zeros(shape, np.float32 if env.clock.gamma < 1 else np.float64)
        self._prices = np.full((env.n_agents, env.slots, env.usage.table.shape[1]), np.nan)

    def learn(self, price: Tensor, steps: int, seed: int) -> Mapping[str, Tensor] | None:
        prices = self._env.usage.priced(price.double().numpy())
        stale = (prices != self._prices).any((1, 2))
        chains, gamma = self._estimator.chains, self._env.clock.gamma
        tolerance = self.tolerance * self._estimator.scales(prices)
        if not plan(chains, prices, gamma, tolerance, self._values, stale).all():
            warn(
                "Value iteration stopped before it converged, so the policies may be poor. Raise "
                "the learner's tolerance, or use a lower discount."
            )
        self._prices = prices
        return None

    def policy(self) -> Policy:
        return greedy_policy(self._values)

    def measure(self, table: Array) -> Measurement:
        return self._estimator.measure(table)

    def improve(self, table: Array, price: Array) -> Array:
        return self._estimator.improve(table, price, self._values)

    def bid_values(self, price: Tensor) -> Array:
        return self._estimator.bid_values(price.double().numpy(), self._values)

    def _learned_chains(self) -> Chains:
        return self._estimator.chains

    def _pooled(self) -> LocalLearner:
        return PooledTables(self, self.tolerance)

    def state_dict(self) -> State:
        return {"values": self._values, "prices": self._prices}

    def load_state_dict(self, state: State) -> None:
        self._values = state["values"].astype(self._values.dtype, copy=False)
        self._prices = state["prices"]


class PooledTables(ExactLearner, Pooled):
    """A kind counts its transitions together, and each member plans on those at its own price."""

    answers_any_price = shares_counts = True

    def __init__(self, learner: LocalLearner, tolerance: float = ExactLearner.tolerance) -> None:
        Pooled.__init__(self, learner)
        vars(self).update(tolerance=tolerance, replans=True)

    def setup(self, env: LocalEnv, seed: int) -> None:
        ExactLearner.setup(self, env, seed)
        exploring = copy.copy(env)
        exploring.bidding = True  # as for bids, other prices need samples of the other actions
        Pooled.setup(self, exploring, seed)
        self._adopt()

    def learn(self, price: Tensor, steps: int, seed: int) -> Mapping[str, Tensor] | None:
        metrics = None
        if steps:
            metrics = Pooled.learn(self, price, steps, seed)
            self._prices[:] = np.nan  # every plan is out of date
            self._adopt()
        ExactLearner.learn(self, price, 0, seed)
        return metrics

    def state_dict(self) -> State:
        return ExactLearner.state_dict(self) | Pooled.state_dict(self)

    def load_state_dict(self, state: State) -> None:
        ExactLearner.load_state_dict(self, state)
        Pooled.load_state_dict(self, state)
        self._adopt()

    def _adopt(self) -> None:
        chains = self.learner._learned_chains()
        assert chains is not None
        self._estimator = Estimator(self._env, chains.of(self._kinds.sort))
