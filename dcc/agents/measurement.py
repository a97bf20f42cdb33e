"""What a policy costs and uses, estimated by running it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dcc.agents.chance import AgentGenerator
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy, copied
from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.errors import InputError, require_finite, warn
from dcc.machine import in_lanes
from dcc.problem.sampling import pick
from dcc.problem.tables import Tables
from dcc.seeding import agent_streams, derive_seed, substream, uniform


@dataclass(frozen=True)
class Measurement:
    """An estimate for each of N agents, over the T steps of the clock."""

    cost: Array  # [N] local cost per step
    profile: Array  # [N, T, K] mean usage of each resource in each step
    occupancy: Array | None = None  # [N, L, S] weight of each slot and state, if finite
    by_amount: Array | None = None  # [N, T, K, M] `profile`, split by `env.usage.amounts`


def estimate_of(learner: Any, env: LocalEnv) -> Measurement | None:
    """The `estimate` of a learner of `env`, checked."""
    if (found := learner.estimate()) is None:
        return None
    shapes = (env.n_agents,), (env.n_agents, env.clock.steps, env.usage.most.shape[-1])
    parts: Any = (found.cost, found.profile) if isinstance(found, Measurement) else ()
    if tuple(map(np.shape, parts)) != shapes:
        raise InputError(
            f"{type(learner).__name__}.estimate() should give None, or a dcc.Measurement with a "
            f"cost of shape {shapes[0]} and a profile of shape {shapes[1]}."
        )
    found = Measurement(np.array(parts[0], float), np.array(parts[1], float))
    require_finite(found.cost + found.profile.sum((1, 2)), "estimate", env.names)
    return found


def run_episodes(env: LocalEnv, policy: Policy, episodes: int, seed: int) -> Measurement:
    """Measure `policy` on this many `episodes` of each agent."""
    if env.is_finite:
        return _run_compiled(env, policy.tabulate(env), episodes, seed)
    return _run_batched(env, policy, episodes, seed)


def _run_compiled(env: LocalEnv, table: Array, episodes: int, seed: int) -> Measurement:
    weights = env.clock.episode_weights
    cost, taken = (
        np.zeros(env.n_agents),
        np.zeros((env.n_agents, len(weights), env.usage.table.shape[1])),
    )
    occupancy = np.zeros(table.shape[:3], np.float32)
    kind, streams = env.model.kind[env.agents], agent_streams(seed, env.agents)
    results = cost, taken, occupancy
    in_lanes(
        _run_tables,
        len(kind),
        env.model.tables,
        env.model.period,
        kind,
        streams,
        table,
        episodes,
        weights,
        results,
    )
    columns = np.einsum("ntu,nuc->ntc", taken[:, env.clock.skipped :], env.usage.columns)
    profile, by_amount = env.usage.folded(columns)
    return Measurement(cost, profile, occupancy, by_amount)


@torch.no_grad()
def _run_batched(env: LocalEnv, policy: Policy, episodes: int, seed: int) -> Measurement:
    clock = env.clock
    running = env.start(episodes, seed, horizon=clock.episode_steps, together=True)
    require_finite(policy(copied(running.batch)).numpy(), "policy", env.names)
    active = torch.ones(env.n_agents, episodes)
    cost, columns, amounts, beyond = [], [], env.usage.amounts, np.zeros_like(env.usage.most)
    for time in range(clock.episode_steps):
        generator = AgentGenerator(derive_seed(seed, "act", time), env.agents)
        step = running.step(policy.predict(running.batch, generator))
        cost.append((step["cost"] * active).numpy().mean(1, dtype=float))
        usage = (step["usage"] * active[..., None]).numpy()
        columns.append(amounts.split(usage).mean(1, dtype=float).reshape(env.n_agents, -1))
        if env.usage.by_state:
            beyond += (usage - env.usage.most[:, None]).clip(0).mean(1)
        if clock.criterion == "discounted":
            active = active * ~step["terminated"]
    mean_cost = (np.stack(cost[clock.skipped :], axis=1) * clock.weights).sum(1)
    profile, by_amount = env.usage.folded(np.stack(columns[clock.skipped :], axis=1))
    if (beyond > 0.05 * profile.sum(1)).any():
        warn(
            "Steps use much more than the most that was expected, so budgets and prices may be "
            "poor. Give the problem a larger most_usage."
        )
    return Measurement(mean_cost, profile, None, by_amount)


@compiled(nogil=True)
def _run_tables(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _run_table(agent, *arguments)


@compiled()
def _run_table(
    agent: int,
    tables: Tables,
    period: int,
    kinds: Array,
    streams: Array,
    policies: Array,
    episodes: int,
    weights: Array,
    results: tuple[Array, Array, Array],
) -> None:
    kind, stream, policy = kinds[agent], streams[agent], policies[agent]
    taken, occupancy = results[1][agent], results[2][agent]
    indptr, costs, starts = tables.indptr, tables.cost, tables.start_aliases[kind]
    edges, indices, aliases = (
        tables.aliases.shape[1],
        tables.indices.ravel(),
        tables.aliases.ravel(),
    )
    slots, actions = len(policy), policy.shape[2]
    cost = 0.0
    for episode in range(episodes):
        # Each episode has its own stream, so two policies meet the same luck in it.
        luck, draw = uniform(substream(stream, episode))
        s, slot, g = pick(starts, 0, tables.size[kind], draw), 0, np.uint32(kind)
        for time, weight in enumerate(weights):
            luck, draw = uniform(luck)
            action, first = 0, np.int64(tables.first[g, s])
            for a in range(actions):
                p = policy[slot, s, a]
                taken[time, np.uint32(first + a)] += p / episodes
                if p > 0 and draw >= 0:
                    action = a
                draw -= p
            occupancy[slot, s] += weight / episodes
            cost += weight * costs[g, s, action]
            luck, draw = uniform(luck)
            row, own = np.uint32(s * actions + action), np.int64(g) * edges
            s = int(indices[pick(aliases, own + indptr[g, row], own + indptr[g, row + 1], draw)])
            g = np.uint32(g + 1 if g + 1 < kind + period else kind)
            slot = slot + 1 if slot + 1 < slots else 0
    results[0][agent] = cost / episodes
