"""Congestion curves: what one unit of use costs at a given load."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError

Congestion: TypeAlias = Callable[[Any], Any]
"""d(load), increasing. It may take a NumPy array or only one number at a time."""


@dataclass(frozen=True)
class PowerCongestion:
    """d(n) = scale * (n - 1) ** alpha, so a lone user pays nothing."""

    alpha: float = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        for name, value in (("alpha", self.alpha), ("scale", self.scale)):
            if not 0 < value < np.inf:
                raise InputError(f"{name} is {value}, but it should be a number above 0.")

    def __call__(self, load: Array) -> Array:
        return self.scale * np.maximum(load - 1.0, 0.0) ** self.alpha


def unit_cost(curve: Congestion, load: Array) -> Array:
    """d(load), for loads above 0, whether or not `curve` was written for arrays."""
    try:
        cost = np.asarray(curve(load), dtype=float)
        if cost.shape == load.shape:
            return cost
    except (TypeError, ValueError):
        pass
    return np.vectorize(curve, otypes=[float])(load)


def total_cost(curve: Congestion, load: Array) -> Array:
    """load * d(load): what all users of a resource pay together. d is never asked for d(0)."""
    load = np.asarray(load, dtype=float)
    total = np.zeros_like(load)
    used = load > 0
    total[used] = load[used] * unit_cost(curve, load[used])
    return total


def check_curve(curve: Congestion, resource: str, weights: Array) -> None:
    """Refuse a curve that is not finite and increasing over the loads that `weights` can make."""
    load = np.linspace(weights.min(), weights.sum() + weights.min(), 2 * min(len(weights), 500) + 1)
    try:
        with np.errstate(all="ignore"):
            cost = unit_cost(curve, load)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"The congestion of {resource!r} must take any load from {load[0]:g} to {load[-1]:g}, "
            f"whole or not, but it raised {error!r}."
        ) from error
    if not np.isfinite(cost).all():
        at = load[np.argmin(np.isfinite(cost))]
        raise InputError(f"The congestion of {resource!r} is not a finite number at load {at:g}.")
    falls = np.flatnonzero(np.diff(cost) < -1e-9 * np.abs(cost[1:]))
    if len(falls):
        at = falls[0]
        raise InputError(
            f"The congestion of {resource!r} must increase with load, but it falls from "
            f"{cost[at]:g} at load {load[at]:g} to {cost[at + 1]:g} at load {load[at + 1]:g}."
        )
