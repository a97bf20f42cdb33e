"""Running copies of a problem's agents, without congestion, prices or a clock."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array

if TYPE_CHECKING:
    from dcc.problem.base import SharedResourceProblem


class Simulator(ABC):
    """B copies of N agents. They stand in start states when the simulator is made."""

    @abstractmethod
    def observe(self) -> dict[str, Tensor]:
        """`observation` [N, B, F] and `action_mask` [N, B, A]; if finite, also `state` [N, B]."""

    @abstractmethod
    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take `action`. Returns the local cost, `terminated` and `truncated`. All are [N, B]."""

    @abstractmethod
    def reset(self, which: Tensor) -> None:
        """Put the copies marked in `which` [N, B] into new start states."""


class TensorSimulator(Simulator):
    """Drives a problem's own `reset` and `step`.

    Those cover the whole fleet, so agents outside `agents` are stepped too, and ignored.
    """

    def __init__(
        self, problem: "SharedResourceProblem", copies: int, seed: int, agents: Array
    ) -> None:
        self._problem = problem
        self._copies = copies
        self._whole = np.array_equal(agents, np.arange(problem.n_agents))
        self._rows = slice(None) if self._whole else torch.as_tensor(agents)
        self._generator = torch.Generator().manual_seed(seed)
        self._state = problem.reset(copies, self._generator)

    def observe(self) -> dict[str, Tensor]:
        return {
            "observation": self._problem.observe(self._state)[self._rows].float(),
            "action_mask": self._problem.legal(self._state)[self._rows],
        }

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._whole:
            everyone = self._problem.legal(self._state).byte().argmax(-1)
            everyone[self._rows] = action
            action = everyone
        self._state, cost = self._problem.step(self._state, action, self._generator)
        terminated = self._problem.terminated(self._state)[self._rows]
        return cost[self._rows].float(), terminated, torch.zeros_like(terminated)

    def reset(self, which: Tensor) -> None:
        chosen = torch.ones(self._state.shape[:2], dtype=torch.bool)
        chosen[self._rows] = which
        fresh = self._problem.reset(self._copies, self._generator)
        chosen = chosen.reshape(*chosen.shape, *[1] * (fresh.ndim - 2))
        self._state = torch.where(chosen, fresh, self._state)
