"""Drawing from a finite model inside compiled loops, in constant time, by the alias method.

`pick` is all that a sampling learner may ask of a model's probabilities.
"""

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.compiling import compiled


@njit(inline="always")
def pick(aliases: Array, first: int, end: int, draw: float) -> int:
    """The outcome in [first, end) on which `draw`, a number in [0, 1), falls."""
    draw *= np.int64(end) - np.int64(first)
    column = np.int64(draw)
    entry = aliases[np.uint64(first + column)]
    alias = np.int64(entry)
    return int(first + (column if draw - column < entry - alias else alias))


@compiled()
def alias_table(probability: Array, bounds: Array) -> Array:
    """Prepare each distribution `probability[bounds[i] : bounds[i + 1]]` for `pick`.

    An entry's fraction is the probability that its column is kept, and its whole part the outcome
    that is taken otherwise, counted from the start of the distribution.
    """
    aliases, share = np.zeros(len(probability)), np.zeros(len(probability))
    stack = np.zeros(len(probability) + 1, np.int64)  # short columns from one end, long the other
    for index in range(len(bounds) - 1):
        first, count = np.int64(bounds[index]), np.int64(bounds[index + 1]) - bounds[index]
        short, long = 0, len(stack)
        for column in range(count):
            aliases[first + column], share[column] = column, probability[first + column] * count
            if share[column] < 1:
                stack[short], short = column, short + 1
            else:
                stack[long - 1], long = column, long - 1
        while short:
            short -= 1
            column = stack[short]
            if long < len(stack):
                spare = stack[long]
                aliases[first + column] = spare + min(share[column], 1 - 1e-9)
                share[spare] -= 1 - share[column]
                if share[spare] < 1:
                    stack[short], short, long = spare, short + 1, long + 1
    return aliases
