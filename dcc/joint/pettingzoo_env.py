"""The joint system as a PettingZoo environment."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary

from dcc.agents.local_env import LocalEnv
from dcc.agents.outside import action_space, feature_space, taken
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.joint.system import ViewedSystem
from dcc.plugins import require
from dcc.problem.base import SharedResourceProblem

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = require("pettingzoo", "pettingzoo", "PettingZooEnv").ParallelEnv

ByAgent = dict[str, Any]


class PettingZooEnv(ParallelEnv):
    """A fleet whose agents go by their names. Reward is minus the true cost.

    An agent observes a dict of `observation` and `action_mask`. Its info holds `slot`, and on a
    finite problem `state`. An action that the mask forbids is replaced by the first legal one.
    An agent leaves when its own episode ends, and all are cut off after the problem's horizon.
    """

    metadata = {"name": "dcc_v0", "render_modes": []}  # noqa: RUF012 (PettingZoo's convention)
    render_mode = None

    def __init__(self, problem: SharedResourceProblem, *, slots: int = 1) -> None:
        if slots < 1:
            raise InputError(f"slots is {slots}, but it should be 1 or more.")
        self._env = env = LocalEnv(problem, slots=slots)
        self.problem = problem
        self.slots = env.slots
        self.possible_agents = list(problem.names)
        self.agents: list[str] = []
        features = feature_space(env)
        seen = Dict(observation=features, action_mask=MultiBinary(env.n_actions))
        self.observation_spaces = {name: copy.deepcopy(seen) for name in problem.names}
        self.action_spaces = {name: action_space(env, row) for row, name in enumerate(env.names)}
        bounds = np.tile(features.high, env.n_agents)
        self.state_space = Box(-bounds, bounds, dtype=np.float32)
        self._rows = {name: row for row, name in enumerate(problem.names)}
        self._random = np.random.default_rng()

    def observation_space(self, agent: str) -> Dict:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box | Discrete:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        if seed is not None:
            self._random = np.random.default_rng(seed)
        stream = int(self._random.integers(2**62))
        self._system = ViewedSystem(self.problem, 1, stream, slots=self.slots)
        self.agents = list(self.possible_agents)
        self._seen = _only_copy(self._system.batch)
        return self._observe()

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise InputError("No episode is running. Call reset() first.")
        if silent := [name for name in self.agents if name not in actions]:
            raise InputError(f"step needs an action for every agent, but {silent[0]!r} has none.")
        rows = {name: self._rows[name] for name in self.agents}
        box = self._env.box
        action = box.idle.numpy().copy() if box else np.zeros((len(self._rows), 1), np.int64)
        for name, row in rows.items():
            if np.size(actions[name]) != action[row].size:
                raise InputError(
                    f"The action of {name!r} is not in {self.action_spaces[name]}. A vector of "
                    "whole numbers goes by its place in the problem's actions."
                )
            action[row] = np.ravel(actions[name])
        step = _only_copy(
            self._system.step(taken(self._env, action, self._system.batch["action_mask"]))
        )
        self._seen = _only_copy(self._system.batch)
        ended = step["terminated"] | step["truncated"]
        for key, values in self._seen.items():  # an agent's last view is from before the restart
            values[ended] = step[f"next_{key}"][ended]
        observations, infos = self._observe()
        rewards = {name: -float(step["cost"][row]) for name, row in rows.items()}
        terminated, truncated = (
            {name: bool(step[end][row]) for name, row in rows.items()}
            for end in ("terminated", "truncated")
        )
        self.agents = [name for name, row in rows.items() if not ended[row]]
        return observations, rewards, terminated, truncated, infos

    def state(self) -> Array:
        """All agents' observations end to end, for a centralised critic."""
        return self._seen["observation"].flatten()

    def render(self) -> None:
        """There is nothing to draw."""

    def _observe(self) -> tuple[ByAgent, ByAgent]:
        seen, observations, infos = self._seen, {}, {}
        for name in self.agents:
            row = self._rows[name]
            mask = seen["action_mask"][row].astype(np.int8)
            observations[name] = {"observation": seen["observation"][row], "action_mask": mask}
            infos[name] = {key: int(seen[key][row]) for key in ("slot", "state") if key in seen}
        return observations, infos


def _only_copy(entries: Mapping[str, torch.Tensor]) -> dict[str, Array]:
    """[N, 1, ...] tensors as [N, ...] arrays of their own."""
    return {key: value.numpy()[:, 0].copy() for key, value in entries.items()}
