"""How high the load of independent agents gets, and how often it passes the capacity."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.exact.lattice import Lattice
from dcc.exact.load import Load, add_agent
from dcc.machine import in_lanes

RARE = 1e-3
"""A peak is the highest load that is reached, in some step, with at least this chance."""


class Peaks(NamedTuple):
    """For each of T steps and K resources."""

    load: Array
    overload: Array  # the chance that the load passes the capacity


def peaks(load: Load, profile: Array) -> Peaks:
    """Of agents whose usage in each step is `profile` [N, T, K]. Rounded weights count in full."""
    found = np.zeros((2, *profile.shape[:0:-1]))
    for k, (resource, lattice) in enumerate(zip(load.resources, load.lattices, strict=True)):
        by_step = np.ascontiguousarray(profile[..., k].clip(0, 1).T)
        falling = np.argsort(-lattice.loads, kind="stable")
        given = by_step, lattice, falling, resource.room
        in_lanes(_peaks, len(by_step), *given, (found[0, k], found[1, k]))
    return Peaks(found[0].T, found[1].T)


@njit(cache=True, nogil=True)
def _peaks(
    steps: Array, profile: Array, lattice: Lattice, falling: Array, room: float, found: Any
) -> None:
    mass = np.zeros(len(falling))
    for step in steps:
        mass[0], low, high = 1.0, 0, 0
        for agent, p in enumerate(profile[step]):
            if p > 0:
                low, high = add_agent(mass, low, high, p, lattice.levels[agent])
        tail = 0.0
        for m in falling:
            if low <= m <= high:
                found[0][step] = lattice.loads[m] if tail < RARE else found[0][step]
                tail += mass[m]
                found[1][step] = tail if lattice.loads[m] > room else found[1][step]
