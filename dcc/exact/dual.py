"""The bound with one price for each resource, and for each slot where the problem varies.

Let f(n) = n * d(n). For any prices mu [K], and any nu [K] >= 0 and kappa [N, K] >= 0, a fleet whose
mean load is within `cap` and whose usage is within `ceiling` costs at least

    sum_i min over policies of (local cost_i + ((mu + nu) * w_i + kappa_i) . usage_i)
        + sum_k min over possible loads n of (f_k(n) - mu_k * n) - nu . cap - kappa . ceiling.

With slots, mu and f have a value for each, and each term is a mean by the slots' weights.
That is concave in the prices, and cutting planes seek its maximum. The value reported rests only
on `Certifier`, so neither a search nor a plan that stops early can make it too high.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.certificate import Certifier
from dcc.exact.chains import Chains
from dcc.exact.cutting_planes import CuttingPlanes, NarrowingPlanes
from dcc.exact.flow import flow
from dcc.exact.never import sorts
from dcc.exact.planning import greedy, plan
from dcc.exact.supply import Hull
from dcc.problem.base import SharedResourceProblem, largest_loads, usage_of
from dcc.problem.clock import Clock
from dcc.problem.finite import finite

_MOST_CUTS = 300
_MOST_TERMS = 64  # sorts, up to which each has its own where there are slots


class Dual:
    """The fleet's bound as a function of y = (mu by slot, nu, each kappa that has a ceiling).

    Its G sorts of agent have `counts` [G] and `weights` [G, K]. It has a term for the limits, each
    slot's resource, each sort with a ceiling, and all other agents.
    """

    def __init__(
        self,
        problem: SharedResourceProblem,
        clock: Clock,
        hulls: list[list[Hull]],
        cap: Array,
        ceiling: Array,
    ) -> None:
        model, k = finite(problem).model, len(cap)
        agents, sort = sorts(problem, problem.weights, ceiling)
        weights, ceiling, counts = problem.weights[agents], ceiling[agents], np.bincount(sort)
        self.clock, self.hulls, self.weights, self.counts = clock, hulls, weights, counts
        self.usage = usage = usage_of(problem).of(agents)
        self.chains = chains = Chains.known(model, agents)
        slots, kinds = clock.slots, dict(zip(chains.kind, agents, strict=True))
        certifiers = {
            g: Certifier(model.unrolled(i, slots), clock.gamma, slots) for g, i in kinds.items()
        }
        self._certifiers = [certifiers[kind] for kind in chains.kind]
        self._legal, self._cost_scales = model.legal(agents, slots), chains.cost_scales()
        self._values = np.zeros((len(agents), slots, *self._legal.shape[2:]))

        limited, capped = ceiling < usage.most, np.isfinite(cap)
        self.limited = bool(limited.any() or capped.any())
        self._prices = _price_matrix(weights, limited, slots)
        allowed = np.where(capped, cap, 0), (counts[:, None] * ceiling)[limited]
        self.allowed = np.r_[np.zeros(slots * k), *allowed]
        own_term = limited.any(1) | (slots > 1 and len(agents) <= _MOST_TERMS)
        self._term = np.unique(own_term * (1 + np.arange(len(agents))), return_inverse=True)[1]

        # Outside the range of f's slopes, mu cannot improve the bound. A capacity is a wall.
        flat, sizes = [hull for row in hulls for hull in row], largest_loads(problem)
        slopes = [hull.slopes if len(hull.load) > 1 else np.zeros(1) for hull in flat]
        walled = [hull.load[-1] for hull in flat] < (1 - 1e-9) * np.tile(sizes.sum(0), slots)
        low = np.r_[[each[0] for each in slopes], np.zeros(k + limited.sum())]
        high = np.where(walled, np.inf, [each[-1] for each in slopes])
        high = np.r_[high, np.where(capped, np.inf, 0), np.full(limited.sum(), np.inf)]
        self.unit = float(counts @ self._cost_scales) / problem.n_agents or 1.0
        """An ordinary difference in one agent's cost."""
        units = self.unit / np.r_[np.tile(sizes.max(0), slots + 1), usage.most[limited]]
        self._scale = self.unit * problem.n_agents
        method = CuttingPlanes if slots == 1 else NarrowingPlanes
        self.search = method(low, high, units, self._scale)
        self.search.add(np.zeros(1, int), np.zeros(1), sparse.csr_array(-self.allowed[None]))
        for index, ((load, total), share) in enumerate(
            zip(flat, clock.slot_weights.repeat(k), strict=True)
        ):
            rows = -share * load, (np.arange(len(load)), np.full(len(load), index))
            slope = sparse.csr_array(rows, shape=(len(load), len(low)))
            self.search.add(np.full(len(load), 1 + index), share * total, slope)
        own = chains.rows()
        dearest = np.where(chains.total[own] > 0, chains.cost[own], -np.inf).max((1, 2, 3))
        most = counts @ dearest + clock.slot_weights.repeat(k) @ [hull.total.max() for hull in flat]
        self._highest = most + self._scale + 1e-9 * abs(most)  # more than any policy costs

    def maximise(self) -> float | None:
        """The best bound that is found, or None if it shows that no policy keeps to the limits."""
        search, certified = self.search, -np.inf
        point: Array | None = search.point
        for _ in range(_MOST_CUTS):
            if point is None:
                break
            certified = max(certified, self._visit(point))
            if certified > self._highest and self.limited:
                return None
            point = search.propose()
        doubt = search.value - certified
        self.converged = point is None and doubt <= 1e-4 * self._scale + 1e-9 * abs(certified)
        if not self.converged:
            warn(
                "Planning for the lower bound did not converge. The bound holds, but may be loose. "
                "Rarer moves and a discount nearer 1 make planning slower."
            )
        return certified

    def mu(self, y: Array) -> Array:
        """The price of a unit of load, [P, K]. It is a view of `y`."""
        slots, k = len(self.hulls), self.weights.shape[1]
        return y[: slots * k].reshape(slots, k)

    def price(self, y: Array) -> Array:
        """What each sort pays for a unit of usage, [G, P, K]."""
        return np.asarray((self._prices @ y).reshape(len(self.weights), len(self.hulls), -1))

    def supply(self, mu: Array) -> Array:
        """min over n of f(n) - mu . n in each of the first steps, at their prices `mu` [T, K]."""
        pairs = zip(itertools.cycle(self.hulls), mu, strict=False)
        return np.array([sum(map(Hull.least, row, prices)) for row, prices in pairs])

    def least_values(self, y: Array) -> Array:
        """A discounted cost-to-go [G, S] that no policy goes below, at these prices."""
        values = np.zeros(self._legal.shape[::2])
        for row, (certifier, prices, q) in zip(values, self._planned(y), strict=True):
            least = certifier.least_values(prices, q)
            row[: len(least)] = least
        return values

    def _planned(self, y: Array) -> Iterator[tuple[Certifier, Array, Array]]:
        """Each sort's certifier, with the prices of its actions and their planned values."""
        prices = self.usage.priced(self.price(y))
        dearest = np.abs(self.price(y) * self.usage.most[:, None]).max((1, 2))
        tolerance = 1e-10 * np.where(self._cost_scales > 0, self._cost_scales, dearest)
        plan(self.chains, prices, self.clock.gamma, tolerance, self._values, self.counts > 0)
        return zip(self._certifiers, self.usage.spread(prices), self._values, strict=True)

    def _visit(self, y: Array) -> float:
        """Plan at these prices, and add the tangents there. Returns the certified bound."""
        counts, slots = self.counts, len(self.hulls)
        certified = [certifier.least_cost(*guess) for certifier, *guess in self._planned(y)]

        skipped, weights = self.clock.exact_weights()
        policy = greedy(self._values, self._legal)
        found = flow(self.chains, policy, self.usage.table, skipped, weights)
        by_slot = [weights[slot::slots] @ found.profile[:, slot::slots] for slot in range(slots)]
        usage = np.concatenate(by_slot, axis=1)  # [G, P * K], times the slots' weights
        columns = self._term.repeat(usage.shape[1]), np.arange(usage.size)
        slopes = sparse.csr_array(((counts[:, None] * usage).ravel(), columns)) @ self._prices
        local = np.bincount(self._term, counts * found.cost)
        self.search.add(1 + usage.shape[1] + np.arange(len(local)), local, slopes)

        rest = self.clock.slot_weights @ self.supply(self.mu(y)) - self.allowed @ y
        paid = (self.price(y).reshape(usage.shape) * usage).sum(1)
        self.search.visited(y, counts @ (found.cost + paid) + rest)
        return float(counts @ certified + rest)


def _price_matrix(weights: Array, limited: Array, slots: int) -> sparse.csr_array:
    """From y to the sorts' prices, [G * P * K]. `limited` [G, K] marks those with a kappa."""
    sort, slot, k = np.indices((len(weights), slots, weights.shape[1])).reshape(3, -1)
    resources, rows = weights.shape[1], np.arange(len(sort))
    by_load = (
        sparse.csr_array((weights[sort, k], (rows, column)), shape=(len(rows), width))
        for column, width in ((slot * resources + k, slots * resources), (k, resources))
    )
    by_use = sparse.eye_array(weights.size, format="csr")[sort * resources + k][:, limited.ravel()]
    return sparse.hstack([*by_load, by_use], format="csr")
