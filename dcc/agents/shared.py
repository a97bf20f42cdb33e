"""Policies and values with one row for several agents."""

from typing import Any

import torch
from torch import Generator, Tensor, nn

from dcc.agents.continuous import ContinuousPolicy
from dcc.agents.local_env import Batch
from dcc.agents.policy import Policy
from dcc.alike import Alike
from dcc.arrays import Array


class Shared(Policy):
    """Each agent is answered by the row of `policy` for its sort, as further copies of that row."""

    def __init__(self, policy: nn.Module, alike: Alike) -> None:
        super().__init__()
        self.policy: Any = policy
        self.alike = alike
        self._seats = torch.from_numpy(alike.seats(alike.counts.max()))
        self._places = torch.from_numpy(alike.sort), torch.from_numpy(alike.places())

    def forward(self, batch: Batch) -> Tensor:
        return self._by_agent(self.policy(self._by_sort(batch)))

    def built_for(self) -> dict[str, int]:
        return dict(self.policy.built_for(), agents=len(self.alike.sort))

    def _by_sort(self, batch: Batch) -> dict[str, Tensor]:
        return {key: values[self._seats].flatten(1, 2) for key, values in batch.items()}

    def _by_agent(self, answer: Tensor) -> Tensor:
        by_seat: Tensor = answer.unflatten(1, (self._seats.shape[1], -1))
        return by_seat[self._places]


class ContinuousShared(Shared, ContinuousPolicy):
    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        return self._by_agent(self.policy.predict(self._by_sort(batch), generator))


class ByCohort(Shared):
    """A whole fleet's `policy`, as the leaders of its cohorts hold it."""

    def __init__(self, policy: nn.Module, cohort: Array) -> None:
        super().__init__(policy, Alike.of(cohort))


def shared(policy: nn.Module, alike: Alike) -> Shared:
    return (ContinuousShared if isinstance(policy, ContinuousPolicy) else Shared)(policy, alike)
