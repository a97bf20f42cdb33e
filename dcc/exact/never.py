"""The best that a fleet can do without the shared resources."""

import numpy as np

from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.chains import Chains
from dcc.exact.cost import exact_costs
from dcc.exact.planning import greedy, plan
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.usage import Usage, without_resources


def never_cost(problem: SharedResourceProblem, *, criterion: Criterion = "discounted") -> float:
    """The least cost per agent of a fleet that keeps off the shared resources."""
    return float(exact_costs(problem, never_table(problem, criterion), criterion)[0].mean())


def never_table(problem: SharedResourceProblem, criterion: Criterion = "discounted") -> Array:
    """The best policies [N, 1, S, A] that use a resource only where nothing else is legal."""
    agents, sort = sorts(problem)
    chains = Chains.known(finite(problem).model, agents)
    allowed = without_resources(chains.total[chains.row] > 0, Usage(problem.uses[agents]).using)
    numbers = {"weight": chains.weight[chains.row], "cost": chains.cost[chains.row]}
    chains = chains._replace(row=np.arange(len(agents)), total=allowed.astype(float), **numbers)
    values, gamma = np.zeros(allowed[:, None].shape), Clock(problem.discount, 1, criterion).gamma
    free, everyone = np.zeros_like(values[:, :, 0]), np.ones(len(agents), bool)
    if not plan(chains, free, gamma, 1e-10 * chains.cost_scales(), values, everyone).all():
        warn("Planning without the resources did not converge, so a better such policy may exist.")
    return np.asarray(greedy(values, allowed)[sort])


def sorts(problem: SharedResourceProblem, *traits: Array) -> tuple[Array, Array]:
    """One agent of each sort, and each agent's sort: by model, usage and any `traits` [N, K]."""
    uses = problem.uses.reshape(problem.n_agents, -1)
    rows = np.column_stack([finite(problem).model.kind, uses, *traits])
    _, agents, sort = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return agents, sort
