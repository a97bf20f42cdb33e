"""What tabular learners can work out without new samples, from chains known or counted."""

from collections import deque
from functools import cached_property, reduce

import numpy as np

from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.agents.policy import GreedyPolicy
from dcc.arrays import Array
from dcc.exact.chains import Chains
from dcc.exact.flow import flow
from dcc.exact.planning import advantages, greedy, plan
from dcc.problem.slots import repeated

_REMEMBERED = 4


class Estimator:
    """Measures and improves policies as if `chains` were right. Make a new one when they change."""

    def __init__(self, env: LocalEnv, chains: Chains) -> None:
        self.chains = chains
        self._env = env
        self._uses = env.usage.columns
        self._recent: deque[tuple[Array, tuple[Array, ...]]] = deque(maxlen=_REMEMBERED)

    @cached_property
    def cost_scales(self) -> Array:
        return self.chains.cost_scales()

    def scales(self, prices: Array) -> Array:
        """Each agent's ordinary difference in cost, [N]: in `prices`, if its own are all equal."""
        return np.where(self.cost_scales > 0, self.cost_scales, np.ptp(prices, axis=(1, 2)))

    def measure(self, table: Array) -> Measurement:
        """What the policies `table` [N, L, S, A] cost and use."""
        clock, n = self._env.clock, len(table)
        profile = np.empty((n, clock.steps, self._uses.shape[2]))
        result: tuple[Array, ...] = np.empty(n), profile, np.empty(table.shape[:3], np.float32)
        # Most agents' policies in one table were also in one of the last few.
        new = np.ones(n, bool)
        for known, answer in self._recent:
            same = new & (table == known).reshape(n, -1).all(1)
            for whole, part in zip(result, answer, strict=True):
                whole[same] = part[same]
            new &= ~same
        rows = slice(None) if new.all() else new
        chains, uses = self.chains.of(new), self._uses[new]
        fresh = flow(chains, table[rows], uses, clock.skipped, clock.weights, least=1e-6)[:3]
        for whole, part in zip(result, fresh, strict=True):
            whole[rows] = part
        self._recent.append((table, result))
        profile, by_amount = self._env.usage.folded(result[1])
        return Measurement(result[0], profile, result[2], by_amount)

    def improve(self, table: Array, price: Array, values: Array) -> Array:
        """One step of policy improvement on `table`, at a `price` [N, T, K] for each single step.

        `values` [N, L, S, A] are the learner's, and stand for all that follows the last step.
        An agent whose price repeats with the problem gets its optimal policy at once.
        """
        env = self._env
        clock, legal = env.clock, env.model.legal(env.agents, env.slots)
        steps = np.arange(-clock.skipped, clock.steps) % clock.steps
        prices = np.ascontiguousarray(self._env.usage.priced(price[:, steps]))
        cycles = price.reshape(len(price), clock.steps // env.period, -1)
        level = np.asarray(np.isclose(cycles, cycles[:, :1], rtol=1e-9, atol=0).all((1, 2)))
        values = values - values.min((1, 2, 3), keepdims=True)
        better, rest = np.empty_like(table), np.flatnonzero(~level)
        if level.any():
            planned = self.optimal_values(
                prices[:, : env.period].copy(), values[:, : env.period], level
            )
            better[level] = repeated(greedy(planned, legal)[level], env.slots, axis=1)
        values = values.astype(np.float32, copy=False)
        advantages(self.chains, table, prices, clock.episode_weights, clock.gamma, values, rest)
        better[rest] = greedy(values, legal)[rest]
        return better

    def bid_values(self, price: Array, guess: Array) -> Array:
        """The values [N, L, S, A] that are optimal at `price` [N, L, K], less this step's price."""
        prices = np.ascontiguousarray(self._env.usage.priced(price))
        values = self.optimal_values(prices, guess, np.ones(len(guess), bool))
        return np.asarray(values - self._env.usage.spread(prices))

    def optimal_values(self, prices: Array, guess: Array, agents: Array) -> Array:
        """`guess` [N, L, S, A], planned at `prices` [N, L, U] for the `agents` [N] marked."""
        values, tolerance = guess.astype(float), 1e-4 * self.scales(prices)
        plan(self.chains, prices, self._env.clock.gamma, tolerance, values, agents)
        return values


def greedy_policy(values: Array) -> GreedyPolicy:
    """A policy keeps single precision, so double-precision `values` become advantages first."""
    if values.dtype == np.float64:
        values = values - reduce(np.minimum, np.moveaxis(values, -1, 0))[..., None]
    return GreedyPolicy(values)
