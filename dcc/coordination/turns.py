"""Letting agents change their policies in turn, all within one round.

Alike agents that answer the same prices move as a herd. So the coordinator goes through their
proposals one by one, and accepts each only if it lowers the fleet's cost after those before it.
"""

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.coordination.pricing import FINEST
from dcc.exact.load import Load, add_agent, use_probabilities, without_agent
from dcc.pool.messages import StepReport
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.model import padded


def accept_in_turn(
    problem: SharedResourceProblem, clock: Clock, present: StepReport, proposed: StepReport
) -> Array:
    """Which agents [N] should swap their `present` policy for the `proposed` one."""
    load, extra = Load(problem, FINEST), proposed.cost - present.cost
    profiles = use_probabilities(present.profile), use_probabilities(proposed.profile)
    totals = padded(load.totals(extra=1), float)
    return np.asarray(_accept(extra, *profiles, clock.weights, load.levels, totals))


@njit(cache=True)
def _accept(
    extra: Array, present: Array, proposed: Array, weights: Array, levels: Array, totals: Array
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
    for i in range(agents):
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
                            change += weights[t] * (new - old) * others[m] * added
    return accepted
