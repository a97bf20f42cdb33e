"""The distribution of the load that independent agents put on a resource.

Where each uses one amount or nothing, the load is Poisson-binomial, on a lattice if sizes differ.
Tails too thin to matter are cut off, so that a step takes about N times the load's spread.
Several amounts go the way of `dcc.exact.others`.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from dcc.alike import FEW, Alike
from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.lattice import Lattice
from dcc.exact.others import averaged, each_against_others
from dcc.machine import in_lanes
from dcc.problem.amounts import Amounts
from dcc.problem.base import SharedResourceProblem, period_of, resources_of, usage_of
from dcc.problem.slots import repeated

_THIN = 1e-17
_MOST_WORK = 2e6  # loads times amounts of all agents, in one step
NOISE = 1e-15  # what taking an agent out leaves on an impossible load, where f may be enormous


class Crowding(NamedTuple):
    """Expected congestion in each of T steps, with m the load of the other agents.

    A use of the amount a makes the load w * a. Costs are for a unit of usage.
    """

    own: Array  # [N, T, K] what it costs the agent: w * d(m + w * a)
    added: Array  # [N, T, K] what it costs the fleet: (f(m + w * a) - f(m)) / a
    slope: Array  # [T, K] of d, in the load
    curvature: Array  # [T, K] of f(load) = load * d(load)
    price: Array  # `added`, or for each of several amounts, [N, T, K, M]


class Load:
    """The loads that the agents of `problem` can make, on a lattice for each resource.

    Its methods take their mean usage `profile` [N, T, K], and any split of it `by_amount`.
    """

    def __init__(
        self, problem: SharedResourceProblem, amounts: Amounts, lattices: list[Lattice]
    ) -> None:
        self.resources, self.amounts, self.lattices = resources_of(problem), amounts, lattices
        self._weights, self._sizes = problem.weights, problem.weights[..., None] * amounts.values
        self.counts = np.ones(problem.n_agents, np.int64)
        """For how many agents each row stands."""
        self._slots = slots = np.arange(period_of(problem))[:, None]
        # A lattice has points below the smallest use, where a curve need not be defined.
        self.unit_costs = [
            resource.unit_cost(np.maximum(lattice.loads, least), slots)
            for resource, lattice, least in zip(
                self.resources, lattices, self._sizes.min((0, 2)), strict=True
            )
        ]
        """For each resource, d at all of its lattice's loads, [P, loads]."""
        self.totals = [
            d * lattice.loads for d, lattice in zip(self.unit_costs, lattices, strict=True)
        ]

    @classmethod
    def fine(
        cls, problem: SharedResourceProblem, amounts: Amounts | None = None, zoom: int = 1
    ) -> Self:
        """For results: `zoom` times 1,000 levels for the largest use, and 30 for the smallest."""
        amounts, lattices = amounts or usage_of(problem).amounts, []
        for sizes in (problem.weights[..., None] * amounts.values).swapaxes(0, 1):
            w = sizes[:, -1]
            wanted = zoom * max(1000, 30 * w.max() / w.min())
            finest = max(1000, min(wanted, 2**18 * w.max() / w.sum()))
            if not amounts.is_single:  # which takes N times as long
                finest = min(finest, max(64, zoom * _MOST_WORK * w.max() / w.sum() / sizes.size))
            lattices.append(Lattice.of(sizes, int(finest), points=zoom * 2**14))
        return cls(problem, amounts, lattices)

    @classmethod
    def coarse(cls, problem: SharedResourceProblem) -> Self:
        """For training, which asks many times a round: about 2,000 loads in all."""
        amounts, lattices = usage_of(problem).amounts, []
        points = 2**11 if amounts.is_single else 2**9
        for sizes in (problem.weights[..., None] * amounts.values).swapaxes(0, 1):
            finest = max(16, int(points * sizes.max() / sizes[:, -1].sum()))
            lattices.append(Lattice.of(sizes, finest, points))
        return cls(problem, amounts, lattices)

    def among(self, alike: Alike) -> Self:
        """The same load, with one row for each sort of agent. They must use single amounts."""
        few, rows = copy.copy(self), alike.leaders
        few.lattices = [
            x._replace(levels=x.levels[rows], share=x.share[rows]) for x in self.lattices
        ]
        few.amounts, few.counts = Amounts(self.amounts.values[rows]), alike.counts
        few._weights, few._sizes = self._weights[rows], self._sizes[rows]
        return few

    def chances(self, profile: Array, by_amount: Array | None) -> Array:
        """How likely each agent is to add each of its levels, [N, T, K, M]."""
        return np.asarray(self.amounts.chances(profile, by_amount) * self._share)

    def crowding(self, profile: Array, by_amount: Array | None) -> Crowding:
        if (alike := self._alike(profile)).any:
            few = self.among(alike).crowding(profile[alike.leaders], None)
            own, added = few.own[alike.sort], few.added[alike.sort]
            return few._replace(own=own, added=added, price=added)
        chances, each = self.chances(profile, by_amount), []
        for k, resource in enumerate(self.resources):
            # Differences over a typical use, within the loads on which the curve was checked.
            most, least = self._sizes[:, k, -1], self._sizes[:, k].min()
            whole = (most * self.counts).sum()
            w = whole / self.counts.sum()
            loads = self.lattices[k].loads.clip(least, None) * (self.lattices[k].loads > 0)
            loads = np.minimum(loads, whole + least - 2 * w) + w * np.arange(3)[:, None, None]
            d = resource.unit_cost(loads, self._slots)
            shapes = np.array([(d[2] - d[1]) / w, np.diff(loads * d, 2, axis=0)[0] / w**2])
            each.append(self._expected(k, chances[:, :, k], shapes))
        own, added, shape = (np.stack(part, axis=2) for part in zip(*each, strict=True))
        own, added = (
            own * self._weights[:, None, :, None],
            added * self._share / self.amounts.values[:, None],
        )
        if self.amounts.is_single:
            return Crowding(own[..., 0], added[..., 0], shape[0], shape[1], added[..., 0])
        shares = self.amounts.shares(by_amount)
        return Crowding((own * shares).sum(3), (added * shares).sum(3), shape[0], shape[1], added)

    def paid(self, profile: Array, by_amount: Array | None, step_weights: Array) -> Array:
        """What each agent pays for the resources, [N], as a mean over the steps."""
        if (alike := self._alike(profile)).any:
            return self.among(alike).paid(profile[alike.leaders], None, step_weights)[alike.sort]
        chances, paid = self.chances(profile, by_amount), np.zeros(len(profile))
        used = profile[..., None] * self.amounts.shares(by_amount)
        for k, weights in enumerate(self._weights.T):
            own = self._expected(k, chances[:, :, k], None)[0] * weights[:, None, None]
            paid += ((own * used[:, :, k]).sum(2) * step_weights).sum(1)
        return paid

    def _alike(self, profile: Array) -> Alike:
        if len(profile) <= FEW or not self.amounts.is_single or self.counts.max() > 1:
            return Alike.none(len(profile))
        return Alike.of(profile, self._weights, self._sizes)

    @property
    def _share(self) -> Array:
        return np.stack([lattice.share for lattice in self.lattices], axis=1)[:, None]

    def _expected(self, k: int, chances: Array, shapes: Array | None) -> tuple[Array, Array, Array]:
        """E[d] and the rise in E[f] at each level, [N, T, M], and E[`shapes`], [2, T]."""
        levels, unit, total = self.lattices[k].levels, self.unit_costs[k], self.totals[k]
        if self.amounts.is_single:
            by_step = np.ascontiguousarray(chances[..., 0].T)
            own, added = np.empty_like(by_step), np.empty_like(by_step)
            shape = np.zeros((len(by_step), 2))
            tables = total, unit, np.zeros((2, *total.shape)) if shapes is None else shapes
            agents = by_step, levels.ravel(), self.counts
            in_lanes(_crowding, len(by_step), *agents, *tables, (own, added, shape))
            return own.T[..., None], added.T[..., None], shape.T
        chances, everyone = np.ascontiguousarray(chances), np.arange(len(levels))
        steps = chances.shape[1]
        values = repeated(np.array([unit] if shapes is None else [unit, total]), steps, axis=1)
        own, added, shape = np.empty_like(chances), np.empty_like(chances), np.zeros((2, steps))
        for i, seen in enumerate(each_against_others(values, levels, chances, everyone)):
            own[i], added[i] = seen[0][:, levels[i]], seen[-1][:, levels[i]] - seen[-1][:, :1]
        if shapes is not None:
            shape = averaged(repeated(shapes, steps, axis=1), levels, chances, everyone)[..., 0]
        return own, added, shape


@compiled(nogil=True)
def _crowding(steps: Array, *arguments: Any) -> None:
    for step in steps:
        _crowding_at(step, *arguments)


@compiled()
def _crowding_at(
    step: int,
    profile: Array,
    levels: Array,
    counts: Array,
    total: Array,
    unit: Array,
    shapes: Array,
    results: Any,
) -> None:
    probabilities, slot = profile[step], step % len(total)
    total, unit, shapes = total[slot], unit[slot], shapes[:, slot]
    own, added, shape = results[0][step], results[1][step], results[2][step]
    everyone, others = np.zeros(len(total)), np.zeros(len(total))
    everyone[0] = 1.0
    low = high = 0
    for agent, p in enumerate(probabilities):
        if p > 0:
            low, high = add_agents(everyone, low, high, p, levels[agent], counts[agent])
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


@compiled()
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


@compiled()
def add_agents(mass: Array, low: int, high: int, p: float, w: int, count: int) -> tuple[int, int]:
    """As `add_agent`, for `count` of them, of whom a binomial number j add `w`."""
    if count == 1:
        return add_agent(mass, low, high, p, w)
    first = last = min(int((count + 1) * p), count)  # the mode, from which the rest follow
    chance = np.empty(count + 1)
    chance[first] = whole = 1.0
    while first > 0 and chance[first] > _THIN:
        chance[first - 1] = chance[first] * first * (1 - p) / ((count - first + 1) * p)
        first, whole = first - 1, whole + chance[first - 1]
    while last < count and chance[last] > _THIN:
        chance[last + 1] = chance[last] * (count - last) * p / ((last + 1) * (1 - p))
        last, whole = last + 1, whole + chance[last + 1]
    before = mass[low : high + 1] / whole
    for m in range(low, high + last * w + 1):
        mass[m] = 0.0
    for j in range(first, last + 1):
        after = mass[low + j * w :]
        for m in range(len(before)):
            after[m] += chance[j] * before[m]
    return add_agent(mass, low + first * w, high + last * w, 0.0, 0)  # which cuts off the tails


@compiled()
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
