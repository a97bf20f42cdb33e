"""Letting agents change their policies in turn, all within one round.

Alike agents that answer the same prices move as a herd. So the coordinator takes their proposals
one by one, and accepts each only if it lowers the fleet's cost after those before it. The one that
gains most goes first, so that it does not matter in which order the agents are listed.
"""

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.exact.load import NOISE, Load, add_agent, without_agent
from dcc.pool.messages import StepReport
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.model import padded


def accept_in_turn(
    problem: SharedResourceProblem, clock: Clock, present: StepReport, proposed: StepReport
) -> Array:
    """Which agents [N] should swap their `present` policy for the `proposed` one."""
    load, extra = Load.coarse(problem), proposed.cost - present.cost
    added = load.crowding(present.profile).added
    alone = extra + clock.weights @ ((proposed.profile - present.profile) * added).sum(2).T
    profiles = load.probabilities(present.profile), load.probabilities(proposed.profile)
    tables = clock.weights, load.levels, padded(load.totals, float)
    return np.asarray(_accept(np.argsort(alone, kind="stable"), extra, *profiles, *tables))


@njit(cache=True)
def _accept(
    order: Array,
    extra: Array,
    present: Array,
    proposed: Array,
    weights: Array,
    levels: Array,
    totals: Array,
) -> Array:
    agents, steps, resources = present.shape
    mass, others = np.zeros((steps, resources, totals.shape[1])), np.zeros(totals.shape[1])
    ends = np.zeros((steps, resources, 2), np.int64)
    for t in range(steps):
        for k in range(resources):
            mass[t, k, 0], low, high = 1.0, 0, 0
            for i in range(agents):
                if present[i, t, k] > 0:
                    low, high = add_agent(mass[t, k], low, high, present[i, t, k], levels[k, i])
            ends[t, k, 0], ends[t, k, 1] = low, high
    accepted = np.zeros(agents, np.bool_)
    for i in order:
        change = extra[i]
        for swapping in (False, True):  # first weigh the swap, then make it if it pays
            accepted[i] = swapping and change < 0
            if swapping and not accepted[i]:
                break
            for t in range(steps):
                for k in range(resources):
                    old, new, w = present[i, t, k], proposed[i, t, k], levels[k, i]
                    if old == new:
                        continue
                    low, high = without_agent(
                        mass[t, k], ends[t, k, 0], ends[t, k, 1], old, w, others
                    )
                    if swapping:
                        for m in range(low, high + 1):
                            mass[t, k, m] = others[m]
                        ends[t, k, 0], ends[t, k, 1] = add_agent(mass[t, k], low, high, new, w)
                    else:
                        for m in range(low, high + 1):
                            added = totals[k, m + w] - totals[k, m]
                            change += (
                                weights[t] * (new - old) * others[m] * added * (others[m] > NOISE)
                            )
    return accepted
