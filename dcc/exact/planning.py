"""Compiled dynamic programming on Markov chains.

With c the local cost plus an action's price, value iteration repeats

    q(s, a) = c(s, a) + gamma * sum over s' of P(s' | s, a) * v(s'),     (Tv)(s) = min_a q(s, a),

once for each slot, backward. The greedy policy then costs at most the span of Tv - v more per step
than the best one, so that span must settle. For gamma = 1, states may differ in gain for good.
There g = Tv - v itself must settle, and no action may lead to a lower gain: g <= P_a g.
"""

from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.chains import Chains
from dcc.exact.flow import origin, push
from dcc.machine import in_lanes

UNKNOWN = 1e30
"""The value of an action of which nothing is known, or which is not legal."""

ROUNDING = 1e-14
"""The share of a value by which a backup of it may be off."""

_LEAST_SWEEPS, _MOST_WORK = 20_000, 50_000_000  # the latter in transitions visited


def plan(
    chains: Chains, prices: Array, gamma: float, tolerance: Array, values: Array, stale: Array
) -> Array:
    """Value iteration for the agents marked `stale`, when actions cost `prices` [N, L, U] extra.

    `values` [N, L, S, A] holds the first guess and receives the cost-to-go of each action, up to
    a constant for each agent and slot. `gamma` = 1 plans for the long-run average. Returns which
    agents [N] came within their `tolerance` [N], in cost per step, before the sweeps ran out.
    """
    converged = np.ones(len(values), bool)
    in_lanes(_plan, np.flatnonzero(stale), chains, prices, gamma, tolerance, values, converged)
    return converged


@compiled(nogil=True)
def _plan(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _plan_one(agent, *arguments)


@compiled()
def _plan_one(
    agent: int,
    chains: Chains,
    prices: Array,
    gamma: float,
    tolerances: Array,
    values: Array,
    converged: Array,
) -> None:
    prices, values, tolerance = prices[agent], values[agent], tolerances[agent]
    size, edges = chains.size[chains.kind[agent]], chains.indptr[chains.kind[agent], -1]
    value, ahead, change = np.zeros(size), np.zeros(size), np.zeros(size)
    q, spare = np.zeros((size, values.shape[2])), np.zeros(size)
    for s in range(size):
        for a in range(values.shape[2]):
            q[s, a] = values[0, s, a] if values[0, s, a] < UNKNOWN / 2 else UNKNOWN
    _least(q, value)
    leap, last_drift, shortfall_at_leap, span_at_leap = 1.0, np.inf, np.inf, np.inf
    for _ in range(max(_LEAST_SWEEPS, _MOST_WORK // (len(prices) * (int(edges) + 50)))):
        _sweep(chains, agent, prices, gamma, 1.0, value, ahead, q, values)
        low, high, drift, level = UNKNOWN, -UNKNOWN, 0.0, _level(chains, agent, ahead)
        for s in range(size):
            step, noise = ahead[s] - value[s], ROUNDING * abs(ahead[s])
            low, high = min(low, step + noise), max(high, step - noise)
            drift, change[s] = max(drift, abs(step - change[s]) - noise), step
            # Half steps keep a periodic chain from oscillating.
            value[s] = ahead[s] - level if gamma < 1 else value[s] + step / 2
        if high - low <= tolerance:
            return
        if gamma < 1:
            continue
        if drift <= 1e-4 * (high - low):
            _sweep(chains, agent, prices, 1.0, 0.0, change, spare, q, values[:0])
            shortfall = 0.0  # by which some action leads to a lower gain
            for s in range(size):
                shortfall = max(shortfall, change[s] - spare[s] - 4 * ROUNDING * abs(ahead[s]))
            if max(drift, shortfall / 10) <= max(1e-4 * tolerance, 1e-12 * (high - low)):
                return
            # The values only grow apart, until a one-off cost or a rare move pays. Leap ahead.
            if shortfall > 100 * drift or drift > 0.99 * last_drift:
                overshot = shortfall > 1.5 * shortfall_at_leap or high - low > 1.01 * span_at_leap
                leap = max(1.0, leap / 4) if overshot else leap * 2
                shortfall_at_leap, span_at_leap = shortfall, high - low
                for s in range(size):
                    value[s] += leap * (change[s] - low)
        last_drift, level = drift, _level(chains, agent, value)
        for s in range(size):
            value[s] -= level
    converged[agent] = False


@compiled()
def _sweep(
    chains: Chains,
    agent: int,
    prices: Array,
    gamma: float,
    paying: float,
    value: Array,
    ahead: Array,
    q: Array,
    values: Array,
) -> None:
    """Back `value` up through all slots into `ahead`, with the costs times `paying`.

    `values`, if it has rows, receives each slot's q. It is near 0, to suit single precision.
    """
    for s in range(len(value)):
        ahead[s] = value[s]
    for slot in range(len(prices) - 1, -1, -1):
        back_up(chains, agent, slot, prices[slot], gamma, paying, ahead, q)
        _least(q, ahead)
        level = _level(chains, agent, ahead)
        for s in range(len(q) if len(values) else 0):
            for a in range(q.shape[1]):
                values[slot, s, a] = q[s, a] - level


@compiled()
def _least(q: Array, value: Array) -> None:
    """Fill `value` with each state's least q, or else with the worst that is known."""
    least, worst = UNKNOWN, -UNKNOWN
    for s in range(len(q)):
        best = UNKNOWN
        for a in range(q.shape[1]):
            best = min(best, q[s, a])
        value[s], least, worst = (
            best,
            min(least, best),
            max(worst, best) if best < UNKNOWN else worst,
        )
    worst = worst if least < UNKNOWN else 0.0
    for s in range(len(q)):
        value[s] = min(value[s], worst)


@compiled()
def _level(chains: Chains, agent: int, value: Array) -> float:
    """The least value of a start state. Other states' may be enormous, and of no account."""
    level = UNKNOWN
    for s in range(len(value)):
        if chains.start[chains.row[agent], s] > 0:
            level = min(level, value[s])
    return level if level < UNKNOWN else 0.0


@compiled(error_model="numpy", fastmath={"contract"})
def back_up(
    chains: Chains,
    agent: int,
    slot: int,
    prices: Array,
    gamma: float,
    paying: float,
    ahead: Array,
    q: Array,
) -> None:
    """Fill `q` [S, A] with each action's cost now, plus the value `ahead` [S] of where it leads."""
    kind, row = chains.kind[agent] + slot % chains.period, chains.row[agent] + slot % chains.period
    indptr, indices, weight = chains.indptr[kind], chains.indices[kind], chains.weight[row]
    total, cost, pair = chains.total[row], chains.cost[row], np.uint64(0)
    firsts = chains.first[kind]
    for s in range(len(q)):
        first = np.uint64(firsts[s])
        for a in range(q.shape[1]):
            q[s, a] = UNKNOWN
            if total[s, a] > 0:
                expected = 0.0
                for edge in range(indptr[pair], indptr[pair + np.uint64(1)]):
                    expected += weight[edge] * ahead[indices[edge]]
                price = prices[first + np.uint64(a)]
                q[s, a] = paying * (cost[s, a] + price) + gamma * expected / total[s, a]
            pair += np.uint64(1)


def advantages(
    chains: Chains,
    policy: Array,
    prices: Array,
    weights: Array,
    gamma: float,
    values: Array,
    agents: Array,
) -> None:
    """The policy gradient of `agents`, when each step has its `prices` [N, T, U] and `weights`.

    `values` [N, L, S, A] gives the cost-to-go after the last step. It receives each action's
    advantage under `policy`, summed over the steps by how likely the agent is to be there.
    """
    in_lanes(_advantages, agents, chains, policy, prices, weights, gamma, values)


@compiled(nogil=True)
def _advantages(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _advantages_one(agent, *arguments)


@compiled()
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
    mass, taken = np.zeros((len(weights) + 1, size)), np.zeros(0)
    ahead, q = np.zeros(size), np.zeros((size, actions))
    for s in range(size):
        mass[0, s] = start[s]
        for a in range(actions):
            q[s, a] = values[0, s, a]
            for slot in range(slots):
                values[slot, s, a] = 0.0
    _least(q, ahead)  # not under `policy`, whose uses `values` may price beyond all reason
    for t in range(len(weights)):
        push(chains, agent, t, policy[t % slots], start, worst, 1e-9, mass[t], mass[t + 1], taken)
    for t in range(len(weights) - 1, -1, -1):
        back_up(chains, agent, t, prices[t], gamma, 1.0, ahead, q)
        _least(q, ahead)
        highest = -UNKNOWN
        for s in range(size):
            for a in range(actions):
                values[t % slots, s, a] += weights[t] * (mass[t, s] + 1e-9) * (q[s, a] - ahead[s])
                highest = max(highest, q[s, a]) if q[s, a] < UNKNOWN / 2 else highest
        for s in range(size):
            ahead[s] = whole = 0.0
            for a in range(actions):
                ahead[s] += policy[t % slots, s, a] * min(q[s, a], highest)
                whole += policy[t % slots, s, a]
            ahead[s] /= whole  # in single precision it is not 1, and costs may have a large offset


@compiled()
def greedy(values: Array, allowed: Array) -> Array:
    """The policy [N, L, S, A] that takes the `allowed` [N, L or 1, S, A] action of least value."""
    policy = np.zeros(values.shape, np.float32)
    for agent in range(len(values)):
        for slot in range(values.shape[1]):
            mask = allowed[agent, slot % allowed.shape[1]]
            for s in range(values.shape[2]):
                best, least = -1, np.inf
                for a in range(values.shape[3]):
                    if mask[s, a] and (best < 0 or values[agent, slot, s, a] < least):
                        best, least = a, values[agent, slot, s, a]
                policy[agent, slot, s, best] = 1.0
    return policy
