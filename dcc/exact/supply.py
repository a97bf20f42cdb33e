"""What the loads of one step can cost, as far as a price can tell them apart."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import isotonic_regression

from dcc.arrays import Array
from dcc.exact.load import Load
from dcc.problem.base import SharedResourceProblem, period_of, usage_of


class Hull(NamedTuple):
    """The corners of F, the greatest convex function below f(n) at the possible loads n."""

    load: Array
    total: Array

    @classmethod
    def below(cls, load: Array, total: Array) -> Self:
        """Of these points, which are in the order of their loads."""
        distinct = np.r_[True, np.diff(load) > 1e-12 * load[1:]]
        load, total = load[distinct], total[distinct]
        if len(load) == 1:
            return cls(load, total)
        corners = isotonic_regression(np.diff(total) / np.diff(load), weights=np.diff(load)).blocks
        return cls(load[corners], total[corners])

    @property
    def slopes(self) -> Array:
        return np.asarray(np.diff(self.total) / np.diff(self.load))

    def at(self, load: Array) -> Array:
        """F(load), which goes on straight beyond its first and last corners."""
        slopes = self.slopes if len(self.load) > 1 else np.zeros(1)
        beyond = slopes[0] * np.minimum(load, 0) + slopes[-1] * (load - self.load[-1]).clip(0)
        return np.asarray(np.interp(load, self.load, self.total) + beyond)

    def least(self, price: float) -> float:
        """min over n of f(n) - price * n."""
        return float((self.total - price * self.load).min())

    def mixed(self, other: "Hull", share: float) -> "Hull":
        """For a step whose load is one of `other`'s with a chance of at most `share`."""
        run, rise = (
            np.r_[(1 - share) * np.diff(own), share * np.diff(its)]
            for own, its in zip(self, other, strict=True)
        )
        order = np.argsort(rise / run, kind="stable")
        return Hull(np.r_[0, run[order].cumsum()], np.r_[0, rise[order].cumsum()])


def hulls(problem: SharedResourceProblem, overload: float = 0.0) -> list[list[Hull]]:
    """By slot and resource, if a step passes its capacity with a chance of at most `overload`."""
    amounts = usage_of(problem).exact_amounts()
    load, sizes = Load.fine(problem, amounts), problem.weights[..., None] * amounts.values
    found: list[list[Hull]] = [[] for _ in range(period_of(problem))]
    for k, (resource, lattice) in enumerate(zip(load.resources, load.lattices, strict=True)):
        least, most = sizes[:, k].min(), sizes[:, k, -1].sum()
        possible = lattice.reachable() if lattice.is_exact else np.geomspace(least, most, 2**16)
        for slot, row in enumerate(found):
            if lattice.is_exact:
                loads, totals = possible, resource.total_cost(possible, slot)
            else:  # d increases, so between two loads each unit pays at least d of the lower one
                loads = np.union1d(possible, np.clip(resource.spare(slot), least, most))
                lower = resource.unit_cost(np.r_[loads[0], loads[:-1]], slot)
                loads, totals = np.r_[0, loads], np.r_[0, loads * lower]
            within = (loads <= resource.room(slot)) | (overload >= 1)
            hull = Hull.below(loads[within], totals[within])
            row.append(
                hull.mixed(Hull.below(loads, totals), overload) if 0 < overload < 1 else hull
            )
    return found
