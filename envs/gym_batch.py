"""Gymnasium environments that one process steps in turn."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.envs.gym_kind import GymKind
from dcc.envs.gym_usage import as_amount
from dcc.errors import InputError, suggest

Seen = dict[str, Array]
"""`observation` and `action_mask`, the last `outcome`, and any `raw` and `used`: each [n, ...]."""


class Layout(NamedTuple):
    """What a fleet's environments are, and what is read from them."""

    kinds: Sequence[GymKind]
    actions: int
    keys: Sequence[str]  # of a step's info, which are shown as `used`
    raw: bool  # whether observations are also shown unscaled


class GymBatch:
    """One environment for each of `places` [n, 2]: the number of its kind, and its seed."""

    def __init__(self, layout: Layout, places: Array) -> None:
        self._kinds, self._keys = [layout.kinds[kind] for kind in places[:, 0]], layout.keys
        self._envs = [kind.lend() for kind in self._kinds]
        if len({id(env.unwrapped) for env in self._envs}) < len(places):
            raise InputError("env must make a new environment each time, but it repeats one.")
        weakref.finalize(self, _give_back, self._kinds, self._envs)
        n, features = len(places), max(kind.n_features for kind in layout.kinds)
        self.seen: Seen = {
            "observation": np.zeros((n, features), np.float32),
            "action_mask": np.zeros((n, layout.actions), bool),
            "outcome": np.zeros((n, 3), np.float32),  # reward, terminated and truncated
        }
        self.seen |= {"raw": np.zeros((n, features))} if layout.raw else {}
        self.seen |= {"used": np.zeros((n, len(self._keys)))} if self._keys else {}
        for row, (env, seed) in enumerate(zip(self._envs, places[:, 1].tolist(), strict=True)):
            self._record(row, *env.reset(seed=seed))

    def step(self, actions: Array) -> None:
        for row, chosen in enumerate(actions.tolist()):
            kind = self._kinds[row]
            observation, *outcome, info = self._envs[row].step(kind.action(chosen))
            self.seen["outcome"][row] = [_scalar(each) for each in outcome]
            self._record(row, observation, info)
            for k, key in enumerate(self._keys):
                self.seen["used"][row, k] = _amount(kind, info, key)

    def reset(self, which: Array) -> None:
        for row in np.flatnonzero(which).tolist():
            self._record(row, *self._envs[row].reset())

    def _record(self, row: int, observation: Any, info: Mapping[str, Any]) -> None:
        kind, seen = self._kinds[row], self.seen
        flat = kind.flat(observation)
        seen["observation"][row, : kind.n_features] = kind.features(flat)
        if "raw" in seen:
            seen["raw"][row, : kind.n_features] = flat
        seen["action_mask"][row, : kind.n_actions] = kind.mask(self._envs[row], observation, info)


def _give_back(kinds: Sequence[GymKind], envs: Sequence[Any]) -> None:
    for kind, env in zip(kinds, envs, strict=True):
        kind.spare.append(env)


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
