"""Running copies of a problem's agents, without congestion, prices or a clock."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor


class Simulator(ABC):
    """B copies of N agents. They stand in start states when the simulator is made."""

    isolated: ClassVar[bool] = False
    """Whether it never changes a tensor that it was given or has returned. If not, we copy them."""

    @abstractmethod
    def observe(self) -> dict[str, Tensor]:
        """`observation` [N, B, F] and `action_mask` [N, B, A]; if finite, also `state` [N, B]."""

    @abstractmethod
    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take `action`. Returns the local cost, `terminated` and `truncated`. All are [N, B]."""

    @abstractmethod
    def reset(self, which: Tensor) -> None:
        """Put the copies marked in `which` [N, B] into new start states."""


class Isolated(Simulator):
    """`simulator`, with a copy made of all that goes in or comes out."""

    isolated = True

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def observe(self) -> dict[str, Tensor]:
        return {
            key: torch.as_tensor(seen).clone() for key, seen in self._simulator.observe().items()
        }

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outcome = self._simulator.step(action.clone())
        cost, terminated, truncated = (torch.as_tensor(each).detach().clone() for each in outcome)
        return cost, terminated, truncated

    def reset(self, which: Tensor) -> None:
        self._simulator.reset(which.clone())
