"""What the deep baselines share: the deep learners' agents, set loose in the joint system."""

import functools
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from dcc.agents.policy import Policy
from dcc.arrays import State
from dcc.baselines.base import Baseline
from dcc.joint.system import LimitedSystem
from dcc.learners.deep import DeepAgents, Metrics


class DeepBaseline(Baseline):
    """All agents learn at once. They pay no price, but the congestion that they really meet."""

    Agents: ClassVar[Callable[..., DeepAgents]]

    common = False
    """Whether every agent learns from the fleet's mean cost rather than its own."""

    def _setup(self, seed: int) -> None:
        self._agents = self._kind_of_agents()(self.env, self.settings, seed)

    def _kind_of_agents(self) -> Callable[..., DeepAgents]:
        return type(self).Agents

    def _learn(self, steps: int, seed: int) -> Metrics:
        env, system = self.env, _Team if self.common else LimitedSystem
        start = functools.partial(system, self.problem, slots=env.slots)
        free = torch.zeros(env.n_agents, env.slots, env.n_resources)
        metrics = self._agents.learn(start, free, steps, seed)
        return {name: values.cpu() for name, values in metrics.items()}

    def _policy(self) -> Policy:
        return self._agents.policy()

    def state_dict(self) -> State:
        return super().state_dict() | {"agents": self._agents.state_dict()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._agents.load_state_dict(state["agents"])


class _Team(LimitedSystem):
    """The joint system, with the fleet's mean cost for every agent."""

    def step(self, action: Tensor) -> dict[str, Tensor]:
        step = super().step(action)
        own = step["cost"]
        # A cost that is not a number stays with its agent, so that the error names the right one.
        return step | {"cost": own.nan_to_num(0, 0, 0).mean(0).where(own.isfinite(), own)}
