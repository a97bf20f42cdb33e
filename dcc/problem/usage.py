"""How much of each resource a step uses. Today that is one unit or none, by the action."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array

MOST_USAGE = 1.0
"""The most that an agent uses of a resource in one step, and so its largest budget."""


class Usage:
    """The usage of N agents, from a problem's `uses` [N, A, K]."""

    def __init__(self, uses: Array) -> None:
        self.table = uses
        self.tensor = torch.from_numpy(uses).float()
        self.using = uses.sum(2)[:, None] > 0
        """Which actions use any resource, [N, 1, A]."""

    def of_actions(self, action: Tensor) -> Tensor:
        """What the actions [N, B] use, [N, B, K]."""
        return self.tensor[torch.arange(len(action))[:, None], action]

    def expected(self, probabilities: Array) -> Array:
        """The mean usage [N, T, K] of actions taken with `probabilities` [N, T, A]."""
        return np.asarray(np.einsum("nta,nak->ntk", probabilities, self.table))

    def priced(self, price: Any) -> Any:
        """What each action pays, [N, T, A], at `price` [N, T, K]: a tensor or an array."""
        table = self.tensor.to(price) if isinstance(price, Tensor) else self.table
        return (price[:, :, None] * table[:, None]).sum(-1)


def without_resources(mask: Any, using: Any) -> Any:
    """`mask` [N, B, A], less the actions marked `using` wherever another one is legal."""
    free = mask & ~using
    return free | (mask & ~free.any(-1)[..., None])


def compact(usage: Tensor) -> Tensor:
    """The usage of steps, in the smallest type that holds it."""
    return usage.bool()
