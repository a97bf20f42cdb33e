"""The whole fleet, paying for the congestion that it really makes."""

import numpy as np
import torch
from torch import Tensor

from dcc.agents.local_env import Batch, LocalEnv
from dcc.problem.base import SharedResourceProblem, resources_of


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
        self._restart = restart
        env = LocalEnv(problem, slots=slots)
        self._episodes = env.start(copies, seed, horizon=horizon, together=True)
        self._active = torch.ones(problem.n_agents, copies, dtype=torch.bool)

    @property
    def batch(self) -> dict[str, Tensor]:
        """What the agents observe now, [N, B]."""
        return self._episodes.batch

    def step(self, action: Tensor) -> dict[str, Tensor]:
        """As `Episodes.step`, but `cost` is the true cost, and `active` marks who took part."""
        step = self._episodes.step(action)
        active = self._active
        usage = step["usage"] * active[..., None]
        cost = step["cost"] * active + congestion_paid(self.problem, usage)
        if not self._restart:
            self._active = (active & ~step["terminated"]) | self._episodes.just_cut
        return step | {"cost": cost, "usage": usage, "active": active}


def congestion_paid(problem: SharedResourceProblem, usage: Tensor) -> Tensor:
    """What each agent pays, [N, B], when the fleet's `usage` is [N, B, K]."""
    amounts = usage.numpy() * problem.weights[:, None]
    loads = zip(resources_of(problem), amounts.sum(0).T, strict=True)
    unit = np.column_stack([resource.unit_cost(load) for resource, load in loads])
    return torch.from_numpy((amounts * unit).sum(-1)).float()


def joint_observation(batch: Batch) -> Tensor:
    """All that the fleet observes, [B, N * (F + A)]: each agent's features, then its mask."""
    return torch.cat([batch["observation"], batch["action_mask"]], -1).transpose(0, 1).flatten(1)
