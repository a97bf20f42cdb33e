"""One Stable-Baselines3 model for each agent."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from benchmarks.peers.common import EPISODE_STEPS
from dcc.agents.local_env import LocalEnv
from dcc.agents.outside import made_legal
from dcc.arrays import Array
from dcc.envs import TaskOffloading
from dcc.learners.deep_settings import DQNSettings, PPOSettings


def per_agent(
    problem: TaskOffloading, s: PPOSettings | DQNSettings, agents: Sequence[int], price: float
) -> Iterator[None]:
    """Each turn, the model of every one of `agents` collects one batch and learns from it."""
    models = [_model(_Copies(problem, agent, s.batch_steps, price), s) for agent in agents]
    while True:
        for model in models:
            model.learn(s.batch_steps, reset_num_timesteps=False)
        yield


def _model(env: "_Copies", s: PPOSettings | DQNSettings) -> PPO | DQN:
    common: dict[str, Any] = {
        "learning_rate": s.learning_rate,
        "batch_size": s.minibatch_steps,
        "gamma": env.local.discount,
        "max_grad_norm": s.max_gradient_norm,
        "policy_kwargs": {"net_arch": list(s.hidden), "activation_fn": torch.nn.ReLU},
        "device": "cpu",
    }
    model: PPO | DQN
    if isinstance(s, PPOSettings):
        model = PPO("MlpPolicy", env, n_steps=EPISODE_STEPS, n_epochs=s.epochs, **common)
    else:
        model = DQN(
            "MlpPolicy",
            env,
            buffer_size=s.replay_steps,
            learning_starts=0,
            train_freq=EPISODE_STEPS,
            gradient_steps=round(s.replay_ratio * s.batch_steps / s.minibatch_steps),
            **common,
        )
    model.set_logger(Logger(None, []))
    return model


class _Copies(VecEnv):
    """One agent's episodes on our batched simulator, which is far faster than `DummyVecEnv`."""

    def __init__(self, problem: TaskOffloading, agent: int, batch_steps: int, price: float) -> None:
        self.local = LocalEnv(problem, [agent])
        self._price = torch.full((1, 1, 1), price)
        self._episodes = self.local.start(batch_steps // EPISODE_STEPS, seed=agent)
        seen = spaces.Box(-1, 1, (self.local.n_features,))
        super().__init__(batch_steps // EPISODE_STEPS, seen, spaces.Discrete(self.local.n_actions))

    def reset(self) -> Array:
        return self._episodes.batch["observation"][0].numpy()

    def step_async(self, actions: Array) -> None:
        mask = self._episodes.batch["action_mask"]
        self._step = self._episodes.step(made_legal(torch.as_tensor(actions)[None], mask))

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        cut, last = (self._step[key][0].numpy() for key in ("truncated", "next_observation"))
        infos: list[dict[str, Any]] = [{} for _ in cut]
        for copy in np.flatnonzero(cut):
            infos[copy] = {"terminal_observation": last[copy], "TimeLimit.truncated": True}
        reward = -self.local.priced_cost(self._step, self._price)[0].numpy()
        return self.reset(), reward, cut, infos

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs  # asked only for the render mode

    def close(self) -> None:
        """There is nothing to release."""

    def _unused(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("The copies are not separate environments.")

    set_attr = env_method = env_is_wrapped = _unused
