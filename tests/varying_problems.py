"""Random problems with amounts and slots, as plain arrays, and their values by separate code."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from random_problems import random_model
from scipy import sparse
from scipy.optimize import linprog

import dcc

CURVES = [
    lambda n: 0.2 * n,
    lambda n: 0.05 * n**2,
    lambda n: 0.3 * np.sqrt(n),
    lambda n: 2 * (n > 3.1),
]


@dataclass
class Case:
    """Arrays are by agent and slot. A resource's are [P, K]."""

    moves: np.ndarray  # [N, P, S, A, S]
    cost: np.ndarray
    legal: np.ndarray
    start: np.ndarray  # [N, S]
    uses: np.ndarray  # [N, P, S, A, K]
    weights: np.ndarray
    background: np.ndarray
    tariff: np.ndarray
    capacity: np.ndarray
    curve: object
    discount: float
    problem: dcc.FiniteProblem = None

    def paid(self, uses, slot):
        """By the fleet, for `uses` [..., N, K]."""
        load = (uses * self.weights).sum(-2)
        return (load * (self.curve(load + self.background[slot]) + self.tariff[slot])).sum(-1)

    def fits(self, uses, slot):
        load = (uses * self.weights).sum(-2) + self.background[slot]
        return (load <= self.capacity[slot] + 1e-9).all(-1)


def varying_case(seed, agents=3, limited=False, unit=1.0):
    """The seed's digits decide what varies. Amounts are in this `unit`."""
    rng = np.random.default_rng(seed)
    period, k, by_state, tables = 1 + seed % 3, 1 + (seed % 5 == 4), seed % 2, seed % 4 > 1
    drawn = [
        [random_model(rng, 3, 3, seed % 7 == 6) for _ in range(period if tables else 1)]
        for _ in range(agents)
    ]
    moves, cost, legal, start = (
        np.array([[own[slot % len(own)][part] for slot in range(period)] for own in drawn])
        for part in range(4)
    )
    shape = agents, period if tables and by_state else 1, 3 if by_state else 1, 3, k
    uses = rng.integers(4, size=shape) / 2 if seed % 3 else rng.uniform(0, 2, shape).round(5)
    uses[..., 0, :] *= not limited and seed % 8 < 3  # otherwise some usage cannot be avoided
    uses = np.broadcast_to(uses, (*legal.shape, k))
    cost = cost - rng.random((agents, 1, 3, 1)) * uses.sum(-1)
    weights = rng.choice([1.0, 2.0], (agents, k))
    background = rng.integers(3, size=(period, k)) * (seed % 11 > 1) / 2
    tariff = rng.uniform(-0.05, 0.3, (period, k)) * (seed % 4 < 2)
    capacity = background + (rng.uniform(0.3, 1.2, (period, k)) * agents if limited else np.inf)
    curve, discount = CURVES[seed // 2 % 4], rng.choice([0.6, 0.9])
    case = Case(
        moves,
        cost,
        legal,
        start[:, 0],
        uses,
        weights,
        background,
        tariff,
        capacity,
        curve,
        discount,
    )

    def model(i, slot):
        own = {"uses": unit * uses[i, slot]} if by_state else {}
        return dcc.LocalModel(
            moves[i, slot], cost[i, slot], legal=legal[i, slot], start=start[i, 0], **own
        )

    def by_name(values):
        return dict(zip("xy", values.T.tolist(), strict=False))

    case.problem = dcc.FiniteProblem(
        [[model(i, slot) for slot in range(period if tables else 1)] for i in range(agents)],
        uses=None if by_state else unit * uses[:, 0, 0],
        congestion=dict.fromkeys("xy"[:k], lambda n: curve(n / unit) / unit),
        weights=weights,
        background=by_name(unit * background),
        tariff=by_name(tariff / unit),
        capacity=by_name(unit * capacity),
        discount=discount,
    )
    return case


def random_table(case, seed):
    table = np.random.default_rng(seed).random(case.legal.shape) ** 3 * case.legal
    return (table / table.sum(-1, keepdims=True)).astype(np.float32)


def plain_cost(case, table, criterion):
    """The cost per agent, and the highest chance of overload, over every joint state and action."""
    agents, period, states, actions = case.legal.shape
    first, steps = (0, 260) if criterion == "discounted" else (3000, 60)
    weights = (case.discount if criterion == "discounted" else 1.0) ** np.arange(steps)
    pairs = np.array(list(itertools.product(range(states * actions), repeat=agents)))
    used = [
        case.uses[:, slot].reshape(agents, states * actions, -1)[np.arange(agents), pairs]
        for slot in range(period)
    ]
    paid, fits = ([of(used[slot], slot) for slot in range(period)] for of in (case.paid, case.fits))
    table = table / table.sum(-1, keepdims=True, dtype=float)
    mass, total, overload = case.start, 0.0, 0.0
    for t in range(first + steps):
        slot = t % period
        taken = mass[..., None] * table[:, t % table.shape[1]]
        if t >= first:
            joint = reduce(np.kron, taken.reshape(agents, -1))
            total += weights[t - first] * ((taken * case.cost[:, slot]).sum() + joint @ paid[slot])
            overload = max(overload, joint @ ~fits[slot])
        mass = np.einsum("nsa,nsat->nt", taken, case.moves[:, slot])
    return total / weights.sum() / agents, overload


def central_optimum(case, criterion):
    """The least cost per agent of a central controller, by a linear program on joint states."""
    agents, period, states, _ = case.legal.shape
    everyone, size, rows, costs = np.arange(agents), states**agents, [], []
    for slot in range(period):
        for index, state in enumerate(itertools.product(range(states), repeat=agents)):
            for action in itertools.product(
                *map(np.flatnonzero, case.legal[everyone, slot, state])
            ):
                where = everyone, slot, state, action
                if case.fits(case.uses[where], slot):
                    costs.append(case.cost[where].sum() + case.paid(case.uses[where], slot))
                    rows.append((slot, index, reduce(np.kron, case.moves[where])))
    leaving, entering = np.zeros((2, period, size, len(rows)))
    for column, (slot, index, after) in enumerate(rows):
        leaving[slot, index, column], entering[(slot + 1) % period, :, column] = 1, after
    start = np.pad(reduce(np.kron, case.start), (0, (period - 1) * size))
    flows = leaving.reshape(len(start), -1), entering.reshape(len(start), -1)
    return least_cost(costs, *flows, start, case.discount, criterion) / agents


def least_cost(costs, leaving, entering, start, discount, criterion):
    balance, supply = leaving - discount * entering, (1 - discount) * start
    if criterion == "average":
        balance = np.block([[leaving - entering, 0 * leaving], [leaving, leaving - entering]])
        supply, costs = np.r_[0 * start, start], np.r_[costs, 0 * np.array(costs)]
    return linprog(costs, A_eq=sparse.csr_array(balance), b_eq=supply).fun


def relaxed_optimum(case):
    """Discounted, if only each slot's mean load must be one that a mix of real loads has."""
    agents, period, states, _ = case.legal.shape
    pairs, k = np.argwhere(case.legal), case.weights.shape[1]
    i, slot, s, a = pairs.T
    flows = np.zeros((agents, period, states, len(pairs)))
    flows[i, slot, s, np.arange(len(pairs))] = 1
    flows[i, (slot + 1) % period, :, np.arange(len(pairs))] -= (
        case.discount * case.moves[i, slot, s, a]
    )
    supply = (1 - case.discount) * np.pad(case.start[:, None], [(0, 0), (0, period - 1), (0, 0)])
    share = case.discount ** np.arange(period) / (case.discount ** np.arange(period)).sum()
    costs, loads, sums, demand = [case.cost[case.legal]], [], [], []
    for now, r in itertools.product(range(period), range(k)):
        own = (np.unique(np.r_[0, case.uses[n][case.legal[n], r]]) for n in range(agents))
        uses = np.array(list(itertools.product(*own)))[..., None] * np.eye(k)[r]
        uses = uses[case.fits(uses, now)]
        costs.append(case.paid(uses, now))
        loads.append(-(uses * case.weights).sum((1, 2))[None])
        sums.append(np.ones((1, len(uses))))
        demand.append((slot == now) * case.uses[i, slot, s, a, r] * case.weights[i, r])
    flows = sparse.csr_array(flows.reshape(-1, len(pairs)))
    matrix = [
        [flows, None],
        [sparse.csr_array(demand), sparse.block_diag(loads)],
        [None, sparse.block_diag(sums)],
    ]
    supply = np.r_[supply.ravel(), np.zeros(period * k), share.repeat(k)]
    return linprog(np.concatenate(costs), A_eq=sparse.block_array(matrix), b_eq=supply).fun / agents
