"""The bound with a price for each step, which a common start makes worth having.

With w_t = (1 - gamma) * gamma ** t, for any prices mu_t no policy costs less than

    sum_i min over policies of sum_t w_t * (local cost_it + mu_t * load_it)
        + sum_t w_t * min over possible loads n of (f(n) - mu_t * n).

The first T steps have their own prices, and later ones their slot's. An agent's term is then one
backward pass from certified values. L-BFGS climbs a version in which both minima are softened, on
mu_t * sqrt(w_t). Only the hard bound is reported, so a search that stops early only loosens it.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.chains import Chains
from dcc.exact.dual import Dual
from dcc.exact.flow import origin, push
from dcc.exact.planning import UNKNOWN, back_up
from dcc.machine import in_lanes

_STAGES = ((0.05, 8), (0.01, 12))  # a temperature, in typical prices, and its evaluations
_MOST_WORK = 2e10  # transitions visited
_MOST_CORNERS = 2048


def is_affordable(dual: Dual) -> bool:
    """Whether the search takes at most some ten seconds."""
    edges = int(dual.chains.indptr[dual.chains.rows(), -1].mean(1).sum())
    passes = 2 * sum(evaluations for _, evaluations in _STAGES)
    return edges * _priced_steps(dual) * passes <= _MOST_WORK


def with_step_prices(dual: Dual, one_price: float) -> float:
    """The fleet's bound, from a `dual` that stands at its best single prices."""
    steps, slots = _priced_steps(dual), len(dual.hulls)
    if not steps:
        return one_price
    y, best = dual.search.point.copy(), one_price
    mu = np.tile(dual.mu(y), (steps // slots, 1))
    full_use = dual.clock.overall(dual.price(y)) * dual.usage.most
    typical = np.abs(dual.counts @ full_use) / dual.counts.sum()
    typical = np.where(typical > 0.01 * dual.unit, typical, typical.max()).clip(0.01 * dual.unit)
    for temperature, evaluations in _STAGES:
        bound = _Bound(dual, y, steps)
        mu = bound.climb(mu, temperature * typical, evaluations)
        best = max(best, bound.hard(mu))
        cycles = mu.reshape(-1, *dual.mu(y).shape)
        dual.mu(y)[:] = cycles[len(cycles) // 2 :].mean(0) if len(cycles) > 1 else dual.mu(y)
    return max(best, _Bound(dual, y, steps).hard(mu))


def _priced_steps(dual: Dual) -> int:
    """T: as many as carry nine tenths of the weight, within limits. The long run has no start."""
    gamma, slots = dual.clock.gamma, dual.clock.slots
    return 0 if gamma == 1 else -(-int(np.clip(math.log(0.1, gamma), 12, 100)) // slots) * slots


class _Bound:
    """The fleet's bound as a function of mu [T, K], with the prices `y` from step T on."""

    def __init__(self, dual: Dual, y: Array, steps: int) -> None:
        gamma, limits = dual.clock.gamma, y.copy()
        dual.mu(limits)[:] = 0
        self._dual, self._after = dual, dual.least_values(y)
        self._step_weights = (1 - gamma) * gamma ** np.arange(steps)
        self._limit_price = dual.price(limits)[:, :1]
        later = dual.clock.slot_weights @ dual.supply(dual.mu(y))
        self._rest = gamma**steps * later - dual.allowed @ y

    def hard(self, mu: Array) -> float:
        supply = self._step_weights @ self._dual.supply(mu)
        return float(self._agents(mu, 0.0)[0] + supply + self._rest)

    def climb(self, mu: Array, temperature: Array, evaluations: int) -> Array:
        """Better prices than `mu`. Each resource has its `temperature` [K], in cost per use."""
        dual, weights = self._dual, self._step_weights[:, None]
        mean_weight = dual.counts @ (dual.weights * dual.usage.most) / dual.counts.sum()
        unit = 10 * temperature / mean_weight * np.sqrt(weights[0] / weights)
        size = 10 * temperature.max() * weights[0, 0]

        def loss(x: Array) -> tuple[float, Array]:
            prices = mu + unit * x.reshape(mu.shape)
            value, excess = self._agents(prices, temperature.min())
            for slot, k in np.ndindex(len(dual.hulls), mu.shape[1]):
                (load, total), now = dual.hulls[slot][k], slice(slot, None, len(dual.hulls))
                kept = np.linspace(0, len(load) - 1, min(len(load), _MOST_CORNERS)).astype(int)
                logits = (prices[now, k, None] * load[kept] - total[kept]) / temperature[k]
                norm = logsumexp(logits, axis=1)
                value -= temperature[k] * self._step_weights[now] @ norm
                excess[now, k] -= np.exp(logits - norm[:, None]) @ load[kept]
            return -value / size, -(weights * excess * unit).ravel() / size

        options = {"maxfun": evaluations, "maxiter": evaluations, "ftol": 0, "gtol": 1e-6}
        found = minimize(loss, np.zeros(mu.size), jac=True, method="L-BFGS-B", options=options)
        return np.asarray(mu + unit * np.nan_to_num(found.x).reshape(mu.shape))

    def _agents(self, mu: Array, temperature: float) -> tuple[float, Array]:
        """The agents' term and, if it is softened, their load in each step, [T, K]."""
        dual, gamma = self._dual, self._dual.clock.gamma
        prices = np.ascontiguousarray(
            dual.usage.priced(self._limit_price + dual.weights[:, None] * mu)
        )
        values, taken = np.zeros(len(prices)), np.zeros_like(prices)
        given = dual.chains, prices, gamma, temperature, self._after
        in_lanes(_passes, len(prices), *given, values, taken)
        load = np.einsum("g,gk,gtk->tk", dual.counts, dual.weights, dual.usage.expected(taken))
        return float((1 - gamma) * dual.counts @ values), load


@compiled(nogil=True)
def _passes(agents: Array, *arguments: Any) -> None:
    for agent in agents:
        _passes_of(agent, *arguments)


@compiled(error_model="numpy")
def _passes_of(
    agent: int,
    chains: Chains,
    prices: Array,
    gamma: float,
    temperature: float,
    after: Array,
    values: Array,
    taken: Array,
) -> None:
    """Backward, v_t = softmin_a q_t. Then forward, for how often each action is `taken`."""
    start, worst = origin(chains, agent)
    steps, actions = prices.shape[1], chains.cost.shape[2]
    ahead, q = after[agent, : len(start)].copy(), np.zeros((len(start), actions))
    policy = np.zeros((steps, len(start), actions), np.float32)
    for t in range(steps - 1, -1, -1):
        back_up(chains, agent, t, prices[agent, t], gamma, 1.0, ahead, q)
        for s in range(len(start)):
            least, whole = UNKNOWN, 0.0
            for a in range(actions):
                least = min(least, q[s, a])
            for a in range(actions):
                if q[s, a] - least < 12 * temperature:
                    share = 1.0 if q[s, a] == least else math.exp((least - q[s, a]) / temperature)
                    policy[t, s, a], whole = share, whole + share
            ahead[s] = least - temperature * math.log(whole) if whole > 1 else least
    for s in range(len(start)):
        values[agent] += start[s] * ahead[s]
    mass = start.copy()
    for t in range(steps if temperature else 0):
        push(chains, agent, t, policy[t], start, worst, 1e-7, mass, ahead, taken[agent, t])
        mass, ahead = ahead, mass
