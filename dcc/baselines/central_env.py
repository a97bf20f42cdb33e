"""The joint system as Stable-Baselines3 wants it. Importing this needs the `sb3` extra."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor
from torch.distributions import Categorical

from dcc.agents.outside import made_legal
from dcc.arrays import Array
from dcc.errors import TrainingError
from dcc.joint.system import LimitedSystem, joint_observation
from dcc.problem.base import SharedResourceProblem


class CentralEnv(VecEnv):
    """`copies` fleets, each as one agent whose reward is minus the fleet's mean cost."""

    def __init__(
        self,
        problem: SharedResourceProblem,
        copies: int,
        *,
        slots: int,
        horizon: int,
        normalise: bool,
        penalty: float,
    ) -> None:
        self._problem, self._slots, self._horizon = problem, slots, horizon
        self._normalise, self._penalty = normalise, penalty
        self.costs = RunningMeanStd(epsilon=1e-12)
        self.next_seed = 0
        self.num_envs = copies
        observations = Box(-np.inf, np.inf, self.reset().shape[1:], np.float32)
        actions = MultiDiscrete([len(problem.actions)] * problem.n_agents)
        super().__init__(copies, observations, actions)

    def reset(self) -> Array:
        self._system = LimitedSystem(
            self._problem, self.num_envs, self.next_seed, slots=self._slots, horizon=self._horizon
        )
        self._time = 0
        return joint_observation(self._system.batch).numpy()

    def step_async(self, actions: Array) -> None:
        self._wanted = torch.from_numpy(actions).T

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        action = made_legal(self._wanted, self._system.batch["action_mask"])
        step = self._system.step(action)
        cost = (step["cost"] + self._penalty * (action != self._wanted)).numpy().mean(0)
        if self._normalise:  # all episodes are equally long, so a shift changes no choice
            self.costs.update(cost)
            cost = (cost - self.costs.mean) / (np.sqrt(self.costs.var) or 1.0)
        self._time += 1
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        if cut := self._time % self._horizon == 0:
            last = {key: step[f"next_{key}"] for key in ("observation", "action_mask")}
            infos = [
                {"terminal_observation": seen, "TimeLimit.truncated": True}
                for seen in joint_observation(last).numpy()
            ]
        seen = joint_observation(self._system.batch).numpy()
        return seen, -cost.astype(np.float32), np.full(self.num_envs, cut), infos

    def close(self) -> None:
        """There is nothing to let go of."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name, None)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("The copies are one batch, not separate environments.")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs


class FleetActorCritic(ActorCriticPolicy):
    """Stable-Baselines3's networks, with action masks and one distribution for all agents."""

    action_space: MultiDiscrete

    def __init__(self, *args: Any, masked: bool, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._masked = masked

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        choices, values = self._judge(obs)
        actions = choices.mode if deterministic else choices.sample()
        return actions, values, choices.log_prob(actions).sum(-1)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        choices, values = self._judge(obs)
        return values, choices.log_prob(actions).sum(-1), choices.entropy().sum(-1)

    def _judge(self, seen: Tensor) -> tuple[Categorical, Tensor]:
        """Each agent's distribution [B, N], and the fleet's value [B, 1]."""
        actor, critic = self.mlp_extractor(seen)
        by_agent = len(self.action_space.nvec), -1
        logits = self.action_net(actor).unflatten(-1, by_agent)
        if logits.isnan().any():
            raise TrainingError("The central agent's policy is NaN")
        if self._masked:
            legal = seen.unflatten(-1, by_agent)[..., -logits.shape[-1] :]
            logits = logits.masked_fill(legal == 0, -1e9)
        return Categorical(logits=logits, validate_args=False), self.value_net(critic)
