"""What an evaluation says of the load of single steps, and of admission."""

from dataclasses import dataclass, replace

import numpy as np

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.exact.load import Load
from dcc.exact.peaks import peaks
from dcc.problem.base import SharedResourceProblem, period_of, resources_of, usage_of
from dcc.problem.resource import backgrounds, rooms

_SHOWN_STEPS = 100  # of the clearing price


@dataclass(frozen=True)
class Loads:
    """For each of K resources. A simulation gives the largest values that it has seen."""

    peak: Array  # [K] the highest load, with background, that has a chance of 1 in 1,000 in a step
    overload: Array  # [K] the chance of passing the capacity, in the step where that is highest
    refused: float | None = None  # the share of requests, or of bids above 0, that was not served
    clearing_price: Array | None = None  # [T, K] per unit of load, in each of the first steps

    @classmethod
    def exact(cls, problem: SharedResourceProblem, by_amount: Array, alike: Alike) -> "Loads":
        """Of independent agents, whose sorts' usage in each step is `by_amount` [C, T, K, M]."""
        load = Load.fine(problem, usage_of(problem).exact_amounts()).among(alike)
        found = peaks(load, load.amounts.chances(by_amount.sum(3), by_amount))
        return cls(found.load.max(0), found.overload.max(0).clip(0, 1))

    def or_worse(self, other: "Loads") -> "Loads":
        """Over the steps of both."""
        overload = np.maximum(self.overload, other.overload)
        return replace(self, peak=np.maximum(self.peak, other.peak), overload=overload)


class LoadRecord:
    """Adds up what simulated episodes show, in steps with the given `weights` [T]."""

    def __init__(self, problem: SharedResourceProblem, weights: Array) -> None:
        resources, self._period = resources_of(problem), period_of(problem)
        self._room, self._background = (of(resources, len(weights)) for of in (rooms, backgrounds))
        self._weights, self._peak = weights, np.zeros(len(resources))
        self._episodes, self._answers = np.zeros((len(weights), 1)), np.zeros(2)
        self._over, self._prices = np.zeros((2, *self._room.shape))
        self._admitted = False

    def add(self, steps: slice, load: Array) -> None:
        """The `load` [B, T, K] of B more episodes in these steps."""
        self._peak = np.maximum(self._peak, (load.max(0) + self._background[steps]).max(0))
        self._over[steps] += (load > self._room[steps]).sum(0)
        self._episodes[steps] += len(load)

    def add_answers(self, steps: slice, prices: Array, asked: Array, refused: Array) -> None:
        """Their clearing `prices` [B, T, K], and how many `asked` and were `refused`, [B, T]."""
        self._prices[steps] += prices.sum(0)
        self._answers += [count.sum(0) @ self._weights[steps] for count in (asked, refused)]
        self._admitted = True

    def mean_price(self) -> Array:
        """The clearing price in each slot of the problem's period, [P, K]."""
        prices, weights = self._prices / self._episodes, self._weights
        slots = (slice(slot, None, self._period) for slot in range(self._period))
        return np.array([weights[now] @ prices[now] / weights[now].sum() for now in slots])

    def loads(self) -> Loads:
        found = Loads(self._peak, (self._over / self._episodes).max(0))
        if not self._admitted:
            return found
        asked, refused = self._answers
        share = float(refused / asked) if asked else 0.0
        prices = (self._prices / self._episodes)[:_SHOWN_STEPS]
        return replace(found, refused=share, clearing_price=prices)
