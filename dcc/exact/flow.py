"""Pushing state distributions forward through policies."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.exact.chains import Chains
from dcc.machine import in_lanes

_SETTLED = 1e-11


class Flow(NamedTuple):
    """Where the policies of N agents lead, over T weighted steps."""

    cost: Array  # [N] mean local cost
    profile: Array  # [N, T, K] probability of using each resource in each step
    occupancy: Array  # [N, L, S] weight of the steps spent in each slot and state


def flow(
    chains: Chains, policy: Array, uses: Array, skipped: int, weights: Array, least: float = 1e-18
) -> Flow:
    """Push each agent's start distribution through `policy` [N, L, S, A].

    The first `skipped` steps, a multiple of L, are not recorded; the next ones count by `weights`.
    A state's probability waits there until it has grown to `least`, which saves time.
    """
    policy = np.ascontiguousarray(policy, np.float32)
    cost, profile = np.zeros(len(policy)), np.zeros((len(policy), len(weights), uses.shape[2]))
    result = Flow(cost, profile, np.zeros(policy.shape[:3], np.float32))
    in_lanes(_flow, len(policy), chains, policy, uses, skipped, weights, least, result)
    return result


@njit(cache=True, nogil=True)
def _flow(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _flow_one(agent, *arguments)


@njit(cache=True, error_model="numpy")
def _flow_one(
    agent: int,
    chains: Chains,
    policies: Array,
    uses: Array,
    skipped: int,
    weights: Array,
    least: float,
    result: Flow,
) -> None:
    policy, profile, occupancy = policies[agent], result.profile[agent], result.occupancy[agent]
    start, worst = origin(chains, agent)
    mass, ahead, landmark = start.copy(), np.zeros(len(start)), start.copy()
    taken, slots = np.zeros(policy.shape[2]), len(policy)
    mean_cost, time, landmark_time = 0.0, 0, 0
    while time < skipped + len(weights):
        slot = time % slots
        step_cost = push(chains, agent, policy[slot], start, worst, least, mass, ahead, taken)
        if time >= skipped:
            share = weights[time - skipped]
            mean_cost += share * step_cost
            for s in range(len(mass)):
                occupancy[slot, s] += share * mass[s]
            for a in range(len(taken)):
                for k in range(uses.shape[2]):
                    profile[time - skipped, k] += taken[a] * uses[agent, a, k]
        mass, ahead = ahead, mass
        time += 1
        # Brent's cycle detection: once the distribution repeats, skip whole periods. A periodic
        # agent keeps its phase, which decides whom it collides with.
        if time < skipped and time % slots == 0:
            distance = 0.0
            for s in range(len(mass)):
                distance += abs(mass[s] - landmark[s])
            if distance < _SETTLED:
                time = skipped - (skipped - time) % (time - landmark_time)
            elif time >= 1.5 * landmark_time:
                landmark, landmark_time = mass.copy(), time
    result.cost[agent] = mean_cost


@njit(cache=True, error_model="numpy")
def origin(chains: Chains, agent: int) -> tuple[Array, float]:
    """An agent's start distribution, and the worst cost that is known of it."""
    row = chains.row[agent]
    start, total, worst = np.zeros(chains.size[chains.kind[agent]]), 1e-300, -np.inf
    for s in range(len(start)):
        total += chains.start[row, s]
        for a in range(chains.cost.shape[2]):
            worst = max(worst, chains.cost[row, s, a])
    for s in range(len(start)):
        start[s] = chains.start[row, s] / total
    return start, worst


@njit(cache=True, error_model="numpy")
def push(
    chains: Chains,
    agent: int,
    policy: Array,
    start: Array,
    worst: float,
    least: float,
    mass: Array,
    ahead: Array,
    taken: Array,
) -> float:
    """One step of `mass` into `ahead`. Fills `taken` [A], and returns the step's local cost."""
    kind, row = chains.kind[agent], chains.row[agent]
    indptr, indices, weight = chains.indptr[kind], chains.indices[kind], chains.weight[row]
    total, cost, actions = chains.total[row], chains.cost[row], len(taken)
    step_cost = lost = 0.0
    for a in range(actions):
        taken[a] = 0.0
    for s in range(len(mass)):
        ahead[s] = mass[s] if mass[s] < least else 0.0
    for s in range(len(mass)):
        if mass[s] < least:
            continue
        whole = 0.0  # single-precision probabilities would leak mass over many steps
        for a in range(actions):
            whole += policy[s, a]
        for a in range(actions):
            if policy[s, a] == 0:
                continue
            moving = mass[s] * policy[s, a] / whole
            taken[a] += moving
            if total[s, a] == 0:
                lost += moving
                continue
            step_cost += moving * cost[s, a]
            moving /= total[s, a]
            pair = np.uint64(s * actions + a)
            for edge in range(indptr[pair], indptr[pair + np.uint64(1)]):
                ahead[indices[edge]] += moving * weight[edge]
    if lost > 0:
        for s in range(len(mass)):
            ahead[s] += lost * start[s]
    return step_cost + lost * worst
