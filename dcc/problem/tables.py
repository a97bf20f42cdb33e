"""A fleet's finite models, packed for compiled loops."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.model import LocalModel, padded
from dcc.problem.sampling import alias_table
from dcc.problem.slots import MOST_SLOTS, common_period


class Tables(NamedTuple):
    """The models of G kinds of agent, padded to S states and E transitions.

    The transitions of action a in state s are `indptr[g, s * A + a]` up to the next entry.
    """

    size: Array  # [G] states before padding
    start: Array  # [G, S]
    cost: Array  # [G, S, A]
    legal: Array  # [G, S, A]
    indptr: Array  # [G, S * A + 1]
    indices: Array  # [G, E]
    probability: Array  # [G, E]
    aliases: Array  # [G, E] the probabilities, prepared for `pick`
    start_aliases: Array  # [G, S]
    first: Array  # [G, S] the first of the state's A rows in a table of usage


class FiniteModel:
    """The models of a whole fleet: `kinds`, each agent's `kind` [N], and their `tables`.

    If they vary with a `period` of P slots, an agent is of kind `kind + slot % P` in that slot.
    """

    def __init__(self, models: Sequence[LocalModel | Sequence[LocalModel]]) -> None:
        cycles = [tuple(each) if isinstance(each, list | tuple) else (each,) for each in models]
        if not all(isinstance(model, LocalModel) for cycle in cycles for model in cycle):
            raise InputError("Each agent needs a dcc.LocalModel, or a list of one for each slot.")
        number = {cycle: index for index, cycle in enumerate(dict.fromkeys(cycles))}
        self.period = period = _period(number)
        self.kinds = tuple(cycle[slot % len(cycle)] for cycle in number for slot in range(period))
        self.kind = period * np.array([number[cycle] for cycle in cycles])
        self.uses, first = _usage_tables(self.kinds, period)
        """What the models themselves say is used, [G / P, U, K], if any does."""
        matrices = [model.transitions for model in self.kinds]
        self.tables = Tables(
            size=np.array([len(model.start) for model in self.kinds]),
            start=padded([model.start for model in self.kinds], float),
            cost=padded([model.cost for model in self.kinds], float),
            legal=padded([model.legal for model in self.kinds], bool),
            indptr=padded([matrix.indptr for matrix in matrices], np.uint32),
            indices=padded([matrix.indices for matrix in matrices], np.uint32),
            probability=padded([matrix.data for matrix in matrices], float),
            aliases=padded([_aliases(matrix.data, matrix.indptr) for matrix in matrices], float),
            start_aliases=padded([_aliases(m.start, [0, len(m.start)]) for m in self.kinds], float),
            first=padded(first, np.uint32),
        )
        for kind, matrix in enumerate(matrices):
            self.tables.indptr[kind, len(matrix.indptr) :] = matrix.nnz
            self.tables.legal[kind, matrix.shape[1] :, 0] = True  # no row of a mask is empty

    def of(self, agent: int, slot: int = 0) -> LocalModel:
        """The model of the agent at this position in the fleet."""
        return self.kinds[int(self.kind[agent]) + slot % self.period]

    @property
    def states(self) -> Array:
        """How many states each agent has to learn about, in all slots of the period, [N]."""
        return np.asarray(self.period * self.tables.size[self.kind])

    def kinds_of(self, agents: Array | slice | int, slots: int) -> Array:
        """The kind of these agents in each slot, [N, L]."""
        return np.asarray(self.kind[agents, None] + np.arange(slots) % self.period)

    def legal(self, agents: Array | slice, slots: int) -> Array:
        """Their masks, [N, L, S, A], or [N, 1, S, A] if no model varies."""
        return np.asarray(self.tables.legal[self.kinds_of(agents, slots if self.period > 1 else 1)])

    def unrolled(self, agent: int, slots: int) -> LocalModel:
        """The agent's model with the slot in its state, which is then slot * S + s."""
        models = [self.of(agent, slot) for slot in range(slots)]
        if slots == 1:
            return models[0]
        size, moves = (
            len(models[0].start),
            sparse.block_diag([m.transitions for m in models], "csr"),
        )
        moves.indices = (moves.indices + size) % (slots * size)
        moves.has_sorted_indices = False
        return LocalModel(
            moves,
            np.concatenate([model.cost for model in models]),
            start=np.pad(models[0].start, (0, (slots - 1) * size)),
            legal=np.concatenate([model.legal for model in models]),
        )


def _period(cycles: Iterable[tuple[Any, ...]]) -> int:
    """Of agents that each go through a cycle of models, whose states must be the same."""
    lengths = {}
    for cycle in cycles:
        if not 1 <= len(cycle) <= MOST_SLOTS:
            raise InputError(f"An agent has {len(cycle):,} models, not from 1 to {MOST_SLOTS:,}.")
        for slot, model in enumerate(cycle[1:], start=1):
            if model.cost.shape != cycle[0].cost.shape or not np.array_equal(
                model.states, cycle[0].states
            ):
                raise InputError(
                    f"The model of slot {slot} has other states or actions than that of slot 0. "
                    "Give all the same, and mark what cannot be done in a slot as not legal."
                )
        lengths[f"the list of {len(cycle)} models"] = len(cycle)
    return common_period(lengths)


def _usage_tables(kinds: Sequence[LocalModel], period: int) -> tuple[Array | None, list[Array]]:
    """`FiniteModel.uses`, and each kind's `Tables.first`."""
    given = {kind._state_uses.shape[2] for kind in kinds if kind._state_uses is not None}
    if not given:
        return None, [np.zeros(len(kind.start)) for kind in kinds]
    if len(given) > 1:
        raise InputError(f"The models' uses are for {sorted(given)} resources. Give all the same.")
    (resources,), tables, first = given, [], []
    for cycle in (kinds[at : at + period] for at in range(0, len(kinds), period)):
        none = np.zeros((*cycle[0].cost.shape, resources))
        each = [none if kind._state_uses is None else kind._state_uses for kind in cycle]
        blocks, index = np.unique(np.concatenate(each), axis=0, return_inverse=True)
        tables.append(blocks.reshape(-1, resources))
        first += list(index.reshape(period, -1) * none.shape[1])
    return padded(tables, float), first


def _aliases(probability: Array, bounds: ArrayLike) -> Array:
    return np.asarray(alias_table(probability, np.asarray(bounds, dtype=np.int64)))
