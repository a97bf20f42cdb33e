"""Drawing from a finite model inside compiled loops, in constant time, by the alias method.

`pick` is all that a sampling learner may ask of a model's probabilities.
"""

import numpy as np
from numba import njit

from dcc.arrays import Array


@njit(inline="always")
def pick(lottery: Array, first: int, end: int, chance: float) -> int:
    """The outcome in [first, end) on which `chance`, a number in [0, 1), falls."""
    chance *= np.int64(end) - np.int64(first)
    ticket = np.int64(chance)
    entry = lottery[np.uint64(first + ticket)]
    alias = np.int64(entry)
    return int(first + (ticket if chance - ticket < entry - alias else alias))


@njit(cache=True)
def lottery_of(probability: Array, bounds: Array) -> Array:
    """Prepare each distribution `probability[bounds[i] : bounds[i + 1]]` for `pick`.

    An entry's fraction is the chance that its ticket is kept, and its whole part the outcome
    that is taken otherwise, counted from the start of the distribution.
    """
    lottery, share = np.zeros(len(probability)), np.zeros(len(probability))
    stack = np.zeros(len(probability) + 1, np.int64)  # short tickets from one end, long the other
    for index in range(len(bounds) - 1):
        first, count = np.int64(bounds[index]), np.int64(bounds[index + 1]) - bounds[index]
        short, long = 0, len(stack)
        for ticket in range(count):
            lottery[first + ticket], share[ticket] = ticket, probability[first + ticket] * count
            if share[ticket] < 1:
                stack[short], short = ticket, short + 1
            else:
                stack[long - 1], long = ticket, long - 1
        while short:
            short -= 1
            ticket = stack[short]
            if long < len(stack):
                spare = stack[long]
                lottery[first + ticket] = spare + min(share[ticket], 1 - 1e-9)
                share[spare] -= 1 - share[ticket]
                if share[spare] < 1:
                    stack[short], short, long = spare, short + 1, long + 1
    return lottery
