"""Tabular Q-learning with action masks, compiled and parallel over agents."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.agents.policy import Policy
from dcc.arrays import Array, State
from dcc.compiling import compiled
from dcc.exact.chains import Chains
from dcc.exact.planning import UNKNOWN
from dcc.learners.counts import TransitionCounts, episode_length
from dcc.learners.estimates import greedy_policy
from dcc.learners.exact import PooledTables
from dcc.machine import in_long_lanes
from dcc.problem.sampling import pick
from dcc.problem.slots import repeated
from dcc.problem.tables import Tables
from dcc.seeding import agent_streams, derive_seed, uniform
from dcc.settings import Count, Share, configurable

_PILOT_STEPS = 100


@configurable
class QLearner(LocalLearner):
    """Q(s, a) += rate * (cost + gamma * min_a' (price(a') + Q(s', a')) - Q(s, a)).

    The table leaves out the price of the action itself, which is known, so the policy answers a
    new price at once. Each sample updates every slot that has the same dynamics.
    """

    learning_rate: Share | None = None
    """A constant rate. By default 1 / (1 + (1 - discount) * visits), down to `least_rate`."""

    least_rate: Share = 0.002
    """The floor of the default rate, which lets values follow a moving price."""

    exploration: Share = 0.3
    """The chance of a random legal action."""

    exploration_decay: Share = 1.0
    """The factor on `exploration` for every 100,000 steps."""

    episode_steps: Count | None = None
    """Steps before a restart. By default 1 / (1 - discount), or the horizon for the average."""

    evaluation: Literal["counts", "rollouts"] = "counts"
    """Whether policies are measured and finished on counted transitions, or run for new samples."""

    steps_per_state: ClassVar[int] = 4_000
    needs_model: ClassVar[bool] = True
    supports_average: ClassVar[bool] = True

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._env = env
        self._kind = env.model.kind[env.agents]
        self._q = self._by_slot(np.where(env.model.legal(env.agents, env.slots), 0.0, UNKNOWN))
        self._gain = np.zeros(env.n_agents)
        self._prices = np.zeros((env.n_agents, env.slots, env.usage.table.shape[1]))
        self._counts = TransitionCounts.empty(env)
        self._estimator = self._counts.estimator(env)
        self._steps = 0

    def learn(self, price: Tensor, steps: int, seed: int) -> dict[str, Tensor]:
        if not self._steps and steps > 2 * _PILOT_STEPS:
            self.learn(price, _PILOT_STEPS, derive_seed(seed, "pilot"))
            self._remove_offset()
            steps -= _PILOT_STEPS
        env, constant = self._env, self.learning_rate
        self._prices = env.usage.priced(price.double().numpy())
        schedule = _Schedule(
            steps=steps,
            length=episode_length(env, self.episode_steps),
            gamma=env.clock.gamma,
            exploration=self.exploration * self.exploration_decay ** (self._steps / 100_000),
            forgetting=1 - env.discount,
            least_rate=self.least_rate if constant is None else constant,
            most_rate=1.0 if constant is None else constant,
        )
        streams, error = agent_streams(seed, env.agents), np.zeros(env.n_agents)
        varying = True if env.usage.by_state or env.model.period > 1 else None
        given = env.model.tables, self._kind, streams, self._prices
        in_long_lanes(
            _learn,
            env.n_agents,
            *given,
            self._q,
            self._gain,
            self._counts,
            schedule,
            error,
            varying,
        )
        self._estimator = self._counts.estimator(env)
        self._steps += steps
        return {"td_error": torch.from_numpy(error)}

    def policy(self) -> Policy:
        return greedy_policy(self._values())

    def measure(self, table: Array) -> Measurement | None:
        return None if self.evaluation == "rollouts" else self._estimator.measure(table)

    def improve(self, table: Array, price: Array) -> Array | None:
        if self.evaluation == "rollouts":
            return None
        return self._estimator.improve(table, price, self._values())

    def bid_values(self, price: Tensor) -> Array:
        if self.evaluation == "rollouts":
            return np.asarray(self._values() - self._action_prices())
        return self._estimator.bid_values(price.double().numpy(), self._values())

    def _learned_chains(self) -> Chains | None:
        return None if self.evaluation == "rollouts" else self._estimator.chains

    def _pooled(self) -> LocalLearner | None:
        return None if self.evaluation == "rollouts" else PooledTables(self)

    def state_dict(self) -> State:
        tables = {"q": self._q, "gain": self._gain, "prices": self._prices}
        return tables | {"tally": self._counts.stored(), "steps": self._steps}

    def load_state_dict(self, state: State) -> None:
        self._q, self._gain, self._prices = state["q"], state["gain"], state["prices"]
        self._counts, self._steps = TransitionCounts.restored(state["tally"]), state["steps"]
        self._estimator = self._counts.estimator(self._env)

    def carry_over(self, earlier: State, copy_rows: Callable[[Any, Any], Any]) -> str | None:
        if "tally" not in earlier:
            return None
        before, env = self._counts.visits, self._env
        self._counts = self._counts.with_earlier(env, earlier["tally"], copy_rows)
        self._estimator = self._counts.estimator(env)
        # So many visits mean a low rate, so Q starts from what they say, at the earlier prices.
        heirs = (self._counts.visits != before).any((1, 2, 3))
        mean = earlier["prices"].mean(1, keepdims=True).repeat(env.slots, axis=1)
        self._prices = copy_rows(self._prices, np.nan_to_num(mean))
        values = self._estimator.optimal_values(self._prices, self._q, heirs)
        tried = self._by_slot(self._counts.visits > 0) & heirs[:, None, None, None]
        self._q = np.where(tried, values - self._action_prices(), self._q)
        self._gain[heirs] = self._fitted_gain()[heirs]
        return "counted transitions"

    def _remove_offset(self) -> None:
        """Where the first costs lie far from 0, begin again with values relative to them.

        Otherwise each value would have to climb by offset / (1 - gamma), at its own pace.
        """
        seen = self._counts.visits > 0
        low = np.where(seen, self._counts.cost, np.inf).min((1, 2, 3))
        high = np.where(seen, self._counts.cost, -np.inf).max((1, 2, 3))
        far = np.abs(np.clip(0, low, high)) > high - low
        far &= self._counts.visits.sum((1, 2, 3)) == _PILOT_STEPS  # and not those that inherited
        self._gain[far] = low[far]
        self._q[far] = np.where(self._q[far] < UNKNOWN / 2, 0.0, UNKNOWN)

    def _fitted_gain(self) -> Array:
        """The gain at which the TD errors of the counted transitions sum to 0, [N]."""
        counts, indices, period = (
            self._counts,
            self._env.model.tables.indices,
            self._env.model.period,
        )
        errors, values = np.zeros(len(self._q)), (self._q + self._action_prices()).min(3)
        for i, slot in np.ndindex(len(errors), period):
            visits, q = counts.visits[i, slot], self._q[i, slot::period].mean(0)
            value = values[i, (slot + 1) % period :: period].mean(0)
            ahead = counts.transitions[i, slot] @ value[indices[self._kind[i] + slot]]
            now = (visits * np.where(visits > 0, counts.cost[i, slot] - q, 0)).sum()
            errors[i] += now + self._env.clock.gamma * ahead
        return np.asarray(errors / np.maximum(counts.visits.sum((1, 2, 3)), 1))

    def _values(self) -> Array:
        untried = self._by_slot(self._counts.visits == 0)  # still at their hopeful first value
        return np.where(untried, UNKNOWN, self._q + self._action_prices())

    def _action_prices(self) -> Array:
        return self._env.usage.spread(self._prices)

    def _by_slot(self, table: Array) -> Array:
        return repeated(table, self._env.slots, axis=1)


class _Schedule(NamedTuple):
    steps: int
    length: int
    gamma: float
    exploration: float
    forgetting: float
    least_rate: float
    most_rate: float


@compiled(nogil=True)
def _learn(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _learn_one(agent, *arguments)


@compiled(error_model="numpy", fastmath=True)
def _learn_one(
    agent: int,
    tables: Tables,
    kinds: Array,
    streams: Array,
    prices: Array,
    q: Array,
    gains: Array,
    counts: TransitionCounts,
    schedule: _Schedule,
    errors: Array,
    varying: bool | None,
) -> None:
    """One agent's steps on its rows of `q` and `gains`. `errors` gets its mean |TD error|.

    Unless the model or the usage is `varying`, it is compiled without the look-ups for that.
    """
    kind, stream, prices, q = kinds[agent], streams[agent], prices[agent], q[agent]
    indptr, legal, cost, firsts = tables.indptr, tables.legal, tables.cost, tables.first
    indices, aliases, starts = (
        tables.indices.ravel(),
        tables.aliases.ravel(),
        tables.start_aliases[kind],
    )
    visits, transitions, paid = counts.visits[agent], counts.transitions[agent], counts.cost[agent]
    # Unsigned indices spare every look-up a test for a negative one.
    index, one = np.uint64, np.uint64(1)
    slots, actions, period, edges = (
        index(len(q)),
        index(q.shape[2]),
        one if varying is None else index(len(visits)),
        index(tables.aliases.shape[1]),
    )
    gain, error, s, slot, phase, left = gains[agent], 0.0, index(0), index(0), index(0), 0
    for _ in range(schedule.steps):
        if left == 0:
            stream, draw = uniform(stream)
            s, slot, phase = index(pick(starts, 0, tables.size[kind], draw)), index(0), index(0)
            left = schedule.length
            counts.starts[agent, 0, s] += 1

        phase = index(0) if varying is None else phase
        g, later = index(kind) + phase, phase + one if phase + one < period else index(0)
        action, least, first = index(0), UNKNOWN, index(0 if varying is None else firsts[g, s])
        for a in range(actions):
            value = q[slot, s, a] + prices[slot, first + a]
            action, least = (index(a), value) if value < least else (action, least)
        stream, draw = uniform(stream)
        if draw < schedule.exploration:
            tried = index(draw / schedule.exploration * actions) % actions
            while not legal[g, s, tried]:
                stream, draw = uniform(stream)
                tried = index(draw * actions)
            action = tried

        stream, draw = uniform(stream)
        pair, own = s * actions + action, g * edges
        edge = index(
            pick(
                aliases,
                np.int64(own + indptr[g, pair]),
                np.int64(own + indptr[g, pair + one]),
                draw,
            )
        )
        after = index(indices[edge])

        rate = 1 / (1 + schedule.forgetting * visits[phase, s, action])
        rate = min(max(rate, schedule.least_rate), schedule.most_rate)
        now, first = phase, index(0 if varying is None else firsts[index(kind) + later, after])
        while now < slots:
            then, least = now + one if now + one < slots else index(0), UNKNOWN
            for a in range(actions):
                least = min(least, q[then, after, a] + prices[then, first + a])
            td_error = cost[g, s, action] - gain + schedule.gamma * least - q[now, s, action]
            q[now, s, action] += rate * td_error
            error += abs(td_error)
            if schedule.gamma == 1:  # differential Q-learning: values are relative to the gain
                gain += rate * td_error * schedule.forgetting / (slots // period)
            now += period

        visits[phase, s, action] += 1
        transitions[phase, edge - own] += 1
        paid[phase, s, action] = cost[g, s, action]
        s, left, phase = after, left - 1, later
        slot = slot + one if slot + one < slots else index(0)
    gains[agent], errors[agent] = gain, error / max(schedule.steps * (len(q) // len(visits)), 1)
