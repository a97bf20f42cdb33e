"""Problems given as tables."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem
from dcc.problem.congestion import Congestion
from dcc.problem.model import LocalModel, padded
from dcc.problem.resource import Capacity
from dcc.problem.sampling import pick
from dcc.problem.simulator import Simulator
from dcc.problem.tables import FiniteModel, Tables
from dcc.seeding import agent_streams, uniform
from dcc.settings import plain


class FiniteProblem(SharedResourceProblem):
    """A problem made of one `LocalModel` for each agent; alike agents may repeat the same one.

    In place of a model, an agent may have a list of one for each slot, with the same states. The
    first gives the start and the features.

    `state_fields` names the columns of the models' state labels. The other arguments are those
    of `SharedResourceProblem`.
    """

    is_finite = True
    model: FiniteModel

    def __init__(
        self,
        models: Sequence[LocalModel | Sequence[LocalModel]],
        *,
        uses: ArrayLike | None = None,
        congestion: Congestion | Mapping[str, Congestion] | None = None,
        capacity: Capacity = None,
        background: Capacity = None,
        tariff: Capacity = None,
        names: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
        state_fields: Sequence[str] | None = None,
        weights: ArrayLike = 1.0,
        discount: float = 0.95,
        horizon: int = 100,
    ) -> None:
        if not len(models):
            raise InputError("A problem needs at least one agent.")
        if names is not None and len(names) != len(models):
            raise InputError(f"There are {len(names)} names for {len(models)} models.")
        self.model = model = FiniteModel(models)
        if actions is None:
            actions = [f"action-{index}" for index in range(model.of(0).cost.shape[1])]
        if any(kind.cost.shape[1] != len(actions) for kind in model.kinds):
            raise InputError(
                f"Every model must have the same {len(actions)} actions. "
                "Mark those that an agent lacks as not legal."
            )
        if uses is None:
            if model.uses is None:
                raise InputError("Say what the actions use: give uses here, or to the models.")
            uses = np.zeros((len(actions), model.uses.shape[2]))
        super().__init__(
            agents=len(models) if names is None else names,
            actions=actions,
            uses=uses,
            congestion=congestion,
            capacity=capacity,
            background=background,
            tariff=tariff,
            weights=weights,
            discount=discount,
            horizon=horizon,
        )
        self._state_fields, self._action_uses = plain(state_fields), np.array(uses)

    def state_fields(self, agent: int) -> tuple[str, ...]:
        """The names of the numbers that label this agent's states."""
        width = self.model.of(agent).states.shape[1]
        return tuple(self._state_fields or [f"state-{column}" for column in range(width)])[:width]

    @cached_property
    def features(self) -> Tensor:
        """What a network sees of each state of each kind of agent, [G, S, F]."""
        return torch.from_numpy(padded([kind.features for kind in self.model.kinds], np.float32))

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        return _TableSimulator(self, copies, seed, agents)


def finite(problem: SharedResourceProblem) -> FiniteProblem:
    """`problem`, for a caller that needs its tables."""
    if not isinstance(problem, FiniteProblem):
        raise InputError(
            f"{type(problem).__name__} has no finite model, so nothing about it can be computed "
            "exactly. Use dcc.simulate."
        )
    return problem


class _TableSimulator(Simulator):
    isolated = True

    def __init__(self, problem: FiniteProblem, copies: int, seed: int, agents: Array) -> None:
        self._tables = problem.model.tables
        self._kind, self._period = problem.model.kind[agents], problem.model.period
        self._features = problem.features.numpy()
        self._streams = agent_streams(seed, agents)
        self._state = np.zeros((len(agents), copies), np.int64)
        self._slot = np.zeros_like(self._state)  # within the models' period
        self.reset(torch.ones(self._state.shape, dtype=torch.bool))

    def observe(self) -> dict[str, Tensor]:
        size = self._tables.start.shape[1]
        rows = self._kind[:, None] * size + self._state

        def look_up(table: Array, rows: Array) -> Tensor:
            return torch.from_numpy(table.reshape(-1, table.shape[2]).take(rows, axis=0))

        now = rows + size * self._slot if self._period > 1 else rows
        return {
            "observation": look_up(self._features, rows),
            "action_mask": look_up(self._tables.legal, now),
            "state": torch.from_numpy(self._state.copy()),
        }

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chosen = np.ascontiguousarray(action.numpy(), dtype=np.int64)
        cost = _move(self._tables, self._kind, self._streams, self._state, self._slot, chosen)
        if self._period > 1:
            self._slot = (self._slot + 1) % self._period
        never = torch.zeros(cost.shape, dtype=torch.bool)
        return torch.from_numpy(cost), never, never

    def reset(self, which: Tensor) -> None:
        _restart(self._tables, self._kind, self._streams, self._state, which.contiguous().numpy())
        if self._period > 1:
            self._slot[which.numpy()] = 0


@compiled()
def _move(
    tables: Tables, kind: Array, streams: Array, state: Array, slot: Array, action: Array
) -> Array:
    cost = np.empty(state.shape, np.float32)
    actions = tables.cost.shape[2]
    indptr, edges, aliases = tables.indptr, tables.aliases.shape[1], tables.aliases.ravel()
    for agent in range(len(kind)):
        for copy in range(state.shape[1]):
            g = np.uint32(kind[agent] + slot[agent, copy])
            s, a = state[agent, copy], action[agent, copy]
            if not (0 <= a < actions and tables.legal[g, s, a]):
                raise ValueError("An agent took an action that its action mask forbids.")
            streams[agent], draw = uniform(streams[agent])
            row, own = np.uint32(s * actions + a), np.int64(g) * edges
            edge = pick(aliases, own + indptr[g, row], own + indptr[g, row + 1], draw) - own
            cost[agent, copy] = tables.cost[g, s, a]
            state[agent, copy] = tables.indices[g, edge]
    return cost


@compiled()
def _restart(tables: Tables, kind: Array, streams: Array, state: Array, which: Array) -> None:
    for agent, g in enumerate(kind):
        for copy in range(state.shape[1]):
            if which[agent, copy]:
                streams[agent], draw = uniform(streams[agent])
                state[agent, copy] = pick(tables.start_aliases[g], 0, tables.size[g], draw)
