"""What an evaluation says of the load of single steps, and of admission."""

from dataclasses import dataclass, replace

import numpy as np

from dcc.arrays import Array
from dcc.exact.load import Load
from dcc.exact.peaks import peaks
from dcc.problem.base import SharedResourceProblem, resources_of

_SHOWN_STEPS = 100  # of the clearing price


@dataclass(frozen=True)
class Loads:
    """For each of K resources. A simulation gives the largest values that it has seen."""

    peak: Array  # [K] the highest load that has a chance of 1 in 1,000 in some step
    overload: Array  # [K] the chance of passing the capacity, in the step where that is highest
    refused: float | None = None  # the share of requests, or of bids above 0, that was not served
    clearing_price: Array | None = None  # [T, K] per unit of load, in each of the first steps

    @classmethod
    def exact(cls, problem: SharedResourceProblem, profile: Array) -> "Loads":
        """Of independent agents, whose usage in each step is `profile` [N, T, K]."""
        found = peaks(Load.fine(problem), profile)
        return cls(found.load.max(0), found.overload.max(0).clip(0, 1))

    def or_worse(self, other: "Loads") -> "Loads":
        """Over the steps of both."""
        overload = np.maximum(self.overload, other.overload)
        return replace(self, peak=np.maximum(self.peak, other.peak), overload=overload)


class LoadRecord:
    """Adds up what simulated episodes show, in steps with the given `weights` [T]."""

    def __init__(self, problem: SharedResourceProblem, weights: Array) -> None:
        self._room = np.array([resource.room for resource in resources_of(problem)])
        self._weights, self._peak = weights, np.zeros(len(self._room))
        self._episodes, self._answers = np.zeros((len(weights), 1)), np.zeros(2)
        self._over, self._prices = np.zeros((2, len(weights), len(self._room)))
        self._admitted = False

    def add(self, steps: slice, load: Array) -> None:
        """The `load` [B, T, K] of B more episodes in these steps."""
        self._peak = np.maximum(self._peak, load.max((0, 1)))
        self._over[steps] += (load > self._room).sum(0)
        self._episodes[steps] += len(load)

    def add_answers(self, steps: slice, prices: Array, asked: Array, refused: Array) -> None:
        """Their clearing `prices` [B, T, K], and how many `asked` and were `refused`, [B, T]."""
        self._prices[steps] += prices.sum(0)
        self._answers += [count.sum(0) @ self._weights[steps] for count in (asked, refused)]
        self._admitted = True

    def mean_price(self) -> Array:
        """The clearing price [K] over all steps."""
        return np.asarray(self._weights @ (self._prices / self._episodes))

    def loads(self) -> Loads:
        found = Loads(self._peak, (self._over / self._episodes).max(0))
        if not self._admitted:
            return found
        asked, refused = self._answers
        prices = (self._prices / self._episodes)[:_SHOWN_STEPS]
        return replace(found, refused=refused / asked if asked else 0.0, clearing_price=prices)
