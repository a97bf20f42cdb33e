"""The best that a fleet can do without the shared resources."""

import numpy as np

from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.chains import Chains
from dcc.exact.cost import alike_under, exact_costs
from dcc.exact.planning import greedy, plan
from dcc.problem.base import SharedResourceProblem, period_of, usage_of
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.slots import repeated

_DEAR = 1e6  # the price of a full use, in ordinary differences of cost


def never_cost(problem: SharedResourceProblem, *, criterion: Criterion = "discounted") -> float:
    """The least cost per agent of a fleet that keeps off the shared resources."""
    table = never_table(problem, criterion)
    return float(exact_costs(problem, table, criterion, alike_under(problem, table))[0].mean())


def never_table(problem: SharedResourceProblem, criterion: Criterion = "discounted") -> Array:
    """The best policies [N, P, S, A] that use a resource only where nothing else is legal.

    Where usage depends on the state, they use the least in all, whatever that means for one step.
    """
    agents, sort = sorts(problem)
    chains, usage = Chains.known(finite(problem).model, agents), usage_of(problem).of(agents)
    slots, gamma = chains.period, Clock(problem.discount, 1, criterion).gamma
    allowed = chains.total[chains.rows()] > 0
    free, scales = np.zeros((len(agents), slots, usage.table.shape[1])), chains.cost_scales()
    tolerance = 1e-10 * scales
    if usage.by_state:
        scales = _DEAR * np.where(scales > 0, scales, 1.0)
        free += usage.priced((scales[:, None] / usage.most)[:, None])
        tolerance = 1e-12 * scales
    else:
        allowed = usage.sparing(allowed)
    chains = chains.with_own_rows(total=allowed.astype(float))
    values, everyone = (
        np.zeros((len(agents), slots, *allowed.shape[2:])),
        np.ones(len(agents), bool),
    )
    if not plan(chains, free, gamma, tolerance, values, everyone).all():
        warn("Planning without the resources did not converge, so a better such policy may exist.")
    return repeated(greedy(values, allowed)[sort], period_of(problem), axis=1)


def sorts(problem: SharedResourceProblem, *traits: Array) -> tuple[Array, Array]:
    """One agent of each sort, and each agent's sort: by model, usage and any `traits` [N, K]."""
    uses = usage_of(problem).table.reshape(problem.n_agents, -1)
    rows = np.column_stack([finite(problem).model.kind, uses, *traits])
    _, agents, sort = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return agents, sort
