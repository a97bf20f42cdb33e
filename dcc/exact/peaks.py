"""How high the load of independent agents gets, and how often it passes the capacity."""

from typing import Any, NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.lattice import Lattice
from dcc.exact.load import Load, add_agent, add_agents
from dcc.machine import in_lanes

RARE = 1e-3
"""A peak is the highest load that is reached, in some step, with at least this chance."""


class Peaks(NamedTuple):
    """For each of T steps and K resources."""

    load: Array  # with the background
    overload: Array  # the chance that the load passes the capacity


def peaks(load: Load, chances: Array, steps: Array | None = None) -> Peaks:
    """Of agents that use each amount with `chances` [N, T, K, M]. Rounded sizes count in full.

    Those are for the first steps, unless others are named.
    """
    steps = np.arange(chances.shape[1]) if steps is None else steps
    found = np.zeros((2, len(load.resources), len(steps)))
    for k, (resource, lattice) in enumerate(zip(load.resources, load.lattices, strict=True)):
        by_step = np.ascontiguousarray(chances[:, :, k].swapaxes(0, 1))
        falling = np.argsort(-lattice.loads, kind="stable")
        given = by_step, load.counts, lattice, falling, resource.room(steps)
        in_lanes(_peaks, len(steps), *given, (found[0, k], found[1, k]))
        found[0, k] += resource.outside(steps)
    return Peaks(found[0].T, found[1].T)


@compiled(nogil=True)
def _peaks(
    steps: Array,
    chances: Array,
    counts: Array,
    lattice: Lattice,
    falling: Array,
    room: Array,
    found: Any,
) -> None:
    mass, spare = np.zeros(len(falling)), np.zeros(len(falling))
    for step in steps:
        mass[0], low, high = 1.0, 0, 0
        for agent, levels in enumerate(lattice.levels):
            p = chances[step, agent, 0]
            if len(levels) > 1:
                low, high = _add_amounts(mass, spare, low, high, chances[step, agent], levels)
            elif p > 0:
                low, high = add_agents(mass, low, high, p, levels[0], counts[agent])
        tail = 0.0
        for m in falling:
            if low <= m <= high:
                found[0][step] = lattice.loads[m] if tail < RARE else found[0][step]
                tail += mass[m]
                found[1][step] = tail if lattice.loads[m] > room[step] else found[1][step]


@compiled()
def _add_amounts(
    mass: Array, before: Array, low: int, high: int, chances: Array, levels: Array
) -> tuple[int, int]:
    """As `add_agent`, for an agent with several `levels`."""
    none, top = max(1 - chances.sum(), 0.0), high + levels.max()
    for m in range(low, top + 1):
        before[m] = mass[m] if m <= high else 0.0
        mass[m] = none * before[m]
    for j, p in enumerate(chances):
        for m in range(low, high + 1 if p > 0 else low):
            mass[m + levels[j]] += p * before[m]
    return add_agent(mass, low, top, 0.0, 0)  # which only cuts off the tails
