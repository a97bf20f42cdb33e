"""Drawing from a finite model inside compiled loops.

These two functions are all that a sampling learner may ask of a model's probabilities.
"""

from numba import njit

from dcc.arrays import Array


@njit(inline="always")
def draw(probability: Array, first: int, end: int, chance: float) -> int:
    """The index in [first, end) on which `chance`, a number in [0, 1), falls."""
    # Counting instead of leaving the loop early avoids a branch that no processor can predict.
    index = first
    for candidate in range(first, end - 1):
        chance -= probability[candidate]
        index += chance >= 0.0
    return index


@njit(inline="always")
def draw_start(cumulative: Array, chance: float) -> int:
    """A start state, by bisection of the running sum of the start distribution."""
    chance *= cumulative[-1]
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        if chance < cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    return low
