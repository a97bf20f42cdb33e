"""A pattern search for the prices of least cost, in their logarithms."""

from collections.abc import Sequence

import numpy as np

from dcc.arrays import Array, State

_FIRST_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 0.5, 0.03, 4.0
_GROWTH, _SHRINKAGE = 1.3, 0.6


class PriceSearch:
    """Tries price * exp(+-width * direction), and moves to the cheapest of the three.

    The width shrinks while the middle one wins, and otherwise grows. It also grows on a tie of all
    three, since demand is flat far from the best price. A width that has shrunk away starts anew:
    learners favour the price that they have learned at, which can hold the search in a wrong place.
    With several resources, the directions are all prices together, and then each alone.
    """

    def __init__(self, price: Array) -> None:
        self.price = price
        alone = np.eye(len(price))
        self._directions = np.vstack([alone.sum(0), alone]) if len(price) > 1 else alone
        self._widths = np.full(len(self._directions), _FIRST_WIDTH)
        self._turn = 0

    def candidates(self) -> list[Array]:
        """The present prices, lower ones and higher ones."""
        step = self._widths[self._turn] * self._directions[self._turn]
        return [self.price * np.exp(sign * step) for sign in (0, -1, 1)]

    def move(self, costs: Sequence[float]) -> int:
        """Take the candidate of least cost, and return its place."""
        best, turn = int(np.argmin(costs)), self._turn
        self.price = self.candidates()[best]
        factor = _SHRINKAGE if best == 0 and max(costs) > costs[0] else _GROWTH
        width = min(self._widths[turn] * factor, _MOST_WIDTH)
        self._widths[turn] = width if width >= _LEAST_WIDTH else _FIRST_WIDTH
        self._turn = (turn + 1) % len(self._directions)
        return best

    def state_dict(self) -> State:
        return {"price": self.price, "widths": self._widths, "turn": self._turn}

    def load_state_dict(self, state: State) -> None:
        self.price, self._widths, self._turn = state["price"], state["widths"].copy(), state["turn"]
