"""Random amounts of energy per step: uniform, a Markov chain, or a measured trace."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dcc.arrays import Array
from dcc.envs.sizes import MOST_ENERGY, MOST_LEVELS
from dcc.errors import InputError
from dcc.problem.model import unless_one
from dcc.settings import number


@dataclass(frozen=True)
class Uniform:
    """Any whole number from `low` to `high`, ends included, drawn afresh each step."""

    low: int
    high: int

    def __post_init__(self) -> None:
        if not (0 <= self.low <= self.high and self.low % 1 == self.high % 1 == 0):
            raise InputError(
                f"The range {self.low} to {self.high} should be of whole numbers, from 0 or more "
                "up to a maximum that is not below the minimum."
            )
        _check_size(self.high - self.low + 1, self.high)
        object.__setattr__(self, "low", int(self.low))
        object.__setattr__(self, "high", int(self.high))

    @property
    def levels(self) -> Sequence[int]:
        return range(self.low, self.high + 1)


@dataclass(frozen=True)
class MarkovChain:
    """One of `levels`, drawn from the row of `transitions` that belongs to the last level.

    `start` is the distribution of the level before the first step; by default the stationary one.
    A chain fitted by `from_trace` also keeps that `trace`, as levels, so that it can be replayed.
    """

    levels: Sequence[int]
    transitions: Sequence[Sequence[float]]
    start: Sequence[float] = ()
    trace: Sequence[int] = field(default=(), repr=False, hash=False)

    def __post_init__(self) -> None:
        levels, count = np.asarray(self.levels, dtype=float), len(self.levels)
        if not count or len(set(levels)) < count or not ((levels >= 0) & (levels % 1 == 0)).all():
            raise InputError("The levels of a Markov chain should be distinct whole numbers, >= 0.")
        _check_size(count, levels.max())
        if len(self.transitions) != count or any(len(row) != count for row in self.transitions):
            raise InputError(
                f"A Markov chain of {count} levels needs {count} x {count} transitions."
            )
        matrix = np.asarray(self.transitions, dtype=float)
        for level, row in zip(self.levels, matrix, strict=True):
            _check_distribution(row, count, f"The transitions from level {level}")
        start = np.asarray(self.start, dtype=float) if len(self.start) else _stationary(matrix)
        _check_distribution(start, count, "The start of a Markov chain")
        matrix, start = matrix / unless_one(matrix.sum(1))[:, None], start / unless_one(start.sum())
        if not set(self.trace) <= set(levels):
            raise InputError("The trace of a Markov chain should hold only the chain's levels.")
        # Tuples make chains comparable, so that alike devices share their tables.
        object.__setattr__(self, "levels", tuple(map(int, levels)))
        object.__setattr__(self, "transitions", tuple(map(tuple, matrix.tolist())))
        object.__setattr__(self, "start", tuple(start.tolist()))
        object.__setattr__(self, "trace", tuple(map(int, self.trace)))

    @classmethod
    def from_trace(cls, readings: ArrayLike, unit: float) -> "MarkovChain":
        """Fit a chain: level = round(reading / unit), with counts from successive readings."""
        values, unit = np.asarray(readings, dtype=float), number("unit", unit)
        if not 0 < unit < np.inf:
            raise InputError(f"The unit of a trace is {unit}, but it should be a number above 0.")
        if values.ndim != 1 or len(values) < 2:
            raise InputError("A trace needs at least two readings, in one column.")
        trace = np.rint(values / unit)
        if not (usable := np.isfinite(trace) & (trace >= 0)).all():
            at = int(np.argmin(usable))
            raise InputError(f"Reading {at + 1} of the trace is {values[at]}, not an amount >= 0.")
        levels, index, visits = np.unique(trace, return_inverse=True, return_counts=True)
        _check_size(len(levels), levels[-1])
        counts = np.zeros((len(levels), len(levels)))
        np.add.at(counts, (index[:-1], index[1:]), 1)
        if not counts[index[-1]].any():  # seen only at the very end: the trace begins again
            counts[index[-1], index[0]] = 1
        transitions = counts / counts.sum(1, keepdims=True)
        start = visits / len(trace)
        return cls(levels.tolist(), transitions.tolist(), start.tolist(), trace.tolist())


Energy: TypeAlias = Uniform | MarkovChain


def _check_size(levels: int, highest: float) -> None:
    if levels > MOST_LEVELS or highest > MOST_ENERGY:
        raise InputError(
            f"There are {int(levels):,} levels of energy up to {int(highest):,}, and the limit is "
            f"{MOST_LEVELS:,} levels up to {MOST_ENERGY:,}. Count energy in a larger unit."
        )


def _check_distribution(row: Array, count: int, what: str) -> None:
    if row.shape != (count,) or not (row >= 0).all() or not abs(row.sum() - 1) < 1e-6:
        raise InputError(f"{what} should be {count} probabilities that sum to 1: {row.tolist()}.")


def _stationary(matrix: Array) -> Array:
    """The long-run distribution from a uniform start. Staying put half the time ends cycles."""
    power = (matrix + np.eye(len(matrix))) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(1, keepdims=True)
    return np.asarray(power.mean(0))
