"""The simulator of a problem that is written as `reset` and `step` on tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.problem.actions import Continuous, Space, as_given
from dcc.problem.simulator import Simulator
from dcc.seeding import derive_seed


class TensorSimulator(Simulator):
    """Drives a problem's own `reset` and `step`. If `metered`, it shows the state as `raw`.

    Those cover the whole fleet, so agents outside `agents` are stepped too, and ignored.
    With `agents` [N, B], each copy of a row is run by the agent named, in one of its own `copies`.
    The state is copied, since the problem may work in place or return a tensor that it keeps.
    """

    def __init__(
        self, problem: Any, copies: int, seed: int, agents: Array, space: Space, metered: bool
    ) -> None:
        self._problem, self._copies, self._space, self._metered = problem, copies, space, metered
        self._whole = np.array_equal(agents, np.arange(problem.n_agents))
        self._rows: Any = slice(None) if self._whole else torch.as_tensor(agents)
        if agents.ndim == 2:
            turns = Alike.of(agents.ravel()).places().reshape(agents.shape)
            self._rows = self._rows, torch.from_numpy(turns)
        self._generator = torch.Generator().manual_seed(seed)
        self._seed, self._steps = seed, 0
        self._state = problem.reset(copies, self._generator).clone()

    def observe(self) -> dict[str, Tensor]:
        seen = {
            "observation": self._problem.observe(self._state.clone())[self._rows].float(),
            "action_mask": self._problem.legal(self._state.clone())[self._rows],
        }
        return seen | {"raw": self._state[self._rows]} if self._metered else seen

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._whole:
            if isinstance(self._space, Continuous):
                everyone = self._space.idle.repeat(1, self._copies, 1)
            else:
                everyone = self._problem.legal(self._state.clone()).byte().argmax(-1)
            everyone[self._rows] = action
            action = everyone
        action = as_given(self._space, action)
        state, cost = self._problem.step(self._state, action, self._generator)
        self._state, self._steps = state.clone(), self._steps + 1
        terminated = self._problem.terminated(self._state.clone())[self._rows]
        return cost[self._rows].float(), terminated, torch.zeros_like(terminated)

    def reset(self, which: Tensor) -> None:
        chosen = torch.ones(self._state.shape[:2], dtype=torch.bool)
        chosen[self._rows] = which
        # A generator of its own: other groups of agents start again at other times.
        generator = torch.Generator().manual_seed(derive_seed(self._seed, "reset", self._steps))
        fresh = self._problem.reset(self._copies, generator)
        chosen = chosen.reshape(*chosen.shape, *[1] * (fresh.ndim - 2))
        self._state = torch.where(chosen, fresh, self._state)
