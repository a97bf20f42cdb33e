"""Letting agents change their policies in turn, all within one round.

Alike agents that answer the same prices move as a herd. So the coordinator takes their options one
agent at a time, and accepts a change only if it lowers the fleet's cost after those before it. The
agent that gains most goes first, so it does not matter in which order they are listed.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.exact.load import NOISE, Load, add_agent, without_agent
from dcc.pool.messages import StepReport
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.model import padded


class Menu:
    """M `options` for each agent. A choice [N] numbers the one that each takes."""

    def __init__(
        self, problem: SharedResourceProblem, clock: Clock, options: Sequence[StepReport]
    ) -> None:
        load = Load.coarse(problem)
        self.costs = np.column_stack([option.cost - options[0].cost for option in options])
        profiles = np.stack([load.probabilities(option.profile) for option in options], axis=1)
        totals = padded(load.totals, float)
        self._tables = self.costs, profiles, clock.weights, load.levels, totals
        self.work = profiles[:, 0].size * min(totals.shape[1], 16 * int(load.levels.max()))
        """About what one turn takes, in arithmetic operations."""

    def gains(self, choice: Array) -> Array:
        """By how much each agent could lower the fleet's cost, if it alone changed, [N]."""
        return np.asarray(_turn(np.arange(len(choice)), choice.copy(), False, *self._tables)[0])

    def turn(self, choice: Array, order: Array) -> tuple[Array, float]:
        """The choice after the agents in `order` have each taken their best, and its cost."""
        choice = choice.copy()
        return choice, _turn(order, choice, True, *self._tables)[1]

    def best_first(self, choice: Array) -> Array:
        return np.argsort(-self.gains(choice), kind="stable")


def accept_in_turn(
    problem: SharedResourceProblem, clock: Clock, present: StepReport, proposed: StepReport
) -> Array:
    """Which agents [N] should swap their `present` policy for the `proposed` one."""
    menu, choice = Menu(problem, clock, [present, proposed]), np.zeros(problem.n_agents, int)
    return np.asarray(menu.turn(choice, menu.best_first(choice))[0] == 1)


@njit(cache=True)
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
    """Each agent's gain from its best option, taken if `changing`, and the fleet's cost after."""
    agents, options, steps, resources = profiles.shape
    mass, others = np.zeros((steps, resources, totals.shape[1])), np.zeros(totals.shape[1])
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
                    added = 0.0
                    for m in range(low, high + 1):
                        if swapping:
                            mass[t, k, m] = others[m]
                        elif others[m] > NOISE:
                            added += others[m] * (totals[k, m + w] - totals[k, m])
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
                cost += weights[t] * mass[t, k, m] * totals[k, m] * (mass[t, k, m] > NOISE)
    return gains, cost
