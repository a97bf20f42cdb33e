"""The true cost of independent policies, without sampling."""

import numpy as np

from dcc.alike import FEW, Alike
from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.chains import Chains
from dcc.exact.flow import Flow, flow
from dcc.exact.load import Load
from dcc.problem.base import SharedResourceProblem, usage_of
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite


def exact_flow(
    problem: SharedResourceProblem,
    table: Array,
    agents: Array,
    criterion: Criterion,
    columns: Array | None = None,
) -> tuple[Flow, Array]:
    """Where the policies `table` [N, L, S, A] of `agents` lead, and the weight of each step.

    The profile is of their usage, or else of these `columns` for each row of its table.
    """
    columns = usage_of(problem).table[agents] if columns is None else columns
    skipped, weights = Clock(problem.discount, table.shape[1], criterion).exact_weights()
    chains = Chains.known(finite(problem).model, agents)
    found = flow(chains, table, columns, skipped, weights, most_squared=1024)
    if not found.settled.all():
        warn(
            f"Agent {problem.names[agents[found.settled.argmin()]]!r} has not settled after "
            f"{skipped:,} steps, and has too many states to skip ahead. Its long-run cost is "
            "taken there. Use the discounted cost, or fewer states."
        )
    return found, weights


def alike_under(problem: SharedResourceProblem, table: Array) -> Alike:
    """In a large fleet, the agents that are alike in all, their policies `table` included."""
    usage = usage_of(problem)
    if problem.n_agents <= FEW or not usage.exact_amounts().is_single:
        return Alike.none(problem.n_agents)
    return Alike.of(table, finite(problem).model.kind, usage.table, problem.weights)


def exact_usage(
    problem: SharedResourceProblem, table: Array, criterion: Criterion, agents: Array
) -> tuple[Array, Array, Array]:
    """Of C `agents`: their local cost, usage by exact amount [C, T, K, M], and steps' weights."""
    usage = usage_of(problem)
    parts = usage.exact_amounts().split(usage.table)[agents]
    columns = parts.reshape(*parts.shape[:2], -1)
    found, weights = exact_flow(problem, table[agents], agents, criterion, columns)
    return found.cost, found.profile.reshape(len(agents), len(weights), *parts.shape[2:]), weights


def exact_costs(
    problem: SharedResourceProblem, table: Array, criterion: Criterion, alike: Alike
) -> tuple[Array, Array, Array]:
    """Each agent's true cost [N] under the policies `table` [N, L, S, A], and its usage.

    That is given by slot, [N, L, K], and for each sort by step and amount, [C, T, K, M].
    """
    local, by_amount, weights = exact_usage(problem, table, criterion, alike.leaders)
    paid = _congestion_paid(problem, by_amount, weights, alike)
    weights = weights.reshape(-1, table.shape[1], 1)
    cycles = by_amount.sum(3).reshape(len(local), len(weights), table.shape[1], -1)
    by_slot = (cycles * weights).sum(1) / weights.sum(0)
    return (local + paid)[alike.sort], by_slot[alike.sort], by_amount


def _congestion_paid(
    problem: SharedResourceProblem, by_amount: Array, weights: Array, alike: Alike
) -> Array:
    """Where sizes must be rounded, a steep curve can tell. Then look closer, or else say so."""
    amounts, usage = usage_of(problem).exact_amounts(), (by_amount.sum(3), by_amount, weights)
    for zoom in (1, 16):
        load = Load.fine(problem, amounts, zoom)
        paid = load.among(alike).paid(*usage)
        if all(lattice.is_exact for lattice in load.lattices):
            return paid
        sides = zip(*(lattice.brackets() for lattice in load.lattices), strict=True)
        low, high = (Load(problem, amounts, list(side)).among(alike).paid(*usage) for side in sides)
        if (high - low) @ alike.counts <= 0.02 * np.abs(high) @ alike.counts:
            break
    else:
        warn(
            "The weights and amounts are too many and too unlike to add up exactly, and the "
            f"curve is steep. The mean congestion cost is only known to lie from "
            f"{low[alike.sort].mean():.4g} to {high[alike.sort].mean():.4g}. Use dcc.simulate, or "
            "give them a common unit."
        )
    return np.asarray(paid.clip(low, high))
