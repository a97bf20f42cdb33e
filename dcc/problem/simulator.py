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


class Remembering(Simulator):
    """`simulator`, whose agents see their last `length` observations end to end, oldest first."""

    isolated = True

    def __init__(self, simulator: Simulator, length: int) -> None:
        self._simulator, self._seen = simulator, simulator.observe()
        self._history = History(self._seen["observation"], length)

    def observe(self) -> dict[str, Tensor]:
        return {"raw": self._seen["observation"]} | self._seen | {"observation": self._history.seen}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outcome = self._simulator.step(action)
        self._seen = self._simulator.observe()
        self._history.add(self._seen["observation"])
        return outcome

    def reset(self, which: Tensor) -> None:
        self._simulator.reset(which)
        self._seen = self._simulator.observe()
        self._history.restart(self._seen["observation"], which)


class History:
    """What agents have `seen`, [N, B, k * F]. An episode's first observation fills all of it."""

    def __init__(self, first: Tensor, length: int) -> None:
        self._length, self.seen = length, first.repeat(1, 1, length)

    def add(self, observation: Tensor) -> None:
        self.seen = torch.cat([self.seen[..., observation.shape[2] :], observation], dim=2)

    def restart(self, first: Tensor, which: Tensor) -> None:
        self.seen = torch.where(which[..., None], first.repeat(1, 1, self._length), self.seen)
