"""Randomising between policies so as to meet a budget.

A greedy policy's usage jumps with the price, so none meets a budget exactly. A mixture does.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dcc.alike import FEW, Alike
from dcc.arrays import Array
from dcc.pool.messages import SlotReport
from dcc.problem.clock import Clock

_AGENTS_AT_ONCE = 250
_SLOT_PENALTY = 3.0  # in typical prices, per unit of excess usage
_OVERALL_PENALTY = 1e5  # in the range of the policies' costs


def mixture_weights(
    reports: Sequence[SlotReport],
    theta: Array,
    congestion: Array,
    price: Array,
    clock: Clock,
    most: Array,
) -> Array:
    """The weights [N, P] of each agent's cheapest mixture of P policies within `theta`:

        minimise sum_p x_p * (cost_p + congestion * usage_p),  with sum_p x_p * usage_p <= theta.

    A few policies cannot match every slot's budget at once, so an excess in one slot is only
    costly, while an excess over all slots is avoided whenever it can be. `price` [K] is typical
    of a full use, which is `most` [N, 1, K].
    """
    usage = np.stack([report.usage for report in reports], axis=1)  # [N, P, L, K]
    cost = np.stack([report.cost for report in reports], axis=1)
    cost = cost + clock.overall(usage * congestion[:, None]).sum(-1)
    usage, theta = usage / most[:, None], theta / most
    # In this unit no policy saves more than 1, so the penalty outweighs all that a use is worth.
    unit = np.maximum(np.ptp(cost, axis=1, keepdims=True), price.min())
    cost = (cost - cost.min(1, keepdims=True)) / unit
    # Rows of budgets: those over all slots, and then each slot's own.
    used, allowed = clock.overall(usage), clock.overall(theta)
    penalty = np.full(allowed.shape, _OVERALL_PENALTY)
    if clock.slots > 1:
        used = np.concatenate([used, usage.reshape(*cost.shape, -1)], axis=2)
        allowed = np.concatenate([allowed, theta.reshape(len(theta), -1)], axis=1)
        by_slot = _SLOT_PENALTY * np.outer(clock.slot_weights, price)
        penalty = np.c_[penalty, by_slot.ravel() / unit]
    cheapest = cost.argmin(1)
    weights = np.eye(len(reports))[cheapest]
    over = np.flatnonzero((used[np.arange(len(cost)), cheapest] > allowed).any(1))
    programs = cost, used, allowed, penalty
    alike = Alike.of(*(x[over] for x in programs)) if len(over) > FEW else Alike.none(len(over))
    for first in range(0, len(alike.leaders), _AGENTS_AT_ONCE):
        agents = over[alike.leaders[first : first + _AGENTS_AT_ONCE]]
        weights[agents] = _solve(*(part[agents] for part in programs))
    weights[over] = alike.led(weights[over])
    return weights


def _solve(cost: Array, used: Array, allowed: Array, penalty: Array) -> Array:
    """The agents' small linear programs, side by side. Variables are weights, then excesses."""
    n, policies, budgets = used.shape
    agent, policy, budget = np.indices(used.shape).reshape(3, -1)
    excess, size = np.arange(n * budgets), n * (policies + budgets)
    rows = np.r_[agent * budgets + budget, excess]
    columns = np.r_[agent * policies + policy, n * policies + excess]
    weight = np.arange(n * policies)
    solution = linprog(
        np.r_[cost.ravel(), penalty.ravel()],
        A_ub=sparse.coo_array((np.r_[used.ravel(), -np.ones(n * budgets)], (rows, columns))),
        b_ub=allowed.ravel(),
        A_eq=sparse.coo_array((np.ones(n * policies), (weight // policies, weight)), (n, size)),
        b_eq=np.ones(n),
    )
    weights = solution.x[: n * policies].reshape(n, policies).clip(0)
    return np.asarray(weights / weights.sum(1, keepdims=True))
