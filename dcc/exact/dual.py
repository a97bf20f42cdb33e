"""The bound with one price for each resource.

Let f(n) = n * d(n). For any prices mu [K], and any nu [K] >= 0 and kappa [N, K] >= 0, a fleet whose
mean load is within `cap` and whose usage is within `ceiling` costs at least

    sum_i min over policies of (local cost_i + ((mu + nu) * w_i + kappa_i) . usage_i)
        + sum_k min over possible loads n of (f_k(n) - mu_k * n) - nu . cap - kappa . ceiling.

That is concave in the prices, and cutting planes seek its maximum. The value reported rests only
on `Certifier`, so neither a search nor a plan that stops early can make it too high.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.certificate import Certifier
from dcc.exact.chains import Chains
from dcc.exact.cutting_planes import CuttingPlanes
from dcc.exact.flow import flow
from dcc.exact.never import sorts
from dcc.exact.planning import greedy, plan
from dcc.exact.supply import Hull
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.problem.finite import finite
from dcc.problem.usage import MOST_USAGE, Usage

_MOST_CUTS = 300


class Dual:
    """The fleet's bound as a function of y = (mu, nu, each kappa that has a ceiling).

    Its G sorts of agent have `counts` [G] and `weights` [G, K]. It has a term for the limits, each
    resource, each sort with a ceiling, and all other agents.
    """

    def __init__(
        self,
        problem: SharedResourceProblem,
        clock: Clock,
        hulls: list[Hull],
        cap: Array,
        ceiling: Array,
    ) -> None:
        model, k = finite(problem).model, len(cap)
        agents, sort = sorts(problem, problem.weights, ceiling)
        weights, ceiling, counts = problem.weights[agents], ceiling[agents], np.bincount(sort)
        self.clock, self.hulls, self.weights, self.counts = clock, hulls, weights, counts
        self.usage = Usage(problem.uses[agents])
        self.chains = chains = Chains.known(model, agents)
        certifiers = [Certifier(kind, clock.gamma) for kind in model.kinds]
        self._certifiers = [certifiers[kind] for kind in chains.kind]
        self._legal = model.tables.legal[chains.kind]
        self._values, self._cost_scales = np.zeros(self._legal[:, None].shape), chains.cost_scales()

        limited, capped = ceiling < MOST_USAGE, np.isfinite(cap)
        self.limited = bool(limited.any() or capped.any())
        every_sort = sparse.vstack([sparse.eye_array(k)] * len(agents))
        by_load = sparse.diags_array(weights.ravel()) @ every_sort
        by_use = sparse.eye_array(weights.size, format="csc")[:, limited.ravel()]
        self._prices = sparse.hstack([by_load, by_load, by_use], format="csr")  # y to [G * K]
        allowed = np.where(capped, cap, 0), (counts[:, None] * ceiling)[limited]
        self.allowed = np.r_[np.zeros(k), *allowed]
        own_term = limited.any(1) * (1 + np.arange(len(agents)))
        self._term = np.unique(own_term, return_inverse=True)[1]

        # Outside the range of f's slopes, mu cannot improve the bound. A capacity is a wall.
        slopes = [hull.slopes if len(hull.load) > 1 else np.zeros(1) for hull in hulls]
        walled = [hull.load[-1] for hull in hulls] < (1 - 1e-9) * problem.weights.sum(0)
        low = np.r_[[each[0] for each in slopes], np.zeros(k + limited.sum())]
        high = np.where(walled, np.inf, [each[-1] for each in slopes])
        high = np.r_[high, np.where(capped, np.inf, 0), np.full(limited.sum(), np.inf)]
        self.unit = float(counts @ self._cost_scales) / problem.n_agents or 1.0
        """An ordinary difference in one agent's cost."""
        units = self.unit / np.r_[weights.max(0), weights.max(0), np.ones(limited.sum())]
        self._scale = self.unit * problem.n_agents
        self.search = CuttingPlanes(low, high, units, self._scale)
        self.search.add(np.zeros(1, int), np.zeros(1), sparse.csr_array(-self.allowed[None]))
        for index, (load, total) in enumerate(hulls):
            rows = -load, (np.arange(len(load)), np.full(len(load), index))
            slope = sparse.csr_array(rows, shape=(len(load), len(low)))
            self.search.add(np.full(len(load), 1 + index), total, slope)
        dearest = np.where(self._legal, chains.cost[chains.row], -np.inf).max((1, 2))
        most = counts @ dearest + sum(hull.total.max() for hull in hulls)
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

    def price(self, y: Array) -> Array:
        """What each sort pays for a use, [G, K]."""
        return np.asarray((self._prices @ y).reshape(self.weights.shape))

    def least_values(self, y: Array) -> Array:
        """A discounted cost-to-go [G, S] that no policy goes below, at these prices."""
        values = np.zeros(self._legal.shape[:2])
        for row, (certifier, prices, q) in zip(values, self._planned(y), strict=True):
            least = certifier.least_values(prices, q)
            row[: len(least)] = least
        return values

    def _planned(self, y: Array) -> Iterator[tuple[Certifier, Array, Array]]:
        """Each sort's certifier, with the prices of its actions and their planned values."""
        price = self.price(y)
        prices = self.usage.priced(price[:, None])
        tolerance = 1e-10 * np.where(self._cost_scales > 0, self._cost_scales, abs(price).max(1))
        plan(self.chains, prices, self.clock.gamma, tolerance, self._values, self.counts > 0)
        return zip(self._certifiers, prices[:, 0], self._values[:, 0], strict=True)

    def _visit(self, y: Array) -> float:
        """Plan at these prices, and add the tangents there. Returns the certified bound."""
        counts, k = self.counts, len(self.hulls)
        certified = [certifier.least_cost(*guess) for certifier, *guess in self._planned(y)]

        skipped, weights = self.clock.exact_weights()
        policy = greedy(self._values, self._legal)
        found = flow(self.chains, policy, self.usage.table, skipped, weights)
        usage = weights @ found.profile
        entries = (counts[:, None] * usage).ravel(), (self._term.repeat(k), np.arange(usage.size))
        local = np.bincount(self._term, counts * found.cost)
        self.search.add(
            1 + k + np.arange(len(local)), local, sparse.csr_array(entries) @ self._prices
        )

        rest = sum(map(Hull.least, self.hulls, y)) - self.allowed @ y
        self.search.visited(y, counts @ (found.cost + (self.price(y) * usage).sum(1)) + rest)
        return float(counts @ certified + rest)
