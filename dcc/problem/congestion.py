"""Congestion curves: what one unit of use costs at a given load."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.settings import number

Congestion: TypeAlias = Callable[[Any], Any]
"""d(load), increasing. It may take a NumPy array or only one number at a time."""


@dataclass(frozen=True)
class PowerCongestion:
    """d(n) = scale * (n - 1) ** alpha, so a lone user pays nothing."""

    alpha: float = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        for name in ("alpha", "scale"):
            if type(value := getattr(self, name)) is not int:
                object.__setattr__(self, name, value := number(name, value))
            if not 0 < value < np.inf:
                raise InputError(f"{name} is {value}, but it should be a number above 0.")

    def __call__(self, load: Array) -> Array:
        return self.scale * np.maximum(load - 1.0, 0.0) ** self.alpha


def no_congestion(load: Array) -> Array:
    """d(n) = 0, for a resource that only its capacity limits."""
    return np.zeros_like(load, dtype=float)


def unit_cost(curve: Congestion, load: Array) -> Array:
    """d(load), for loads above 0, whether or not `curve` was written for arrays."""
    try:
        cost = np.array(curve(load.copy()), dtype=float)
        if cost.shape == load.shape:
            return cost
    except (TypeError, ValueError):
        pass
    return np.vectorize(curve, otypes=[float])(load)
