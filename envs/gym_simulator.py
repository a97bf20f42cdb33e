"""Many Gymnasium environments behind one `Simulator`."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.envs.gym_kind import GymKind
from dcc.envs.gym_usage import as_amount
from dcc.errors import InputError, suggest
from dcc.problem.simulator import Simulator
from dcc.seeding import derive_seed


class GymSimulator(Simulator):
    """`copies` environments for each agent in `kinds`, whose keys are the fleet positions.

    With `keys`, it shows those entries of a step's info as `used`. If `raw`, it also shows the
    observations unscaled.
    """

    isolated = True

    def __init__(
        self,
        kinds: Mapping[int, GymKind],
        copies: int,
        seed: int,
        features: int,
        actions: int,
        keys: Sequence[str] = (),
        raw: bool = False,
    ) -> None:
        self._kinds = list(kinds.values())
        self._envs = [[kind.lend() for _ in range(copies)] for kind in self._kinds]
        if len({id(env.unwrapped) for row in self._envs for env in row}) < len(kinds) * copies:
            raise InputError("env must make a new environment each time, but it repeats one.")
        for kind, lent in zip(self._kinds, self._envs, strict=True):
            weakref.finalize(self, kind.spare.extend, lent)
        self._observation = np.zeros((len(kinds), copies, features), np.float32)
        self._mask = np.zeros((len(kinds), copies, actions), bool)
        self._keys, self._used = keys, np.zeros((len(kinds), copies, len(keys)))
        self._raw = np.zeros(self._observation.shape) if raw else None
        for row, agent in enumerate(kinds):
            for copy, env in enumerate(self._envs[row]):
                self._record(row, copy, *env.reset(seed=derive_seed(seed, agent, copy) >> 31))

    def observe(self) -> dict[str, Tensor]:
        seen = {"observation": self._observation, "action_mask": self._mask, "raw": self._raw}
        seen |= {"used": self._used} if self._keys else {}
        return {key: torch.from_numpy(x.copy()) for key, x in seen.items() if x is not None}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outcomes = np.empty((*action.shape[:2], 3), np.float32)
        for row, (kind, chosen) in enumerate(zip(self._kinds, action.tolist(), strict=True)):
            for copy, env in enumerate(self._envs[row]):
                observation, *outcome, info = env.step(kind.action(chosen[copy]))
                outcomes[row, copy] = [_scalar(each) for each in outcome]
                self._record(row, copy, observation, info)
                for k, key in enumerate(self._keys):
                    self._used[row, copy, k] = _amount(kind, info, key)
        reward, terminated, truncated = torch.from_numpy(outcomes).unbind(-1)
        return -reward, terminated.bool(), truncated.bool()

    def reset(self, which: Tensor) -> None:
        for row, copy in which.nonzero().tolist():
            self._record(row, copy, *self._envs[row][copy].reset())

    def _record(self, row: int, copy: int, observation: Any, info: Mapping[str, Any]) -> None:
        kind = self._kinds[row]
        flat = kind.flat(observation)
        self._observation[row, copy, : kind.n_features] = kind.features(flat)
        if self._raw is not None:
            self._raw[row, copy, : kind.n_features] = flat
        self._mask[row, copy, : kind.n_actions] = kind.mask(
            self._envs[row][copy], observation, info
        )


def _scalar(value: Any) -> float:
    """A reward or a flag, which may come as an array or a tensor of one entry."""
    return float(value.item() if hasattr(value, "item") else value)


def _amount(kind: GymKind, info: Mapping[str, Any], key: str) -> float:
    if key not in info:
        raise InputError(
            f"uses is {key!r}, but a step of {kind.name} has no info[{key!r}]. Give it in every "
            f"step, or name a function as module:function. {suggest(key, map(str, info))}"
        )
    return as_amount(info[key], f"info[{key!r}]")
