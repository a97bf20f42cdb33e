"""The budgets that an operator allows, and the projection onto them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError, suggest
from dcc.problem.base import SharedResourceProblem
from dcc.problem.usage import MOST_USAGE


class Limits:
    """`floor` <= theta <= `ceiling` for each agent, and a budgeted load of at most `cap`.

    They hold in every slot. `floor` and `ceiling` become [N, 1, K], and `cap` [K].
    """

    def __init__(self, problem: SharedResourceProblem, floor: Any, ceiling: Any, cap: Any) -> None:
        reaches = problem.uses.sum(1, keepdims=True) > 0
        self.weights = problem.weights[:, None]
        self.floor = per_agent(problem, "floor", floor, 0.0) * reaches
        self.ceiling = per_agent(problem, "ceiling", ceiling, MOST_USAGE) * reaches
        self.cap = _per_resource(problem, cap)
        capped = np.isfinite(self.cap).any()
        self.set_by_operator = bool(capped or self.floor.any() or (self.ceiling < reaches).any())
        if (crossed := (self.floor > self.ceiling).any((1, 2))).any():
            name = problem.names[int(np.argmax(crossed))]
            raise InputError(f"The floor of agent {name!r} is above its ceiling.")
        least = (self.weights * self.floor).sum((0, 1))
        for resource, load, most in zip(problem.resources, least, self.cap, strict=True):
            if load > most + 1e-12:
                raise InputError(
                    f"The floors on {resource!r} add up to {load:g}, above its cap of {most:g}."
                )

    def project(self, theta: Array) -> Array:
        """The allowed budgets nearest to `theta` [N, L, K]."""
        return self._clip(theta - self.weights * self._cut(theta))

    def held_back(self, theta: Array) -> Array:
        """`theta` less its projection, as far as the operator's limits are the cause."""
        cut = self.weights * self._cut(theta)
        floor = np.where(self.floor > 0, self.floor, -np.inf)
        ceiling = np.where(self.ceiling < MOST_USAGE, self.ceiling, np.inf)
        return np.asarray(theta - (theta - cut).clip(floor, ceiling))

    def _clip(self, theta: Array) -> Array:
        return np.asarray(theta.clip(self.floor, self.ceiling))

    def _cut(self, theta: Array) -> Array | float:
        """The least amount [L, K] to take off every budget, per unit weight, to meet the cap."""
        if ((self.weights * self._clip(theta)).sum(0) <= self.cap).all():
            return 0.0

        def enough(cut: Array) -> Array:
            return np.asarray(
                (self.weights * self._clip(theta - self.weights * cut)).sum(0) <= self.cap
            )

        most = (theta / self.weights).max(0).clip(0)
        return bisect(enough, np.zeros_like(most), most)


def bisect(enough: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each entry, the least value in [low, high] that is `enough`."""
    for _ in range(40):
        middle = (low + high) / 2
        fits = enough(middle)
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    return high


def per_agent(problem: SharedResourceProblem, setting: str, given: Any, default: float) -> Array:
    """Frequencies [N, 1, K], from one for all, a list by agent, or a table by agent's name."""
    n, k = problem.weights.shape
    if isinstance(given, Mapping):
        for name in set(given) - set(problem.names):
            raise InputError(
                f"{setting}: no agent is named {name!r}. {suggest(name, problem.names)}"
            )
        given = [given.get(name, default) for name in problem.names]
    try:
        rows = given if isinstance(given, list | tuple) or np.ndim(given) else [given] * n
        values = np.array([np.broadcast_to(np.asarray(row, dtype=float), k) for row in rows])
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (n, k):
        raise InputError(
            f"{setting} should be one number, a table by name, or one entry for each of the "
            f"{n} agents; an entry is a number, or one for each of the {k} resources."
        )
    if not (valid := (values >= 0) & (values <= MOST_USAGE)).all():
        raise InputError(f"{setting} holds {values[~valid][0]:g}, but budgets lie in [0, 1].")
    return values[:, None]


def _per_resource(problem: SharedResourceProblem, cap: Any) -> Array:
    if isinstance(cap, Mapping):
        for name in set(cap) - set(problem.resources):
            raise InputError(
                f"cap: no resource is named {name!r}. {suggest(name, problem.resources)}"
            )
        return np.array([cap.get(name, np.inf) for name in problem.resources])
    return np.full(len(problem.resources), np.inf if cap is None else cap)
