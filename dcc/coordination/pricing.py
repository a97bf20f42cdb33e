"""What congestion an agent should expect, given the others' budgets.

With w_i an agent's weight, d the congestion curve and f(n) = n * d(n), a use costs the agent
w_i * d(m + w_i) and the fleet f(m + w_i) - f(m), where m is the others' load in that step. The
difference is the use's externality. The two pricings differ in what they take m to be.
With amounts, these are for a unit of usage. A slot's background and tariff are part of its d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.exact.load import Load
from dcc.exact.supply import hulls
from dcc.pool.messages import StepReport
from dcc.problem.base import SharedResourceProblem, action_kind, largest_loads, resources_of
from dcc.problem.clock import Clock

_NUDGE = 1e-4  # slopes are secants this wide, so d(n) = (n - 1) ** 0.5 has one at n = 1


@dataclass(frozen=True)
class CongestionEstimate:
    """The fleet's congestion around one theta. Arrays are [N, L, K]."""

    weights: Array  # [N, 1, K]
    others: Array  # the others' budgeted load: the paper's theta_(-i)
    congestion: Array  # what one use costs the agent itself
    slope: Array  # of `congestion`, in `others`
    curvature: Array  # [L, K], of the fleet's congestion cost, in its load
    perturbed: Callable[[Array], Array]  # `congestion` if `others` were larger by so much
    correction: Array | float = 0.0  # the part of the externality that `slope` misses

    def externality(self, coupling: Array) -> Array:
        """What one use costs the others: w_i * sum over j != i of coupling_j, + correction_i."""
        return np.asarray(self.weights * (coupling.sum(0) - coupling) + self.correction)

    def marginal(self, theta: Array) -> Array:
        """What one use costs the fleet, if everyone uses their budget."""
        return np.asarray(self.congestion + self.externality(theta * self.slope))

    def surrogate_cost(self, clock: Clock, report: StepReport) -> float:
        """The paper's J-hat: the mean cost of an agent, if congestion were just as estimated."""
        paid = clock.overall(self.congestion * clock.by_slot(report.profile)).sum(1)
        return float((report.cost + paid).mean())


def mean_field(
    problem: SharedResourceProblem, clock: Clock, theta: Array, report: StepReport
) -> CongestionEstimate:
    """The paper's price, d(1 + theta_(-i)): m is the others' budgeted load, in every step."""
    weights, resources = problem.weights[:, None], resources_of(problem)
    sizes, slots = largest_loads(problem), np.arange(clock.slots)
    load = (weights * theta).sum(0)
    others = (load - weights * theta).clip(0)

    def congestion(shift: Array | float) -> Array:
        seen = sizes[:, None] + (others + shift).clip(0)
        costs = [resource.unit_cost(seen[..., k], slots) for k, resource in enumerate(resources)]
        return np.asarray(weights * np.stack(costs, axis=-1))

    up = _NUDGE * sizes[:, None]
    down = np.minimum(up, others)
    slope = (congestion(up) - congestion(-down)) / (up + down)
    curvature = np.empty_like(load)
    for k, (resource, w) in enumerate(zip(resources, sizes.mean(0), strict=True)):
        low, middle, high = (resource.total_cost(load[:, k] + more * w, slots) for more in range(3))
        curvature[:, k] = (high - 2 * middle + low) / w**2
    return CongestionEstimate(weights, others, congestion(0.0), slope, curvature, congestion)


def expected(
    problem: SharedResourceProblem, clock: Clock, theta: Array, report: StepReport
) -> CongestionEstimate:
    """Prices from the distribution of m in each step, since agents use a resource in bursts.

    An agent's reported `profile` [N, T, K] says when it uses a resource, and theta how much. With
    mean_t the weighted mean over the steps of one slot,

        timing_it = profile_it / mean_t profile_it,     P(i uses it in t) = timing_it * theta_i,
        congestion_i = mean_t timing_it * E[w_i * d(m_t + w_i)],
        marginal_i = mean_t timing_it * E[f(m_t + w_i) - f(m_t)].

    The last is the exact derivative of the fleet's congestion cost in theta_i. The gradient is
    built from one coupling for each agent, which cannot say whose uses fall in the same steps. So

        correction_i = marginal_i - congestion_i - w_i * sum over j != i of theta_j * slope_j

    makes the externality exact where all use their budgets, and leaves the rest to the couplings.

    With continuous actions, a larger budget buys larger amounts a rather than more frequent ones.
    Then `marginal` takes the slope of E[f(m_t + w_i * a)] at a, in place of its rise from 0.
    """
    weights, load = problem.weights[:, None], Load.coarse(problem)
    # An agent that has not used it yet is taken to use it evenly.
    profile = report.profile + 1e-3 * load.amounts.values[:, None, :, -1]
    timing = profile / clock.by_step(clock.by_slot(profile))
    budgeted, amounts = timing * clock.by_step(theta), load.amounts
    own, added, slope, curvature, price = load.crowding(budgeted, report.by_amount)
    if action_kind(problem) == "continuous" and not amounts.is_single:
        added = (amounts.slopes(price) * amounts.shares(report.by_amount)).sum(3)
    congestion, marginal = clock.by_slot(own * timing), clock.by_slot(added * timing)
    slope = weights * clock.by_slot(slope * timing)
    coupling = theta * slope
    return CongestionEstimate(
        weights=weights,
        others=((weights * theta).sum(0) - weights * theta).clip(0),
        congestion=congestion,
        slope=slope,
        curvature=clock.by_slot(curvature[None])[0],
        perturbed=lambda shift: congestion + slope * shift,
        correction=marginal - congestion - weights * (coupling.sum(0) - coupling),
    )


Pricing: TypeAlias = Callable[[SharedResourceProblem, Clock, Array, StepReport], CongestionEstimate]
PRICINGS: dict[str, Pricing] = {"mean-field": mean_field, "expected": expected}


class Fluid:
    """The pricing under bids. The server evens out the load, so m is about the budgeted load.

    It can also alternate between two loads, so the fleet's cost is F, the convex hull of f. With n
    the budgeted load, and F's corners rounded over one mean weight w,

        marginal_i = w_i * (F(n + w / 2) - F(n - w / 2)) / w,    congestion_i = w_i * F(n) / n.
    """

    def __init__(self, problem: SharedResourceProblem) -> None:
        self._hulls, self._weights = hulls(problem), problem.weights[:, None]
        self._size = largest_loads(problem).mean(0)
        self.most_load = np.array([[hull.load[-1] for hull in row] for row in self._hulls])
        """That agents can make within the capacity, [P, K]."""

    def __call__(
        self, problem: SharedResourceProblem, clock: Clock, theta: Array, report: StepReport
    ) -> CongestionEstimate:
        weights, w = self._weights, self._size
        load = (weights * theta).sum(0)
        low, middle, high = (self._total(load + more * w) for more in (-1, 0, 1))
        marginal = (self._total(load + w / 2) - self._total(load - w / 2)) / w
        some = np.maximum(load, 1e-6 * w)
        mean = np.minimum(self._total(some) / some, marginal)
        congestion, slope = weights * mean, weights * (marginal - mean) / np.maximum(load, w)
        coupling = theta * slope
        return CongestionEstimate(
            weights=weights,
            others=(load - weights * theta).clip(0),
            congestion=congestion,
            slope=slope,
            curvature=(high - 2 * middle + low) / w**2,
            perturbed=lambda shift: congestion + slope * shift,
            correction=weights * (marginal - mean - coupling.sum(0) + coupling),
        )

    def cost(self, clock: Clock, report: StepReport) -> float:
        """Per agent, if the server could even out the load of `report` perfectly."""
        load = (self._weights * clock.by_slot(report.profile)).sum(0)
        return float(report.cost.mean() + clock.overall(self._total(load)).sum() / len(report.cost))

    def _total(self, load: Array) -> Array:
        total, period = np.empty_like(load), len(self._hulls)
        for slot, k in np.ndindex(period, load.shape[1]):
            total[slot::period, k] = self._hulls[slot][k].at(load[slot::period, k])
        return total


def estimated_cost(problem: SharedResourceProblem, clock: Clock, report: StepReport) -> float:
    """The true cost per agent, as far as the agents' reports tell it."""
    paid = Load.coarse(problem).paid(report.profile, report.by_amount, clock.weights)
    return float((report.cost + paid).mean())
