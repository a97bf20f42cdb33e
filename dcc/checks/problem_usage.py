"""Checks of a problem whose usage comes from a function."""

import numpy as np
import torch

from dcc.agents.local_env import LocalEnv
from dcc.errors import InputError
from dcc.problem.actions import random_action
from dcc.problem.base import SharedResourceProblem

_COPIES, _STEPS, _AGENTS = 7, 30, 50


def check_meter(problem: SharedResourceProblem) -> None:
    """A server relies on what the function says ahead, and prices on each agent's own usage."""
    env = LocalEnv(problem, np.unique(np.linspace(0, problem.n_agents - 1, _AGENTS).astype(int)))
    episodes, generator = env.start(_COPIES, seed=1), torch.Generator().manual_seed(1)
    for turn in range(_STEPS):
        batch = episodes.batch
        action, other = (random_action(env.box, batch["action_mask"], generator) for _ in range(2))
        episodes.step(action)  # which refuses what is no amount
        if not env.usage.known_ahead:
            continue
        if not env.usage.in_step(batch, action).equal(episodes.usage):
            raise InputError(
                "uses gives different amounts for the same state and action. Draw what is random "
                "in step, and keep it in the state."
            )
        watched = turn % env.n_agents
        other[watched] = action[watched]
        if not env.usage.in_step(batch, other)[watched].allclose(episodes.usage[watched]):
            raise InputError(
                f"what {env.names[watched]!r} uses depends on what other agents do. uses must give "
                "each agent's own amount: the load is added up for you."
            )
