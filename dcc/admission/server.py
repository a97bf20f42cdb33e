"""The server: what it knows of a fleet, and how it ranks one step's bids."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from dcc.admission.clearing import DEFAULT, clear, rank, sorted_and_cleared
from dcc.arrays import Array
from dcc.exact.lattice import common_unit
from dcc.problem.base import SharedResourceProblem, resources_of
from dcc.problem.forced import overloaded
from dcc.problem.model import padded

_POINTS = 4096  # of a table of costs, where the weights have no common unit that suits
_MANY = 256  # bids, from which on NumPy sorts them faster than a compiled loop


class Server(NamedTuple):
    """For N agents, and the U actions that use a resource, which are the `options` to bid for.

    It maximises the sum of the bids served - sum_k f_k(load_k), within the capacities.
    """

    options: Array  # [U] as actions
    amounts: Array  # [N, U, K] the load that each makes
    sizes: Array  # [N, U] its amounts, each over the mean weight on its resource, summed
    room: Array  # [K] the capacities
    unit: Array  # [K] the load between two entries of `costs`
    costs: Array  # [K, P] f at the loads 0, unit, 2 * unit, ...; in between it is linear
    flattest: Array  # [K, P] the least slope of f from each of these loads on
    mean_weight: Array  # [K]
    lightest: Array  # [K]
    heaviest: Array  # [K]

    @classmethod
    def of(cls, problem: SharedResourceProblem) -> Self:
        options, weights = np.flatnonzero(problem.uses.any((0, 2))), problem.weights
        amounts = np.ascontiguousarray(problem.uses[:, options] * weights[:, None])
        resources, units, tables = resources_of(problem), [], []
        for resource, w in zip(resources, weights.T, strict=True):
            most, unit = max(min(resource.capacity, w.sum()), w.min()), common_unit(w, 1000)
            if unit is None or most / unit > max(_POINTS, 4 * len(w)):
                unit = most / _POINTS
            loads = unit * np.arange(int(np.ceil(most / unit - 1e-6)) + 1)
            units.append(unit)
            tables.append(loads * resource.unit_cost(np.maximum(loads, w.min())))
        slopes = [np.diff(table) / unit for table, unit in zip(tables, units, strict=True)]
        flattest = [np.minimum.accumulate(np.r_[each, each[-1]][::-1])[::-1] for each in slopes]
        spare = max(map(len, tables)) + 1  # so that the entry after any load's can be read
        return cls(
            options=options,
            amounts=amounts,
            sizes=(amounts / weights.mean(0)).sum(2),
            room=np.array([resource.room for resource in resources]),
            unit=np.array(units),
            costs=padded([np.pad(each, (0, spare - len(each)), "edge") for each in tables], float),
            flattest=padded(flattest, float),
            mean_weight=weights.mean(0),
            lightest=weights.min(0),
            heaviest=weights.max(0),
        )

    def without_congestion(self) -> Self:
        """A server that refuses only what does not fit."""
        return self._replace(costs=0 * self.costs, flattest=0 * self.flattest)

    def admit(self, bids: Array, forced: Array) -> tuple[Array, Array]:
        """Each agent's option [B, N], or `DEFAULT`, and the clearing prices [B, K], in B steps.

        `bids` [B, N, U] are -inf where there is none. The agents marked `forced` [B, N] have no
        default, so they are served first. One of them is left at `DEFAULT` only if nothing fits.
        """
        served = np.full(forced.shape, DEFAULT, np.int32)
        prices = np.zeros((len(bids), len(self.room)))
        if forced.shape[1] < _MANY:
            sorted_and_cleared(self, bids, forced, served, prices)
            return served, prices
        keys = np.empty(forced.shape[1], np.int64)
        for step in zip(bids, forced, served, prices, strict=True):
            queue = keys[: rank(self, step[0], step[1], keys)]
            queue.sort()
            clear(self, queue, *step, np.zeros(len(self.room)))
        return served, prices

    def actions(self, served: Array, default: Array) -> Array:
        """The action of each agent's option or, if it is not served, its `default`."""
        return np.where(served == DEFAULT, default, np.append(self.options, 0)[served])

    def check_served(self, served: Array, forced: Array, names: Sequence[str]) -> None:
        """Stop if, in some step, the agents that were `forced` [B, N] did not all fit."""
        if (failed := (forced & (served == DEFAULT)).any(1)).any():
            culprits = list(compress(names, forced[failed.argmax()]))
            limits = " and ".join(f"{room:.8g}" for room in self.room[self.room < np.inf])
            raise overloaded(limits, culprits, "did not fit")
