"""What a policy costs and uses, estimated by running it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numba import njit

from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy, copied
from dcc.arrays import Array
from dcc.errors import require_finite
from dcc.machine import in_lanes
from dcc.problem.model import Tables
from dcc.problem.sampling import pick
from dcc.seeding import agent_streams, substream, uniform


@dataclass(frozen=True)
class Measurement:
    """An estimate for each of N agents, over the T steps of the clock."""

    cost: Array  # [N] local cost per step
    profile: Array  # [N, T, K] probability of using each resource in each step
    occupancy: Array | None = None  # [N, L, S] weight of each slot and state, if finite


def run_episodes(env: LocalEnv, policy: Policy, episodes: int, seed: int) -> Measurement:
    """Measure `policy` on this many `episodes` of each agent."""
    if env.is_finite:
        return _run_compiled(env, policy.tabulate(env), episodes, seed)
    return _run_batched(env, policy, episodes, seed)


def _run_compiled(env: LocalEnv, table: Array, episodes: int, seed: int) -> Measurement:
    weights = env.clock.episode_weights
    cost, taken = np.zeros(env.n_agents), np.zeros((env.n_agents, len(weights), env.n_actions))
    occupancy = np.zeros(table.shape[:3], np.float32)
    kind, streams = env.model.kind[env.agents], agent_streams(seed, env.agents)
    results = cost, taken, occupancy
    in_lanes(
        _run_tables, len(kind), env.model.tables, kind, streams, table, episodes, weights, results
    )
    return Measurement(cost, env.usage.expected(taken[:, env.clock.skipped :]), occupancy)


@torch.no_grad()
def _run_batched(env: LocalEnv, policy: Policy, episodes: int, seed: int) -> Measurement:
    clock = env.clock
    running = env.start(episodes, seed, horizon=clock.episode_steps, together=True)
    require_finite(policy(copied(running.batch)).numpy(), "policy", env.names)
    generator = torch.Generator().manual_seed(seed + 1)
    active = torch.ones(env.n_agents, episodes)
    cost, profile = [], []
    for _ in range(clock.episode_steps):
        step = running.step(policy.predict(running.batch, generator))
        cost.append((step["cost"] * active).numpy().mean(1, dtype=float))
        profile.append((step["usage"] * active[..., None]).numpy().mean(1, dtype=float))
        if clock.criterion == "discounted":
            active = active * ~step["terminated"]
    mean_cost = (np.stack(cost[clock.skipped :], axis=1) * clock.weights).sum(1)
    return Measurement(mean_cost, np.stack(profile[clock.skipped :], axis=1))


@njit(cache=True, nogil=True)
def _run_tables(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _run_table(agent, *arguments)


@njit(cache=True)
def _run_table(
    agent: int,
    tables: Tables,
    kinds: Array,
    streams: Array,
    policies: Array,
    episodes: int,
    weights: Array,
    results: tuple[Array, Array, Array],
) -> None:
    kind, stream, policy = kinds[agent], streams[agent], policies[agent]
    taken, occupancy = results[1][agent], results[2][agent]
    indptr, indices, costs = tables.indptr[kind], tables.indices[kind], tables.cost[kind]
    aliases, starts = tables.aliases[kind], tables.start_aliases[kind]
    slots, actions = len(policy), policy.shape[2]
    cost = 0.0
    for episode in range(episodes):
        # Each episode has its own stream, so two policies meet the same luck in it.
        luck, draw = uniform(substream(stream, episode))
        s, slot = pick(starts, 0, tables.size[kind], draw), 0
        for time, weight in enumerate(weights):
            luck, draw = uniform(luck)
            action = 0
            for a in range(actions):
                p = policy[slot, s, a]
                taken[time, a] += p / episodes
                if p > 0 and draw >= 0:
                    action = a
                draw -= p
            occupancy[slot, s] += weight / episodes
            cost += weight * costs[s, action]
            luck, draw = uniform(luck)
            row = s * actions + action
            s = int(indices[pick(aliases, indptr[row], indptr[row + 1], draw)])
            slot = slot + 1 if slot + 1 < slots else 0
    results[0][agent] = cost / episodes
