"""The best policies so far. They are judged by what agents report, and so by samples alone."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.coordination.pricing import estimated_cost
from dcc.coordination.turns import accept_in_turn
from dcc.pool.local import AgentPool
from dcc.pool.messages import Role, StepReport
from dcc.problem.base import SharedResourceProblem


class Incumbent(NamedTuple):
    """What the coordinator knows of the policies that agents hold as `Role.BEST`."""

    theta: Array  # [N, L, K], each agent's from the round in which it found its policy
    multipliers: Array
    round: int = 0  # the last one that changed any of them
    unmixed: bool = False  # whether they are a learner's own, and not a mixture

    def replaced(self, take: Array, by: "Incumbent") -> "Incumbent":
        """With the agents marked in `take` [N] taken from `by`."""
        theta = np.where(take[:, None, None], by.theta, self.theta)
        multipliers = np.where(take[:, None, None], by.multipliers, self.multipliers)
        return (by if take.any() else self)._replace(theta=theta, multipliers=multipliers)


Acceptance: TypeAlias = Callable[[SharedResourceProblem, AgentPool, StepReport, int], Array]
"""Which agents [N] swap their best policy for one on offer, given a seed to measure with.

The best are measured afresh, as an early or a lucky estimate would otherwise never be beaten.
"""


def always(problem: SharedResourceProblem, pool: AgentPool, offer: StepReport, seed: int) -> Array:
    """All do."""
    return np.ones(problem.n_agents, bool)


def if_cheaper(
    problem: SharedResourceProblem, pool: AgentPool, offer: StepReport, seed: int
) -> Array:
    """All do if that lowers the fleet's cost, and otherwise none."""
    best = pool.measure_steps(Role.BEST, seed)
    return np.full(problem.n_agents, is_cheaper(problem, pool, offer, best))


def agent_by_agent(
    problem: SharedResourceProblem, pool: AgentPool, offer: StepReport, seed: int
) -> Array:
    """Start from the cheaper of the two fleets, and let agents cross to the other in turn."""
    best = pool.measure_steps(Role.BEST, seed)
    cheaper = is_cheaper(problem, pool, offer, best)
    offer = best.replaced(pool.reported, offer)
    reports = (offer, best) if cheaper else (best, offer)
    return np.asarray((cheaper ^ accept_in_turn(problem, pool.clock, *reports)) & pool.reported)


def is_cheaper(
    problem: SharedResourceProblem, pool: AgentPool, offer: StepReport, other: StepReport
) -> bool:
    return estimated_cost(problem, pool.clock, offer) < estimated_cost(problem, pool.clock, other)
