"""Certainty-equivalent planning on counted transitions."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array, State
from dcc.compiling import compiled
from dcc.exact.planning import UNKNOWN, plan
from dcc.learners.counts import TransitionCounts, episode_length
from dcc.learners.exact import ExactLearner
from dcc.machine import in_long_lanes
from dcc.problem.sampling import pick
from dcc.problem.tables import Tables
from dcc.seeding import agent_streams, derive_seed, uniform
from dcc.settings import Count, NonNegative, configurable

# A bid says by how much an action is better, so the other one needs its samples too.
_FOR_BIDS, _TRACKING = 4, 1.0
_ALIKE, _FAMILIAR = 0.75, 30  # a share of the known costs, and a number of visits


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
            given = env.model.tables, self._estimator.chains.kind, streams
            optimism = self.optimism * (_FOR_BIDS if env.bidding else 1)
            bonus_scale = optimism * self._estimator.cost_scales
            how, blind = (length, bonus_scale, _TRACKING * env.bidding), self._blind()
            for agents, share in ((~blind, steps), (blind, steps - steps // 2)):
                rows = np.flatnonzero(agents)
                in_long_lanes(_explore, rows, *given, self._values, self._counts, share, *how)
            if blind.any():
                self._seek_novelty(blind, steps // 2, derive_seed(seed, "novelty"))
            self._prices[:] = np.nan  # every plan is out of date
            self._adopt(self._counts)
        super().learn(price, steps, seed)
        return {
            "pairs_tried": torch.from_numpy(np.count_nonzero(self._counts.visits, axis=(1, 2, 3)))
        }

    def state_dict(self) -> State:
        return super().state_dict() | {"tally": self._counts.stored()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._adopt(TransitionCounts.restored(state["tally"]))

    def carry_over(self, earlier: State, copy_rows: Callable[[Any, Any], Any]) -> str | None:
        if "tally" not in earlier:
            return None
        self._adopt(self._counts.with_earlier(self._env, earlier["tally"], copy_rows))
        self._prices[:] = np.nan
        return "counted transitions"

    def _blind(self) -> Array:
        """Which agents [N] have costs that give exploration no direction, as in a maze.

        Nearly all that they know costs the same, and some of it they have hardly tried.
        """
        visits = self._counts.visits.reshape(self._env.n_agents, -1)
        blind = np.asarray(((visits > 0) & (visits < _FAMILIAR)).any(1))
        for i in np.flatnonzero(blind):
            costs = self._counts.cost[i].ravel()[visits[i] > 0]
            blind[i] = (costs == np.median(costs)).mean() > _ALIKE
        return blind

    def _seek_novelty(self, agents: Array, steps: int, seed: int) -> None:
        """Let these `agents` [N] head for what they have tried least: a step costs -1 / visits."""
        env, values = self._env, np.zeros_like(self._values)
        chains = self._counts.estimator(env).chains
        chains = chains._replace(cost=-1 / np.maximum(chains.total, 1.0))
        plan(chains, np.zeros_like(self._prices), 0.95, np.full(len(agents), 1e-4), values, agents)
        given = env.model.tables, chains.kind, agent_streams(seed, env.agents), values, self._counts
        length, bonus_scale = episode_length(env, self.episode_steps), np.ones(len(agents))
        in_long_lanes(_explore, np.flatnonzero(agents), *given, steps, length, bonus_scale, 0.0)

    def _adopt(self, counts: TransitionCounts) -> None:
        self._counts = counts
        self._estimator = counts.estimator(self._env)


@compiled(nogil=True)
def _explore(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _explore_one(agent, *arguments)


@compiled(error_model="numpy")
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
    indptr, legal, cost, starts = (
        tables.indptr,
        tables.legal,
        tables.cost,
        tables.start_aliases[kind],
    )
    edges, indices, aliases = (
        tables.aliases.shape[1],
        tables.indices.ravel(),
        tables.aliases.ravel(),
    )
    visits, transitions, paid = counts.visits[agent], counts.transitions[agent], counts.cost[agent]
    slots, actions, period = len(values), values.shape[2], len(visits)
    s = slot = phase = left = 0
    usual = tracking * visits.sum() / (period * tables.size[kind])
    for _ in range(steps):
        if left == 0:
            stream, draw = uniform(stream)
            s, slot, phase, left = pick(starts, 0, tables.size[kind], draw), 0, 0, length
            counts.starts[agent, 0, s] += 1
        action, least, few, g = 0, np.inf, 0.0, kind + phase
        for a in range(actions if tracking else 0):
            few += tracking * visits[phase, s, a]
        few = max(few, usual)
        for a in range(actions):
            if legal[g, s, a]:
                # Until an action has been planned for, only the number of tries tells.
                tries, value = visits[phase, s, a], values[slot, s, a]
                optimistic = tries - 1e15
                if float(tries) * tries > few and value < UNKNOWN / 2:
                    optimistic = value - bonus_scales[agent] / np.sqrt(tries)
                if optimistic < least:
                    action, least = a, optimistic
        stream, draw = uniform(stream)
        row, own = s * actions + action, g * edges
        edge = pick(aliases, own + indptr[g, row], own + indptr[g, row + 1], draw)
        visits[phase, s, action] += 1
        transitions[phase, edge - own] += 1
        paid[phase, s, action] = cost[g, s, action]
        s, left = int(indices[edge]), left - 1
        slot = slot + 1 if slot + 1 < slots else 0
        phase = phase + 1 if phase + 1 < period else 0
