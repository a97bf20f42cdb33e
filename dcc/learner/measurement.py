"""What a policy costs and uses, estimated by running it."""

from dataclasses import dataclass

import numpy as np
import torch
from numba import njit

from dcc.arrays import Array
from dcc.errors import require_finite
from dcc.learner.local_env import LocalEnv
from dcc.learner.policy import Policy
from dcc.parallel import in_lanes
from dcc.problem.model import Tables
from dcc.problem.sampling import pick
from dcc.seeding import agent_streams, substream, uniform


@dataclass(frozen=True)
class Measurement:
    """An estimate for each of N agents, over the T steps of the clock."""

    cost: Array  # [N] local cost per step
    profile: Array  # [N, T, K] probability of using each resource in each step
    occupancy: Array | None = None  # [N, L, S] weight of each slot and state, if finite


def run_table(env: LocalEnv, table: Array, episodes: int, seed: int) -> Measurement:
    """Measure the policies `table` [N, L, S, A] of a finite problem, in a compiled loop."""
    clock = env.clock
    weights = np.r_[np.zeros(clock.skipped), clock.weights]
    cost, taken = np.zeros(env.n_agents), np.zeros((env.n_agents, len(weights), env.n_actions))
    occupancy = np.zeros(table.shape[:3], np.float32)
    kind, streams = env.model.kind[env.agents], agent_streams(seed, env.agents)
    results = cost, taken, occupancy
    in_lanes(
        _run_tables, len(kind), env.model.tables, kind, streams, table, episodes, weights, *results
    )
    profile = np.einsum("nta,nak->ntk", taken[:, clock.skipped :], env.uses.double().numpy())
    return Measurement(cost, profile, occupancy)


@torch.no_grad()
def run_policy(env: LocalEnv, policy: Policy, episodes: int, seed: int) -> Measurement:
    """Measure `policy` on any problem."""
    clock = env.clock
    running = env.start(episodes, seed, horizon=clock.skipped + clock.steps, together=True)
    require_finite(policy(running.batch).numpy(), "policy", env.names)
    generator = torch.Generator().manual_seed(seed + 1)
    active = torch.ones(env.n_agents, episodes)
    cost, profile = [], []
    for _ in range(clock.skipped + clock.steps):
        step = running.step(policy.predict(running.batch, generator))
        cost.append((step["cost"] * active).numpy().mean(1, dtype=float))
        profile.append((step["usage"] * active[..., None]).numpy().mean(1, dtype=float))
        if clock.criterion == "discounted":
            active = active * ~step["terminated"]
    mean_cost = (np.stack(cost[clock.skipped :], axis=1) * clock.weights).sum(1)
    return Measurement(mean_cost, np.stack(profile[clock.skipped :], axis=1))


@njit(cache=True, nogil=True)
def _run_tables(
    lane: int,
    lanes: int,
    tables: Tables,
    kind: Array,
    streams: Array,
    policy: Array,
    episodes: int,
    weights: Array,
    cost: Array,
    taken: Array,
    occupancy: Array,
) -> None:
    for i in range(lane, len(kind), lanes):
        cost[i] = _run_table(
            tables, kind[i], streams[i], policy[i], episodes, weights, taken[i], occupancy[i]
        )


@njit(cache=True)
def _run_table(
    tables: Tables,
    kind: int,
    stream: np.uint64,
    policy: Array,
    episodes: int,
    weights: Array,
    taken: Array,
    occupancy: Array,
) -> float:
    first, successor, costs = tables.first[kind], tables.successor[kind], tables.cost[kind]
    lottery, starts = tables.lottery[kind], tables.start_lottery[kind]
    slots, actions = len(policy), policy.shape[2]
    cost = 0.0
    for episode in range(episodes):
        # Each episode has its own stream, so two policies meet the same luck in it.
        luck, chance = uniform(substream(stream, episode))
        s, slot = pick(starts, 0, tables.size[kind], chance), 0
        for time, weight in enumerate(weights):
            luck, chance = uniform(luck)
            action = 0
            for a in range(actions):
                p = policy[slot, s, a]
                taken[time, a] += p / episodes
                if p > 0 and chance >= 0:
                    action = a
                chance -= p
            occupancy[slot, s] += weight / episodes
            cost += weight * costs[s, action]
            luck, chance = uniform(luck)
            row = s * actions + action
            s = int(successor[pick(lottery, first[row], first[row + 1], chance)])
            slot = slot + 1 if slot + 1 < slots else 0
    return cost / episodes
