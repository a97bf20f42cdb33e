"""What no policy of one agent can beat, from any guess v at its values.

Let r(s, a) = c(s, a) + gamma * E[v(s')] - v(s) be the Bellman residual. Summed along any path, the
values cancel but for the first, so every policy has

    discounted cost per step = (1 - gamma) * E[v(start)] + its mean of r,
    long-run average cost = its mean of r.

Putting the least r in place of that mean gives a bound. It is tight if v is optimal, and a poor v
only loosens it. In the long run, a policy takes only actions that keep it within an end component
of the model. So there the least r is taken for each component, and weighed by where it can end.
Every policy spends the same share of its time in a slot, so the least r is also taken for each.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcc.arrays import Array
from dcc.problem.model import LocalModel

_MOST_SWEEPS = 10_000
_SHRINK = 1 - 1e-10  # on v, which lifts the residual of an enormous penalty clear of its rounding


class Certifier:
    """Bounds for one `model` that is unrolled over so many `slots`, at any prices."""

    def __init__(self, model: LocalModel, gamma: float, slots: int) -> None:
        self._model, self._gamma, self._slots = model, gamma, slots

    def least_cost(self, prices: Array, q: Array) -> float:
        """For actions that cost `prices` extra, from a guess `q`. Both are [P, S, A] or padded."""
        model, slots = self._model, self._slots
        if self._gamma < 1:
            least = self.least_values(prices, q)
            return float((1 - self._gamma) * model.start[: len(least)] @ least)
        v = self._greedy_values(q)
        component, inside = self._end_components
        level = np.full(component.max() + 1, np.inf)
        np.minimum.at(level, component, v)
        residual = self._residuals(prices, _SHRINK * (v - level[component]))
        by_slot = np.full((component.max() + 1, slots), np.inf)
        slot = np.arange(slots).repeat(len(v) // slots)
        np.minimum.at(by_slot, (component, slot), np.where(inside, residual, np.inf).min(1))
        # From below, so that every iterate is a bound.
        staying = by_slot.mean(1)
        gain, (origin, exits) = np.full_like(staying, staying.min()), self._exits
        for _ in range(_MOST_SWEEPS):
            before, gain = gain, staying.copy()
            np.minimum.at(gain, origin, exits @ before)
            if np.allclose(gain, before, rtol=1e-15, atol=0):
                break
        return float(model.start @ gain[component])

    def least_values(self, prices: Array, q: Array) -> Array:
        """As `least_cost`, but the discounted sum from each state of slot 0, [S]:

        v + sum over slots l of gamma ** l * least r_l / (1 - gamma ** P).
        """
        model, slots = self._model, self._slots
        v = self._greedy_values(q)
        v = _SHRINK * (v - v[model.start > 0].min())
        least = np.where(model.legal, self._residuals(prices, v), np.inf).reshape(slots, -1).min(1)
        rest = self._gamma ** np.arange(slots) @ least / (1 - self._gamma**slots)
        return np.asarray(v[: len(v) // slots] + rest)

    def _greedy_values(self, q: Array) -> Array:
        return np.asarray(np.where(self._model.legal, self._unrolled(q), np.inf).min(1))

    def _unrolled(self, table: Array) -> Array:
        size, actions = len(self._model.legal) // self._slots, table.shape[2]
        return np.broadcast_to(table[:, :size], (self._slots, size, actions)).reshape(-1, actions)

    def _residuals(self, prices: Array, v: Array) -> Array:
        """r [S, A], less what rounding may have added to it."""
        model, shape = self._model, self._model.legal.shape
        ahead, size = ((model.transitions @ each).reshape(shape) for each in (v, np.abs(v)))
        rounding = 1e-15 * (size + np.abs(v)[:, None])
        cost = model.cost + self._unrolled(prices)
        return np.asarray(cost + (self._gamma * ahead - v[:, None]) - rounding)

    @cached_property
    def _end_components(self) -> tuple[Array, Array]:
        """Each state's component [S], and the actions [S, A] that can be taken in it for ever."""
        edges, inside = self._model.transitions.tocoo(), self._model.legal.copy()
        state = edges.row // inside.shape[1]
        while True:
            kept = inside.ravel()[edges.row]
            links = np.ones(kept.sum()), (state[kept], edges.col[kept])
            graph = sparse.csr_array(links, shape=(len(inside), len(inside)))
            component = connected_components(graph, connection="strong")[1]
            leaving = kept & (component[state] != component[edges.col])
            if not leaving.any():
                return component, inside
            inside.flat[edges.row[leaving]] = False

    @cached_property
    def _exits(self) -> tuple[Array, sparse.csr_array]:
        """For each other action: its component, and where it leads once it has left that."""
        (component, inside), model = self._end_components, self._model
        pairs = np.flatnonzero(model.legal & ~inside)
        origin, edges = component[pairs // inside.shape[1]], model.transitions[pairs].tocoo()
        away = edges.data * (component[edges.col] != origin[edges.row])
        away /= np.bincount(edges.row, away)[edges.row]
        shape = len(pairs), component.max() + 1
        return origin, sparse.csr_array((away, (edges.row, component[edges.col])), shape=shape)
