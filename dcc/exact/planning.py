"""Compiled dynamic programming on Markov chains."""

from typing import Any

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.exact.chains import Chains
from dcc.exact.flow import origin, push
from dcc.machine import in_lanes

UNKNOWN = 1e30
"""The value of an action of which nothing is known, or which is not legal."""

_MOST_SWEEPS = 20_000


def plan(
    chains: Chains, prices: Array, gamma: float, tolerance: float, values: Array, stale: Array
) -> None:
    """Value iteration for the agents marked `stale`, when actions cost `prices` [N, L, A] extra.

    `values` [N, L, S, A] holds the first guess and receives the cost-to-go of each action, up to
    a constant for each agent and slot. `gamma` = 1 plans for the long-run average. `tolerance` is
    relative to the size of the costs.
    """
    in_lanes(_plan, np.flatnonzero(stale), chains, prices, gamma, tolerance, values)


@njit(cache=True, nogil=True)
def _plan(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _plan_one(agent, *arguments)


@njit(cache=True)
def _plan_one(
    agent: int, chains: Chains, prices: Array, gamma: float, tolerance: float, values: Array
) -> None:
    prices, values = prices[agent], values[agent]
    size, cost = chains.size[chains.kind[agent]], chains.cost[chains.row[agent]]
    value, ahead, change = np.zeros(size), np.zeros(size), np.zeros(size)
    q, scale = np.zeros((size, prices.shape[1])), 0.0
    for s in range(size):
        best = UNKNOWN
        for a in range(prices.shape[1]):
            best, scale = min(best, values[0, s, a]), max(scale, abs(cost[s, a]))
        value[s] = best if best < UNKNOWN / 2 else 0.0
    for _ in range(_MOST_SWEEPS):
        for s in range(size):
            ahead[s] = value[s]
        for slot in range(len(prices) - 1, -1, -1):
            _back_up(chains, agent, prices[slot], gamma, ahead, q)
            worst = -UNKNOWN
            for s in range(size):
                best = UNKNOWN
                for a in range(prices.shape[1]):
                    values[slot, s, a], best = q[s, a], min(best, q[s, a])
                ahead[s], worst = best, max(worst, best) if best < UNKNOWN else worst
            for s in range(size):
                ahead[s] = min(ahead[s], worst)
        # A constant added to all values changes no decision, so only the spread must settle.
        # Undiscounted, states may differ in gain for good: there the change itself must settle,
        # and half steps keep a periodic chain from oscillating.
        low, high, drift, level = UNKNOWN, -UNKNOWN, 0.0, ahead[0]
        for s in range(size):
            step = ahead[s] - value[s]
            low, high, drift = min(low, step), max(high, step), max(drift, abs(step - change[s]))
            change[s] = step
            value[s] = (ahead[s] if gamma < 1 else value[s] + step / 2) - level
        if high - low <= tolerance * scale or (gamma == 1 and drift <= tolerance * scale / 100):
            break


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def _back_up(
    chains: Chains, agent: int, prices: Array, gamma: float, ahead: Array, q: Array
) -> None:
    """Fill `q` [S, A] with each action's cost now, plus the value `ahead` [S] of where it leads."""
    kind, row = chains.kind[agent], chains.row[agent]
    indptr, indices, weight = chains.indptr[kind], chains.indices[kind], chains.weight[row]
    total, cost, pair = chains.total[row], chains.cost[row], np.uint64(0)
    for s in range(len(q)):
        for a in range(len(prices)):
            q[s, a] = UNKNOWN
            if total[s, a] > 0:
                expected = 0.0
                for edge in range(indptr[pair], indptr[pair + np.uint64(1)]):
                    expected += weight[edge] * ahead[indices[edge]]
                q[s, a] = cost[s, a] + prices[a] + gamma * expected / total[s, a]
            pair += np.uint64(1)


def advantages(
    chains: Chains, policy: Array, prices: Array, weights: Array, gamma: float, values: Array
) -> None:
    """The policy gradient when every step has its own `prices` [N, T, A] and `weights` [T].

    `values` [N, L, S, A] gives the cost-to-go after the last step. It receives each action's
    cost-to-go under `policy`, summed over the steps by how likely the agent is to be there.
    """
    in_lanes(_advantages, len(policy), chains, policy, prices, weights, gamma, values)


@njit(cache=True, nogil=True)
def _advantages(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _advantages_one(agent, *arguments)


@njit(cache=True)
def _advantages_one(
    agent: int,
    chains: Chains,
    policy: Array,
    prices: Array,
    weights: Array,
    gamma: float,
    values: Array,
) -> None:
    policy, prices, values = policy[agent], prices[agent], values[agent]
    start, worst = origin(chains, agent)
    size, slots, actions = len(start), len(policy), policy.shape[2]
    mass, taken = np.zeros((len(weights) + 1, size)), np.zeros(actions)
    ahead, q = np.zeros(size), np.zeros((size, actions))
    for s in range(size):
        mass[0, s] = start[s]
        for a in range(actions):
            q[s, a] = values[0, s, a]
            for slot in range(slots):
                values[slot, s, a] = 0.0
    for t in range(len(weights)):
        push(chains, agent, policy[t % slots], start, worst, 1e-9, mass[t], mass[t + 1], taken)
    for t in range(len(weights) - 1, -1, -1):
        highest = -UNKNOWN
        for s in range(size):
            for a in range(actions):
                highest = max(highest, q[s, a]) if q[s, a] < UNKNOWN / 2 else highest
        for s in range(size):
            ahead[s] = 0.0
            for a in range(actions):
                ahead[s] += policy[(t + 1) % slots, s, a] * min(q[s, a], highest)
        _back_up(chains, agent, prices[t], gamma, ahead, q)
        for s in range(size):
            for a in range(actions):
                values[t % slots, s, a] += weights[t] * (mass[t, s] + 1e-9) * q[s, a]


@njit(cache=True)
def greedy(values: Array, allowed: Array) -> Array:
    """The policy [N, L, S, A] that takes the `allowed` [N, S, A] action of least value."""
    policy = np.zeros(values.shape, np.float32)
    for agent in range(len(values)):
        for slot in range(values.shape[1]):
            for s in range(values.shape[2]):
                best, least = -1, np.inf
                for a in range(values.shape[3]):
                    if allowed[agent, s, a] and (best < 0 or values[agent, slot, s, a] < least):
                        best, least = a, values[agent, slot, s, a]
                policy[agent, slot, s, best] = 1.0
    return policy
