"""What agents share. All that a load costs, or is limited by, belongs here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError, suggest
from dcc.problem.congestion import Congestion, unit_cost
from dcc.settings import number

Capacity: TypeAlias = float | Mapping[str, float] | None
"""The most load in any one step: one number for every resource, or a table by resource's name."""


@dataclass(frozen=True)
class Resource:
    """One shared resource, with its congestion `curve` d. It knows loads, but no agents."""

    name: str
    curve: Congestion
    capacity: float = math.inf  # the most load in any one step

    @property
    def room(self) -> float:
        """The capacity, as sums of weights are held against it: three times 0.1 fit into 0.3."""
        return self.capacity * (1 + 1e-9)

    def unit_cost(self, load: Array) -> Array:
        """d(load): what each unit of the load pays. The curve is never asked for d(0)."""
        load = np.asarray(load, dtype=float)
        cost, used = np.zeros_like(load), load > 0
        cost[used] = unit_cost(self.curve, load[used])
        return cost

    def total_cost(self, load: Array) -> Array:
        """f(load) = load * d(load): what all users pay together."""
        return np.asarray(load * self.unit_cost(load))

    def check(self, weights: Array) -> None:
        """Refuse a curve that is not finite and increasing over the loads of these `weights`."""
        subject, least = f"The congestion of {self.name!r}", weights.min()
        load = np.linspace(least, weights.sum() + least, 2 * min(len(weights), 500) + 1)
        try:
            with np.errstate(all="ignore"):
                cost = unit_cost(self.curve, load)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{subject} must take any load from {load[0]:g} to {load[-1]:g}, "
                f"whole or not, but it raised {error!r}."
            ) from error
        if not np.isfinite(cost).all():
            at = load[np.argmin(np.isfinite(cost))]
            raise InputError(f"{subject} is not a finite number at load {at:g}.")
        falls = np.flatnonzero(np.diff(cost) < -1e-9 * np.abs(cost[1:]))
        if len(falls):
            at = falls[0]
            raise InputError(
                f"{subject} must increase with load, but it falls from "
                f"{cost[at]:g} at load {load[at]:g} to {cost[at + 1]:g} at load {load[at + 1]:g}."
            )


def per_resource(resources: Sequence[str], setting: str, given: Any) -> Array:
    """Loads [K], from one for all or a table by resource's name. Infinite where there is none."""
    table = given if isinstance(given, Mapping) else dict.fromkeys(resources, given)
    for name in set(table) - set(resources):
        raise InputError(
            f"{setting}: no resource is named {name!r}. {suggest(str(name), resources)}"
        )
    loads = (table.get(name) for name in resources)
    return np.array([np.inf if load is None else number(setting, load, least=0) for load in loads])


def given_capacity(capacity: Capacity) -> dict[str, Any]:
    """As a keyword argument, or none: a subclass's constructor need not know it."""
    return {} if capacity is None else {"capacity": capacity}
