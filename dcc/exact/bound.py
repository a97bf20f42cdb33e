"""What no policy can beat, not even a centralised one.

Let f(n) = n * d(n). For any prices mu [K], and any nu [K] >= 0 and kappa [N, K] >= 0, a fleet whose
mean load is within `cap` and whose usage is within `ceiling` costs at least

    sum_i min over policies of (local cost_i + ((mu + nu) * w_i + kappa_i) . usage_i)
        + sum_k min over possible loads n of (f_k(n) - mu_k * n) - nu . cap - kappa . ceiling.

That is concave in the prices, and cutting planes seek its maximum. The value reported rests only
on `Certifier`, so neither a search nor a plan that stops early can make it too high.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from dcc.arrays import Array
from dcc.errors import warn
from dcc.exact.certificate import Certifier
from dcc.exact.chains import Chains
from dcc.exact.cutting_planes import CuttingPlanes
from dcc.exact.flow import flow
from dcc.exact.load import Load
from dcc.exact.never import sorts
from dcc.exact.planning import greedy, plan
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.given import per_agent, per_resource
from dcc.problem.usage import MOST_USAGE, Usage

_MOST_CUTS = 300


def lower_bound(
    problem: SharedResourceProblem,
    *,
    criterion: Criterion = "discounted",
    cap: Any = None,
    ceiling: Any = MOST_USAGE,
) -> float:
    """A cost per agent that no policy goes below, not even a centralised one.

    With `cap` or `ceiling`, given as to the coordinator, it is for the policies that keep to them.
    If there is none, it is for all policies.
    """
    caps, ceilings = (
        per_resource(problem, "cap", cap),
        per_agent(problem, "ceiling", ceiling, MOST_USAGE),
    )
    dual = _Dual(problem, Clock(problem.discount, 1, criterion), caps, ceilings[:, 0])
    search, certified = dual.search, -np.inf
    point: Array | None = search.point
    for _ in range(_MOST_CUTS):
        if point is None:
            break
        certified = max(certified, dual.visit(point))
        if certified > dual.highest and (np.isfinite(caps).any() or ceilings.min() < MOST_USAGE):
            return lower_bound(problem, criterion=criterion)
        point = search.propose()
    if point is not None or search.value - certified > 1e-4 * dual.scale + 1e-9 * abs(certified):
        warn(
            "Planning for the lower bound did not converge. The bound holds, but may be loose. "
            "Rarer moves and a discount nearer 1 make planning slower."
        )
    return float(certified / problem.n_agents)


class _Dual:
    """The bound as a function of y = (mu, nu, each kappa that has a ceiling), for G sorts of agent.

    It has a term for the limits, each resource, each sort with a ceiling, and all other agents.
    """

    def __init__(
        self, problem: SharedResourceProblem, clock: Clock, cap: Array, ceiling: Array
    ) -> None:
        model, k = finite(problem).model, len(cap)
        agents, sort = sorts(problem, problem.weights, ceiling)
        weights, ceiling, self._counts = problem.weights[agents], ceiling[agents], np.bincount(sort)
        self._clock, self._usage = clock, Usage(problem.uses[agents])
        self._chains = chains = Chains.known(model, agents)
        certifiers = [Certifier(kind, clock.gamma) for kind in model.kinds]
        self._certifiers = [certifiers[kind] for kind in chains.kind]
        self._legal = model.tables.legal[chains.kind]
        self._values, self._cost_scales = np.zeros(self._legal[:, None].shape), chains.cost_scales()
        self._curves = _possible_costs(problem)

        limited, capped = ceiling < MOST_USAGE, np.isfinite(cap)
        by_load = sparse.diags_array(weights.ravel()) @ sparse.vstack(
            [sparse.eye_array(k)] * len(agents)
        )
        by_use = sparse.eye_array(weights.size, format="csc")[:, limited.ravel()]
        self._prices = sparse.hstack([by_load, by_load, by_use], format="csr")  # y to [G * K]
        allowed = np.where(capped, cap, 0), (self._counts[:, None] * ceiling)[limited]
        self._allowed = np.r_[np.zeros(k), *allowed]
        self._term = np.unique(limited.any(1) * (1 + np.arange(len(agents))), return_inverse=True)[
            1
        ]

        hulls = [_lower_hull(*curve) for curve in self._curves]
        slopes = [np.diff(total) / np.diff(load) for load, total in hulls]
        # Outside the range of f's slopes, mu cannot improve the bound.
        low = np.r_[[each[0] for each in slopes], np.zeros(k + limited.sum())]
        high = np.r_[[each[-1] for each in slopes], np.where(capped, np.inf, 0)]
        high = np.r_[high, np.full(limited.sum(), np.inf)]
        unit = float(self._counts @ self._cost_scales) / problem.n_agents or 1.0
        self.scale = unit * problem.n_agents
        units = unit / np.r_[weights.max(0), weights.max(0), np.ones(limited.sum())]
        self.search = CuttingPlanes(low, high, units, self.scale)
        self.search.add(np.zeros(1, int), np.zeros(1), sparse.csr_array(-self._allowed[None]))
        for index, (load, total) in enumerate(hulls):
            rows = -load, (np.arange(len(load)), np.full(len(load), index))
            slope = sparse.csr_array(rows, shape=(len(load), len(low)))
            self.search.add(np.full(len(load), 1 + index), total, slope)
        dearest = np.where(self._legal, chains.cost[chains.row], -np.inf).max((1, 2))
        most = self._counts @ dearest + sum(total.max() for _, total in self._curves)
        self.highest = most + self.scale + 1e-9 * abs(most)
        """More than any policy costs. A bound above it shows that none keeps to the limits."""

    def visit(self, y: Array) -> float:
        """Plan at these prices, and add the tangents there. Returns the certified bound."""
        chains, counts, k = self._chains, self._counts, len(self._curves)
        price = (self._prices @ y).reshape(len(counts), k)
        prices = self._usage.priced(price[:, None])
        tolerance = 1e-10 * np.where(self._cost_scales > 0, self._cost_scales, abs(price).max(1))
        plan(chains, prices, self._clock.gamma, tolerance, self._values, counts > 0)
        guesses = zip(self._certifiers, prices[:, 0], self._values[:, 0], strict=True)
        certified = [certifier.least_cost(*guess) for certifier, *guess in guesses]

        skipped, weights = self._clock.exact_weights()
        found = flow(chains, greedy(self._values, self._legal), self._usage.table, skipped, weights)
        usage = weights @ found.profile
        entries = (counts[:, None] * usage).ravel(), (self._term.repeat(k), np.arange(usage.size))
        local = np.bincount(self._term, counts * found.cost)
        self.search.add(
            1 + k + np.arange(len(local)), local, sparse.csr_array(entries) @ self._prices
        )

        rest = sum((f - mu * n).min() for (n, f), mu in zip(self._curves, y, strict=False))
        rest -= self._allowed @ y
        self.search.visited(y, counts @ (found.cost + (price * usage).sum(1)) + rest)
        return float(counts @ certified + rest)


def _possible_costs(problem: SharedResourceProblem) -> list[tuple[Array, Array]]:
    """For each resource, loads n in order and costs f, whose lower hull no real step is below."""
    load, curves = Load.fine(problem), []
    for resource, lattice, w in zip(load.resources, load.lattices, problem.weights.T, strict=True):
        if lattice.is_exact:
            loads = lattice.reachable()
            curves.append((loads, resource.total_cost(loads)))
        else:  # d increases, so between two loads each unit pays at least d of the lower one
            loads = np.geomspace(w.min(), w.sum(), 2**16)
            lower = resource.unit_cost(np.r_[loads[0], loads[:-1]])
            curves.append((np.r_[0, loads], np.r_[0, loads * lower]))
    return curves


def _lower_hull(load: Array, total: Array) -> tuple[Array, Array]:
    """The corners of the greatest convex function below these points."""
    distinct = np.r_[True, np.diff(load) > 1e-12 * load[1:]]
    load, total = load[distinct], total[distinct]
    corners = isotonic_regression(np.diff(total) / np.diff(load), weights=np.diff(load)).blocks
    return load[corners], total[corners]
