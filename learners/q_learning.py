"""Tabular Q-learning with action masks, compiled and parallel over agents."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor

from dcc.arrays import Array, State
from dcc.learner.base import LocalLearner
from dcc.learner.local_env import LocalEnv
from dcc.learner.measurement import Measurement
from dcc.learner.policy import GreedyPolicy, Policy
from dcc.learners.exact import measure_on
from dcc.learners.tally import Tally, episode_length
from dcc.problem.model import Tables
from dcc.problem.sampling import draw, draw_start
from dcc.seeding import agent_streams, uniform
from dcc.settings import Count, Positive, Share, configurable


@configurable
class QLearner(LocalLearner):
    """Q(s, a) += rate * (cost + gamma * min_a' (price(a') + Q(s', a')) - Q(s, a)).

    The table leaves out the price of the action itself, which is known, so the policy answers a
    new price at once. Dynamics do not depend on the slot, so each sample updates every slot.
    """

    learning_rate: Positive | None = None
    """A constant rate. By default 1 / (1 + (1 - discount) * visits), down to `least_rate`."""

    least_rate: Share = 0.002
    """The floor of the default rate, which lets values follow a moving price."""

    exploration: Share = 0.1
    """The chance of a random legal action."""

    exploration_decay: Share = 1.0
    """The factor on `exploration` for every 100,000 steps."""

    episode_steps: Count | None = None
    """Steps before a restart. By default 1 / (1 - discount), or the horizon for the average."""

    evaluation: Literal["counts", "rollouts"] = "counts"
    """Whether usage is measured on the transitions seen while learning, or by new episodes."""

    needs_model: ClassVar[bool] = True
    supports_average: ClassVar[bool] = True

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._env = env
        self._q = np.zeros((env.n_agents, env.n_states, env.n_actions, env.slots))
        self._gain = np.zeros(env.n_agents)
        self._prices = np.zeros((env.n_agents, env.n_actions, env.slots))
        self._tally = Tally.empty(env)
        self._steps = 0

    def learn(self, price: Tensor, steps: int, seed: int) -> dict[str, Tensor]:
        env = self._env
        self._prices = env.action_prices(price.double()).transpose(1, 2).contiguous().numpy()
        schedule = _Schedule(
            steps=steps,
            length=episode_length(env, self.episode_steps),
            gamma=env.clock.gamma,
            exploration=self.exploration * self.exploration_decay ** (self._steps / 100_000),
            forgetting=1 - env.discount,
            least_rate=self.learning_rate or self.least_rate,
            most_rate=self.learning_rate or 1.0,
        )
        kind, streams = env.model.kind[env.agents], agent_streams(seed, env.agents)
        learned = self._q, self._gain, self._tally
        error = _learn(env.model.tables, kind, streams, self._prices, *learned, schedule)
        self._steps += steps
        return {"td_error": torch.from_numpy(error)}

    def policy(self) -> Policy:
        values = self._q + self._prices[:, None]
        values[self._tally.visits == 0] = 1e30  # an untried action is still at its hopeful start
        return GreedyPolicy(np.ascontiguousarray(values.transpose(0, 3, 1, 2)))

    def measure(self, table: Array) -> Measurement | None:
        if self.evaluation == "rollouts":
            return None
        return measure_on(self._tally.chains(self._env), self._env, table)

    def state_dict(self) -> State:
        tables = {"q": self._q, "gain": self._gain, "prices": self._prices}
        return tables | {"tally": self._tally._asdict(), "steps": self._steps}

    def load_state_dict(self, state: State) -> None:
        self._q, self._gain, self._prices = state["q"], state["gain"], state["prices"]
        self._tally, self._steps = Tally(**state["tally"]), state["steps"]


class _Schedule(NamedTuple):
    steps: int
    length: int
    gamma: float
    exploration: float
    forgetting: float
    least_rate: float
    most_rate: float


@njit(cache=True, parallel=True)
def _learn(
    tables: Tables,
    kind: Array,
    streams: Array,
    prices: Array,
    q: Array,
    gain: Array,
    tally: Tally,
    schedule: _Schedule,
) -> Array:
    error = np.empty(len(kind))
    for i in prange(len(kind)):
        error[i] = _learn_one(
            tables, kind[i], streams[i], prices[i], q[i], gain, tally, i, schedule
        )
    return error


@njit(cache=True, error_model="numpy")
def _learn_one(
    tables: Tables,
    kind: int,
    stream: np.uint64,
    prices: Array,
    q: Array,
    gains: Array,
    tally: Tally,
    agent: int,
    schedule: _Schedule,
) -> float:
    """One agent's steps. `q` is [S, A, L] and `prices` [A, L]. Returns the mean absolute error."""
    first, successor, probability = (
        tables.first[kind],
        tables.successor[kind],
        tables.probability[kind],
    )
    legal, cost, starts = tables.legal[kind], tables.cost[kind], tables.start[kind].cumsum()
    visits, transitions, paid = tally.visits[agent], tally.transitions[agent], tally.cost[agent]
    actions, slots = prices.shape
    gain, error = gains[agent], 0.0
    s = slot = left = 0
    for _ in range(schedule.steps):
        if left == 0:
            stream, chance = uniform(stream)
            s, slot, left = draw_start(starts, chance), 0, schedule.length
            tally.starts[agent, s] += 1

        stream, chance = uniform(stream)
        action, least = 0, np.inf
        for a in range(actions):
            value = q[s, a, slot] + prices[a, slot]
            if chance < schedule.exploration:
                stream, value = uniform(stream)
            if legal[s, a] and value < least:
                action, least = a, value

        stream, chance = uniform(stream)
        row = s * actions + action
        edge = draw(probability, int(first[row]), int(first[row + 1]), chance)
        after = int(successor[edge])

        rate = 1 / (1 + schedule.forgetting * visits[s, action])
        rate = min(max(rate, schedule.least_rate), schedule.most_rate)
        for now in range(slots):
            then, least = now + 1 if now + 1 < slots else 0, np.inf
            for a in range(actions):
                if legal[after, a]:
                    least = min(least, q[after, a, then] + prices[a, then])
            surprise = cost[s, action] - gain + schedule.gamma * least - q[s, action, now]
            q[s, action, now] += rate * surprise
            error += abs(surprise)
            if schedule.gamma == 1:  # differential Q-learning: values are relative to the gain
                gain += rate * surprise * schedule.forgetting / slots

        visits[s, action] += 1
        transitions[edge] += 1
        paid[s, action] = cost[s, action]
        s, left = after, left - 1
        slot = slot + 1 if slot + 1 < slots else 0
    gains[agent] = gain
    return error / max(schedule.steps * slots, 1)
