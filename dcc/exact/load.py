"""The distribution of the load that independent agents put on a resource.

Each agent uses it or not, so the load is Poisson-binomial, on a lattice if weights differ.
Tails too thin to matter are cut off, so that a step takes about N times the load's spread.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.exact.lattice import Lattice
from dcc.machine import in_lanes
from dcc.problem.base import SharedResourceProblem, resources_of

_THIN = 1e-17
NOISE = 1e-15  # what taking an agent out leaves on an impossible load, where f may be enormous


class Crowding(NamedTuple):
    """Expected congestion in each of T steps, with m the load of the other agents."""

    own: Array  # [N, T, K] what a use costs the agent: w * d(m + w)
    added: Array  # [N, T, K] what it costs the fleet: f(m + w) - f(m)
    slope: Array  # [T, K] of d, in the load
    curvature: Array  # [T, K] of f(load) = load * d(load)


class Load:
    """The loads that the agents of `problem` can make, on a lattice for each resource."""

    def __init__(self, problem: SharedResourceProblem, lattices: list[Lattice]) -> None:
        self.resources, self.lattices, self._weights = (
            resources_of(problem),
            lattices,
            problem.weights,
        )
        self.levels = np.array([lattice.levels for lattice in lattices])  # [K, N]
        # A lattice has points below the lightest agent, where a curve need not be defined.
        self.unit_costs = [
            resource.unit_cost(np.maximum(lattice.loads, least))
            for resource, lattice, least in zip(
                self.resources, lattices, self._weights.min(0), strict=True
            )
        ]
        """For each resource, d at all of its lattice's loads."""
        self.totals = [
            d * lattice.loads for d, lattice in zip(self.unit_costs, lattices, strict=True)
        ]

    @classmethod
    def fine(cls, problem: SharedResourceProblem, zoom: int = 1) -> Self:
        """For results: `zoom` times 1,000 levels for the heaviest agent, 30 for the lightest."""
        lattices = []
        for w in problem.weights.T:
            wanted = zoom * max(1000, 30 * w.max() / w.min())
            finest = max(1000, min(wanted, 2**18 * w.max() / w.sum()))
            lattices.append(Lattice.of(w, int(finest), points=zoom * 2**14))
        return cls(problem, lattices)

    @classmethod
    def coarse(cls, problem: SharedResourceProblem) -> Self:
        """For training, which asks many times a round: about 2,000 loads in all."""
        finest = (2**11 * problem.weights.max(0) / problem.weights.sum(0)).clip(16).astype(int)
        pairs = zip(problem.weights.T, finest.tolist(), strict=True)
        return cls(problem, [Lattice.of(*pair, points=2**11) for pair in pairs])

    def probabilities(self, profile: Array) -> Array:
        """How likely each agent is to add its level, given its mean usage `profile` [N, T, K]."""
        share = np.column_stack([lattice.share for lattice in self.lattices])
        return np.asarray(profile.clip(0, 1) * share[:, None])

    def crowding(self, profile: Array) -> Crowding:
        """The congestion of agents whose usage in each step is `profile` [N, T, K]."""
        probabilities, each = self.probabilities(profile), []
        for k, (resource, weights) in enumerate(zip(self.resources, self._weights.T, strict=True)):
            # Differences over a typical weight, within the loads on which the curve was checked.
            w = weights.mean()
            loads = self.lattices[k].loads.clip(weights.min(), None) * (self.lattices[k].loads > 0)
            loads = (
                np.minimum(loads, weights.sum() + weights.min() - 2 * w) + w * np.arange(3)[:, None]
            )
            d = resource.unit_cost(loads)
            shapes = np.array([(d[2] - d[1]) / w, np.diff(loads * d, 2, axis=0)[0] / w**2])
            each.append(self._crowding(k, probabilities, shapes))
        return Crowding(*(np.stack(part, axis=-1) for part in zip(*each, strict=True)))

    def paid(self, profile: Array, step_weights: Array) -> Array:
        """What each agent pays for congestion, [N], as a mean over the steps."""
        probabilities, paid = self.probabilities(profile), np.zeros(len(profile))
        for k, total in enumerate(self.totals):
            own = self._crowding(k, probabilities, np.zeros((2, len(total)))).own
            paid += (own * profile[..., k] * step_weights).sum(1)
        return paid

    def _crowding(self, k: int, probabilities: Array, shapes: Array) -> Crowding:
        by_step, lattice = np.ascontiguousarray(probabilities[..., k].T), self.lattices[k]
        own, added, shape = (
            np.empty_like(by_step),
            np.empty_like(by_step),
            np.zeros((len(by_step), 2)),
        )
        tables = self.totals[k], self.unit_costs[k], shapes
        in_lanes(_crowding, len(by_step), by_step, lattice.levels, *tables, (own, added, shape))
        return Crowding((own * self._weights[:, k]).T, (added * lattice.share).T, *shape.T)


@njit(cache=True, nogil=True)
def _crowding(steps: Array, *arguments: Any) -> None:
    for step in steps:
        _crowding_at(step, *arguments)


@njit(cache=True)
def _crowding_at(
    step: int, profile: Array, levels: Array, total: Array, unit: Array, shapes: Array, results: Any
) -> None:
    probabilities = profile[step]
    own, added, shape = results[0][step], results[1][step], results[2][step]
    everyone, others = np.zeros(len(total)), np.zeros(len(total))
    everyone[0] = 1.0
    low = high = 0
    for agent, p in enumerate(probabilities):
        if p > 0:
            low, high = add_agent(everyone, low, high, p, levels[agent])
    for m in range(low, high + 1):
        shape[0] += everyone[m] * shapes[0, m]
        shape[1] += everyone[m] * shapes[1, m]
    idle = -1  # the last agent that never uses the resource: others like it see the same load
    for agent, p in enumerate(probabilities):
        w = levels[agent]
        if p == 0 and idle >= 0 and levels[idle] == w:
            own[agent], added[agent] = own[idle], added[idle]
            continue
        if p == 0:
            idle = agent
        first, last = without_agent(everyone, low, high, p, w, others)
        own[agent] = added[agent] = 0.0
        for m in range(first, last + 1):
            if others[m] > NOISE:
                own[agent] += others[m] * unit[m + w]
                added[agent] += others[m] * (total[m + w] - total[m])


@njit(cache=True)
def add_agent(mass: Array, low: int, high: int, p: float, w: int) -> tuple[int, int]:
    """Add `w`, with probability `p`, to the load in `mass[low : high + 1]`. Returns its ends."""
    for m in range(high + 1, high + w + 1):
        mass[m] = 0.0
    for m in range(high, low - 1, -1):
        mass[m + w] += p * mass[m]
        mass[m] *= 1 - p
    high += w
    while low < high and mass[high] < _THIN:
        high -= 1
    while low < high and mass[low] < _THIN:
        low += 1
    return low, high


@njit(cache=True)
def without_agent(
    mass: Array, low: int, high: int, p: float, w: int, others: Array
) -> tuple[int, int]:
    """Undo `add_agent`, into `others`, from the end at which rounding errors shrink."""
    if p <= 0.5:
        last = min(high, len(mass) - 1 - w)
        for m in range(low, last + 1):
            below = others[m - w] if m - w >= low else 0.0
            others[m] = (mass[m] - p * below) / (1 - p)
        return low, last
    first, last = max(low - w, 0), high - w
    for m in range(last, first - 1, -1):
        above = others[m + w] if m + w <= last else 0.0
        others[m] = (mass[m + w] - (1 - p) * above) / p
    return first, last
