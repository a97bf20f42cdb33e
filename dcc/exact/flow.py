"""Pushing state distributions forward through policies."""

from typing import Any, NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.chains import Chains
from dcc.machine import in_lanes

_SETTLED = 1e-11
_SQUARINGS = 50  # the long run begins after 2 ** 50 cycles of the slots
_SMALL = 64  # states, up to which squaring is as quick as stepping


class Flow(NamedTuple):
    """Where the policies of N agents lead, over T weighted steps."""

    cost: Array  # [N] mean local cost
    profile: Array  # [N, T, K] the mean of each column of `uses` in each step
    occupancy: Array  # [N, L, S] weight of the steps spent in each slot and state
    settled: Array  # [N] whether it reached its long-run behaviour before the first of them


def flow(
    chains: Chains,
    policy: Array,
    uses: Array,
    skipped: int,
    weights: Array,
    *,
    least: float = 1e-18,
    most_squared: int = _SMALL,
) -> Flow:
    """Push each agent's start distribution through `policy` [N, L, S, A], for steps of `weights`.

    `uses` [N, U, K] is a table of usage, or any other with its rows.
    If `skipped`, a multiple of L, is not 0, those steps begin in the long run. An agent gets there
    by squaring its transition matrix if it is small, and else by that many steps. If they are not
    enough, it is squared after all, given at most `most_squared` states.
    A state's probability waits there until it has grown to `least`, which saves time.
    """
    policy = np.ascontiguousarray(policy, np.float32)
    cost, profile = np.zeros(len(policy)), np.zeros((len(policy), len(weights), uses.shape[2]))
    result = Flow(cost, profile, np.zeros(policy.shape[:3], np.float32), np.ones(len(policy), bool))
    in_lanes(
        _flow, len(policy), chains, policy, uses, skipped, weights, least, most_squared, result
    )
    return result


@compiled(nogil=True)
def _flow(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _flow_one(agent, *arguments)


@compiled(error_model="numpy")
def _flow_one(
    agent: int,
    chains: Chains,
    policies: Array,
    uses: Array,
    skipped: int,
    weights: Array,
    least: float,
    most_squared: int,
    result: Flow,
) -> None:
    policy, profile, occupancy = policies[agent], result.profile[agent], result.occupancy[agent]
    start, worst = origin(chains, agent)
    mass, settled = start.copy(), not skipped
    if not settled and len(start) > _SMALL:
        mass, settled = _step_ahead(chains, agent, policy, start, least, skipped)
    if not settled and len(start) <= most_squared:
        mass, settled = _square_ahead(chains, agent, policy, start), True
    ahead, taken, mean_cost = np.zeros(len(start)), np.zeros(uses.shape[1]), 0.0
    for time, share in enumerate(weights):
        slot = time % len(policy)
        mean_cost += share * push(
            chains, agent, slot, policy[slot], start, worst, least, mass, ahead, taken
        )
        for s in range(len(mass)):
            occupancy[slot, s] += share * mass[s]
        for a in range(len(taken)):
            for k in range(uses.shape[2] if taken[a] else 0):
                profile[time, k] += taken[a] * uses[agent, a, k]
        mass, ahead = ahead, mass
    result.cost[agent], result.settled[agent] = mean_cost, settled


@compiled()
def _cycle(
    chains: Chains, agent: int, policy: Array, start: Array, least: float, mass: Array
) -> Array:
    """The distribution one cycle of the slots after `mass`."""
    taken = np.zeros(0)
    for slot in range(len(policy)):
        before, mass = mass, np.empty(len(mass))
        push(chains, agent, slot, policy[slot], start, 0.0, least, before, mass, taken)
    return mass


@compiled()
def _step_ahead(
    chains: Chains, agent: int, policy: Array, start: Array, least: float, steps: int
) -> tuple[Array, bool]:
    """The distribution in the long run, if it repeats within `steps`, by Brent's method.

    A periodic agent keeps its phase, which decides whom it collides with.
    """
    mass, landmark, landmark_cycle = start, start, 0
    for cycle in range(1, steps // len(policy) + 1):
        mass, distance = _cycle(chains, agent, policy, start, least, mass), 0.0
        for s in range(len(mass)):
            distance += abs(mass[s] - landmark[s])
        if distance < _SETTLED:
            for _ in range((2**_SQUARINGS - cycle) % (cycle - landmark_cycle)):
                mass = _cycle(chains, agent, policy, start, least, mass)
            return mass, True
        if cycle >= 1.5 * landmark_cycle:
            landmark, landmark_cycle = mass, cycle
    return mass, False


@compiled(error_model="numpy")
def _square_ahead(chains: Chains, agent: int, policy: Array, start: Array) -> Array:
    """The distribution in the long run, however rare the moves that decide it."""
    size = len(start)
    matrix = np.zeros((size, size))
    for s in range(size):
        matrix[s, s] = 1.0
        for after, p in enumerate(_cycle(chains, agent, policy, start, 1e-300, matrix[s])):
            matrix[s, after] = p
    for _ in range(_SQUARINGS):
        squared, change = np.dot(matrix, matrix), 0.0
        for s in range(size):
            whole = squared[s].sum()
            for after in range(size):
                p = squared[s, after] / whole if squared[s, after] > 1e-100 else 0.0
                change = max(change, abs(p - matrix[s, after]) / (p + 1e-20))
                matrix[s, after] = p
        if change < 1e-13:
            break
    return np.asarray(np.dot(start, matrix))


@compiled(error_model="numpy")
def origin(chains: Chains, agent: int) -> tuple[Array, float]:
    """An agent's start distribution, and the worst cost that is known of it."""
    row = chains.row[agent]
    start, total, worst = np.zeros(chains.size[chains.kind[agent]]), 1e-300, -np.inf
    for s in range(len(start)):
        total += chains.start[row, s]
        for now in range(row, row + chains.period):
            for a in range(chains.cost.shape[2]):
                if chains.total[now, s, a] > 0:
                    worst = max(worst, chains.cost[now, s, a])
    for s in range(len(start)):
        start[s] = chains.start[row, s] / total
    return start, worst if worst > -np.inf else 0.0


@compiled(error_model="numpy")
def push(
    chains: Chains,
    agent: int,
    slot: int,
    policy: Array,
    start: Array,
    worst: float,
    least: float,
    mass: Array,
    ahead: Array,
    taken: Array,
) -> float:
    """One step of `mass` into `ahead`. Fills any `taken` [U], and returns the local cost."""
    kind, row = chains.kind[agent] + slot % chains.period, chains.row[agent] + slot % chains.period
    indptr, indices, weight = chains.indptr[kind], chains.indices[kind], chains.weight[row]
    total, cost, actions = chains.total[row], chains.cost[row], policy.shape[1]
    first, step_cost, lost = chains.first[kind], 0.0, 0.0
    for a in range(len(taken)):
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
            if len(taken):
                taken[first[s] + np.uint32(a)] += moving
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
