"""The best policies so far. They are judged by what agents report, and so by samples alone."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.coordination.pricing import estimated_cost
from dcc.coordination.turns import accept_by_cohort, menu_of
from dcc.pool.messages import StepReport
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock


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


class Contest(NamedTuple):
    """The policies on `offer` against the `best`, both measured with today's samples.

    An early or a lucky estimate of the best would otherwise never be beaten.
    """

    problem: SharedResourceProblem
    clock: Clock
    best: StepReport
    offer: StepReport  # the same as `best`, for an agent that was not heard


Acceptance: TypeAlias = Callable[[Contest], tuple[Array, float]]
"""Which agents [N] take the offer, and by how much that lowers the estimated cost per agent."""


def if_cheaper(contest: Contest) -> tuple[Array, float]:
    """All do if that lowers the fleet's cost, and otherwise none."""
    problem, clock, best, offer = contest
    saving = estimated_cost(problem, clock, best) - estimated_cost(problem, clock, offer)
    return np.full(problem.n_agents, saving > 0), max(saving, 0.0)


def agent_by_agent(contest: Contest) -> tuple[Array, float]:
    """Start from the cheaper of the two fleets, and let agents cross to the other in turn."""
    (problem, clock, best, offer), (start, saving) = contest, if_cheaper(contest)
    menu = menu_of(problem, clock, [best, offer])
    before = menu.turn(start.astype(int), np.arange(0))[1]
    choice, after = menu.turn(start.astype(int), menu.best_first(start.astype(int)))
    return choice == 1, saving + (before - after) / problem.n_agents


def cohort_by_cohort(cohorts: Alike, contest: Contest) -> tuple[Array, float]:
    """As `agent_by_agent`, for agents that move in `cohorts`."""
    (problem, clock, best, offer), (start, _) = contest, if_cheaper(contest)
    first, second = (offer, best) if start.all() else (best, offer)
    take = start ^ accept_by_cohort(problem, clock, first, second, cohorts)
    return take, if_cheaper(contest._replace(offer=best.replaced(take, offer)))[1]
