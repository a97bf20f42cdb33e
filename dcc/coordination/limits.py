"""The budgets that an operator allows, and the projection onto them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.bound import Bounds, bounds
from dcc.problem.base import SharedResourceProblem, usage_of
from dcc.problem.clock import Clock
from dcc.problem.given import per_agent
from dcc.problem.resource import per_resource


class Limits:
    """`floor` <= theta <= `ceiling` for each agent, and a budgeted load of at most `cap`.

    They hold in every slot. `floor` and `ceiling` become [N, 1, K], and `cap` [K]. Where a capacity
    allows a lower `most_load` [L, K], that holds instead of the cap, but is not the operator's.
    """

    def __init__(
        self,
        problem: SharedResourceProblem,
        floor: Any,
        ceiling: Any,
        cap: Any,
        most_load: Array | float = np.inf,
    ) -> None:
        usage = usage_of(problem)
        self._problem, self.most = problem, usage.most[:, None]
        self.weights = problem.weights[:, None]
        # Budgets are cut as they are moved: in proportion to the square of their scale.
        self._direction, reaches = self.weights * self.most**2, usage.reach
        self.floor = np.minimum(per_agent(problem, "floor", floor, 0.0), self.most) * reaches
        self.ceiling = (
            np.minimum(per_agent(problem, "ceiling", ceiling, np.inf), self.most) * reaches
        )
        self.upper = np.where(reaches, self.ceiling, self.most)[:, 0]
        """The ceilings that the operator set, [N, K], without those of resources out of reach."""
        self.cap = per_resource(problem.resources, "cap", cap)
        capped = np.isfinite(self.cap).any()
        lowered = (self.upper < usage.most).any()
        self.set_by_operator = bool(capped or self.floor.any() or lowered)
        if (crossed := (self.floor > self.ceiling).any((1, 2))).any():
            name = problem.names[int(np.argmax(crossed))]
            raise InputError(f"The floor of agent {name!r} is above its ceiling.")
        least = (self.weights * self.floor).sum((0, 1))
        for resource, load, most in zip(problem.resources, least, self.cap, strict=True):
            if load > most + 1e-12:
                raise InputError(
                    f"The floors on {resource!r} add up to {load:g}, above its cap of {most:g}."
                )
        self.most_load = np.minimum(self.cap, np.maximum(most_load, least))
        self.least = self.floor
        """The floors, or what agents were seen to need if that is more."""

    def allow_for(self, needed: Array) -> None:
        """Budget for usage [N, L, K] that cannot be avoided, as far as the other limits allow."""
        more = (np.minimum(needed, self.ceiling) - self.floor).clip(0)
        room = self.most_load * (1 - 1e-12) - (self.weights * self.floor).sum(0)
        self.least = self.floor + more * (room / ((self.weights * more).sum(0) + 1e-200)).clip(0, 1)

    def project(self, theta: Array) -> Array:
        """The allowed budgets nearest to `theta` [N, L, K]."""
        return self._clip(theta - self._direction * self._cut(theta))

    def load(self, clock: Clock, theta: Array) -> Array:
        """The budgeted load over all slots, [K]."""
        return clock.overall((self.weights * theta).sum(0))

    def hold(self, usage: Array) -> bool:
        """Whether `usage` [N, K] keeps to the cap and the ceilings."""
        within = ((self.weights[:, 0] * usage).sum(0) <= self.cap * (1 + 1e-9)).all()
        return bool(
            within and (usage.clip(0, self.most[:, 0]) <= self.upper * (1 + 1e-12) + 1e-12).all()
        )

    def bounds(self, clock: Clock, usage: Array | float = 0.0, overload: float = 0.0) -> Bounds:
        """The least cost within the limits, once they allow `usage` [N, K] and such `overload`."""
        problem = self._problem
        cap = np.maximum(self.cap, (problem.weights * usage).sum(0))
        caps = dict(zip(problem.resources, cap, strict=True))
        ceiling = np.maximum(self.upper, np.clip(usage, 0, self.most[:, 0]))
        return bounds(problem, clock.criterion, caps, ceiling, overload)

    def held_back(self, theta: Array) -> Array:
        """`theta` less its projection, as far as the operator's limits are the cause."""
        cut = self._direction * self._cut(theta)
        floor = np.where(self.floor > 0, self.floor, -np.inf)
        ceiling = np.where(self.ceiling < self.most, self.ceiling, np.inf)
        return np.asarray(theta - (theta - cut).clip(floor, ceiling))

    def _clip(self, theta: Array) -> Array:
        return np.asarray(theta.clip(self.least, self.ceiling))

    def _cut(self, theta: Array) -> Array | float:
        """The least amount [L, K] to take off every budget, per unit weight, to meet the cap."""
        if ((self.weights * self._clip(theta)).sum(0) <= self.most_load).all():
            return 0.0

        def enough(cut: Array) -> Array:
            return np.asarray(
                (self.weights * self._clip(theta - self._direction * cut)).sum(0) <= self.most_load
            )

        most = (theta / self._direction).max(0).clip(0)
        return bisect(enough, np.zeros_like(most), most)


def bisect(enough: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each entry, the least value in [low, high] that is `enough`."""
    for _ in range(40):
        middle = (low + high) / 2
        fits = enough(middle)
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    return high
