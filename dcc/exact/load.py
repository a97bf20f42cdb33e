"""The distribution of the load that independent agents put on a resource.

Each agent uses it or not, so the load is Poisson-binomial, on a lattice if weights differ.
Tails too thin to matter are cut off, so that a step takes about N times the load's spread.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.parallel import in_lanes
from dcc.problem.congestion import Congestion, total_cost

_THIN = 1e-17


class Lattice(NamedTuple):
    """Weights as whole numbers of one `unit`."""

    unit: float
    levels: Array  # [N]

    @classmethod
    def of(cls, weights: Array, finest: int = 1000) -> "Lattice":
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

    own: Array  # [N, T] what a use costs the agent: w * d(m + w)
    added: Array  # [N, T] what it costs the fleet: (m + w) * d(m + w) - m * d(m)
    slope: Array  # [T] of d, in the load
    curvature: Array  # [T] of load * d(load)


def crowding(profile: Array, lattice: Lattice, curve: Congestion) -> Crowding:
    """The congestion of agents that use a resource with the probabilities `profile` [N, T]."""
    loads = lattice.loads(extra=2)
    total = total_cost(curve, loads)
    by_step = np.ascontiguousarray(profile.T.clip(0, 1))
    own, added, shape = np.empty_like(by_step), np.empty_like(by_step), np.zeros((len(by_step), 2))
    typical = max(1, round(lattice.levels.mean()))
    unit = total / loads.clip(1e-300)
    in_lanes(
        _crowding, len(by_step), by_step, lattice.levels, typical, total, unit, own, added, shape
    )
    own *= lattice.levels * lattice.unit
    return Crowding(own.T, added.T, shape[:, 0] / lattice.unit, shape[:, 1] / lattice.unit**2)


@njit(cache=True, nogil=True)
def _crowding(
    lane: int,
    lanes: int,
    profile: Array,
    levels: Array,
    typical: int,
    total: Array,
    unit: Array,
    own: Array,
    added: Array,
    shape: Array,
) -> None:
    for t in range(lane, len(profile), lanes):
        _crowding_at(profile[t], levels, typical, total, unit, own[t], added[t], shape[t])


@njit(cache=True)
def _crowding_at(
    chance: Array,
    levels: Array,
    w: int,
    total: Array,
    unit: Array,
    own: Array,
    added: Array,
    shape: Array,
) -> None:
    everyone, others = np.zeros(len(total)), np.zeros(len(total))
    everyone[0] = 1.0
    low = high = 0
    for agent, p in enumerate(chance):
        if p > 0:
            low, high = add_agent(everyone, low, high, p, levels[agent])
    for m in range(low, high + 1):
        shape[0] += everyone[m] * (unit[m + 2 * w] - unit[m + w]) / w
        shape[1] += everyone[m] * (total[m + 2 * w] - 2 * total[m + w] + total[m]) / w**2
    idle = -1  # the last agent that never uses the resource: others like it see the same load
    for agent, p in enumerate(chance):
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
    """Add `w` with chance `p` to the distribution `mass[low : high + 1]`. Returns its new ends."""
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


def congestion_costs(
    profile: Array, step_weights: Array, weights: Array, curves: tuple[Congestion, ...]
) -> Array:
    """What each agent pays for congestion, [N], given usage probabilities `profile` [N, T, K]."""
    paid = np.zeros(len(profile))
    for k, curve in enumerate(curves):
        own = crowding(profile[..., k], Lattice.of(weights[:, k]), curve).own
        paid += (own * profile[..., k] * step_weights).sum(1)
    return paid
