"""Random amounts of energy per step: uniform, a Markov chain, or a measured trace."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dcc.arrays import Array
from dcc.envs.sizes import MOST_ENERGY, MOST_LEVELS
from dcc.errors import InputError
from dcc.files.table import log
from dcc.problem.model import unless_one
from dcc.problem.slots import MOST_SLOTS
from dcc.settings import number, whole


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

    With `by_slot`, a step in slot l draws from the l-th of those matrices instead. `first_slot` is
    the one in which the trace's first level is the last that was seen.
    """

    levels: Sequence[int]
    transitions: Sequence[Sequence[float]]
    start: Sequence[float] = ()
    trace: Sequence[int] = field(default=(), repr=False, hash=False)
    by_slot: Sequence[Sequence[Sequence[float]]] = field(default=(), repr=False)
    first_slot: int = 0

    def __post_init__(self) -> None:
        levels, count = np.asarray(self.levels, dtype=float), len(self.levels)
        if not count or len(set(levels)) < count or not ((levels >= 0) & (levels % 1 == 0)).all():
            raise InputError("The levels of a Markov chain should be distinct whole numbers, >= 0.")
        _check_size(count, levels.max())
        matrix, *by_slot = (
            _matrix(each, self.levels) for each in (self.transitions, *self.by_slot)
        )
        start = (
            np.asarray(self.start, dtype=float)
            if len(self.start)
            else _stationary(reduce(np.matmul, by_slot or [matrix]))
        )
        _check_distribution(start, count, "The start of a Markov chain")
        start = start / unless_one(start.sum())
        if not set(self.trace) <= set(levels):
            raise InputError("The trace of a Markov chain should hold only the chain's levels.")
        # Tuples make chains comparable, so that alike devices share their tables.
        object.__setattr__(self, "levels", tuple(map(int, levels)))
        object.__setattr__(self, "transitions", tuple(map(tuple, matrix.tolist())))
        object.__setattr__(self, "by_slot", tuple(tuple(map(tuple, m.tolist())) for m in by_slot))
        object.__setattr__(self, "first_slot", whole("first_slot", self.first_slot))
        object.__setattr__(self, "start", tuple(start.tolist()))
        object.__setattr__(self, "trace", tuple(map(int, self.trace)))

    @classmethod
    def from_trace(
        cls, readings: ArrayLike, unit: float, slots: int = 1, first_slot: int = 0
    ) -> "MarkovChain":
        """Fit a chain: level = round(reading / unit), with counts from successive readings.

        With the `slots` of a day, each has its own counts. The first reading is of `first_slot`.
        """
        slots, first_slot = whole("slots", slots, least=1), whole("first_slot", first_slot)
        values, unit = np.asarray(readings, dtype=float), number("unit", unit)
        if not 0 < unit < np.inf:
            raise InputError(f"The unit of a trace is {unit}, but it should be a number above 0.")
        if values.ndim != 1 or len(values) < 2:
            raise InputError("A trace needs at least two readings, in one column.")
        trace = np.rint(values / unit)
        if not (usable := np.isfinite(trace) & (trace >= 0)).all():
            at = int(np.argmin(usable))
            raise InputError(f"Reading {at + 1} of the trace is {values[at]}, not an amount >= 0.")
        if unit > values.max():
            log.warning(
                "The unit of a trace, %g, exceeds every reading: the greatest is %g. So %s. Give "
                "a smaller harvest_unit.",
                unit,
                values.max(),
                "little is harvested" if trace.any() else "nothing is harvested",
            )
        levels, index, visits = np.unique(trace, return_inverse=True, return_counts=True)
        _check_size(len(levels), levels[-1])
        counts = np.zeros((len(levels), len(levels)))
        np.add.at(counts, (index[:-1], index[1:]), 1)
        if not counts[index[-1]].any():  # seen only at the very end: the trace begins again
            counts[index[-1], index[0]] = 1
        transitions = counts / counts.sum(1, keepdims=True)
        start = visits / len(trace)
        by_slot: list[Any] = []
        if slots > 1:
            by_slot, start = _by_slot(index, (first_slot + np.arange(len(index))) % slots, slots)
        chances = transitions.tolist(), start.tolist()
        return cls(levels.tolist(), *chances, trace.tolist(), by_slot, first_slot % slots)


Energy: TypeAlias = Uniform | MarkovChain


def _by_slot(index: Array, slot: Array, slots: int) -> tuple[list[Any], Array]:
    """The transitions of each slot, and the levels' shares in slot 0, from each reading's."""
    if slots > MOST_SLOTS or len(index) < 2 * slots:
        raise InputError(
            f"A trace of {len(index):,} readings cannot be fitted by {slots:,} slots. That takes "
            f"at least two days, of up to {MOST_SLOTS:,} slots."
        )
    size = index.max() + 1
    counts = np.zeros((slots, size, size))
    np.add.at(counts, (slot[:-1], index[:-1], index[1:]), 1)
    # A level that a slot has never seen goes on as is most usual there.
    usual = np.eye(size)[counts.sum(1).argmax(1)][:, None]
    counts = np.where(counts.any(2, keepdims=True), counts, usual)
    start = np.bincount(index[slot == 0], minlength=size)
    return (counts / counts.sum(2, keepdims=True)).tolist(), start / start.sum()


def _matrix(transitions: Sequence[Sequence[float]], levels: Sequence[int]) -> Array:
    count = len(levels)
    if len(transitions) != count or any(len(row) != count for row in transitions):
        raise InputError(f"A Markov chain of {count} levels needs {count} x {count} transitions.")
    matrix = np.asarray(transitions, dtype=float)
    for level, row in zip(levels, matrix, strict=True):
        _check_distribution(row, count, f"The transitions from level {level}")
    return np.asarray(matrix / unless_one(matrix.sum(1))[:, None])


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
