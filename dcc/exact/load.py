"""The distribution of the load that independent agents put on a resource.

Each agent uses it or not, so the load is Poisson-binomial, on a lattice if weights differ.
Tails too thin to matter are cut off, so that a step takes about N times the load's spread.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.machine import in_lanes
from dcc.problem.base import SharedResourceProblem, resources_of

_THIN = 1e-17


class Lattice(NamedTuple):
    """Weights as whole numbers of one `unit`."""

    unit: float
    levels: Array  # [N]

    @classmethod
    def of(cls, weights: Array, finest: int) -> "Lattice":
        """Exact if the weights share a unit of 1/`finest` of the largest or more; else rounded."""
        shares = np.unique(weights) / weights.max()
        parts = math.lcm(*(Fraction(s).limit_denominator(10**6).denominator for s in shares[:64]))
        unit = float(weights.max()) / min(parts, finest)
        return cls(unit, np.maximum(np.rint(weights / unit), 1).astype(np.int64))

    def loads(self, extra: int = 0) -> Array:
        """Every possible load, and `extra` more of the heaviest agent."""
        return self.unit * np.arange(self.levels.sum() + extra * self.levels.max() + 1)


class Crowding(NamedTuple):
    """Expected congestion in each of T steps, with m the load of the other agents."""

    own: Array  # [N, T, K] what a use costs the agent: w * d(m + w)
    added: Array  # [N, T, K] what it costs the fleet: f(m + w) - f(m)
    slope: Array  # [T, K] of d, in the load
    curvature: Array  # [T, K] of f(load) = load * d(load)


class Load:
    """The loads that the agents of `problem` can make, on a lattice for each resource."""

    def __init__(self, problem: SharedResourceProblem, finest: int = 1000) -> None:
        self.resources = resources_of(problem)
        self.lattices = [Lattice.of(weights, finest) for weights in problem.weights.T]
        self.levels = np.array([lattice.levels for lattice in self.lattices])  # [K, N]

    def totals(self, extra: int = 0) -> list[Array]:
        """For each resource, f at all of `Lattice.loads`."""
        pairs = zip(self.resources, self.lattices, strict=True)
        return [resource.total_cost(lattice.loads(extra)) for resource, lattice in pairs]

    def crowding(self, profile: Array) -> Crowding:
        """The congestion of agents whose usage in each step is `profile` [N, T, K]."""
        each = [
            _crowding_on(lattice, total, use_probabilities(profile[..., k]))
            for k, (lattice, total) in enumerate(zip(self.lattices, self.totals(2), strict=True))
        ]
        return Crowding(*(np.stack(part, axis=-1) for part in zip(*each, strict=True)))

    def paid(self, profile: Array, step_weights: Array) -> Array:
        """What each agent pays for congestion, [N], as a mean over the steps."""
        paid = np.zeros(len(profile))
        for k, (lattice, total) in enumerate(zip(self.lattices, self.totals(2), strict=True)):
            own = _crowding_on(lattice, total, use_probabilities(profile[..., k])).own
            paid += (own * profile[..., k] * step_weights).sum(1)
        return paid


def use_probabilities(profile: Array) -> Array:
    """A use is one unit, so a mean usage is the probability of a use."""
    return profile.clip(0, 1)


def _crowding_on(lattice: Lattice, total: Array, probabilities: Array) -> Crowding:
    by_step = np.ascontiguousarray(probabilities.T)
    own, added, shape = np.empty_like(by_step), np.empty_like(by_step), np.zeros((len(by_step), 2))
    typical = max(1, round(lattice.levels.mean()))
    unit = total / lattice.loads(extra=2).clip(1e-300)
    in_lanes(
        _crowding, len(by_step), by_step, lattice.levels, typical, total, unit, (own, added, shape)
    )
    own *= lattice.levels * lattice.unit
    return Crowding(own.T, added.T, shape[:, 0] / lattice.unit, shape[:, 1] / lattice.unit**2)


@njit(cache=True, nogil=True)
def _crowding(steps: Array, *arguments: Any) -> None:
    for step in steps:
        _crowding_at(step, *arguments)


@njit(cache=True)
def _crowding_at(
    step: int, profile: Array, levels: Array, w: int, total: Array, unit: Array, results: Any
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
        shape[0] += everyone[m] * (unit[m + 2 * w] - unit[m + w]) / w
        shape[1] += everyone[m] * (total[m + 2 * w] - 2 * total[m + w] + total[m]) / w**2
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
