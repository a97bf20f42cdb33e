"""The few amounts by which an agent's usage is told, where it is not just one unit or none.

Congestion depends on the whole distribution of a step's usage, and not only on its mean. So the
mean is split by amount. Usage between two amounts counts as either, by chance, at the same mean.
"""

from typing import NamedTuple, Self

import numpy as np

from dcc.arrays import Array


class Amounts(NamedTuple):
    """M rising amounts above 0 for each agent and resource. The largest may be repeated."""

    values: Array  # [N, K, M]

    @classmethod
    def of(cls, table: Array, most: int) -> Self:
        """Those in `table` [N, U, K] or, where there are more than `most`, so many even steps."""
        largest = table.max(1)[..., None]
        fleet = largest.max(0)  # stands in for an agent that cannot use the resource
        largest = np.where(largest > 0, largest, np.where(fleet > 0, fleet, 1.0))
        if ((table == 0) | (table == largest.swapaxes(1, 2))).all():
            return cls(largest)
        ordered = np.sort(table.swapaxes(1, 2), axis=2)
        new = np.diff(ordered, axis=2, prepend=0) > 1e-12 * largest
        count = min(int(new.sum(2).max()), most)
        values = np.minimum(np.sort(np.where(new, ordered, np.inf), axis=2)[..., :count], largest)
        even = largest * np.arange(1, count + 1) / count
        return cls(np.where(new.sum(2, keepdims=True) > most, even, values))

    @property
    def is_single(self) -> bool:
        """Whether each agent uses one amount or nothing, so that its mean tells all."""
        return self.values.shape[2] == 1

    def split(self, usage: Array) -> Array:
        """`usage` [N, B, K] as [N, B, K, M]: each amount times its chance, which sum to it."""
        usage, values = usage[..., None], self.values[:, None]
        if self.is_single:
            return usage
        widths = np.diff(values, prepend=0)
        at_least = ((usage - values) / np.where(widths > 0, widths, 1) + 1).clip(0, 1) * (
            widths > 0
        )
        parts = -np.diff(at_least, append=0) * values
        return np.asarray(parts * (usage / np.maximum(parts.sum(3, keepdims=True), 1e-300)))

    def shares(self, by_amount: Array | None) -> Array:
        """The part of its usage that an agent takes at each amount, [N, T or 1, K, M].

        In a step without usage that is as in its others, and without any, even.
        """
        if self.is_single:
            return np.ones_like(self.values[:, None])
        even = (np.diff(self.values, prepend=0) > 0)[:, None] * 1.0
        if by_amount is not None:
            even = by_amount + 1e-12 * (by_amount.mean(1, keepdims=True) + 1e-12 * even)
        return np.asarray(even / even.sum(3, keepdims=True))

    def chances(self, profile: Array, by_amount: Array | None) -> Array:
        """Of each amount, [N, T, K, M], for mean usage `profile` [N, T, K] shared out alike."""
        values = self.values[:, None]
        if self.is_single:
            return np.asarray((profile[..., None] / values).clip(0, 1))
        chances = profile[..., None].clip(0) * self.shares(by_amount) / values
        return np.asarray(chances / np.maximum(chances.sum(3, keepdims=True), 1))

    def slopes(self, prices: Array) -> Array:
        """The derivative of a * price(a) at each amount a, from `prices` [N, T, K, M] of a unit."""
        values = self.values[:, None]
        widths, rises = np.diff(values, prepend=0), np.diff(values * prices, prepend=0)
        spans = [x + np.append(x[..., 1:], 0 * x[..., :1], axis=3) for x in (rises, widths)]
        return np.asarray(spans[0] / np.where(spans[1] > 0, spans[1], 1))

    def interpolated(self, prices: Array, usage: Array) -> Array:
        """What each `usage` [N, U, K] pays, [N, T, U], if a unit of each amount pays `prices`."""
        return np.asarray(np.einsum("ntkm,nukm->ntu", prices, self.split(usage)))
