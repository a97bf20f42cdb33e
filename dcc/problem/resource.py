"""What agents share. All that a load costs, or is limited by, belongs here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError, suggest
from dcc.names import respelt
from dcc.problem.congestion import Congestion, unit_cost
from dcc.problem.slots import by_slot
from dcc.settings import number

BySlot: TypeAlias = float | Sequence[float] | Array
Capacity: TypeAlias = BySlot | Mapping[str, BySlot] | None
"""A number or a list by slot: one for every resource, or a table of them by resource's name."""

Slot: TypeAlias = int | Array
"""A step's number or its slot, or an array of them that broadcasts against the loads."""

LEAST = {"capacity": 0.0, "background": 0.0, "tariff": -math.inf}
"""The settings of a resource that may vary by slot, and the least value of each."""


@dataclass(frozen=True, eq=False)
class Resource:
    """One shared resource, with its congestion `curve` d. It knows loads, but no agents.

    A load is always the fleet's own. In slot l, each unit of a load n pays

        d(n + background_l) + tariff_l,    and n + background_l may not pass capacity_l.
    """

    name: str
    curve: Congestion
    capacity: BySlot = math.inf
    background: BySlot = 0.0
    tariff: BySlot = 0.0

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.capacity).any())

    def outside(self, slot: Slot) -> Array:
        """The background load."""
        return _at(self.background, slot)

    def spare(self, slot: Slot) -> Array:
        """What the background leaves of the capacity."""
        return np.maximum(_at(self.capacity, slot) - self.outside(slot), 0.0)

    def room(self, slot: Slot) -> Array:
        """`spare`, as sums of weights are held against it: three times 0.1 fit into 0.3."""
        return np.asarray(_at(self.capacity, slot) * (1 + 1e-9) - self.outside(slot))

    def unit_cost(self, load: Array, slot: Slot) -> Array:
        """What each unit of the load pays. The curve is never asked about a load of 0."""
        load = load + np.zeros(np.shape(slot))
        cost, used = np.zeros(load.shape), load > 0
        cost[used] = unit_cost(self.curve, (load + self.outside(slot))[used])
        cost += used * _at(self.tariff, slot)
        return cost

    def total_cost(self, load: Array, slot: Slot) -> Array:
        """f(load) = load * `unit_cost`: what all users pay together."""
        return np.asarray(load * self.unit_cost(load, slot))

    def check(self, least: float, most: Array) -> None:
        """Refuse a curve that is not finite and increasing over the loads that agents can make.

        The `least` of those is above 0, and each agent adds at `most` [N] so much.
        """
        subject, highest = f"The congestion of {self.name!r}", most.sum() + np.max(self.background)
        if not callable(self.curve):
            raise InputError(
                f"{subject} is {self.curve!r:.60}, but should be a function of the load, such as "
                "dcc.PowerCongestion(). For none, give None."
            )
        lowest = least + np.min(self.background)
        load = np.linspace(lowest, highest + least, 2 * min(len(most), 500) + 1)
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

    def check_background(self, period: int) -> None:
        slots = np.arange(period)
        if (over := self.room(slots) < 0).any():
            slot = int(over.argmax())
            raise InputError(
                f"The background on {self.name!r} is {self.outside(slot):g} in slot {slot}, above "
                f"its capacity of {_at(self.capacity, slot):g}. A capacity includes the background."
            )


def rooms(resources: Sequence[Resource], steps: int) -> Array:
    """The room on each resource in each of the first steps, [T, K]."""
    return np.column_stack([resource.room(np.arange(steps)) for resource in resources])


def backgrounds(resources: Sequence[Resource], steps: int) -> Array:
    """As `rooms`, for the background load."""
    return np.column_stack([resource.outside(np.arange(steps)) for resource in resources])


def tariffs(resources: Sequence[Resource], steps: int) -> Array:
    """As `rooms`, for the tariff."""
    slots = np.arange(steps)
    return np.column_stack([_at(resource.tariff, slots) for resource in resources])


def by_resource(resources: Sequence[str], setting: str, given: Capacity) -> dict[str, Any]:
    """One of the settings in `LEAST`, for each resource on which it has a bearing."""
    found: dict[str, Any] = {}
    for name, each in _table(resources, setting, given).items():
        if each is not None:
            values = by_slot(setting, each, LEAST[setting])
            if setting != "capacity" and not np.isfinite(values).all():
                raise InputError(f"{setting} must hold finite numbers, but is {values!r:.60}.")
            found |= {name: values} if np.isfinite(values).any() else {}
    return found


def per_resource(resources: Sequence[str], setting: str, given: Any) -> Array:
    """Loads [K], from one for all or a table by resource's name. Infinite where there is none."""
    loads = _table(resources, setting, given).values()
    return np.array([np.inf if load is None else number(setting, load, least=0) for load in loads])


def given(**options: Any) -> dict[str, Any]:
    """Those that are not None: a subclass's constructor need not know the others."""
    return {name: value for name, value in options.items() if value is not None}


def shared_fields(problem: object, owner: type) -> dict[str, Any]:
    """The settings in `LEAST` of a dataclass, but for those to which a subclass gives a meaning."""
    subclasses = type(problem).__mro__[: type(problem).__mro__.index(owner)]
    taken = {name for cls in subclasses for name in vars(cls).get("__annotations__", ())}
    return {name: getattr(problem, name) for name in LEAST if name not in taken}


def _table(resources: Sequence[str], setting: str, given: Any) -> dict[str, Any]:
    named = isinstance(given, Mapping)
    table = respelt(given, resources) if named else dict.fromkeys(resources, given)
    for name in set(table) - set(resources):
        raise InputError(
            f"{setting}: no resource is named {name!r}. {suggest(str(name), resources)}"
        )
    return {name: table.get(name) for name in resources}


def _at(values: BySlot, slot: Slot) -> Array:
    each = np.array(values, ndmin=1)
    return np.asarray(each[np.remainder(slot, len(each))])
