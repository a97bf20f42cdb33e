"""Letting agents change their policies in turn, all within one round.

Alike agents that answer the same prices move as a herd. So the coordinator takes their options one
agent at a time, and accepts a change only if it lowers the fleet's cost after those before it. The
agent that gains most goes first, so it does not matter in which order they are listed.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dcc.alike import FEW, Alike
from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.load import NOISE, Load, add_agent, without_agent
from dcc.exact.others import averaged, each_against_others
from dcc.machine import in_one_lane
from dcc.pool.messages import StepReport
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.model import padded
from dcc.problem.slots import repeated

_MOST_COHORTS = 128  # that are tried in one pass


class Menu:
    """M `options` for each agent. A choice [N] numbers the one that each takes."""

    def __init__(self, load: Load, clock: Clock, options: Sequence[StepReport]) -> None:
        self.costs = np.column_stack([option.cost - options[0].cost for option in options])
        self._chances = np.stack([load.chances(*option[1:]) for option in options], axis=1)
        self._load, self._weights = load, clock.weights
        self._levels = np.array([lattice.levels for lattice in load.lattices])  # [K, N, amounts]
        self._totals = padded(load.totals, float)

    @property
    def work(self) -> float:
        """About what one turn takes, in arithmetic operations."""
        return self._chances[:, 0].size * min(self._totals.shape[2], 16 * int(self._levels.max()))

    def gains(self, choice: Array) -> Array:
        """By how much each agent could lower the fleet's cost, if it alone changed, [N]."""
        return self._take_turns(np.arange(len(choice)), choice.copy(), changing=False)[0]

    def turn(self, choice: Array, order: Array) -> tuple[Array, float]:
        """The choice after the agents in `order` have each taken their best, and its cost."""
        choice = choice.copy()
        return choice, self._take_turns(order, choice, changing=True)[1]

    def best_first(self, choice: Array) -> Array:
        return np.argsort(-self.gains(choice), kind="stable")

    def _take_turns(self, order: Array, choice: Array, changing: bool) -> tuple[Array, float]:
        """Each agent's gain from its best option, taken if `changing`, and the cost after."""
        tables = (
            self.costs,
            self._chances[..., 0],
            self._weights,
            self._levels[..., 0],
            self._totals,
        )
        turn = partial(in_one_lane, _turn) if len(choice) > FEW else _turn
        gains, cost = turn(order, choice, changing, *map(np.ascontiguousarray, tables))
        return gains, cost


class _MenuOfAmounts(Menu):
    """For agents that use one of several amounts."""

    @property
    def work(self) -> float:
        return (
            self._chances[:, 0].size * self._totals.shape[2] / 4 + 2e4 * self._levels[..., 0].size
        )

    def _take_turns(self, order: Array, choice: Array, changing: bool) -> tuple[Array, float]:
        everyone, gains = np.arange(len(choice)), np.zeros(len(choice))
        present = self._chances[everyone, choice].transpose(2, 0, 1, 3).copy()  # [K, N, T, amounts]
        totals = [repeated(total, len(self._weights))[None] for total in self._load.totals]
        resources = list(zip(totals, self._levels, present, strict=True))
        sweeps = [each_against_others(*resource, order) for resource in resources]
        for i, *expected in zip(order, *sweeps, strict=True):
            pairs = zip(expected, self._levels[:, i], strict=True)
            added = np.stack(
                [seen[0][:, levels] - seen[0][:, :1] for seen, levels in pairs], axis=1
            )
            change = (self._chances[i] - self._chances[i, choice[i]]) * added
            change = self.costs[i] - self.costs[i, choice[i]] + change.sum((2, 3)) @ self._weights
            gains[i] = -change.min()
            if changing and gains[i] > 0:
                choice[i] = change.argmin()
                present[:, i] = self._chances[i, choice[i]].swapaxes(0, 1)
        paid = sum(averaged(*resource, everyone)[0, :, 0] @ self._weights for resource in resources)
        return gains, float(self.costs[everyone, choice].sum() + paid)


def menu_of(problem: SharedResourceProblem, clock: Clock, options: Sequence[StepReport]) -> Menu:
    load = Load.coarse(problem)
    return (Menu if load.amounts.is_single else _MenuOfAmounts)(load, clock, options)


def accept_in_turn(
    problem: SharedResourceProblem, clock: Clock, present: StepReport, proposed: StepReport
) -> Array:
    """Which agents [N] should swap their `present` policy for the `proposed` one."""
    menu, choice = menu_of(problem, clock, [present, proposed]), np.zeros(problem.n_agents, int)
    return np.asarray(menu.turn(choice, menu.best_first(choice))[0] == 1)


def accept_by_cohort(
    problem: SharedResourceProblem,
    clock: Clock,
    present: StepReport,
    proposed: StepReport,
    cohorts: Alike,
) -> Array:
    """As `accept_in_turn`, for agents that swap a whole cohort at a time."""
    load, rows = Load.coarse(problem), cohorts.leaders
    if load.amounts.is_single:
        load, index = load.among(cohorts), np.arange(len(rows))
        present, proposed = (StepReport(x.cost[rows], x.profile[rows]) for x in (present, proposed))
    else:
        index = cohorts.sort

    def cost(take: Array) -> float:
        report = present.replaced(take[index], proposed)
        return float((report.cost + load.paid(*report[1:], clock.weights)) @ load.counts)

    price = load.crowding(*present[1:]).added * clock.weights[:, None]
    change = (
        proposed.cost - present.cost + (price * (proposed.profile - present.profile)).sum((1, 2))
    )
    change = np.bincount(index, change * load.counts)
    take = np.zeros(len(rows), bool)
    least = cost(take)
    for cohort in np.argsort(change, kind="stable")[: min((change < 0).sum(), _MOST_COHORTS)]:
        take[cohort] = True
        found = cost(take)
        take[cohort], least = found < least, min(found, least)
    return np.asarray(take[cohorts.sort])


@compiled(nogil=True)
def _turn(
    order: Array,
    choice: Array,
    changing: bool,
    costs: Array,
    profiles: Array,
    weights: Array,
    levels: Array,
    totals: Array,
) -> tuple[Array, float]:
    agents, options, steps, resources = profiles.shape
    mass, others = np.zeros((steps, resources, totals.shape[2])), np.zeros(totals.shape[2])
    ends = np.zeros((steps, resources, 2), np.int64)
    for t in range(steps):
        for k in range(resources):
            mass[t, k, 0], low, high = 1.0, 0, 0
            for i in range(agents):
                p = profiles[i, choice[i], t, k]
                if p > 0:
                    low, high = add_agent(mass[t, k], low, high, p, levels[k, i])
            ends[t, k, 0], ends[t, k, 1] = low, high
    gains, change, cost = np.zeros(agents), np.zeros(options), 0.0
    slots = (np.arange(steps) % totals.shape[1]).astype(np.uint32)
    for i in order:
        held = best = choice[i]
        for option in range(options):
            change[option] = costs[i, option] - costs[i, held]
        for swapping in (False, True):  # first weigh the options, then take the best
            for t in range(steps):
                for k in range(resources):
                    old, w, differs = profiles[i, held, t, k], levels[k, i], False
                    for option in range(options):
                        differs |= profiles[i, option, t, k] != old
                    if not differs:
                        continue
                    low, high = without_agent(
                        mass[t, k], ends[t, k, 0], ends[t, k, 1], old, w, others
                    )
                    added, slot = 0.0, slots[t]
                    for m in range(low, high + 1):
                        if swapping:
                            mass[t, k, m] = others[m]
                        elif others[m] > NOISE:
                            added += others[m] * (totals[k, slot, m + w] - totals[k, slot, m])
                    for option in range(options):
                        change[option] += weights[t] * (profiles[i, option, t, k] - old) * added
                    if swapping:
                        new = profiles[i, best, t, k]
                        ends[t, k, 0], ends[t, k, 1] = add_agent(mass[t, k], low, high, new, w)
            for option in range(options):
                best = option if change[option] < change[best] else best
            gains[i] = -change[best]
            if best == held or not changing:
                break
            choice[i] = best
    for i in range(agents):
        cost += costs[i, choice[i]]
    for t in range(steps):
        for k in range(resources):
            for m in range(ends[t, k, 0], ends[t, k, 1] + 1):
                total = totals[k, slots[t], m]
                cost += weights[t] * mass[t, k, m] * total * (mass[t, k, m] > NOISE)
    return gains, cost
