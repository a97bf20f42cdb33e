"""What the Gymnasium, PettingZoo and TorchRL views share, to suit libraries other than ours."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor

from dcc.agents.local_env import LocalEnv
from dcc.errors import InputError


def made_legal(action: Tensor, mask: Tensor) -> Tensor:
    """`action` [N, B], with the first legal action wherever `mask` [N, B, A] forbids it.

    Many libraries know no masks. To them a forbidden action is another name for that one.
    """
    if (unknown := (action < 0) | (action >= mask.shape[-1])).any():
        raise InputError(
            f"There is no action {int(action[unknown][0])}: "
            f"they run from 0 to {mask.shape[-1] - 1}."
        )
    allowed = mask.gather(-1, action[..., None])[..., 0]
    return torch.where(allowed, action, mask.byte().argmax(-1))


def taken(env: LocalEnv, action: Any, mask: Tensor) -> Tensor:
    """What another library's `action` [N, B, ...] comes to: it is made legal, or a vector."""
    if env.box is None:
        return made_legal(torch.as_tensor(action).reshape(mask.shape[:2]).long(), mask)
    if (action := torch.as_tensor(action).float()).numel() != mask.numel() or action.isnan().any():
        raise InputError(f"An action should be {env.n_actions} number(s), and none of them NaN.")
    return action.reshape(mask.shape)


def action_space(env: LocalEnv, row: int) -> Box | Discrete:
    if env.box is None:
        return Discrete(env.n_actions)
    return Box(env.box.low[row, 0].numpy(), env.box.high[row, 0].numpy())


def feature_space(env: LocalEnv) -> Box:
    """The space of one agent's `observation`. Only a finite problem knows its bounds."""
    bound = np.inf
    if env.is_finite:
        bound = max(1.0, float(env.every_state(0)["observation"].abs().max()))
    return Box(-bound, bound, (env.n_features,), np.float32)


@contextmanager
def global_seeds(for_python: int, for_numpy: int, for_torch: int) -> Iterator[None]:
    """Seed the global generators that other libraries draw from, and put them back after."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus), ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        random.seed(for_python)
        np.random.seed(for_numpy % 2**32)
        torch.manual_seed(for_torch)
        yield
