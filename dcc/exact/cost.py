"""The true cost of independent policies, without sampling."""

import numpy as np

from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.chains import Chains
from dcc.exact.flow import Flow, flow
from dcc.exact.load import Load
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite


def exact_flow(
    problem: SharedResourceProblem, table: Array, agents: Array, criterion: Criterion
) -> tuple[Flow, Array]:
    """Where the policies `table` [N, L, S, A] of `agents` lead, and the weight of each step."""
    skipped, weights = Clock(problem.discount, table.shape[1], criterion).exact_weights()
    chains = Chains.known(finite(problem).model, agents)
    found = flow(chains, table, problem.uses[agents], skipped, weights, most_squared=1024)
    if not found.settled.all():
        warn(
            f"Agent {problem.names[agents[found.settled.argmin()]]!r} has not settled after "
            f"{skipped:,} steps, and has too many states to skip ahead. Its long-run cost is "
            "taken there. Use the discounted cost, or fewer states."
        )
    return found, weights


def exact_costs(
    problem: SharedResourceProblem, table: Array, criterion: Criterion
) -> tuple[Array, Array, Array]:
    """Each agent's true cost [N] under the policies `table` [N, L, S, A], and its usage.

    That is given by slot, [N, L, K], and by step, [N, T, K].
    """
    (local, profile, *_), weights = exact_flow(problem, table, np.arange(len(table)), criterion)
    paid = _congestion_paid(problem, profile, weights)
    weights = weights.reshape(-1, table.shape[1], 1)
    cycles = profile.reshape(len(table), len(weights), table.shape[1], -1)
    return local + paid, (cycles * weights).sum(1) / weights.sum(0), profile


def _congestion_paid(problem: SharedResourceProblem, profile: Array, weights: Array) -> Array:
    """Where weights must be rounded, a steep curve can tell. Then look closer, or else say so."""
    for zoom in (1, 16):
        load = Load.fine(problem, zoom)
        paid = load.paid(profile, weights)
        if all(lattice.is_exact for lattice in load.lattices):
            return paid
        sides = zip(*(lattice.brackets() for lattice in load.lattices), strict=True)
        low, high = (Load(problem, list(side)).paid(profile, weights) for side in sides)
        if (high - low).sum() <= 0.02 * np.abs(high).sum():
            break
    else:
        warn(
            "The weights are too many and too unlike to add up exactly, and the curve is steep. "
            f"The mean congestion cost is only known to lie from {low.mean():.4g} to "
            f"{high.mean():.4g}. Use dcc.simulate, or weights with a common unit."
        )
    return np.asarray(paid.clip(low, high))
