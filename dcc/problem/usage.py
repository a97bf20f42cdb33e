"""How much of each resource a step uses: by the action, or by the state as well.

A table of usage has U rows. By the action alone, U = A. On a finite problem, each state points at
the first of A rows, which all states that use alike share.
"""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.problem.amounts import Amounts
from dcc.problem.tables import FiniteModel

_TOLD, _EXACT = 16, 2048  # the most amounts of one agent: in a report, and in an exact result


class Usage:
    """The usage of N agents, from a `table` [N, A, K] of what each action uses."""

    by_state = False
    """Whether the action alone does not tell what a step uses."""

    known_ahead = True
    """Whether that is known before the step."""

    def __init__(self, table: Array) -> None:
        self.table = table
        self.is_unit = not self.by_state and bool(((table == 0) | (table == 1)).all())
        """Whether, in the whole fleet, an action uses one unit or none."""

    def of(self, agents: Array) -> Self:
        """That of some of these agents."""
        some = copy.copy(self)
        for name in ("tensor", "using", "reach", "most", "columns"):
            vars(some).pop(name, None)
        some.table, some.amounts = self.table[agents], Amounts(self.amounts.values[agents])
        return some

    @property
    def by_action(self) -> Array:
        """The most that each action uses, [N, A, K]."""
        return self.table

    @cached_property
    def tensor(self) -> Tensor:
        return torch.from_numpy(self.by_action).float()

    @cached_property
    def using(self) -> Array:
        """Which actions may use more than another in the same state, [N, 1, A]."""
        least = 0 if self.is_unit else self.table.min(1, keepdims=True)
        return np.asarray((self.table > least).any(2))[:, None]

    @cached_property
    def reach(self) -> Array:
        """Whether an agent can use a resource at all, [N, 1, K]."""
        return np.asarray(self.table.any(1, keepdims=True))

    @property
    def is_used(self) -> bool:
        return bool(self.table.any())

    @cached_property
    def amounts(self) -> Amounts:
        """By which agents report their usage."""
        return Amounts.of(self.table, _TOLD)

    def exact_amounts(self) -> Amounts:
        return Amounts.of(self.table, _EXACT)

    @cached_property
    def most(self) -> Array:
        """What an agent uses at most in one step, and so its largest budget, [N, K]. Never 0."""
        return self.amounts.values[..., -1]

    def in_step(self, batch: Mapping[str, Tensor], action: Tensor) -> Tensor:
        """What `action` [N, B] uses where agents observe `batch`, [N, B, K], as doubles."""
        agents, actions, resources = self.table.shape
        rows = action.numpy() + actions * np.arange(agents)[:, None]
        return torch.from_numpy(self.table.reshape(-1, resources).take(rows, axis=0))

    def of_every_action(self, batch: Mapping[str, Tensor]) -> Tensor:
        """What each action would use there, [N, B, A, K]."""
        copies = batch["action_mask"].shape[1]
        return torch.from_numpy(self.table)[:, None].expand(-1, copies, -1, -1)

    def spread(self, rows: Array) -> Array:
        """Numbers [N, L, U, ...] for the table's rows, by state: [N, L, S or 1, A, ...]."""
        return rows[:, :, None]

    def in_states(self, slots: int) -> Array:
        """What each action of a finite problem uses, [N, L, S or 1, A, K]."""
        return self.spread(self.table[:, None].repeat(slots, axis=1))

    def sparing(self, legal: Array) -> Array:
        """`legal` [N, L, S, A], less the actions that use more than a legal one needs."""
        using = self.using[:, None] if self.is_unit else (self.needs(legal)[1] > 0).any(-1)
        return np.asarray(without_resources(legal, using))

    def needs(self, legal: Array) -> tuple[Array, Array]:
        """`beyond_need`, in all states of a finite problem with the masks `legal` [N, L, S, A]."""
        uses = torch.from_numpy(self.in_states(legal.shape[1]))
        held, more = beyond_need(torch.from_numpy(legal), uses)
        return held.numpy(), more.numpy()

    @cached_property
    def columns(self) -> Array:
        """The table with a column for each resource and amount, [N, U, K * M]."""
        return self.amounts.split(self.table).reshape(*self.table.shape[:2], -1)

    def folded(self, columns: Array) -> tuple[Array, Array | None]:
        """Means [N, T, K * M] of such columns: the usage [N, T, K], and any split by amount."""
        if columns.shape[2] == self.table.shape[2]:
            return columns, None
        by_amount = columns.reshape(*columns.shape[:2], self.table.shape[2], -1)
        return by_amount.sum(3), by_amount

    def expected(self, probabilities: Array) -> Array:
        """The mean usage [N, T, K] of rows that are taken with `probabilities` [N, T, U]."""
        return np.asarray(np.einsum("nta,nak->ntk", probabilities, self.table))

    def priced(self, price: Array) -> Array:
        """What each row pays, [N, T, U], at `price` [N, T, K], or [N, T, K, M] by amount."""
        if price.ndim == 4:
            return self.amounts.interpolated(price, self.table)
        return np.asarray((price[:, :, None] * self.table[:, None]).sum(-1))


class StateUsage(Usage):
    """Of a finite problem, whose `model` adds its own usage to that of the actions [N, A, K]."""

    by_state = True

    def __init__(self, actions: Array, model: FiniteModel) -> None:
        assert model.uses is not None
        own, self._actions = model.uses[model.kind // model.period], actions.shape[1]
        super().__init__(own + np.tile(actions, (1, own.shape[1] // self._actions, 1)))
        self._first, self._kind, self._period = model.tables.first, model.kind, model.period

    def of(self, agents: Array) -> Self:
        some = super().of(agents)
        some._kind = self._kind[agents]
        return some

    @property
    def by_action(self) -> Array:
        return np.asarray(self._blocks.max(1))

    @cached_property
    def using(self) -> Array:
        return np.asarray((self._blocks > self._blocks.min(2, keepdims=True)).any((1, 3))[:, None])

    def in_step(self, batch: Mapping[str, Tensor], action: Tensor) -> Tensor:
        rows = self._rows(batch) + action.numpy()
        return torch.from_numpy(self.table[np.arange(len(rows))[:, None], rows])

    def of_every_action(self, batch: Mapping[str, Tensor]) -> Tensor:
        blocks = self._rows(batch) // self._actions
        return torch.from_numpy(self._blocks[np.arange(len(blocks))[:, None], blocks])

    def spread(self, rows: Array) -> Array:
        agent, slot, _ = np.indices((*rows.shape[:2], 1), sparse=True)
        first = self._first[self._kind[:, None] + np.arange(rows.shape[1]) % self._period]
        blocks = rows.reshape(*rows.shape[:2], -1, self._actions, *rows.shape[3:])
        return np.asarray(blocks[agent, slot, first // self._actions])

    @property
    def _blocks(self) -> Array:
        return self.table.reshape(len(self.table), -1, self._actions, self.table.shape[2])

    def _rows(self, batch: Mapping[str, Tensor]) -> Array:
        kind = self._kind[:, None] + batch["slot"].numpy() % self._period
        return np.asarray(self._first[kind, batch["state"].numpy()].astype(np.int64))


def beyond_need(mask: Tensor, uses: Tensor) -> tuple[Tensor, Tensor]:
    """What no action in `mask` [..., A] avoids, [..., K], and each one's more: [..., A, K]."""
    held = torch.where(mask[..., None], uses, torch.inf).amin(-2)
    return held, torch.where(mask[..., None], uses - held[..., None, :], 0.0)


def sparing(mask: Tensor, uses: Tensor) -> Tensor:
    """`mask` [..., A], less the actions that use more than they must, wherever one does not."""
    allowed: Tensor = without_resources(mask, (beyond_need(mask, uses)[1] > 0).any(-1))
    return allowed


def without_resources(mask: Any, using: Any) -> Any:
    """`mask` [N, B, A], less the actions marked `using` wherever another one is legal."""
    free = mask & ~using
    return free | (mask & ~free.any(-1)[..., None])
