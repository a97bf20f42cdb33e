"""The usual ways to share a site's limit. Each gives kW to the cars that want charge in a step."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.envs.charging.sessions import HOURS


class Cars(NamedTuple):
    """What a controller knows in one step. Arrays are [cars], in the order of arrival."""

    step: int
    slot: int
    room: float  # kW
    power: float  # kW of one charger
    levels: int
    session: Array  # rows of the log
    first: Array
    stated_end: Array
    requested: Array
    delivered: Array
    last_served: Array  # the step, or that before its first


Rule: TypeAlias = Callable[[Cars], Array]


def _in_order(cars: Cars, priority: Array) -> Array:
    """Full power, lowest `priority` first. The first that does not fit gets the levels that do."""
    place, levels = np.argsort(np.argsort(priority, kind="stable")), cars.levels
    left = int(cars.room / cars.power * levels + 1e-9) - levels * place
    return np.asarray(cars.power * (left.clip(0, levels) / levels))


def least_laxity(cars: Cars) -> Array:
    """Laxity is the steps until the stated departure, less those that the request still takes."""
    steps = (cars.requested - cars.delivered).clip(0) / (cars.power * HOURS)
    return _in_order(cars, cars.stated_end - steps)


def even_rate(cars: Cars) -> Array:
    """The request over the stated stay. All are slowed alike if that is too much."""
    rate = (cars.requested / (HOURS * (cars.stated_end - cars.first).clip(1))).clip(max=cars.power)
    return np.asarray(rate * min(1.0, cars.room / rate.sum()))


RULES: dict[str, Rule] = {
    "uncontrolled": lambda cars: np.full(len(cars.first), cars.power),
    "first come": lambda cars: _in_order(cars, cars.first),
    "earliest deadline": lambda cars: _in_order(cars, cars.stated_end),
    "least laxity": least_laxity,
    "round robin": lambda cars: _in_order(cars, cars.last_served),
    "equal shares": lambda cars: np.full(
        len(cars.first), min(cars.power, cars.room / len(cars.first))
    ),
    "even rate": even_rate,
}
