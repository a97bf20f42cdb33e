"""What each agent expects of a function of the load, when agents use one of several amounts.

Such an agent cannot be taken back out of the load's distribution without rounding errors that
grow. So the function is averaged over the agents instead, g(m) <- E[g(m + level)]: over one half
of the fleet for those in the other, and so on by halves. It takes N times the number of loads.
"""

from collections.abc import Iterator

import numpy as np

from dcc.arrays import Array
from dcc.compiling import compiled


def each_against_others(
    values: Array, levels: Array, chances: Array, order: Array
) -> Iterator[Array]:
    """For each agent in `order`, E[values(others' load + m)] for m up to its own highest level.

    `values` are [F, T, loads], and agents take `levels` [N, M] with `chances` [N, T, M]. Those of
    an agent may be changed at its turn, which then holds for all after it.
    """
    outside = np.setdiff1d(np.arange(len(levels)), order)
    yield from _halves(averaged(values, levels, chances, outside), levels, chances, order)


def _halves(values: Array, levels: Array, chances: Array, agents: Array) -> Iterator[Array]:
    if len(agents) == 1:
        yield values
    elif len(agents):
        first, second = agents[: len(agents) // 2], agents[len(agents) // 2 :]
        yield from _halves(averaged(values, levels, chances, second), levels, chances, first)
        yield from _halves(averaged(values, levels, chances, first), levels, chances, second)


@compiled(fastmath={"contract"})
def averaged(values: Array, levels: Array, chances: Array, agents: Array) -> Array:
    """`values` [F, T, loads] as expected over these `agents`, at the loads left to the rest."""
    left = values.shape[2]
    for agent in agents:
        left -= levels[agent].max()
    result = np.empty((len(values), values.shape[1], left))
    now, then = np.empty(values.shape[2]), np.empty(values.shape[2])
    for f in range(len(values)):
        for t in range(values.shape[1]):
            size = values.shape[2]
            for m in range(size):
                now[m] = values[f, t, m]
            for agent in agents:
                size -= levels[agent].max()
                none = 1 - chances[agent, t].sum()
                none = none if none > 1e-14 else 0.0
                for m in range(size):
                    then[m] = none * now[m]
                for j, p in enumerate(chances[agent, t]):
                    shifted = now[levels[agent, j] :]
                    for m in range(size if p > 0 else 0):
                        then[m] += p * shifted[m]
                now, then = then, now
            for m in range(left):
                result[f, t, m] = now[m]
    return result
