"""The server: what it knows of a fleet, and how it ranks one step's bids."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from dcc.admission.clearing import DEFAULT, clear, market_of, rank, sorted_and_cleared
from dcc.arrays import Array
from dcc.exact.lattice import common_unit
from dcc.problem.base import SharedResourceProblem, period_of, resources_of, usage_of
from dcc.problem.forced import overloaded
from dcc.problem.metered import MeteredUsage
from dcc.problem.resource import rooms

_POINTS = 4096  # of a table of costs, where the weights have no common unit that suits
_MANY = 256  # bids, from which on NumPy sorts them faster than a compiled loop


class Demand(NamedTuple):
    """What a server is told in each of B steps, besides the bids."""

    slot: Array  # [B]
    amounts: Array  # [B or 1, N, U, K] the load that each option adds
    sizes: Array  # [B or 1, N, U]
    held: Array  # [B, K] the load that no answer can spare it


class Server(NamedTuple):
    """For N agents, and the U actions that use a resource, which are the `options` to bid for.

    It maximises the sum of the bids served - sum_k f_k(load_k), within the capacities. Unless an
    action uses one unit or none, options are `graded`: in each step an agent then says what it
    holds anyway, and what each option would add to that.
    """

    options: Array  # [U] as actions
    amounts: Array  # [N, U, K] the load that each makes, at most
    sizes: Array  # [N, U] its amounts, each over the mean weight on its resource, summed
    room: Array  # [P, K] what the background leaves of the capacities
    unit: Array  # [K] the load between two entries of `costs`
    costs: Array  # [P, K, X] f at the loads 0, unit, 2 * unit, ...; in between it is linear
    flattest: Array  # [P, K, X] the least slope of f from each of these loads on
    mean_weight: Array  # [K] of the agents' largest uses
    lightest: Array  # [K]
    heaviest: Array  # [K]
    weights: Array  # [N, K]
    graded: bool

    @classmethod
    def of(cls, problem: SharedResourceProblem) -> Self:
        usage, slots = usage_of(problem), np.arange(period_of(problem))
        metered = isinstance(usage, MeteredUsage)  # whose tables only say what is usual
        options = np.flatnonzero(usage.using.any((0, 1)) | metered)
        amounts = np.ascontiguousarray(usage.by_action[:, options] * problem.weights[:, None])
        loads = problem.weights[..., None] * usage.exact_amounts().values
        resources, largest, units, tables = resources_of(problem), loads[..., -1], [], []
        for resource, w in zip(resources, loads.swapaxes(0, 1), strict=True):
            most = max(min(resource.spare(slots).max(), w[:, -1].sum()), w.min())
            unit = None if metered else common_unit(w, 1000)
            if unit is None or most / unit > max(_POINTS, 4 * len(w)):
                unit = most / _POINTS
            points = unit * np.arange(int(np.ceil(most / unit - 1e-6)) + 1)
            units.append(unit)
            tables.append(points * resource.unit_cost(np.maximum(points, w.min()), slots[:, None]))
        width = max(table.shape[1] for table in tables) + 1  # so that any load has a next entry
        slopes = [np.diff(table) / unit for table, unit in zip(tables, units, strict=True)]
        slopes = [np.pad(s, [(0, 0), (0, width - s.shape[1])], "edge") for s in slopes]
        costs = [_continued(table, width) for table in tables]
        return cls(
            options=options,
            amounts=amounts,
            sizes=(amounts / largest.mean(0)).sum(2),
            room=rooms(resources, len(slots)),
            unit=np.array(units),
            costs=np.stack(costs, axis=1),
            flattest=np.minimum.accumulate(np.stack(slopes, axis=1)[..., ::-1], 2)[
                ..., ::-1
            ].copy(),
            mean_weight=largest.mean(0),
            lightest=loads.min((0, 2)),
            heaviest=largest.max(0),
            weights=problem.weights.copy(),
            graded=not usage.is_unit,
        )

    def without_congestion(self) -> Self:
        """A server that refuses only what does not fit."""
        return self._replace(costs=0 * self.costs, flattest=0 * self.flattest)

    def demand(self, slot: Array, held: Array | None = None, more: Array | None = None) -> Demand:
        """In B steps. If graded, from usage that is `held` [N, B, K], and `more` [N, B, A, K]."""
        slot = np.ascontiguousarray(slot, np.int64)
        if held is None or more is None:
            none = np.zeros((len(slot), len(self.unit)))
            return Demand(slot, self.amounts[None], self.sizes[None], none)
        amounts = np.ascontiguousarray(
            more[:, :, self.options].swapaxes(0, 1) * self.weights[:, None]
        )
        total = np.ascontiguousarray(np.einsum("nbk,nk->bk", held, self.weights))
        return Demand(slot, amounts, (amounts / self.mean_weight).sum(3), total)

    def admit(
        self, bids: Array, forced: Array, demand: Demand | None = None
    ) -> tuple[Array, Array]:
        """Each agent's option [B, N], or `DEFAULT`, and the clearing prices [B, K], in B steps.

        `bids` [B, N, U] are -inf where there is none. The agents marked `forced` [B, N] have no
        default, so they are served first. One of them is left at `DEFAULT` only if nothing fits.
        """
        demand = demand or self.demand(np.zeros(len(bids)))
        served = np.full(forced.shape, DEFAULT, np.int32)
        prices = np.zeros((len(bids), len(self.unit)))
        if forced.shape[1] < _MANY:
            sorted_and_cleared(self, demand, bids, forced, served, prices)
            return served, prices
        keys, heap = np.empty((2, forced.shape[1]), np.int64)
        for b, step in enumerate(zip(bids, forced, served, prices, strict=True)):
            own = b % len(demand.sizes)
            market = market_of.py_func(
                self, demand.slot[b], demand.amounts[own], demand.sizes[own], heap
            )
            queue = keys[: rank(market, step[0], step[1], keys)]
            queue.sort()
            clear(market, queue, *step, demand.held[b].copy())
        return served, prices

    def actions(self, served: Array, default: Array) -> Array:
        """The action of each agent's option or, if it is not served, its `default`."""
        return np.where(served == DEFAULT, default, np.append(self.options, 0)[served])

    def refuse_forced(self, stuck: Array, slot: Array, names: Sequence[str]) -> None:
        """Stop if, in the step of some `slot` [B], the forced agents `stuck` [B, N] did not fit."""
        if (failed := stuck.any(1)).any():
            room = self.room[slot[failed.argmax()] % len(self.room)]
            limits = " and ".join(f"{each:.8g}" for each in room[room < np.inf])
            raise overloaded(limits, list(compress(names, stuck[failed.argmax()])), "did not fit")


def _continued(table: Array, width: int) -> Array:
    """`table` [P, any], which goes on straight up to this `width`."""
    more = np.arange(1, width - table.shape[1] + 1)
    return np.concatenate([table, table[:, -1:] + np.diff(table[:, -2:]) * more], axis=1)
