"""Compiled planning and evaluation on Markov chains, known or counted from samples."""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from dcc.arrays import Array
from dcc.problem.model import FiniteModel

_MOST_SWEEPS = 20_000
_SETTLED = 1e-11


class Chains(NamedTuple):
    """The chains of N agents: the layout of kind `kind[i]`, with the numbers in row `row[i]`.

    A transition's probability is its `weight` over the `total` of its state and action. Where the
    total is 0 nothing is known: planning avoids that action, and evaluation charges the worst
    known cost and starts the agent again.
    """

    kind: Array  # [N]
    row: Array  # [N]
    size: Array  # [G]
    first: Array  # [G, S * A + 1]
    successor: Array  # [G, E]
    weight: Array  # [R, E]
    total: Array  # [R, S, A]
    cost: Array  # [R, S, A]
    start: Array  # [R, S], in proportion

    @classmethod
    def known(cls, model: FiniteModel, agents: Array) -> "Chains":
        """The true chains of the agents at these fleet positions."""
        kind, tables = model.kind[agents], model.tables
        total = tables.legal.astype(float)
        layout = tables.size, tables.first, tables.successor
        return cls(kind, kind, *layout, tables.probability, total, tables.cost, tables.start)


@njit(cache=True, parallel=True)
def plan(
    chains: Chains, prices: Array, gamma: float, tolerance: float, values: Array, stale: Array
) -> None:
    """Value iteration for the agents marked `stale`, when actions cost `prices` [N, L, A] extra.

    `values` [N, L, S, A] holds the first guess and receives the cost-to-go of each action, up to
    a constant for each agent and slot; unknown actions get a huge value. `gamma` = 1 plans for
    the long-run average. `tolerance` is relative to the size of the costs.
    """
    for agent in prange(len(stale)):
        if stale[agent]:
            _plan_one(chains, agent, prices[agent], gamma, tolerance, values[agent])


@njit(cache=True, fastmath={"reassoc", "contract"})
def _plan_one(
    chains: Chains, agent: int, prices: Array, gamma: float, tolerance: float, values: Array
) -> None:
    kind, row = chains.kind[agent], chains.row[agent]
    first, successor, weight = chains.first[kind], chains.successor[kind], chains.weight[row]
    total, cost, size = chains.total[row], chains.cost[row], chains.size[kind]
    slots, actions = prices.shape
    unknown = 1e30
    value = np.empty(size)
    for s in range(size):
        best = values[0, s].min()
        value[s] = best if best < unknown / 2 else 0.0
    values[:] = unknown
    ahead, here, change = np.empty(size), np.empty(size), np.zeros(size)
    tolerance *= np.abs(cost).max() + np.abs(prices).min()
    for _ in range(_MOST_SWEEPS):
        ahead[:] = value
        for slot in range(slots - 1, -1, -1):
            worst = -unknown
            for s in range(size):
                best = unknown
                for a in range(actions):
                    if total[s, a] > 0:
                        expected = 0.0
                        for edge in range(first[s * actions + a], first[s * actions + a + 1]):
                            expected += weight[edge] * ahead[successor[edge]]
                        q = cost[s, a] + prices[slot, a] + gamma * expected / total[s, a]
                        values[slot, s, a] = q
                        best = min(best, q)
                here[s] = best
                if best < unknown:
                    worst = max(worst, best)
            for s in range(size):
                ahead[s] = min(here[s], worst)
        # A constant added to all values changes no decision, so only the spread must settle.
        # Undiscounted, states may differ in gain for good: there the change itself must settle,
        # and half steps keep a periodic chain from oscillating.
        low, high, drift, level = unknown, -unknown, 0.0, ahead.min()
        for s in range(size):
            step = ahead[s] - value[s]
            low, high, drift = min(low, step), max(high, step), max(drift, abs(step - change[s]))
            change[s] = step
            value[s] = (ahead[s] if gamma < 1 else value[s] + step / 2) - level
        if high - low <= tolerance or (gamma == 1 and drift <= tolerance / 100):
            break


class Flow(NamedTuple):
    """Where the policies of N agents lead, over T weighted steps."""

    cost: Array  # [N] mean local cost
    profile: Array  # [N, T, K] probability of using each resource in each step
    occupancy: Array  # [N, L, S] weight of the steps spent in each slot and state


def flow(chains: Chains, policy: Array, uses: Array, skipped: int, weights: Array) -> Flow:
    """Push each agent's start distribution through `policy` [N, L, S, A].

    The first `skipped` steps, a multiple of L, are not recorded; the next ones count by `weights`.
    """
    result = Flow(
        np.zeros(len(policy)),
        np.zeros((len(policy), len(weights), uses.shape[2])),
        np.zeros(policy.shape[:3], np.float32),
    )
    _flow(chains, np.ascontiguousarray(policy, np.float32), uses, skipped, weights, *result)
    return result


@njit(cache=True, parallel=True)
def _flow(
    chains: Chains,
    policy: Array,
    uses: Array,
    skipped: int,
    weights: Array,
    cost: Array,
    profile: Array,
    occupancy: Array,
) -> None:
    for agent in prange(len(policy)):
        cost[agent] = _flow_one(
            chains,
            agent,
            policy[agent],
            uses[agent],
            skipped,
            weights,
            profile[agent],
            occupancy[agent],
        )


@njit(cache=True)
def _flow_one(
    chains: Chains,
    agent: int,
    policy: Array,
    uses: Array,
    skipped: int,
    weights: Array,
    profile: Array,
    occupancy: Array,
) -> float:
    kind, row = chains.kind[agent], chains.row[agent]
    first, successor, weight = chains.first[kind], chains.successor[kind], chains.weight[row]
    total, cost, size = chains.total[row], chains.cost[row], chains.size[kind]
    slots, actions = len(policy), policy.shape[2]
    start = chains.start[row, :size] / max(chains.start[row].sum(), 1e-300)
    mass, ahead, taken = start.copy(), np.zeros(size), np.zeros(actions)
    landmark, landmark_time = start.copy(), 0
    worst, mean_cost, time = cost.max(), 0.0, 0
    while time < skipped + len(weights):
        slot = time % slots
        share = weights[time - skipped] if time >= skipped else 0.0
        step_cost, lost = 0.0, 0.0
        taken[:] = 0.0
        for s in range(size):
            if mass[s] < 1e-18:
                continue
            occupancy[slot, s] += share * mass[s]
            rounding = 0.0  # single-precision probabilities would leak mass over many steps
            for a in range(actions):
                rounding += policy[slot, s, a]
            for a in range(actions):
                if policy[slot, s, a] == 0:
                    continue
                moving = mass[s] * policy[slot, s, a] / rounding
                taken[a] += moving
                if total[s, a] == 0:
                    lost += moving
                    continue
                step_cost += moving * cost[s, a]
                moving /= total[s, a]
                for edge in range(first[s * actions + a], first[s * actions + a + 1]):
                    ahead[successor[edge]] += moving * weight[edge]
        for s in range(size):
            mass[s], ahead[s] = ahead[s] + lost * start[s], 0.0
        if time >= skipped:
            mean_cost += share * (step_cost + lost * worst)
            for a in range(actions):
                for k in range(uses.shape[1]):
                    profile[time - skipped, k] += taken[a] * uses[a, k]
        time += 1
        # Brent's cycle detection: once the distribution repeats, skip whole periods. A periodic
        # agent keeps its phase, which decides whom it collides with.
        if time < skipped and time % slots == 0:
            if np.abs(mass - landmark).sum() < _SETTLED:
                time = skipped - (skipped - time) % (time - landmark_time)
            elif time >= 1.5 * landmark_time:
                landmark[:], landmark_time = mass, time
    return mean_cost


@njit(cache=True)
def greedy(values: Array, allowed: Array) -> Array:
    """The policy [N, L, S, A] that takes the `allowed` [N, S, A] action of least value."""
    policy = np.zeros(values.shape, np.float32)
    for agent, slot, s in np.ndindex(values.shape[:3]):
        best = -1
        for a in range(values.shape[3]):
            if allowed[agent, s, a] and (
                best < 0 or values[agent, slot, s, a] < values[agent, slot, s, best]
            ):
                best = a
        policy[agent, slot, s, best] = 1.0
    return policy
