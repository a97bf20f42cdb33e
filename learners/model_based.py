"""Certainty-equivalent planning on counted transitions."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from numba import njit
from torch import Tensor

from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array, State
from dcc.exact.planning import UNKNOWN
from dcc.learners.counts import TransitionCounts, episode_length
from dcc.learners.exact import ExactLearner
from dcc.machine import in_lanes
from dcc.problem.model import Tables
from dcc.problem.sampling import pick
from dcc.seeding import agent_streams, uniform
from dcc.settings import Count, NonNegative, configurable

# A bid says by how much an action is better, so the other one needs its samples too.
_FOR_BIDS, _TRACKING = 4, 1.0


@configurable
class ModelBasedLearner(ExactLearner):
    """Counts the transitions that it samples, and plans on the counts.

    The counts hold for every price and slot, so a new price needs no new samples.
    """

    optimism: NonNegative = 1.0
    """How much better than its estimate a rarely tried action is taken to be, while exploring."""

    episode_steps: Count | None = None
    """Steps before a restart. By default 1 / (1 - discount), or the horizon for the average."""

    default_steps: ClassVar[int] = 160_000
    steps_per_state: ClassVar[int] = 400

    def setup(self, env: LocalEnv, seed: int) -> None:
        super().setup(env, seed)
        self._adopt(TransitionCounts.empty(env))

    def learn(self, price: Tensor, steps: int, seed: int) -> dict[str, Tensor]:
        env = self._env
        if steps:
            streams = agent_streams(seed, env.agents)
            length = episode_length(env, self.episode_steps)
            given = env.model.tables, self._estimator.chains.kind, streams, self._values
            optimism = self.optimism * (_FOR_BIDS if env.bidding else 1)
            bonus_scale = optimism * self._estimator.cost_scales
            how = steps, length, bonus_scale, _TRACKING * env.bidding
            in_lanes(_explore, env.n_agents, *given, self._counts, *how)
            self._prices[:] = np.nan  # every plan is out of date
            self._adopt(self._counts)
        super().learn(price, steps, seed)
        return {"pairs_tried": torch.from_numpy(np.count_nonzero(self._counts.visits, axis=(1, 2)))}

    def state_dict(self) -> State:
        return super().state_dict() | {"tally": self._counts._asdict()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._adopt(TransitionCounts.restored(state["tally"]))

    def carry_over(self, earlier: State, copy_rows: Callable[[Any, Any], Any]) -> str | None:
        if "tally" not in earlier:
            return None
        self._adopt(self._counts.with_earlier(self._env, earlier["tally"], copy_rows))
        self._prices[:] = np.nan
        return "counted transitions"

    def _adopt(self, counts: TransitionCounts) -> None:
        self._counts = counts
        self._estimator = counts.estimator(self._env)


@njit(cache=True, nogil=True)
def _explore(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _explore_one(agent, *arguments)


@njit(cache=True, error_model="numpy")
def _explore_one(
    agent: int,
    tables: Tables,
    kinds: Array,
    streams: Array,
    values: Array,
    counts: TransitionCounts,
    steps: int,
    length: int,
    bonus_scales: Array,
    tracking: float,
) -> None:
    """Take untried actions first, and then the one whose value could well be the least.

    An action counts as untried while tries ** 2 <= `tracking` * the visits of its state, or of
    the mean state if that has more.
    """
    kind, stream, values = kinds[agent], streams[agent], values[agent]
    indptr, indices, aliases = (tables.indptr[kind], tables.indices[kind], tables.aliases[kind])
    legal, cost, starts = tables.legal[kind], tables.cost[kind], tables.start_aliases[kind]
    visits, transitions, paid = counts.visits[agent], counts.transitions[agent], counts.cost[agent]
    slots, actions = len(values), values.shape[2]
    s = slot = left = 0
    usual = tracking * visits.sum() / tables.size[kind]
    for _ in range(steps):
        if left == 0:
            stream, draw = uniform(stream)
            s, slot, left = pick(starts, 0, tables.size[kind], draw), 0, length
            counts.starts[agent, s] += 1
        action, least, few = 0, np.inf, 0.0
        for a in range(actions if tracking else 0):
            few += tracking * visits[s, a]
        few = max(few, usual)
        for a in range(actions):
            if legal[s, a]:
                # Until an action has been planned for, only the number of tries tells.
                tries, value = visits[s, a], values[slot, s, a]
                optimistic = tries - 1e15
                if float(tries) * tries > few and value < UNKNOWN / 2:
                    optimistic = value - bonus_scales[agent] / np.sqrt(tries)
                if optimistic < least:
                    action, least = a, optimistic
        stream, draw = uniform(stream)
        row = s * actions + action
        edge = pick(aliases, indptr[row], indptr[row + 1], draw)
        visits[s, action] += 1
        transitions[edge] += 1
        paid[s, action] = cost[s, action]
        s, left = int(indices[edge]), left - 1
        slot = slot + 1 if slot + 1 < slots else 0
