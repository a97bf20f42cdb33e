"""One agent's priced problem as an ordinary Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike
from torch import Tensor

from dcc.agents.local_env import Batch, Episodes, LocalEnv
from dcc.agents.outside import feature_space, taken
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.settings import whole


class PricedEnv(gymnasium.Env):
    """The agent in row `agent` of `env`, alone. Reward is -(local cost + `price` * usage).

    An observation is a vector of features or, if `tabular`, one index for the slot and the state.
    Info holds `action_mask`, and after a step also `cost` (local) and `usage` [K]. An action that
    the mask forbids is replaced by the first legal one. Continuous actions run from -1 to 1, which
    stand for the problem's own bounds.
    """

    def __init__(
        self, env: LocalEnv, agent: int = 0, *, price: ArrayLike = 0.0, tabular: bool = False
    ) -> None:
        if not 0 <= agent < env.n_agents:
            raise InputError(f"There is no agent {agent}: they run from 0 to {env.n_agents - 1}.")
        agent = whole("agent", agent)
        self._env = env.subgroup([agent])
        self.name = env.names[agent]
        self.discount = env.discount
        self.price = price
        self.action_space = Box(-1, 1, (env.n_actions,)) if env.box else Discrete(env.n_actions)
        if not tabular:
            self.observation_space = feature_space(self._env)
        elif env.is_finite:
            self.observation_space = Discrete(env.slots * env.model.tables.start.shape[1])
        else:
            raise InputError("Only a finite problem has tabular observations.")
        self._states = env.n_states if tabular else None
        self._episodes: Episodes | None = None
        self._unplayed = False

    @property
    def price(self) -> ArrayLike:
        """What a unit of usage costs, [L, K]. Set it at any time, to a number, [K] or [L, K]."""
        return self._price

    @price.setter
    def price(self, price: ArrayLike) -> None:
        shape = (self._env.slots, self._env.n_resources)
        try:
            self._price = np.broadcast_to(np.array(price, dtype=float), shape)
        except ValueError:
            raise InputError(
                f"price should be a number, or fit [slots, resources] = {list(shape)}."
            ) from None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        # Episodes start again on their own, which costs far less than a new simulator.
        if self._episodes is None or seed is not None or not self._unplayed:
            self._episodes = self._env.start(1, int(self.np_random.integers(2**62)))
        self._unplayed = False
        return self._observe(self._episodes.batch)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        episodes = self._running()
        box = self._env.box
        chosen = taken(self._env, action if box else int(action), episodes.batch["action_mask"])
        step = episodes.step(box.scaled(chosen) if box else chosen)
        cost, usage = float(step["cost"]), step["usage"].numpy()[0, 0]
        reward = -cost - float(self._price[int(step["slot"])] @ usage)
        terminated, truncated = bool(step["terminated"]), bool(step["truncated"])
        self._unplayed = terminated or truncated
        observation, info = self._observe({key: step[f"next_{key}"] for key in episodes.batch})
        return observation, reward, terminated, truncated, info | {"cost": cost, "usage": usage}

    def action_masks(self) -> Array:
        """Which actions are legal now, [A], under the name that sb3-contrib looks for."""
        self._running()
        return self._mask.copy()

    def _running(self) -> Episodes:
        if self._episodes is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        return self._episodes

    def _observe(self, batch: Batch) -> tuple[Any, dict[str, Any]]:
        self._mask: Array = batch["action_mask"].numpy()[0, 0]
        seen = agent_input(batch, self._states).numpy()[0, 0].copy()
        return seen, {"action_mask": self._mask.astype(np.int8)}


def agent_input(batch: Batch, states: int | None) -> Tensor:
    """The features [N, B, F] in `batch` or, given the number of `states`, the indices [N, B]."""
    return batch["observation"] if states is None else batch["slot"] * states + batch["state"]
