"""The requests that fill a capacity exactly, on average. They are the relaxed problem's optimum.

Theta only comes near it, and serving requests in a fixed order needs the very policy. So column
generation (Dantzig and Wolfe) finishes the job. Column c is the fleet's best answer to one price:

    minimise sum_c x_c * cost_c + sum_k F_k(sum_c x_c * load_ck),    with x a distribution,

where F is the hull of f, which ends at the capacity. The program's dual is the next price to ask.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dcc.arrays import Array
from dcc.exact.supply import Hull, hulls
from dcc.pool.local import AgentPool
from dcc.pool.messages import PolicyId, Role, SlotReport
from dcc.problem.base import SharedResourceProblem

_COLUMNS = 12  # for each resource, at most


def allot(problem: SharedResourceProblem, pool: AgentPool, price: Array, seed: int) -> Array | None:
    """Hold that mixture as `Role.PROPOSAL`, starting from `price` [K]. Returns its price."""
    weights, (supply,) = problem.weights, hulls(problem)
    columns: dict[PolicyId, SlotReport] = {
        role: pool.measure_slots(role, seed) for role in (Role.ABSTAINING, Role.FINAL)
    }
    for column in range(_COLUMNS * len(supply)):
        pool.improve(column, Role.FINAL, (weights * price)[:, None], damping=1.0)
        columns[column] = pool.measure_slots(column, seed)
        costs = np.array([report.cost.sum() for report in columns.values()])
        loads = np.array([(weights * pool.clock.overall(r.usage)).sum(0) for r in columns.values()])
        if (solved := _master(costs, loads, supply)) is None:
            return None
        asked, (shares, price) = price, solved
        if np.allclose(price, asked, rtol=1e-4, atol=0):
            break
    pool.mix(Role.PROPOSAL, list(columns), np.tile(shares, (problem.n_agents, 1)))
    return price


def _master(costs: Array, loads: Array, supply: list[Hull]) -> tuple[Array, Array] | None:
    """The columns' shares and the prices. The other variables are weights on the hulls' corners."""
    unit, scale = np.ptp(costs) or 1.0, np.maximum(loads.max(0), 1e-300)
    corners = sparse.block_diag(
        [hull.load[None] / top for hull, top in zip(supply, scale, strict=True)]
    )
    sums = sparse.block_diag(
        [np.ones((1, len(each))) for each in (costs, *(h.load for h in supply))]
    )
    solution = linprog(
        np.concatenate([costs - costs.min(), *(hull.total for hull in supply)]) / unit,
        A_eq=sparse.vstack([sparse.hstack([sparse.csr_array((loads / scale).T), -corners]), sums]),
        b_eq=np.r_[np.zeros(len(supply)), np.ones(1 + len(supply))],
    )
    if solution.x is None:  # an action that was never tried may look like a forced use
        return None
    shares = solution.x[: len(costs)].clip(0)
    return shares / shares.sum(), -solution["eqlin"]["marginals"][: len(supply)] * unit / scale
