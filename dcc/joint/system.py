"""The whole fleet, paying for the congestion that it really makes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.agents.admitted import admitted
from dcc.agents.continuous import ContinuousPolicy
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.outside import made_legal
from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.problem.base import SharedResourceProblem, capacities, resources_of
from dcc.seeding import derive_seed


class JointSystem:
    """B = `copies` copies of a fleet, each with its own clock.

    All agents of a copy start again together, after `horizon` steps (by default the problem's).
    An agent that terminates before then is idle for the rest of the episode, unless `restart`.
    """

    def __init__(
        self,
        problem: SharedResourceProblem,
        copies: int,
        seed: int,
        *,
        slots: int = 1,
        horizon: int | None = None,
        restart: bool = False,
    ) -> None:
        self.problem = problem
        self._restart, self._resources = restart, resources_of(problem)
        self.env = env = LocalEnv(problem, slots=slots)
        self._episodes = env.start(copies, seed, horizon=horizon, together=True)
        self.active = torch.ones(problem.n_agents, copies, dtype=torch.bool)

    @property
    def batch(self) -> dict[str, Tensor]:
        """What the agents observe now, [N, B]."""
        return self._episodes.batch

    def step(self, action: Tensor) -> dict[str, Tensor]:
        """As `Episodes.step`, but `cost` is the true cost, and `active` marks who took part."""
        step = self._episodes.step(action)
        active = self.active
        self.usage = self._episodes.usage * active[..., None]  # in double precision
        cost = step["cost"] * active + self._paid(step["slot"][0].numpy())
        if not self._restart:
            self.active = (active & ~self._leaving(step)) | self._episodes.just_cut
        return step | {"cost": cost, "usage": self.usage.float(), "active": active}

    def _leaving(self, step: dict[str, Tensor]) -> Tensor:
        return step["terminated"]

    def _paid(self, slot: Array) -> Tensor:
        """What each agent pays for the resources, [N, B], in each copy's `slot` [B]."""
        amounts = self.usage.numpy() * self.problem.weights[:, None]
        loads = zip(self._resources, amounts.sum(0).T, strict=True)
        unit = np.column_stack([resource.unit_cost(load, slot) for resource, load in loads])
        return torch.from_numpy((amounts * unit).sum(-1)).float()


class LimitedSystem(JointSystem):
    """The joint system behind a server that keeps to the problem's capacities, if it has any.

    An action is a request. They are served in a random order, and one that does not fit is
    replaced by the first legal action that uses nothing. Continuous ones are cut back. A step
    marks those as `refused`, and its `action` is still the request.
    """

    def __init__(self, problem: SharedResourceProblem, copies: int, seed: int, **how: Any) -> None:
        super().__init__(problem, copies, seed, **how)
        self._generator = torch.Generator().manual_seed(derive_seed(seed, "server"))
        self._requests = None
        if capacities(problem):
            self._requests = admitted(problem, _Wished() if self.env.box else _Requested())

    def step(self, action: Tensor) -> dict[str, Tensor]:
        if self._requests is None:
            return super().step(action)
        batch = self.batch | {"action": action, "active": self.active}
        taken = self._requests.predict(batch, self._generator)
        refused = (taken != action).reshape(*self.active.shape, -1).any(2) & self.active
        return super().step(taken) | {"action": action.clone(), "refused": refused}


class ViewedSystem(LimitedSystem):
    """For other libraries, in which an agent whose own environment cuts it off is done too."""

    def _leaving(self, step: dict[str, Tensor]) -> Tensor:
        return step["terminated"] | step["truncated"]


class _Wished(ContinuousPolicy):
    def forward(self, batch: Batch) -> Tensor:
        return batch["action"]


class _Requested(Policy):
    """The `action` in the batch or, where the mask rules that out, the first legal one."""

    def forward(self, batch: Batch) -> Tensor:
        mask = batch["action_mask"]
        return torch.eye(mask.shape[-1])[made_legal(batch["action"], mask)]


def joint_observation(batch: Batch) -> Tensor:
    """All that the fleet observes, [B, N * (F + A)]: each agent's features, then its mask."""
    return torch.cat([batch["observation"], batch["action_mask"]], -1).transpose(0, 1).flatten(1)
