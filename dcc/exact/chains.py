"""Markov chains as compiled loops read them, whether known or counted from samples."""

from typing import Any, NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.problem.tables import FiniteModel


class Chains(NamedTuple):
    """The chains of N agents: the layout of kind `kind[i]`, with the numbers in row `row[i]`.

    A transition's probability is its `weight` over the `total` of its state and action. Where the
    total is 0 nothing is known: planning avoids that action, and evaluation charges the worst
    known cost and starts the agent again. Chains that vary have `period` kinds and rows in a run.
    """

    kind: Array  # [N]
    row: Array  # [N]
    size: Array  # [G]
    indptr: Array  # [G, S * A + 1]
    indices: Array  # [G, E]
    first: Array  # [G, S] of a state's rows in a table of usage or of prices
    period: int
    weight: Array  # [R, E]
    total: Array  # [R, S, A]
    cost: Array  # [R, S, A]
    start: Array  # [R, S], in proportion

    @classmethod
    def known(cls, model: FiniteModel, agents: Array) -> "Chains":
        """The true chains of the agents at these fleet positions."""
        kind, tables = model.kind[agents], model.tables
        total = tables.legal.astype(float)
        layout = tables.size, tables.indptr, tables.indices, tables.first, model.period
        return cls(kind, kind, *layout, tables.probability, total, tables.cost, tables.start)

    def of(self, agents: Array) -> "Chains":
        """The chains of some of these agents. No table is copied."""
        return self._replace(kind=self.kind[agents], row=self.row[agents])

    def rows(self) -> Array:
        """Each agent's row in each slot of the period, [N, P]."""
        return np.asarray(self.row[:, None] + np.arange(self.period))

    def with_own_rows(self, **numbers: Array) -> "Chains":
        """With rows of its own for each agent, some of them given as `numbers` [N, P, ...]."""
        names = "weight", "total", "cost", "start"
        own = {
            name: numbers[name] if name in numbers else getattr(self, name)[self.rows()]
            for name in names
        }
        flat: dict[str, Any] = {
            name: each.reshape(-1, *each.shape[2:]) for name, each in own.items()
        }
        return self._replace(row=self.period * np.arange(len(self.row)), **flat)

    def cost_scales(self) -> Array:
        """The size of an ordinary difference between each agent's known costs, [N].

        It is their range, or less if a few lie far from the rest, such as a penalty of 1e9. So
        neither a penalty nor a constant added to all costs blunts a tolerance.
        """
        known = np.where(self.total > 0, self.cost, np.nan)
        known = known.reshape(len(known) // self.period, -1)
        costs = np.sort(np.c_[known, np.full(len(known), np.nan)], axis=1)
        gaps = np.diff(costs, axis=1)
        gaps = np.sort(np.where(gaps > 1e-12 * np.abs(costs[:, 1:]), gaps, np.nan), axis=1)
        count = np.isfinite(gaps).sum(1)
        typical = gaps[np.arange(len(gaps)), (count - 1).clip(0) // 2] * count
        return np.asarray(np.fmin(np.nansum(gaps, axis=1), typical)[self.row // self.period])
