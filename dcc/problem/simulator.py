"""Running copies of a problem's agents, without congestion, prices or a clock."""

from abc import ABC, abstractmethod

from torch import Tensor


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
