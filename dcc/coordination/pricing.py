"""What congestion an agent should expect, given the others' budgets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcc.arrays import Array
from dcc.exact.load import Crowding, Lattice, crowding
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.congestion import total_cost, unit_cost

_NUDGE = 1e-4  # slopes are secants this wide, so d(n) = (n - 1) ** 0.5 has one at n = 1
FINEST = 16  # lattice points for the heaviest agent: prices need less precision than results


@dataclass(frozen=True)
class Quote:
    """The fleet's congestion around one theta. Arrays are [N, L, K]."""

    weights: Array  # [N, 1, K]
    others: Array  # the others' budgeted load
    congestion: Array  # what one use costs the agent itself
    slope: Array  # of `congestion`, in `others`
    curvature: Array  # [L, K], of the fleet's congestion cost, in its load
    perturbed: Callable[[Array], Array]  # `congestion` if `others` were larger by so much
    correction: Array | float = 0.0  # the part of the externality that `slope` misses

    def externality(self, coupling: Array) -> Array:
        """What one use costs the others, given each agent's cost per unit of the others' load."""
        return np.asarray(self.weights * (coupling.sum(0) - coupling) + self.correction)

    def marginal(self, theta: Array) -> Array:
        """What one use costs the fleet, if everyone uses their budget."""
        return np.asarray(self.congestion + self.externality(theta * self.slope))


def mean_field(problem: SharedResourceProblem, clock: Clock, theta: Array, profile: Array) -> Quote:
    """The paper's price: d(1 + the others' budgets), as if they used just that in every step."""
    weights = problem.weights[:, None]
    load = (weights * theta).sum(0)
    others = (load - weights * theta).clip(0)

    def congestion(shift: Array | float) -> Array:
        seen = weights + (others + shift).clip(0)
        costs = [unit_cost(curve, seen[..., k]) for k, curve in enumerate(problem.curves)]
        return np.asarray(weights * np.stack(costs, axis=-1))

    up = _NUDGE * weights
    down = np.minimum(up, others)
    slope = (congestion(up) - congestion(-down)) / (up + down)
    curvature = np.empty_like(load)
    for k, (curve, w) in enumerate(zip(problem.curves, problem.weights.mean(0), strict=True)):
        low, middle, high = (total_cost(curve, load[:, k] + more * w) for more in range(3))
        curvature[:, k] = (high - 2 * middle + low) / w**2
    return Quote(weights, others, congestion(0.0), slope, curvature, congestion)


def expected(problem: SharedResourceProblem, clock: Clock, theta: Array, profile: Array) -> Quote:
    """Prices from the distribution of the others' load in each step.

    Each agent's reported `profile` [N, T, K] says when it uses a resource, and theta how much. A
    step counts toward an agent's price as far as the agent is likely to use the resource in it.
    """
    weights = problem.weights[:, None]
    timing = (profile + 1e-3) / clock.by_step(clock.by_slot(profile + 1e-3))
    chance = timing * clock.by_step(theta)
    own, added, slope, curvature = _crowding(problem, chance)
    congestion, marginal = clock.by_slot(own * timing), clock.by_slot(added * timing)
    slope = weights * clock.by_slot(slope * timing)
    coupling = theta * slope
    return Quote(
        weights=weights,
        others=((weights * theta).sum(0) - weights * theta).clip(0),
        congestion=congestion,
        slope=slope,
        curvature=clock.by_slot(curvature[None])[0],
        perturbed=lambda shift: congestion + slope * shift,
        correction=marginal - congestion - weights * (coupling.sum(0) - coupling),
    )


def step_prices(problem: SharedResourceProblem, profile: Array) -> Array:
    """What a use adds to the fleet's cost in each single step, [N, T, K]."""
    return _crowding(problem, profile).added


def _crowding(problem: SharedResourceProblem, profile: Array) -> Crowding:
    """The crowding of every resource, along a last axis."""
    crowds = [
        crowding(profile[..., k], Lattice.of(problem.weights[:, k], FINEST), curve)
        for k, curve in enumerate(problem.curves)
    ]
    return Crowding(*(np.stack(part, axis=-1) for part in zip(*crowds, strict=True)))


PRICINGS = {"mean-field": mean_field, "expected": expected}
