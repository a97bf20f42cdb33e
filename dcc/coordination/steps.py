"""Step sizes that need no tuning: they are measured in the fleet's own prices and usage."""

from dataclasses import dataclass

import numpy as np

from dcc.arrays import Array
from dcc.coordination.settings import Settings
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.congestion import total_cost

# With a step of k ** -0.7 and a perturbation of k ** -0.1, the steps sum to infinity and the
# squares of their ratios do not, as the convergence theorem asks.
THETA_DECAY, PERTURBATION_DECAY, MULTIPLIER_DECAY = 0.7, 0.1, 0.1

import os, json

X = dict(resp=0.5, follow=1.0, width=0.1, k0=10, ks=40, fs=1.5) | json.loads(
    os.environ.get("X", "{}")
)


@dataclass(frozen=True)
class Steps:
    """One round's step sizes, and the typical price that they were measured in. All are [K]."""

    price: Array
    multiplier: Array
    theta: Array
    perturbation: Array


def step_sizes(
    settings: Settings,
    problem: SharedResourceProblem,
    clock: Clock,
    finished: int,
    price: Array,
    usage: Array,
) -> Steps:
    """The steps after `finished` rounds, for agents that have `usage` [N, L, K] at `price`.

    Demand is taken to be about unit-elastic: a typical user's price over its usage says how far
    a price must move to change usage by a given amount.
    """
    amount = clock.overall(usage).sum(0) + 1e-12
    typical_usage = np.maximum(clock.overall(usage**2).sum(0) / amount, 0.01)
    typical_price = np.maximum(clock.overall(price * usage).sum(0) / amount, least_price(problem))
    ratio = typical_price / typical_usage
    age = 1 + finished / (X["k0"] if clock.slots == 1 else X["ks"])

    def decayed(given: float | None, chosen: Array, power: float) -> Array:
        if given is None:
            return np.asarray(chosen / age**power)
        return np.full_like(chosen, given / (1 + finished) ** power)

    theta_step = None if settings.theta_step is None else settings.theta_step / problem.n_agents
    return Steps(
        price=typical_price,
        multiplier=decayed(
            settings.multiplier_step, X["resp"] * ratio / settings.iterations, MULTIPLIER_DECAY
        ),
        theta=decayed(theta_step, X["follow" if clock.slots == 1 else "fs"] / ratio, THETA_DECAY),
        perturbation=decayed(settings.perturbation, X["width"] * typical_usage, PERTURBATION_DECAY),
    )


def least_price(problem: SharedResourceProblem) -> Array:
    """For each resource, what the first use that causes congestion costs the fleet, [K]."""
    least = np.ones(len(problem.curves))
    for k, (curve, weight) in enumerate(zip(problem.curves, problem.weights.mean(0), strict=True)):
        added = np.diff(total_cost(curve, weight * np.arange(problem.n_agents + 2)))
        if (added > 0).any():
            least[k] = added[added > 0][0]
    return least
