"""One agent's constrained optimum, as a linear program over occupancy measures."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.chains import Chains
from dcc.problem.base import SharedResourceProblem, usage_of
from dcc.problem.clock import Criterion
from dcc.problem.finite import finite
from dcc.settings import whole


@dataclass(frozen=True)
class ConstrainedOptimum:
    """The least `cost` within a budget, congestion included, and the policy that has it."""

    cost: float
    usage: Array  # [K]
    multipliers: Array  # [K], the duals of the budgets
    probabilities: Array  # [S, A], or [P, S, A] if the model varies by slot


def solve_constrained(
    problem: SharedResourceProblem,
    agent: int,
    theta: ArrayLike,
    congestion: ArrayLike = 0.0,
    *,
    criterion: Criterion = "discounted",
) -> ConstrainedOptimum:
    """Minimise local cost + `congestion` * usage, subject to usage <= `theta`; both are [K]."""
    agent, congestion = (
        whole("agent", agent, -problem.n_agents),
        np.asarray(congestion, dtype=float),
    )
    period = finite(problem).model.period
    model, shape = (
        finite(problem).model.unrolled(agent, period),
        finite(problem).model.of(agent).cost.shape,
    )
    uses = usage_of(problem).of(np.array([agent])).in_states(period)[0, :, : shape[0]]
    uses = np.broadcast_to(uses, (period, *shape, uses.shape[-1])).reshape(*model.cost.shape, -1)
    state, action = np.nonzero(model.legal)
    pairs, size = len(state), len(model.start)
    leaving = sparse.csr_array((np.ones(pairs), (state, np.arange(pairs))), shape=(size, pairs))
    entering = model.transitions[np.flatnonzero(model.legal)].T
    usage = uses[state, action].T
    # The solver's tolerances are absolute, so it gets costs of an ordinary size and level.
    (scale,) = Chains.known(finite(problem).model, np.array([agent])).cost_scales()
    cost = model.cost[state, action] + np.broadcast_to(congestion, len(usage)) @ usage
    level, scale = cost.min(), scale or float(np.ptp(cost)) or 1.0
    cost = (cost - level) / scale
    if criterion == "discounted":
        balance = leaving - problem.discount * entering
        supply = (1 - problem.discount) * model.start
    else:
        # A second set of variables carries the start distribution to the recurrent classes.
        balance = sparse.block_array([[leaving - entering, None], [leaving, leaving - entering]])
        supply = np.r_[np.zeros(size), model.start]
        cost, usage = np.r_[cost, np.zeros(pairs)], np.c_[usage, np.zeros_like(usage)]
    budget = np.broadcast_to(np.asarray(theta, dtype=float), len(usage))
    solution = linprog(
        cost,
        A_ub=usage,
        b_ub=budget,
        A_eq=balance,
        b_eq=supply,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9},
    )
    if solution.x is None or solution.fun is None:
        raise InputError(
            f"No policy keeps {problem.names[agent]!r} within the budget {budget.tolist()}: "
            f"{solution.message}"
        )
    probabilities = model.legal.astype(float)
    for measure in solution.x.reshape(-1, pairs)[::-1]:  # recurrent states overrule transient ones
        occupancy = np.zeros(model.legal.shape)
        occupancy[state, action] = measure.clip(0)
        probabilities = np.where(occupancy.sum(1, keepdims=True) > 0, occupancy, probabilities)
    probabilities /= probabilities.sum(1, keepdims=True)
    return ConstrainedOptimum(
        cost=float(level + scale * solution.fun),
        usage=usage @ solution.x,
        multipliers=scale * np.abs(solution["ineqlin"]["marginals"]),
        probabilities=probabilities.reshape(period, *shape) if period > 1 else probabilities,
    )
