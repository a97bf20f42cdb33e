"""The prices by slot at which the agents' best answers just fill what each slot can supply.

Theta comes near them slowly, and one factor on its prices cannot mend their shape. They maximise

    sum_i min over policies of (local cost_i + mu . load_i) + min over n of (f(n) - mu . n),

as in the bound, but here each agent answers from what it has learned, and reports a tangent.
"""

import numpy as np
from scipy import sparse

from dcc.arrays import Array
from dcc.exact.cutting_planes import NarrowingPlanes
from dcc.exact.supply import Hull, hulls
from dcc.pool.local import AgentPool
from dcc.pool.messages import Role
from dcc.problem.base import SharedResourceProblem, largest_loads
from dcc.problem.slots import repeated

_MOST_VISITS, _MOST_TERMS = 80, 32


def slot_prices(problem: SharedResourceProblem, pool: AgentPool, price: Array, seed: int) -> Array:
    """From a guess `price` [L, K]. Agents are left holding an answer as `Role.PROPOSAL`."""
    clock, shape = pool.clock, (pool.env.period, len(problem.resources))
    supply = [hull for row in hulls(problem) for hull in row]
    shares = clock.slot_weights.reshape(-1, shape[0]).sum(0).repeat(shape[1])
    unit = np.tile(np.abs(clock.overall(price)) / 2 + 1e-12, shape[0])
    low = np.array([hull.slopes[0] if len(hull.load) > 1 else 0.0 for hull in supply])
    scale = float(unit[: shape[1]] @ largest_loads(problem).sum(0))
    search = NarrowingPlanes(low, np.full(len(low), np.inf), unit, scale)
    for index, (hull, share) in enumerate(zip(supply, shares, strict=True)):
        slopes = -share * hull.load[:, None] * (np.arange(len(low)) == index)
        search.add(np.full(len(hull.load), index), share * hull.total, sparse.csr_array(slopes))
    term = np.arange(problem.n_agents) % _MOST_TERMS
    mu: Array | None = np.maximum(price[: shape[0]].ravel(), low)
    for _ in range(_MOST_VISITS):
        if mu is None:
            break
        asked = problem.weights[:, None] * repeated(mu.reshape(shape), clock.steps)
        pool.improve(Role.PROPOSAL, Role.FINAL, asked, damping=1.0)
        cost, usage = pool.measure_slots(Role.PROPOSAL, seed)
        loads = problem.weights[:, None] * usage * clock.slot_weights[:, None]
        loads = loads.reshape(len(cost), -1, len(low)).sum(1)
        members = np.eye(term.max() + 1)[term].T
        search.add(len(low) + np.unique(term), members @ cost, sparse.csr_array(members @ loads))
        search.visited(
            mu, cost.sum() + loads.sum(0) @ mu + shares @ list(map(Hull.least, supply, mu))
        )
        mu = search.propose()
    return repeated(search.point.reshape(shape), clock.slots)
